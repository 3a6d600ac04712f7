"""Ψ's inverse, which the kernel computes once for everybody, and the gradient back through it."""

import math

import numpy as np

from bayes_pblsgm.kernel.jit import helper
from bayes_pblsgm.kernel.simd.lanes import no_unrolling

_WORST_CONDITION = 1e6  # Inverting Ψ loses about this factor of precision.


@helper
def invert_factors(chol: np.ndarray, first: int, stop: int) -> tuple[bool, np.ndarray, np.ndarray, float]:
    """Whether ``L = chol[first:stop, first:stop]`` is safe to invert; then L⁻¹, Ψ⁻¹ and log|Ψ|, indexed as `chol`."""
    no_unrolling()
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
def differentiate_inverted(grad_chol: np.ndarray, inverse: np.ndarray, first: int, stop: int, weight: float) -> None:
    """Replace the lower triangle of S, the weighted sum of ``C + uuᵀ``, by ``L⁻ᵀ(L⁻¹SL⁻ᵀ - weight I)``."""
    no_unrolling()
    left, whitened = np.zeros((stop, stop)), np.zeros((stop, stop))
    for p in range(first, stop):
        for q in range(first, stop):
            for i in range(first, p + 1):
                left[p, q] += inverse[p, i] * grad_chol[max(i, q), min(i, q)]
        whitened[p, p] = -weight
        for q in range(first, p + 1):
            for i in range(first, q + 1):
                whitened[p, q] += left[p, i] * inverse[q, i]
    for p in range(first, stop):
        for q in range(first, p + 1):
            grad_chol[p, q] = 0.0
            for i in range(p, stop):
                grad_chol[p, q] += inverse[i, p] * whitened[i, q]
