"""Givens rotations of Ψ's Cholesky factor, so that few latents move the bends' coefficients, and their gradient."""

import math

import numpy as np

from bayes_pblsgm.kernel.grid.storage import Z1
from bayes_pblsgm.kernel.jit import helper
from bayes_pblsgm.kernel.simd.lanes import no_unrolling

_LEAST = 1e-9  # An SD that changes no density, and that the gradient can still be divided by.


@helper
def rotate(chol: np.ndarray, n_factors: int, b_rows: np.ndarray) -> np.ndarray:
    """Stacked as (factor + 1 + factor, latent): the rotated root of Ψ, a row of zeros, and the rotation from `chol`."""
    no_unrolling()
    n_knots, axes = len(b_rows), max(len(b_rows), 2)
    inner = n_factors - 2 * n_knots
    first_w, n_latents = inner + Z1 + axes, inner + Z1 + 2 * axes
    rotated = np.zeros((2 * n_factors + 1, n_latents))
    for q in range(n_factors):
        latent = inner + Z1 + q if q < n_knots else first_w + q - n_knots if q < 2 * n_knots else q - 2 * n_knots
        rotated[n_factors + 1 + q, latent] = 1.0
        for p in range(q, n_factors):
            rotated[p, latent] = chol[p, q]
    for k in range(n_knots):
        row, own = b_rows[k], first_w + k
        for other in range(n_latents):
            if (other < inner or other > own) and rotated[row, other] != 0:
                radius = math.hypot(rotated[row, own], rotated[row, other])
                cosine, sine = rotated[row, own] / radius, rotated[row, other] / radius
                for p in range(len(rotated)):
                    a, b = rotated[p, own], rotated[p, other]
                    rotated[p, own], rotated[p, other] = cosine * a + sine * b, cosine * b - sine * a
                rotated[row, other] = 0.0
        if abs(rotated[row, own]) < _LEAST:
            rotated[row, own] = _LEAST
    return rotated


@helper
def rotate_pullback(rotated: np.ndarray, b_rows: np.ndarray, grad_root: np.ndarray, grad_chol: np.ndarray) -> None:
    """Fill in Ψ's part of `grad_chol`, from the gradient in the rotated root.

    `grad_root` lacks the entries that the rotation zeroed. They follow from the density's invariance to rotation.
    """
    no_unrolling()
    (n_factors, n_latents), axes = grad_root.shape, max(len(b_rows), 2)
    inner = n_factors - 2 * len(b_rows)
    for k in range(len(b_rows) - 1, -1, -1):
        row, own = b_rows[k], n_latents - axes + k
        for other in range(n_latents):
            if other < inner or other > own:
                torque = 0.0
                for p in range(n_factors):
                    torque += grad_root[p, other] * rotated[p, own] - grad_root[p, own] * rotated[p, other]
                grad_root[row, other] -= torque / rotated[row, own]
    for p in range(n_factors):
        for q in range(p + 1):
            for latent in range(n_latents):
                grad_chol[p, q] += grad_root[p, latent] * rotated[n_factors + 1 + q, latent]
