"""Growth that levels off: ``intercept + gain * (1 - exp(-rate * t))``."""

from collections.abc import Sequence

import numpy as np

from bayes_pblsgm.curves.base import Values
from bayes_pblsgm.curves.exponential import RATE, Exponential, exp_remainder
from bayes_pblsgm.curves.parameters import INTERCEPT, Parameter


class NegativeExponential(Exponential):
    rates_tried = (-2, -1, -0.6, -0.3, -0.1, 0.1, 0.3, 0.6, 1, 1.5, 2, 3, 4, 6)

    def loadings(self, t: Values, shapes: Sequence[Values]) -> list[Values]:
        # (1 - exp(-rate t)) / rate, whose coefficient is the slope at the average time. It tends to t at a rate of 0.
        (rate,) = shapes
        x = -rate * t
        return [1.0, t * (1 + x * exp_remainder(x))]

    def to_original(self, shapes: Sequence[Values], origin: float) -> list[list[Values]]:
        (rate,) = shapes
        return [self.loadings(origin, shapes), [0, np.exp(-rate * origin) / rate]]


NEGATIVE_EXPONENTIAL = NegativeExponential(
    name="negative_exponential",
    parameters=(INTERCEPT, Parameter("gain", "mean_slope", (0, -1), tied_to_shapes=True), RATE),
    description="a negative exponential curve with one rate for everybody",
    reparam_description="the level and the slope at the average time, and the rate",
    simpler="linear",
)
