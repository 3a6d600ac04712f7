"""The Cholesky factor of linear combinations of variables, from that of the variables.

`mixing` is (combination, variable), and empty where there is nothing to do. Its product with the factor has entries
above the diagonal, which Givens rotations of the columns remove.
"""

import math

import numpy as np

from bayes_pblsgm.kernel.jit import helper, inner
from bayes_pblsgm.kernel.simd.lanes import no_unrolling


@inner
def _rotate(matrix: np.ndarray, i: int, j: int, cosine: float, sine: float) -> None:
    no_unrolling()
    for row in range(i, len(matrix)):
        a, b = matrix[row, i], matrix[row, j]
        matrix[row, i], matrix[row, j] = cosine * a + sine * b, cosine * b - sine * a


@helper
def mixed(chol: np.ndarray, mixing: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The Cholesky factor of ``mixing @ chol``'s covariance, and the rotations' (i, j, 2) cosines and sines, or 0."""
    no_unrolling()
    side, reach = len(mixing), 0
    result, rotations = np.zeros((side, side)), np.zeros((side, side, 2))
    for i in range(side):
        for k in range(side):
            if mixing[i, k]:
                for j in range(k + 1):
                    result[i, j] += mixing[i, k] * chol[k, j]
    for i in range(side):
        for k in range(reach + 1, side):  # An entry that only happens to be zero still has a gradient.
            reach = k if mixing[i, k] else reach
        for j in range(i + 1, reach + 1):
            length = math.sqrt(result[i, i] ** 2 + result[i, j] ** 2)
            if length > 0:
                rotations[i, j, 0], rotations[i, j, 1] = result[i, i] / length, result[i, j] / length
                _rotate(result, i, j, rotations[i, j, 0], rotations[i, j, 1])
                result[i, j] = 0.0
        rotations[i, i, 0] = -1.0 if result[i, i] < 0 else 1.0
        for row in range(i, side):
            result[row, i] *= rotations[i, i, 0]
    return result, rotations


@helper
def unmixed_gradient(chol: np.ndarray, mixing: np.ndarray, grad_result: np.ndarray) -> np.ndarray:
    """The gradient in the lower triangle of `chol`, from the gradient in the factor that `mixed` returns."""
    no_unrolling()
    (result, rotations), side = mixed(chol, mixing), len(mixing)
    gradient, grad_chol = grad_result.copy(), np.zeros((side, side))
    for i in range(side - 1, -1, -1):
        for row in range(i, side):
            result[row, i] *= rotations[i, i, 0]
            gradient[row, i] *= rotations[i, i, 0]
        for j in range(side - 1, i, -1):
            cosine, sine, grad_angle = rotations[i, j, 0], rotations[i, j, 1], 0.0
            gradient[i, j] = 0.0
            if cosine or sine:
                for row in range(i + 1, side):
                    grad_angle += gradient[row, i] * result[row, j] - gradient[row, j] * result[row, i]
                gradient[i, j] = grad_angle / result[i, i]
                _rotate(result, i, j, cosine, -sine)
                _rotate(gradient, i, j, cosine, -sine)
    for i in range(side):
        for k in range(side):
            if mixing[i, k]:
                for j in range(k + 1):
                    grad_chol[k, j] += mixing[i, k] * gradient[i, j]
    return grad_chol
