"""Check every shape and index before the kernel uses it, since SIMD arrays have no bounds checks."""

import numpy as np

from bayes_pblsgm.errors import InputError
from bayes_pblsgm.kernel.jit import entry, inner
from bayes_pblsgm.kernel.link.segments import SEGMENT_FIELDS
from bayes_pblsgm.kernel.serial.layout import FILTERED, INDEPENDENT, SPLINES
from bayes_pblsgm.kernel.simd.blocks import DISTAL_FIELDS, Blocks
from bayes_pblsgm.kernel.simd.lanes import WIDTH
from bayes_pblsgm.kernel.simd.workspace import Sizes, compiled_register_starts
from bayes_pblsgm.kernel.trace.program import FACTOR, INPUT, MEAN, OUTCOME, Program

OTHER_DATA = (
    "pymc_model is tied to the people, visits and observed cells that it was built from, and to its parameters' "
    "sizes. For other data, or fewer waves, read them with read_data and build a new GrowthModel."
)
_TOO_MANY = 1 << 20  # Registers or factors.


@inner
def _any_outside(indices: np.ndarray, stop: int) -> bool:
    """Whether any of a matrix of `indices` is outside ``range(stop)``."""
    signs = 0
    for i in range(indices.shape[0]):
        for j in range(indices.shape[1]):  # Without a branch, so that it is vectorised.
            signs |= indices[i, j] | (stop - 1 - indices[i, j])
    return signs < 0


@inner
def longest_step(starts: np.ndarray, stop: int) -> int:
    """The longest part of ``range(stop)`` when it is cut at `starts`, or -1 if they are no such cuts."""
    longest = 0
    for i in range(len(starts) - 1):
        if not 0 <= starts[i] <= starts[i + 1] <= stop:
            return -1
        longest = max(longest, starts[i + 1] - starts[i])
    return longest


@inner
def registers_used(instructions: np.ndarray) -> int:
    used = 0
    for i in range(len(instructions)):
        for j in range(1, 5):
            used = max(used, instructions[i, j] + 1 if 0 <= instructions[i, j] < _TOO_MANY else _TOO_MANY)
    return used


@inner
def checked_sizes(shapes: tuple[tuple[int, ...], ...], program: Program, blocks: Blocks) -> Sizes:
    """The workspace's sizes, from the checked `shapes` of location, chol, latent, values, weights, noise and basis."""
    location, chol, (n_nodes, n_people, n_exact), values, weights, noise, basis = shapes
    (forward, backward, constants, first_column, columns, exact, offsets, segments) = program
    (person, first_slot, design, times, occasion, pattern, steady, masks, timing, kind, distal) = blocks
    n_outcomes, n_columns, n_terms, n_slots = len(first_column) - 1, len(columns), design.shape[1], len(times)
    n_serial, n_blocks = timing.shape[1] // max(n_outcomes, 1), (n_people + WIDTH - 1) // WIDTH
    n_inputs, n_distal = times.shape[1], distal.shape[1] // DISTAL_FIELDS
    n_segments, n_others = segments.shape[1], timing.shape[1] + 2 * n_outcomes * segments.shape[1]
    n_factors, n_means = chol[0] - n_outcomes, (basis[0] - n_others) // (1 + n_terms)

    found = (chol[1], values[0], values[2], *basis, forward.shape[1], backward.shape[1], columns.shape[1], *exact.shape)
    n_rows = max(n_means, 0) * (1 + n_terms) + n_outcomes * (n_serial + 2 * n_segments)
    fits = found == (chol[0], n_people, n_outcomes, n_rows, location[0], 9, 9, 2, n_exact, 2)
    fits &= (*timing.shape, len(kind)) == (n_slots, n_outcomes * n_serial, WIDTH, n_blocks)
    for block in range(len(kind)):
        fits &= INDEPENDENT <= kind[block] <= (FILTERED if n_serial >= SPLINES else INDEPENDENT)
    by_block = (len(person), len(design), len(steady), len(first_slot) - 1, len(occasion), len(pattern))
    fits &= by_block == (n_blocks, n_blocks, n_blocks, n_blocks, n_slots, n_slots)
    by_lane = (person.shape[1], design.shape[2], times.shape[2], occasion.shape[1], pattern.shape[1])
    fits &= (*by_lane, masks.shape[1], offsets.shape[1]) == (WIDTH, WIDTH, WIDTH, WIDTH, WIDTH, n_outcomes, 3)
    fits &= (weights[0] == 0) | (weights == (n_nodes, n_people))
    fits &= (noise[0] == 0) | (noise == (n_nodes, n_people, n_factors + min(n_distal, 1)))
    fits &= distal.shape == (n_blocks, n_distal * DISTAL_FIELDS, WIDTH)
    fits &= (n_segments == 0) | (segments.shape == (n_outcomes, n_segments, SEGMENT_FIELDS))
    if not fits or not 1 <= n_outcomes <= n_inputs or 0 < n_serial < SPLINES:
        raise InputError(OTHER_DATA)

    n_outputs = n_columns + n_distal * (n_factors + 1 + n_distal)
    n_registers = compiled_register_starts(n_inputs, n_means, n_outputs).constants + len(constants)
    n_registers = max(n_registers, max(registers_used(forward), registers_used(backward)))
    longest, with_factor = longest_step(first_slot, n_slots), 0
    for column in range(n_columns):
        row = columns[column, FACTOR]
        with_factor += (row < n_factors) if 0 <= row <= n_factors else _TOO_MANY
    wrong = (n_registers >= _TOO_MANY) | (n_exact + with_factor != n_factors) | (n_factors >= _TOO_MANY)
    wrong |= (longest < 0) | (longest_step(first_column, n_columns) < 0)
    wrong |= _any_outside(exact, n_means) | _any_outside(person, n_people)
    for i in range(len(offsets)):
        wrong |= not (0 <= offsets[i, MEAN] < n_means and 0 <= offsets[i, OUTCOME] < n_outcomes)
        wrong |= not 0 <= offsets[i, INPUT] < n_inputs
    if wrong | _any_outside(occasion, n_people * values[1]) | _any_outside(pattern, len(masks)):
        raise InputError(OTHER_DATA)
    return Sizes(
        longest,
        n_outcomes,
        n_means,
        n_terms,
        n_columns,
        n_registers,
        n_factors + 1,
        n_serial,
        n_inputs,
        n_distal,
        n_segments,
    )


@entry
def same_cells(observed: np.ndarray, packed: np.ndarray) -> bool:
    """Whether two (person, occasion, outcome) masks are equal."""
    if observed.shape != packed.shape:
        return False
    differs, ours, theirs = False, observed.ravel(), packed.ravel()
    for i in range(len(ours)):
        differs |= ours[i] != theirs[i]
    return not differs
