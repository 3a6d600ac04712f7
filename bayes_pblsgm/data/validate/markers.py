"""Search a table's unused columns for one that explains a doubt."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd

from bayes_pblsgm.data.files.numerals import either_mark
from bayes_pblsgm.data.files.table import BLANKS, Table, label
from bayes_pblsgm.data.layout.measurements import Measurements

_MOST_COLUMNS, _MOST_LABELS = 200, 3


class Unused(NamedTuple):
    """A column on some rows: each row's position among its distinct `cells`."""

    name: str
    positions: np.ndarray
    cells: pd.Index

    def labels(self, positions: np.ndarray) -> list[str]:
        """As `keep` and `drop` take them."""
        return ["" if pd.isna(cell) or label(cell) in BLANKS else label(cell) for cell in self.cells[positions]]


def unused_columns(table: Table, found: Measurements, rows: np.ndarray, *, ids: bool = False) -> Iterator[Unused]:
    """The columns that are neither an outcome nor a time, on these `rows`. With `ids`, those of a composite ID too."""
    used = {column for own in (*found.time_columns, *found.value_columns) for column in own}
    used |= set() if ids and len(table.id_columns) > 1 else set(table.id_columns)
    names = [name for name in table.columns if name and name not in used][:_MOST_COLUMNS]
    for name in (name for name in names if table.columns.count(name) == 1):
        cells = table.frame[name].iloc[rows]
        yield Unused(
            name, *pd.factorize(cells.astype("str") if cells.dtype == object else cells, use_na_sentinel=False)
        )


def unused_numbers(table: Table, found: Measurements, rows: np.ndarray) -> dict[str, np.ndarray]:
    """Column -> its numbers on these `rows`, NaN for other cells."""
    return {x.name: either_mark(pd.Series(x.cells))[x.positions] for x in unused_columns(table, found, rows)}


class Marker(NamedTuple):
    """A `column` whose values set some rows apart, the (value,) mask of those, and the option that leaves them out."""

    column: str
    marked: np.ndarray
    advice: str


def find_marker(table: Table, found: Measurements, rows: np.ndarray, suspect: np.ndarray) -> Marker | None:
    """The column of a few values that marks the most of the `suspect` among these `rows`, and none of the rest.

    Of equals it takes the last, since flags tend to follow the data.
    """
    best = None
    for column in unused_columns(table, found, rows):
        ordinary = np.unique(column.positions[~suspect])
        marked = ~np.isin(column.positions, ordinary)
        if len(ordinary) > _MOST_LABELS or not marked.any() or (best and marked.sum() < best.marked.sum()):
            continue
        kept, dropped = column.labels(ordinary), column.labels(np.unique(column.positions[marked]))
        by_keeping = len(dropped) > _MOST_LABELS or (len(kept) == 1 and kept != [""])
        advice = table.declare_rows(*(("keep", column.name, kept) if by_keeping else ("drop", column.name, dropped)))
        best = Marker(column.name, marked, advice)
    return best
