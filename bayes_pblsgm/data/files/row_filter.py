"""`keep` and `drop`: choose rows by comparing their cells with values. Nothing is evaluated."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from bayes_pblsgm.data.files.metadata import is_code
from bayes_pblsgm.data.files.numerals import either_mark
from bayes_pblsgm.data.files.table import Table
from bayes_pblsgm.data.messages import Remarks, count, listing, option
from bayes_pblsgm.data.names import require_column
from bayes_pblsgm.errors import InputError


def filter_rows(table: Table, conditions: Mapping[str, Mapping[str, Sequence[str]]], remarks: Remarks) -> Table:
    """The rows that meet every condition under "keep", and none under "drop". Each is a column's name and values."""
    kept = np.ones(len(table.frame), dtype=bool)
    for kind, by_name in conditions.items():
        for name, values in by_name.items():
            column = require_column(table.columns, name, option(kind))
            left_out = kept & (_has_any(table, column, values, kind) == (kind == "drop"))
            shown = f"{'is' if kind == 'drop' else 'is not'} {' or '.join(value or 'empty' for value in values)}"
            remarks.notes.append(f"Left out {count(int(left_out.sum()), 'row')} where {column} {shown}.")
            kept &= ~left_out
    if not kept.any():
        raise InputError(f"No row is left. Check {option('keep')} and {option('drop')}.")
    return table if kept.all() else replace(table.take(kept), conditions=conditions)


def _has_any(table: Table, column: str, values: Sequence[str], kind: str) -> np.ndarray:
    """(row,) mask. A value that no row has is an error, since a slip in typing would otherwise go unnoticed."""
    (positions, found), variable = table.labels(column, use_codes=False), table.variable(column)
    texts = pd.Series([*found, ""], dtype="str")
    numbers, folded = either_mark(texts), texts.str.casefold()

    def matches(value: str) -> np.ndarray:
        codes = [code for code, text in variable.value_labels.items() if text.casefold() == value.casefold()]
        alike = is_code(numbers, np.append(either_mark(pd.Series([value])), codes), variable.bits)
        exactly = (texts == value).to_numpy()
        return (alike | (exactly if exactly.any() else (folded == value.casefold()).to_numpy()))[positions]

    chosen = np.zeros(len(positions), dtype=bool)
    for value in values:
        # The command line separates values by commas, which a value can also hold.
        for part in [value] if matches(value).any() else map(str.strip, value.split(",")):
            if not (rows := matches(part)).any():
                raise InputError(
                    f"{option(kind)} names {part!r}, which column {column!r} never has. It has: {listing(found, 20)}."
                )
            chosen |= rows
    return chosen
