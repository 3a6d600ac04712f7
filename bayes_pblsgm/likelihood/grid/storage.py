"""The grid's scratch memory, and the names of its parts.

A person's factors are ``root @ latent`` for standard normal latents. The *inner* ones move no bend, and are integrated
out once for the person. The *outer* ones are a constant 1; the knots' scores z; and two latents w, which complete the
bends' coefficients b and are integrated out at each node.

A *direction* is what one unit of an outer latent or of a bend does, once the inner latents have followed it: first the
change in Wd, where d is the curve less the data and W the residuals' precision, then that in each latent.
"""

from typing import NamedTuple

import numpy as np

from bayes_pblsgm.likelihood.jit import helper
from bayes_pblsgm.likelihood.lanes import LANE_BYTES, LaneMatrix, LaneVector, matrix_at, vector_at
from bayes_pblsgm.likelihood.workspace import Sizes

ONE, Z1, Z2, W1, W2, OUTER = range(6)
# A node of one axis has three sets of numbers, each with one for every outer latent and then one for its own bend:
# its bend's products with their directions; the same for its slope; and the moments of its b with them.
OWN, PRODUCTS, SLOPES, MOMENTS = OUTER, 0, 6, 12
# Then its score and weight, and on the second axis its share of w's precision.
SCORE, WEIGHT, M11, M12, INVERSE_M22, _FACTS = range(18, 24)
# A node of the grid has its mass; the product of its two bends; the second bend's product with d; and for w the mean,
# the variance of the first, and minus the regression of the second on it.
MASS, CROSS, PULL, MEAN_W1, MEAN_W2, VARIANCE, REGRESSION, _STORED = range(8)


class Layout(NamedTuple):
    """The sizes for one block. A direction has `cells` for the values, and then the latents, inner ones first."""

    outcomes: int
    slots: int
    steady: bool
    cells: int
    inner: int


class Storage(NamedTuple):
    """Arrays of lanes. Nodes of the second axis follow `most` places for those of the first."""

    most: int
    # (latent, cell + latent). The inner latents' own are orthonormal.
    directions: LaneMatrix
    # (outer + 1, cell + latent): the sums that go with the outer directions, and with one node's: see `add_pair`.
    partners: LaneMatrix
    # (latent, cell): the expectation of Wd times each latent.
    expected: LaneMatrix
    # (outer, outer): the directions' products, and the latents' moments in one row of the grid and in all.
    products: LaneMatrix
    moments: LaneMatrix
    all_moments: LaneMatrix
    # (axis, outer): each b in terms of the latents, and the gradients in those and in the knot's own.
    b: LaneMatrix
    in_b: LaneMatrix
    in_knots: LaneMatrix
    # (node of an axis, ...)
    bends: LaneMatrix
    slopes: LaneMatrix
    bend_directions: LaneMatrix
    facts: LaneMatrix
    # (node of the grid, ...)
    nodes: LaneMatrix
    # (register, slot) for `Bends`
    registers: LaneMatrix
    # (factor + 1, latent): the gradient in the root, summed over blocks.
    in_root: LaneMatrix
    scratch: LaneVector


@helper
def allocate(n: Sizes, inner: int, registers: int, most: int, columns: int) -> tuple[np.ndarray, Storage]:
    """A buffer, and storage that borrows it, for a grid of `most` rows and so many `columns`."""
    latents, slots, cells, by_axis = inner + OUTER, n.slots, n.outcomes * n.slots, most + columns
    length = cells + latents
    rows = (
        latents,
        OUTER + 1,
        latents,
        3 * OUTER + 6,
        2 * by_axis,
        by_axis,
        by_axis,
        most * columns,
        registers,
        n.factors,
        1,
    )
    widths = (length, length, cells, OUTER, slots, length, _FACTS, _STORED, slots | 1, latents, length)
    ends = np.zeros(len(rows) + 1, np.int64)
    for i in range(len(rows)):
        ends[i + 1] = ends[i] + LANE_BYTES * rows[i] * widths[i]
    buffer = np.empty((ends[-1] + LANE_BYTES) // 8)
    start = (np.int64(buffer.ctypes.data).item() + LANE_BYTES - 1) // LANE_BYTES * LANE_BYTES
    small, row = start + ends[3], LANE_BYTES * OUTER
    return buffer, Storage(
        most=most,
        directions=matrix_at(start, length),
        partners=matrix_at(start + ends[1], length),
        expected=matrix_at(start + ends[2], cells),
        products=matrix_at(small, OUTER),
        moments=matrix_at(small + row * OUTER, OUTER),
        all_moments=matrix_at(small + row * 2 * OUTER, OUTER),
        in_b=matrix_at(small + row * 3 * OUTER, OUTER),
        in_knots=matrix_at(small + row * (3 * OUTER + 2), OUTER),
        b=matrix_at(small + row * (3 * OUTER + 4), OUTER),
        bends=matrix_at(start + ends[4], 2 * slots),
        slopes=matrix_at(start + ends[4] + LANE_BYTES * slots, 2 * slots),
        bend_directions=matrix_at(start + ends[5], length),
        facts=matrix_at(start + ends[6], _FACTS),
        nodes=matrix_at(start + ends[7], _STORED),
        registers=matrix_at(start + ends[8], slots | 1),
        in_root=matrix_at(start + ends[9], latents),
        scratch=vector_at(start + ends[10]),
    )
