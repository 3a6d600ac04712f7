"""What curves with one exponential rate for everybody have in common."""

from collections.abc import Iterator, Mapping

import numpy as np

from bayes_pblsgm.curves.base import Curve, Interval, Values
from bayes_pblsgm.curves.parameters import Parameter, Variation
from bayes_pblsgm.curves.pooled_fit import Sample, Start

RATE = Parameter("rate", "rate", (-1, -1), Variation.COMMON, is_shape=True, mean_scale=1.5, takes_effects=False)


def exp_remainder(x: Values) -> Values:
    """``(exp(x) - 1 - x) / x²``, which is accurate and smooth through 0."""
    small = np.abs(x) < 0.01
    safe = np.where(small, 1.0, x)
    series = 1 / 2 + x * (1 / 6 + x * (1 / 24 + x * (1 / 120)))
    return np.where(small, series, (np.exp(safe) - 1 - safe) / safe**2)


class Exponential(Curve):
    """A curve with a rate. Its loadings tend to those of `simpler` at rate 0, so that an optimiser can cross 0."""

    rates_tried: tuple[float, ...]  # In standard units.

    def starts(self, sample: Sample, knot_bounds: np.ndarray) -> list[Start]:
        return [min((self.pooled_start(sample, [rate]) for rate in self.rates_tried), key=lambda start: start.error)]

    def impossible(self, outcome: str, means: Mapping[str, float]) -> str | None:
        reason = f"The rate of {outcome} cannot be 0, where the exponential term vanishes. Use the curve 'linear'."
        return reason if means["rate"] == 0 else None

    def doubts(self, outcome: str, means: Mapping[str, Interval], average_time: float) -> Iterator[tuple[str, str]]:
        rate, unbounded = means["rate"], [item.name for item in self.coefficients if not item.is_level]
        if rate.lower < 0 < rate.upper:
            yield (
                "rate",
                f"The rate of {outcome} may be zero, where there is no limit to its {' and '.join(unbounded)}, so "
                f"such estimates mean little. The fitted curve is sound. Try {self.simpler!r}, which is that limit.",
            )
        if abs(rate.estimate * average_time) > 20:
            yield (
                "overflow",
                f"The time origin is so far from the data that the intercept and {unbounded[-1]} of {outcome} "
                "overflow or vanish. Set time_origin near the first visit.",
            )
