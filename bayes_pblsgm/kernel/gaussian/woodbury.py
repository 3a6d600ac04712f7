"""Woodbury's identity for one block of people, in the space of their growth factors.

With loadings Z, residuals r, residual precision W and Ψ = LLᵀ::

    A = ZᵀWZ    b = ZᵀWr    M = I + LᵀAL    v = M⁻¹Lᵀb    u = Lv    C = LM⁻¹Lᵀ

u and C are the posterior mean and covariance of a person's factor deviations. This form holds for a singular
Ψ. Where Ψ is well conditioned, ``M = Ψ⁻¹ + A`` gives ``C = M⁻¹`` and ``u = v`` for a third of the work;
``inverted`` selects that form. Only factors ``first`` to ``stop - 1`` take part: earlier ones are given.
"""

import numpy as np

from bayes_pblsgm.kernel.jit import inner
from bayes_pblsgm.kernel.simd.elementary import log
from bayes_pblsgm.kernel.simd.lanes import Lanes, fill, sqrt
from bayes_pblsgm.kernel.simd.workspace import Workspace


@inner
def set_inverted_system(work: Workspace, precision: np.ndarray, first: int, stop: int) -> None:
    for p in range(first, stop):
        work.solved[p] = work.b[p]
        for q in range(first, p + 1):
            work.m[p][q] = work.a[p][q] + precision[p, q]


@inner
def set_system(work: Workspace, chol: np.ndarray, first: int, stop: int) -> None:
    for q in range(first, stop):
        right = fill(0.0)
        for i in range(q, stop):
            right += work.b[i] * chol[i, q]
        work.solved[q] = right
        for p in range(first, stop):
            value = fill(0.0)
            for i in range(q, stop):
                value += work.a[p][i] * chol[i, q]
            work.al[q][p] = value
        for p in range(q, stop):
            value = fill(1.0 if p == q else 0.0)
            for i in range(p, stop):
                value += work.al[q][i] * chol[i, p]
            work.m[p][q] = value


@inner
def factorise(work: Workspace, first: int, stop: int) -> Lanes:
    """Factorise M = UDUᵀ, with U unit lower triangular, and return ``log|M| - bᵀu``."""
    unit, m, solved = work.unit, work.m, work.solved
    determinant, explained = fill(1.0), fill(0.0)
    for q in range(first, stop):
        pivot, right = m[q][q], solved[q]
        for i in range(first, q):
            pivot -= unit[q][i] * m[q][i]
            right -= unit[q][i] * solved[i]
        inverse = 1.0 / pivot
        work.inverse_pivot[q], solved[q] = inverse, right
        determinant *= pivot
        explained += right * right * inverse
        for p in range(q + 1, stop):
            value = m[p][q]
            for i in range(first, q):
                value -= unit[p][i] * m[q][i]
            m[p][q], unit[p][q] = value, value * inverse
    return log(determinant) - explained


@inner
def perturb(work: Workspace, p: int, standard_normal: Lanes) -> None:
    work.v[p] = standard_normal * sqrt(work.inverse_pivot[p])


@inner
def solve(work: Workspace, chol: np.ndarray, first: int, stop: int, inverted: bool) -> None:
    """Find v and u. ``work.v`` starts as zeros, or from `perturb`, which makes u a draw from N(u, C)."""
    v = work.v
    for p in range(stop - 1, first - 1, -1):
        value = work.solved[p] * work.inverse_pivot[p] + v[p]
        for i in range(p + 1, stop):
            value -= work.unit[i][p] * v[i]
        v[p], work.u[p] = value, value
    if not inverted:
        for p in range(first, stop):
            value = fill(0.0)
            for i in range(first, p + 1):
                value += v[i] * chol[p, i]
            work.u[p] = value


@inner
def set_covariance(work: Workspace, chol: np.ndarray, first: int, stop: int, inverted: bool) -> None:
    """Find the posterior covariance C. Unless `inverted`, this also leaves M⁻¹ in ``work.m``."""
    unit, inverse, l_inverse = work.unit, work.c if inverted else work.m, work.l_inverse
    for q in range(stop - 1, first - 1, -1):
        diagonal = work.inverse_pivot[q]
        for p in range(q + 1, stop):
            value = fill(0.0)
            for i in range(q + 1, stop):
                value -= inverse[p][i] * unit[i][q]
            inverse[p][q], inverse[q][p] = value, value
            diagonal -= value * unit[p][q]
        inverse[q][q] = diagonal
    if inverted:
        return
    for p in range(first, stop):
        for q in range(first, p + 1):  # The lower triangle of LM⁻¹ is all that C needs.
            product = fill(0.0)
            for i in range(first, p + 1):
                product += inverse[q][i] * chol[p, i]
            l_inverse[q] = product
        for q in range(first, p + 1):
            product = fill(0.0)
            for i in range(first, q + 1):
                product += l_inverse[i] * chol[q, i]
            work.c[p][q], work.c[q][p] = product, product


@inner
def add_gradient(work: Workspace, first: int, stop: int, inverted: bool, weight: Lanes) -> None:
    """Add the gradient in L, ``svᵀ - ALM⁻¹``, where the score s is ``b - Au``.

    If `inverted`, add ``C + uuᵀ`` instead, from whose sum `population.differentiate_inverted` finds it.
    """
    for p in range(first, stop):
        for q in range(first, p + 1):
            if inverted:
                gradient = work.c[p][q] + work.u[p] * work.u[q]
            else:
                gradient = work.score[p] * work.v[q]
                for i in range(first, stop):
                    gradient -= work.al[i][p] * work.m[q][i]
            work.grad_chol[p][q] += weight * gradient
