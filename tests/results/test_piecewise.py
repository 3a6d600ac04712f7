"""Several knots, known knots, gradual turns and common factors, from the spelling to every answer."""

import json
import re
from dataclasses import replace
from functools import cache

import numpy as np
import pandas as pd
import pymc as pm
import pytest

import bayes_pblsgm as pb
from bayes_pblsgm.cli import main
from bayes_pblsgm.curves import find_curve
from bayes_pblsgm.results.checks.convergence import check_sampler
from bayes_pblsgm.results.record import Refit, Value
from tests import internals, worlds
from tests.curves.test_every_curve import KNOWN, population
from tests.results.test_serial_residuals import PYTHON, check_saving

TWO, GRADUAL = "linear-linear-linear:exact", "linear~linear:exact"


def simulated(name, n=200, seed=0, means=None, sds=None, **design):
    values = (
        ({"A": means}, np.diag(np.square(sds)), [[1.0]]) if means else population([name], np.random.default_rng(seed))
    )
    return worlds.frame([name], n, seed, values=values, **design)


@cache
def two_knots(method):
    model = worlds.named(worlds.read(simulated(TWO, 120)), TWO)
    return worlds.sample(model, chains=2, draws=150) if method == "nuts" else worlds.quick(model, method)


@pytest.mark.parametrize(
    ("spelt", "name"),
    [
        ("linear-linear:random", "random_knot"),
        ("linear - linear - flat : exact, exact", "linear-linear-flat:exact"),
        ("linear~quadratic:-2.50", "linear~quadratic:-2.5"),
    ],
)
def test_a_curve_has_one_name(spelt, name):
    assert find_curve(spelt) == find_curve(name) and find_curve(spelt).name == name


@pytest.mark.parametrize(
    ("curve", "options", "message"),
    [
        ("linear-cubic:exact", {}, "'cubic' is no piece"),
        ("linear-linear", {}, "add a colon and its knots"),
        ("linear:exact", {}, "2 to 4 pieces"),
        ("-".join(["linear"] * 5) + ":fixed", {}, "2 to 4 pieces"),
        ("linear-linear:nan", {}, "'nan' is no knot"),
        ("linear-linear-linear:3", {}, "a knot for each turn"),
        ("flat-flat:fixed", {}, "two flat pieces in a row"),
        ("linear-linear-linear:6,3", {}, "known knots must rise"),
        ("linear-linear:60", {}, "too few distinct times after 60.*scale time - time_origin"),
        (TWO, {"priors": {"A.knot1": pb.Uniform(6, 8), "A.knot2": pb.Uniform(2, 4)}}, "no room for A.knot1"),
        ("flat-linear:exact", {"common": "A.slope1"}, "no growth factor. Choose from A.intercept, A.slope2, A.knot"),
        ("linear", {"common": ["intercept", "slope"]}, "Let at least one vary"),
        ("linear", {"common": 1}, "common names growth factors"),
    ],
)
def test_what_cannot_work_is_refused_with_the_reason(curve, options, message):
    with pytest.raises(pb.InputError, match=message):
        worlds.named(worlds.read(simulated(TWO, 20)), curve, **options).fit_ml()


def test_four_waves_fit_a_known_knot_and_no_estimated_one():
    means, curve = [100, 5, 2], "linear-linear:1.5"
    data = worlds.read(simulated(curve, 400, 0, means, [5, 1, 1], times=range(4), jitter=0))
    fit = worlds.quick(worlds.named(data, curve))
    rows = fit.summary().filter(like="factor_mean", axis=0)
    assert fit.converged and (np.abs(rows["estimate"] - means) < 3 * rows["sd"]).all() and not fit.warnings
    with pytest.raises(pb.InputError, match="too few distinct times"):
        worlds.named(data, "fixed_knot")


@pytest.mark.parametrize("method", ["nuts", "map", "ml"])
def test_every_method_recovers_two_exact_knots_and_the_phase_between(method):
    table, (mean, psi, _) = two_knots(method).summary(), population([TWO], np.random.default_rng(0))
    truth = {f"factor_mean[A.{name}]": x for name, x in zip(find_curve(TWO).names, mean["A"], strict=True)}
    truth |= {"factor_sd[A.knot1]": psi[4, 4] ** 0.5, "factor_sd[A.knot2]": psi[5, 5] ** 0.5}
    truth |= {"duration[A.piece2]": 3.8, "duration_sd[A.piece2]": (psi[4, 4] + psi[5, 5] - 2 * psi[4, 5]) ** 0.5}
    truth |= {"slope_change[A.knot1]": -4, "slope_change[A.knot2]": 3, "level_at_knot[A.knot2]": 116.8}
    rows = table.loc[list(truth)]
    assert (np.abs(rows["estimate"] - list(truth.values())) < 3.3 * rows["sd"]).all()
    assert two_knots(method).knot_order()["estimate"].abs().max() == pytest.approx(3.8, abs=0.3)


@pytest.mark.slow
def test_peoples_intervals_hold_both_their_knots():
    """With knots whose SDs are well measured, since all the people would share an error in those."""
    table = simulated(TWO, 400, means=[100, 5, 1, 4, 4, 9], sds=[5, 1, 0.7, 1, 0.8, 0.8], times=range(14))
    people, true = worlds.quick(worlds.named(worlds.read(table), TWO), "map").people(), table.groupby("id").first()
    for name in ("knot1", "knot2"):
        own, wanted = people[people["factor"] == name], true[f"true.A.{name}"].to_numpy()
        assert ((own["lower"] < wanted) & (wanted < own["upper"])).mean() > 0.9


@pytest.mark.parametrize("name", [TWO, GRADUAL, "quadratic-linear:exact"])
def test_the_populations_curve_is_the_average_of_its_people(name):
    fit = two_knots("ml") if name == TWO else worlds.quick(worlds.named(worlds.read(simulated(name, 100)), name))
    rng, times, varies = np.random.default_rng(0), np.arange(9.0), [x.varies for x in find_curve(name).parameters]
    factors = np.tile(fit.summary()["estimate"].filter(like="factor_mean"), (50_000, 1))
    deviations = rng.multivariate_normal(np.zeros(sum(varies)), fit._record.point["factor_cov"], len(factors))
    factors[:, varies] += deviations - deviations.mean(axis=0)
    predicted, expected = fit.predict(times), KNOWN[name].formula(times, *factors.T[..., None]).mean(axis=0)
    assert (np.abs(predicted["estimate"] - expected) < predicted["sd"] / 5).all()


def test_the_prior_keeps_the_knots_in_order_and_pymc_agrees_with_it():
    fit = two_knots("map")
    ours = fit.add_groups("prior", draws=3000)["prior"]["factor_mean"].values[0, :, -2:]
    assert np.diff(ours).min() > 0.95 and ours.min() > -0.25 and ours.max() < 9.25
    model = worlds.named(fit.data, TWO)
    knots = [model.pymc_variable(f"A.knot{i}") for i in (1, 2)]
    theirs = np.transpose(pm.draw(knots, 150, random_seed=0, mode=PYTHON))
    assert (np.abs(theirs.mean(axis=0) - ours.mean(axis=0)) < 3.5 * ours.std(axis=0) / np.sqrt(150)).all()


@pytest.mark.slow
def test_knots_that_often_cross_are_named_and_others_are_not():
    table = simulated(TWO, 300, 0, [100, 8, 2, -4, 3.5, 5.5], [5, 0.5, 0.5, 0.5, 1.5, 1.5])
    fit = worlds.quick(worlds.named(worlds.read(table), TWO), "map")
    (share,) = re.findall(r"For about (\d+)% of people, knot1 and knot2 of A cross", " ".join(fit.warnings))
    assert int(share) / 100 == pytest.approx((table["true.A.knot1"] > table["true.A.knot2"]).mean(), abs=0.07)
    assert not two_knots("map").warnings


@pytest.mark.parametrize(("width", "overlap"), [(0.8, False), (2.2, True)])
def test_turns_that_overlap_get_a_note(width, overlap):
    curve = "linear~linear~flat:fixed"
    table = simulated(curve, 100, 0, [100, 9, 18, 3, 6, width, width], [5, 1, 1])
    fit = worlds.quick(worlds.named(worlds.read(table), curve))
    assert any("never has the slope of piece 2" in finding.text for finding in fit._findings) == overlap


@pytest.mark.slow
def test_a_gradual_turn_that_passes_for_a_spread_is_named_with_the_option_that_removes_it():
    values = {"A": [100, 5, 2, 4.5, 2.5]}, np.diag([25, 0.25, 0.25]), [[9.0]]
    data = worlds.read(worlds.frame(["linear~linear:fixed"], 1500, values=values))
    sharp = worlds.quick(worlds.named(data, "exact_knot"), "map")
    with worlds.quietly():
        assert sharp.robustness().loc[("gradual turns", "factor_sd[A.knot]"), "verdict"] == "moves"
    (note,) = (finding for finding in sharp._findings if "also support gradual turns" in finding.text)
    (advised,) = re.findall(r'curves="(.+?)"', note.text)
    assert advised == GRADUAL and note.level == "note" and "middle of a period" in note.text
    fit = worlds.quick(worlds.named(data, advised), "map")
    assert "knot variance" in worlds.topics(fit, "note")
    assert fit.summary().at["factor_mean[A.width]", "estimate"] == pytest.approx(2.5, abs=0.3)


@cache
def two_sharp_turns():
    return worlds.quick(worlds.named(worlds.read(worlds.frame(["fixed_knot"] * 2, 60)), "fixed_knot"), "map")


@pytest.mark.parametrize(
    ("moved", "curves"),
    [("A", "linear~linear:fixed fixed_knot"), ("B", "fixed_knot linear~linear:fixed"), ("AB", "linear~linear:fixed")],
)
def test_only_a_turn_whose_answers_moved_is_offered_as_gradual(moved, curves):
    fit, before, relaxed = two_sharp_turns(), {}, {}
    for name in "AB":
        row = f"factor_mean[{name}.knot]"
        before[row] = Value(*fit.summary().loc[row, list(Value._fields)])
        relaxed[row] = before[row]._replace(estimate=before[row].estimate + (name in moved))
    refit = Refit("gradual turns", ("A", "B"), (), before, relaxed, gain=50, gain_se=10, extra_parameters=2)
    (text,) = (x.text for x in internals.fit_of(replace(fit._record, refits=(refit,)))._findings if "gradual" in x.text)
    assert text.endswith(f"(--curves {curves}).") and "report that" not in text


@pytest.mark.parametrize(
    ("r_hats", "advice"),
    [
        ({"A.width": 1.03, "B.width": 1.3}, "try the curve 'fixed_knot' for B, since"),
        ({"A.width": 1.3, "B.slope1": 1.4}, "try the curve 'fixed_knot' for A, since"),
        ({"B.slope1": 1.4}, "simplify the model."),
    ],
)
def test_chains_that_disagree_on_a_width_name_the_turn_to_sharpen(r_hats, advice):
    fit = worlds.quick(worlds.named(two_sharp_turns().data, "linear~linear:fixed"), "map")
    table = fit.summary().assign(r_hat=1.0, ess_bulk=1000, ess_tail=1000)
    table.loc[[f"factor_mean[{name}]" for name in r_hats], "r_hat"] = list(r_hats.values())
    (finding,) = check_sampler(fit._record, table, {"": fit._record.spec})
    assert f"if it persists, {advice}" in finding.text


def test_a_second_mode_names_the_curve_with_two_knots():
    table = simulated("linear-linear-linear:fixed", 100, 0, [100, 6, 3, 6, 2.5, 6.5], [5, 0.2, 0.2, 0.2])
    fit = worlds.quick(worlds.named(worlds.read(table), "fixed_knot"))
    assert any("may bend twice: try the curve 'linear-linear-linear:fixed'." in text for text in fit.warnings)
    assert not worlds.quick(worlds.named(fit.data, "linear-linear-linear:fixed")).warnings


def test_a_boundary_names_the_factor_to_hold_common_and_that_cures_it():
    tables = [simulated("fixed_knot", 60, seed, [100, 5, 2, 4.5], [5, 0, 1]) for seed in range(6)]
    fits = [worlds.quick(worlds.named(worlds.read(table), "fixed_knot")) for table in tables]
    singular = [fit for fit in fits if "boundary" in worlds.topics(fit)]
    assert singular  # About half are, when a variance is truly zero.
    for fit in singular:
        assert any("common=['A.slope1']" in text for text in fit.warnings), fit.warnings
        held = worlds.quick(worlds.named(fit.data, "fixed_knot", common="A.slope1"))
        assert not held.warnings and held.n_parameters == fit.n_parameters - 3


@pytest.mark.parametrize("method", ["nuts", "map", "ml"])
def test_a_single_factor_that_varies_works_everywhere(method, tmp_path):
    curve = "flat-linear:4"
    model = worlds.named(worlds.read(simulated(curve, 40, 0, [100, -3], [5, 0])), curve, common="slope2")
    fit = worlds.sample(model, checks=True) if method == "nuts" else worlds.quick(model, method)
    slope, spread = fit.summary().loc[["factor_mean[A.slope2]", "factor_sd[A.intercept]"]].itertuples()
    assert abs(slope.estimate + 3) < 3 * slope.sd < 0.1 and spread.lower < 5 < spread.upper and not fit.warnings
    assert fit.common == ["A.slope2"] and fit.n_parameters == 4
    check_saving(fit, tmp_path)
    if method == "nuts":
        fit.report(tmp_path / "report.html")
        assert "the same slope2 for everybody" in (tmp_path / "report.html").read_text()


def test_a_fit_with_two_exact_knots_is_saved_whole(tmp_path):
    check_saving(two_knots("map"), tmp_path)


def test_known_knots_and_widths_do_not_depend_on_the_units_or_the_origin(tmp_path):
    name = "linear-linear~linear:2.5,exact"
    table = simulated(name, 80)
    years = worlds.quick(worlds.named(worlds.read(table), name), "map")
    data = worlds.read(table.assign(time=12 * table["time"] + 100), time_origin=100)
    months = worlds.quick(worlds.named(data, "linear-linear~linear:30,exact"), "map")
    rows = ["factor_mean[A.knot2]", "factor_mean[A.width2]", "duration[A.piece2]"]
    np.testing.assert_allclose(months.summary()["estimate"][rows], 12 * years.summary()["estimate"][rows], rtol=2e-3)
    check_saving(months, tmp_path)


def test_the_commands_take_curves_numbers_of_knots_and_common_factors(tmp_path, capsys):
    simulated(TWO, 120).to_csv(tmp_path / "data.csv", index=False)
    given = [str(tmp_path / "data.csv"), "--outcomes", "A", "--time", "time", "--id", "id", "--method", "ml"]
    given += ["--residuals", "independent"]
    pool = ["--knots", "0", "1", "2", "--curves", "linear-flat:4", "--out", str(tmp_path / "pool")]
    assert main(["compare", *given, *pool]) == 0 and f"Lowest BIC: {TWO}" in capsys.readouterr().out
    table = pd.read_csv(tmp_path / "pool/comparison.csv", index_col="model")
    assert table.index.tolist() == ["linear", "exact_knot", TWO, "linear-flat:4"]
    assert table.at[TWO, "minus2ll"] == pytest.approx(two_knots("ml").minus2ll, abs=0.01)
    model = ["--curves", "linear-flat:4", "--common", "A.slope1", "--no-report", "--out", str(tmp_path / "fit")]
    assert main(["fit", *given, *model]) == 0
    facts = json.loads((tmp_path / "fit/fit.json").read_text())
    assert (facts["curves"], facts["common"], facts["n_parameters"]) == ({"A": "linear-flat:4"}, ["A.slope1"], 4)


@pytest.mark.parametrize(
    ("options", "message"),
    [({"knots": [4]}, "from 0 to 3"), ({"curves": []}, "at least one"), ({"common": "slope9"}, "none of these")],
)
def test_a_comparison_that_cannot_work_is_refused(options, message):
    with pytest.raises(pb.InputError, match=message):
        pb.compare_curves(two_knots("ml").data, progressbar=False, **options)
