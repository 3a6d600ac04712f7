"""Effective sample sizes and R-hat are ArviZ's."""

import numpy as np
import pytest
from arviz_stats.base import array_stats
from scipy.signal import lfilter

from bayes_pblsgm.results.chain_statistics import ess_bulk, ess_tail, r_hat


@pytest.mark.parametrize("chains", [1, 2, 4])
@pytest.mark.parametrize("length", [2, 3, 4, 5, 7, 8, 10, 13, 50, 601])
@np.errstate(all="ignore")
def test_they_equal_arvizs(chains, length):
    noise = np.random.default_rng(length).standard_normal((5, chains, length))
    rows = [lfilter([1], [1, -memory], noise) for memory in (-0.9, -0.3, 0, 0.5, 0.95, 1)]
    apart, one = np.arange(chains)[:, None], np.arange(length) == 1
    rows += [noise.round(), noise + apart, noise * (1 + apart), 0 * noise, 0 * noise + apart, 1.0 * (noise > 0)]
    draws = np.concatenate([*rows, np.where(one, np.nan, noise), np.where(one, np.inf, noise)])
    np.testing.assert_allclose(ess_bulk(draws), array_stats.ess(draws, method="bulk"), rtol=1e-9)
    np.testing.assert_allclose(ess_tail(draws), array_stats.ess(draws, method="tail", prob=(0.05, 0.95)), rtol=1e-9)
    np.testing.assert_allclose(r_hat(draws), array_stats.rhat(draws), rtol=1e-9)
