"""Correcting a surrogate's chains, on densities whose answers are known."""

import numpy as np
import pytest
from arviz_stats.base import array_stats
from hypothesis import given
from hypothesis import strategies as st
from scipy.signal import lfilter
from scipy.stats import norm

from bayes_pblsgm.inference.mcmc import importance


def normal_chains(rng, shape, correlation):
    return lfilter([np.sqrt(1 - correlation**2)], [1, -correlation], rng.normal(size=(*shape[:-1], shape[-1] + 50)))[
        ..., 50:
    ]


@given(st.integers(0, 2**32 - 1), st.integers(1, 300), st.floats(0, 5))
def test_each_proposal_is_kept_in_proportion_to_its_weight_and_in_order(seed, count, spread):
    rng = np.random.default_rng(seed)
    log_weights = np.append(rng.normal(0, spread, 60), -np.inf)
    kept = importance.resample(log_weights, count, rng.random())
    assert len(kept) == count and (np.diff(kept) >= 0).all() and kept.max() < 60
    assert np.abs(np.bincount(kept, minlength=61) - count * np.exp(log_weights) / np.exp(log_weights).sum()).max() < 1


@pytest.mark.parametrize("correlation", [0.0, 0.8])
def test_the_draws_have_the_exact_moments_and_their_ess_is_true(correlation):
    """Metropolis steps among such autocorrelated proposals would be biased towards the surrogate."""
    rng = np.random.default_rng(0)
    proposals = normal_chains(rng, (200, 4, 800), correlation)
    log_weights = norm.logpdf(proposals, 0.5, 0.8) - norm.logpdf(proposals)
    kept = [importance.resample(own, 600, rng.random()) for own in log_weights.reshape(-1, 800)]
    draws = np.take_along_axis(proposals, np.reshape(kept, (200, 4, 600)), axis=2)
    assert (draws.mean(), draws.std()) == pytest.approx((0.5, 0.8), abs=0.01)
    claimed = 0.8 / np.sqrt(array_stats.ess(draws, method="bulk").mean())
    assert draws.mean(axis=(1, 2)).std() == pytest.approx(claimed, rel=0.15)


def is_trusted(log_weight, x):
    """For (chain, draw, coordinate) draws from a standard normal."""
    flat = np.concatenate(x)
    farthest, probes = importance.beyond_the_draws(flat)
    falls = (probes**2 - flat[farthest] ** 2).sum(axis=1) / 2
    return importance.trusted(log_weight(x), importance.unseen_shares(log_weight(x), log_weight(probes), falls))


POOR = {
    "a much wider posterior": lambda x: 0.45 * x[..., 0] ** 2,
    "a distant one": lambda x: 2.5 * x[..., 0],
    "a second mode, with 7% of the mass, beyond every draw": lambda x: np.logaddexp(
        0, np.log(0.075) + norm.logpdf(x[..., 3], 4.6, 0.3) - norm.logpdf(x[..., 3])
    ),
}


@pytest.mark.parametrize("name", POOR)
def test_a_poor_surrogate_is_not_trusted(name):
    x = np.random.default_rng(0).normal(size=(4, 600, 10))
    assert x[..., 3].max() < 4
    assert is_trusted(lambda x: 0.3 * x[..., 0] + 0.2 * x[..., 1] * x[..., 2], x)
    assert not is_trusted(POOR[name], x)


def test_a_chain_that_ran_off_is_not_trusted():
    x = np.random.default_rng(0).normal(size=(4, 600, 10))
    assert not importance.trusted(0.1 * x[..., 0] - [[0], [0], [0], [30]], np.zeros(20))
