"""Maximise a log density in coordinates that its own curvature makes round."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy.optimize import minimize

from bayes_pblsgm.likelihood.class_sum import Likelihood, MixtureLikelihood
from bayes_pblsgm.likelihood.exact import STANDARD
from bayes_pblsgm.model.factors import Factor, indices
from bayes_pblsgm.model.groups import Group, levels_of
from bayes_pblsgm.model.region import Region
from bayes_pblsgm.model.spec import Parameters, Spec
from bayes_pblsgm.threads import thread_map

# The surface has kinks and ripples in a knot and in a turn's width, so its curvature there is taken over a wide step.
KNOT_STEP, _STEP, _GRID_STEP, _SOBOL_STEP = 0.03, 1e-6, 3e-3, 0.02
_CLEAR = 0.02  # As a share of the room that a width or a knot has.
_CENSORED_ERROR = 0.5  # In log density. So near the top, the gradient at few points no longer leads uphill.


class Objective(ABC):
    """A log density to climb or to sample: that of one model's `Spec`, or of several that are latent classes.

    Attributes
    ----------
    knot_movers : int array
        Where the mean knots and the effects on knots are.
    kinked : int array
        Those and the widths of turns: all that can move a corner of a curve across a visit.
    bounds : (2, knot)
        The mean knots' range, in standard units.
    least_curvature : float
        A search or a sampler scales flatter directions as if they had this much. No interval rests on it.
    widest_step : float
        Of the differences that give the curvature of a quadrature.
    width_step : float
        Of those in a turn's width.
    """

    size: int
    likelihood: Likelihood | MixtureLikelihood
    knot_movers: np.ndarray
    kinked: np.ndarray
    bounds: np.ndarray
    least_curvature: float
    widest_step: float
    width_step: float

    def __init__(self, *specs: Spec) -> None:
        self.data, self.censored, self.n_exact = specs[0].data, specs[0].censored, max(len(x.exact) for x in specs)
        self.on_grid = bool(self.n_exact) and all(spec.on_grid for spec in specs if spec.exact)
        self.integrates = bool(self.n_exact) or self.censored

    @abstractmethod
    def __call__(self, x: np.ndarray) -> tuple[float, np.ndarray]:
        """The log density and its gradient."""

    @abstractmethod
    def unpack(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The location parameters and the Cholesky factor, as its `likelihood` takes them."""

    @abstractmethod
    def with_values(self, x: np.ndarray, values: np.ndarray) -> tuple[float, np.ndarray, np.ndarray]:
        """For other (person, occasion, outcome) `values`, and with the gradient in those too."""

    def adapt(self, x: np.ndarray) -> None:
        location, chol = self.unpack(x)
        self.likelihood.adapt(location[None], chol[None])

    def map[T, R](self, function: Callable[[T], R], items: Sequence[T]) -> list[R]:
        """For a `function` that evaluates this surface. Only a quadrature takes long enough to be worth threads."""
        return thread_map(function, items) if self.integrates else [function(item) for item in items]


class Surface(Objective):
    """One model's, over a vector whose first entries are the location parameters, knots last.

    Attributes
    ----------
    bounded, knots : slice
        Where `Spec.bounded` are, and the mean knots among them.
    region
        Where those can be.
    """

    likelihood: Likelihood

    def __init__(self, spec: Spec, basis: np.ndarray, region: Region, nodes: int = STANDARD) -> None:
        super().__init__(spec)
        self.spec, self.basis, self.likelihood = spec, basis, spec.likelihood(basis, nodes=nodes)
        self.bounded, self.knots = (slice(basis.shape[1] - len(x), basis.shape[1]) for x in (spec.bounded, spec.knots))
        self.region, self.bounds = region, region.last(len(spec.knots)).bounds
        by_mean = basis[: spec.n_coefficients].reshape(len(spec.means), -1, basis.shape[1])
        self.knot_movers = np.flatnonzero(by_mean[indices(spec.knots)].any(axis=(0, 1)))
        self.kinked = np.union1d(self.knot_movers, np.arange(basis.shape[1])[self.bounded])

    @abstractmethod
    def pullback(self, x: np.ndarray, in_location: np.ndarray, in_chol: np.ndarray) -> np.ndarray:
        """The gradient in `x`, from those in what `unpack` returns."""

    @abstractmethod
    def penalty(self, x: np.ndarray) -> tuple[float, np.ndarray]:
        """What it adds to the log likelihood, with its gradient. That is a sum over means, Ψ and the residuals."""

    @property
    @abstractmethod
    def rows(self) -> np.ndarray:
        """For each coordinate after the location parameters, a row of the Cholesky factor that it moves."""

    @abstractmethod
    def start(self, location: np.ndarray, sd: np.ndarray) -> np.ndarray:
        """The point with these values and no correlation."""

    @abstractmethod
    def carry_over(self, other: "Surface", x: np.ndarray) -> np.ndarray:
        """The point most like `x` of the same kind of surface for the linearised model."""

    @abstractmethod
    def parameters(self, x: np.ndarray) -> Parameters:
        """For `x` with any leading axes."""

    def with_values(self, x: np.ndarray, values: np.ndarray) -> tuple[float, np.ndarray, np.ndarray]:
        (densities, gradient), (penalty, in_x) = self.likelihood.deferred(*self.unpack(x), values), self.penalty(x)
        in_location, in_chol, in_values = gradient(self.data.weights)
        return penalty + densities @ self.data.weights, in_x + self.pullback(x, in_location, in_chol), in_values

    def inside(self, location: np.ndarray) -> np.ndarray:
        """With its widths and knots clear of their bounds, and of each other."""
        shares = self.region.shares(location[self.bounded], _CLEAR)
        return np.append(location[: self.bounded.start], self.region.place(shares))

    @cached_property
    def knot_groups(self) -> list[tuple[Factor, Group]]:
        """Each knot for everybody, and then for each level of the covariates that shift it."""
        spec, everybody = self.spec, Group.everybody(self.spec)
        return [(knot, everybody) for knot in spec.knots] + [(x, own) for x in spec.knots for own in levels_of(spec, x)]

    def knot_values(self, x: np.ndarray) -> np.ndarray:
        """The mean knot of each of `knot_groups`, in standard units."""
        coefficients = self.spec.parameters(self.basis @ self.unpack(x)[0], np.zeros((0, 0))).coefficients
        return np.array([coefficients[knot.index] @ np.append(1, group.row) for knot, group in self.knot_groups])


class Mode(NamedTuple):
    x: np.ndarray
    value: float
    converged: bool


def curvature(
    surface: Objective, x: np.ndarray, *, central: bool = True, guess: np.ndarray | None = None
) -> np.ndarray:
    """Minus the Hessian, by differences of the gradient. On a grid, a `guess` at it saves a third of the work."""
    if not surface.on_grid:
        return _along_axes(surface, x, central)
    # Nodes slide past people's visits as the parameters move, which ripples the gradient. Steps of an SD span that.
    values, vectors = np.linalg.eigh(_along_axes(surface, x, False) if guess is None else guess)
    step = 0.5 if surface.data.sampling else 1.0  # A sandwich doubles what a wide step misses in a small sample.
    lengths = np.minimum(step * np.abs(values) ** -0.5, surface.widest_step)
    moves, back = (vectors * lengths).T, vectors / lengths
    whitened = differences(surface, x, moves, central) @ moves.T
    return back @ (whitened + whitened.T) @ back.T / 2


def _along_axes(surface: Objective, x: np.ndarray, central: bool) -> np.ndarray:
    steps = np.full(len(x), _GRID_STEP if surface.on_grid else _SOBOL_STEP if surface.integrates else _STEP)
    steps[surface.kinked], steps[surface.knot_movers] = surface.width_step, KNOT_STEP
    rows = differences(surface, x, np.diag(steps), central) / steps[:, None]
    if not surface.integrates:  # A knot's column is its row, which had the wide step.
        rows[:, surface.kinked] = rows.T[:, surface.kinked]
    return (rows + rows.T) / 2


def differences(surface: Objective, x: np.ndarray, moves: np.ndarray, central: bool) -> np.ndarray:
    """How much the gradient falls with each row of `moves`."""

    def gradient(move: np.ndarray) -> np.ndarray:
        return surface(x + move)[1]

    gradients = np.array(surface.map(gradient, [*moves, *(-moves if central else [0 * x])]))
    ahead, behind = gradients[: len(moves)], gradients[len(moves) :]
    return np.nan_to_num((behind - ahead) / (2 if central else 1), posinf=0, neginf=0)


def covariance_root(precision: np.ndarray, least_curvature: float = 1e-9) -> np.ndarray:
    """S with ``S @ S.T`` the inverse of `precision`, made positive definite. The default floor only keeps it finite."""
    values, vectors = np.linalg.eigh(precision)
    # The symmetric root keeps each new axis near an old one, where a sampler can rescale it.
    return vectors / np.sqrt(np.maximum(np.abs(values), least_curvature)) @ vectors.T


def climb(
    function: Callable[[np.ndarray], tuple[float, np.ndarray]],
    x: np.ndarray,
    root: np.ndarray,
    tolerance: float,
    steps: int = 100,
    give_up: Callable[[np.ndarray], bool] | None = None,
) -> Mode:
    """L-BFGS along the columns of `root`. Returns the best point seen, which on a kink is not the last."""
    best = Mode(x, -np.inf, False)

    def objective(u: np.ndarray) -> tuple[float, np.ndarray]:
        nonlocal best
        point = x + root @ u
        value, gradient = function(point)
        if not np.isfinite(value + gradient.sum()):
            return 1e3 + 10 * abs(np.nan_to_num(best.value, neginf=0)), np.zeros(len(u))
        if value > best.value:
            best = Mode(point, value, True)
        return -value, -gradient @ root

    def check(u: np.ndarray) -> None:
        if give_up and give_up(best.x):
            raise StopIteration

    options = {"maxiter": steps, "maxfun": 2 * steps, "maxls": 8, "maxcor": 20, "ftol": 1e-14}
    options["gtol"] = np.sqrt(tolerance / len(x))
    result = minimize(objective, np.zeros(root.shape[1]), jac=True, method="L-BFGS-B", callback=check, options=options)
    return best._replace(converged=best.converged and result.status != 1)


def free_root(surface: Objective, precision: np.ndarray, held: ArrayLike) -> np.ndarray:
    """`covariance_root` for the coordinates that are not `held`, with rows of zeros for those that are."""
    free = np.setdiff1d(np.arange(surface.size), held)
    root = np.zeros((surface.size, len(free)))
    root[free] = covariance_root(precision[np.ix_(free, free)], surface.least_curvature)
    return root


def maximise(surface: Objective, x: np.ndarray, tolerance: float, held: ArrayLike = ()) -> Mode:
    """Climb, with the curvature renewed now and then, until a climb gains less than `tolerance`."""
    best = Mode(x, -np.inf, False)
    tolerance = max(tolerance, _CENSORED_ERROR * surface.censored)
    for _ in range(25):
        surface.adapt(best.x)
        before = surface(best.x)[0]
        root = free_root(surface, curvature(surface, best.x, central=False), held)
        best = climb(surface, best.x, root, tolerance, steps=40)
        if best.value - before < tolerance:
            return best._replace(converged=True)
    return best._replace(converged=False)
