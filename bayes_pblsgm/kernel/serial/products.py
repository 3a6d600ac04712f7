"""The gradient of ``aᵀRb`` in the cells and in Θ, by one pass back over the visits and one forwards."""

from bayes_pblsgm.kernel.jit import apart, inner
from bayes_pblsgm.kernel.serial.layout import (
    CARRY,
    FILTERED,
    GRAD_CARRY,
    GRAD_NUGGET,
    GRAD_SHOCK,
    NUGGET,
    SCALE,
    SHOCK,
    SPARE,
    THETA,
)
from bayes_pblsgm.kernel.simd.elementary import dot
from bayes_pblsgm.kernel.simd.lanes import LaneMatrix, Lanes, LaneVector, after, fill


@inner
def add_to_theta(grad_theta: LaneMatrix, n_outcomes: int, n_slots: int, a: LaneVector, b: LaneVector) -> None:
    """Add ``abᵀ + baᵀ``, summed over the visits, to the lower triangle."""
    for k in range(n_outcomes):
        for other in range(n_outcomes):
            product = dot(after(a, k * n_slots), after(b, other * n_slots), n_slots)
            grad_theta[max(k, other)][min(k, other)] += product * (2.0 if k == other else 1.0)


@inner
def _times_theta(
    rows: LaneMatrix, n_outcomes: int, n_slots: int, k: int, j: int, a: LaneVector, b: LaneVector
) -> tuple[Lanes, Lanes]:
    of_a, of_b = fill(0.0), fill(0.0)
    for other in range(n_outcomes):
        theta = rows[THETA][k * n_outcomes + other]
        of_a, of_b = of_a + theta * a[other * n_slots + j], of_b + theta * b[other * n_slots + j]
    return of_a, of_b


@apart
def add(
    rows: LaneMatrix, grad_theta: LaneMatrix, n_outcomes: int, n_slots: int, kind: int, a: LaneVector, b: LaneVector
) -> None:
    """Add the gradient of ``aᵀRb`` in the cells and in Θ: `residuals.add_products` for serial residuals."""
    pulls_a, pulls_b, noise_a, noise_b = rows[SPARE], rows[SPARE + 1], rows[SPARE + 2], rows[SPARE + 3]
    for k in range(n_outcomes):
        pull_a, pull_b = fill(0.0), fill(0.0)
        for cell in range((k + 1) * n_slots - 1, k * n_slots - 1, -1):
            pull_a, pull_b = pull_a + a[cell] * rows[SCALE][cell], pull_b + b[cell] * rows[SCALE][cell]
            noise_a[cell], noise_b[cell] = pull_a * rows[SHOCK][cell], pull_b * rows[SHOCK][cell]
            pull_a, pull_b = pull_a * rows[CARRY][cell], pull_b * rows[CARRY][cell]
            pulls_a[cell], pulls_b[cell] = pull_a, pull_b
    add_to_theta(grad_theta, n_outcomes, n_slots, noise_a, noise_b)
    for k in range(n_outcomes):
        state_a, state_b = fill(0.0), fill(0.0)
        for j in range(n_slots):
            cell, (of_a, of_b) = k * n_slots + j, _times_theta(rows, n_outcomes, n_slots, k, j, noise_a, noise_b)
            rows[GRAD_CARRY][cell] += pulls_a[cell] * state_b + pulls_b[cell] * state_a
            rows[GRAD_SHOCK][cell] += noise_a[cell] * of_b + noise_b[cell] * of_a
            carry, shock = rows[CARRY][cell], rows[SHOCK][cell]
            state_a, state_b = carry * state_a + shock * of_a, carry * state_b + shock * of_b
    if kind != FILTERED:
        return
    for cell in range(n_outcomes * n_slots):
        size = rows[SCALE][cell] * rows[NUGGET][cell]
        noise_a[cell], noise_b[cell] = a[cell] * size, b[cell] * size
    add_to_theta(grad_theta, n_outcomes, n_slots, noise_a, noise_b)
    for k in range(n_outcomes):
        for j in range(n_slots):
            cell, (of_a, of_b) = k * n_slots + j, _times_theta(rows, n_outcomes, n_slots, k, j, noise_a, noise_b)
            rows[GRAD_NUGGET][cell] += noise_a[cell] * of_b + noise_b[cell] * of_a
