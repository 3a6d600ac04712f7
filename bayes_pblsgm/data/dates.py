"""Columns of times: plain numbers, or dates counted from a starting date."""

import re
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from bayes_pblsgm.data.messages import Remarks, listing, option
from bayes_pblsgm.data.names import require_column
from bayes_pblsgm.data.table import Table, label
from bayes_pblsgm.errors import InputError

DAYS_IN = {"days": 1.0, "weeks": 7.0, "months": 365.25 / 12, "years": 365.25}
_ISO = "ISO8601"
_ISO_DATE = r"\d{4}[-/.]\d{1,2}[-/.]\d{1,2}"
# None has a two-digit year: its century would be a guess.
_FORMATS = [
    day + clock
    for day in [
        *(mark.join(order) for mark in "/.-" for order in (("%d", "%m", "%Y"), ("%m", "%d", "%Y"))),
        *("%d%b%Y", "%d-%b-%Y", "%d %b %Y", "%d %B %Y", "%b %d, %Y", "%B %d, %Y"),
    ]
    for clock in ("", " %H:%M", " %H:%M:%S")
]


@dataclass(frozen=True)
class Clock:
    """How the cells of time columns become numbers: `time_since`, `time_unit` and `date_format`."""

    since: str | None = None
    unit: str | None = None
    date_format: str | None = None

    def __post_init__(self) -> None:
        if (self.since or self.unit) and self.unit not in DAYS_IN:
            raise InputError(f"State the unit of time with {option('time_unit')}: one of {listing(DAYS_IN)}.")
        if (self.unit or self.date_format) and not self.since:
            raise InputError(
                f"{option('time_unit')} and {option('date_format')} are for dates. Name the column that "
                f"they are counted from with {option('time_since')}, or leave them out."
            )

    def read(self, table: Table, columns: Sequence[str], remarks: Remarks) -> dict[str, np.ndarray]:
        """Column -> (row,) times, NaN where missing."""
        if self.since is None or self.unit is None:
            return {column: table.numbers(column) for column in columns}
        if re.fullmatch(_ISO_DATE, self.since):
            dates = _read_dates(table, columns, self.date_format)
            start = _convert(pd.Series([self.since]), _ISO)
            if np.isnat(start).any():
                raise InputError(f"{option('time_since', self.since)} is not a date as year-month-day.")
        else:
            since = require_column(table.columns, self.since, option("time_since"))
            dates = _read_dates(table, [*columns, since], self.date_format)
            start = dates[since]
        days = {column: (dates[column] - start) / np.timedelta64(1, "D") for column in columns}
        early = next((column for column in columns if (days[column] < 0).any()), None)
        if early:
            who = table.who(int((days[early] < 0).argmax()))
            remarks.warnings.append(
                f"Column {early!r} has a date before {self.since} for {who}, which gives a negative time. "
                "Unless that is meant, check the dates and their century."
            )
        return {column: days[column] / DAYS_IN[self.unit] for column in columns}


def _convert(text: pd.Series, date_format: str) -> np.ndarray:
    if date_format == _ISO:
        # Otherwise a bare number such as 2011 would pass for a date.
        text = text.where(text.str.match(_ISO_DATE))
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


def _read_dates(table: Table, columns: Sequence[str], date_format: str | None) -> dict[str, np.ndarray]:
    """Column -> (row,) dates. A column that fits two formats takes the one that the others prove."""
    positions, candidates = {}, {}
    for column in columns:
        positions[column], cells = table.labels(column)
        readings = _readings(pd.Series([label(cell) for cell in cells], dtype="str"), date_format)
        candidates[column] = {name: dates for name, dates in readings.items() if not np.isnat(dates).any()}
        if not candidates[column]:
            unread = np.flatnonzero(min(map(np.isnat, readings.values()), key=np.sum))
            fix = f"Correct it, or state how dates are written, as in {option('date_format', '%d/%m/%y')}."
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
