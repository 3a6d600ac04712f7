"""Ψ's default priors stand on the slopes themselves, and the reparameterised frame's names keep their meaning."""

from dataclasses import replace

import numpy as np
import pytest
from pytensor.compile import Mode
from scipy import stats

import bayes_pblsgm as pb
from bayes_pblsgm.model.frames import to_original, to_reparameterised
from bayes_pblsgm.model.rows import by_row
from bayes_pblsgm.results.prior import log_prior
from bayes_pblsgm.results.refits.variants import carried_over
from tests import internals, worlds


@pytest.fixture(scope="module")
def data(full_frame):
    return worlds.read(full_frame.assign(time=full_frame["time"] * 12 + 60), time_origin=50)


def drawn(model):
    return internals.draw_prior(model, 3000)


def follows(values, distribution):
    return stats.kstest(values, distribution.cdf).pvalue > 1e-3


def margin(eta, n_factors):
    """Of one correlation under LKJ."""
    return stats.beta(eta - 1 + n_factors / 2, eta - 1 + n_factors / 2, -1, 2)


@pytest.mark.parametrize(
    ("curve", "common"),
    [
        ("random_knot", []),
        ("exact_knot", ["intercept"]),
        ("linear-linear-linear:fixed", []),
        ("linear-linear-linear:40,fixed", ["slope3"]),
        ("linear-linear-flat:fixed", []),
        ("linear~quadratic:fixed", []),
    ],
)
def test_priors_on_the_slopes_are_on_the_summarys_rows(data, curve, common):
    given = {"factor_sd[B.slope1]": pb.HalfNormal(3), "factor_sd[B.slope2]": pb.HalfNormal(0.1)}
    model = worlds.named(data, ["linear", curve], common=[f"B.{x}" for x in common], priors=given)
    rows = by_row(model.priors.spec, to_original(model.priors.spec, drawn(model)))
    assert all(follows(rows[name], stats.halfnorm(0, prior.sigma)) for name, prior in given.items())
    expected = margin(model.priors["growth_corr"].eta, len(model.priors.spec.factors))
    assert follows(rows["factor_corr[B.slope1, B.slope2]"], expected)


@pytest.mark.parametrize("curve", ["linear", "jenss_bayley", "flat-linear:exact", "quadratic-linear:fixed"])
def test_other_curves_have_one_frame_under_both_names(data, curve):
    priors = worlds.named(data, curve, priors={"growth_corr": pb.LKJ(7)}).priors
    assert priors["factor_corr"] == pb.LKJ(7) and "growth_corr" not in priors
    assert not priors.standard.mixing.size


@pytest.mark.parametrize("given", [{"factor_corr": pb.LKJ(3)}, {"factor_sd[B.half_difference]": pb.HalfNormal(0.01)}])
def test_a_reparameterised_name_puts_all_of_psi_in_that_frame(data, given):
    model = worlds.named(data, priors=given)
    assert dict(worlds.named(data, priors=dict(model.priors)).priors) == dict(model.priors)
    assert dict(carried_over(model.priors.spec, model.priors)) == dict(model.priors)
    covariance = to_reparameterised(model.priors.spec, drawn(model))["reparam_cov"][:, 5:7, 5:7]
    sds = np.sqrt(np.diagonal(covariance, axis1=1, axis2=2)).T
    for name, sd in zip(("factor_sd[B.mean_slope]", "factor_sd[B.half_difference]"), sds, strict=True):
        assert follows(sd, stats.halfnorm(0, given.get(name, model.priors[name]).sigma))
    assert follows(covariance[:, 0, 1] / sds.prod(axis=0), margin(given.get("factor_corr", pb.LKJ(2)).eta, 8))


def test_names_of_both_frames(data):
    slope = {"factor_sd[A.slope2]": pb.HalfNormal(1)}
    with pytest.raises(pb.InputError, match=r"slope2\] and factor_corr cannot both"):
        worlds.named(data, priors=slope | {"factor_corr": pb.LKJ(3)})
    with pytest.raises(pb.InputError, match=r"slope2\] and factor_sd\[B.mean_slope\] cannot both"):
        worlds.named(data, priors=slope | {"factor_sd[B.mean_slope]": pb.HalfNormal(1)})
    with pytest.raises(pb.InputError, match="share factor_cov"):
        worlds.named(data, classes=2, shared="factor_cov", priors={"factor_corr[2]": pb.LKJ(2)})


def test_a_given_prior_that_equals_the_default_is_not_dropped(data):
    defaults = worlds.named(data).priors
    slope = {"factor_sd[A.slope2]": replace(defaults["factor_sd[A.slope2]"])}
    priors = worlds.named(data, priors=slope | {"growth_corr": pb.LKJ(3)}).priors
    assert priors.chosen == {"factor_sd[A.slope2]", "growth_corr"} and priors["growth_corr"] == pb.LKJ(3)
    for own in (slope, {"growth_corr": pb.LKJ(2)}):
        with pytest.raises(pb.InputError, match="cannot both"):
            worlds.named(data, priors=own | {"factor_sd[B.mean_slope]": pb.HalfNormal(1)})


def test_pymc_has_the_sds_of_both_frames(data):
    model = worlds.named(data)
    values = {name: x[0] for name, x in internals.draw_variables(model, 1).items()}
    parameters = internals.draw_prior(model, 1).take(0)
    expected = {
        "B.half_difference": to_reparameterised(model.priors.spec, parameters)["reparam_cov"][6, 6] ** 0.5,
        "B.slope2": to_original(model.priors.spec, parameters)["factor_sd"][6],
    }
    for label, sd in expected.items():
        given = {model.pymc_model[name]: values[name] for name in ("sd", "partial_corr")}
        mode = Mode("py", None)
        found = model.pymc_variable(f"factor_sd[{label}]").eval(given, mode=mode, on_unused_input="ignore")
        assert found == pytest.approx(sd)


def test_a_fits_log_prior_is_in_the_frame_of_its_priors(full_fits):
    record = full_fits["nuts"]._record
    priors, reparam = record.priors, to_reparameterised(record.spec, record.draws)["reparam_cov"]
    to_slopes = np.kron(np.eye(2), [[1, 0, 0, 0], [0, 1, -1, 0], [0, 1, 1, 0], [0, 0, 0, 1]])
    covariance = to_slopes @ reparam @ to_slopes.T
    variances = np.diagonal(covariance, axis1=-2, axis2=-1)
    scales = [priors[f"factor_sd[{k}.{x}]"].sigma for k in "AB" for x in ("level", "slope1", "slope2", "knot")]
    noise = sum(record.rows[f"residual_cov[{k}, {k}]"] / priors[f"residual_sd[{k}]"].sigma ** 2 for k in "AB")
    terms = log_prior(internals.fit_of(record)._lead_group)
    np.testing.assert_allclose(terms["sds"], -0.5 * ((variances / np.square(scales)).sum(-1) + noise))
    of_all = np.linalg.slogdet(covariance)[1] - np.log(variances).sum(axis=-1)
    of_knots = np.log1p(-(record.rows["factor_corr[A.knot, B.knot]"] ** 2))
    expected = (priors["growth_corr"].eta - 1) * (of_all - of_knots) + (priors["knot_corr"].eta - 1) * of_knots
    assert np.ptp(terms["correlations"] - expected) < 1e-8


@pytest.mark.parametrize(
    ("curves", "etas"),
    [
        ("exact_knot", [1, 0.75]),
        ("linear-linear-linear:exact", [1, 1]),
        ("random_knot", [2, 2]),
        (["exact_knot", "random_knot"], [2, 2]),
        ("fixed_knot", [2]),
    ],
)
def test_only_exact_knots_have_the_wider_priors_on_correlations(full_model, curves, etas):
    priors = worlds.named(full_model.data, curves).priors
    assert [priors[name].eta for name in ("growth_corr", "knot_corr") if name in priors] == etas
