"""Columns of durations, which must share a unit before they are compared."""

import datetime
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from bayes_pblsgm.data.files.metadata import SECONDS_IN
from bayes_pblsgm.data.files.table import Table
from bayes_pblsgm.data.messages import Remarks, listing


def read_in_one_unit(
    table: Table, columns: Sequence[str], unit: str | None, remarks: Remarks
) -> tuple[dict[str, np.ndarray], str | None]:
    """Column -> (row,) numbers, and the unit of those that are durations: `unit`, or else their finest."""
    table = _with_numbers_for_durations(table, columns)
    numbers = {column: table.numbers(column) for column in columns}
    units = {column: found for column in columns if (found := table.variable(column).unit)}
    if not units:
        return numbers, None
    if unit is None:
        unit = min(units.values(), key=SECONDS_IN.__getitem__)
        remarks.notes.append(f"Durations ({listing(units, 3)}) are counted in {unit}.")
    if plain := [column for column in columns if column not in units and np.nan_to_num(numbers[column]).any()]:
        remarks.warnings.append(
            f"{listing(plain)} had no unit, unlike {listing(units, 3)}. Check that the numbers are {unit}."
        )
    for column, own in units.items():
        if own != unit:
            numbers[column] = numbers[column] * SECONDS_IN[own] / SECONDS_IN[unit]
    return numbers, unit


def _with_numbers_for_durations(table: Table, columns: Sequence[str]) -> Table:
    """Convert durations to numbers. The source gives no unit, so use days if any column reaches two, or else hours."""
    seconds = {column: found for column in columns if (found := _seconds(table.frame[column])) is not None}
    if not seconds:
        return table
    unit = "days" if any(cells.abs().max() >= 2 * SECONDS_IN["days"] for cells in seconds.values()) else "hours"
    frame, variables = table.frame.copy(deep=False), dict(table.variables)
    for column, cells in seconds.items():
        frame[column], variables[column] = cells / SECONDS_IN[unit], replace(table.variable(column), unit=unit)
    return replace(table, frame=frame, variables=variables)


def _seconds(cells: pd.Series) -> pd.Series | None:
    if cells.dtype.kind == "m":
        return cells.dt.total_seconds().astype(float)
    if cells.dtype != object or not cells.count():
        return None
    # Excel gives a duration of less than a day as a time of day.
    if not all(isinstance(cell, datetime.time | datetime.timedelta) for cell in cells.dropna()):
        return None
    return pd.to_timedelta(cells.map(str, na_action="ignore")).dt.total_seconds()
