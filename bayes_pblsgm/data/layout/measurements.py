"""The times and values of each row of a table."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal

import numpy as np


@dataclass(frozen=True, eq=False)
class Measurements:
    """Times and values, still in the rows of the table.

    Attributes
    ----------
    times, values : (row, wave, outcome) arrays
        Long and stacked data have one wave. Times are on the file's scale.
    time_columns, value_columns : [wave][outcome] lists
        Where the cells came from; empty where there is no such column.
    time_unit : str or None
        Known for dates and durations.
    waves : list of int
        In wide data, each wave's number or its position in a list.
    limits : (row, wave, outcome, 2) array or None
        Each value's floor and ceiling, if those differ between values.
    """

    layout: Literal["wide", "long", "stacked"]
    times: np.ndarray
    values: np.ndarray
    time_columns: list[list[str]]
    value_columns: list[list[str]]
    time_unit: str | None = None
    waves: Sequence[int] = ()
    limits: np.ndarray | None = None

    @property
    def has_value(self) -> np.ndarray:
        """(row,) mask."""
        return ~np.isnan(self.values).all(axis=(1, 2))

    def visit_keys(self, person: np.ndarray) -> tuple[np.ndarray, ...]:
        """(row,) arrays that together are equal where two rows repeat a measurement: the person, time and outcome."""
        if self.layout == "wide":
            return (person,)
        kind = np.isnan(self.values[:, 0]).argmin(axis=1) * (self.layout == "stacked")
        return person, np.fmin.reduce(self.times[:, 0], axis=1), kind
