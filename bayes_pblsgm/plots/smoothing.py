"""Nonparametric summaries for plots: a local linear smoother, a kernel density, and bins of time."""

import numpy as np

_BINS = 200


def smooth(x: np.ndarray, y: np.ndarray, counted: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Local linear regression of `y` on `x` with a Gaussian kernel, as the (x, y) of a line.

    `counted` has the points' frequency weights. The points are binned first, so that the cost is linear.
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
    """ArviZ's kernel density of `draws`, as (x, height) with a maximum of 1.

    It is reflected at the `possible` limits and at any end where the draws pile up, as under a uniform prior.
    """
    from arviz_stats import kde

    draws = draws[np.isfinite(draws)]
    if not draws.size:
        return np.empty(0), np.empty(0)
    low, first, third, high = np.quantile(draws, [0.001, 0.25, 0.75, 0.999])  # Outliers would stretch the axis.
    if high - low <= 1e-10 * abs(high):
        return np.array([low, low]), np.array([0.0, 1.0])
    # Silverman's rule gives zero if most draws are tied, and leaves a flat prior bumpy unless it is widened.
    bandwidth = float(kde(draws, bw="silverman" if first < third else "scott", bw_fct=1.3)[2])
    piled = [(np.abs(draws - end) < bandwidth / 2).sum() > max(10, 0.02 * draws.size) for end in (low, high)]
    below, above = np.where(piled, 0, 2.5 * bandwidth)
    limits = max(low - below, possible[0]), min(high + above, possible[1])
    x, heights, _ = kde(draws[(limits[0] <= draws) & (draws <= limits[1])], bw=bandwidth, custom_lims=limits)
    return x, heights / heights.max()


def time_bins(times: np.ndarray, most: int = 10) -> list[np.ndarray]:
    """Indices of `times` by bin: one bin a distinct time if there are few, and otherwise `most` quantile bins."""
    distinct = np.unique(times)
    starts = distinct if len(distinct) <= 2 * most else np.quantile(times, np.arange(most) / most)
    bins = np.searchsorted(starts, times, side="right")
    return [np.flatnonzero(bins == i) for i in np.unique(bins)]
