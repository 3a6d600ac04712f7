"""Uncertainty under sampling weights and clusters. docs/surveys.md has the method.

With H the likelihood's curvature, P the prior's and J the covariance of the weighted scores over samples, the fit's own
covariance is V = (H + P)⁻¹, and that under the design is V (J + P) V.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.special import ndtri, stdtrit

from bayes_pblsgm.data.panel import GrowthData
from bayes_pblsgm.inference.optimise import Objective, Surface, covariance_root
from bayes_pblsgm.model.frames import to_original
from bayes_pblsgm.model.spec import Parameters

_STEP = 0.25  # In SDs, which spans the kinks in a knot and the ripples of a grid.
_PRIOR_STEP = 1e-4


class Correction(NamedTuple):
    """What the design did to a fit.

    Attributes
    ----------
    uncorrected : (chain, draw, ...)
        The draws as they were, by which chains are judged.
    design_effects
        Each variance over its uncorrected one, shaped as `frames.to_original` returns values.
    mean_design_effect
        Over all directions in the parameters.
    """

    uncorrected: Parameters
    design_effects: dict[str, np.ndarray]
    mean_design_effect: float


class Sandwich(NamedTuple):
    """`stretch` takes deviations with the fit's own covariance to those under the design, and turns them least."""

    stretch: np.ndarray
    mean_design_effect: float

    def stretched(self, data: GrowthData, draws: np.ndarray, centre: np.ndarray) -> np.ndarray:
        """(..., coordinate) `draws`, under the design."""
        return centre + widening(data) * (draws - centre) @ self.stretch.T


def score_spread(surface: Objective, x: np.ndarray, root: np.ndarray) -> np.ndarray:
    """A (coordinate, cluster) root of J, from differences of people's log likelihoods along the columns of `root`."""
    assert surface.data.sampling
    moves = root.T * np.minimum(_STEP, surface.widest_step / np.linalg.norm(root, axis=0))[:, None]

    def difference(move: np.ndarray) -> np.ndarray:
        ahead, behind = (surface.likelihood.by_person(*surface.unpack(x + sign * move)) for sign in (1, -1))
        return (ahead - behind) / 2

    return np.linalg.solve(moves, surface.data.sampling.spread(np.array(surface.map(difference, list(moves)))))


def make_sandwich(spread: np.ndarray, root: np.ndarray, information: np.ndarray) -> Sandwich:
    """From `score_spread`, the symmetric `root` of V, and H. Whatever V owes to anything but H counts as P.

    So a direction that the data say nothing about keeps its width, though its scores are zero.
    """
    shares, axes = np.linalg.eigh(root @ information @ root)
    shares, scores = shares.clip(0, 1), root @ spread
    variances, directions = np.linalg.eigh(scores @ scores.T + axes * (1 - shares) @ axes.T)
    whitened = directions * np.sqrt(variances.clip(0)) @ directions.T
    return Sandwich(root @ whitened @ np.linalg.inv(root), float((scores**2).sum() / shares.sum()))


def posterior_sandwich(
    surface: Objective, prior: Callable[[np.ndarray], tuple[float, np.ndarray]], mode: np.ndarray, precision: np.ndarray
) -> Sandwich:
    """For a `surface` that includes this log `prior`."""
    root, moves = covariance_root(precision), _PRIOR_STEP * np.eye(surface.size)
    of_prior = np.array([prior(mode - move)[1] - prior(mode + move)[1] for move in moves])
    information = precision - (of_prior + of_prior.T) / (4 * _PRIOR_STEP)
    return make_sandwich(score_spread(surface, mode, root), root, information)


def widening(data: GrowthData) -> float:
    """Of a 95% interval, because J is itself estimated: Student's quantile over the normal one."""
    assert data.sampling
    return float(stdtrit(data.sampling.degrees_of_freedom, 0.975) / ndtri(0.975))


@np.errstate(all="ignore")  # A constant, such as a factor's correlation with itself, has none.
def design_effects(data: GrowthData, old: dict[str, np.ndarray], new: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
    """From (chain, draw, ...) variables before and after they were stretched."""
    return {name: new[name].var(axis=(0, 1)) / old[name].var(axis=(0, 1)) / widening(data) ** 2 for name in old}


def corrected(
    surface: Surface, sandwich: Sandwich, draws: np.ndarray, stretched: np.ndarray, kept: int | None = None
) -> tuple[Parameters, Correction]:
    """From (chain, draw, coordinate) `draws`, of which so many are `kept` as they were, or all."""
    before, after = surface.parameters(draws[:, :kept]), surface.parameters(stretched)
    old, new = to_original(surface.spec, before), to_original(surface.spec, after.take(np.s_[:, :kept]))
    return after, Correction(before, design_effects(surface.data, old, new), sandwich.mean_design_effect)
