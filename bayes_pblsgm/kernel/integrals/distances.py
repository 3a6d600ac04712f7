"""Censored values as the positive *distances* that NUTS samples.

A value counts up from the lower end of its interval, or down from the upper end if that is the only one. Between two
ends it covers the share ``1 - exp(-distance / BEND)`` of the way, which is a logistic in NUTS's own coordinates.
"""

import math
from typing import NamedTuple

import numpy as np

from bayes_pblsgm.kernel.jit import inner

BEND = 0.15  # Of the softplus that keeps a distance positive: about half of a usual residual SD, in standard units.


class Limits(NamedTuple):
    """The end that each value counts from, its direction as -1 or 1, and the width of its interval."""

    ends: np.ndarray
    sides: np.ndarray
    widths: np.ndarray


def limits_of(intervals: np.ndarray) -> Limits:
    """From (2, ...) lower and upper bounds."""
    lower, upper = intervals[0], intervals[1]
    return Limits(np.where(np.isinf(lower), upper, lower), np.where(np.isinf(lower), -1, 1), upper - lower)


def to_distances(values: np.ndarray, intervals: np.ndarray) -> np.ndarray:
    ends, sides, widths = limits_of(intervals)
    way = (sides * (values - ends)).clip(1e-12)
    return np.where(np.isinf(widths), way, -BEND * np.log1p(-(way / widths).clip(max=1 - 1e-12)))


@inner
def along(distance: float, width: float) -> tuple[float, float, float]:
    """How far a value lies from its end, the derivative of that in the `distance`, and the derivative of its log."""
    if width == math.inf:
        return distance, 1.0, 0.0
    return -width * math.expm1(-distance / BEND), width / BEND * math.exp(-distance / BEND), -1 / BEND
