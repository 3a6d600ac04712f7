"""All that the grid does with vectors over a person's values. `storage` says what a direction is."""

import numpy as np

from bayes_pblsgm.likelihood import residuals
from bayes_pblsgm.likelihood.elementary import add_multiple, dot, log, set_to_zero
from bayes_pblsgm.likelihood.grid.storage import ONE, OUTER, OWN, Layout, Storage
from bayes_pblsgm.likelihood.jit import inner
from bayes_pblsgm.likelihood.lanes import Lanes, LaneVector, after, fill, sqrt
from bayes_pblsgm.likelihood.program import FACTOR, Program
from bayes_pblsgm.likelihood.workspace import Workspace


@inner
def _follow(
    work: Workspace, store: Storage, n: Layout, x: LaneVector, first: int, stop: int, followers: int, result: LaneVector
) -> None:
    """The direction of a change x in the outcomes `first` to ``stop - 1``, when so many inner latents follow it."""
    set_to_zero(result, n.cells + n.inner)
    for k in range(first, stop):
        residuals.weigh(work, n.outcomes, n.slots, n.steady, k, after(x, (k - first) * n.slots), result)
    for latent in range(followers):
        theirs = store.directions[latent]
        overlap = dot(x, after(theirs, first * n.slots), (stop - first) * n.slots)
        add_multiple(result, 0.0 - overlap, theirs, n.cells + latent + 1)


@inner
def prepare(work: Workspace, store: Storage, n: Layout, program: Program, root: np.ndarray) -> Lanes:
    """Find the latents' directions by Gram-Schmidt, and the outer ones' products. Returns the inner log determinant."""
    x, determinant = store.scratch, fill(1.0)
    for latent in range(n.inner + OUTER):
        outer, direction = latent - n.inner, store.directions[latent]
        for k in range(n.outcomes):
            own = after(x, k * n.slots)
            for j in range(n.slots):
                own[j] = 0.0 - work.values[k][j] if outer == ONE else fill(0.0)
            for column in range(program.first_column[k], program.first_column[k + 1]):
                step = root[program.columns[column, FACTOR], latent]
                if outer == ONE or step != 0:
                    multiple = work.coefficients[column][0] if outer == ONE else fill(step)
                    add_multiple(own, multiple, work.loadings[column], n.slots)
        _follow(work, store, n, x, latent - latent, n.outcomes, min(latent, n.inner), direction)
        set_to_zero(after(direction, n.cells + n.inner), OUTER)
        direction[n.cells + latent] = fill(1.0)
        square = dot(x, direction, n.cells) + (0.0 if outer == ONE else 1.0)
        if outer < 0:
            determinant *= square
            scale = 1.0 / sqrt(square)
            for j in range(n.cells + latent + 1):
                direction[j] *= scale
        for other in range(outer + 1):
            product = square if other == outer else dot(x, store.directions[n.inner + other], n.cells)
            store.products[outer][other], store.products[other][outer] = product, product
    return log(determinant)


@inner
def set_products(store: Storage, n: Layout, node: int, k: int, x: LaneVector, result: LaneVector) -> None:
    """Those of an x in outcome k with the outer directions, and with that of the node's own bend."""
    for outer in range(OUTER + 1):
        direction = store.bend_directions[node] if outer == OWN else store.directions[n.inner + outer]
        result[outer] = dot(x, after(direction, k * n.slots), n.slots)


@inner
def follow_bend(work: Workspace, store: Storage, n: Layout, node: int, k: int) -> None:
    _follow(work, store, n, store.bends[node], k, k + 1, n.inner, store.bend_directions[node])


@inner
def add_pair(work: Workspace, store: Storage, n: Layout, a: LaneVector, b: LaneVector, n_latents: int) -> None:
    """The gradient needs the second moments of a random direction. Add ``abᵀ + baᵀ`` to them."""
    residuals.add_products(work, n.outcomes, n.slots, a, b)
    for latent in range(n_latents):
        target, in_a, in_b = store.expected[latent], a[n.cells + latent], b[n.cells + latent]
        for j in range(n.cells):
            target[j] += in_b * a[j] + in_a * b[j]


@inner
def start_sums(store: Storage, n: Layout) -> None:
    for latent in range(n.inner + OUTER):
        set_to_zero(store.expected[latent], n.cells)
    for outer in range(OUTER):
        set_to_zero(store.partners[outer], n.cells + n.inner + OUTER)
        set_to_zero(store.all_moments[outer], OUTER)
    set_to_zero(store.in_b[0], 2 * OUTER)
    set_to_zero(store.in_knots[0], 2 * OUTER)


@inner
def finish_sums(work: Workspace, store: Storage, n: Layout, weight: Lanes) -> None:
    """Add the outer directions' pairs, and the inner latents' own uncertainty."""
    for a in range(OUTER):
        for b in range(OUTER):
            moment = 0.5 * store.all_moments[a][b]
            add_multiple(store.partners[a], moment, store.directions[n.inner + b], n.cells + n.inner + OUTER)
    for latent in range(n.inner + OUTER):
        direction, is_inner = store.directions[latent], latent < n.inner
        partner = store.scratch if is_inner else store.partners[latent - n.inner]
        for j in range(n.cells + latent + 1 if is_inner else 0):
            partner[j] = 0.5 * weight * direction[j]
        add_pair(work, store, n, direction, partner, latent + 1 if is_inner else n.inner + OUTER)
    residuals.subtract_precision(work, n.outcomes, n.slots, n.steady, weight)


@inner
def differentiate_columns(work: Workspace, store: Storage, n: Layout, program: Program, root: np.ndarray) -> None:
    """From `expected`, the gradients in the loadings, in their coefficients and in the root."""
    for k in range(n.outcomes):
        for column in range(program.first_column[k], program.first_column[k + 1]):
            row, in_loadings = program.columns[column, FACTOR], work.in_loadings[column]
            set_to_zero(in_loadings, n.slots)
            for latent in range(n.inner + OUTER):
                expected, is_one = after(store.expected[latent], k * n.slots), latent == n.inner + ONE
                gradient = 0.0 - dot(work.loadings[column], expected, n.slots)
                if is_one:
                    work.in_coefficients[column][0] = gradient
                else:
                    store.in_root[row][latent] += gradient
                if is_one or root[row, latent] != 0:
                    multiple = work.coefficients[column][0] if is_one else fill(root[row, latent])
                    add_multiple(in_loadings, 0.0 - multiple, expected, n.slots)
