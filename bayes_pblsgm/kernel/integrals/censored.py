"""The likelihood with censored values integrated out beyond their limits, by quasi-Monte Carlo (GHK).

It serves for modes, LOO and people's growth factors. NUTS samples the censored values instead, and so is exact.
"""

from collections.abc import Callable

import numpy as np
from scipy.special import softmax

from bayes_pblsgm.kernel.gaussian.likelihood import GaussianLikelihood
from bayes_pblsgm.kernel.integrals.cubature import CubatureBatch, Points
from bayes_pblsgm.kernel.integrals.exact import STANDARD, ExactLikelihood
from bayes_pblsgm.kernel.integrals.orthants import integrate_orthants
from bayes_pblsgm.kernel.integrals.rules import Rule, sobol_points, sobol_rule
from bayes_pblsgm.kernel.interface import Deferred, Gradients, Likelihood
from bayes_pblsgm.kernel.simd.blocks import CENSORED, KNOWN, People
from bayes_pblsgm.kernel.trace.program import Program
from bayes_pblsgm.threads import thread_map

_MOST_CELLS = 1 << 18  # Censored values in a batch, times the square of the count of points. It bounds memory.
_FOR_MOMENTS = 256  # Points.

type Transform = Callable[[np.ndarray], np.ndarray]


class _Batch(CubatureBatch):
    """People with censored values. Given the knots, the log density is quadratic in those, so gradients fix it."""

    def __init__(self, program: Program, basis: np.ndarray, people: People, sides: np.ndarray, count: int) -> None:
        super().__init__(GaussianLikelihood(program, basis, people), count)
        self.person, occasion, outcome = self._cells = np.nonzero(sides)
        self._sides, self._counts = sides[self._cells], np.bincount(self.person)
        self.rank = np.arange(len(self.person)) - np.searchsorted(self.person, self.person)
        self._extra = int(self._counts.max())

        # A censored event's tail is not quadratic in the values. So it is left out here, and then weights each point.
        tails, people = people.distal[..., CENSORED] > 0, people._replace(distal=people.distal.copy())
        people.distal[tails, KNOWN] = people.distal[tails, CENSORED] = 0
        self._without_tails = GaussianLikelihood(program, basis, people) if tails.any() else None

        # Each person once as they are, and then once with each censored value a unit further out.
        self._copy_of = np.repeat(np.arange(len(sides)), self._counts + 1)
        self._unchanged = np.searchsorted(self._copy_of, np.arange(len(sides)))
        self._copies = GaussianLikelihood(program, basis, people.take(self._copy_of))
        self._copies.values[self._unchanged[self.person] + 1 + self.rank, occasion, outcome] += self._sides
        copy, cell = np.nonzero(self._copy_of[:, None] == self.person)
        self._read = np.ravel_multi_index((copy, occasion[cell], outcome[cell]), self._copies.values.shape)
        self._signs = self._sides[cell]
        # Each person's points are shifted, so that their errors cancel and do not add up.
        self._shifts = np.random.default_rng(0).random(len(self.person))

    def sobol(self, count: int, rng: np.random.Generator | None = None) -> Rule:
        return sobol_rule(self.n_knots, self._extra, count**2 * 2 ** min(self.n_knots, 2) // 4, rng)

    @property
    def rule(self) -> Rule:
        return self.sobol(self.count)

    def _given_scores(
        self, location: np.ndarray, chol: np.ndarray, scores: np.ndarray, uniforms: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        def integrated(own: np.ndarray, uniforms: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            ones = np.ones((1, len(self._copy_of)))
            found = self._copies.evaluate(location, chol, own[None, self._copy_of], ones, by_value=True)
            terms, distances = integrate_orthants(found[5].take(self._read) * self._signs, self._counts, uniforms)
            if self._without_tails:
                at = location, chol, own[None]
                for term, filled in zip(terms, map(self._filled, distances), strict=True):
                    term += (filled.at_nodes(*at) - self._without_tails.with_values(filled.values).at_nodes(*at))[0]
            return terms + found[0][0, self._unchanged], distances

        # The baker's transformation makes the integrand periodic, which Sobol points integrate better.
        folded = np.abs(2 * ((uniforms[:, self.rank] + self._shifts) % 1) - 1).clip(1e-12, 1 - 1e-12)
        folded = np.ascontiguousarray(folded)
        if not self.n_knots or len(scores) == 1:
            return integrated(scores[0], folded)
        terms, distances = zip(*map(integrated, scores, folded[:, None]), strict=True)
        return np.concatenate(terms), np.concatenate(distances)

    def _filled(self, distances: np.ndarray) -> GaussianLikelihood:
        filled = self.given.with_values(self.given.values)
        filled.values[self._cells] += self._sides * distances
        return filled

    def deferred(self, location: np.ndarray, chol: np.ndarray, values: np.ndarray | None = None) -> Deferred:
        """The gradient estimates that of the true density. It is not the exact gradient of the Sobol sum."""
        assert values is None
        points = self.integrate(location, chol)

        def gradient(weights: np.ndarray) -> Gradients:
            grad_location, grad_chol = 0 * location, 0 * chol
            for scores, probabilities, distances in zip(
                points.scores, points.probabilities, points.distances, strict=True
            ):
                found = self._filled(distances).evaluate(location, chol, scores[None], (probabilities * weights)[None])
                grad_location, grad_chol = grad_location + found[1], grad_chol + found[2]
            return grad_location, grad_chol, found[5]

        return Deferred(points.densities, gradient)

    def draw(self, location: np.ndarray, chol: np.ndarray, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
        points = self.integrate(location, chol, self.sobol(self.count, rng))
        chosen = points.choose(rng)
        filled = self._filled(points.distances[chosen[self.person], np.arange(len(self.person))])
        scores = points.scores[chosen, np.arange(len(chosen))]
        return filled.draw_given(location, chol, scores[None], rng), filled.values

    def latent_moments(
        self, location: np.ndarray, chol: np.ndarray, transform: Transform, width: int, with_scores: bool
    ) -> tuple[np.ndarray, np.ndarray]:
        """Posterior means and covariances of `width` latents a person: any scores, transformed values, then zeros."""
        if with_scores:
            points = self.integrate(location, chol, self.sobol(STANDARD))
        else:
            # A knot that may come early, with a steep slope after it, gives a far tail that would set the scale.
            uniforms = sobol_points(self._extra, _FOR_MOMENTS)
            terms, distances = self._given_scores(location, chol, self._centre[None], uniforms)
            points = Points(terms[0], np.zeros((*terms.shape, 0)), softmax(terms, axis=0), distances)
        latents, n_scores = np.zeros((*points.probabilities.shape, width)), points.scores.shape[2]
        latents[..., :n_scores] = points.scores
        latents[:, self.person, n_scores + self.rank] = transform(points.distances)
        return points.moments(latents)


class CensoredLikelihood(Likelihood):
    """The likelihood with censored values, and any exact knots, integrated out.

    `sides` are (person, occasion, outcome): -1 at a floor, 1 at a ceiling, and else 0. `uncensored` makes the
    likelihood of people who have no such value.
    """

    def __init__(
        self,
        program: Program,
        basis: np.ndarray,
        people: People,
        sides: np.ndarray,
        count: int,
        uncensored: Callable[[People], GaussianLikelihood | ExactLikelihood],
    ) -> None:
        some, self._sides, self._n_knots = sides.any(axis=(1, 2)), sides, len(program.exact)
        batches = np.count_nonzero(sides[some], axis=(1, 2)).cumsum() * max(count, STANDARD) ** 2 // _MOST_CELLS
        self._members = np.split(np.flatnonzero(some), np.flatnonzero(np.diff(batches)) + 1)
        self._batches = [_Batch(program, basis, people.take(own), sides[own], count) for own in self._members]
        self._others, self._values = np.flatnonzero(~some), people.values
        self._rest = [uncensored(people.take(self._others))] if len(self._others) else []
        self._back = np.argsort(np.concatenate([*self._members, self._others]))

    def adapt(self, locations: np.ndarray, chols: np.ndarray) -> None:
        if self._n_knots:
            thread_map(lambda part: part.adapt(locations, chols), [*self._batches, *self._rest])

    def by_person(self, location: np.ndarray, chol: np.ndarray) -> np.ndarray:
        return np.concatenate([part.by_person(location, chol) for part in (*self._batches, *self._rest)])[self._back]

    def deferred(self, location: np.ndarray, chol: np.ndarray, values: np.ndarray | None = None) -> Deferred:
        parts = [part.deferred(location, chol, values) for part in (*self._batches, *self._rest)]

        def gradient(weights: np.ndarray) -> Gradients:
            found = (x.gradient(weights[own]) for x, own in zip(parts, [*self._members, self._others], strict=False))
            grad_location, grad_chol, grad_values = zip(*found, strict=True)
            return np.sum(grad_location, axis=0), np.sum(grad_chol, axis=0), grad_values[0]

        return Deferred(np.concatenate([part.densities for part in parts])[self._back], gradient)

    def draw_with_values(
        self, location: np.ndarray, chol: np.ndarray, rng: np.random.Generator
    ) -> tuple[np.ndarray, np.ndarray]:
        """Posterior draws of the factor deviations, and of the censored cells among the people's values."""
        parts = [batch.draw(location, chol, rng) for batch in self._batches]
        parts += [(rest.draw_deviations(location, chol, rng), self._values[self._others]) for rest in self._rest]
        deviations, values = (np.concatenate(arrays)[self._back] for arrays in zip(*parts, strict=True))
        return deviations, np.where(self._sides, values, self._values)

    def draw_deviations(self, location: np.ndarray, chol: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        return self.draw_with_values(location, chol, rng)[0]

    def latent_moments(
        self, location: np.ndarray, chol: np.ndarray, transform: Transform, with_scores: bool
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Posterior moments of each person's knot scores, if `with_scores`, and transformed distances beyond limits.

        Returns their (person, latent) indices among all scores and then all censored cells, or -1 for none; their
        means; and their covariances. Without scores, the moments are conditional on the person's expected knots.
        """
        n_people, n_scores, counts = len(self._sides), self._n_knots * with_scores, (self._sides != 0).sum(axis=(1, 2))
        places, scores = np.full((n_people, width := n_scores + counts.max()), -1), slice(n_scores)
        places[:, scores] = np.arange(n_people * n_scores).reshape(n_people, n_scores)
        places[:, n_scores:][np.arange(counts.max()) < counts[:, None]] = n_people * n_scores + np.arange(counts.sum())
        means, covariances = np.zeros((n_people, width)), np.zeros((n_people, width, width))
        for own, batch in zip(self._members, self._batches, strict=True):
            means[own], covariances[own] = batch.latent_moments(location, chol, transform, width, with_scores)
        for rest in self._rest:
            if with_scores and isinstance(rest, ExactLikelihood):
                found = rest.score_moments(location, chol)
                means[self._others, scores], covariances[self._others, scores, scores] = found
        return places, means, covariances
