"""Declared floors and ceilings mark the values at them, and refuse data that contradicts them."""

import numpy as np
import pandas as pd
import pyreadstat
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_array_equal

from bayes_pblsgm.data.new_people import read_new_people
from bayes_pblsgm.data.read import read_data
from bayes_pblsgm.errors import InputError
from tests.data.advice import follow, refusal, run

FLAGS = "--outcomes R M --time T --id ID"


def read(frame, **options):
    return read_data(frame, ["R", "M"], "T", "ID", **options)


@pytest.fixture
def capped(study):
    return study.long.assign(R=study.long.R.clip(55, 75), M=study.long.M.clip(upper=80))


@pytest.fixture
def data(capped):
    return read(capped, floor={"r": 55}, ceiling={"M": np.float32(80), "R": 75}, time_origin=2)


def test_values_at_a_limit_are_censored(study, data):
    assert (data.floor, data.ceiling, data.warnings) == ({"R": 55}, {"R": 75, "M": 80}, ())
    assert {type(limit) for limit in (*data.floor.values(), *data.ceiling.values())} == {float}
    assert_array_equal(data.limits, [[55, -np.inf], [75, 80]])
    assert data.censored.dtype.kind == "i" and not data.censored[~data.observed].any()
    assert_array_equal(data.censored == 1, study.values >= [75, 80])
    assert_array_equal(data.censored == -1, study.values <= [55, -np.inf])


def test_without_limits_nothing_is_censored(study):
    data = read(study.long)
    assert (data.floor, data.ceiling) == ({}, {}) and np.isinf(data.limits).all() and not data.censored.any()


def test_select_and_take(data):
    chosen = data.select("M")
    assert (chosen.floor, chosen.ceiling) == ({}, {"M": 80})
    assert_array_equal(data.select("M", "R").censored, data.censored[:, :, ::-1])
    assert_array_equal(data.take(np.array([3, 1])).censored, data.censored[[3, 1]])


def test_printing_counts_the_censored_values(capped):
    at = (capped.R == 75).sum()
    lines = repr(read(capped, floor={"R": 55, "M": -0.5}, ceiling={"R": 75, "M": 80})).splitlines()
    assert f"R: {at} values ({at / capped.R.count():.1%}) censored at the ceiling of 75." in lines
    assert "M: no value reaches the floor of -0.5." in lines


@given(
    st.integers(-3000, 3000).map(lambda tenths: tenths / 10),
    st.sampled_from([np.float32, lambda x: x + 0.1 + 0.2 - 0.3, lambda x: np.nextafter(x, -np.inf)]),
    st.sampled_from([("floor", -1), ("ceiling", 1)]),
)
def test_storage_and_rounding_do_not_move_a_value_off_its_limit(limit, store, end):
    kind, sign = end
    inside = np.maximum(np.random.default_rng(0).normal(5, 5, 200), 0).round(2)
    frame = pd.DataFrame({"id": np.arange(200) // 5, "t": np.arange(200) % 5, "y": store(limit - sign * inside)})
    data = read_data(frame, "y", "t", "id", **{kind: limit})
    assert_array_equal(data.censored.ravel(), sign * (inside == 0))
    assert (data.values[data.censored != 0] == limit).all()


def test_whole_scores_far_from_zero_are_not_taken_for_noise(study):
    frame = study.long.assign(R=1e8 + study.long.R.round().clip(upper=75))
    assert read(frame, ceiling={"R": 1e8 + 75}).censored.sum() == (study.long.R.round() >= 75).sum()


@pytest.mark.parametrize(
    ("flags", "floor", "ceiling"),
    [
        ("--floor -5 --ceiling 100", {"R": -5, "M": -5}, {"R": 100, "M": 100}),
        ("--floor R=-5.5 M=-1e3 --ceiling M=100", {"R": -5.5, "M": -1000}, {"M": 100}),
        ("--floor=-1e3 --ceiling R=99 --ceiling R=99 M=100", {"R": -1000, "M": -1000}, {"R": 99, "M": 100}),
    ],
)
def test_flags(study, write, flags, floor, ceiling):
    data = run(write(study.wide.to_csv()), f"{FLAGS} {flags}")
    assert (data.floor, data.ceiling) == (floor, ceiling)


@pytest.mark.parametrize("words", ["90 99", "90 R=99", "R=90 R=99"])
def test_flags_that_give_two_limits(words):
    assert "either one number for all outcomes, or NAME=VALUE once" in refusal("f.csv", f"{FLAGS} --ceiling {words}")


def test_a_limit_that_is_neither_a_number_nor_a_column(study, write):
    assert "no column 'low' for the floor of 'R'" in refusal(write(study.long.to_csv()), f"{FLAGS} --floor R=low")


@pytest.mark.parametrize("limit", [np.nan, np.inf, "", True, [90, 99], {"R": None}, {"R": -np.inf}, 10**400, 1j])
def test_a_limit_is_a_finite_number(study, limit):
    with pytest.raises(InputError, match=r"ceiling= \(--ceiling\) takes one finite number"):
        read(study.long, ceiling=limit)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"floor": {"T": 0}}, "names 'T', which is not one of: R, M"),
        ({"floor": 90, "ceiling": {"M": 90}}, "The floor of 'M', 90, is not below its ceiling, 90"),
        ({"floor": {"M": 60}}, r"below its floor of 60\. In all, \d+ values are below it.* correct floor= "),
    ],
)
def test_wrong_limits(study, options, message):
    with pytest.raises(InputError, match=message):
        read(study.long, **options)


def test_a_code_beyond_a_limit_is_named_and_the_advice_works(capped, write):
    capped.loc[45, "R"], capped.loc[46, "M"] = 77, -9
    path, flags = write(capped.to_csv()), f"{FLAGS} --floor R=55 --ceiling R=75 M=80 --missing -9 --time-origin 3"
    message = refusal(path, flags)
    assert f"'R' is 77 for person 5 at time {capped['T'][45]:g}, above its ceiling of 75" in message
    assert follow(message, path, flags).n_observations == capped[["R", "M"]].count().sum() - 2


@pytest.mark.parametrize(
    ("values", "message"),
    [
        (lambda row: 0 * row, "0 uncensored values, and 132 at its floor"),
        (lambda row: row * (row < 6), "5 uncensored values, and 127 at its floor"),
        (lambda row: row % 2, "66 uncensored values, all 1, and 66"),
        (lambda row: row * np.nan, "'R' has no values"),
    ],
)
def test_an_outcome_that_is_nearly_always_censored(study, values, message):
    with pytest.raises(InputError, match=message):
        read(study.long.assign(R=values(np.arange(132)), T=np.arange(132) % 11), floor={"R": 0})


def test_new_people_have_the_same_limits(data):
    visit = pd.DataFrame({"id": ["new"], "time": [9.5], "R": [75 + 1e-9]})
    new = read_new_people(visit, data)
    assert (new.floor, new.ceiling, new.censored.tolist()) == (data.floor, data.ceiling, [[[1, 0]]])
    assert new.values[0, 0, 0] == 75
    with pytest.raises(InputError, match=r"'R' is 54 for person new at time 9\.5, below its floor of 55\. The model"):
        read_new_people(visit.assign(R=54), data)


@pytest.mark.parametrize(("kind", "limit"), [("ceiling", 999), ("ceiling", 650), ("floor", -9), ("floor", 6.5)])
def test_a_value_at_a_limit_is_no_code_or_slip(study, write, kind, limit):
    study.long.loc[[5, 49], "R"] = limit
    path = write(study.long.to_csv())
    assert run(path, FLAGS).warnings
    assert run(path, f"{FLAGS} --{kind} R={limit}").warnings == ()


def test_advice_about_a_code_spares_the_same_number_at_a_limit(study, tmp_path):
    study.long.loc[[5, 49], ["R", "M"]] = 999
    pyreadstat.write_sav(study.long, path := str(tmp_path / "data.sav"))
    flags = f"{FLAGS} --ceiling R=999"
    (doubt,) = run(path, flags).warnings
    assert follow(doubt, path, flags).censored.sum() == 2
