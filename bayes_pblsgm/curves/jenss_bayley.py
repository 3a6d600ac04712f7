"""A line plus an exponential: ``intercept + slope * t + amplitude * (exp(rate * t) - 1)``."""

from collections.abc import Sequence

import numpy as np

from bayes_pblsgm.curves.base import Values
from bayes_pblsgm.curves.exponential import RATE, Exponential, exp_remainder
from bayes_pblsgm.curves.parameters import INTERCEPT, SLOPE, Parameter


class JenssBayley(Exponential):
    rates_tried = (-6, -4, -3, -2, -1.5, -1, -0.6, -0.3, -0.1, 0.1, 0.3, 0.6, 1, 2)

    def loadings(self, t: Values, shapes: Sequence[Values]) -> list[Values]:
        (rate,) = shapes
        return [1.0, t, t**2 * exp_remainder(rate * t)]

    def to_original(self, shapes: Sequence[Values], origin: float) -> list[list[Values]]:
        (rate,) = shapes
        return [self.loadings(origin, shapes), [0, 1, -1 / rate], [0, 0, np.exp(rate * origin) / rate**2]]


JENSS_BAYLEY = JenssBayley(
    name="jenss_bayley",
    parameters=(INTERCEPT, SLOPE, Parameter("amplitude", "curvature", (0, -2), tied_to_shapes=True), RATE),
    description="a Jenss-Bayley curve with one rate for everybody",
    reparam_description="the level, the slope and the curvature at the average time, and the rate",
    simpler="quadratic",
)
