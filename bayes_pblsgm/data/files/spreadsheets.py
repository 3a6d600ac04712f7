"""Excel workbooks: each sheet's header and saved values."""

import re
import warnings
import zipfile
from collections.abc import Sequence
from pathlib import Path
from types import ModuleType
from typing import Any

import pandas as pd

from bayes_pblsgm.data import limits
from bayes_pblsgm.data.files.delimited import HEADER_SEARCH_ROWS
from bayes_pblsgm.data.files.metadata import Described
from bayes_pblsgm.data.files.table import UNSAVED
from bayes_pblsgm.data.messages import count, option
from bayes_pblsgm.data.names import count_matches
from bayes_pblsgm.errors import InputError

# The end of a formula, with no result or a result of 0.
_DOUBTFUL_FORMULA = re.compile(rb"(</(\w+:)?f>|<(\w+:)?f [^>]*/>)\s*(<(\w+:)?v\s*/>|(<(\w+:)?v>0?)?</)")


def read_sheets(openpyxl: ModuleType, path: Path, wanted: Sequence[str], names: Sequence[str]) -> dict[str, Described]:
    """Title -> table, for the sheets that are not empty. A formula that was never computed gives `UNSAVED`."""
    with zipfile.ZipFile(path) as archive:
        limits.check_file_size(sum(member.file_size for member in archive.infolist()))
        sheets = (archive.read(name) for name in archive.namelist() if "worksheets/" in name)
        # Finding the formulas takes a second reading, which most files can be spared.
        doubtful = any((b"f>" in xml or b"<f " in xml) and _DOUBTFUL_FORMULA.search(xml) for xml in sheets)
        recalculates = any(
            b'fullCalcOnLoad="1"' in archive.read(name) for name in archive.namelist() if name.endswith("workbook.xml")
        )
    tables: dict[str, Described] = {}
    with path.open("rb") as file, warnings.catch_warnings():
        # openpyxl warns about styles and other features that have no bearing on values.
        warnings.simplefilter("ignore", UserWarning)
        formulas = openpyxl.load_workbook(file, read_only=True) if doubtful else None
        for sheet in openpyxl.load_workbook(file, read_only=True, data_only=True).worksheets:
            sheet.reset_dimensions()  # Some programs record too small a size, which would cut the data.
            rows = _mark_unsaved(sheet, formulas[sheet.title], recalculates) if formulas else sheet.values
            rows = [row for row in rows if any(cell is not None for cell in row)]
            if rows:
                tables[sheet.title] = _sheet_frame(rows, wanted, names), {}
    return tables


def _mark_unsaved(results: Any, formulas: Any, recalculates: bool) -> list[list[Any]]:
    formulas.reset_dimensions()
    rows: list[list[Any]] = []
    computed = []
    for saved, written in zip(results.rows, formulas.rows, strict=True):
        rows.append([cell.value for cell in saved])
        # A formula that gave empty text has the type "str".
        computed += [
            (rows[-1], position)
            for position, cell in enumerate(written)
            if cell.data_type == "f" and saved[position].data_type != "str"
        ]
    # XlsxWriter saves 0 for every formula, and asks Excel to compute them on opening.
    placeholders = recalculates and not any(row[position] for row, position in computed)
    for row, position in computed:
        if placeholders or row[position] is None:
            row[position] = UNSAVED
    return rows


def _sheet_frame(rows: Sequence[Sequence[Any]], wanted: Sequence[str], names: Sequence[str]) -> pd.DataFrame:
    width = max(map(len, rows))
    frame = pd.DataFrame([(*row, *[None] * (width - len(row))) for row in rows], dtype=object)
    frame = frame.dropna(axis="columns", how="all")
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
