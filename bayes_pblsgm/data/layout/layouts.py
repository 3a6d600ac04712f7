"""Tell wide, long and stacked data apart, and gather the times and values of each row."""

import math
from collections.abc import Collection, Mapping, Sequence

import numpy as np

from bayes_pblsgm.data.files.table import Table
from bayes_pblsgm.data.layout.clock import Clock, Times
from bayes_pblsgm.data.layout.durations import read_in_one_unit
from bayes_pblsgm.data.layout.measurements import Measurements
from bayes_pblsgm.data.layout.pairing import Pairing
from bayes_pblsgm.data.layout.stray_waves import LIST_THEM, suggest_waves
from bayes_pblsgm.data.layout.value_limits import marked_sides, without_marks
from bayes_pblsgm.data.layout.wave_names import by_prefix
from bayes_pblsgm.data.layout.waves import Stated, Waves, find_waves
from bayes_pblsgm.data.limits import check_panel
from bayes_pblsgm.data.messages import Remarks, listing, option
from bayes_pblsgm.data.names import describe_columns, find_column, require_column, tidy
from bayes_pblsgm.errors import InputError


def find_wide(
    columns: Sequence[str], outcomes: Sequence[str], time: Sequence[str], stated: Mapping[str, Stated]
) -> dict[str, Waves] | None:
    """Name -> waves of each outcome and time, or None for long data. If the outcomes are both, `time` decides."""
    plain = [name for name in outcomes if name not in stated and find_column(columns, name)]
    if not stated and len(plain) == len(outcomes) and time and all(find_column(columns, name) for name in time):
        return None
    names = list(dict.fromkeys([*outcomes, *time]))
    found = {name: waves for name in names if (waves := find_waves(columns, name, stated.get(name)))}
    absent = [name for name in names if name not in found]
    if not absent:
        check_alike(list(found.values()))
        return found
    name, advice = absent[0], suggest_waves(columns, absent, stated, len(names))
    if name not in outcomes:
        advice = advice or f"If everybody has the same times, give {option('wave_times')} in place of {option('time')}."
        raise InputError(
            f"The outcomes are in wide form, but there are no time columns such as {name}1. "
            f"{describe_columns(columns, name)} {advice}"
        )
    if len(plain) == len(outcomes) and not stated:
        return None
    if unknown := [name for name in absent if name in outcomes and name not in plain]:
        advice = advice or (
            f"If its waves have other names, give a pattern or a list with {option('wave_columns')}. If each "
            f"outcome has rows of its own, name the columns of outcome names and of values with {option('stacked')}."
        )
        raise InputError(
            f"The outcome {unknown[0]!r} is neither a column nor the prefix of numbered columns such as "
            f"{unknown[0]}1. {describe_columns(columns, unknown[0])} {advice}"
        )
    raise InputError(
        f"Some variables are single columns ({listing(plain)}) and others numbered ({listing(found)}). "
        "Put them all in long form, or all in wide form."
    )


def check_alike(variables: list[Waves]) -> None:
    """Refuse a mix of listed and numbered waves. Lists pair by position and the rest by number, so it is ambiguous."""
    numbered = [waves for waves in variables if waves.found_by != "list"]
    if 0 < len(numbered) < len(variables):
        raise InputError(
            f"{option('wave_columns')} lists the columns of some variables, but not those of {numbered[0].name!r} "
            f"({listing(numbered[0].columns.values(), 20)}). List these too, wave for wave."
        )


def read_wide(
    table: Table,
    outcomes: list[Waves],
    time: list[Waves],
    wave_times: np.ndarray | None,
    clock: Clock,
    remarks: Remarks,
    *,
    others: Collection[str],
    drop_missing_times: bool,
) -> Measurements:
    """Read wide data, one row a person. `time` is empty with `wave_times`. `others` are columns with other uses."""
    taken = {*others, *(column for waves in (*outcomes, *time) for column in waves.columns.values())}
    pairing = Pairing(outcomes, time, wave_times, [column for column in table.columns if column not in taken])
    order = pairing.order
    shape = len(table.frame), len(order), len(outcomes)
    check_panel(*shape, values=math.prod(shape), who="each row")
    value_columns = [[waves.columns.get(wave, "") for waves in outcomes] for wave in order]
    time_columns = [[waves.column(wave) for waves in time] or [""] * len(outcomes) for wave in order]
    needed = [
        timed.columns[wave]
        for waves, timed in zip(outcomes, time, strict=False)
        for wave in waves.columns
        if wave in timed.columns
    ]
    _check_distinct([column for waves in outcomes for column in waves.columns.values()], needed)

    # Filled with rows last, where a column is contiguous in memory.
    times, values = np.full((2, len(order), len(outcomes), len(table.frame)), np.nan)
    empty = []
    for outcome, waves in enumerate(outcomes):
        cells = _read_values(table, list(waves.columns.values()), remarks)
        empty += [column for column, numbers in cells.items() if np.isnan(numbers).all()]
        for position, columns in enumerate(value_columns):
            values[position, outcome] = cells.get(columns[outcome], np.nan)
    pairing.check(empty, drop_missing_times, remarks)
    read = clock.read(table, list(dict.fromkeys(needed)), remarks) if needed else Times({})
    for position, columns in enumerate(time_columns):
        for outcome, column in enumerate(columns):
            times[position, outcome] = read.cells.get(column, np.nan) if wave_times is None else wave_times[position]
    times, values = times.transpose(2, 0, 1), values.transpose(2, 0, 1)
    return Measurements("wide", times, values, time_columns, value_columns, read.unit, order)


def doubt_unread_waves(table: Table, outcomes: Sequence[str], remarks: Remarks) -> None:
    """Warn if long data with one row a person has R beside R.1 and R.2, which are probably further waves."""
    for name in outcomes:
        if later := list(filter(by_prefix(tidy(name)).fullmatch, table.columns)):
            remarks.warnings.append(
                f"Not used: {listing(later)}. If these columns are further waves of {name!r}, {LIST_THEM}."
            )


def read_long(
    table: Table, outcomes: Sequence[str], time: Sequence[str], clock: Clock, remarks: Remarks
) -> Measurements:
    """Read long data, one row a visit. `time` has a column for each outcome."""
    columns = [require_column(table.columns, name, "an outcome") for name in outcomes]
    time_columns = [require_column(table.columns, name, "time") for name in time]
    _check_distinct(columns, time_columns)
    values = np.stack([_read_values(table, [column], remarks)[column] for column in columns], axis=-1)
    times, unit = _long_times(table, time_columns, values, clock, remarks)
    return Measurements("long", times[:, None], values[:, None], [time_columns], [columns], unit)


def read_stacked(
    table: Table,
    outcomes: Sequence[str],
    time: Sequence[str],
    stacked: Sequence[str],
    clock: Clock,
    remarks: Remarks,
) -> Measurements:
    """Read stacked data, one row a value. `stacked` names the column of outcome names and the column of values."""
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
    numbers = _read_values(table, [value_column], remarks)[value_column]
    unnamed = (positions < 0) & ~np.isnan(numbers)
    if unnamed.any():
        fix = "Fill in the outcome, or remove the row."
        raise table.bad_cells(value_column, unnamed, f"with no outcome in {name_column!r}", fix)
    time_columns = [require_column(table.columns, name, "time") for name in time]
    _check_distinct([value_column], time_columns)
    values = np.where(chosen, numbers[:, None], np.nan)
    times, unit = _long_times(table, time_columns, values, clock, remarks)
    value_columns = [value_column] * len(outcomes)
    return Measurements("stacked", times[:, None], values[:, None], [time_columns], [value_columns], unit)


def _read_values(table: Table, columns: list[str], remarks: Remarks) -> dict[str, np.ndarray]:
    """Column -> (row,) values of one outcome. They are infinite for a mark without a number, such as <LOD."""
    sides = {column: marked_sides(table, column) for column in columns}
    for column in columns:
        if (calendar := table.variable(column).calendar) and not calendar.counts_periods:
            raise InputError(f"Column {column!r} holds dates, which cannot be an outcome. Check {option('outcomes')}.")
        table = without_marks(table, column, sides[column])
    found = read_in_one_unit(table, columns, None, remarks)[0]
    return {
        x: np.where(np.isnan(own) & (sides[x] != 0), np.copysign(np.inf, sides[x]), own) for x, own in found.items()
    }


def _long_times(
    table: Table, columns: list[str], values: np.ndarray, clock: Clock, remarks: Remarks
) -> tuple[np.ndarray, str | None]:
    distinct = list(dict.fromkeys(columns))
    for column in distinct if clock.visits else ():
        # A visit at which nothing was measured, such as screening, needs no time.
        table = table.blanked(column, np.isnan(values).all(axis=1))
    read = clock.read(table, distinct, remarks)
    return np.stack([read.cells[column] for column in columns], axis=-1), read.unit


def _check_distinct(value_columns: list[str], time_columns: list[str]) -> None:
    taken = set(time_columns)
    for column in value_columns:
        if column in taken:
            raise InputError(
                f"Column {column!r} would be used twice, as an outcome and as a time or another outcome. "
                f"Check {option('outcomes')} and {option('time')}."
            )
        taken.add(column)
