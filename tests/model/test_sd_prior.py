"""The chi prior on an SD, and where it is the default."""

import numpy as np
import pymc as pm
import pytest
from scipy import stats

import bayes_pblsgm as pb
from bayes_pblsgm.results.prior import log_prior
from tests import internals, worlds

GIVEN = {"factor_sd[A.level]": pb.Normal(4, 2), "factor_sd[A.slope1]": pb.Chi(3.5, 0.8)}


@pytest.fixture(scope="module")
def model():
    return worlds.named(worlds.read(worlds.frame(["random_knot"], 60)), priors=GIVEN)


def distributions(model):
    """SciPy's, for each SD in standard units."""
    for name, unit in model.priors.sd_units.items():
        prior = model.priors[name]
        mu, sigma = getattr(prior, "mu", 0) / unit, prior.sigma / unit
        yield (
            stats.chi(prior.df, scale=sigma)
            if isinstance(prior, pb.Chi)
            else stats.truncnorm(-mu / sigma, np.inf, mu, sigma)
        )


def test_the_density_is_scipys(model):
    sds = np.linspace(0.1, 1.2, 5)
    expected = [own.logpdf(sd) for own, sd in zip(distributions(model), sds, strict=True)]
    np.testing.assert_allclose(pm.logp(model.pymc_model["sd"], sds).eval(), expected, rtol=1e-6)


@pytest.mark.filterwarnings("ignore:Numba will use object mode")  # For PyMC's own truncated normal.
def test_both_ways_of_drawing_follow_it(model):
    ours = internals.draw_variables(model, 2000)["sd"]
    for draws in (ours, pm.draw(model.pymc_model["sd"], 2000, random_seed=0)):
        assert min(stats.kstest(x, own.cdf).pvalue for x, own in zip(draws.T, distributions(model), strict=True)) > 1e-3


def test_the_check_of_the_priors_has_its_density(model):
    record = worlds.quick(model, "map")._record
    sds = np.linalg.norm(model.priors.frame @ record.draws.chol[0], axis=-1)
    expected = sum(own.logpdf(x) for own, x in zip(distributions(model), sds.T, strict=True))
    assert np.ptp(log_prior(internals.fit_of(record)._lead_group)["sds"][0] - expected) < 1e-8


@pytest.mark.parametrize(
    ("curve", "residuals", "count"),
    [("exact_knot", "ar1", 4), ("random_knot", "ar1", 4), ("exact_knot", "changing", 0), ("fixed_knot", "ar1", 0)],
)
def test_it_is_the_default_only_for_slopes_under_autocorrelation(full_model, curve, residuals, count):
    priors = worlds.named(full_model.data, curve, residuals=residuals).priors
    found = {name: prior.df for name, prior in priors.items() if isinstance(prior, pb.Chi)}
    assert len(found) == count and all("slope" in name and df == 4 for name, df in found.items())


def test_only_an_sd_takes_it(full_model):
    with pytest.raises(pb.InputError, match="must be a"):
        worlds.named(full_model.data, priors={"A.level": pb.Chi(2, 1)})
    with pytest.raises(pb.InputError, match="df is at least 1"):
        pb.Chi(0.5, 1)
