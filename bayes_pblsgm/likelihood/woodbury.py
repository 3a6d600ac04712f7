"""The dense algebra of one block of people, in the space of their growth factors.

With loadings Z, residuals r, residual precision W and Ψ = LLᵀ::

    A = ZᵀWZ    b = ZᵀWr    M = I + LᵀAL    v = M⁻¹Lᵀb    u = Lv    C = LM⁻¹Lᵀ

u and C are the mean and covariance of a person's factor deviations. Ψ is never inverted, so it
may be singular. Only factors ``first`` to ``stop - 1`` take part: earlier ones are given.
"""

from typing import Any

from bayes_pblsgm.likelihood.jit import helper
from bayes_pblsgm.likelihood.lanes import fill, log, sqrt


@helper
def factorise(work: Any, chol: Any, first: int, stop: int) -> Any:
    """Factorise M = UDUᵀ, with U unit lower triangular, and return ``log|M| - bᵀu``."""
    a, al, unit, scaled = work.a, work.al, work.unit, work.scaled
    inverse_pivot, solved = work.inverse_pivot, work.solved
    for q in range(first, stop):
        for p in range(first, stop):
            value = fill(0.0)
            for i in range(q, stop):
                value += a[p, i] * chol[i, q]
            al[q, p] = value

    determinant, explained = fill(1.0), fill(0.0)
    for q in range(first, stop):
        pivot, right = fill(1.0), fill(0.0)
        for i in range(q, stop):
            pivot += al[q, i] * chol[i, q]
            right += work.b[i] * chol[i, q]
        for i in range(first, q):
            pivot -= unit[q, i] * scaled[q, i]
            right -= unit[q, i] * solved[i]
        inverse = 1.0 / pivot
        inverse_pivot[q], solved[q] = inverse, right
        determinant *= pivot
        explained += right * right * inverse
        for p in range(q + 1, stop):
            value = fill(0.0)
            for i in range(p, stop):
                value += al[q, i] * chol[i, p]
            for i in range(first, q):
                value -= unit[p, i] * scaled[q, i]
            scaled[p, q], unit[p, q] = value, value * inverse
    return log(determinant) - explained


@helper
def solve(work: Any, chol: Any, first: int, stop: int, perturb: bool) -> None:
    """Find v and u. With `perturb`, standard normals in ``work.v`` make u a draw from N(u, C)."""
    v = work.v
    for p in range(stop - 1, first - 1, -1):
        value = work.solved[p] * work.inverse_pivot[p]
        if perturb:
            value += v[p] * sqrt(work.inverse_pivot[p])
        for i in range(p + 1, stop):
            value -= work.unit[i, p] * v[i]
        v[p] = value
    for p in range(first, stop):
        value = fill(0.0)
        for i in range(first, p + 1):
            value += v[i] * chol[p, i]
        work.u[p] = value


@helper
def differentiate(work: Any, chol: Any, first: int, stop: int, weight: Any) -> None:
    """Find C and the score s = b - Au, and add the gradient in L, ``svᵀ - ALM⁻¹``."""
    a, unit, inverse, l_inverse, score = work.a, work.unit, work.scaled, work.l_inverse, work.score
    for q in range(stop - 1, first - 1, -1):
        diagonal = work.inverse_pivot[q]
        for p in range(q + 1, stop):
            value = fill(0.0)
            for i in range(q + 1, stop):
                value -= inverse[p, i] * unit[i, q]
            inverse[p, q], inverse[q, p] = value, value
            diagonal -= value * unit[p, q]
        inverse[q, q] = diagonal

    for p in range(first, stop):
        value = work.b[p]
        for i in range(first, stop):
            value -= a[p, i] * work.u[i]
        score[p] = value
        # The lower triangles of LM⁻¹ and of ALM⁻¹ are all that C and the gradient need.
        for q in range(first, p + 1):
            gradient, product = value * work.v[q], fill(0.0)
            for i in range(first, stop):
                gradient -= work.al[i, p] * inverse[q, i]
            work.chol_gradient[p, q] += weight * gradient
            for i in range(first, p + 1):
                product += inverse[q, i] * chol[p, i]
            l_inverse[q] = product
        for q in range(first, p + 1):
            product = fill(0.0)
            for i in range(first, q + 1):
                product += l_inverse[i] * chol[q, i]
            work.c[p, q], work.c[q, p] = product, product
