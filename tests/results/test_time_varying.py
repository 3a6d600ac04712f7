"""Time-varying covariates, from a simulated truth to every answer."""

import json
from functools import cache

import numpy as np
import pandas as pd
import pymc as pm
import pytest

import bayes_pblsgm as pb
from bayes_pblsgm.cli import main
from tests import internals, worlds
from tests.plots.drawn import legend_names
from tests.results.test_serial_residuals import check_saving

CONDITION = pb.study.Condition(
    "events",
    mean={"A": [100, 5, 2, 4.5], "B": [50, 2]},
    factor_cov=np.diag([25, 1, 1, 4, 0.5, 25, 1]),
    residual_cov=[[1, 0.3], [0.3, 1]],
    times=range(10),
    n_people=250,
    jitter=0.25,
    curves=["exact_knot", "linear"],
    time_varying={"u": "normal", "ged": "event"},
    time_effect={"A": {"u": 0.5, "ged": 3}, "B": {"u": -1}},
    varying=["ged"],
)
TABLE = CONDITION.simulate(0)
ROWS = ["time_effect[A, u]", "time_effect[A, ged]", "time_effect[B, u]", "factor_sd[A.ged]", "factor_mean[A.knot]"]


@cache
def fitted(method):
    data = worlds.read(TABLE, time_varying=["u", "ged"])
    model = worlds.named(data, CONDITION.curves, effects={"ged": "A"}, varying="ged")
    return worlds.sample(model, chains=2, draws=200, checks=True) if method == "nuts" else worlds.quick(model, method)


@pytest.mark.slow
@pytest.mark.parametrize("method", ["ml", "map", "nuts"])
def test_every_method_recovers_the_truth(method):
    table = fitted(method).summary()
    assert ((table.loc[ROWS, "estimate"] - pd.Series(CONDITION.truth)[ROWS]).abs() < 3 * table.loc[ROWS, "sd"]).all()
    assert not {"time_effect[B, ged]", "factor_mean[A.ged]", "factor_sd[A.u]"} & set(table.index)
    assert not worlds.topics(fitted(method)) - {"convergence"} and fitted(method).varying == ["A.ged"]


def test_the_checks_watch_the_effects():
    verdicts = fitted("nuts").robustness().xs("time_effect[A, ged]", level="parameter")["verdict"]
    assert verdicts.tolist() == ["", *["holds"] * 5]


def test_people_have_their_own_jump():
    own = fitted("map").people().query("factor == 'ged'")
    truth = TABLE.groupby("id")["true.A.ged"].first().to_numpy()
    assert np.corrcoef(own["estimate"], truth)[0, 1] > 0.75
    assert 0.91 < ((own["lower"] < truth) & (truth < own["upper"])).mean() < 0.99


def test_predictions_follow_a_path():
    fit, times = fitted("map"), [1, 5, 8]
    draws = fit.idata.posterior["time_effect"].mean(["chain", "draw"]).values
    path = {"ged": [0, 1, 1], "u": 2}
    added = (fit.predict(times, time_varying=path)["estimate"] - fit.predict(times)["estimate"]).to_numpy()
    np.testing.assert_allclose(added, (draws @ [[2 - TABLE["u"].mean()] * 3, [0, 1, 1]]).ravel())

    visits = TABLE[TABLE["id"] == 7]
    path, expected = {name: visits[name] for name in ("u", "ged")}, fit.residuals().query("id == '7'")
    for who in (7, visits):
        own = fit.predict(visits["time"], people=who, time_varying=path)
        np.testing.assert_allclose(own["estimate"], expected.sort_values(["outcome", "time"])["fitted"], atol=0.25)
    assert 0.7 < fit.residuals()["residual"].std() < 1


def test_a_split_covariate_takes_paths_on_its_own_scale():
    table = worlds.frame(
        ["linear"],
        150,
        time_varying={"x": np.random.default_rng(1).normal(size=(150, 10))},
        time_effect={"A": {"x": 1}},
    )
    level = np.random.default_rng(2).normal(10, 2, 151)[table["id"]]
    table = table.assign(x=table["x"] + level, A=table["A"] - 3 * level)
    fit = worlds.quick(
        worlds.named(worlds.read(table, time_varying="x", split="x"), "linear", effects={"x_mean": "intercept"})
    )
    estimates, average = fit.summary()["estimate"], table.loc[table["id"] == 3, "x"].mean()
    assert estimates[["time_effect[A, x]", "effect[A.intercept, x_mean]"]].tolist() == pytest.approx([1, -3], abs=0.4)
    for where, own in (
        ({"covariates": {"x_mean": 12}}, 12),
        ({"people": 3}, average),
        ({"people": table[table["id"] == 3]}, average),
    ):
        at_own, above = (fit.predict(2, time_varying={"x": x}, **where).at[0, "estimate"] for x in (own, own + 1))
        assert at_own == pytest.approx(fit.predict(2, **where).at[0, "estimate"])
        assert above - at_own == pytest.approx(estimates["time_effect[A, x]"], abs=0.01)


def test_predictive_draws_have_the_covariates_effects():
    model = worlds.named(fitted("ml").data.select("B"), "linear", priors={"time_effect[B,u]": pb.Normal(-900, 0.1)})
    u, drawn = (
        model.data.time_design[..., 0].ravel(),
        pm.draw(model.pymc_model["y"], random_seed=1, mode="FAST_COMPILE"),
    )
    assert np.polyfit(u, drawn.ravel() * model.priors.spec.scaling.value_scale, 1)[0] == pytest.approx(-900, abs=10)
    drawn = internals.fit_of(fitted("map")._record).add_groups("posterior_predictive", draws=50)[
        "posterior_predictive"
    ]["y"]
    slope = np.polyfit(u, (drawn.mean(["chain", "draw"]) - 2 * fitted("map").data.times).values[..., 1].ravel(), 1)[0]
    assert slope == pytest.approx(-1, abs=0.15)


@pytest.mark.parametrize("method", ["ml", "nuts"])
def test_saving(method, tmp_path):
    check_saving(fit := fitted(method), tmp_path)
    fit.save(tmp_path / "again.nc")
    asked = {"people": 3, "time_varying": {"ged": 1, "u": 0}}
    pd.testing.assert_frame_equal(pb.load(tmp_path / "again.nc").predict(2, **asked), fit.predict(2, **asked))


def test_plots_say_where_the_covariates_are():
    fit = fitted("ml")
    assert "and ged = 0" in pb.plots.curves(fit).legends[0].get_title().get_text()
    assert "With that visit's covariates" in legend_names(pb.plots.people(fit, [1]))
    dots = [ax.lines[0].get_xdata() for ax in pb.plots.effects(fit).axes]
    np.testing.assert_allclose(np.concatenate(dots), fit.summary().loc[ROWS[:3], "estimate"])


def test_the_command_line_and_the_report(tmp_path, capsys):
    TABLE.query("id <= 80").assign(mood=lambda x: np.where(x["u"] > 0, "<b>up", "down")).to_csv(tmp_path / "data.csv")
    given = [str(tmp_path / "data.csv"), "--outcomes", "A", "B", "--time", "time", "--id", "id", "--curves", "linear"]
    given += ["--time-varying", "mood", "ged", "--split", "ged", "--varying", "A.ged", "--method", "ml"]
    assert main(["fit", *given, "--effects", "mood=B", "--out", str(tmp_path / "fit")]) == 0
    assert json.loads((tmp_path / "fit/fit.json").read_text())["varying"] == ["A.ged"]
    page = (tmp_path / "fit/report.html").read_text()
    assert "At a visit, mood=down goes with a higher B" in page and "<b>up" not in page
    assert "mood varied over time, and could shift B at the same visit" in page
    assert main(["compare", *given, "--out", str(tmp_path / "compare")]) == 0
    assert pd.read_csv(tmp_path / "compare/comparison.csv")["n_parameters"].tolist() == [13, 10, 30]


def test_a_study_measures_the_effects(tmp_path):
    options = {"curves": "fixed_knot+linear", "varying": "A.ged", "workers": 0, "progressbar": False}
    table = pb.study.run(CONDITION, tmp_path, replications=2, **options).set_index("parameter")
    assert table.loc[ROWS[:4], "truth"].tolist() == [0.5, 3, -1, 2] and table.at["time_effect[B, ged]", "truth"] == 0
    assert table.loc[ROWS[:3], "bias"].abs().max() < 0.15


@pytest.mark.parametrize(
    ("ask", "message"),
    [
        (lambda data: worlds.named(data, varying="x"), "varying names 'x'.*Choose from u, ged, A.u"),
        (lambda data: worlds.named(data, varying="B.u", effects={"u": "A"}), "varying names 'B.u'"),
        (lambda data: worlds.named(worlds.read(TABLE), varying="u"), "Name that covariate in time_varying"),
        (lambda data: worlds.named(data, effects={"u": "A.knot"}), "shifts outcomes, and not 'A.knot'"),
        (
            lambda data: worlds.named(worlds.read(TABLE.assign(knot=TABLE["u"]), time_varying="knot")),
            "name of a growth factor",
        ),
        (
            lambda data: worlds.named(
                worlds.read(TABLE.assign(B=TABLE["B"].mask(TABLE["ged"] == 1)), time_varying="ged")
            ),
            r"same at every visit of B.*--effects ged=A",
        ),
        (
            lambda data: worlds.named(data, "linear").log_likelihood(*worlds.population(["linear"] * 2)),
            "time_effect must have",
        ),
        (lambda data: fitted("ml").predict([1, 2, 3], time_varying={"u": [1, 2]}), "each of the 3 times, not 2"),
        (lambda data: fitted("ml").predict(1, time_varying={"u": np.nan}), "finite number"),
        (lambda data: fitted("ml").predict(1, time_varying={"v": 1}), "names 'v'"),
        (lambda data: fitted("ml").predict(1, covariates={"u": 1}), "takes its path in time_varying="),
        (lambda data: fitted("ml").people(TABLE.head().assign(u=np.nan)), "'u' is missing for person 1"),
        (lambda data: worlds.frame(["linear"], time_varying={"x": [1, 2]}), "a number for every visit"),
        (lambda data: worlds.frame(["linear"], time_effect={"A": {"x": 2}}), "not among time_varying"),
    ],
)
def test_what_cannot_work_is_refused(ask, message):
    with pytest.raises(pb.InputError, match=message):
        ask(fitted("ml").data)
