"""The knots' axes, and the steps before and after a block's nodes, which are the same wherever the nodes lie."""

from typing import NamedTuple

import numpy as np

from bayes_pblsgm.errors import InputError
from bayes_pblsgm.kernel.distal import whitening
from bayes_pblsgm.kernel.gaussian import residuals
from bayes_pblsgm.kernel.grid import directions, latents
from bayes_pblsgm.kernel.grid.bends import CONSTANTS, HALF_WIDTH, NO_WIDTH, TIME, Bends
from bayes_pblsgm.kernel.grid.storage import ONE, Z1, Layout, Storage
from bayes_pblsgm.kernel.jit import helper, inner, spliced
from bayes_pblsgm.kernel.link import in_lanes
from bayes_pblsgm.kernel.shape_checks import OTHER_DATA, longest_step, registers_used
from bayes_pblsgm.kernel.simd import transfer
from bayes_pblsgm.kernel.simd.blocks import KNOWN, Blocks
from bayes_pblsgm.kernel.simd.lanes import LaneMatrix, Lanes, fill, total
from bayes_pblsgm.kernel.simd.workspace import Sizes, Workspace
from bayes_pblsgm.kernel.trace import interpreter
from bayes_pblsgm.kernel.trace.program import FACTOR, MEAN, OUTCOME, Program


class Axes(NamedTuple):
    """Per axis, the index of its outcome, knot, bend's column and width. With one knot, both axes are the same."""

    n_knots: int
    outcomes: np.ndarray
    means: np.ndarray
    columns: np.ndarray
    widths: np.ndarray


@helper
def checked_axes(program: Program, bends: Bends, n: Sizes) -> tuple[Axes, np.ndarray, int]:
    """Check the bends, and return the axes, their coefficients' rows in Ψ, and the registers that one needs."""
    n_knots, n_axes = len(program.exact), max(len(program.exact), 2)
    lengths = len(bends.column), len(bends.width), len(bends.constants), len(bends.first_instruction) - 1
    wrong = not n_knots or lengths != (n_knots, n_knots, n_axes, n_axes) or bends.instructions.shape[1] != 9
    if wrong or longest_step(bends.first_instruction, len(bends.instructions)) < 0:
        raise InputError(OTHER_DATA)
    registers = max(CONSTANTS + bends.constants.shape[1], registers_used(bends.instructions))
    b_rows, table = np.zeros(n_knots, np.int64), np.zeros((4, n_axes), np.int64)
    for axis in range(n_axes):
        k = min(axis, n_knots - 1)
        table[0, axis], table[1, axis] = program.exact[k, OUTCOME], program.exact[k, MEAN]
        table[2, axis], table[3, axis] = bends.column[k], bends.width[k]
        wrong |= not (0 <= bends.column[k] < n.columns and table[0, max(axis - 1, 0)] <= table[0, axis] < n.outcomes)
        wrong |= not NO_WIDTH <= bends.width[k] < n.means
        b_rows[k] = -1 if wrong else program.columns[bends.column[k], FACTOR]
        wrong |= not n_knots <= b_rows[k] < n.factors - 1
    if wrong or registers > 1000 or n.factors - 1 < 2 * n_knots:
        raise InputError(OTHER_DATA)
    return Axes(n_knots, table[0], table[1], table[2], table[3]), b_rows, registers


@inner
def lay_out(sizes: Sizes, blocks: Blocks, block: int, axes: Axes) -> Layout:
    (slots, steady, kind), n_axes = transfer.shape_of(blocks, block), len(axes.means)
    cells, n_inner = sizes.outcomes * slots + sizes.distal, sizes.factors - 1 - 2 * axes.n_knots
    return Layout(sizes.outcomes, slots, steady, kind, cells, n_inner, n_axes, 1 + 2 * n_axes, sizes.distal)


@spliced
def start_block(work: Workspace, store: Storage, n: Layout, program: Program, axes: Axes, root: np.ndarray) -> Lanes:
    """Find a block's directions and its bends' coefficients, once its program has run. Returns as `prepare` does."""
    constant = directions.prepare(work, store, n, program, root)
    for axis in range(n.axes):
        row = program.columns[axes.columns[axis], FACTOR]
        for outer in range(n.outer):
            store.b[axis][outer] = fill(root[row, n.inner + outer])
        store.b[axis][ONE] = work.coefficients[axes.columns[axis]][0]
    return constant


@inner
def load_registers(work: Workspace, registers: LaneMatrix, n: Layout, bends: Bends, axes: Axes, axis: int) -> None:
    """Load all that an axis's bend depends on, but for its knot and the nodes' spacing."""
    for j in range(n.slots):
        registers[TIME][j] = work.times[axes.outcomes[axis]][j]
    for i in range(bends.constants.shape[1]):
        registers[CONSTANTS + i][0] = fill(bends.constants[axis, i])
    if axes.widths[axis] != NO_WIDTH:
        registers[HALF_WIDTH][0] = work.means[axes.widths[axis]][0]


@spliced
def run_bend(registers: LaneMatrix, n: Layout, bends: Bends, axis: int) -> None:
    first, stop = bends.first_instruction[axis], bends.first_instruction[axis + 1]
    interpreter.run(bends.instructions[first:stop], registers, n.slots)


@spliced
def finish_block(
    work: Workspace,
    store: Storage,
    n: Layout,
    sizes: Sizes,
    program: Program,
    blocks: Blocks,
    block: int,
    axes: Axes,
    roots: tuple[np.ndarray, np.ndarray],
    weight: Lanes,
    grad_values: np.ndarray,
) -> None:
    """Backpropagate the nodes' sums to the means, the effects, Ψ's root, the residuals and any `grad_values`.

    `roots` are Ψ's Cholesky factor and its rotation.
    """
    chol, root = roots
    directions.finish_sums(work, store, n, weight)
    directions.differentiate_columns(work, store, n, program, root)
    for axis in range(axes.n_knots):
        column = axes.columns[axis]
        work.grad_coefficients[column][0] += store.grad_b[axis][ONE]
        for outer in range(Z1, n.outer):
            store.grad_root[program.columns[column, FACTOR]][n.inner + outer] += store.grad_b[axis][outer]
            store.grad_root[axis][n.inner + outer] += store.grad_knots[axis][outer]
    if n.distal:
        directions.set_distal_moments(work, store, n, root)
        for j in range(n.distal):
            whitening.parts_of(work, n.distal).squares[j][j] -= weight * whitening.record(blocks, block, j)[KNOWN]
        whitening.differentiate(work, sizes, blocks, block, chol, sizes.factors - 1, (weight, weight))
    interpreter.run(program.backward, work.registers, n.slots)
    for axis in range(axes.n_knots):
        work.grad_means[axes.means[axis]][0] += store.grad_knots[axis][ONE]
        work.grad_shifts[axes.means[axis]][0] += store.grad_knots[axis][ONE]
        if axes.widths[axis] != NO_WIDTH:
            work.grad_means[axes.widths[axis]][0] += store.grad_widths[axis]
    if len(grad_values) or len(program.offsets) or sizes.segments:
        directions.set_weighted(work, store, n)
    if sizes.segments:
        in_lanes.differentiate(work, sizes, program.segments, n.slots, (weight, fill(1.0)))
    transfer.differentiate_offsets(work, program, n.slots)
    transfer.add_effect_gradient(work, sizes, blocks, block, fill(1.0))
    residuals.finish(work, sizes, blocks, block, weight)
    if len(grad_values):
        transfer.add_value_gradient(work, sizes, program, blocks, block, fill(1.0), grad_values)


@spliced
def collect_gradient(
    work: Workspace,
    store: Storage,
    sizes: Sizes,
    basis: np.ndarray,
    chol: np.ndarray,
    root: np.ndarray,
    b_rows: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """Sum over people, and return the gradients in the location and in the Cholesky factor."""
    grad_location, grad_chol = transfer.collect_gradient(work, sizes, basis, chol)
    grad_root = np.empty((sizes.factors - 1, root.shape[1]))
    for p in range(grad_root.shape[0]):
        for q in range(grad_root.shape[1]):
            grad_root[p, q] = total(store.grad_root[p][q])
    latents.rotate_pullback(root, b_rows, grad_root, grad_chol)
    return grad_location, grad_chol
