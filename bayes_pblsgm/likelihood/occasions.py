"""The passes over one block's occasions: loadings, their sums, and the gradient back through them.

An outcome always has four loadings: 1, t, the bend f and the linearised knot's. Those that its
curve lacks are zero and belong to a spare factor, which no result reads.
"""

from typing import Any

from bayes_pblsgm.likelihood.bends import bend, ramp
from bayes_pblsgm.likelihood.blocks import BEND, FAMILY, LEVEL, SHAPE, SLOPE
from bayes_pblsgm.likelihood.jit import helper
from bayes_pblsgm.likelihood.lanes import fill


@helper
def _four(vector: Any, rows: Any) -> Any:
    return vector[rows[0]], vector[rows[1]], vector[rows[2]], vector[rows[3]]


@helper
def _row(matrix: Any, row: int, columns: Any) -> Any:
    return matrix[row, columns[0]], matrix[row, columns[1]], matrix[row, columns[2]], matrix[row, columns[3]]


@helper
def _set_symmetric(matrix: Any, row: int, columns: Any, values: Any) -> None:
    matrix[row, columns[0]], matrix[columns[0], row] = values[0], values[0]
    matrix[row, columns[1]], matrix[columns[1], row] = values[1], values[1]
    matrix[row, columns[2]], matrix[columns[2], row] = values[2], values[2]
    matrix[row, columns[3]], matrix[columns[3], row] = values[3], values[3]


@helper
def _dot(factors: Any, z: Any) -> Any:
    """Four factors times the loadings (1, *z)."""
    return factors[0] + factors[1] * z[0] + factors[2] * z[1] + factors[3] * z[2]


@helper
def _add(sums: Any, scale: Any, z: Any) -> Any:
    """Four sums plus `scale` times the loadings (1, *z)."""
    return sums[0] + scale, sums[1] + scale * z[0], sums[2] + scale * z[1], sums[3] + scale * z[2]


@helper
def _rows(rows: Any, k: int) -> tuple[int, int, int, int]:
    return rows[k, LEVEL], rows[k, SLOPE], rows[k, BEND], rows[k, SHAPE]


@helper
def set_loadings(work: Any, layout: Any, widths: Any, rows: Any, n_slots: int, first: int) -> None:
    """Find the loadings at each person's own knot or rate, and the residuals from ``work.factors``."""
    for k in range(len(layout)):
        family, knot_row, width = layout[k, FAMILY], layout[k, SHAPE], widths[k]
        shape, mean_bend = work.mean[k, SHAPE], work.mean[k, BEND]
        if 0 <= knot_row < first:
            shape += work.factors[knot_row]
        factors = _four(work.factors, _rows(rows, k))
        for j in range(n_slots):
            t = work.times[j, k]
            f, work.bend_slope[j, k] = bend(family, t, shape)
            step = step_slope = fill(0.0)
            if knot_row >= first:
                step, step_slope = ramp(t, shape, width)
            elif knot_row >= 0 and width > 0.0:
                work.bend_slope[j, k] = ramp(t, shape, width)[0]
            work.step[j, k], work.step_slope[j, k] = step, step_slope
            work.f[j, k], work.d[j, k] = f, mean_bend * step
            work.r[j, k] = work.y[j, k] - _dot(factors, (t, f, mean_bend * step))


@helper
def sum_moments(work: Any, rows: Any, n_slots: int) -> Any:
    """Find A = ZᵀWZ and b = ZᵀWr, and return rᵀWr."""
    t, f, d, r, w = work.times, work.f, work.d, work.r, work.precision
    zero = fill(0.0)
    squares = zero
    for k in range(len(rows)):
        own = _rows(rows, k)
        b = (zero, zero, zero, zero)
        for j in range(n_slots):
            weighted = zero
            for other in range(len(rows)):
                weighted += w[j, k, other] * r[j, other]
            squares += weighted * r[j, k]
            b = _add(b, weighted, (t[j, k], f[j, k], d[j, k]))
        work.b[own[0]], work.b[own[1]], work.b[own[2]], work.b[own[3]] = b

        for other in range(k + 1):
            level = slope = curve = knot = (zero, zero, zero, zero)
            for j in range(n_slots):
                z, precision = (t[j, other], f[j, other], d[j, other]), w[j, k, other]
                level = _add(level, precision, z)
                slope = _add(slope, precision * t[j, k], z)
                curve = _add(curve, precision * f[j, k], z)
                knot = _add(knot, precision * d[j, k], z)
            theirs = _rows(rows, other)
            _set_symmetric(work.a, own[0], theirs, level)
            _set_symmetric(work.a, own[1], theirs, slope)
            _set_symmetric(work.a, own[2], theirs, curve)
            _set_symmetric(work.a, own[3], theirs, knot)
    return squares


@helper
def differentiate_loadings(work: Any, rows: Any, n_slots: int) -> None:
    """Find the gradient in each outcome's coefficients, by ∂/∂Z = We(η + u)ᵀ - WZC with e = r - Zu.

    Leaves ``eeᵀ + ZCZᵀ`` of each occasion in ``work.spread``.
    """
    t, f, d, e, w = work.times, work.f, work.d, work.r, work.precision
    for k in range(len(rows)):
        u = _four(work.u, _rows(rows, k))
        for j in range(n_slots):
            e[j, k] -= _dot(u, (t[j, k], f[j, k], d[j, k]))

    for k in range(len(rows)):
        own = _rows(rows, k)
        own_bend = work.factors[own[BEND]] + work.u[own[BEND]]
        own_knot = work.factors[own[SHAPE]] + work.u[own[SHAPE]]
        through_bend = through_step = through_step_slope = fill(0.0)
        for other in range(len(rows)):
            theirs = _rows(rows, other)
            c_level, c_slope = _row(work.c, own[LEVEL], theirs), _row(work.c, own[SLOPE], theirs)
            c_bend, c_knot = _row(work.c, own[BEND], theirs), _row(work.c, own[SHAPE], theirs)
            for j in range(n_slots):
                z, error, precision = (t[j, other], f[j, other], d[j, other]), e[j, other], w[j, k, other]
                zc_bend, zc_knot = _dot(c_bend, z), _dot(c_knot, z)
                if other <= k:
                    zc = (_dot(c_level, z), _dot(c_slope, z), zc_bend, zc_knot)
                    spread = e[j, k] * error + _dot(zc, (t[j, k], f[j, k], d[j, k]))
                    work.spread[j, k, other], work.spread[j, other, k] = spread, spread
                through_bend += precision * (error * own_bend - zc_bend) * work.bend_slope[j, k]
                in_knot_loading = precision * (error * own_knot - zc_knot)
                through_step += in_knot_loading * work.step[j, k]
                through_step_slope += in_knot_loading * work.step_slope[j, k]
        work.mean_gradient[k, LEVEL] = work.score[own[LEVEL]]
        work.mean_gradient[k, SLOPE] = work.score[own[SLOPE]]
        work.mean_gradient[k, BEND] = work.score[own[BEND]] + through_step
        work.mean_gradient[k, SHAPE] = through_bend + through_step_slope * work.mean[k, BEND]


@helper
def differentiate_residuals(work: Any, n_outcomes: int, n_slots: int, weight: Any) -> None:
    """Add twice the gradient in Θ, ``W(eeᵀ + ZCZᵀ)W - W`` summed over occasions, to its lower triangle."""
    w, spread = work.precision, work.spread
    for k in range(n_outcomes):
        for other in range(k + 1):
            value = fill(0.0)
            for j in range(n_slots):
                value -= w[j, k, other]
            for p in range(n_outcomes):
                for q in range(n_outcomes):
                    for j in range(n_slots):
                        value += w[j, k, p] * spread[j, p, q] * w[j, q, other]
            work.residual_gradient[k, other] += weight * value
