"""Points from normal distributions that are cut off at a box, for many people at once.

Expectation propagation (Minka, 2001) stands a normal factor in for each side of the box. The points are then drawn one
cell at a time as in the GHK simulator, but with those factors for the cells still to come. That evens their weights.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy.special import log_ndtr, ndtri_exp

_SWEEPS, _DAMPING = 8, 0.7
_LOG_ROOT_2PI = 0.5 * math.log(2 * math.pi)


class Approximation(NamedTuple):
    """The (person, cell) `mean` and the Cholesky `root` of a cut-off normal, and its factors' natural parameters."""

    mean: np.ndarray
    root: np.ndarray
    precisions: np.ndarray
    pulls: np.ndarray


def _mirrored(lower: np.ndarray, upper: np.ndarray) -> tuple[np.ndarray, ...]:
    """A sign that turns each standard interval towards the left tail; its ends then; and log Φ at those."""
    sign = np.where(lower > -upper, -1.0, 1.0)
    a, b = np.minimum(sign * lower, sign * upper), np.maximum(sign * lower, sign * upper)
    return sign, a, b, log_ndtr(a), log_ndtr(b)


def _log_mass(log_a: np.ndarray, log_b: np.ndarray) -> np.ndarray:
    return log_b + np.log(-np.expm1(np.minimum(log_a - log_b, -1e-14)))


def _moments(lower: np.ndarray, upper: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The mean and variance of a standard normal between these bounds."""
    sign, a, b, log_a, log_b = _mirrored(lower, upper)
    a, b = a.clip(-1e6), b.clip(max=1e6)
    at_a, at_b = (np.exp(-0.5 * x * x - _LOG_ROOT_2PI - _log_mass(log_a, log_b)) for x in (a, b))
    mean = (at_a - at_b).clip(a, b)
    return sign * mean, (1 + a * at_a - b * at_b - mean**2).clip(np.minimum(1e-3, (b - a) ** 2 / 24), 1)


def approximate(precision: np.ndarray, pull: np.ndarray, box: np.ndarray) -> Approximation:
    """For ``exp(pull @ x - x @ precision @ x / 2)`` within a (2, person, cell) `box`, whose sides may be infinite."""
    own, pulls, eye = np.zeros(pull.shape), np.zeros(pull.shape), np.eye(pull.shape[1])
    for sweep in range(_SWEEPS + 1):
        covariance = np.linalg.inv(precision + own[..., None] * eye)
        mean, variance = np.matvec(covariance, pull + pulls), np.diagonal(covariance, axis1=1, axis2=2)
        if sweep < _SWEEPS:
            rest = np.maximum(1 / variance - own, 1e-9)
            centre, sd = (mean / variance - pulls) / rest, rest**-0.5
            shift, share = _moments(*(box - centre) / sd)
            own += _DAMPING * (rest / share - rest - own)
            pulls += _DAMPING * (rest / share * (centre + sd * shift) - rest * centre - pulls)
    return Approximation(mean, np.linalg.cholesky((covariance + covariance.mT) / 2), own, pulls)


def draw(found: Approximation, box: np.ndarray, uniforms: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Points within the `box` from (person, point, cell) `uniforms`, and each cell's log density given the earlier."""
    points, scores, logs = np.zeros((3, *uniforms.shape))
    for j in range(uniforms.shape[2]):
        mean, sd = found.mean[:, j, None] + np.matvec(scores[..., :j], found.root[:, j, :j]), found.root[:, j, j, None]
        rest = np.maximum(sd**-2 - found.precisions[:, j, None], 1e-9)
        centre, spread = (mean / sd**2 - found.pulls[:, j, None]) / rest, rest**-0.5
        sign, a, b, log_a, log_b = _mirrored(*(box[:, :, j, None] - centre) / spread)
        share, log_mass = np.where(sign > 0, uniforms[..., j], 1 - uniforms[..., j]), _log_mass(log_a, log_b)
        z = ndtri_exp(np.minimum(np.logaddexp(log_a, log_mass + np.log(share)), -1e-300)).clip(a, b)
        points[..., j], logs[..., j] = (
            centre + spread * sign * z,
            -0.5 * z * z - _LOG_ROOT_2PI - log_mass - np.log(spread),
        )
        scores[..., j] = (points[..., j] - mean) / sd
    return points, logs
