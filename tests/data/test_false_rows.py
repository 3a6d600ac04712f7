"""Rows that are not measurements are found by what they look like, and `keep` and `drop` leave them out."""

import numpy as np
import pandas as pd
import pyreadstat
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_array_equal

from bayes_pblsgm.data.read import read_data
from bayes_pblsgm.errors import InputError
from tests.data.advice import follow, refusal, run
from tests.data.cohorts import KINDS, any_cohort, carried_forward, cohort

FLAGS = "--outcomes y --time t --id id"


def values_of(data):
    return data.values[data.observed]


@pytest.fixture
def saved(write):
    return lambda frame: write(frame.to_csv(index=False))


def test_clean_cohorts_seldom_raise_a_doubt(saved):
    doubted = [seed for seed in range(20 * len(KINDS)) if run(saved(any_cohort(seed)), FLAGS).warnings]
    assert len(doubted) <= 2, doubted


@pytest.mark.parametrize("kind", KINDS)
def test_carried_values_that_a_column_marks(saved, kind):
    frame = carried_forward(cohort(kind, people=150)).rename(columns={"DTYPE": "origin"})
    (doubt,) = run(path := saved(frame), FLAGS).warnings
    assert "look carried forward" in doubt and "(--drop origin=LOCF)" in doubt
    assert_array_equal(values_of(follow(doubt, path, FLAGS)), frame.y[frame.origin == ""])


@pytest.mark.parametrize("kind", ["continuous", "whole scores", "plateau"])
@pytest.mark.parametrize("wide", [False, True])
def test_carried_values_that_nothing_marks(saved, kind, wide):
    frame = carried_forward(cohort(kind, people=300)).drop(columns="DTYPE")
    frame = frame.pivot(index="id", columns="visit", values=["t", "y"]) if wide else frame
    frame.columns = [f"{x[0]}{x[1]}" for x in frame.columns] if wide else frame.columns
    (doubt,) = run(saved(frame.reset_index()), FLAGS).warnings
    assert "look carried forward" in doubt and "empty those cells" in doubt


def test_people_who_stay_at_a_limit_are_not_carried_forward(saved):
    frame = cohort(people=200)
    frame["y"] = frame.y.mask(frame.y.groupby(frame.id).cummax() >= 62, 62)
    assert run(saved(frame), f"{FLAGS} --ceiling 62").warnings == ()


@pytest.mark.parametrize("placeholder", [0, 35.5])
@pytest.mark.parametrize(
    ("flags", "advice"), [((0, 1), "--keep kind=0"), (("", "dose"), "--drop kind=dose"), ((0.0, 2.5), "--keep kind=0")]
)
def test_placeholders_that_a_column_marks(saved, placeholder, flags, advice):
    measured = cohort().assign(kind=flags[0], y=lambda x: x.y - 30 * (placeholder == 0))
    doses = measured[measured.visit % 3 == 0].assign(t=lambda x: x.t + 0.3, y=placeholder, kind=flags[1])
    path = saved(pd.concat([measured, doses]).sort_values(["id", "t"]))
    (doubt,) = run(path, FLAGS).warnings
    assert "'kind' marks exactly those rows" in doubt and advice in doubt and "floor" not in doubt
    assert_array_equal(values_of(follow(doubt, path, FLAGS)), measured.y)


def test_a_flag_of_a_true_floor_does_not_make_it_a_placeholder(saved):
    frame = cohort().assign(below=lambda x: 1 * (x.y <= 50), y=lambda x: x.y.clip(50))
    (doubt,) = run(saved(frame), FLAGS).warnings
    assert "--floor y=50" in doubt and "--keep" not in doubt


def imputations(kind, first=0):
    """The original, with a quarter of its values missing, and four completed copies."""
    frame, rng = cohort(kind), np.random.default_rng(1)
    gaps = rng.random(len(frame)) < 0.25
    copies = [
        frame.assign(y=frame.y.mask(gaps, rng.permutation(frame.y) if m else np.nan), m=m) for m in range(first, 5)
    ]
    return pd.concat(copies, ignore_index=True), copies[0].y.dropna()


@pytest.mark.parametrize("kind", ["continuous", "whole scores"])
@pytest.mark.parametrize("first", [0, 1])
@pytest.mark.parametrize("id", ["id", "m id"])
def test_stacked_copies_of_long_data(saved, kind, first, id):
    frame, original = imputations(kind, first)
    path, flags = saved(frame.assign(row=frame.index)), f"--outcomes y --time t --id {id}"
    message = refusal(path, flags)
    assert f"{5 - first} copies" in message and f"(--keep m={first})" in message
    assert_array_equal(values_of(follow(message, path, flags)), original)


@pytest.mark.parametrize("id", ["", "--id id", "--id m id"])
def test_stacked_copies_of_wide_data(saved, id):
    frame, original = imputations("continuous")
    wide = frame.pivot(index=["m", "id"], columns="visit", values="y").add_prefix("y").reset_index()
    path, flags = saved(wide), f"--outcomes y --wave-times 0 1 2 3 4 5 6 {id}"
    assert_array_equal(values_of(follow(refusal(path, flags), path, flags)), original)


def test_second_measurements_of_a_coarse_score_are_not_copies(saved):
    frame, rng = cohort(), np.random.default_rng(2)
    trials = [frame.assign(trial=i, y=(frame.y + rng.normal(0, 0.4, len(frame))).round()) for i in (1, 2)]
    assert run(saved(pd.concat(trials)), FLAGS).n_observations == 2 * len(frame)


@given(st.sets(st.sampled_from("abc"), min_size=1), st.sets(st.integers(0, 2), min_size=1, max_size=2))
def test_keep_and_drop_choose_the_rows_that_pandas_would(arms, sites):
    frame = cohort(people=27).assign(arm=lambda x: np.array([*"abc"])[x.id % 3], site=lambda x: x.id // 3 % 3)
    data = read_data(frame, "y", "t", "id", keep={"arm": sorted(arms)}, drop={"site": sorted(sites), "visit": 2})
    assert_array_equal(values_of(data), frame.y[frame.arm.isin(arms) & ~frame.site.isin(sites) & (frame.visit != 2)])


@pytest.mark.parametrize(
    ("flags", "kept"),
    [
        ("--keep flag=0", [1, 2]),
        ("--keep FLAG=0,1", [1, 2, 3]),
        ("--keep flag=0 flag=1 --drop note=x", [2, 3]),
        ("--drop flag=", [1, 2, 3]),
        ("--keep 'note=week 1, day 2' --keep note=X", [1, 2]),
        ("--keep note=1+1,", [3, 5]),
    ],
)
def test_conditions_on_the_command_line(write, flags, kept):
    path = write("id;t;y;flag;note\n1;0;1;0;x\n1;1;2;0,0;Week 1, day 2\n1;2;3;1;1+1\n1;3;5;NA;\n")
    assert run(path, f"{FLAGS} {flags}").values.ravel().tolist() == kept


def test_conditions_go_by_value_labels_too(tmp_path):
    frame = pd.DataFrame({"id": 1, "t": [0, 1, 2], "y": [4, 5, 7], "arm": [1, 2, 1]})
    pyreadstat.write_sav(frame, path := str(tmp_path / "data.sav"), variable_value_labels={"arm": {1: "Placebo"}})
    assert run(path, f"{FLAGS} --keep arm=placebo").values.ravel().tolist() == [4, 7]


def test_advice_keeps_the_conditions_that_were_given(saved):
    frame = carried_forward(cohort(people=200))
    path, flags = saved(frame), f"{FLAGS} --drop sex=1"
    data = follow(run(path, flags).warnings[0], path, flags)
    assert_array_equal(values_of(data), frame.y[(frame.sex == 0) & (frame.DTYPE == "")])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"keep": {"sex": 2}}, "names '2', which column 'sex' never has. It has: 0, 1"),
        ({"drop": {"sex": "1 + 0"}}, "never has"),
        ({"drop": {"sex == 1": True}}, "no column 'sex == 1'"),
        ({"drop": {"sex": [0, 1]}}, "No row is left"),
        ({"keep": "sex=0"}, "takes a dictionary"),
        ({"keep": {"sex": []}}, "takes a dictionary"),
    ],
)
def test_bad_conditions(options, message):
    with pytest.raises(InputError, match=message):
        read_data(cohort(people=4), "y", "t", "id", **options)
