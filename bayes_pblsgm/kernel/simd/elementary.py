"""Sums of products, exp and log on lanes. LLVM's own exp and log would call the C library once for each lane."""

import math

from bayes_pblsgm.kernel.jit import inner
from bayes_pblsgm.kernel.simd.lanes import LaneMatrix, Lanes, LaneVector, after, exponent, fill, if_less, power_of_two

_ROUNDER = 1.5 * 2.0**52  # Adding it rounds a float to a whole number, which then stands in the lowest bits.
_LOG_2, _LOG_2_REST = 6.93147180369123816490e-01, 1.90821492927058770002e-10  # The first times an exponent is exact.
_EXP_SERIES = tuple(1 / math.factorial(power) for power in range(13, -1, -1))
_LOG_SERIES = tuple(2 / power for power in range(21, 0, -2))


@inner
def dot(a: LaneVector, b: LaneVector, count: int) -> Lanes:
    result = fill(0.0)
    for j in range(count):
        result += a[j] * b[j]
    return result


@inner
def add_multiple(target: LaneVector, multiple: Lanes, source: LaneVector, count: int) -> None:
    for j in range(count):
        target[j] += multiple * source[j]


@inner
def add_combination(target: LaneVector, multiples: LaneVector, rows: LaneMatrix, n_rows: int, count: int) -> None:
    """Add each row times its multiple. Three entries go side by side, and stay in registers even with AVX2."""
    whole = count - count % 3
    for j in range(0, whole, 3):
        a, b, c = target[j], target[j + 1], target[j + 2]
        for i in range(n_rows):
            multiple, row = multiples[i], after(rows[i], j)
            a, b, c = a + multiple * row[0], b + multiple * row[1], c + multiple * row[2]
        target[j], target[j + 1], target[j + 2] = a, b, c
    for j in range(whole, count):
        a = target[j]
        for i in range(n_rows):
            a += multiples[i] * rows[i][j]
        target[j] = a


@inner
def set_to_zero(target: LaneVector, count: int) -> None:
    for j in range(count):
        target[j] = fill(0.0)


@inner
def clip(x: Lanes, limit: float) -> Lanes:
    return if_less(x, -limit, -limit, if_less(limit, x, limit, x))


@inner
def exp(x: Lanes) -> Lanes:
    """The exponential, accurate to the last digit for ``|x| < 708``."""
    x = clip(x, 708.0)
    rounded = x * (1 / math.log(2)) + _ROUNDER
    doublings = rounded - _ROUNDER
    rest, series = x - doublings * _LOG_2 - doublings * _LOG_2_REST, fill(0.0)
    for term in _EXP_SERIES:
        series = series * rest + term
    return series * power_of_two(rounded)


@inner
def log(x: Lanes) -> Lanes:
    """The logarithm, accurate to the last digit from 1e-300 to 1e300. Elsewhere NaN, which rejects such parameters."""
    doublings = exponent(x * math.sqrt(2))
    near_one = x * power_of_two(_ROUNDER - doublings)
    ratio, series = (near_one - 1.0) / (near_one + 1.0), fill(0.0)
    for term in _LOG_SERIES:
        series = series * (ratio * ratio) + term
    result = doublings * _LOG_2 + (ratio * series + doublings * _LOG_2_REST)
    return if_less(1e-300, x, if_less(x, 1e300, result, math.nan), math.nan)
