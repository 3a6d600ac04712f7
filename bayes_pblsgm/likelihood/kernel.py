"""Each person's log density with the Gaussian growth factors integrated out, and its gradient."""

from typing import Any

import numpy as np

from bayes_pblsgm.likelihood import occasions, population, woodbury
from bayes_pblsgm.likelihood.blocks import SHAPE, Blocks
from bayes_pblsgm.likelihood.jit import announce_compiling, entry, helper
from bayes_pblsgm.likelihood.lanes import LANE_BYTES, WIDTH, fill, gather, lane, lanes_at, total
from bayes_pblsgm.likelihood.workspace import carve


@helper
def _load_block(
    work: Any, blocks: Any, block: int, values: Any, precisions: Any, constants: Any, coefficients: Any
) -> Any:
    """Copy a block's data into the workspace, and return each person's ``log|2πR|``."""
    n_outcomes, _, n_terms = coefficients.shape
    times = lanes_at(blocks.times.ctypes.data, blocks.times.shape[:2])
    constant = fill(0.0)
    for j in range(blocks.first_slot[block + 1] - blocks.first_slot[block]):
        slot = blocks.first_slot[block] + j
        pattern, occasion = blocks.pattern[slot], blocks.occasion[slot]
        differences = 0
        for i in range(WIDTH):
            differences |= pattern[i] ^ pattern[0]
        constant += gather(constants, pattern, 0, 1) if differences else fill(constants[pattern[0]])
        for k in range(n_outcomes):
            work.times[j, k], work.y[j, k] = times[slot, k], gather(values, occasion, k, n_outcomes)
            for other in range(k + 1):
                if differences:
                    precision = gather(precisions, pattern, k * n_outcomes + other, n_outcomes * n_outcomes)
                else:
                    precision = fill(precisions[pattern[0], k, other])
                work.precision[j, k, other], work.precision[j, other, k] = precision, precision

    design = lanes_at(blocks.design.ctypes.data, blocks.design.shape[:2])
    for k in range(n_outcomes):
        for part in range(4):
            mean = fill(0.0)
            for term in range(n_terms):
                mean += design[block, term] * coefficients[k, part, term]
            work.mean[k, part] = mean
    return constant


@helper
def _set_factors(work: Any, chol: Any, rows: Any, first: int, stop: int) -> None:
    """Each person's expected factors, given their covariates and exact knots. Knots are deviations."""
    for p in range(stop):
        value = fill(0.0)
        for q in range(min(first, p + 1)):
            value += work.latent[q] * chol[p, q]
        work.factors[p] = value
    for k in range(len(rows)):
        for part in range(SHAPE):
            if rows[k, part] < stop:
                work.factors[rows[k, part]] += work.mean[k, part]


@helper
def _add_mean_gradient(work: Any, blocks: Any, block: int, first: int, stop: int, weight: Any) -> None:
    """Add the gradient in the coefficients, and in the exact knots' columns of the Cholesky factor."""
    design = lanes_at(blocks.design.ctypes.data, blocks.design.shape[:2])
    for k in range(len(blocks.layout)):
        if 0 <= blocks.layout[k, SHAPE] < first:
            work.score[blocks.layout[k, SHAPE]] = work.mean_gradient[k, SHAPE]
        for part in range(4):
            gradient = weight * work.mean_gradient[k, part]
            for term in range(blocks.design.shape[1]):
                work.coefficient_gradient[k, part, term] += gradient * design[block, term]
    for q in range(first):
        for p in range(q, stop):
            work.chol_gradient[p, q] += weight * work.score[p] * work.latent[q]


@helper
def _scatter(target: Any, person: Any, count: int, start: int, stride: int, value: Any) -> None:
    for i in range(count):
        target[start + stride * person[i]] = lane(value, i)


@helper
def _collect_gradient(work: Any, coefficients: Any, chol: Any) -> tuple[Any, Any]:
    """Sum the lanes, for the gradients in the coefficients and in the Cholesky factor."""
    n_outcomes, _, n_terms = coefficients.shape
    stop = len(chol) - n_outcomes
    in_coefficients, in_chol = np.zeros(coefficients.shape), np.zeros(chol.shape)
    for p in range(stop):
        for q in range(p + 1):
            in_chol[p, q] = total(work.chol_gradient[p, q])
    for k in range(n_outcomes):
        for part in range(4):
            for term in range(n_terms):
                in_coefficients[k, part, term] = total(work.coefficient_gradient[k, part, term])
        for other in range(n_outcomes):
            in_theta = total(work.residual_gradient[max(k, other), min(k, other)])
            for q in range(stop, stop + k + 1):
                in_chol[stop + k, q] += in_theta * chol[stop + other, q]
    return in_coefficients, in_chol


@helper
def _differentiate_prepare(blocks: Any, coefficients: Any, chol: Any, in_coefficients: Any, in_chol: Any) -> Any:
    """Go back through `_prepare`: change `in_chol` in place, and return the gradient in the location."""
    population.differentiate_level(coefficients, chol, blocks.layout, in_coefficients, in_chol)
    in_location = np.zeros(blocks.basis.shape[1])
    for row, gradient in enumerate(in_coefficients.ravel()):
        for column in range(len(in_location)):
            in_location[column] += gradient * blocks.basis[row, column]
    return in_location


@helper
def _prepare(location: Any, chol: Any, blocks: Any) -> tuple[Any, Any, Any]:
    """The coefficients and the Cholesky factor with levels at time 0, and each outcome's factor rows."""
    n_outcomes, stop = len(blocks.layout), len(chol) - len(blocks.layout)
    coefficients = np.zeros((n_outcomes, 4, blocks.design.shape[1]))
    flat = coefficients.ravel()
    for row in range(len(flat)):
        for column in range(len(location)):
            flat[row] += blocks.basis[row, column] * location[column]
    moved = chol.copy()
    population.move_level(coefficients, moved, blocks.layout)

    rows, lowest = np.zeros((n_outcomes, 4), np.int64), stop
    for k in range(n_outcomes):
        lowest = min(lowest, blocks.layout[k, 1])
    for k in range(n_outcomes):
        for part in range(4):
            rows[k, part] = blocks.layout[k, part] if blocks.layout[k, part] >= lowest else stop
    return coefficients, moved, rows


@entry
def log_density(
    location: np.ndarray,
    chol: np.ndarray,
    latent: np.ndarray,
    values: np.ndarray,
    weights: np.ndarray,
    noise: np.ndarray,
    blocks: Blocks,
) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """Evaluate every person at each node, a node being one value of their exact knots. Units are standard.

    Parameters
    ----------
    location : (location,)
        Reparameterised means and effects, as `blocks.basis` takes them.
    chol : (factor + outcome, factor + outcome)
        The lower Cholesky factors of the reparameterised Ψ and of Θ, on the diagonal.
    latent : (node, person, exact knot)
        Standard normal scores of the exact knots. Without any, its shape is (1, person, 0).
    values : (person, occasion, outcome)
        Any finite number where unobserved.
    weights : (node, person), or empty to skip the gradient
    noise : (node, person, factor), or empty to skip `factors`
        Standard normals to draw people's factors, or zeros for their conditional means.

    Returns
    -------
    log_density : (node, person)
    in_location, in_chol, in_latent
        The gradient of the weighted sum.
    factors : (node, person, factor)
        With levels at time 0, and knots as deviations from the person's expected knot.
    """
    n_nodes, n_people, first = latent.shape
    n_outcomes, n_terms = len(blocks.layout), blocks.design.shape[1]
    stop = len(chol) - n_outcomes
    coefficients, chol, rows = _prepare(location, chol, blocks)
    precisions, constants = population.residual_precisions(chol, stop, blocks.masks)
    inverted, chol_inverse, factor_precision, log_determinant = population.invert_factors(chol, first, stop)

    longest = blocks.first_slot[1]
    buffer = np.zeros((carve(0, longest, n_outcomes, stop + 1, n_terms)[1] + LANE_BYTES) // 8)
    aligned = (np.int64(buffer.ctypes.data) + LANE_BYTES - 1) // LANE_BYTES * LANE_BYTES
    work = carve(aligned, longest, n_outcomes, stop + 1, n_terms)[0]
    result, factors = np.zeros((n_nodes, n_people)), np.zeros(noise.shape)
    in_latent = np.zeros((len(weights), n_people, first))
    flat_result, flat_factors, flat_in_latent = result.ravel(), factors.ravel(), in_latent.ravel()

    all_weight = fill(0.0)
    for block in range(len(blocks.person)):
        person, count = blocks.person[block], min(WIDTH, n_people - block * WIDTH)
        n_slots = blocks.first_slot[block + 1] - blocks.first_slot[block]
        constant = _load_block(work, blocks, block, values, precisions, constants, coefficients)
        for node in range(n_nodes):
            offset = node * n_people
            for q in range(first):
                work.latent[q] = gather(latent, person, offset * first + q, first)
            _set_factors(work, chol, rows, first, stop)
            occasions.set_loadings(work, blocks.layout, blocks.ramp, rows, n_slots, first)
            deviance = constant + occasions.sum_moments(work, rows, n_slots)
            if inverted:
                woodbury.set_inverted_system(work, factor_precision, first, stop)
                deviance += log_determinant
            else:
                woodbury.set_system(work, chol, first, stop)
            deviance += woodbury.factorise(work, first, stop)
            _scatter(flat_result, person, count, offset, 1, -0.5 * deviance)

            if len(noise):
                for p in range(first, stop):
                    work.v[p] = gather(noise, person, offset * stop + p, stop)
                woodbury.solve(work, chol, first, stop, inverted, True)
                for p in range(stop):
                    _scatter(flat_factors, person, count, offset * stop + p, stop, work.factors[p] + work.u[p])
            if len(weights):
                weight = gather(weights, person, offset, 1)
                all_weight += weight
                woodbury.solve(work, chol, first, stop, inverted, False)
                woodbury.differentiate(work, chol, first, stop, inverted, weight)
                occasions.differentiate_loadings(work, rows, n_slots)
                occasions.differentiate_residuals(work, n_outcomes, n_slots, weight)
                _add_mean_gradient(work, blocks, block, first, stop, weight)
                for q in range(first):
                    gradient = fill(0.0)
                    for p in range(q, stop):
                        gradient += work.score[p] * chol[p, q]
                    _scatter(flat_in_latent, person, count, offset * first + q, first, weight * gradient)

    in_coefficients, in_chol = _collect_gradient(work, coefficients, chol)
    if inverted:
        population.differentiate_inverted(in_chol, chol_inverse, first, stop, total(all_weight))
    in_location = _differentiate_prepare(blocks, coefficients, chol, in_coefficients, in_chol)
    buffer[0] = 0.0  # numba frees an array after its last use, and the workspace only borrows this one.
    return result, in_location, in_chol, in_latent, factors


announce_compiling(log_density, "the likelihood")
