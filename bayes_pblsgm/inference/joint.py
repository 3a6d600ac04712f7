"""The posterior of known groups that the user's Potentials tie together. Without those, each is fitted alone."""

from collections.abc import Callable, Sequence
from itertools import accumulate

import numpy as np
from scipy.linalg import block_diag

from bayes_pblsgm.inference.objective import Density, Mode
from bayes_pblsgm.inference.optimise import covariance_root, negative_hessian, optimise
from bayes_pblsgm.inference.posterior import LogPosterior, feasible_point, plus
from bayes_pblsgm.model.graph.user_model import Potentials

_STEP, _TOLERANCE, _MOST_ROUNDS = 1e-5, 0.01, 25


def spans(sizes: Sequence[int], start: int = 0) -> list[np.ndarray]:
    """The positions of consecutive parts of these `sizes`."""
    return [np.arange(end - size, end) + start for size, end in zip(sizes, accumulate(sizes), strict=True)]


def summed(densities: Sequence[Density], places: Sequence[np.ndarray]) -> Density:
    """The density of independent parts, each of which has its own `places` in a point."""
    if len(densities) == 1:
        return densities[0]

    def total(x: np.ndarray) -> tuple[float, np.ndarray]:
        value, gradient = 0.0, np.empty(len(x))
        for density, own in zip(densities, places, strict=True):
            term, gradient[own] = density(x[own])
            value += term
        return value, gradient

    return total


class JointPosterior:
    """Over each of the `groups`' coordinates in turn, which stand at their `places`."""

    least_curvature = LogPosterior.least_curvature

    def __init__(self, groups: Sequence[LogPosterior], potentials: Potentials) -> None:
        self.groups, self.potentials, self.places = groups, potentials, spans([own.size for own in groups])
        self._density = plus(summed(groups, self.places), potentials)

    def __call__(self, x: np.ndarray) -> tuple[float, np.ndarray]:
        return self._density(x)

    def map[T, R](self, function: Callable[[T], R], items: Sequence[T]) -> list[R]:
        return self.groups[0].map(function, items)

    def precision(self, x: np.ndarray) -> np.ndarray:
        """Minus the Hessian at `x`, to which it adapts the groups."""
        blocks = []
        for group, own in zip(self.groups, self.places, strict=True):
            group.adapt(x[own])
            blocks.append(negative_hessian(group, x[own]))
        moves = _STEP * np.eye(len(x))
        added = np.nan_to_num(
            [self.potentials(x - h)[1] - self.potentials(x + h)[1] for h in moves], posinf=0, neginf=0
        )
        return block_diag(*blocks) + (added + added.T) / (4 * _STEP)

    def maximise(self, starts: Sequence[np.ndarray]) -> tuple[Mode, np.ndarray]:
        """The mode nearest to each group's own, and the `precision` there."""
        x = feasible_point(self.potentials, np.concatenate(starts), np.concatenate([own.scales for own in self.groups]))
        precision = self.precision(x)
        for _ in range(_MOST_ROUNDS):
            before, mode = self(x)[0], optimise(self, x, covariance_root(precision, self.least_curvature), 1e-4)
            x, precision = mode.x, self.precision(mode.x)
            if mode.value - before < _TOLERANCE:
                break
        return mode._replace(converged=mode.value - before < _TOLERANCE), precision
