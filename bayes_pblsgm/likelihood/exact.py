"""The likelihood with exact knots integrated out."""

from collections.abc import Callable
from copy import copy
from itertools import accumulate, pairwise
from typing import Protocol, Self

import numpy as np

from bayes_pblsgm.likelihood.gaussian import GaussianLikelihood
from bayes_pblsgm.likelihood.ledger import Deferred
from bayes_pblsgm.threads import thread_map

# The fewest nodes along each knot's axis: to search and to sample, for each draw's LOO terms, for estimates,
# and for a reported likelihood.
COARSE, POINTWISE, STANDARD, FINE = 6, 12, 14, 96


class Group(Protocol):
    """Some people, who are integrated at once. `given` is their likelihood given their knots."""

    @property
    def given(self) -> GaussianLikelihood: ...
    def by_person(self, location: np.ndarray, chol: np.ndarray) -> np.ndarray: ...
    def with_gradient(self, location: np.ndarray, chol: np.ndarray) -> tuple[float, np.ndarray, np.ndarray]: ...
    def deferred(self, location: np.ndarray, chol: np.ndarray, values: np.ndarray | None) -> Deferred: ...
    def moments(self, location: np.ndarray, chol: np.ndarray) -> tuple[np.ndarray, np.ndarray]: ...
    def draw_scores(self, location: np.ndarray, chol: np.ndarray, rng: np.random.Generator) -> np.ndarray: ...


class ExactLikelihood[G: Group]:
    """Has the methods of `GaussianLikelihood`. Call `adapt` first, and again when the parameters move far."""

    groups: list[G]
    count: int

    def adapt(self, locations: np.ndarray, chols: np.ndarray) -> None:
        """Prepare for parameters like these (draw, ...) ones."""
        raise NotImplementedError

    def with_count(self, count: int) -> Self:
        """A copy that has at least so many nodes a knot, once it is adapted."""
        other = copy(self)
        other.count = count
        return other

    def located(self) -> list[tuple[G, slice]]:
        """Each group, and where its people are."""
        ends = accumulate((len(group.given.values) for group in self.groups), initial=0)
        return [(group, slice(*own)) for group, own in zip(self.groups, pairwise(ends), strict=True)]

    def _each[T](self, function: Callable[[G], T]) -> list[T]:
        return thread_map(function, self.groups) if len(self.groups) > 1 else [function(self.groups[0])]

    def by_person(self, location: np.ndarray, chol: np.ndarray) -> np.ndarray:
        return np.concatenate(self._each(lambda group: group.by_person(location, chol)))

    def with_gradient(self, location: np.ndarray, chol: np.ndarray) -> tuple[float, np.ndarray, np.ndarray]:
        (value, in_location, in_chol), *others = self._each(lambda group: group.with_gradient(location, chol))
        for other in others:
            value, in_location, in_chol = value + other[0], in_location + other[1], in_chol + other[2]
        return value, in_location, in_chol

    def deferred(self, location: np.ndarray, chol: np.ndarray, values: np.ndarray | None = None) -> Deferred:
        if len(self.groups) == 1:
            return self.groups[0].deferred(location, chol, values)
        groups = self.located()
        parts = thread_map(lambda x: x[0].deferred(location, chol, None if values is None else values[x[1]]), groups)

        def gradient(weights: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
            found = (part.gradient(weights[own]) for part, (_, own) in zip(parts, groups, strict=True))
            in_location, in_chol, in_values = zip(*found, strict=True)
            return np.sum(in_location, axis=0), np.sum(in_chol, axis=0), np.concatenate(in_values)

        return Deferred(np.concatenate([part.densities for part in parts]), gradient)

    def score_moments(self, location: np.ndarray, chol: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """(person, knot) means and (person, knot, knot) covariances of the knot scores given the data."""
        means, covariances = zip(*self._each(lambda group: group.moments(location, chol)), strict=True)
        return np.concatenate(means), np.concatenate(covariances)

    def draw_deviations(self, location: np.ndarray, chol: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        draws = (x.given.draw_given(location, chol, x.draw_scores(location, chol, rng)[None], rng) for x in self.groups)
        return np.concatenate(list(draws))
