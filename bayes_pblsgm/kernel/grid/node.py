"""The density at one node with any number of knots, and its part of the gradient. `storage` defines the letters.

Nodes share no axis here, so a bend's direction is a combination of those of single cells, which are found once.
"""

from typing import NamedTuple

import numpy as np

from bayes_pblsgm.kernel.gaussian import residuals
from bayes_pblsgm.kernel.grid import directions
from bayes_pblsgm.kernel.grid.axes import Axes
from bayes_pblsgm.kernel.grid.bends import LOADING, NO_WIDTH, SLOPE, WIDTH_SLOPE
from bayes_pblsgm.kernel.grid.storage import Z1, Layout, Storage
from bayes_pblsgm.kernel.jit import apart, helper, inner
from bayes_pblsgm.kernel.simd.elementary import add_combination, add_multiple, dot, log, set_to_zero
from bayes_pblsgm.kernel.simd.lanes import (
    LANE_BYTES,
    LaneMatrix,
    Lanes,
    LaneVector,
    after,
    columns_after,
    fill,
    matrix_at,
    rows_after,
)
from bayes_pblsgm.kernel.simd.workspace import Sizes, Workspace


class Node(NamedTuple):
    """Arrays of lanes. The outer latents x are 1, the scores z, and w, which has precision M given the data."""

    # (cell, cell + inner): each cell's direction, and sums over nodes of half of E[b b'] times the two bends.
    cells: LaneMatrix
    squares: LaneMatrix
    # (outer, cell): sums over nodes of E[b x] times the bend.
    by_outer: LaneMatrix
    # (axis, cell): the bends' directions, without the inner latents.
    bends: LaneMatrix
    # (axis, outer + axis): a bend's products with the outer directions and the bends'; b's moments with x and b.
    products: LaneMatrix
    moments: LaneMatrix
    # (axis, axis): the change with w in a bend's product with d; M's factors; M⁻¹; and b's covariance with w.
    by_w: LaneMatrix
    m: LaneMatrix
    unit: LaneMatrix
    covariance: LaneMatrix
    spread: LaneMatrix
    # x and then the b, at w = 0 and later at its mean. And (axis,) vectors.
    x: LaneVector
    pull: LaneVector
    solved: LaneVector
    inverse_pivot: LaneVector


@helper
def allocate(n: Sizes, inner: int, axes: int) -> tuple[np.ndarray, Node]:
    """Allocate a buffer, and a `Node` that borrows it."""
    cells, outer = n.outcomes * n.slots, 1 + 2 * axes
    length, width = (cells + inner) | 1, outer + axes
    size = LANE_BYTES * length * (2 * cells + width)
    buffer = np.empty((size + LANE_BYTES * (width * (7 * axes + 4) + 1)) // 8)
    start = (np.int64(buffer.ctypes.data).item() + LANE_BYTES - 1) // LANE_BYTES * LANE_BYTES
    long, small = matrix_at(start, length), matrix_at(start + size, width)
    return buffer, Node(
        cells=long,
        squares=rows_after(long, cells),
        by_outer=rows_after(long, 2 * cells),
        bends=rows_after(long, 2 * cells + outer),
        products=small,
        moments=rows_after(small, axes),
        by_w=rows_after(small, 2 * axes),
        m=rows_after(small, 3 * axes),
        unit=rows_after(small, 4 * axes),
        covariance=rows_after(small, 5 * axes),
        spread=rows_after(small, 6 * axes),
        x=small[7 * axes],
        pull=small[7 * axes + 1],
        solved=small[7 * axes + 2],
        inverse_pivot=small[7 * axes + 3],
    )


@inner
def start_block(work: Workspace, store: Storage, n: Layout, node: Node) -> None:
    """Find the cells' directions, and clear the sums."""
    length, single = n.cells + n.inner, store.scratch
    for k in range(n.outcomes):
        for j in range(n.slots):
            direction = node.cells[k * n.slots + j]
            set_to_zero(single, n.slots)
            single[j] = fill(1.0)
            set_to_zero(direction, length)
            residuals.weigh(work, n.outcomes, n.slots, n.steady, n.kind, k, single, direction)
            for latent in range(n.inner):
                store.multiples[latent] = 0.0 - store.directions[latent][k * n.slots + j]
            add_combination(direction, store.multiples, store.directions, n.inner, length)
            set_to_zero(node.squares[k * n.slots + j], n.cells)
    for outer in range(n.outer):
        set_to_zero(node.by_outer[outer], n.cells)
    directions.start_sums(work, store, n)


@inner
def add_bend(store: Storage, n: Layout, node: Node, axes: Axes, a: int, bank: int, whole: bool) -> None:
    """Find the products of axis a's bend, in the a-th `bank` of registers. A gradient needs its `whole` direction."""
    start, bend = axes.outcomes[a] * n.slots, store.registers[a * bank + LOADING]
    count = n.cells if whole else start + n.slots
    set_to_zero(node.bends[a], count)
    add_combination(node.bends[a], bend, rows_after(node.cells, start), n.slots, count)
    for outer in range(n.outer):
        node.products[a][outer] = dot(bend, after(store.directions[n.inner + outer], start), n.slots)
    for c in range(a + 1):
        product = dot(store.registers[c * bank + LOADING], after(node.bends[a], axes.outcomes[c] * n.slots), n.slots)
        node.products[a][n.outer + c], node.products[c][n.outer + a] = product, product


@inner
def deviance(store: Storage, n: Layout, node: Node) -> Lanes:
    """−2 log density given the scores in ``node.x``, but for the block's constant. It leaves M = UDUᵀ factorised."""
    x, g, w, b = node.x, store.products, Z1 + n.axes, after(node.x, n.outer)
    result = 0.0 - dot(after(x, Z1), after(x, Z1), n.axes)  # `g` includes the scores' prior.
    for a in range(n.axes):
        b[a] = dot(store.b[a], x, w)
    for outer in range(w):
        result += x[outer] * dot(g[outer], x, w)
    for a in range(n.axes):
        own, with_bends = node.products[a], after(node.products[a], n.outer)
        rest = dot(own, x, w)
        node.pull[a] = rest + dot(with_bends, b, n.axes)
        result += b[a] * (rest + node.pull[a])
        for r in range(n.axes):
            value = own[w + r]
            for c in range(r, n.axes):  # Only the first c + 1 of w move coefficient c.
                value += with_bends[c] * store.b[c][w + r]
            node.by_w[a][r] = value
    determinant = fill(1.0)
    for r in range(n.axes):
        right = dot(g[w + r], x, w)
        for a in range(n.axes):
            right += b[a] * node.products[a][w + r] + store.b[a][w + r] * node.pull[a]
        for s in range(r + 1):
            value = g[w + r][w + s]
            for a in range(s, n.axes):
                value += store.b[a][w + r] * node.by_w[a][s] + node.products[a][w + r] * store.b[a][w + s]
            value -= dot(node.m[r], node.unit[s], s)
            if s < r:
                node.m[r][s], node.unit[r][s] = value, value * node.inverse_pivot[s]
            else:
                node.inverse_pivot[r] = 1.0 / value
                determinant *= value
        node.solved[r] = right = right - dot(node.unit[r], node.solved, r)
        result -= right * right * node.inverse_pivot[r]
    return result + log(determinant)


@inner
def _set_posterior(store: Storage, n: Layout, node: Node) -> None:
    """Find the mean and covariance of w, and move the b and their pulls to that mean."""
    first, w, covariance = Z1 + n.axes, after(node.x, Z1 + n.axes), node.covariance
    for r in range(n.axes - 1, -1, -1):
        mean, diagonal = 0.0 - node.solved[r] * node.inverse_pivot[r], node.inverse_pivot[r]
        for s in range(r + 1, n.axes):
            value = fill(0.0)
            for i in range(r + 1, n.axes):
                value -= covariance[s][i] * node.unit[i][r]
            covariance[r][s], covariance[s][r] = value, value
            mean, diagonal = mean - node.unit[s][r] * w[s], diagonal - value * node.unit[s][r]
        w[r], covariance[r][r] = mean, diagonal
    for a in range(n.axes):
        node.x[n.outer + a] += dot(after(store.b[a], first), w, a + 1)
        node.pull[a] += dot(node.by_w[a], w, n.axes)
        for r in range(n.axes):
            node.spread[a][r] = dot(covariance[r], after(store.b[a], first), a + 1)


@inner
def add_gradient(store: Storage, n: Layout, node: Node, axes: Axes, bank: int, weight: Lanes) -> None:
    """Add the posterior moments at this node, times its `weight`, to the block's sums."""
    _set_posterior(store, n, node)
    x, w, pull = node.x, Z1 + n.axes, store.scratch
    for outer in range(n.outer):
        add_multiple(store.all_moments[outer], weight * x[outer], x, outer + 1)
    for a in range(n.axes):
        add_multiple(after(store.all_moments[w + a], w), weight, node.covariance[a], a + 1)
        start, moments, registers = axes.outcomes[a] * n.slots, node.moments[a], rows_after(store.registers, a * bank)
        weighted = weight * x[n.outer + a]
        for i in range(n.outer + n.axes):
            moments[i] = weighted * x[i]
        add_multiple(store.grad_b[a], 0.0 - weight * node.pull[a], x, n.outer)
        for r in range(n.axes):
            moments[w + r] += weight * node.spread[a][r]
            moments[n.outer + r] += weight * dot(node.spread[a], after(store.b[r], w), r + 1)
            store.grad_b[a][w + r] -= weight * dot(node.covariance[r], node.by_w[a], n.axes)

        # E[b Wd] in the bend's own cells, against which it moves.
        set_to_zero(pull, n.slots)
        add_combination(pull, moments, columns_after(rows_after(store.directions, n.inner), start), n.outer, n.slots)
        add_combination(pull, after(moments, n.outer), columns_after(node.bends, start), n.axes, n.slots)
        add_multiple(store.grad_knots[a], 0.0 - dot(registers[SLOPE], pull, n.slots), x, Z1 + a + 1)
        if axes.widths[a] != NO_WIDTH:
            store.grad_widths[a] -= dot(registers[WIDTH_SLOPE], pull, n.slots)

        for outer in range(n.outer):
            add_multiple(after(node.by_outer[outer], start), moments[outer], registers[LOADING], n.slots)
        for c in range(a + 1):
            both, theirs = moments[n.outer + c] * (0.5 if c == a else 1.0), store.registers[c * bank + LOADING]
            block = columns_after(rows_after(node.squares, start), axes.outcomes[c] * n.slots)
            for j in range(n.slots):
                add_multiple(block[j], both * registers[LOADING][j], theirs, n.slots)


@apart
def rescale(store: Storage, n: Layout, node: Node, factor: Lanes) -> None:
    """Multiply all the block's sums by this `factor`."""
    for cell in range(n.cells):
        _multiply(node.squares[cell], factor, n.cells)
    for outer in range(n.outer):
        _multiply(node.by_outer[outer], factor, n.cells)
        _multiply(store.all_moments[outer], factor, n.outer)
    for a in range(n.axes):
        _multiply(store.grad_b[a], factor, n.outer)
        _multiply(store.grad_knots[a], factor, n.outer)
    _multiply(store.grad_widths, factor, n.axes)


@inner
def _multiply(target: LaneVector, factor: Lanes, count: int) -> None:
    for j in range(count):
        target[j] *= factor


@inner
def finish_block(work: Workspace, store: Storage, n: Layout, node: Node) -> None:
    """Turn the sums over bends into sums over their directions, as `directions.finish_sums` takes them."""
    length, partner = n.cells + n.inner, store.scratch
    for outer in range(n.outer):
        add_combination(store.expected[n.inner + outer], node.by_outer[outer], node.cells, n.cells, length)
        for other in range(outer):
            store.all_moments[other][outer] = store.all_moments[outer][other]
    for cell in range(n.cells):
        set_to_zero(partner, length)
        add_combination(partner, node.squares[cell], node.cells, (cell // n.slots + 1) * n.slots, length)
        directions.add_pair(work, store, n, node.cells[cell], partner)
