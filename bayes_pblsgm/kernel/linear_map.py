"""The sampler's linear map from its own coordinates u to the population's parameters and people's latents."""

from typing import NamedTuple

import numba
import numpy as np

from bayes_pblsgm.kernel.jit import entry


class LinearMap(NamedTuple):
    """x is the `centre`, plus the population's part of u times `root` and `follow`, plus a sparse matrix times u.

    Attributes
    ----------
    root : (population, population)
    follow : (population, latent)
    entries, cells : (entry,) and (entry, 2)
        Each person's own lower triangular root, with its rows and columns in x.
    """

    centre: np.ndarray
    root: np.ndarray
    follow: np.ndarray
    entries: np.ndarray
    cells: np.ndarray


# A sum is vectorised only if it may be reordered. NaN and infinity keep their meaning.
@numba.njit(fastmath={"reassoc", "contract"}, forceinline=True)
def _dot(a: np.ndarray, b: np.ndarray) -> float:
    total = 0.0
    for j in range(len(a)):
        total += a[j] * b[j]
    return total


@entry
def position(
    u: np.ndarray, centre: np.ndarray, root: np.ndarray, follow: np.ndarray, entries: np.ndarray, cells: np.ndarray
) -> np.ndarray:
    if len(u) != len(centre):
        raise ValueError("The point has the wrong number of coordinates.")
    x, n = centre.copy(), len(root)
    latents = x[n:]
    for i in range(n):
        step = u[i]
        for j in range(n):
            x[j] += step * root[i, j]
        for j in range(len(latents)):
            latents[j] += step * follow[i, j]
    for i in range(len(entries)):
        x[cells[i, 0]] += entries[i] * u[cells[i, 1]]
    return x


@entry
def pullback(
    grad: np.ndarray, centre: np.ndarray, root: np.ndarray, follow: np.ndarray, entries: np.ndarray, cells: np.ndarray
) -> np.ndarray:
    """The gradient in u, from that in x."""
    if len(grad) != len(centre):
        raise ValueError("The gradient has the wrong number of coordinates.")
    result, n = np.zeros(len(grad)), len(root)
    for i in range(n):
        result[i] = _dot(root[i], grad) + _dot(follow[i], grad[n:])
    for i in range(len(entries)):
        result[cells[i, 1]] += entries[i] * grad[cells[i, 0]]
    return result
