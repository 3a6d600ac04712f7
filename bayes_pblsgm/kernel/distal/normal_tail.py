"""The normal distribution's tail, on lanes."""

import math

from numpy.polynomial import chebyshev
from scipy.special import erfcx

from bayes_pblsgm.kernel.jit import inner
from bayes_pblsgm.kernel.simd.elementary import exp, log
from bayes_pblsgm.kernel.simd.lanes import Lanes, absolute, fill, if_less, sqrt

_PIVOT, _ROOT_2PI = 5.0, math.sqrt(2 * math.pi)


def _mills_series() -> tuple[float, ...]:
    """A polynomial in ``(x - _PIVOT) / (x + _PIVOT)`` for ``Φ(-x) exp(x²/2) (x + _PIVOT)``, good to 13 digits."""

    y = chebyshev.chebpts1(19)
    x = _PIVOT * (1 + y) / (1 - y)
    series = chebyshev.chebfit(y, 0.5 * erfcx(x / math.sqrt(2)) * (x + _PIVOT), len(y) - 1)
    return tuple(chebyshev.cheb2poly(series)[::-1].tolist())


_SERIES = _mills_series()


@inner
def scaled_cdf(x: Lanes) -> tuple[Lanes, Lanes, Lanes]:
    """R and q in ``Φ(x) = R exp(-q / 2)``, which never underflow; and the inverse Mills ratio ``φ(x) / Φ(x)``."""
    inverse, series, density = 1.0 / (absolute(x) + _PIVOT), fill(0.0), exp(-0.5 * x * x)
    y = 1.0 - 2 * _PIVOT * inverse
    for term in _SERIES:
        series = series * y + term
    scaled = if_less(x, 0.0, series * inverse, 1.0 - series * inverse * density)
    return scaled, if_less(x, 0.0, x * x, 0.0), if_less(x, 0.0, 1.0, density) / (_ROOT_2PI * scaled)


@inner
def log_cdf(x: Lanes) -> tuple[Lanes, Lanes]:
    """log Φ(x), and its derivative."""
    scaled, square, ratio = scaled_cdf(x)
    return log(scaled) - 0.5 * square, ratio


@inner
def variance_lost(x: Lanes, ratio: Lanes) -> Lanes:
    """One less the variance of a standard normal that exceeds -x. `ratio` is as in `scaled_cdf`."""
    lost = ratio * (x + ratio)
    return if_less(lost, 0.0, 0.0, if_less(1.0, lost, 1.0, lost))  # Far out, rounding can leave that range.


@inner
def draw_above(bound: Lanes, noise: Lanes) -> Lanes:
    """A standard normal that exceeds `bound`, from standard normal `noise`, by Newton's method on the log tail."""
    target = log_cdf(0.0 - bound)[0] + log_cdf(noise)[0]
    z = sqrt(absolute(2.0 * target))  # It is above the root, from where the steps cannot overshoot.
    for _ in range(25):
        value, ratio = log_cdf(0.0 - z)
        z += (value - target) / ratio
    return z
