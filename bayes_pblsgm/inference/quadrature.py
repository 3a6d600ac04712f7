"""How accurate the grid is on the user's own data, and the density that NUTS gets from it."""

from copy import copy
from typing import NamedTuple

import numpy as np

from bayes_pblsgm.errors import guarded
from bayes_pblsgm.inference.optimise import Objective, climb
from bayes_pblsgm.likelihood.class_sum import MixtureLikelihood
from bayes_pblsgm.likelihood.exact import COARSE
from bayes_pblsgm.likelihood.grid.marginal import GridLikelihood
from bayes_pblsgm.likelihood.sobol import SobolLikelihood

type Grid = GridLikelihood | SobolLikelihood | MixtureLikelihood  # NUTS takes the second only for weights or classes.

_AIM, _REJECTED_AT_AIM = 0.25, 0.2
_SETTLED = 0.05  # In SDs of an estimate.
_COUNTS = (COARSE, 8, 11, 16)
_TO_ADAPT, _TO_CHECK = 8, 24  # Draws.
_COSTLY_EACH, _COSTLY_IN_ALL = 200, 150_000  # Nodes of the grid. ECLS-K's children have 46 each.


class Quadrature(NamedTuple):
    """The nodes that people had for each knot, and how far a much finer grid could move any estimate, in its SDs."""

    fewest: int
    most: int
    error: float


UNCHECKED = Quadrature(0, 0, np.nan)


def _with_grid[S: Objective](surface: S, grid: Grid) -> S:
    other = copy(surface)
    other.likelihood = grid
    return other


def _grid(surface: Objective) -> Grid:
    assert isinstance(surface.likelihood, GridLikelihood | SobolLikelihood | MixtureLikelihood)
    return surface.likelihood


def _gradient_error(surface: Objective, x: np.ndarray) -> np.ndarray:
    return _with_grid(surface, _grid(surface).finer())(x)[1] - surface(x)[1]


def _described(surface: Objective, error: float) -> Quadrature:
    return Quadrature(int(_grid(surface).nodes.min()), int(_grid(surface).nodes.max()), float(error))


def check_mode(surface: Objective, x: np.ndarray, root: np.ndarray) -> Quadrature | None:
    """The error is the length of a Newton step on the finer grid. `root` is that of the estimates' covariance."""
    if not surface.on_grid:
        return None
    return guarded(lambda: _described(surface, np.linalg.norm(_gradient_error(surface, x) @ root)), lambda _: UNCHECKED)


def polish(surface: Objective, x: np.ndarray, root: np.ndarray) -> tuple[np.ndarray, Quadrature | None]:
    """The mode `x`, climbed again on finer grids while they would move it; and `check_mode` of the last.

    Along a flat ridge, the grid's small errors decide where a climb ends.
    """
    check = check_mode(surface, x, root)
    for _ in range(2 // max(surface.n_exact, 1)):  # Up to four times the nodes in all.
        if not (check and check.error > _SETTLED):
            break
        surface = _with_grid(surface, _grid(surface).finer())
        x = climb(surface, x, root, 1e-4, steps=20).x
        check = check_mode(surface, x, root)
    return x, check


def step_on_finer_grid(surface: Objective, x: np.ndarray, root: np.ndarray) -> np.ndarray:
    """Newton's, from a mode on this grid. It is at most one SD long, beyond which the curvature may not hold."""
    whitened = np.nan_to_num(_with_grid(surface, _grid(surface).finer())(x)[1] @ root)
    return root @ whitened / max(np.linalg.norm(whitened), 1.0)


class MarginalDensity:
    """A posterior `surface` on a grid that is fixed for a run, with the fewest nodes that are accurate enough.

    With many people, the little that each one's error shares with the others' adds up to a slope, which is taken out.
    """

    def __init__(self, surface: Objective, points: np.ndarray) -> None:
        """`points` are (draw, ...) like those that it must serve."""
        self._given, self._centre = surface, points.mean(axis=0)
        chosen = points[np.linspace(0, len(points) - 1, _TO_ADAPT + _TO_CHECK).astype(int)]
        guiding = np.arange(len(chosen)) % (len(chosen) // _TO_ADAPT) == 0
        self._guides, self._checked = chosen[guiding] - chosen[guiding].mean(axis=0) + self._centre, chosen[~guiding]
        self._untried, self._error = list(_COUNTS), np.inf
        self._refine(_AIM)

    def _refine(self, aim: float) -> None:
        while self._untried and self._error > aim:
            grid = _grid(self._given).with_count(self._untried.pop(0))
            self._surface, self.slope = _with_grid(self._given, grid), np.zeros(len(self._centre))
            grid.adapt(*map(np.array, zip(*map(self._given.unpack, self._guides), strict=True)))
            errors, slope = self._errors(self._checked), _gradient_error(self._surface, self._centre)
            if (levelled := errors + self._checked @ slope).std() < 0.7 * errors.std():
                errors, self.slope = levelled, slope
            self._error = errors.std()

    def allow(self, target_accept: float) -> None:
        """Take more nodes if NUTS could not otherwise reach this acceptance rate.

        The grid's gradient is an integral of its own, and not quite the slope of its density. However small the steps,
        that loses about a third of the density's error in acceptance. Sobol points stay put, and lose nothing.
        """
        if self._given.on_grid:
            self._refine(_AIM * min((1 - target_accept) / _REJECTED_AT_AIM, 1))

    @classmethod
    def around(cls, surface: Objective, mode: np.ndarray, root: np.ndarray) -> "MarginalDensity":
        """For the normal approximation at a mode."""
        noise = np.random.default_rng(0).standard_normal((_TO_ADAPT + _TO_CHECK, len(mode)))
        return cls(surface, mode + (noise - noise.mean(axis=0)) @ root)

    @property
    def grid(self) -> Grid:
        return _grid(self._surface)

    @property
    def costly(self) -> bool:
        nodes = self.grid.nodes**self._surface.n_exact
        return bool(nodes.mean() > _COSTLY_EACH and nodes.sum() > _COSTLY_IN_ALL)

    def __call__(self, x: np.ndarray) -> tuple[float, np.ndarray]:
        value, gradient = self._surface(x)
        return value + x @ self.slope, gradient + self.slope

    def with_values(self, x: np.ndarray, values: np.ndarray) -> tuple[float, np.ndarray, np.ndarray]:
        value, gradient, in_values = self._surface.with_values(x, values)
        return value + x @ self.slope, gradient + self.slope, in_values

    def _errors(self, points: np.ndarray) -> np.ndarray:
        grid, finer = self.grid, self.grid.finer()

        def error(x: np.ndarray) -> float:
            parameters = self._surface.unpack(x)
            errors = grid.by_person(*parameters) - finer.by_person(*parameters)
            return (errors * self._surface.data.weights).sum() + x @ self.slope

        return np.array(self._surface.map(error, list(points)))

    def check(self, draws: np.ndarray) -> Quadrature:
        """The SD of the log density's error over (draw, ...) `draws` bounds the shift of every posterior mean."""
        chosen = draws[np.linspace(0, len(draws) - 1, _TO_CHECK).astype(int)]
        return _described(self._surface, self._errors(chosen).std())
