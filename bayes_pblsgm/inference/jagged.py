"""Search the article's own likelihood, which jumps or kinks wherever a mean knot crosses a measurement time."""

from collections.abc import Callable

import numpy as np

from bayes_pblsgm.inference.optimise import Mode, Surface, climb, covariance_root, free_root, maximise
from bayes_pblsgm.model.factors import Factor

_BESIDE = 1e-7  # A maximum between two times is nearly always just beside one of them.
_POLISHED = 4


def search_jagged(sharpened: Callable[[float], Surface], smooth: Mode, precision: np.ndarray) -> Mode:
    """Shrink the ramp from the `smooth` mode, then scan each knot in turn until none gains.

    `sharpened(share)` is the surface with that share of the ramp, and `precision` the smooth curvature.
    """
    surface = sharpened(0.0)
    spec, knots = surface.spec, surface.knots
    root, rest = covariance_root(precision, surface.least_curvature), free_root(surface, precision, surface.knot_movers)
    best = climb(surface, smooth.x, root, 1e-5)
    if spec.varying_knots:
        x = smooth.x
        for share in (0.4, 0.15):
            x = climb(sharpened(share), x, root, 1e-2, steps=30).x
        best = max(best, climb(surface, x, rest, 1e-3), key=lambda mode: mode.value)

    # How the other parameters' optimum moves with each knot.
    follow = np.eye(surface.size)[knots] - precision[knots] @ rest @ rest.T
    reach = np.clip(6 * np.linalg.norm(root[knots], axis=1), 0.1, 0.6)
    unchanged, turn = 0, 0
    while unchanged < len(spec.knots) and turn < 4 * len(spec.knots):
        i, turn = turn % len(spec.knots), turn + 1
        before, at = best.value, knots.start + i
        low = max(min(smooth.x[at], best.x[at]) - reach[i], surface.bounds[0, i])
        high = min(max(smooth.x[at], best.x[at]) + reach[i], surface.bounds[1, i])
        candidates = _candidates(surface, spec.knots[i], low, high, best.x)
        points = best.x + (candidates - best.x[at])[:, None] * follow[i]
        points[:, at] = candidates
        # One Newton step's predicted gain ranks the candidates for the price of one gradient each.
        scores = [value + np.sum((gradient @ rest) ** 2) / 2 for value, gradient in map(surface, points)]
        for index in np.argsort(np.nan_to_num(scores, nan=-np.inf))[::-1][:_POLISHED]:
            if scores[index] > best.value - 0.5:
                best = max(best, climb(surface, points[index], rest, 1e-3, steps=40), key=lambda mode: mode.value)
        unchanged = unchanged + 1 if best.value - before < 1e-2 else 1

    best = max(best, climb(surface, best.x, root, 1e-6), key=lambda mode: mode.value)
    best = climb(surface, best.x, rest, 1e-5, steps=25)
    return best if best.converged else maximise(surface, best.x, 1e-4, surface.knot_movers)


def _candidates(surface: Surface, knot: Factor, low: float, high: float, x: np.ndarray) -> np.ndarray:
    """Mean knots to try. When there are very many times, all those near the knot of `x` and some of the rest."""
    spec, shape = surface.spec, surface.parameters(x).coefficients[knot.index]
    current, shifts = shape[0], spec.design() @ shape[1:]
    times = np.unique(spec.scaling.times(spec.data.times)[:, :, knot.k] - shifts[:, None])
    times = times[(times >= low) & (times <= high)]
    jumps = knot.varies
    most = 150 if jumps else 20
    if len(times) > most:
        nearest = times[np.argsort(np.abs(times - current))[: most // 2]]
        times = np.union1d(nearest, times[:: 2 * len(times) // most])
    return np.concatenate([times - _BESIDE, times + _BESIDE]) if jumps else times
