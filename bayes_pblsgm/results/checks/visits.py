"""The timing of visits: how many waves there are, and whether many people share a visit near a knot."""

from typing import NamedTuple

import numpy as np

from bayes_pblsgm.model.factors import Factor
from bayes_pblsgm.model.spec import Spec

_SAME_WAVE = 0.1  # Times this close, in SDs of the times, count as one.
# The rest are in units of the gap between the visits around a knot. reports/default_model.md has the warning rates.
_REACH = 0.3  # A shared visit pushes the estimated knot away by up to about this.
_SLACK = 0.06  # The most that a standard error adds to the reach, so that a knot midway between waves is not flagged.
_COARSE = 0.25  # Beside a standard error this large, the bias is negligible.
_CLOSE = 0.15  # With evenly scattered visits, twice this share of people have one this close to the knot.
_WINDOWS = np.array([0.5, 0.3, 0.12, 0.03])
_CROWDED = 1.2 * np.sqrt(_WINDOWS)  # The share of people in each window that biases a knot: 21% in the narrowest.


class SharedVisit(NamedTuple):
    """A shared visit's time on the scale ``time - time_origin``, and its share of the people followed past the knot."""

    time: float
    share: float


def count_waves(spec: Spec, k: int, enough: int | None = None) -> int:
    """The number of waves (clusters of visit times) of outcome k, counted up to `enough` or what its curve needs."""
    times, clusters = np.sort(spec.observed_times(k)), 0
    while len(times) and clusters < (enough or spec.curves[k].times_needed):
        times, clusters = times[times > times[0] + _SAME_WAVE], clusters + 1
    return clusters


def _gaps_around(offsets: np.ndarray) -> np.ndarray:
    """(person,) times between the visits around a knot, from their `offsets`. Infinite if one side has none."""
    return np.where(offsets > 0, offsets, np.inf).min(axis=1) - np.where(offsets <= 0, offsets, -np.inf).max(axis=1)


def lies_between_waves(spec: Spec, k: int, time: float) -> bool:
    """Whether outcome k has under half as many visits near this time as evenly scattered ones would give."""
    offsets = spec.data.times[:, :, k] - time
    followed = np.isfinite(gaps := _gaps_around(offsets))
    near = np.nanmin(np.abs(offsets[followed]), axis=1, initial=np.inf) < _CLOSE * gaps[followed]
    return bool(near.sum() < _CLOSE * followed.sum())


def shared_visit(spec: Spec, coefficients: np.ndarray, knot: Factor, error: float) -> SharedVisit | None:
    """The visit, if any, that many people have at nearly the same short distance from their expected knot.

    Knots that differ between people round the mean curve's corner. One sharp corner can only mimic that by moving
    off such a visit. The knots' SD is not used, since that visit biases it. `coefficients` are the (1 + term,) mean
    knot and its effects in standard units, and `error` is its standard error in the user's units.
    """
    times = spec.data.times[:, :, knot.k]
    offsets = times - knot.in_user_units(coefficients[0] + spec.design() @ coefficients[1:])[:, None]
    gaps = _gaps_around(offsets)
    followed = np.isfinite(gaps)
    if not followed.any() or error > _COARSE * (gap := np.median(gaps[followed])):
        return None
    nearest = np.nanargmin(np.abs(offsets[followed]), axis=1)
    times, offsets = (x[np.flatnonzero(followed), nearest] for x in (times, offsets / gap))
    near = np.flatnonzero(np.abs(offsets) < _REACH + np.fmin(error / gap, _SLACK))
    if not len(near):
        return None
    near = near[np.argsort(offsets[near])]
    for width, crowded in zip(_WINDOWS, _CROWDED, strict=True):
        counts = np.searchsorted(offsets[near], offsets[near] + width) - np.arange(len(near))
        first, share = counts.argmax(), counts.max() / len(offsets)
        # Less two standard errors, since a few people's visits coincide by chance.
        if share - 2 * np.sqrt(share * (1 - share) / len(offsets)) > crowded:
            time = np.quantile(times[near[first : first + counts.max()]], 0.5, method="lower")
            return SharedVisit(float(time), float(share))
    return None
