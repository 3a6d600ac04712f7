"""The sandwich correction for sampling weights and clusters. docs/reference/methods.md has the method.

With H and P the negative Hessians of the log likelihood and the log prior, and J the sampling covariance of the
weighted scores, the uncorrected covariance is V = (H + P)⁻¹, and the design-based one is V (J + P) V.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import ndtri, stdtrit

from bayes_pblsgm.data.panel import GrowthData
from bayes_pblsgm.inference.objective import Objective
from bayes_pblsgm.inference.optimise import covariance_root
from bayes_pblsgm.inference.result import ClassResult, Correction, Membership, Result, Search
from bayes_pblsgm.model.frames import to_original

_STEP = 0.25  # In SDs. Wide enough to span the kinks in a knot and the noise of a quadrature grid.
_PRIOR_STEP = 1e-4


class Sandwich(NamedTuple):
    """`stretch` maps deviations with the uncorrected covariance to the design-based one, with the least rotation."""

    stretch: np.ndarray
    mean_design_effect: float

    def stretched(self, data: GrowthData, draws: np.ndarray, centre: np.ndarray) -> np.ndarray:
        """(..., coordinate) `draws`, rescaled around `centre` to the design-based covariance."""
        return centre + widening(data) * (draws - centre) @ self.stretch.T


def score_spread(objective: Objective, x: np.ndarray, root: np.ndarray) -> np.ndarray:
    """A (coordinate, cluster) root of J, from differences of people's log likelihoods along the columns of `root`."""
    assert objective.data.sampling
    moves = root.T * np.minimum(_STEP, objective.widest_step / np.linalg.norm(root, axis=0))[:, None]

    def difference(move: np.ndarray) -> np.ndarray:
        ahead, behind = (objective.by_person(x + sign * move) for sign in (1, -1))
        return (ahead - behind) / 2

    return np.linalg.solve(moves, objective.data.sampling.spread(np.array(objective.map(difference, list(moves)))))


def make_sandwich(spread: np.ndarray, root: np.ndarray, information: np.ndarray) -> Sandwich:
    """The sandwich from `score_spread`, the symmetric `root` of V, and H. All of V⁻¹ that is not H counts as P.

    So a direction that the data say nothing about keeps its width, though its scores are zero.
    """
    shares, axes = np.linalg.eigh(root @ information @ root)
    shares, scores = shares.clip(0, 1), root @ spread
    variances, directions = np.linalg.eigh(scores @ scores.T + axes * (1 - shares) @ axes.T)
    whitened = directions * np.sqrt(variances.clip(0)) @ directions.T
    return Sandwich(root @ whitened @ np.linalg.inv(root), float((scores**2).sum() / shares.sum()))


def posterior_sandwich(objective: Objective, mode: np.ndarray, precision: np.ndarray) -> Sandwich:
    """The sandwich for a log posterior that has this `precision` at its `mode`."""
    root, moves = covariance_root(precision), _PRIOR_STEP * np.eye(objective.size)
    of_prior = np.array([objective.penalty(mode - move)[1] - objective.penalty(mode + move)[1] for move in moves])
    information = precision - (of_prior + of_prior.T) / (4 * _PRIOR_STEP)
    return make_sandwich(score_spread(objective, mode, root), root, information)


def widening(data: GrowthData) -> float:
    """The factor that widens a 95% interval because J is estimated: Student's t quantile over the normal one."""
    assert data.sampling
    return float(stdtrit(data.sampling.degrees_of_freedom, 0.975) / ndtri(0.975))


@np.errstate(all="ignore")  # A constant, such as a factor's correlation with itself, has no design effect.
def design_effects(data: GrowthData, old: dict[str, np.ndarray], new: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
    """Each variable's ratio of variances, from its (chain, draw, ...) draws before and after the correction."""
    return {name: new[name].var(axis=(0, 1)) / old[name].var(axis=(0, 1)) / widening(data) ** 2 for name in old}


def result_of(
    objective: Objective,
    x: np.ndarray,
    probabilities: np.ndarray,
    search: Search | None,
    sandwich: Sandwich | None,
    centre: np.ndarray,
    kept: int | None = None,
) -> Result:
    """A `Result` from (chain, draw, coordinate) draws `x`, corrected around their `centre` by any `sandwich`.

    It also stores the first `kept` uncorrected draws of each chain, or all of them.
    """
    data, mixture = objective.data, objective.mixture
    after = objective.parameters(sandwich.stretched(data, x, centre) if sandwich else x)
    membership = Membership(after.odds, None, probabilities, search)
    if not sandwich:
        return Result(list(map(ClassResult, after.classes)), membership, x, {})
    before, paired, classes = objective.parameters(x[:, :kept]), after.take(np.s_[:, :kept]), []
    for spec, draws, old, new in zip(mixture.classes, after.classes, before.classes, paired.classes, strict=True):
        effects = design_effects(data, to_original(spec, old), to_original(spec, new))
        classes.append(ClassResult(draws, Correction(old, effects, sandwich.mean_design_effect)))
    effects = design_effects(data, mixture.share_rows(before.odds), mixture.share_rows(paired.odds))
    plain = {row: float(value) for row, value in effects.items()}
    return Result(classes, membership._replace(uncorrected=before.odds, design_effects=plain), x, {})
