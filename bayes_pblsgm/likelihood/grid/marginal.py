"""The grid for NumPy callers, with as many nodes for each person as their own data need."""

from collections.abc import Callable
from copy import copy
from typing import NamedTuple

import numpy as np

from bayes_pblsgm.likelihood.exact import ExactLikelihood, split
from bayes_pblsgm.likelihood.gaussian import GaussianLikelihood
from bayes_pblsgm.likelihood.grid.bends import Bends
from bayes_pblsgm.likelihood.grid.integral import integrate
from bayes_pblsgm.likelihood.lanes import WIDTH
from bayes_pblsgm.likelihood.program import Program
from bayes_pblsgm.threads import thread_map

_NO_WEIGHTS, _NO_UNIFORMS = np.zeros(0), np.zeros((0, 3))
_PRIOR = (0.0, 0.0, 1.0, 0.0, 1.0)  # As a guide.
_GROUP = 1024  # People. Fewer are not worth a thread of their own.
_TO_GUIDE = 24  # Nodes on an axis, enough to notice a second peak.
_STEP, _MOST_STEPS, _MOST_NODES = 1.5, 5, 220
_TOLERANCE = 0.4  # Over the square of the fewest nodes: about three times an ordinary person's error with those.


class _Group(NamedTuple):
    """People who have the same `count` of nodes, with the guides that their passes start from."""

    people: np.ndarray
    given: GaussianLikelihood
    apart: Program
    bends: Bends
    guides: np.ndarray
    nodes: int

    def integrate(
        self,
        location: np.ndarray,
        chol: np.ndarray,
        weights: np.ndarray = _NO_WEIGHTS,
        uniforms: np.ndarray = _NO_UNIFORMS,
    ) -> tuple[np.ndarray, ...]:
        # Any other layout, or a read-only array, would compile the grid again.
        location, chol, given = np.array(location, float, order="C"), np.array(chol, float, order="C"), self.given
        constants = given.basis, self.apart, self.bends, given.blocks
        return integrate(location, chol, self.guides, self.nodes, given.values, weights, uniforms, *constants)

    def by_person(self, location: np.ndarray, chol: np.ndarray) -> np.ndarray:
        return self.integrate(location, chol)[0]

    def with_gradient(self, location: np.ndarray, chol: np.ndarray) -> tuple[float, np.ndarray, np.ndarray]:
        densities, in_location, in_chol, _, _ = self.integrate(location, chol, self.given.ones[0])
        return densities.sum(), in_location, in_chol

    def moments(self, location: np.ndarray, chol: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        guides, n = self.integrate(location, chol)[3], len(self.apart.exact)
        root = np.zeros((len(guides), 2, 2))
        root[:, *np.tril_indices(2)] = guides[:, 2:]
        return guides[:, :n], (root @ root.transpose(0, 2, 1))[:, :n, :n]

    def draw_scores(self, location: np.ndarray, chol: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """A grid that is shifted at random is unbiased, so a node chosen by its mass is all but an exact draw."""
        return self.integrate(location, chol, uniforms=rng.random((len(self.people), 3)))[4][:, : len(self.apart.exact)]


class GridLikelihood(ExactLikelihood[_Group]):
    """`given(people)` is their likelihood given their knots, and `apart` its program without the `bends`."""

    def __init__(
        self, given: Callable[[np.ndarray], GaussianLikelihood], n_people: int, count: int, apart: Program, bends: Bends
    ) -> None:
        self._given, self._count, self._apart, self._bends = given, count, apart, bends
        everybody = split(np.arange(n_people), _GROUP)
        self.groups = self._from_prior = [self._group(x, np.tile(_PRIOR, (len(x), 1)), count) for x in everybody]

    def _group(self, people: np.ndarray, guides: np.ndarray, nodes: int) -> _Group:
        return _Group(people, self._given(people), self._apart, self._bends, guides, nodes)

    def _each[T](self, function: Callable[[_Group], T]) -> list[T]:
        return super()._each(function) if len(self._from_prior) > 1 else [function(group) for group in self.groups]

    def adapt(self, locations: np.ndarray, chols: np.ndarray) -> None:
        """It starts afresh, so that a peak which the old guides had lost is found."""
        parts = thread_map(lambda group: self._resolve(group, locations, chols), self._from_prior)
        guides, nodes = (np.concatenate(part) for part in zip(*parts, strict=True))
        # A block costs the same however many of its lanes are used, so the spare ones go to the next hardest people.
        waiting, groups = np.argsort(-nodes, kind="stable"), list[_Group]()
        while len(waiting):
            count = nodes[waiting[0]]
            taken, waiting = np.split(waiting, [-(-(nodes[waiting] == count).sum() // WIDTH) * WIDTH])
            groups += [self._group(people, guides[people], int(count)) for people in split(np.sort(taken), _GROUP)]
        self.groups = groups

    def _resolve(self, group: _Group, locations: np.ndarray, chols: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each person's guide, and the fewest nodes that agree with the next two steps up."""
        scan = group._replace(nodes=max(self._count, _TO_GUIDE))
        found = scan.integrate(locations.mean(axis=0), chols.mean(axis=0))[3]
        guides = np.where(np.isfinite(found).all(axis=1, keepdims=True), found, group.guides)
        ladder = np.minimum(np.rint(self._count * _STEP ** np.arange(_MOST_STEPS + 2)), _MOST_NODES).astype(int)
        nodes, open_ones = np.full(len(guides), ladder[_MOST_STEPS]), np.arange(len(guides))
        trial, values = group._replace(guides=guides), np.empty((len(ladder), len(chols), len(guides)))
        for step, count in enumerate(ladder.tolist()):
            trial = trial._replace(nodes=count)
            values[step][:, open_ones] = [trial.by_person(*draw) for draw in zip(locations, chols, strict=True)]
            if step < 2:
                continue
            differences = values[step - 1 : step + 1, :, open_ones] - values[step - 2][:, open_ones]
            unsure = np.sqrt((differences**2).mean(axis=1)).max(axis=0) > _TOLERANCE / self._count**2
            nodes[open_ones[~unsure]], open_ones = ladder[step - 2], open_ones[unsure]
            if not len(open_ones) or ladder[step - 1] == _MOST_NODES:
                break
            trial = self._group(group.people[open_ones], guides[open_ones], count)
        return guides, nodes

    def finer(self) -> "GridLikelihood":
        """With so many more nodes that the difference is this one's error."""
        other = copy(self)
        other.groups = [group._replace(nodes=max(5 * group.nodes // 2, _TO_GUIDE)) for group in self.groups]
        return other
