"""The grid's linear algebra on vectors over a person's values. `storage` defines a direction."""

import numpy as np

from bayes_pblsgm.kernel.distal.whitening import parts_of
from bayes_pblsgm.kernel.gaussian import residuals
from bayes_pblsgm.kernel.grid.storage import ONE, OWN, W1, W2, Z1, Z2, Layout, Storage
from bayes_pblsgm.kernel.jit import apart, inner
from bayes_pblsgm.kernel.simd.elementary import add_combination, add_multiple, dot, log, set_to_zero
from bayes_pblsgm.kernel.simd.lanes import Lanes, LaneVector, after, fill, rows_after, sqrt
from bayes_pblsgm.kernel.simd.workspace import Workspace
from bayes_pblsgm.kernel.trace.program import FACTOR, Program


@inner
def _follow(
    store: Storage, n: Layout, x: LaneVector, start: int, length: int, followers: int, result: LaneVector
) -> None:
    """Turn Wx into x's direction by projecting out `followers` inner latents. x has `length` cells from `start`."""
    for latent in range(followers):
        store.multiples[latent] = 0.0 - dot(x, after(store.directions[latent], start), length)
    add_combination(result, store.multiples, store.directions, followers, n.cells + n.inner)


@inner
def prepare(work: Workspace, store: Storage, n: Layout, program: Program, root: np.ndarray) -> Lanes:
    """Find the latents' directions by Gram-Schmidt, and the inner products of the outer ones.

    Returns the inner log determinant, plus `residuals.cancellation_penalty`.
    """
    x, determinant, squares = store.scratch, fill(1.0), fill(0.0)
    for latent in range(n.inner + n.outer):
        outer, direction = latent - n.inner, store.directions[latent]
        set_to_zero(direction, n.cells + n.inner)
        for k in range(n.outcomes):
            own = after(x, k * n.slots)
            for j in range(n.slots):
                own[j] = 0.0 - work.values[k][j] if outer == ONE else fill(0.0)
            for column in range(program.first_column[k], program.first_column[k + 1]):
                step = root[program.columns[column, FACTOR], latent]
                if outer == ONE or step != 0:
                    multiple = work.coefficients[column][0] if outer == ONE else fill(step)
                    add_multiple(own, multiple, work.loadings[column], n.slots)
            residuals.weigh(work, n.outcomes, n.slots, n.steady, n.kind, k, own, direction)
        for j in range(n.distal):
            h, cell, n_factors = parts_of(work, n.distal).whitened[j], n.cells - n.distal + j, len(root) // 2
            x[cell] = 0.0 - h[n_factors] if outer == ONE else fill(0.0)
            for p in range(n_factors):
                x[cell] += h[p] * root[p, latent]
            direction[cell] = x[cell]
        if outer == ONE:
            squares = dot(x, direction, n.cells)
        _follow(store, n, x, latent - latent, n.cells, min(latent, n.inner), direction)
        square = dot(x, direction, n.cells) + (0.0 if outer == ONE else 1.0)
        if outer < 0:
            determinant *= square
            direction[n.cells + latent] = fill(1.0)
            scale = 1.0 / sqrt(square)
            for j in range(n.cells + latent + 1):
                direction[j] *= scale
        for other in range(outer + 1):
            product = square if other == outer else dot(x, store.directions[n.inner + other], n.cells)
            store.products[outer][other], store.products[other][outer] = product, product
    return log(determinant) + residuals.cancellation_penalty(squares)


@inner
def follow_event(store: Storage, n: Layout) -> None:
    """Find the direction in which the event's time rises, and so its d falls."""
    set_to_zero(store.beyond, n.cells + n.inner)
    store.beyond[n.cells - 1] = store.scratch[0] = fill(-1.0)
    _follow(store, n, store.scratch, n.cells - 1, n.distal // n.distal, n.inner, store.beyond)


@inner
def set_products(store: Storage, n: Layout, node: int, k: int, x: LaneVector, result: LaneVector) -> None:
    """The inner products of x, in outcome k, with the outer directions and with the direction of the node's bend."""
    start, first = k * n.slots, n.inner
    one, z1, z2 = (
        after(store.directions[first], start),
        after(store.directions[first + Z1], start),
        after(store.directions[first + Z2], start),
    )
    w1, w2 = after(store.directions[first + W1], start), after(store.directions[first + W2], start)
    own, zero = after(store.bend_directions[node], start), fill(0.0)
    a, b, c, d, e, f = zero, zero, zero, zero, zero, zero
    for j in range(n.slots):  # Six sums at once, since a single sum would wait for each addition.
        a, b, c = a + x[j] * one[j], b + x[j] * z1[j], c + x[j] * z2[j]
        d, e, f = d + x[j] * w1[j], e + x[j] * w2[j], f + x[j] * own[j]
    result[ONE], result[Z1], result[Z2], result[W1], result[W2], result[OWN] = a, b, c, d, e, f


@inner
def follow_bend(work: Workspace, store: Storage, n: Layout, node: int, k: int) -> None:
    bend, direction = store.bends[node], store.bend_directions[node]
    set_to_zero(direction, n.cells + n.inner)
    residuals.weigh(work, n.outcomes, n.slots, n.steady, n.kind, k, bend, direction)
    _follow(store, n, bend, k * n.slots, n.slots, n.inner, direction)


@inner
def add_pair(work: Workspace, store: Storage, n: Layout, a: LaneVector, b: LaneVector) -> None:
    """Add ``abᵀ + baᵀ`` to the posterior second moments of the directions, which the gradient needs."""
    residuals.add_products(work, n.outcomes, n.slots, n.kind, a, b)
    for j in range(n.distal):
        squares, first = parts_of(work, n.distal).squares[j], n.cells - n.distal
        for k in range(j + 1):
            squares[k] += a[first + j] * b[first + k] + b[first + j] * a[first + k]
    for latent in range(n.inner):
        target, grad_a, grad_b = store.expected[latent], a[n.cells + latent], b[n.cells + latent]
        for j in range(n.cells):
            target[j] += grad_b * a[j] + grad_a * b[j]


@inner
def start_sums(work: Workspace, store: Storage, n: Layout) -> None:
    for j in range(n.distal):
        set_to_zero(parts_of(work, n.distal).squares[j], j + 1)
    for latent in range(n.inner + n.outer):
        set_to_zero(store.expected[latent], n.cells + n.inner)
    for outer in range(n.outer):
        set_to_zero(store.all_moments[outer], n.outer)
    set_to_zero(store.grad_b[0], n.axes * n.outer)
    set_to_zero(store.grad_knots[0], n.axes * n.outer)
    set_to_zero(store.grad_widths, n.axes)


@inner
def finish_sums(work: Workspace, store: Storage, n: Layout, weight: Lanes) -> None:
    """Complete the second moments with the outer directions' products and the inner latents' posterior variance."""
    length, partner, outer_directions = n.cells + n.inner, store.scratch, rows_after(store.directions, n.inner)
    for latent in range(n.inner + n.outer):
        direction, expected = store.directions[latent], store.expected[latent]
        if latent < n.inner:
            for j in range(length):
                partner[j] = 0.5 * weight * direction[j]
        else:  # So far it has only the bends' part, which pairs with this direction both ways round.
            for j in range(length):
                partner[j] = expected[j]
            add_combination(expected, store.all_moments[latent - n.inner], outer_directions, n.outer, length)
            for j in range(length):
                partner[j] = 0.5 * (partner[j] + expected[j])
        add_pair(work, store, n, direction, partner)
    residuals.subtract_precision(work, n.outcomes, n.slots, n.steady, n.kind, weight)


@inner
def differentiate_columns(work: Workspace, store: Storage, n: Layout, program: Program, root: np.ndarray) -> None:
    """From `Storage.expected`, find the gradients in the loadings, in their coefficients and in Ψ's root."""
    for k in range(n.outcomes):
        for column in range(program.first_column[k], program.first_column[k + 1]):
            row, grad_loadings = program.columns[column, FACTOR], work.grad_loadings[column]
            set_to_zero(grad_loadings, n.slots)
            for latent in range(n.inner + n.outer):
                expected, is_one = after(store.expected[latent], k * n.slots), latent == n.inner + ONE
                gradient = 0.0 - dot(work.loadings[column], expected, n.slots)
                if is_one:
                    work.grad_coefficients[column][0] = gradient
                else:
                    store.grad_root[row][latent] += gradient
                if is_one or root[row, latent] != 0:
                    multiple = work.coefficients[column][0] if is_one else fill(root[row, latent])
                    add_multiple(grad_loadings, 0.0 - multiple, expected, n.slots)


@apart
def set_distal_moments(work: Workspace, store: Storage, n: Layout, root: np.ndarray) -> None:
    """From `Storage.expected`, find `Distal.moments`, and add the distal values' part of the gradient in Ψ's root."""
    own, n_factors = parts_of(work, n.distal), len(root) // 2
    for j in range(n.distal):
        cell = n.cells - n.distal + j
        set_to_zero(own.moments[j], n_factors)
        own.moments[j][n_factors] = 0.0 - store.expected[n.inner + ONE][cell]
        for latent in range(n.inner + n.outer):
            for p in range(n_factors if latent != n.inner + ONE else 0):
                own.moments[j][p] -= store.expected[latent][cell] * root[p, latent]
                store.grad_root[p][latent] -= store.expected[latent][cell] * own.whitened[j][p]


@inner
def set_weighted(work: Workspace, store: Storage, n: Layout) -> None:
    """Store the posterior mean of We, times the person's weight, in ``work.weighted``."""
    for k in range(n.outcomes):
        for j in range(n.slots):
            work.weighted[k][j] = 0.0 - store.expected[n.inner + ONE][k * n.slots + j]
