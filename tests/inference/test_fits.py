"""The three methods on well-behaved data."""

import numpy as np
import pytest

import bayes_pblsgm as pb
from tests import dense, internals, worlds


def distances(fit, values):
    """Each mean and covariance's distance from the truth, in its own SDs."""
    mean, psi, theta = values
    truth = np.concatenate([*mean.values(), psi[np.triu_indices(len(psi))], theta[np.triu_indices(len(theta))]])
    table = fit.summary()
    table = table[table.index.str.startswith(("factor_mean", "factor_cov", "residual_cov"))]
    return ((table["estimate"] - truth) / table["sd"]).abs()


@pytest.mark.parametrize("method", ["nuts", "map", "ml"])
def test_the_truth_is_recovered(full_fits, method):
    fit = full_fits[method]
    assert fit.converged and not fit.warnings
    assert distances(fit, worlds.population(["random_knot"] * 2)).max() < 3.5


@pytest.mark.parametrize("method", ["nuts", "map", "ml"])
def test_other_curves_mix_with_each_other(method):
    curves = ["jenss_bayley", "quadratic", "linear"]
    model = worlds.named(worlds.read(worlds.frame(curves, 150, 4)), curves)
    fit = worlds.sample(model) if method == "nuts" else worlds.quick(model, method)
    assert fit.converged
    assert distances(fit, worlds.population(curves)).max() < 4


def test_laplace_and_wald_agree_with_the_posterior(full_fits):
    posterior = full_fits["nuts"].summary().filter(regex="factor_mean|residual_cov", axis=0)
    for method in ("map", "ml"):
        table = full_fits[method].summary().loc[posterior.index]
        np.testing.assert_allclose(table["sd"], posterior["sd"], rtol=0.15)
        assert ((table["estimate"] - posterior["estimate"]).abs() < 0.5 * posterior["sd"]).all()


def test_ml_reports_the_articles_likelihood_and_criteria(full_fits):
    fit = full_fits["ml"]
    point = fit._record.point
    mean = dict(zip("AB", point["factor_mean"].reshape(2, 4), strict=True))
    expected = -2 * dense.log_likelihood(
        fit.data, ["random_knot"] * 2, mean, point["factor_cov"], point["residual_cov"]
    )
    assert fit.minus2ll == pytest.approx(expected.sum(), abs=1e-6)
    assert (fit.aic, fit.bic) == pytest.approx((fit.minus2ll + 94, fit.minus2ll + 47 * np.log(300)))
    assert fit.minus2ll < full_fits["map"].minus2ll


def test_the_profile_is_lowest_at_the_estimate_and_has_the_wald_curvature(full_fits):
    fit = full_fits["ml"]
    knot, sd = fit.summary().loc["factor_mean[A.knot]", ["estimate", "sd"]]
    profile = fit.profile("A", knot + sd * np.array([-2, 0, 2]))
    np.testing.assert_allclose(profile["minus2ll"] - fit.minus2ll, [4, 0, 4], atol=0.4)


def test_a_seed_reproduces_a_fit_on_any_number_of_cores(full_model):
    one, two, other = (
        worlds.sample(full_model, draws=20, tune=20, cores=cores, random_seed=seed).summary()
        for cores, seed in [(1, 5), (2, 5), (2, 6)]
    )
    assert one.equals(two) and not one.equals(other)


def test_short_chains_are_kept_short_and_say_so(full_model):
    with pytest.warns(pb.FitWarning) as issued:
        fit = full_model.sample(draws=30, tune=30, chains=1, random_seed=1, max_treedepth=1)
    assert not fit.converged and fit.idata.posterior.sizes["draw"] == 30
    assert [str(warning.message) for warning in issued] == fit.warnings
    assert all(any(word in text for text in fit.warnings) for word in ("R-hat", "ESS", "tree depth"))


def test_chains_run_on_until_they_converge(full_model):
    fit = worlds.sample(full_model, chains=1, max_treedepth=2)
    assert fit.idata.posterior.sizes["draw"] == fit._record.settings.draws > 600


def test_bounds_on_a_knot_hold_and_pressing_on_them_is_reported(full_model):
    fit = worlds.sample(worlds.named(full_model.data, priors={"A.knot": pb.Uniform(1, 3.3)}), draws=100)
    assert fit.idata.posterior["factor_mean"].sel(mean="A.knot").max() <= 3.3
    assert "bound" in worlds.topics(fit)


@pytest.mark.parametrize("options", [{"draws": 0}, {"chains": 0}, {"tune": 1.5}, {"cores": 0}, {"random_seed": -1}])
def test_bad_sampler_options_are_errors(full_model, options):
    with pytest.raises(pb.InputError, match=next(iter(options)).removeprefix("random_")):
        full_model.sample(**options)


def test_an_unsmoothed_likelihood_is_for_ml_alone(full_model, full_fits):
    model = worlds.named(full_model.data, knot_smoothing=0)
    with pytest.raises(pb.InputError, match="jumps"):
        model.sample()
    assert model.fit_ml().minus2ll == pytest.approx(full_fits["ml"].minus2ll)


def test_exact_knots_recover_a_spread_that_linearising_shrinks(exact_fit):
    assert exact_fit.converged
    assert distances(exact_fit, worlds.population(["exact_knot"], knot_sd=1.0)).max() < 3.5
    linearised = worlds.quick(worlds.named(exact_fit.data), "map")
    row = "factor_sd[A.knot]"
    assert linearised.summary().at[row, "upper"] < exact_fit.summary().at[row, "estimate"]
    assert "exact_knot" in str(linearised.diagnose())


def test_exact_sampling_agrees_with_importance_sampling_of_the_marginal(exact_fit):
    """NUTS on its coarse grid, against a fine one with no sampler at all."""
    from scipy.special import softmax

    from bayes_pblsgm.inference.optimise import covariance_root, negative_hessian
    from bayes_pblsgm.model.frames import to_original
    from bayes_pblsgm.results.record import by_row

    model = worlds.named(exact_fit.data, "exact_knot")
    objective, mode = internals.best_mode(model, 20)
    noise = np.random.default_rng(0).standard_normal((4000, objective.size))
    points = mode + 1.15 * noise @ covariance_root(negative_hessian(objective, mode), 0.25)
    weights = softmax([objective(x)[0] for x in points] + (noise**2).sum(axis=1) / 2)
    table = exact_fit.summary()
    for row, draws in by_row(
        model.priors.spec, to_original(model.priors.spec, objective.parameters(points).classes[0])
    ).items():
        error = table.at[row, "sd"] * np.sqrt(1 / table.at[row, "ess_bulk"] + weights @ weights)
        assert abs(draws @ weights - table.at[row, "estimate"]) < 4 * error, row


@pytest.mark.parametrize("method", ["map", "ml"])
def test_quick_exact_fits_use_the_marginal_likelihood(exact_fit, method):
    fit = worlds.quick(worlds.named(exact_fit.data, "exact_knot"), method)
    posterior, point = exact_fit.summary(), fit._record.point
    assert fit.converged
    assert ((fit.summary()["estimate"] - posterior["estimate"]).abs() < posterior["sd"]).all()
    values = {"A": point["factor_mean"]}, point["factor_cov"], point["residual_cov"]
    expected = dense.exact_log_likelihood(fit.data, ["exact_knot"], *values, points=1201)
    assert fit.minus2ll == pytest.approx(-2 * expected.sum(), abs=0.01)


def test_three_exact_knots_of_few_people_are_sampled():
    curves = ["exact_knot"] * 3
    model = worlds.named(worlds.read(worlds.frame(curves, 32)), curves)
    assert distances(worlds.sample(model, draws=40, tune=60, chains=2), worlds.population(curves))[:12].max() < 4
