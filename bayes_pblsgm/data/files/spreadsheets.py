"""Excel workbooks: each sheet's header and saved values."""

import warnings
import zipfile
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import openpyxl
import pandas as pd

from bayes_pblsgm.data import limits
from bayes_pblsgm.data.files.metadata import Described
from bayes_pblsgm.data.files.table import UNSAVED
from bayes_pblsgm.data.messages import count, option
from bayes_pblsgm.data.names import HEADER_SEARCH_ROWS, count_matches
from bayes_pblsgm.errors import InputError


def read_sheets(path: Path, wanted: Sequence[str], names: Sequence[str]) -> dict[str, Described]:
    """Title -> table, for the sheets that are not empty. A formula that was never computed gives `UNSAVED`."""
    with zipfile.ZipFile(path) as archive:
        limits.check_file_size(sum(member.file_size for member in archive.infolist()))
    # openpyxl warns about styles and other features that have no bearing on values.
    with path.open("rb") as file, warnings.catch_warnings(action="ignore", category=UserWarning):
        written, saved = (openpyxl.load_workbook(file, read_only=True, data_only=x) for x in (False, True))
        sheets = {sheet.title: _values(sheet, saved[sheet.title]) for sheet in written.worksheets}
    frames = {title: frame.dropna(how="all").dropna(axis="columns", how="all") for title, frame in sheets.items()}
    return {title: (_with_header(frame, wanted, names), {}) for title, frame in frames.items() if frame.size}


def _values(written: Any, saved: Any) -> pd.DataFrame:
    """The cells of one sheet, as `written`, but with the `saved` result of each formula."""
    for sheet in (written, saved):
        sheet.reset_dimensions()  # Some programs record too small a size, which would cut the data.
    rows, formulas = [], []
    for i, cells in enumerate(written.rows):
        rows.append([cell.value for cell in cells])
        formulas += [(i, j) for j, cell in enumerate(cells) if cell.data_type == "f"]
    results = list(saved.rows) if formulas else []
    # XlsxWriter saves 0 for every formula. One that gave empty text has the type "str".
    computed = any(results[i][j].value or results[i][j].data_type == "str" for i, j in formulas)
    for i, j in formulas:
        cell = results[i][j]
        rows[i][j] = cell.value if computed and (cell.value is not None or cell.data_type == "str") else UNSAVED
    width = max(map(len, rows), default=0)
    return pd.DataFrame([row + [None] * (width - len(row)) for row in rows], dtype=object)


def _with_header(frame: pd.DataFrame, wanted: Sequence[str], names: Sequence[str]) -> pd.DataFrame:
    if not names:
        head = frame.head(HEADER_SEARCH_ROWS).fillna("").astype("str").to_numpy().tolist()
        scores = [(count_matches(row, wanted), sum(map(bool, row))) for row in head]
        line = scores.index(max(scores))
        names, frame = head[line], frame.iloc[line + 1 :]
    elif len(names) != frame.shape[1]:
        raise InputError(
            f"{option('column_names')} has {count(len(names), 'name')}, but the sheet has "
            f"{count(frame.shape[1], 'column')}. Name every column, in order."
        )
    return frame.infer_objects().set_axis(list(names), axis="columns")
