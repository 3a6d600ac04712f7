"""A curve with more of everything than any real one: five coefficients, one of them common, and two knots."""

from dataclasses import replace
from itertools import combinations

import numpy as np

from bayes_pblsgm.curves.base import Curve
from bayes_pblsgm.curves.parameters import INTERCEPT, SLOPE, Parameter, Variation, knot


class TwoTurns(Curve):
    def loadings(self, t, shapes):
        return [1.0, t, *(np.maximum(t - turn, 0) for turn in shapes), t**2]

    def to_original(self, shapes, origin):
        return [[1, origin, 0, 0, origin**2], [0, 1, 0, 0, 2 * origin], *np.eye(5)[2:].tolist()]

    def anchor(self, shapes):
        return shapes[0]

    def starts(self, sample, knot_bounds):
        """One start for each of several pairs of knots, since the pooled error hardly tells them apart."""
        pairs = combinations(np.linspace(*knot_bounds[0], 6)[1:-1], 2)
        return sorted((self.pooled_start(sample, pair) for pair in pairs), key=lambda start: start.error)

    def slope_changes(self, means):
        return means[2:4]

    def with_knots(self, variation, *, only=None):
        knots = (replace(x, variation=variation) if only in (None, x.variation) else x for x in self.parameters[5:])
        return replace(self, parameters=(*self.parameters[:5], *knots))


def two_turns(name, first, second):
    changes = (Parameter(f"change{i}", f"change{i}", (-1, -1)) for i in (1, 2))
    curvature = Parameter("quadratic", "quadratic", (-2, -2), Variation.COMMON)
    parameters = (INTERCEPT, SLOPE, *changes, curvature, knot("knot1", first), knot("knot2", second))
    return TwoTurns(name, parameters, "two turns on a parabola", "invented ones")


def formula(t, intercept, slope, change1, change2, quadratic, knot1, knot2):
    turns = change1 * np.maximum(t - knot1, 0) + change2 * np.maximum(t - knot2, 0)
    return intercept + slope * t + quadratic * t**2 + turns


CURVES = {
    "two_linearised": two_turns("two_linearised", Variation.LINEARISED, Variation.LINEARISED),
    "fixed_then_exact": two_turns("fixed_then_exact", Variation.COMMON, Variation.EXACT),
    "exact_then_linearised": two_turns("exact_then_linearised", Variation.EXACT, Variation.LINEARISED),
}
