"""Rank-normalised effective sample sizes and R-hat of (row, chain, draw) values, for all rows at once.

They equal ArviZ's, which takes far longer to import than these take to compute.
"""

import numpy as np
from scipy.special import ndtri

_FEWEST_DRAWS = 4


def ess_bulk(draws: np.ndarray) -> np.ndarray:
    if draws.shape[2] < _FEWEST_DRAWS:
        return np.full(len(draws), np.nan)
    return _unless_missing(draws, _ess(_normal_scores(_halves(draws))))


def ess_tail(draws: np.ndarray) -> np.ndarray:
    """The lesser of those for the 5% and 95% quantiles."""
    if draws.shape[2] < _FEWEST_DRAWS:
        return np.full(len(draws), np.nan)
    quantiles = np.quantile(draws, (0.05, 0.95), axis=(1, 2), keepdims=True)
    low, high = (_ess(_halves(draws <= quantile).astype(float)) for quantile in quantiles)
    return _unless_missing(draws, np.minimum(low, high))


def r_hat(draws: np.ndarray) -> np.ndarray:
    """The greater of those for the location and for the spread."""
    if draws.shape[1] < 2 or draws.shape[2] < _FEWEST_DRAWS:
        return np.full(len(draws), np.nan)
    halves = _halves(draws)
    folded = np.abs(halves - np.median(halves, axis=(1, 2), keepdims=True))
    location, spread = (_plain_r_hat(_normal_scores(values)) for values in (halves, folded))
    return _unless_missing(draws, np.where(spread > location, spread, location))


def _unless_missing(draws: np.ndarray, values: np.ndarray) -> np.ndarray:
    return np.where(np.isnan(draws).any(axis=(1, 2)), np.nan, values)


def _halves(draws: np.ndarray) -> np.ndarray:
    half = draws.shape[2] // 2
    return np.concatenate([draws[:, :, :half], draws[:, :, -half:]], axis=1)


def _normal_scores(draws: np.ndarray) -> np.ndarray:
    """Of each row's ranks, where ties share their average."""
    size = draws[0].size
    by_twice_rank = ndtri((np.arange(2, 2 * size + 1) / 2 - 3 / 8) / (size + 1 / 4))
    scores = np.empty((len(draws), size))
    for row, values in zip(scores, draws.reshape(len(draws), size), strict=True):
        _, group, counts = np.unique(values, return_inverse=True, return_counts=True)
        row[:] = by_twice_rank[2 * np.cumsum(counts) - counts - 1][group]
    return scores.reshape(draws.shape)


def _plain_r_hat(draws: np.ndarray) -> np.ndarray:
    length = draws.shape[2]
    between, within = length * draws.mean(axis=2).var(axis=1, ddof=1), draws.var(axis=2, ddof=1).mean(axis=1)
    return np.sqrt((between / within + length - 1) / length)


def _ess(draws: np.ndarray) -> np.ndarray:
    """By Geyer's initial monotone sequence, over two or more chains."""
    rows, chains, length = draws.shape
    means, padded = draws.mean(axis=2, keepdims=True), 1 << (2 * length - 1).bit_length()
    spectrum = np.fft.rfft(draws - means, padded)
    covariance = np.fft.irfft((spectrum.real**2 + spectrum.imag**2).mean(axis=1), padded)[:, :length] / length
    within, overall = covariance[:, :1] * length / (length - 1), covariance[:, :1] + means.var(axis=1, ddof=1)
    correlation = 1 - (within - covariance) / overall
    correlation[:, 0] = 1

    n_pairs = max((length - 1) // 2, 1)
    even = correlation[:, : 2 * n_pairs : 2]
    pairs = even + correlation[:, 1 : 2 * n_pairs : 2]
    ended = ~(pairs > 0)
    ended[:, -1] = True
    last = np.arange(rows), ended.argmax(axis=1)
    monotone = np.minimum.accumulate(pairs, axis=1).sum(axis=1, where=np.arange(n_pairs) < last[1][:, None])
    # The pair that ends the sequence gives its first term only.
    time = 2 * monotone - 1 + np.where((even[last] > 0) | (pairs[last] >= 0), even[last], 0)
    size = chains * length
    constant = np.ptp(draws, axis=(1, 2)) < np.finfo(float).resolution
    return np.where(constant, size, size / np.maximum(time, 1 / np.log10(size)))
