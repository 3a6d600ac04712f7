"""How a covariate is coded changes no contrast, and bounds and checks hold for every group."""

from itertools import combinations

import numpy as np
import pandas as pd
import pytest
from hypothesis import Phase, given, settings
from hypothesis import strategies as st
from pytensor.compile import Mode

import bayes_pblsgm as pb
from bayes_pblsgm.html_report import render_report
from bayes_pblsgm.model.frames import to_original
from tests import internals, worlds


def people(seed, n=90, curve="random_knot", shifts=(0, 1, -0.5), slope=-1.0, noise=4.0):
    """Few and noisy, so that the priors count. They differ by a rare 0/1, three levels and a number."""
    rng = np.random.default_rng(seed)
    level, two = rng.choice(3, n, p=[0.5, 0.3, 0.2]), 1 * (rng.random(n) < 0.25)
    design = pd.DataFrame(
        {"two": two, "is_b": 1 * (level == 1), "is_c": 1 * (level == 2), "x": rng.normal(size=n) + two}
    )
    effect = np.zeros((4, 4))
    effect[0], effect[3] = [3, -2, 1, 1], [shifts[0], *shifts[1:], 0.2]
    mean, psi, _ = worlds.population([curve])
    values = {"A": [*mean["A"][:2], 5 + 2 * slope, 4.5]}, psi, noise
    table = worlds.frame([curve], n, seed, values=values, covariates=design, effect=effect)
    return table.assign(three=np.array(["a", "b", "c"])[table["is_b"] + 2 * table["is_c"]])


def contrasts(table, curve, method, two=(0, 1), categorical=None, unit=1.0, **options):
    """Each group's growth factors and their differences, under labels that no coding changes."""
    table = table.assign(two=np.array(two)[table["two"]], x=unit * (table["x"] + 7))
    data = worlds.read(table, covariates=["two", "three", "x"], categorical=categorical)
    model = worlds.named(data, curve, **options)
    fit = worlds.sample(model, draws=1500) if method == "nuts" else worlds.quick(model, method)
    found = [
        fit.groups("two", two, others={"three": "a"}),
        fit.groups("three", ["a", "b", "c"], others={"two": two[0]}),
        fit.groups("x", [6 * unit, 8 * unit], others={"two": two[0], "three": "a"}),
        fit.summary().filter(like="factor_sd", axis=0),
    ]
    return pd.concat([x[["estimate", "sd"]] for x in found], ignore_index=True), fit


def assert_alike(one, other):
    assert ((one["estimate"] - other["estimate"]).abs() < 0.1 * one["sd"]).all()
    np.testing.assert_allclose(other["sd"], one["sd"], rtol=0.15)


@pytest.mark.slow
@settings(max_examples=12, phases=[Phase.generate])
@given(
    method=st.sampled_from(["map", "ml"]),
    seed=st.integers(0, 10_000),
    curve=st.sampled_from(["random_knot", "exact_knot", "fixed_knot"]),
    two=st.sampled_from([(0, 1), (1, 0), (1, 2), (-50, 50)]),
    two_reference=st.sampled_from([None, 0, 1]),
    three_reference=st.sampled_from("abc"),
    unit=st.sampled_from([1e-3, -1, 12]),
)
def test_recoding_changes_no_quick_contrast(method, seed, curve, two, two_reference, three_reference, unit):
    table = people(seed, curve=curve)
    categorical = {"three": three_reference} | ({} if two_reference is None else {"two": two[two_reference]})
    assert_alike(contrasts(table, curve, method)[0], contrasts(table, curve, method, two, categorical, unit)[0])


@pytest.mark.slow
@pytest.mark.parametrize(
    ("method", "options"),
    [("nuts", {}), ("map", {"priors": {"A.knot": pb.Normal(4, 0.2), "A.level": pb.Normal(115, 1)}})],
)
def test_recoding_changes_no_contrast_by_other_means(method, options):
    table, curve = people(1, 150, noise=1.0), "random_knot"
    plain = contrasts(table, curve, method, **options)[0]
    assert_alike(plain, contrasts(table, curve, method, (2, 1), {"two": 1, "three": "c"}, 100, **options)[0])


def test_recoding_changes_no_odds_of_membership():
    rng = np.random.default_rng(0)
    level = np.resize([0, 0, 0, 1, 1, 2], 60)
    table = worlds.frame(["linear"], 60).assign(g=lambda x: np.array(["a", "b", "c"])[level[x["id"] - 1]])
    table["A"] += 40 * (rng.random(60) < np.array([0.1, 0.5, 1.0])[level])[table["id"] - 1]
    found = []
    for reference in "ac":
        data = worlds.read(table, covariates=["g"], categorical={"g": reference})
        fit = worlds.quick(worlds.named(data, "linear", classes=2, membership="g"), "map")
        found.append(fit.groups("g", ["a", "b", "c"]))
    assert_alike(*found)


@pytest.mark.slow
@worlds.needs_shared
def test_education_has_one_effect_on_paquids_knot():
    found, path = [], worlds.SHARED / "data" / "paquid.csv"
    for categorical in (None, {"CEP": 1, "male": 1}):
        with worlds.quietly():
            data = pb.read_data(
                path, "IST", "age", "ID", time_origin=65, covariates=["CEP", "male"], categorical=categorical
            )
        fit = worlds.quick(worlds.named(data, "exact_knot"), "map")
        found.append(fit.groups("CEP", [0, 1]).loc["1 - 0"])
        assert "multimodal" in worlds.topics(fit) and not any("well identified" in x.text for x in fit.diagnose())
    assert ((found[0]["estimate"] - found[1]["estimate"]).abs() < 0.1 * found[0]["sd"]).all()


def test_every_pair_of_levels_has_the_same_prior():
    model = worlds.named(worlds.read(people(0), covariates=["three", "two"]))
    effects = to_original(model.priors.spec, internals.draw_prior(model, 4000))["effect"]
    by_level = [0 * effects[:, 1, 0], effects[:, 1, 0], effects[:, 1, 1]]
    sds = [np.std(a - b) for a, b in combinations(by_level, 2)] + [effects[:, 1, 2].std()]
    np.testing.assert_allclose(sds, model.priors["effect[A.slope1, three=b]"].sigma, rtol=0.04)


def group_knots(spec, parameters):
    """(draw, group, knot) for the combinations of covariates that people have."""
    values, knots = to_original(spec, parameters), [knot.index for knot in spec.knots]
    own = values["factor_mean"][..., None, :] + np.unique(spec.data.design, axis=0) @ np.swapaxes(
        values["effect"], -1, -2
    )
    return own[..., knots].reshape(-1, own.shape[-2], len(knots))


@pytest.mark.parametrize("method", ["nuts", "map", "ml"])
@pytest.mark.parametrize("categorical", [None, {"two": 1}])
def test_bounds_hold_for_every_groups_knot_and_the_one_that_presses_is_named(method, categorical):
    data = worlds.read(people(0, 200, shifts=(2, 0, 0), noise=1.0), covariates=["two"], categorical=categorical)
    model = worlds.named(data, priors={"A.knot": pb.Uniform(3, 6)})
    fit = worlds.sample(model, draws=200) if method == "nuts" else worlds.quick(model, method)
    knots = fit.groups("two", [0, 1])["estimate"].xs("A.knot", level="factor")
    assert knots["0"] == pytest.approx(4.5, abs=0.2) and 5.9 < knots["1"] <= 6 + 1e-9
    assert any("knot of A for two = 1" in text and "its bound at 6" in text for text in fit.warnings)
    if method != "ml":
        assert group_knots(fit._record.spec, fit._record.draws).max() <= 6 + 1e-9


def bounded_model():
    table = people(0).assign(B=lambda x: x["A"] + x["time"] % 1)
    data = worlds.read(table, covariates=["two", "three"])
    return worlds.named(data, ["linear-linear-linear:fixed", "random_knot"], priors={"B.knot": pb.Uniform(4, 5)})


def test_the_prior_keeps_every_groups_knots_within_bounds_and_in_order():
    model = bounded_model()
    knots = group_knots(model.priors.spec, internals.draw_prior(model, 1000))
    for i, name in enumerate(["A.knot1", "A.knot2", "B.knot"]):
        prior = model.priors[f"factor_mean[{name}]"]
        assert prior.lower - 1e-9 <= knots[..., i].min() and knots[..., i].max() <= prior.upper + 1e-9
    assert (knots[..., 1] - knots[..., 0]).min() > 0.9 and knots[..., 2].std(axis=1).mean() > 0.1


def test_the_gradient_holds_where_groups_are_held_back():
    model = bounded_model()
    objective, rng = internals.posterior(model), np.random.default_rng(0)
    for _ in range(5):
        x, direction = rng.normal(0, 0.5, (2, objective.size))
        free = objective.variables.constrained(x)
        assert not np.allclose(objective.unpack(x)[0], np.append(free["mean"], free["knot"]))
        value, gradient = objective(x)
        ahead, behind = (objective(x + sign * 1e-7 * direction)[0] for sign in (1, -1))
        assert gradient @ direction == pytest.approx((ahead - behind) / 2e-7, rel=1e-4)
        assert objective.penalty(x)[0] + objective.by_person(x).sum() == pytest.approx(value)


def test_pymc_has_the_effects_that_the_summary_has():
    model = bounded_model()
    values = {name: x[0] for name, x in internals.draw_variables(model, 1).items()}
    effect = to_original(model.priors.spec, internals.draw_prior(model, 1).take(0))["effect"]
    stated = {model.pymc_model[name]: values[name] for name in ("mean", "knot")}
    for term, expected in zip(model.data.terms, effect[-1], strict=True):
        found = model.pymc_variable(f"effect[B.knot, {term}]").eval(stated, mode=Mode("py", None))
        assert found == pytest.approx(expected)


@pytest.mark.parametrize("categorical", [None, {"two": 0}, {"two": 1}])
def test_a_group_that_never_turns_is_named_with_advice_that_works(categorical):
    table = people(0, 200, shifts=(0, 0, 0), noise=1.0)
    table["A"] += 2 * table["two"] * (table["time"] - table["true.A.knot"]).clip(0)
    data = worlds.read(table, covariates=["two"], categorical=categorical)
    fit = worlds.quick(worlds.named(data), "map")
    (text,) = (text for text in fit.warnings if "change of slope" in text)
    effects = {"two": ["A.intercept", "A.slope1", "A.slope2"]}
    assert "knot of A for two = 1" in text and f"effects={effects}" in text
    assert not any("well identified" in finding.text for finding in fit.diagnose())
    assert "slope change" not in worlds.topics(worlds.quick(worlds.named(data, effects=effects), "map"))


def test_the_average_knot_is_everybodys_and_the_reference_group_is_named(tmp_path):
    table = people(0, 200, shifts=(2, 0, 0), noise=1.0)
    fit = worlds.quick(worlds.named(worlds.read(table, covariates=["two"], categorical={"two": 1})), "map")
    knots, share = fit.groups("two")["estimate"].xs("A.knot", level="factor"), table["two"].mean()
    average = share * knots["1"] + (1 - share) * knots["0"]
    assert fit.summary().at["factor_mean[A.knot]", "estimate"] == pytest.approx(knots["1"]) and knots["1"] > average + 1
    with worlds.quietly():
        assert fit.robustness().at[("as fitted", "average_knot[A.knot]"), "estimate"] == pytest.approx(average)
    (line,) = (line for line in repr(fit).splitlines() if "mean knot (all people)" in line)
    assert float(line.split()[5]) == pytest.approx(average, abs=0.01) and "reference group (two = 1)" in repr(fit)
    page = render_report(fit)
    assert float(page.split("A changes pace at time = ")[1].split()[0]) == pytest.approx(average, abs=0.01)
    assert "for the reference group, two = 1" in page
    fit.save(tmp_path / "fit.nc")
    assert repr(pb.load(tmp_path / "fit.nc")) == repr(fit)
