"""A linear change of coordinates in which the posterior is nearly a standard normal.

It stands in for most of NUTS's warm-up. Being linear and fixed, it leaves the posterior as it is.
"""

from copy import copy
from functools import partial

import numpy as np

from bayes_pblsgm.inference.calls import position, pullback, whitened
from bayes_pblsgm.inference.machine_code import Density, DensityFunction
from bayes_pblsgm.inference.optimise import Objective, Surface, covariance_root, curvature
from bayes_pblsgm.likelihood.censored import CensoredLikelihood
from bayes_pblsgm.likelihood.class_sum import Likelihood, MixtureLikelihood
from bayes_pblsgm.likelihood.exact import ExactLikelihood
from bayes_pblsgm.model.coordinates import BEYOND_BEND, inverse_softplus

_OVERDISPERSION, _RIDGE = 1.5, 0.02
_KINK_SMOOTHING = 0.2  # In posterior SDs of a typical person's knot, for 1,000 knots and a target of 0.65.


class Whitening:
    """The population's parameters are ``mode + root @ u``, from the curvature at a mode.

    Censored values, and people's exact knots `with_scores`, are centred and scaled too, and follow the population's
    parameters, which could otherwise move only as fast as all those drift with them.
    """

    def __init__(self, surface: Objective, mode: np.ndarray, *, with_scores: bool) -> None:
        surface.adapt(mode)
        self.mode, self._knot_sds = mode, np.zeros(len(surface.data.outcomes))
        self.root = covariance_root(curvature(surface, mode, central=not with_scores), surface.least_curvature)
        self._centre, self._follow = mode, np.zeros((len(mode), 0), np.float32)
        # The entries of each person's own lower triangular root, and their rows and columns in x.
        self._own, self._places = np.zeros(0), np.zeros((0, 2), np.uint32)
        if with_scores or surface.censored:
            self._add_latents(surface, with_scores)
        self.size = len(self._centre)

    def _add_latents(self, surface: Objective, with_scores: bool) -> None:
        latents = partial(_latents, surface, with_scores)
        places, means, covariances = latents(self.mode)
        order = np.argsort(places, axis=None)[np.count_nonzero(places < 0) :]
        follow = surface.map(lambda axis: latents(self.mode + axis)[1].take(order), list(0.5 * self.root))
        self._centre = np.concatenate([self.mode, means.take(order)])
        # Every gradient reads this twice. Rounding it halves that, and gives just as good a linear map.
        self._follow = np.nan_to_num(2 * (follow - means.take(order))).astype(np.float32)
        if surface.censored:  # Few points can leave many latents' covariance nearly singular.
            covariances = covariances * (1 + _RIDGE * np.eye(places.shape[1]))
        own = np.linalg.cholesky(covariances + 1e-6 * np.eye(places.shape[1]))
        person, row, column = entries = np.nonzero(np.tri(places.shape[1]) * (places >= 0)[..., None])
        self._own = own[entries]
        self._places = (len(self.mode) + np.column_stack([places[person, row], places[person, column]])).astype(
            np.uint32
        )
        if with_scores:
            assert isinstance(surface, Surface)
            knots = slice(surface.n_exact)
            knot_sds = np.linalg.norm(surface.unpack(self.mode)[1][knots, knots] @ own[:, knots, knots], axis=2)
            self._knot_sds[[knot.k for knot in surface.spec.exact]] = np.median(knot_sds, axis=0)

    def fitted_to(self, points: np.ndarray) -> "Whitening":
        """Without latents, for (draw, ...) `points`. Some of the old scale is kept, in case they stood still."""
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
        """`density`, of the population's parameters and then any latents, as a function of u."""
        maps = self._centre, self.root, self._follow, self._own, self._places
        if isinstance(density, Density):
            if density.size != self.size:
                raise ValueError(f"The density has {density.size} coordinates, not {self.size}.")
            return partial(_through_machine_code, density, maps)
        return partial(_through_python, density, maps)

    def start(self, rng: np.random.Generator) -> np.ndarray:
        return _OVERDISPERSION * rng.standard_normal(self.size)


def _latents(surface: Objective, with_scores: bool, x: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """As `CensoredLikelihood.latent_moments`, in the coordinates that NUTS moves in."""
    return _moments(surface.likelihood, with_scores, *surface.unpack(x))


def _moments(
    likelihood: Likelihood | MixtureLikelihood, with_scores: bool, location: np.ndarray, chol: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    if isinstance(likelihood, MixtureLikelihood):
        classes = zip(likelihood.classes, likelihood.split(location, chol), strict=True)
        places, means, covariances = map(np.array, zip(*(_moments(x, False, *own) for x, own in classes), strict=True))
        shares = likelihood.memberships(location, chol)[1][..., None]
        apart = means - (mean := (shares * means).sum(axis=0))
        return places[0], mean, (shares[..., None] * (covariances + apart[..., None] * apart[..., None, :])).sum(axis=0)
    if isinstance(likelihood, CensoredLikelihood):
        return likelihood.latent_moments(location, chol, partial(inverse_softplus, bend=BEYOND_BEND), with_scores)
    assert isinstance(likelihood, ExactLikelihood)
    means, covariances = likelihood.score_moments(location, chol)
    return np.arange(means.size).reshape(means.shape), means, covariances


def _through_machine_code(density: Density, maps: tuple[np.ndarray, ...], u: np.ndarray) -> tuple[float, np.ndarray]:
    return whitened(density.table, u, *maps)


def _through_python(density: DensityFunction, maps: tuple[np.ndarray, ...], u: np.ndarray) -> tuple[float, np.ndarray]:
    value, gradient = density(position(u, *maps))
    if np.shape(gradient) != u.shape:
        raise ValueError(f"The gradient has the shape {np.shape(gradient)}, not {u.shape}.")
    return value, pullback(gradient, *maps[1:])
