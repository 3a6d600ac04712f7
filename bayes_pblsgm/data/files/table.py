"""A table of raw cells, and its columns as numbers or labels."""

import datetime
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from numbers import Real

import numpy as np
import pandas as pd

from bayes_pblsgm.data.files.metadata import Variable, is_code
from bayes_pblsgm.data.files.numerals import (
    decimal_mark,
    either_mark,
    looks_numeric,
    parse_numbers,
    plain_digits,
    proven_marks,
    without_percent,
)
from bayes_pblsgm.data.messages import count, option
from bayes_pblsgm.data.names import tidy
from bayes_pblsgm.errors import InputError

BLANKS = ["", ".", "NA", "NaN", "nan", "N/A", "n/a", "#N/A", "#NULL!", "NULL", "null", "<NA>"]
# Mplus writes *, and Stata .a to .z. In a label these could be meant.
_NUMERIC_BLANKS = ["*", "na", "NAN", *(f".{letter}" for letter in "abcdefghijklmnopqrstuvwxyz")]
WRITTEN_DATE = (
    r"\d{1,4}[-/.]\d\d?[-/.]\d|\d\d?(?:\w\w )?[-/. ]*[A-Za-z]{3,9}[-/., ]*\d\d|[A-Za-z]{3,9}\.? \d\d?\D+\d{4}"
)
ID_JOINER = "/"
UNSAVED = "<formula with no saved result>"
UNSAVED_FIX = "Open the file in Excel or LibreOffice and save it, which stores the results, or paste them as values."
DATES_FIX = (
    f"To use dates as times, name the column to count from with {option('time_since')} "
    f"and the unit with {option('time_unit')}."
)


def label(value: object) -> str:
    """A cell as text, whole numbers without a decimal point: 1, 1.0 and "1" all give "1"."""
    if isinstance(value, float | np.floating) and float(value).is_integer():
        return str(int(value))
    return tidy(value.decode(errors="backslashreplace") if isinstance(value, bytes) else value)


@dataclass(frozen=True, eq=False)
class Table:
    """Cells as the source gave them, with what is needed to interpret them.

    Attributes
    ----------
    frame : DataFrame
        With tidy column names, and rows indexed from zero.
    variables : mapping
        What the file records about its columns.
    typed : bool
        Whether the format tells numbers from text, as SPSS does and CSV does not.
    separator : str
        The separator of a text file; otherwise empty.
    missing : tuple of str
        The user's missing-value codes.
    own_missing : mapping
        Outcome, time or covariate -> the codes that are missing for it alone. `numbers` does not apply them.
    conditions : mapping
        "keep" and "drop" -> column -> values: those that chose these rows.
    """

    frame: pd.DataFrame
    variables: Mapping[str, Variable] = field(default_factory=dict)
    typed: bool = True
    separator: str = ""
    id_columns: tuple[str, ...] = ()
    missing: tuple[str, ...] = ()
    own_missing: Mapping[str, tuple[str, ...]] = field(default_factory=dict)
    decimal: str | None = None
    conditions: Mapping[str, Mapping[str, Sequence[str]]] = field(default_factory=dict)

    @cached_property
    def columns(self) -> list[str]:
        return list(self.frame.columns)

    @cached_property
    def numeric_codes(self) -> np.ndarray:
        codes = either_mark(pd.Series(self.missing))
        return codes[~np.isnan(codes)]

    @cached_property
    def id_parts(self) -> list[tuple[np.ndarray, list[str]]]:
        """The `labels` of each ID column. A missing-value code such as 999 is a perfectly good ID."""
        return [self.labels(column, use_codes=False) for column in self.id_columns]

    @cached_property
    def owners(self) -> np.ndarray:
        """(row,) a number from zero for each distinct ID, and -1 where it or a part of it is missing."""
        owners = self.id_parts[0][0]
        for positions, found in self.id_parts[1:]:
            owners = pd.factorize(np.where((owners < 0) | (positions < 0), np.nan, owners * len(found) + positions))[0]
        return owners

    def variable(self, column: str) -> Variable:
        dtype = self.frame[column].dtype
        variable = self.variables.get(column, Variable())
        return replace(variable, bits=24) if dtype.kind == "f" and dtype.itemsize == 4 else variable

    def who(self, row: int) -> str:
        """The person on a row, for a message."""
        parts = ["" if pd.isna(cell := self.frame[column].iloc[row]) else label(cell) for column in self.id_columns]
        return f"person {ID_JOINER.join(parts)}" if parts and all(parts) else f"data row {row + 1}"

    def bad_cells(self, column: str, bad: np.ndarray, problem: str, fix: str) -> InputError:
        """An error that shows the first of the cells in the (row,) mask `bad`."""
        row = int(bad.argmax())
        cell = "" if pd.isna(found := self.frame[column].iloc[row]) else label(found)
        others = f" ({count(int(bad.sum()), 'such cell')})" if bad.sum() > 1 else ""
        if cell == UNSAVED:
            return InputError(
                f"Column {column!r} has a formula with no saved result for {self.who(row)}. {UNSAVED_FIX}"
            )
        return InputError(f"Column {column!r} has {cell[:60]!r} for {self.who(row)}, {problem}{others}. {fix}")

    def take(self, rows: np.ndarray | slice) -> "Table":
        return replace(self, frame=self.frame.iloc[rows].reset_index(drop=True).infer_objects())

    def blanked(self, column: str, rows: np.ndarray) -> "Table":
        """A copy in which `column` is missing on the rows of a (row,) mask."""
        frame = self.frame.copy(deep=False)
        frame[column] = frame[column].mask(rows)
        return replace(self, frame=frame)

    def with_own_codes(self, name: str) -> "Table":
        """A copy that treats the missing-value codes of the variable `name` as missing in every column."""
        return replace(self, missing=(*self.missing, *self.own_missing[name])) if name in self.own_missing else self

    def empty_rows(self, rows: np.ndarray) -> np.ndarray:
        """For each row selected by a (row,) mask, whether all its cells are blank."""
        empty = np.ones(rows.sum(), dtype=bool)
        for _, cells in self.frame[rows].items():
            if empty.any():
                empty &= self.clean(cells).isna().to_numpy()
        return empty

    def text(self, column: str) -> pd.Series:
        return self.clean(self.frame[column])

    def declare_missing(self, codes: Sequence[object]) -> str:
        """The option that adds these codes to those already declared."""
        own = (f"{name}={code}" for name, declared in self.own_missing.items() for code in declared)
        return option("missing", list(dict.fromkeys([*self.missing, *own, *codes])))

    def declare_rows(self, kind: str, column: str, values: Sequence[str]) -> str:
        """The option "keep" or "drop" with these values of a column, beside the conditions already given."""
        given = dict(self.conditions.get(kind, {}))
        given[column] = [*(given.get(column, ()) if kind == "drop" else ()), *values]
        shown = {name: [re.sub(r"^(-?\d+)\.0+$", r"\1", value) for value in own] for name, own in given.items()}
        return option(kind, {name: own[0] if len(own) == 1 else own for name, own in shown.items()})

    def clean(self, cells: pd.Series) -> pd.Series:
        """The cells as trimmed text, NaN where they are blank or a missing-value code."""
        text = cells.astype("str").str.strip()
        declared = text.isin(self.missing)
        text = plain_digits(text)
        return text.mask(declared | text.isin([*BLANKS, *_NUMERIC_BLANKS, *self.missing]))

    def labels(self, column: str, *, use_codes: bool = True) -> tuple[np.ndarray, list[str]]:
        """Each row's position among the distinct labels (-1 where missing), and those labels."""
        positions, cells = pd.factorize(self.frame[column])
        names = pd.Series([label(cell) for cell in cells.tolist()], dtype="str")
        blank = names.isin(BLANKS)
        if use_codes and self.missing:
            blank |= names.isin(self.missing) | self._is_missing(column, parse_numbers(plain_digits(names), "."))
        merged, distinct = pd.factorize(names.mask(blank))
        positions = np.append(merged, -1)[positions]
        if UNSAVED in distinct:
            raise self.bad_cells(column, positions == distinct.get_loc(UNSAVED), "", "")
        return positions, distinct.tolist()

    def numbers(self, column: str) -> np.ndarray:
        """(row,) finite floats, NaN where missing."""
        cells = self.frame[column]
        if isinstance(cells.dtype, pd.CategoricalDtype):
            cells = cells.astype(object)
        if cells.dtype.kind in "biuf":
            numbers = cells.to_numpy(dtype=float, na_value=np.nan, copy=True)
        elif isinstance(cells.dtype, pd.StringDtype):
            numbers = self._parse(column, without_percent(self.clean(cells)))
        else:
            # In a mixed column, as from Excel, the decimal mark concerns only the cells that are text.
            cells = cells.astype(object)
            real = np.array([isinstance(cell, Real) and not isinstance(cell, bool) for cell in cells], bool)
            text = self.clean(cells.mask(real))
            numbers = self._parse(column, text if cells[real].count() else without_percent(text))
            numbers[real] = cells[real].to_numpy(dtype=float)
        numbers[self._is_missing(column, numbers)] = np.nan
        if np.isinf(numbers).any():
            codes = [str(number) for number in np.unique(numbers[np.isinf(numbers)])]
            fix = f"Correct it, or declare it missing with {self.declare_missing(codes)}."
            raise self.bad_cells(column, np.isinf(numbers), "which is infinite", fix)
        return numbers

    def _is_missing(self, column: str, numbers: np.ndarray) -> np.ndarray:
        return is_code(numbers, self.numeric_codes, self.variable(column).bits)

    def _parse(self, column: str, text: pd.Series) -> np.ndarray:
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
            # Codes are tidied, so the cells that did not match them as typed get a second chance.
            bad[bad] = ~self.frame[column][bad].map(label).isin(self.missing).to_numpy()
        if bad.any():
            raise self.bad_cells(column, bad, "which is not a number", self._number_fix(column, bad, mark))
        return numbers

    def _number_fix(self, column: str, bad: np.ndarray, mark: str) -> str:
        cells = self.frame[column][bad]
        first = self.clean(cells.head(1))
        if isinstance(cells.iloc[0], datetime.timedelta | datetime.time):
            return "Convert the column's durations to plain numbers first."
        if isinstance(cells.iloc[0], datetime.date) or re.search(WRITTEN_DATE, first.iloc[0]):
            return DATES_FIX
        if looks_numeric(first).all():
            return f"The decimal mark is taken to be {mark!r}. Correct the cell, or set {option('decimal')}."
        if unit := re.fullmatch(r"([$€£¥])\s*[-\d.,]+|[-+]?[\d.,]*\d\s*(%|[$€£¥°]?[^\W\d]*)", first.iloc[0]):
            return f"Remove the {unit[1] or unit[2]!r}, so that the column holds plain numbers in one unit."
        words = [label(cell) for cell in cells.unique()[:8]]
        return f"Correct it, or if it means missing, declare it with {self.declare_missing(words)}."

    @cached_property
    def _proven_marks(self) -> set[str]:
        """The decimal marks shown by the first cells of the columns that hold numbers as text."""
        marks: set[str] = set()
        for _, cells in self.frame.head(500).items():
            text = self.clean(cells[[isinstance(cell, str) for cell in cells]]).dropna()
            if len(text) and looks_numeric(text).all():
                marks |= proven_marks(text)
        return marks
