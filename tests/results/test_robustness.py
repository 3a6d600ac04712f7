import ast
import json
import re
from dataclasses import replace

import numpy as np
import pandas as pd
import pymc as pm
import pytest
import xarray as xr

import bayes_pblsgm as pb
from bayes_pblsgm.cli import main
from bayes_pblsgm.inference.search.warm_start import ModeFit
from bayes_pblsgm.results.checks import diagnosis
from bayes_pblsgm.results.checks.findings import Finding
from bayes_pblsgm.results.checks.influence import shifts
from bayes_pblsgm.results.record import Refit, Value
from bayes_pblsgm.results.refits import refitting
from bayes_pblsgm.results.refits.relaxations import FEWER_PEOPLE, RELAXATIONS, headline_quantities
from bayes_pblsgm.results.refits.variants import carried_over
from tests import internals, worlds

MEAN, SD = "factor_mean[A.knot]", "factor_sd[A.knot]"
_, GRADUAL, FIRST, AR1, CHANGING, _, SCALE = RELAXATIONS
SIGNS = {"linearisation", "shared visit", "precision"}


def one_outcome(knot_sd, n=200, seed=0, **options):
    values = worlds.population(["exact_knot"], knot_sd=knot_sd)
    return worlds.read(worlds.frame(["exact_knot"], n, seed, values=values, **options))


def checked(fit):
    """A copy, since the fit keeps its refits."""
    fit = internals.fit_of(replace(fit._record, refits=None))
    with worlds.quietly():
        fit.robustness()
    return fit


def said(fit):
    """But for the checks on the residuals, turns and scale that passed."""
    found = [finding for finding in fit._findings if finding.topic == "robustness"]
    return [x for x in found if x.level != "ok" or not re.search("residual|gradual|first visit|scale", x.text)]


def advised_curves(text):
    python, flags = re.search(r"curves=(.+?)(?: with sample\(\))? \(--curves ([\w ]+?)(?: --.*?)?\)", text).groups()
    assert np.atleast_1d(ast.literal_eval(python)).tolist() == flags.split()
    return flags.split()


def stop_refits(monkeypatch, error):
    def stop(*arguments):
        raise error

    monkeypatch.setattr(ModeFit, "from_scratch", stop)


@pytest.mark.slow
def test_widely_spread_knots_warn_with_both_values_and_advice_that_works(misled_fit, exact_fit):
    (finding,), table = said(misled_fit), misled_fit.robustness()
    fitted, relaxed = table.loc[("as fitted", SD)], table.loc[("exact knots", SD)]
    assert misled_fit.warnings == [finding.text] and relaxed["verdict"] == "moves"
    quoted = re.search(r"SD of the knots of A is ([\d.]+), not ([\d.]+\d)", finding.text).groups()
    assert list(map(float, quoted)) == pytest.approx([relaxed["estimate"], fitted["estimate"]], abs=0.005)
    assert not SIGNS & {finding.topic for finding in misled_fit.diagnose()}
    assert advised_curves(finding.text) == [exact_fit.curves["A"]] and not exact_fit.warnings
    followed = exact_fit.summary().loc[SD]
    assert relaxed["estimate"] == pytest.approx(followed["estimate"], abs=followed["sd"] / 2)


def test_the_move_and_the_gain_are_from_mode_to_mode(misled_fit):
    row = misled_fit.robustness().loc[("exact knots", SD)]
    linearised, exact = (worlds.quick(worlds.named(misled_fit.data, x), "map") for x in ("random_knot", "exact_knot"))
    # The refit takes a coarser grid, and a Newton step on a finer one.
    for column, fit in {"before": linearised, "estimate": exact}.items():
        assert row[column] == pytest.approx(fit.summary().at[SD, "estimate"], abs=0.05 * row["sd"])
    assert row["shift"] == pytest.approx((row["estimate"] - row["before"]) / misled_fit.summary().at[SD, "sd"])
    # No visit is near enough to the knot for the ramp to matter.
    assert row["gain"] == pytest.approx(linearised.minus2ll - exact.minus2ll, abs=0.05 * row["gain_se"])
    assert row["gain"] > 3 * row["gain_se"] > 0 and row["extra_parameters"] == 0


def test_sample_checks_once_and_issues_the_warning(misled_fit, monkeypatch):
    calls, search = [], ModeFit.from_scratch
    monkeypatch.setattr(ModeFit, "from_scratch", lambda model: calls.append(model) or search(model))
    monkeypatch.setattr("bayes_pblsgm.rounds.sampling_remedy", lambda *_, left=["more draws"]: left and left.pop())
    with pytest.warns(pb.FitWarning, match="exact_knot"):
        fit = worlds.named(misled_fit.data).sample(random_seed=1, progressbar=False)
    fit.robustness()
    assert len(calls) == 1


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize(("curve", "knot_sd"), [("random_knot", 0.3), ("fixed_knot", 0)])
def test_sound_fits_raise_no_alarm(curve, knot_sd, seed):
    fit = checked(worlds.quick(worlds.named(one_outcome(knot_sd, 300, seed), curve), "map"))
    assert len(said(fit)) == 1 and not {"robustness", "influence"} & worlds.topics(fit)


@pytest.mark.parametrize(("curve", "extra"), [("random_knot", 0), ("fixed_knot", 4)])
def test_a_quick_fit_checks_on_demand_and_keeps_the_result(exact_frame, curve, extra, tmp_path, monkeypatch):
    worlds.quick(worlds.named(worlds.read(exact_frame), curve, knot_smoothing=0)).save(tmp_path / "first.nc")
    fit = pb.load(tmp_path / "first.nc")
    assert not said(fit)
    with pytest.warns(pb.FitWarning, match="exact_knot"):
        table = fit.robustness()
    assert table.loc[("exact knots", SD), ["extra_parameters", "verdict"]].tolist() == [extra, "moves"]
    fit.save(tmp_path / "second.nc")
    stop_refits(monkeypatch, AssertionError())
    loaded = pb.load(tmp_path / "second.nc")
    pd.testing.assert_frame_equal(loaded.robustness(), table, check_exact=True)
    assert str(loaded) == str(fit) and "robustness" in worlds.topics(loaded)


def test_a_later_releases_relaxation_is_not_ignored(misled_fit, tmp_path):
    misled_fit.save(tmp_path / "fit.nc")
    tree = xr.load_datatree(tmp_path / "fit.nc")
    tree.attrs["bayes_pblsgm_fit"] = tree.attrs["bayes_pblsgm_fit"].replace("exact knots", "heavy tails")
    tree.to_netcdf(tmp_path / "later.nc", engine="h5netcdf")
    with pytest.raises(pb.InputError, match="later release, and uses heavy tails"):
        pb.load(tmp_path / "later.nc")


def test_only_the_assumptions_that_a_model_makes_are_relaxed(exact_frame):
    fit = checked(worlds.quick(worlds.named(worlds.read(exact_frame), "exact_knot", residuals="ar1"), "map"))
    assert sorted(refit.relaxation for refit in fit._record.refits) == sorted(
        [FEWER_PEOPLE, GRADUAL, FIRST, CHANGING, SCALE]
    )
    assert fit.robustness().at[(CHANGING, SD), "extra_parameters"] == 3


@pytest.mark.parametrize("error", [np.linalg.LinAlgError("singular"), KeyboardInterrupt()])
def test_a_refit_that_stops_never_costs_the_fit(misled_fit, monkeypatch, tmp_path, error):
    with monkeypatch.context() as patch:
        stop_refits(patch, error)
        fit = worlds.sample(worlds.named(misled_fit.data), checks=True)
    fit.save(tmp_path / "fit.nc")
    fit = pb.load(tmp_path / "fit.nc")
    assert fit.summary().equals(misled_fit.summary()) and [finding.level for finding in said(fit)] == ["note"] * 7
    assert all(re.search("did not finish.*(singular|interrupted)", finding.text) for finding in said(fit))
    assert "linearisation" in {finding.topic for finding in fit._findings}
    with pytest.warns(pb.FitWarning):
        pd.testing.assert_frame_equal(fit.robustness(), misled_fit.robustness())


def test_ctrl_c_on_demand_is_passed_on(misled_fit, monkeypatch):
    stop_refits(monkeypatch, KeyboardInterrupt())
    with pytest.raises(KeyboardInterrupt):
        checked(misled_fit)


def test_the_users_priors_are_carried_over(exact_frame):
    model = worlds.named(worlds.read(exact_frame), priors={SD: pb.Normal(0.4, 0.005), MEAN: pb.Normal(3.3, 0.002)})
    fit = checked(worlds.quick(model, "map"))
    assert fit.robustness().loc["exact knots", "estimate"].tolist() == pytest.approx([3.3, 0.4], abs=0.01)


@pytest.mark.slow
def test_potentials_are_said_to_be_left_behind(exact_frame):
    model = worlds.named(worlds.read(exact_frame))
    with model.pymc_model:
        pm.Potential("mine", pm.logp(pm.Normal.dist(3.5, 1), model.pymc_variable("A.knot")))
    warning, note = said(checked(worlds.quick(model, "map")))
    assert warning.level == "warning" and note.level == "note" and "(mine)" in note.text


def test_data_without_a_knot_leave_the_check_unsettled():
    fit = checked(worlds.quick(worlds.named(worlds.read(worlds.frame(["linear"], 100))), "map"))
    assert {finding.level for finding in said(fit)} == {"note"}
    assert "doubtful" in said(fit)[0].text and "slope change" in worlds.topics(fit)


@pytest.mark.slow
def test_many_knots_are_refitted_in_pairs_with_their_covariates_and_priors(monkeypatch):
    monkeypatch.setattr(refitting, "MOST_KNOTS", 2)  # So that three are many, which is quicker than four.
    curves, n = ["exact_knot", "linear", "fixed_knot", "fixed_knot"], 120
    people, effect = pd.DataFrame({"x": np.linspace(-2, 2, n)}), np.zeros((14, 1))
    effect[9] = 0.4
    values = worlds.population(curves, knot_sd=1.0)
    table = worlds.frame(curves, n, values=values, covariates=people, effect=effect)
    table.loc[table["x"] < -1, ["A", "C"]] = np.nan
    priors = {"effect[D.knot, x]": pb.Normal(0.1, 0.001), "effect[A.intercept, x]": pb.Normal(0, 1)}
    model = worlds.named(worlds.read(table, covariates=["x"]), ["random_knot", *curves[1:]], priors=priors)
    fit = checked(worlds.quick(model, "map"))
    assert list(dict.fromkeys(x.outcomes for x in fit._record.refits)) == [("A", "C"), ("A", "D"), ("C", "D")]
    relaxed = fit.robustness().loc["exact knots"]
    assert len(relaxed) == 12 and relaxed["estimate"].notna().all()
    assert relaxed.at["effect[D.knot, x]", "estimate"] == pytest.approx(0.1, abs=0.002)
    # Those who have A or C have a higher x, which alone would put C's mean knot 0.2 later.
    knot = "factor_mean[C.knot]"
    assert fit._record.refits[0].before[knot].estimate == pytest.approx(fit.summary().at[knot, "estimate"], abs=0.05)
    assert advised_curves(said(fit)[0].text) == curves and "--method nuts" not in said(fit)[0].text
    assert worlds.quick(worlds.named(fit.data, curves, priors=priors), "map").curves["A"] == "exact_knot"


def test_pairs_cover_eight_outcomes_and_keep_the_correlations_prior():
    model = worlds.named(worlds.read(worlds.frame(["random_knot"] * 8, 20)), priors={"knot_corr": pb.LKJ(2)})
    parts = [model.priors.spec.select(own) for own in refitting._parts(internals.stated(model).mixture)]
    assert {row for part in parts for row in headline_quantities(part)} == set(headline_quantities(model.priors.spec))
    assert carried_over(parts[0], model.priors)["knot_corr"] == pb.LKJ(5)


def test_the_residuals_are_checked_from_exact_knots_where_those_are_preferred(misled_fit):
    table = misled_fit.robustness()
    for name in (GRADUAL, FIRST, AR1, CHANGING):
        assert table.loc[name, "before"].equals(table.loc["exact knots", "estimate"])
        assert table.loc[name, "verdict"].to_dict() == {MEAN: "holds", SD: "moved before"}
    assert sum("beyond exact knots" in finding.text for finding in misled_fit.diagnose()) == 5


@pytest.mark.parametrize(
    ("cause", "option", "stated"),
    [
        (AR1, "ar1", {"residual_autocorr": {"A": {1: 0.6}}}),
        (CHANGING, "changing", {"residual_sd_at": {"A": {0: 0.5, 3.5: 2, 9: 0.7}}}),
    ],
)
def test_a_false_spread_is_traced_to_its_cause_with_advice_that_works(cause, option, stated):
    data = one_outcome(0, 600, **stated)
    quick = worlds.quick(worlds.named(data), "map")
    fit = checked(quick)
    verdicts = fit.robustness()["verdict"]
    assert "knot variance" not in worlds.topics(quick, "note") and verdicts[verdicts == "moves"].index.unique(
        0
    ).tolist() == [cause]
    (text,) = (finding.text for finding in said(fit) if finding.level == "warning")
    assert cause in text and f'Fit residuals="{option}" (--residuals {option}), and' in text
    followed = worlds.quick(worlds.named(data, residuals=option), "map")
    assert "knot variance" in worlds.topics(followed, "note")
    assert cause in next(refit for refit in fit._record.refits if refit.relaxation == GRADUAL).after
    relaxed, own = fit.robustness().loc[(cause, SD)], followed.summary().loc[SD]
    assert relaxed["estimate"] == pytest.approx(own["estimate"], abs=0.05 * own["sd"])


def test_a_refit_on_the_grid_reaches_the_mode_of_a_whole_search():
    data = one_outcome(1.0, 200, residual_autocorr={"A": {1: 0.6}})
    relaxed = checked(worlds.quick(worlds.named(data), "map")).robustness().loc[AR1]
    whole = worlds.quick(worlds.named(data, "exact_knot", residuals="ar1"), "map").summary().loc[relaxed.index]
    assert (abs(relaxed["estimate"] - whole["estimate"]) < 0.1 * whole["sd"]).all()
    np.testing.assert_allclose(relaxed["sd"], whole["sd"], rtol=0.1)


def test_an_undeclared_ceiling_comes_before_any_other_advice():
    fit = checked(worlds.quick(worlds.named(worlds.read(worlds.frame(["linear"], 200, ceiling=120))), "map"))
    texts = [finding.text for finding in said(fit) if finding.level == "warning"]
    assert texts and all("declare it first" in text for text in texts) and "--ceiling A=120" in fit.warnings[-1]


def made_up(name, after, before, relaxed):
    values = [{SD: Value(sd, 0.03, sd - spread, sd + spread)} for sd, spread in (before, relaxed)]
    return Refit(name, ("A",), after, *values, gain=50, gain_se=10, extra_parameters=1)


def test_all_warnings_give_the_same_advice(misled_fit):
    own = misled_fit.summary().at[SD, "estimate"]
    first = made_up("exact knots", (), (own, 0.06), (own + 1, 0.06))
    back = made_up(CHANGING, ("exact knots", AR1), (own + 1, 0.06), (own, 0.06))
    texts = internals.fit_of(replace(misled_fit._record, refits=(first, back))).warnings
    advice = 'curves="exact_knot", residuals=["ar1", "changing"] (--curves exact_knot --residuals ar1 changing)'
    assert len(texts) == 2 and all(advice in text for text in texts)


def test_small_steps_that_add_up_are_judged_against_the_fit(misled_fit):
    own, sd = misled_fit.summary().loc[SD, ["estimate", "sd"]]
    names, places = ["exact knots", GRADUAL, AR1, CHANGING], own + sd * np.array([0, 0.9, 1.8, 2.7, 2.9])
    steps = [made_up(x, tuple(names[:i]), (places[i], 0.06), (places[i + 1], 0.06)) for i, x in enumerate(names)]
    steps = [x._replace(before={SD: x.before[SD]._replace(sd=sd)}) for x in steps]
    fit = internals.fit_of(replace(misled_fit._record, refits=tuple(steps)))
    table = fit.robustness().xs(SD, level="parameter").loc[names]
    assert table["verdict"].tolist() == ["holds", "may move", "moves", "moved before"]
    assert table["total_shift"].tolist() == pytest.approx([0.9, 1.8, 2.7, 2.9])
    (text,) = (
        finding.text for finding in fit._findings if finding.topic == "robustness" and finding.level == "warning"
    )
    quoted = re.search(r"is ([\d.]+), not ([\d.]+) as fitted", text).groups()
    assert list(map(float, quoted)) == pytest.approx([places[3], own], abs=0.005)
    assert "(--curves exact_knot --residuals ar1)" in text  # A gradual turn is never advised.
    assert sum("estimates hold" in finding.text for finding in fit.diagnose()) == 1


@pytest.mark.parametrize(("reach", "verdict"), [(0.06, "holds"), (0.3, "moves")])
def test_a_clear_spread_that_may_now_be_zero_has_moved(misled_fit, reach, verdict):
    refit = made_up(AR1, ("exact knots",), (0.4, 0.06), (0.36, reach))
    assert (
        internals.fit_of(replace(misled_fit._record, refits=(refit,))).robustness().at[(AR1, SD), "verdict"] == verdict
    )


def with_slips(n_people, size):
    table = worlds.frame(["exact_knot"], n_people, values=worlds.population(["exact_knot"], knot_sd=0.3))
    slipped = table["id"].isin([7, 30]) & table["time"].between(3.5, 4.5)
    return table.assign(A=table["A"] + size * slipped), table[slipped]


def test_a_few_wrong_values_are_named_with_advice_that_works(tmp_path):
    table, slipped = with_slips(100, 25)
    fit = checked(worlds.quick(worlds.named(worlds.read(table)), "map"))
    (finding,) = (finding for finding in fit._findings if finding.topic == "influence")
    assert finding.level == "warning" and "rest unduly on 2 people" in finding.text
    assert "robustness" not in worlds.topics(fit)  # They are not taken for a changing SD.
    for row in slipped.itertuples():
        assert f"{row.id} (A is {row.A + 25:.6g} at time {row.time:.6g})" in finding.text
    fit.save(tmp_path / "fit.nc")
    assert str(pb.load(tmp_path / "fit.nc")) == str(fit)
    followed = checked(worlds.quick(worlds.named(worlds.read(table.drop(slipped.index))), "map"))
    assert not followed.warnings


def test_each_persons_influence_is_what_leaving_them_out_does():
    data = one_outcome(0.3, 100)
    fit = worlds.quick(worlds.named(data), "map")
    predicted, table = shifts(fit._lead_group)[:2], fit.summary().loc[[MEAN, SD]]
    for person in np.abs(predicted).argmax(axis=1):
        rest = worlds.quick(worlds.named(data.take(np.delete(np.arange(100), person))), "map")
        moved = (rest.summary().loc[table.index, "estimate"] - table["estimate"]) / table["sd"]
        np.testing.assert_allclose(predicted[:, person], moved, atol=0.3 * moved.abs().max())


@pytest.mark.parametrize(
    ("shift", "widening", "refit", "level", "kept"),
    [
        (0.5, 1, {}, "ok", set()),
        (0.5, 2, {}, "ok", {"shared visit", "precision"}),
        (1.2, 1, {}, "ok", {"shared visit", "precision"}),
        (1.7, 1, {}, "note", {"shared visit", "precision"}),
        (3, 1, {}, "warning", set()),
        (3, 1, {"gain": 5}, "note", {"shared visit", "precision"}),
        (3, 1, {"extra_parameters": 15}, "note", {"shared visit", "precision"}),
        (3, 1, {"doubts": ("multimodal",)}, "warning", set()),
        (0.5, 1, {"doubts": ("multimodal",)}, "note", SIGNS),
    ],
)
def test_cheap_signs_stay_unless_the_refit_settles_them(misled_fit, monkeypatch, shift, widening, refit, level, kept):
    monkeypatch.setattr(diagnosis, "check_knots", lambda *_: [Finding(topic, "warning", "") for topic in SIGNS])
    before = {row: Value(*misled_fit.summary().loc[row].iloc[:4]) for row in (MEAN, SD)}
    mean = before[MEAN]
    relaxed = before | {MEAN: mean._replace(estimate=mean.estimate + shift * mean.sd, sd=widening * mean.sd)}
    made = Refit("exact knots", ("A",), (), before, relaxed, gain=30, gain_se=10)._replace(**refit)
    fit = internals.fit_of(replace(misled_fit._record, refits=(made,)))
    assert [finding.level for finding in said(fit)] == [level]
    assert SIGNS & worlds.topics(fit) == kept and ("doubtful" in said(fit)[0].text) == ("doubts" in refit)


def test_a_mode_far_from_the_posterior_mean_is_no_move(misled_fit):
    elsewhere = {row: Value(*misled_fit.summary().loc[row].iloc[:4].add([1, 0, 1, 1])) for row in (MEAN, SD)}
    made = Refit("exact knots", ("A",), (), elsewhere, elsewhere, gain=30, gain_se=10)
    (finding,) = said(internals.fit_of(replace(misled_fit._record, refits=(made,))))
    assert finding.level == "note" and "settles nothing" in finding.text


@pytest.mark.slow
def test_the_command_checks_after_nuts_only(exact_frame, tmp_path):
    exact_frame.to_csv(tmp_path / "data.csv", index=False)
    out = tmp_path / "out"
    command = ["fit", str(tmp_path / "data.csv"), "--outcomes", "A", "--time", "time", "--id", "id", "--seed", "1"]
    command += ["--curves", "random_knot", "--no-report", "--overwrite", "--out", str(out)]
    assert main(command) == 0
    table, fit = pd.read_csv(out / "robustness.csv", index_col=[0, 1]), pb.load(out / "fit.nc")
    pd.testing.assert_frame_equal(table.fillna({"verdict": ""}), fit.robustness(), check_dtype=False)
    assert "--curves exact_knot" in json.loads((out / "fit.json").read_text())["warnings"][0]
    for option in (["--no-checks"], ["--method", "map"]):
        assert main([*command, *option]) == 0
        assert not (out / "robustness.csv").exists() and pb.load(out / "fit.nc")._record.refits is None


def test_comparisons_and_studies_check_only_if_asked(exact_frame, tmp_path):
    from bayes_pblsgm.curve_comparison import fit_by
    from bayes_pblsgm.study.performance import read_cells

    sampling = {"draws": 50, "tune": 50, "chains": 1, "progressbar": False}
    assert fit_by(worlds.named(worlds.read(exact_frame)), "nuts", **sampling)._record.refits is None
    mean, psi, theta = worlds.population(["exact_knot"], knot_sd=1.0)
    wide = pb.study.Condition("wide", mean=mean, factor_cov=psi, residual_cov=theta, times=range(10), n_people=200)
    options = {"replications": 1, "methods": "nuts", "workers": 0, **sampling}
    for checks in (False, True):
        pb.study.run(wide, tmp_path / str(checks), checks=checks, **options)
        ((*_, results),) = read_cells(tmp_path / str(checks))
        assert ("robustness" in results[0]["warnings"]) == ("verdicts" in results[0]) == checks
    with pytest.raises(pb.InputError, match="with checks"):
        pb.study.run(wide, tmp_path / "False", checks=True, **options)


@pytest.mark.slow
@worlds.needs_shared
def test_the_published_model_of_ecls_k_warns_with_the_exact_sds():
    data = pb.read_data(worlds.SHARED / "data/ecls_k.csv", ["R", "M"], "T", "ID", time_origin=60)
    (text,) = worlds.sample(worlds.named(data), checks=True).warnings
    quoted = [re.search(rf"SD of the knots of {name} is ([\d.]+), not (\d\.\d)", text).groups() for name in "RM"]
    assert np.array(quoted, float) == pytest.approx(np.array([[8.0, 4.5], [8.3, 6.0]]), abs=0.25)
