"""`residuals.sum_moments` and `residuals.differentiate` for a Kalman-filtered block, whose W is dense."""

import numpy as np

from bayes_pblsgm.kernel.jit import apart
from bayes_pblsgm.kernel.serial import filtered, products
from bayes_pblsgm.kernel.serial.layout import SPARE
from bayes_pblsgm.kernel.simd.elementary import add_combination, dot, set_to_zero
from bayes_pblsgm.kernel.simd.lanes import Lanes, after, fill, rows_after
from bayes_pblsgm.kernel.simd.workspace import Workspace, first_column_row
from bayes_pblsgm.kernel.trace.program import FACTOR


@apart
def sum_moments(work: Workspace, first_column: np.ndarray, columns: np.ndarray, n_slots: int) -> Lanes:
    """Find A = ZᵀWZ and b = ZᵀWr, and return rᵀWr. Leaves WZ and then Wr in the last rows of ``work.serial``."""
    n_outcomes, squares = len(first_column) - 1, fill(0.0)
    weighted, n_cells = rows_after(work.serial, first_column_row(n_outcomes)), n_outcomes * n_slots
    of_residuals = weighted[len(columns)]
    set_to_zero(of_residuals, n_cells)
    for k in range(n_outcomes):
        filtered.weigh(work.serial, n_outcomes, n_slots, k, work.residuals[k], of_residuals)
    for k in range(n_outcomes):
        squares += dot(work.residuals[k], after(of_residuals, k * n_slots), n_slots)
        for column in range(first_column[k], first_column[k + 1]):
            p, z = columns[column, FACTOR], work.loadings[column]
            set_to_zero(weighted[column], n_cells)
            filtered.weigh(work.serial, n_outcomes, n_slots, k, z, weighted[column])
            work.b[p] = dot(z, after(of_residuals, k * n_slots), n_slots)
            for theirs in range(column + 1):
                q, moment = columns[theirs, FACTOR], dot(z, after(weighted[theirs], k * n_slots), n_slots)
                work.a[p][q], work.a[q][p] = moment, moment
    return squares


@apart
def differentiate(
    work: Workspace, first_column: np.ndarray, columns: np.ndarray, n_slots: int, kind: int, weight: Lanes
) -> None:
    """Find the gradients in the columns, add the term ``E[(We)(We)ᵀ]`` of R's, and leave We in ``work.weighted``."""
    n_outcomes, n_columns, rows = len(first_column) - 1, len(columns), work.serial
    weighted, n_cells = rows_after(rows, first_column_row(n_outcomes)), n_outcomes * n_slots
    errors, partner, multiples = weighted[n_columns], rows[SPARE + 4], work.scratch
    for column in range(n_columns):
        multiples[column] = 0.0 - work.u[columns[column, FACTOR]]
    add_combination(errors, multiples, weighted, n_columns, n_cells)
    for cell in range(n_cells):
        partner[cell] = 0.5 * weight * errors[cell]
    products.add(rows, work.grad_residual, n_outcomes, n_slots, kind, errors, partner)
    for k in range(n_outcomes):
        for j in range(n_slots):
            work.weighted[k][j] = errors[k * n_slots + j]
        for column in range(first_column[k], first_column[k + 1]):
            p = columns[column, FACTOR]
            work.grad_coefficients[column][0] = work.score[p] = dot(work.loadings[column], work.weighted[k], n_slots)
            for theirs in range(n_columns):
                multiples[theirs] = work.c[p][columns[theirs, FACTOR]]
            set_to_zero(partner, n_cells)
            add_combination(partner, multiples, weighted, n_columns, n_cells)
            own = work.coefficients[column][0] + work.factors[p] + work.u[p]
            for j in range(n_slots):
                work.grad_loadings[column][j] = own * work.weighted[k][j] - partner[k * n_slots + j]
            for cell in range(n_cells):
                partner[cell] *= 0.5 * weight
            products.add(rows, work.grad_residual, n_outcomes, n_slots, kind, weighted[column], partner)
