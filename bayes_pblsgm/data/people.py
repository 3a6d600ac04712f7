"""Who is on each row."""

import re
import unicodedata
from collections.abc import Iterable

import numpy as np

from bayes_pblsgm.data.messages import Remarks
from bayes_pblsgm.data.table import Table

_SUMMARY_ROWS = {"total", "totals", "grand total", "sum", "mean", "average"}
# Marks that can carry meaning stay: A+ and A-, <5 and >5, 1.5 and 15.
_IDLE_MARKS = r"""[\s!?*'"`´‘’“”()\[\]。、]|[.,;:_/](?!\d)|(?<=[^\W\d])[-–._/](?=\w)"""


def as_number(text: str) -> float | None:
    """The number that a label spells, if any."""
    return float(text) if re.fullmatch(r"[-+]?(\d+\.?\d*|\.\d+)", text) else None


def sort_labels(labels: Iterable[str]) -> list[str]:
    """Numbers by size, so that 10 follows 9, and then text in alphabetical order."""

    def key(text: str) -> tuple[bool, float, str, str]:
        number = as_number(text)
        return number is None, number or 0.0, text.casefold(), text

    return sorted(labels, key=key)


def find_lookalikes(labels: Iterable[str], *, punctuation: bool = False) -> tuple[str, str] | None:
    """Two labels that differ only in letter case, width, padding zeros (007, 7, 7.0) or, if asked, punctuation."""
    seen: dict[str, str] = {}
    for text in labels:
        key = unicodedata.normalize("NFKC", text).casefold().lstrip("0").removesuffix(".0")
        if punctuation:
            key = re.sub(_IDLE_MARKS, "", key) or key
        if key in seen:
            return seen[key], text
        seen[key] = text
    return None


def identify_people(table: Table, has_value: np.ndarray, remarks: Remarks) -> tuple[np.ndarray, list[str]]:
    """Each row's position among the sorted IDs (-1 for an empty row), and those IDs.

    Without an ID column, rows are numbered from one. `has_value` is a (row,) mask.
    """
    column = table.id_column
    if column is None:
        first = table.frame.iloc[has_value, 0]
        _doubt_summary_rows(map(str, first.tolist()), table.columns[0], remarks)
        filled = has_value.copy()
        filled[~has_value] = ~table.empty_rows(~has_value)
        return np.where(filled, filled.cumsum() - 1, -1), [str(row + 1) for row in range(filled.sum())]
    # A missing-value code such as 999 is a perfectly good ID.
    positions, found = table.labels(column, use_codes=False)
    nameless = has_value & (positions < 0)
    if nameless.any():
        raise table.bad_cells(column, nameless, "where an ID is needed", "Fill in the ID on every row.")
    cells = table.frame[column]
    if cells.dtype.kind == "f":
        rounded = (cells.abs() >= 2.0 ** (24 if cells.dtype.itemsize == 4 else 53)).to_numpy(na_value=False)
    else:
        rounded = np.isin(positions, [i for i, text in enumerate(found) if re.match(r"\d[.,]\d+[eE]\+", text)])
    if rounded.any():
        fix = "Different people may now share it. Export the IDs again, as text."
        raise table.bad_cells(column, rounded, "an ID that seems to have lost digits", fix)

    ids = sort_labels(found)
    if pair := find_lookalikes(ids):
        remarks.warnings.append(
            f"IDs {pair[0]!r} and {pair[1]!r} in column {column!r} are taken as two people. "
            "If they are one, write them alike."
        )
    rank = {text: position for position, text in enumerate(ids)}
    person = np.array([*(rank[text] for text in found), -1])[positions]
    _doubt_summary_rows((ids[position] for position in np.unique(person[has_value])), column, remarks)
    return person, ids


def _doubt_summary_rows(labels: Iterable[str], column: str, remarks: Remarks) -> None:
    for text in labels:
        if text.strip().casefold() in _SUMMARY_ROWS:
            remarks.warnings.append(f"{text!r} in column {column!r} is taken as a person. Remove summary rows.")
            return
