"""Interactions among covariates, from their formulas to simple slopes."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import bayes_pblsgm as pb
from bayes_pblsgm.cli import main
from tests import worlds
from tests.results.test_serial_residuals import check_saving


@cache
def frame():
    """x moves the knot by 0.1 a unit in group a, and by 0.4 in b and c."""
    rng = np.random.default_rng(0)
    people = pd.DataFrame({"x": rng.normal(10, 1.5, 300), "b": np.arange(300) % 3 == 1, "c": np.arange(300) % 3 == 2})
    people = people.assign(xb=(people["x"] - 10) * people["b"], xc=(people["x"] - 10) * people["c"], z=rng.random(300))
    effect = np.zeros((4, 6))
    effect[3], effect[0, 1] = [0.1, 0.3, 0, 0.3, 0.3, 0], 4
    values = {"A": [100, 5, 2, 3.5]}, *worlds.population(["fixed_knot"])[1:]
    table = worlds.frame(["fixed_knot"], 300, values=values, covariates=people.astype(float), effect=effect)
    return table.assign(g=np.select([table["b"] > 0, table["c"] > 0], ["b", "c"], "a"), h=table["id"] % 2)


@cache
def fit(method="ml"):
    return worlds.quick(worlds.named(worlds.read(frame(), covariates="g*x"), "fixed_knot"), method)


@pytest.mark.parametrize(
    ("written", "terms"),
    [
        (["g*x"], "g=b g=c x g=b:x g=c:x"),
        (["x", "g", "g:x", "X:G"], "x g=b g=c x:g=b x:g=c"),
        (["(x + z) * h"], "x z h x:h z:h"),
        (["(x + z + h)^2"], "x z h x:z x:h z:h"),
        (["x:z:h"], "x z h x:z x:h z:h x:z:h"),
        (["`my x`*z"], "my x z my x:z"),
        (["q:1", "x"], "q:1 x"),
    ],
)
def test_formulas_give_the_terms_of_r(written, terms):
    data = worlds.read(frame().assign(**{"my x": frame()["x"], "q:1": frame()["z"]}), covariates=written)
    assert " ".join(data.terms) == terms
    assert any("lower-order" in note for note in data.notes) == (written == ["x:z:h"])


@pytest.mark.parametrize(
    ("written", "message"),
    [
        ("x*log(z)", "nothing is computed"),
        ("x*{print('run')}", "nothing is computed"),
        ("x*", "neither a column nor a formula"),
        ("A ~ x*z", "neither a column nor a formula"),
        ("x^2", "joins no two covariates"),
        ("x*w", "no column 'w'"),
        ("b*c", "cannot have separate effects"),
    ],
)
def test_a_formula_that_cannot_be_used_says_why(written, message, capsys):
    with pytest.raises(pb.InputError, match=message):
        worlds.read(frame(), covariates=written)
    assert not capsys.readouterr().out


def test_other_uses_of_a_part_are_refused():
    with pytest.raises(pb.InputError, match="varies over time"):
        worlds.read(frame().assign(w=np.arange(len(frame())) % 7), covariates="x*w", time_varying="w")
    with pytest.raises(pb.InputError, match="its own effects already"):
        worlds.named(fit().data, by="g")
    with pytest.raises(pb.InputError, match="computed from its parts"):
        fit().predict(0, covariates={"g:x": 1})


def test_the_fit_is_that_of_products_made_by_hand(tmp_path):
    by_hand = worlds.named(worlds.read(frame(), covariates=["g", "x", "xb", "xc"]), "linear")
    ours, theirs = worlds.quick(worlds.named(fit().data, "linear")), worlds.quick(by_hand)
    assert ours.minus2ll == pytest.approx(theirs.minus2ll, abs=1e-4)
    pair = ours.summary().loc["effect[A.slope, g=b:x]"], theirs.summary().loc["effect[A.slope, xb]"]
    np.testing.assert_allclose(*pair, rtol=1e-3)
    check_saving(fit("map"), tmp_path)


@given(st.sampled_from("abc"), st.floats(5, 15))
def test_predictions_compute_the_product(group, x):
    rows, centred = fit().summary()["estimate"], x - frame()["x"].mean()
    expected = rows["factor_mean[A.intercept]"] + centred * rows["effect[A.intercept, x]"]
    if group != "a":
        expected += rows[f"effect[A.intercept, g={group}]"] + centred * rows[f"effect[A.intercept, g={group}:x]"]
    assert fit().groups("x", [x], others={"g": group}).loc[(str(x), "A.intercept"), "estimate"] == pytest.approx(
        expected
    )
    found = fit().predict(0, covariates={"g": group, "x": x}).iloc[0]
    assert abs(found["estimate"] - expected) < 0.2 * found["sd"]


def test_simple_slopes_are_the_truth_whichever_level_is_the_reference():
    slopes = fit().groups("g").xs("A.knot ~ x", level="factor")
    truth = pd.Series({"a": 0.1, "b": 0.4, "c": 0.4, "b - a": 0.3, "c - a": 0.3, "c - b": 0})
    assert ((slopes["estimate"] - truth).abs() < 3 * slopes["sd"]).all() and slopes["sd"].max() < 0.05
    other = worlds.quick(worlds.named(worlds.read(frame(), covariates="g*x", categorical={"g": "c"}), "fixed_knot"))
    assert other.groups("g").loc[("a", "A.knot ~ x"), "estimate"] == pytest.approx(
        slopes.at["a", "estimate"], abs=0.003
    )
    by_x = fit().groups("x", [8, 12]).xs("A.knot ~ g=b", level="factor")["estimate"]
    assert by_x["12 - 8"] == pytest.approx(4 * slopes.at["b - a", "estimate"])


def test_new_people_get_their_products():
    visits = frame().query("id == 2")
    ours, theirs = (fit().people(x)["estimate"] for x in (visits, [2]))
    pd.testing.assert_series_equal(ours, theirs)


def test_an_interaction_shifts_what_its_parts_do_unless_it_is_named():
    def shifted(**effects):
        names = worlds.named(fit().data, "fixed_knot", **effects).priors
        return [name.removeprefix("effect[A.").partition(",")[0] for name in names if name.endswith("g=b:x]")]

    assert shifted(effects={"x": ["knot", "slope1"], "g": ["knot", "intercept"]}) == ["knot"]
    assert shifted(effects={"x:g": ["slope2"]}) == ["slope2"] and shifted(effects={"g*x": "knot"}) == ["knot"]
    classes = worlds.named(fit().data, "linear", classes=2, membership="g*x")
    assert "log_odds_ratio[g=c:x]" in classes.priors and not any("effect" in name for name in classes.priors)


def test_the_plot_has_panels_for_the_other_covariate():
    assert [ax.get_title() for ax in pb.plots.groups(fit(), "x").axes] == ["g = a", "g = b", "g = c"]
    assert len(pb.plots.groups(fit(), "x", others={"g": "b"}).axes) == 1
    assert "g=b:x" in [label.get_text() for label in pb.plots.effects(fit()).axes[0].get_yticklabels()]


def test_the_commands_take_formulas_and_effects(tmp_path):
    frame().to_csv(tmp_path / "in.csv", index=False)
    data = [str(tmp_path / "in.csv"), "--outcomes", "A", "--time", "time", "--id", "id", "--covariates", "g*x"]
    out = ["--effects", "g*x=knot", "--method", "ml", "--out", str(tmp_path / "out"), "--overwrite"]
    assert main(["fit", *data, "--curves", "fixed_knot", *out]) == 0
    page = (tmp_path / "out/report.html").read_text(encoding="utf-8")
    assert "g and x interact" in page and "Effect of x on A.knot" in page and "At g = a, the knot is later" in page
    assert main(["compare", *data, "--curves", "linear", "fixed_knot", *out]) == 0
    assert pd.read_csv(tmp_path / "out/comparison.csv")["n_parameters"].tolist() == [6, 11 + 5]
