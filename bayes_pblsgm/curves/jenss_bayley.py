"""A line plus an exponential, fitted in a basis that tends to the quadratic as the rate nears 0."""

import numpy as np

from bayes_pblsgm.curves.base import Curve, Family, matrix


class JenssBayley(Curve):
    def bend(self, t: np.ndarray, shape: np.ndarray) -> np.ndarray:
        x = shape * t
        small = np.abs(x) < 1e-4
        safe = np.where(small, 1.0, x)
        return t**2 * np.where(small, 1 / 2 + x / 6 + x**2 / 24, (np.expm1(safe) - safe) / safe**2)

    def to_original(self, shape: np.ndarray, origin: float) -> np.ndarray:
        at_origin = self.bend(np.asarray(origin), shape)
        amplitude = np.exp(shape * origin) / shape**2
        return matrix([[1, origin, at_origin], [0, 1, -1 / shape], [0, 0, amplitude]], shape)

    def trajectory(self, t: np.ndarray, factors: list[np.ndarray]) -> np.ndarray:
        intercept, slope, amplitude, rate = factors
        return intercept + slope * t + amplitude * np.expm1(rate * t)


JENSS_BAYLEY = JenssBayley(
    name="jenss_bayley",
    family=Family.EXPONENTIAL,
    names=("intercept", "slope", "amplitude", "rate"),
    reparam_names=("level", "mean_slope", "curvature", "rate"),
    time_powers=(0, -1, 0, -1),
    reparam_time_powers=(0, -1, -2, -1),
    simpler="quadratic",
)
