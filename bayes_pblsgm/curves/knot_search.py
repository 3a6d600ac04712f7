"""Starting values for a curve's knots, from a joint grid search by pooled least squares."""

from collections.abc import Callable, Sequence
from itertools import pairwise, product

import numpy as np

_PLACES = (1, 24, 18, 12)  # Grid points for each knot, by the number of knots.
_APART = 2  # Starts differ by more than this many grid points in some knot.
_MOST_STARTS = (1, 4, 4, 5)

type Cell = tuple[int, ...]


def search_knots(error: Callable[[Sequence[float]], float], bounds: np.ndarray) -> list[list[float]]:
    """Sets of rising knots within the (knot, 2) `bounds`: the best, then the best of each other region.

    A region gives each knot a third of its range. Its best is a local minimum of the `error` if it has one, or else
    its middle, since the likelihood can have a mode where the pooled error has none.
    """
    count = _PLACES[len(bounds)]
    places = [low + (high - low) * (np.arange(count) + 0.5) / count for low, high in bounds]

    def knots(cell: Cell) -> list[float]:
        return [float(own[i]) for own, i in zip(places, cell, strict=True)]

    cells = product(range(count), repeat=len(bounds))
    errors = {cell: error(knots(cell)) for cell in cells if all(a < b for a, b in pairwise(knots(cell)))}
    regions: dict[Cell, list[Cell]] = {}
    for cell in errors:
        regions.setdefault(tuple(3 * i // count for i in cell), []).append(cell)

    def is_local_minimum(cell: Cell) -> bool:
        return all(errors[cell] <= errors.get(other, np.inf) for other in product(*((i - 1, i, i + 1) for i in cell)))

    def best_of(region: list[Cell]) -> Cell:
        middle = np.ceil(np.mean(region, axis=0))
        central = min(region, key=lambda cell: np.abs(cell - middle).sum())
        return min(filter(is_local_minimum, region), key=errors.__getitem__, default=central)

    candidates, chosen = list(map(best_of, regions.values())), [min(errors, key=errors.__getitem__)]
    if len(bounds) > 1:  # There are more regions than starts.
        candidates.sort(key=lambda cell: (not is_local_minimum(cell), errors[cell]))
    for candidate in candidates:
        if all(np.abs(np.subtract(candidate, other)).max(initial=0) > _APART for other in chosen):
            chosen.append(candidate)
    return [knots(cell) for cell in chosen[: _MOST_STARTS[len(bounds)]]]
