"""A Kalman filter over a person's visits, for states that are not all observed. Its cost is linear in the visits."""

import math

from bayes_pblsgm.kernel.jit import apart, inner
from bayes_pblsgm.kernel.serial.layout import (
    CARRY,
    FILTER,
    GRAD_CARRY,
    GRAD_NUGGET,
    GRAD_SHOCK,
    INVERSE_SCALE,
    NUGGET,
    SHOCK,
    SPARE,
    THETA,
)
from bayes_pblsgm.kernel.simd.elementary import log, set_to_zero
from bayes_pblsgm.kernel.simd.lanes import LaneMatrix, Lanes, LaneVector, after, fill, if_less


@inner
def _matrices(rows: LaneMatrix, size: int, j: int) -> tuple[LaneVector, LaneVector, LaneVector]:
    """Slot j's flat matrices: the innovations' precision, the Kalman gain, and the filtered state covariance."""
    start = j * size * size
    return after(rows[FILTER], start), after(rows[FILTER + size], start), after(rows[FILTER + 2 * size], start)


@inner
def _multiply(a: LaneVector, b: LaneVector, size: int, result: LaneVector) -> None:
    for p in range(size):
        for q in range(size):
            value = fill(0.0)
            for i in range(size):
                value += a[p * size + i] * b[i * size + q]
            result[p * size + q] = value


@inner
def _invert(matrix: LaneVector, size: int) -> Lanes:
    """Invert in place by Gauss-Jordan, skipping rows of zeros. Returns ``|2π matrix|`` over the other rows."""
    determinant = fill(1.0)
    for i in range(size):
        row = after(matrix, i * size)
        pivot, row[i] = row[i], fill(1.0)
        seen = if_less(0.0, pivot * pivot, 1.0, 0.0)
        inverse = seen / (pivot + (1.0 - seen))
        determinant *= 2 * math.pi * pivot + (1.0 - seen)
        for q in range(size):
            row[q] *= inverse
        for p in range(size):
            if p != i:
                multiple, matrix[p * size + i] = matrix[p * size + i], fill(0.0)
                for q in range(size):
                    matrix[p * size + q] -= multiple * row[q]
    return determinant


@apart
def prepare(rows: LaneMatrix, precision: LaneMatrix, size: int, n_slots: int, steady: bool) -> Lanes:
    """Run the covariance recursion, and return ``log|2πR|`` without the scales. `precision` marks what is observed."""
    predicted, seen, constant = rows[SPARE], rows[SPARE + 1], fill(0.0)
    for j in range(n_slots):
        (inverse_cov, gain, covariance), before = _matrices(rows, size, j), _matrices(rows, size, max(j - 1, 0))[2]
        carry, shock, nugget = after(rows[CARRY], j), after(rows[SHOCK], j), after(rows[NUGGET], j)
        for p in range(size):
            seen[p] = if_less(0.0, precision[p * size + p][0 if steady else j], 1.0, 0.0)
        for p in range(size):
            for q in range(size):
                at, a, b = p * size + q, p * n_slots, q * n_slots
                value = rows[THETA][at] * shock[a] * shock[b] + (carry[a] * carry[b] * before[at] if j else fill(0.0))
                predicted[at], inverse_cov[at] = (
                    value,
                    (value + rows[THETA][at] * nugget[a] * nugget[b]) * seen[p] * seen[q],
                )
        constant += log(_invert(inverse_cov, size))
        _multiply(predicted, inverse_cov, size, gain)
        for p in range(size):
            for q in range(p + 1):
                value = predicted[p * size + q]
                for i in range(size):
                    value -= gain[p * size + i] * predicted[i * size + q]
                covariance[p * size + q], covariance[q * size + p] = value, value
    return constant


@apart
def weigh(rows: LaneMatrix, size: int, n_slots: int, k: int, x: LaneVector, result: LaneVector) -> None:
    """Add Wx to `result`, as `residuals.weigh` does, by filtering x forwards and smoothing it backwards."""
    state, innovations, weighted = rows[SPARE], rows[SPARE + 1], rows[SPARE + 2]
    set_to_zero(state, size)
    for j in range(n_slots):
        precision, gain, _ = _matrices(rows, size, j)
        for p in range(size):
            state[p] *= rows[CARRY][p * n_slots + j]
            innovations[p] = (x[j] * rows[INVERSE_SCALE][k * n_slots + j] if p == k else fill(0.0)) - state[p]
        for p in range(size):
            own, moved = fill(0.0), state[p]
            for q in range(size):
                own, moved = own + precision[p * size + q] * innovations[q], moved + gain[p * size + q] * innovations[q]
            weighted[p * n_slots + j], state[p] = own, moved
    pull, new_pull = state, innovations
    set_to_zero(pull, size)
    for j in range(n_slots - 1, -1, -1):
        gain = _matrices(rows, size, j)[1]
        for p in range(size):
            cell = p * n_slots + j
            own = weighted[cell]
            for q in range(size):
                own -= gain[q * size + p] * pull[q]
            result[cell] += own * rows[INVERSE_SCALE][cell]
            new_pull[p] = (own + pull[p]) * rows[CARRY][cell]
        pull, new_pull = new_pull, pull


@apart
def subtract_precision(rows: LaneMatrix, grad_theta: LaneMatrix, size: int, n_slots: int, weight: Lanes) -> None:
    """Backpropagate through `prepare`, for its part of the gradients in the cells and of twice the gradient in Θ."""
    grad_after, grad_before, product = rows[SPARE], rows[SPARE + 1], rows[SPARE + 2]
    set_to_zero(grad_after, size * size)
    for j in range(n_slots - 1, -1, -1):
        (inverse_cov, gain, _), before = _matrices(rows, size, j), _matrices(rows, size, max(j - 1, 0))[2]
        carry, shock, nugget = after(rows[CARRY], j), after(rows[SHOCK], j), after(rows[NUGGET], j)
        _multiply(grad_after, gain, size, product)
        for p in range(size):
            for q in range(size):
                at, a, b = p * size + q, p * n_slots, q * n_slots
                grad_noise = inverse_cov[at]
                for i in range(size):
                    grad_noise += gain[i * size + p] * product[i * size + q]
                grad_predicted = grad_noise + grad_after[at] - product[at] - product[q * size + p]
                grad_before[at] = grad_predicted * carry[a] * carry[b]
                of_shocks, of_nuggets = (
                    weight * grad_predicted * shock[a] * shock[b],
                    weight * grad_noise * nugget[a] * nugget[b],
                )
                rows[GRAD_CARRY][a + j] -= weight * grad_before[at] * before[at]
                rows[GRAD_SHOCK][a + j] -= of_shocks * rows[THETA][at]
                rows[GRAD_NUGGET][a + j] -= of_nuggets * rows[THETA][at]
                if q <= p:
                    grad_theta[p][q] -= of_shocks + of_nuggets
        grad_after, grad_before = grad_before, grad_after
