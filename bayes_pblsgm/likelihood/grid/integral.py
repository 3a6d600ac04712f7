"""Each person's log density with all their growth factors integrated out, and its gradient."""

import math
from typing import NamedTuple

import numpy as np

from bayes_pblsgm.errors import InputError
from bayes_pblsgm.likelihood import interpreter, residuals, transfer
from bayes_pblsgm.likelihood.blocks import Blocks
from bayes_pblsgm.likelihood.bounds import OTHER_DATA, checked_sizes, registers_used
from bayes_pblsgm.likelihood.elementary import log, set_to_zero
from bayes_pblsgm.likelihood.grid import directions, guides, latents, patch, storage
from bayes_pblsgm.likelihood.grid.bends import CONSTANTS, DENSITY, KNOT, LOADING, SLOPE, SPACING, TIME, Bends
from bayes_pblsgm.likelihood.grid.guides import Guide, Plan, Sums
from bayes_pblsgm.likelihood.grid.storage import ONE, OUTER, SCORE, WEIGHT, Z1, Layout, Storage
from bayes_pblsgm.likelihood.jit import announce_compiling, entry, helper, inner, spliced
from bayes_pblsgm.likelihood.lanes import WIDTH, Lanes, absolute, fill, gather, if_less, lane, sqrt, total
from bayes_pblsgm.likelihood.program import FACTOR, MEAN, OUTCOME, Program
from bayes_pblsgm.likelihood.workspace import Sizes, Workspace

_MOST_PASSES = 12
_ORDER, _LANES = np.arange(WIDTH), np.arange(float(WIDTH))
_ROOT_2PI = math.sqrt(2 * math.pi)


class _Axes(NamedTuple):
    """For each axis: its outcome, its knot's mean, and its bend's column. One knot stands for both."""

    n_knots: int
    outcomes: tuple[int, int]
    means: tuple[int, int]
    columns: tuple[int, int]


@spliced
def _set_axis(
    work: Workspace,
    store: Storage,
    n: Layout,
    bends: Bends,
    axes: _Axes,
    chol: np.ndarray,
    axis: int,
    guide: Guide,
    plan: Plan,
    part: int,
    offsets: tuple[Lanes, Lanes],
) -> None:
    """Place the nodes that one axis has in this `part` of the grid, and find their bends."""
    k, mean, registers = axes.outcomes[axis], axes.means[axis], store.registers
    for j in range(n.slots):
        registers[TIME][j] = work.times[k][j]
    for i in range(len(bends.constants[axis])):
        registers[CONSTANTS + i][0] = fill(bends.constants[axis][i])
    knot, unit, least_spacing = work.means[mean][0] + work.shifts[mean][0], chol[axis, axis], fill(1e-150)
    centre, spread, count = guide.mean1, guide.root11, plan.patches * plan.rows
    if axis and plan.patches == 1:
        along = guide.root21 - plan.shear * guide.root11
        centre, count = guide.mean2 - plan.shear * guide.mean1, plan.columns
        spread = sqrt(along * along + guide.root22 * guide.root22)
    elif axis:
        first, slope = store.facts[0], guide.root21 / guide.root11
        centre, spread = guide.mean2 + slope * (first[SCORE] - guide.mean1), guide.root22
        knot += chol[1, 0] * first[SCORE]
        # On a thin ridge, it is the steps from row to row that pass this knot's kinks.
        least_spacing += absolute(chol[1, 0] + chol[1, 1] * slope) * first[WEIGHT] * _ROOT_2PI
    rule = guides.make_rule(count)
    for i in range(plan.columns if axis else plan.rows):
        node, (position, step) = axis * plan.rows + i, guides.place(rule, i if axis else i + part, offsets[axis])
        score, step = (centre + spread * position, spread * step) if axis < axes.n_knots else (centre, fill(_ROOT_2PI))
        store.facts[node][SCORE], store.facts[node][WEIGHT] = score, step * (1 / _ROOT_2PI)
        spacing = if_less(step * abs(unit), least_spacing, least_spacing, step * abs(unit))
        registers[KNOT][0], registers[SPACING][0], registers[DENSITY][0] = knot + unit * score, spacing, 1.0 / spacing
        interpreter.run(bends.instructions[axis], registers, n.slots)
        for j in range(n.slots):
            store.bends[node][j], store.slopes[node][j] = registers[LOADING][j], registers[SLOPE][j]
        directions.follow_bend(work, store, n, node, k)
        directions.set_products(store, n, node, k, store.bends[node], store.facts[node])


@inner
def _set_coefficients(
    work: Workspace, store: Storage, n: Layout, program: Program, axes: _Axes, root: np.ndarray
) -> None:
    for axis in range(2):
        row = program.columns[axes.columns[axis], FACTOR]
        for outer in range(OUTER):
            store.b[axis][outer] = fill(root[row, n.inner + outer])
        store.b[axis][ONE] = work.coefficients[axes.columns[axis]][0]


@spliced
def _differentiate(
    work: Workspace, store: Storage, n: Layout, program: Program, axes: _Axes, root: np.ndarray, weight: Lanes
) -> None:
    """Carry the patches' sums back to the means, the shifts, the root and Θ."""
    directions.finish_sums(work, store, n, weight)
    directions.differentiate_columns(work, store, n, program, root)
    for axis in range(axes.n_knots):
        column = axes.columns[axis]
        work.in_coefficients[column][0] += store.in_b[axis][ONE]
        for outer in range(Z1, OUTER):
            store.in_root[program.columns[column, FACTOR]][n.inner + outer] += store.in_b[axis][outer]
            store.in_root[axis][n.inner + outer] += store.in_knots[axis][outer]
    interpreter.run(program.backward, work.registers, n.slots)
    for axis in range(axes.n_knots):
        work.in_means[axes.means[axis]][0] += store.in_knots[axis][ONE]
        work.in_shifts[axes.means[axis]][0] += store.in_knots[axis][ONE]


@helper
def _checked_axes(program: Program, bends: Bends, n: Sizes) -> tuple[_Axes, np.ndarray, int]:
    """The axes, the rows of their b's, and how many registers the bends need."""
    n_knots, registers = len(program.exact), CONSTANTS
    wrong = not 1 <= n_knots <= 2 or len(bends.column) != n_knots
    for axis in range(2):
        wrong |= bends.instructions[axis].shape[1] != 9
        if not wrong:
            registers = max(registers, CONSTANTS + len(bends.constants[axis]), registers_used(bends.instructions[axis]))
    b_rows = np.zeros(n_knots, np.int64)
    for k in range(0 if wrong else n_knots):
        wrong |= not (0 <= bends.column[k] < n.columns and program.exact[k, OUTCOME] < n.outcomes)
        b_rows[k] = -1 if wrong else program.columns[bends.column[k], FACTOR]
        wrong |= not n_knots <= b_rows[k] < n.factors - 1
    if wrong or registers > 1000 or n.factors - 1 < 2 * n_knots:
        raise InputError(OTHER_DATA)
    first, last, columns = program.exact[0], program.exact[-1], (bends.column[0], bends.column[-1])
    return _Axes(n_knots, (first[OUTCOME], last[OUTCOME]), (first[MEAN], last[MEAN]), columns), b_rows, registers


@entry
def integrate(
    location: np.ndarray,
    chol: np.ndarray,
    guide_rows: np.ndarray,
    count: int,
    values: np.ndarray,
    weights: np.ndarray,
    uniforms: np.ndarray,
    basis: np.ndarray,
    program: Program,
    bends: Bends,
    blocks: Blocks,
) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """As `kernel.log_density`, on a grid with at least `count` nodes for each exact knot.

    Parameters
    ----------
    guide_rows : (person, 5)
        The fields of each person's `Guide`. Good ones save passes, and the result hardly depends on them.
    weights : (person,), or empty to skip the gradient
    uniforms : (person, 3), or empty to skip `scores`
        They shift the grid by part of a step, and choose a node.

    Returns
    -------
    log_density : (person,)
    in_location, in_chol
    guide_rows : (person, 5)
        For these parameters.
    scores : (person, 2)
        A draw of each person's, given their data.
    """
    n_people = len(guide_rows)
    latent = 1, n_people, len(program.exact)
    sizes = checked_sizes(
        (location.shape, chol.shape, latent, values.shape, (0, 0), (0, 0, 0), basis.shape), program, blocks
    )
    fits = guide_rows.shape[1] == 5 and 2 <= count <= 1000 and (len(weights) == 0 or len(weights) == n_people)
    if not (fits and (len(uniforms) == 0 or uniforms.shape == (n_people, 3))):
        raise InputError(OTHER_DATA)
    axes, b_rows, registers = _checked_axes(program, bends, sizes)
    n_factors, n_knots = sizes.factors - 1, axes.n_knots
    n_inner, effects = n_factors - 2 * n_knots, transfer.find_effects(sizes, basis, location)
    root = latents.turn(chol, n_factors, b_rows)
    precisions, constants = residuals.prepare(chol, n_factors, blocks.masks)
    buffer, work = transfer.allocate(sizes)
    most = guides.most_nodes(count) if n_knots == 2 else count
    own_buffer, store = storage.allocate(sizes, n_inner, registers, most, most if n_knots == 2 else 1)
    set_to_zero(store.in_root[0], sizes.factors * (n_inner + OUTER))
    transfer.load_population(work, sizes, program, effects)
    result, found, scores = np.zeros(n_people), np.zeros((n_people, 5)), np.zeros((len(uniforms), 2))
    flat_found, flat_scores, zero = found.ravel(), scores.ravel(), fill(0.0)

    for block in range(len(blocks.person)):
        person, present = blocks.person[block], min(WIDTH, n_people - block * WIDTH)
        slots = blocks.first_slot[block + 1] - blocks.first_slot[block]
        n = Layout(sizes.outcomes, slots, blocks.steady[block] != 0, sizes.outcomes * slots, n_inner)
        transfer.load_block(work, sizes, blocks, block, values, effects)
        constant = residuals.load(work, blocks, block, precisions, constants)
        interpreter.run(program.forward, work.registers, slots)
        constant += directions.prepare(work, store, n, program, root)
        _set_coefficients(work, store, n, program, axes, root)
        guide = guides.load(guide_rows, person)
        offsets = (fill(0.5), fill(0.5))
        if len(uniforms):
            offsets = (gather(uniforms, person, 0, 3), gather(uniforms, person, 1, 3))
        weight = gather(weights, person, 0, 1) if len(weights) else zero

        # Passes over the grid, until every guide is near what it finds. Then one more, for gradients and draws.
        sums, left, z1, z2, settled = Sums(zero, zero, zero, zero, zero, zero, zero), zero, zero, zero, False
        for attempt in range(_MOST_PASSES + 1):
            plan = guides.make_plan(guide, chol, n_knots, count)
            if not settled:
                sums = Sums(fill(math.inf), zero, zero, zero, zero, zero, zero)
            for part in range(plan.patches):
                if not settled or plan.patches > 1:  # A single patch is still in storage.
                    for axis in range(2):
                        _set_axis(work, store, n, bends, axes, chol, axis, guide, plan, part, offsets)
                    least = patch.set_deviances(store, n, plan, axes.outcomes[1], sums.least)
                    added = patch.add_masses(store, plan, guide, least, sums)
                    sums = sums if settled else added
                if settled and len(uniforms):
                    left, z1, z2 = patch.pick(store, plan, left, z1, z2)
                if settled and len(weights):
                    patch.add_gradient(work, store, n, plan, axes.outcomes, weight / sums.mass)
            if settled:
                break
            better, distance = guides.measure(guide, sums, n_knots)
            distance = if_less(gather(_LANES, _ORDER, 0, 1), float(present), distance, 0.0)
            settled = attempt == _MOST_PASSES - 1 or total(if_less(1.0, distance, 1.0, 0.0)) == 0
            if not settled:
                guide = guides.choose(distance, better, guide)
                continue
            for field in range(5):
                transfer.scatter(flat_found, person, present, field, 5, better[field])
            if len(uniforms):
                left = (1.0 - gather(uniforms, person, 2, 3)) * sums.mass
            elif not len(weights):
                break
            directions.start_sums(store, n)

        densities = log(sums.mass) - 0.5 * (constant + sums.least)
        for i in range(present):
            result[person[i]] = lane(densities, i)
        for axis in range(2 if len(uniforms) else 0):
            transfer.scatter(flat_scores, person, present, axis, 2, z2 if axis else z1)
        if len(weights):
            _differentiate(work, store, n, program, axes, root, weight)
            transfer.add_effect_gradient(work, sizes, blocks, block, fill(1.0))

    in_location, in_chol = transfer.collect_gradient(work, sizes, basis, chol)
    in_root = np.empty((n_factors, n_inner + OUTER))
    for p in range(n_factors):
        for q in range(n_inner + OUTER):
            in_root[p, q] = total(store.in_root[p][q])
    latents.turn_back(root, b_rows, in_root, in_chol)
    buffer[0] = own_buffer[0] = 0.0  # numba frees an array after its last use, and these were only borrowed.
    return result, in_location, in_chol, found, scores


announce_compiling(integrate, "the likelihood of exact knots")
