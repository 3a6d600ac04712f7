"""Columns of times: plain numbers, durations, labels of visits, or dates counted from a starting date."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from bayes_pblsgm.data.files.dates import ISO_DATE, compact_formats, parse_dates, read_dates
from bayes_pblsgm.data.files.metadata import SECONDS_IN
from bayes_pblsgm.data.files.numerals import looks_numeric
from bayes_pblsgm.data.files.table import DATES_FIX, WRITTEN_DATE, Table, label
from bayes_pblsgm.data.layout.durations import read_in_one_unit
from bayes_pblsgm.data.layout.wave_names import rank_of_word
from bayes_pblsgm.data.messages import Remarks, count, listing, option
from bayes_pblsgm.data.names import require_column
from bayes_pblsgm.errors import InputError

_MOST_VISIT_LABELS = 30


@dataclass(frozen=True, eq=False)
class Times:
    """Column -> (row,) times, NaN where missing, and their unit if it is known."""

    cells: dict[str, np.ndarray]
    unit: str | None = None


@dataclass(frozen=True)
class Clock:
    """How the cells of time columns become numbers.

    Attributes
    ----------
    since, unit, date_format, origin
        `time_since`, `time_unit`, `date_format` and `time_origin`.
    visits : mapping
        Label -> time, where `wave_times` has labels.
    """

    since: str | None = None
    unit: str | None = None
    date_format: str | None = None
    origin: float = 0.0
    visits: Mapping[str, float] = field(default_factory=dict)

    def __post_init__(self) -> None:
        if (self.since or self.unit) and self.unit not in SECONDS_IN:
            raise InputError(f"State the unit of time with {option('time_unit')}: one of {listing(SECONDS_IN)}.")
        if self.date_format and not self.since:
            raise InputError(f"{option('date_format')} is for dates. {DATES_FIX}")

    def read(self, table: Table, columns: Sequence[str], remarks: Remarks) -> Times:
        if self.visits:
            return Times({column: self._of_visits(table, column) for column in columns})
        if self.since and self.unit:
            days = self._days_since(self.since, table, columns, remarks)
            return Times({column: days[column] / (SECONDS_IN[self.unit] / 86400) for column in columns}, self.unit)
        self._check_stored_dates(table, columns, remarks)
        try:
            cells, unit = read_in_one_unit(table, columns, self.unit, remarks)
        except InputError:
            _refuse_visit_labels(table, columns)
            raise
        if self.unit and not unit:
            raise InputError(
                f"{option('time_unit')} is for dates and durations. Name the column that dates are counted from "
                f"with {option('time_since')}, or leave it out."
            )
        if not unit:
            _doubt_compact_dates(cells, remarks)
        return Times(cells, unit)

    def _of_visits(self, table: Table, column: str) -> np.ndarray:
        positions, found = table.labels(column)
        names = {label(value): text for value, text in table.variable(column).value_labels.items()}
        found = [text if text in self.visits else names.get(text, text) for text in found]
        if unknown := [position for position, text in enumerate(found) if text not in self.visits]:
            fix = f"Add a time for {listing(repr(found[position]) for position in unknown)} to {option('wave_times')}."
            raise table.bad_cells(column, np.isin(positions, unknown), "a visit with no time", fix)
        return np.array([*(self.visits[text] for text in found), np.nan])[positions]

    def _days_since(self, since: str, table: Table, columns: Sequence[str], remarks: Remarks) -> dict[str, np.ndarray]:
        if re.fullmatch(ISO_DATE, since):
            dates, start = read_dates(table, columns, self.date_format, local=True), parse_dates(pd.Series([since]))
            if np.isnat(start).any():
                raise InputError(f"{option('time_since', since)} is not a date as year-month-day.")
        else:
            first = require_column(table.columns, since, option("time_since"))
            dates = read_dates(table, [*columns, first], self.date_format, local=False)
            start = _on_every_row(dates[first], table, first, remarks)
        days = {column: (dates[column] - start) / np.timedelta64(1, "D") for column in columns}
        early = next((column for column in columns if (days[column] < 0).any()), None)
        if early:
            who = table.who(int((days[early] < 0).argmax()))
            remarks.warnings.append(
                f"Column {early!r} has a date before {since} for {who}, which gives a negative time. "
                "Unless that is meant, check the dates and their century."
            )
        return days

    def _check_stored_dates(self, table: Table, columns: Sequence[str], remarks: Remarks) -> None:
        for column in columns:
            calendar = table.variable(column).calendar
            if calendar and not calendar.counts_periods:
                problem = f"Column {column!r} holds dates, as {calendar.step} since {calendar.epoch}. {DATES_FIX}"
                # With an origin, these numbers may be the scale that is meant.
                if not self.origin:
                    raise InputError(problem)
                remarks.warnings.append(problem)
                return


def _on_every_row(start: np.ndarray, table: Table, column: str, remarks: Remarks) -> np.ndarray:
    """(row,) starting dates. Trial exports have a birth date on only one of a person's rows."""
    if not table.id_columns:
        return start
    by_person = pd.Series(start).groupby(table.owners)
    earliest, latest = (by_person.transform(end).to_numpy() for end in ("min", "max"))
    varies = (earliest < latest) & (table.owners >= 0)
    if varies.any():
        remarks.warnings.append(
            f"Column {column!r} has different dates for {count(len(np.unique(table.owners[varies])), 'person')}, "
            f"first for {table.who(int(varies.argmax()))}. Each row is counted from its own: check them."
        )
    return np.where(np.isnat(start) & ~varies, earliest, start)


def _refuse_visit_labels(table: Table, columns: Sequence[str]) -> None:
    """Refuse times that are labels of visits. Their times cannot be guessed, and declaring them missing is no help."""
    text = table.text(columns[0]).dropna()
    distinct = text.drop_duplicates()
    if not 1 < len(distinct) <= min(_MOST_VISIT_LABELS, len(text) - 1) or distinct.str.contains(WRITTEN_DATE).any():
        return
    if looks_numeric(distinct).mean() < 0.5 or any(map(rank_of_word, distinct)):
        times = dict.fromkeys(table.labels(columns[0])[1], "TIME")
        raise InputError(
            f"Column {columns[0]!r} holds labels of visits, not times. Give each its time, as a number in place "
            f"of TIME: {option('wave_times', times)}."
        ) from None


def _doubt_compact_dates(cells: dict[str, np.ndarray], remarks: Remarks) -> None:
    formats = compact_formats(np.concatenate(list(cells.values())))
    if not formats:
        return
    stated = " or ".join(option("date_format", name) for name in formats)
    start = str(min(formats.values()).astype("datetime64[D]"))
    remarks.warnings.append(
        f"The times in {listing(cells, 3)} look like dates, but are used as plain numbers, which jump at the end of "
        f"each month or year. To read them as dates, give {stated}, with "
        f"{option('time_unit', 'days')} and {option('time_since', start)} or a column of starting dates."
    )
