"""Links and ordinal outcomes, from fitting to every answer."""

import json
from functools import cache

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.special import expit

import bayes_pblsgm as pb
from bayes_pblsgm.cli import main
from bayes_pblsgm.inference.result import Quadrature
from bayes_pblsgm.results.checks.exact_checks import _of_censored
from tests import worlds
from tests.results.test_events import assert_recovers
from tests.results.test_serial_residuals import check_saving
from tests.worlds import SHARED, needs_shared

CUTS = [-1.5, 0, 1.5]
MIXED = {"A": [-2, 0.6], "B": [100, 3]}, np.outer(sd := [1, 0.15, 5, 1], sd) * np.where(np.eye(4), 1, 0.3), np.eye(2)


def curved(x):
    return 100 * expit((x - 112) / 12)


@cache
def mixed_frame(n=200):
    """An ordinal outcome beside one on a curved scale."""
    return worlds.frame(
        ["linear"] * 2, n, times=range(7), values=MIXED, threshold={"A": CUTS}, to_observed={"B": curved}
    )


def mixed_model(frame=None, read=None, **options):
    data = worlds.read(mixed_frame() if frame is None else frame, ordinal="A", **read or {})
    return worlds.named(data, "linear", link="spline", **options)


@cache
def mixed_fit(method="map"):
    return worlds.sample(mixed_model()) if method == "nuts" else worlds.quick(mixed_model(), method)


@pytest.mark.parametrize("method", ["map", *(pytest.param(x, marks=pytest.mark.slow) for x in ("ml", "nuts"))])
def test_each_method_recovers_both_scales(method, tmp_path):
    fit = mixed_fit(method)
    truth = {"factor_mean[A.intercept]": -2, "factor_mean[A.slope]": 0.6, "factor_sd[A.intercept]": 1}
    truth |= {f"threshold[A, {j}]": x for j, x in enumerate(CUTS, 1)} | {"factor_corr[A.intercept, B.slope]": 0.3}
    assert_recovers(fit, truth | {"residual_corr[A, B]": 0, "factor_corr[B.intercept, B.slope]": 0.3})
    assert fit.converged and not fit.warnings and fit.link == {"B": "spline"}
    assert fit.n_parameters == 4 + 10 + 2 + 2 + 5 and "residual_cov[A, A]" not in fit.summary().index
    slopes = fit.summary()["estimate"].filter(like="link_slope")
    y = np.array([float(row[len("link_slope[B, ") : -1]) for row in slopes.index])
    ratios = (slopes * y * (100 - y))[1:-1]  # The true slope is in proportion to 1 / (y (100 - y)).
    assert ratios.max() / ratios.min() < 1.2
    check_saving(fit, tmp_path)


@pytest.mark.slow
def test_sampling_the_values_agrees_with_integrating_them_out():
    sampled, mode = mixed_fit("nuts").summary(), mixed_fit("map").summary()
    rows = sampled.filter(regex="factor_mean|threshold|link_slope", axis=0).index
    assert ((sampled["estimate"] - mode["estimate"]).abs() / sampled["sd"])[rows].max() < 0.3
    assert (sampled["sd"] / mode["sd"])[rows].between(0.85, 1.15).all()


def test_the_stated_likelihood_is_the_fitted_one():
    fit = mixed_fit("ml")
    x, names = fit.summary()["estimate"], ["A.intercept", "A.slope", "B.intercept", "B.slope"]
    psi = [[x.get(f"factor_cov[{a}, {b}]", x.get(f"factor_cov[{b}, {a}]")) for a in names] for b in names]
    theta = [[1, x["residual_cov[A, B]"]], [x["residual_cov[A, B]"], x["residual_cov[B, B]"]]]
    slopes = {float(row[len("link_slope[B, ") : -1]): own for row, own in x.filter(like="link_slope").items()}
    mean = {name: x.filter(like=f"factor_mean[{name}.") for name in "AB"}
    found = mixed_model().log_likelihood(
        mean, psi, theta, link_slope={"B": slopes}, threshold={"A": x.filter(like="thre")}
    )
    assert -2 * found.sum() == pytest.approx(fit.minus2ll, abs=0.05)


def test_a_link_costs_nothing_on_a_linear_scale_and_keeps_the_units():
    data = worlds.read(worlds.frame(["linear"], 300))
    fits = {link: worlds.quick(worlds.named(data, "linear", link=link)) for link in ("linear", "spline")}
    assert 0 < fits["linear"].minus2ll - fits["spline"].minus2ll < stats.chi2.isf(0.001, 5)
    assert_recovers(
        fits["spline"], {"factor_mean[A.intercept]": 100, "factor_mean[A.slope]": 3, "residual_cov[A, A]": 1}
    )
    assert pb.compare(fits)["bic"].idxmin() == "linear"


@pytest.mark.slow
def test_predictions_are_those_of_many_simulated_people():
    fit, times = mixed_fit(), [0, 3, 6]
    people = pb.simulate(
        *MIXED, times, n_people=40_000, curves="linear", threshold={"A": CUTS}, to_observed={"B": curved}
    )
    table = fit.predict(times)
    shares = pd.crosstab(people["A"], people["time"], normalize="columns").to_numpy().ravel()
    truth = np.append(shares, people.groupby("time")["B"].mean())
    assert table["category"].iloc[::3].tolist()[:4] == ["0", "1", "2", "3"]
    assert (abs(table["estimate"] - truth) < 3.5 * table["sd"] + 0.003).all()
    chances = table.query("outcome == 'A'")["estimate"].to_numpy().reshape(4, 3)
    np.testing.assert_allclose(fit.predict(times, scale="score")["estimate"][:3], np.arange(4) @ chances)
    latent, x = fit.predict([0], scale="latent"), fit.summary()["estimate"]
    np.testing.assert_allclose(latent["estimate"], x.filter(regex="mean.*intercept"), atol=0.05)
    assert "category" not in latent


@pytest.mark.slow
def test_peoples_predictions_follow_their_values_on_the_observed_scale():
    fit, frame = mixed_fit(), mixed_frame().query("id == 1")
    own = fit.predict(frame["time"], people=["1"])
    assert abs(own.query("outcome == 'B'")["estimate"].to_numpy() - frame["B"]).max() < 6
    np.testing.assert_allclose(own.query("outcome == 'A'").groupby("time")["estimate"].sum(), 1)
    low, high = (fit.predict([3], people=frame[["id", "time"]].assign(A=x), scale="score") for x in (0, "3"))
    assert low["estimate"][0] < 0.5 and high["estimate"][0] > 2.5
    assert (
        fit.predict([3], people=["1"], noise=True)["sd"].iloc[-1] > 1.5 * fit.predict([3], people=["1"])["sd"].iloc[-1]
    )
    with pytest.raises(pb.InputError, match="no category of A"):
        fit.predict([3], people=frame.assign(A=7))


def test_residuals_are_on_the_latent_scale():
    table = mixed_fit().residuals()
    np.testing.assert_allclose(table["latent"] - table["fitted"], table["residual"], atol=1e-9)
    rated = table.query("outcome == 'A'")
    assert (
        np.searchsorted(mixed_fit().summary()["estimate"].filter(like="thre"), rated["latent"]) == rated["observed"]
    ).all()


def test_simulated_data_sets_are_on_the_observed_scales():
    drawn = mixed_fit().add_groups("posterior_predictive", draws=40)["posterior_predictive"]["y"]
    shares = [float((drawn.sel(outcome="A") == code).mean()) for code in range(4)]
    np.testing.assert_allclose(shares, mixed_frame()["A"].value_counts(normalize=True).sort_index(), atol=0.03)
    np.testing.assert_allclose(
        drawn.sel(outcome="B").quantile([0.1, 0.9]), mixed_frame()["B"].quantile([0.1, 0.9]), atol=2
    )


@pytest.mark.parametrize("to_observed", [curved, lambda x: np.sqrt(x - 80), np.positive])
def test_the_check_names_a_curved_scale_and_no_other_cause(to_observed):
    values = worlds.population(["exact_knot"], knot_sd=0.5)
    data = worlds.read(worlds.frame(["exact_knot"], 300, values=values, to_observed={"A": to_observed}))
    fit = worlds.quick(pb.GrowthModel(data, "exact_knot"), "map")
    relaxed, notes = fit.robustness().loc["a curved scale"], " ".join(x.text for x in fit._findings if x.level != "ok")
    assert (abs(relaxed["estimate"] - [3.5, 0.5]) < 3.5 * relaxed["sd"]).all() and "gradual" not in notes
    assert ("Knots belong to a scale" in notes and "--link A=spline" in notes) == (to_observed is not np.positive)


@pytest.mark.slow
def test_an_ordinal_knot_gets_the_defaults_choice_and_the_checks():
    values = {"A": [-3, 1.2, 0, 3.5]}, np.diag([1, 0.04, 0.02, 1]), 1
    data = worlds.read(
        worlds.frame(["exact_knot"], 150, times=range(8), values=values, threshold={"A": CUTS}), ordinal="A"
    )
    fit = worlds.quick(pb.GrowthModel(data), "map")
    assert_recovers(fit, {"factor_mean[A.knot]": 3.5, "factor_mean[A.slope1]": 1.2, "threshold[A, 3]": 1.5})
    with worlds.quietly():
        table = fit.robustness()
    assert len(fit.selection()) > 3 and "gradual turns" in table.index and "failed" not in set(table["verdict"])


@pytest.mark.slow
@needs_shared
@pytest.mark.parametrize(("case", "outcome", "covariate"), [("mmse", "MMSE", "CEP"), ("cesd", "CESD", "male")])
def test_the_spline_fits_as_well_as_lcmms(case, outcome, covariate):
    expected = json.loads((SHARED / "reference/links.json").read_text())
    with worlds.quietly():
        data = pb.read_data(SHARED / "data/paquid_full.csv", outcome, "age", "ID", time_origin=65, covariates=covariate)
    plain, linked = (worlds.quick(worlds.named(data, "linear", link=link)) for link in (None, "spline"))
    assert plain.minus2ll == pytest.approx(expected[f"{case}_linear"]["minus2ll"], abs=0.01)
    assert linked.minus2ll < expected[f"{case}_splines"]["minus2ll"] + 10
    assert linked.n_parameters <= len(expected[f"{case}_splines"]["parameters"])


@pytest.mark.slow
@needs_shared
@pytest.mark.parametrize("case", ["ordinal", "ordinal_known_knot", "binary"])
def test_ml_equals_clmm_and_glmer(case):
    expected = json.loads((SHARED / "reference/ordinal.json").read_text())[case]
    frame = pd.read_csv(SHARED / "data/paquid_full.csv").dropna(subset="HIER").eval("t = (age - 75) / 10")
    frame["HIER"] = frame["HIER"] >= 2 if case == "binary" else frame["HIER"]
    data = pb.read_data(frame, "HIER", "t", "ID", ordinal="HIER", covariates="male", categorical="male")
    curve, slopes = ("linear-linear:0.5", ["slope1", "slope2"]) if "knot" in case else ("linear", ["slope"])
    fit = worlds.quick(worlds.named(data, curve, common=slopes, effects={"male": ["intercept"]}))
    x = fit.summary()["estimate"]
    intercept = x["factor_mean[HIER.intercept]"]
    cuts = [intercept] if case == "binary" else x.filter(like="threshold") - intercept
    found, theirs = (
        [*cuts, *x.filter(like="factor_mean[HIER.slope"), *x.filter(like="effect[")],
        pd.DataFrame(expected["parameters"]),
    )
    assert (abs(found - theirs["estimate"]) < 0.25 * theirs["se"]).all()
    assert x["factor_sd[HIER.intercept]"] == pytest.approx(expected["sd"], rel=0.01)
    assert fit.minus2ll == pytest.approx(expected["minus2ll_recomputed"], abs=0.2)


def test_weights_suit_map_and_ml_but_not_nuts():
    frame = mixed_frame(60).assign(w=lambda x: 1 + x["id"] % 2)
    weighted = worlds.quick(model := mixed_model(frame, {"weights": "w"}))
    copied = worlds.quick(mixed_model(pd.concat([frame, frame.query("w == 2").eval("id = id + 1000")]))).summary()
    rows = copied.filter(regex=r"mean\[A|threshold", axis=0).index
    assert ((weighted.summary()["estimate"] - copied["estimate"]).abs() / copied["sd"])[rows].max() < 0.1
    with pytest.raises(pb.InputError, match="--method map"):
        model.sample()
    assert "(--method nuts) without the weights" in _of_censored(weighted._lead.spec, Quadrature(1, 1, 2.0)).text


@pytest.mark.slow
def test_classes_share_one_link(tmp_path):
    _, psi, theta = worlds.population(["linear"])
    means = [{"A": [100, 3]}, {"A": [125, -2]}]
    frame = worlds.frame(["linear"], values=(means, psi, theta), class_share=[0.6, 0.4], to_observed={"A": curved})
    fit = worlds.quick(worlds.named(worlds.read(frame), "linear", link="spline", classes=2, starts=4), "map")
    slopes = fit.summary()["estimate"].filter(like="link_slope").to_numpy().reshape(2, -1)
    assert (slopes[0] == slopes[1]).all() and fit.n_parameters == 2 * 6 + 1 + 5
    assert_recovers(fit, {"class_share[1]": 0.6, "factor_corr[1, A.intercept, A.slope]": 0.3})
    assert not fit.differences().index.str.contains("link").any()
    check_saving(fit, tmp_path)


@pytest.mark.slow
def test_known_groups_have_their_own_thresholds():
    frame = mixed_frame().assign(half=lambda x: x["id"] % 2)
    fit = worlds.quick(mixed_model(frame, {"covariates": "half", "categorical": "half"}, by="half"))
    assert_recovers(fit, {"threshold[0, A, 3]": 1.5, "threshold[1, A, 3]": 1.5})
    assert len(pb.plots.link(fit).axes) >= 4 and len(fit.predict([2])) == 2 * 5


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"link": {"A": "spline"}}, "A is ordinal"),
        ({"link": "beta"}, "Unknown link 'beta'"),
        ({"link": {"C": "spline"}}, "not one of"),
        ({"priors": {"residual_sd[A]": pb.HalfNormal(2)}}, "held at 1"),
    ],
)
def test_options_that_cannot_work(options, words):
    with pytest.raises(pb.InputError, match=words):
        worlds.named(mixed_fit().data, "linear", **options)


def test_few_values_take_no_spline_and_do_not_compare_with_categories():
    with pytest.raises(pb.InputError, match=r"only 4 distinct values.*--ordinal A"):
        worlds.named(worlds.read(mixed_frame()), "linear", link="spline")
    with pytest.raises(pb.InputError, match="as ordinal"):
        pb.compare({"ordinal": mixed_fit(), "plain": worlds.quick(worlds.named(worlds.read(mixed_frame()), "linear"))})


@pytest.mark.slow
def test_the_command_line_and_the_report(tmp_path, capsys):
    words = np.array(["low", "<b>", "fair", "high"])
    mixed_frame(60).assign(A=lambda x: words[x["A"].astype(int)]).to_csv(tmp_path / "data.csv", index=False)
    flags = (
        f"--outcomes A B --time time --id id --ordinal A={','.join(words)} --link B=spline --curves linear --method map"
    )
    assert main(["fit", str(tmp_path / "data.csv"), *flags.split(), "--out", str(tmp_path / "out")]) == 0
    facts, page = json.loads((tmp_path / "out/fit.json").read_text()), (tmp_path / "out/report.html").read_text("utf-8")
    assert (facts["link"], facts["ordinal"]) == ({"B": "spline"}, {"A": words.tolist()})
    assert "latent scale" in capsys.readouterr().out and "4 ordered categories" in page and "&lt;b&gt;" in page
    assert "The latent scale against the observed one" in page and "low &lt; <b>" not in page
