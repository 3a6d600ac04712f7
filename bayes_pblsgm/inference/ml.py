"""Maximum likelihood with a positive semi-definite Ψ."""

from dataclasses import replace
from functools import partial
from typing import NamedTuple, Self

import numpy as np
import pandas as pd

from bayes_pblsgm.inference.estimate import QuickFit, minus2ll, require_quadrature
from bayes_pblsgm.inference.intervals import row_values, sd_ratios
from bayes_pblsgm.inference.jagged import Jagged, search_jagged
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
from bayes_pblsgm.inference.recoding import coordinate_map, mapped_precision, shifts_knots, standard_coding
from bayes_pblsgm.inference.wald import INFORMATIVE, make_wald, wald_fit, wald_rows
from bayes_pblsgm.likelihood.exact import STANDARD
from bayes_pblsgm.model.factors import Factor
from bayes_pblsgm.model.frames import from_original, to_original, triangulate
from bayes_pblsgm.model.groups import group_bounds
from bayes_pblsgm.model.location import basis, locations
from bayes_pblsgm.model.priors import Priors
from bayes_pblsgm.model.region import Region
from bayes_pblsgm.model.spec import Parameters, Spec


class LikelihoodSurface(Surface, Jagged):
    """Over the location parameters and the Cholesky factors' entries, so that Ψ may reach the boundary."""

    least_curvature, widest_step, width_step = 0.1, 0.05, 0.06

    def __init__(self, spec: Spec, region: Region, nodes: int = STANDARD) -> None:
        super().__init__(spec, basis(locations(spec)), region, nodes)
        n_location, n_factors = self.basis.shape[1], len(spec.factors)
        self._side = n_factors + len(spec.curves)
        free = np.tri(self._side, dtype=bool)
        free[n_factors:, :n_factors] = False
        self._entries = np.flatnonzero(free)
        self.size = n_location + len(self._entries)
        self._walls, self._stiffness = np.transpose(region).tolist(), 100.0 * spec.data.n_observations
        self._groups = group_bounds(spec, self.basis, region)
        self.estimated, self.places = spec.knots, np.arange(n_location)[self.knots]

    def __call__(self, x: np.ndarray) -> tuple[float, np.ndarray]:
        value, in_location, in_chol = self.likelihood.with_gradient(*self.unpack(x))
        walls, gradient = self.penalty(x)
        return value + walls, gradient + self.pullback(x, in_location, in_chol)

    def penalty(self, x: np.ndarray) -> tuple[float, np.ndarray]:
        """Constraints do not survive the rescaling of coordinates, so steep walls stand in for them."""
        value, gradient = 0.0, np.zeros(self.size)
        for i, (lower, upper, gap) in enumerate(self._walls, self.bounded.start):
            if not lower <= x[i] <= upper:
                outside = x[i] - min(max(x[i], lower), upper)
                value -= self._stiffness * outside**2 / 2
                gradient[i] -= self._stiffness * outside
            if (overlap := x[i - 1] + gap - x[i]) > 0:
                value -= self._stiffness * overlap**2 / 2
                gradient[i - 1 : i + 1] += self._stiffness * overlap * np.array([-1, 1])
        if self._groups.limits.size and (outside := self._groups.slack(x[: self.knots.stop]).clip(max=0)).any():
            normals = self._groups.limits[..., 1, :-1] - self._groups.limits[..., 0, :-1]
            value -= self._stiffness * (outside**2).sum() / 2
            gradient[: self.knots.stop] -= self._stiffness * np.tensordot(outside, normals)
        return value, gradient

    def pullback(self, x: np.ndarray, in_location: np.ndarray, in_chol: np.ndarray) -> np.ndarray:
        return np.concatenate([in_location, in_chol.take(self._entries)])

    @property
    def rows(self) -> np.ndarray:
        return self._entries // self._side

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

    def sharpened(self, share: float) -> Self:
        return type(self)(replace(self.spec, ramp=share * self.spec.ramp), self.region)

    def unbounded(self) -> Self:
        return type(self)(self.spec, self.region.without(slice(None)))

    def clipped(self, x: np.ndarray) -> np.ndarray:
        location = np.append(x[: self.bounded.start], self.region.clip(x[self.bounded]))
        return np.append(self._groups.clip(location), x[self.bounded.stop :])

    def room(self, x: np.ndarray) -> np.ndarray:
        return np.append(self.region.room(x[self.bounded]), self._groups.slack(x[: self.bounded.stop]))

    def kinks(self, i: int, x: np.ndarray) -> np.ndarray:
        spec, knot = self.spec, self.estimated[i]
        shifts = spec.design() @ self.parameters(x).coefficients[knot.index, 1:]
        return np.unique(spec.scaling.times(spec.data.times)[:, :, knot.k] - shifts[:, None])


class Maximum(NamedTuple):
    """The `best` point of the article's formula; the smooth `modes`, the nearest first; and the `precision` there."""

    best: Mode
    modes: list[Mode]
    precision: np.ndarray


def sharpen(smooth: Jagged, modes: list[Mode]) -> Maximum:
    """From the smooth surface's modes, the best first."""
    best = centre = modes[0]
    final, precision = smooth, curvature(smooth, centre.x)
    if not smooth.estimated:
        best = climb(smooth, centre.x, covariance_root(precision, smooth.least_curvature), 1e-6)
    elif not smooth.integrates:
        final, starts = smooth.sharpened(0.0), [(centre, precision)]
        starts += [(mode, curvature(smooth, mode.x)) for mode in modes[1:3] if centre.value - mode.value < PLAUSIBLE]
        best = max((search_jagged(smooth, *start) for start in starts), key=lambda mode: mode.value)
        # A search can cross to another mode, so the standard errors are the nearest one's.
        centre, precision = min(starts, key=lambda start: np.linalg.norm((start[0].x - best.x)[smooth.places]))
        modes = [centre, *(mode for mode in modes if mode is not centre)]

    best = _within_bounds(final, best, precision)
    if (smooth.room(centre.x) < max(KNOT_STEP, smooth.width_step)).any():
        unbounded = smooth.unbounded()
        unbounded.adapt(centre.x)
        precision = curvature(unbounded, centre.x)  # A wall's own curvature would pass for precision.
    return Maximum(best, modes, precision)


def _within_bounds(surface: Jagged, mode: Mode, precision: np.ndarray) -> Mode:
    """A wall gives a little, so put any knot or width that is in one back on its bound, and climb in all else."""
    if np.array_equal(x := surface.clipped(mode.x), mode.x):
        return mode
    held = np.union1d(surface.knot_movers, np.flatnonzero(x != mode.x))
    return climb(surface, x, free_root(surface, precision, held), 1e-5)


def fit_ml(spec: Spec, priors: Priors, seed: int = 0) -> QuickFit:
    """The maximum of the article's own formula, with standard errors from the smoothed one.

    Of the priors it takes only the bounds of knots and widths.
    """
    require_quadrature(spec)
    region = priors.standardised().region
    searched = (standard_coding(spec) if shifts_knots(spec) else spec).smoothed()
    smooth, modes = find_modes(searched, lambda variant, nodes: LikelihoodSurface(variant, region, nodes))
    best, modes, precision = sharpen(smooth, modes)
    if shifts_knots(spec):
        matrix = coordinate_map(smooth, smooth := LikelihoodSurface(spec.smoothed(), region))
        best, *modes = (mode._replace(x=matrix @ mode.x) for mode in (best, *modes))
        precision = mapped_precision(matrix, precision)
        smooth.adapt(modes[0].x)
    quadrature = check_mode(smooth, modes[0].x, covariance_root(precision, INFORMATIVE))
    rivals, deviance = describe_rivals(smooth, modes), minus2ll(spec, smooth.parameters(best.x))
    wald = make_wald(smooth, modes[0], best.x, precision, seed)
    ratios = sd_ratios(smooth, modes[0].x, wald.roots[0], partial(row_values, smooth, wald_rows(spec)))
    return wald_fit(smooth, spec, wald, deviance, ratios)._replace(rivals=rivals, quadrature=quadrature)


def profile_knot(spec: Spec, priors: Priors, point: Parameters, knot: Factor, knots: np.ndarray) -> pd.DataFrame:
    """−2 log L at each of `knots` (on the scale ``time - time_origin``), maximised over everything else."""
    if spec.reference.any():  # The profile is that of the summary's row, which is for the reference levels.
        values = to_original(spec, point)
        stated = (values[name] for name in ("factor_mean", "factor_cov", "residual_cov", "effect"))
        spec, point = spec.uncentred(), from_original(spec.uncentred(), *stated)._replace(serial=point.serial)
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
