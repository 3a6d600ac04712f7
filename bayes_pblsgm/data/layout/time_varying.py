"""Covariates with a value at each visit."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from bayes_pblsgm.data.files.table import Table
from bayes_pblsgm.data.layout.covariates import order_levels, read_cells
from bayes_pblsgm.data.layout.layouts import check_alike
from bayes_pblsgm.data.layout.measurements import Measurements
from bayes_pblsgm.data.layout.occasions import Panel
from bayes_pblsgm.data.layout.waves import Stated, Waves, find_waves
from bayes_pblsgm.data.messages import Remarks, count, listing, option
from bayes_pblsgm.data.names import describe_columns, find_column, require_column
from bayes_pblsgm.data.panel import Covariate, GrowthData, TimeVarying
from bayes_pblsgm.data.validate.checks import find_collinear, is_constant
from bayes_pblsgm.errors import InputError


class Source(NamedTuple):
    """A covariate's column for each wave, empty where it has none; its (row, wave) cells; and any levels."""

    name: str
    columns: list[str]
    cells: np.ndarray
    levels: tuple[str, ...]


def find_wave_columns(table: Table, name: str, stated: Stated | None, like: Waves) -> Waves:
    """Find a time-varying covariate's columns in wide data. `like` has the first outcome's."""
    if not (waves := find_waves(table.columns, name, stated)):
        advice = f"If its waves have other names, give them with {option('wave_columns')}."
        if find_column(table.columns, name):
            advice = f"A single column has one value a person, and belongs in {option('covariates')}."
        raise InputError(
            f"The outcomes are in wide form, so the time-varying covariate {name!r} needs numbered columns such as "
            f"{name}1. {describe_columns(table.columns, name)} {advice}"
        )
    check_alike([like, waves])
    return waves


def read_source(
    table: Table,
    name: str,
    waves: Waves | None,
    found: Measurements,
    references: Mapping[str, object],
    remarks: Remarks,
) -> Source:
    """Read one time-varying covariate. `waves` are its columns in wide data."""
    if waves:
        columns = [waves.columns.get(wave, "") for wave in found.waves]
    else:
        columns = [require_column(table.columns, name, "a time-varying covariate")]
    if not any(columns):
        raise InputError(f"No column of {name!r} has the number of a wave of the outcomes. Number them alike.")
    if used := {*filter(None, columns)} & {column for own in found.value_columns for column in own}:
        raise InputError(f"Column {min(used)!r} would be both an outcome and a time-varying covariate. Choose one.")
    cells, present = np.full((len(table.frame), len(columns)), np.nan), np.flatnonzero(columns)
    cells[:, present], levels = read_cells(table, [columns[i] for i in present], name, references, remarks)
    return Source(name, columns, cells, levels)


def require_sources(
    found: Measurements, sources: Sequence[Source], table: Table, drop: bool | None, remarks: Remarks
) -> Measurements:
    """Refuse or `drop` the values that lack a time-varying covariate. None means that dropping is no option."""
    if not sources:
        return found
    cells, seen = np.stack([source.cells for source in sources], axis=-1), ~np.isnan(found.values)
    gaps = np.isnan(cells) & seen.any(axis=2, keepdims=True)
    lost = seen & gaps.any(axis=2, keepdims=True)
    if lost.any():
        total, names = count(int(lost.sum()), "value"), [x.name for i, x in enumerate(sources) if gaps[..., i].any()]
        if not drop or (lost == seen).all():
            row, wave, i = np.argwhere(gaps)[0]
            column = sources[i].columns[wave]
            where = f"in column {column!r}" if column else "where it has no column"
            dropping = option("drop_missing_covariates", True)
            leave = f", or leave those visits out with {dropping}" if drop is False else ""
            raise InputError(
                f"The time-varying covariate {sources[i].name!r} is missing for {table.who(int(row))} at time "
                f"{np.nanmin(found.times[row, wave]):g}, {where} ({total} without it or another in all). "
                f"Fill it in{leave}."
            )
        remarks.notes.append(f"Left out {total} at visits without {' or '.join(names)}.")
    times, values = (np.where(lost, np.nan, array) for array in (found.times, found.values))
    return replace(found, times=times, values=values)


def by_visit(source: Source, panel: Panel, data: GrowthData) -> np.ndarray:
    """Its (person, occasion) values. Only stacked data can have two that differ."""
    cells, name = panel.gather(source.cells[:, :, None]), source.name
    least, most = np.fmin.reduce(cells, axis=2), np.fmax.reduce(cells, axis=2)
    for person, occasion in np.argwhere(least < most)[:1]:
        raise InputError(
            f"The time-varying covariate {name!r} differs between the rows of person {data.ids[person]} at time "
            f"{np.nanmin(data.times[person, occasion]) + data.time_origin:g}. A visit has one value of it."
        )
    return least


def settle_time_varying(
    data: GrowthData,
    sources: Sequence[Source],
    panel: Panel,
    split: Sequence[str],
    references: Mapping[str, object],
    remarks: Remarks,
) -> GrowthData:
    """Add time-varying covariates, and person means of any to `split`."""
    visits, settled, averages = data.observed.any(axis=2), [], []
    for source in sources:
        name, levels = source.name, source.levels
        values, weights = by_visit(source, panel, data), data.weights[visits.nonzero()[0]]
        _require_change(name, values)
        if name in split:
            averages.append(_own_averages(name, values, levels, data))
            settled.append(TimeVarying(name, values, average=averages[-1].name))
            remarks.notes.append(
                f"{name} is split into a person's average, {averages[-1].name}, and what departs from it."
            )
        elif levels:
            ordered = order_levels(Covariate(name, values[visits], levels), references.get(name), remarks, "visits")
            values[visits] = ordered.values
            settled.append(TimeVarying(name, values, ordered.levels))
        else:
            # An event, a dose or a time since has a natural zero. Any other zero may lie far from the data.
            baseline = 0.0 if np.nanmin(values) == 0 else float(np.average(values[visits], weights=weights))
            settled.append(TimeVarying(name, values, baseline=baseline))
    data = replace(data, time_varying=tuple(settled), covariates=(*data.covariates, *averages))
    _require_independent(data)
    return data


def _require_change(name: str, values: np.ndarray) -> None:
    if np.nanmax(np.nanmax(values, axis=1) - np.nanmin(values, axis=1)) <= 1e-13 * np.nanmax(np.abs(values)):
        raise InputError(
            f"The time-varying covariate {name!r} never changes within a person. Name it in {option('covariates')}."
        )


def _own_averages(name: str, values: np.ndarray, levels: Sequence[str], data: GrowthData) -> Covariate:
    if levels:
        raise InputError(f"{option('split')} takes numbers, and {name!r} is categorical. Code it as 0 and 1.")
    averages = Covariate(
        f"{name}_mean", np.nanmean(values, axis=1), weights=data.sampling.given if data.sampling else None
    )
    if any(averages.name == item.name for item in data.covariates):
        raise InputError(f"Splitting {name!r} makes the covariate {averages.name!r}, which is taken. Leave that out.")
    if np.ptp(averages.values) <= 1e-9 * np.nanstd(values):
        raise InputError(f"Everybody has the same average of {name!r}. Leave it out of {option('split')}.")
    return averages


def _require_independent(data: GrowthData) -> None:
    """Refuse time-varying covariates collinear with each other, time or other covariates, at any outcome's visits."""
    owners = ["time", *(repr(x.name) for x in data.predictors for _ in data.terms_of(x))]
    owners += [repr(x.name) for x in data.time_varying for _ in x.terms]
    design, time_design = data.design, data.time_design
    for k in range(len(data.outcomes)):
        seen = data.observed[:, :, k]
        columns = np.column_stack([data.times[:, :, k][seen], design[seen.nonzero()[0]], time_design[seen]])
        # Whether one outcome's constant column matters depends on the model's effects.
        varying = np.flatnonzero([not is_constant(column) for column in columns.T])
        if len(varying) and (related := varying[find_collinear(columns[:, varying])]).size:
            raise InputError(
                f"At the visits of {data.outcomes[k]}, {listing(dict.fromkeys(owners[i] for i in related))} are "
                "collinear: one can be computed from the rest. Leave out a covariate."
            )
