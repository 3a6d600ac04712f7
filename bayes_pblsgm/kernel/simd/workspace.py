"""The kernel's scratch memory, carved from one buffer so that it stays in the cache."""

from typing import NamedTuple

from bayes_pblsgm.kernel.jit import helper, inner
from bayes_pblsgm.kernel.serial.layout import FILTER
from bayes_pblsgm.kernel.simd.lanes import LANE_BYTES, LaneMatrix, LaneVector, matrix_at, vector_at
from bayes_pblsgm.kernel.trace.program import register_starts

compiled_register_starts = helper(register_starts)

LINK_ROWS = 19


class Sizes(NamedTuple):
    """The workspace's dimensions. `factors` includes a spare that stays at 0, for the columns without a factor.

    `serial` counts each outcome's parameters of serial residuals, and is 0 without them. `inputs` are a `Program`'s.
    `distal` counts the distal values, an event's time among them. `segments` are the most in any outcome's link.
    """

    slots: int
    outcomes: int
    means: int
    terms: int
    columns: int
    registers: int
    factors: int
    serial: int
    inputs: int
    distal: int
    segments: int


class Workspace(NamedTuple):
    """Arrays of lanes for one block. The letters are those of `woodbury`, and ``grad_x`` is a gradient in x."""

    # (register, slot): all of a `Program`'s registers, then each of its inputs and outputs.
    registers: LaneMatrix
    times: LaneMatrix
    means: LaneMatrix
    shifts: LaneMatrix
    loadings: LaneMatrix
    coefficients: LaneMatrix
    grad_means: LaneMatrix
    grad_shifts: LaneMatrix
    grad_loadings: LaneMatrix
    grad_coefficients: LaneMatrix
    constants: LaneMatrix
    # (outcome, slot)
    values: LaneMatrix
    residuals: LaneMatrix
    weighted: LaneMatrix
    # (outcome * outcome, slot)
    precision: LaneMatrix
    spread: LaneMatrix
    # (column, column)
    unweighted: LaneMatrix
    # (factor, factor)
    a: LaneMatrix
    al: LaneMatrix
    unit: LaneMatrix
    m: LaneMatrix
    c: LaneMatrix
    # (factor,)
    factors: LaneVector
    latent: LaneVector
    expected_shifts: LaneVector
    b: LaneVector
    u: LaneVector
    v: LaneVector
    score: LaneVector
    solved: LaneVector
    inverse_pivot: LaneVector
    l_inverse: LaneVector
    # Sums over the blocks: (factor, factor), (outcome, outcome), and (mean, 1 + term) with the serial
    # parameters' after it.
    grad_chol: LaneMatrix
    grad_residual: LaneMatrix
    grad_effects: LaneMatrix
    # (slot or column,)
    scratch: LaneVector
    # See `serial.layout`.
    serial: LaneMatrix
    # See `distal.whitening`.
    distal: LaneMatrix
    # See `link.in_lanes`.
    link: LaneMatrix


@inner
def first_column_row(n_outcomes: int) -> int:
    """The first row of `Workspace.serial` that holds a column of loadings."""
    return FILTER + 3 * n_outcomes


@inner
def count_parameters(n: Sizes) -> int:
    """The means with their effects, the serial parameters, and the links' log slopes, which stand in that order."""
    return n.means * (1 + n.terms) + n.outcomes * (n.serial + 2 * n.segments)


@helper
def carve(address: int, n: Sizes) -> tuple[Workspace, int, int]:
    """The workspace that starts at `address`, the address from which it must start as zeros, and that of its end."""
    slots = n.slots | 1  # Rows a power of two apart would compete for the same lines of the cache.
    row, vector = LANE_BYTES * slots, LANE_BYTES * n.factors
    by_outcome, by_pair, square = row * n.outcomes, row * n.outcomes * n.outcomes, vector * n.factors
    start = compiled_register_starts(n.inputs, n.means, n.columns + n.distal * (n.factors + n.distal))
    serial, cells = address + row * n.registers, (n.outcomes * max(n.slots, n.outcomes, n.serial)) | 1
    outcomes = serial + (LANE_BYTES * cells * (first_column_row(n.outcomes) + n.columns + 1) if n.serial else 0)
    pairs = outcomes + 3 * by_outcome
    scratch = pairs + 2 * by_pair
    unweighted = scratch + LANE_BYTES * max(slots, n.columns)
    distal, widest = unweighted + LANE_BYTES * n.columns * n.columns, max(n.factors, n.distal)
    link, along = distal + (LANE_BYTES * widest * (4 * n.distal + 4) if n.distal else 0), max(slots, n.segments + 1)
    squares = link + (LANE_BYTES * along * LINK_ROWS * n.outcomes if n.segments else 0)
    vectors = squares + 6 * square
    grad_residual = vectors + 10 * vector
    grad_effects = grad_residual + LANE_BYTES * n.outcomes * n.outcomes
    work = Workspace(
        registers=matrix_at(address, slots),
        times=matrix_at(address + row * start.times, slots),
        means=matrix_at(address + row * start.means, slots),
        shifts=matrix_at(address + row * start.shifts, slots),
        loadings=matrix_at(address + row * start.loadings, slots),
        coefficients=matrix_at(address + row * start.coefficients, slots),
        grad_means=matrix_at(address + row * start.grad_means, slots),
        grad_shifts=matrix_at(address + row * start.grad_shifts, slots),
        grad_loadings=matrix_at(address + row * start.grad_loadings, slots),
        grad_coefficients=matrix_at(address + row * start.grad_coefficients, slots),
        constants=matrix_at(address + row * start.constants, slots),
        values=matrix_at(outcomes, slots),
        residuals=matrix_at(outcomes + by_outcome, slots),
        weighted=matrix_at(outcomes + 2 * by_outcome, slots),
        precision=matrix_at(pairs, slots),
        spread=matrix_at(pairs + by_pair, slots),
        unweighted=matrix_at(unweighted, n.columns),
        a=matrix_at(squares, n.factors),
        al=matrix_at(squares + square, n.factors),
        unit=matrix_at(squares + 2 * square, n.factors),
        m=matrix_at(squares + 3 * square, n.factors),
        c=matrix_at(squares + 4 * square, n.factors),
        factors=vector_at(vectors),
        latent=vector_at(vectors + vector),
        expected_shifts=vector_at(vectors + 2 * vector),
        b=vector_at(vectors + 3 * vector),
        u=vector_at(vectors + 4 * vector),
        v=vector_at(vectors + 5 * vector),
        score=vector_at(vectors + 6 * vector),
        solved=vector_at(vectors + 7 * vector),
        inverse_pivot=vector_at(vectors + 8 * vector),
        l_inverse=vector_at(vectors + 9 * vector),
        grad_chol=matrix_at(squares + 5 * square, n.factors),
        grad_residual=matrix_at(grad_residual, n.outcomes),
        grad_effects=matrix_at(grad_effects, 1 + n.terms),
        scratch=vector_at(scratch),
        serial=matrix_at(serial, cells),
        distal=matrix_at(distal, widest),
        link=matrix_at(link, along),
    )
    return work, squares + 4 * square, grad_effects + LANE_BYTES * count_parameters(n)
