"""Gaps, repeats, codes and other faults in the data itself."""

import tracemalloc

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

from bayes_pblsgm.data import limits
from bayes_pblsgm.data.read import read_data
from bayes_pblsgm.errors import FitWarning, InputError


def read(source, **options):
    return read_data(source, ["R", "M"], "T", "ID", **options)


def test_people_with_one_visit_no_visit_or_one_outcome(study):
    frame = study.long
    frame.loc[1:10, ["R", "M"]] = np.nan
    frame.loc[frame.ID == 4, ["R", "M"]] = np.nan
    frame.loc[frame.ID == 5, "M"] = np.nan
    data = read(frame)
    counts = dict(zip(data.ids, data.observed.sum(axis=1).tolist(), strict=True))
    assert (counts["1"], counts["5"], data.n_people) == ([1, 1], [11, 0], 11)
    assert data.notes == ("Left out 1 person with no value: 4.",)


def test_a_value_without_a_time(study):
    study.wide.loc[4, "T2"] = np.nan
    with pytest.raises(InputError, match=r"'R2' has a value for person 5.*'T2'.*--drop-missing-times"):
        read(study.wide)
    data = read(study.wide, drop_missing_times=True)
    study.values[4, 1] = study.times[4, 1] = np.nan
    study.assert_read(data)
    assert data.notes == ("Left out 2 values with no time.",)


def test_a_wave_without_a_time_column(study):
    with pytest.raises(InputError, match="there is no column 'T3'"):
        read(study.wide.drop(columns="T3"))


def test_a_repeated_time_with_other_values_is_two_occasions():
    frame = pd.DataFrame({"ID": ["a"] * 3, "T": [1, 0, 1], "R": [7, 4, 6]})
    with pytest.warns(FitWarning, match=r"1 repeated \(person, time\) pair, first for person a at time 1"):
        data = read_data(frame, "R", "T", "ID")
    assert (data.times.ravel().tolist(), data.values.ravel().tolist()) == ([0, 1, 1], [4, 6, 7])
    assert len(data.warnings) == 1


@pytest.mark.parametrize("layout", ["wide", "long"])
def test_a_copied_row_counts_once(study, layout):
    frame = getattr(study, layout)
    with pytest.warns(FitWarning, match="1 duplicate row.*person 1"):
        data = read(pd.concat([frame, frame.head(1)]))
    study.assert_read(data)
    assert data.notes == ("Left out 1 duplicate row.",)


def test_equal_repeats_that_a_column_tells_apart_are_kept():
    frame = pd.DataFrame({"ID": 1, "T": [0, 1, 1], "R": [4, 6, 6], "trial": [1, 1, 2]})
    with pytest.warns(FitWarning, match="repeated"):
        assert read_data(frame, "R", "T", "ID").values.ravel().tolist() == [4, 6, 6]


def test_a_repeated_id_in_wide_data(study):
    with pytest.raises(InputError, match="'ID' has person 3 on rows that differ"):
        read(study.wide.replace({"ID": {4: 3}}))


def test_time_that_goes_back_is_doubted(study):
    study.wide.loc[6, "T5"] = 0.5
    with pytest.warns(FitWarning, match="Time goes back.*person 7"):
        assert read(study.wide).times[6, 4, 0] == 0.5


def test_ids_are_text(write):
    path = write("ID,T,R\n010,0,1\n002,0,2\nA1,0,3\n999,0,4\n9007199254740993,0,5\n")
    assert read_data(path, "R", "T", "ID", missing=999).ids == ("002", "010", "999", "9007199254740993", "A1")


@pytest.mark.parametrize(("other", "message"), [("007", "'007' and '7'"), ("Total", "summary rows")])
def test_doubtful_ids(write, other, message):
    with pytest.warns(FitWarning, match=message):
        assert read_data(write(f"ID,T,R\n{other},0,2\n7,0,1\n"), "R", "T", "ID").n_people == 2


@pytest.mark.parametrize("closing", ["Total,,9,9\n", "Mean,0.5,2,3\nSD,,1,1\n,,,\n", ",Average:,2,3\n"])
@pytest.mark.parametrize("id", [None, "name"])
def test_closing_totals_are_not_people(write, closing, id):
    path = write("name,x,R1,R2\nAl,0,1,2\nMax,1,3,5\n" + closing)
    data = read_data(path, "R", id=id, wave_times=[0, 1], covariates="x")
    assert data.values.ravel().tolist() == [1, 2, 3, 5] and data.notes[0].startswith("Skipped the summary")


def test_a_score_that_is_called_total_is_kept(write):
    path = write("test,ID,T,score\nTOTAL,1,0,4\nTOTAL,1,1,6\n")
    assert read_data(path, "TOTAL", "T", "ID", stacked=("test", "score")).n_observations == 2


@pytest.mark.parametrize(
    ("cell", "message"),
    [(None, "data row 2, where an ID is needed"), ("1.23457E+11", "lost digits"), (2.0**60, "lost digits")],
)
def test_unusable_ids(cell, message):
    with pytest.raises(InputError, match=message):
        read_data(pd.DataFrame({"ID": [1, cell], "T": 0, "R": [1, 2]}), "R", "T", "ID")


@pytest.mark.parametrize(
    ("cell", "message"),
    [(np.inf, "'inf' for person 6, which is infinite"), ("absent", "'absent' for person 6")],
)
def test_a_bad_cell_is_named_and_can_be_declared_missing(study, cell, message):
    frame = study.wide.astype({"M4": object})
    frame.loc[5, "M4"] = cell
    with pytest.raises(InputError, match=f"Column 'M4' has {message}.*--missing"):
        read(frame)
    study.values[5, 3, 1] = study.times[5, 3, 1] = np.nan
    study.assert_read(read(frame, missing=[cell]))


@pytest.mark.parametrize("code", [-9, -8, -7, -1, -99, 999])
def test_missing_codes(study, code):
    frame = study.wide.fillna(code)
    study.assert_read(read(frame, missing=[str(code)]))
    with pytest.warns(FitWarning) as caught:
        data = read(frame)
    assert data.warnings == tuple(str(warning.message) for warning in caught)
    assert f"'R' has 3 values of {code}," in data.warnings[0]
    assert f"(--missing {code})" in data.warnings[0]


def test_a_fractional_code_in_single_precision():
    frame = pd.DataFrame({"ID": 1, "T": [0, 1, 2], "R": np.float32([1, -9.9, 3])})
    assert read_data(frame, "R", "T", "ID", missing=-9.9).values.ravel().tolist() == [1, 3]


def test_codes_among_standardised_scores_are_noticed():
    scores = np.random.default_rng(1).normal(size=300)
    scores[:10] = -1
    with pytest.warns(FitWarning, match="10 values of -1"):
        read_data(pd.DataFrame({"ID": range(300), "T": 0, "R": scores}), "R", "T", "ID")


def test_ordinary_values_are_not_taken_for_codes():
    frame = pd.DataFrame({"ID": 1, "T": [-1, 0, 1, 2], "R": [80, 91, 97, 99], "M": [-3, -1, 2, 0]})
    assert read(frame).warnings == ()


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda f: f.R * 0 + 3, "'M' is constant: always 3"),
        (lambda f: f.R * np.nan, "'M' has no values"),
        (lambda f: f.R, "'R', 'M' are identical"),
        (lambda f: (7 - 1e5 * f.R).where(f.ID > 3), "'R', 'M' are identical or exactly collinear"),
    ],
)
def test_outcomes_that_cannot_be_fitted(study, change, message):
    with pytest.raises(InputError, match=message):
        read(study.long.assign(M=change))


def test_a_total_beside_its_parts(study):
    frame = study.long.assign(total=study.long.R + study.long.M, other=np.cos(study.long.R))
    with pytest.raises(InputError, match="outcomes 'R', 'M', 'total' are"):
        read_data(frame, ["R", "other", "M", "total"], "T", "ID")


@pytest.mark.parametrize("scale", [1e5, 1e-4])
def test_other_units_pass_the_checks(study, scale):
    data = read(study.long.assign(R=study.long.R * scale, T=study.long["T"] - 2000))
    assert_array_equal(data.values, study.values * [scale, 1])
    assert_array_equal(data.times, study.times - 2000)


@pytest.mark.parametrize("limit", ["MAX_VISITS", "MAX_ROWS", "MAX_CELLS", "MAX_FILE_BYTES"])
@pytest.mark.parametrize("layout", ["wide", "long"])
def test_limits(study, write, monkeypatch, limit, layout):
    monkeypatch.setattr(limits, limit, 10)
    with pytest.raises(InputError, match="limit"):
        read(write(getattr(study, layout).to_csv()))


def test_many_people_with_200_visits():
    values = np.random.default_rng(2).normal(size=(2000, 200))
    frame = pd.DataFrame({"ID": np.repeat(range(2000), 200), "T": np.tile(range(200), 2000), "R": values.ravel()})
    assert_array_equal(read_data(frame[::-1], "R", "T", "ID").values[:, :, 0], values)


def test_one_person_with_far_more_visits_than_the_rest_is_refused_before_memory_runs_out():
    person = np.append(np.arange(49_000).repeat(4), [-5] * 2000)
    frame = pd.DataFrame({"ID": person, "T": np.arange(len(person)) % 2000, "R": np.sin(np.arange(len(person)))})
    tracemalloc.start()
    try:
        with pytest.raises(InputError, match=r"2,000 visits for person -5, far more than most.*--drop"):
            read_data(frame, "R", "T", "ID")
        assert tracemalloc.get_traced_memory()[1] < 1e8
    finally:
        tracemalloc.stop()
    assert read_data(frame, "R", "T", "ID", drop={"ID": -5}).n_people == 49_000
