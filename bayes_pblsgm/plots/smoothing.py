"""Summaries of points that owe nothing to the model. Each bins first, so that its cost is linear."""

import numpy as np
from scipy.ndimage import gaussian_filter1d

_BINS = 200


def smooth(x: np.ndarray, y: np.ndarray, counted: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """A local linear regression of `y` on `x` with Gaussian weights, as the points of a line.

    Each point is `counted` so many times.
    """
    counts, edges = np.histogram(x, _BINS, weights=counted)
    filled = counts > 0
    centres, means = (np.histogram(x, edges, weights=counted * values)[0][filled] / counts[filled] for values in (x, y))
    if len(centres) < 3:
        return centres, means
    offsets = centres - centres[:, None]
    # Where times are sparse the window widens, so that a line always has two points to rest on.
    widths = np.maximum(np.ptp(x) / 30, np.sort(np.abs(offsets), axis=1)[:, 1:2] / 3)
    weights = counts[filled] * np.exp(-0.5 * (offsets / widths) ** 2)
    weights /= weights.sum(axis=1, keepdims=True)
    shift = (weights * offsets).sum(axis=1)
    centred = offsets - shift[:, None]
    slopes = (weights * centred) @ means / (weights * centred**2).sum(axis=1)
    # The outermost few points would swing the line's ends about.
    low, high = np.searchsorted(np.cumsum(counts[filled]), counted.sum() * np.array([0.005, 0.995]))
    return centres[low : high + 1], (weights @ means - slopes * shift)[low : high + 1]


def density(draws: np.ndarray, possible: tuple[float, float] = (-np.inf, np.inf)) -> tuple[np.ndarray, np.ndarray]:
    """A kernel density with a peak of 1, within the `possible` values and any bound that the draws crowd against."""
    draws = draws[np.isfinite(draws)]
    if not draws.size:
        return np.empty(0), np.empty(0)
    low, first, third, high = np.quantile(draws, [0.001, 0.25, 0.75, 0.999])
    if high - low <= 1e-10 * abs(high):
        return np.array([low, low]), np.array([0.0, 1.0])
    bandwidth = (third - first) * draws.size**-0.2
    crowded = [(np.abs(draws - end) < bandwidth / 2).sum() > max(10, 0.02 * draws.size) for end in (low, high)]
    below, above = np.where(crowded, 0, 2.5 * bandwidth)
    counts, edges = np.histogram(draws, _BINS, (max(low - below, possible[0]), min(high + above, possible[1])))
    heights = gaussian_filter1d(counts.astype(float), max(bandwidth / (edges[1] - edges[0]), 1), mode="reflect")
    return (edges[1:] + edges[:-1]) / 2, heights / heights.max()


def time_bins(times: np.ndarray, most: int = 10) -> list[np.ndarray]:
    """The positions at each distinct time if there are few, and otherwise in `most` spans of equal count."""
    distinct = np.unique(times)
    starts = distinct if len(distinct) <= 2 * most else np.quantile(times, np.arange(most) / most)
    bins = np.searchsorted(starts, times, side="right")
    return [np.flatnonzero(bins == i) for i in np.unique(bins)]
