"""How accurate the quadrature is on the user's own data, and the grid that NUTS keeps for a run."""

import numpy as np

from bayes_pblsgm.errors import guarded
from bayes_pblsgm.inference.objective import Objective
from bayes_pblsgm.inference.optimise import optimise
from bayes_pblsgm.inference.result import Quadrature
from bayes_pblsgm.kernel.grid.marginal import GridLikelihood
from bayes_pblsgm.kernel.integrals.censored import CensoredLikelihood
from bayes_pblsgm.kernel.integrals.class_sum import MixtureLikelihood
from bayes_pblsgm.kernel.integrals.cluster_integral import ClusterLikelihood
from bayes_pblsgm.kernel.integrals.cubature import CubatureLikelihood
from bayes_pblsgm.kernel.integrals.exact import COARSE
from bayes_pblsgm.kernel.interface import Deferred, Gradients, Likelihood

Grid = GridLikelihood | CubatureLikelihood | CensoredLikelihood | MixtureLikelihood | ClusterLikelihood

_AIM, _REJECTED_AT_AIM = 0.25, 0.2
# For a surrogate's weights. One value a draw affords a finer grid, and points that are turned at random only add noise.
_AIM_ON_GRID, _AIM_WITH_TURNS = 0.1, 0.4
_SETTLED = 0.05  # In SDs of an estimate.
_COUNTS = COARSE, 8, 11, 16  # Four or more knots skip the first, whose errors would add up.
_TO_ADAPT, _TO_CHECK = 8, 24  # Draws.
_COSTLY_EACH, _COSTLY_IN_ALL = 200, 150_000  # Nodes of the grid. ECLS-K's children have 46 each.
_UNCHECKED = Quadrature(0, 0, np.nan)


def _grid(objective: Objective) -> Grid:
    assert isinstance(objective.likelihood, Grid)
    return objective.likelihood


def on_finer_grid[T: Objective](objective: T) -> T:
    return objective.with_likelihood(_grid(objective).finer())


def _in_one_estimate(objective: Objective, error: float) -> float:
    """How much of the log density's `error` one estimate can bear.

    With three or more knots or censored values, people's points differ at random, which spreads it over all of them.
    """
    return float(error) * (0.5 if objective.mixture.many_knots or objective.mixture.censored else 1.0)


def _described(objective: Objective, grid: Grid, error: float) -> Quadrature:
    return Quadrature(int(grid.nodes.min()), int(grid.nodes.max()), _in_one_estimate(objective, error))


def check_mode(objective: Objective, x: np.ndarray, root: np.ndarray) -> Quadrature | None:
    """The error is the length of a Newton step on the finer grid. `root` is that of the estimates' covariance."""
    if not objective.mixture.refinable:
        return None

    def check() -> Quadrature:
        return _described(
            objective, _grid(objective), np.linalg.norm((on_finer_grid(objective)(x)[1] - objective(x)[1]) @ root)
        )

    return guarded(check, lambda _: _UNCHECKED)


def polish(objective: Objective, x: np.ndarray, root: np.ndarray) -> tuple[np.ndarray, Quadrature | None]:
    """The mode `x`, optimised again on finer grids while they would move it; and `check_mode` of the last.

    Along a flat ridge, the grid's small errors decide where the optimiser ends.
    """
    if objective.mixture.censored:  # Finer points are so costly that they get one Newton step.
        step = on_finer_grid(objective)(x)[1] @ root
        length = float(np.linalg.norm(step))
        return x + root @ step / max(length, 1), _described(objective, _grid(objective), length)
    check = check_mode(objective, x, root)
    one_axis = objective.mixture.n_exact == 1 and not objective.mixture.clustered
    for _ in range(2 if one_axis else 1):  # Up to four times the nodes in all.
        if not (check and check.error > _SETTLED):
            break
        objective = on_finer_grid(objective)
        x = optimise(objective, x, root, 1e-4, steps=20).x
        check = check_mode(objective, x, root)
    return x, check


class _Tilted(Likelihood):
    """A `grid` plus a linear term with these slopes in the location and the Cholesky factor, shared among people."""

    def __init__(self, grid: Grid, slopes: tuple[np.ndarray, np.ndarray]) -> None:
        self.grid, self._slopes, self._n_people = grid, slopes, len(grid.nodes)

    def _term(self, location: np.ndarray, chol: np.ndarray) -> float:
        return (location @ self._slopes[0] + np.vdot(chol, self._slopes[1])) / self._n_people

    def _added(self, weights: np.ndarray, grad_location: np.ndarray, grad_chol: np.ndarray) -> list[np.ndarray]:
        return [
            own + slope * weights.mean() for own, slope in zip((grad_location, grad_chol), self._slopes, strict=True)
        ]

    def by_person(self, location: np.ndarray, chol: np.ndarray) -> np.ndarray:
        return self.grid.by_person(location, chol) + self._term(location, chol)

    def with_gradient(self, location: np.ndarray, chol: np.ndarray, weights: np.ndarray) -> Gradients:
        densities, *gradients = self.grid.with_gradient(location, chol, weights)
        grad_location, grad_chol = self._added(weights, *gradients)
        return densities + self._term(location, chol), grad_location, grad_chol

    def deferred(self, location: np.ndarray, chol: np.ndarray, values: np.ndarray | None = None) -> Deferred:
        densities, of_grid = self.grid.deferred(location, chol, values)

        def gradient(weights: np.ndarray) -> Gradients:
            *gradients, grad_values = of_grid(weights)
            grad_location, grad_chol = self._added(weights, *gradients)
            return grad_location, grad_chol, grad_values

        return Deferred(densities + self._term(location, chol), gradient)


class FixedGrid:
    """The quadrature of an `objective` for a whole run, with the fewest nodes that are accurate enough.

    People's small errors are partly alike, so with many people they add up to a slope in the parameters. Its
    `likelihood` subtracts that slope.
    """

    def __init__(self, objective: Objective, points: np.ndarray, *, for_weights: bool = False) -> None:
        """`points` are (draw, coordinate) like those that it must serve, with its `likelihood` or `for_weights`."""
        self._objective, self._centre = objective, points.mean(axis=0)
        chosen = points[np.linspace(0, len(points) - 1, _TO_ADAPT + _TO_CHECK).astype(int)]
        guiding = np.arange(len(chosen)) % (len(chosen) // _TO_ADAPT) == 0
        self._guides, self._checked = chosen[guiding] - chosen[guiding].mean(axis=0) + self._centre, chosen[~guiding]
        self._untried, self._error = list(_COUNTS[objective.mixture.n_exact > 3 :]), np.inf
        self._turns = isinstance(objective.likelihood, CubatureLikelihood) and objective.mixture.many_knots
        on_grid = objective.mixture.on_grid and not objective.mixture.clustered
        of_weights = _AIM_WITH_TURNS if self._turns else _AIM_ON_GRID if on_grid else _AIM
        self._refine(of_weights if for_weights else _AIM)

    def _refine(self, aim: float) -> None:
        objective, weights = self._objective, self._objective.data.weights
        while self._untried and self._error > aim:
            self._grid = grid = _grid(objective).with_count(self._untried.pop(0))
            self.likelihood: Likelihood = grid
            grid.adapt(*objective.unpack(self._guides))
            errors, at_centre = self._errors(self._checked) @ weights, (*objective.unpack(self._centre), weights)
            fine, coarse = grid.finer().with_gradient(*at_centre), grid.with_gradient(*at_centre)
            slopes, (locations, chols) = (fine[1] - coarse[1], fine[2] - coarse[2]), objective.unpack(self._checked)
            if (levelled := errors + locations @ slopes[0] + np.tensordot(chols, slopes[1])).std() < 0.7 * errors.std():
                errors, self.likelihood = levelled, _Tilted(grid, slopes)
            self._error = _in_one_estimate(objective, errors.std())

    def allow(self, target_accept: float) -> None:
        """Take more nodes if NUTS could not otherwise reach this acceptance rate.

        The grid's gradient is an integral of its own, and not quite the slope of its density. However small the steps,
        that loses about a third of the density's error in acceptance. Scattered points stay put, and lose nothing.
        """
        if self._objective.mixture.on_grid or self._objective.mixture.clustered:
            self._refine(_AIM * min((1 - target_accept) / _REJECTED_AT_AIM, 1))

    @classmethod
    def around(cls, objective: Objective, mode: np.ndarray, root: np.ndarray) -> "FixedGrid":
        """For the normal approximation at a `mode`, whose covariance is ``root.T @ root``."""
        noise = np.random.default_rng(0).standard_normal((_TO_ADAPT + _TO_CHECK, len(root)))
        return cls(objective, mode + (noise - noise.mean(axis=0)) @ root)

    def for_weights(self, location: np.ndarray, chol: np.ndarray) -> np.ndarray:
        """(person,) log densities that need not be smooth in the parameters."""
        if self._turns and isinstance(self._grid, CubatureLikelihood):
            return self._grid.turned_at_random(location, chol)
        return self.likelihood.by_person(location, chol)

    @property
    def costly(self) -> bool:
        nodes = self._grid.nodes**self._objective.mixture.n_exact
        return bool(nodes.mean() > _COSTLY_EACH and nodes.sum() > _COSTLY_IN_ALL)

    def _errors(self, points: np.ndarray) -> np.ndarray:
        """(point, person) errors of the log densities."""
        objective, finer = self._objective, self._grid.finer()

        def error(x: np.ndarray) -> np.ndarray:
            parameters = objective.unpack(x)
            return self.likelihood.by_person(*parameters) - finer.by_person(*parameters)

        return np.array(objective.map(error, list(points)))

    def check(self, draws: np.ndarray) -> tuple[Quadrature, np.ndarray]:
        """The check on (draw, coordinate) `draws`, and each person's mean error.

        The SD of the log density's error bounds the shift of every posterior mean.
        """

        def check() -> tuple[Quadrature, np.ndarray]:
            errors = self._errors(draws[np.linspace(0, len(draws) - 1, _TO_CHECK).astype(int)])
            return _described(self._objective, self._grid, (errors @ self._objective.data.weights).std()), errors.mean(
                axis=0
            )

        return guarded(check, lambda _: (_UNCHECKED, np.zeros(len(self._grid.nodes))))
