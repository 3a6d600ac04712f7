"""Stacked imputations or plausible values: one `GrowthData` for each copy, all with the same people and coding."""

from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from copy import deepcopy
from dataclasses import replace

import numpy as np

from bayes_pblsgm.data.files.table import Table
from bayes_pblsgm.data.formulas import with_interactions
from bayes_pblsgm.data.layout.people import as_number, sort_labels
from bayes_pblsgm.data.messages import Remarks, count, listing, option
from bayes_pblsgm.data.names import require_column
from bayes_pblsgm.data.panel import GrowthData, Interaction
from bayes_pblsgm.errors import InputError

_MOST_COPIES = 200
_ADVICE = (
    f"{option('imputation')} names the column that numbers 2 to {_MOST_COPIES} stacked copies of the data, "
    "such as .imp, Imputation_ or _mi_m."
)


def read_copies(
    table: Table,
    name: str,
    assemble: Callable[[Table, Remarks], GrowthData],
    interactions: Sequence[Interaction],
    remarks: Remarks,
) -> GrowthData:
    """The first of the copies that the column of this `name` tells apart, holding all of them."""
    column = require_column(table.columns, name, "the imputations")
    rows = _rows_of_copies(table, column)

    def read(label: str) -> GrowthData:
        own = table.take(rows[label])
        try:
            return assemble(replace(own, frame=own.frame.drop(columns=column)), deepcopy(remarks))
        except InputError as error:
            raise InputError(f"Where {column} is {label}: {error}") from error

    # mice, SPSS and Stata number the original data 0. But numbering may also start there, in a complete copy.
    original = next((x for x in rows if as_number(x) == 0 or x.casefold().startswith("original")), None)
    copies = {label: read(label) for label in rows if label != original}
    if original is not None:
        with suppress(InputError):
            if _count_values(own := read(original)) >= min(map(_count_values, copies.values()), default=0):
                copies = {original: own} | copies
    if len(copies) < 2:
        raise InputError(f"Column {column!r} tells {count(len(copies), 'imputed data set')} apart. {_ADVICE}")
    if original not in (None, *copies):
        note = f"Left out the original, incomplete data, where {column} is {original}."
        copies = {label: replace(own, notes=(note, *own.notes)) for label, own in copies.items()}
    copies = _coded_alike(_in_one_order(copies, column), column)
    # Doubts count values, and so differ a little between the copies. Those of one copy stand for all.
    doubts = max((own.warnings for own in copies.values()), key=len)
    copies = {x: with_interactions(replace(own, warnings=doubts), interactions) for x, own in copies.items()}
    return replace(next(iter(copies.values())), copies=copies, imputation=column)


def _rows_of_copies(table: Table, column: str) -> dict[str, np.ndarray]:
    """Each copy's (row,) mask by its label."""
    positions, labels = table.labels(column, use_codes=False)
    if len(labels) > _MOST_COPIES:
        raise InputError(f"Column {column!r} has {len(labels):,} different values. {_ADVICE}")
    if (unnumbered := (positions < 0) & (table.owners >= 0 if table.id_columns else False)).any():
        raise table.bad_cells(column, unnumbered, "where a copy's number belongs", "Number the original rows 0.")
    return {label: positions == labels.index(label) for label in sort_labels(labels)}


def _count_values(data: GrowthData) -> int:
    later = [*(item.values for item in data.distal), *([data.event.times] if data.event else [])]
    return data.n_observations + int(np.isfinite(later).sum())


def _in_one_order(copies: Mapping[str, GrowthData], column: str) -> dict[str, GrowthData]:
    """The copies with their people in the order of the first."""
    first, lead = next(iter(copies.items()))
    for label, own in copies.items():
        if odd := sort_labels(set(own.ids) ^ set(lead.ids)):
            raise InputError(
                f"The copies hold different people: {count(len(odd), 'person')} ({listing(odd, 5)}) in only one of "
                f"{column} = {first} and {label}. Every copy must hold everybody, under the same IDs. In Stata, use "
                "mi convert flong."
            )
    places = ({person: i for i, person in enumerate(own.ids)} for own in copies.values())
    orders = (np.array([own[person] for person in lead.ids]) for own in places)
    return {label: own.take(order) for (label, own), order in zip(copies.items(), orders, strict=True)}


def _coding(data: GrowthData) -> dict[str, object]:
    """What must not differ between the copies, by the words for it."""
    coding: dict[str, object] = {f"levels of {x.name}": x.levels for x in (*data.covariates, *data.time_varying)}
    coding |= {f"categories of {name}": own for name, own in data.ordinal.items()}
    coding["people with each outcome"] = data.observed.any(axis=1).tolist()
    if data.sampling:
        coding["clusters"] = [data.sampling.labels[i] for i in data.sampling.members]
    return coding


def _coded_alike(copies: Mapping[str, GrowthData], column: str) -> dict[str, GrowthData]:
    """The copies with their numbers centred at the averages over all, so that their parameters mean the same."""
    first, lead = next(iter(copies.items()))
    for label, own in copies.items():
        theirs = _coding(own)
        for what in (what for what, ours in _coding(lead).items() if theirs[what] != ours):
            advice = " Merge any that is so rare that some copies lack it." if what.startswith(("lev", "cat")) else ""
            raise InputError(
                f"The {what} differ between {column} = {first} and {label}, so they cannot be pooled.{advice}"
            )
    centres = np.mean([[x.average for x in own.covariates] for own in copies.values()], axis=0).tolist()
    baselines = np.mean([[x.baseline for x in own.time_varying] for own in copies.values()], axis=0).tolist()
    return {
        label: replace(
            own,
            covariates=tuple(
                x if x.levels else replace(x, centre=y) for x, y in zip(own.covariates, centres, strict=True)
            ),
            time_varying=tuple(replace(x, baseline=y) for x, y in zip(own.time_varying, baselines, strict=True)),
        )
        for label, own in copies.items()
    }
