"""The grid's NumPy interface, which adapts the number of nodes to each person."""

from copy import copy
from typing import Any, NamedTuple

import numpy as np

from bayes_pblsgm.kernel.gaussian.likelihood import GaussianLikelihood
from bayes_pblsgm.kernel.grid.bends import Bends
from bayes_pblsgm.kernel.grid.integral import integrate, integrate_in_single, weighted_gradient
from bayes_pblsgm.kernel.integrals.exact import FINE, STANDARD, ExactLikelihood
from bayes_pblsgm.kernel.interface import Deferred, Gradients
from bayes_pblsgm.kernel.simd.blocks import Blocks, People, make_blocks
from bayes_pblsgm.kernel.simd.precision import is_precise
from bayes_pblsgm.kernel.trace.program import FACTOR, Program
from bayes_pblsgm.threads import thread_map

_NOTHING, _NO_UNIFORMS = np.zeros(0), np.zeros((0, 3))
_PRIOR = (0.0, 0.0, 1.0, 0.0, 1.0)  # As a guide.
_BATCH = {1: 1024, 2: 384}  # By the number of knots, the most people. Half as many are worth a thread of their own.
_TO_GUIDE, _MOST_TO_GUIDE = 24, 40  # Nodes on an axis, enough to notice a second mode.
_STEP, _MOST_STEPS, _MOST_NODES = 1.5, 5, 220
_FINER = 4  # On the finest grid, times the nodes that a person needs for an estimate.
_TOLERANCE = 0.4  # Divided by the squared count of nodes, it is about three times a typical person's error.


class _Batch(NamedTuple):
    """A batch of people, with the (person, 5) guides that their passes start from and their (person,) node counts.

    If `single`, it tries single precision first.
    """

    given: GaussianLikelihood
    apart: Program
    bends: Bends
    people: People
    guides: np.ndarray
    nodes: np.ndarray
    blocks: Blocks
    single: bool

    def with_nodes(self, nodes: np.ndarray) -> "_Batch":
        alike = not np.ptp(nodes)
        return self._replace(nodes=nodes, blocks=self.given.blocks if alike else make_blocks(self.people, nodes))

    def with_design(self, design: np.ndarray) -> "_Batch":
        given = self.given.with_design(design)
        blocks = given.blocks if self.blocks is self.given.blocks else self.blocks.with_design(design)
        return self._replace(given=given, people=self.people._replace(design=design), blocks=blocks)

    def _arguments(
        self,
        location: np.ndarray,
        chol: np.ndarray,
        weights: np.ndarray,
        uniforms: np.ndarray,
        grad_values: np.ndarray,
        apart: bool,
    ) -> tuple[Any, ...]:
        # Any other layout, or a read-only array, would compile the grid again.
        location, chol, given = np.array(location, float, order="C"), np.array(chol, float, order="C"), self.given
        constants = given.basis, self.apart, self.bends, self.blocks, grad_values, apart
        return location, chol, self.guides, self.nodes, given.values, weights, uniforms, *constants

    def integrate(
        self,
        location: np.ndarray,
        chol: np.ndarray,
        weights: np.ndarray = _NOTHING,
        uniforms: np.ndarray = _NO_UNIFORMS,
        grad_values: np.ndarray = _NOTHING,
        *,
        apart: bool = False,
    ) -> tuple[np.ndarray, ...]:
        arguments = self._arguments(location, chol, weights, uniforms, grad_values, apart)
        if self.single and is_precise(found := integrate_in_single(*arguments)):
            return found
        grad_values[:] = 0
        return integrate(*arguments)

    def by_person(self, location: np.ndarray, chol: np.ndarray) -> np.ndarray:
        return self.integrate(location, chol)[0]

    def with_gradient(self, location: np.ndarray, chol: np.ndarray, weights: np.ndarray) -> Gradients:
        densities, grad_location, grad_chol, *_ = self.integrate(location, chol, weights)
        return densities, grad_location, grad_chol

    def deferred(self, location: np.ndarray, chol: np.ndarray, values: np.ndarray | None) -> Deferred:
        given, chol = self.given if values is None else self.given.with_values(values), chol.copy()
        grad_values = np.zeros((0 if values is None else len(values), *given.values.shape[1:]))
        own, ones = self._replace(given=given), np.ones(len(self.nodes))
        densities, *_, grads = own.integrate(location, chol, ones, grad_values=grad_values.ravel(), apart=True)
        rows = np.array([len(chol) - given.values.shape[2], *self.apart.columns[self.bends.column, FACTOR]])

        def gradient(weights: np.ndarray) -> Gradients:
            grad_location, grad_chol = weighted_gradient(grads, self.blocks.person, weights, given.basis, chol, rows)
            return grad_location, grad_chol, grad_values * weights[: len(grad_values), None, None]

        return Deferred(densities, gradient)

    def moments(self, location: np.ndarray, chol: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        guides, n = self.integrate(location, chol)[3], len(self.apart.exact)
        root = np.zeros((len(guides), 2, 2))
        root[:, *np.tril_indices(2)] = guides[:, 2:]
        return guides[:, :n], (root @ root.transpose(0, 2, 1))[:, :n, :n]

    def draw_scores(self, location: np.ndarray, chol: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """Draw (person, knot) scores. A randomly shifted grid is unbiased, so sampling its nodes is nearly exact."""
        return self.integrate(location, chol, uniforms=rng.random((len(self.nodes), 3)))[4][:, : len(self.apart.exact)]

    def suits_single(self, location: np.ndarray, chol: np.ndarray) -> bool:
        arguments = self._arguments(location, chol, _NOTHING, _NO_UNIFORMS, _NOTHING, False)
        return is_precise(integrate_in_single(*arguments))

    def adapted(self, locations: np.ndarray, chols: np.ndarray, count: int, stakes: np.ndarray) -> "_Batch":
        """A copy with a guide and at least `count` nodes for each person.

        It starts from the prior, so that a mode which the old guides had lost is found.
        """
        prior = np.tile(_PRIOR, (len(self.nodes), 1))
        scan = self._replace(guides=prior).with_nodes(np.full(len(prior), np.clip(count, _TO_GUIDE, _MOST_TO_GUIDE)))
        found = scan.integrate(locations.mean(axis=0), chols.mean(axis=0))[3]
        guided = self._replace(guides=np.where(np.isfinite(found).all(axis=1, keepdims=True), found, prior))
        if count < FINE:
            return guided.with_nodes(guided.enough_nodes(locations, chols, count, stakes))
        # Refining from so many nodes would cost ten times the integral itself.
        enough = guided.enough_nodes(locations, chols, STANDARD, stakes)
        return guided.with_nodes((_FINER * enough).clip(count, _MOST_NODES))

    def enough_nodes(self, locations: np.ndarray, chols: np.ndarray, count: int, stakes: np.ndarray) -> np.ndarray:
        """(person,) the fewest nodes, from `count` up, whose integral agrees with those of the next two finer grids."""
        ladder = np.unique(np.rint(count * _STEP ** np.arange(_MOST_STEPS + 2)).clip(max=_MOST_NODES).astype(int))
        unsure = np.ones(len(self.nodes), bool)
        nodes, values = unsure * ladder[min(_MOST_STEPS, len(ladder) - 1)], []
        for step, size in enumerate(ladder):
            trial = self.with_nodes(unsure * size)
            values.append(np.array([trial.by_person(*draw) for draw in zip(locations, chols, strict=True)]))
            if step >= 2:
                errors = stakes * np.sqrt(((values[-2:] - values[-3]) ** 2).mean(axis=1)).max(axis=0)
                nodes[agreed := unsure & ~(errors > _TOLERANCE / count**2)] = ladder[step - 2]
                if not (unsure := unsure & ~agreed).any():
                    break
        return nodes


class GridLikelihood(ExactLikelihood[_Batch]):
    """The likelihood with one or two exact knots integrated on a grid. `apart` is `program` without the `bends`.

    With `single`, it works in single precision where that is enough.
    """

    def __init__(
        self,
        program: Program,
        apart: Program,
        bends: Bends,
        basis: np.ndarray,
        people: People,
        count: int,
        *,
        single: bool,
    ) -> None:
        self.count, self._single, self.batches = count, single, []
        for part in people.split(_BATCH[len(program.exact)]):
            given, size = GaussianLikelihood(program, basis, part), len(part.times)
            start = np.tile(_PRIOR, (size, 1)), np.full(size, count), given.blocks, single
            self.batches.append(_Batch(given, apart, bends, part, *start))

    @property
    def nodes(self) -> np.ndarray:
        """(person,) the fewest nodes that each person has for a knot."""
        return np.concatenate([batch.nodes for batch in self.batches])

    def adapt(self, locations: np.ndarray, chols: np.ndarray, stakes: np.ndarray | None = None) -> None:
        """Adapt to (draw, ...) parameters. (person,) `stakes` weight each person's quadrature error, by default 1."""
        counted = np.ones(len(self.nodes)) if stakes is None else stakes

        def adapted(batch: _Batch, own: slice) -> _Batch:
            single = self._single and batch.suits_single(locations.mean(axis=0), chols.mean(axis=0))
            return batch._replace(single=single).adapted(locations, chols, self.count, counted[own])

        self.batches = thread_map(lambda x: adapted(*x), self.located())

    def follow(self, other: "GridLikelihood", people: np.ndarray) -> None:
        guides = np.concatenate([batch.guides for batch in other.batches])[people]
        nodes = np.maximum(other.nodes * self.count // other.count, self.count)[people]
        self.batches = [x._replace(guides=guides[own]).with_nodes(nodes[own]) for x, own in self.located()]

    def finer(self) -> "GridLikelihood":
        other = copy(self)
        other.batches = [x._replace(nodes=np.maximum(2 * x.nodes + 1, _TO_GUIDE)) for x in self.batches]
        return other
