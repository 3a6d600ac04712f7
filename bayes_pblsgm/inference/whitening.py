"""A linear change of coordinates in which the posterior is nearly a standard normal.

It stands in for most of NUTS's warm-up. Being linear and fixed, it leaves the posterior as it is.
"""

from copy import copy
from functools import partial

import numpy as np

from bayes_pblsgm.inference.calls import position, pullback, whitened
from bayes_pblsgm.inference.machine_code import Density, DensityFunction
from bayes_pblsgm.inference.optimise import Surface, covariance_root, curvature
from bayes_pblsgm.likelihood.exact import ExactLikelihood

_OVERDISPERSION = 1.5
_KINK_SMOOTHING = 0.2  # In posterior SDs of a typical person's knot, for 1,000 knots and a target of 0.65.


class Whitening:
    """The population's parameters are ``mode + root @ u``, from the curvature at a mode.

    `with_scores`, people's exact knots are centred and scaled too, and follow the population's parameters, which
    could otherwise move only as fast as all the knots drift with them.
    """

    def __init__(self, surface: Surface, mode: np.ndarray, *, with_scores: bool) -> None:
        surface.adapt(mode)
        spec, likelihood = surface.spec, surface.likelihood
        self.mode, self._knot_sds = mode, np.zeros(len(spec.curves))
        self.root = covariance_root(curvature(surface, mode, central=not with_scores), surface.least_curvature)
        self._centre, self._follow, self._own = mode, np.zeros((len(mode), 0), np.float32), np.zeros((0, 0, 0))
        if with_scores and isinstance(likelihood, ExactLikelihood):

            def score_means(x: np.ndarray) -> np.ndarray:
                return likelihood.score_moments(*surface.unpack(x))[0].ravel()

            location, chol = surface.unpack(mode)
            means, covariances = likelihood.score_moments(location, chol)
            n_knots = means.shape[1]
            follow = np.array([score_means(mode + axis) for axis in 0.5 * self.root]) - means.ravel()
            self._centre = np.concatenate([mode, means.ravel()])
            # Every gradient reads this twice. Rounding it halves that, and gives just as good a linear map.
            self._follow = np.nan_to_num(2 * follow).astype(np.float32)
            self._own = np.linalg.cholesky(covariances + 1e-6 * np.eye(n_knots))
            knot_sds = np.linalg.norm(chol[:n_knots, :n_knots] @ self._own, axis=2)
            self._knot_sds[[knot.k for knot in spec.exact]] = np.median(knot_sds, axis=0)
        self.size = len(self._centre)

    def fitted_to(self, points: np.ndarray) -> "Whitening":
        """Without scores, for (draw, ...) `points`. Some of the old scale is kept, in case they stood still."""
        other, covariance = copy(self), np.cov(points.T) + 0.05 * self.root @ self.root
        other.mode = other._centre = points.mean(axis=0)
        other.root = covariance_root(np.linalg.inv(covariance), 0.0)
        return other

    def gradient_ramps(self, target_accept: float) -> list[float]:
        """For each outcome, as `make_program` takes them.

        The gradient jumps whenever somebody's exact knot crosses one of their times, which forces tiny
        steps. So trajectories follow a smoothed gradient. Their points are still weighted by the exact
        density, so the draws are from the exact posterior. That mismatch costs acceptance, by an energy
        error whose variance grows with the number of knots and the cube of the width.
        """
        allowance = ((1 - target_accept) / 0.35) ** 2 * min(1000 / self.size, 1)
        return (_KINK_SMOOTHING * np.cbrt(allowance) * self._knot_sds).tolist()

    def population(self, u: np.ndarray) -> np.ndarray:
        """The population's parameters. `u` may have leading axes."""
        return self.mode + u[..., : len(self.mode)] @ self.root

    def whiten(self, density: DensityFunction) -> DensityFunction:
        """`density`, of the population's parameters and then any people's scores, as a function of u."""
        maps = self._centre, self.root, self._follow, self._own
        if isinstance(density, Density):
            if density.size != self.size:
                raise ValueError(f"The density has {density.size} coordinates, not {self.size}.")
            return partial(_through_machine_code, density, maps)
        return partial(_through_python, density, maps)

    def start(self, rng: np.random.Generator) -> np.ndarray:
        return _OVERDISPERSION * rng.standard_normal(self.size)


def _through_machine_code(density: Density, maps: tuple[np.ndarray, ...], u: np.ndarray) -> tuple[float, np.ndarray]:
    return whitened(density.table, u, *maps)


def _through_python(density: DensityFunction, maps: tuple[np.ndarray, ...], u: np.ndarray) -> tuple[float, np.ndarray]:
    value, gradient = density(position(u, *maps))
    if np.shape(gradient) != u.shape:
        raise ValueError(f"The gradient has the shape {np.shape(gradient)}, not {u.shape}.")
    return value, pullback(gradient, *maps[1:])
