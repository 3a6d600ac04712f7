"""Each person's log density with the Gaussian growth factors integrated out, and its gradient.

docs/lanes.md explains how to read and change this code.
"""

from typing import NamedTuple

import numpy as np

from bayes_pblsgm.kernel.distal import in_woodbury, whitening
from bayes_pblsgm.kernel.gaussian import person_gradients, population, residuals, woodbury
from bayes_pblsgm.kernel.jit import announce_compiling, entry, inner, spliced
from bayes_pblsgm.kernel.link import in_lanes
from bayes_pblsgm.kernel.shape_checks import checked_sizes
from bayes_pblsgm.kernel.simd import transfer
from bayes_pblsgm.kernel.simd.blocks import CENSORED, Blocks
from bayes_pblsgm.kernel.simd.lanes import (
    WIDTH,
    LaneMatrix,
    Lanes,
    LaneVector,
    fill,
    gather,
    lane,
    total,
)
from bayes_pblsgm.kernel.simd.workspace import Sizes, Workspace, count_parameters
from bayes_pblsgm.kernel.trace import interpreter
from bayes_pblsgm.kernel.trace.program import FACTOR, MEAN, Program


class _Population(NamedTuple):
    """Parameters shared by everybody. Factors `first` to ``stop - 1`` are integrated out; earlier ones are exact."""

    effects: np.ndarray
    chol: np.ndarray
    first: int
    stop: int
    inverted: bool
    factor_precision: np.ndarray
    log_determinant: float
    residual_precisions: np.ndarray
    residual_constants: np.ndarray


@inner
def _condition(work: Workspace, program: Program, chol: np.ndarray, first: int, stop: int) -> None:
    """Find the factors' conditional means given the exact knots, and add the knots' deviations to the shifts."""
    for p in range(stop):
        value = fill(0.0)
        for q in range(min(first, p + 1)):
            value += work.latent[q] * chol[p, q]
        work.factors[p] = value
    for q in range(first):
        work.shifts[program.exact[q, MEAN]][0] = work.expected_shifts[q] + work.factors[q]


@inner
def _subtract_columns(work: Workspace, program: Program, source: LaneMatrix, weights: LaneVector, n_slots: int) -> None:
    """Set the residuals to `source` less the loadings times the (column,) `weights`."""
    for k in range(len(program.first_column) - 1):
        start, stop = program.first_column[k], program.first_column[k + 1]
        for j in range(n_slots):
            value = source[k][j]
            for column in range(start, stop):
                value -= weights[column] * work.loadings[column][j]
            work.residuals[k][j] = value


@inner
def _factorise(work: Workspace, n: Sizes, shared: _Population) -> Lanes:
    """Set up Woodbury's system and factorise it. Returns what that adds to the deviance."""
    if shared.inverted:
        woodbury.set_inverted_system(work, shared.factor_precision, shared.first, shared.stop)
    else:
        woodbury.set_system(work, shared.chol, shared.first, shared.stop)
    if n.distal:
        in_woodbury.add_to_system(work, n, shared.chol, (shared.first, shared.stop, shared.inverted))
    return woodbury.factorise(work, shared.first, shared.stop) + (shared.log_determinant if shared.inverted else 0.0)


@spliced
def _deviance(work: Workspace, n: Sizes, program: Program, shared: _Population, blocks: Blocks, block: int) -> Lanes:
    """Each person's −2 log density, without the residuals' constant ``log|2πR|`` and any censored event."""
    n_slots, steady, kind = transfer.shape_of(blocks, block)
    interpreter.run(program.forward, work.registers, n_slots)
    for column in range(n.columns):
        work.scratch[column] = work.coefficients[column][0] + work.factors[program.columns[column, FACTOR]]
    _subtract_columns(work, program, work.values, work.scratch, n_slots)
    deviance = residuals.sum_moments(work, program, n_slots, steady, kind)
    deviance += residuals.cancellation_penalty(deviance)
    if n.distal:
        deviance += whitening.whiten(work, n, blocks, block, shared.chol) + in_woodbury.observe(work, n, blocks, block)
    return deviance + _factorise(work, n, shared)


@spliced
def _differentiate(
    work: Workspace, n: Sizes, program: Program, shared: _Population, blocks: Blocks, block: int, weight: Lanes
) -> None:
    """Backpropagate through `_deviance` and `_condition`. Leaves the factors' scores, and adds to Ψ's and Θ's sums."""
    n_slots, steady, kind = transfer.shape_of(blocks, block)
    first, stop = shared.first, shared.stop
    for p in range(first, stop):
        work.v[p] = fill(0.0)
    woodbury.solve(work, shared.chol, first, stop, shared.inverted)
    woodbury.set_covariance(work, shared.chol, first, stop, shared.inverted)
    for column in range(n.columns):
        work.scratch[column] = work.u[program.columns[column, FACTOR]]
    _subtract_columns(work, program, work.residuals, work.scratch, n_slots)
    residuals.differentiate(work, program, n_slots, steady, kind, weight)
    if n.distal:
        in_woodbury.set_moments(work, n, first)
        inverted_from = first if shared.inverted else stop
        whitening.differentiate(work, n, blocks, block, shared.chol, inverted_from, (fill(1.0), weight))
    woodbury.add_gradient(work, first, stop, shared.inverted, weight)
    interpreter.run(program.backward, work.registers, n_slots)
    transfer.differentiate_offsets(work, program, n_slots)
    for q in range(first - 1, -1, -1):
        work.score[q] = work.grad_shifts[program.exact[q, MEAN]][0] + in_woodbury.score_of(work, n, q)
        for p in range(q, stop):
            work.grad_chol[p][q] += weight * work.score[p] * work.latent[q]


@spliced
def _sweep(
    work: Workspace,
    n: Sizes,
    program: Program,
    blocks: Blocks,
    shared: _Population,
    inputs: tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray],
    outputs: tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray, np.ndarray],
) -> float:
    """Pass over every block and node. Fills the flat `outputs`, and returns the sum of the weights."""
    (latent, values, weights, noise), (result, grad_latent, deviations, grad_values, person_grads) = inputs, outputs
    (n_nodes, n_people, first), stop, chol = latent.shape, shared.stop, shared.chol
    all_weight, n_noise = fill(0.0), noise.shape[2]
    for block in range(len(blocks.person)):
        person, count = blocks.person[block], min(WIDTH, n_people - block * WIDTH)
        constant = transfer.load_block(
            work, n, program, blocks, block, values, shared.effects, shared.residual_precisions
        )
        constant += residuals.load(work, n, blocks, block, shared.residual_precisions, shared.residual_constants)
        censors, block_weight = whitening.any_censored(blocks, block, n.distal), fill(0.0)
        for q in range(first):
            work.expected_shifts[q] = work.shifts[program.exact[q, MEAN]][0]
        for node in range(n_nodes):
            offset = node * n_people
            if first:
                for q in range(first):
                    work.latent[q] = gather(latent, person, offset * first + q, first)
                _condition(work, program, chol, first, stop)
            deviance = constant + _deviance(work, n, program, shared, blocks, block)
            if censors:
                censored, rows = whitening.record(blocks, block, n.distal - 1)[CENSORED], (first, stop, shared.inverted)
                of_event = gather(noise, person, offset * n_noise + stop, n_noise) if len(noise) else censored
                deviance += in_woodbury.censor(work, n, censored, chol, rows, of_event, len(noise) > 0)
                if len(noise) or len(weights):
                    _factorise(work, n, shared)
            for i in range(count):
                result[offset + person[i]] = -0.5 * lane(deviance, i)
            if len(noise):
                for p in range(first, stop):
                    woodbury.perturb(work, p, gather(noise, person, offset * n_noise + p, n_noise))
                woodbury.solve(work, chol, first, stop, shared.inverted)
                for p in range(stop):
                    transfer.scatter(deviations, person, count, offset * stop + p, stop, work.factors[p] + work.u[p])
            if len(weights):
                weight = gather(weights, person, offset, 1)
                block_weight += weight
                _differentiate(work, n, program, shared, blocks, block, weight)
                transfer.add_effect_gradient(work, n, blocks, block, weight)
                if n.segments:
                    n_slots = transfer.shape_of(blocks, block)[0]
                    in_lanes.differentiate(work, n, program.segments, n_slots, (fill(1.0), weight))
                if len(grad_values):
                    transfer.add_value_gradient(work, n, program, blocks, block, weight, grad_values)
                for q in range(first):
                    gradient = fill(0.0)
                    for p in range(q, stop):
                        gradient += work.score[p] * chol[p, q]
                    transfer.scatter(grad_latent, person, count, offset * first + q, first, weight * gradient)
        if len(weights):
            all_weight += block_weight
            residuals.finish(work, n, blocks, block, block_weight)
        if len(person_grads):
            person_gradients.store_block(work, person_grads, block, count_parameters(n), stop, n.outcomes)
    return total(all_weight)


@entry
def log_density(
    location: np.ndarray,
    chol: np.ndarray,
    latent: np.ndarray,
    values: np.ndarray,
    weights: np.ndarray,
    noise: np.ndarray,
    basis: np.ndarray,
    program: Program,
    blocks: Blocks,
    by_value: bool,
    apart: bool,
) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """Each person's log density in standard units at each node, a node being one value of their exact factors.

    Parameters
    ----------
    location : (location,)
        The free means, effects and serial parameters.
    chol : (factor + outcome, factor + outcome)
        The lower Cholesky factors of the reparameterised Ψ and of Θ, on the diagonal.
    latent : (node, person, exact factor)
        Standard normal scores. Without any, its shape is (1, person, 0).
    values : (person, occasion, outcome)
        Any finite number where unobserved.
    weights : (node, person), or empty to skip the gradient
    noise : (node, person, factor), or empty to skip `deviations`
        Standard normals to draw people's factors. With distal values there is one more, for a censored event.
    basis : (parameter, location)
        Takes `location` to the parameters of `count_parameters`.
    by_value
        Whether to find `grad_values`, which is otherwise empty.
    apart
        Whether to return per-person gradients, in place of `grad_location` and `grad_chol`.

    Returns
    -------
    log_density : (node, person)
    grad_location, grad_chol, grad_latent
        The gradient of the weighted sum.
    deviations : (node, person, factor)
        Of each person's factors from what their covariates predict.
    grad_values : (person, occasion, outcome)
    person_grads : (block, entry, WIDTH)
        Empty unless `apart`. See `person_gradients`.
    """
    shapes = location.shape, chol.shape, latent.shape, values.shape, weights.shape, noise.shape, basis.shape
    n = checked_sizes(shapes, program, blocks)
    (n_nodes, n_people, first), stop = latent.shape, n.factors - 1
    buffer, work = transfer.allocate(n)
    effects = transfer.load_population(work, n, program, basis, location, chol)
    inverted, chol_inverse, precision, log_determinant = population.invert_factors(chol, first, stop)
    precisions, constants = residuals.prepare(chol, stop, blocks.masks)
    shared = _Population(effects, chol, first, stop, inverted, precision, log_determinant, precisions, constants)

    result, deviations = np.zeros((n_nodes, n_people)), np.zeros((len(noise), n_people, stop))
    grad_latent = np.zeros((len(weights), n_people, first))
    grad_values = np.zeros((n_people * by_value, values.shape[1], n.outcomes))
    person_grads = np.empty(
        (len(blocks.person) * apart, person_gradients.count_entries(len(basis), stop, n.outcomes), WIDTH)
    )
    outputs = result.ravel(), grad_latent.ravel(), deviations.ravel(), grad_values.ravel(), person_grads
    all_weight = _sweep(work, n, program, blocks, shared, (latent, values, weights, noise), outputs)
    grad_location, grad_chol = transfer.collect_gradient(work, n, basis, chol)
    if inverted and not apart:
        population.differentiate_inverted(grad_chol, chol_inverse, first, stop, all_weight)
    buffer[0] = 0.0  # numba frees an array after its last use, and the workspace only borrows this one.
    return result, grad_location, grad_chol, grad_latent, deviations, grad_values, person_grads


announce_compiling(log_density, "the likelihood")
