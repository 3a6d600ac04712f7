"""The likelihood with exact knots integrated out."""

from abc import abstractmethod
from collections.abc import Callable
from copy import copy
from itertools import accumulate, pairwise
from typing import Protocol, Self

import numpy as np

from bayes_pblsgm.kernel.gaussian.likelihood import GaussianLikelihood
from bayes_pblsgm.kernel.interface import Deferred, Gradients, Likelihood
from bayes_pblsgm.threads import thread_map

# The fewest nodes along each knot's axis: to search and to sample; for people's own terms and draws, and for AIC; for
# estimates; and for a reported likelihood. The first two are for single precision, and so are their finer copies.
COARSE, POINTWISE, STANDARD, FINE = 6, 12, 14, 96


class Batch(Protocol):
    """A batch of people who are integrated at once. `given` is their likelihood conditional on their knots."""

    @property
    def given(self) -> GaussianLikelihood: ...
    def with_design(self, design: np.ndarray) -> Self: ...
    def by_person(self, location: np.ndarray, chol: np.ndarray) -> np.ndarray: ...
    def with_gradient(self, location: np.ndarray, chol: np.ndarray, weights: np.ndarray) -> Gradients: ...
    def deferred(self, location: np.ndarray, chol: np.ndarray, values: np.ndarray | None) -> Deferred: ...
    def moments(self, location: np.ndarray, chol: np.ndarray) -> tuple[np.ndarray, np.ndarray]: ...
    def draw_scores(self, location: np.ndarray, chol: np.ndarray, rng: np.random.Generator) -> np.ndarray: ...


class ExactLikelihood[B: Batch](Likelihood):
    """A quadrature over people's knots, with at least `count` nodes a knot."""

    batches: list[B]
    count: int

    def with_count(self, count: int) -> Self:
        """A copy that has at least `count` nodes a knot, once it is adapted."""
        other = copy(self)
        other.count = count
        return other

    def with_design(self, design: np.ndarray) -> Self:
        other = copy(self)
        other.batches = [batch.with_design(design[own]) for batch, own in self.located()]
        return other

    @abstractmethod
    def finer(self) -> "ExactLikelihood[B]":
        """A copy with enough further nodes that the difference estimates this one's error."""

    def located(self) -> list[tuple[B, slice]]:
        """Each batch, with the slice of people that it holds."""
        ends = accumulate((len(batch.given.values) for batch in self.batches), initial=0)
        return [(batch, slice(*own)) for batch, own in zip(self.batches, pairwise(ends), strict=True)]

    def _each[T](self, function: Callable[[B], T]) -> list[T]:
        return thread_map(function, self.batches) if len(self.batches) > 1 else [function(self.batches[0])]

    def by_person(self, location: np.ndarray, chol: np.ndarray) -> np.ndarray:
        return np.concatenate(self._each(lambda batch: batch.by_person(location, chol)))

    def with_gradient(self, location: np.ndarray, chol: np.ndarray, weights: np.ndarray) -> Gradients:
        if len(self.batches) == 1:
            return self.batches[0].with_gradient(location, chol, weights)
        found = thread_map(lambda x: x[0].with_gradient(location, chol, weights[x[1]]), self.located())
        densities, grad_location, grad_chol = zip(*found, strict=True)
        return np.concatenate(densities), np.sum(grad_location, axis=0), np.sum(grad_chol, axis=0)

    def deferred(self, location: np.ndarray, chol: np.ndarray, values: np.ndarray | None = None) -> Deferred:
        if len(self.batches) == 1:
            return self.batches[0].deferred(location, chol, values)
        batches = self.located()
        parts = thread_map(lambda x: x[0].deferred(location, chol, None if values is None else values[x[1]]), batches)

        def gradient(weights: np.ndarray) -> Gradients:
            found = (part.gradient(weights[own]) for part, (_, own) in zip(parts, batches, strict=True))
            grad_location, grad_chol, grad_values = zip(*found, strict=True)
            return np.sum(grad_location, axis=0), np.sum(grad_chol, axis=0), np.concatenate(grad_values)

        return Deferred(np.concatenate([part.densities for part in parts]), gradient)

    def score_moments(self, location: np.ndarray, chol: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """(person, knot) means and (person, knot, knot) covariances of the knot scores given the data."""
        means, covariances = zip(*self._each(lambda batch: batch.moments(location, chol)), strict=True)
        return np.concatenate(means), np.concatenate(covariances)

    def draw_deviations(self, location: np.ndarray, chol: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        draws = (
            x.given.draw_given(location, chol, x.draw_scores(location, chol, rng)[None], rng) for x in self.batches
        )
        return np.concatenate(list(draws))
