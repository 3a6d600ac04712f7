"""Identify the person on each row."""

import re
import unicodedata
from collections.abc import Iterable

import numpy as np

from bayes_pblsgm.data.files.margins import SUMMARY
from bayes_pblsgm.data.files.table import ID_JOINER, Table
from bayes_pblsgm.data.messages import Remarks, listing
from bayes_pblsgm.errors import InputError

# Marks that can carry meaning stay: A+ and A-, <5 and >5, 1.5 and 15.
_IDLE_MARKS = r"""[\s!?*'"`´‘’“”()\[\]。、]|[.,;:_/](?!\d)|(?<=[^\W\d])[-–._/](?=\w)"""


def as_number(text: str) -> float | None:
    """The number that a label spells, if any."""
    return float(text) if text.isdecimal() or re.fullmatch(r"[-+]?(\d+\.?\d*|\.\d+)", text) else None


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
    if not table.id_columns:
        first = table.frame.iloc[has_value, 0]
        _doubt_summary_rows(map(str, first.tolist()), table.columns[0], remarks)
        filled = has_value.copy()
        filled[~has_value] = ~table.empty_rows(~has_value)
        return np.where(filled, filled.cumsum() - 1, -1), [str(row + 1) for row in range(filled.sum())]
    rows = np.flatnonzero(table.owners >= 0)
    # One row of each person.
    example = np.zeros(table.owners.max() + 1, dtype=int)
    example[table.owners[rows]] = rows
    ranks = []
    for column, (positions, found) in zip(table.id_columns, table.id_parts, strict=True):
        _check_ids(table, column, positions, found, has_value, remarks)
        rank = {text: position for position, text in enumerate(sort_labels(found))}
        ranks.append(np.array([rank[text] for text in found])[positions[example]])
    order = np.lexsort(ranks[::-1])
    parts = ([found[position] for position in positions[example[order]]] for positions, found in table.id_parts)
    ids = [ID_JOINER.join(names) for names in zip(*parts, strict=True)]
    if len(table.id_columns) > 1 and len(set(ids)) < len(ids):
        raise InputError(
            f"Joined by {ID_JOINER!r}, columns {listing(table.id_columns)} give different people the same ID. "
            f"Replace the {ID_JOINER!r} in their cells."
        )
    return np.append(np.argsort(order), -1)[table.owners], ids


def _check_ids(
    table: Table, column: str, positions: np.ndarray, found: list[str], has_value: np.ndarray, remarks: Remarks
) -> None:
    nameless = has_value & (positions < 0)
    if nameless.any():
        raise table.bad_cells(column, nameless, "where an ID is needed", "Fill in the ID on every row.")
    cells = table.frame[column]
    if cells.dtype.kind == "f":
        rounded = (cells.abs() >= 2.0 ** table.variable(column).bits).to_numpy(na_value=False)
    else:
        rounded = np.isin(positions, [i for i, text in enumerate(found) if re.match(r"\d[.,]\d+[eE]\+", text)])
    if rounded.any():
        fix = "Different people may now share it. Export the IDs again, as text."
        raise table.bad_cells(column, rounded, "an ID that seems to have lost digits", fix)
    if pair := find_lookalikes(found):
        first, second = sort_labels(pair)
        remarks.warnings.append(
            f"IDs {first!r} and {second!r} in column {column!r} are taken as two people. "
            "If they are one, write them alike."
        )
    _doubt_summary_rows((found[position] for position in np.unique(positions[has_value])), column, remarks)


def _doubt_summary_rows(labels: Iterable[str], column: str, remarks: Remarks) -> None:
    for text in labels:
        if SUMMARY.fullmatch(text.strip()):
            remarks.warnings.append(f"{text!r} in column {column!r} is taken as a person. Remove summary rows.")
            return
