"""Every curve is ``level + slope * t + bend * f(t, shape)``. This is f, on lanes, for each family."""

from typing import Any

from bayes_pblsgm.curves.base import Family
from bayes_pblsgm.likelihood.jit import helper
from bayes_pblsgm.likelihood.lanes import absolute, exp, fill, if_less

BILINEAR, QUADRATIC, EXPONENTIAL = int(Family.BILINEAR), int(Family.QUADRATIC), int(Family.EXPONENTIAL)


@helper
def bilinear(t: Any, knot: Any) -> tuple[Any, Any]:
    """f and its derivative in the knot, which at the knot itself is the mean of its two sides."""
    return absolute(t - knot) - knot, if_less(knot, t, -2.0, if_less(t, knot, 0.0, -1.0))


@helper
def ramp(t: Any, knot: Any, width: float) -> tuple[Any, Any]:
    """``-1 - sign(t - knot)`` with the sign smoothed by a cubic, and its derivative in the knot."""
    if width == 0.0:
        return bilinear(t, knot)[1], fill(0.0)
    x = (t - knot) * (1.0 / width)
    x = if_less(x, -1.0, -1.0, if_less(1.0, x, 1.0, x))
    return x * (0.5 * x * x - 1.5) - 1.0, (1.0 - x * x) * (1.5 / width)


@helper
def exponential(t: Any, rate: Any) -> tuple[Any, Any]:
    """``(exp(rate t) - 1 - rate t) / rate²`` and its derivative in the rate. Both are smooth through 0."""
    x = rate * t
    growth = exp(x) - 1.0
    value = (growth - x) / (x * x)
    slope = (growth / x - 2.0 * value) / x
    series = 1 / 2 + x * (1 / 6 + x * (1 / 24 + x * (1 / 120 + x * (1 / 720 + x * (1 / 5040)))))
    series_slope = 1 / 6 + x * (1 / 12 + x * (1 / 40 + x * (1 / 180 + x * (1 / 1008 + x * (1 / 6720)))))
    size = absolute(x)
    return t * t * if_less(size, 0.03, series, value), t * t * t * if_less(size, 0.03, series_slope, slope)


@helper
def bend(family: int, t: Any, shape: Any) -> tuple[Any, Any]:
    """f and its derivative in the shape."""
    if family == BILINEAR:
        return bilinear(t, shape)
    if family == EXPONENTIAL:
        return exponential(t, shape)
    return (t * t if family == QUADRATIC else fill(0.0)), fill(0.0)
