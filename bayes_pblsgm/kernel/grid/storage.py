"""The grid's scratch memory, and the names of its parts.

A person's factors are ``root @ latent`` for standard normal latents. The *inner* ones move no bend, and are integrated
out once for the person. The *outer* ones are a constant 1; the knots' scores z; and as many latents w, which complete
the bends' coefficients b and are integrated out at each node. A single knot has a second, empty axis.

The *direction* of an outer latent or a bend is the effect of one unit of it, with the inner latents at their
conditional means: the change in Wd (d is the curve less the data, W the residual precision), then in each of those.
"""

from typing import NamedTuple

import numpy as np

from bayes_pblsgm.kernel.jit import helper
from bayes_pblsgm.kernel.simd.elementary import set_to_zero
from bayes_pblsgm.kernel.simd.lanes import LANE_BYTES, LaneMatrix, LaneVector, matrix_at, rows_after, vector_at
from bayes_pblsgm.kernel.simd.workspace import Sizes

ONE, Z1, Z2, W1, W2, OUTER = range(6)  # With two axes.
# A node of one axis has three sets of numbers, each with one for every outer latent and then one for its own bend:
# its bend's products with their directions; the same for its slope; and the moments of its b with them.
OWN, SLOPES, MOMENTS = OUTER, 6, 12
# Then its score and weight, and on the second axis its share of w's precision and its slope's product with e.
SCORE, WEIGHT, M11, M12, INVERSE_M22, KNOT_ON_E, _FACTS = range(18, 25)
# A node of the grid has its mass; the product of its two bends; the second bend's product with d; and for w the mean,
# the variance of the first, and minus the regression of the second on it, with what that leaves. `BOTH`, the
# expectation of b1 b2, takes the place of the pull once the gradient has used that.
MASS, CROSS, PULL, MEAN_W1, MEAN_W2, VARIANCE, REGRESSION, CONDITIONAL, _STORED = range(9)
# With a censored event, it also has the mean and variance of `event_tail`'s e, and w's regressions on that.
MEAN_E, VARIANCE_E, W1_ON_E, W2_ON_E, _WITH_EVENT = range(_STORED, _STORED + 5)
BOTH = PULL


class Layout(NamedTuple):
    """The sizes for one block. A direction has `cells` for the values, and then the `inner` latents.

    The last cells are the `distal` values. There are ``1 + 2 * axes`` `outer` latents.
    """

    outcomes: int
    slots: int
    steady: bool
    kind: int
    cells: int
    inner: int
    axes: int
    outer: int
    distal: int


class Storage(NamedTuple):
    """Arrays of lanes. Nodes of the second axis follow those of the first."""

    # (latent, cell + inner). The inner latents' own are orthonormal.
    directions: LaneMatrix
    # (latent, cell + inner): the expectation of the whole direction times each latent.
    expected: LaneMatrix
    # (outer, outer): the directions' products, and the latents' moments in one row of the grid and in all.
    products: LaneMatrix
    moments: LaneMatrix
    all_moments: LaneMatrix
    # (axis, outer): each b in terms of the latents, and the gradients in those and in the knot's own.
    b: LaneMatrix
    grad_b: LaneMatrix
    grad_knots: LaneMatrix
    # (axis,): the gradient in the width.
    grad_widths: LaneVector
    # (node of an axis, ...)
    bends: LaneMatrix
    slopes: LaneMatrix
    width_slopes: LaneMatrix
    bend_directions: LaneMatrix
    partners: LaneMatrix
    facts: LaneMatrix
    # (node of the grid, ...)
    nodes: LaneMatrix
    # (register, slot) for `Bends`
    registers: LaneMatrix
    # (factor + 1, latent): the gradient in the root, summed over blocks.
    grad_root: LaneMatrix
    scratch: LaneVector
    multiples: LaneVector
    # The direction of how far a censored event lies beyond its bound.
    beyond: LaneVector


@helper
def allocate(n: Sizes, inner: int, axes: int, registers: int, most: int, columns: int) -> tuple[np.ndarray, Storage]:
    """Allocate a buffer, and storage that borrows it, for a grid of at most `most` rows and `columns` columns."""
    outer, length, by_axis = 1 + 2 * axes, n.outcomes * n.slots + n.distal + inner, most + columns
    latents, pitch = inner + outer, n.slots | 1  # As in `workspace.carve`.
    n_long, n_small = 2 * latents + most + by_axis, 3 * (outer + axes) + 1
    rows = (n_long, n_small, 3 * by_axis + registers, by_axis, most * columns, n.factors, 3)
    widths = (length, outer, pitch, _FACTS, _WITH_EVENT if n.distal else _STORED, latents, max(length + outer, by_axis))
    ends = np.zeros(len(rows) + 1, np.int64)
    for i in range(len(rows)):
        ends[i + 1] = ends[i] + LANE_BYTES * rows[i] * widths[i]
    buffer = np.empty((ends[-1] + LANE_BYTES) // 8)
    start = (np.int64(buffer.ctypes.data).item() + LANE_BYTES - 1) // LANE_BYTES * LANE_BYTES
    long, small = matrix_at(start, length), matrix_at(start + ends[1], outer)
    by_slot, spare = matrix_at(start + ends[2], pitch), matrix_at(start + ends[6], widths[6])
    set_to_zero(vector_at(start + ends[5]), n.factors * latents)
    return buffer, Storage(
        directions=long,
        expected=rows_after(long, latents),
        products=small,
        moments=rows_after(small, outer),
        all_moments=rows_after(small, 2 * outer),
        b=rows_after(small, 3 * outer),
        grad_b=rows_after(small, 3 * outer + axes),
        grad_knots=rows_after(small, 3 * outer + 2 * axes),
        grad_widths=small[3 * (outer + axes)],
        bends=by_slot,
        slopes=rows_after(by_slot, by_axis),
        width_slopes=rows_after(by_slot, 2 * by_axis),
        bend_directions=rows_after(long, 2 * latents),
        partners=rows_after(long, 2 * latents + by_axis),
        facts=matrix_at(start + ends[3], _FACTS),
        nodes=matrix_at(start + ends[4], widths[4]),
        registers=rows_after(by_slot, 3 * by_axis),
        grad_root=matrix_at(start + ends[5], latents),
        scratch=spare[0],
        multiples=spare[1],
        beyond=spare[2],
    )
