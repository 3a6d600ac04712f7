"""Maximise an objective by L-BFGS, preconditioned by its Hessian, which comes from finite differences."""

from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike
from scipy.optimize import minimize

from bayes_pblsgm.inference.objective import Density, Mode, Objective
from bayes_pblsgm.model.spec import MOST_KNOTS

# An objective has kinks and ripples in a knot and in a turn's width, so differences in those take a wide step.
KNOT_STEP, _STEP, _GRID_STEP, _SOBOL_STEP = 0.03, 1e-6, 3e-3, 0.02
PATIENCE = 8  # Steps. See `optimise`.
CENSORED_ERROR = 0.05  # In log density. Smaller gains come from placing the points of censored values anew.


def negative_hessian(
    objective: Objective, x: np.ndarray, *, central: bool = True, guess: np.ndarray | None = None
) -> np.ndarray:
    """Minus the Hessian, by differences of the gradient. On a grid, a `guess` at it saves a third of the work."""
    if not objective.mixture.refinable or objective.mixture.n_exact > MOST_KNOTS:  # Twice the work would be minutes.
        return _along_axes(objective, x, central)
    # Nodes cross people's visits as the parameters move, which makes the gradient noisy. Steps of an SD average that.
    values, vectors = np.linalg.eigh(_along_axes(objective, x, False) if guess is None else guess)
    step = 0.5 if objective.data.sampling else 1.0  # A sandwich doubles a wide step's error in a small sample.
    lengths = np.minimum(step * np.abs(values) ** -0.5, objective.widest_step)
    moves, back = (vectors * lengths).T, vectors / lengths
    whitened = differences(objective, x, moves, central) @ moves.T
    return back @ (whitened + whitened.T) @ back.T / 2


def _along_axes(objective: Objective, x: np.ndarray, central: bool) -> np.ndarray:
    steps = np.full(len(x), _GRID_STEP if objective.mixture.on_grid else _SOBOL_STEP if objective.integrates else _STEP)
    steps[objective.kinked], steps[objective.knot_movers] = objective.width_step, KNOT_STEP
    rows = differences(objective, x, np.diag(steps), central) / steps[:, None]
    if not objective.integrates:  # For a knot's column use its row, which had the wide step.
        rows[:, objective.kinked] = rows.T[:, objective.kinked]
    return (rows + rows.T) / 2


def differences(objective: Objective, x: np.ndarray, moves: np.ndarray, central: bool) -> np.ndarray:
    """(move, coordinate) finite differences of minus the gradient, along each row of `moves`."""

    def gradient(move: np.ndarray) -> np.ndarray:
        return objective(x + move)[1]

    gradients = np.array(objective.map(gradient, [*moves, *(-moves if central else [0 * x])]))
    ahead, behind = gradients[: len(moves)], gradients[len(moves) :]
    return np.nan_to_num((behind - ahead) / (2 if central else 1), posinf=0, neginf=0)


def covariance_root(precision: np.ndarray, least_curvature: float = 1e-9) -> np.ndarray:
    """S with ``S @ S.T`` the inverse of `precision`, made positive definite. The default floor only keeps it finite."""
    values, vectors = np.linalg.eigh(precision)
    # The symmetric root keeps each new axis near an old one, where a sampler can rescale it.
    return vectors / np.sqrt(np.maximum(np.abs(values), least_curvature)) @ vectors.T


def optimise(
    function: Density,
    x: np.ndarray,
    root: np.ndarray,
    tolerance: float,
    steps: int = 100,
    give_up: Callable[[np.ndarray], bool] | None = None,
    *,
    patience: int | None = None,
) -> Mode:
    """L-BFGS along the columns of `root`. Returns the best point seen, which on a kink is not the last.

    `patience` is for a start near the mode, on a quadrature whose gradient is too noisy to vanish. It has then also
    converged once so many steps together have gained less than half the `tolerance`.
    """
    best, values, stalled = Mode(x, -np.inf, False), list[float](), False

    def loss(u: np.ndarray) -> tuple[float, np.ndarray]:
        nonlocal best
        point = x + root @ u
        value, gradient = function(point) if u.any() else first
        if not np.isfinite(value + gradient.sum()):
            return 1e3 + 10 * abs(np.nan_to_num(best.value, neginf=0)), np.zeros(len(u))
        if value > best.value:
            best = Mode(point, value, True)
        return -value, -gradient @ root

    def check(u: np.ndarray) -> None:
        nonlocal stalled
        values.append(best.value)
        stalled = bool(patience and len(values) > patience and values[-1] - values[-1 - patience] < tolerance / 2)
        if stalled or (give_up and give_up(best.x)):
            raise StopIteration

    # L-BFGS takes a first step of unit length. That helps a search off a saddle, but near a mode it overshoots.
    newton = np.linalg.norm((first := function(x))[1] @ root)
    root = root * (scale := newton if patience and 0 < newton < 1 else 1.0)
    options = {"maxiter": steps, "maxfun": 2 * steps, "maxls": 8, "maxcor": 20, "ftol": 1e-14}
    options["gtol"] = scale * np.sqrt(tolerance / len(x))
    result = minimize(loss, np.zeros(root.shape[1]), jac=True, method="L-BFGS-B", callback=check, options=options)
    return best._replace(converged=best.converged and (stalled or result.status != 1))


def free_root(objective: Objective, precision: np.ndarray, held: ArrayLike) -> np.ndarray:
    """`covariance_root` for the coordinates that are not `held`, with rows of zeros for those that are."""
    free = np.setdiff1d(np.arange(objective.size), held)
    root = np.zeros((objective.size, len(free)))
    root[free] = covariance_root(precision[np.ix_(free, free)], objective.least_curvature)
    return root


def maximise(objective: Objective, x: np.ndarray, tolerance: float, held: ArrayLike = ()) -> Mode:
    """`optimise` in all but the `held` coordinates, with new Hessians until the gain is below `tolerance`."""
    return maximise_with_precision(objective, x, tolerance, held)[0]


def maximise_with_precision(
    objective: Objective, x: np.ndarray, tolerance: float, held: ArrayLike = ()
) -> tuple[Mode, np.ndarray]:
    """`maximise`, and the last precision that it used.

    Among many knots, a Hessian costs more than all the steps, so there are fewer. The steps also fit the errors of the
    sparse points, so a gain counts only if it is still there once those are placed anew. So it is with censored values.
    """
    best, precision, before = Mode(x, -np.inf, False), None, -np.inf
    tolerance = max(tolerance, CENSORED_ERROR * objective.mixture.censored)
    many, renews = objective.mixture.many_knots, objective.mixture.n_exact <= MOST_KNOTS
    for attempt in range(25):
        objective.adapt(best.x)
        earlier, before = before, objective(best.x)[0]
        if (many or objective.mixture.censored) and precision is not None and before - earlier < tolerance:
            return Mode(best.x, before, True), precision
        if not many:
            precision = negative_hessian(objective, best.x, central=False)
        elif precision is None:
            precision = _along_axes(objective, best.x, central=False)
        elif renews and not (best.converged and attempt % 2 == 0):
            precision = negative_hessian(objective, best.x, central=False, guess=precision)
        root = free_root(objective, precision, held)
        best = optimise(objective, best.x, root, tolerance, steps=40, patience=PATIENCE if many else None)
        if best.value - before < tolerance:
            return best._replace(converged=True), precision
    assert precision is not None
    return best._replace(converged=False), precision
