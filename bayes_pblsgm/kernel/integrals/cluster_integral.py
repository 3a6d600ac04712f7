"""The likelihood with clusters' effects integrated out. docs/reference/methods.md has the method.

A cluster's effects are a Cholesky factor times its standard normal scores. To people's own likelihood, those scores
are further covariates, and the factor's entries are their effects.
"""

from copy import copy
from functools import cache
from itertools import combinations
from typing import NamedTuple, Self

import numpy as np

from bayes_pblsgm.kernel.integrals.exact import COARSE, FINE, STANDARD, ExactLikelihood
from bayes_pblsgm.kernel.integrals.rules import normal_points
from bayes_pblsgm.kernel.interface import Deferred, Gradients, Likelihood

_REACH = 1.5  # Of the points that a quadratic goes through, in SDs. Wide steps pass over the kinks at visits.
_LEAST_PRECISION, _LONGEST_STEP = 0.3, 2.0  # In the units of the prior.
_MOST_PASSES, _FINER_POINTS, _FINEST_POINTS = 6, 32, 256


class Scores(NamedTuple):
    """A normal distribution of each cluster's scores: its (cluster, effect) `mean`, and a `root` of its covariance.

    `root` is (cluster, effect, effect), and the inverse of the transposed Cholesky factor of the `precision`.
    """

    mean: np.ndarray
    precision: np.ndarray
    root: np.ndarray

    @classmethod
    def standard(cls, n_clusters: int, size: int) -> "Scores":
        unit = np.tile(np.eye(size), (n_clusters, 1, 1))
        return cls(np.zeros((n_clusters, size)), unit, unit.copy())

    def at(self, steps: np.ndarray) -> np.ndarray:
        """(point, cluster, effect) scores that are so many SDs from the mean. `steps` broadcast to that shape."""
        return self.mean + np.einsum("cab,kcb->kca", self.root, steps)

    def log_kernel(self, scores: np.ndarray) -> np.ndarray:
        """(point, cluster) log densities of `scores`, without their constant."""
        apart = scores - self.mean
        return -0.5 * (np.einsum("cab,kcb->kca", self.precision, apart) * apart).sum(axis=-1)


@cache
def _stencil(size: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The fewest (point, 1, effect) steps that fix a quadratic, and the maps from its values to slope and Hessian."""
    axes, (rows, columns) = np.eye(size), np.tril_indices(size)
    steps = _REACH * np.array([0 * axes[0], *axes, *-axes, *((a + b) / np.sqrt(2) for a, b in combinations(axes, 2))])
    solved = np.linalg.inv(np.column_stack([np.ones(len(steps)), steps, steps[:, rows] * steps[:, columns]]))
    hessian = np.zeros((size, size, len(steps)))
    hessian[rows, columns] = solved[1 + size :]
    return steps[:, None], solved[1 : 1 + size].T, (hessian + hessian.transpose(1, 0, 2)).reshape(size**2, -1).T


def _floored(precision: np.ndarray) -> np.ndarray:
    """Each matrix with its eigenvalues raised to `_LEAST_PRECISION`. Most need nothing, and that is quicker to see."""
    try:
        np.linalg.cholesky(precision - _LEAST_PRECISION * np.eye(precision.shape[1]))
    except np.linalg.LinAlgError:
        values, vectors = np.linalg.eigh(precision)
        return vectors * np.maximum(values, np.maximum(1e-12 * values[:, -1:], _LEAST_PRECISION))[:, None] @ vectors.mT
    return precision


class ClusterLikelihood(Likelihood):
    """Adaptive cubature around a normal approximation to each cluster's scores, which is exact if it `is_normal`.

    The Cholesky factor of the clusters' effects is the last block of `chol`. People's terms add up to their cluster's
    log density: each is their own log density given typical scores, and an equal share of the rest.

    Attributes
    ----------
    given
        People's likelihood, whose last location parameters are the entries of that factor, row by row.
    design : (person, term)
        Without the scores.
    members : (person,) int
        Each person's cluster, numbered from 0.
    is_normal
        Whether `given` is quadratic in the scores.
    """

    def __init__(
        self, given: Likelihood, design: np.ndarray, members: np.ndarray, size: int, count: int, *, is_normal: bool
    ) -> None:
        self.given, self.design, self.members, self.size, self.is_normal = given, design, members, size, is_normal
        self._counts = np.bincount(members)
        self._prior = self._guide = Scores.standard(len(self._counts), size)
        # With the same points in every cluster, their errors would add up. So each one's are rotated at random.
        self._rotations = np.linalg.qr(np.random.default_rng(0).standard_normal(self._prior.root.shape))[0]
        self._lay_out(self._points_for(count))

    def _points_for(self, count: int) -> int:
        return 0 if self.is_normal or count <= STANDARD else _FINER_POINTS if count < FINE else _FINEST_POINTS

    def _lay_out(self, n_points: int) -> None:
        """The fewest points are two on each axis, which is exact for cubics."""
        axes = np.sqrt(self.size) * np.eye(self.size)
        steps = normal_points(self.size, n_points) if n_points else np.vstack([axes, -axes])
        self._steps = np.einsum("cab,kb->kca", self._rotations, steps)

    @property
    def nodes(self) -> np.ndarray:
        """(person,) those for their own exact knots, or else the points of their cluster."""
        return getattr(self.given, "nodes", np.full(len(self.members), len(self._steps)))

    def with_count(self, count: int) -> Self:
        """A copy with at least `count` nodes for a person's knot, and more points once that is not enough."""
        other = copy(self)
        other.given = self.given.with_count(count) if isinstance(self.given, ExactLikelihood) else self.given
        enough = STANDARD if isinstance(self.given, ExactLikelihood) else COARSE  # People's nodes err the most.
        other._lay_out(0 if self.is_normal or count <= enough else count * self.size)
        return other

    def finer(self) -> Self:
        """A copy with enough further nodes and points that the difference estimates this one's error."""
        other = copy(self)
        other.given = self.given.finer() if isinstance(self.given, ExactLikelihood) else self.given
        other._lay_out(0 if self.is_normal else max(_FINER_POINTS, 2 * len(self._steps)))
        return other

    def split(self, location: np.ndarray, chol: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The (...) parameters as `given` takes them."""
        entries = chol[..., -self.size :, -self.size :].reshape(*location.shape[:-1], -1)
        return np.concatenate([location, entries], axis=-1), np.array(chol[..., : -self.size, : -self.size])

    def _given_scores(self, scores: np.ndarray) -> Likelihood:
        own = scores.take(self.members, axis=0)
        return self.given.with_design(np.concatenate([self.design, own], axis=1) if self.design.size else own)

    def _totals(self, values: np.ndarray) -> np.ndarray:
        """(point, cluster) sums of (point, person) `values`."""
        return np.array([np.bincount(self.members, own, len(self._counts)) for own in values])

    def _newton(self, parameters: tuple[np.ndarray, np.ndarray], old: Scores, prior: Scores) -> Scores:
        """The normal whose log density is the quadratic through the posterior's, at points around the `old` one."""
        steps, to_slope, to_hessian = _stencil(self.size)
        points = old.at(steps)
        values = self._totals(np.array([self._given_scores(own).by_person(*parameters) for own in points]))
        values = np.nan_to_num((values - values[0] + prior.log_kernel(points)).T, posinf=0, neginf=0).clip(-1e15, 1e15)
        back = old.precision @ old.root
        precision = _floored(-back @ (values @ to_hessian).reshape(back.shape) @ back.mT)
        root = np.linalg.inv(np.linalg.cholesky(precision)).mT
        step = (root @ (root.mT @ (back @ (values @ to_slope)[..., None])))[..., 0]
        if not self.is_normal:
            step /= (np.linalg.norm(step, axis=1, keepdims=True) / _LONGEST_STEP).clip(1)
        return Scores(old.mean + step, precision, root)

    def posterior(self, location: np.ndarray, chol: np.ndarray, prior: Scores | None = None) -> Scores:
        """The normal approximation to the scores given people's data. Passes repeat until every cluster's settles."""
        found, unsettled = prior or self._guide, np.ones(len(self._counts), bool)
        for _ in range(_MOST_PASSES):
            new = self._newton(self.split(location, chol), found, prior or self._prior)
            if self.is_normal:
                return new
            moved = -2 * new.log_kernel(found.mean[None])[0]
            widened = np.log(np.diagonal(new.root, axis1=1, axis2=2) / np.diagonal(found.root, axis1=1, axis2=2))
            found = Scores(*(np.where(unsettled, a.T, b.T).T for a, b in zip(new, found, strict=True)))
            if not (unsettled := unsettled & ((moved > self.size + 2) | (np.abs(widened).max(axis=1) > 0.7))).any():
                break
        return found

    def adapt(self, locations: np.ndarray, chols: np.ndarray) -> None:
        if self.is_normal:
            return
        for _ in range(2):  # People's nodes depend on their cluster's scores, and those on the nodes.
            self.given = self._given_scores(self._guide.mean)
            self.given.adapt(*self.split(locations, chols))
            self._guide = self.posterior(locations.mean(axis=0), chols.mean(axis=0))

    def _summed(self, around: Scores, steps: np.ndarray, by_point: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """People's terms and each point's (point, cluster) share, from their log densities `by_point`."""
        totals = self._totals(by_point)
        terms = totals + 0.5 * (steps**2 - around.at(steps) ** 2).sum(axis=-1)
        masses = np.exp(terms - (largest := terms.max(axis=0)))
        volumes = np.log(np.diagonal(around.root, axis1=1, axis2=2)).sum(axis=1)
        rest = largest + np.log(masses.mean(axis=0)) + volumes - totals.mean(axis=0)
        return by_point.mean(axis=0) + (rest / self._counts).take(self.members), masses / masses.sum(axis=0)

    def by_person(self, location: np.ndarray, chol: np.ndarray) -> np.ndarray:
        around, parameters = self.posterior(location, chol), self.split(location, chol)
        steps = 0 * self._steps[:1] if self.is_normal else self._steps  # Laplace's method is then exact.
        by_point = np.array([self._given_scores(own).by_person(*parameters) for own in around.at(steps)])
        return self._summed(around, steps, by_point)[0]

    def deferred(self, location: np.ndarray, chol: np.ndarray, values: np.ndarray | None = None) -> Deferred:
        """By Fisher's identity, the gradient is the posterior mean of that at each point. A cluster has one weight."""
        if values is not None:
            raise NotImplementedError("With clusters' effects, the likelihood takes only the values that it has.")
        around, parameters = self.posterior(location, chol), self.split(location, chol)
        parts = [self._given_scores(own).deferred(*parameters, None) for own in around.at(self._steps)]
        densities, shares = self._summed(around, self._steps, np.array([part.densities for part in parts]))

        def gradient(weights: np.ndarray) -> Gradients:
            found = [part.gradient(weights * own.take(self.members)) for part, own in zip(parts, shares, strict=True)]
            of_location, grad_chol = np.sum([own[0] for own in found], axis=0), np.zeros(chol.shape)
            grad_chol[: -self.size, : -self.size] = np.sum([own[1] for own in found], axis=0)
            grad_chol[-self.size :, -self.size :] = np.tril(of_location[len(location) :].reshape(self.size, -1))
            return of_location[: len(location)], grad_chol, found[0][2]

        return Deferred(densities, gradient)
