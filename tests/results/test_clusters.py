"""Clusters as a level of the model, from fitting to every answer."""

import json
from functools import cache

import numpy as np
import pandas as pd
import pytest
from scipy.linalg import block_diag

import bayes_pblsgm as pb
from bayes_pblsgm.cli import main
from tests import worlds
from tests.results.test_events import assert_recovers
from tests.results.test_serial_residuals import check_saving
from tests.worlds import SHARED, needs_shared

LINES = {"A": [100, 3]}, np.diag([16.0, 0.49]), 1.0
BETWEEN = np.array([[9, 0.6], [0.6, 0.25]])
KNOTS = {"A": [100, 5, 2, 4.5]}, np.diag([25, 1, 0.5, 0.64]), 2.0


@cache
def lines_frame(n_clusters=30, size=8):
    """`poor` belongs to clusters, and lowers their intercepts."""
    poor = pd.DataFrame({"poor": np.random.default_rng(0).normal(size=n_clusters).repeat(size)})
    options = {"n_clusters": n_clusters, "cluster_cov": BETWEEN, "covariates": poor, "effect": [[-2], [0]]}
    return worlds.frame(["linear"], n_clusters * size, times=range(5), values=LINES, **options)


def lines_model(frame=None, read=None, **options):
    data = worlds.read(
        lines_frame() if frame is None else frame, **{"cluster": "cluster", "covariates": "poor"} | (read or {})
    )
    return worlds.named(data, "linear", **{"cluster_effects": True} | options)


@cache
def lines_fit(method="ml"):
    return worlds.sample(lines_model()) if method == "nuts" else worlds.quick(lines_model(), method)


@cache
def knots_frame():
    options = {"n_clusters": 30, "cluster_effects": ["intercept", "knot"], "cluster_cov": np.diag([9, 0.36])}
    return worlds.frame(["exact_knot"], 300, values=KNOTS, **options)


@cache
def knots_fit(method="map"):
    model = worlds.named(
        worlds.read(knots_frame(), cluster="cluster"), "exact_knot", cluster_effects=["intercept", "knot"]
    )
    return worlds.sample(model) if method == "nuts" else worlds.quick(model, method)


@pytest.mark.parametrize("method", ["ml", "map", pytest.param("nuts", marks=pytest.mark.slow)])
def test_each_method_recovers_both_levels(method, tmp_path):
    fit = lines_fit(method)
    truth = {"cluster_sd[A.intercept]": 3, "cluster_sd[A.slope]": 0.5, "cluster_corr[A.intercept, A.slope]": 0.4}
    truth |= {"factor_sd[A.intercept]": 4, "icc[A.intercept]": 9 / 25, "effect[A.intercept, poor]": -2}
    assert_recovers(fit, truth)
    assert fit.converged and not fit.warnings and fit.n_parameters == 4 + 3 + 3 + 1
    assert fit.cluster_effects == ["A.intercept", "A.slope"] and "design_effect" not in fit.summary()
    check_saving(fit, tmp_path)
    fit.save(tmp_path / "clusters.nc")
    pd.testing.assert_frame_equal(pb.load(tmp_path / "clusters.nc").clusters(), fit.clusters())


@pytest.mark.parametrize("method", ["map", *(pytest.param(x, marks=pytest.mark.slow) for x in ("ml", "nuts"))])
def test_knots_vary_between_and_within_clusters(method):
    fit = knots_fit(method)
    assert_recovers(fit, {"factor_mean[A.knot]": 4.5, "factor_sd[A.knot]": 0.8, "cluster_sd[A.knot]": 0.6})
    assert fit.converged and not fit.warnings
    truth = knots_frame().groupby("id").first()
    own = fit.people().query("factor == 'knot'").set_index("id").rename(int).join(truth)
    assert 0.9 < own["true.A.knot"].between(own["lower"], own["upper"]).mean() < 0.99
    effects = fit.clusters().query("factor == 'knot'").set_index("cluster").rename(int)["estimate"]
    assert effects.corr(truth.groupby("cluster")["true.A.knot"].mean()) > 0.9


def test_a_clusters_effects_are_the_best_linear_predictions():
    fit, frame = lines_fit(), lines_frame()
    point, own = fit._record.point, frame[frame["cluster"] == 7]
    z = np.column_stack([np.ones(len(own)), own["time"]])
    poor = own["poor"].iloc[0] - frame["poor"].mean()
    within = block_diag(*(x @ point["factor_cov"] @ x.T for x in np.split(z, 8))) + point["residual_cov"] * np.eye(40)
    gain = np.linalg.solve(within + z @ point["cluster_cov"] @ z.T, z @ point["cluster_cov"]).T
    mean = point["factor_mean"] + point["effect"][:, 0] * poor
    expected, found = gain @ (own["A"] - z @ mean), fit.clusters().query("cluster == '7'")
    assert (np.abs(found["estimate"] - expected) < 0.25 * found["sd"]).all() and set(found["n_people"]) == {8}
    # Its own covariate counts too, unless the user sets it.
    curve = fit.predict([0, 4], cluster=7)
    assert (np.abs(curve["estimate"] - [[1, 0], [1, 4]] @ (mean + expected)) < 0.25 * curve["sd"]).all()
    moved = fit.predict([0], cluster=7, covariates={"POOR": own["poor"].iloc[0] + 1})["estimate"][0]
    assert moved - curve["estimate"][0] == pytest.approx(point["effect"][0, 0], abs=0.1)


def test_new_clusters_and_new_people_have_every_level_of_variance():
    fit = lines_fit()
    sd, mean = fit.summary()["estimate"].filter(regex=r"_sd\[A.intercept"), fit.predict(0).iloc[0]
    within, between = sd.to_numpy() ** 2
    assert fit.predict(0, new_cluster=True)["sd"][0] ** 2 == pytest.approx(mean["sd"] ** 2 + between, rel=0.15)
    assert fit.predict(0, noise=True)["sd"][0] ** 2 == pytest.approx(mean["sd"] ** 2 + between + within + 1, rel=0.15)
    assert fit.level_at(0).loc[("A", "SD"), "estimate"] == pytest.approx(np.sqrt(within + between))
    y = fit.add_groups("posterior_predictive")["posterior_predictive"]["y"].values[0, :, :, 0, 0]
    shared = (y - y.mean(axis=0)).reshape(len(y), 30, 8)
    assert (shared[..., 0] * shared[..., 1]).mean() == pytest.approx(between, rel=0.25)


def test_a_new_person_borrows_from_a_known_cluster():
    fit = lines_fit()
    slopes = fit.clusters().query("factor == 'slope'").set_index("cluster")["estimate"]
    visits = pd.DataFrame({"id": [*"abcd"], "time": 0, "A": 100, "poor": 0})
    visits["cluster"] = [slopes.idxmax(), slopes.idxmin(), "elsewhere", None]
    found = fit.people(visits).query("factor == 'slope'").set_index("id")
    assert found.at["a", "estimate"] - found.at["b", "estimate"] == pytest.approx(np.ptp(slopes), rel=0.15)
    assert (
        found.at["c", "sd"] == pytest.approx(found.at["d", "sd"], rel=0.1) and found.at["c", "sd"] > found.at["a", "sd"]
    )
    assert fit.people(visits.drop(columns="cluster"))["estimate"].notna().all()


def test_the_mean_curve_averages_over_clusters_knots():
    fit = knots_fit()
    point = fit._record.point
    stated = {"A": point["factor_mean"]}, point["factor_cov"], 1e-6
    options = {"n_clusters": 100_000, "cluster_effects": fit.cluster_effects, "cluster_cov": point["cluster_cov"]}
    expected = pb.simulate(*stated, [4.5], n_people=100_000, random_seed=0, **options)["A"].mean()
    assert fit.predict(4.5)["estimate"][0] == pytest.approx(expected, abs=0.1)


@pytest.mark.slow
def test_a_linearised_knots_clusters_move_their_peoples_knots_and_curves():
    fit = worlds.quick(worlds.named(knots_fit().data, "random_knot", cluster_effects=["intercept", "knot"]), "map")
    effects = fit.clusters().query("factor == 'knot'").set_index("cluster")["estimate"]
    own = fit.people().query("factor == 'knot'")["estimate"].to_numpy().reshape(30, 10).mean(axis=1)
    assert np.corrcoef(effects, own)[0, 1] > 0.99 and fit.residuals()["residual"].std() < 1.5
    late, early = (fit.predict([0, 9], cluster=x)["estimate"].diff()[1] for x in (effects.idxmax(), effects.idxmin()))
    assert late - early == pytest.approx(3 * np.ptp(effects), rel=0.15)


@pytest.mark.slow
def test_loo_leaves_out_clusters_whichever_fit_has_them():
    plain = worlds.sample(worlds.named(worlds.read(lines_frame(), covariates="poor"), "linear"))
    with worlds.quietly():
        table = pb.compare({"plain": plain, "clusters": lines_fit("nuts")})
    assert table.index[0] == "clusters" and set(table["leaves_out"]) == {"cluster"}
    assert table.at["plain", "elpd_diff"] < -2 * table.at["plain", "dse"]
    assert lines_fit("nuts").idata["log_likelihood"]["y"].dims == ("chain", "draw", "cluster")


def test_aic_compares_with_a_fit_that_only_corrects_for_clusters():
    corrected = worlds.quick(worlds.named(lines_fit().data, "linear"))
    assert "design_effect" in corrected.summary()
    assert pb.compare({"corrected": corrected, "clusters": lines_fit()})["aic"].idxmin() == "clusters"


def test_a_saved_fit_that_only_corrects_for_clusters_keeps_their_labels(tmp_path):
    frame = lines_frame().assign(cluster="school " + lines_frame()["cluster"].astype(str))
    worlds.quick(lines_model(frame, cluster_effects=False)).save(tmp_path / "fit.nc")
    again = worlds.named(pb.load(tmp_path / "fit.nc").data, "linear", cluster_effects=True)
    assert again.data.clusters.labels == lines_model(frame).data.clusters.labels
    assert set(again.data.clusters.labels) == set(frame["cluster"])


def test_groups_of_whole_clusters_each_have_their_own():
    frame = lines_frame().assign(arm=lambda x: x["cluster"] % 2)
    fit = worlds.quick(lines_model(frame, {"covariates": "arm"}, by="arm"))
    assert fit.clusters().groupby("group")["cluster"].nunique().tolist() == [15, 15]
    assert set(fit.predict(0, cluster=3)["group"]) == {"1"} and "cluster_sd[1 - 0, A.slope]" in fit.differences().index
    assert "clusters" in worlds.topics(fit)


def test_a_variance_of_zero_gets_advice_that_works():
    frame = worlds.frame(["linear"], 240, 1, values=LINES, n_clusters=30, cluster_effects="intercept", cluster_cov=9)
    # Each cluster's mean slope is made the same, so that its variance is certainly estimated as zero.
    slopes = frame.groupby("cluster")["true.A.slope"].transform("mean")
    data = worlds.read(frame.assign(A=frame["A"] - (slopes - 3) * frame["time"]), cluster="cluster")
    (warning,) = worlds.quick(worlds.named(data, "linear", cluster_effects=True)).warnings
    assert "--cluster-effects A.intercept)" in warning
    assert not worlds.quick(worlds.named(data, "linear", cluster_effects=["A.intercept"])).warnings


@pytest.mark.parametrize(
    ("read", "options", "message"),
    [
        ({"cluster": None}, {}, "needs people's clusters"),
        ({"weights": "id"}, {}, "cannot go with weights"),
        ({}, {"classes": 2}, "cannot go with latent classes"),
        ({"ceiling": 120}, {}, "cannot go with censored"),
        ({"distal": "true.A.slope"}, {}, "cannot go with distal"),
        ({"covariates": "odd"}, {"by": "odd"}, "groups of odd that share clusters"),
        ({"cluster": "id"}, {}, "0 clusters with more than one person"),
        ({"cluster": "third", "covariates": "third", "categorical": "third"}, {}, "tell all 3 clusters"),
        ({}, {"cluster_effects": ["knot"]}, "Choose from A.intercept, A.slope"),
    ],
)
def test_what_cannot_work_is_refused_with_the_reason(read, options, message):
    frame = lines_frame().assign(
        odd=lambda x: x["id"] % 2, third=lambda x: x["cluster"] % 3, A=lambda x: x["A"].clip(upper=120)
    )
    with pytest.raises(pb.InputError, match=message):
        lines_model(frame, read, **options)


def test_questions_about_clusters_name_what_is_wrong(covariate_fit):
    with pytest.raises(pb.InputError, match=r"no cluster 99.*new_cluster=True"):
        lines_fit().predict(0, cluster=99)
    with pytest.raises(pb.InputError, match="one of people, cluster and new_cluster"):
        lines_fit().predict(0, people=[1], cluster=1)
    for ask in (covariate_fit.clusters, lambda: covariate_fit.predict(0, new_cluster=True)):
        with pytest.raises(pb.InputError, match="no clusters' effects"):
            ask()


def test_the_command_writes_each_clusters_effects_and_its_report(tmp_path, capsys):
    lines_frame().assign(cluster=lambda x: "=<b>" + x["cluster"].astype(str)).to_csv(tmp_path / "in.csv", index=False)
    data = [str(tmp_path / "in.csv"), "--outcomes", "A", "--time", "time", "--id", "id", "--cluster", "cluster"]
    out = ["--curves", "linear", "--method", "map", "--out", str(tmp_path / "out"), "--overwrite"]
    assert main(["fit", *data, "--cluster-effects", *out]) == 0
    assert "intraclass correlation of slope" in capsys.readouterr().out
    table, page = pd.read_csv(tmp_path / "out/clusters.csv"), (tmp_path / "out/report.html").read_text(encoding="utf-8")
    assert len(table) == 60 and not table["cluster"].str.startswith("=").any()
    assert "Between clusters" in page and "integrated out exactly" in page and "<b>1" not in page
    assert main(["fit", *data, *out, "--no-report"]) == 0 and not (tmp_path / "out/clusters.csv").exists()
    assert main(["compare", *data, "--cluster-effects", "intercept", "--curves", "linear", "quadratic", *out[4:]]) == 0
    assert pd.read_csv(tmp_path / "out/comparison.csv")["n_parameters"].tolist() == [7, 11]


LME4 = {
    "school_intercept": ("linear", ["intercept"], []),
    "linear": ("linear", True, []),
    "interaction": ("linear", True, ["lowinc", "black*female"]),
    "known_knot": ("linear-linear:0.5", True, []),
}


@needs_shared
@pytest.mark.parametrize("name", LME4)
def test_maximum_likelihood_equals_lme4(name):
    theirs, (curve, varying, covariates) = (
        json.loads((SHARED / "reference/three_level.json").read_text())[name],
        LME4[name],
    )
    data = pb.read_data(
        SHARED / "data/schools.csv", "math", "year", "childid", cluster="schoolid", covariates=covariates
    )
    fit = worlds.quick(worlds.named(data, curve, cluster_effects=varying))
    assert fit.minus2ll == pytest.approx(theirs["minus2ll"], abs=0.01)
    np.testing.assert_allclose(fit._record.point["cluster_cov"], theirs["Psi_school"], atol=1e-4)
    np.testing.assert_allclose(fit._record.point["factor_cov"], theirs["Psi_child"], atol=1e-4)
