"""Rubin's rules for estimates from several imputations."""

from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike


class Pooled(NamedTuple):
    """A standard error, its `degrees` of freedom, and the fraction of `missing` information."""

    sd: np.ndarray
    degrees: np.ndarray
    missing: np.ndarray


@np.errstate(all="ignore")  # Estimates that all copies agree on have infinite degrees of freedom.
def pool(estimates: ArrayLike, sds: ArrayLike, complete: float = np.inf) -> Pooled:
    """From (imputation, ...) estimates and their standard errors.

    With finite `complete` degrees of freedom, as under a sampling design, the result's are Barnard and Rubin's.
    """
    n_copies = len(estimates := np.asarray(estimates))
    between = (1 + 1 / n_copies) * estimates.var(axis=0, ddof=1)
    total = np.square(sds).mean(axis=0) + between
    share = between / total
    observed = complete * (1 - 2 / (complete + 3)) * (1 - share)
    degrees = 1 / (share**2 / (n_copies - 1) + 1 / observed)
    return Pooled(np.sqrt(total), degrees, share + 2 * (1 - share) / (degrees + 3))
