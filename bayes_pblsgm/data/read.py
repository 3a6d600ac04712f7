"""`read_data`: from a file or a DataFrame to a `GrowthData`."""

import os
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from bayes_pblsgm.data import arguments
from bayes_pblsgm.data.checks import check_outcomes, doubt_codes, doubt_times
from bayes_pblsgm.data.covariates import find_complete, read_covariate, settle_covariates
from bayes_pblsgm.data.dates import Clock
from bayes_pblsgm.data.formats import load_table
from bayes_pblsgm.data.layouts import is_wide, read_long, read_stacked, read_wide
from bayes_pblsgm.data.messages import Remarks, count, listing, option
from bayes_pblsgm.data.names import require_column
from bayes_pblsgm.data.occasions import arrange, keep_timed
from bayes_pblsgm.data.panel import GrowthData
from bayes_pblsgm.data.people import identify_people
from bayes_pblsgm.data.table import label
from bayes_pblsgm.errors import FitWarning, InputError


def read_data(
    source: str | os.PathLike[str] | pd.DataFrame,
    outcomes: str | Sequence[str],
    time: str | Sequence[str] | None = None,
    id: str | None = None,
    *,
    time_origin: float = 0,
    time_range: Sequence[float] | None = None,
    wave_times: Sequence[float] | None = None,
    stacked: Sequence[str] | None = None,
    covariates: str | Sequence[str] = (),
    categorical: str | Sequence[str] | Mapping[str, object] = (),
    missing: float | str | Sequence[float | str] = (),
    drop_missing_times: bool = False,
    drop_missing_covariates: bool = False,
    time_since: str | None = None,
    time_unit: str | None = None,
    date_format: str | None = None,
    table: str | None = None,
    column_names: Sequence[str] = (),
    encoding: str | None = None,
    decimal: str | None = None,
) -> GrowthData:
    """Read repeated measurements, in wide or long form.

    Parameters
    ----------
    source : path or DataFrame
        A text table, or an Excel, Parquet, SPSS, Stata, SAS or R file.
    outcomes : names
        Columns of long data, or prefixes of the numbered columns (``R1``, ``R2``, ...) of wide data.
    time : name, or one for each outcome
        A column or a prefix, as for `outcomes`.
    id : name
        The column that identifies people. Optional for wide data.
    time_origin : float
        Subtracted from every time: intercepts and knots are on the scale ``time - time_origin``.
    time_range : (low, high)
        Use only values at these times, ends included, on the file's own scale.
    wave_times : numbers
        For wide data without time columns: the time of each wave, in place of `time`.
    stacked : (name column, value column)
        For long data with one row per outcome. `outcomes` are then entries of the name column.
    covariates : names
        Person-level columns. Text, booleans and factors are categorical.
    categorical : names, or a mapping from name to reference level
        Covariates that are groups even if coded as numbers. The reference is by default the first level.
    missing : numbers or text
        Codes that mean missing, in every column but the ID.
    drop_missing_times, drop_missing_covariates : bool
        Leave out values with no time, or people who lack a covariate, where the default is to stop.
    time_since, time_unit, date_format : str
        For times that are dates: the column (or a date as year-month-day) to count from; "days", "weeks",
        "months" or "years"; and where it is ambiguous the format, such as "%d/%m/%Y".
    table : str
        The sheet of an Excel file, or the data frame of an R file.
    column_names : names
        For a file without a header: every column, in order.
    encoding, decimal : str
        The code page and the decimal mark, needed only where the file leaves them in doubt.

    Returns
    -------
    GrowthData
        Its `notes` say what was left out. Its `warnings` are also issued as `FitWarning`.

    Examples
    --------
    >>> data = read_data("scores.csv", ["R", "M"], time="T", id="ID", time_origin=60)  # doctest: +SKIP
    """
    outcomes = arguments.outcome_names(outcomes)
    waves = arguments.times_of_waves(wave_times)
    time = arguments.time_names(time, len(outcomes), waves is not None)
    id = arguments.as_name("id", id)
    time_origin = arguments.origin(time_origin)
    bounds = arguments.time_bounds(time_range)
    stacked = arguments.as_names("stacked", stacked)
    covariates = arguments.as_names("covariates", covariates)
    references = arguments.reference_levels(categorical, covariates)
    column_names = arguments.as_names("column_names", column_names)
    clock = Clock(arguments.as_name("time_since", time_since), time_unit, date_format)
    if len(stacked) not in (0, 2):
        raise InputError(f"{option('stacked')} takes two columns: the outcomes' names, then their values.")
    if decimal not in (None, ".", ","):
        raise InputError(f"{option('decimal')} is '.' or ',', not {decimal!r}.")
    if waves is not None and clock.since:
        raise InputError(f"{option('time_since')} is for columns of dates, not for {option('wave_times')}.")

    remarks = Remarks()
    wanted = list(dict.fromkeys([*(stacked or outcomes), *time, *covariates, *arguments.as_list(id)]))
    cells = load_table(source, wanted, remarks, table=table, column_names=column_names, encoding=encoding)
    id_column = require_column(cells.columns, id, "the ID") if id else None
    codes = tuple(map(label, arguments.as_list(missing)))
    cells = replace(cells, id_column=id_column, missing=codes, decimal=decimal)

    wide = not stacked and is_wide(cells.columns, outcomes, time)
    if wide:
        found = read_wide(cells, outcomes, time, waves, clock, remarks)
    elif id is None or waves is not None:
        raise InputError(
            f"The data is in long form, so it needs the column that identifies people, {option('id')}, and "
            f"the column of times, {option('time')}."
        )
    elif stacked:
        found = read_stacked(cells, outcomes, time, stacked, clock, remarks)
    else:
        found = read_long(cells, outcomes, time, clock, remarks)

    person, ids = identify_people(cells, ~np.isnan(found.values).all(axis=(1, 2)), remarks)
    panel = arrange(keep_timed(found, cells, bounds, drop_missing_times, remarks), cells, person, ids, remarks)
    absent = [ids[position] for position in np.setdiff1d(np.arange(len(ids)), panel.people)]
    if absent:
        reason = "no value" if bounds is None and not drop_missing_times else "no value that can be used"
        remarks.notes.append(f"Left out {count(len(absent), 'person')} with {reason}: {listing(absent, 5)}.")
    ids = [ids[position] for position in panel.people]

    raw = [read_covariate(cells, name, name in references, person, panel.people, remarks) for name in covariates]
    kept = find_complete(raw, ids, drop_missing_covariates, remarks)
    settled = settle_covariates(raw, kept, references, remarks)
    ids = [text for text, keep in zip(ids, kept, strict=True) if keep]
    times, values = (panel.times, panel.values) if kept.all() else (panel.times[kept], panel.values[kept])

    for outcome, name in enumerate(outcomes):
        doubt_codes(name, values[:, :, outcome], remarks)
    for name in dict.fromkeys([] if clock.since else time):
        doubt_codes(name, np.fmin.reduce(times[:, :, np.array(time) == name], axis=2), remarks, is_time=True)
    doubt_times(times, ids, remarks, wide=wide)

    time_label = time[0] if len(set(time)) == 1 else "time"
    data = GrowthData(
        outcomes=tuple(outcomes),
        ids=tuple(ids),
        times=times - time_origin,
        values=values,
        time_origin=time_origin,
        time_label=f"{clock.unit} since {clock.since}" if clock.since else time_label,
        covariates=settled,
        notes=tuple(remarks.notes),
        warnings=tuple(remarks.warnings),
    )
    check_outcomes(data)
    for doubt in data.warnings:
        warnings.warn(doubt, FitWarning, stacklevel=2)
    return data
