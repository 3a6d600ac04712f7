"""Each person's log density with all their growth factors integrated out, and its gradient."""

import numpy as np

from bayes_pblsgm.errors import InputError
from bayes_pblsgm.kernel.gaussian import person_gradients, residuals
from bayes_pblsgm.kernel.grid import directions, guides, latents, passes, storage
from bayes_pblsgm.kernel.grid.bends import CONSTANTS, NO_WIDTH, Bends
from bayes_pblsgm.kernel.grid.passes import Axes
from bayes_pblsgm.kernel.grid.storage import ONE, OUTER, Z1, Layout, Storage
from bayes_pblsgm.kernel.jit import announce_compiling, entry, helper, inner, spliced
from bayes_pblsgm.kernel.shape_checks import OTHER_DATA, checked_sizes, registers_used
from bayes_pblsgm.kernel.simd import transfer
from bayes_pblsgm.kernel.simd.blocks import Blocks
from bayes_pblsgm.kernel.simd.elementary import set_to_zero
from bayes_pblsgm.kernel.simd.lanes import WIDTH, Lanes, fill, gather, total
from bayes_pblsgm.kernel.simd.workspace import Sizes, Workspace
from bayes_pblsgm.kernel.trace import interpreter
from bayes_pblsgm.kernel.trace.program import FACTOR, MEAN, OUTCOME, Program


@inner
def _set_coefficients(
    work: Workspace, store: Storage, n: Layout, program: Program, axes: Axes, root: np.ndarray
) -> None:
    for axis in range(2):
        row = program.columns[axes.columns[axis], FACTOR]
        for outer in range(OUTER):
            store.b[axis][outer] = fill(root[row, n.inner + outer])
        store.b[axis][ONE] = work.coefficients[axes.columns[axis]][0]


@spliced
def _differentiate(
    work: Workspace, store: Storage, n: Layout, program: Program, axes: Axes, root: np.ndarray, weight: Lanes
) -> None:
    """Backpropagate the patches' sums to the means, the shifts, Ψ's root and Θ."""
    directions.finish_sums(work, store, n, weight)
    directions.differentiate_columns(work, store, n, program, root)
    for axis in range(axes.n_knots):
        column = axes.columns[axis]
        work.grad_coefficients[column][0] += store.grad_b[axis][ONE]
        for outer in range(Z1, OUTER):
            store.grad_root[program.columns[column, FACTOR]][n.inner + outer] += store.grad_b[axis][outer]
            store.grad_root[axis][n.inner + outer] += store.grad_knots[axis][outer]
    interpreter.run(program.backward, work.registers, n.slots)
    for axis in range(axes.n_knots):
        work.grad_means[axes.means[axis]][0] += store.grad_knots[axis][ONE]
        work.grad_shifts[axes.means[axis]][0] += store.grad_knots[axis][ONE]
        if axes.widths[axis] != NO_WIDTH:
            work.grad_means[axes.widths[axis]][0] += store.grad_widths[axis]


@helper
def _checked_axes(program: Program, bends: Bends, n: Sizes) -> tuple[Axes, np.ndarray, int]:
    """Check the bends, and return the axes, their coefficients' rows in Ψ, and the number of registers needed."""
    n_knots, registers = len(program.exact), CONSTANTS
    wrong = not 1 <= n_knots <= 2 or len(bends.column) != n_knots or len(bends.width) != n_knots
    for axis in range(2):
        wrong |= bends.instructions[axis].shape[1] != 9
        if not wrong:
            registers = max(registers, CONSTANTS + len(bends.constants[axis]), registers_used(bends.instructions[axis]))
    b_rows = np.zeros(n_knots, np.int64)
    for k in range(0 if wrong else n_knots):
        wrong |= not (0 <= bends.column[k] < n.columns and program.exact[k, OUTCOME] < n.outcomes)
        wrong |= not NO_WIDTH <= bends.width[k] < n.means
        b_rows[k] = -1 if wrong else program.columns[bends.column[k], FACTOR]
        wrong |= not n_knots <= b_rows[k] < n.factors - 1
    if wrong or registers > 1000 or n.factors - 1 < 2 * n_knots:
        raise InputError(OTHER_DATA)
    first, last = program.exact[0], program.exact[-1]
    outcomes, means = (first[OUTCOME], last[OUTCOME]), (first[MEAN], last[MEAN])
    columns, widths = (bends.column[0], bends.column[-1]), (bends.width[0], bends.width[-1])
    return Axes(n_knots, outcomes, means, columns, widths), b_rows, registers


@entry
def integrate(
    location: np.ndarray,
    chol: np.ndarray,
    guide_rows: np.ndarray,
    counts: np.ndarray,
    values: np.ndarray,
    weights: np.ndarray,
    uniforms: np.ndarray,
    basis: np.ndarray,
    program: Program,
    bends: Bends,
    blocks: Blocks,
    grad_values: np.ndarray,
    apart: bool,
) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """As `density.log_density`, with the exact knots integrated out by adaptive quadrature.

    Parameters
    ----------
    guide_rows : (person, 5)
        The fields of each person's `Guide`. Good ones save passes, and the result hardly depends on them.
    counts : (person,) int
        The fewest nodes for each knot. A block takes its first person's count, and is skipped if that is 0.
    weights : (person,), or empty to skip the gradient
    uniforms : (person, 3), or empty to skip `scores`
        They shift the grid by part of a step, and choose a node.
    grad_values : (person * occasion * outcome,), or empty
        The gradient in the values is added to it.

    Returns
    -------
    log_density : (person,)
    grad_location, grad_chol
    guide_rows : (person, 5)
        Updated for these parameters.
    scores : (person, 2)
        A posterior draw of each person's standardised knots.
    person_grads
        If `apart`, the per-person gradients, for `weighted_gradient`.
    """
    n_people = len(guide_rows)
    latent = 1, n_people, len(program.exact)
    sizes = checked_sizes(
        (location.shape, chol.shape, latent, values.shape, (0, 0), (0, 0, 0), basis.shape), program, blocks
    )
    fewest, largest = 0, 0
    for i in range(len(counts)):
        fewest, largest = min(fewest, counts[i]), max(largest, counts[i])
    fits = (guide_rows.shape[1], len(counts), fewest) == (5, n_people, 0) and largest <= 1000
    fits &= (len(weights) == 0 or len(weights) == n_people) and (
        len(grad_values) == 0 or len(grad_values) == values.size
    )
    if not (fits and (len(uniforms) == 0 or uniforms.shape == (n_people, 3))):
        raise InputError(OTHER_DATA)
    axes, b_rows, registers = _checked_axes(program, bends, sizes)
    n_factors, n_knots = sizes.factors - 1, axes.n_knots
    n_inner, root = n_factors - 2 * n_knots, latents.rotate(chol, n_factors, b_rows)
    precisions, constants = residuals.prepare(chol, n_factors, blocks.masks)
    buffer, work = transfer.allocate(sizes)
    most = guides.most_nodes(largest) if n_knots == 2 else largest
    own_buffer, store = storage.allocate(sizes, n_inner, registers, most, most if n_knots == 2 else 1)
    set_to_zero(store.grad_root[0], sizes.factors * (n_inner + OUTER))
    effects = transfer.load_population(work, sizes, program, basis, location, chol)
    result, found, scores = np.zeros(n_people), np.zeros((n_people, 5)), np.zeros((len(uniforms), 2))
    flat_found, flat_scores, half = found.ravel(), scores.ravel(), fill(0.5)
    wanted, zero = (len(weights) > 0, len(uniforms) > 0), 0 * n_people  # Each literal would compile `scatter` again.
    n_entries = person_gradients.count_entries(len(basis), n_factors, sizes.outcomes) + n_factors * (n_inner + OUTER)
    person_grads = np.zeros((len(blocks.person) * apart, n_entries, WIDTH))

    for block in range(len(blocks.person)):
        person, present = blocks.person[block], min(WIDTH, n_people - block * WIDTH)
        if not counts[person[0]]:
            continue
        slots = blocks.first_slot[block + 1] - blocks.first_slot[block]
        n = Layout(
            sizes.outcomes, slots, blocks.steady[block] != 0, blocks.kind[block], sizes.outcomes * slots, n_inner
        )
        transfer.load_block(work, sizes, program, blocks, block, values, effects)
        constant = residuals.load(work, sizes, blocks, block, precisions, constants)
        interpreter.run(program.forward, work.registers, slots)
        constant += directions.prepare(work, store, n, program, root)
        _set_coefficients(work, store, n, program, axes, root)
        weight = gather(weights, person, 0, 1) if len(weights) else half
        given = (weight, half, half, half)
        if len(uniforms):
            given = (
                weight,
                gather(uniforms, person, 0, 3),
                gather(uniforms, person, 1, 3),
                gather(uniforms, person, 2, 3),
            )
        guide, count = guides.load(guide_rows, person), counts[person[0]]
        integral, guide, z1, z2 = passes.run(work, store, n, bends, axes, chol, guide, count, present, wanted, given)
        transfer.scatter(result, person, present, zero, zero + 1, integral - 0.5 * constant)
        for field in range(5):
            transfer.scatter(flat_found, person, present, field, zero + 5, guide[field])
        for axis in range(2 if len(uniforms) else 0):
            transfer.scatter(flat_scores, person, present, axis, zero + 2, z2 if axis else z1)
        if len(weights):
            _differentiate(work, store, n, program, axes, root, weight)
            if len(grad_values) or len(program.offsets):
                directions.set_weighted(work, store, n)
            transfer.differentiate_offsets(work, program, slots)
            transfer.add_effect_gradient(work, sizes, blocks, block, fill(1.0))
            residuals.finish(work, sizes, blocks, block, weight)
            if len(grad_values):
                transfer.add_value_gradient(work, sizes, blocks, block, fill(1.0), grad_values)
        if apart:
            page = person_gradients.store_block(work, person_grads, block, len(basis), n_factors, sizes.outcomes)
            person_gradients.move(store.grad_root[0], page, n_factors * (n_inner + OUTER))

    grad_location, grad_chol = transfer.collect_gradient(work, sizes, basis, chol)
    grad_root = np.empty((n_factors, n_inner + OUTER))
    for p in range(n_factors):
        for q in range(n_inner + OUTER):
            grad_root[p, q] = total(store.grad_root[p][q])
    latents.rotate_pullback(root, b_rows, grad_root, grad_chol)
    buffer[0] = own_buffer[0] = 0.0  # numba frees an array after its last use, and these were only borrowed.
    return result, grad_location, grad_chol, found, scores, person_grads


@entry
def weighted_gradient(
    grads: np.ndarray, person: np.ndarray, weights: np.ndarray, basis: np.ndarray, chol: np.ndarray, rows: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Weight and sum `integrate`'s per-person gradients. `rows` are the number of factors, then the bends' rows."""
    n_factors, b_rows = rows[0], rows[1:].copy()
    grad_location, grad_chol, grad_root, _ = person_gradients.weighted_sum(
        grads, person, weights, basis, chol, n_factors
    )
    if not 1 <= len(b_rows) <= min(2, n_factors // 2) or b_rows.min() < 0 or b_rows.max() >= n_factors:
        raise InputError(OTHER_DATA)
    by_latent = grad_root.copy().reshape((n_factors, n_factors - 2 * len(b_rows) + OUTER))
    latents.rotate_pullback(latents.rotate(chol, n_factors, b_rows), b_rows, by_latent, grad_chol)
    return grad_location, grad_chol


announce_compiling(integrate, "the likelihood of exact knots")
