"""`read_data`: from a file or a DataFrame to a `GrowthData`."""

import os
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial

import pandas as pd

from bayes_pblsgm.data import arguments
from bayes_pblsgm.data.assemble import Reading, assemble, person_columns
from bayes_pblsgm.data.files.formats import load_table
from bayes_pblsgm.data.files.margins import skip_closing_totals, skip_label_rows
from bayes_pblsgm.data.files.row_filter import filter_rows
from bayes_pblsgm.data.formulas import possible_names, resolve, with_interactions
from bayes_pblsgm.data.imputations import read_copies
from bayes_pblsgm.data.layout.clock import Clock
from bayes_pblsgm.data.layout.labels import given_labels
from bayes_pblsgm.data.messages import Remarks, option
from bayes_pblsgm.data.names import require_column
from bayes_pblsgm.data.panel import GrowthData
from bayes_pblsgm.errors import FitWarning, InputError


def read_data(
    source: str | os.PathLike[str] | pd.DataFrame,
    outcomes: str | Sequence[str],
    time: str | Sequence[str] | None = None,
    id: str | Sequence[str] | None = None,
    *,
    time_origin: float = 0,
    time_range: Sequence[float] | None = None,
    wave_times: Sequence[float] | Mapping[str, float] | None = None,
    wave_columns: Mapping[str, str | Sequence[str | None]] | None = None,
    stacked: Sequence[str] | None = None,
    covariates: str | Sequence[str] = (),
    time_varying: str | Sequence[str] = (),
    split: str | Sequence[str] = (),
    weights: str | None = None,
    cluster: str | None = None,
    imputation: str | None = None,
    distal: str | Sequence[str] = (),
    event: str | Sequence[object] | None = None,
    entry: str | None = None,
    ordinal: str | Sequence[str] | Mapping[str, Sequence[object] | None] = (),
    categorical: str | Sequence[str] | Mapping[str, object] = (),
    missing: float | str | Sequence[float | str] | Mapping[str, float | Sequence[float]] = (),
    floor: float | str | Mapping[str, float | str] | None = None,
    ceiling: float | str | Mapping[str, float | str] | None = None,
    keep: Mapping[str, object] | None = None,
    drop: Mapping[str, object] | None = None,
    drop_missing_times: bool = False,
    drop_missing_covariates: bool = False,
    time_since: str | None = None,
    time_unit: str | None = None,
    date_format: str | None = None,
    table: str | None = None,
    column_names: Sequence[str] = (),
    encoding: str | None = None,
    decimal: str | None = None,
    labels: Mapping[str, str] | None = None,
) -> GrowthData:
    """Read repeated measurements, in wide or long form.

    Parameters
    ----------
    source : path or DataFrame
        A text table, or an Excel, Parquet, SPSS, Stata, SAS or R file.
    outcomes : names
        Columns of long data, or the name in the numbered columns (``R1``, ``R2``, ... or ``T1_R``, ...) of wide data.
    time : name, or one for each outcome
        A column or a prefix, as for `outcomes`.
    id : names
        The column that identifies people, or several that do so together. Optional for wide data.
    time_origin : float
        Subtracted from every time: intercepts and knots are on the scale ``time - time_origin``.
    time_range : (low, high)
        Use only values at these times, ends included, on the file's own scale.
    wave_times : numbers, or a mapping from label to number
        For wide data without time columns: the time of each wave, in place of `time`. Or, where the `time`
        column holds labels of visits, the time of each label.
    wave_columns : mapping from an outcome or a time to its columns
        For waves with other names: a pattern with an asterisk for the number, such as "x*read", or a list in
        order of time. Lists are paired by position.
    stacked : (name column, value column)
        For long data with one row per outcome. `outcomes` are then entries of the name column.
    covariates : names
        Person-level columns. Text, booleans and factors are categorical. "SEX*INCOME" adds an interaction, as in R.
    time_varying : names
        Covariates with a value at each visit: columns or prefixes, as for `outcomes`. See docs/covariates.md.
    split : names
        Those of `time_varying` to split into a person's average, a covariate such as ``stress_mean``, and the rest.
    weights, cluster : name
        The columns of people's sampling weights, and of their schools or sites. See docs/data.md.
    imputation : name
        The column that numbers stacked imputations or plausible values. Each is fitted, and the fits are pooled.
    distal : names
        Later measurements with one value a person, to be regressed on the growth factors. They may be missing.
    event : (time column, status column), and perhaps the status that means the event
        When each person died, was diagnosed or left, or else was last known not to have. "dropout" takes leaving
        from the visits. See docs/events.md.
    entry : name
        The column of the times at which people entered, if only those without the event could.
    ordinal : names, or a mapping from name to categories
        Outcomes that are ordered categories, or only two. List text from the lowest, unless the file has its order.
    categorical : names, or a mapping from name to reference level
        Covariates that are groups even if coded as numbers. The reference is by default the first level.
    missing : numbers or text
        Codes that mean missing, in every column but the ID. "R=88", or ``{"R": 88}``, is a code of R alone.
    floor, ceiling : mapping from an outcome to a number or a column, or one for all
        The lowest and the highest possible value, or the column with each value's own. Values at a limit are censored,
        and a value beyond it is an error. Cells such as <50 are censored without this.
    keep, drop : mapping from a column to a value, or to a list of values
        Use only the rows that have a value of `keep` in each of its columns, and none of `drop`. None is an empty cell.
    drop_missing_times, drop_missing_covariates : bool
        Leave out values with no time, or people and visits that lack a covariate, where the default is to stop.
    time_since, time_unit, date_format : str
        For times that are dates: the column (or a date as year-month-day) to count from; "days", "weeks",
        "months" or "years"; and where it is ambiguous the format, such as "%d/%m/%Y". The unit can also be
        "hours", "minutes" or "seconds", and on its own it converts durations.
    table : str
        The sheet of an Excel file, or the data frame of an R file.
    column_names : names
        For a file without a header: every column, in order.
    encoding, decimal : str
        The code page and the decimal mark, needed only where the file leaves them in doubt.
    labels : mapping from an outcome or the time to text
        What to call them in plots and the report. The default is the file's own label, or else the name.

    Returns
    -------
    GrowthData
        Its `notes` say what was left out. Its `warnings` are also issued as `FitWarning`.

    Examples
    --------
    >>> data = pb.read_data(pb.example_path(), ["R", "M"], time="T", id="ID", time_origin=60)
    >>> data.n_people, data.n_observations
    (1000, 18000)
    """
    outcomes = arguments.outcome_names(outcomes)
    waves, visits = arguments.times_of_waves(wave_times)
    time = arguments.time_names(time, len(outcomes), waves is not None)
    covariates = arguments.as_names("covariates", covariates)
    time_varying, split = arguments.time_varying_names(time_varying, split, [*outcomes, *covariates])
    weights, cluster = arguments.as_name("weights", weights), arguments.as_name("cluster", cluster)
    distal, of_event, entry = arguments.later_names(distal, event, entry, [*outcomes, *covariates, *time_varying])
    imputation, mentioned = arguments.as_name("imputation", imputation), possible_names(covariates)
    by_person = person_columns(mentioned, distal, of_event, weights, cluster, entry)
    mentioned += [text for text in covariates if text not in mentioned]  # A column's own name may look like a formula.
    stated = arguments.stated_waves(wave_columns, [*outcomes, *time, *time_varying])
    id = arguments.as_names("id", id)
    time_origin = arguments.origin(time_origin)
    bounds = arguments.time_bounds(time_range)
    stacked = arguments.as_names("stacked", stacked)
    references = arguments.reference_levels(categorical, [*mentioned, *time_varying])
    codes, own_codes = arguments.missing_codes(
        missing, [*outcomes, *time, *dict.fromkeys([*by_person, *mentioned]), *time_varying]
    )
    floors, ceilings = arguments.scale_limits(floor, ceiling, outcomes, columns=True)
    orders = arguments.category_orders(ordinal, outcomes)
    conditions = {"keep": arguments.row_conditions("keep", keep), "drop": arguments.row_conditions("drop", drop)}
    column_names = arguments.as_names("column_names", column_names)
    named, named_time = given_labels(labels, outcomes, time)
    clock = Clock(arguments.as_name("time_since", time_since), time_unit, date_format, time_origin, visits)
    if len(stacked) not in (0, 2):
        raise InputError(f"{option('stacked')} takes two columns: the outcomes' names, then their values.")
    if stacked and stated:
        raise InputError(f"{option('wave_columns')} is for wide data, and {option('stacked')} for long. Give one.")
    if decimal not in (None, ".", ","):
        raise InputError(f"{option('decimal')} is '.' or ',', not {decimal!r}.")
    if wave_times is not None and clock.unit:
        raise InputError(
            f"{option('time_since')} and {option('time_unit')} are for columns of dates or durations, "
            f"not for {option('wave_times')}."
        )

    remarks = Remarks()
    variables = [*(stacked or outcomes), *time, *by_person, *time_varying, *id, *filter(None, [imputation])]
    wanted = list(
        dict.fromkeys(text for name in variables for text in arguments.as_list(stated.get(name, name)) if text)
    )
    cells = load_table(source, wanted, remarks, table=table, column_names=column_names, encoding=encoding)
    id_columns = tuple(require_column(cells.columns, name, "the ID") for name in id)
    cells = replace(cells, id_columns=id_columns, missing=codes, own_missing=own_codes, decimal=decimal)
    cells = filter_rows(skip_closing_totals(skip_label_rows(cells, remarks), remarks), conditions, remarks)

    covariates, interactions = resolve(covariates, cells.columns, remarks)
    for name in (name for item in interactions for name in item.parts if name in time_varying):
        raise InputError(
            f"{name} varies over time, so it cannot be in an interaction. To let a covariate change its effect, name "
            f"that effect in {option('effects')}."
        )
    reading = Reading(
        outcomes=outcomes,
        time=time,
        id=id,
        waves=waves,
        stated=stated,
        stacked=stacked,
        clock=clock,
        bounds=bounds,
        covariates=covariates,
        time_varying=time_varying,
        split=split,
        references=references,
        weights=weights,
        cluster=cluster,
        distal=distal,
        event=of_event,
        entry=entry,
        orders=orders,
        floors=floors,
        ceilings=ceilings,
        drop_missing_times=drop_missing_times,
        drop_missing_covariates=drop_missing_covariates,
        labels=named,
        time_label=named_time,
    )
    if imputation:
        data = read_copies(cells, imputation, partial(assemble, reading), interactions, remarks)
    else:
        data = with_interactions(assemble(reading, cells, remarks), interactions)
    for doubt in data.warnings:
        warnings.warn(doubt, FitWarning, stacklevel=2)
    return data
