"""Columns of dates, however they are written or stored."""

import re
from collections.abc import Sequence

import numpy as np
import pandas as pd

from bayes_pblsgm.data.columns.numerals import plain_digits
from bayes_pblsgm.data.files.table import Table
from bayes_pblsgm.data.messages import option
from bayes_pblsgm.errors import InputError

_ISO = "ISO8601"
ISO_DATE = r"\d{4}[-/.]\d{1,2}[-/.]\d{1,2}"
# None has a two-digit year: its century would be a guess.
_FORMATS = [
    day + clock
    for day in [
        *(mark.join(order) for mark in "/.-" for order in (("%d", "%m", "%Y"), ("%m", "%d", "%Y"))),
        *("%d%b%Y", "%d-%b-%Y", "%d %b %Y", "%d %B %Y", "%b %d, %Y", "%B %d, %Y"),
    ]
    for clock in ("", " %H:%M", " %H:%M:%S")
]
# Format -> its digits. A column of numbers has lost any leading zero.
_COMPACT = {"%Y%m%d": 8, "%d%m%Y": 8, "%m%d%Y": 8, "%Y%m": 6, "%y%m%d": 6}
# Suggested where they fit, but never assumed.
_GUESSES = [*_COMPACT, *(name.replace("%Y", "%y") for name in _FORMATS), "%Y-%m", "%m/%Y", "%b %Y", "%b-%y"]
_ZONE = r"(:\d\d(?:\.\d+)?) ?(?:Z|UTC|[-+]\d\d(?::?\d\d){0,2})$"


def iso_date(text: str) -> np.ndarray:
    """(1,) date, NaT if there is no such day."""
    return _convert(pd.Series([text]), _ISO)


def compact_formats(numbers: np.ndarray) -> dict[str, np.datetime64]:
    """Format -> the earliest date, for each format under which numbers such as 20190902 are all plausible dates."""
    numbers = numbers[~np.isnan(numbers)]
    if not numbers.size or numbers.min() < 100_000 or (numbers % 1).any():
        return {}
    text = pd.Series(np.unique(numbers)).map("{:.0f}".format)
    readings = {name: _convert(text, name) for name in _COMPACT} if len(text) > 2 else {}
    first, last = np.datetime64("1900"), np.datetime64("2100")
    return {name: dates.min() for name, dates in readings.items() if ((first <= dates) & (dates < last)).all()}


def _convert(text: pd.Series, date_format: str) -> np.ndarray:
    if date_format == _ISO:
        # Otherwise a bare number such as 2011 would pass for a date.
        text = text.where(text.str.match(ISO_DATE))
    elif digits := _COMPACT.get(date_format):
        text = text.where(text.str.len().between(digits - 1, digits)).str.zfill(digits)
    try:
        dates = pd.to_datetime(text, format=date_format, errors="coerce", utc=True)
    except (ValueError, re.error) as error:
        raise InputError(f"{option('date_format', date_format)} is not a date format: {error}.") from None
    return dates.dt.tz_localize(None).to_numpy(dtype="datetime64[us]")


def _readings(text: pd.Series, date_format: str | None) -> dict[str, np.ndarray]:
    """Format -> dates, for each format that fits the first cell. ISO dates fit beside any format."""
    iso = _convert(text, _ISO)
    rest = text[np.isnat(iso)]
    if date_format:
        stated = _convert(text, date_format)
        return {date_format: np.where(np.isnat(stated), iso, stated)}
    fitting = [name for name in _FORMATS if len(rest) and not np.isnat(_convert(rest.head(1), name)).any()]
    return {name: np.where(np.isnat(iso), _convert(text, name), iso) for name in fitting} or {_ISO: iso}


def read_dates(table: Table, columns: Sequence[str], date_format: str | None, *, local: bool) -> dict[str, np.ndarray]:
    """Column -> (row,) dates.

    Time zones count only if every date has one, and `local` is not set. Beside a date without one, such as a
    birthday, what the local clock showed is the time that can be compared.
    """
    stored, positions, written = {}, {}, {}
    for column in columns:
        if calendar := table.variable(column).calendar:
            stored[column] = calendar.dates(table.numbers(column))
        else:
            positions[column], cells = table.labels(column)
            written[column] = plain_digits(pd.Series(cells, dtype="str"))
    zoned = not local and not stored and all(text.str.match(f".*{_ZONE}").all() for text in written.values())
    if not zoned and "%z" not in (date_format or "").lower():
        written = {column: text.str.replace(_ZONE, r"\1", regex=True) for column, text in written.items()}
    return stored | _read_written(table, positions, written, date_format)


def _read_written(
    table: Table, positions: dict[str, np.ndarray], written: dict[str, pd.Series], date_format: str | None
) -> dict[str, np.ndarray]:
    """Parse each column's distinct `written` dates. An ambiguous column takes the format that the others prove."""
    candidates = {}
    for column, text in written.items():
        readings = _readings(text, date_format)
        candidates[column] = {name: dates for name, dates in readings.items() if not np.isnat(dates).any()}
        if not candidates[column]:
            unread = np.flatnonzero(min(map(np.isnat, readings.values()), key=np.sum))
            fix = _format_fix(pd.concat(written.values(), ignore_index=True))
            bad = np.isin(positions[column], unread)
            raise table.bad_cells(column, bad, "which is not a date in one known format", fix)
    proven = {name for readings in candidates.values() if len(readings) == 1 for name in readings}
    result = {}
    for column, readings in candidates.items():
        names = [name for name in readings if name in proven] or list(readings)
        dates, other = readings[names[0]], readings[names[-1]]
        if (dates != other).any():
            bad = np.isin(positions[column], np.flatnonzero(dates != other))
            fix = f"State which: {option('date_format', names[0])} or {option('date_format', names[-1])}."
            raise table.bad_cells(column, bad, "which could have the day or the month first", fix)
        result[column] = np.append(dates, np.datetime64("NaT", "us"))[positions[column]]
    return result


def _format_fix(text: pd.Series) -> str:
    """Advice on dates that cannot be read. It names only formats that fit every date."""
    text = text[np.isnat(_convert(text, _ISO))]
    if text.str.fullmatch(r"\d{5}(\.\d+)?").all():
        return "If these are a spreadsheet's numbers of days, format the cells as dates and save the file again."
    fitting = [name for name in _GUESSES if not any(np.isnat(_convert(part, name)).any() for part in (text[:1], text))]
    if fitting:
        return f"State how dates are written: {' or '.join(option('date_format', name) for name in fitting)}."
    return f"Correct it, or state how dates are written with {option('date_format')}, in codes such as %d/%m/%y."
