"""Adaptive quadrature for one block: passes repeat until the guides settle, then one finds gradients and draws."""

import math

import numpy as np

from bayes_pblsgm.kernel.grid import directions, event_tail, guides, patch
from bayes_pblsgm.kernel.grid.axes import Axes, load_registers, run_bend
from bayes_pblsgm.kernel.grid.bends import (
    DENSITY,
    KNOT,
    LOADING,
    NO_WIDTH,
    SHARP,
    SLOPE,
    SPACING,
    WIDTH_SLOPE,
    Bends,
)
from bayes_pblsgm.kernel.grid.guides import Guide, Plan, Sums
from bayes_pblsgm.kernel.grid.storage import SCORE, WEIGHT, Layout, Storage
from bayes_pblsgm.kernel.jit import spliced
from bayes_pblsgm.kernel.simd.elementary import log
from bayes_pblsgm.kernel.simd.lanes import WIDTH, Lanes, absolute, fill, gather, if_less, sqrt, total
from bayes_pblsgm.kernel.simd.workspace import Workspace

_MOST_PASSES = 12
_ORDER, _LANES = np.arange(WIDTH), np.arange(float(WIDTH))
_ROOT_2PI = math.sqrt(2 * math.pi)


@spliced
def _set_axis(
    work: Workspace,
    store: Storage,
    n: Layout,
    bends: Bends,
    axes: Axes,
    chol: np.ndarray,
    axis: int,
    guide: Guide,
    plan: Plan,
    part: int,
    offsets: tuple[Lanes, Lanes],
) -> None:
    """Place the nodes that one axis has in this `part` of the grid, and find their bends."""
    k, mean, registers = axes.outcomes[axis], axes.means[axis], store.registers
    load_registers(work, registers, n, bends, axes, axis)
    knot, unit, least_spacing = work.means[mean][0] + work.shifts[mean][0], chol[axis, axis], fill(SHARP)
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
        run_bend(registers, n, bends, axis)
        for j in range(n.slots):
            store.bends[node][j], store.slopes[node][j] = registers[LOADING][j], registers[SLOPE][j]
        for j in range(n.slots if axes.widths[axis] != NO_WIDTH else 0):
            store.width_slopes[node][j] = registers[WIDTH_SLOPE][j]
        directions.follow_bend(work, store, n, node, k)
        directions.set_products(store, n, node, k, store.bends[node], store.facts[node])


@spliced
def run(
    work: Workspace,
    store: Storage,
    n: Layout,
    bends: Bends,
    axes: Axes,
    chol: np.ndarray,
    guide: Guide,
    count: int,
    present: int,
    censored: Lanes,
    wanted: tuple[bool, bool],
    given: tuple[Lanes, Lanes, Lanes, Lanes],
) -> tuple[Lanes, Guide, Lanes, Lanes]:
    """Return the log integral, an updated guide, and a draw of both scores. The gradient's sums are left in `store`.

    `wanted` says whether to find the gradient, and whether to draw. `given` holds the `present` people's weights,
    the offsets of their two axes, and the uniform that selects a node. `censored` is 1 where their event is.
    """
    (with_gradient, with_draw), (weight, offset1, offset2, chooser), zero = wanted, given, fill(0.0)
    sums, better, left, z1, z2, settled = Sums(zero, zero, zero, zero, zero, zero, zero), guide, zero, zero, zero, False
    for attempt in range(_MOST_PASSES + 1):  # One loop for both kinds of pass, so that they are compiled once.
        plan = guides.make_plan(guide, chol, axes.n_knots, count)
        if not settled:
            sums = Sums(fill(math.inf), zero, zero, zero, zero, zero, zero)
        for part in range(plan.patches):
            if not settled or plan.patches > 1:  # A single patch is still in storage.
                for axis in range(2):
                    _set_axis(work, store, n, bends, axes, chol, axis, guide, plan, part, (offset1, offset2))
                least = patch.set_deviances(store, n, plan, axes.outcomes[1], sums.least)
                if total(censored):
                    least = event_tail.add_deviances(store, n, plan, censored, sums.least)
                added = patch.add_masses(store, plan, guide, least, sums)
                sums = sums if settled else added
            if settled and with_draw:
                left, z1, z2 = patch.pick(store, plan, left, z1, z2)
            if settled and with_gradient:
                if total(censored):
                    event_tail.add_gradient(work, store, n, plan, axes, weight / sums.mass)
                patch.add_gradient(work, store, n, plan, axes.outcomes, weight / sums.mass)
                for axis in range(axes.n_knots):
                    if axes.widths[axis] != NO_WIDTH:
                        patch.add_width_gradient(store, n, plan, axis, axes.outcomes[axis])
        if settled:
            break
        better, distance = guides.measure(guide, sums, axes.n_knots)
        distance = if_less(gather(_LANES, _ORDER, 0, 1), float(present), distance, 0.0)
        settled = attempt == _MOST_PASSES - 1 or total(if_less(1.0, distance, 1.0, 0.0)) == 0
        if not settled:
            guide = guides.choose(distance, better, guide)
        elif with_gradient or with_draw:
            left = (1.0 - chooser) * sums.mass
            directions.start_sums(work, store, n)
        else:
            break
    return log(sums.mass) - 0.5 * sums.least, better, z1, z2
