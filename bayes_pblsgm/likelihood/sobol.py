"""Exact knots that the grid cannot take, such as three, integrated by running the kernel at Sobol points."""

import math

import numpy as np

from bayes_pblsgm.likelihood.blocks import People
from bayes_pblsgm.likelihood.exact import ExactLikelihood
from bayes_pblsgm.likelihood.gaussian import GaussianLikelihood
from bayes_pblsgm.likelihood.program import Program

_SCALE = 0.7  # Of the logistic that maps the points to scores. Its tails must cover a skewed posterior.
_GROUP = 256  # People at once, which bounds the memory that points take.
_FEWEST, _TO_DRAW = 10, 16


class _Group:
    """Some people, each with a normal approximation to their knots' scores that guides their ``count**2`` points."""

    def __init__(self, given: GaussianLikelihood, count: int) -> None:
        self.given, self._count = given, max(count, _FEWEST)
        n_people, n_knots = len(given.values), len(given.program.exact)
        self._centre, self._root = np.zeros((n_people, n_knots)), np.tile(np.eye(n_knots), (n_people, 1, 1))

    def _integrate(
        self, location: np.ndarray, chol: np.ndarray, count: int, rng: np.random.Generator | None = None
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """(person,) log densities, (point, person, knot) scores and their (point, person) probabilities."""
        from scipy.stats import qmc

        sequence = qmc.Sobol(self._centre.shape[1], rng=rng or np.random.default_rng(0))
        v = sequence.random_base2((count**2 - 1).bit_length()).clip(1e-12, 1 - 1e-12)
        scores = self._centre + np.einsum("pij,nj->npi", self._root, _SCALE * np.log(v / (1 - v)), optimize=True)
        terms = np.log(_SCALE / (v * (1 - v))).sum(axis=1)[:, None] + np.linalg.slogdet(self._root)[1]
        terms -= math.log(len(v)) + 0.5 * (scores**2 + math.log(2 * math.pi)).sum(axis=2)
        terms += self.given.evaluate(location, chol, scores)[0]
        largest = terms.max(axis=0)
        probabilities = np.exp(terms - largest)
        mass = probabilities.sum(axis=0)
        return largest + np.log(mass), scores, np.ascontiguousarray(probabilities / mass)

    def by_person(self, location: np.ndarray, chol: np.ndarray) -> np.ndarray:
        return self._integrate(location, chol, self._count)[0]

    def with_gradient(self, location: np.ndarray, chol: np.ndarray) -> tuple[float, np.ndarray, np.ndarray]:
        # Fisher's identity: the marginal gradient is the posterior mean of the conditional one.
        densities, scores, probabilities = self._integrate(location, chol, self._count)
        _, in_location, in_chol, *_ = self.given.evaluate(location, chol, scores, probabilities)
        return densities.sum(), in_location, in_chol

    def moments(self, location: np.ndarray, chol: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        _, scores, probabilities = self._integrate(location, chol, min(self._count, _TO_DRAW))
        weighted = (scores * probabilities[:, :, None]).transpose(1, 2, 0)
        mean = weighted.sum(axis=2)
        return mean, weighted @ scores.transpose(1, 0, 2) - mean[:, :, None] * mean[:, None, :]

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
        """By importance resampling."""
        _, scores, probabilities = self._integrate(location, chol, _TO_DRAW, rng)
        chosen = (probabilities.cumsum(axis=0)[:-1] < rng.random(len(self._centre))).sum(axis=0)
        return scores[chosen, np.arange(len(chosen))]


class SobolLikelihood(ExactLikelihood[_Group]):
    def __init__(self, program: Program, basis: np.ndarray, people: People, count: int) -> None:
        self.groups = [_Group(GaussianLikelihood(program, basis, part), count) for part in people.split(_GROUP)]

    def adapt(self, locations: np.ndarray, chols: np.ndarray) -> None:
        self._each(lambda group: group.adapt(locations, chols))
