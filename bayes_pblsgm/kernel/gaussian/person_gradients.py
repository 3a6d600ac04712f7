"""Per-person gradients, stored so that they can be weighted afterwards.

A person's weight in a latent class is known only once every class has given their density. Without stored
gradients, each class would need one pass for the densities and another for the gradient.

`grads` is (block, entry, WIDTH). Its entries are the workspace's sums: `grad_effects`, then the lower
triangles of `grad_chol` and `grad_residual`. The grid adds its own after those.
"""

import numpy as np

from bayes_pblsgm.errors import InputError
from bayes_pblsgm.kernel.gaussian import population
from bayes_pblsgm.kernel.jit import entry, helper, inner
from bayes_pblsgm.kernel.shape_checks import OTHER_DATA
from bayes_pblsgm.kernel.simd.lanes import (
    WIDTH,
    LaneVector,
    after,
    doubles_at,
    fill,
    gather,
    matrix_at,
    total,
    vector_at,
)
from bayes_pblsgm.kernel.simd.workspace import Workspace


@inner
def count_entries(n_rows: int, n_factors: int, n_outcomes: int) -> int:
    """The length of one person's gradient, for a basis with `n_rows` rows."""
    return n_rows + (n_factors * (n_factors + 1) + n_outcomes * (n_outcomes + 1)) // 2


@inner
def move(source: LaneVector, target: LaneVector, count: int) -> LaneVector:
    """Move `count` entries from `source` to `target`, zero them in `source`, and return the rest of `target`."""
    for i in range(count):
        target[i], source[i] = source[i], fill(0.0)
    return after(target, count)


@inner
def store_block(
    work: Workspace, grads: np.ndarray, block: int, n_rows: int, n_factors: int, n_outcomes: int
) -> LaneVector:
    """Move a block's gradients into `grads`, and return where further entries go."""
    page = move(work.grad_effects[0], doubles_at(grads.ctypes.data, grads.shape[1])[block], n_rows)
    for p in range(n_factors):
        page = move(work.grad_chol[p], page, p + 1)
    for k in range(n_outcomes):
        page = move(work.grad_residual[k], page, k + 1)
    return page


@helper
def weighted_sum(
    grads: np.ndarray, person: np.ndarray, weights: np.ndarray, basis: np.ndarray, chol: np.ndarray, n_factors: int
) -> tuple[np.ndarray, np.ndarray, np.ndarray, float]:
    """Sum with (person,) `weights`: the gradients in location and `chol`, any further entries, and the total weight."""
    (n_blocks, size, width), n_outcomes = grads.shape, len(chol) - n_factors
    used = count_entries(len(basis), n_factors, n_outcomes)
    wrong = person.shape != (n_blocks, WIDTH) or width != WIDTH or size < used or min(n_factors, n_outcomes) < 0
    for i in person.ravel():
        wrong |= not 0 <= i < len(weights)
    if wrong or chol.shape[1] != len(chol):
        raise InputError(OTHER_DATA)
    buffer, all_weight = np.zeros((size, WIDTH)), fill(0.0)
    lanes, pages = vector_at(buffer.ctypes.data), matrix_at(grads.ctypes.data, size)
    for block in range(n_blocks):
        weight = gather(weights, person[block], 0, 1)
        all_weight += weight
        for i in range(size):
            lanes[i] += weight * pages[block][i]
    sums = np.empty(size)
    for i in range(size):
        sums[i] = total(lanes[i])
    buffer[0, 0] = 0.0  # numba frees an array after its last use, and `lanes` only borrows this one.

    grad_location, grad_chol, at = np.zeros(basis.shape[1]), np.zeros(chol.shape), len(basis)
    for row in range(len(basis)):
        for column in range(len(grad_location)):
            grad_location[column] += sums[row] * basis[row, column]
    for p in range(n_factors):
        for q in range(p + 1):
            grad_chol[p, q] = sums[at]
            at += 1
    for k in range(n_outcomes):
        for other in range(n_outcomes):
            grad_theta = sums[at + max(k, other) * (max(k, other) + 1) // 2 + min(k, other)]
            for q in range(n_factors, n_factors + k + 1):
                grad_chol[n_factors + k, q] += grad_theta * chol[n_factors + other, q]
    return grad_location, grad_chol, sums[used:], total(all_weight)


@entry
def weighted_gradient(
    grads: np.ndarray, person: np.ndarray, weights: np.ndarray, basis: np.ndarray, chol: np.ndarray, n_factors: int
) -> tuple[np.ndarray, np.ndarray]:
    """The gradients in location and `chol` from per-person ones, without exact knots. `person` is as in `Blocks`."""
    grad_location, grad_chol, _, all_weight = weighted_sum(grads, person, weights, basis, chol, n_factors)
    first = 0 * n_factors  # A literal would compile the helpers again.
    inverted, inverse, _, _ = population.invert_factors(chol, first, n_factors)
    if inverted:
        population.differentiate_inverted(grad_chol, inverse, first, n_factors, all_weight)
    return grad_location, grad_chol
