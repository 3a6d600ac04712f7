"""The residual structure: one covariance Θ between the outcomes of an occasion, and any `serial` part over time.

Only this file and `kernel.serial` know a person's residual covariance R = W⁻¹. It turns loadings Z and residuals r
into the moments that `woodbury` takes, and the factors' distribution back into gradients in Z and in Θ. In the
workspace, a matrix for each occasion has its entry (k, other) in the row ``k * n_outcomes + other``.

In a `steady` block each person's W is the same at every occasion. It is then held in the first slot alone, and taken
out of the sums.
"""

import math

import numpy as np

from bayes_pblsgm.kernel.jit import helper, inner, spliced
from bayes_pblsgm.kernel.serial import cells, direct, filtered, moments, products
from bayes_pblsgm.kernel.serial.layout import DIRECT, FILTERED, INDEPENDENT
from bayes_pblsgm.kernel.simd.blocks import Blocks
from bayes_pblsgm.kernel.simd.elementary import dot
from bayes_pblsgm.kernel.simd.lanes import WIDTH, Lanes, LaneVector, after, fill, gather, if_less, no_unrolling, total
from bayes_pblsgm.kernel.simd.precision import by_precision
from bayes_pblsgm.kernel.simd.workspace import Sizes, Workspace
from bayes_pblsgm.kernel.trace.program import AS_A_WHOLE, FACTOR, FREELY, MOVES, Program

# Beyond these, double precision has no units digit, and single precision errs by a few thousandths.
_MOST_SQUARES = by_precision(1e16, 5e4)


@helper
def prepare(chol: np.ndarray, start: int, masks: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Invert Θ, whose Cholesky factor is ``chol[start:, start:]``, for each pattern of observed outcomes.

    Returns the (pattern, outcome, outcome) precisions, zero where unobserved, and each pattern's
    ``log|2πΘ|``, which is not finite if Θ is singular.
    """
    no_unrolling()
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


@inner
def load(work: Workspace, n: Sizes, blocks: Blocks, block: int, precisions: np.ndarray, constants: np.ndarray) -> Lanes:
    """Load a block's residual precisions, as `prepare` gave them, and return each person's ``log|2πR|``."""
    n_outcomes, first = precisions.shape[1], blocks.first_slot[block]
    n_slots, constant = blocks.first_slot[block + 1] - first, fill(0.0)
    for j in range(min(1, n_slots) if blocks.steady[block] else n_slots):
        pattern = blocks.pattern[first + j]
        differences = 0
        for i in range(WIDTH):
            differences |= pattern[i] ^ pattern[0]
        constant += gather(constants, pattern, 0, 1) if differences else fill(constants[pattern[0]])
        for k in range(n_outcomes):
            for other in range(k + 1):
                if differences:
                    value = gather(precisions, pattern, k * n_outcomes + other, n_outcomes * n_outcomes)
                else:
                    value = fill(precisions[pattern[0], k, other])
                work.precision[k * n_outcomes + other][j], work.precision[other * n_outcomes + k][j] = value, value
    constant = constant * float(n_slots) if blocks.steady[block] else constant
    return constant if blocks.kind[block] == INDEPENDENT else cells.load(work, n, blocks, block, constant)


@inner
def cancellation_penalty(squares: Lanes) -> Lanes:
    """A penalty on the deviance: 0, or infinity if `squares` (rᵀWr) is so large that cancellation would ruin it.

    The rounding error can have either sign, and so pass for a perfect fit.
    """
    return if_less(squares, _MOST_SQUARES, 0.0, math.inf)


@inner
def _weigh_residuals(work: Workspace, n_outcomes: int, n_slots: int, steady: bool) -> None:
    for k in range(n_outcomes):
        for j in range(n_slots):
            weighted = fill(0.0)
            for other in range(n_outcomes):
                weighted += work.precision[k * n_outcomes + other][0 if steady else j] * work.residuals[other][j]
            work.weighted[k][j] = weighted


@inner
def sum_moments(work: Workspace, program: Program, n_slots: int, steady: bool, kind: int) -> Lanes:
    """Find A = ZᵀWZ and b = ZᵀWr, and return rᵀWr."""
    first_column, columns, n_outcomes = program.first_column, program.columns, len(program.first_column) - 1
    if kind == FILTERED:
        return moments.sum_moments(work, first_column, columns, n_slots)
    if kind == DIRECT:
        direct.whiten(work.serial, work.loadings, work.residuals, first_column, n_slots)
    z, squares = work.loadings, fill(0.0)
    _weigh_residuals(work, n_outcomes, n_slots, steady)
    for k in range(n_outcomes):
        squares += dot(work.residuals[k], work.weighted[k], n_slots)
        for column in range(first_column[k], first_column[k + 1]):
            p = columns[column, FACTOR]
            work.b[p] = dot(z[column], work.weighted[k], n_slots)
            for other in range(k + 1):
                w, own = work.precision[k * n_outcomes + other], z[column] if steady else work.scratch
                for j in range(0 if steady else n_slots):
                    own[j] = w[j] * z[column][j]
                for theirs in range(first_column[other], min(first_column[other + 1], column + 1)):
                    q, moment = columns[theirs, FACTOR], dot(own, z[theirs], n_slots)
                    if steady:
                        work.unweighted[column][theirs] = moment
                        moment *= w[0]
                    work.a[p][q], work.a[q][p] = moment, moment
    return squares


@inner
def _differentiate_columns(work: Workspace, program: Program, n_slots: int, steady: bool, all_move: bool) -> None:
    """Find the gradients in the coefficients, and in the loadings that move.

    They are ``ZᵀWe`` and ``We(coefficients + u)ᵀ - WZC``. Unless `steady`, this also leaves each occasion's
    ``eeᵀ + ZCZᵀ`` in ``work.spread``.
    """
    first_column, columns, n_outcomes = program.first_column, program.columns, len(program.first_column) - 1
    z, e, w, c = work.loadings, work.residuals, work.precision, work.scratch
    _weigh_residuals(work, n_outcomes, n_slots, steady)
    for k in range(n_outcomes):
        spreads = 0 if steady else k + 1
        for column in range(first_column[k], first_column[k + 1]):
            p, gradient = columns[column, FACTOR], work.grad_loadings[column]
            moves = all_move or columns[column, MOVES] == FREELY
            work.grad_coefficients[column][0] = work.score[p] = dot(z[column], work.weighted[k], n_slots)
            own = work.coefficients[column][0] + work.factors[p] + work.u[p]
            if columns[column, MOVES] == AS_A_WHOLE and not moves:
                level = columns[first_column[k], FACTOR]  # Its loading is 1, so its moments are sums over visits.
                summed = own * work.score[level]
                for theirs in range(len(columns)):
                    summed -= work.a[level][columns[theirs, FACTOR]] * work.c[p][columns[theirs, FACTOR]]
                for j in range(n_slots):
                    gradient[j] = fill(0.0) if j else summed
            for other in range(n_outcomes if moves else spreads):
                entry, start, stop = k * n_outcomes + other, first_column[other], first_column[other + 1]
                spread = work.spread[entry]
                for theirs in range(start, stop):
                    c[theirs] = work.c[p][columns[theirs, FACTOR]]
                for j in range(n_slots):
                    zc = fill(0.0)
                    for theirs in range(start, stop):
                        zc += z[theirs][j] * c[theirs]
                    if other < spreads:
                        spread[j] = z[column][j] * zc + (
                            spread[j] if column > first_column[k] else e[k][j] * e[other][j]
                        )
                    if moves:
                        so_far = gradient[j] if other else own * work.weighted[k][j]
                        gradient[j] = so_far - w[entry][0 if steady else j] * zc


@spliced
def _sum_spread(work: Workspace, program: Program, n_slots: int) -> None:
    """Put the sum of ``eeᵀ + ZCZᵀ`` over a steady block's occasions into the first slot of ``work.spread``."""
    first_column, columns, n_outcomes = program.first_column, program.columns, len(program.first_column) - 1
    for k in range(n_outcomes):
        for other in range(k + 1):
            value = dot(work.residuals[k], work.residuals[other], n_slots)
            for column in range(first_column[k], first_column[k + 1]):
                c = work.c[columns[column, FACTOR]]
                for theirs in range(first_column[other], first_column[other + 1]):
                    value += c[columns[theirs, FACTOR]] * work.unweighted[max(column, theirs)][min(column, theirs)]
            work.spread[k * n_outcomes + other][0] = value


@inner
def _add_gradient(work: Workspace, program: Program, n_slots: int, steady: bool, weight: Lanes) -> None:
    """Add twice the gradient in Θ, the sum over occasions of ``(W spread - I)W``, to its lower triangle."""
    w, product, n_outcomes = work.precision, work.scratch, len(program.first_column) - 1
    count, occasions_each = (1, float(n_slots)) if steady else (n_slots, 1.0)
    if steady:
        _sum_spread(work, program, n_slots)
    for k in range(n_outcomes):
        for q in range(n_outcomes):
            for j in range(count):
                value = fill(-occasions_each if q == k else 0.0)
                for p in range(n_outcomes):
                    value += w[k * n_outcomes + p][j] * work.spread[max(p, q) * n_outcomes + min(p, q)][j]
                product[j] = value
            for other in range(k + 1):
                work.grad_residual[k][other] += weight * dot(product, w[q * n_outcomes + other], count)


@spliced
def differentiate(work: Workspace, program: Program, n_slots: int, steady: bool, kind: int, weight: Lanes) -> None:
    """From e = r - Zu in ``work.residuals``, find the gradients in the columns and in R, and We in ``work.weighted``.

    `finish` must follow, once for the block.
    """
    if kind == FILTERED:
        moments.differentiate(work, program.first_column, program.columns, n_slots, kind, weight)
    else:
        _differentiate_columns(work, program, n_slots, steady, kind == DIRECT)
        _add_gradient(work, program, n_slots, steady, weight)
        if kind == DIRECT:
            direct.carry_back(work, program.first_column, n_slots, weight)


@spliced
def finish(work: Workspace, n: Sizes, blocks: Blocks, block: int, weight: Lanes) -> None:
    """Add a block's gradient in the serial parameters. `weight` is the sum over its nodes."""
    if blocks.kind[block] != INDEPENDENT:
        cells.add_gradient(work, n, blocks, block, weight)


@inner
def weigh(
    work: Workspace, n_outcomes: int, n_slots: int, steady: bool, kind: int, k: int, x: LaneVector, result: LaneVector
) -> None:
    """Add Wx to the flat (outcome * slot) `result`, for an x that is zero except in outcome k."""
    if kind == FILTERED:
        filtered.weigh(work.serial, n_outcomes, n_slots, k, x, result)
    elif kind == DIRECT:
        direct.weigh(work.serial, work.precision, n_outcomes, n_slots, steady, k, x, result)
    else:
        for other in range(n_outcomes):
            w, target = work.precision[k * n_outcomes + other], after(result, other * n_slots)
            for j in range(n_slots):
                target[j] += w[0 if steady else j] * x[j]


@inner
def add_products(work: Workspace, n_outcomes: int, n_slots: int, kind: int, a: LaneVector, b: LaneVector) -> None:
    """Update Θ's gradient for a term ``abᵀ + baᵀ`` of ``E[(We)(We)ᵀ]``. Twice the gradient in R is that less W."""
    if kind == INDEPENDENT:
        products.add_to_theta(work.grad_residual, n_outcomes, n_slots, a, b)
    else:
        products.add(work.serial, work.grad_residual, n_outcomes, n_slots, kind, a, b)


@inner
def subtract_precision(work: Workspace, n_outcomes: int, n_slots: int, steady: bool, kind: int, weight: Lanes) -> None:
    """Update Θ's gradient for the term -W (see `add_products`). `finish` does this for a filtered block."""
    for k in range(0 if kind == FILTERED else n_outcomes):
        for other in range(k + 1):
            for j in range(n_slots):
                work.grad_residual[k][other] -= weight * work.precision[k * n_outcomes + other][0 if steady else j]


@inner
def collect_gradient(work: Workspace, chol: np.ndarray, start: int, grad_chol: np.ndarray) -> None:
    """Sum Θ's gradient over people, and add the gradient in its Cholesky factor to ``grad_chol[start:, start:]``."""
    n_outcomes = len(chol) - start
    for k in range(n_outcomes):
        for other in range(n_outcomes):
            grad_theta = total(work.grad_residual[max(k, other)][min(k, other)])
            for q in range(start, start + k + 1):
                grad_chol[start + k, q] += grad_theta * chol[start + other, q]
