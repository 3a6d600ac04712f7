"""A shift at each person's first visit."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import bayes_pblsgm as pb
from bayes_pblsgm.cli import main
from tests import worlds
from tests.curves.test_combinations import NOT_EXACT, SERIAL
from tests.curves.test_every_curve import CASES, dense_log_density, setting
from tests.kernel.test_kernel import seeds

EXACT, ROW, KNOT = ["exact_knot"], "first_visit_effect[A]", "factor_mean[A.knot]"


@settings(max_examples=20)
@given(
    st.sampled_from(list(CASES)),
    st.sampled_from(NOT_EXACT),
    st.sets(st.sampled_from(list(SERIAL))),
    st.sampled_from([{"A": -2.0}, {"B": 1.5}, {"A": 1.0, "B": -3.0}]),
    seeds,
)
def test_the_likelihood_is_the_dense_one_of_values_without_the_shift(first, second, kinds, shifts, seed):
    names, serial = [first, second], dict(SERIAL[kind] for kind in kinds)
    data, (mean, psi, theta, effect) = setting(names, seed)
    values = data.values.copy()
    for name, shift in shifts.items():
        k = data.outcomes.index(name)
        for person in np.flatnonzero(data.observed[:, :, k].any(axis=1)):
            values[person, np.nanargmin(data.times[person, :, k]), k] += shift
    model = worlds.named(replace(data, values=values), names, residuals=sorted(kinds), first_visit=list(shifts))
    whole = np.zeros((len(model.priors.spec.means), effect.shape[1]))
    whole[[not x.at_first_visit for x in model.priors.spec.means]] = effect
    found = model.log_likelihood(mean, psi, theta, whole, first_visit_effect=shifts, **serial)
    expected = [
        dense_log_density(data, i, names, mean, psi, theta, effect, serial=serial) for i in range(data.n_people)
    ]
    np.testing.assert_allclose(found, expected, rtol=0, atol=1e-3 if "exact" in first else 1e-6)


@pytest.fixture(scope="module")
def table():
    return worlds.frame(EXACT, 300, 1, values=worlds.population(EXACT, knot_sd=0.8), first_visit_effect={"A": -3})


@pytest.fixture(scope="module")
def fit(table):
    return worlds.quick(worlds.named(worlds.read(table), EXACT, first_visit=True), "map")


def test_simulate_shifts_the_first_visit_alone(table):
    plain = worlds.frame(EXACT, 300, 1, values=worlds.population(EXACT, knot_sd=0.8))
    first = table["time"] == table.groupby("id")["time"].transform("min")
    np.testing.assert_allclose(table["A"] - plain["A"], -3 * first, atol=1e-9)


def test_it_equals_a_time_varying_covariate_that_marks_the_visit(table):
    marked = table.assign(first=1 * (table["time"] == table.groupby("id")["time"].transform("min")))
    ours = worlds.quick(worlds.named(worlds.read(table), "fixed_knot", first_visit=True))
    theirs = worlds.quick(worlds.named(worlds.read(marked, time_varying=["first"]), "fixed_knot"))
    assert ours.minus2ll == pytest.approx(theirs.minus2ll, abs=0.01)
    assert ours.summary().at[ROW, "estimate"] == pytest.approx(
        theirs.summary().at["time_effect[A, first]", "estimate"], abs=0.01
    )
    with pytest.raises(pb.InputError, match="already mark the first visit"):
        worlds.named(theirs.data, first_visit=True)


def test_the_shift_and_the_knot_are_recovered(fit):
    rows = fit.summary().loc[[ROW, KNOT]]
    assert (abs(rows["estimate"] - [-3, 3.5]) < 3 * rows["sd"]).all() and fit.warnings == []


def test_residuals_allow_for_the_shift_and_curves_leave_it_out(fit):
    residuals = fit.residuals()
    assert abs(residuals.loc[residuals.groupby("id")["time"].idxmin(), "residual"].mean()) < 0.1
    assert fit.predict([0])["estimate"].item() == pytest.approx(
        fit.summary().at["factor_mean[A.intercept]", "estimate"], abs=0.05
    )


def test_it_is_saved_and_reported(fit, tmp_path):
    fit.save(tmp_path / "fit.nc")
    loaded = pb.load(tmp_path / "fit.nc")
    pd.testing.assert_frame_equal(loaded.summary(), fit.summary())
    loaded.report(tmp_path / "report.html")
    assert loaded.first_visit == ["A"] and "shift at the first visit" in (tmp_path / "report.html").read_text("utf-8")


def test_the_command_takes_it(table, fit, tmp_path):
    table.to_csv(file := tmp_path / "data.csv", index=False)
    model = ["--curves", "exact_knot", "--residuals", "independent", "--first-visit", "--method", "map", "--no-report"]
    main(["fit", str(file), "--outcomes", "A", "--time", "time", "--id", "id", "--out", str(tmp_path / "out"), *model])
    estimates = pd.read_csv(tmp_path / "out/estimates.csv", index_col=0)
    assert estimates.at[ROW, "estimate"] == pytest.approx(fit.summary().at[ROW, "estimate"], abs=1e-3)


def test_what_cannot_be_told_apart_is_refused(table):
    with pytest.raises(pb.InputError, match="names outcomes from A, and not 'B'"):
        worlds.named(worlds.read(table), first_visit=["B"])
    with pytest.raises(pb.InputError, match=r"too few distinct times .* with a shift at the first visit"):
        worlds.named(worlds.read(worlds.frame(["linear"], 50, times=range(3), jitter=0)), "linear", first_visit=True)


def check_the_blame(data, row, truth):
    own = worlds.quick(pb.GrowthModel(data, "exact_knot"), "map")
    verdicts = own.robustness()
    shifted = verdicts.loc[("a shift at the first visit", row)]
    assert shifted["verdict"] == "moves" and shifted["lower"] < truth < shifted["upper"]
    assert "moves" not in set(verdicts.loc["gradual turns", "verdict"]) and own.warnings == []
    (note,) = (x.text for x in own.diagnose() if x.topic == "robustness" and x.level == "note")
    assert "practice effect" in note and "first_visit=True" in note and "report that" not in note


def test_a_practice_effect_is_not_blamed_on_the_turn(table):
    check_the_blame(worlds.read(table), KNOT, 3.5)


@worlds.needs_shared
def test_nor_in_the_shared_example():
    data = pb.read_data(worlds.SHARED / "inputs/practice_effect.csv", "y", "t", "id")
    check_the_blame(data, "factor_mean[y.knot]", 4.5)
