"""Dates as times."""

import pandas as pd
import pytest

from bayes_pblsgm.data.read import read_data
from bayes_pblsgm.errors import FitWarning, InputError
from tests.data.advice import follow, refusal, run


def times(born, seen, **options):
    frame = pd.DataFrame({"ID": 1, "born": born, "seen": seen, "R": range(len(seen))})
    options = {"time_since": "born", "time_unit": "days"} | options
    return read_data(frame, "R", "seen", "ID", **options).times.ravel().tolist()


@pytest.mark.parametrize(
    "form",
    [
        "%Y-%m-%d",
        "%d/%m/%Y",
        "%m/%d/%Y",
        "%d.%m.%Y",
        "%d%b%Y",
        "%B %d, %Y",
        "%m/%d/%Y %I:%M %p",
        "%a, %d %b %Y",
        "%Y/%m/%d",
    ],
)
def test_written_dates(form):
    # Only the last date shows which of day and month comes first.
    born, *seen = pd.to_datetime(["2020-01-02", "2020-02-03", "2020-03-25"]).strftime(form)
    assert times(born, seen) == [32, 83]


@pytest.mark.parametrize(("unit", "length"), [("weeks", 1461 / 7), ("months", 48), ("years", 4)])
def test_units(unit, length):
    assert times("2016-01-01", ["2016-01-01", "2020-01-01"], time_unit=unit) == [0, length]


def test_wide_dates_counted_from_one_date():
    frame = pd.DataFrame({"D1": ["2020-01-02"], "D2": ["2020-01-11 12:00"], "R1": [1], "R2": [2]})
    data = read_data(frame, "R", "D", time_since="2020-01-01", time_unit="days", time_origin=1)
    assert (data.times.ravel().tolist(), data.time_label) == ([0, 9.5], "days since 2020-01-01")


def test_an_ambiguous_day_and_month_is_refused():
    cells = "01/01/2020", ["02/03/2020", "04/05/2020"]
    with pytest.raises(InputError, match=r"'02/03/2020' for person 1.*%d/%m/%Y.*%m/%d/%Y"):
        times(*cells)
    assert times(*cells, date_format="%d/%m/%Y") == [61, 124]
    assert times(*cells, date_format="%m/%d/%Y") == [33, 95]


@pytest.mark.parametrize(
    "seen",
    [
        ["25/03/2020", "03/26/2020"],
        ["25/03/20", "26/03/20"],
        ["2020-02-30", "2020-03-01"],
        [2021, 2022],
        ["Mar 2020", "May 2020"],
    ],
)
def test_unreadable_dates(seen):
    with pytest.raises(InputError, match=r"Column 'seen' has .* for person 1.*--date-format"):
        times("2020-01-01", seen)


def test_a_wrong_century_is_noticed():
    with pytest.warns(FitWarning, match="before born for person 1"):
        assert max(times("01/01/50", ["01/01/20", "01/01/21"], date_format="%d/%m/%y")) < 0


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"time_unit": None}, "--time-unit"),
        ({"time_since": None}, "--time-since"),
        ({"time_since": None, "time_unit": None}, "To use dates as times"),
        ({"date_format": "%Q"}, "not a date format"),
    ],
)
def test_incomplete_options(options, message):
    with pytest.raises(InputError, match=message):
        times("2020-01-01", ["2020-01-02", "2020-01-03"], **options)


def saved_dates(write, form):
    seen = pd.to_datetime(["2019-09-02", "2019-12-25", "2020-01-01"]).strftime(form)
    return write(pd.DataFrame({"ID": 1, "T": seen.str.lstrip("0"), "R": [1, 2, 4]}).to_csv())


@pytest.mark.parametrize("form", ["%Y%m%d", "%d%m%Y", "%m%d%Y"])
def test_dates_written_as_numbers_are_doubted(write, form):
    path, flags = saved_dates(write, form), "--outcomes R --time T --id ID"
    (doubt,) = run(path, flags).warnings
    assert "look like dates" in doubt
    assert follow(doubt, path, flags).times.ravel().tolist() == [0, 114, 121]


@pytest.mark.parametrize("form", ["%Y%m%d", "%m/%d/%y", "%d-%b-%y"])
def test_the_format_that_is_advised_fits(write, form):
    path, flags = saved_dates(write, form), "--outcomes R --time T --id ID --time-since 2019-09-01 --time-unit days"
    assert follow(refusal(path, flags), path, flags).times.ravel().tolist() == [1, 115, 122]


def test_a_spreadsheets_numbers_of_days_are_named():
    with pytest.raises(InputError, match="format the cells as dates"):
        times("2019-01-01", [43526, 43891])


def test_large_times_are_not_dates():
    frame = pd.DataFrame({"ID": 1, "T": [172_800, 259_200, 345_600], "R": [1, 2, 4]})
    assert read_data(frame, "R", "T", "ID").warnings == ()


def test_time_zones():
    seen = pd.to_datetime(["2020-03-28", "2020-03-30"]).tz_localize("Europe/Berlin")
    for cells in (seen, seen.strftime("%Y-%m-%dT%H:%M%z")):
        assert times("2020-03-27", cells) == times(None, cells, time_since="2020-03-27") == [1, 3]
        # Between two instants it is the time that passed, and the clocks went forward on 29 March.
        assert times("2020-03-27T23:00Z", cells, time_unit="hours") == [0, 47]


def test_durations_in_a_frame():
    seen = pd.to_timedelta([12, 84], unit="h")
    assert times(None, seen, time_since=None, time_unit=None) == [0.5, 3.5]
    assert times(None, seen, time_since=None, time_unit="minutes") == [720, 5040]
    with pytest.raises(InputError, match="is for dates and durations"):
        times(None, [1, 2], time_since=None)


@pytest.mark.parametrize("word", ["today", "now"])
@pytest.mark.parametrize("date_format", [None, "%d/%m/%Y"])
def test_a_word_is_no_date(word, date_format):
    with pytest.raises(InputError, match=f"'{word}' for person 1, which is not a date"):
        times("2020-01-01", ["25/03/2020", word], date_format=date_format)
