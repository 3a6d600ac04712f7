"""Sampling weights and clusters: estimates, corrected uncertainty, and every answer."""

import json
from dataclasses import replace
from functools import cache

import numpy as np
import pandas as pd
import pymc as pm
import pytest
import xarray as xr
from scipy.stats import t as student

import bayes_pblsgm as pb
from bayes_pblsgm.cli import main
from tests import internals, worlds
from tests.plots.drawn import lines
from tests.results.test_serial_residuals import check_saving

SURVEY = pb.study.Condition(
    "survey",
    **dict(zip(("mean", "factor_cov", "residual_cov"), worlds.population(["exact_knot"], 0.8), strict=True)),
    times=range(10),
    n_people=400,
    jitter=0.25,
    n_clusters=50,
    cluster_share={"A.knot": 0.3},
    selection={"A.knot": 1.2},
)
TABLE, DESIGN = SURVEY.simulate(0), {"weights": "weight", "cluster": "cluster"}
KNOT = "factor_mean[A.knot]"


@cache
def fitted(method):
    model = worlds.named(worlds.read(TABLE, **DESIGN), "exact_knot")
    return worlds.sample(model, chains=2, draws=400, checks=True) if method == "nuts" else worlds.quick(model, method)


def small(curve, n=70):
    table = worlds.frame([curve], n, 1, values=worlds.population([curve], 0.8))
    rng = np.random.default_rng(0)
    by_person = {"w": rng.integers(1, 4, n + 1), "x": rng.normal(size=n + 1), "school": np.arange(n + 1) % 35}
    return table.assign(u=rng.normal(size=len(table)), **{name: own[table["id"]] for name, own in by_person.items()})


def repeated(table, times):
    copies = table.loc[table.index.repeat(times)]
    return copies.assign(id=copies["id"] + 1000 * copies.groupby(level=0).cumcount()).reset_index(drop=True)


def test_simulated_surveys_have_the_stated_design():
    table = replace(SURVEY, n_people=60_000, n_clusters=3000, times=[0, 1]).simulate(0).drop_duplicates("id")
    knots, weights = table["true.A.knot"], table["weight"]
    np.testing.assert_allclose(weights, 1 + np.exp(-1.2 * (knots - 3.5) / 0.8))
    assert knots.mean() > 3.8 and np.average(knots, weights=weights) == pytest.approx(3.5, abs=0.03)
    table = (
        replace(SURVEY, n_people=60_000, n_clusters=3000, times=[0, 1], selection=None)
        .simulate(0)
        .drop_duplicates("id")
    )
    np.testing.assert_allclose(table.filter(like="true.").corr(), np.where(np.eye(4), 1, 0.3), atol=0.02)
    assert table.groupby("cluster")["true.A.knot"].var().mean() == pytest.approx(0.7 * 0.64, rel=0.02)


@pytest.mark.parametrize("curve", ["quadratic", "random_knot", "exact_knot"])
def test_whole_weights_give_the_estimates_of_repeated_people(curve):
    table, columns = small(curve), {"covariates": "x", "time_varying": "u"}
    # With an effect on a linearised knot, rounding decides which of the likelihood's many jumps the search ends at.
    effects = {"x": ["intercept", "slope1", "slope2"]} if curve == "random_knot" else None
    weighted = worlds.quick(worlds.named(worlds.read(table, weights="w", **columns), curve, effects=effects))
    plain = worlds.quick(worlds.named(worlds.read(repeated(table, table["w"]), **columns), curve, effects=effects))
    assert weighted.minus2ll * table["w"].mean() == pytest.approx(plain.minus2ll, abs=0.02)
    assert ((weighted.summary()["estimate"] - plain.summary()["estimate"]).abs() < 0.05 * plain.summary()["sd"]).all()


@pytest.mark.parametrize("method", ["ml", "map"])
def test_the_scale_of_weights_does_not_matter(method):
    table = small("quadratic")
    fits = [
        worlds.quick(worlds.named(worlds.read(x, weights="w"), "quadratic"), method)
        for x in (table, table.assign(w=table["w"] * 2.0**-900))
    ]
    pd.testing.assert_frame_equal(*(fit.summary() for fit in fits))


@pytest.mark.parametrize(("curve", "tolerance"), [("quadratic", 0.005), ("exact_knot", 0.05)])
def test_copies_within_a_cluster_leave_its_standard_errors(curve, tolerance):
    table = small(curve, 140)
    once, four = (
        worlds.quick(worlds.named(worlds.read(x, cluster="school"), curve)).summary()
        for x in (table, repeated(table, 4))
    )
    np.testing.assert_allclose(four["sd"], once["sd"], rtol=tolerance)
    np.testing.assert_allclose(four["design_effect"], 4 * once["design_effect"], rtol=2 * tolerance)


def sandwich_by_hand(table, estimates):
    """Of a straight line's mean intercept and slope, their two variances and covariance, and the residual variance."""
    people = [(own["math"].to_numpy(), np.c_[np.ones(len(own)), own["year"]]) for _, own in table.groupby("childid")]
    by_person = table.groupby("childid")[["schoolid", "w"]].first()

    def scores(x):
        rows = []
        for y, z in people:
            precision = np.linalg.inv(z @ [[x[2], x[3]], [x[3], x[4]]] @ z.T + x[5] * np.eye(len(y)))
            solved = precision @ (y - z @ x[:2])
            in_psi = z.T @ (in_v := (np.outer(solved, solved) - precision) / 2) @ z
            rows.append([*z.T @ solved, in_psi[0, 0], 2 * in_psi[0, 1], in_psi[1, 1], np.trace(in_v)])
        return (
            pd.DataFrame(rows * by_person[["w"]].to_numpy()).groupby(by_person["schoolid"].to_numpy()).sum().to_numpy()
        )

    own = scores(estimates)
    bread = np.linalg.inv([(own - scores(estimates + step)).sum(axis=0) / 1e-7 for step in 1e-7 * np.eye(6)])
    assert np.abs(bread @ own.sum(axis=0)).max() < 1e-4
    return np.sqrt(np.diag(bread @ own.T @ own @ bread) * len(own) / (len(own) - 1))


@worlds.needs_shared
@pytest.mark.parametrize("weighted", [False, True])
def test_clustered_errors_of_the_schools_equal_a_dense_sandwich(weighted):
    table = pd.read_csv(worlds.SHARED / "data/schools.csv")
    table["w"] = 1 + 3 * table["black"] * weighted
    model = worlds.named(pb.read_data(table, "math", "year", "childid", cluster="schoolid", weights="w"), "linear")
    ml, mode = (worlds.quick(model, how).summary().filter(regex="_mean|_cov", axis=0) for how in ("ml", "map"))
    expected = sandwich_by_hand(table, ml["estimate"].to_numpy())
    np.testing.assert_allclose(ml["sd"], expected, rtol=0.005)
    np.testing.assert_allclose(mode["sd"], expected, rtol=0.1)
    df = model.data.sampling.effective_clusters - 1
    np.testing.assert_allclose(ml["upper"] - ml["estimate"], student.ppf(0.975, df) * ml["sd"])


@pytest.mark.parametrize("method", ["map", "nuts"])
def test_corrected_draws_agree_with_the_sandwich_of_ml(method):
    rows = [KNOT, "factor_sd[A.knot]", "factor_mean[A.intercept]"]
    ours, ml = (fitted(name).summary().loc[rows] for name in (method, "ml"))
    np.testing.assert_allclose(ours["upper"] - ours["lower"], ml["upper"] - ml["lower"], rtol=0.15)
    np.testing.assert_allclose(ours["design_effect"], ml["design_effect"], rtol=0.2)
    assert ours.at[KNOT, "design_effect"] > 2 and ours.at[KNOT, "lower"] < 3.5 < ours.at[KNOT, "upper"]
    assert "The draws are corrected by the sandwich, for the weights and clusters" in repr(fitted(method))
    assert not worlds.topics(fitted(method)) - {"convergence"}


def test_ignoring_the_weights_misses_the_knot():
    assert worlds.quick(worlds.named(worlds.read(TABLE), "exact_knot")).summary().at[KNOT, "lower"] > 3.6


def test_draws_for_predictions_are_corrected_too():
    fit = fitted("ml")
    assert fit._record.rows[KNOT].std() == pytest.approx(fit.summary().at[KNOT, "sd"], rel=0.1)


def test_what_the_data_say_nothing_about_stays_uncertain():
    table = worlds.frame(["linear"] * 2, 100).assign(school=lambda x: x["id"] // 2)
    table = table.assign(A=table["A"].mask(table.index % 2 == 0), B=table["B"].mask(table.index % 2 == 1))
    for method in ("ml", "map"):
        summary = worlds.quick(worlds.named(worlds.read(table, cluster="school"), "linear"), method).summary()
        assert summary.at["residual_corr[A, B]", "sd"] > 0.4


def test_the_pymc_model_weighs_each_person():
    model = worlds.named(worlds.read(small("random_knot"), weights="w"))
    objective, rng = internals.posterior(model), np.random.default_rng(0)
    x, move = rng.normal(0, 0.3, objective.size), rng.normal(0, 1e-6, objective.size)
    x[objective.variables.slices["sd"]] += 2
    (value, gradient), (prior, of_prior) = objective(x), objective.penalty(x)
    at, above, below = (objective.by_person(point) @ model.data.weights for point in (x, x + move, x - move))
    assert value - prior == pytest.approx(at) and (gradient - of_prior) @ move == pytest.approx((above - below) / 2)


def test_another_samplers_draws_are_corrected():
    model = worlds.named(worlds.read(repeated(small("quadratic"), 4), cluster="school"), "quadratic")
    ours = worlds.sample(model, chains=2, draws=200)
    drawn = ours._record.correction.uncorrected
    sd = np.linalg.norm(drawn.chol, axis=-1)
    unit = drawn.chol / sd[..., None]
    partial = np.stack([unit[..., 1, 0], unit[..., 2, 0], unit[..., 2, 1] / np.sqrt(1 - unit[..., 2, 0] ** 2)], -1)
    values = {"mean": drawn.location @ model.priors.standard.basis, "sd": sd, "partial_corr": (partial + 1) / 2}
    posterior = xr.Dataset({name: (("chain", "draw", f"{name}_dim"), x) for name, x in values.items()})
    with worlds.quietly():
        theirs = model.from_draws(xr.DataTree.from_dict({"posterior": posterior}))
    np.testing.assert_allclose(theirs.summary()["sd"], ours.summary()["sd"], rtol=1e-3)
    assert theirs.summary()["design_effect"].median() > 3


@pytest.mark.slow
def test_nuts_integrates_weighted_knots_that_the_grid_cannot_take():
    model = worlds.named(worlds.read(small("exact_knot"), weights="w"), "exact_knot", common=["slope1", "slope2"])
    assert not model.priors.spec.on_grid
    sampled, mode = worlds.sample(model, chains=2, draws=200, tune=30), worlds.quick(model, "map").summary()
    assert sampled._record.quadrature.error < 0.5
    assert ((sampled.summary()["estimate"] - mode["estimate"]).abs() < 0.6 * mode["sd"]).all()


def test_clusters_go_with_a_ceiling():
    data = worlds.read(
        repeated(small("linear").assign(A=lambda x: x["A"].clip(upper=135)), 3), cluster="school", ceiling=135
    )
    fit = worlds.sample(worlds.named(data, "linear"), chains=2, draws=100, tune=60)
    assert data.censored.any() and 2 < fit.summary()["design_effect"].median() < 4


def test_copies_do_not_make_a_relaxed_model_look_better():
    table = small("fixed_knot", 140)
    once, four = (
        worlds.quick(worlds.named(worlds.read(x, cluster="school"), "fixed_knot"), "map")
        for x in (table, repeated(table, 4))
    )
    for fit in (once, four):
        assert set(fit.robustness()["verdict"]) <= {"", "holds", "doubtful"}
        assert not any(refit.preferred for refit in fit._record.refits)


def test_comparisons_are_corrected_or_refused():
    table = small("linear")
    fits = [worlds.quick(worlds.named(worlds.read(x, cluster="school"), "linear")) for x in (table, repeated(table, 4))]
    assert fits[1].aic == pytest.approx(4 * fits[0].aic, abs=0.2) and fits[0].bic is None
    assert list(pb.compare({"a": fits[0]}))[:3] == ["minus2ll", "aic", "design_effect"]
    for other in ({}, {"weights": "w", "cluster": "school"}, {"cluster": "id"}):
        with pytest.raises(pb.InputError, match="different weights or clusters"):
            pb.compare({"a": fits[0], "b": worlds.quick(worlds.named(worlds.read(table, **other), "linear"))})
    with pytest.raises(pb.InputError, match=r"LOO .* cannot compare fits with weights and clusters"):
        pb.compare({"a": fitted("nuts")})
    with pytest.raises(pb.InputError, match="LOO"):
        pb.compare_curves(fits[0].data, "nuts")
    assert "log_likelihood" not in fitted("nuts").idata.children


@pytest.mark.parametrize(
    ("change", "said"),
    [
        (lambda x: x, []),
        (lambda x: x.assign(school=x["school"] % 12), ["only 12 clusters"]),
        (lambda x: x.assign(school=x["school"] % 5), ["only 5 clusters", "cannot show how all 6 parameters vary"]),
        (lambda x: x.assign(w=x["w"].mask(x["id"] == 9, 100)), ["Person 9 has 3"]),
    ],
)
def test_few_clusters_are_warned_of(change, said):
    fit = worlds.quick(worlds.named(worlds.read(change(small("linear", 105)), weights="w", cluster="school"), "linear"))
    found = [finding.text for finding in fit.diagnose() if (finding.topic, finding.level) == ("design", "warning")]
    assert len(found) == len(said) and all(words in text for words, text in zip(said, found, strict=True))


def test_what_cannot_work_is_refused():
    table = small("exact_knot")
    with pytest.raises(pb.InputError, match="NUTS cannot take weights with censored"):
        worlds.named(worlds.read(table.assign(A=table["A"].clip(upper=135)), weights="w", ceiling=135)).sample()
    model = worlds.named(worlds.read(table, cluster="school"))
    with model.pymc_model:
        pm.Potential("mine", -model.pymc_variable("A.knot"))
    with pytest.raises(pb.InputError, match=r"\(mine\) cannot go with weights or clusters"):
        model.find_map()
    for options in ({"n_clusters": 1}, {"cluster_share": {"A.knot": 0.2}}, {"selection": {"A.kno": 1}}):
        with pytest.raises(pb.InputError, match=next(iter(options))):
            worlds.frame(["exact_knot"], **options)


@pytest.mark.parametrize("method", ["ml", "map", "nuts"])
def test_saving(method, tmp_path):
    check_saving(fitted(method), tmp_path)


def test_the_smooth_of_the_data_is_weighted():
    table = small("linear").assign(w=lambda x: np.where(x["true.A.intercept"] > 100, 20, 1))
    (ax,) = pb.plots.curves(worlds.quick(worlds.named(worlds.read(table, weights="w"), "linear"))).axes
    x, y = lines(ax, pb.plots.canvas.INK)[0].get_data()
    assert np.interp(4.5, x, y) == pytest.approx(np.average(table["A"], weights=table["w"]), abs=0.7)
    assert np.interp(4.5, x, y) > table["A"].mean() + 2


def test_the_command_line_and_the_report(tmp_path, capsys):
    small("quadratic").to_csv(tmp_path / "data.csv")
    given = [str(tmp_path / "data.csv"), "--outcomes", "A", "--time", "time", "--id", "id", "--weights", "w"]
    given += ["--cluster", "school", "--method", "map", "--curves", "quadratic"]
    assert main(["fit", *given, "--out", str(tmp_path / "fit")]) == 0
    facts, page = json.loads((tmp_path / "fit/fit.json").read_text()), (tmp_path / "fit/report.html").read_text()
    assert (facts["weights"], facts["n_clusters"], "bic" in facts) == ("w", 35, False)
    assert "with the 35 clusters of school as the sampling units" in page and "Design effect" in page
    assert main(["compare", *given, "linear", "--out", str(tmp_path / "compare")]) == 0
    assert "Lowest design-based AIC: quadratic" in capsys.readouterr().out


def test_a_study_can_use_or_ignore_the_design(tmp_path):
    options = {"replications": 2, "curves": "exact_knot", "workers": 0, "progressbar": False}
    used, ignored = (
        pb.study.run(SURVEY, tmp_path / str(x), design=x, **options).set_index("parameter") for x in (True, False)
    )
    assert abs(used.at[KNOT, "bias"]) < 0.05 < ignored.at[KNOT, "bias"]
    with pytest.raises(pb.InputError, match="other settings"):
        pb.study.run(SURVEY, tmp_path / "True", design=False, **options)
