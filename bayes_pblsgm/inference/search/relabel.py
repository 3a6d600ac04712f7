"""Undo label switching: match the classes of two solutions by their membership probabilities."""

from collections.abc import Sequence

import numpy as np
from scipy.optimize import linear_sum_assignment

_CLEAR = 0.5  # The least correlation, over people, between two solutions' contrasts of a pair of classes.


def match(reference: np.ndarray, probabilities: np.ndarray, kinds: Sequence[int]) -> np.ndarray:
    """The order of the (class, person) `probabilities` that is most like the `reference`.

    Only classes of one kind can swap. Probabilities are centred, so that classes are not matched by size alone.
    """
    ours, theirs = (np.nan_to_num(x - x.mean(axis=1, keepdims=True)) for x in (reference, probabilities))
    return linear_sum_assignment(np.where(np.equal.outer(kinds, kinds), -ours @ theirs.T, np.inf))[1]


@np.errstate(all="ignore")
def is_ambiguous(reference: np.ndarray, matched: np.ndarray, kinds: Sequence[int]) -> bool:
    """Whether two exchangeable classes divide people differently from the `reference`, even after matching."""
    pairs = zip(*np.nonzero(np.triu(np.equal.outer(kinds, kinds), 1)), strict=True)
    return any(not np.corrcoef(reference[a] - reference[b], matched[a] - matched[b])[0, 1] > _CLEAR for a, b in pairs)


def share_moved(reference: np.ndarray, matched: np.ndarray) -> float:
    """The share of people who are in a different class than in the `reference`."""
    return float(np.abs(reference - matched).sum(axis=0).mean() / 2)
