"""Two straight lines that meet at a knot."""

import numpy as np

from bayes_pblsgm.curves.base import Curve, Family, Knot, matrix


class Bilinear(Curve):
    def bend(self, t: np.ndarray, shape: np.ndarray) -> np.ndarray:
        return np.abs(t - shape) - shape

    def to_original(self, shape: np.ndarray, origin: float) -> np.ndarray:
        # This is the article's ∇h. Its printed ∇f is not the inverse, and is never used.
        back = origin - shape
        return matrix([[1, back, -back], [0, 1, -1], [0, 1, 1]], shape)

    def trajectory(self, t: np.ndarray, factors: list[np.ndarray]) -> np.ndarray:
        intercept, slope1, slope2, knot = factors
        return intercept + slope1 * np.minimum(t, knot) + slope2 * np.maximum(t - knot, 0)


def _bilinear(name: str, knot: Knot, simpler: str) -> Bilinear:
    return Bilinear(
        name=name,
        family=Family.BILINEAR,
        names=("intercept", "slope1", "slope2", "knot"),
        reparam_names=("level", "mean_slope", "half_difference", "knot"),
        time_powers=(0, -1, -1, 1),
        reparam_time_powers=(0, -1, -1, 1),
        knot=knot,
        simpler=simpler,
    )


FIXED_KNOT = _bilinear("fixed_knot", Knot.FIXED, simpler="linear")
RANDOM_KNOT = _bilinear("random_knot", Knot.LINEARISED, simpler="fixed_knot")
EXACT_KNOT = _bilinear("exact_knot", Knot.EXACT, simpler="fixed_knot")
