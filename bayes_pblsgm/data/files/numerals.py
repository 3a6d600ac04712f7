"""Numbers written as text, with a decimal point or a decimal comma."""

import re
import unicodedata
from collections.abc import Callable

import numpy as np
import pandas as pd

_EXPONENT = r"(?:[eE][-+]?\d+)?"
_PLAIN = rf"[-+]?(?:(?:\d+\.?\d*|\.\d+){_EXPONENT}|(?i:inf|infinity))"
_SPACES = " \u00a0\u202f'’"
# 1.234 and 1,234 are about one in some countries and about a thousand in others.
_EITHER_WAY = r"[-+]?[1-9]\d{0,2}[.,]\d{3}"
OTHER_MARK = {".": ",", ",": "."}


def plain_digits(text: pd.Series) -> pd.Series:
    """The cells with full-width characters, and the digits of any script, as ASCII."""
    foreign = ~text.str.isascii() & text.notna()
    if not foreign.any():
        return text
    # NFKC on the whole cell would also turn 10² into 102.
    return text.mask(foreign, text[foreign].map(lambda cell: re.sub(r"[！-～]|\d", _as_ascii, cell)))


def _as_ascii(character: re.Match[str]) -> str:
    return str(int(character[0])) if character[0].isdecimal() else unicodedata.normalize("NFKC", character[0])


def without_percent(text: pd.Series) -> pd.Series:
    """The cells without their percent signs, if all have one. Beside 51%, a bare 0.6 could mean 0.6% or 60%."""
    signed = text.str.endswith("%")
    return text.str.removesuffix("%").str.rstrip() if signed.any() and signed.sum() == text.count() else text


def _grouped(decimal: str) -> str:
    return rf"[-+]?[1-9]\d{{0,2}}(?:[{OTHER_MARK[decimal]}{_SPACES}]\d{{3}})+(?:[{decimal}]\d*)?"


def parse_numbers(text: pd.Series, decimal: str) -> np.ndarray:
    """(cell,) floats, NaN for what is not a number under this decimal mark."""
    if decimal == ".":
        try:
            return _to_floats(text)
        except ValueError:
            pass  # Some cell is not a plain number, so look at each.
    text = text.str.replace("−", "-")
    grouped = text.str.fullmatch(_grouped(decimal))
    text = text.mask(grouped, text.str.replace(f"[{OTHER_MARK[decimal]}{_SPACES}]", "", regex=True))
    if decimal == ",":
        text = text.mask(text.str.contains(".", regex=False)).str.replace(",", ".")
    return _to_floats(text.where(text.str.fullmatch(_PLAIN)))


def either_mark(text: pd.Series) -> np.ndarray:
    """As `parse_numbers`, for cells such as codes, in which a point and a comma are both decimal."""
    return parse_numbers(plain_digits(text.astype("str")).str.strip().str.replace(",", "."), ".")


def _to_floats(text: pd.Series) -> np.ndarray:
    # Arrow rounds correctly, so a CSV file gives the very numbers that were written to it.
    return text.astype("float64[pyarrow]").to_numpy(dtype=float, na_value=np.nan, copy=True)


def looks_numeric(text: pd.Series) -> pd.Series:
    """Mask of the cells that are numbers under either decimal mark."""
    return text.str.fullmatch(rf"[-+−]?[.,]?\d[\d.,{_SPACES}]*{_EXPONENT}|[-+]?(?i:inf|infinity)")


def proven_marks(text: pd.Series) -> set[str]:
    """The decimal marks that some cell leaves in no doubt, as 1,5 and 1.234,5 do for the comma."""
    clear = text[~text.str.fullmatch(_EITHER_WAY)]
    return {
        mark
        for mark in ".,"
        if clear.str.fullmatch(rf"[-+−]?(?:\d[\d{OTHER_MARK[mark]}{_SPACES}]*)?[{mark}]\d+{_EXPONENT}").any()
    }


def decimal_mark(text: pd.Series, marks_elsewhere: Callable[[], set[str]], point_is_usual: bool) -> str | None:
    """The decimal mark of a column, or None where it could be either.

    The table's other columns can confirm that a mark is decimal. They are never taken as proof that it
    separates thousands, since columns are often pasted together from different sources.
    """
    present = [mark for mark in ".," if text.str.contains(mark, regex=False).any()]
    if not present:
        return "."
    if len(present) == 2:
        both = text[text.str.contains(".", regex=False) & text.str.contains(",", regex=False)]
        proven = proven_marks(both)
        if len(proven) == 1:
            return proven.pop()
        numeric = text[looks_numeric(text)]
        return decimal_mark(numeric, marks_elsewhere, point_is_usual) if len(numeric) < text.count() else None
    mark = present[0]
    # The first cells nearly always settle it, which spares a pass over millions.
    if mark in proven_marks(text.head(200)) or mark in proven_marks(text):
        return mark
    if not text.str.fullmatch(_EITHER_WAY).any():
        return OTHER_MARK[mark]
    elsewhere = marks_elsewhere()
    if elsewhere == {mark} or (mark == "." and point_is_usual and elsewhere != {","}):
        return mark
    return None
