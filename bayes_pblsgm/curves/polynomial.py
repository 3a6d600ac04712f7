"""Straight lines and parabolas."""

import numpy as np

from bayes_pblsgm.curves.base import Curve, Family, matrix


class Polynomial(Curve):
    def bend(self, t: np.ndarray, shape: np.ndarray) -> np.ndarray:
        return t**2 * np.full_like(shape, self.family is Family.QUADRATIC)

    def to_original(self, shape: np.ndarray, origin: float) -> np.ndarray:
        return matrix([[1, origin, origin**2], [0, 1, 2 * origin], [0, 0, 1]], shape)

    def trajectory(self, t: np.ndarray, factors: list[np.ndarray]) -> np.ndarray:
        return sum((factor * t**power for power, factor in enumerate(factors[1:], 1)), factors[0])


LINEAR = Polynomial(
    name="linear",
    family=Family.LINEAR,
    names=("intercept", "slope"),
    reparam_names=("level", "mean_slope"),
    time_powers=(0, -1),
    reparam_time_powers=(0, -1),
)
QUADRATIC = Polynomial(
    name="quadratic",
    family=Family.QUADRATIC,
    names=("intercept", "slope", "quadratic"),
    reparam_names=("level", "mean_slope", "quadratic"),
    time_powers=(0, -1, -2),
    reparam_time_powers=(0, -1, -2),
    simpler="linear",
)
