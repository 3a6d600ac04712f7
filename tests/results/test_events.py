"""Distal outcomes and events, from fitting to every answer."""

import json
import re
from functools import cache

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import bayes_pblsgm as pb
from bayes_pblsgm.cli import main
from bayes_pblsgm.data.leaving import dropout_event
from bayes_pblsgm.results.survival import expected_survival, kaplan_meier
from tests import worlds
from tests.results.test_serial_residuals import check_saving
from tests.worlds import SHARED, needs_shared

EVENT = ("event_time", "event")
ON_LINE = {
    "distal": {"S": {"mean": 50, "sd": 2, "effect": {"A.intercept": 0.3, "A.slope": 2, "x": 1}}},
    "event": {"median": 8, "sd": 0.3, "effect": {"A.slope": 0.25, "x": -0.1}},
}
AFTER_KNOT = {"median": 7, "sd": 0.15, "effect": {"A.knot": 0.25}}


@cache
def line_frame(n=500, seed=0, **options):
    people = pd.DataFrame({"x": np.random.default_rng(seed).normal(size=n)})
    frame = worlds.frame(["linear"], n, seed, covariates=people, effect=[[0], [0.5]], **ON_LINE, **options)
    return frame.assign(S=frame["S"].where(frame["id"] % 5 > 0), half=frame["id"] % 2)


def line_model(frame=None, read=None, **options):
    read = {"covariates": "x", "distal": "S", "event": EVENT} | (read or {})
    return worlds.named(worlds.read(line_frame() if frame is None else frame, **read), "linear", **options)


@cache
def line_fit(method="ml"):
    return worlds.sample(line_model()) if method == "nuts" else worlds.quick(line_model(), method)


def knot_frame(n, seed, event=AFTER_KNOT):
    values = worlds.population(["exact_knot"], knot_sd=1.0, correlation=0)
    return worlds.frame(["exact_knot"], n, seed, values=values, event=event)


def assert_recovers(fit, truth):
    table = fit.summary().loc[list(truth)]
    z = (table["estimate"] - pd.Series(truth)) / table["sd"]
    assert (z.abs() < 3.5).all(), z


LINE_TRUTH = {
    "factor_mean[A.slope]": 3,
    "distal_mean[S]": 50,
    "distal_intercept[S]": 50 - 0.3 * 100 - 2 * 3,
    "distal_effect[S, A.intercept]": 0.3,
    "distal_effect[S, A.slope]": 2,
    "distal_effect[S, x]": 1,
    "distal_indirect[S, x]": 1,
    "distal_sd[S]": 2,
    # The variance of S is that of the factors' part, of x's total effect, and of its residual.
    "distal_explained[S]": 1 - 4 / (total := 0.09 * 25 + 4 + 2 * 0.6 * 1.5 + 4 + 4),
    "distal_std_effect[S, A.slope]": 2 * np.sqrt(1.25 / total),
    "distal_corr[S, event]": 0,
    "event_median[event]": 8,
    "event_effect[A.intercept]": 0,
    "time_ratio[A.slope]": np.exp(0.25),
    "event_effect[x]": -0.1,
    "event_indirect[x]": 0.125,
    "event_sd[event]": 0.3,
}


@pytest.mark.parametrize("method", ["ml", "map", "nuts"])
def test_each_method_recovers_the_regressions(method, tmp_path):
    fit = line_fit(method)
    assert_recovers(fit, LINE_TRUTH)
    assert fit.converged and not fit.warnings
    assert "S: effect of slope of A" in str(fit) and "event: time ratio for x" in str(fit)
    fit.save(tmp_path / "fit.nc")
    loaded = pb.load(tmp_path / "fit.nc")
    pd.testing.assert_frame_equal(loaded.summary(), fit.summary())
    pd.testing.assert_frame_equal(loaded.survival([9], people=["4"]), fit.survival([9], people=["4"]))


def test_the_stated_likelihood_is_the_fitted_one():
    fit = line_fit()
    x = fit.summary()["estimate"]
    on = {name: {y: x[row.format(y)] for y in ("A.intercept", "A.slope", "x")} for name, row in ROWS.items()}
    sd, r = x[["factor_sd[A.intercept]", "factor_sd[A.slope]"]], x["factor_corr[A.intercept, A.slope]"]
    found = line_model().log_likelihood(
        {"A": x[["factor_mean[A.intercept]", "factor_mean[A.slope]"]]},
        np.outer(sd, sd) * [[1, r], [r, 1]],
        x["residual_cov[A, A]"],
        x[["effect[A.intercept, x]", "effect[A.slope, x]"]].to_numpy()[:, None],
        distal={"S": {"mean": x["distal_mean[S]"], "sd": x["distal_sd[S]"], "effect": on["S"]}},
        event={"median": x["event_median[event]"], "sd": x["event_sd[event]"], "effect": on["event"]},
        distal_corr=np.where(np.eye(2), 1, x["distal_corr[S, event]"]),
    )
    assert -2 * found.sum() == pytest.approx(fit.minus2ll, abs=1e-4)


ROWS = {"S": "distal_effect[S, {}]", "event": "event_effect[{}]"}


def test_only_the_named_factors_enter(tmp_path):
    fit = worlds.quick(line_model(regress_on={"event": "slope"}))
    assert fit.n_parameters == line_fit().n_parameters - 1 and "event_effect[A.intercept]" not in fit.summary().index
    assert 0 <= fit.minus2ll - line_fit().minus2ll < stats.chi2.isf(0.001, 1)
    assert_recovers(fit, {row: x for row, x in LINE_TRUTH.items() if row != "event_effect[A.intercept]"})
    check_saving(fit, tmp_path)
    with pytest.raises(pb.InputError, match=r"names 'knot'.*A\.intercept"):
        line_model(regress_on=["knot"])


def test_the_time_origin_changes_no_answer_about_a_distal_outcome():
    fits = (worlds.quick(line_model(read={"event": None, "time_origin": x}), "map") for x in (0, -20))
    first, second = (
        x.summary().loc[["distal_explained[S]", "distal_effect[S, A.intercept]"], "estimate"] for x in fits
    )
    np.testing.assert_allclose(first, second, rtol=0.01)


def test_delayed_entry_undoes_the_loss_of_early_events():
    frame = line_frame(1500, 1)
    frame = frame.assign(entered=np.random.default_rng(0).uniform(0, 8, 1501)[frame["id"]])
    frame = frame[(frame["event_time"] > frame["entered"]) & (frame["time"] > frame["entered"] - 2)]
    assert_recovers(worlds.quick(line_model(frame, {"entry": "entered"})), LINE_TRUTH)
    assert worlds.quick(line_model(frame)).summary().at["event_median[event]", "lower"] > 8.2


@needs_shared
@pytest.mark.parametrize("case", ["pbc_no_association", "pbc", "paquid_entry"])
def test_ml_equals_the_reference_for_an_event(case):
    expected = json.loads((SHARED / "reference/event.json").read_text())[case]
    with worlds.quietly():
        if case == "paquid_entry":
            later = {"event": ("agedem", "dem"), "entry": "age_init", "time_origin": 60}
            data = pb.read_data(SHARED / "data/paquid_full.csv", "IST", "age", "ID", **later)
        else:
            data = pb.read_data(SHARED / "data/pbc.csv", "log_bilirubin", "year", "id", event=("years", "died"))
    fit = worlds.quick(worlds.named(data, "linear", regress_on=None if expected["event_effect"] else []))
    assert fit.minus2ll == pytest.approx(expected["minus2ll"], abs=0.01)
    found = fit.summary()["estimate"]
    np.testing.assert_allclose(found.filter(like="event_effect"), expected["event_effect"], rtol=0.005)
    assert found.filter(like="event_sd").item() == pytest.approx(expected["event_residual_sd"], rel=0.005)


@needs_shared
def test_ml_equals_openmx_for_a_distal_outcome():
    expected = json.loads((SHARED / "reference/distal.json").read_text())
    frame = pd.read_csv(SHARED / "data/ecls_k.csv").drop(columns=["R9", "T9"])
    with worlds.quietly():
        data = pb.read_data(frame, "R", "T", "ID", time_origin=60, covariates="INCOME", distal="S9")
    fit = worlds.quick(worlds.named(data, "linear-linear:36"))
    assert fit.minus2ll == pytest.approx(expected["minus2ll"], abs=0.01)
    found = fit.summary().loc["distal_indirect[S9, INCOME]", ["estimate", "sd"]]
    np.testing.assert_allclose(found, [expected["indirect"]["estimate"], expected["indirect"]["se"]], rtol=0.02)


def test_the_default_finds_the_knot_that_the_event_hides():
    frame = knot_frame(500, 0)
    fit = worlds.quick(pb.GrowthModel(worlds.read(frame, event=EVENT)), "map")
    mean_time = 7 * np.exp((0.25**2 + 0.15**2) / 2)
    truth = {"factor_mean[A.knot]": 3.5, "factor_sd[A.knot]": 1, "event_effect[A.knot]": 0.25}
    assert_recovers(fit, truth | {"knot_to_event[A]": mean_time - 3.5})
    assert fit.curves == {"A": "exact_knot"} and "event_effect[A.knot]" in fit.selection()
    assert "dropout as an event" not in fit.robustness().index


def test_the_check_names_dropout_that_follows_the_knot_and_its_advice_works():
    frame = knot_frame(400, 1, {"median": 4.5, "sd": 0.1, "effect": {"A.knot": 0.25}})
    fit = worlds.quick(worlds.named(worlds.read(frame), "exact_knot"), "map")
    assert re.search(r"\d+ people \([\d.]+%\) leave early. fit.robustness", " ".join(str(fit).split()))
    with pytest.warns(pb.FitWarning, match="When people leave goes with their growth factors.*event='dropout'"):
        assert fit.robustness().at[("dropout as an event", "factor_mean[A.knot]"), "verdict"] == "moves"
    advised = worlds.quick(worlds.named(worlds.read(frame, event="dropout"), "exact_knot"), "map")
    errors = [abs(x.summary().at["factor_mean[A.knot]", "estimate"] - 3.5) for x in (advised, fit)]
    assert errors[0] < 0.5 * errors[1]


def leaving(chance, n, seed):
    """A fit in which people leave at each visit with a `chance` that is a function of the frame."""
    frame = knot_frame(n, seed, None)
    gone = (chance(frame) > np.random.default_rng(seed).random(len(frame))).groupby(frame["id"]).cummax()
    return worlds.quick(worlds.named(worlds.read(frame[~gone]), "exact_knot"), "map"), gone


def test_a_chance_of_leaving_that_jumps_at_the_knot_is_found_with_its_bias():
    fit, _ = leaving(lambda frame: 0.5 * (frame["time"] > frame["true.A.knot"]), 1000, 0)
    (text,) = (x.text for x in fit._findings if x.topic == "dropout")
    before, after, corrected, fitted = map(float, re.findall(r"\d+(?:\.\d+)?", text))
    assert before < 3 and 35 < after < 55 and abs(corrected - 3.5) < 0.2 < 0.4 < fitted - 3.5


def test_dropout_at_random_is_counted_and_raises_no_alarm():
    fit, gone = leaving(lambda frame: 0.1 * (frame["time"] > 0.5), 300, 2)
    assert dropout_event(fit.data).happened.sum() == pytest.approx(gone[9::10].sum(), abs=8)
    assert "moves" not in set(fit.robustness().loc["dropout as an event", "verdict"])
    assert not fit.warnings and "dropout" not in worlds.topics(fit, "note")


@needs_shared
def test_the_shared_file_of_dropout_after_the_knot():
    data = pb.read_data(SHARED / "inputs/dropout_after_knot.csv", "y", "t", "id")
    assert "dropout" in worlds.topics(worlds.quick(worlds.named(data, "exact_knot"), "map"))


def test_the_populations_survival_is_the_simulated_share():
    times, truth = [4, 8, 12], stats.norm.sf(np.log([4, 8, 12]), np.log(8) + 0.025, np.hypot(0.25, 0.3))
    table = line_fit().survival(times, covariates={"x": 1})
    assert table["time"].tolist() == times and (abs(table["estimate"] - truth) < 3.5 * table["sd"]).all()


def test_a_persons_survival_is_that_of_a_dense_normal():
    fit, visits = line_fit(), pd.DataFrame({"id": "new", "time": [0, 1, 2, 3.0], "A": [98, 100.5, 102, 104], "x": 0.5})
    x, z = fit.summary()["estimate"], np.column_stack([np.ones(4), visits["time"]])
    names = ["A.intercept", "A.slope"]
    mean, shift, sd, c = (
        x[[row.format(name) for name in names]].to_numpy()
        for row in ("factor_mean[{}]", "effect[{}, x]", "factor_sd[{}]", "event_effect[{}]")
    )
    psi = np.outer(sd, sd) * np.where(np.eye(2), 1, x["factor_corr[A.intercept, A.slope]"])
    gain = psi @ z.T @ np.linalg.inv(z @ psi @ z.T + x["residual_cov[A, A]"] * np.eye(4))
    moved = 0.5 * shift + gain @ (visits["A"] - z @ (mean + 0.5 * shift))
    centre = np.log(x["event_median[event]"]) + 0.5 * x["event_effect[x]"] + c @ moved
    given = stats.norm(centre, np.sqrt(c @ (psi - gain @ z @ psi) @ c + x["event_sd[event]"] ** 2))
    expected = given.sf(np.log([8, 3, 5, 3])) / given.sf(np.log(3))
    np.testing.assert_allclose(fit.survival([8, 2, 5, 3], people=visits)["estimate"], expected, atol=0.01)


def test_a_fitted_persons_survival_uses_nothing_that_happened_later():
    frame = line_frame()
    visits = frame[frame["id"] == frame.query("event == 1 and time > 3")["id"].iloc[0]]
    fitted = line_fit().survival([12], people=[str(visits["id"].iloc[0])])
    pd.testing.assert_frame_equal(fitted, line_fit().survival([12], people=visits[["id", "time", "A", "x"]]))
    assert 0 < fitted["estimate"].item() < 1


def test_kaplan_meier_equals_scipys_and_counts_only_those_who_have_entered():
    event = line_fit().data.event
    ours = kaplan_meier(event, np.ones(500))
    theirs = stats.ecdf(stats.CensoredData.right_censored(event.times, ~event.happened)).sf
    np.testing.assert_allclose(ours["estimate"], theirs.evaluate(ours["time"]), atol=1e-12)
    late = event._replace(entry=event.times * np.random.default_rng(0).uniform(-1, 1, 500).clip(0))
    ours = kaplan_meier(late, np.ones(500))
    at_risk = [((late.entry < t) & (t <= late.times)).sum() for t in ours["time"]]
    events = [(late.happened & (late.times == t)).sum() for t in ours["time"]]
    np.testing.assert_allclose(ours["estimate"], np.cumprod(1 - np.divide(events, at_risk)))


def test_a_poor_log_normal_shows_against_kaplan_meier():
    def largest_gap(fit):
        observed = kaplan_meier(fit.data.event, fit.data.weights)
        model = expected_survival(fit._lead_group, *observed["time"].iloc[[0, -1]], 0.95)
        return abs(np.interp(observed["time"], model["time"], model["estimate"]) - observed["estimate"]).max()

    frame = line_frame(visits_after_event=True)
    two_waves = frame.assign(event_time=frame["event_time"] / 10 + 6 * frame["half"], event=1)
    assert largest_gap(line_fit()) < 0.05 and largest_gap(worlds.quick(line_model(two_waves))) > 0.15
    assert pb.plots.survival(line_fit()).axes[0].get_ylabel() == "Share free of event"


def test_a_fit_without_an_event_says_how_to_give_one(full_fits):
    for ask in (lambda fit: fit.survival([1]), pb.plots.survival):
        with pytest.raises(pb.InputError, match=r"read_data\(event"):
            ask(full_fits["ml"])


def test_the_level_of_a_line():
    x, found = line_fit().summary()["estimate"], line_fit().level_at(6)["estimate"]["A"]
    a, b, r = x[["factor_sd[A.intercept]", "factor_sd[A.slope]", "factor_corr[A.intercept, A.slope]"]]
    sd = np.sqrt(a**2 + 36 * b**2 + 12 * a * b * r)
    mean = x["factor_mean[A.intercept]"] + 6 * x["factor_mean[A.slope]"]
    np.testing.assert_allclose(found, [mean, sd, (a + 6 * b * r) / sd, (a * r + 6 * b) / sd], rtol=1e-6)


def test_the_level_beyond_exact_knots_is_that_of_simulated_people(exact_fit):
    x, names = exact_fit.summary()["estimate"], ["A.intercept", "A.slope1", "A.slope2", "A.knot"]
    psi = exact_fit.idata.posterior["factor_cov"].mean(["chain", "draw"])
    mean = x[[f"factor_mean[{name}]" for name in names]]
    a, b, c, knot = people = np.random.default_rng(0).multivariate_normal(mean, psi, 100_000).T
    level = a + b * np.minimum(4, knot) + c * np.maximum(4 - knot, 0)
    table = exact_fit.level_at(4).loc["A"]
    expected = [level.mean(), level.std(), *np.corrcoef(level, people)[0, 1:]]
    assert (abs(table["estimate"] - expected) < 0.25 * table["sd"]).all()


def test_an_origin_after_the_knot_is_explained(exact_frame):
    fits = (worlds.quick(worlds.named(worlds.read(exact_frame, time_origin=x), "fixed_knot")) for x in (0, 8))
    assert ["fit.level_at(" in str(fit) for fit in fits] == [False, True]


def test_regress_within_an_outcome(full_fits):
    fit = full_fits["ml"]
    x = fit.summary()["estimate"]
    slope = x["factor_corr[A.slope2, A.knot]"] * x["factor_sd[A.slope2]"] / x["factor_sd[A.knot]"]
    assert fit.regress("A.slope2", "A.knot").at["A.slope2 ~ A.knot", "estimate"] == pytest.approx(slope)
    assert len(fit.regress("A", "A")) == 4 * 4


def test_known_groups_and_weights():
    frame = line_frame()
    by_half = worlds.quick(line_model(read={"covariates": ["x", "half"], "categorical": "half"}, by="half"))
    alone = [worlds.quick(line_model(own)) for _, own in frame.groupby("half")]
    assert by_half.minus2ll == pytest.approx(sum(x.minus2ll for x in alone), abs=1e-3)
    assert by_half.survival([8])["group"].tolist() == ["0", "1"] and len(pb.plots.survival(by_half).axes) == 2
    weighted = worlds.quick(line_model(frame.assign(w=1 + frame["half"]), {"weights": "w"}))
    copied = worlds.quick(line_model(pd.concat([frame, frame.query("half == 1").eval("id = id + 1000")])))
    first, second = (x.summary().loc[["event_effect[A.slope]", "distal_sd[S]"], "estimate"] for x in (weighted, copied))
    np.testing.assert_allclose(first, second, rtol=1e-3)


def test_classes_have_their_own_events(tmp_path):
    _, psi, theta = worlds.population(["linear"])
    events = [{"median": median, "sd": 0.2} for median in (6, 9)]
    means = [{"A": [100, 3]}, {"A": [120, -2]}]
    frame = worlds.frame(["linear"], 400, values=(means, psi, theta), class_share=[0.6, 0.4], event=events)
    fit = worlds.quick(worlds.named(worlds.read(frame, event=EVENT), "linear", classes=2, starts=4))
    assert_recovers(fit, {"event_median[1, event]": 6, "event_median[2, event]": 9})
    share = 0.6 * stats.norm.sf(np.log(7 / 6) / 0.2) + 0.4 * stats.norm.sf(np.log(7 / 9) / 0.2)
    assert fit.survival([7])["estimate"].item() == pytest.approx(share, abs=0.07)
    check_saving(fit, tmp_path)


def test_a_ceiling_and_a_censored_event_have_their_joint_tail():
    """With one censored value, the density is the integral over that value of the density without a ceiling."""
    frame = line_frame(60).query("time < 5.5")
    top = frame.loc[[frame.query("event == 0")["A"].idxmax()]]
    limit, person = top["A"].item() - 0.5, top["id"].item() - 1
    frame = frame[(frame["A"] < limit) | frame.index.isin(top.index)]

    def density(value, **options):
        model = line_model(frame.assign(A=frame["A"].mask(frame.index.isin(top.index), value)), options)
        return model.log_likelihood(*worlds.population(["linear"]), [[0], [0.5]], **ON_LINE)[person]

    nodes, weights = np.polynomial.legendre.leggauss(24)
    expected = np.log(5 * weights @ np.exp([density(limit + 5 * (1 + x)) for x in nodes]))
    assert density(limit, ceiling=limit) == pytest.approx(expected, abs=0.003)


def test_fits_with_other_events_are_not_compared():
    with pytest.raises(pb.InputError, match="different data"):
        pb.compare({"with": line_fit(), "without": worlds.quick(line_model(read={"event": None}))})


def test_the_command_line_and_the_report(tmp_path, capsys):
    line_frame().to_csv(tmp_path / "data.csv", index=False)
    data = "--outcomes A --time time --id id --covariates x --distal S --event event_time event"
    model = "--curves linear --method ml --regress-on event=slope"
    assert main(["fit", str(tmp_path / "data.csv"), *data.split(), *model.split(), "--out", str(tmp_path / "out")]) == 0
    facts, page = json.loads((tmp_path / "out/fit.json").read_text()), (tmp_path / "out/report.html").read_text("utf-8")
    assert (facts["distal"], facts["event"], facts["n_parameters"]) == (["S"], "event", line_fit().n_parameters - 1)
    assert "event: time ratio for slope of A" in capsys.readouterr().out
    assert (
        "log-normal given A.slope and the covariates" in page
        and "free of the event" in page
        and "Half of people" in page
    )
