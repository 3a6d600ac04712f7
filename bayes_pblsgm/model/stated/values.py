"""Check parameter values that a user supplies, in the original frame."""

from collections.abc import Mapping, Sequence

import numpy as np
from numpy.typing import ArrayLike

from bayes_pblsgm.curves.base import Curve
from bayes_pblsgm.curves.parameters import Parameter
from bayes_pblsgm.curves.time_effects import FIRST_VISIT
from bayes_pblsgm.data.arguments import by_variable
from bayes_pblsgm.errors import InputError

type TimeEffects = Mapping[str, Mapping[str, float]]


def labelled_parameters(outcomes: Sequence[str], curves: Sequence[Curve]) -> dict[str, Parameter]:
    """Every mean by its label, in order."""
    pairs = zip(outcomes, curves, strict=True)
    return {f"{outcome}.{item.name}": item for outcome, curve in pairs for item in curve.parameters}


def with_time_means(
    outcomes: Sequence[str],
    curves: Sequence[Curve],
    mean: Mapping[str, Sequence[float]],
    time_effect: TimeEffects | None,
    first_visit_effect: Mapping[str, float] | None,
) -> Mapping[str, Sequence[float]]:
    """`mean` as `checked_values` takes it, with the effects that these curves have in their places."""
    effects = {y: [item for item in x.parameters if item.is_time_effect] for y, x in zip(outcomes, curves, strict=True)}
    terms = {y: [item.name for item in own if not item.at_first_visit] for y, own in effects.items()}
    needed, given = {y: own for y, own in terms.items() if own}, checked_time_effects(time_effect, outcomes)
    if {y: set(own) for y, own in given.items() if own} != {y: set(own) for y, own in needed.items()}:
        raise InputError(f"time_effect must have a number for each of {needed or 'no covariates'}, and no other.")
    shifts = checked_first_visit(first_visit_effect, outcomes)
    if set(shifts) != set(shifted := [y for y, own in effects.items() if any(item.at_first_visit for item in own)]):
        wanted = f"a number for each of {shifted}" if shifted else "a model with first_visit=True"
        raise InputError(f"first_visit_effect needs {wanted}.")
    given |= {y: given.get(y, {}) | {FIRST_VISIT: shift} for y, shift in shifts.items()}
    if not given or not isinstance(mean, Mapping) or set(mean) != set(outcomes):
        return mean
    merged = {}
    for outcome, curve in zip(outcomes, curves, strict=True):
        names = [item.name for item in curve.parameters if not item.is_time_effect]
        values = dict(zip(names, checked_array(f"mean[{outcome!r}]", mean[outcome], (len(names),), names), strict=True))
        merged[outcome] = [(values | given.get(outcome, {}))[name] for name in curve.names]
    return merged


def checked_time_effects(time_effect: object, outcomes: Sequence[str]) -> dict[str, dict[str, float]]:
    stated = by_variable("time_effect", time_effect, outcomes)
    if not all(isinstance(own, Mapping) for own in stated.values()):
        raise InputError(f"time_effect is by outcome and then by covariate, as in {{'R': {{'x': 2}}}}, not {stated!r}.")
    arrays = {
        y: checked_array(f"time_effect[{y!r}]", list(own.values()), (len(own),), own) for y, own in stated.items()
    }
    return {y: dict(zip(stated[y], values.tolist(), strict=True)) for y, values in arrays.items()}


def checked_first_visit(first_visit_effect: object, outcomes: Sequence[str]) -> dict[str, float]:
    stated = by_variable("first_visit_effect", first_visit_effect, outcomes)
    values = checked_array("first_visit_effect", list(stated.values()), (len(stated),), list(stated))
    return dict(zip(stated, values.tolist(), strict=True))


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
        means.append(checked_array(f"mean[{outcome!r}]", mean[outcome], (len(curve.names),), curve.names))
        if reason := curve.impossible(outcome, dict(zip(curve.names, means[-1], strict=True))):
            raise InputError(reason)
    factors = [label for label, item in listed.items() if item.varies]
    if terms and effect is None:
        raise InputError(f"With covariates, give effect: a row for each mean, and a column for each of {list(terms)}.")
    shape = (len(listed), len(terms))
    effects = checked_array("effect", np.zeros(shape) if effect is None else effect, shape, terms)
    for (label, item), row in zip(listed.items(), effects, strict=True):
        if row.any() and not item.takes_effects:
            raise InputError(f"{label} is the same for everybody, so its effects must be 0.")
    residuals = checked_covariance("residual_cov", residual_cov, outcomes, least=1e-12)
    return (
        np.concatenate(means),
        checked_covariance("factor_cov", factor_cov, factors, least=-1e-6),
        residuals,
        effects,
    )


def checked_array(name: str, value: ArrayLike, shape: tuple[int, ...], labels: Sequence[str]) -> np.ndarray:
    try:
        array = np.array(value, dtype=float, ndmin=len(shape))
    except (TypeError, ValueError) as error:
        raise InputError(f"{name} must hold numbers: {error}") from error
    if array.shape != shape:
        raise InputError(f"{name} has the shape {array.shape}, but needs {shape}, for {list(labels)}.")
    if not np.isfinite(array).all():
        raise InputError(f"{name} has a value that is not finite.")
    return array


def checked_covariance(name: str, value: ArrayLike, labels: Sequence[str], least: float) -> np.ndarray:
    matrix = checked_array(name, value, (len(labels), len(labels)), labels)
    if not labels:
        return matrix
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
