"""People to predict for, coded like the data that a model was fitted to."""

import warnings
from dataclasses import replace

import numpy as np
import pandas as pd

from bayes_pblsgm.data.files.formats import load_table
from bayes_pblsgm.data.files.table import Table
from bayes_pblsgm.data.layout.categories import code_known_categories
from bayes_pblsgm.data.layout.clock import Clock
from bayes_pblsgm.data.layout.covariates import find_level, match_level, one_per_person
from bayes_pblsgm.data.layout.layouts import read_long
from bayes_pblsgm.data.layout.measurements import Measurements
from bayes_pblsgm.data.layout.occasions import arrange
from bayes_pblsgm.data.layout.people import identify_people
from bayes_pblsgm.data.layout.time_varying import Source, by_visit, require_sources
from bayes_pblsgm.data.layout.value_limits import with_limits
from bayes_pblsgm.data.messages import Remarks, count, listing
from bayes_pblsgm.data.names import find_column, require_column
from bayes_pblsgm.data.panel import Covariate, GrowthData, TimeVarying
from bayes_pblsgm.data.sampling import Sampling
from bayes_pblsgm.data.validate.censoring import settle_at_limits
from bayes_pblsgm.data.validate.doubtful_times import doubt_times
from bayes_pblsgm.errors import FitWarning, InputError


def read_new_people(source: pd.DataFrame, like: GrowthData) -> GrowthData:
    """New people's measurements, with the outcomes, limits, time origin and covariate levels of `like`.

    `source` has a row for each visit: ``id``, ``time`` on the scale of the original file, any of the
    outcomes, every covariate, and any column of limits. One visit of one person is enough. People are sorted by ID.

    `Covariate.columns` centres on its own sample, so the design of the new people is
    ``like.covariates[i].columns(new.covariates[i].values)``, and not ``new.design``.
    """
    remarks = Remarks()
    table = load_table(source, ["id", "time", *like.outcomes], remarks)
    table = replace(table, id_columns=(require_column(table.columns, "id", "the new people"),))
    found = _measurements(table, like, remarks)
    person, ids = identify_people(table, found.has_value, remarks)
    sources = [_source(table, known) for known in like.time_varying]
    panel = arrange(require_sources(found, sources, table, None, remarks), table, person, ids, remarks)
    absent = [ids[position] for position in np.setdiff1d(np.arange(len(ids)), panel.people)]
    if absent:
        # Somebody who was asked about gets no prediction, which deserves more than a note.
        remarks.warnings.append(f"Left out {count(len(absent), 'person')} with no value: {listing(absent, 5)}.")
    ids = [ids[position] for position in panel.people]
    doubt_times(times := panel.gather(found.times), ids, remarks, wide=False)
    unknown = np.full(len(ids), np.nan)
    data = replace(
        like,
        ids=tuple(ids),
        times=times - like.time_origin,
        values=panel.gather(found.values),
        value_limits=None if found.limits is None else panel.gather(found.limits),
        notes=tuple(remarks.notes),
        warnings=tuple(remarks.warnings),
        sampling=None,
        copies={},
        clusters=like.clusters and _clusters(table, like.clusters, person, panel.people),
        distal=tuple(Covariate(item.name, unknown) for item in like.distal),
        event=like.event and like.event._replace(times=unknown, happened=unknown > 0, entry=np.zeros(len(ids))),
    )
    varying = [replace(x, values=by_visit(own, panel, data)) for x, own in zip(like.time_varying, sources, strict=True)]
    averages = {x.average: Covariate(x.average, np.nanmean(x.values, axis=1)) for x in varying if x.average}
    covariates = (averages.get(x.name) or _covariate(table, x, person, panel.people, ids) for x in like.covariates)
    data = replace(data, covariates=tuple(covariates), time_varying=tuple(varying))
    data = settle_at_limits(data, like=like)
    for doubt in data.warnings:
        warnings.warn(doubt, FitWarning, stacklevel=2)
    return data


def _measurements(table: Table, like: GrowthData, remarks: Remarks) -> Measurements:
    time, columns = require_column(table.columns, "time", "the new people"), table.columns
    absent = [name for name in like.outcomes if not find_column(columns, name)]
    table = replace(table, frame=table.frame.assign(**dict.fromkeys(absent, np.nan)))
    for name, known in like.ordinal.items():
        table = code_known_categories(table, name, require_column(table.columns, name, "an outcome"), known)
    found = read_long(table, like.outcomes, [time] * len(like.outcomes), Clock(), remarks)
    if not found.has_value.any():
        raise InputError(
            f"The new people have no value of any outcome ({listing(like.outcomes)}). "
            f"Their columns are: {listing(columns, 30)}."
        )
    if (untimed := found.has_value & np.isnan(found.times[:, 0, 0])).any():
        raise table.bad_cells(time, untimed, "on a row with a value", "Fill in the time, or remove the row.")
    # An outcome that they lack needs no column of limits.
    floor, ceiling = ({x: own[x] for x in own if x not in absent} for own in (like.floor, like.ceiling))
    return with_limits(found, table, like.outcomes, {"floor": floor, "ceiling": ceiling})


def _clusters(table: Table, known: Sampling, person: np.ndarray, people: np.ndarray) -> Sampling:
    """People's clusters, under the `known` labels where they are among those. Without one, a person has their own."""
    numbers, names = np.full(len(people), np.nan), list[str]()
    if column := find_column(table.columns, known.cluster_name):
        positions, found = table.labels(column)
        spelled = [match_level(known.labels, text) for text in found]
        labels = [text if i is None else known.labels[i] for text, i in zip(found, spelled, strict=True)]
        names = list(dict.fromkeys(labels))
        cells = np.array([*map(names.index, labels), np.nan])[positions]
        numbers = one_per_person(table, column, cells, person, people, "cluster", "A person is in one cluster.")
    alone = np.isnan(numbers)
    numbers[alone] = len(names) + np.arange(alone.sum())
    return Sampling("", known.cluster_name, np.ones(len(people)), numbers.astype(int), (*names, *[""] * alone.sum()))


def _cells(table: Table, known: Covariate | TimeVarying) -> tuple[str, np.ndarray]:
    column = require_column(table.columns, known.name, "a covariate of the model")
    if not known.levels:
        return column, table.numbers(column)
    positions, found = table.labels(column)
    return column, np.array([*(find_level(known.name, known.levels, text) for text in found), np.nan])[positions]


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
