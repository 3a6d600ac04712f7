import arviz as az
import matplotlib.pyplot as plt
import numpy as np
import pytest
import xarray as xr

import bayes_pblsgm as pb
from tests import dense, internals, worlds

# ArviZ remarks on its own use of xarray, and on constants such as a correlation's diagonal.
pytestmark = pytest.mark.filterwarnings("ignore::FutureWarning:arviz", "ignore::RuntimeWarning:arviz")
FULL = ["random_knot"] * 2


def test_the_summary_is_arvizs(full_fits):
    fit = full_fits["nuts"]
    ours = fit.summary(0.9)
    theirs = az.summary(fit.idata, ci_prob=0.9, ci_kind="eti", round_to="none").loc[ours.index]
    columns = ["mean", "sd", "eti90_lb", "eti90_ub", "ess_bulk", "r_hat"]
    np.testing.assert_allclose(ours.drop(columns="ess_tail"), theirs[columns], rtol=1e-6)
    assert {"factor_cov[A.knot, B.knot]", "residual_cov[A, B]", "factor_sd[A.knot]"} <= set(ours.index)
    assert not {"factor_cov[B.knot, A.knot]", "factor_corr[A.knot, A.knot]"} & set(ours.index)


def test_plain_arviz_takes_a_fit_and_its_file(full_fits, tmp_path):
    fit = full_fits["nuts"]
    fit.save(tmp_path / "fit.nc")
    with xr.open_datatree(tmp_path / "fit.nc") as tree:
        assert az.loo(tree).elpd == pytest.approx(az.loo(fit.idata).elpd)
        assert "factor_mean[B.knot]" in az.summary(tree, var_names="factor_mean").index
    assert az.psense_summary(fit.idata, var_names="factor_mean")["prior"].max() < 0.05
    for plot in (az.plot_trace_dist, az.plot_forest):
        assert plot(fit.idata, var_names="slope_change").viz["figure"].item().axes
    plt.close("all")


def test_pointwise_likelihood_equals_the_dense_one(full_fits, exact_fit):
    fit = full_fits["nuts"]
    widths = [0.05 * np.nanstd(fit.data.times)] * 2
    expected = dense.log_likelihood(fit.data, FULL, *dense.values_at(fit, 2, 7), widths=widths)
    np.testing.assert_allclose(fit.idata.log_likelihood["y"][2, 7], expected, rtol=1e-9)

    expected = dense.exact_log_likelihood(
        exact_fit.data, ["exact_knot"], *dense.values_at(exact_fit, 1, 9), points=1201
    )
    errors = exact_fit.idata.log_likelihood["y"][1, 9] - expected
    assert np.sqrt((errors**2).mean()) < 0.005


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:LOO is unreliable", "ignore:Estimated shape parameter of Pareto")
def test_loo_prefers_the_true_curve(exact_fit):
    others = {
        name: worlds.sample(worlds.named(exact_fit.data, name), draws=300) for name in ("quadratic", "random_knot")
    }
    fits = others | {"exact_knot": exact_fit}
    table = pb.compare(fits)
    assert table.index[0] == "exact_knot"
    assert (table["elpd_diff"] < -2 * table["dse"]).iloc[1:].all()
    theirs = az.compare({name: az.loo(fit.idata, pointwise=True) for name, fit in fits.items()}, round_to="none")
    np.testing.assert_allclose(table[["elpd", "elpd_diff", "dse"]], theirs[["elpd", "elpd_diff", "dse"]], rtol=1e-6)


def test_loo_names_a_person_who_sways_the_fit():
    table = worlds.frame(["linear"], 40)
    table.loc[table["id"] == 17, "A"] += 60 * table["time"]
    with pytest.warns(pb.FitWarning, match="Pareto k.*17"):
        assert pb.compare({"line": worlds.sample(worlds.named(worlds.read(table), "linear"))})["n_high_pareto_k"].item()


def test_loo_pit_takes_the_default_predictive_draws():
    table = worlds.frame(["linear"], 60, times=range(5))
    fit = worlds.sample(worlds.named(worlds.read(table.drop(index=[3, 11])), "linear"))
    tree = fit.add_groups("posterior_predictive").copy()  # As docs/reference/api.md has it.
    tree["log_likelihood/y"] = tree["log_likelihood/y"].broadcast_like(tree["posterior_predictive/y"])
    pit = az.loo_pit(tree)["y"].where(tree["observed_data/y"].notnull()).to_numpy()
    assert np.array_equal(~np.isnan(pit), fit.data.observed)
    assert fit.idata.log_likelihood["y"].dims == ("chain", "draw", "person")
    pit = pit[fit.data.observed]
    assert (pit.mean(), pit.std()) == pytest.approx((0.5, 12**-0.5), abs=0.03)


def test_too_many_predictive_draws_are_thinned_with_a_warning(full_fits, monkeypatch):
    monkeypatch.setattr("bayes_pblsgm.results.idata._MOST_BYTES", 1e6)
    fit = internals.fit_of(full_fits["nuts"]._record, xr.DataTree())
    with pytest.warns(pb.FitWarning, match=f"pass draws={full_fits['nuts'].idata.sample_stats['diverging'].size}"):
        assert fit.add_groups("posterior_predictive").posterior_predictive.sizes["draw"] == 50


def test_groups_on_request(full_fits):
    fit = internals.fit_of(full_fits["nuts"]._record)
    tree = fit.add_groups("prior", "prior_predictive", "posterior_predictive", draws=40)
    replicas, observed = tree.posterior_predictive["y"], tree.observed_data["y"]
    assert replicas.shape == (4, 10, *observed.shape)
    np.testing.assert_allclose(replicas.mean(["chain", "draw", "person"]), observed.mean("person"), atol=0.4)
    np.testing.assert_allclose(replicas.std("person").mean(["chain", "draw"]), observed.std("person"), rtol=0.05)
    assert tree.prior_predictive["y"].std() > 3 * observed.std()
    assert tree.prior["factor_mean"].sel(mean="A.knot").std() > 2
    with pytest.raises(pb.InputError, match="Choose from"):
        fit.add_groups("priors")
