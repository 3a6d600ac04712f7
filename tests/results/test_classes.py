"""Fits with latent classes, from the search to the report."""

import json
from dataclasses import replace
from functools import cache

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy.special import softmax

import bayes_pblsgm as pb
from bayes_pblsgm.cli import main
from bayes_pblsgm.inference.mcmc import nuts
from bayes_pblsgm.inference.mcmc.sampler import Sampler
from bayes_pblsgm.inference.search.relabel import is_ambiguous, match
from bayes_pblsgm.study.performance import read_cells
from bayes_pblsgm.study.replication import read_simulated, seeds
from tests import dense, worlds
from tests.plots.drawn import legend_names

NEVER = ["exact_knot", "linear"]
MEANS = [{"A": [100, 5, 2, 4.5]}, {"A": [100, 5]}]
COVARIANCES = [worlds.population([curve], knot_sd=0.8)[1] for curve in NEVER]
LINES = [{"A": [100, 1]}, {"A": [104, 5]}]
LINE = worlds.population(["linear"])[1] * 0.5
TRUTH = {"class_share[2]": 1 / 3, "factor_mean[1, A.knot]": 4.5, "factor_sd[1, A.knot]": 0.8, "odds_ratio[2, x]": 2}


def simulated(means, covariances, classes, shares, n=200, seed=0, noise=1.0, **options):
    design = {"n_people": n, "jitter": 0.25, "classes": classes, "class_share": shares, "random_seed": seed}
    return pb.simulate(means, covariances, noise, range(10), **design, **options)


@cache
def never_frame():
    people = pd.DataFrame({"x": np.random.default_rng(0).normal(3, 1, 450)})
    return simulated(MEANS, COVARIANCES, NEVER, [2 / 3, 1 / 3], 450, covariates=people, odds_ratio={"x": 2})


@cache
def never_fit(method):
    model = worlds.named(worlds.read(never_frame(), covariates=["x"]), classes=NEVER, membership="x", starts=12)
    return worlds.sample(model, checks=True) if method == "nuts" else worlds.quick(model, method)


@cache
def lines_frame():
    return simulated(LINES, LINE, ["linear"] * 2, [0.6, 0.4])


def lines_model(table=None, read=(), **options):
    data = worlds.read(lines_frame() if table is None else table, **dict(read))
    return worlds.named(data, "linear", **{"classes": 2, "starts": 12} | options)


def errors(fit, truth):
    table = fit.summary().loc[list(truth)]
    return ((table["estimate"] - list(truth.values())) / table["sd"]).abs()


@pytest.mark.slow
@pytest.mark.parametrize("method", ["nuts", "map", "ml"])
def test_people_who_never_turn_are_found_without_an_alarm(method):
    fit = never_fit(method)
    assert isinstance(fit, pb.Fit) and fit.converged and not fit.warnings
    assert errors(fit, TRUTH).max() < 3 and fit.n_parameters == 15 + 6 + 2
    assert fit.curves == {"A": "exact_knot / linear"} and "residual SD" not in str(fit)
    truth = never_frame().groupby("id")["true.class"].first()
    assert (fit.membership().idxmax(axis=1).to_numpy() == truth).mean() > 0.93
    np.testing.assert_allclose(
        fit.summary()["sd"][list(TRUTH)], never_fit("nuts").summary()["sd"][list(TRUTH)], rtol=0.15
    )


def test_membership_entropy_and_the_deviance_follow_from_a_dense_computation():
    fit = worlds.quick(lines_model(), "ml")
    shares = fit.summary()["estimate"].filter(like="class_share").to_numpy()
    own = [dense.log_likelihood(fit.data, ["linear"], *dense.values_at_mode(fit.part(c))[0]) for c in (1, 2)]
    joint = np.transpose(own) + np.log(shares)
    expected = softmax(joint, axis=1)
    np.testing.assert_allclose(fit.membership(), expected, atol=1e-9)
    assert fit.minus2ll == pytest.approx(-2 * np.logaddexp(*joint.T).sum(), abs=1e-6)
    assert fit.bic == pytest.approx(fit.minus2ll + 13 * np.log(200)) and fit.part(1).minus2ll is None
    assert fit.entropy == pytest.approx(1 + (expected * np.log(expected)).sum() / (200 * np.log(2)))
    first = expected[:, 0] > 0.5
    np.testing.assert_allclose(fit.classification().loc[1], [*expected[first].mean(axis=0), first.sum()])
    assert shares[0] == pytest.approx(expected[:, 0].mean(), abs=1e-3)  # As at any maximum.


def test_one_class_is_the_plain_model():
    one, plain = (worlds.quick(lines_model(classes=x, starts=None)) for x in (1, None))
    assert one.summary().equals(plain.summary()) and one.minus2ll == plain.minus2ll and one.entropy is None
    assert (one.membership() == 1).all().all() and one.classification().loc[1, "n_people"] == 200


def test_people_and_predictions_average_over_the_classes():
    fit, times = never_fit("nuts"), [0, 4, 9]
    chances = fit.membership()[1]
    unsure = (chances - 0.5).abs().idxmin()
    own = [fit.part(c).predict(times, people=never_frame().query(f"id == {unsure}"))["estimate"] for c in (1, 2)]
    mixed = fit.predict(times, people=[unsure])
    expected = chances[unsure] * own[0] + (1 - chances[unsure]) * own[1]
    np.testing.assert_allclose(mixed["estimate"], expected, atol=0.15 * mixed["sd"].max())
    assert fit.people(unsure).set_index("factor")["probability"][
        ["intercept", "knot", "slope"]
    ].tolist() == pytest.approx([1, chances[unsure], 1 - chances[unsure]])
    late = fit.groups("x", [5]).xs("class_share", level="factor")["estimate"].to_numpy()
    curves = [fit.part(c).predict(times)["estimate"] for c in (1, 2)]
    np.testing.assert_allclose(fit.predict(times, covariates={"x": 5})["estimate"], late @ curves, atol=0.03)
    noisy, last = fit.predict([9], noise=True), never_frame().query("time > 8.5")["A"]
    assert late[1] > 0.5 and noisy["sd"].item() == pytest.approx(last.std(), rel=0.1)
    assert fit.residuals()["residual"].std() == pytest.approx(0.85, abs=0.06)


def test_a_new_person_with_a_fitted_persons_id_is_judged_by_their_own_values():
    fit, table = never_fit("ml"), never_frame()
    turning, straight = (int(fit.membership()[c].idxmax()) for c in (1, 2))
    found = fit.membership(table.query(f"id == {straight}").assign(id=turning))
    np.testing.assert_allclose(found, fit.membership(straight), atol=1e-4)


def test_loo_and_arviz_see_the_mixture():
    fit, alone = never_fit("nuts"), worlds.sample(worlds.named(never_fit("nuts").data, "linear"), draws=100)
    draw = fit.idata.posterior.isel(chain=1, draw=7)
    by_class = [draw.sel(latent_class=c) for c in (1, 2)]
    means = [{"A": x["factor_mean"].dropna("mean").values} for x in by_class]
    covariances = [x["factor_cov"].dropna("factor", how="all").dropna("factor_bis").values for x in by_class]
    stated = {"class_share": draw["class_share"].values, "odds_ratio": {"x": by_class[1]["odds_ratio"].item()}}
    model = worlds.named(fit.data, classes=NEVER, membership="x")
    expected = model.log_likelihood(means, covariances, draw["residual_cov"].values, **stated)
    np.testing.assert_allclose(fit.idata.log_likelihood["y"].isel(chain=1, draw=7), expected, atol=0.03)
    with worlds.quietly():
        table = pb.compare({"one": alone, "two": fit})
    assert table.index[0] == "two" and table.loc["two", "smallest_share"] == pytest.approx(1 / 3, abs=0.06)


def test_draws_whose_labels_have_swapped_are_put_back(monkeypatch):
    plain, run = worlds.sample(lines_model(), draws=100), Sampler.run

    def swapping(self, *arguments, **options):
        x, statistics, *_ = run(self, *arguments, **options)
        x[1] = [self._targets[0].optimum.objective.reordered(point, np.array([1, 0])) for point in x[1]]
        return nuts.Samples(x, statistics)

    monkeypatch.setattr(Sampler, "run", swapping)
    swapped = worlds.sample(lines_model(), draws=100)
    pd.testing.assert_frame_equal(swapped.summary(), plain.summary())
    assert "25% of the draws had swapped" in " ".join(str(swapped.diagnose()).split())


def test_only_classes_of_one_kind_are_matched_and_size_is_no_likeness():
    rng = np.random.default_rng(0)
    reference, other = (softmax(3 * rng.normal(size=(3, 200)), axis=0) for _ in range(2))
    assert match(reference, reference[[2, 0, 1]], [0, 0, 0]).tolist() == [1, 2, 0]
    assert match(reference, reference[[2, 1, 0]], [0, 0, 2])[2] == 2
    assert not is_ambiguous(reference, 0.5 * reference + 0.1, [0, 0, 0]) and is_ambiguous(reference, other, [0, 0, 2])
    assert not is_ambiguous(reference, other, [0, 1, 2])


def test_classes_that_are_not_there_are_doubted():
    model = lines_model(worlds.frame(["linear"], 200))
    assert "one class" in worlds.topics(worlds.quick(model))
    assert {"labels", "separation", "one class"} <= worlds.topics(worlds.sample(model, draws=100))


def test_no_class_collapses_onto_outliers_who_are_named():
    table = lines_frame().assign(A=lambda x: x["A"] + 150 * (x["id"] == 7) * np.sin(3 * x["time"]))
    with pytest.raises(pb.InputError, match="such as 7: check their values"):
        lines_model(table).fit_ml()
    assert not worlds.quick(lines_model(table.query("id != 7"))).warnings


@pytest.mark.parametrize("method", ["map", "ml"])
def test_people_whose_values_do_not_scatter_are_named_and_nobody_else(method):
    table = lines_frame().copy()
    table.loc[table["id"] <= 40, "A"] = 100 + table["id"] / 10 + (2 + np.sin(table["id"])) * table["time"]
    assert any("40 people (1, 2, 3, 4, 5 and 35 more)" in x for x in worlds.quick(lines_model(table), method).warnings)


def test_a_start_that_overshoots_to_vanishing_residuals_is_no_better_fit():
    (item,) = pb.study.conditions("some-never-turn")
    rng, seed = seeds(0, item.name, 13)  # One of this seed's starts steps to a residual SD of 1e-22.
    with worlds.quietly():
        fit = worlds.named(read_simulated(item.simulate(rng), item.outcomes), classes=NEVER).find_map(random_seed=seed)
    assert not fit.warnings


def test_a_tiny_class_is_named():
    table = simulated([LINES[0], {"A": [140, 5]}], LINE, ["linear"] * 2, [0.94, 0.06])
    assert any(text.startswith("Class 2 is tiny") for text in worlds.quick(lines_model(table), "map").warnings)


def test_skew_is_suspected_and_the_advice_removes_the_classes():
    table = worlds.frame(["linear"], 200)
    assert "skew" in worlds.topics(worlds.quick(lines_model(table.assign(A=np.exp(table["A"] / 20)))))
    assert worlds.topics(worlds.quick(lines_model(table))) & {"skew", "one class"} == {"one class"}
    apart = simulated([LINES[0], {"A": [140, 1]}], LINE, ["linear"] * 2, [0.8, 0.2])  # Skewed, by a real class.
    assert not worlds.quick(lines_model(apart)).warnings


def test_a_linearised_class_is_told_to_be_exact_by_an_option_that_works():
    fit = worlds.quick(worlds.named(worlds.read(never_frame()), classes=["random_knot", "linear"], starts=6), "map")
    with worlds.quietly():
        table = fit.robustness()
    assert table.loc[("exact knots", "factor_sd[1, A.knot]"), "verdict"] == "moves"
    assert any(x.startswith("Class 1: Linearising") and "--classes exact_knot linear" in x for x in fit.warnings)


def test_shared_parameters_are_equal_and_have_no_differences():
    fit = worlds.quick(lines_model(shared=["factor_cov", "residual_cov"]))
    estimates = fit.summary()["estimate"]
    assert fit.n_parameters == 9 and estimates["factor_sd[1, A.slope]"] == estimates["factor_sd[2, A.slope]"]
    assert list(fit.differences().index) == [
        "class_share[2 - 1]",
        *(f"factor_mean[2 - 1, A.{x}]" for x in ("intercept", "slope")),
    ]
    assert fit.differences().loc["factor_mean[2 - 1, A.slope]", "estimate"] == pytest.approx(4, abs=0.3)


def test_a_classs_own_prior_fixes_its_label():
    priors = {"factor_mean[1, A.mean_slope]": pb.Normal(5, 1), "residual_sd[A]": pb.HalfNormal(3)}
    fit = worlds.quick(lines_model(priors=priors), "map")
    assert fit.summary().loc["factor_mean[1, A.slope]", "estimate"] == pytest.approx(5, abs=0.3)
    assert fit.priors.chosen == {"factor_mean[1, A.mean_slope]", "residual_sd[1, A]", "residual_sd[2, A]"}


@pytest.mark.slow
def test_whole_weights_are_as_repeated_people_and_copies_in_a_cluster_add_nothing():
    table = lines_frame().assign(w=lambda x: 1 + x["true.class"] + x["id"] % 2)
    repeated = pd.concat(table[table["w"] > i].assign(id=table["id"] + 1000 * i) for i in range(4))
    weighted, expected = (
        worlds.quick(x).summary() for x in (lines_model(table, {"weights": "w"}), lines_model(repeated))
    )
    np.testing.assert_allclose(weighted["estimate"], expected["estimate"], atol=0.01, rtol=1e-3)
    copies = pd.concat(lines_frame().assign(home=table["id"], id=table["id"] + 1000 * i) for i in range(3))
    plain = worlds.quick(lines_model()).summary()["sd"].filter(regex="share|mean")
    for method in ("ml", "map", "nuts"):
        model = lines_model(copies, {"cluster": "home"})
        fit = worlds.sample(model, draws=250) if method == "nuts" else worlds.quick(model, method)
        np.testing.assert_allclose(fit.summary()["sd"][plain.index], plain, rtol=0.15)
        assert fit.summary().loc["class_share[1]", "design_effect"] == pytest.approx(3, rel=0.15)


@pytest.mark.slow
def test_a_ceiling_is_undone_in_each_class():
    table = lines_frame().assign(A=lambda x: x["A"].clip(upper=138))
    truth = {
        "class_share[1]": 0.6,
        "factor_mean[1, A.slope]": 1,
        "factor_mean[2, A.slope]": 5,
        "residual_cov[2, A, A]": 1,
    }
    fit = worlds.sample(lines_model(table, {"ceiling": 138}), draws=150, chains=2, checks=True)
    assert errors(fit, truth).max() < 3 < errors(worlds.quick(lines_model(table)), truth).max()
    assert fit.summary()["r_hat"].max() < 1.05
    relaxed = fit.robustness().loc["autocorrelated residuals", "estimate"]
    assert relaxed["factor_mean[2, A.slope]"] == pytest.approx(5, abs=0.2)
    assert fit.residuals().query("censored")["fitted"].max() > 145


@pytest.mark.parametrize("method", ["nuts", "ml"])
def test_it_comes_back_whole(method, tmp_path):
    fit = never_fit(method)
    fit.save(tmp_path / "fit.nc")
    loaded = pb.load(tmp_path / "fit.nc")
    for ask in (lambda x: x.summary(), lambda x: x.membership(), lambda x: x.predict([2], people=[3])):
        assert ask(loaded).equals(ask(fit))
    assert (str(loaded), str(loaded.priors), str(loaded.diagnose())) == (str(fit), str(fit.priors), str(fit.diagnose()))
    xr.testing.assert_equal(loaded.idata, fit.idata)
    tree = loaded.add_groups("prior", "prior_predictive", "posterior_predictive", draws=8)
    assert tree.prior["class_share"].shape == (1, 8, 2)
    assert tree.posterior_predictive["y"].mean() == pytest.approx(np.nanmean(fit.data.values), abs=1)


def test_the_plots_and_the_report_show_each_class(tmp_path):
    fit = never_fit("nuts")
    share = fit.summary().loc["class_share[2]", "estimate"]
    figure = pb.plots.curves(fit)
    assert legend_names(figure) == [f"Class 1 ({1 - share:.0%})", f"Class 2 ({share:.0%})", "Mean knot"]
    straight = next(line for line in figure.axes[0].lines if line.get_linestyle() == "--")
    np.testing.assert_allclose(straight.get_ydata(), fit.part(2).predict(straight.get_xdata())["estimate"])
    assert len(pb.plots.trace(fit, "factor_mean[2, A.slope]").axes) == 1 == len(pb.plots.knots(fit).axes)
    with pytest.raises(pb.InputError, match="Did you mean"):
        pb.plots.trace(fit, "factor_mean[2, A.knot]")
    fit.report(tmp_path / "report.html")
    page = (tmp_path / "report.html").read_text()
    assert all(x in page for x in ('id="classes"', "Class 2 against 1", "In class 2, A followed", "12 random starts"))


def test_the_command_line_fits_and_compares(tmp_path, capsys):
    lines_frame().assign(x=lambda x: x["id"] % 2).to_csv(tmp_path / "data.csv", index=False)
    out, data = tmp_path / "out", [str(tmp_path / "data.csv"), "--outcomes", "A", "--time", "time", "--id", "id"]
    common = [*data, "--curves", "linear", "--method", "ml", "--out", str(out), "--overwrite"]
    assert main(["fit", *common, "--classes", "2", "--membership", "x", "--starts", "5", "--no-report"]) == 0
    facts, members = json.loads((out / "fit.json").read_text()), pd.read_csv(out / "membership.csv")
    assert (facts["starts"], facts["membership"], facts["n_parameters"]) == (5, ["x"], 14)
    assert list(members) == ["id", "p_class_1", "p_class_2", "likeliest"] and len(members) == 200
    assert main(["fit", *common, "--no-report"]) == 0 and not (out / "membership.csv").exists()
    (out / "membership.csv").write_text("the user's own")
    assert main(["fit", *common, "--no-report"]) == 0 and (out / "membership.csv").exists()
    assert main(["compare", *common, "--classes", "3", "--starts", "8", "--seed", "2"]) == 0
    assert "Lowest BIC: linear, 2 classes" in capsys.readouterr().out
    table = pd.read_csv(out / "comparison.csv")
    assert table["n_parameters"].tolist() == [6, 13, 20] and table["smallest_share"][1] == pytest.approx(0.4, abs=0.1)


def test_a_study_matches_classes_to_the_truth(tmp_path):
    design = {"residual_cov": 1, "times": range(6), "n_people": 150, "curves": "linear", "class_share": [0.3, 0.7]}
    condition = pb.study.Condition("lines", mean=LINES[::-1], factor_cov=LINE, **design)
    assert replace(condition) == condition and condition.truth["factor_mean[1, A.slope]"] == 5
    for name, options in {"latent": {"classes": 2, "starts": 5}, "known": {"by_class": True}}.items():
        run = {"replications": 3, "curves": "linear", "workers": 0, "progressbar": False}
        table = pb.study.run(condition, tmp_path / name, **run, **options).set_index("parameter")
        assert (
            table.loc["factor_mean[1, A.slope]", "bias"] == pytest.approx(0, abs=0.05) and not table["n_failed"].any()
        )
        assert next(read_cells(tmp_path / name))[0] == condition


def test_simulated_classes_have_their_shares_and_odds():
    people = pd.DataFrame({"x": np.arange(20_000) % 2})
    frame = pb.simulate(
        LINES,
        LINE,
        1,
        [0, 1],
        n_people=20_000,
        curves="linear",
        class_share=[0.7, 0.3],
        covariates=people,
        odds_ratio={"x": 3},
        random_seed=0,
    )
    counts = pd.crosstab(frame["x"], frame["true.class"]).to_numpy()
    assert counts[:, 1].sum() / counts.sum() == pytest.approx(0.3, abs=0.01)
    assert counts[1, 1] * counts[0, 0] / (counts[1, 0] * counts[0, 1]) == pytest.approx(3, rel=0.1)
    np.testing.assert_allclose(frame.groupby("true.class")["true.A.slope"].mean(), [1, 5], atol=0.03)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: lines_model(classes=7), "from 1 to 6"),
        (lambda: lines_model(classes="linear"), "a list with the curves"),
        (lambda: lines_model(classes=NEVER), "leave out curves"),
        (lambda: lines_model(classes=None), "starts.*is for latent classes"),
        (lambda: lines_model(starts=0), "at least 1"),
        (lambda: lines_model(shared="psi"), "'factor_cov', 'residual_cov' and 'effects'"),
        (lambda: lines_model(membership="x"), "not among the covariates"),
        (lambda: lines_model(lines_frame().query("id < 15")), "too few"),
        (lambda: lines_model(priors={"A.knot": pb.Uniform(1, 2)}), "no prior named"),
        (lambda: lines_model(priors={"class_share": pb.LKJ(2)}), "Dirichlet"),
        (lambda: lines_model(shared="residual_cov", priors={"residual_sd[2, A]": pb.HalfNormal(1)}), "one prior"),
        (lambda: lines_model().log_likelihood(LINES, LINE, 1, class_share=[0.5, 0.6]), "add up to 1"),
        (lambda: lines_model().log_likelihood(LINES * 2, LINE, 1, class_share=[0.5, 0.5]), "4 entries for 2"),
        (lambda: worlds.named(lines_model().data, classes=NEVER, shared="factor_cov"), "different growth factors"),
        (lambda: never_fit("ml").part(3), "Choose from 1, 2"),
        (lambda: never_fit("ml").profile("A"), "no profile of its own"),
        (lambda: never_fit("ml").part(1).robustness(), "whole fit"),
        (lambda: pb.simulate(LINES, LINE, 1, [0, 1], n_people=5, curves="linear"), "needs class_share"),
    ],
)
def test_what_cannot_work_is_refused_with_the_reason(call, message):
    with pytest.raises(pb.InputError, match=message):
        call()


@worlds.needs_shared
def test_two_classes_in_mathematics_fit_better_than_nlpsems():
    table = pd.read_csv(worlds.SHARED / "data/ecls_k.csv")
    times = table.filter(regex=r"^T\d")
    data = pb.read_data(table.assign(**times.sub(table["T1"], axis=0)), "M", "T", "ID")
    fit = worlds.quick(worlds.named(data, "fixed_knot", classes=2))
    assert fit.minus2ll < 31171.413 - 30 and fit._lead_group.membership.search.found > 3
    assert all(np.linalg.eigvalsh(fit.part(c)._record.point["factor_cov"])[0] > -1e-9 for c in (1, 2))


@pytest.mark.parametrize("knot_sd", [0.0, 1.0])
def test_a_shared_psi_on_the_boundary_has_one_warning_and_one_advice(knot_sd):
    """The second slope follows the first exactly. Only one class has its knot on a shared visit."""
    root = np.array([[5, 0, 0], [0, 1, 0], [0, 1, 0], [0, 0, knot_sd]])
    values = [{"A": [100, 5, 1, 4]}, {"A": [140, 5, 1, 5.5]}], root @ root.T, 1.0
    table = worlds.frame(["exact_knot"], 150, values=values, jitter=0, class_share=[0.5, 0.5])
    model = worlds.named(worlds.read(table), "exact_knot", classes=2, shared=["factor_cov", "residual_cov"], starts=4)
    texts = [finding.text for finding in worlds.quick(model)._findings if finding.level != "ok"]
    assert sum("on the boundary" in text for text in texts) == 1
    assert sum("may not differ" in text for text in texts) == (knot_sd == 0)
    assert not any("fixed_knot" in text for text in texts)
