"""A linear change of coordinates in which the posterior is nearly a standard normal.

It stands in for most of NUTS's warm-up. Being linear and fixed, it leaves the posterior as it is.
"""

from collections.abc import Sequence
from copy import copy
from functools import partial

import numpy as np

from bayes_pblsgm.inference.objective import Density, Objective
from bayes_pblsgm.inference.optimise import covariance_root
from bayes_pblsgm.kernel.integrals.censored import CensoredLikelihood
from bayes_pblsgm.kernel.integrals.class_sum import MixtureLikelihood
from bayes_pblsgm.kernel.integrals.exact import ExactLikelihood
from bayes_pblsgm.kernel.interface import Likelihood
from bayes_pblsgm.kernel.linear_map import LinearMap, position, pullback
from bayes_pblsgm.model.graph.random_variables import Distance

_OVERDISPERSION, _RIDGE = 1.5, 0.05
_KINK_SMOOTHING = 0.2  # In posterior SDs of a typical person's knot, for 1,000 knots and a target of 0.65.


class Preconditioner:
    """The population's parameters are ``mode + root @ u``, where `root` is the symmetric one of their covariance.

    `groups` has each known group's objective, and where its coordinates stand. Their people's latents, which are
    censored values and sampled knots, are centred and scaled too. They follow the population's parameters, which could
    otherwise move only as fast as all those drift with them.
    """

    def __init__(self, mode: np.ndarray, root: np.ndarray, groups: Sequence[tuple[Objective, np.ndarray]] = ()) -> None:
        self.mode, self.root = mode, root
        self._map = LinearMap(
            mode, self.root, np.zeros((len(mode), 0), np.float32), np.zeros(0), np.zeros((0, 2), np.uint32)
        )
        self._knot_sds = [self._add_latents(*group) for group in groups]

    @property
    def size(self) -> int:
        return len(self._map.centre)

    def _add_latents(self, objective: Objective, own: np.ndarray) -> np.ndarray:
        """Returns the (outcome,) posterior SD of a typical person's sampled knot, or 0."""
        mixture, mode, knot_sds = objective.mixture, self.mode[own], np.zeros(len(objective.data.outcomes))
        if not (mixture.samples_knots or mixture.censored):
            return knot_sds

        likelihood = objective.likelihood
        if mixture.censored:  # A covariance needs more points than a search does.
            likelihood = likelihood.finer()  # type: ignore[attr-defined]

        def moments(x: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
            return _latent_moments(likelihood, mixture.samples_knots, *objective.unpack(x))

        places, means, covariances = moments(mode)
        order = np.argsort(places, axis=None)[np.count_nonzero(places < 0) :]
        moved = objective.map(lambda axis: moments(mode + axis)[1].take(order), list(0.5 * self.root[:, own]))
        if mixture.censored:  # Few points can leave many latents' covariance nearly singular.
            covariances = covariances * (1 + _RIDGE * np.eye(places.shape[1]))
        roots = np.linalg.cholesky(covariances + 1e-6 * np.eye(places.shape[1]))
        person, row, column = entries = np.nonzero(np.tri(places.shape[1]) * (places >= 0)[..., None])
        cells, before = self.size + np.column_stack([places[person, row], places[person, column]]), self._map
        self._map = before._replace(
            centre=np.append(before.centre, means.take(order)),
            # Every gradient reads this twice. Rounding it halves that, and gives just as good a linear map.
            follow=np.hstack([before.follow, np.nan_to_num(2 * (moved - means.take(order)))], dtype=np.float32),
            entries=np.append(before.entries, roots[entries]),
            cells=np.vstack([before.cells, cells.astype(np.uint32)]),
        )
        if mixture.samples_knots:
            knots = slice(mixture.n_exact)
            sds = np.linalg.norm(objective.unpack(mode)[1][knots, knots] @ roots[:, knots, knots], axis=2)
            knot_sds[[knot.k for knot in mixture.classes[0].exact]] = np.median(sds, axis=0)
        return knot_sds

    def fitted_to(self, points: np.ndarray) -> "Preconditioner":
        """Without latents, for (draw, coordinate) `points`. Some of the old scale is kept, in case they stood still."""
        other, covariance = copy(self), np.cov(points.T) + 0.05 * self.root @ self.root
        other.mode, other.root = points.mean(axis=0), covariance_root(np.linalg.inv(covariance), 0.0)
        other._map = self._map._replace(centre=other.mode, root=other.root)
        return other

    def balanced(self, points: np.ndarray, gradients: np.ndarray) -> "Preconditioner":
        """For (draw, coordinate) `points` and the log density's `gradients` there, without latents.

        Its covariance is the geometric mean of theirs and of the inverse of the gradients', as in nutpie's own
        adaptation. Both are shrunk towards the old one, since draws are few.
        """
        old = len(self.mode) / len(points) * np.eye(len(self.mode))
        spread, curvature = np.cov(np.linalg.solve(self.root, points.T)) + old, np.cov(self.root @ gradients.T) + old
        inverse = covariance_root(spread)
        precision = np.linalg.solve(self.root, inverse) @ covariance_root(inverse @ np.linalg.inv(curvature) @ inverse)
        return Preconditioner(points.mean(axis=0), covariance_root(precision @ np.linalg.solve(self.root, inverse).T))

    def gradient_ramps(self, target_accept: float) -> list[list[float]]:
        """For each group and outcome, as `make_program` takes them.

        The gradient jumps whenever somebody's sampled knot crosses one of their times, which forces tiny steps. So
        trajectories follow a smoothed gradient. Their points are still weighted by the exact density, so the draws are
        from the exact posterior. That mismatch costs acceptance, by an energy error whose variance grows with the
        number of knots and the cube of the width.
        """
        allowance = ((1 - target_accept) / 0.35) ** 2 * min(1000 / self.size, 1)
        return (_KINK_SMOOTHING * np.cbrt(allowance) * np.array(self._knot_sds)).tolist()

    def population(self, u: np.ndarray) -> np.ndarray:
        """The population's parameters. `u` may have leading axes."""
        return self.mode + u[..., : len(self.mode)] @ self.root

    def apply(self, density: Density) -> Density:
        """`density`, of the population's parameters and then any latents, as a function of u."""
        mode, root, linear = self.mode, self.root, self._map

        def of_population(u: np.ndarray) -> tuple[float, np.ndarray]:
            value, gradient = density(mode + u.dot(root))
            return value, root.dot(gradient)

        def with_latents(u: np.ndarray) -> tuple[float, np.ndarray]:
            value, gradient = density(position(u, *linear))
            return value, pullback(gradient, *linear)

        return of_population if self.size == len(mode) else with_latents

    def start(self, rng: np.random.Generator) -> np.ndarray:
        return _OVERDISPERSION * rng.standard_normal(self.size)


def _latent_moments(
    likelihood: Likelihood, with_scores: bool, location: np.ndarray, chol: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """As `CensoredLikelihood.latent_moments`, for any likelihood, in the coordinates that NUTS moves in."""
    if isinstance(likelihood, MixtureLikelihood):
        classes = zip(likelihood.classes, likelihood.split(location, chol), strict=True)
        by_class = (_latent_moments(own, False, *parameters) for own, parameters in classes)
        places, means, covariances = map(np.array, zip(*by_class, strict=True))
        shares = likelihood.memberships(location, chol)[1][..., None]
        apart = means - (mean := (shares * means).sum(axis=0))
        return places[0], mean, (shares[..., None] * (covariances + apart[..., None] * apart[..., None, :])).sum(axis=0)
    if isinstance(likelihood, CensoredLikelihood):
        return likelihood.latent_moments(location, chol, partial(Distance.transform.forward, xp=np), with_scores)
    assert isinstance(likelihood, ExactLikelihood)
    means, covariances = likelihood.score_moments(location, chol)
    return np.arange(means.size).reshape(means.shape), means, covariances
