"""Integration at scattered points, for exact knots that the grid cannot take, such as three."""

import math
from collections.abc import Callable
from copy import copy
from typing import NamedTuple, Self

import numpy as np

from bayes_pblsgm.kernel.gaussian.likelihood import GaussianLikelihood
from bayes_pblsgm.kernel.integrals.exact import ExactLikelihood
from bayes_pblsgm.kernel.integrals.rules import Rule, lattice_rule, sobol_rule
from bayes_pblsgm.kernel.interface import Deferred, Gradients, Likelihood
from bayes_pblsgm.kernel.simd.blocks import People

_BATCH = 256  # People at once, which bounds the memory that points take.
_FEWEST, _TO_DRAW = 10, 16
_ON_LATTICE = {3: 1.55, 4: 5.0}  # By the number of knots, the points for each square of the count.
_MOST_POINTS, _MOST_KEPT = 4096, 512
_WIDER = 1.15  # Points that were placed for similar values must reach further.


class Points(NamedTuple):
    """(person,) log densities, (point, person, knot) scores and their (point, person) probabilities."""

    densities: np.ndarray
    scores: np.ndarray
    probabilities: np.ndarray

    def moments(self, latents: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each person's posterior mean and covariance of the (point, person, latent) `latents`."""
        weighted = (latents * self.probabilities[:, :, None]).transpose(1, 2, 0)
        mean = weighted.sum(axis=2)
        return mean, weighted @ latents.transpose(1, 0, 2) - mean[:, :, None] * mean[:, None, :]

    def choose(self, rng: np.random.Generator) -> np.ndarray:
        """(person,) the index of one point for each person, by importance resampling."""
        return (self.probabilities.cumsum(axis=0)[:-1] < rng.random(len(self.densities))).sum(axis=0)


def _summed(terms: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The log of each person's sum of the exponentials of (point, person) `terms`, and each one's share of that."""
    masses = np.exp(terms - (largest := terms.max(axis=0)))
    total = masses.sum(axis=0)
    return largest + np.log(total), masses / total


class CubatureBatch(Likelihood):
    """People who each have a multiple of ``count**2`` points, placed by a normal approximation to their knots."""

    def __init__(self, given: GaussianLikelihood, count: int) -> None:
        self.given, self.count, self.n_knots = given, count, len(given.program.exact)
        self._centre = np.zeros((len(given.values), self.n_knots))
        self._root = np.tile(np.eye(self.n_knots), (len(given.values), 1, 1))
        self._placed: dict[int, tuple[np.ndarray, np.ndarray]] = {}  # By count, until they are adapted.
        # Points are sparse in three dimensions. If everybody had the same, their errors would add up, and the
        # optimiser would follow them. So each person's points are rotated at random.
        self._rotations = np.eye(self.n_knots)
        if self.n_knots > 2:
            self._rotations = np.linalg.qr(np.random.default_rng(0).standard_normal(self._root.shape))[0]
            self._rotations *= np.random.default_rng(1).choice([-1, 1], (len(self._root), self.n_knots, 1))

    def with_design(self, design: np.ndarray) -> Self:
        other = copy(self)
        other.given = self.given.with_design(design)
        return other

    def sobol(self, count: int, rng: np.random.Generator | None = None) -> Rule:
        return sobol_rule(self.n_knots, max(count, _FEWEST) ** 2, rng)

    @property
    def rule(self) -> Rule:
        """That of the density. Sobol points reach further into the tails, so they serve to adapt and to draw."""
        if self.n_knots not in _ON_LATTICE:
            return self.sobol(self.count)
        return lattice_rule(
            self.n_knots, min(round(_ON_LATTICE[self.n_knots] * max(self.count, 6.5) ** 2), _MOST_POINTS)
        )

    def _place(self, rule: Rule) -> tuple[np.ndarray, np.ndarray]:
        """(point, person, knot) scores, and the (point, person) logs of their prior masses."""
        axes = (self._root @ self._rotations).reshape(len(self._root) * self.n_knots, self.n_knots)
        scores = self._centre + (rule.steps @ axes.T).reshape(len(rule.steps), *self._centre.shape)
        priors = -0.5 * (np.einsum("npk,npk->np", scores, scores) + self.n_knots * math.log(2 * math.pi))
        return scores, priors + rule.log_weights[:, None] + np.linalg.slogdet(self._root)[1]

    @property
    def _own_nodes(self) -> tuple[np.ndarray, np.ndarray]:
        placed = self._placed.get(self.count) or self._place(self.rule)
        if len(placed[0]) <= _MOST_KEPT:
            self._placed[self.count] = placed
        return placed

    def integrate(self, location: np.ndarray, chol: np.ndarray, rule: Rule | None = None) -> Points:
        """Integrate over each person's knots, by default with the batch's own rule."""
        scores, log_masses = self._place(rule) if rule else self._own_nodes
        densities, probabilities = _summed(self.given.at_nodes(location, chol, scores) + log_masses)
        return Points(densities, scores, probabilities)

    def by_person(self, location: np.ndarray, chol: np.ndarray) -> np.ndarray:
        return self.integrate(location, chol).densities

    def with_gradient(self, location: np.ndarray, chol: np.ndarray, weights: np.ndarray) -> Gradients:
        scores, log_masses = self._own_nodes
        terms, grad_location, grad_chol, _ = self.given.with_integral(location, chol, scores, log_masses, weights)
        return _summed(terms + log_masses)[0], grad_location, grad_chol

    def deferred(self, location: np.ndarray, chol: np.ndarray, values: np.ndarray | None = None) -> Deferred:
        given, (scores, log_masses) = self.given if values is None else self.given.with_values(values), self._own_nodes

        def gradient(weights: np.ndarray) -> Gradients:
            found = given.with_integral(location, chol, scores, log_masses, weights, by_value=values is not None)
            return found[1], found[2], found[3]

        return Deferred(_summed(given.at_nodes(location, chol, scores) + log_masses)[0], gradient)

    def moments(self, location: np.ndarray, chol: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        points = self.integrate(location, chol, self.sobol(int(np.clip(self.count, _FEWEST, _TO_DRAW))))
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
            self.place_at(means.mean(axis=0), root)
            if np.abs(np.log(widening)).max() < 0.3:
                return

    @property
    def approximation(self) -> tuple[np.ndarray, np.ndarray]:
        """The (person, knot) centre of people's points, and the Cholesky factor of their spread."""
        return self._centre, self._root

    def place_at(self, centre: np.ndarray, root: np.ndarray) -> None:
        self._centre, self._root, self._placed = centre, root, {}

    def draw_scores(self, location: np.ndarray, chol: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        points = self.integrate(location, chol, self.sobol(_TO_DRAW, rng))
        return points.scores[points.choose(rng), np.arange(len(self._centre))]


class CubatureLikelihood(ExactLikelihood[CubatureBatch]):
    """The likelihood with any number of exact knots integrated out. `given` makes people's likelihood given those."""

    def __init__(self, given: Callable[[People], GaussianLikelihood], people: People, count: int) -> None:
        self.count, self.batches = count, [CubatureBatch(given(part), count) for part in people.split(_BATCH)]

    @property
    def nodes(self) -> np.ndarray:
        """(person,) the nodes for each knot of a grid with as many points."""
        each = len(self.batches[0].rule.steps) ** (1 / self.batches[0].n_knots)
        return np.full(sum(len(batch.given.values) for batch in self.batches), round(each))

    def _with_count(self, count: int) -> list[CubatureBatch]:
        batches = list(map(copy, self.batches))
        for batch in batches:
            batch.count = count
        return batches

    def adapt(self, locations: np.ndarray, chols: np.ndarray) -> None:
        self.batches = self._with_count(self.count)
        self._each(lambda batch: batch.adapt(locations, chols))

    def follow(self, other: "CubatureLikelihood", people: np.ndarray) -> None:
        centre, root = (np.concatenate(x)[people] for x in zip(*(y.approximation for y in other.batches), strict=True))
        for batch, own in self.located():
            batch.place_at(centre[own], _WIDER * root[own])

    def turned_at_random(self, location: np.ndarray, chol: np.ndarray) -> np.ndarray:
        """`by_person`, with the points turned anew for each value of the parameters, which seed that.

        Its error is then noise, which leaves importance weights unbiased. That of fixed points would tilt them.
        """
        rule, rng = self.batches[0].rule, np.random.default_rng(np.array(location, float).view(np.uint32))
        turned = rule._replace(steps=rule.steps @ np.linalg.qr(rng.standard_normal((rule.steps.shape[1],) * 2))[0])
        return np.concatenate(self._each(lambda batch: batch.integrate(location, chol, turned).densities))

    def finer(self) -> "CubatureLikelihood":
        other = copy(self)
        other.count = 2 * self.count + 1 if self.batches[0].n_knots in _ON_LATTICE else 3 * max(self.count, _FEWEST)
        other.batches = self._with_count(other.count)
        return other
