"""Quasi-Monte Carlo integration at Sobol points, for exact knots that the grid cannot take, such as three."""

import math
from copy import copy
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from bayes_pblsgm.kernel.gaussian.likelihood import GaussianLikelihood
from bayes_pblsgm.kernel.integrals.exact import ExactLikelihood
from bayes_pblsgm.kernel.interface import Deferred, Gradients, Likelihood
from bayes_pblsgm.kernel.simd.blocks import People
from bayes_pblsgm.kernel.trace.program import Program

_SCALE = 0.7  # Of the logistic that maps the points to scores. Its tails must cover a skewed posterior.
_BATCH = 256  # People at once, which bounds the memory that points take.
_FEWEST, _TO_DRAW = 10, 16


class Points(NamedTuple):
    """(person,) log densities, (point, person, knot) scores and their (point, person) probabilities.

    `distances` is (point, censored cell): how far past its limit each value is.
    """

    densities: np.ndarray
    scores: np.ndarray
    probabilities: np.ndarray
    distances: np.ndarray

    def moments(self, latents: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each person's posterior mean and covariance of the (point, person, latent) `latents`."""
        weighted = (latents * self.probabilities[:, :, None]).transpose(1, 2, 0)
        mean = weighted.sum(axis=2)
        return mean, weighted @ latents.transpose(1, 0, 2) - mean[:, :, None] * mean[:, None, :]

    def choose(self, rng: np.random.Generator) -> np.ndarray:
        """(person,) the index of one point for each person, by importance resampling."""
        return (self.probabilities.cumsum(axis=0)[:-1] < rng.random(len(self.densities))).sum(axis=0)


@lru_cache(maxsize=16)
def sobol_points(dimensions: int, size: int) -> np.ndarray:
    """At least `size` Sobol points, as (point, dimension). The result is cached: do not change it."""
    from scipy.stats import qmc

    return qmc.Sobol(dimensions, rng=np.random.default_rng(0)).random_base2((size - 1).bit_length())


class SobolBatch(Likelihood):
    """A batch of people. Each has about ``count**2`` importance points, placed by a normal approximation."""

    _extra = 0  # Further dimensions that a subclass integrates.

    def __init__(self, given: GaussianLikelihood, count: int) -> None:
        self.given, self.count, self.n_knots = given, count, len(given.program.exact)
        self._centre = np.zeros((len(given.values), self.n_knots))
        self._root = np.tile(np.eye(self.n_knots), (len(given.values), 1, 1))
        # Points are sparse in three dimensions. If everybody had the same, their errors would add up, and the
        # optimiser would follow them. So each person's points are rotated at random.
        self._rotations = np.eye(self.n_knots)
        if self.n_knots > 2:
            self._rotations = np.linalg.qr(np.random.default_rng(0).standard_normal(self._root.shape))[0]
            self._rotations *= np.random.default_rng(1).choice([-1, 1], (len(self._root), self.n_knots, 1))

    def size(self, count: int) -> int:
        return max(count, _FEWEST) ** 2

    def _given_scores(
        self, location: np.ndarray, chol: np.ndarray, scores: np.ndarray, uniforms: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """(point, person) log densities, and `Points.distances`."""
        return self.given.evaluate(location, chol, scores)[0], uniforms

    def integrate(
        self, location: np.ndarray, chol: np.ndarray, count: int, rng: np.random.Generator | None = None
    ) -> Points:
        """Integrate over each person's knots by importance sampling. With `rng`, the points are shifted at random."""
        points = sobol_points(self.n_knots + self._extra, self.size(count))
        points = (points + rng.random(points.shape[1])) % 1 if rng else points
        v, others = np.split(points.clip(1e-12, 1 - 1e-12), [self.n_knots], axis=1)
        steps, log_weights = _SCALE * np.log(v / (1 - v)), np.log(_SCALE / (v * (1 - v))).sum(axis=1)
        if self.n_knots > 2:  # Normalise by the points' integral of a normal density, which no rotation changes.
            log_weights -= np.log(np.exp(log_weights - 0.5 * (steps**2 + math.log(2 * math.pi)).sum(axis=1)).mean())
        scores = self._centre + np.einsum("pij,nj->npi", self._root @ self._rotations, steps, optimize=True)
        terms, distances = self._given_scores(location, chol, scores, others)
        terms += log_weights[:, None] + np.linalg.slogdet(self._root)[1]
        terms -= math.log(len(v)) + 0.5 * (scores**2 + math.log(2 * math.pi)).sum(axis=2)
        largest = terms.max(axis=0)
        probabilities = np.exp(terms - largest)
        mass = probabilities.sum(axis=0)
        return Points(largest + np.log(mass), scores, np.ascontiguousarray(probabilities / mass), distances)

    def by_person(self, location: np.ndarray, chol: np.ndarray) -> np.ndarray:
        return self.integrate(location, chol, self.count).densities

    def deferred(self, location: np.ndarray, chol: np.ndarray, values: np.ndarray | None = None) -> Deferred:
        """By Fisher's identity: the marginal gradient is the posterior mean of the conditional one."""
        own = copy(self)
        own.given = self.given if values is None else self.given.with_values(values)
        points = own.integrate(location, chol, self.count)

        def gradient(weights: np.ndarray) -> Gradients:
            shares = points.probabilities * weights
            found = own.given.evaluate(location, chol, points.scores, shares, by_value=values is not None)
            return found[1], found[2], found[5]

        return Deferred(points.densities, gradient)

    def moments(self, location: np.ndarray, chol: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        points = self.integrate(location, chol, int(np.clip(self.count, _FEWEST, _TO_DRAW)))
        return points.moments(points.scores)

    def adapt(self, locations: np.ndarray, chols: np.ndarray) -> None:
        for _ in range(12):
            moments = [self.moments(*draw) for draw in zip(locations, chols, strict=True)]
            means, covariances = (np.array(part) for part in zip(*moments, strict=True))
            apart = means - means.mean(axis=0)
            # Keeping a little of the old spread stops a collapse onto one point.
            kept = 0.05 * self._root @ self._root.transpose(0, 2, 1)
            covariance = (covariances + apart[..., :, None] * apart[..., None, :]).mean(axis=0) + kept
            if not np.isfinite(covariance).all():
                return
            root = np.linalg.cholesky(covariance)
            widening = np.diagonal(root, axis1=1, axis2=2) / np.diagonal(self._root, axis1=1, axis2=2)
            self._centre, self._root = means.mean(axis=0), root
            if np.abs(np.log(widening)).max() < 0.3:
                return

    def draw_scores(self, location: np.ndarray, chol: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        points = self.integrate(location, chol, _TO_DRAW, rng)
        return points.scores[points.choose(rng), np.arange(len(self._centre))]


class SobolLikelihood(ExactLikelihood[SobolBatch]):
    def __init__(self, program: Program, basis: np.ndarray, people: People, count: int) -> None:
        self.count = count
        self.batches = [SobolBatch(GaussianLikelihood(program, basis, part), count) for part in people.split(_BATCH)]

    @property
    def nodes(self) -> np.ndarray:
        """(person,) the nodes for each knot of a grid with as many points."""
        each = len(sobol_points(1, self.batches[0].size(self.count))) ** (1 / self.batches[0].n_knots)
        return np.full(sum(len(batch.given.values) for batch in self.batches), round(each))

    def _with_count(self, count: int) -> list[SobolBatch]:
        batches = list(map(copy, self.batches))
        for batch in batches:
            batch.count = count
        return batches

    def adapt(self, locations: np.ndarray, chols: np.ndarray) -> None:
        self.batches = self._with_count(self.count)
        self._each(lambda batch: batch.adapt(locations, chols))

    def finer(self) -> "SobolLikelihood":
        """A copy with enough further points that the difference estimates this one's error."""
        other = copy(self)
        other.count = 3 * max(self.count, _FEWEST)
        other.batches = self._with_count(other.count)
        return other
