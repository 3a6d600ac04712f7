"""Censored values, from fitting to every answer."""

import re
from dataclasses import replace
from functools import cache

import arviz as az
import numpy as np
import pymc as pm
import pytest
from scipy import stats
from scipy.special import expit

import bayes_pblsgm as pb
from bayes_pblsgm.html_report.parts import describe_methods
from bayes_pblsgm.inference.posterior import LogPosterior
from bayes_pblsgm.inference.settings import Scheme
from bayes_pblsgm.model.likelihoods import likelihood_of
from bayes_pblsgm.model.model import Model
from bayes_pblsgm.model.priors.defaults import Priors
from tests import dense, internals, worlds
from tests.results.test_serial_residuals import BOTH, PYTHON, check_saving


@cache
def capped_frame():
    return worlds.frame(["fixed_knot"], 150, 2, floor=97, ceiling=130)


@cache
def capped_fit():
    return worlds.sample(worlds.named(worlds.read(capped_frame(), floor=97, ceiling=130), "fixed_knot"), checks=True)


@pytest.mark.slow
def test_censoring_recovers_what_the_limits_hide():
    fit, truth = capped_fit(), worlds.population(["fixed_knot"])
    ignoring = worlds.quick(worlds.named(worlds.read(capped_frame()), "fixed_knot"))
    whole = worlds.quick(worlds.named(worlds.read(worlds.frame(["fixed_knot"], 150, 2)), "fixed_knot"), "map")
    assert not fit.warnings and sum("ceiling" in text or "floor" in text for text in ignoring.warnings) >= 1
    rows = ["factor_mean[A.slope2]", "factor_sd[A.slope2]", "factor_sd[A.intercept]", "residual_cov[A, A]"]
    found, uncensored = fit.summary().loc[rows], whole.summary().loc[rows, "estimate"]
    assert (abs(found["estimate"] - uncensored) < 2 * found["sd"]).all()
    assert ignoring.summary().at[rows[0], "upper"] < found.at[rows[0], "lower"] < truth[0]["A"][2]
    assert "exact knots" in fit.robustness().index
    for method in ("map", "ml"):
        quick = worlds.quick(worlds.named(fit.data, "fixed_knot"), method).summary().loc[rows]
        assert (abs(quick["estimate"] - found["estimate"]) < 0.4 * found["sd"]).all()
        assert (quick["sd"] / found["sd"]).between(0.85, 1.15).all()


@pytest.mark.slow
def test_the_sampled_posterior_is_that_of_the_integrated_likelihood():
    """Two unrelated routes. At a posterior's draws, its own score has a mean of 0 and a known covariance with them."""
    model = Model.single(capped_fit().priors)
    settings = Scheme("not exact", censored=False, classes=False).settings(chains=2, seed=0, draws=400)
    x = internals.plain_sampler(model, 2).run(settings, 2, False).x
    x, objective = x[:, ::2].reshape(400, -1), LogPosterior(model, 12)
    scores = np.array([objective(point)[1] for point in x])
    assert np.abs(scores.mean(axis=0) / scores.std(axis=0)).max() < 0.2
    assert -((x - x.mean(axis=0)) * scores).mean() == pytest.approx(1, abs=0.1)


@pytest.mark.parametrize("residuals", [None, BOTH])
def test_on_the_grid_censored_values_have_the_density_of_the_data_that_they_complete(residuals, in_double):
    table, rng = worlds.frame(["exact_knot"], 40, ceiling=125), np.random.default_rng(0)
    model = worlds.named(worlds.read(table, ceiling=125), "exact_knot", residuals=residuals)
    sampler = internals.plain_sampler(internals.stated(model))
    frame, density = sampler._chains[0].preconditioner, sampler.density(0, 0.8)
    n_population, censored = len(frame.mode), model.data.censored != 0
    assert frame.size == n_population + censored.sum()

    def completed(point):
        values = model.data.values.copy()
        values[censored] += 0.15 * np.logaddexp(0, point[n_population:]) * model.priors.spec.scaling.value_scale
        spec = replace(model.priors.spec, data=replace(model.data, values=values, ceiling={}))
        objective = LogPosterior(Model.single(Priors(spec, model.priors)), 30)
        objective.adapt(point[:n_population])
        return objective(point[:n_population])[0] + np.log(expit(point[n_population:])).sum()

    u, whitened = 0.5 * rng.normal(size=frame.size), frame.apply(density)
    first, second = frame._map.centre, frame._map.centre + np.append(frame.root[0], rng.normal(size=censored.sum()))
    assert density(second)[0] - density(first)[0] == pytest.approx(completed(second) - completed(first), abs=0.3)
    move = 1e-5 * rng.normal(size=frame.size)
    slope = (whitened(u + move)[0] - whitened(u - move)[0]) / 2
    assert whitened(u)[1] @ move == pytest.approx(slope, abs=0.02 * np.linalg.norm(whitened(u)[1] * move))


@pytest.mark.slow
def test_an_exact_knot_under_a_ceiling_converges_on_the_truth():
    values = worlds.population(["exact_knot"], knot_sd=1.0)
    table = worlds.frame(["exact_knot"], 100, 3, values=values, ceiling=130)
    fit = worlds.sample(worlds.named(worlds.read(table, ceiling=130), "exact_knot"))
    rows = fit.summary().loc[["factor_mean[A.knot]", "factor_sd[A.knot]", "factor_mean[A.slope2]"]]
    assert not fit.warnings and (abs(rows["estimate"] - [3.5, 1, 2]) < 3 * rows["sd"]).all()
    assert fit._record.quadrature.error < 0.5


def test_sampled_knots_and_censored_values_each_get_their_own_coordinates():
    curves = ["exact_knot"] * 2
    model = worlds.named(worlds.read(worlds.frame(curves, 30, ceiling=125), ceiling=125), curves)
    spec, mode = model.priors.spec, worlds.quick(worlds.named(replace(model.data, ceiling={}), curves), "map")
    point, likelihood = mode._record.estimate.point, likelihood_of(spec)
    likelihood.adapt(point.location[None], point.chol[None])
    places, means, _ = likelihood.latent_moments(point.location, point.chol, lambda beyond: beyond, True)
    flat, rng = means.ravel()[np.argsort(places, axis=None)][np.count_nonzero(places < 0) :], np.random.default_rng(0)
    draws = [likelihood.draw_with_values(point.location, point.chol, rng) for _ in range(60)]
    deviations, values = (np.mean(part, axis=0) for part in zip(*draws, strict=True))
    scores = np.linalg.solve(point.chol[:2, :2], deviations[:, :2].T).T
    beyond = (values - spec.scaling.values(spec.data.values))[spec.data.censored != 0]
    np.testing.assert_allclose(flat[:60], scores.ravel(), atol=0.5)
    np.testing.assert_allclose(flat[60:], beyond, atol=0.2)


@pytest.mark.slow
def test_another_samplers_draws_need_not_keep_the_censored_values():
    model = worlds.named(capped_fit().data, "fixed_knot")
    drawn = internals.draw_variables(model, 20)
    with worlds.quietly():
        fit = model.from_draws(az.from_dict({"posterior": {name: x[None] for name, x in drawn.items()}}))
    assert fit.summary().index.equals(capped_fit().summary().index)


def test_loo_has_each_persons_censored_likelihood():
    fit = capped_fit()
    expected = worlds.named(fit.data, "fixed_knot").log_likelihood(*dense.values_at(fit, 1, 5))
    np.testing.assert_allclose(fit.idata["log_likelihood"]["y"][1, 5], expected, atol=0.1)
    assert az.loo(fit.idata).p == pytest.approx(fit.n_parameters, rel=0.25)


def test_curves_pass_the_limits_and_observations_do_not():
    fit = capped_fit()
    person = fit.data.ids[fit.data.censored.sum(axis=(1, 2)).argmax()]
    curve, new = (fit.predict([9], people=person, noise=noise).iloc[0] for noise in (False, True))
    assert curve["lower"] > 130 == new["upper"]
    replicated = fit.add_groups("posterior_predictive", draws=40)["posterior_predictive"]["y"].values
    for limit in (97, 130):
        assert (replicated == limit).mean() == pytest.approx((fit.data.values == limit).mean(), rel=0.2)
    table = fit.residuals()
    assert table["censored"].sum() == np.count_nonzero(fit.data.censored)
    assert abs(table.query("censored and observed == 130")["residual"].mean()) < 0.3
    own = fit.people().query("factor == 'slope2'").set_index("id")
    truth = capped_frame().groupby("id")["true.A.slope2"].first().to_numpy()
    assert np.mean((own["lower"] < truth) & (truth < own["upper"])) > 0.9


def test_pymc_draws_recorded_values():
    model = worlds.named(capped_fit().data, "fixed_knot").pymc_model
    drawn, recorded = pm.draw(model["y"], 5, random_seed=0, mode=PYTHON), model["values"].get_value()
    assert [drawn.min(), drawn.max()] == [recorded.min(), recorded.max()]


def test_fits_that_censor_other_values_are_not_compared():
    fit = capped_fit()
    ignoring = worlds.sample(worlds.named(worlds.read(capped_frame()), "fixed_knot"), draws=20, chains=1)
    with pytest.raises(pb.InputError, match="do not censor the same values"):
        pb.compare({"declared": fit, "ignored": ignoring})


def test_a_limit_that_nobody_reaches_changes_nothing():
    table = worlds.frame(["linear"], 30)
    fits = [worlds.quick(worlds.named(worlds.read(table, **limit), "linear")) for limit in ({}, {"ceiling": 999})]
    assert fits[0].minus2ll == fits[1].minus2ll


def test_saving_and_the_methods_paragraph(tmp_path):
    check_saving(capped_fit(), tmp_path)
    assert re.search(r"\d+ values of A at its ceiling of 130 as censored", describe_methods(capped_fit()))


@cache
def assayed_frame():
    """Two laboratories' floors in a column, and a ceiling in the cells."""
    table = worlds.frame(["linear"], 60, 3)
    low, middle, high = table["A"].quantile([0.1, 0.3, 0.9]).round()
    table = table.assign(lod=np.where(table["id"] % 2, low, middle))
    return table.assign(A=np.maximum(table["A"], table["lod"]).astype(object).mask(table["A"] > high, f">{high:g}"))


def test_each_value_is_censored_at_its_own_limit():
    data, values = worlds.read(assayed_frame(), floor="lod"), worlds.population(["linear"])
    found = worlds.named(data, "linear").log_likelihood(*values)
    (mean,), psi, theta = values[0].values(), *values[1:3]
    assert [len(own.limits) for own in data.censoring] == [2, 1]
    for person in range(0, 60, 7):
        y, side, design = (
            data.values[person, :, 0],
            data.censored[person, :, 0],
            np.vander(data.times[person, :, 0], 2, True),
        )
        centre, cov, exact = design @ mean, design @ psi @ design.T + theta[0, 0] * np.eye(len(y)), side == 0
        expected = stats.multivariate_normal.logpdf(y[exact], centre[exact], cov[np.ix_(exact, exact)])
        if side.any():
            gain = np.linalg.solve(cov[np.ix_(exact, exact)], cov[np.ix_(exact, ~exact)]).T
            past = side[~exact] * (centre[~exact] + gain @ (y - centre)[exact] - y[~exact])
            left = (cov[np.ix_(~exact, ~exact)] - gain @ cov[np.ix_(exact, ~exact)]) * np.outer(*[side[~exact]] * 2)
            expected += np.log(stats.multivariate_normal.cdf(past, cov=left, rng=0))
        assert found[person] == pytest.approx(expected, abs=0.02)


def test_limits_that_differ_reach_every_answer(tmp_path):
    data = worlds.read(assayed_frame(), floor="lod")
    fit = worlds.sample(worlds.named(data, "linear"), draws=100, chains=2)
    check_saving(fit, tmp_path)
    loaded = pb.load(tmp_path / "fit.nc")
    assert np.array_equal(loaded.data.censored, data.censored) and loaded.data.floor == {"A": "lod"}
    replicated = loaded.add_groups("posterior_predictive", draws=40)["posterior_predictive"]["y"].values
    for limits in data.bounds:
        assert (replicated == limits).mean() == pytest.approx((data.values == limits).mean(), rel=0.3)
    assert "at its floors of {:g} and {:g} as censored".format(*data.censoring[0].limits) in describe_methods(fit)
