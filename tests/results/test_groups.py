"""Fits with known groups, each of which has all its own parameters."""

import json
from functools import cache

import numpy as np
import pandas as pd
import pytest

import bayes_pblsgm as pb
from bayes_pblsgm.cli import main
from tests import worlds
from tests.plots.drawn import legend_names

CURVES = ["random_knot", "fixed_knot"]
MEAN, PSI, THETA = worlds.population(CURVES)
LATER = MEAN | {"A": [100, 5, 2, 5.5]}
SEXES = ["boy", "<girl>"]


@cache
def frame():
    design = {"n_people": 240, "jitter": 0.5, "curves": CURVES, "class_share": [0.5, 0.5], "random_seed": 0}
    table = pb.simulate([MEAN, LATER], PSI, THETA, range(10), **design)
    x = np.random.default_rng(0).normal(size=241)[table["id"]] + 3 * table["true.class"]
    return table.assign(sex=np.take(SEXES, table["true.class"] - 1), x=x, A=table["A"] + 2 * x)


def model(covariates=("sex",), table=None, **options):
    data = worlds.read(frame() if table is None else table, covariates=covariates, categorical={"sex": "boy"})
    return worlds.named(data, **{"curves": CURVES, "by": "sex"} | options)


@cache
def fitted(method):
    return worlds.sample(model(), draws=150) if method == "nuts" else worlds.quick(model(), method)


@pytest.mark.parametrize("method", ["ml", "map"])
def test_it_equals_separate_fits(method):
    fit = fitted(method)
    apart = {x: worlds.quick(worlds.named(worlds.read(frame()[frame()["sex"] == x]), CURVES), method) for x in SEXES}
    assert fit.minus2ll == pytest.approx(sum(x.minus2ll for x in apart.values()), abs=1e-6)
    assert fit.bic == pytest.approx(fit.minus2ll + 2 * apart["boy"].n_parameters * np.log(240))
    for sex, own in apart.items():
        rows = own.summary().index.str.replace("[", f"[{sex}, ")
        np.testing.assert_allclose(fit.summary()["estimate"][rows], own.summary()["estimate"], rtol=1e-8)
    assert isinstance(fit, pb.Fit) and isinstance(fit.part("boy"), pb.Fit) and fit.by == "sex"


@pytest.mark.parametrize("method", ["ml", "map", "nuts"])
def test_a_difference_has_both_groups_uncertainty(method):
    table, rows = fitted(method).summary(), ["factor_mean[{}, A.knot]", "factor_mean[{}, B.slope1]"]
    found = fitted(method).differences().loc[[row.format("<girl> - boy") for row in rows]]
    boys, girls = (table.loc[[row.format(sex) for row in rows]].reset_index() for sex in SEXES)
    np.testing.assert_allclose(found["estimate"], girls["estimate"] - boys["estimate"])
    np.testing.assert_allclose(found["sd"], np.hypot(boys["sd"], girls["sd"]), rtol=0.1)
    assert found["lower"].iloc[0] < 2 < found["upper"].iloc[0] and "factor_sd[<girl> - boy, A.knot]" in str(
        fitted(method)
    )


def test_groups_in_the_same_clusters_differ_by_less_than_independent_ones():
    values = worlds.population(["linear"])
    table = worlds.frame(["linear"], 600, values=values, n_clusters=60, cluster_share={"A.intercept": 0.6})
    data = worlds.read(table.assign(sex=table["id"] % 2), covariates=["sex"], cluster="cluster")
    by_group = worlds.quick(worlds.named(data, "linear", by="sex"))
    as_effect = worlds.quick(worlds.named(data, "linear")).summary().loc["effect[A.intercept, sex]", "sd"]
    assert by_group.differences().loc["factor_mean[1 - 0, A.intercept]", "sd"] == pytest.approx(as_effect, rel=0.12)
    as_if_independent = np.hypot(*by_group.summary()["sd"].filter(regex=r"factor_mean.*intercept"))
    assert as_if_independent > 1.5 * as_effect


def test_weighted_groups_count_for_their_weight_in_the_deviance():
    table = worlds.frame(["linear"], 100).assign(
        sex=lambda x: x["id"] % 2, w=lambda x: 1 + 3 * (x["id"] % 2) + x["id"] % 3
    )
    own = worlds.named(worlds.read(table, covariates=["sex"], weights="w"), "linear", by="sex")
    fit = worlds.quick(own)
    points = {sex: fit.part(sex)._record.point for sex in (0, 1)}
    covariances = ({sex: x[name] for sex, x in points.items()} for name in ("factor_cov", "residual_cov"))
    densities = own.log_likelihood({sex: {"A": x["factor_mean"]} for sex, x in points.items()}, *covariances)
    assert fit.minus2ll == pytest.approx(-2 * densities @ fit.data.weights) and fit.bic is None


def test_means_are_at_everybodys_average_covariates_also_after_saving(tmp_path):
    fit = worlds.quick(model(["sex", "x"], effects={"x": "intercept"}))
    assert abs(fit.differences().loc["factor_mean[<girl> - boy, A.intercept]", "estimate"]) < 3  # And 6 at their own.
    fit.save(tmp_path / "whole.nc")
    fit.part("boy").save(tmp_path / "boys.nc")
    expected = fit.predict([3], covariates={"sex": "boy", "x": 1})["estimate"]
    assert pb.load(tmp_path / "boys.nc").predict([3], covariates={"x": 1})["estimate"].equals(expected)
    assert pb.load(tmp_path / "whole.nc").predict([3], covariates={"x": 1})["estimate"][:2].equals(expected)


def test_people_are_answered_by_their_own_group_in_the_order_asked():
    fit, sexes = fitted("map"), frame().groupby("id")["sex"].first()
    asked = [sexes.index[sexes == sex][i] for i, sex in ((3, SEXES[1]), (0, SEXES[0]), (0, SEXES[1]))]
    table = fit.people(asked).query("outcome == 'A' and factor == 'knot'")
    assert table["id"].tolist() == list(map(str, asked)) and table["group"].tolist() == sexes[asked].tolist()
    np.testing.assert_allclose(table["estimate"], [5.5, 3.5, 5.5], atol=0.9)
    new = fit.predict([4], people=frame()[frame()["id"] == asked[0]].assign(id="new"))
    np.testing.assert_allclose(new["estimate"], fit.predict([4], people=[asked[0]])["estimate"], atol=1e-9)
    assert fit.residuals()["id"].unique().tolist() == list(fit.data.ids) and fit.knot_order().index.names[0] == "group"


def test_the_pointwise_likelihood_is_in_the_datas_order_and_survives_saving(tmp_path):
    fit = fitted("nuts")
    fit.save(tmp_path / "fit.nc")
    loaded, girls = pb.load(tmp_path / "fit.nc"), fit.part(SEXES[1]).idata.log_likelihood["y"]
    assert loaded.idata.log_likelihood["person"].values.tolist() == list(fit.data.ids)
    assert loaded.idata.log_likelihood["y"].sel(person=girls["person"]).equals(girls)
    assert loaded.summary().equals(fit.summary()) and str(loaded) == str(fit)
    assert loaded.idata.posterior["factor_mean"].dims == ("chain", "draw", "group", "mean")
    drawn = loaded.add_groups("posterior_predictive", draws=8).posterior_predictive["y"]
    assert drawn.shape == (4, 2, *fit.data.values.shape)


def test_each_group_can_have_classes(tmp_path):
    lines = [{"A": [100, 1]}, {"A": [104, 5]}]
    table = pb.simulate(
        lines, np.diag([9, 0.3]), 1, range(6), n_people=200, curves="linear", class_share=[0.5, 0.5], random_seed=0
    )
    fit = worlds.quick(
        model(table=table.assign(sex=np.take(SEXES, table["id"] % 2)), curves="linear", classes=2, starts=5)
    )
    fit.save(tmp_path / "fit.nc")
    loaded = pb.load(tmp_path / "fit.nc")
    assert loaded.summary().loc["factor_mean[boy, 2, A.slope]", "estimate"] == pytest.approx(5, abs=0.3)
    assert loaded.membership().equals(fit.membership()) and fit.membership().shape == (200, 2)


def test_the_command_line_writes_differences_and_a_report_that_keeps_names_as_text(tmp_path, capsys):
    frame().to_csv(tmp_path / "data.csv", index=False)
    data = [str(tmp_path / "data.csv"), "--outcomes", "A", "--time", "time", "--id", "id", "--by", "sex"]
    assert (
        main(
            [
                "fit",
                *data,
                "--method",
                "map",
                "--out",
                str(tmp_path),
                "--prior",
                "factor_mean[boy, A.knot]=Uniform(2, 5)",
            ]
        )
        == 0
    )
    facts, page = json.loads((tmp_path / "fit.json").read_text()), (tmp_path / "report.html").read_text()
    assert sum(group["n_people"] for group in facts["groups"].values()) == facts["n_people"] == 240
    assert (
        facts["priors"]["factor_mean[boy, A.knot]"] == "Uniform(2, 5)" != facts["priors"]["factor_mean[<girl>, A.knot]"]
    )
    assert len(pd.read_csv(tmp_path / "differences.csv")) == len(pd.read_csv(tmp_path / "estimates.csv")) / 2
    assert "<girl>" not in page and "sex = &lt;girl&gt;" in page and 'id="differences"' in page
    assert main(["compare", *data, "--curves", "linear", "fixed_knot", "--out", str(tmp_path)]) == 0
    assert "Lowest BIC: fixed_knot" in capsys.readouterr().out


@pytest.mark.parametrize("name", ["knots", "correlations", "people", "ranks", "residual_sd"])
def test_plots_stay_within_their_edges(name):
    figure = getattr(pb.plots, name)(fitted("nuts"))
    figure.png(50)
    drawn = figure.get_tightbbox()
    assert min(drawn.x0, drawn.y0) >= 0 and drawn.x1 <= figure.get_figwidth() and drawn.y1 <= figure.get_figheight()
    assert name != "knots" or legend_names(figure)[:2] == [f"sex = {sex}" for sex in SEXES]


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: model(by="age"), r"covariates \(sex\)"),
        (lambda: model(["sex", "x"], by="x"), "240 values"),
        (lambda: model(["sex", "y"], frame().assign(y=frame()["x"] * (frame()["sex"] == "boy"))), "<girl>: y cannot"),
        (lambda: model(table=frame().assign(B=frame()["B"].where(frame()["sex"] == "boy"))), "<girl>: B has no values"),
        (lambda: model(priors={"factor_mean[man, A.knot]": pb.Uniform(2, 5)}), "no prior named"),
        (lambda: model().log_likelihood(MEAN, PSI, THETA), "must map each group"),
        (lambda: fitted("ml").groups("sex"), "differences"),
        (lambda: fitted("ml").part("boy").differences(), "no groups or classes"),
        (lambda: fitted("ml").predict([1], covariates={"sex": "man"}), "no level 'man'"),
    ],
)
def test_what_cannot_work_is_refused_with_the_reason(call, message):
    with pytest.raises(pb.InputError, match=message):
        call()


@worlds.needs_shared
def test_mathematics_by_sex_equals_nlpsem():
    table = pd.read_csv(worlds.SHARED / "data/ecls_k.csv")
    table = table.assign(**table.filter(regex=r"^T\d").sub(table["T1"], axis=0))
    fit = worlds.quick(worlds.named(pb.read_data(table, "M", "T", "ID", covariates=["SEX"]), by="SEX"))
    assert fit.minus2ll < 31245.636 + 2
