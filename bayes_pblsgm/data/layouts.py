"""Tell wide, long and stacked data apart, and gather the times and values of each row."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal

import numpy as np

from bayes_pblsgm.data.dates import Clock
from bayes_pblsgm.data.limits import check_panel
from bayes_pblsgm.data.messages import Remarks, count, listing, option
from bayes_pblsgm.data.names import (
    describe_columns,
    find_column,
    find_near_waves,
    find_waves,
    require_column,
)
from bayes_pblsgm.data.table import Table
from bayes_pblsgm.errors import InputError


@dataclass(frozen=True, eq=False)
class Measurements:
    """Times and values, still in the rows of the table.

    Attributes
    ----------
    times, values : (row, wave, outcome) arrays
        Long and stacked data have one wave. Times are on the file's scale.
    time_columns, value_columns : [wave][outcome] lists
        Where the cells came from.
    """

    layout: Literal["wide", "long", "stacked"]
    times: np.ndarray
    values: np.ndarray
    time_columns: list[list[str]]
    value_columns: list[list[str]]


def is_wide(columns: Sequence[str], outcomes: Sequence[str], time: Sequence[str]) -> bool:
    """Whether the outcomes are prefixes of numbered columns. If they are columns too, `time` decides."""
    plain = [name for name in outcomes if find_column(columns, name)]
    if len(plain) == len(outcomes) and time and all(find_column(columns, name) for name in time):
        return False
    numbered = [name for name in outcomes if find_waves(columns, name)]
    if len(outcomes) in (len(numbered), len(plain)):
        return len(numbered) == len(outcomes)
    for name in outcomes:
        if name not in plain and name not in numbered:
            raise InputError(
                f"The outcome {name!r} is neither a column nor the prefix of numbered columns such as "
                f"{name}1. {describe_columns(columns, name)} If each outcome has rows of its own, name the "
                f"columns of outcome names and of values with {option('stacked')}."
            )
    raise InputError(
        f"Some outcomes are single columns ({listing(plain)}) and others numbered ({listing(numbered)}). "
        "Put them all in long form, or all in wide form."
    )


def read_wide(
    table: Table,
    outcomes: Sequence[str],
    time: Sequence[str],
    wave_times: np.ndarray | None,
    clock: Clock,
    remarks: Remarks,
) -> Measurements:
    """One row a person. `time` has a prefix for each outcome, or is empty when `wave_times` is given."""
    found = [find_waves(table.columns, name) for name in outcomes]
    waves = sorted(set().union(*found))
    check_panel(len(table.frame), len(waves), len(outcomes), "each row")
    overlooked = [column for name in outcomes for column in find_near_waves(table.columns, name)]
    if overlooked:
        remarks.warnings.append(
            f"Not used: {listing(overlooked)}. The name of a wave must end in a whole number; "
            "rename these columns if they are waves."
        )
    if wave_times is not None and len(wave_times) != len(waves):
        raise InputError(
            f"{option('wave_times')} has {count(len(wave_times), 'time')}, but the data has "
            f"{count(len(waves), 'wave')} ({listing(waves, 20)}). Give one time for each, in that order."
        )
    timed = [find_waves(table.columns, prefix) for prefix in time]
    for prefix, columns in zip(time, timed, strict=True):
        if not columns:
            raise InputError(
                f"The outcomes are in wide form, but there are no time columns such as {prefix}1. "
                f"{describe_columns(table.columns, prefix)} If everybody has the same times, give "
                f"{option('wave_times')} in place of {option('time')}."
            )
    needed = [columns[w] for columns, used in zip(timed, found, strict=False) for w in used if w in columns]
    _check_distinct([column for columns in found for column in columns.values()], needed)
    time_cells = clock.read(table, list(dict.fromkeys(needed)), remarks)

    # Filled with rows last, where a column is contiguous in memory.
    times, values = np.full((2, len(waves), len(outcomes), len(table.frame)), np.nan)
    time_columns, value_columns = ([[""] * len(outcomes) for _ in waves] for _ in range(2))
    for position, wave in enumerate(waves):
        for outcome, columns in enumerate(found):
            if wave not in columns:
                continue
            value_columns[position][outcome] = columns[wave]
            values[position, outcome] = table.numbers(columns[wave])
            if wave_times is not None:
                times[position, outcome] = wave_times[position]
                continue
            column = timed[outcome].get(wave, f"{time[outcome]}{wave}")
            time_columns[position][outcome] = column
            times[position, outcome] = time_cells.get(column, np.nan)
    return Measurements("wide", times.transpose(2, 0, 1), values.transpose(2, 0, 1), time_columns, value_columns)


def read_long(
    table: Table, outcomes: Sequence[str], time: Sequence[str], clock: Clock, remarks: Remarks
) -> Measurements:
    """One row a visit. `time` has a column for each outcome."""
    columns = [require_column(table.columns, name, "an outcome") for name in outcomes]
    time_columns, times = _long_times(table, time, clock, remarks)
    _check_distinct(columns, time_columns)
    values = np.stack([table.numbers(column) for column in columns], axis=-1)
    return Measurements("long", times[:, None], values[:, None], [time_columns], [columns])


def read_stacked(
    table: Table,
    outcomes: Sequence[str],
    time: Sequence[str],
    stacked: Sequence[str],
    clock: Clock,
    remarks: Remarks,
) -> Measurements:
    """One row a value. `stacked` names the column of outcome names and the column of values."""
    name_column, value_column = (require_column(table.columns, name, option("stacked")) for name in stacked)
    positions, names = table.labels(name_column)
    chosen = np.zeros((len(positions), len(outcomes)), dtype=bool)
    for outcome, name in enumerate(outcomes):
        # Letter case matters only where it tells two of the requested outcomes apart.
        spellings = [
            position
            for position, found in enumerate(names)
            if found == name or (found.casefold() == name.casefold() and found not in outcomes)
        ]
        if not spellings:
            raise InputError(f"Column {name_column!r} never says {name!r}. It has: {listing(names, 20)}.")
        chosen[:, outcome] = np.isin(positions, spellings)
    # Rows of other variables may hold anything, so they are blanked before numbers are read.
    table = table.blanked(value_column, ~chosen.any(axis=1) & (positions >= 0))
    numbers = table.numbers(value_column)
    unnamed = (positions < 0) & ~np.isnan(numbers)
    if unnamed.any():
        fix = "Fill in the outcome, or remove the row."
        raise table.bad_cells(value_column, unnamed, f"with no outcome in {name_column!r}", fix)
    time_columns, times = _long_times(table, time, clock, remarks)
    _check_distinct([value_column], time_columns)
    values = np.where(chosen, numbers[:, None], np.nan)
    value_columns = [value_column] * len(outcomes)
    return Measurements("stacked", times[:, None], values[:, None], [time_columns], [value_columns])


def _long_times(table: Table, time: Sequence[str], clock: Clock, remarks: Remarks) -> tuple[list[str], np.ndarray]:
    columns = [require_column(table.columns, name, "time") for name in time]
    cells = clock.read(table, list(dict.fromkeys(columns)), remarks)
    return columns, np.stack([cells[column] for column in columns], axis=-1)


def _check_distinct(value_columns: list[str], time_columns: list[str]) -> None:
    taken = set(time_columns)
    for column in value_columns:
        if column in taken:
            raise InputError(
                f"Column {column!r} would be used twice, as an outcome and as a time or another outcome. "
                f"Check {option('outcomes')} and {option('time')}."
            )
        taken.add(column)
