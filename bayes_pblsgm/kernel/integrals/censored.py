"""The likelihood of values that are known only to lie in an interval: beyond a limit, or in an ordinal category.

Each person has copies whose values are points in those intervals, and any other likelihood gives the copies' densities.
That is importance sampling, whose points stay where `adapt` put them, so the gradient is exactly that of the density.
It serves for modes, LOO and people's growth factors. NUTS samples the values instead, and so is exact.
"""

from copy import copy
from typing import Self

import numpy as np
from scipy.special import logsumexp

from bayes_pblsgm.kernel.integrals.exact import COARSE, STANDARD, ExactLikelihood
from bayes_pblsgm.kernel.integrals.value_points import CensoredBatch, Transform, Uncensored
from bayes_pblsgm.kernel.interface import Deferred, Gradients, Likelihood
from bayes_pblsgm.kernel.simd.blocks import People

_MOST_CELLS = 1 << 22  # Of all copies together. It bounds memory.
_FEWEST_COPIES, _FEWEST_POINTS, _MOST_POINTS = 4096, 4, 4096


class CensoredLikelihood(Likelihood):
    """The likelihood with censored values, and any exact knots, integrated out.

    `intervals` are (2, person, occasion, outcome): the bounds of each such value, and NaN for the others. `count` is
    as for a knot's nodes, and a person has about its square of points.
    """

    def __init__(self, model: Uncensored, people: People, intervals: np.ndarray, count: int) -> None:
        self._model, self._values, self.count = model, people.values, count
        self._censored = ~np.isnan(intervals[0])
        self._counts = self._censored.sum(axis=(1, 2))
        kinds = np.ceil(np.log(self._counts.clip(1)) / np.log(3) - 1e-9) + (self._counts > 0)
        self._members = [np.flatnonzero(kinds == kind) for kind in np.unique(kinds[kinds > 0])]
        self._batches = [CensoredBatch(model, people.take(own), intervals[:, own]) for own in self._members]
        self._others = np.flatnonzero(kinds == 0)
        self._rest = [model.make(people.take(self._others), count)] if len(self._others) else []
        self._back, self._is_adapted = np.argsort(np.concatenate([*self._members, self._others])), False

    def _points(self, n_cells: int) -> int:
        """For a person with about so many cells. Without knots, or with few people, more cost little."""
        n_people, share = np.count_nonzero(self._counts), 0.125 if n_cells == 1 else 0.2 if n_cells <= 3 else 0.4
        wanted = max(
            share * self.count**2 * (1 if self._model.n_knots else 4),
            _FEWEST_COPIES / n_people * (self.count / STANDARD) ** 2,
        )
        most = min(_MOST_POINTS, _MOST_CELLS * self.count / STANDARD / (n_people * self._values[0].size))
        return max(2 ** int(min(round(np.log2(wanted)), np.log2(max(most, 1)))), _FEWEST_POINTS)

    @property
    def _knot_nodes(self) -> int:
        """Fewer than `count`, since the copies' errors partly cancel."""
        return max(round(self.count**0.8), COARSE)

    @property
    def nodes(self) -> np.ndarray:
        """(person,) the number of points."""
        points = [
            np.full(len(own), self._points(x.present.shape[1]))
            for own, x in zip(self._members, self._batches, strict=True)
        ]
        return np.concatenate([*points, np.ones(len(self._others), int)])[self._back]

    def _place(self) -> None:
        self._batches = [x.with_points(self._points(x.present.shape[1]), self._knot_nodes) for x in self._batches]

    def adapt(self, locations: np.ndarray, chols: np.ndarray) -> None:
        with np.errstate(all="ignore"):  # A search can try parameters at which the density is not finite.
            self._batches = [x.adapted(locations.mean(0), chols.mean(0), self._knot_nodes) for x in self._batches]
            self._place()
        for rest in self._rest:
            rest.adapt(locations, chols)
        self._is_adapted = True

    def _ready(self, location: np.ndarray, chol: np.ndarray) -> list[CensoredBatch]:
        """The batches, which are adapted to these parameters if they never were."""
        if not self._is_adapted:
            self.adapt(location[None], chol[None])
        return self._batches

    def with_count(self, count: int) -> Self:
        """A copy of an adapted likelihood, with other numbers of points."""
        other = copy(self)
        other.count = count
        other._place()
        return other

    def finer(self) -> Self:
        """A copy with enough further points that the difference estimates this one's error."""
        other = self.with_count(2 * self.count)
        other._rest = [x.finer() if isinstance(x, ExactLikelihood) else x for x in self._rest]
        return other

    def by_person(self, location: np.ndarray, chol: np.ndarray) -> np.ndarray:
        parts = [logsumexp(batch.terms(location, chol), axis=1) for batch in self._ready(location, chol)]
        return np.concatenate([*parts, *(rest.by_person(location, chol) for rest in self._rest)])[self._back]

    def deferred(self, location: np.ndarray, chol: np.ndarray, values: np.ndarray | None = None) -> Deferred:
        assert values is None
        parts = [batch.deferred(location, chol) for batch in self._ready(location, chol)]
        parts += [rest.deferred(location, chol) for rest in self._rest]

        def gradient(weights: np.ndarray) -> Gradients:
            found = (x.gradient(weights[own]) for x, own in zip(parts, [*self._members, self._others], strict=False))
            grad_location, grad_chol, grad_values = zip(*found, strict=True)
            return np.sum(grad_location, axis=0), np.sum(grad_chol, axis=0), grad_values[0]

        return Deferred(np.concatenate([part.densities for part in parts])[self._back], gradient)

    def draw_with_values(
        self, location: np.ndarray, chol: np.ndarray, rng: np.random.Generator
    ) -> tuple[np.ndarray, np.ndarray]:
        """Posterior draws of the factor deviations, and of the censored cells among the people's values."""
        parts = [batch.draw(location, chol, rng) for batch in self._ready(location, chol)]
        parts += [(rest.draw_deviations(location, chol, rng), self._values[self._others]) for rest in self._rest]
        deviations, values = (np.concatenate(arrays)[self._back] for arrays in zip(*parts, strict=True))
        return deviations, np.where(self._censored, values, self._values)

    def draw_deviations(self, location: np.ndarray, chol: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        return self.draw_with_values(location, chol, rng)[0]

    def latent_moments(
        self, location: np.ndarray, chol: np.ndarray, transform: Transform, with_scores: bool
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Posterior moments of each person's knot scores, if `with_scores`, and of their censored values' `transform`.

        Returns their (person, latent) indices among all scores and then all censored values, or -1 for none; their
        means; and their covariances.
        """
        n_people, n_scores, counts = len(self._counts), self._model.n_knots * with_scores, self._counts
        places, scores = np.full((n_people, width := n_scores + counts.max()), -1), slice(n_scores)
        places[:, scores] = np.arange(n_people * n_scores).reshape(n_people, n_scores)
        places[:, n_scores:][np.arange(counts.max()) < counts[:, None]] = n_people * n_scores + np.arange(counts.sum())
        means, covariances = np.zeros((n_people, width)), np.zeros((n_people, width, width))
        for own, batch in zip(self._members, self._batches, strict=True):
            mean, covariance = batch.latent_moments(location, chol, transform, n_scores)
            means[own, : mean.shape[1]], covariances[own, : mean.shape[1], : mean.shape[1]] = mean, covariance
        for rest in self._rest:
            if with_scores and isinstance(rest, ExactLikelihood):
                found = rest.score_moments(location, chol)
                means[self._others, scores], covariances[self._others, scores, scores] = found
        return places, means, covariances
