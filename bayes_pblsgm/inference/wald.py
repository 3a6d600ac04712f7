"""The uncertainty of maximum likelihood estimates: standard errors by the delta method, and draws to match."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from bayes_pblsgm.inference.intervals import checked_quantities, of_class, sd_ratios
from bayes_pblsgm.inference.objective import Objective
from bayes_pblsgm.inference.optimise import covariance_root
from bayes_pblsgm.inference.result import ClassResult, Correction, Estimate, Membership, Result, minus2ll
from bayes_pblsgm.inference.sandwich import make_sandwich, score_spread
from bayes_pblsgm.inference.search.optimum import Optimum
from bayes_pblsgm.model.frames import to_original, triangulate
from bayes_pblsgm.model.rows import headline_rows
from bayes_pblsgm.model.spec import Parameters, Spec

_STEP = 1e-6
_N_DRAWS = 1000  # For predictions and plots. The summary's intervals need none.
_OF_VARIANCES = "factor_sd", "factor_cov", "factor_corr", "duration_sd", "residual_", "cluster_sd"
# Floors on the Hessian's eigenvalues. At a singular Ψ some directions are flat, and `_LEAST` keeps them finite.
_LEAST, INFORMATIVE = 1e-3, 1.0


type _Variables = dict[str, np.ndarray]


class _Covariance(NamedTuple):
    """(coordinate, direction) `roots` of the estimates' covariance, and (1, draw, coordinate) `draws` to match.

    With weights or clusters there are two of each: uncorrected, then corrected by the sandwich.
    """

    roots: list[np.ndarray]
    draws: list[np.ndarray]
    mean_design_effect: float | None = None


def _covariance(
    objective: Objective, centre: np.ndarray, best: np.ndarray, precision: np.ndarray, seed: int
) -> _Covariance:
    root = covariance_root(precision, _LEAST)
    draws = best + np.random.default_rng(seed).standard_normal((1, _N_DRAWS, len(best))) @ root
    if not objective.data.sampling:
        return _Covariance([root], [draws])
    values, vectors = np.linalg.eigh(precision)
    spread = score_spread(objective, centre, narrow := covariance_root(precision, INFORMATIVE))
    information = vectors * np.where(values < INFORMATIVE, 0, values) @ vectors.T  # Smaller ones are noise.
    sandwich, informative = make_sandwich(spread, root, information), make_sandwich(spread, narrow, information)
    roots, both = [root, sandwich.stretch @ root], [draws, sandwich.stretched(objective.data, draws, best)]
    return _Covariance(roots, both, informative.mean_design_effect)


def _delta_method[T](function: Callable[[T], _Variables], steps: list[tuple[T, T]]) -> tuple[_Variables, _Variables]:
    """The standard errors of a `function`, and their design effects, from a step either way along each root."""
    pairs = ((function(ahead), function(behind)) for ahead, behind in steps)
    found = [{name: np.linalg.norm(a[name] - b[name], axis=0) / (2 * _STEP) for name in a} for a, b in pairs]
    return found[-1], {name: (own / found[0][name]) ** 2 for name, own in found[-1].items()}


def wald_rows(spec: Spec) -> list[str]:
    """The headline rows whose standard errors are checked by profile likelihood. Variances have their own checks."""
    return [row for row in headline_rows(spec) if not row.startswith(_OF_VARIANCES)]


def wald_result[T: Objective](optimum: Optimum[T], best: np.ndarray, precision: np.ndarray, seed: int) -> Result:
    """The ML result at `best`, with Wald uncertainty from the `precision` at the smoothed likelihood's mode."""
    objective, (centre, *_), search = optimum
    mixture, point = objective.mixture, objective.parameters(best)
    (deviance, probabilities), curved = minus2ll(mixture, point), bool(np.linalg.eigvalsh(precision)[0] > 0)
    roots, x, design_effect = _covariance(objective, centre.x, best, precision, seed)
    ratios = sd_ratios(objective, centre.x, roots[0], partial(checked_quantities, objective, wald_rows))
    steps = [[objective.parameters(centre.x + step * root.T) for step in (_STEP, -_STEP)] for root in roots]
    draws, classes = list(map(objective.parameters, x)), []
    for c, (label, spec) in enumerate(zip(mixture.labels, mixture.of_members(probabilities), strict=True)):
        errors, effects = _delta_method(partial(to_original, spec), [(a.classes[c], b.classes[c]) for a, b in steps])
        proper = [_proper_draws(spec, point.classes[c].joint_chol, own.classes[c]) for own in draws]
        bounds, own_ratios = objective.components[c].bounds, of_class(ratios, label)
        estimate = Estimate(point.classes[c], deviance, centre.converged, curved, bounds, errors, own_ratios)
        correction = None if design_effect is None else Correction(proper[0], effects, design_effect)
        classes.append(ClassResult(proper[-1], correction, estimate))
    of_shares = _delta_method(mixture.share_rows, [(a.odds, b.odds) for a, b in steps])
    share_errors, share_effects = ({row: float(value) for row, value in own.items()} for own in of_shares)
    membership = Membership(draws[-1].odds, point.odds, probabilities, search, share_errors)
    if design_effect is not None:
        membership = membership._replace(uncorrected=draws[0].odds, design_effects=share_effects)
    return Result(classes, membership, x[0], {"rivals": optimum.rivals})


def _proper_draws(spec: Spec, chol: np.ndarray, draws: Parameters) -> Parameters:
    """Normal draws of the means, Ψ and Θ, each covariance then projected to the nearest positive semi-definite one.

    Drawing the Cholesky factor `chol` itself, as the given `draws` do, would inflate the variances, most of all on the
    boundary.
    """
    change = (draws.joint_chol - chol) @ chol.T
    covariance, result = chol @ chol.T + change + np.swapaxes(change, -1, -2), np.zeros(change.shape)
    for block, least in zip(spec.blocks, (0.0, 1e-10, 0.0), strict=True):
        values, vectors = np.linalg.eigh(covariance[..., block, block])
        result[..., block, block] = triangulate(vectors * np.sqrt(values.clip(least))[..., None, :])
    return spec.parameters(draws.location, result)
