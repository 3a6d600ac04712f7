"""Columns of dates, however they are written or stored."""

import re
from collections.abc import Sequence

import numpy as np
import pandas as pd

from bayes_pblsgm.data.files.numerals import plain_digits
from bayes_pblsgm.data.files.table import WRITTEN_DATE, Table
from bayes_pblsgm.data.messages import option
from bayes_pblsgm.errors import InputError

ISO_DATE = r"\d{4}[-/.]\d{1,2}[-/.]\d{1,2}"
_YEAR_LAST = r"^(\d\d?)([-/.])(\d\d?)[-/.](\d{4})"
# Format -> its digits. A column of numbers has lost any leading zero.
_COMPACT = {"%Y%m%d": 8, "%d%m%Y": 8, "%m%d%Y": 8, "%Y%m": 6, "%y%m%d": 6}
# Suggested where they fit, but never assumed: the century or the day would be a guess.
_GUESSES = [*_COMPACT, "%d/%m/%y", "%m/%d/%y", "%d.%m.%y", "%d-%m-%y", "%d-%b-%y", "%d%b%y", "%Y-%m", "%m/%Y", "%b %Y"]
_ZONE = r"(:\d\d(?:\.\d+)?) ?(?:Z|UTC|[-+]\d\d(?::?\d\d){0,2})$"


def parse_dates(text: pd.Series, date_format: str = "mixed") -> np.ndarray:
    """(cell,) dates, NaT where there is no such day. Without a format, the month must come before a numbered day."""
    if date_format == "mixed":  # pandas would fill in a missing day or century.
        text = text.where(text.str.contains(WRITTEN_DATE) & text.str.contains(r"\d{4}"))
    elif digits := _COMPACT.get(date_format):
        text = text.where(text.str.len().between(digits - 1, digits)).str.zfill(digits)
    try:
        # It reads "today" and "now" under any format.
        dates = pd.to_datetime(text.where(text.str.contains(r"\d")), format=date_format, errors="coerce", utc=True)
    except (ValueError, re.error) as error:
        raise InputError(f"{option('date_format', date_format)} is not a date format: {error}.") from None
    return dates.dt.tz_localize(None).to_numpy(dtype="datetime64[us]")


def compact_formats(numbers: np.ndarray) -> dict[str, np.datetime64]:
    """Format -> the earliest date, for each format under which numbers such as 20190902 are all plausible dates."""
    numbers = numbers[~np.isnan(numbers)]
    if not numbers.size or numbers.min() < 100_000 or (numbers % 1).any():
        return {}
    text = pd.Series(np.unique(numbers)).map("{:.0f}".format)
    readings = {name: parse_dates(text, name) for name in _COMPACT} if len(text) > 2 else {}
    first, last = np.datetime64("1900"), np.datetime64("2100")
    return {name: dates.min() for name, dates in readings.items() if ((first <= dates) & (dates < last)).all()}


def read_dates(table: Table, columns: Sequence[str], date_format: str | None, *, local: bool) -> dict[str, np.ndarray]:
    """Column -> (row,) dates.

    Time zones count only if every date has one, and `local` is not set. Beside a date without one, such as a
    birthday, what the local clock showed is the time that can be compared.
    """
    found, positions, written = {}, {}, {}
    for column in columns:
        if calendar := table.variable(column).calendar:
            found[column] = calendar.dates(table.numbers(column))
        else:
            positions[column], cells = table.labels(column)
            written[column] = plain_digits(pd.Series(cells, dtype="str"))
    zoned = not local and not found and all(text.str.match(f".*{_ZONE}").all() for text in written.values())
    if not zoned and "%z" not in (date_format or "").lower():
        written = {column: text.str.replace(_ZONE, r"\1", regex=True) for column, text in written.items()}
    everything = pd.concat([pd.Series(dtype="str"), *written.values()], ignore_index=True)
    for column, text in written.items():
        if date_format:  # Dates that a spreadsheet understood come with the year first, beside those that it did not.
            stated, iso = parse_dates(text, date_format), parse_dates(text.where(text.str.match(ISO_DATE)))
            dates = np.where(np.isnat(stated), iso, stated)
        else:
            dates = parse_dates(_year_first(text, everything, table, column, positions[column]))
        if np.isnat(dates).any():
            bad = np.isin(positions[column], np.flatnonzero(np.isnat(dates)))
            raise table.bad_cells(column, bad, "which is not a date in one known format", _format_fix(everything))
        found[column] = np.append(dates, np.datetime64("NaT", "us"))[positions[column]]
    return found


def _year_first(text: pd.Series, everything: pd.Series, table: Table, column: str, positions: np.ndarray) -> pd.Series:
    """A column's distinct dates, with 2020-03-25 for 25/03/2020. A day over 12, here or elsewhere, shows the order."""
    for cells in (text, everything):
        parts = cells.str.extract(_YEAR_LAST)[[0, 2]].astype(float)
        day_first, month_first = (parts > 12).any()
        if day_first or month_first:
            break
    parts = text.str.extract(_YEAR_LAST)
    ambiguous = np.flatnonzero((parts[0].astype(float) - parts[2].astype(float)).abs() > 0)
    if day_first == month_first and ambiguous.size:
        formats = (option("date_format", f"{x}/%Y".replace("/", parts[1][ambiguous[0]])) for x in ("%d/%m", "%m/%d"))
        problem = "which could have the day or the month first"
        raise table.bad_cells(column, np.isin(positions, ambiguous), problem, f"State which: {' or '.join(formats)}.")
    return text.str.replace(_YEAR_LAST, r"\4-\3-\1" if day_first else r"\4-\1-\3", regex=True)


def _format_fix(text: pd.Series) -> str:
    """Advice on dates that cannot be read. It names only formats that fit every date."""
    text = text[~text.str.match(ISO_DATE)]
    if len(text) and text.str.fullmatch(r"\d{5}(\.\d+)?").all():
        return "If these are a spreadsheet's numbers of days, format the cells as dates and save the file again."
    if fitting := [name for name in _GUESSES if len(text) and not np.isnat(parse_dates(text, name)).any()]:
        return f"State how dates are written: {' or '.join(option('date_format', name) for name in fitting)}."
    return f"Correct it, or state how dates are written with {option('date_format')}, in codes such as %d/%m/%y."
