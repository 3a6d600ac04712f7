"""People and covariate values to predict for, coded like the data that a model was fitted to."""

import warnings
from collections.abc import Callable, Mapping
from dataclasses import replace

import numpy as np
import pandas as pd

from bayes_pblsgm.data.columns.time_varying import Source, by_visit, with_sources
from bayes_pblsgm.data.covariates import find_level, one_per_person
from bayes_pblsgm.data.files.formats import load_table
from bayes_pblsgm.data.files.table import Table
from bayes_pblsgm.data.layout.layouts import Measurements
from bayes_pblsgm.data.layout.occasions import arrange
from bayes_pblsgm.data.layout.people import identify_people
from bayes_pblsgm.data.messages import Remarks, count, listing, option
from bayes_pblsgm.data.names import find_column, require_column
from bayes_pblsgm.data.panel import Covariate, GrowthData, TimeVarying
from bayes_pblsgm.data.validate.arguments import as_list, by_variable
from bayes_pblsgm.data.validate.censoring import settle_at_limits
from bayes_pblsgm.data.validate.checks import doubt_times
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
    sources = [_source(table, known) for known in like.time_varying]
    panel = arrange(with_sources(found, sources, table, None, remarks), table, person, ids, remarks)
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
        notes=tuple(remarks.notes),
        warnings=tuple(remarks.warnings),
        sampling=None,
    )
    varying = [
        replace(x, values=by_visit(panel.time_varying[..., i], x.name, data)) for i, x in enumerate(like.time_varying)
    ]
    averages = {x.average: Covariate(x.average, np.nanmean(x.values, axis=1)) for x in varying if x.average}
    covariates = (averages.get(x.name) or _covariate(table, x, person, panel.people, ids) for x in like.covariates)
    data = replace(data, covariates=tuple(covariates), time_varying=tuple(varying))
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
        if find_column([item.name for item in like.time_varying], name):
            raise InputError(f"{name!r} varies over time, so predict takes its path in time_varying=.")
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


def path_design(
    like: GrowthData, paths: Mapping[str, object], n_times: int, baselines: Callable[[TimeVarying], np.ndarray]
) -> np.ndarray:
    """(person or 1, time, time term) design of these `paths`, with any other covariate at its baseline.

    A path is one value, or one for each time. `baselines` are as `GrowthData.baselines` gives them.
    """
    if not like.time_varying and paths:
        raise InputError(f"This model has no time-varying covariates. Name them with {option('time_varying')}.")
    chosen, parts = by_variable("time_varying", paths, [item.name for item in like.time_varying]), []
    for item in like.time_varying:
        path = [_code(item, value) for value in as_list(chosen.get(item.name))]
        if item.name in chosen and len(path) not in (1, n_times):
            raise InputError(f"Give {item.name!r} one value, or one for each of the {n_times} times, not {len(path)}.")
        parts.append(item.coded(np.array([path]), baselines(item)) if path else np.zeros((1, 1, len(item.terms))))
    shape = (max((len(part) for part in parts), default=1), n_times)
    return np.concatenate([np.broadcast_to(x, (*shape, x.shape[2])) for x in (np.empty((1, 1, 0)), *parts)], axis=2)


def _code(covariate: Covariate | TimeVarying, value: object) -> float:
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


def _cells(table: Table, known: Covariate | TimeVarying) -> tuple[str, np.ndarray]:
    column = require_column(table.columns, known.name, "a covariate of the model")
    if not known.levels:
        return column, table.numbers(column)
    positions, found = table.labels(column)
    return column, np.array([*(_code(known, text) for text in found), np.nan])[positions]


def _source(table: Table, known: TimeVarying) -> Source:
    column, cells = _cells(table, known)
    return Source(known.name, [column], cells[:, None], known.levels)


def _covariate(table: Table, known: Covariate, person: np.ndarray, people: np.ndarray, ids: list[str]) -> Covariate:
    values = one_per_person(table, *_cells(table, known), person, people)
    absent = np.isnan(values)
    if absent.any():
        raise InputError(
            f"The covariate {known.name!r} is missing for {count(int(absent.sum()), 'person')}, first for "
            f"person {ids[absent.argmax()]}. Fill it in, or remove their rows."
        )
    return Covariate(known.name, values.astype(int) if known.levels else values, known.levels)
