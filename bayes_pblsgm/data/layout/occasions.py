"""From the rows of a table to (person, occasion, outcome) arrays, in an order that ignores row order."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from bayes_pblsgm.data.files.metadata import is_code
from bayes_pblsgm.data.files.table import ID_JOINER, Table
from bayes_pblsgm.data.layout.measurements import Measurements
from bayes_pblsgm.data.limits import check_panel
from bayes_pblsgm.data.messages import Remarks, count, listing, option
from bayes_pblsgm.errors import InputError


class Panel(NamedTuple):
    """Where each value of the panel is in the table.

    Attributes
    ----------
    people : (person,) positions among the IDs
    rows : (person, occasion, outcome) rows of the table, -1 where there is no value
    waves : (occasion,) positions among the waves
    """

    people: np.ndarray
    rows: np.ndarray
    waves: np.ndarray

    def gather(self, cells: np.ndarray) -> np.ndarray:
        """(person, occasion, outcome, ...) from (row, wave, outcome or 1, ...) `cells`, NaN where there is no value."""
        found = cells[self.rows, self.waves[:, None], np.arange(cells.shape[2])]
        found[self.rows < 0] = np.nan
        return np.ascontiguousarray(found)

    def take(self, people: np.ndarray) -> "Panel":
        return Panel(self.people[people], self.rows[people], self.waves)


def without_own_codes(found: Measurements, table: Table, outcomes: list[str], time: list[str]) -> Measurements:
    """The measurements with NaN for the codes that were declared missing for one outcome or time alone."""
    if not table.own_missing:
        return found
    values, times = found.values.copy(), found.times.copy()
    for names, cells, columns in ((outcomes, values, found.value_columns), (time, times, found.time_columns)):
        for outcome, name in enumerate(names):
            codes = np.array(table.own_missing.get(name, ()), dtype=float)
            for wave, own in enumerate(columns):
                if own[outcome] in table.columns:
                    numbers = cells[:, wave, outcome]
                    numbers[is_code(numbers, codes, table.variable(own[outcome]).bits)] = np.nan
    return replace(found, values=values, times=times)


def keep_timed(
    found: Measurements, table: Table, time_range: np.ndarray | None, drop: bool, remarks: Remarks
) -> Measurements:
    """Only the values that have a time, within `time_range`; times and values are then NaN together."""
    kept = ~np.isnan(found.values)
    untimed = kept & np.isnan(found.times)
    if untimed.any():
        total = count(int(untimed.sum()), "value")
        row, wave, outcome = np.unravel_index(untimed.argmax(), untimed.shape)
        column = found.time_columns[wave][outcome]
        if not drop:
            if column not in table.columns:
                cause = f"there is no column {column!r}" if column else "no column of times is listed for it"
            elif found.time_unit and table.text(column).notna().iloc[row]:
                cause = f"no date to count {column!r} from"
            else:
                cause = f"no time in {column!r}"
            raise InputError(
                f"Column {found.value_columns[wave][outcome]!r} has a value for {table.who(int(row))}, but "
                f"{cause} ({total} without a time in all). Fill in the times, or leave such values out "
                f"with {option('drop_missing_times', True)}."
            )
        remarks.notes.append(f"Left out {total} with no time.")
        kept &= ~untimed
    if time_range is not None:
        low, high = time_range
        outside = kept & ((found.times < low) | (found.times > high))
        if outside.any() and (outside == kept).all():
            raise InputError(
                f"No value has a time from {low:g} to {high:g}: times run from {found.times[kept].min():g} "
                f"to {found.times[kept].max():g}. Give {option('time_range')} on the file's own scale."
            )
        if outside.any():
            total = count(int(outside.sum()), "value")
            remarks.notes.append(f"Left out {total} at times outside {low:g} to {high:g}.")
        kept &= ~outside
    return replace(found, times=np.where(kept, found.times, np.nan), values=np.where(kept, found.values, np.nan))


def arrange(found: Measurements, table: Table, person: np.ndarray, ids: list[str], remarks: Remarks) -> Panel:
    """The panel of everybody who has a value. `person` is each row's position in `ids`."""
    rows = np.flatnonzero(found.has_value)
    if not rows.size:
        raise InputError(
            f"No outcome has any value: see column {next(filter(None, found.value_columns[0]))!r}. "
            f"Check {option('outcomes')} and {option('missing')}."
        )
    keys = found.visit_keys(person)
    rows = _without_copies(found, table, rows[np.lexsort([key[rows] for key in keys[::-1]])], keys, remarks)
    first, seen = _starts(person[rows]), ~np.isnan(found.values[rows])
    if found.layout == "wide":
        if not first.all():
            raise InputError(
                f"Wide data has one row a person, but column {ID_JOINER.join(table.id_columns)!r} has "
                f"{listing(dict.fromkeys(map(table.who, rows[~first][:50])), 3)} on rows that differ. Merge the rows "
                f"if they are one person's. If IDs restart in each school or site, name both columns in {option('id')}."
            )
        waves = np.flatnonzero(seen.any(axis=(0, 2)))
        return Panel(person[rows], np.where(seen[:, waves], rows[:, None, None], -1), waves)
    occasion, (at, outcome) = _number_occasions(*(key[rows] for key in keys)), seen[:, 0].nonzero()
    shape = (int(first.sum()), int(occasion.max()) + 1, seen.shape[2])
    check_panel(*shape, values=len(at), who=f"person {ids[person[rows[occasion.argmax()]]]}")
    panel = Panel(person[rows[first]], np.full(shape, -1, np.int32), np.zeros(shape[1], int))
    panel.rows[first.cumsum()[at] - 1, occasion[at], outcome] = rows[at]
    return panel


def _number_occasions(person: np.ndarray, time: np.ndarray, kind: np.ndarray) -> np.ndarray:
    """Each sorted row's occasion within its person. A time takes as many as its most repeated kind needs."""
    new_person, new_time = _starts(person), _starts(person, time)
    repeat = _position_in_run(_starts(person, time, kind))
    needed = np.maximum.reduceat(repeat, np.flatnonzero(new_time)) + 1
    overall = (needed.cumsum() - needed)[new_time.cumsum() - 1] + repeat
    return overall - overall[new_person][new_person.cumsum() - 1]


def _without_copies(
    found: Measurements, table: Table, rows: np.ndarray, keys: tuple[np.ndarray, ...], remarks: Remarks
) -> np.ndarray:
    """The `rows`, sorted by their visits' `keys`, with repeats in order of size and without copies.

    A copy repeats a row in every column. It is a slip in merging files, and would pass for a measurement without
    error. But where times are coarse, different visits can agree in everything. So rows are copies only if repeats that
    differ are the fewer, and nobody has one at that time.
    """
    starts = _starts(*(key[rows] for key in keys))
    tied = ~(starts & np.append(starts[1:], True))
    if not tied.any():
        return rows
    ties, rows = rows[tied], rows.copy()
    contents = pd.util.hash_pandas_object(table.frame.iloc[ties].astype("str"), index=False).to_numpy()
    order = np.lexsort((contents, *found.values[ties, 0].T, *found.times[ties, 0].T, starts.cumsum()[tied]))
    rows[tied], copies = ties[order], np.zeros(len(rows), dtype=bool)
    copies[tied] = ~_starts(contents[order], starts.cumsum()[tied])
    if found.layout != "wide":
        time, differs = keys[1][rows], ~starts & ~copies
        copies &= ~np.isin(time, time[differs]) & (differs.sum() < copies.sum())
    if copies.any():
        total = count(int(copies.sum()), "duplicate row")
        remarks.notes.append(f"Left out {total}.")
        remarks.warnings.append(
            f"Found {total}, the same as another in every column (first for {table.who(rows[copies][0])}), "
            "and counted each measurement once. To keep true repeats, add a column that tells them apart."
        )
    return rows[~copies]


def _starts(*keys: np.ndarray) -> np.ndarray:
    """Mask of the first element of each run of equal keys."""
    return np.append(True, np.logical_or.reduce([key[1:] != key[:-1] for key in keys]))


def _position_in_run(starts: np.ndarray) -> np.ndarray:
    return np.arange(len(starts)) - np.flatnonzero(starts)[starts.cumsum() - 1]
