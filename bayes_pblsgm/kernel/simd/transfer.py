"""Move parameters and people into a kernel's workspace, and results out of it."""

import numpy as np

from bayes_pblsgm.kernel.gaussian import residuals
from bayes_pblsgm.kernel.jit import helper, inner
from bayes_pblsgm.kernel.link import in_lanes
from bayes_pblsgm.kernel.serial import cells
from bayes_pblsgm.kernel.simd.blocks import Blocks
from bayes_pblsgm.kernel.simd.elementary import dot
from bayes_pblsgm.kernel.simd.lanes import (
    LANE_BYTES,
    WIDTH,
    Lanes,
    doubles_at,
    fill,
    gather,
    lane,
    no_unrolling,
    total,
    vector_at,
)
from bayes_pblsgm.kernel.simd.workspace import Sizes, Workspace, carve
from bayes_pblsgm.kernel.trace.program import INPUT, MEAN, OUTCOME, Program


@helper
def allocate(n: Sizes) -> tuple[np.ndarray, Workspace]:
    """A buffer, and a workspace that borrows it."""
    nowhere = 0 * n.slots  # A literal 0 would compile `carve` a second time.
    buffer = np.empty((carve(nowhere, n)[2] + LANE_BYTES) // 8)
    address = np.int64(buffer.ctypes.data).item()
    work, zeros, end = carve((address + LANE_BYTES - 1) // LANE_BYTES * LANE_BYTES, n)
    for i in range((end - zeros) // LANE_BYTES):
        vector_at(zeros)[i] = fill(0.0)
    return buffer, work


@helper
def load_population(
    work: Workspace, n: Sizes, program: Program, basis: np.ndarray, location: np.ndarray, chol: np.ndarray
) -> np.ndarray:
    """Load the parameters that everybody shares. Returns (mean, 1 + term): each mean, then the effects on it."""
    no_unrolling()
    flat, count = np.zeros(len(basis)), n.means * (1 + n.terms)
    for row in range(len(flat)):
        for column in range(len(location)):
            flat[row] += basis[row, column] * location[column]
    effects = flat[:count].reshape((n.means, 1 + n.terms))
    if n.serial:
        cells.load_population(work.serial, n, flat[count:], chol)
    if n.segments:
        in_lanes.load_population(work, n, program.segments, flat[count + n.outcomes * n.serial :])
    for i in range(len(program.constants)):
        work.constants[i][0] = fill(program.constants[i])
    for mean in range(n.means):
        work.means[mean][0] = fill(effects[mean, 0])
    return effects


@inner
def shape_of(blocks: Blocks, block: int) -> tuple[int, bool, int]:
    """Its number of slots, whether it is steady, and its kind."""
    return blocks.first_slot[block + 1] - blocks.first_slot[block], blocks.steady[block] != 0, blocks.kind[block]


@inner
def load_block(
    work: Workspace,
    n: Sizes,
    program: Program,
    blocks: Blocks,
    block: int,
    values: np.ndarray,
    effects: np.ndarray,
    precisions: np.ndarray,
) -> Lanes:
    """Load a block's inputs, its latent values less the offsets, and what its covariates add to each mean.

    Returns what the links' Jacobian adds to the deviance. The residuals' `precisions` show which values are observed.
    """
    times, design = doubles_at(blocks.times.ctypes.data, n.inputs), doubles_at(blocks.design.ctypes.data, n.terms)
    for slot in range(blocks.first_slot[block], blocks.first_slot[block + 1]):
        j, occasion = slot - blocks.first_slot[block], blocks.occasion[slot]
        for k in range(n.outcomes):
            work.times[k][j], work.values[k][j] = times[slot][k], gather(values, occasion, k, n.outcomes)
        for k in range(n.outcomes, n.inputs):
            work.times[k][j] = times[slot][k]
    jacobian = in_lanes.transform(work, n, program.segments, blocks, block, precisions) if n.segments else fill(0.0)
    for mean in range(n.means):
        shift = fill(0.0)
        for term in range(n.terms):
            shift += design[block][term] * effects[mean, 1 + term]
        work.shifts[mean][0] = shift
    for i in range(len(program.offsets)):
        mean, own = program.offsets[i, MEAN], work.values[program.offsets[i, OUTCOME]]
        coefficient, covariate = work.means[mean][0] + work.shifts[mean][0], work.times[program.offsets[i, INPUT]]
        for j in range(blocks.first_slot[block + 1] - blocks.first_slot[block]):
            own[j] -= coefficient * covariate[j]
    return -2.0 * jacobian


@inner
def differentiate_offsets(work: Workspace, program: Program, n_slots: int) -> None:
    """The gradient in the offsets' means, from We. Call it after the backward pass, which leaves zeros for them."""
    for i in range(len(program.offsets)):
        mean, covariate = program.offsets[i, MEAN], work.times[program.offsets[i, INPUT]]
        gradient = dot(covariate, work.weighted[program.offsets[i, OUTCOME]], n_slots)
        work.grad_means[mean][0], work.grad_shifts[mean][0] = gradient, gradient


@inner
def add_effect_gradient(work: Workspace, n: Sizes, blocks: Blocks, block: int, weight: Lanes) -> None:
    design = doubles_at(blocks.design.ctypes.data, n.terms)[block]
    for mean in range(n.means):
        work.grad_effects[mean][0] += weight * work.grad_means[mean][0]
        for term in range(n.terms):
            work.grad_effects[mean][1 + term] += weight * work.grad_shifts[mean][0] * design[term]


@inner
def scatter(target: np.ndarray, person: np.ndarray, count: int, start: int, stride: int, value: Lanes) -> None:
    for i in range(count):
        target[start + stride * person[i]] = lane(value, i)


@inner
def add_value_gradient(
    work: Workspace, n: Sizes, program: Program, blocks: Blocks, block: int, weight: Lanes, result: np.ndarray
) -> None:
    """Add ``-We``, through any link, to the flat (person * occasion * outcome) `result`. It is 0 in spare lanes."""
    for k in range(n.outcomes):
        linked = in_lanes.count_segments(program.segments, k)
        own = in_lanes.rows_of(work, k)[in_lanes.OF_VALUE] if linked else work.weighted[k]
        for slot in range(blocks.first_slot[block], blocks.first_slot[block + 1]):
            gradient = weight * own[slot - blocks.first_slot[block]]
            for i in range(WIDTH):
                result[blocks.occasion[slot, i] * n.outcomes + k] -= lane(gradient, i)


@helper
def collect_gradient(work: Workspace, n: Sizes, basis: np.ndarray, chol: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Sum over people, and return the gradients in the location and in the Cholesky factor."""
    grad_location, grad_chol = np.zeros(basis.shape[1]), np.zeros(chol.shape)
    for row in range(len(basis)):
        gradient = total(work.grad_effects[0][row])
        for column in range(len(grad_location)):
            grad_location[column] += gradient * basis[row, column]
    for p in range(n.factors - 1):
        for q in range(p + 1):
            grad_chol[p, q] = total(work.grad_chol[p][q])
    residuals.collect_gradient(work, chol, n.factors - 1, grad_chol)
    return grad_location, grad_chol
