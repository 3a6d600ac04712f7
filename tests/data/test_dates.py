"""Dates as times."""

import pandas as pd
import pytest

from bayes_pblsgm.data.read import read_data
from bayes_pblsgm.errors import FitWarning, InputError


def times(born, seen, **options):
    frame = pd.DataFrame({"ID": 1, "born": born, "seen": seen, "R": range(len(seen))})
    options = {"time_since": "born", "time_unit": "days"} | options
    return read_data(frame, "R", "seen", "ID", **options).times.ravel().tolist()


@pytest.mark.parametrize("form", ["%Y-%m-%d", "%d/%m/%Y", "%m/%d/%Y", "%d.%m.%Y", "%d%b%Y", "%B %d, %Y"])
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
    [["25/03/2020", "03/26/2020"], ["25/03/20", "26/03/20"], ["2020-02-30", "2020-03-01"], [2021, 2022]],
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
