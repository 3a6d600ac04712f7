"""Each person's log density with all their growth factors integrated out, and its gradient."""

import numpy as np

from bayes_pblsgm.errors import InputError
from bayes_pblsgm.kernel.distal import whitening
from bayes_pblsgm.kernel.gaussian import person_gradients, residuals
from bayes_pblsgm.kernel.grid import directions, guides, latents, passes, storage
from bayes_pblsgm.kernel.grid.axes import checked_axes, collect_gradient, finish_block, lay_out, start_block
from bayes_pblsgm.kernel.grid.bends import Bends
from bayes_pblsgm.kernel.grid.storage import OUTER
from bayes_pblsgm.kernel.jit import announce_compiling, entry
from bayes_pblsgm.kernel.shape_checks import OTHER_DATA, checked_sizes
from bayes_pblsgm.kernel.simd import transfer
from bayes_pblsgm.kernel.simd.blocks import CENSORED, Blocks
from bayes_pblsgm.kernel.simd.lanes import WIDTH, fill, gather
from bayes_pblsgm.kernel.simd.precision import in_single
from bayes_pblsgm.kernel.trace import interpreter
from bayes_pblsgm.kernel.trace.program import Program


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
    fits = (
        (guide_rows.shape[1], len(counts), fewest) == (5, n_people, 0) and largest <= 1000 and len(program.exact) <= 2
    )
    fits &= (len(weights) == 0 or len(weights) == n_people) and (
        len(grad_values) == 0 or len(grad_values) == values.size
    )
    if not (fits and (len(uniforms) == 0 or uniforms.shape == (n_people, 3))):
        raise InputError(OTHER_DATA)
    axes, b_rows, registers = checked_axes(program, bends, sizes)
    n_factors, n_knots = sizes.factors - 1, axes.n_knots
    n_inner, root = n_factors - 2 * n_knots, latents.rotate(chol, n_factors, b_rows)
    precisions, constants = residuals.prepare(chol, n_factors, blocks.masks)
    buffer, work = transfer.allocate(sizes)
    most = guides.most_nodes(largest) if n_knots == 2 else largest
    own_buffer, store = storage.allocate(sizes, n_inner, len(axes.means), registers, most, most if n_knots == 2 else 1)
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
        n = lay_out(sizes, blocks, block, axes)
        constant = transfer.load_block(work, sizes, program, blocks, block, values, effects, precisions)
        constant += residuals.load(work, sizes, blocks, block, precisions, constants)
        interpreter.run(program.forward, work.registers, n.slots)
        if n.distal:
            constant += whitening.whiten(work, sizes, blocks, block, chol)
        constant += start_block(work, store, n, program, axes, root)
        censored = fill(0.0)
        if whitening.any_censored(blocks, block, n.distal):
            censored = whitening.record(blocks, block, n.distal - 1)[CENSORED]
            directions.follow_event(store, n)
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
        integral, guide, z1, z2 = passes.run(
            work, store, n, bends, axes, chol, guide, count, present, censored, wanted, given
        )
        transfer.scatter(result, person, present, zero, zero + 1, integral - 0.5 * constant)
        for field in range(5):
            transfer.scatter(flat_found, person, present, field, zero + 5, guide[field])
        for axis in range(2 if len(uniforms) else 0):
            transfer.scatter(flat_scores, person, present, axis, zero + 2, z2 if axis else z1)
        if len(weights):
            finish_block(work, store, n, sizes, program, blocks, block, axes, (chol, root), weight, grad_values)
        if apart:
            page = person_gradients.store_block(work, person_grads, block, len(basis), n_factors, sizes.outcomes)
            person_gradients.move(store.grad_root[0], page, n_factors * (n_inner + OUTER))

    grad_location, grad_chol = collect_gradient(work, store, sizes, basis, chol, root, b_rows)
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


announce_compiling(integrate, "the precise integral over exact knots")
integrate_in_single = announce_compiling(in_single(integrate), "the integral over exact knots")
