"""Codes and slips are doubted, and honestly skewed values are not."""

import numpy as np
import pandas as pd
import pyreadstat
import pytest
from hypothesis import given
from hypothesis import strategies as st

from bayes_pblsgm.data.read import read_data
from bayes_pblsgm.errors import FitWarning, InputError
from tests import worlds
from tests.data.advice import follow, run

FLAGS = "--outcomes y --time t --id id"
SHAPES = {
    "log-normal": lambda z, rng: np.exp(3 + z),
    "very skewed": lambda z, rng: np.exp(2 * z).round(2),
    "rare counts": lambda z, rng: rng.poisson(np.exp(-2 + 0.7 * z)),
    "counts": lambda z, rng: rng.poisson(np.exp(1 + 0.7 * z)),
    "floor": lambda z, rng: np.maximum(0, 10 * z),
    "ceiling": lambda z, rng: np.clip(31 - np.exp(1 + 0.8 * z), 0, 30).round(),
    "many zeros": lambda z, rng: np.exp(3 + 0.5 * z) * (rng.random(len(z)) > 0.2),
    "five points": lambda z, rng: np.clip(2 + z, 1, 5).round(),
}


def visits(shape, people=40, seed=0):
    """Six visits a person, with y a function of scores that are about standard normal."""
    rng = np.random.default_rng(seed)
    wave = np.tile(np.arange(6), people)
    z = 0.8 * rng.normal(size=people).repeat(6) + 0.3 * rng.normal(size=len(wave)) + 0.15 * (wave - 2.5)
    return pd.DataFrame({"id": np.arange(1, people + 1).repeat(6), "t": 6.0 * wave, "y": 1.0 * shape(z, rng)})


def scores(z, rng):
    return np.clip(24 - 3 * z, 0, 30).round()


@pytest.fixture
def any_scale(monkeypatch):
    """Many of `SHAPES` truly have a floor, a ceiling or few steps, and those doubts have tests of their own."""
    monkeypatch.setattr("bayes_pblsgm.data.validate.doubts.doubt_scale", lambda *_: False)


@pytest.mark.parametrize(
    ("shape", "codes"),
    [
        (scores, [-4, 88, 96]),
        (scores, [77] * 30),
        (SHAPES["five points"], [9] * 8),
        (SHAPES["floor"], [-2, -3, -5]),
        (SHAPES["log-normal"], [-4, -4, -4]),
        (lambda z, rng: 160 + 7 * z, [0, 0]),
        (lambda z, rng: z, [99.9, -66]),
    ],
)
def test_codes_are_found_by_how_they_stand_apart(any_scale, write, shape, codes):
    frame = visits(shape).eval("t = t + 1")
    rows = 7 * np.arange(1, len(codes) + 1)
    frame.loc[rows, "y"] = codes
    path = write(frame.to_csv())
    (doubt,) = run(path, FLAGS).warnings
    assert f"has {len(codes)} values of " in doubt and "first for person 2" in doubt
    data = follow(doubt, path, FLAGS)
    assert data.values[data.observed].tolist() == frame.y.drop(rows).tolist()


def test_the_advice_spares_the_same_number_in_another_variable(write):
    frame = visits(scores).assign(weight=lambda f: 80 + f.index % 17, t=lambda f: 3.2 * f.t)
    frame.loc[[7, 14, 21], "y"] = 88, 96, -9
    path, flags = write(frame.to_csv()), "--outcomes y weight --time t --id id --missing -9"
    data = follow(run(path, flags).warnings[0], path, flags)
    assert data.observed.sum(axis=(0, 1)).tolist() == [237, 240]
    assert read_data(frame, ["y", "weight"], "t", "id", missing={"y": [88, 96, -9]}).n_observations == 477


def test_codes_of_one_time_or_covariate():
    frame = visits(scores).assign(x=lambda f: f.id % 30)
    options = {"covariates": "x", "drop_missing_times": True, "drop_missing_covariates": True}
    data = read_data(frame, "y", "t", "id", missing=["t=24", "x=24"], **options)
    assert (data.n_people, data.n_observations) == (39, 39 * 5)
    with pytest.raises(InputError, match="names 'z', which is not one of: y, t"):
        read_data(frame, "y", "t", "id", missing="z=24")


@pytest.mark.parametrize(
    ("shape", "labels"),
    [
        (scores, {40: "Verweigert"}),
        (SHAPES["five points"], {1: "never", 2: "seldom", 3: "at times", 4: "often", 5: "always", 6: "Don't know"}),
    ],
)
def test_labelled_codes_are_named_with_their_labels(any_scale, tmp_path, shape, labels):
    frame, code = visits(shape), max(labels)
    frame.loc[[7, 14], "y"] = code
    pyreadstat.write_sav(frame, path := str(tmp_path / "data.sav"), variable_value_labels={"y": labels})
    (doubt,) = run(path, FLAGS).warnings
    assert f"2 values of {code} ({labels[code]!r})" in doubt
    assert follow(doubt, path, FLAGS).n_observations == 238


def test_labelled_ends_of_a_scale_are_scores(tmp_path):
    frame = visits(lambda z, rng: np.clip(5 + 3 * z, 0, 10).round())
    labels = {"y": {0: "no pain", 10: "worst pain", 99: "refused"}}
    pyreadstat.write_sav(frame, path := str(tmp_path / "data.sav"), variable_value_labels=labels)
    assert run(path, FLAGS).warnings == ()


@given(st.integers(0, 239), st.sampled_from([0.01, 0.1, 10, 100]))
def test_a_slip_of_the_decimal_point_is_named(row, factor):
    frame = visits(lambda z, rng: (60 + 6 * z).round(1) + 0.03)
    frame.loc[row, "y"] *= factor
    person, time, value = frame.loc[row]
    with pytest.warns(FitWarning, match=f"'y' is {value:g} for person {person:g} at time {time:g}:"):
        read_data(frame, "y", "t", "id")


def test_a_slip_within_the_range_of_other_values():
    frame = visits(lambda z, rng: np.exp(0.1 * z)).eval("y = y * (3.5 + 2 * t)")
    frame.loc[12, "y"] = 35.5
    with pytest.warns(FitWarning, match="35.5 for person 3 at time 0: that is about a power of ten"):
        read_data(frame, "y", "t", "id")


def test_a_slip_in_a_time_or_a_covariate():
    frame = visits(scores).assign(t=lambda f: f.t + 60 + f.id / 10, x=lambda f: np.where(f.id == 5, 1725.5, 150 + f.id))
    frame.loc[5, "t"] = 901.5
    with pytest.warns(FitWarning) as caught:
        read_data(frame, "y", "t", "id", covariates="x")
    assert [str(doubt.message).split(":")[0] for doubt in caught] == [
        "'t' is 901.5 for person 1",
        "'x' is 1725.5 for person 5",
    ]


def test_a_late_visit_and_a_low_start_are_by_design():
    frame = visits(scores).replace({"t": {30: 240}})
    frame["y"] = np.where(frame.t == 0, frame.id % 3, frame.y + 50)
    assert read_data(frame, "y", "t", "id").warnings == ()


@pytest.mark.parametrize("shape", SHAPES)
def test_skewed_values_raise_no_doubt(any_scale, shape):
    for seed, people in enumerate([30, 30, 100, 100, 500, 3000]):
        assert read_data(visits(SHAPES[shape], people, seed), "y", "t", "id").warnings == ()


@pytest.mark.parametrize("curve", ["exact_knot", "quadratic", "jenss_bayley"])
def test_simulated_values_raise_no_doubt(curve):
    for seed, people in enumerate([100, 200, 500, 10_000]):
        assert read_data(worlds.frame([curve], people, seed), "A", "time", "id").warnings == ()


@pytest.mark.parametrize("column", ["t", "x"])
def test_the_advice_for_a_code_in_a_time_or_a_covariate_works(write, column):
    frame = visits(scores).assign(x=lambda f: f.id % 7, t=lambda f: f.t + f.id / 100)
    frame.loc[frame.id == 3 if column == "x" else 7 * np.arange(6), column] = -999
    path, flags = write(frame.to_csv()), f"{FLAGS} --covariates x"
    (doubt,) = run(path, flags).warnings
    assert follow(doubt, path, flags).n_observations == 234


def test_many_values_in_another_unit_are_not_called_codes():
    frame = visits(lambda z, rng: (3000 + 300 * z).round(), people=1000)
    frame.loc[::100, "y"] *= 28
    with pytest.warns(FitWarning, match="and 56 more: the rest run from .* Check the decimal point and the unit"):
        read_data(frame, "y", "t", "id")
