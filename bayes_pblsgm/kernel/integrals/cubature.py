"""Integration at scattered points, for exact knots that the grid cannot take, such as three."""

import math
from collections.abc import Callable
from copy import copy
from typing import NamedTuple, Self

import numpy as np

from bayes_pblsgm.kernel.gaussian.likelihood import GaussianLikelihood
from bayes_pblsgm.kernel.integrals.exact import COARSE, ExactLikelihood
from bayes_pblsgm.kernel.integrals.rules import Rule, lattice_rule, shell_rule, sobol_rule
from bayes_pblsgm.kernel.interface import Deferred, Gradients, Likelihood
from bayes_pblsgm.kernel.simd.blocks import People
from bayes_pblsgm.kernel.simd.lanes import WIDTH

_BATCH = 256  # People at once, which bounds the memory that points take.
_FEWEST, _TO_DRAW, _TO_SEARCH = 10, 16, 32
_ON_LATTICE = {3: 1.55, 4: 5.0}  # By the number of knots, the points for each square of the count.
_MOST_POINTS, _MOST_KEPT = 4096, 512
_WIDER = 1.15  # Points that were placed for similar values must reach further.
_TOLERANCE, _MOST_HARD = 0.1, 2 * WIDTH  # A person with a larger error in log density is hard. The most in a batch.
_EFFECTIVE_A_KNOT, _KEPT_IF_FEW = 3, 0.5  # With fewer effective points, up to this much of the old variance is kept.
_REACH = 2.3  # In SDs beyond a typical point's distance from the centre.


class Points(NamedTuple):
    """(person,) log densities, (point, person, knot) scores and their (point, person) probabilities."""

    densities: np.ndarray
    scores: np.ndarray
    probabilities: np.ndarray

    @property
    def effective(self) -> np.ndarray:
        """(person,) Kish's effective number of points."""
        return 1 / (self.probabilities**2).sum(axis=0)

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


class Hard(NamedTuple):
    """The positions of those `people` whose knots are far from normal, and their own `batch` with more points."""

    people: np.ndarray
    batch: "CubatureBatch"


class CubatureBatch(Likelihood):
    """People who each have a multiple of ``count**2`` points, placed by a normal approximation to their knots.

    `make` gives the likelihood of any people given their knots.
    """

    def __init__(self, make: Callable[[People], GaussianLikelihood], people: People, count: int) -> None:
        self._make, self._people, self.given, self.count = make, people, make(people), count
        self.n_knots, self._hard = len(self.given.program.exact), list[Hard]()  # One, or none.
        self._centre = np.zeros((len(people.values), self.n_knots))
        self._root = np.tile(np.eye(self.n_knots), (len(people.values), 1, 1))
        self._placed: dict[int, tuple[np.ndarray, np.ndarray]] = {}  # By count, until they are adapted.
        # Points are sparse in three dimensions. If everybody had the same, their errors would add up, and the
        # optimiser would follow them. So each person's points are rotated at random.
        self._rotations = np.eye(self.n_knots)
        if self.n_knots > 2:
            self._rotations = np.linalg.qr(np.random.default_rng(0).standard_normal(self._root.shape))[0]
            self._rotations *= np.random.default_rng(1).choice([-1, 1], (len(self._root), self.n_knots, 1))

    def with_design(self, design: np.ndarray) -> Self:
        other = copy(self)
        other.given, other._people = self.given.with_design(design), self._people._replace(design=design)
        other._hard = [Hard(people, batch.with_design(design[people])) for people, batch in self._hard]
        return other

    def with_count(self, count: int) -> Self:
        other = copy(self)
        other.count = count
        other._hard = [Hard(people, batch.with_count(2 * count + 1)) for people, batch in self._hard]
        return other

    def sobol(self, count: int, rng: np.random.Generator | None = None) -> Rule:
        return sobol_rule(self.n_knots, max(count, _FEWEST) ** 2, rng)

    @property
    def rule(self) -> Rule:
        """That of the density. Sobol points reach further into the tails, so they serve to adapt and to draw."""
        if self.n_knots not in _ON_LATTICE:
            return self.sobol(self.count)
        if self.n_knots == 3 and self.count <= COARSE:
            return shell_rule()
        size = round(_ON_LATTICE[self.n_knots] * max(self.count, 6.5) ** 2)
        return lattice_rule(self.n_knots, min(size, _MOST_POINTS))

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

    def by_person(self, location: np.ndarray, chol: np.ndarray, turn: np.ndarray | None = None) -> np.ndarray:
        """(person,) log densities, with the points rotated by any (knot, knot) matrix `turn`."""
        rule = None if turn is None else self.rule._replace(steps=self.rule.steps @ turn)
        densities = self.integrate(location, chol, rule).densities
        for people, batch in self._hard:
            densities[people] = batch.by_person(location, chol, turn)
        return densities

    def _with_gradients(
        self, location: np.ndarray, chol: np.ndarray, weights: np.ndarray, by_value: bool
    ) -> list[np.ndarray]:
        """(person,) log densities, and then the `Gradients` of their weighted sum."""
        (scores, log_masses), of_easy = self._own_nodes, np.array(weights, float)
        for people, _ in self._hard:
            of_easy[people] = 0
        terms, *gradients = self.given.with_integral(location, chol, scores, log_masses, of_easy, by_value=by_value)
        densities, (grad_location, grad_chol, grad_values) = _summed(terms + log_masses)[0], gradients
        for people, batch in self._hard:
            own = batch._with_gradients(location, chol, weights[people], by_value)
            densities[people], grad_location, grad_chol = own[0], grad_location + own[1], grad_chol + own[2]
            if by_value:
                grad_values[people] = own[3]
        return [densities, grad_location, grad_chol, grad_values]

    def with_gradient(self, location: np.ndarray, chol: np.ndarray, weights: np.ndarray) -> Gradients:
        densities, grad_location, grad_chol, _ = self._with_gradients(location, chol, weights, False)
        return densities, grad_location, grad_chol

    def _with_values(self, values: np.ndarray) -> Self:
        other = copy(self)
        other.given = self.given.with_values(values)
        other._hard = [Hard(people, batch._with_values(values[people])) for people, batch in self._hard]
        return other

    def deferred(self, location: np.ndarray, chol: np.ndarray, values: np.ndarray | None = None) -> Deferred:
        own = self if values is None else self._with_values(values)

        def gradient(weights: np.ndarray) -> Gradients:
            _, grad_location, grad_chol, grad_values = own._with_gradients(location, chol, weights, values is not None)
            return grad_location, grad_chol, grad_values

        return Deferred(own.by_person(location, chol), gradient)

    @property
    def _to_adapt(self) -> Rule:
        return self.sobol(min(self.count, _TO_DRAW))

    def moments(self, location: np.ndarray, chol: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        points = self.integrate(location, chol, self._to_adapt)
        return points.moments(points.scores)

    def adapt(self, locations: np.ndarray, chols: np.ndarray) -> None:
        """Follow each person's knots from where they were. The hard people's are searched for from the prior too."""
        self.given = copy(self.given)
        self.given.adapt(locations, chols)
        self._follow_moments(locations, chols, self._to_adapt)
        at, self._hard = (locations.mean(axis=0), chols.mean(axis=0)), []
        if not (errors := np.nan_to_num(self._errors(*at))).max() > _TOLERANCE:
            return
        count = min(WIDTH * math.ceil(np.count_nonzero(errors > _TOLERANCE) / WIDTH), _MOST_HARD)  # Whole blocks.
        people, rule = np.sort(np.argsort(-errors)[:count]), self.sobol(_TO_SEARCH)
        batch = CubatureBatch(self._make, self._people.take(people), 2 * self.count + 1)
        batch.given.adapt(locations, chols)
        batch._follow_moments(at[0][None], at[1][None], rule)
        searched, found = batch.approximation, batch.integrate(*at, rule).densities
        batch.place_at(self._centre[people], self._root[people])
        # Points that miss a mode give too little. Among many knots, a search from the prior may be the one to miss it.
        better, centre, root = found > batch.integrate(*at, rule).densities, self._centre.copy(), self._root.copy()
        centre[people[better]], root[people[better]] = searched[0][better], searched[1][better]
        batch.place_at(centre[people], root[people])
        batch._follow_moments(locations, chols, rule)
        centre[people], root[people] = batch.approximation
        self.place_at(centre, root)
        self._hard = [Hard(people, batch)]

    def _errors(self, location: np.ndarray, chol: np.ndarray) -> np.ndarray:
        """(person,) how far two rules disagree, or the relative height of a mode that lies beyond the points' reach."""
        points, (steps, _) = self.integrate(location, chol, self._to_adapt), self._to_adapt
        disagreement = np.abs(points.densities - self.integrate(location, chol).densities)
        scores = np.concatenate([self._centre[None], np.repeat(steps[:, None], len(self._centre), axis=1)])
        heights = self.given.at_nodes(location, chol, scores) - 0.5 * (scores**2).sum(axis=2)
        distances = np.linalg.norm(np.matvec(np.linalg.inv(self._root), scores - self._centre), axis=2)
        beyond = np.where(distances > math.sqrt(self.n_knots) + _REACH, heights - heights[0], -np.inf).max(axis=0)
        return np.maximum(disagreement, np.exp(beyond.clip(max=100)))

    def _follow_moments(self, locations: np.ndarray, chols: np.ndarray, rule: Rule) -> None:
        """Place the points at the moments that this `rule` finds over (draw, ...) parameters, until they settle."""
        for _ in range(12):
            points = (self.integrate(*draw, rule) for draw in zip(locations, chols, strict=True))
            found = [(*own.moments(own.scores), own.effective) for own in points]
            means, covariances, counts = map(np.array, zip(*found, strict=True))
            apart = means - means.mean(axis=0)
            # Keeping some of the old spread stops a collapse, the more so the fewer points carry the mass.
            lack = (1 - counts.sum(axis=0) / (_EFFECTIVE_A_KNOT * self.n_knots)).clip(0)
            kept = (0.05 + _KEPT_IF_FEW * lack)[:, None, None] * self._root @ self._root.mT
            covariance = (covariances + apart[..., :, None] * apart[..., None, :]).mean(axis=0) + kept
            if not np.isfinite(covariance).all():
                return
            root = np.linalg.cholesky(covariance)
            widening = np.diagonal(root, axis1=1, axis2=2) / np.diagonal(self._root, axis1=1, axis2=2)
            moved = np.linalg.solve(root, (means.mean(axis=0) - self._centre)[..., None])
            self.place_at(means.mean(axis=0), root)
            if np.abs(np.log(widening)).max() < 0.3 and np.abs(moved).max(initial=0) < 1 and not lack.any():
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
        self.count, self.batches = count, [CubatureBatch(given, part, count) for part in people.split(_BATCH)]

    @property
    def nodes(self) -> np.ndarray:
        """(person,) the nodes for each knot of a grid with as many points."""
        each = len(self.batches[0].rule.steps) ** (1 / self.batches[0].n_knots)
        return np.full(sum(len(batch.given.values) for batch in self.batches), round(each))

    def adapt(self, locations: np.ndarray, chols: np.ndarray) -> None:
        self.batches = [batch.with_count(self.count) for batch in self.batches]
        self._each(lambda batch: batch.adapt(locations, chols))

    def follow(self, other: "CubatureLikelihood", people: np.ndarray) -> None:
        centre, root = (np.concatenate(x)[people] for x in zip(*(y.approximation for y in other.batches), strict=True))
        for batch, own in self.located():
            batch.place_at(centre[own], _WIDER * root[own])

    def turned_at_random(self, location: np.ndarray, chol: np.ndarray) -> np.ndarray:
        """`by_person`, with the points turned anew for each value of the parameters, which seed that.

        Its error is then noise, which leaves importance weights unbiased. That of fixed points would tilt them.
        """
        rng = np.random.default_rng(np.array(location, float).view(np.uint32))
        turn = np.linalg.qr(rng.standard_normal((self.batches[0].n_knots,) * 2))[0]
        return np.concatenate(self._each(lambda batch: batch.by_person(location, chol, turn)))

    def finer(self) -> "CubatureLikelihood":
        other = copy(self)
        other.count = 2 * self.count + 1 if self.batches[0].n_knots in _ON_LATTICE else 3 * max(self.count, _FEWEST)
        other.batches = [batch.with_count(other.count) for batch in self.batches]
        return other
