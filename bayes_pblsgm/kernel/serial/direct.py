"""Whitening of AR(1) residuals whose states are all observed. It leaves independent innovations for `residuals`."""

import numpy as np

from bayes_pblsgm.kernel.jit import apart, inner
from bayes_pblsgm.kernel.serial.layout import EARLIER, GRAD_CARRY, GRAD_SHOCK, OWN, SPARE
from bayes_pblsgm.kernel.simd.lanes import LaneMatrix, Lanes, LaneVector, after, fill
from bayes_pblsgm.kernel.simd.workspace import Workspace, first_column_row


@inner
def _innovations(rows: LaneMatrix, start: int, n_slots: int, x: LaneVector, result: LaneVector) -> None:
    """The standardised innovations of x, in the outcome whose cells begin at `start`. `result` may be `x`."""
    own, earlier, before = after(rows[OWN], start), after(rows[EARLIER], start), fill(0.0)
    for j in range(n_slots):
        value = x[j]
        result[j], before = own[j] * value - earlier[j] * before, value


@apart
def whiten(
    rows: LaneMatrix, loadings: LaneMatrix, residuals: LaneMatrix, first_column: np.ndarray, n_slots: int
) -> None:
    """Replace the loadings and residuals by their innovations, and keep the loadings for `carry_back`."""
    n_outcomes = len(first_column) - 1
    kept = rows[first_column_row(n_outcomes)]
    for k in range(n_outcomes):
        own, earlier = after(rows[OWN], k * n_slots), after(rows[EARLIER], k * n_slots)
        _innovations(rows, k * n_slots, n_slots, residuals[k], residuals[k])
        for column in range(first_column[k], first_column[k + 1]):
            z, copy, before = loadings[column], after(kept, column * n_slots), fill(0.0)
            for j in range(n_slots):
                value = z[j]
                z[j], copy[j], before = own[j] * value - earlier[j] * before, value, value


@apart
def carry_back(work: Workspace, first_column: np.ndarray, n_slots: int, weight: Lanes) -> None:
    """Backpropagate the loadings' gradients and ``work.weighted`` through `whiten`."""
    n_outcomes, rows = len(first_column) - 1, work.serial
    kept = rows[first_column_row(n_outcomes)]
    for k in range(n_outcomes):
        y, weighted, start = work.values[k], work.weighted[k], k * n_slots
        for j in range(n_slots):  # Forwards, since each cell takes from the next, which must still be as it was.
            before, after_it = max(j - 1, 0), min(j + 1, n_slots - 1)
            own, later = rows[OWN][start + j], rows[EARLIER][start + after_it] * float(after_it - j)
            grad_own, grad_earlier = 0.0 - weighted[j] * y[j], 0.0 - weighted[j] * y[before]
            weighted[j] = own * weighted[j] - later * weighted[after_it]
            for column in range(first_column[k], first_column[k + 1]):
                z, gradient = after(kept, column * n_slots), work.grad_loadings[column]
                grad_own, grad_earlier = grad_own + gradient[j] * z[j], grad_earlier + gradient[j] * z[before]
                gradient[j], work.loadings[column][j] = own * gradient[j] - later * gradient[after_it], z[j]
            carried = weight * grad_earlier * rows[EARLIER][start + j]
            rows[GRAD_CARRY][start + j] -= carried
            rows[GRAD_SHOCK][start + j] += carried - weight * grad_own * own


@apart
def weigh(
    rows: LaneMatrix,
    precision: LaneMatrix,
    n_outcomes: int,
    n_slots: int,
    steady: bool,
    k: int,
    x: LaneVector,
    result: LaneVector,
) -> None:
    """Add Wx to `result`, as `residuals.weigh` does, for a whitened block."""
    new = rows[SPARE]
    _innovations(rows, k * n_slots, n_slots, x, new)
    for other in range(n_outcomes):
        w, start, later = precision[k * n_outcomes + other], other * n_slots, fill(0.0)
        for j in range(n_slots - 1, -1, -1):
            weighted = w[0 if steady else j] * new[j]
            result[start + j] += rows[OWN][start + j] * weighted - later
            later = rows[EARLIER][start + j] * weighted
