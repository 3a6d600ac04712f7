"""A smooth function that stands in for the log likelihood, and touches no data. `inference/mcmc/training.py` fits it.

It is a quadratic plus a few ridge functions, of the location parameters and of the entries of U. With C the Cholesky
factor of Ψ and Θ, ``(UᵀU)⁻¹ = W C Cᵀ Wᵀ + D``, and U is lower triangular. A Wishart log likelihood would be quadratic
in U but for the logs of its diagonal, and raising that to the power 2/3 leaves those no cubic term.
"""

import math
from typing import NamedTuple

import numpy as np

from bayes_pblsgm.kernel.interface import Deferred, Gradients, Likelihood
from bayes_pblsgm.kernel.jit import entry, helper

POWER = 2 / 3


class Terms(NamedTuple):
    """With z the coordinates less their `centre`, the function is ``slope @ z + z @ H @ z / 2 + ridges``.

    Attributes
    ----------
    whitening, noise : (row, row)
        W and D.
    entries : (entry, 2) int
        The row and column of each entry of U that is a coordinate. They follow the location parameters.
    rows : (coordinate + ridge, coordinate)
        H, and then each ridge's direction a. A ridge is ``height * sqrt(1 + (a @ z + offset)**2)``.
    offsets : (coordinate + ridge,)
        The slope, and then each ridge's offset.
    heights : (ridge,)
    """

    whitening: np.ndarray
    noise: np.ndarray
    entries: np.ndarray
    centre: np.ndarray
    rows: np.ndarray
    offsets: np.ndarray
    heights: np.ndarray


@helper
def _inverse_root(s: np.ndarray) -> np.ndarray:
    """The inverse of the lower Cholesky factor of `s`, which overwrites it. NaN if it has none."""
    u = np.zeros(s.shape)
    for p in range(len(s)):
        for q in range(p + 1):
            value = s[p, q]
            for i in range(q):
                value -= s[p, i] * s[q, i]
            s[p, q] = value * u[q, q] if q < p else value
        u[p, p] = 1 / math.sqrt(s[p, p]) if s[p, p] > 0 else math.nan
        for i in range(p):
            for q in range(i + 1):
                u[p, q] -= s[p, i] * u[p, p] * u[i, q]
    return u


@entry
def surrogate_density(
    location: np.ndarray, chol: np.ndarray, terms: Terms
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The (1,) value, and its gradients in `location` and `chol`."""
    whitening, noise, entries, centre, rows, offsets, heights = terms
    first, size, side = len(location), len(centre), len(chol)
    whitened = whitening @ chol
    covariance = whitened @ whitened.T
    for p in range(side):
        for q in range(p + 1):
            covariance[p, q] += noise[p, q]
    u, z = _inverse_root(covariance), np.empty(size)
    for i in range(first):
        z[i] = location[i] - centre[i]
    for i in range(first, size):
        p, q = entries[i - first, 0], entries[i - first, 1]
        z[i] = (u[p, q] ** POWER if p == q else u[p, q]) - centre[i]

    # Each row's product with z is replaced by its multiple in the gradient.
    multiples, value = rows @ z, np.zeros(1)
    for i in range(size):
        value[0] += z[i] * (offsets[i] + 0.5 * multiples[i])
        multiples[i] = z[i]
    for i in range(size, len(rows)):
        along = multiples[i] + offsets[i]
        length = math.sqrt(1 + along * along)
        value[0] += heights[i - size] * length
        multiples[i] = heights[i - size] * along / length
    gradient, grad_location, grad_u = multiples @ rows, np.empty(first), np.zeros(chol.shape)
    for i in range(first):
        grad_location[i] = gradient[i] + offsets[i]
    for i in range(first, size):
        p, q = entries[i - first, 0], entries[i - first, 1]
        grad_u[p, q] = (gradient[i] + offsets[i]) * (POWER * (z[i] + centre[i]) / u[p, q] if p == q else 1.0)

    inner = grad_u @ u.T
    for p in range(side):
        for q in range(p + 1):
            inner[p, q] = inner[q, p] = -inner[p, q]
    return value, grad_location, (u @ whitening).T @ (inner @ (u @ whitened))


class Surrogate(Likelihood):
    """The function with these `terms`, as the log density of a single person who stands for everybody."""

    def __init__(self, terms: Terms) -> None:
        self.terms = Terms(*(np.array(array, order="C") for array in terms))

    def by_person(self, location: np.ndarray, chol: np.ndarray) -> np.ndarray:
        return self.deferred(location, chol).densities

    def deferred(self, location: np.ndarray, chol: np.ndarray, values: np.ndarray | None = None) -> Deferred:
        assert values is None
        value, grad_location, grad_chol = surrogate_density(location.copy(), chol.copy(), self.terms)

        def gradient(weights: np.ndarray) -> Gradients:
            return weights[0] * grad_location, weights[0] * grad_chol, np.zeros((0, 0, 0))

        return Deferred(value, gradient)
