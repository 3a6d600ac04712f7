"""The default's choice of knots and residuals, on data whose true model is known."""

import json
import pickle
import re
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import bayes_pblsgm as pb
from bayes_pblsgm import selection
from bayes_pblsgm.cli import main
from bayes_pblsgm.inference.search.warm_start import ModeFit
from bayes_pblsgm.results.checks.visits import lies_between_waves
from bayes_pblsgm.results.refits.relaxations import FEWER_PEOPLE
from tests import internals, worlds

EXACT = ["exact_knot"]
AR1, CHANGING = {"residual_autocorr": {"A": {1: 0.6}}}, {"residual_sd_at": {"A": {0: 0.6, 9: 1.8}}}
KNOT, SD = "factor_mean[A.knot]", "factor_sd[A.knot]"


def frame(knot_sd=1.0, curves=EXACT, n=300, seed=1, **options):
    return worlds.frame(curves, n, seed, values=worlds.population(curves, knot_sd=knot_sd), **options)


def chosen(table, curves="auto", read=None, **options):
    choice = pb.GrowthModel(worlds.read(table, **read or {}), curves, **options)._selector.choose()
    return next(step.model for step in choice.steps if step.chosen)


@pytest.fixture(scope="module")
def model():
    return pb.GrowthModel(worlds.read(frame(**AR1, **CHANGING)))


@pytest.fixture(scope="module")
def fit(model):
    return worlds.sample(model, checks=True)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("knot_sd", "truth", "expected"),
    [
        (0.25, {}, "random_knot"),
        (1.0, {}, "exact_knot"),
        (1.0, AR1, "exact_knot, ar1"),
        (1.0, CHANGING, "exact_knot, changing"),
        (0.25, AR1, "random_knot, ar1"),
    ],
)
def test_it_mostly_finds_the_true_model(knot_sd, truth, expected):
    """AIC adds an idle kind of residuals about one time in ten."""
    found = [chosen(frame(knot_sd, seed=seed, **truth)) for seed in range(5)]
    assert found.count(expected) >= 3
    assert all({*expected.split(", ")[1:]} <= {*name.split(", ")} for name in found)


@pytest.mark.parametrize(
    ("knot", "jitter", "expected"), [(3.5, 0.25, True), (3.5, 0.5, False), (4, 0, False), (20, 0, False)]
)
def test_only_a_knot_in_a_gap_between_waves_gets_the_wider_tolerance(knot, jitter, expected):
    spec = worlds.named(worlds.read(frame(jitter=jitter))).priors.spec
    assert lies_between_waves(spec, 0, knot) == expected


def test_the_first_answer_is_right_and_raises_no_alarm(fit):
    assert fit.curves == {"A": "exact_knot"} and fit.converged and fit.warnings == []
    truth = {KNOT: 3.5, SD: 1.0, "factor_sd[A.slope1]": 1.0, "factor_sd[A.slope2]": 1.0, "residual_autocorr[A, 1]": 0.6}
    table = fit.summary().loc[list(truth)]
    assert (abs(table["estimate"] - pd.Series(truth)) < 3 * table["sd"]).all()


def test_every_method_and_the_priors_share_one_choice(model, fit, monkeypatch):
    monkeypatch.delattr(selection._Search, "run")
    quick = [worlds.quick(model, method) for method in ("map", "ml")]
    assert all(own.selection().equals(fit.selection()) and own.n_parameters == fit.n_parameters for own in quick)
    assert "autocorr_logit[A]" in model.priors
    assert "autocorr_logit[A]" in model.pymc_model.coords["mean_name"]
    assert dict(pickle.loads(pickle.dumps(model)).priors) == dict(model.priors)


def test_the_choice_is_deterministic(model, fit):
    assert pb.GrowthModel(model.data)._selector.choose().steps == model._selector.choose().steps


def test_the_stated_options_repeat_the_fit(model, tmp_path, capsys):
    ours = worlds.quick(model, "map")
    python, flags = re.search(r"To repeat it, give (.*?) \((.*?)\)\.", " ".join(repr(ours).split())).groups()
    again = worlds.quick(eval(f"pb.GrowthModel(model.data, {python})"), "map")
    pd.testing.assert_frame_equal(again.summary(), ours.summary())
    assert again.selection()["chosen"].tolist() == [True] and "To repeat" not in repr(again)

    frame(**AR1, **CHANGING).to_csv(file := tmp_path / "data.csv", index=False)
    command = ["fit", str(file), "--outcomes", "A", "--time", "time", "--id", "id", "--method", "map", "--no-report"]
    for folder, options in (("default", []), ("named", flags.split())):
        main([*command, "--out", str(tmp_path / folder), *options])
    default, named = (pd.read_csv(tmp_path / folder / "estimates.csv") for folder in ("default", "named"))
    pd.testing.assert_frame_equal(default, named)
    assert pd.read_csv(tmp_path / "default/selection.csv")["model"].tolist() == ours.selection().index.tolist()
    assert flags in json.loads((tmp_path / "default/fit.json").read_text())["choice"]
    assert capsys.readouterr().out.startswith("Growth model by MAP: A exact_knot; residuals ar1 and changing")


def test_each_step_is_the_named_models_own_map_fit(model, fit):
    table = fit.selection()
    assert (table.index[0], table.index[-1]) == ("random_knot", "exact_knot, ar1, changing")
    assert table["chosen"].tolist() == [False] * (len(table) - 1) + [True]
    for name in ("random_knot", "exact_knot", "exact_knot, ar1", table.index[-1]):
        curve, *kinds = name.split(", ")
        own = worlds.quick(worlds.named(model.data, curve, residuals=kinds), "map")
        assert table.at[name, "n_parameters"] == own.n_parameters
        assert table.at[name, "aic"] == pytest.approx(own.aic, abs=0.3)
        rows = own.summary().loc[[KNOT, SD]]
        assert (abs(table.loc[name, [KNOT, SD]] - rows["estimate"]) < 0.1 * rows["sd"]).all()


def test_the_choice_is_saved(fit, tmp_path):
    fit.save(tmp_path / "fit.nc")
    loaded = pb.load(tmp_path / "fit.nc")
    pd.testing.assert_frame_equal(loaded.selection(), fit.selection())
    assert repr(loaded) == repr(fit) and dict(loaded.priors) == dict(fit.priors)


def test_the_checks_go_on_from_the_choices_fits(model, monkeypatch):
    own = worlds.quick(model, "map")
    monkeypatch.setattr(ModeFit, "from_scratch", None)
    monkeypatch.setattr(ModeFit, "nearby", None)
    table = own.robustness().drop(FEWER_PEOPLE, level="model", errors="ignore")  # The choice has no such fit.
    assert set(table.index.unique("model")) == {
        "as fitted",
        "gradual turns",
        "a shift at the first visit",
        "a curved scale",
    }
    assert "failed" not in set(table["verdict"])


def test_the_checks_do_not_send_the_user_from_knots_that_the_default_kept():
    own = worlds.quick(pb.GrowthModel(worlds.read(frame(0.25))), "map")
    own.robustness()
    first, *others = own._record.refits
    far = {row: x._replace(estimate=x.estimate + 3 * first.before[row].sd) for row, x in first.before.items()}
    refits = (first._replace(relaxed=far, gain=50, gain_se=10), *others)
    assert own.curves == {"A": "random_knot"} and internals.fit_of(replace(own._record, refits=refits)).warnings == []
    assert "exact_knot" in internals.fit_of(replace(own._record, refits=refits, choice=None)).warnings[0]


def test_the_report_is_ready_for_a_paper(fit, tmp_path):
    fit.report(tmp_path / "report.html")
    page = (tmp_path / "report.html").read_text(encoding="utf-8")
    assert re.findall(r'<section id="(\w+)"', page)[:4] == ["findings", "figures", "selection", "diagnostics"]
    methods, table = page.partition('id="methods"')[2], fit.summary()
    assert f"R-hat was at most {table['r_hat'].max():.3f}" in methods and f"{table['ess_tail'].min():,.0f}" in methods
    assert "The default chose exact knots" in methods and "of them changed a headline estimate" in methods
    assert "chi priors" in methods and "random_knot (the published model)" in page


@pytest.mark.parametrize("curve", ["random_knot", "fixed_knot", "linear"])
def test_a_textbook_model_stays_as_named(model, curve, monkeypatch):
    monkeypatch.delattr(selection._Search, "run")
    own = worlds.quick(pb.GrowthModel(model.data, curve))
    assert own.curves == {"A": curve} and not len(own.summary().filter(regex="autocorr|sd_at", axis=0))
    assert own.selection().loc[curve, "aic"] == own.aic


def test_each_half_of_the_choice_can_be_named():
    table = frame(**AR1, **CHANGING)
    assert chosen(table, residuals="independent") == "exact_knot"
    assert chosen(table, residuals="changing") == "exact_knot, changing"
    assert chosen(table, "exact_knot") == "exact_knot, ar1, changing"
    assert chosen(table, "fixed_knot", residuals="auto").startswith("fixed_knot, ar1")


def test_options_for_a_kind_of_residuals_bring_it_in():
    data = worlds.read(frame())
    assert "log_sd_change[A, 1]" in pb.GrowthModel(data, sd_flexibility=1).priors
    assert pb.GrowthModel(data, priors={"autocorr_logit[A]": pb.Normal(0, 1)}).priors["autocorr_logit[A]"].sigma == 1


def test_the_choice_keeps_to_the_users_priors():
    table = worlds.quick(pb.GrowthModel(worlds.read(frame()), priors={"A.knot": pb.Uniform(4.2, 5)}), "map").selection()
    assert (table[KNOT] > 4.2).all()


def test_bad_options_are_refused_before_any_fit(monkeypatch):
    monkeypatch.delattr(selection._Search, "run")
    data = worlds.read(frame(n=30))
    for options, match in (
        ({"residuals": ["auto", "ar1"]}, "Unknown residuals 'auto'"),
        ({"priors": {"A.nought": pb.Normal(0, 1)}}, "no prior named"),
        ({"residuals": "independent", "sd_flexibility": 2}, "needs residuals"),
    ):
        with pytest.raises(pb.InputError, match=match):
            pb.GrowthModel(data, **options)
    with pytest.raises(pb.InputError, match="'auto' chooses a curve to fit"):
        pb.simulate(*worlds.population(EXACT), range(10), n_people=5, curves="auto")


def test_log_likelihood_takes_the_residuals_that_it_is_given(model):
    values = worlds.population(EXACT, knot_sd=1.0)
    for kinds, serial in (([], {}), (["ar1"], AR1)):
        expected = worlds.named(model.data, EXACT, residuals=kinds).log_likelihood(*values, **serial)
        np.testing.assert_array_equal(model.log_likelihood(*values, **serial), expected)


@pytest.mark.parametrize("seed", range(3))
def test_residuals_do_not_stand_in_for_a_practice_effect(seed):
    own = worlds.quick(pb.GrowthModel(worlds.read(frame(seed=seed, first_visit_effect={"A": -4}))), "map")
    steps = own.selection()
    assert steps.at["exact_knot, changing", "aic"] < steps.at["exact_knot", "aic"] - 10
    assert steps.index[-1] == "exact_knot" and "stand in for the shape" in " ".join(repr(own).split())


def test_a_practice_effect_does_not_hide_real_autocorrelation():
    assert "ar1" in chosen(frame(first_visit_effect={"A": -4}, **AR1))


def test_residuals_do_not_stand_in_for_a_gradual_turn():
    _, psi, theta = worlds.population(EXACT, knot_sd=0.5, noise=0.1)
    values = {"A": [100, 6, 0, 2.5, 4.5]}, psi, theta
    table = worlds.frame(["linear~linear:exact"], 300, 1, values=values)
    steps = worlds.quick(pb.GrowthModel(worlds.read(table), "exact_knot"), "map").selection()
    assert steps.filter(regex="^exact_knot, (ar1|changing)$", axis=0)["aic"].min() < steps.at["exact_knot", "aic"] - 10
    assert steps.index[-1] == "exact_knot"


def test_residuals_do_not_stand_in_for_a_spread_that_a_named_curve_lacks():
    choice = pb.GrowthModel(worlds.read(frame()), "fixed_knot", residuals="auto")._selector.choose()
    aic = {step.model: step.aic for step in choice.steps}
    assert aic["fixed_knot, ar1"] < aic["fixed_knot"] - 10 and choice.kinds == ()


def test_groups_get_one_model():
    table = pd.concat(
        [frame(0.25, n=150).assign(g="a"), frame(n=150, seed=2, **AR1).assign(g="b", id=lambda x: x["id"] + 150)]
    )
    own = worlds.quick(pb.GrowthModel(worlds.read(table, covariates=["g"]), by="g"), "map")
    assert own.curves == {"A": "exact_knot"} and "residual_autocorr[a, A, 1]" in own.summary().index
    assert own.selection()["aic"].iloc[-1] == pytest.approx(own.aic, abs=0.5)
    assert "factor_sd[b, A.knot]" in own.selection() and "in group b" in " ".join(repr(own).split())


def test_classes_are_chosen_together(tmp_path):
    _, psi, theta = worlds.population(EXACT, knot_sd=1.0)
    values = [{"A": [100, 5, 1, 4.5]}, {"A": [130, 2]}], [psi, psi[:2, :2]], theta
    table = pb.simulate(
        *values,
        range(10),
        n_people=300,
        jitter=0.25,
        classes=["exact_knot", "linear"],
        class_share=[0.6, 0.4],
        random_seed=1,
        **AR1,
    )
    own = worlds.quick(pb.GrowthModel(worlds.read(table), classes=["auto", "linear"], starts=6), "map")
    assert own.selection().index[0] == "random_knot / linear" and own.selection().index[-1].startswith(
        "exact_knot / linear, ar1"
    )
    assert own.selection()["aic"].iloc[-1] == pytest.approx(own.aic, abs=1)
    own.save(tmp_path / "fit.nc")
    assert "--classes exact_knot linear --residuals ar1" in " ".join(repr(pb.load(tmp_path / "fit.nc")).split())


@pytest.mark.slow
def test_of_three_outcomes_only_those_that_need_it_get_exact_knots():
    mean, psi, theta = worlds.population(EXACT * 3, knot_sd=1.0)
    scale = np.where(np.arange(12) == 11, 0.2, 1)
    table = worlds.frame(EXACT * 3, 300, 1, values=(mean, psi * np.outer(scale, scale), theta))
    own = worlds.quick(pb.GrowthModel(worlds.read(table), residuals="independent"), "map")
    assert own.curves == {"A": "exact_knot", "B": "exact_knot", "C": "random_knot"}
    assert "for each outcome alone" not in " ".join(repr(own).split())
    assert own.selection()["aic"].iloc[-1] == pytest.approx(own.aic, abs=0.5)


@pytest.mark.slow
def test_four_outcomes_are_judged_one_at_a_time():
    mean, psi, theta = worlds.population(EXACT * 4, knot_sd=1.0)
    scale = np.where(np.arange(16) == 11, 0.2, 1)
    table = worlds.frame(EXACT * 4, 300, 1, values=(mean, psi * np.outer(scale, scale), theta))
    choice = pb.GrowthModel(worlds.read(table), residuals="independent")._selector.choose()
    assert choice.exact == ("A", "B", "D") and "for each outcome alone" in choice.basis


@pytest.mark.slow
def test_a_ceiling_is_not_taken_for_changing_residuals():
    table = frame(**AR1)
    top = table["A"].quantile(0.8)
    model = pb.GrowthModel(worlds.read(table.assign(A=table["A"].clip(upper=top)), ceiling={"A": top}))
    choice = model._selector.choose()
    assert choice.steps[-1].model == "exact_knot, ar1"
    assert choice.steps[-1].estimates[SD] == pytest.approx(1, abs=0.25)


def test_weights_do_not_buy_idle_residuals():
    """Uneven weights make an idle parameter gain several times more than AIC charges."""
    weights = np.random.default_rng(0).lognormal(0, 1.2, 301)
    found = [chosen(frame(seed=seed).assign(w=lambda x: weights[x["id"]]), read={"weights": "w"}) for seed in range(5)]
    assert sum("," in name for name in found) <= 2


def test_a_candidate_that_fails_is_listed_and_not_chosen(monkeypatch):
    def nearby(self, model, original=ModeFit.nearby):
        if model.mixture.classes[0].serial.gap:
            raise FloatingPointError("no way up")
        return original(self, model)

    monkeypatch.setattr(ModeFit, "nearby", nearby)
    steps = worlds.quick(pb.GrowthModel(worlds.read(frame(**AR1, **CHANGING))), "map").selection()
    assert steps.index[-1] == "exact_knot, changing" and "no way up" in steps.at["exact_knot, ar1", "remark"]


def test_comparisons_hold_the_residuals_the_same(model):
    table = pb.compare_curves(model.data, "map", curves=["linear", "fixed_knot", "auto"], progressbar=False).loc["A"]
    assert set(table["residuals"]) == {"ar1 and changing"}
    assert table["n_parameters"].tolist() == [6 + 4, 11 + 4, 15 + 4]
    assert "residuals" not in pb.compare_curves(model.data, curves=["linear", "fixed_knot"], progressbar=False)


def test_a_table_of_ones_own_fits_shows_that_their_residuals_differ(model):
    fits = {"default": worlds.quick(model, "map"), "line": worlds.quick(pb.GrowthModel(model.data, "linear"), "map")}
    with pytest.warns(pb.FitWarning, match="does not compare their curves alone"):
        assert pb.compare(fits)["residuals"].tolist() == ["ar1 and changing", "independent"]


@pytest.mark.slow
def test_a_study_chooses_in_each_data_set(tmp_path):
    mean, psi, theta = worlds.population(EXACT, knot_sd=1.0)
    condition = pb.study.Condition(
        "c", mean=mean, factor_cov=psi, residual_cov=theta, times=range(10), n_people=200, jitter=0.25, **AR1
    )
    table = pb.study.run(
        condition, tmp_path, replications=2, curves="auto", methods="map", workers=0, progressbar=False
    )
    assert abs(table.set_index("parameter").loc[[SD, "residual_autocorr[A, 1]"], "bias"]).max() < 0.2
