"""Open a file, by its extension, as a table of raw cells."""

import codecs
import gzip
import os
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path

import pandas as pd
import pyarrow.parquet

from bayes_pblsgm.data import limits
from bayes_pblsgm.data.files.delimited import read_delimited
from bayes_pblsgm.data.files.metadata import Described
from bayes_pblsgm.data.files.table import UNSAVED, UNSAVED_FIX, Table
from bayes_pblsgm.data.messages import Remarks, listing, option
from bayes_pblsgm.data.names import count_matches, tidy
from bayes_pblsgm.errors import InputError
from bayes_pblsgm.writing import user_path

_EXCEL = (".xlsx", ".xlsm")
_R = (".rds", ".rdata", ".rda")
_STATISTICAL = (".sav", ".zsav", ".dta", ".sas7bdat", ".xpt")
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
    if column_names and suffix in (None, *_R, *_STATISTICAL, *_PARQUET):
        raise InputError(f"This data names its own columns. Leave out {option('column_names')}.")
    try:
        encoding = encoding and codecs.lookup(encoding).name
    except LookupError:
        raise InputError(f"{option('encoding', encoding)} is no known code page, such as cp1252 or utf-8.") from None
    if isinstance(source, pd.DataFrame):
        found = Table(source)
    else:
        path = user_path(source)
        try:
            found = _read_file(path, wanted, table, column_names, encoding, remarks)
        except (InputError, MemoryError):
            raise
        except ModuleNotFoundError as error:
            raise InputError(
                f"Reading {suffix} files needs {error.name}, which comes with the `files` extra. Run "
                f'pip install ".[files]" in the bayes-pblsgm folder, or pip install {error.name}, or save as CSV.'
            ) from None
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
    if UNSAVED in frame.columns:
        raise InputError(f"A column's name is a formula with no saved result. {UNSAVED_FIX}")
    return replace(found, frame=frame, variables={tidy(name): item for name, item in found.variables.items()})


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
        from bayes_pblsgm.data.files.spreadsheets import read_sheets

        return Table(*_choose(read_sheets(path, wanted, names), table, wanted, remarks), typed=False)
    if suffix in _R:
        from bayes_pblsgm.data.files.r_files import read_r

        return Table(*_choose(read_r(path, encoding), table, wanted, remarks))
    if suffix in _STATISTICAL:
        from bayes_pblsgm.data.files.statistical import read_statistical

        return Table(*read_statistical(path, encoding))
    if suffix in _PARQUET:
        limits.check_rows(pyarrow.parquet.read_metadata(path).num_rows)
        return Table(pd.read_parquet(path))
    with gzip.open(path) if suffix == ".gz" else path.open("rb") as file:
        raw = file.read(limits.MAX_FILE_BYTES + 1)
    limits.check_file_size(len(raw))
    return read_delimited(raw, wanted, names, encoding, remarks)


def _choose(frames: Mapping[str, Described], table: str | None, wanted: Sequence[str], remarks: Remarks) -> Described:
    """The sheet or R object that was named, or else the only one with the wanted columns."""
    if not frames:
        raise InputError("The workbook is empty.")
    if table is not None:
        if table not in frames:
            raise InputError(f"The file has no table {table!r}. It has: {listing(frames, 30)}.")
        return frames[table]
    scores = {name: count_matches(list(frame.columns), wanted) for name, (frame, _) in frames.items()}
    best = [name for name in frames if scores[name] == max(scores.values())]
    if len(best) > 1:
        raise InputError(
            f"The file has several tables that could be meant: {listing(best, 30)}. "
            f"Choose one, as in {option('table', best[0])}."
        )
    if len(frames) > 1:
        remarks.notes.append(f"Read {best[0]!r}, one of {len(frames)} tables in the file.")
    return frames[best[0]]
