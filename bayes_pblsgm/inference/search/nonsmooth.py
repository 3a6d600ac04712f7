"""Search the article's own likelihood, which jumps or kinks wherever a mean knot crosses a measurement time."""

import numpy as np

from bayes_pblsgm.inference.log_likelihood import LogLikelihood
from bayes_pblsgm.inference.objective import Mode
from bayes_pblsgm.inference.optimise import covariance_root, free_root, maximise, optimise

_BESIDE = 1e-7  # A maximum between two times is nearly always just beside one of them.
_POLISHED = 4
_STRIDE, _MOST_STEPS = 0.025, 24  # Along a knot's profile, in SDs of the times.
_DROP = 5.0  # A profile this far down, in log density, seldom jumps back to the top within a stride.
_NEAR = 0.5  # Candidates predicted to come within this of the best log density are optimised.


def search_nonsmooth(start: LogLikelihood, smooth: Mode, precision: np.ndarray) -> Mode:
    """Shrink the ramp from the `smooth` mode of `start`, then scan each knot in turn until none gains.

    The ramp smooths the knot loading. `precision` is the negative Hessian of the smoothed likelihood.
    """
    objective, knots = start.sharpened(0.0), start.knot_places
    root, rest = (
        covariance_root(precision, objective.least_curvature),
        free_root(objective, precision, objective.knot_movers),
    )
    best = optimise(objective, smooth.x, root, 1e-5)
    if any(knot.varies for knot in objective.estimated):
        x = smooth.x
        for share in (0.4, 0.15):
            x = optimise(start.sharpened(share), x, root, 1e-2, steps=30).x
        best = max(best, optimise(objective, x, rest, 1e-3), key=lambda mode: mode.value)

    reach = np.clip(6 * np.linalg.norm(root[knots], axis=1), 0.1, 0.6)
    unchanged, turn = 0, 0
    while unchanged < len(knots) and turn < 4 * len(knots):
        i, turn = turn % len(knots), turn + 1
        before, centre = best.value, smooth.x[knots][i]
        best = _scan(objective, i, best, rest, (centre - reach[i], centre + reach[i]))
        unchanged = unchanged + 1 if best.value - before < 1e-2 else 1

    best = max(best, optimise(objective, best.x, root, 1e-6), key=lambda mode: mode.value)
    best = optimise(objective, best.x, rest, 1e-5, steps=25)
    return best if best.converged else maximise(objective, best.x, 1e-4, objective.knot_movers)


def _scan(objective: LogLikelihood, i: int, best: Mode, rest: np.ndarray, span: tuple[float, float]) -> Mode:
    """The best position for knot `i`, with the other knots fixed and all else optimised along the columns of `rest`."""
    at = objective.knot_places[i]
    below, above = _walk(objective, i, best, rest, span[0], -_STRIDE), _walk(objective, i, best, rest, span[1], _STRIDE)
    path = [*below[::-1], best, *above]
    stops, values = np.array([mode.x for mode in path]), np.array([mode.value for mode in path])
    best = path[values.argmax()]
    high = np.flatnonzero(values >= best.value - _DROP)
    promising = stops[[max(high[0] - 1, 0), min(high[-1] + 1, len(path) - 1)], at]
    candidates = _candidates(objective, i, stops[[0, -1], at], promising, best.x)
    # The other parameters' optimum is far from linear in the knot, so it is interpolated along the profile.
    points = np.column_stack([np.interp(candidates, stops[:, at], column) for column in stops.T])
    points[:, at] = candidates
    scores = [_score(objective, x, rest, best.value - _NEAR) for x in points]
    for index in np.argsort(np.nan_to_num(scores, nan=-np.inf))[::-1][:_POLISHED]:
        if scores[index] > best.value - _NEAR:
            best = max(best, optimise(objective, points[index], rest, 1e-3, steps=40), key=lambda mode: mode.value)
    return best


def _score(objective: LogLikelihood, x: np.ndarray, rest: np.ndarray, needed: float) -> float:
    """Predict the maximum from `x` along `rest` by a Newton step, at the cost of one or two gradients."""
    value, gradient = objective(x)
    step = rest @ (gradient @ rest)
    slope = gradient @ step
    if not value + slope / 2 > needed:
        return value + slope / 2
    # The Hessian is from another point, so it can overstate the gain a hundredfold. Measure it along the step.
    share = 0.1 / max(1.0, np.sqrt(slope))
    curvature = (gradient - objective(x + share * step)[1]) @ step / share
    return value + slope / 2 * (slope / curvature if curvature > slope else 1.0)


def _walk(objective: LogLikelihood, i: int, start: Mode, rest: np.ndarray, end: float, step: float) -> list[Mode]:
    """The profile of knot `i` in steps from `start`: as far as `end`, and onwards while it stays high."""
    at, path, top = objective.knot_places[i], [start], start.value
    while len(path) <= _MOST_STEPS and ((end - path[-1].x[at]) * step > 0 or path[-1].value > top - _DROP):
        x = path[-1].x.copy()
        x[at] = np.clip(x[at] + step, *objective.bounds[:, i])
        if (x[at] - path[-1].x[at]) * step <= 0:
            break
        path.append(optimise(objective, x, rest, 0.1, steps=15))
        top = max(top, path[-1].value)
    return path[1:]


def _candidates(objective: LogLikelihood, i: int, span: np.ndarray, promising: np.ndarray, x: np.ndarray) -> np.ndarray:
    """Mean knots to try: the times in `span`, or if they are many, in the `promising` part of it.

    If there are still too many, keep those nearest to the knot of `x`, and a subsample of the rest.
    """
    times, current, jumps = objective.kinks(i, x), x[objective.knot_places[i]], objective.estimated[i].varies
    most = 150 if jumps else 20
    for low, high in (span, promising):
        times = times[(times >= low) & (times <= high)]
        if len(times) <= most // 10:
            break
    if len(times) > most:
        nearest = times[np.argsort(np.abs(times - current))[: most // 2]]
        times = np.union1d(nearest, times[:: 2 * len(times) // most])
    return np.concatenate([times - _BESIDE, times + _BESIDE]) if jumps else times
