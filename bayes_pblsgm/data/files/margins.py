"""The rows of descriptions that survey tools put between the header and the data."""

from dataclasses import replace

import pandas as pd

from bayes_pblsgm.data.columns.numerals import looks_numeric
from bayes_pblsgm.data.files.metadata import Variable
from bayes_pblsgm.data.files.table import UNSAVED, Table
from bayes_pblsgm.data.messages import Remarks, count
from bayes_pblsgm.data.names import tidy
from bayes_pblsgm.errors import InputError

_MOST_LABEL_ROWS = 3


def skip_label_rows(table: Table, remarks: Remarks) -> Table:
    """The table without its rows of labels. The first such row gives the variables their labels."""
    head = table.frame.head(_MOST_LABEL_ROWS).to_numpy().tolist()
    # Qualtrics ends its rows with one that cannot be mistaken.
    marked = (row for row, cells in enumerate(head, 1) if any(str(cell).startswith('{"ImportId"') for cell in cells))
    rows = next(marked, 0)
    while rows < min(_MOST_LABEL_ROWS, len(table.frame) - 1) and _is_label_row(table, rows):
        rows += 1
    if not rows:
        return table
    first = {name: tidy(cell) for name, cell in table.frame.iloc[0].items() if isinstance(cell, str)}
    shown = next(filter(None, first.values()), "")
    remarks.notes.append(f"Skipped {count(rows, 'row')} of labels under the header, from {shown[:30]!r}.")
    if rows == len(table.frame):
        raise InputError("The data has no rows but its labels.")
    variables = {name: Variable(label=text) for name, text in first.items() if not text.startswith("{")}
    frame = table.frame.iloc[rows:].reset_index(drop=True).infer_objects()
    return replace(table, frame=frame, variables=variables | dict(table.variables))


def _is_label_row(table: Table, row: int) -> bool:
    """Whether words head several columns of numbers, and are not some person's "absent" or "refused"."""
    cells = table.frame.iloc[row].tolist()
    if not all(isinstance(cell, str) or pd.isna(cell) is True for cell in cells):
        return False
    text = table.clean(pd.Series(cells, dtype=object))
    words = text.dropna()
    if looks_numeric(words.str.rstrip("% ")).any() or (words == UNSAVED).any():
        return False
    ids = text[[column in table.id_columns for column in table.columns]].dropna()
    headings = set()
    for position, word in words.items():
        below = table.clean(table.frame.iloc[row + 1 : row + 200, position]).dropna()
        if (below.iloc[_MOST_LABEL_ROWS:] == word).any():
            return False
        if any(map(str.isalpha, word)) and len(below) and looks_numeric(below.iloc[-len(below) // 2 :]).all():
            headings.add(word)
        if len(headings) > 10:
            break  # A survey can have thousands of columns.
    return len(headings) > 1 and not ids.str.contains(r"\d").any()
