"""Place each person's points among their censored values, and sum the densities of the copies that have them."""

from collections.abc import Callable
from copy import copy
from typing import NamedTuple, Self

import numpy as np
from scipy.special import logsumexp, softmax

from bayes_pblsgm.kernel.gaussian.likelihood import GaussianLikelihood
from bayes_pblsgm.kernel.integrals import boxes
from bayes_pblsgm.kernel.integrals.distances import to_distances
from bayes_pblsgm.kernel.integrals.exact import ExactLikelihood
from bayes_pblsgm.kernel.integrals.rules import sobol_points
from bayes_pblsgm.kernel.interface import Deferred, Gradients, Likelihood
from bayes_pblsgm.kernel.link.segments import Link, to_latent
from bayes_pblsgm.kernel.simd.blocks import People

_FIRST_SD = 0.3  # In standard units.
_LEAST_SHARE = 0.1  # Of the precision given the knots, in any direction.
_TO_JUDGE, _SLACK = 8, 3.0  # Points, and how far their mean log weight may fall.

type Transform = Callable[[np.ndarray], np.ndarray]


class Uncensored(NamedTuple):
    """What makes the likelihood of exact values, with so many nodes a knot or given them; and a location's links."""

    make: Callable[[People, int | None], Likelihood]
    links: Callable[[np.ndarray], list[Link]]
    n_knots: int


def _clipped(matrices: np.ndarray, least: float, most: float) -> np.ndarray:
    """With their eigenvalues within these bounds."""
    values, axes = np.linalg.eigh(matrices)
    return axes * values.clip(least, most)[:, None] @ axes.mT


class CensoredBatch:
    """People with about as many censored values, which are their *cells*. `present` is False for padding."""

    # Once it is adapted: the links then, the cells' bounds on the latent scale, and the approximation within those;
    # and the likelihood of people at its mean, whose nodes for any knots the copies follow.
    _links: list[Link]
    _box: np.ndarray
    _found: boxes.Approximation
    _guide: Likelihood
    # Once it has points: their (person, point, occasion, outcome) values, their likelihood, and their log masses.
    _values: np.ndarray
    _likelihood: Likelihood
    _log_masses: np.ndarray
    _nodes: int

    def __init__(self, model: Uncensored, people: People, intervals: np.ndarray) -> None:
        self._model, self._people, censored = model, people, ~np.isnan(intervals[0])
        counts = censored.sum(axis=(1, 2))
        self.present, self._censored, self._intervals = np.arange(counts.max()) < counts[:, None], censored, intervals

    def _by_cell(self, values: np.ndarray, padding: float = 0.0) -> np.ndarray:
        """(person, ..., cell) from (person, ..., occasion, outcome)."""
        result = np.full((*self.present.shape, *values.shape[1:-2]), padding)
        result[self.present] = np.moveaxis(values, (-2, -1), (1, 2))[self._censored]
        return np.moveaxis(result, 1, -1)

    def _with_cells(self, latent: np.ndarray) -> np.ndarray:
        """(person, copy, occasion, outcome) values, whose censored ones are at these (person, copy, cell) `latent`."""
        values = np.repeat(np.nan_to_num(self._people.values)[..., None], latent.shape[1], axis=-1)
        own, outcome = latent.transpose(0, 2, 1)[self.present], np.nonzero(self._censored)[2]
        for k, link in enumerate(self._links):
            own[outcome == k] = link.to_observed(own[outcome == k])
        values[self._censored] = own
        return np.ascontiguousarray(np.moveaxis(values, -1, 1))

    def _people_with(self, values: np.ndarray) -> tuple[People, np.ndarray]:
        """A copy of each person for each of their (person, copy, occasion, outcome) `values`, and whose it is."""
        people = self._people.take(index := np.repeat(np.arange(len(values)), values.shape[1]))
        return people._replace(values=values.reshape(people.values.shape)), index

    def _copies(self, values: np.ndarray, nodes: int) -> Likelihood:
        people, index = self._people_with(values)
        copies = self._model.make(people, nodes)
        copies.follow(self._guide, index)
        return copies

    def _quadratic(
        self, gradient: Callable[[np.ndarray], np.ndarray], mean: np.ndarray, root: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """The precision of the cells' latent values, and the slope at their `mean`, by secants along a `root`.

        `gradient` is that of the log density in (person, copy, occasion, outcome) values.
        """
        values = self._with_cells(mean[:, None] + np.concatenate([root.mT, -root.mT], axis=1))
        _, log_slope, bend = to_latent(self._links, values)
        slopes = self._by_cell((gradient(values).reshape(values.shape) - bend) * np.exp(-log_slope))
        ahead, behind = np.split(slopes := np.where(np.isfinite(slopes), slopes, 0), 2, axis=1)
        secants = np.linalg.solve(root.mT, behind - ahead) / 2
        return (secants + secants.mT) / 2 + ~self.present[..., None] * np.eye(mean.shape[1]), slopes.mean(axis=1)

    def _guide_to(self, mean: np.ndarray, at: tuple[np.ndarray, np.ndarray], nodes: int) -> None:
        self._guide = self._model.make(self._people_with(self._with_cells(mean[:, None]))[0], nodes)
        self._guide.adapt(at[0][None], at[1][None])

    def _given_knots(self, at: tuple[np.ndarray, np.ndarray], nodes: int) -> np.ndarray:
        """Approximate the cells given people's expected knots, and return the Cholesky factor of their precision then.

        Given the knots, and but for a censored event, the log density is quadratic in them.
        """
        scores, eye = np.zeros((len(self.present), self._model.n_knots)), np.eye(self.present.shape[1])
        mean, root = np.zeros(self.present.shape).clip(*self._box), np.tile(_FIRST_SD * eye, (len(scores), 1, 1))

        def gradient(values: np.ndarray) -> np.ndarray:
            people, index = self._people_with(values)
            given = self._model.make(people, None)
            assert isinstance(given, GaussianLikelihood)
            return given.evaluate(*at, scores[None, index], np.ones((1, len(index))), by_value=True)[5]

        for _ in range(2):
            precision, slope = self._quadratic(gradient, mean, root)
            precision = _clipped(precision, 1e-3, 1e8)
            self._found = boxes.approximate(precision, slope + np.matvec(precision, mean), self._box)
            self._guide_to(mean := self._found.mean.clip(*self._box), at, nodes)
            root = self._found.root
            if isinstance(self._guide, ExactLikelihood):
                scores = np.nan_to_num(self._guide.score_moments(*at)[0])
        return np.linalg.cholesky(precision)

    def _over_knots(self, given: np.ndarray, at: tuple[np.ndarray, np.ndarray], nodes: int) -> None:
        """Widen the approximation by the knots' uncertainty. `given` is as `_given_knots` returns it.

        The density need not be log-concave then. So a step is undone for those whose points it makes much less likely.
        """

        def gradient(values: np.ndarray) -> np.ndarray:
            flat = values.reshape(-1, *values.shape[2:])
            return self._copies(values, nodes).deferred(*at, flat).gradient(np.ones(len(flat)))[2]

        def bound() -> np.ndarray:
            return np.nan_to_num(self.with_points(_TO_JUDGE, nodes).terms(*at).mean(axis=1), nan=-np.inf)

        best, inverse = bound(), np.linalg.inv(given)
        for _ in range(2):
            before, mean = self._found, self._found.mean.clip(*self._box)
            precision, slope = self._quadratic(gradient, mean, before.root)
            precision = given @ _clipped(inverse @ precision @ inverse.mT, _LEAST_SHARE, 2.0) @ given.mT
            self._found = boxes.approximate(precision, slope + np.matvec(precision, mean), self._box)
            worse, best = (found := bound()) < best - _SLACK, np.maximum(found, best)
            for new, old in zip(self._found, before, strict=True):
                new[worse] = old[worse]
        self._guide_to(self._found.mean.clip(*self._box), at, nodes)

    def adapted(self, location: np.ndarray, chol: np.ndarray, nodes: int) -> Self:
        """A copy with a normal approximation to each person's cells."""
        other, links = copy(self), self._model.links(location)
        ends = (np.where(np.isinf(x), x, to_latent(links, np.where(np.isinf(x), 0, x)).latent) for x in self._intervals)
        other._box = np.array([self._by_cell(x, y) for x, y in zip(ends, (-np.inf, np.inf), strict=True)])
        other._links = links
        given = other._given_knots((location, chol), nodes)
        if self._model.n_knots:
            other._over_knots(given, (location, chol), nodes)
        return other

    def with_points(self, count: int, nodes: int) -> Self:
        """A copy of an adapted batch, with `count` points a person."""
        other, sobol = copy(self), sobol_points(self.present.shape[1], count)
        # Each person's points are shifted, so that their errors cancel and do not add up. The baker's transformation
        # makes the integrand periodic, which Sobol points integrate better.
        shifts = np.random.default_rng(0).random(self.present.shape)[:, None]
        points, logs = boxes.draw(self._found, self._box, np.abs(2 * ((sobol + shifts) % 1) - 1).clip(1e-9, 1 - 1e-9))
        other._values = self._with_cells(points)
        logs += self._by_cell(to_latent(self._links, other._values).log_slope)
        other._log_masses = -(logs * self.present[:, None]).sum(axis=2) - np.log(count)
        other._nodes, other._likelihood = nodes, self._copies(other._values, nodes)
        return other

    def terms(self, location: np.ndarray, chol: np.ndarray) -> np.ndarray:
        """(person, point) logs of the terms that add up to each person's density."""
        return self._likelihood.by_person(location, chol).reshape(self._log_masses.shape) + self._log_masses

    def deferred(self, location: np.ndarray, chol: np.ndarray) -> Deferred:
        densities = logsumexp(terms := self.terms(location, chol), axis=1)

        def gradient(weights: np.ndarray) -> Gradients:
            with np.errstate(invalid="ignore"):  # A search can try parameters at which the density is not finite.
                shares = np.exp(terms - densities[:, None]) * weights[:, None]
            _, grad_location, grad_chol = self._likelihood.with_gradient(location, chol, shares.ravel())
            return grad_location, grad_chol, np.zeros((0, 0, 0))

        return Deferred(densities, gradient)

    def draw(self, location: np.ndarray, chol: np.ndarray, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
        terms = self.terms(location, chol)
        values = self._values[np.arange(len(terms)), (terms + rng.gumbel(size=terms.shape)).argmax(axis=1)]
        return self._copies(values[:, None], self._nodes).draw_deviations(location, chol, rng), values

    def latent_moments(
        self, location: np.ndarray, chol: np.ndarray, transform: Transform, n_scores: int
    ) -> tuple[np.ndarray, np.ndarray]:
        """Posterior means and covariances of so many knot scores, and then of the `transform` of each distance."""
        distances = to_distances(self._values, self._intervals[:, :, None])
        latents = self._by_cell(transform(np.nan_to_num(distances, nan=1.0)))
        shares = softmax(self.terms(location, chol), axis=1)[..., None]
        within = np.zeros((len(latents), 0, 0))
        if n_scores:
            assert isinstance(self._likelihood, ExactLikelihood)
            scores, spreads = (
                x.reshape(*shares.shape[:2], *x.shape[1:]) for x in self._likelihood.score_moments(location, chol)
            )
            latents, within = np.concatenate([scores, latents], axis=2), (shares[..., None] * spreads).sum(axis=1)
        mean = (shares * latents).sum(axis=1)
        covariance = (shares * (latents - mean[:, None])).mT @ (latents - mean[:, None])
        covariance[:, :n_scores, :n_scores] += within
        return mean, covariance
