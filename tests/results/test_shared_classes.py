"""Classes that share their covariates' effects, and classes in which no growth factor varies."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
from scipy.special import logsumexp
from scipy.stats import norm

import bayes_pblsgm as pb
from tests import worlds
from tests.results.test_events import assert_recovers
from tests.results.test_serial_residuals import check_saving
from tests.worlds import SHARED, needs_shared

MEANS = [{"A": [10, 0.2, 1.5, 3.5]}, {"A": [14, 2, 0, 5.5]}]
COMMON = ["intercept", "slope1", "slope2"]


@cache
def data():
    people = pd.DataFrame({"x": np.random.default_rng(0).normal(size=120)})
    options = {"covariates": people, "effect": [[1.5], [0], [0], [0]], "class_share": [0.6, 0.4]}
    options |= {"time_varying": {"w": np.random.default_rng(1).random((120, 10))}, "time_effect": {"A": {"w": 2}}}
    options["effect"] = np.insert(options["effect"], 3, 0, axis=0)
    table = worlds.frame(["fixed_knot"], 120, values=(MEANS, np.zeros((3, 3)), 1.0), **options)
    return worlds.read(table, covariates="x", time_varying="w")


def model(**options):
    shared = {"classes": 2, "shared": ["residual_cov", "effects"], "effects": {"x": "intercept"}, "common": COMMON}
    return worlds.named(data(), "fixed_knot", **shared | options)


@pytest.mark.parametrize("method", ["ml", *(pytest.param(x, marks=pytest.mark.slow) for x in ("map", "nuts"))])
def test_each_method_finds_classes_of_identical_curves(method, tmp_path):
    fit = worlds.sample(model()) if method == "nuts" else worlds.quick(model(), method)
    truth = {"factor_mean[1, A.knot]": 3.5, "factor_mean[2, A.knot]": 5.5, "effect[1, A.intercept, x]": 1.5}
    assert_recovers(fit, truth | {"class_share[1]": 0.6, "time_effect[2, A, w]": 2})
    rows = fit.summary()["estimate"]
    assert rows["effect[1, A.intercept, x]"] == pytest.approx(rows["effect[2, A.intercept, x]"], abs=1e-9)
    assert fit.n_parameters == 8 + 2 + 1 + 1 and not fit.differences().filter(like="effect", axis=0).size
    assert fit.converged and not fit.warnings and not fit.summary().filter(like="factor_sd", axis=0).size
    assert fit.people([1])["estimate"].notna().all() and fit.level_at(3).loc[(1, "A", "SD"), "estimate"] < 1e-9
    assert fit.predict([0, 9], noise=True)["sd"].min() > 1 and len(fit.robustness())
    check_saving(fit, tmp_path)
    fit.report(tmp_path / "report.html")
    assert "No growth factor varied" in (tmp_path / "report.html").read_text(encoding="utf-8")


def test_its_likelihood_is_a_mixture_of_independent_normals():
    own, t = data(), data().times[..., 0]
    shift = 1.5 * own.design + 2 * own.time_design[..., 0]
    curves = [a + b * np.minimum(t, knot) + c * np.maximum(t - knot, 0) for a, b, c, knot in (x["A"] for x in MEANS)]
    by_class = [norm.logpdf(own.values[..., 0], curve + shift).sum(axis=1) for curve in curves]
    stated = {"time_effect": {"A": {"w": 2}}, "class_share": [0.6, 0.4]}
    found = model().log_likelihood(MEANS, np.zeros((0, 0)), 1.0, [[1.5], [0], [0], [0], [0]], **stated)
    np.testing.assert_allclose(found, logsumexp(by_class, axis=0, b=[[0.6], [0.4]]), atol=1e-8)


def test_what_cannot_be_shared_is_refused():
    with pytest.raises(pb.InputError, match="cannot share effects"):
        worlds.named(data(), classes=["fixed_knot", "linear"], shared="effects")
    with pytest.raises(pb.InputError, match="one prior"):
        model(priors={"effect[2, A.intercept, x]": pb.Normal(0, 1)})
    with pytest.raises(pb.InputError, match="or give classes"):
        model(classes=None, shared=None)


@needs_shared
def test_the_shared_files_have_their_right_results():
    lcga = pb.read_data(SHARED / "inputs/lcga.csv", "y", "t", "id")
    fit = worlds.quick(worlds.named(lcga, "linear", classes=2, common=["intercept", "slope"], shared="residual_cov"))
    assert fit.minus2ll == pytest.approx(1573.143, abs=1e-3) and not fit.warnings
    own = pb.read_data(SHARED / "inputs/classes_common_effect.csv", "y", "t", "id", covariates="x")
    options = {"effects": {"x": "y.intercept"}, "common": "slope", "shared": ["factor_cov", "residual_cov", "effects"]}
    fit = worlds.quick(worlds.named(own, "linear", classes=2, **options))
    assert fit.minus2ll == pytest.approx(2222.418, abs=1e-3)
    np.testing.assert_allclose(fit.summary()["estimate"].filter(like="effect["), [3.660] * 2, atol=1e-3)
