"""Fit a surrogate for the log likelihood to its exact gradients, at points like the posterior's draws."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.optimize import minimize

from bayes_pblsgm.kernel.surrogate import POWER, Surrogate, Terms

_LEAST_NOISE = 0.02  # As a share of Ψ + D. It keeps U finite where Ψ is singular.
_DECAY, _STEPS = 0.3, 60
_TOLERATED, _REACH = 2.0, 5.0  # In typical residuals, and in SDs of the points.
_POINTS_A_RIDGE, _MOST_RIDGES = 8, 96


class Evaluated(NamedTuple):
    """(point, ...) parameters as the likelihood takes them, with its exact gradients there."""

    location: np.ndarray
    chol: np.ndarray
    grad_location: np.ndarray
    grad_chol: np.ndarray


class Block(NamedTuple):
    """The `rows` of one Ψ or Θ in the Cholesky factor, and for a Ψ the number of `people` whom it describes."""

    rows: slice
    people: float | None


def _power(matrix: np.ndarray, exponent: float) -> np.ndarray:
    values, vectors = np.linalg.eigh(matrix)
    return vectors * values**exponent @ vectors.T


def _sampling_noise(psi: np.ndarray, n_people: float) -> np.ndarray:
    """D, the sampling covariance of a typical person's factors, from the spread of (draw, factor, factor) `psi`.

    Ψ + D varies about as a Wishart with a degree of freedom for each person, which fixes it.
    """
    mean, total = psi.mean(axis=0), np.eye(psi.shape[1])
    deviations = psi - mean
    for _ in range(10):
        spread = (deviations @ np.linalg.inv(total) @ deviations).mean(axis=0) * n_people / (len(total) + 1)
        root, inverse = _power(total, 0.5), _power(total, -0.5)
        total = root @ _power(inverse @ spread @ inverse, 0.5) @ root
    shares, axes = np.linalg.eigh(inverse @ (total - mean) @ inverse)
    return root @ (axes * shares.clip(_LEAST_NOISE)) @ axes.T @ root


def _frame(chols: np.ndarray, blocks: Sequence[Block]) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """`Terms.whitening`, `noise` and `entries`, such that U is near the identity for these (draw, ...) `chols`."""
    covariances, noise, used = chols @ chols.mT, np.zeros(chols.shape[1:]), np.zeros(chols.shape[1:], bool)
    for rows, people in blocks:
        used[rows, rows] = True
        if people:
            noise[rows, rows] = _sampling_noise(covariances[:, rows, rows], people)
    whitening = np.linalg.inv(np.linalg.cholesky(covariances.mean(axis=0) + noise)) * np.tril(used)
    return whitening, whitening @ noise @ whitening.T, np.argwhere(np.tril(used))


def _in_coordinates(
    points: Evaluated, whitening: np.ndarray, noise: np.ndarray, entries: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The (point, coordinate) positions and gradients, in the surrogate's coordinates."""
    whitened, (row, column) = whitening @ points.chol, entries.T
    root = np.linalg.cholesky(whitened @ whitened.mT + noise)
    inner = np.tril(points.chol.mT @ np.tril(points.grad_chol))  # Twice the gradient in Ψ is C⁻ᵀ inner C⁻¹.
    across = np.linalg.solve(whitened, root)
    grad_u = -(across.mT @ (inner + np.tril(inner, -1).mT) @ across @ root.mT)[:, row, column]
    u, powers = np.linalg.inv(root)[:, row, column], np.where(row == column, POWER, 1)
    grad_z = grad_u / (powers * u ** (powers - 1))
    return np.hstack([points.location, u**powers]), np.hstack([points.grad_location, grad_z])


class _Quadratic:
    """Weighted least squares for the gradients of a quadratic, at (point, coordinate) `positions`."""

    def __init__(self, positions: np.ndarray, weights: np.ndarray) -> None:
        self.weights, self._shares = weights[:, None], weights / weights.sum()
        self._mean = self._shares @ positions
        self._centred = positions - self._mean
        spreads, self._axes = np.linalg.eigh(self._centred.T @ (self.weights * self._centred))
        self._projection, self._sums = (self.weights * self._centred @ self._axes).T, spreads[:, None] + spreads

    def fit(self, gradients: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The slope at 0, and the symmetric Hessian, which solves a Sylvester equation."""
        products = self._projection @ gradients @ self._axes
        hessian = self._axes @ ((products + products.T) / self._sums) @ self._axes.T
        return self._shares @ gradients - self._mean @ hessian, hessian

    def residuals(self, gradients: np.ndarray) -> np.ndarray:
        return gradients - self._shares @ gradients - self._centred @ self.fit(gradients)[1]


def _robust_quadratic(positions: np.ndarray, gradients: np.ndarray) -> _Quadratic:
    """With weights that discount large residuals, since a gradient is noisy where Ψ is nearly singular."""
    errors = gradients
    for _ in range(3):
        squares = (errors**2).sum(axis=1)
        quadratic = _Quadratic(positions, 1 / (1 + squares / (_TOLERATED**2 * np.median(squares))))
        errors = quadratic.residuals(gradients)
    return quadratic


class _Ridges(NamedTuple):
    """As in `Terms`."""

    directions: np.ndarray
    offsets: np.ndarray
    heights: np.ndarray

    def gradients(self, positions: np.ndarray) -> np.ndarray:
        along = positions @ self.directions.T + self.offsets
        return along / np.sqrt(1 + along * along) * self.heights @ self.directions


def _fit_ridges(positions: np.ndarray, gradients: np.ndarray) -> tuple[_Ridges, _Quadratic]:
    """The ridges that best explain what a quadratic leaves of the gradients, by L-BFGS with weight decay."""
    (n_points, size), rng = positions.shape, np.random.default_rng(0)
    count, quadratic = min(n_points // _POINTS_A_RIDGE, _MOST_RIDGES), _robust_quadratic(positions, gradients)

    def split(flat: np.ndarray) -> _Ridges:
        return _Ridges(flat[: count * size].reshape(count, size), *flat[count * size :].reshape(2, count))

    def loss(flat: np.ndarray) -> tuple[float, np.ndarray]:
        directions, offsets, heights = split(flat)
        along = positions @ directions.T + offsets
        inverse = 1 / np.sqrt(1 + along * along)
        slopes = along * inverse
        errors = quadratic.residuals(gradients - slopes * heights @ directions)
        pulls = quadratic.weights * errors
        of_slopes = pulls @ directions.T
        of_along = of_slopes * (inverse * inverse * inverse) * heights
        of_directions = _DECAY * directions - (slopes * heights).T @ pulls - of_along.T @ positions
        of_heights = _DECAY * heights - (of_slopes * slopes).sum(axis=0)
        value = np.vdot(pulls, errors) + _DECAY * (np.vdot(directions, directions) + heights @ heights)
        return value / 2, np.concatenate([of_directions, -of_along.sum(axis=0), of_heights], axis=None)

    # They start among the directions in which the quadratic fails.
    directions = rng.standard_normal((count, n_points)) @ (quadratic.weights * quadratic.residuals(gradients))
    directions *= 0.6 / np.linalg.norm(directions, axis=1, keepdims=True)
    flat = np.append(directions, rng.standard_normal((2, count)) * [[1], [0.1]])
    for _ in range(2):  # Points in the tails count for more once the ridges come near them.
        flat = minimize(loss, flat, jac=True, method="L-BFGS-B", options={"maxiter": _STEPS, "maxcor": 5}).x
        quadratic = _robust_quadratic(positions, gradients - split(flat).gradients(positions))
    return split(flat), quadratic


def _levelled(hessian: np.ndarray, ridges: _Ridges) -> tuple[np.ndarray, _Ridges]:
    """With a ridge in place of each direction in which the quadratic bends up, along which a chain could run off."""
    curvatures, axes = np.linalg.eigh(hessian)
    up = curvatures > 0
    further = axes.T[up] / _REACH, np.zeros(up.sum()), curvatures[up] * _REACH**2
    return axes * curvatures.clip(max=0) @ axes.T, _Ridges(*map(np.concatenate, zip(ridges, further, strict=True)))


def fit_surrogate(points: Evaluated, chols: np.ndarray, blocks: Sequence[Block]) -> Surrogate:
    """The surrogate that fits the gradients at the `points`. Its frame is for (draw, ...) `chols` of the posterior."""
    frame = _frame(chols, blocks)
    z, grad_z = _in_coordinates(points, *frame)
    z, grad_z = z[finite := np.isfinite(z + grad_z).all(axis=1)], grad_z[finite]
    # Principal components, without the constant ones: classes may share parameters.
    centre, scales = z.mean(axis=0), z.std(axis=0).clip(1e-9)
    variances, axes = np.linalg.eigh(np.cov(((z - centre) / scales).T))
    sds, axes = np.sqrt(variances[variances > 1e-9]), axes[:, variances > 1e-9]
    to_components = axes / sds / scales[:, None]
    positions, gradients = (z - centre) @ to_components, (grad_z * scales) @ (axes * sds)

    ridges, quadratic = _fit_ridges(positions, gradients)
    slope, hessian = quadratic.fit(gradients - ridges.gradients(positions))
    hessian, (directions, offsets, heights) = _levelled(hessian, ridges)
    rows = np.vstack([to_components @ hessian, directions]) @ to_components.T
    return Surrogate(Terms(*frame, centre, rows, np.append(to_components @ slope, offsets), heights))
