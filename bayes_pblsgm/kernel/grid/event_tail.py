"""A censored event on the grid: one normal tail at each node. `storage` and `distal.whitening` define the letters.

How far the event lies beyond its censoring is one more latent e > 0, with a flat prior. It moves only the last cell, so
its products with other directions are minus their entries there. Given the scores, it is normal but for that bound.
"""

from bayes_pblsgm.kernel.distal.normal_tail import scaled_cdf, variance_lost
from bayes_pblsgm.kernel.grid import directions
from bayes_pblsgm.kernel.grid.axes import Axes
from bayes_pblsgm.kernel.grid.bends import NO_WIDTH
from bayes_pblsgm.kernel.grid.guides import Plan
from bayes_pblsgm.kernel.grid.storage import (
    CONDITIONAL,
    KNOT_ON_E,
    MASS,
    MEAN_E,
    MEAN_W1,
    MEAN_W2,
    ONE,
    OUTER,
    REGRESSION,
    SCORE,
    VARIANCE,
    VARIANCE_E,
    W1,
    W1_ON_E,
    W2,
    W2_ON_E,
    Z1,
    Z2,
    Layout,
    Storage,
)
from bayes_pblsgm.kernel.jit import apart
from bayes_pblsgm.kernel.simd.elementary import add_combination, add_multiple, dot, log, set_to_zero
from bayes_pblsgm.kernel.simd.lanes import Lanes, after, fill, if_less, sqrt
from bayes_pblsgm.kernel.simd.workspace import Workspace


@apart
def add_deviances(store: Storage, n: Layout, plan: Plan, censored: Lanes, least: Lanes) -> Lanes:
    """Integrate e out at each node, for the `censored` people, and return the least deviance so far."""
    cell, (b1, b2), g = n.cells - 1, (store.b[0], store.b[1]), store.scratch
    for a in range(OUTER):
        g[a] = store.directions[n.inner + a][cell]
    own = if_less(0.5, censored, 0.0 - store.beyond[cell], 1e30)  # For the others, any precision that stays positive.
    for i in range(plan.rows):
        z1, f1 = store.facts[i][SCORE], store.bend_directions[i][cell]
        base = g[ONE] + z1 * g[Z1] + f1 * (b1[ONE] + z1 * b1[Z1])
        by_z2, by_w1, base2 = g[Z2] + f1 * b1[Z2], g[W1] + f1 * b1[W1], b2[ONE] + z1 * b2[Z1]
        for j in range(plan.columns):
            node, f2 = store.nodes[i * plan.columns + j], store.bend_directions[plan.rows + j][cell]
            z2, k1, k2 = store.facts[plan.rows + j][SCORE] + z1 * plan.shear, by_w1 + f2 * b2[W1], g[W2] + f2 * b2[W2]
            pull = base + z2 * (by_z2 + f2 * b2[Z2]) + f2 * base2 + k1 * node[MEAN_W1] + k2 * node[MEAN_W2]
            on1 = node[VARIANCE] * (k1 - node[REGRESSION] * k2)
            on2 = node[CONDITIONAL] * k2 - node[REGRESSION] * on1
            sd = 1.0 / sqrt(own - k1 * on1 - k2 * on2)
            x = censored * pull * sd
            scaled, square, ratio = scaled_cdf(x)
            deviance = node[MASS] = node[MASS] + censored * (square - x * x - 2.0 * log(scaled * sd))
            node[MEAN_E], node[VARIANCE_E] = (
                censored * sd * (x + ratio),
                censored * sd * sd * (1.0 - variance_lost(x, ratio)),
            )
            node[W1_ON_E], node[W2_ON_E] = on1, on2
            least = if_less(deviance, least, deviance, least)
    return least


@apart
def add_gradient(work: Workspace, store: Storage, n: Layout, plan: Plan, axes: Axes, scale: Lanes) -> None:
    """Move each node's w to its posterior given the tail, and add the terms in e, which count as a further bend's."""
    cell, (b1, b2), n_nodes, length = n.cells - 1, (store.b[0], store.b[1]), plan.rows + plan.columns, n.cells + n.inner
    with_b, with_x, square, zero = store.multiples, store.moments[0], fill(0.0), fill(0.0)  # Of e, summed over nodes.
    set_to_zero(with_b, n_nodes)
    set_to_zero(with_x, OUTER)
    for j in range(plan.columns):
        store.facts[plan.rows + j][KNOT_ON_E] = dot(
            store.slopes[plan.rows + j], after(store.beyond, axes.outcomes[1] * n.slots), n.slots
        )
    for i in range(plan.rows):
        z1, one, by_z2, by_w1, by_w2 = store.facts[i][SCORE], zero, zero, zero, zero
        second_one, second_z2, second_w1, second_w2, knot_one, knot_z2 = zero, zero, zero, zero, zero, zero
        for j in range(plan.columns):
            node, f2 = store.nodes[i * plan.columns + j], store.facts[plan.rows + j]
            p, z2, mean, variance = node[MASS] * scale, f2[SCORE] + z1 * plan.shear, node[MEAN_E], node[VARIANCE_E]
            w1, w2 = node[MEAN_W1] + node[W1_ON_E] * mean, node[MEAN_W2] + node[W2_ON_E] * mean
            with_w1, with_w2, before = node[W1_ON_E] * variance, node[W2_ON_E] * variance, node[VARIANCE]
            v11, v12 = before + node[W1_ON_E] * with_w1, node[W1_ON_E] * with_w2 - node[REGRESSION] * before
            inverse, left = 1.0 / v11, node[W2_ON_E] + node[REGRESSION] * node[W1_ON_E]
            node[CONDITIONAL] += left * left * variance * before * inverse
            node[MEAN_W1], node[MEAN_W2], node[VARIANCE], node[REGRESSION] = w1, w2, v11, 0.0 - v12 * inverse

            e = p * mean
            ez, e1, e2, bend = (
                e * z2,
                e * w1 + p * with_w1,
                e * w2 + p * with_w2,
                store.bend_directions[plan.rows + j][cell],
            )
            one, by_z2, by_w1, by_w2, square = (
                one + e,
                by_z2 + ez,
                by_w1 + e1,
                by_w2 + e2,
                square + e * mean + p * variance,
            )
            second_one, second_z2 = second_one + bend * e, second_z2 + bend * ez
            second_w1, second_w2 = second_w1 + bend * e1, second_w2 + bend * e2
            with_b2 = (b2[ONE] + z1 * b2[Z1]) * e + b2[Z2] * ez + b2[W1] * e1 + b2[W2] * e2
            with_b[plan.rows + j] += with_b2
            knot_one, knot_z2 = knot_one + f2[KNOT_ON_E] * with_b2, knot_z2 + f2[KNOT_ON_E] * with_b2 * z2
        row, second = store.moments[1], store.moments[2]
        row[ONE], row[Z1], row[Z2], row[W1], row[W2] = one, one * z1, by_z2, by_w1, by_w2
        second[ONE], second[Z1], second[Z2], second[W1], second[W2] = (
            second_one,
            second_one * z1,
            second_z2,
            second_w1,
            second_w2,
        )
        with_b[i] = dot(b1, row, OUTER)
        add_multiple(with_x, fill(1.0), row, OUTER)
        add_multiple(store.grad_b[0], store.bend_directions[i][cell], row, OUTER)
        add_multiple(store.grad_b[1], fill(1.0), second, OUTER)
        knot = with_b[i] * dot(store.slopes[i], after(store.beyond, axes.outcomes[0] * n.slots), n.slots)
        store.grad_knots[0][ONE] -= knot
        store.grad_knots[0][Z1] -= knot * z1
        store.grad_knots[1][ONE] -= knot_one
        store.grad_knots[1][Z1] -= knot_one * z1
        store.grad_knots[1][Z2] -= knot_z2
    for i in range(n_nodes):
        axis = int(i >= plan.rows)
        if axes.widths[axis] != NO_WIDTH and axis < axes.n_knots:
            moved = dot(store.width_slopes[i], after(store.beyond, axes.outcomes[axis] * n.slots), n.slots)
            store.grad_widths[axis] -= with_b[i] * moved
    for a in range(OUTER):
        add_multiple(store.expected[n.inner + a], with_x[a], store.beyond, length)
    for j in range(length):
        store.scratch[j] = 0.5 * square * store.beyond[j]
    add_combination(store.scratch, with_b, store.bend_directions, n_nodes, length)
    directions.add_pair(work, store, n, store.beyond, store.scratch)
