"""A block's distal values as independent standard normal residuals, and the gradient back through that.

Value j is ``mean_j + c_j @ u + error_j``, where u are a person's factor deviations and the errors have a covariance
Σ = KKᵀ. With ``h = K⁻¹c`` and ``r = K⁻¹(value - mean)``, the residuals ``e = r - h u`` are independent. Only the last
value, an event's log time, may be censored or have a delayed entry. The program computes each j's mean, c and row of Σ,
and leaves them in the registers that follow the columns' coefficients.
"""

import math
from typing import NamedTuple

import numpy as np

from bayes_pblsgm.kernel.distal.normal_tail import log_cdf
from bayes_pblsgm.kernel.jit import apart, inner
from bayes_pblsgm.kernel.simd.blocks import CENSORED, DISTAL_FIELDS, ENTRY, KNOWN, NO_ENTRY, VALUE, Blocks
from bayes_pblsgm.kernel.simd.elementary import add_multiple, dot, log, set_to_zero
from bayes_pblsgm.kernel.simd.lanes import (
    LaneMatrix,
    Lanes,
    LaneVector,
    after,
    doubles_at,
    fill,
    if_less,
    rows_after,
    sqrt,
    total,
)
from bayes_pblsgm.kernel.simd.workspace import Sizes, Workspace


class Distal(NamedTuple):
    """The parts of `Workspace.distal`."""

    # (distal, factor + 1): h and then r; and the posterior means of e times each of u, and then of e.
    whitened: LaneMatrix
    moments: LaneMatrix
    # (distal, distal), lower triangles: K⁻¹, and the posterior mean of ``eeᵀ - I``.
    inverse: LaneMatrix
    squares: LaneMatrix
    # (distal,): the precision of a normal observation that stands for each value, and its product with that.
    precision: LaneVector
    pull: LaneVector
    # (factor,)
    in_latents: LaneVector
    spare: LaneVector


@inner
def parts_of(work: Workspace, count: int) -> Distal:
    rows = work.distal
    vectors = rows_after(rows, 4 * count)
    squares = rows_after(rows, count), rows_after(rows, 2 * count), rows_after(rows, 3 * count)
    return Distal(rows, squares[0], squares[1], squares[2], vectors[0], vectors[1], vectors[2], vectors[3])


@inner
def record(blocks: Blocks, block: int, j: int) -> LaneVector:
    """The `DISTAL_FIELDS` of value j."""
    return after(doubles_at(blocks.distal.ctypes.data, blocks.distal.shape[1])[block], DISTAL_FIELDS * j)


@inner
def any_censored(blocks: Blocks, block: int, count: int) -> bool:
    return count > 0 and total(record(blocks, block, count - 1)[CENSORED]) > 0


@inner
def _outputs(registers: LaneMatrix, n: Sizes, j: int) -> LaneMatrix:
    """Value j's registers: its mean, c, and from `n.factors` on its row of Σ."""
    return rows_after(registers, n.columns + j * (n.factors + n.distal))


@inner
def _entry_score(work: Workspace, n: Sizes, entry: Lanes, chol: np.ndarray) -> tuple[Lanes, Lanes]:
    """How many marginal SDs the event's mean lies after `entry`, and that SD. Leaves Lᵀc in `in_latents`."""
    own, stop, g = _outputs(work.coefficients, n, n.distal - 1), n.factors - 1, parts_of(work, n.distal).in_latents
    for q in range(stop):
        g[q] = fill(0.0)
        for p in range(q, stop):
            g[q] += own[1 + p][0] * chol[p, q]
    sd = sqrt(own[stop + n.distal][0] + dot(g, g, stop))
    return (own[0][0] - entry) / sd, sd


@inner
def _any_enter(entry: Lanes) -> bool:
    return total(if_less(NO_ENTRY, entry, 1.0, 0.0)) > 0


@apart
def whiten(work: Workspace, n: Sizes, blocks: Blocks, block: int, chol: np.ndarray) -> Lanes:
    """Find h and r, which are 0 for a missing value. Returns the deviance's constant, with that of delayed entry."""
    own, stop, constant = parts_of(work, n.distal), n.factors - 1, fill(0.0)
    for j in range(n.distal):
        given, outputs, row, inverse = (
            record(blocks, block, j),
            _outputs(work.coefficients, n, j),
            own.spare,
            own.inverse,
        )
        for k in range(j):  # Row j of K, among the values that are known.
            row[k] = fill(0.0)
            for i in range(k + 1):
                row[k] += inverse[k][i] * outputs[n.factors + i][0] * given[KNOWN] * record(blocks, block, i)[KNOWN]
        pivot = if_less(0.5, given[KNOWN], outputs[n.factors + j][0], 1.0) - dot(row, row, j)
        scale = 1.0 / sqrt(pivot)
        constant += (given[KNOWN] - given[CENSORED]) * log(2 * math.pi * pivot)
        set_to_zero(inverse[j], j)
        inverse[j][j] = scale
        for p in range(stop):
            own.whitened[j][p] = scale * given[KNOWN] * outputs[1 + p][0]
        own.whitened[j][stop] = scale * given[KNOWN] * (given[VALUE] - outputs[0][0])
        for k in range(j):
            add_multiple(inverse[j], 0.0 - scale * row[k], inverse[k], k + 1)
            add_multiple(own.whitened[j], 0.0 - scale * row[k], own.whitened[k], n.factors)
    entry = record(blocks, block, n.distal - 1)[ENTRY]
    return constant + 2.0 * log_cdf(_entry_score(work, n, entry, chol)[0])[0] if _any_enter(entry) else constant


@apart
def differentiate(
    work: Workspace,
    n: Sizes,
    blocks: Blocks,
    block: int,
    chol: np.ndarray,
    inverted_from: int,
    weights: tuple[Lanes, Lanes],
) -> None:
    """From `moments` and `squares`, find the gradients in the program's outputs, and add that of delayed entry in Ψ.

    `weights` are the one that the moments already hold, and the one for Ψ's gradient. From row and column
    `inverted_from` on, that takes the form of `woodbury.add_gradient` for an inverted Ψ.
    """
    own, stop = parts_of(work, n.distal), n.factors - 1
    for j in range(n.distal):
        gradient, row = _outputs(work.grad_coefficients, n, j), own.spare
        for p in range(n.factors):
            value = fill(0.0)
            for k in range(j, n.distal):
                value += own.inverse[k][j] * own.moments[k][p]
            gradient[(p + 1) % n.factors][0] = value
        for i in range(n.distal):
            row[i] = fill(0.0)
            for k in range(j, n.distal):
                row[i] += own.inverse[k][j] * own.squares[max(k, i)][min(k, i)]
        for other in range(j + 1):
            value = fill(0.0)
            for i in range(other, n.distal):
                value += row[i] * own.inverse[i][other]
            gradient[n.factors + other][0] = value * (0.5 if other == j else 1.0)
    entry, last = record(blocks, block, n.distal - 1)[ENTRY], n.distal - 1
    if not _any_enter(entry):
        return
    (x, sd), g, spread = _entry_score(work, n, entry, chol), own.in_latents, own.spare
    outputs, gradient, ratio = (
        _outputs(work.coefficients, n, last),
        _outputs(work.grad_coefficients, n, last),
        log_cdf(x)[1],
    )
    twice = ratio * x / (sd * sd)  # The gradient in the marginal variance.
    gradient[0][0] -= weights[0] * ratio / sd
    gradient[n.factors + last][0] += 0.5 * weights[0] * twice
    for p in range(stop):
        spread[p] = fill(0.0)
        for q in range(p + 1):
            gradient[1 + p][0] += weights[0] * twice * g[q] * chol[p, q]
            spread[p] += g[q] * (chol[p, q] if q >= inverted_from else 0.0)
        for q in range(p + 1):
            product = spread[p] * spread[q] if q >= inverted_from else outputs[1 + p][0] * g[q]
            work.grad_chol[p][q] += weights[1] * twice * product
