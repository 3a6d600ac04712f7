import numpy as np
import pandas as pd
import pytest

import bayes_pblsgm as pb
from tests import worlds

CURVES = ["random_knot", "fixed_knot"]
TRUE = {"A.intercept, x": 1.0, "A.slope1, x": 0.2, "A.knot, group=b": 1.0, "B.knot, x": -0.1}


def test_effects_are_recovered(covariate_fit):
    table = covariate_fit.summary().filter(like="effect[", axis=0)
    truth = [TRUE.get(row[7:-1], 0) for row in table.index]
    assert len(table) == 16
    assert (np.abs(table["estimate"] - truth) < 3.5 * table["sd"]).all()
    assert "residual SD of knots" in str(covariate_fit)


def test_explained_variance(covariate_fit):
    table = covariate_fit.summary()
    assert table.at["explained[A.intercept]", "lower"] < 4 / 29 < table.at["explained[A.intercept]", "upper"]
    effects = table.filter(like="effect[A.knot", axis=0)["estimate"]
    between, within = np.var(covariate_fit.data.design @ effects), table.at["factor_cov[A.knot, A.knot]", "estimate"]
    assert table.at["explained[A.knot]", "estimate"] == pytest.approx(between / (between + within))


def test_groups_and_their_differences(covariate_fit):
    table, groups = covariate_fit.summary(), covariate_fit.groups("group")
    mean, effect = table.loc["factor_mean[A.knot]"], table.loc["effect[A.knot, group=b]"]
    np.testing.assert_allclose(groups.loc[("a", "A.knot")][:4], mean)
    np.testing.assert_allclose(groups.loc[("b - a", "A.knot")][:4], effect)
    assert groups.at[("b", "A.knot"), "estimate"] == pytest.approx(mean["estimate"] + effect["estimate"])
    by_x = covariate_fit.groups("x", [0, 2])
    assert by_x.at[("2 - 0", "A.slope1"), "estimate"] == pytest.approx(2 * table.at["effect[A.slope1, x]", "estimate"])


def test_predictions_at_covariate_values(covariate_fit):
    found = covariate_fit.predict([0, 4, 9], covariates={"group": "b", "x": 2}).query("outcome == 'A'")
    truth = 102 + 5.4 * np.array([0, 4, 4.5]) + [0, 0, 2 * 4.5]
    assert (np.abs(found["estimate"] - truth) < 3.5 * found["sd"]).all()
    with pytest.raises(pb.InputError, match="'c'"):
        covariate_fit.predict([0], covariates={"group": "c"})


@pytest.mark.parametrize("method", ["map", "ml"])
def test_a_covariates_units_change_only_the_units(covariate_frame, method):
    def fit(table):
        return worlds.quick(worlds.named(worlds.read(table, covariates=["x"]), CURVES), method).summary()

    base, moved = fit(covariate_frame), fit(covariate_frame.assign(x=covariate_frame["x"] * 1e4 - 7e5))
    scale = np.where(base.index.str.startswith("effect"), 1e4, 1)
    assert ((moved["estimate"] * scale - base["estimate"]).abs() < 0.02 * base["sd"]).all()
    np.testing.assert_allclose(moved["sd"] * scale, base["sd"], rtol=0.02)


@pytest.mark.parametrize(
    ("curve", "shifted"),
    [
        ("exact_knot", ["knot"]),
        ("quadratic", ["slope"]),
        ("jenss_bayley", ["intercept", "slope"]),
        ("fixed_knot", ["slope1"]),
    ],
)
def test_a_restricted_effect_leaves_the_other_factors_alone(covariate_frame, curve, shifted):
    data = worlds.read(covariate_frame.query("id <= 80").drop(columns="B"), covariates=["x"], time_origin=-2)
    model = worlds.named(data, curve, effects={"x": shifted})
    fit = worlds.quick(model)
    assert list(fit.summary().filter(like="effect", axis=0).index) == [f"effect[A.{name}, x]" for name in shifted]
    assert model.n_parameters == worlds.named(data, curve, effects={"x": []}).n_parameters + len(shifted)
    # The reported values, with zeros for the other effects, must be the ones that were fitted.
    point = fit._record.point
    again = model.log_likelihood(
        {"A": point["factor_mean"]}, point["factor_cov"], point["residual_cov"], point["effect"]
    )
    assert -2 * again.sum() == pytest.approx(fit.minus2ll, abs=1e-3)


def test_linear_ml_agrees_with_statsmodels():
    from statsmodels.formula.api import mixedlm

    rng = np.random.default_rng(0)
    people = pd.DataFrame({"x": rng.normal(size=80), "b": np.arange(80) % 2})
    people["x"] -= people["x"].mean()
    table = worlds.frame(["linear"], 80, covariates=people, effect=[[2, 1], [0.3, -0.5]])
    theirs = mixedlm("A ~ time * (x + b)", table, groups="id", re_formula="~time").fit(reml=False, gtol=1e-7)
    fit = worlds.quick(worlds.named(worlds.read(table, covariates=["x", "b"], categorical=["b"]), "linear"))
    assert fit.minus2ll == pytest.approx(-2 * theirs.llf, abs=1e-3)
    names = {
        "factor_mean[A.intercept]": "Intercept",
        "factor_mean[A.slope]": "time",
        "effect[A.intercept, x]": "x",
        "effect[A.slope, x]": "time:x",
        "effect[A.intercept, b=1]": "b",
        "effect[A.slope, b=1]": "time:b",
    }
    ours = fit.summary().loc[list(names)]
    np.testing.assert_allclose(ours["estimate"], theirs.params[list(names.values())], atol=2e-3)
    np.testing.assert_allclose(ours["sd"], theirs.bse[list(names.values())], rtol=5e-3)
    np.testing.assert_allclose(fit._record.point["factor_cov"], theirs.cov_re, rtol=5e-3)


def test_a_kink_does_not_collapse_the_standard_error_of_an_effect_on_a_knot():
    """A maximum often has one group's knot exactly on somebody's visit."""
    for first in range(0, 480, 120):
        table = pd.read_csv(pb.example_path())[first : first + 120].assign(group=np.resize(["a", "b", "c"], 120))
        data = pb.read_data(table, ["R"], "T", covariates=["group"], time_origin=60)
        errors = worlds.quick(worlds.named(data, "fixed_knot")).summary().filter(like="effect[R.knot", axis=0)["sd"]
        assert errors.min() > errors.max() / 2
