"""A search finds the best mode wherever the visits are shared, and for every group."""

import numpy as np
import pandas as pd
import pytest

import bayes_pblsgm as pb
from tests import worlds


def bumpy_waves(seed):
    """Six shared visits, each with an offset of its own, as when a test's form changes."""
    sds = np.array([1, 0.2, 0.2, 0.4])
    values = {"A": [0, 1.1, 0.6, 2]}, np.outer(sds, sds) * np.where(np.eye(4), 1, 0.2), 0.25
    table = worlds.frame(["exact_knot"], 300, seed, times=range(6), jitter=0, values=values)
    return worlds.read(
        table.assign(A=table["A"] + np.random.default_rng(seed).normal(0, 0.2, 6)[table["time"].astype(int)])
    )


@pytest.mark.slow
@pytest.mark.parametrize(("seed", "method"), [(2, "map"), (2, "ml"), (13, "ml")])
def test_no_stretch_between_two_visits_holds_a_better_mode(seed, method):
    """These data sets have a mode in several stretches, and their linearised fits lead to a lower one."""
    data = bumpy_waves(seed)
    fit = worlds.quick(worlds.named(data, "exact_knot"), method)
    bounded = (worlds.named(data, "exact_knot", priors={"A.knot": pb.Uniform(x, x + 1)}) for x in (1, 2, 3))
    assert fit.minus2ll < min(worlds.quick(model, method).minus2ll for model in bounded) + 0.5
    rivals = [text for text in fit.warnings if "second solution" in text]
    assert rivals and not any("bound" in text or "Uniform" in text for text in rivals)


@pytest.mark.parametrize("method", ["map", "ml"])
@pytest.mark.parametrize("reference", ["a", "b"])
def test_a_small_groups_knot_is_found_far_from_everybody_elses(method, reference):
    """It bends a little where the others do, which makes a mode there, and much more later."""
    table = worlds.frame(["linear"], 200, times=range(14))
    small, time = table["id"] <= 40, table["time"]
    table["A"] -= np.where(small, -2, 2) * (time - 2.5).clip(0) + 5 * small * (time - 10.5).clip(0)
    data = worlds.read(table.assign(g=np.where(small, "b", "a")), covariates=["g"], categorical={"g": reference})
    fit = worlds.quick(worlds.named(data, "fixed_knot"), method)
    knots = fit.groups("g")["estimate"].xs("A.knot", level="factor")
    assert knots["a"] == pytest.approx(2.5, abs=0.2) and knots["b"] > 9


@worlds.needs_shared
@pytest.mark.parametrize("method", ["map", "ml"])
def test_schools_have_their_better_mode_and_name_the_other(method):
    table = pd.read_csv(worlds.SHARED / "data" / "schools.csv")
    table["female"] = 1 * (table["female"] == "Female")
    table["both"] = table["female"] * table["lowinc"]
    with worlds.quietly():
        data = pb.read_data(
            table, "math", "year", "childid", covariates=["female", "lowinc", "both"], cluster="schoolid"
        )
    fit = worlds.quick(worlds.named(data, "exact_knot"), method)
    assert fit.summary().at["factor_mean[math.knot]", "estimate"] == pytest.approx(-0.8, abs=0.07)
    assert any("second solution (math at -0.0" in text for text in fit.warnings)
