"""What somebody who knows PyMC does with `pymc_model`."""

import pickle

import numpy as np
import pymc as pm
import pytest
import xarray as xr
from scipy import stats

import bayes_pblsgm as pb
from tests import internals, worlds
from tests.model.test_pymc_model import PYTHON

KNOT = "factor_mean[A.knot]"


@pytest.fixture(scope="module")
def data():
    return worlds.read(worlds.frame(["fixed_knot"], 40, 3))


@pytest.fixture(scope="module")
def point():
    sizes = {"mean": 3, "knot_interval__": 1, "sd_softplus__": 4, "partial_corr_logodds__": 3}
    return {name: np.full(size, 0.3) for name, size in sizes.items()}


def masked(graph):
    observed = graph["is_observed"].get_value()
    observed[:, -2:] = 0
    return observed


CHANGES = {
    "fewer people": lambda graph: {name: graph[name].get_value()[:4] for name in ("values", "is_observed")},
    "everybody twice": lambda graph: {x: np.tile(graph[x].get_value(), (2, 1, 1)) for x in ("values", "is_observed")},
    "more waves": lambda graph: {"values": np.tile(graph["values"].get_value(), (1, 2, 1))},
    "masked waves": lambda graph: {"is_observed": masked(graph)},
}


@pytest.mark.parametrize("change", CHANGES)
def test_other_data_are_refused_by_set_data_and_by_the_kernel(data, point, change):
    graph = worlds.named(data, "fixed_knot").pymc_model
    function, changed = graph.compile_logp(graph["y"], mode=PYTHON), CHANGES[change](graph)
    before = function(point)
    with pytest.raises(pb.InputError, match="build a new GrowthModel"):
        pm.set_data(changed, model=graph)
    assert function(point) == before
    for name, values in changed.items():
        graph[name].set_value(values)
    with pytest.raises(pb.InputError, match="build a new GrowthModel"):
        function(point)


def test_other_values_of_the_same_cells_are_right_in_pymc_and_refused_by_a_fit(data, point):
    model = worlds.named(data, "fixed_knot")
    graph, table = model.pymc_model, worlds.frame(["fixed_knot"], 40, 3)
    # Values in another order have the same mean and SD, and so the same standard units.
    other = worlds.named(worlds.read(table.assign(A=table["A"].to_numpy()[::-1])), "fixed_knot").pymc_model
    pm.set_data({"values": other["values"].get_value()}, model=graph)
    assert graph.compile_logp(mode=PYTHON)(point) == pytest.approx(other.compile_logp(mode=PYTHON)(point), rel=1e-12)
    with pytest.raises(pb.InputError, match=r"\['values'\] of pymc_model were changed"):
        model.find_map()


@pytest.fixture(scope="module")
def custom(data):
    """A prior with a variable of its own, and PyMC's own sampler."""
    model = worlds.named(data, "fixed_knot")
    with model.pymc_model:
        centre = pm.Normal("centre", 4, 0.4)
        pm.Potential("near_centre", pm.logp(pm.Normal.dist(centre, 0.3), model.pymc_variable("A.knot")))
        pm.Deterministic("twice", 2 * model.pymc_variable("factor_sd[A.level]"))
        pm.Deterministic("both", centre + np.arange(2))
        idata = pm.sample(400, tune=400, chains=2, cores=1, random_seed=1, progressbar=False, nuts_sampler="nutpie")
    with worlds.quietly():
        return model, idata, model.from_draws(idata)


@pytest.mark.slow
def test_another_samplers_draws_give_the_same_posterior_as_ours(data, custom):
    """With its centre integrated out, the custom prior is Normal(4, 0.5)."""
    model, _, fit = custom
    bounds = model.priors[KNOT]
    prior = {"A.knot": pb.Normal(4, 0.5, bounds.lower, bounds.upper)}
    ours = worlds.sample(worlds.named(data, "fixed_knot", priors=prior)).summary()
    theirs = fit.summary().loc[ours.index]
    error = ours["sd"] * np.sqrt(1 / ours["ess_bulk"] + 1 / theirs["ess_bulk"])
    assert ((theirs["estimate"] - ours["estimate"]).abs() < 4 * error).all()
    assert fit.method == "draws" and "nutpie" in str(fit) and "near_centre" in str(fit)


@pytest.mark.slow
def test_the_users_variables_are_kept(custom):
    _, idata, fit = custom
    for name in ("centre", "twice", "both"):
        np.testing.assert_array_equal(fit.idata.posterior[name], idata.posterior[name])
    level_sd = np.sqrt(fit.idata.posterior["reparam_cov"][..., 0, 0])
    np.testing.assert_allclose(fit.idata.posterior["twice"], 2 * level_sd)
    assert fit.summary().at["centre", "estimate"] == pytest.approx(float(idata.posterior["centre"].mean()))
    np.testing.assert_array_equal(fit.idata.sample_stats["diverging"], idata.sample_stats["diverging"])


@pytest.mark.slow
def test_added_priors_count_in_the_log_prior_and_in_prior_draws(custom):
    fit = internals.fit_of(custom[2]._record)
    knot, centre = fit.idata.posterior["factor_mean"].sel(mean="A.knot"), fit.idata.posterior["centre"]
    expected = stats.norm.logpdf(centre, 4, 0.4) + stats.norm.logpdf(knot, centre, 0.3)
    np.testing.assert_allclose(fit.idata.log_prior["added"], expected, rtol=1e-6)
    drawn = fit.add_groups("prior", draws=1000).prior["factor_mean"].sel(mean="A.knot")
    assert (float(drawn.mean()), float(drawn.std())) == pytest.approx((4, 0.5), abs=0.07)


@pytest.mark.slow
def test_such_a_fit_is_whole(custom, tmp_path):
    fit = custom[2]
    fit.save(tmp_path / "fit.nc")
    loaded = pb.load(tmp_path / "fit.nc")
    assert loaded.summary().equals(fit.summary()) and str(loaded.diagnose()) == str(fit.diagnose())
    xr.testing.assert_equal(loaded.idata, fit.idata)
    with worlds.quietly():  # One of so few people may sway LOO.
        assert len(loaded.people()) == 40 * 5 and np.isfinite(pb.compare({"custom": loaded})["elpd"]).all()
    loaded.report(tmp_path / "report.html")
    page = (tmp_path / "report.html").read_text()
    assert "near_centre" in page and "We sampled the posterior with nutpie" in page


@pytest.mark.slow
def test_pymcs_own_predictive_draws_follow_the_data(custom):
    model, idata, _ = custom
    few = idata.isel(draw=slice(20))
    with pytest.warns(UserWarning, match="Potentials"):
        drawn = pm.sample_posterior_predictive(
            few, model=model.pymc_model, random_seed=1, progressbar=False, compile_kwargs={"mode": PYTHON}
        )
    by_wave = drawn.posterior_predictive["y"].mean(["chain", "draw", "person"])
    np.testing.assert_allclose(by_wave, model.pymc_model["values"].get_value().mean(axis=0), atol=0.1)


@pytest.mark.slow
def test_draws_of_another_model_or_of_other_data_are_refused(data, custom):
    model, idata, fit = custom
    other_data = worlds.read(worlds.frame(["fixed_knot"], 40, 4))
    gaps = idata.copy(deep=True)
    gaps.posterior["sd"][0, -1] = np.nan
    renamed = idata.copy()
    renamed["posterior/factor_sd"] = idata.posterior["centre"]
    for taker, draws, message in [
        (model, fit.idata, "A fit's own idata"),
        (model, idata.posterior.to_dataset(), "takes a DataTree"),
        (model, gaps, "missing or impossible"),
        (model, renamed, r"its own \['factor_sd'\]"),
        (worlds.named(data, "random_knot"), idata, "another model"),
        (worlds.named(other_data, "fixed_knot"), idata, "other data"),
    ]:
        with pytest.raises(pb.InputError, match=message):
            taker.from_draws(draws)


@pytest.mark.slow
def test_bare_draws_without_statistics_or_labels_are_enough(data):
    model = worlds.named(data, "exact_knot")
    values = internals.draw_variables(model, 60)
    posterior = xr.Dataset({x: (("chain", "draw", f"{x}_dim"), y.reshape(2, 30, -1)) for x, y in values.items()})
    with worlds.quietly():
        fit = model.from_draws(xr.DataTree.from_dict({"posterior": posterior}))
    times = data.times[data.observed]
    assert fit.summary().at[KNOT, "estimate"] == pytest.approx(times.mean() + times.std() * values["knot"].mean())
    assert not fit.converged and pb.plots.trace(fit).axes


@pytest.fixture(scope="module")
def walled(data):
    """The pooled start is near 3.5."""
    model = worlds.named(data, "fixed_knot")
    with model.pymc_model:
        least = pm.Data("least", 5.0)
        pm.Potential("late", pm.math.switch(model.pymc_variable("A.knot") > least, 0, -np.inf))
    return model


@pytest.mark.slow
def test_a_potential_that_excludes_the_start_is_honoured(walled):
    for fit in (worlds.quick(walled, "map"), worlds.sample(walled, draws=50, tune=50, chains=1)):
        tree = fit.add_groups("prior")
        assert min(tree[group]["factor_mean"].sel(mean="A.knot").min() for group in ("posterior", "prior")) > 5
    assert any("late to count in full" in finding.text for finding in worlds.quick(walled).diagnose())


@pytest.mark.slow
def test_a_potential_that_excludes_everything_is_named(walled):
    pm.set_data({"least": 50.0}, model=walled.pymc_model)
    try:
        with pytest.raises(pb.InputError, match=r"Potentials added to pymc_model \(late\) exclude"):
            walled.find_map()
    finally:
        pm.set_data({"least": 5.0}, model=walled.pymc_model)


@pytest.mark.slow
def test_a_prior_too_narrow_to_draw_from_says_so_and_spares_the_report(data, custom, tmp_path):
    model = worlds.named(data, "fixed_knot")
    with model.pymc_model:
        pm.Potential("narrow", -1e12 * (model.pymc_variable("A.knot") - 3.5) ** 2)
    with worlds.quietly():
        fit = model.from_draws(custom[1])
    with pytest.raises(pb.InputError, match=r"\(narrow\) keeps too few draws"):
        fit.add_groups("prior")
    fit.report(tmp_path / "report.html")
    assert "keeps too few draws" in (tmp_path / "report.html").read_text()


def test_a_model_is_pickled_after_a_fit_with_what_was_added(data, point):
    model = worlds.named(data, "fixed_knot")
    fit = worlds.quick(model, "map")
    assert worlds.quick(pickle.loads(pickle.dumps(model)), "map").summary().equals(fit.summary())
    assert pickle.loads(pickle.dumps(fit)).summary().equals(fit.summary())
    with model.pymc_model:
        pm.Potential("added", model.pymc_variable("A.knot"))
    copy = pickle.loads(pickle.dumps(model)).pymc_model
    assert copy.compile_logp(mode=PYTHON)(point) == model.pymc_model.compile_logp(mode=PYTHON)(point)
    assert [term.name for term in copy.potentials] == ["added"]


def test_an_unknown_variable_lists_the_known_ones(data):
    with pytest.raises(pb.InputError, match=r"It has: factor_mean\[A.level\]"):
        worlds.named(data).pymc_variable("A.intercept")
