"""Rows around the data: the labels that survey tools put under the header, and closing totals."""

import re
from dataclasses import replace

import pandas as pd

from bayes_pblsgm.data.files.metadata import Variable
from bayes_pblsgm.data.files.numerals import looks_numeric
from bayes_pblsgm.data.files.table import UNSAVED, Table
from bayes_pblsgm.data.messages import Remarks, count
from bayes_pblsgm.data.names import tidy
from bayes_pblsgm.errors import InputError

SUMMARY = re.compile(r"((grand|overall) )?(totals?|sum|mean|average):?", re.IGNORECASE)
_AFTER_SUMMARY = re.compile(r"(s\.?[de]\.?|std?\.? ?dev\w*|n|count|median|min\w*|max\w*|var\w*):?", re.IGNORECASE)
_MOST_LABEL_ROWS, _LAST_ROWS = 3, 30


def skip_closing_totals(table: Table, remarks: Remarks) -> Table:
    """The table without a last row that begins with a word such as Total, and any further statistics under it."""
    end, shown = len(table.frame), ""
    for row in reversed(range(len(table.frame))[1:][-_LAST_ROWS:]):
        cells = table.clean(table.frame.iloc[row].reset_index(drop=True)).dropna()
        if not len(cells) or _AFTER_SUMMARY.fullmatch(cells.iloc[0]):
            continue
        # In stacked data, TOTAL may be the name of a score.
        column = table.frame.iloc[:, cells.index[0]]
        if not SUMMARY.fullmatch(cells.iloc[0]) or (table.clean(column) == cells.iloc[0]).sum() > 1:
            break
        end, shown = row, cells.iloc[0]
    if not shown:
        return table
    remarks.notes.append(f"Skipped the summary under the data, from {shown!r}.")
    return table.take(slice(end))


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
    return replace(table.take(slice(rows, None)), variables=variables | dict(table.variables))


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
    if table.id_columns and ids.empty and len(words) > 1:  # Nobody's row, such as one of units.
        return True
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
