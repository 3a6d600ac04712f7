"""Maximum likelihood with a positive semi-definite Ψ."""

from dataclasses import replace

import numpy as np
import pandas as pd

from bayes_pblsgm.inference.estimate import Estimate, QuickFit, minus2ll, require_quadrature
from bayes_pblsgm.inference.jagged import search_jagged
from bayes_pblsgm.inference.modes import PLAUSIBLE, describe_rivals, find_modes
from bayes_pblsgm.inference.optimise import (
    KNOT_STEP,
    Mode,
    Surface,
    climb,
    covariance_root,
    curvature,
    free_root,
    maximise,
)
from bayes_pblsgm.inference.quadrature import check_mode
from bayes_pblsgm.inference.sandwich import Correction, make_sandwich, score_spread, widening
from bayes_pblsgm.likelihood.exact import STANDARD
from bayes_pblsgm.model.factors import Factor
from bayes_pblsgm.model.frames import to_original, triangulate
from bayes_pblsgm.model.location import basis, locations
from bayes_pblsgm.model.priors import Priors
from bayes_pblsgm.model.region import Region
from bayes_pblsgm.model.spec import Parameters, Spec

_N_DRAWS = 1000  # For predictions and plots. The summary's intervals need none.
_LEAST_FOR_ERRORS, _LEAST_FOR_DRAWS = 1e-3, 1.0  # Curvatures. The draws need more, to stay in range.


class LikelihoodSurface(Surface):
    """Over the location parameters and the Cholesky factors' entries, so that Ψ may reach the boundary."""

    least_curvature, widest_step = 0.1, 0.05

    def __init__(self, spec: Spec, region: Region, nodes: int = STANDARD) -> None:
        super().__init__(spec, basis(locations(spec)), region, nodes)
        n_location, n_factors = self.basis.shape[1], len(spec.factors)
        self._side = n_factors + len(spec.curves)
        free = np.tri(self._side, dtype=bool)
        free[n_factors:, :n_factors] = False
        self._entries = np.flatnonzero(free)
        self.size = n_location + len(self._entries)
        self._walls, self._stiffness = np.transpose(region).tolist(), 100.0 * spec.data.n_observations

    def __call__(self, x: np.ndarray) -> tuple[float, np.ndarray]:
        value, in_location, in_chol = self.likelihood.with_gradient(*self.unpack(x))
        # Constraints do not survive the rescaling of coordinates, so steep walls stand in for them.
        for i, (lower, upper, gap) in enumerate(self._walls, self.bounded.start):
            if not lower <= x[i] <= upper:
                outside = x[i] - min(max(x[i], lower), upper)
                value -= self._stiffness * outside**2 / 2
                in_location[i] -= self._stiffness * outside
            if (overlap := x[i - 1] + gap - x[i]) > 0:
                value -= self._stiffness * overlap**2 / 2
                in_location[i - 1 : i + 1] += self._stiffness * overlap * np.array([-1, 1])
        return value, np.concatenate([in_location, in_chol.take(self._entries)])

    def unpack(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        chol = np.zeros((*x.shape[:-1], self._side**2))
        chol[..., self._entries] = x[..., self.knots.stop :]
        return x[..., : self.knots.stop], chol.reshape(*x.shape[:-1], self._side, self._side)

    def pack(self, location: np.ndarray, chol: np.ndarray) -> np.ndarray:
        return np.concatenate([location, chol.ravel()[self._entries]])

    def start(self, location: np.ndarray, sd: np.ndarray) -> np.ndarray:
        return self.pack(self.inside(location), np.diag(sd))

    def carry_over(self, other: Surface, x: np.ndarray) -> np.ndarray:
        location, chol = other.unpack(x)
        order = [other.spec.means[factor.index].row for factor in self.spec.rows]
        order += range(len(order), self._side)
        covariance = chol[order] @ chol[order].T
        # A zero column is a saddle, so step off the boundary.
        return self.pack(location, np.linalg.cholesky(covariance + np.diag(0.05 * np.diag(covariance) + 1e-4)))

    def parameters(self, x: np.ndarray) -> Parameters:
        location, chol = self.unpack(x)
        return self.spec.parameters(location @ self.basis.T, chol)


def _within_bounds(surface: Surface, mode: Mode, precision: np.ndarray) -> Mode:
    """A wall gives a little, so put any knot or width that is in one back on its bound, and climb in all else."""
    x = mode.x.copy()
    x[surface.bounded] = surface.region.clip(x[surface.bounded])
    if np.array_equal(x, mode.x):
        return mode
    held = np.union1d(surface.knot_movers, np.flatnonzero(x != mode.x))
    return climb(surface, x, free_root(surface, precision, held), 1e-5)


def fit_ml(spec: Spec, priors: Priors) -> QuickFit:
    """The maximum of the article's own formula, with standard errors from the smoothed one.

    Of the priors it takes only the bounds of knots and widths.
    """
    require_quadrature(spec)
    region = priors.standardised().region
    smooth, modes = find_modes(spec.smoothed(), lambda variant, nodes: LikelihoodSurface(variant, region, nodes))
    best = centre = modes[0]
    final, precision = smooth, curvature(smooth, centre.x)
    if not spec.knots:
        best = climb(smooth, centre.x, covariance_root(precision, smooth.least_curvature), 1e-6)
    elif not smooth.integrates:

        def sharpened(share: float) -> LikelihoodSurface:
            return LikelihoodSurface(replace(spec, ramp=share * smooth.spec.ramp), region)

        final = sharpened(0.0)
        starts = [(centre, precision)]
        starts += [(mode, curvature(smooth, mode.x)) for mode in modes[1:3] if centre.value - mode.value < PLAUSIBLE]
        best = max((search_jagged(sharpened, *start) for start in starts), key=lambda mode: mode.value)
        # A search can cross to another mode, so the standard errors are the nearest one's.
        centre, precision = min(starts, key=lambda start: np.linalg.norm((start[0].x - best.x)[smooth.knots]))
        modes = [centre, *(mode for mode in modes if mode is not centre)]

    best = _within_bounds(final, best, precision)
    if (region.room(centre.x[smooth.bounded]) < KNOT_STEP).any():
        unbounded = LikelihoodSurface(smooth.spec, region.without(slice(None)))
        unbounded.adapt(centre.x)
        precision = curvature(unbounded, centre.x)  # A wall's own curvature would pass for precision.
    point = smooth.parameters(best.x)
    estimate = Estimate(
        point=point,
        minus2ll=minus2ll(spec, point),
        converged=centre.converged,
        curved=bool(np.linalg.eigvalsh(precision)[0] > 0),
        bounds=smooth.bounds,
        standard_errors=_delta_method(smooth, centre.x, covariance_root(precision, _LEAST_FOR_ERRORS)),
    )
    root = covariance_root(precision, _LEAST_FOR_DRAWS)
    quadrature = check_mode(smooth, centre.x, root)
    found = QuickFit(estimate, _wald_draws(smooth, best.x, root), describe_rivals(smooth, modes), quadrature)
    return _under_design(found, smooth, centre.x, best.x, precision) if spec.data.sampling else found


def _under_design(
    found: QuickFit, surface: Surface, centre: np.ndarray, best: np.ndarray, precision: np.ndarray
) -> QuickFit:
    """With sandwich standard errors, taken at the `centre` where the `precision` was, and draws to match."""
    naive = found.estimate.standard_errors or {}
    wide, narrow = (covariance_root(precision, least) for least in (_LEAST_FOR_ERRORS, _LEAST_FOR_DRAWS))
    spread = score_spread(surface, centre, narrow)
    values, vectors = np.linalg.eigh(precision)
    information = vectors * np.where(values < _LEAST_FOR_DRAWS, 0, values) @ vectors.T  # Less is rounding.
    for_errors, for_draws = (make_sandwich(spread, root, information) for root in (wide, narrow))
    errors = _delta_method(surface, centre, for_errors.stretch @ wide)
    effects = {name: (errors[name] / naive[name]) ** 2 for name in errors}
    return found._replace(
        estimate=found.estimate._replace(standard_errors=errors),
        draws=_wald_draws(surface, best, widening(surface.spec) * (for_draws.stretch @ narrow).T),
        correction=Correction(found.draws, effects, for_draws.mean_design_effect),
    )


def _wald_draws(surface: Surface, x: np.ndarray, root: np.ndarray) -> Parameters:
    """Normal draws of the means, Ψ and Θ, each covariance matrix then moved to the nearest proper one.

    Drawing the Cholesky factor itself would inflate the variances, most of all on the boundary.
    """
    draws = surface.parameters(x + np.random.default_rng(0).standard_normal((1, _N_DRAWS, len(x))) @ root)
    drawn, chol = draws.chol, surface.unpack(x)[1]
    change = (drawn - chol) @ chol.T
    covariance, result = chol @ chol.T + change + np.swapaxes(change, -1, -2), np.zeros(drawn.shape)
    n_factors = len(surface.spec.factors)
    for block, least in ((slice(n_factors), 0.0), (slice(n_factors, None), 1e-10)):
        values, vectors = np.linalg.eigh(covariance[..., block, block])
        result[..., block, block] = triangulate(vectors * np.sqrt(values.clip(least))[..., None, :])
    return draws._replace(chol=result)


def _delta_method(surface: Surface, x: np.ndarray, root: np.ndarray) -> dict[str, np.ndarray]:
    step = 1e-6
    above, below = (to_original(surface.spec, surface.parameters(x + sign * step * root.T)) for sign in (1, -1))
    return {name: np.linalg.norm(above[name] - below[name], axis=0) / (2 * step) for name in above}


def profile_knot(spec: Spec, priors: Priors, point: Parameters, knot: Factor, knots: np.ndarray) -> pd.DataFrame:
    """−2 log L at each of `knots` (on the scale ``time - time_origin``), maximised over everything else."""
    region, grid = priors.standardised().region.without(spec.bounded.index(knot)), knot.standardised(knots)
    smooth, sharp = LikelihoodSurface(spec.smoothed(), region), LikelihoodSurface(spec.unsmoothed(), region)
    held = smooth.knots.start + spec.knots.index(knot)
    estimate = smooth.pack(np.linalg.lstsq(smooth.basis, point.location)[0], triangulate(point.chol))
    deviances = np.empty((len(grid), 2))
    order = np.argsort(grid)
    for side in (order[grid[order] >= estimate[held]], order[grid[order] < estimate[held]][::-1]):
        x = estimate
        for i in side:  # Outwards from the estimate, each from its neighbour.
            x = smooth.carry_over(smooth, x)
            x[held] = grid[i]
            x, value, _ = maximise(smooth, x, 0.01 if smooth.integrates else 1e-3, [held])
            sharp.adapt(x)
            root = free_root(smooth, curvature(smooth, x, central=False), smooth.knot_movers)
            deviances[i] = -2 * (
                np.array([climb(sharp, x, root, 1e-3).value, value]) + spec.log_jacobian @ spec.data.weights
            )
    return pd.DataFrame({"knot": knots, "minus2ll": deviances[:, 0], "minus2ll_smooth": deviances[:, 1]})
