"""From a surrogate's chains to the exact posterior's, and whether their importance weights can be trusted."""

import warnings

import numpy as np
from arviz_stats.base import array_stats
from scipy.special import logsumexp

from bayes_pblsgm.inference.result import Weights

_MOST_PARETO_K = 0.7  # Beyond it, averages with such weights converge too slowly (Vehtari and others, 2024).
_MOST_UNSEEN = 0.003  # As a share of the posterior. Plain NUTS would seldom find so little either.
_LEAST_EFFICIENCY, _MOST_IMBALANCE, _ORDINARY = 0.1, 2.0, 4.0


def resample(log_weights: np.ndarray, count: int, offset: float) -> np.ndarray:
    """(count,) positions in one chain with these (proposal,) weights, in their order. `offset` is uniform on (0, 1).

    Each proposal is held for a time in proportion to its weight, and the result is read at equal times. That is a
    Markov chain for the exact posterior, like the importance Markov chain of Andral and others (2024). So repeated and
    autocorrelated draws both lower its ESS, and chains that disagree still raise R-hat.
    """
    ends = np.exp(log_weights - log_weights.max()).cumsum()
    return np.searchsorted(ends, ends[-1] * (np.arange(count) + offset) / count)


def described(log_weights: np.ndarray) -> Weights:
    """Kish's effective number of draws as a share of all, and the Pareto shape of the weights' upper tail."""
    share = np.exp(2 * logsumexp(log_weights) - logsumexp(2 * log_weights)) / log_weights.size
    with warnings.catch_warnings(action="ignore"):  # About a tail that is heavy, or too even to be fitted.
        shape = array_stats.psislw(-log_weights.ravel().clip(np.median(log_weights)))[1]
    return Weights(log_weights.size, float(share), float(shape))


def beyond_the_draws(x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For each end of each coordinate of (draw, coordinate) `x`: the farthest draw's position, and a probe beyond it.

    A probe is one SD further out, and the other coordinates follow their regressions on that one.
    """
    covariance = np.cov(x.T)
    steps, farthest = covariance / np.sqrt(np.diag(covariance))[:, None], np.append(x.argmax(axis=0), x.argmin(axis=0))
    return farthest, x[farthest] + np.vstack([steps, -steps])


def unseen_shares(log_weights: np.ndarray, at_probes: np.ndarray, falls: np.ndarray) -> np.ndarray:
    """(probe,) about how much of the exact posterior the surrogate misses there.

    `at_probes` are their log weights. The surrogate's log density `falls` by so much from each farthest draw, which
    stands for one draw's share of it.
    """
    relative = at_probes - logsumexp(log_weights) + np.log(log_weights.size)
    return np.nan_to_num(np.expm1(relative.clip(max=600)) * np.exp(-falls.clip(0))) / log_weights.size


def trusted(log_weights: np.ndarray, unseen: np.ndarray) -> bool:
    """Whether (chain, proposal) weights are even enough, in and between chains, and no probe finds much `unseen`.

    The shape of a tail says nothing of its size, so it does not count where even the largest weight is ordinary.
    """
    weights, totals = described(log_weights), logsumexp(log_weights, axis=1)
    largest = np.exp(log_weights.max() - logsumexp(totals)) * log_weights.size
    even = weights.efficiency > _LEAST_EFFICIENCY and (weights.pareto_k < _MOST_PARETO_K or largest < _ORDINARY)
    return bool(even and np.ptp(totals) < np.log(_MOST_IMBALANCE) and unseen.max() < _MOST_UNSEEN)
