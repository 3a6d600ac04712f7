"""Straight lines and parabolas."""

from collections.abc import Sequence
from math import comb

from bayes_pblsgm.curves.base import Curve, Values
from bayes_pblsgm.curves.parameters import INTERCEPT, SLOPE, Parameter


class Polynomial(Curve):
    def loadings(self, t: Values, shapes: Sequence[Values]) -> list[Values]:
        return [1.0, *(t**power for power in range(1, len(self.parameters)))]

    def to_original(self, shapes: Sequence[Values], origin: float) -> list[list[Values]]:
        powers = range(len(self.parameters))
        return [[comb(j, i) * origin ** (j - i) if j >= i else 0.0 for j in powers] for i in powers]


LINEAR = Polynomial(
    name="linear",
    parameters=(INTERCEPT, SLOPE),
    description="a straight line",
    reparam_description="the level at the average time, and the slope",
)
QUADRATIC = Polynomial(
    name="quadratic",
    parameters=(INTERCEPT, SLOPE, Parameter("quadratic", "quadratic", (-2, -2))),
    description="a quadratic curve",
    reparam_description="the level and the slope at the average time, and the quadratic term",
    simpler="linear",
)
