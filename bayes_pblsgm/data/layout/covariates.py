"""Person-level variables: numeric or categorical, one value a person."""

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import replace
from numbers import Real

import numpy as np
import pandas as pd

from bayes_pblsgm.data.files.numerals import looks_numeric, without_percent
from bayes_pblsgm.data.files.table import Table, label
from bayes_pblsgm.data.layout.people import as_number, find_lookalikes, sort_labels
from bayes_pblsgm.data.limits import MAX_LEVELS
from bayes_pblsgm.data.messages import Remarks, count, listing, option
from bayes_pblsgm.data.names import require_column
from bayes_pblsgm.data.panel import Covariate
from bayes_pblsgm.data.validate.checks import find_collinear, is_constant
from bayes_pblsgm.errors import InputError

_VARIES = (
    f"A covariate has one value a person: use the first or the average, say, or name it in {option('time_varying')}."
)


def match_level(levels: Sequence[str], value: object) -> int | None:
    """The position of the one level that is `value`, perhaps in another letter case or spelling of a number."""
    text = label(value)
    if text in levels:
        return levels.index(text)
    number = as_number(text)
    alike = [
        position
        for position, level in enumerate(levels)
        if level.casefold() == text.casefold() or (number is not None and as_number(level) == number)
    ]
    return alike[0] if len(alike) == 1 else None


def find_level(name: str, levels: Sequence[str], value: object) -> int:
    """The position of `value` among the levels of the covariate `name`."""
    if (position := match_level(levels, value)) is None:
        raise InputError(f"The covariate {name!r} has no level {label(value)!r}. Use one of: {listing(levels, 30)}.")
    return position


def read_covariate(
    table: Table, name: str, references: Mapping[str, object], person: np.ndarray, people: np.ndarray, remarks: Remarks
) -> Covariate:
    """One value for each of `people`, NaN where missing. `references` has those declared categorical."""
    column = require_column(table.columns, name, "a covariate")
    cells, levels = read_cells(table, [column], name, references, remarks, np.isin(person, people))
    return Covariate(name, one_per_person(table, column, cells[:, 0], person, people), levels)


def read_cells(
    table: Table,
    columns: Sequence[str],
    name: str,
    references: Mapping[str, object],
    remarks: Remarks,
    used: np.ndarray | slice = slice(None),
) -> tuple[np.ndarray, tuple[str, ...]]:
    """One covariate's (row, column) numbers, NaN where missing, and any levels that they are positions in.

    Only the rows that are `used` can raise a doubt.
    """
    table, declared, levels = table.with_own_codes(name), name in references, list[str]()
    filled = [column for column in columns if len(columns) == 1 or table.text(column).notna().any()] or columns
    value_labels = {code: text for column in filled for code, text in table.variable(column).value_labels.items()}
    numeric = {_is_numeric(table, column, name, references): column for column in filled}
    if len(numeric) > 1 and not declared:
        raise InputError(
            f"The covariate {name!r} has numbers in column {numeric[True]!r}, and text in {numeric[False]!r}. "
            f"Write them alike, or make it categorical with {_declare(references, name)}."
        )
    if False in numeric:
        cells, levels = _read_levels(table, columns, numeric[False])
    else:
        cells = np.column_stack([table.numbers(column) for column in columns])
        if declared:
            seen = ~np.isnan(cells)
            distinct, cells[seen] = np.unique(cells[seen], return_inverse=True)
            levels = _name_levels(distinct, value_labels, references[name])

    distinct = np.unique(cells[used][~np.isnan(cells[used])])
    if not declared and len(distinct) > 2:
        if np.isin(distinct, list(value_labels)).all() and not levels:
            first = _name_levels(distinct, value_labels, value_labels[distinct[0]])[0]
            remarks.warnings.append(
                f"The covariate {name!r} has value labels, but is used as a number. If its values are "
                f"groups, say so and name the reference level: {_declare(references, name, first)}."
            )
        elif levels and table.frame[filled[0]].dtype != "category" and None not in map(as_number, levels):
            remarks.warnings.append(
                f"The covariate {name!r} holds numbers stored as text, and is used as categorical. Convert "
                f"it to numbers, or confirm with {_declare(references, name)}."
            )
    return cells, tuple(levels)


def _read_levels(table: Table, columns: Sequence[str], typical: str) -> tuple[np.ndarray, list[str]]:
    read = [table.labels(column) for column in columns]
    levels = sort_labels({text for _, found in read for text in found})
    if isinstance(dtype := table.frame[typical].dtype, pd.CategoricalDtype):
        # A factor's own order is its sorted order, and in R its first level is the reference.
        in_order = {label(category): position for position, category in enumerate(dtype.categories)}
        levels.sort(key=lambda text: in_order.get(text, len(in_order)))
    rank = {text: position for position, text in enumerate(levels)}
    return np.column_stack([np.array([*map(rank.get, found), np.nan])[positions] for positions, found in read]), levels


def _name_levels(numbers: np.ndarray, value_labels: Mapping[float, str], reference: object) -> list[str]:
    """Name the levels of a numerically coded covariate: by value labels if `reference` is one, or else by the codes."""
    codes = [label(number) for number in numbers]
    if reference is None or as_number(label(reference)) in numbers.tolist():
        return codes
    names = [value_labels.get(number) or code for number, code in zip(numbers, codes, strict=True)]
    shared = Counter(names)
    return [text if shared[text] == 1 else f"{text} ({code})" for text, code in zip(names, codes, strict=True)]


def _declare(references: Mapping[str, object], name: str, reference: str | None = None) -> str:
    """The option that adds `name` to the covariates already declared categorical."""
    declared = {**references, name: reference}
    return option("categorical", declared if any(level is not None for level in declared.values()) else list(declared))


def _is_numeric(table: Table, column: str, name: str, references: Mapping[str, object]) -> bool:
    cells = table.frame[column]
    if cells.dtype.kind in "iuf":
        return True
    if cells.dtype.kind == "b" or isinstance(cells.dtype, pd.CategoricalDtype):
        return False
    if table.typed and not any(
        isinstance(cell, Real) and not isinstance(cell, bool) for cell in cells.dropna().unique()
    ):
        return False
    numeric = looks_numeric(without_percent(table.text(column).dropna()))
    if name in references or numeric.all():
        return bool(numeric.all())
    if numeric.mean() > 0.5:
        # One "refused" among incomes must not turn every income into a group.
        text = table.text(column)
        bad = (text.notna() & ~looks_numeric(text)).to_numpy()
        words = [label(cell) for cell in cells[bad].unique()[:8]]
        fix = (
            f"Correct it, declare it missing with {table.declare_missing(words)}, or make the covariate "
            f"categorical with {_declare(references, name)}."
        )
        raise table.bad_cells(column, bad, "among numbers", fix)
    return False


def one_per_person(
    table: Table,
    column: str,
    cells: np.ndarray,
    person: np.ndarray,
    people: np.ndarray,
    role: str = "covariate",
    advice: str = _VARIES,
) -> np.ndarray:
    """(row,) `cells` as one value for each of `people`. A value on any one of a person's rows is enough."""
    rows = np.flatnonzero(~np.isnan(cells) & np.isin(person, people))
    values = np.full(person.max() + 1, np.nan)
    values[person[rows]] = cells[rows]
    differing = rows[cells[rows] != values[person[rows]]]
    if differing.size:
        row = differing[0]
        shown = table.frame[column].iloc[rows[person[rows] == person[row]]]
        raise InputError(
            f"The {role} {column!r} varies within {count(len(np.unique(person[differing])), 'person')}: "
            f"{table.who(row)} has {listing(dict.fromkeys(map(label, shown)), 4)}. {advice}"
        )
    return values[people]


def find_complete(covariates: Sequence[Covariate], ids: Sequence[str], drop: bool, remarks: Remarks) -> np.ndarray:
    """(person,) mask of those who have every covariate."""
    complete = np.ones(len(ids), dtype=bool)
    gaps = []
    for covariate in covariates:
        absent = np.isnan(covariate.values)
        if absent.all():
            raise InputError(f"The covariate {covariate.name!r} has no values. Leave it out.")
        if absent.any():
            gaps.append(f"{covariate.name!r} for {absent.sum():,}")
        complete &= ~absent
    if gaps:
        people = count(int((~complete).sum()), "person")
        if not complete.any():
            raise InputError(f"Nobody has every covariate (missing: {listing(gaps)}). Use fewer covariates.")
        if not drop:
            raise InputError(
                f"A covariate is missing for {people} ({listing(gaps)}), first for person "
                f"{ids[int(complete.argmin())]}. Fill it in, or leave these people out with "
                f"{option('drop_missing_covariates', True)}."
            )
        remarks.notes.append(f"Left out {people} with a missing covariate ({listing(gaps)}).")
    return complete


def settle_covariates(
    covariates: Sequence[Covariate],
    kept: np.ndarray,
    weights: np.ndarray | None,
    references: Mapping[str, object],
    remarks: Remarks,
) -> tuple[Covariate, ...]:
    """The covariates of the people in the (person,) mask `kept`, checked, with reference levels first.

    `weights` are those people's.
    """
    settled = []
    for covariate in covariates:
        name, values = covariate.name, covariate.values[kept]
        if is_constant(values):
            only = covariate.levels[int(values[0])] if covariate.levels else label(values[0])
            raise InputError(f"The covariate {name!r} is constant: {only} for everybody. Leave it out.")
        if covariate.levels:
            settled.append(order_levels(replace(covariate, values=values), references.get(name), remarks))
        else:
            settled.append(Covariate(name, values, weights=weights))
    if settled:
        owners = [covariate.name for covariate in settled for _ in covariate.terms]
        related = find_collinear(np.hstack([covariate.columns(covariate.values) for covariate in settled]))
        if related.size:
            raise InputError(
                f"The covariates {listing(dict.fromkeys(repr(owners[term]) for term in related))} are "
                "collinear: one can be computed from the rest. Leave one out."
            )
    return tuple(settled)


def order_levels(covariate: Covariate, reference: object, remarks: Remarks, units: str = "people") -> Covariate:
    """The covariate with only the levels that occur, and the reference first. `units` names its rows in messages."""
    name = covariate.name
    present, positions = np.unique(covariate.values.astype(int), return_inverse=True)
    levels = [covariate.levels[position] for position in present]
    if len(levels) > MAX_LEVELS or len(levels) == len(positions) > 2:
        raise InputError(
            f"The categorical covariate {name!r} has {len(levels):,} levels ({listing(levels, 3)}) for "
            f"{len(positions):,} {units}. Merge them into a few groups (the limit is {MAX_LEVELS}), or store "
            "it as numbers."
        )
    if pair := find_lookalikes(levels, punctuation=True):
        remarks.warnings.append(
            f"The covariate {name!r} has both {pair[0]!r} and {pair[1]!r} as levels. "
            "If they are one group, write them alike."
        )
    first = 0 if reference is None else find_level(name, levels, reference)
    order = [first, *(position for position in range(len(levels)) if position != first)]
    remarks.notes.append(f"{name} is categorical, with {levels[first]} as the reference level.")
    return Covariate(name, np.argsort(order)[positions], tuple(levels[position] for position in order))
