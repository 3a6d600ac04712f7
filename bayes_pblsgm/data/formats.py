"""Open a file, by its extension, as a table of raw cells."""

import gzip
import importlib
import os
import warnings
import zipfile
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from types import ModuleType
from typing import Any

import numpy as np
import pandas as pd

from bayes_pblsgm.data import limits
from bayes_pblsgm.data.delimited import HEADER_SEARCH_ROWS, read_delimited
from bayes_pblsgm.data.messages import Remarks, count, listing, option
from bayes_pblsgm.data.names import count_matches, tidy
from bayes_pblsgm.data.table import Table
from bayes_pblsgm.errors import InputError

_EXCEL = (".xlsx", ".xlsm")
_R = (".rds", ".rdata", ".rda")
_READSTAT = {".sav": "read_sav", ".zsav": "read_sav", ".dta": "read_dta", ".sas7bdat": "read_sas7bdat"}
_PARQUET = (".parquet", ".pq")
_UNSUPPORTED = (".xls", ".xlsb", ".ods", ".zip", ".json", ".numbers")


def load_table(
    source: str | os.PathLike[str] | pd.DataFrame,
    wanted: Sequence[str],
    remarks: Remarks,
    *,
    table: str | None = None,
    column_names: Sequence[str] = (),
    encoding: str | None = None,
) -> Table:
    """The source's cells, with tidy column names and rows indexed from zero.

    `wanted`, the names that the user asked for, finds the header and the sheet.
    """
    if not isinstance(source, str | os.PathLike | pd.DataFrame):
        raise InputError(f"The data must be a path or a pandas DataFrame, not {type(source).__name__}.")
    suffix = None if isinstance(source, pd.DataFrame) else Path(source).suffix.lower()
    if table is not None and suffix not in (*_EXCEL, *_R):
        raise InputError(f"{option('table')} chooses within an Excel or R file. Leave it out for this data.")
    if column_names and suffix in (None, *_R, *_READSTAT, *_PARQUET):
        raise InputError(f"This data names its own columns. Leave out {option('column_names')}.")
    if isinstance(source, pd.DataFrame):
        found = Table(source)
    else:
        path = Path(source).expanduser()
        try:
            found = _read_file(path, wanted, table, column_names, encoding, remarks)
        except (InputError, MemoryError):
            raise
        except Exception as error:  # Each reader has exceptions of its own for a damaged file.
            raise InputError(
                f"Cannot read {path} ({error}). Check that it opens elsewhere and that its extension "
                "is right, or save it again as CSV."
            ) from error
    frame = found.frame
    limits.check_rows(len(frame))
    if frame.empty:
        raise InputError("The data has no rows.")
    in_index = [name for name in frame.index.names if name is not None and name not in frame.columns]
    frame = (frame.reset_index(in_index) if in_index else frame).reset_index(drop=True)
    # DataFrame.pivot names columns ("R", 1), which is wave 1 of R.
    parts = [name if isinstance(name, tuple) else (name,) for name in frame.columns]
    frame.columns = [tidy("_".join(str(part) for part in name if part != "")) for name in parts]
    frame.attrs = {}  # pandas would copy them at every step.
    return replace(found, frame=frame)


def _read_file(
    path: Path,
    wanted: Sequence[str],
    table: str | None,
    names: Sequence[str],
    encoding: str | None,
    remarks: Remarks,
) -> Table:
    if not path.exists() or path.is_dir():
        raise InputError(f"There is no file {path.absolute()}. Check the name and the folder.")
    limits.check_file_size(path.stat().st_size)
    suffix = path.suffix.lower()
    if suffix in _UNSUPPORTED:
        raise InputError(f"{suffix} files are not supported. Save {path.name} as .xlsx or CSV.")
    if suffix in _EXCEL:
        return Table(_choose(_read_sheets(path, wanted, names), table, wanted, remarks), typed=False)
    if suffix in _R:
        return Table(_choose(_read_r(path, encoding), table, wanted, remarks))
    if suffix in _READSTAT:
        return _read_statistical(path, encoding)
    if suffix in _PARQUET:
        limits.check_rows(importlib.import_module("pyarrow.parquet").read_metadata(path).num_rows)
        return Table(pd.read_parquet(path))
    with gzip.open(path) if suffix == ".gz" else path.open("rb") as file:
        raw = file.read(limits.MAX_FILE_BYTES + 1)
    limits.check_file_size(len(raw))
    return read_delimited(raw, wanted, names, encoding, remarks)


def _reader(package: str, path: Path) -> ModuleType:
    try:
        return importlib.import_module(package)
    except ImportError:
        raise InputError(
            f"Reading {path.suffix} files needs {package}, which comes with the `files` extra. Run "
            f'pip install ".[files]" in the bayes-pblsgm folder, or pip install {package}, or save as CSV.'
        ) from None


def _choose(
    frames: Mapping[str, pd.DataFrame], table: str | None, wanted: Sequence[str], remarks: Remarks
) -> pd.DataFrame:
    """The sheet or R object that was named, or else the only one with the wanted columns."""
    if not frames:
        raise InputError("The file holds no table. Save the data as a sheet or a data frame.")
    if table is not None:
        if table not in frames:
            raise InputError(f"The file has no table {table!r}. It has: {listing(frames, 30)}.")
        return frames[table]
    scores = {name: count_matches(list(frame.columns), wanted) for name, frame in frames.items()}
    best = [name for name in frames if scores[name] == max(scores.values())]
    if len(best) > 1:
        raise InputError(
            f"The file has several tables that could be meant: {listing(best, 30)}. "
            f"Choose one, as in {option('table', best[0])}."
        )
    if len(frames) > 1:
        remarks.notes.append(f"Read {best[0]!r}, one of {len(frames)} tables in the file.")
    return frames[best[0]]


def _read_sheets(path: Path, wanted: Sequence[str], names: Sequence[str]) -> dict[str, pd.DataFrame]:
    openpyxl = _reader("openpyxl", path)
    with zipfile.ZipFile(path) as archive:
        limits.check_file_size(sum(member.file_size for member in archive.infolist()))
    frames = {}
    with path.open("rb") as file, warnings.catch_warnings():
        # openpyxl warns about styles and other features that have no bearing on values.
        warnings.simplefilter("ignore", UserWarning)
        for sheet in openpyxl.load_workbook(file, read_only=True, data_only=True).worksheets:
            sheet.reset_dimensions()  # Some programs record too small a size, which would cut the data.
            rows = [row for row in sheet.values if any(cell is not None for cell in row)]
            if rows:
                frames[sheet.title] = _sheet_frame(rows, wanted, names)
    return frames


def _sheet_frame(rows: list[tuple[Any, ...]], wanted: Sequence[str], names: Sequence[str]) -> pd.DataFrame:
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


def _read_statistical(path: Path, encoding: str | None) -> Table:
    """SPSS, Stata or SAS. User-missing and extended missing values arrive as NaN."""
    read = getattr(_reader("pyreadstat", path), _READSTAT[path.suffix.lower()])
    limits.check_rows(read(str(path), metadataonly=True, encoding=encoding)[1].number_rows or 0)
    frame, metadata = read(str(path), encoding=encoding)
    return Table(frame, value_labels=metadata.variable_value_labels)


def _read_r(path: Path, encoding: str | None) -> dict[str, pd.DataFrame]:
    rdata = _reader("rdata", path)
    # R keeps dates as plain numbers, which would otherwise pass for times.
    classes = {
        **rdata.conversion.DEFAULT_CLASS_MAP,
        "Date": lambda days, _: pd.to_datetime(_r_floats(days), unit="D"),
        "POSIXct": lambda seconds, _: pd.to_datetime(_r_floats(seconds), unit="s"),
        "integer64": lambda bits, _: _r_integer64(bits),
        "haven_labelled_spss": _r_user_missing,
    }
    with warnings.catch_warnings():
        # rdata warns whenever it reads a class, such as a tibble, as the class beneath it.
        warnings.simplefilter("ignore", UserWarning)
        content = rdata.read_rds(path, constructor_dict=classes, default_encoding=encoding)
    objects = content if isinstance(content, dict) else {path.stem: content}
    return {str(name): item for name, item in objects.items() if isinstance(item, pd.DataFrame)}


def _r_floats(vector: np.ndarray) -> np.ndarray:
    return np.ma.filled(vector.astype(float), np.nan)


def _r_integer64(bits: np.ndarray) -> pd.arrays.IntegerArray:
    """data.table keeps long IDs as 64-bit integers inside doubles, the lowest meaning NA."""
    integers = np.asarray(bits, dtype=float).view(np.int64)
    return pd.arrays.IntegerArray(integers, integers == np.iinfo(np.int64).min)


def _r_user_missing(vector: np.ndarray, attributes: Mapping[str, Any]) -> pd.Series:
    """SPSS user-missing values, which the haven package keeps in the vector."""
    cells = pd.Series(vector)
    missing = cells.isin(attributes.get("na_values", []))
    if "na_range" in attributes:
        missing |= cells.between(*attributes["na_range"])
    return cells.mask(missing).array
