"""Floors and ceilings that differ between values: those in a column, and those in cells such as <50."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from bayes_pblsgm.data.files.table import Table
from bayes_pblsgm.data.layout.measurements import Measurements
from bayes_pblsgm.data.layout.waves import find_waves
from bayes_pblsgm.data.messages import option
from bayes_pblsgm.data.names import require_column
from bayes_pblsgm.data.panel import SIDES

_SIGN = r"^(?:[<>]=?|[≤≥])\s*"
# Laboratories' words for a value past a limit of detection or quantification.
_MARKS = {
    -1: r"[<≤].*|BLO?[QD]|BQL|BDL|B?LLOQ|undetect(?:able|ed)|not detected",
    1: r"[>≥].*|ALO?Q|AQL|A?ULOQ",
}


def marked_sides(table: Table, column: str) -> np.ndarray:
    """(row,) -1 where a cell says that its value is below a limit, +1 where above, and otherwise 0."""
    if column not in table.columns or table.frame[column].dtype.kind != "O":
        return np.zeros(len(table.frame), dtype=np.int8)
    text = table.text(column)
    below, above = (text.str.fullmatch(words, case=False).to_numpy(dtype=np.int8) for words in _MARKS.values())
    return above - below


def without_marks(table: Table, column: str, sides: np.ndarray) -> Table:
    """A copy with 50 for <50, and an empty cell for a mark without a number, such as <LOD."""
    if not sides.any():
        return table
    bare = table.text(column).str.replace(_SIGN, "", regex=True)
    frame = table.frame.copy(deep=False)
    frame[column] = frame[column].astype(object).mask(sides != 0, bare.where(bare.str.contains(r"\d"))).infer_objects()
    return replace(table, frame=frame)


def with_limits(
    found: Measurements, table: Table, outcomes: Sequence[str], declared: Mapping[str, Mapping[str, float | str]]
) -> Measurements:
    """With each value's own limits, if a column or a mark gives any. `declared` has the floors and the ceilings."""
    columns = list(zip(*found.value_columns, strict=True))
    sides = np.stack([np.column_stack([marked_sides(table, x) for x in own]) for own in columns], axis=-1)
    sides[np.isnan(found.values)] = 0
    if not sides.any() and not any(isinstance(x, str) for own in declared.values() for x in own.values()):
        return found
    values, limits = found.values.copy(), np.empty((*found.values.shape, 2))
    for k, name in enumerate(outcomes):
        for end, (kind, side) in enumerate(SIDES.items()):
            own, limit, marked = values[..., k], limits[..., k, end], sides[..., k] == side
            stated = declared[kind].get(name, side * np.inf)
            limit[:] = _in_column(table, stated, found, kind, name) if isinstance(stated, str) else stated
            limit[np.isnan(limit)] = side * np.inf
            unnumbered = marked & np.isinf(own)
            own[unnumbered] = limit[unnumbered]
            for wave in np.flatnonzero((unknown := unnumbered & np.isinf(own)).any(axis=0))[:1]:
                fix = f"Give the limit, or its column, with {option(kind)}. Leaving such values out biases a fit."
                raise table.bad_cells(
                    columns[k][wave], unknown[:, wave], "which is past a limit that is not known", fix
                )
            if marked.any() and name not in declared[kind]:
                # For simulating these data, the others had at least the widest limit that any cell shows.
                widest = side * (side * own[marked]).max()
                limit[side * own < side * widest] = widest
            limit[marked] = own[marked]
    return replace(found, values=values, limits=limits)


def _in_column(table: Table, name: str, found: Measurements, kind: str, outcome: str) -> np.ndarray:
    """(row, wave or 1) limits, NaN for none. Wide data have a column for each wave, or one for all."""
    waves = find_waves(table.columns, name) if found.layout == "wide" else None
    columns = [waves.column(wave) for wave in found.waves] if waves else [name]
    columns = [require_column(table.columns, x, f"the {kind} of {outcome!r}") for x in columns]
    if found.layout == "stacked":  # The rows of other variables may hold anything.
        table = table.blanked(columns[0], np.isnan(found.values).all(axis=(1, 2)))
    return pd.DataFrame({i: table.numbers(column) for i, column in enumerate(columns)}).to_numpy()
