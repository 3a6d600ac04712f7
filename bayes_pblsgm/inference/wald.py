"""The uncertainty of maximum likelihood estimates: standard errors by the delta method, and draws to match."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from bayes_pblsgm.inference.estimate import Estimate, QuickFit
from bayes_pblsgm.inference.optimise import Mode, Objective, Surface, covariance_root
from bayes_pblsgm.inference.sandwich import Correction, make_sandwich, score_spread
from bayes_pblsgm.model.frames import to_original, triangulate
from bayes_pblsgm.model.rows import headline_rows
from bayes_pblsgm.model.spec import Parameters, Spec

_N_DRAWS = 1000  # For predictions and plots. The summary's intervals need none.
_OF_VARIANCES = "factor_sd", "factor_cov", "factor_corr", "duration_sd", "residual_"
# Curvatures. At a singular Ψ some directions have none, and move no estimate. The least only keeps those finite.
_LEAST, INFORMATIVE = 1e-3, 1.0


class Wald(NamedTuple):
    """Around the `best` point, from the curvature at a smooth `centre`.

    With weights or clusters there are two `roots` and `draws`, of which the first ignores those.

    Attributes
    ----------
    roots : (coordinate, direction) arrays
        Of the estimates' covariance.
    draws : (1, draw, coordinate) arrays
    """

    centre: Mode
    best: np.ndarray
    curved: bool
    roots: list[np.ndarray]
    draws: list[np.ndarray]
    mean_design_effect: float | None = None

    def of(self, places: np.ndarray) -> "Wald":
        """For some of the coordinates."""
        centre, roots = self.centre._replace(x=self.centre.x[places]), [root[places] for root in self.roots]
        return self._replace(
            centre=centre, best=self.best[places], roots=roots, draws=[x[..., places] for x in self.draws]
        )

    def errors(
        self, function: Callable[[np.ndarray], dict[str, np.ndarray]]
    ) -> tuple[dict[str, np.ndarray], dict[str, np.ndarray]]:
        """The standard errors of a `function` of (..., coordinate) points, and their design effects."""
        step, found = 1e-6, []
        for root in self.roots:
            above, below = (function(self.centre.x + sign * step * root.T) for sign in (1, -1))
            found.append({name: np.linalg.norm(above[name] - below[name], axis=0) / (2 * step) for name in above})
        return found[-1], {name: (own / found[0][name]) ** 2 for name, own in found[-1].items()}


def make_wald(surface: Objective, centre: Mode, best: np.ndarray, precision: np.ndarray, seed: int) -> Wald:
    root = covariance_root(precision, _LEAST)
    draws = best + np.random.default_rng(seed).standard_normal((1, _N_DRAWS, len(best))) @ root
    values, vectors = np.linalg.eigh(precision)
    plain = Wald(centre, best, bool(values[0] > 0), [root], [draws])
    if not surface.data.sampling:
        return plain
    spread = score_spread(surface, centre.x, narrow := covariance_root(precision, INFORMATIVE))
    information = vectors * np.where(values < INFORMATIVE, 0, values) @ vectors.T  # Less is rounding.
    sandwich = make_sandwich(spread, root, information)
    return plain._replace(
        roots=[root, sandwich.stretch @ root],
        draws=[draws, sandwich.stretched(surface.data, draws, best)],
        mean_design_effect=make_sandwich(spread, narrow, information).mean_design_effect,
    )


def wald_rows(spec: Spec) -> list[str]:
    """The headline rows whose standard errors are set against the likelihood. A variance's has its own checks."""
    return [row for row in headline_rows(spec) if not row.startswith(_OF_VARIANCES)]


def wald_fit(surface: Surface, spec: Spec, wald: Wald, deviance: float, ratios: dict[str, float]) -> QuickFit:
    """Without rivals and the check of the grid. `spec` is the surface's, for the people whom it is to describe."""
    errors, effects = wald.errors(lambda x: to_original(spec, surface.parameters(x)))
    point, draws = surface.parameters(wald.best), [_proper_draws(surface, wald.best, x) for x in wald.draws]
    estimate = Estimate(point, deviance, wald.centre.converged, wald.curved, surface.bounds, errors, ratios)
    correction = None if wald.mean_design_effect is None else Correction(draws[0], effects, wald.mean_design_effect)
    return QuickFit(estimate, draws[-1], [], None, correction=correction)


def _proper_draws(surface: Surface, x: np.ndarray, around: np.ndarray) -> Parameters:
    """Normal draws of the means, Ψ and Θ, each covariance matrix then moved to the nearest proper one.

    Drawing the Cholesky factor itself, as the points `around` x do, would inflate the variances, most of all on the
    boundary.
    """
    draws = surface.parameters(around)
    drawn, chol = draws.chol, surface.unpack(x)[1]
    change = (drawn - chol) @ chol.T
    covariance, result = chol @ chol.T + change + np.swapaxes(change, -1, -2), np.zeros(drawn.shape)
    n_factors = len(surface.spec.factors)
    for block, least in ((slice(n_factors), 0.0), (slice(n_factors, None), 1e-10)):
        values, vectors = np.linalg.eigh(covariance[..., block, block])
        result[..., block, block] = triangulate(vectors * np.sqrt(values.clip(least))[..., None, :])
    return draws._replace(chol=result)
