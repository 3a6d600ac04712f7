"""Wide, long and stacked data give one panel, whatever the names and the order of rows."""

import re
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_array_equal

from bayes_pblsgm.data.read import read_data
from bayes_pblsgm.errors import FitWarning, InputError

NAN = np.nan


def stack(long):
    return long.melt(["ID", "T"], var_name="test", value_name="score")


def test_each_layout_gives_the_panel_in_any_row_order(study):
    for frame, options in [
        (study.wide, {}),
        (study.long, {}),
        (stack(study.long), {"stacked": ("test", "score")}),
    ]:
        data = read_data(frame.sample(frac=1, random_state=1), ["R", "M"], "T", "ID", **options)
        study.assert_read(data)
        assert (data.outcomes, data.time_label, data.notes, data.warnings) == (("R", "M"), "T", (), ())


@pytest.mark.parametrize("form", ["{}_{}", "{}.{}", "{}{:02}", " {} {} "])
def test_wave_names_in_alphabetical_order_and_another_case(study, form):
    frame = study.wide.rename(columns=lambda c: c if c == "ID" else form.format(c[0].lower(), int(c[1:])))
    study.assert_read(read_data(frame.sort_index(axis="columns"), ["R", "M"], "T", "id"))


def test_a_prefix_that_begins_another(study):
    frame = study.wide.rename(columns=lambda name: name.replace("M", "RT"))
    study.assert_read(read_data(frame, ["R", "RT"], "T", "ID"))


def test_letter_case_separates_prefixes_when_both_exist(study):
    frame = study.wide.rename(columns=lambda name: name.replace("M", "r"))
    study.assert_read(read_data(frame, ["R", "r"], "T", "ID"))


def test_a_pivoted_frame_with_ids_in_its_index(study):
    frame = study.long.assign(wave=np.tile(np.arange(1, 12), 12)).pivot(index="ID", columns="wave")
    study.assert_read(read_data(frame, ["R", "M"], "T", "ID"))


def test_wide_data_without_ids_keeps_row_order(study):
    data = read_data(study.wide[::-1], ["R", "M"], "T")
    assert data.ids == study.ids
    assert_array_equal(data.values, study.values[::-1])


def test_an_outcome_that_starts_at_wave_two(study):
    study.values[:, 0, 1] = study.times[:, 0, 1] = NAN
    study.assert_read(read_data(study.wide.drop(columns="M1"), ["R", "M"], "T", "ID"))


def test_a_time_for_each_outcome(study):
    study.times[:, :, 1] += 0.25
    wide = study.wide.assign(**{f"U{wave}": study.wide[f"T{wave}"] + 0.25 for wave in range(1, 12)})
    for frame in (wide, study.long.assign(U=study.long["T"] + 0.25)):
        study.assert_read(read_data(frame, ["R", "M"], ["T", "U"], "ID"))


def test_wave_times(study):
    times = np.arange(11) * 1.5 - 3
    study.times = np.where(np.isnan(study.values), NAN, times[:, None])
    study.assert_read(read_data(study.wide.filter(regex="^[^T]"), ["R", "M"], id="ID", wave_times=times))


def test_stacked_outcomes_share_an_occasion_only_at_one_time():
    rows = [(1, 0, "R", 5), (1, 0, "m", 7), (1, 1, "M", 8), (1, 2, "R", 6), (1, 2, "mood", "good")]
    frame = pd.DataFrame(rows, columns=["ID", "T", "test", "score"])
    data = read_data(frame, ["R", "M"], "T", "ID", stacked=["test", "score"])
    assert_array_equal(data.values[0], [[5, 7], [NAN, 8], [6, NAN]])
    assert_array_equal(data.times[0], [[0, 0], [NAN, 1], [2, NAN]])


def test_time_range_is_inclusive_and_on_the_files_scale():
    frame = pd.DataFrame({"ID": [1, 1, 1, 1, 2], "T": [7, 8, 21, 22, 3], "R": [1, 2, 3, 4, 5]})
    data = read_data(frame, "R", "T", "ID", time_origin=10, time_range=(8, 21))
    assert (data.times.ravel().tolist(), data.values.ravel().tolist()) == ([-2, 11], [2, 3])
    assert data.notes == (
        "Left out 3 values at times outside 8 to 21.",
        "Left out 1 person with no value that can be used: 2.",
    )


def test_the_users_frame_is_untouched(study):
    study.long.loc[0, "R"] = -9
    before = study.long.copy()
    assert np.isnan(read_data(study.long, ["R", "M"], "T", "ID", missing=-9).values[0, 0, 0])
    pd.testing.assert_frame_equal(study.long, before)


def test_a_column_that_is_nearly_a_wave_is_named(study):
    with pytest.warns(FitWarning, match="Not used: R3a"):
        data = read_data(study.wide.rename(columns={"R3": "R3a"}), "R", "T", "ID")
    assert_array_equal(data.values, np.delete(study.values[:, :, :1], 2, axis=1))


@pytest.mark.parametrize(
    ("layout", "options", "message"),
    [
        ("wide", {"outcomes": ["R", "Q"]}, "'Q' is neither a column nor the prefix"),
        ("wide", {"outcomes": ["R", "R"]}, "'R' twice"),
        ("wide", {"outcomes": ["R", "T"]}, "'T1' would be used twice"),
        ("wide", {"outcomes": ["R", "ID"]}, "all in long form, or all in wide"),
        ("wide", {"outcomes": list("ABCDEFGHI")}, "1 to 8 outcomes, not 9"),
        ("wide", {"time": "age"}, "no time columns such as age1"),
        ("wide", {"time": None}, "Give either time= (--time)"),
        ("wide", {"time": ["T", "T", "T"]}, "3 names for 2 outcomes"),
        ("wide", {"time": None, "wave_times": [0, 1]}, "2 times, but the data has 11 waves"),
        ("wide", {"time": None, "wave_times": [1, 0]}, "increasing"),
        ("wide", {"time_range": (50, 60)}, "No value has a time from 50 to 60"),
        ("wide", {"time_range": (5, 1)}, "a lowest and a highest"),
        ("wide", {"time_origin": NAN}, "one finite number"),
        ("wide", {"id": "IDs"}, "Did you mean 'ID'?"),
        ("long", {"id": None}, "id= (--id)"),
        ("long", {"time": "age"}, "no column 'age' for time"),
        ("long", {"stacked": ["ID", "R"]}, "never says 'R'"),
    ],
)
def test_bad_arguments(study, layout, options, message):
    with pytest.raises(InputError, match=re.escape(message)):
        read_data(getattr(study, layout), **{"outcomes": ["R", "M"], "time": "T", "id": "ID"} | options)


def test_negative_wave_numbers_are_refused():
    with pytest.raises(InputError, match="could be a minus sign"):
        read_data(pd.DataFrame({"R-1": [1], "R0": [2]}), "R", wave_times=[-1, 0])


def test_two_columns_for_one_wave(study):
    with pytest.raises(InputError, match="'R1' and 'R_1' could both be wave 1"):
        read_data(study.wide.assign(R_1=0), "R", "T")


@pytest.mark.filterwarnings("ignore::bayes_pblsgm.errors.FitWarning")
@settings(max_examples=40, derandomize=True, deadline=None, database=None)
@given(
    visits=st.lists(st.tuples(st.sampled_from("abc"), st.integers(-1, 2), st.sampled_from("RM")), max_size=14),
    seed=st.integers(0, 1000),
    stacked=st.booleans(),
)
def test_every_value_is_kept_once_and_row_order_is_irrelevant(visits, seed, stacked):
    visits = [*visits, ("a", 0, "R"), ("b", 1, "R"), ("a", 0, "M"), ("c", 1, "M")]
    frame = pd.DataFrame(visits, columns=["ID", "T", "test"])
    frame["score"] = np.random.default_rng(seed).normal(size=len(frame))
    frame = frame.assign(**{name: frame.score.where(frame.test == name) for name in "RM"})
    options = {"stacked": ["test", "score"]} if stacked else {}
    data = read_data(frame, ["R", "M"], "T", "ID", **options)
    shuffled = read_data(frame.sample(frac=1, random_state=seed), ["R", "M"], "T", "ID", **options)
    assert_array_equal(data.values, shuffled.values)
    assert_array_equal(data.times, shuffled.times)
    read = [
        (data.ids[person], data.times[person, visit, k], "RM"[k], data.values[person, visit, k])
        for person, visit, k in np.argwhere(data.observed)
    ]
    assert sorted(read) == sorted(frame[["ID", "T", "test", "score"]].itertuples(index=False, name=None))


def test_reading_imports_nothing_heavy():
    heavy = {"pymc", "numba", "scipy", "xarray", "rdata", "openpyxl", "pyreadstat"}
    code = f"import sys, bayes_pblsgm.data.read; print(sorted({heavy} & set(sys.modules)))"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "[]"
