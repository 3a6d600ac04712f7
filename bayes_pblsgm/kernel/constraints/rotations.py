"""Build a Cholesky factor from standard deviations and partial correlations.

Each partial correlation is the sine of one Givens rotation of the identity. A row of `plan` is
``(first row, stop row, from column, to column)``: which rows rotate, and in which plane.
`partials` are the partial correlations mapped to (0, 1), where their Beta priors live. The factor is then `mixed`.
"""

import math

import numpy as np

from bayes_pblsgm.errors import InputError
from bayes_pblsgm.kernel.constraints.mixing import mixed, unmixed_gradient
from bayes_pblsgm.kernel.jit import entry, helper
from bayes_pblsgm.kernel.shape_checks import OTHER_DATA


@helper
def _rotate(matrix: np.ndarray, plan: np.ndarray, step: int, partial: float, direction: float) -> None:
    sine, cosine = direction * (2 * partial - 1), 2 * math.sqrt(partial * (1 - partial))
    source, target = plan[step, 2], plan[step, 3]
    for row in range(plan[step, 0], plan[step, 1]):
        a, b = matrix[row, source], matrix[row, target]
        matrix[row, source], matrix[row, target] = cosine * a - sine * b, sine * a + cosine * b


@helper
def _cholesky(sd: np.ndarray, partials: np.ndarray, plan: np.ndarray, mixing: np.ndarray) -> np.ndarray:
    """The Cholesky factor before `mixing` is applied. Checks the shapes of all arguments."""
    wrong = plan.shape != (len(partials), 4) or (len(mixing) > 0 and mixing.shape != (len(sd), len(sd)))
    for step in range(0 if wrong else len(plan)):
        first, stop, source, target = plan[step, 0], plan[step, 1], plan[step, 2], plan[step, 3]
        wrong |= min(first, source, target) < 0 or max(stop - 1, source, target) >= len(sd)
    if wrong:
        raise InputError(OTHER_DATA)
    chol = np.zeros((len(sd), len(sd)))
    for row in range(len(sd)):
        chol[row, row] = sd[row]
    for step in range(len(plan)):
        _rotate(chol, plan, step, partials[step], 1.0)
    return chol


@entry
def cholesky(sd: np.ndarray, partials: np.ndarray, plan: np.ndarray, mixing: np.ndarray) -> np.ndarray:
    """The lower triangular factor whose rows, before any `mixing`, have the lengths `sd`."""
    chol = _cholesky(sd, partials, plan, mixing)
    return mixed(chol, mixing)[0] if len(mixing) else chol


@entry
def cholesky_pullback(
    sd: np.ndarray, partials: np.ndarray, plan: np.ndarray, mixing: np.ndarray, grad_chol: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The gradients in `sd` and `partials`, from the gradient in the factor."""
    chol, gradient = _cholesky(sd, partials, plan, mixing), grad_chol.copy()
    if gradient.shape != chol.shape:
        raise InputError(OTHER_DATA)
    if len(mixing):
        gradient = unmixed_gradient(chol, mixing, gradient)
    grad_sd, grad_partials = np.zeros(len(sd)), np.zeros(len(partials))
    for step in range(len(plan) - 1, -1, -1):
        partial, source, target = partials[step], plan[step, 2], plan[step, 3]
        for row in range(plan[step, 0], plan[step, 1]):
            grad_angle = gradient[row, target] * chol[row, source] - gradient[row, source] * chol[row, target]
            grad_partials[step] += grad_angle / math.sqrt(partial * (1 - partial))
        _rotate(chol, plan, step, partial, -1.0)
        _rotate(gradient, plan, step, partial, -1.0)
    for row in range(len(sd)):
        grad_sd[row] = gradient[row, row]
    return grad_sd, grad_partials
