"""People and covariate values to predict for, coded like the data that a model was fitted to."""

import warnings
from collections.abc import Mapping
from dataclasses import replace

import numpy as np
import pandas as pd

from bayes_pblsgm.data.censoring import settle_at_limits
from bayes_pblsgm.data.checks import doubt_times
from bayes_pblsgm.data.covariates import find_level, one_per_person
from bayes_pblsgm.data.formats import load_table
from bayes_pblsgm.data.layouts import Measurements
from bayes_pblsgm.data.messages import Remarks, count, listing
from bayes_pblsgm.data.names import find_column, require_column
from bayes_pblsgm.data.occasions import arrange
from bayes_pblsgm.data.panel import Covariate, GrowthData
from bayes_pblsgm.data.people import identify_people
from bayes_pblsgm.data.table import Table
from bayes_pblsgm.errors import FitWarning, InputError


def read_new_people(source: pd.DataFrame, like: GrowthData) -> GrowthData:
    """New people's measurements, with the outcomes, limits, time origin and covariate levels of `like`.

    `source` has a row for each visit: ``id``, ``time`` on the scale of the original file, any of the
    outcomes, and every covariate. One visit of one person is enough. People are sorted by ID.

    `Covariate.columns` centres on its own sample, so the design of the new people is
    ``like.covariates[i].columns(new.covariates[i].values)``, and not ``new.design``.
    """
    remarks = Remarks()
    table = load_table(source, ["id", "time", *like.outcomes], remarks)
    table = replace(table, id_columns=(require_column(table.columns, "id", "the new people"),))
    found = _measurements(table, like.outcomes)
    person, ids = identify_people(table, ~np.isnan(found.values).all(axis=(1, 2)), remarks)
    panel = arrange(found, table, person, ids, remarks)
    absent = [ids[position] for position in np.setdiff1d(np.arange(len(ids)), panel.people)]
    if absent:
        # Somebody who was asked about gets no prediction, which deserves more than a note.
        remarks.warnings.append(f"Left out {count(len(absent), 'person')} with no value: {listing(absent, 5)}.")
    ids = [ids[position] for position in panel.people]
    doubt_times(panel.times, ids, remarks, wide=False)
    data = replace(
        like,
        ids=tuple(ids),
        times=panel.times - like.time_origin,
        values=panel.values,
        covariates=tuple(_covariate(table, known, person, panel.people, ids) for known in like.covariates),
        notes=tuple(remarks.notes),
        warnings=tuple(remarks.warnings),
    )
    data = settle_at_limits(data, like=like)
    for doubt in data.warnings:
        warnings.warn(doubt, FitWarning, stacklevel=2)
    return data


def covariate_row(like: GrowthData, values: Mapping[str, object]) -> np.ndarray:
    """(term,) design row at these covariate values, with the rest at their averages and reference levels."""
    names = [covariate.name for covariate in like.covariates]
    chosen = {}
    for name, value in values.items():
        known = find_column(names, name)
        if known is None:
            raise InputError(f"There is no covariate {name!r}. The model has: {listing(names, 30) or 'none'}.")
        chosen[known] = value
    parts = [
        covariate.columns(np.array([_code(covariate, chosen[covariate.name])]))[0]
        if covariate.name in chosen
        else np.zeros(len(covariate.terms))
        for covariate in like.covariates
    ]
    return np.concatenate([np.empty(0), *parts])


def _code(covariate: Covariate, value: object) -> float:
    """A number as it is, and a level as its position."""
    if covariate.levels:
        return find_level(covariate.name, covariate.levels, value)
    try:
        number = float(value)  # type: ignore[arg-type]
    except (TypeError, ValueError):
        number = np.nan
    if not np.isfinite(number):
        raise InputError(f"The covariate {covariate.name!r} takes one finite number, not {value!r}.")
    return number


def _measurements(table: Table, outcomes: tuple[str, ...]) -> Measurements:
    time_column = require_column(table.columns, "time", "the new people")
    columns = [find_column(table.columns, name) or "" for name in outcomes]
    times = table.numbers(time_column)
    values = np.stack([table.numbers(name) if name else times * np.nan for name in columns], axis=-1)
    seen = ~np.isnan(values)
    if not seen.any():
        raise InputError(
            f"The new people have no value of any outcome ({listing(outcomes)}). "
            f"Their columns are: {listing(table.columns, 30)}."
        )
    untimed = seen.any(axis=1) & np.isnan(times)
    if untimed.any():
        fix = "Fill in the time, or remove the row."
        raise table.bad_cells(time_column, untimed, "on a row with a value", fix)
    times = np.where(seen, times[:, None], np.nan)
    return Measurements("long", times[:, None], values[:, None], [[time_column] * len(outcomes)], [columns])


def _covariate(table: Table, known: Covariate, person: np.ndarray, people: np.ndarray, ids: list[str]) -> Covariate:
    column = require_column(table.columns, known.name, "a covariate of the model")
    if known.levels:
        positions, found = table.labels(column)
        cells = np.array([*(_code(known, text) for text in found), np.nan])[positions]
    else:
        cells = table.numbers(column)
    values = one_per_person(table, column, cells, person, people)
    absent = np.isnan(values)
    if absent.any():
        raise InputError(
            f"The covariate {known.name!r} is missing for {count(int(absent.sum()), 'person')}, first for "
            f"person {ids[absent.argmax()]}. Fill it in, or remove their rows."
        )
    return replace(known, values=values.astype(int) if known.levels else values)
