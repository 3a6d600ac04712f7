"""An ordinal outcome's categories, and their order."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from bayes_pblsgm.data.files.table import Table, label
from bayes_pblsgm.data.layout.people import as_number
from bayes_pblsgm.data.layout.waves import Waves
from bayes_pblsgm.data.messages import Remarks, listed, listing, option
from bayes_pblsgm.data.names import require_column
from bayes_pblsgm.data.panel import Categories, GrowthData
from bayes_pblsgm.errors import InputError

_MOST = 20
_KNOWN_ORDERS = ("no", "yes"), ("n", "y"), ("false", "true"), ("absent", "present")

type Names = Mapping[float, str]  # Of the codes, which may be more than are used.


def _key(text: str) -> str:
    """What two spellings of one category share."""
    return text.casefold() if (number := as_number(text)) is None else label(number)


def cells_of(
    table: Table, name: str, wide: Mapping[str, Waves] | None, stacked: Sequence[str]
) -> tuple[list[str], np.ndarray]:
    """The columns that hold an outcome, and the (row,) mask of its rows in them."""
    if stacked:
        names, values = (require_column(table.columns, x, option("stacked")) for x in stacked)
        return [values], (table.text(names).str.casefold() == name.casefold()).to_numpy(bool)
    columns = list(wide[name].columns.values()) if wide else [require_column(table.columns, name, "an outcome")]
    return columns, np.ones(len(table.frame), bool)


def code_categories(
    table: Table, name: str, columns: Sequence[str], order: Names, rows: np.ndarray
) -> tuple[Table, Names]:
    """The `table` with numbers in these `rows` of an outcome's `columns`, and the names that the file has for those.

    Numbers stay as they are, unless an `order` names the categories.
    """
    own, labelled = table.with_own_codes(name), dict[float, str]()
    cells = {column: own.labels(column) for column in columns}
    found = list(
        dict.fromkeys(texts[i] for places, texts in cells.values() for i in pd.unique(places[rows & (places >= 0)]))
    )
    for column in columns:
        labelled |= table.variable(column).value_labels
    order = order or _order_in_file(table, name, columns, found)
    if not order:
        return table, labelled
    codes = {_key(text): code for code, text in order.items()}
    codes = {label(x): codes[_key(text)] for x, text in labelled.items() if _key(text) in codes} | codes
    frame = table.frame.copy()
    for column, (places, texts) in cells.items():
        numbers = np.array([*(codes.get(_key(text), np.nan) for text in texts), np.nan])[places]
        if (unknown := np.isnan(numbers) & (places >= 0) & rows).any():
            codes_seen = own.declare_missing([texts[places[unknown][0]]])
            fix = f"Those are {listing(order.values(), _MOST)}. Correct it, or declare it missing with {codes_seen}."
            raise table.bad_cells(column, unknown, f"which is no category of {name}", fix)
        frame[column] = numbers if np.all(rows) else frame[column].astype(object).mask(rows, numbers)
    if clash := [code for code in order if label(code) in own.missing]:
        raise InputError(f"The categories of {name} get the numbers from 1, so {clash[0]:g} cannot mean missing too.")
    return replace(table, frame=frame), order


def _order_in_file(table: Table, name: str, columns: Sequence[str], found: Sequence[str]) -> Names:
    """That of an ordered factor, or of words such as no and yes. It is empty for numbers."""
    kind = table.frame[columns[0]].dtype
    if isinstance(kind, pd.CategoricalDtype) and kind.ordered:
        return numbered([label(level) for level in kind.categories])
    words = [text for text in found if as_number(text.replace(",", ".")) is None]
    if len(words) < len(found) or not words:  # Reading the numbers says what is wrong with any others.
        return {}
    for known in _KNOWN_ORDERS:
        if {text.casefold() for text in words} <= set(known):
            return numbered(known)
    raise InputError(
        f"{name} has the categories {listing(words, _MOST)}, and the file does not say their order. Give them from the "
        f"lowest to the highest, as in {option('ordinal', {name: words[:_MOST]})}."
    )


def numbered(names: Sequence[str]) -> dict[float, str]:
    return {float(code): text for code, text in enumerate(names, 1)}


def settle_categories(data: GrowthData, names: Mapping[str, Names], remarks: Remarks) -> GrowthData:
    """The data with each ordinal outcome's categories, which are those that somebody is in."""
    ordinal = {}
    for name, own in names.items():
        k = data.outcomes.index(name)
        codes = np.unique(data.values[..., k][data.observed[..., k]])
        if name in data.floor or name in data.ceiling or data.censored[..., k].any():
            raise InputError(
                f"{name} is ordinal, so its end categories are open already. Give it no floor or ceiling, and no cell "
                "such as <1."
            )
        if len(codes) > _MOST:
            raise InputError(
                f"{name} has {len(codes):,} distinct values, and an ordinal outcome at most {_MOST}. Leave it out of "
                f"{option('ordinal')}, and give the model {option('link', {name: 'spline'})}."
            )
        # Labels far from the scale, such as -9 and 99, are for missing values.
        expected = {code for code in own if min(codes[0], 0) <= code <= codes[-1] + 2}
        if np.diff(codes).min() == 1 and np.ptp(codes) < _MOST:
            expected |= {*np.arange(codes[0], codes[-1])}
        if empty := sorted(expected - {*codes}):
            words = listed([own.get(code, label(code)) for code in empty])
            remarks.notes.append(f"Nobody has {name} = {words}, so the model leaves that out of its categories.")
        labels = [own.get(code, label(code)) for code in codes]
        distinct = labels if len(set(labels)) == len(labels) else map(label, codes)
        ordinal[name] = Categories(tuple(codes.tolist()), tuple(distinct))
    return replace(data, ordinal=ordinal)


def code_known_categories(table: Table, name: str, column: str, known: Categories) -> Table:
    """For new people, whose cells may be a fitted outcome's codes or their labels."""
    places, texts = table.labels(column)
    codes = {label(code): code for code in known.codes} | dict(zip(map(_key, known.labels), known.codes, strict=True))
    numbers = np.array([*(codes.get(_key(text), np.nan) for text in texts), np.nan])[places]
    if (unknown := np.isnan(numbers) & (places >= 0)).any():
        fix = f"The fit's are {listing(known.labels, _MOST)}."
        raise table.bad_cells(column, unknown, f"which is no category of {name}", fix)
    return replace(table, frame=table.frame.assign(**{column: numbers}))
