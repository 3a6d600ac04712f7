"""Each value's AR(1) coefficient, innovation SD, nugget and scale (see `layout`), and the gradient through them."""

import math

import numpy as np

from bayes_pblsgm.kernel.jit import apart, inner
from bayes_pblsgm.kernel.serial import filtered
from bayes_pblsgm.kernel.serial.layout import (
    CARRY,
    EARLIER,
    FILTERED,
    GAP,
    GRAD_CARRY,
    GRAD_NUGGET,
    GRAD_SHOCK,
    INVERSE_SCALE,
    NUGGET,
    OWN,
    PARAMETERS,
    REPEATS,
    SCALE,
    SHOCK,
    SHOCK_SLOPE,
    SPLINES,
    THETA,
)
from bayes_pblsgm.kernel.simd.blocks import Blocks
from bayes_pblsgm.kernel.simd.elementary import exp, log, set_to_zero
from bayes_pblsgm.kernel.simd.lanes import (
    LaneMatrix,
    Lanes,
    LaneVector,
    after,
    doubles_at,
    fill,
    if_less,
    sqrt,
)
from bayes_pblsgm.kernel.simd.workspace import Sizes, Workspace

_LEAST_SHOCK = 1e-16  # Squared. Repeats have none, and their logs must stay finite.


@apart
def load_population(rows: LaneMatrix, n: Sizes, parameters: np.ndarray, chol: np.ndarray) -> None:
    """Load Θ, and the flat `parameters` as log AR coefficients, nuggets' shares of variance and spline coefficients."""
    start = len(chol) - n.outcomes
    for k in range(n.outcomes):
        own = k * n.serial
        for i in range(n.serial):
            rows[PARAMETERS][own + i] = fill(parameters[own + i])
        logit = parameters[own + GAP]
        rows[PARAMETERS][own + GAP] = fill(min(logit, 0.0) - math.log1p(math.exp(-abs(logit))))
        rows[PARAMETERS][own + REPEATS] = fill(1 / (1 + math.exp(parameters[own + REPEATS])))
        for other in range(n.outcomes):
            value = 0.0
            for q in range(start, len(chol)):
                value += chol[start + k, q] * chol[start + other, q]
            rows[THETA][k * n.outcomes + other] = fill(value)


@inner
def _timing(blocks: Blocks, block: int, n: Sizes) -> LaneMatrix:
    """A block's `Blocks.timing`, as (slot, outcome * parameter) lanes."""
    length = n.outcomes * n.serial
    return doubles_at(blocks.timing.ctypes.data + blocks.first_slot[block] * blocks.timing.strides[0], length)


@apart
def _load(rows: LaneMatrix, timing: LaneMatrix, n: Sizes, n_slots: int, kind: int) -> Lanes:
    """Fill in a block's cells. Returns the scales' log determinant, plus the innovations' unless it is filtered."""
    added = fill(0.0)
    for k in range(n.outcomes):
        values, product, earlier = after(rows[PARAMETERS], k * n.serial), fill(1.0), fill(0.0)
        share = values[REPEATS] * timing[0][k * n.serial + REPEATS]
        nugget, rest = sqrt(share), sqrt(1.0 - share)
        for j in range(n_slots):
            own, cell, log_scale = after(timing[j], k * n.serial), k * n_slots + j, fill(0.0)
            for i in range(SPLINES, n.serial):
                log_scale += own[i] * values[i]
            inverse_scale = exp(0.0 - log_scale) if n.serial > SPLINES else fill(1.0)
            log_carry = if_less(own[GAP], 0.0, -700.0, own[GAP] * values[GAP])
            carry = if_less(log_carry, -40.0, 0.0, exp(if_less(log_carry, -40.0, -40.0, log_carry)))
            fresh = 1.0 - carry * carry
            fresh = if_less(fresh, _LEAST_SHOCK, _LEAST_SHOCK, fresh)
            shock = sqrt(fresh)
            both = 1.0 / (shock * inverse_scale)
            inverse_shock = both * inverse_scale
            rows[CARRY][cell], rows[SHOCK][cell], rows[SCALE][cell] = carry, shock * rest, both * shock
            rows[SHOCK_SLOPE][cell] = (carry * inverse_shock) * (carry * inverse_shock)
            if kind == FILTERED:
                rows[NUGGET][cell], rows[INVERSE_SCALE][cell], rows[GRAD_NUGGET][cell] = (
                    nugget,
                    inverse_scale,
                    fill(0.0),
                )
            else:
                rows[OWN][cell], rows[EARLIER][cell] = inverse_scale * inverse_shock, carry * inverse_shock * earlier
                earlier, product = inverse_scale, product * fresh
                if j % 16 == 15 or j == n_slots - 1:  # A longer product could underflow.
                    added, product = added + log(product), fill(1.0)
            added += 2.0 * log_scale
    set_to_zero(rows[GRAD_CARRY], n.outcomes * n_slots)
    set_to_zero(rows[GRAD_SHOCK], n.outcomes * n_slots)
    return added


@inner
def load(work: Workspace, n: Sizes, blocks: Blocks, block: int, independent: Lanes) -> Lanes:
    """Load a block's cells, and return ``log|2πR|``, given its value for `independent` residuals."""
    n_slots, kind = blocks.first_slot[block + 1] - blocks.first_slot[block], blocks.kind[block]
    added = _load(work.serial, _timing(blocks, block, n), n, n_slots, kind)
    if kind != FILTERED:
        return added + independent
    return added + filtered.prepare(work.serial, work.precision, n.outcomes, n_slots, blocks.steady[block] != 0)


@apart
def _collect(
    rows: LaneMatrix, timing: LaneMatrix, n: Sizes, n_slots: int, kind: int, weight: Lanes, result: LaneVector
) -> None:
    """Chain rule from the cells to the parameters. A scale multiplies its cell's terms and divides the next carry."""
    for k in range(n.outcomes):
        values, target = after(rows[PARAMETERS], k * n.serial), after(result, k * n.serial)
        grad_log_carry, grad_shocks, grad_nuggets, later = fill(0.0), fill(0.0), fill(0.0), fill(0.0)
        for j in range(n_slots - 1, -1, -1):
            own, cell = after(timing[j], k * n.serial), k * n_slots + j
            grad_carry, grad_shock, grad_nugget = rows[GRAD_CARRY][cell], rows[GRAD_SHOCK][cell], fill(0.0)
            if kind == FILTERED:
                grad_nugget = rows[GRAD_NUGGET][cell]
            else:
                grad_shock -= weight
            grad_log_carry += own[GAP] * (grad_carry - grad_shock * rows[SHOCK_SLOPE][cell])
            grad_scale = grad_carry + grad_shock + grad_nugget - later
            grad_shocks, grad_nuggets, later = grad_shocks + grad_shock, grad_nuggets + grad_nugget, grad_carry
            for i in range(SPLINES, n.serial):
                target[i] += grad_scale * own[i]
        share = values[REPEATS] * timing[0][k * n.serial + REPEATS]
        target[GAP] += grad_log_carry * (1.0 - exp(values[GAP]))
        target[REPEATS] += 0.5 * (share * grad_shocks - (1.0 - share) * grad_nuggets)


@inner
def add_gradient(work: Workspace, n: Sizes, blocks: Blocks, block: int, weight: Lanes) -> None:
    """Add the log determinant's gradient in a block's cells, and backpropagate the total to the serial parameters."""
    n_slots, kind = blocks.first_slot[block + 1] - blocks.first_slot[block], blocks.kind[block]
    if kind == FILTERED:
        filtered.subtract_precision(work.serial, work.grad_residual, n.outcomes, n_slots, weight)
    _collect(work.serial, _timing(blocks, block, n), n, n_slots, kind, weight, work.grad_effects[n.means])
