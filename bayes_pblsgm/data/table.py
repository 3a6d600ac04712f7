"""A table of raw cells, and its columns as numbers or labels."""

import datetime
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from numbers import Real

import numpy as np
import pandas as pd

from bayes_pblsgm.data.messages import count, option
from bayes_pblsgm.data.names import ENCODING_FIX, UNDECODED, tidy
from bayes_pblsgm.data.numerals import decimal_mark, looks_numeric, parse_numbers, proven_marks
from bayes_pblsgm.errors import InputError

_BLANKS = ["", ".", "NA", "NaN", "nan", "N/A", "n/a", "#N/A", "#NULL!", "NULL", "null", "<NA>"]
# Mplus writes *, and Stata .a to .z. In a label these could be meant.
_NUMERIC_BLANKS = ["*", "na", "NAN", *(f".{letter}" for letter in "abcdefghijklmnopqrstuvwxyz")]


def label(value: object) -> str:
    """A cell as text, whole numbers without a decimal point: 1, 1.0 and "1" all give "1"."""
    if isinstance(value, float | np.floating) and float(value).is_integer():
        return str(int(value))
    return tidy(value.decode(errors="replace") if isinstance(value, bytes) else value)


@dataclass(frozen=True, eq=False)
class Table:
    """Cells as the source gave them, with what is needed to interpret them.

    Attributes
    ----------
    frame : DataFrame
        With tidy column names, and rows indexed from zero.
    typed : bool
        Whether the format tells numbers from text, as SPSS does and CSV does not.
    separator : str
        Of a text file; otherwise empty.
    value_labels : mapping
        Column -> its labelled values, in SPSS and Stata files.
    missing : tuple of str
        The user's missing-value codes.
    """

    frame: pd.DataFrame
    typed: bool = True
    separator: str = ""
    value_labels: Mapping[str, Mapping[float, str]] = field(default_factory=dict)
    id_column: str | None = None
    missing: tuple[str, ...] = ()
    decimal: str | None = None

    @cached_property
    def columns(self) -> list[str]:
        return list(self.frame.columns)

    @cached_property
    def numeric_codes(self) -> np.ndarray:
        codes = parse_numbers(pd.Series(self.missing, dtype="str").str.replace(",", "."), ".")
        return codes[~np.isnan(codes)]

    def who(self, row: int) -> str:
        """The person on a row, for a message."""
        cell = self.frame[self.id_column].iloc[row] if self.id_column else None
        return f"data row {row + 1}" if pd.isna(cell) or not label(cell) else f"person {label(cell)}"

    def bad_cells(self, column: str, bad: np.ndarray, problem: str, fix: str) -> InputError:
        """An error that shows the first of the cells in the (row,) mask `bad`."""
        row = int(bad.argmax())
        cell = "" if pd.isna(found := self.frame[column].iloc[row]) else label(found)
        others = f" ({count(int(bad.sum()), 'such cell')})" if bad.sum() > 1 else ""
        fix = ENCODING_FIX if UNDECODED in cell else fix
        return InputError(f"Column {column!r} has {cell[:60]!r} for {self.who(row)}, {problem}{others}. {fix}")

    def blanked(self, column: str, rows: np.ndarray) -> "Table":
        """A copy in which `column` is missing on the rows of a (row,) mask."""
        frame = self.frame.copy(deep=False)
        frame[column] = frame[column].mask(rows)
        return replace(self, frame=frame)

    def empty_rows(self, rows: np.ndarray) -> np.ndarray:
        """For each row selected by a (row,) mask, whether all its cells are blank."""
        empty = np.ones(rows.sum(), dtype=bool)
        for _, cells in self.frame[rows].items():
            if empty.any():
                empty &= self._clean(cells).isna().to_numpy()
        return empty

    def text(self, column: str) -> pd.Series:
        """The cells as trimmed text, NaN where they are blank or a missing-value code."""
        return self._clean(self.frame[column])

    def _clean(self, cells: pd.Series) -> pd.Series:
        text = cells.astype("str").str.strip()
        return text.mask(text.isin([*_BLANKS, *_NUMERIC_BLANKS, *self.missing]))

    def labels(self, column: str, *, use_codes: bool = True) -> tuple[np.ndarray, list[str]]:
        """Each row's position among the distinct labels (-1 where missing), and those labels."""
        positions, cells = pd.factorize(self.frame[column])
        names = pd.Series([label(cell) for cell in cells.tolist()], dtype="str")
        blank = names.isin(_BLANKS)
        if use_codes and self.missing:
            blank |= names.isin(self.missing) | np.isin(parse_numbers(names, "."), self.numeric_codes)
        merged, distinct = pd.factorize(names.mask(blank))
        positions = np.append(merged, -1)[positions]
        undecoded = np.flatnonzero(distinct.str.contains(UNDECODED))
        if undecoded.size:
            raise self.bad_cells(column, np.isin(positions, undecoded), "which cannot be decoded", "")
        return positions, distinct.tolist()

    def numbers(self, column: str) -> np.ndarray:
        """(row,) finite floats, NaN where missing."""
        cells = self.frame[column]
        if isinstance(cells.dtype, pd.CategoricalDtype):
            cells = cells.astype(object)
        if cells.dtype.kind in "biuf":
            numbers = cells.to_numpy(dtype=float, na_value=np.nan, copy=True)
        elif isinstance(cells.dtype, pd.StringDtype):
            numbers = self._parse(column, cells)
        else:
            # In a mixed column, as from Excel, the decimal mark concerns only the cells that are text.
            cells = cells.astype(object)
            real = np.array([isinstance(cell, Real) and not isinstance(cell, bool) for cell in cells], bool)
            numbers = self._parse(column, cells.mask(real))
            numbers[real] = cells[real].to_numpy(dtype=float)
        # In single precision, Stata's default, a code such as -9.9 is stored as a slightly different number.
        single = cells.dtype.kind == "f" and cells.dtype.itemsize == 4
        numbers[np.isin(numbers, self.numeric_codes.astype(np.float32 if single else float))] = np.nan
        if np.isinf(numbers).any():
            fix = f"Correct it, or declare it missing with {option('missing', ['inf'])}."
            raise self.bad_cells(column, np.isinf(numbers), "which is infinite", fix)
        return numbers

    def _parse(self, column: str, cells: pd.Series) -> np.ndarray:
        text = self._clean(cells)
        # Spreadsheets and their tab and semicolon exports follow the country of whoever saved them.
        point_is_usual = self.separator in (",", " ")
        mark = self.decimal or decimal_mark(text, lambda: self._proven_marks, point_is_usual)
        if mark is None:
            doubtful = looks_numeric(text) & text.str.contains(",")
            doubtful = doubtful if doubtful.any() else text.str.contains(".", regex=False)
            problem = "in which the mark could be decimal or could separate thousands"
            fix = f"State the decimal mark: {option('decimal', '.')} or {option('decimal', ',')}."
            raise self.bad_cells(column, doubtful.to_numpy(), problem, fix)
        numbers = parse_numbers(text, mark)
        bad = np.isnan(numbers) & text.notna().to_numpy()
        if bad.any():
            raise self.bad_cells(column, bad, "which is not a number", _number_fix(cells[bad], mark))
        return numbers

    @cached_property
    def _proven_marks(self) -> set[str]:
        """The decimal marks shown by the first cells of the columns that hold numbers as text."""
        marks: set[str] = set()
        for _, cells in self.frame.head(500).items():
            text = self._clean(cells[[isinstance(cell, str) for cell in cells]]).dropna()
            if len(text) and looks_numeric(text).all():
                marks |= proven_marks(text)
        return marks


def _number_fix(cells: pd.Series, mark: str) -> str:
    if isinstance(cells.iloc[0], datetime.timedelta):
        return "Convert durations to numbers first, by dividing by pd.Timedelta(days=1), say."
    text = cells.head(1).astype("str").str.strip()
    written_date = text.str.match(r"\d{1,4}[-/. ]?(\d{1,2}[-/.]|[A-Za-z]{3,9}[-/. ]?)\d{1,4}").all()
    if written_date or isinstance(cells.iloc[0], datetime.date):
        return (
            f"To use dates as times, name the column to count from with {option('time_since')} "
            f"and the unit with {option('time_unit')}."
        )
    if looks_numeric(text).all():
        return f"The decimal mark is taken to be {mark!r}. Correct the cell, or set {option('decimal')}."
    return f"Correct it, or if it means missing, declare it with {option('missing', [text.iloc[0][:60]])}."
