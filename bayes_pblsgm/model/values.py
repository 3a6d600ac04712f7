"""Check parameter values that a user supplies, in the original frame."""

from collections.abc import Mapping, Sequence

import numpy as np
from numpy.typing import ArrayLike

from bayes_pblsgm.curves.base import Curve
from bayes_pblsgm.curves.parameters import Parameter
from bayes_pblsgm.errors import InputError


def labelled_parameters(outcomes: Sequence[str], curves: Sequence[Curve]) -> dict[str, Parameter]:
    """Every mean by its label, in order."""
    pairs = zip(outcomes, curves, strict=True)
    return {f"{outcome}.{item.name}": item for outcome, curve in pairs for item in curve.parameters}


def checked_values(
    outcomes: Sequence[str],
    curves: Sequence[Curve],
    mean: Mapping[str, Sequence[float]],
    factor_cov: ArrayLike,
    residual_cov: ArrayLike,
    effect: ArrayLike | None,
    terms: Sequence[str],
) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """The (mean,) means, both covariance matrices and the (mean, term) effects, as arrays."""
    if not isinstance(mean, Mapping) or set(mean) != set(outcomes):
        raise InputError(f"mean must map each of {list(outcomes)} to its list of means.")
    means, listed = [], labelled_parameters(outcomes, curves)
    for outcome, curve in zip(outcomes, curves, strict=True):
        means.append(_array(f"mean[{outcome!r}]", mean[outcome], (len(curve.names),), curve.names))
        if reason := curve.impossible(outcome, dict(zip(curve.names, means[-1], strict=True))):
            raise InputError(reason)
    factors = [label for label, item in listed.items() if item.varies]
    if terms and effect is None:
        raise InputError(f"With covariates, give effect: a row for each mean, and a column for each of {list(terms)}.")
    shape = (len(listed), len(terms))
    effects = _array("effect", np.zeros(shape) if effect is None else effect, shape, terms)
    for (label, item), row in zip(listed.items(), effects, strict=True):
        if row.any() and not item.takes_effects:
            raise InputError(f"{label} is the same for everybody, so its effects must be 0.")
    residuals = _covariance("residual_cov", residual_cov, outcomes, least=1e-12)
    return (np.concatenate(means), _covariance("factor_cov", factor_cov, factors, least=-1e-6), residuals, effects)


def _array(name: str, value: ArrayLike, shape: tuple[int, ...], labels: Sequence[str]) -> np.ndarray:
    try:
        array = np.array(value, dtype=float, ndmin=len(shape))
    except (TypeError, ValueError) as error:
        raise InputError(f"{name} must hold numbers: {error}") from error
    if array.shape != shape:
        raise InputError(f"{name} has the shape {array.shape}, but needs {shape}, for {list(labels)}.")
    if not np.isfinite(array).all():
        raise InputError(f"{name} has a value that is not finite.")
    return array


def _covariance(name: str, value: ArrayLike, labels: Sequence[str], least: float) -> np.ndarray:
    matrix = _array(name, value, (len(labels), len(labels)), labels)
    variances = np.diag(matrix)
    if (variances < 0).any():
        raise InputError(f"{name} gives {labels[int(variances.argmin())]} a negative variance.")
    scale = np.sqrt(np.where(variances > 0, variances, 1e-30))
    correlation = matrix / np.outer(scale, scale)
    if np.abs(correlation - correlation.T).max() > 1e-6:
        raise InputError(f"{name} is not symmetric.")
    if np.linalg.eigvalsh(correlation)[0] < least:
        kind = "positive definite" if least > 0 else "positive semi-definite"
        raise InputError(f"{name} is not {kind}: no population has these variances and covariances.")
    return (matrix + matrix.T) / 2
