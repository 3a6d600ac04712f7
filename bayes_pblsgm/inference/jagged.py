"""Search the article's own likelihood, which jumps or kinks wherever a mean knot crosses a measurement time."""

from abc import abstractmethod
from typing import Self

import numpy as np

from bayes_pblsgm.inference.optimise import Mode, Objective, climb, covariance_root, free_root, maximise
from bayes_pblsgm.model.factors import Factor

_BESIDE = 1e-7  # A maximum between two times is nearly always just beside one of them.
_POLISHED = 4
_STRIDE, _MOST_STEPS = 0.025, 24  # Along a knot's profile, in SDs of the times.
_DROP = 5.0  # A profile this far down, in log density, seldom jumps back to the top within a stride.
_NEAR = 0.5  # What a candidate's score may lack.


class Jagged(Objective):
    """A log likelihood, whose mean knots are among its coordinates as they stand.

    Attributes
    ----------
    estimated
        Those knots, which are at the `places`.
    """

    estimated: list[Factor]
    places: np.ndarray

    @abstractmethod
    def sharpened(self, share: float) -> Self:
        """With this share of its ramps."""

    @abstractmethod
    def unbounded(self) -> Self:
        """Without the walls that keep knots and widths within their bounds."""

    @abstractmethod
    def clipped(self, x: np.ndarray) -> np.ndarray:
        """With those within their bounds."""

    @abstractmethod
    def room(self, x: np.ndarray) -> np.ndarray:
        """How far each of those is from its nearest bound."""

    @abstractmethod
    def kinks(self, i: int, x: np.ndarray) -> np.ndarray:
        """The values of knot i, in order, at which somebody's expected knot is on one of their visits."""


def search_jagged(start: Jagged, smooth: Mode, precision: np.ndarray) -> Mode:
    """Shrink the ramp from the `smooth` mode of `start`, then scan each knot in turn until none gains.

    `precision` is the smooth curvature.
    """
    surface, knots = start.sharpened(0.0), start.places
    root, rest = covariance_root(precision, surface.least_curvature), free_root(surface, precision, surface.knot_movers)
    best = climb(surface, smooth.x, root, 1e-5)
    if any(knot.varies for knot in surface.estimated):
        x = smooth.x
        for share in (0.4, 0.15):
            x = climb(start.sharpened(share), x, root, 1e-2, steps=30).x
        best = max(best, climb(surface, x, rest, 1e-3), key=lambda mode: mode.value)

    reach = np.clip(6 * np.linalg.norm(root[knots], axis=1), 0.1, 0.6)
    unchanged, turn = 0, 0
    while unchanged < len(knots) and turn < 4 * len(knots):
        i, turn = turn % len(knots), turn + 1
        before, centre = best.value, smooth.x[knots][i]
        best = _scan(surface, i, best, rest, (centre - reach[i], centre + reach[i]))
        unchanged = unchanged + 1 if best.value - before < 1e-2 else 1

    best = max(best, climb(surface, best.x, root, 1e-6), key=lambda mode: mode.value)
    best = climb(surface, best.x, rest, 1e-5, steps=25)
    return best if best.converged else maximise(surface, best.x, 1e-4, surface.knot_movers)


def _scan(surface: Jagged, i: int, best: Mode, rest: np.ndarray, span: tuple[float, float]) -> Mode:
    """The best place for knot `i`, with the other knots held and all else free to move along `rest`."""
    at = surface.places[i]
    below, above = _walk(surface, i, best, rest, span[0], -_STRIDE), _walk(surface, i, best, rest, span[1], _STRIDE)
    path = [*below[::-1], best, *above]
    stops, values = np.array([mode.x for mode in path]), np.array([mode.value for mode in path])
    best = path[values.argmax()]
    high = np.flatnonzero(values >= best.value - _DROP)
    promising = stops[[max(high[0] - 1, 0), min(high[-1] + 1, len(path) - 1)], at]
    candidates = _candidates(surface, i, stops[[0, -1], at], promising, best.x)
    # The others' optimum moves far from linearly with the knot, so it is read off the path.
    points = np.column_stack([np.interp(candidates, stops[:, at], column) for column in stops.T])
    points[:, at] = candidates
    scores = [_score(surface, x, rest, best.value - _NEAR) for x in points]
    for index in np.argsort(np.nan_to_num(scores, nan=-np.inf))[::-1][:_POLISHED]:
        if scores[index] > best.value - _NEAR:
            best = max(best, climb(surface, points[index], rest, 1e-3, steps=40), key=lambda mode: mode.value)
    return best


def _score(surface: Jagged, x: np.ndarray, rest: np.ndarray, needed: float) -> float:
    """About how high a climb from `x` along `rest` would get, for the price of one or two gradients."""
    value, gradient = surface(x)
    step = rest @ (gradient @ rest)
    slope = gradient @ step
    if not value + slope / 2 > needed:
        return value + slope / 2
    # The curvature was taken elsewhere, so a Newton step can promise a hundred times its gain. Measure it afresh.
    share = 0.1 / max(1.0, np.sqrt(slope))
    bend = (gradient - surface(x + share * step)[1]) @ step / share
    return value + slope / 2 * (slope / bend if bend > slope else 1.0)


def _walk(surface: Jagged, i: int, start: Mode, rest: np.ndarray, end: float, step: float) -> list[Mode]:
    """The profile of knot `i` in steps from `start`: as far as `end`, and onwards while it stays high."""
    at, path, top = surface.places[i], [start], start.value
    while len(path) <= _MOST_STEPS and ((end - path[-1].x[at]) * step > 0 or path[-1].value > top - _DROP):
        x = path[-1].x.copy()
        x[at] = np.clip(x[at] + step, *surface.bounds[:, i])
        if (x[at] - path[-1].x[at]) * step <= 0:
            break
        path.append(climb(surface, x, rest, 0.1, steps=15))
        top = max(top, path[-1].value)
    return path[1:]


def _candidates(surface: Jagged, i: int, span: np.ndarray, promising: np.ndarray, x: np.ndarray) -> np.ndarray:
    """Mean knots to try: the times in `span`, or if they are many, in the `promising` part of it.

    Of very many, all those near the knot of `x` and some of the rest.
    """
    times, current, jumps = surface.kinks(i, x), x[surface.places[i]], surface.estimated[i].varies
    most = 150 if jumps else 20
    for low, high in (span, promising):
        times = times[(times >= low) & (times <= high)]
        if len(times) <= most // 10:
            break
    if len(times) > most:
        nearest = times[np.argsort(np.abs(times - current))[: most // 2]]
        times = np.union1d(nearest, times[:: 2 * len(times) // most])
    return np.concatenate([times - _BESIDE, times + _BESIDE]) if jumps else times
