"""Sums of products, exp and log on lanes. LLVM's own exp and log would call the C library once for each lane."""

import math

from bayes_pblsgm.kernel.jit import inner
from bayes_pblsgm.kernel.simd.lanes import LaneMatrix, Lanes, LaneVector, after, exponent, fill, if_less, power_of_two
from bayes_pblsgm.kernel.simd.precision import by_precision

# Adding this rounds a float to a whole number, which then stands in the lowest bits.
_ROUNDER = by_precision(1.5 * 2.0**52, 1.5 * 2.0**23)
# The log of 2 in two parts. The first times an exponent is exact.
_LOG_2 = by_precision(6.93147180369123816490e-01, 355 / 512)
_LOG_2_REST = by_precision(1.90821492927058770002e-10, math.log(2) - 355 / 512)
_EXP_SERIES = by_precision(*(tuple(1 / math.factorial(power) for power in range(most, -1, -1)) for most in (13, 7)))
_LOG_SERIES = by_precision(*(tuple(2 / power for power in range(most, 0, -2)) for most in (21, 9)))
# Single precision stops early, since products of smaller numbers would be subnormal, which is slow.
_LARGEST_POWER, _LARGEST = by_precision(708.0, 40.0), by_precision(1e300, 1e37)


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
    """The exponential, accurate to the last digit within `_LARGEST_POWER` of 0."""
    x = clip(x, _LARGEST_POWER)
    rounded = x * (1 / math.log(2)) + _ROUNDER
    doublings = rounded - _ROUNDER
    rest, series = x - doublings * _LOG_2 - doublings * _LOG_2_REST, fill(0.0)
    for term in _EXP_SERIES:
        series = series * rest + term
    return series * power_of_two(rounded)


@inner
def log(x: Lanes) -> Lanes:
    """The logarithm, accurate to the last digit up to `_LARGEST` and down to its inverse. Beyond, NaN rejects it."""
    doublings = exponent(x * math.sqrt(2))
    near_one = x * power_of_two(_ROUNDER - doublings)
    ratio, series = (near_one - 1.0) / (near_one + 1.0), fill(0.0)
    for term in _LOG_SERIES:
        series = series * (ratio * ratio) + term
    result = doublings * _LOG_2 + (ratio * series + doublings * _LOG_2_REST)
    return if_less(1 / _LARGEST, x, if_less(x, _LARGEST, result, math.nan), math.nan)
