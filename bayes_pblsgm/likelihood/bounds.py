"""Check every shape and index before the kernel follows it, since lanes check none."""

import numpy as np

from bayes_pblsgm.errors import InputError
from bayes_pblsgm.likelihood.blocks import Blocks
from bayes_pblsgm.likelihood.jit import entry, helper
from bayes_pblsgm.likelihood.lanes import WIDTH
from bayes_pblsgm.likelihood.program import Program, register_starts
from bayes_pblsgm.likelihood.workspace import Sizes

OTHER_DATA = (
    "pymc_model is tied to the people, visits and observed cells that it was built from, and to its parameters' "
    "sizes. For other data, or fewer waves, read them with read_data and build a new GrowthModel."
)
_MOST_REGISTERS = 1 << 20

_register_starts = helper(register_starts)


@helper
def _end(indices: np.ndarray, start: int, step: int) -> int:
    """One more than the largest of every `step`th index, or too large for any array if one is negative."""
    lowest = highest = 0
    for i in range(start, len(indices), step):
        lowest, highest = min(lowest, indices[i]), max(highest, min(indices[i], 1 << 61) + 1)
    return 1 << 62 if lowest < 0 else highest


@helper
def _longest_step(starts: np.ndarray, stop: int) -> int:
    """The longest part of ``range(stop)`` when it is cut at `starts`, or -1 if they are no such cuts."""
    longest = 0
    for i in range(len(starts) - 1):
        if not 0 <= starts[i] <= starts[i + 1] <= stop:
            return -1
        longest = max(longest, starts[i + 1] - starts[i])
    return longest


@helper
def checked_sizes(shapes: tuple[tuple[int, ...], ...], basis: np.ndarray, program: Program, blocks: Blocks) -> Sizes:
    """`shapes` are those of the kernel's location, chol, latent, values, weights and noise."""
    (n_location,), chol, (n_nodes, n_people, n_exact), values, weights, noise = shapes
    n_outcomes, n_columns, n_terms = len(program.first_column) - 1, len(program.columns), blocks.design.shape[1]
    n_factors, n_means = chol[0] - n_outcomes, len(basis) // (1 + n_terms)
    n_blocks, n_slots = (n_people + WIDTH - 1) // WIDTH, len(blocks.times)
    longest = _longest_step(blocks.first_slot, n_slots)
    forward, backward = program.forward.ravel(), program.backward.ravel()
    n_registers = _register_starts(n_outcomes, n_means, n_columns).constants + len(program.constants)
    for part in range(1, 5):
        n_registers = max(n_registers, _end(forward, part, 9), _end(backward, part, 9))
    with_factor = 0
    for row in program.columns.ravel()[::2]:
        with_factor += row < n_factors

    wrong = (n_outcomes < 1) | (chol[1] != chol[0]) | (n_factors != n_exact + with_factor)
    wrong |= (basis.shape[0] != n_means * (1 + n_terms)) | (basis.shape[1] != n_location)
    wrong |= (values[0] != n_people) | (values[2] != n_outcomes)
    wrong |= (weights[0] > 0) & ((weights[0] != n_nodes) | (weights[1] != n_people))
    wrong |= (noise[0] > 0) & ((noise[0] != n_nodes) | (noise[1] != n_people) | (noise[2] != n_factors))

    wrong |= (program.forward.shape[1] != 9) | (program.backward.shape[1] != 9) | (n_registers > _MOST_REGISTERS)
    wrong |= (program.columns.shape[1] != 2) | (_end(program.columns.ravel(), 0, 2) > n_factors + 1)
    wrong |= (len(program.exact) != n_exact) | (program.exact.shape[1] != 2)
    wrong |= (_end(program.exact.ravel(), 0, 2) > n_means) | (_longest_step(program.first_column, n_columns) < 0)

    wrong |= (len(blocks.person) != n_blocks) | (len(blocks.design) != n_blocks) | (len(blocks.steady) != n_blocks)
    wrong |= (len(blocks.first_slot) != n_blocks + 1) | (longest < 0)
    wrong |= (len(blocks.occasion) != n_slots) | (len(blocks.pattern) != n_slots)
    wrong |= (blocks.times.shape[1] != n_outcomes) | (blocks.masks.shape[1] != n_outcomes)
    wrong |= (blocks.design.shape[2] != WIDTH) | (blocks.times.shape[2] != WIDTH)
    for indices, stop in (
        (blocks.person, n_people),
        (blocks.occasion, n_people * values[1]),
        (blocks.pattern, len(blocks.masks)),
    ):
        wrong |= (indices.shape[1] != WIDTH) | _any_outside(indices.ravel(), stop)
    if wrong:
        raise InputError(OTHER_DATA)
    return Sizes(longest, n_outcomes, n_means, n_terms, n_columns, n_registers, n_factors + 1)


@helper
def _any_outside(indices: np.ndarray, stop: int) -> bool:
    signs = 0
    for i in range(len(indices)):  # Without a branch, so that it is vectorised.
        signs |= indices[i] | (stop - 1 - indices[i])
    return signs < 0


@entry
def same_cells(observed: np.ndarray, packed: np.ndarray) -> bool:
    """Whether two (person, occasion, outcome) masks are equal."""
    if observed.shape != packed.shape:
        return False
    differs, ours, theirs = False, observed.ravel(), packed.ravel()
    for i in range(len(ours)):
        differs |= ours[i] != theirs[i]
    return not differs
