"""What the kernel computes once for everybody, and the gradient back through it.

Parameters arrive in the article's frame, where the level is the value at the mean knot. The
passes over people want it at time 0, which is the same for every knot.
"""

import math

import numpy as np

from bayes_pblsgm.likelihood.bends import BILINEAR
from bayes_pblsgm.likelihood.blocks import BEND, FAMILY, LEVEL, SHAPE, SLOPE
from bayes_pblsgm.likelihood.jit import helper

_WORST_CONDITION = 1e6  # Inverting Ψ loses about this factor of precision.


@helper
def move_level(coefficients: np.ndarray, chol: np.ndarray, layout: np.ndarray) -> None:
    """Move each level from the mean knot to time 0, in place. `chol` stays lower triangular."""
    for k in range(len(layout)):
        if layout[k, FAMILY] == BILINEAR:
            knot = coefficients[k, SHAPE, 0]
            coefficients[k, LEVEL, 0] -= knot * (coefficients[k, SLOPE, 0] - coefficients[k, BEND, 0])
            for q in range(len(chol)):
                chol[layout[k, LEVEL], q] -= knot * (chol[layout[k, SLOPE], q] - chol[layout[k, BEND], q])


@helper
def differentiate_level(
    coefficients: np.ndarray, chol: np.ndarray, layout: np.ndarray, gradient: np.ndarray, in_chol: np.ndarray
) -> None:
    """Carry the gradients in the coefficients and in `chol` back through `move_level`, in place."""
    for k in range(len(layout)):
        if layout[k, FAMILY] == BILINEAR:
            knot, in_level = coefficients[k, SHAPE, 0], gradient[k, LEVEL, 0]
            gradient[k, SLOPE, 0] -= knot * in_level
            gradient[k, BEND, 0] += knot * in_level
            gradient[k, SHAPE, 0] -= in_level * (coefficients[k, SLOPE, 0] - coefficients[k, BEND, 0])
            level, slope, bend = layout[k, LEVEL], layout[k, SLOPE], layout[k, BEND]
            for q in range(level):
                gradient[k, SHAPE, 0] -= in_chol[level, q] * (chol[slope, q] - chol[bend, q])
                if q <= slope:
                    in_chol[slope, q] -= knot * in_chol[level, q]
                in_chol[bend, q] += knot * in_chol[level, q]


@helper
def residual_precisions(chol: np.ndarray, start: int, masks: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Invert Θ, whose Cholesky factor is ``chol[start:, start:]``, for each pattern of observed outcomes.

    Returns the (pattern, outcome, outcome) precisions, zero where unobserved, and each pattern's
    ``log|2πΘ|``, which is not finite if Θ is singular.
    """
    n_patterns, n_outcomes = masks.shape
    precisions, constants = np.zeros((n_patterns, n_outcomes, n_outcomes)), np.zeros(n_patterns)
    for pattern in range(n_patterns):
        matrix = precisions[pattern]
        for p in range(n_outcomes):
            for q in range(n_outcomes):
                if masks[pattern, p] and masks[pattern, q]:
                    for i in range(start, len(chol)):
                        matrix[p, q] += chol[start + p, i] * chol[start + q, i]
        for i in range(n_outcomes):  # Gauss-Jordan, which needs no pivoting on a positive definite matrix.
            if masks[pattern, i]:
                pivot, matrix[i, i] = matrix[i, i], 1.0
                constants[pattern] += math.log(2 * math.pi * pivot)
                for q in range(n_outcomes):
                    matrix[i, q] /= pivot
                for p in range(n_outcomes):
                    if p != i:
                        multiple, matrix[p, i] = matrix[p, i], 0.0
                        for q in range(n_outcomes):
                            matrix[p, q] -= multiple * matrix[i, q]
    return precisions, constants


@helper
def invert_factors(chol: np.ndarray, first: int, stop: int) -> tuple[bool, np.ndarray, np.ndarray, float]:
    """Whether ``L = chol[first:stop, first:stop]`` is safe to invert; then L⁻¹, Ψ⁻¹ and log|Ψ|, indexed as `chol`."""
    inverse, precision, log_determinant = np.zeros((stop, stop)), np.zeros((stop, stop)), 0.0
    for p in range(first, stop):
        log_determinant += math.log(chol[p, p] ** 2)
        for q in range(first, p + 1):
            value = 1.0 if p == q else 0.0
            for i in range(q, p):
                value -= chol[p, i] * inverse[i, q]
            inverse[p, q] = value / chol[p, p]
    variance = trace = 0.0
    for p in range(first, stop):
        for q in range(first, p + 1):
            variance += chol[p, q] ** 2
            for i in range(p, stop):
                precision[p, q] += inverse[i, p] * inverse[i, q]
        trace += precision[p, p]
    return trace * max(variance, 1.0) < _WORST_CONDITION, inverse, precision, log_determinant


@helper
def differentiate_inverted(in_chol: np.ndarray, inverse: np.ndarray, first: int, stop: int, weight: float) -> None:
    """Replace the lower triangle of S, the weighted sum of ``C + uuᵀ``, by ``L⁻ᵀ(L⁻¹SL⁻ᵀ - weight I)``."""
    left, whitened = np.zeros((stop, stop)), np.zeros((stop, stop))
    for p in range(first, stop):
        for q in range(first, stop):
            for i in range(first, p + 1):
                left[p, q] += inverse[p, i] * in_chol[max(i, q), min(i, q)]
        whitened[p, p] = -weight
        for q in range(first, p + 1):
            for i in range(first, q + 1):
                whitened[p, q] += left[p, i] * inverse[q, i]
    for p in range(first, stop):
        for q in range(first, p + 1):
            in_chol[p, q] = 0.0
            for i in range(p, stop):
                in_chol[p, q] += inverse[i, p] * whitened[i, q]
