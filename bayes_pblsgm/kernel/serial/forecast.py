"""Kalman filtering and smoothing of one outcome's residuals, to predict them at other times.

`parameters` are (draw, outcome, parameter), and `times` (person, occasion, outcome) with NaN where unobserved.
`residuals` are (draw, person, occasion, outcome), in their own SDs.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import log_expit

from bayes_pblsgm.kernel.serial.layout import GAP
from bayes_pblsgm.kernel.serial.structure import Serial

_LEAST_VARIANCE = 1e-12


class _Filtered(NamedTuple):
    """In order of time: standardised innovations, and the filtered states' moments, with the initial state first."""

    order: np.ndarray
    surprises: np.ndarray
    times: np.ndarray
    means: np.ndarray
    variances: np.ndarray


def _moved(
    serial: Serial, parameters: np.ndarray, mean: np.ndarray, variance: np.ndarray, gaps: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """A state's (draw, person, time, outcome) moments after (person, time, outcome) `gaps`."""
    carry = np.exp(log_expit(parameters[:, None, None, :, GAP]) * gaps / serial.gap)
    share = serial.carried_share(parameters)[:, None, None]
    return carry * mean, share + carry**2 * (variance - share)


def _filter(serial: Serial, parameters: np.ndarray, times: np.ndarray, residuals: np.ndarray) -> _Filtered:
    order, share = np.argsort(times, axis=1, kind="stable"), serial.carried_share(parameters)[:, None, None]
    ordered = np.concatenate([np.full(times[:, :1].shape, -np.inf), np.take_along_axis(times, order, 1)], axis=1)
    values, gaps = np.take_along_axis(residuals, order[None], 2), np.diff(ordered, axis=1)
    means, variances = np.zeros((2, len(residuals), *ordered.shape))
    for j in (slice(j, j + 1) for j in range(times.shape[1])):
        mean, variance = _moved(serial, parameters, means[:, :, j], variances[:, :, j], gaps[:, j])
        error, total = values[:, :, j] - mean, (variance + 1 - share).clip(_LEAST_VARIANCE)
        values[:, :, j] = error / np.sqrt(total)
        means[:, :, 1:][:, :, j] = mean + variance / total * error
        variances[:, :, 1:][:, :, j] = variance * (1 - variance / total)
    return _Filtered(order, values, ordered, means, variances)


def surprises(serial: Serial, parameters: np.ndarray, times: np.ndarray, residuals: np.ndarray) -> np.ndarray:
    """The standardised innovations: each residual's one-step prediction error, over that error's SD."""
    if not serial.gap:
        return residuals
    found = _filter(serial, parameters, times, residuals)
    return np.take_along_axis(found.surprises, np.argsort(found.order, axis=1)[None], 2)


def forecast(
    serial: Serial, parameters: np.ndarray, times: np.ndarray, residuals: np.ndarray, wanted: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The (draw, person, time, outcome) mean and variance of a further residual at each of the (time,) `wanted`."""
    share = serial.carried_share(parameters)[:, None, None]
    precision, pull = -1 / share, 0 * share
    for sign, counts in ((1, np.less_equal), (-1, np.less)):  # The earlier values and the later, each once.
        found, targets = _filter(serial, parameters, sign * times, residuals), sign * wanted[:, None]
        last = counts(sign * times[:, :, None], targets).sum(axis=1)
        mean, variance = (np.take_along_axis(part, last[None], 2) for part in (found.means, found.variances))
        mean, variance = _moved(serial, parameters, mean, variance, targets - np.take_along_axis(found.times, last, 1))
        precision, pull = precision + 1 / variance.clip(_LEAST_VARIANCE), pull + mean / variance.clip(_LEAST_VARIANCE)
    return pull / precision, 1 / precision + 1 - share
