"""The integrand at each node of a patch of the grid, and the posterior moments that the gradient needs.

Given the scores, d is normal in w, which is integrated out: a node costs one product of its bends and a 2 x 2 solve.
`storage` defines the letters.
"""

import numpy as np

from bayes_pblsgm.kernel.grid import directions
from bayes_pblsgm.kernel.grid.guides import Guide, Plan, Sums
from bayes_pblsgm.kernel.grid.storage import (
    BOTH,
    CONDITIONAL,
    CROSS,
    INVERSE_M22,
    M11,
    M12,
    MASS,
    MEAN_W1,
    MEAN_W2,
    MOMENTS,
    ONE,
    OUTER,
    OWN,
    PULL,
    REGRESSION,
    SCORE,
    SLOPES,
    VARIANCE,
    W1,
    W2,
    WEIGHT,
    Z1,
    Z2,
    Layout,
    Storage,
)
from bayes_pblsgm.kernel.jit import inner
from bayes_pblsgm.kernel.simd.elementary import add_combination, add_multiple, dot, exp, set_to_zero
from bayes_pblsgm.kernel.simd.lanes import Lanes, after, fill, if_less, rows_after, sqrt
from bayes_pblsgm.kernel.simd.workspace import Workspace


@inner
def set_deviances(store: Storage, n: Layout, plan: Plan, second_outcome: int, least: Lanes) -> Lanes:
    """Leave each node's deviance in place of its mass, and return the least so far."""
    g, (b1, b2) = store.products, (store.b[0], store.b[1])
    for j in range(plan.columns):
        f2 = store.facts[plan.rows + j]
        f2[M11] = b2[W1] * (2.0 * f2[W1] + b2[W1] * f2[OWN])
        f2[M12] = b2[W1] * f2[W2] + b2[W2] * (f2[W1] + b2[W1] * f2[OWN])
        f2[INVERSE_M22] = 1.0 / (g[W2][W2] + b2[W2] * (2.0 * f2[W2] + b2[W2] * f2[OWN]))
    for i in range(plan.rows):
        f1, direction = store.facts[i], after(store.bend_directions[i], second_outcome * n.slots)
        z1 = f1[SCORE]
        # The products of the part of d that is the same throughout this row.
        with_itself = g[ONE][ONE] + z1 * (2.0 * g[ONE][Z1] + z1 * g[Z1][Z1])
        with_z2, with_bend = 2.0 * (g[ONE][Z2] + z1 * g[Z1][Z2]), f1[ONE] + z1 * f1[Z1]
        with_w1, with_w2 = g[ONE][W1] + z1 * g[Z1][W1], g[ONE][W2] + z1 * g[Z1][W2]
        base1, base2 = b1[ONE] + z1 * b1[Z1], b2[ONE] + z1 * b2[Z1]
        m11, m12 = g[W1][W1] + b1[W1] * (2.0 * f1[W1] + b1[W1] * f1[OWN]), g[W1][W2] + b1[W1] * f1[W2]
        m11_slope, m12_slope, sheared = 2.0 * b1[W1] * b2[W1], b1[W1] * b2[W2], z1 * plan.shear
        for j in range(plan.columns):
            store.nodes[i * plan.columns + j][CROSS] = dot(store.bends[plan.rows + j], direction, n.slots)
        for j in range(plan.columns):
            f2, node = store.facts[plan.rows + j], store.nodes[i * plan.columns + j]
            cross, z2 = node[CROSS], f2[SCORE] + sheared
            beta1, beta2 = base1 + z2 * b1[Z2], base2 + z2 * b2[Z2]
            rest1, rest2 = with_bend + z2 * f1[Z2], f2[ONE] + z1 * f2[Z1] + z2 * f2[Z2]
            pull1, pull2 = rest1 + beta1 * f1[OWN] + beta2 * cross, rest2 + beta1 * cross + beta2 * f2[OWN]
            deviance = with_itself + z2 * (with_z2 + z2 * g[Z2][Z2]) + beta1 * (rest1 + pull1) + beta2 * (rest2 + pull2)
            right1 = with_w1 + z2 * g[Z2][W1] + beta1 * f1[W1] + beta2 * f2[W1] + b1[W1] * pull1 + b2[W1] * pull2
            right2 = with_w2 + z2 * g[Z2][W2] + beta1 * f1[W2] + beta2 * f2[W2] + b2[W2] * pull2
            between = m12 + f2[M12] + m12_slope * cross
            regression, alone = between * f2[INVERSE_M22], right2 * f2[INVERSE_M22]
            variance, left = (
                1.0 / (m11 + f2[M11] + m11_slope * cross - regression * between),
                regression * right2 - right1,
            )
            w1 = left * variance
            deviance -= left * w1 + right2 * alone
            node[MASS], node[PULL], node[VARIANCE], node[REGRESSION] = deviance, pull2, variance, regression
            node[MEAN_W1], node[MEAN_W2], node[CONDITIONAL] = w1, 0.0 - (alone + regression * w1), f2[INVERSE_M22]
            least = if_less(deviance, least, deviance, least)
    return least


@inner
def add_masses(store: Storage, plan: Plan, guide: Guide, least: Lanes, so_far: Sums) -> Sums:
    """Replace each node's deviance by its mass, relative to a node with the `least` deviance."""
    old = exp(0.5 * (least - so_far.least))
    mass, first, second = old * so_far.mass, old * so_far.first, old * so_far.second
    first_squared, product = old * so_far.first_squared, old * so_far.product
    second_squared = old * so_far.second_squared
    for i in range(plan.rows):
        f1, row_mass, row_second = store.facts[i], fill(0.0), fill(0.0)
        u1, start = f1[SCORE] - guide.mean1, f1[SCORE] * plan.shear - guide.mean2
        for j in range(plan.columns):
            f2, node = store.facts[plan.rows + j], store.nodes[i * plan.columns + j]
            own = exp(0.5 * (least - node[MASS])) * (sqrt(node[VARIANCE] * f2[INVERSE_M22]) * f1[WEIGHT] * f2[WEIGHT])
            node[MASS], u2 = own, f2[SCORE] + start
            row_mass += own
            row_second += own * u2
            second_squared += own * u2 * u2
        mass, first, second = mass + row_mass, first + row_mass * u1, second + row_second
        first_squared, product = first_squared + row_mass * u1 * u1, product + row_second * u1
    return Sums(least, mass, first, second, first_squared, product, second_squared)


@inner
def pick(store: Storage, plan: Plan, left: Lanes, z1: Lanes, z2: Lanes) -> tuple[Lanes, Lanes, Lanes]:
    """Sample a node by inverse CDF, subtracting masses from `left`. Returns what is left, and the node's scores."""
    for i in range(plan.rows):
        first = store.facts[i][SCORE]
        for j in range(plan.columns):
            z1 = if_less(0.0, left, first, z1)
            z2 = if_less(0.0, left, store.facts[plan.rows + j][SCORE] + first * plan.shear, z2)
            left -= store.nodes[i * plan.columns + j][MASS]
    return left, z1, z2


@inner
def _sum_row(store: Storage, n: Layout, plan: Plan, second_outcome: int, i: int, scale: Lanes) -> None:
    """Sum the moments of one row, given each node's mass times `scale` as its probability.

    Leaves the latents' in `moments`; the second bends' directions, each times the expectation of b1 b2, in the row's
    partner; and in `scratch` the moments of b2 times the bends' product.
    """
    z1, b1, b2, m = store.facts[i][SCORE], store.b[0], store.b[1], store.moments
    base1, base2, sheared = b1[ONE] + z1 * b1[Z1], b2[ONE] + z1 * b2[Z1], z1 * plan.shear
    direction, partner, crossed = (
        after(store.bend_directions[i], second_outcome * n.slots),
        store.partners[i],
        store.scratch,
    )
    grad_b2, grad_knot2, row_b2, row_knot2 = store.grad_b[1], store.grad_knots[1], fill(0.0), fill(0.0)
    set_to_zero(m[0], OUTER * OUTER)
    set_to_zero(crossed, OUTER)
    set_to_zero(partner, n.cells + n.inner)
    for j in range(plan.columns):
        f2, node = store.facts[plan.rows + j], store.nodes[i * plan.columns + j]
        p, z2, w1, w2, cross = node[MASS] * scale, f2[SCORE] + sheared, node[MEAN_W1], node[MEAN_W2], node[CROSS]
        pz, p1, p2, v11 = p * z2, p * w1, p * w2, p * node[VARIANCE]
        v12 = v11 * node[REGRESSION]
        p11, p12, p22 = p1 * w1 + v11, p1 * w2 - v12, p2 * w2 + p * node[CONDITIONAL] + v12 * node[REGRESSION]
        m[ONE][ONE] += p
        m[ONE][Z2] += pz
        m[ONE][W1] += p1
        m[ONE][W2] += p2
        m[Z2][Z2] += pz * z2
        m[Z2][W1] += pz * w1
        m[Z2][W2] += pz * w2
        m[W1][W1] += p11
        m[W1][W2] += p12
        m[W2][W2] += p22

        pull, by_w1, by_w2 = node[PULL], f2[W1] + b1[W1] * cross + b2[W1] * f2[OWN], f2[W2] + b2[W2] * f2[OWN]
        grad_coefficient = pull * p + by_w1 * p1 + by_w2 * p2
        row_b2 += grad_coefficient
        grad_b2[Z2] -= grad_coefficient * z2
        grad_b2[W1] -= pull * p1 + by_w1 * p11 + by_w2 * p12
        grad_b2[W2] -= pull * p2 + by_w1 * p12 + by_w2 * p22

        beta2, moments, slopes = base2 + z2 * b2[Z2], after(f2, MOMENTS), after(f2, SLOPES)
        e = beta2 * p + b2[W1] * p1 + b2[W2] * p2
        e1, e2 = beta2 * p1 + b2[W1] * p11 + b2[W2] * p12, beta2 * p2 + b2[W1] * p12 + b2[W2] * p22
        ez, square, both = e * z2, beta2 * e + b2[W1] * e1 + b2[W2] * e2, (base1 + z2 * b1[Z2]) * e + b1[W1] * e1
        moments[ONE] += e
        moments[Z1] += e * z1
        moments[Z2] += ez
        moments[W1] += e1
        moments[W2] += e2
        moments[OWN] += square
        crossed[ONE] += cross * e
        crossed[Z2] += cross * ez
        crossed[W1] += cross * e1

        grad_knot = (slopes[ONE] + z1 * slopes[Z1]) * e + slopes[Z2] * ez + slopes[W1] * e1 + slopes[W2] * e2
        grad_knot += slopes[OWN] * square + both * dot(store.slopes[plan.rows + j], direction, n.slots)
        row_knot2 += grad_knot
        grad_knot2[Z2] -= grad_knot * z2
        store.multiples[j], node[BOTH] = both, both
    columns = rows_after(store.bend_directions, plan.rows)
    add_combination(partner, store.multiples, columns, plan.columns, n.cells + n.inner)
    grad_b2[ONE] -= row_b2
    grad_b2[Z1] -= row_b2 * z1
    grad_knot2[ONE] -= row_knot2
    grad_knot2[Z1] -= row_knot2 * z1
    crossed[Z1] = crossed[ONE] * z1
    m[ONE][Z1] = z1 * m[ONE][ONE]
    for a in range(Z1, OUTER):
        m[Z1][a] = z1 * m[ONE][a]
    for a in range(OUTER):
        for c in range(a):
            m[a][c] = m[c][a]


@inner
def _differentiate_row(store: Storage, n: Layout, first_outcome: int, i: int) -> None:
    """From the sums of `_sum_row`, find the first coefficient's moments, and the gradients in it and in its knot."""
    f1, moments = store.facts[i], after(store.facts[i], MOMENTS)
    for a in range(OUTER):
        moments[a] = dot(store.moments[a], store.b[0], OUTER)
        store.grad_b[0][a] -= dot(store.moments[a], f1, OUTER) + f1[OWN] * moments[a] + store.scratch[a]
    moments[OWN] = dot(moments, store.b[0], OUTER)
    grad_knot = dot(moments, after(f1, SLOPES), OUTER + 1)
    grad_knot += dot(store.slopes[i], after(store.partners[i], first_outcome * n.slots), n.slots)
    store.grad_knots[0][ONE] -= grad_knot
    store.grad_knots[0][Z1] -= grad_knot * f1[SCORE]


@inner
def add_gradient(work: Workspace, store: Storage, n: Layout, plan: Plan, outcomes: np.ndarray, scale: Lanes) -> None:
    """Add a patch's part of the gradient: by Fisher's identity, the posterior mean of the conditional gradient."""
    length, n_nodes = n.cells + n.inner, plan.rows + plan.columns
    for node in range(n_nodes):
        k = outcomes[0] if node < plan.rows else outcomes[1]
        directions.set_products(store, n, node, k, store.slopes[node], after(store.facts[node], SLOPES))
        set_to_zero(after(store.facts[node], MOMENTS), OUTER + 1)
    for i in range(plan.rows):
        _sum_row(store, n, plan, outcomes[1], i, scale)
        _differentiate_row(store, n, outcomes[0], i)
        add_multiple(store.all_moments[0], fill(1.0), store.moments[0], OUTER * OUTER)
    for a in range(OUTER):
        for node in range(n_nodes):
            store.multiples[node] = store.facts[node][MOMENTS + a]
        add_combination(store.expected[n.inner + a], store.multiples, store.bend_directions, n_nodes, length)
    for node in range(n_nodes):
        direction, partner, half = store.bend_directions[node], store.scratch, 0.5 * store.facts[node][MOMENTS + OWN]
        for j in range(length):
            partner[j] = half * direction[j] + (store.partners[node][j] if node < plan.rows else fill(0.0))
        directions.add_pair(work, store, n, direction, partner)


@inner
def add_width_gradient(store: Storage, n: Layout, plan: Plan, axis: int, k: int) -> None:
    """Add the gradient in a gradual turn's width, in outcome k, from the moments that `add_gradient` left."""
    for i in range(plan.columns if axis else plan.rows):
        node = axis * plan.rows + i
        slope = store.width_slopes[node]
        directions.set_products(store, n, node, k, slope, store.scratch)
        grad_width = dot(after(store.facts[node], MOMENTS), store.scratch, OUTER + 1)
        if axis:
            for row in range(plan.rows):
                product = dot(slope, after(store.bend_directions[row], k * n.slots), n.slots)
                grad_width += store.nodes[row * plan.columns + i][BOTH] * product
        else:
            grad_width += dot(slope, after(store.partners[i], k * n.slots), n.slots)
        store.grad_widths[axis] -= grad_width
