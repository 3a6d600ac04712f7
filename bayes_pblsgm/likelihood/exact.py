"""The likelihood with exact knots integrated out."""

from collections.abc import Callable, Sequence
from copy import copy
from typing import TYPE_CHECKING

import numpy as np

from bayes_pblsgm.likelihood.gaussian import GaussianLikelihood
from bayes_pblsgm.likelihood.grid.bends import Bends
from bayes_pblsgm.likelihood.program import Program
from bayes_pblsgm.likelihood.sobol import SobolGroup
from bayes_pblsgm.threads import thread_map

if TYPE_CHECKING:
    from bayes_pblsgm.likelihood.grid.marginal import GridGroup

# The fewest nodes along each knot's axis: to search and to sample, for each draw's LOO terms, for estimates,
# and for a reported likelihood.
COARSE, POINTWISE, STANDARD, FINE = 8, 14, 16, 96
# People who are integrated at once. The groups share the cores, and bound the memory that Sobol points take.
_ON_A_GRID, _AT_SOBOL_POINTS = 1024, 256


class ExactLikelihood:
    """Has the methods of `GaussianLikelihood`. Call `adapt` first, and again when the parameters move far.

    `grid` is the program without the bends, and those, if the grid can take these curves.
    """

    def __init__(
        self,
        program: Program,
        grid: tuple[Program, Bends] | None,
        basis: np.ndarray,
        arrays: Sequence[np.ndarray],
        count: int,
    ) -> None:
        self.count, size = count, _ON_A_GRID if grid else _AT_SOBOL_POINTS
        parts = ([array[start : start + size] for array in arrays] for start in range(0, len(arrays[0]), size))
        given = (GaussianLikelihood(program, basis, *part) for part in parts)
        self._groups: list[GridGroup | SobolGroup]
        if grid:
            from bayes_pblsgm.likelihood.grid import marginal

            self._groups = [marginal.GridGroup(part, *grid) for part in given]
        else:
            self._groups = [SobolGroup(part) for part in given]

    def _each[T](self, function: "Callable[[GridGroup | SobolGroup], T]") -> list[T]:
        return thread_map(function, self._groups) if len(self._groups) > 1 else [function(self._groups[0])]

    def with_nodes(self, count: int) -> "ExactLikelihood":
        """A copy, adapted as this one is now."""
        other = copy(self)
        other.count, other._groups = count, [copy(group) for group in self._groups]
        return other

    def adapt(self, locations: np.ndarray, chols: np.ndarray) -> None:
        self._each(lambda group: group.adapt(locations, chols, self.count))

    def by_person(self, location: np.ndarray, chol: np.ndarray) -> np.ndarray:
        return np.concatenate(self._each(lambda group: group.by_person(location, chol, self.count)))

    def with_gradient(self, location: np.ndarray, chol: np.ndarray) -> tuple[float, np.ndarray, np.ndarray]:
        (value, in_location, in_chol), *others = self._each(lambda x: x.with_gradient(location, chol, self.count))
        for other in others:
            value, in_location, in_chol = value + other[0], in_location + other[1], in_chol + other[2]
        return value, in_location, in_chol

    def score_moments(self, location: np.ndarray, chol: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """(person, knot) means and (person, knot, knot) covariances of the knot scores given the data."""
        means, covariances = zip(*self._each(lambda group: group.moments(location, chol, self.count)), strict=True)
        return np.concatenate(means), np.concatenate(covariances)

    def draw_deviations(self, location: np.ndarray, chol: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        draws = [
            group.given.draw_given(location, chol, group.draw_scores(location, chol, self.count, rng)[None], rng)
            for group in self._groups
        ]
        return np.concatenate(draws)
