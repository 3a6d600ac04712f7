"""`read_data`: from a file or a DataFrame to a `GrowthData`."""

import os
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import replace
from itertools import compress

import numpy as np
import pandas as pd

from bayes_pblsgm.data import arguments
from bayes_pblsgm.data.files.formats import load_table
from bayes_pblsgm.data.files.margins import skip_closing_totals, skip_label_rows
from bayes_pblsgm.data.files.row_filter import filter_rows
from bayes_pblsgm.data.layout.categories import cells_of, code_categories, numbered, settle_categories
from bayes_pblsgm.data.layout.clock import Clock
from bayes_pblsgm.data.layout.covariates import find_complete, read_covariate, settle_covariates
from bayes_pblsgm.data.layout.labels import given_labels, outcome_labels, time_label
from bayes_pblsgm.data.layout.later import read_distal, read_event
from bayes_pblsgm.data.layout.layouts import doubt_unread_waves, find_wide, read_long, read_stacked, read_wide
from bayes_pblsgm.data.layout.occasions import arrange, keep_timed, without_own_codes
from bayes_pblsgm.data.layout.people import identify_people
from bayes_pblsgm.data.layout.sampling_columns import find_weighted, read_sampling
from bayes_pblsgm.data.layout.time_varying import find_wave_columns, read_source, require_sources, settle_time_varying
from bayes_pblsgm.data.layout.value_limits import with_limits
from bayes_pblsgm.data.leaving import DROPOUT, dropout_event
from bayes_pblsgm.data.messages import Remarks, count, listing, option
from bayes_pblsgm.data.names import find_column, require_column
from bayes_pblsgm.data.panel import GrowthData
from bayes_pblsgm.data.validate.censoring import check_uncensored, settle_at_limits
from bayes_pblsgm.data.validate.checks import check_outcomes
from bayes_pblsgm.data.validate.doubts import doubt_panel
from bayes_pblsgm.data.validate.false_rows import refuse_copies
from bayes_pblsgm.data.validate.shared_ids import doubt_shared_ids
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
        Person-level columns. Text, booleans and factors are categorical.
    time_varying : names
        Covariates with a value at each visit: columns or prefixes, as for `outcomes`. See docs/covariates.md.
    split : names
        Those of `time_varying` to split into a person's average, a covariate such as ``stress_mean``, and the rest.
    weights, cluster : name
        The columns of people's sampling weights, and of their schools or sites. See docs/data.md.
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
    by_person = [
        *covariates,
        *distal,
        *filter(None, (weights, cluster, *(of_event[:2] if of_event[1:] else ()), entry)),
    ]
    stated = arguments.stated_waves(wave_columns, [*outcomes, *time, *time_varying])
    id = arguments.as_names("id", id)
    time_origin = arguments.origin(time_origin)
    bounds = arguments.time_bounds(time_range)
    stacked = arguments.as_names("stacked", stacked)
    references = arguments.reference_levels(categorical, [*covariates, *time_varying])
    codes, own_codes = arguments.missing_codes(missing, [*outcomes, *time, *by_person, *time_varying])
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
    variables = [*(stacked or outcomes), *time, *by_person, *time_varying, *id]
    wanted = list(
        dict.fromkeys(text for name in variables for text in arguments.as_list(stated.get(name, name)) if text)
    )
    cells = load_table(source, wanted, remarks, table=table, column_names=column_names, encoding=encoding)
    id_columns = tuple(require_column(cells.columns, name, "the ID") for name in id)
    cells = replace(cells, id_columns=id_columns, missing=codes, own_missing=own_codes, decimal=decimal)
    cells = filter_rows(skip_closing_totals(skip_label_rows(cells, remarks), remarks), conditions, remarks)

    # The last wave of an outcome can be the distal outcome of its earlier ones.
    columns = [x for x in cells.columns if x not in {find_column(cells.columns, name) for name in distal}]
    wide = None if stacked else find_wide(columns, outcomes, time, stated)
    categories = {}
    for name, order in orders.items():
        own, rows = cells_of(cells, name, wide, stacked)
        cells, categories[name] = code_categories(cells, name, own, numbered(order), rows)
    if wide:
        wide |= {name: find_wave_columns(cells, name, stated.get(name), wide[outcomes[0]]) for name in time_varying}
        others = {find_column(cells.columns, name) or "" for name in (*id, *by_person, clock.since) if name}
        others |= {column for name in time_varying for column in wide[name].columns.values()}
        found = read_wide(
            cells,
            [wide[name] for name in outcomes],
            [wide[name] for name in time],
            waves,
            clock,
            remarks,
            others=others,
            drop_missing_times=drop_missing_times,
        )
    elif not id or waves is not None:
        raise InputError(
            f"The data is in long form, so it needs the column that identifies people, {option('id')}, and "
            f"the column of times, {option('time')}."
        )
    elif stacked:
        found = read_stacked(cells, outcomes, time, stacked, clock, remarks)
    else:
        found = read_long(cells, outcomes, time, clock, remarks)
    found = without_own_codes(found, cells, outcomes, time)
    found = with_limits(found, cells, outcomes, {"floor": floors, "ceiling": ceilings})

    person, ids = identify_people(cells, found.has_value, remarks)
    refuse_copies(cells, found, person)
    if found.layout == "long" and len(ids) == (person >= 0).sum():
        doubt_unread_waves(cells, outcomes, remarks)
    timed = keep_timed(found, cells, bounds, drop_missing_times, remarks)
    sources = [read_source(cells, name, (wide or {}).get(name), found, references, remarks) for name in time_varying]
    timed = require_sources(timed, sources, cells, bool(drop_missing_covariates), remarks)
    panel = arrange(timed, cells, person, ids, remarks)
    absent = [ids[position] for position in np.setdiff1d(np.arange(len(ids)), panel.people)]
    if absent:
        dropping = bounds is not None or drop_missing_times or (sources and drop_missing_covariates)
        reason = "no value that can be used" if dropping else "no value"
        remarks.notes.append(f"Left out {count(len(absent), 'person')} with {reason}: {listing(absent, 5)}.")
    ids = [ids[position] for position in panel.people]

    raw = [read_covariate(cells, name, references, person, panel.people, remarks) for name in covariates]
    kept, sampling = find_complete(raw, ids, drop_missing_covariates, remarks), None
    if weights or cluster:
        complete = list(compress(ids, kept))
        sampling = read_sampling(cells, weights, cluster, person, panel.people[kept], complete, remarks)
        kept[kept.copy()] = weighted = find_weighted(sampling, complete, remarks)
        sampling = sampling.take(weighted)
    settled = settle_covariates(raw, kept, sampling.given if sampling else None, references, remarks)
    panel = panel.take(kept)

    data = GrowthData(
        outcomes=tuple(outcomes),
        ids=tuple(compress(ids, kept)),
        times=panel.gather(found.times) - time_origin,
        values=panel.gather(found.values),
        time_origin=time_origin,
        time_label=named_time or time_label(cells, found, time, clock),
        covariates=settled,
        labels=outcome_labels(cells, found, outcomes, named),
        floor=floors,
        ceiling=ceilings,
        sampling=sampling,
        value_limits=None if found.limits is None else panel.gather(found.limits),
        distal=tuple(read_distal(cells, name, person, panel.people) for name in distal),
    )
    if of_event == [DROPOUT]:
        data = replace(data, event=dropout_event(data))
    elif of_event:
        data = replace(data, event=read_event(cells, of_event, entry, clock, person, panel.people, data, remarks))
    data = settle_at_limits(data, cells)
    check_uncensored(data)
    check_outcomes(data)
    data = settle_categories(data, categories, remarks)
    if sources:
        data = settle_time_varying(data, sources, panel, split, references, remarks)
    # Times that come from dates or from labels hold no codes.
    doubt_panel(data, panel, [] if clock.since or visits else time, cells, found, remarks)
    doubt_shared_ids(cells, found, person, remarks)
    data = replace(data, notes=tuple(remarks.notes), warnings=tuple(remarks.warnings))
    for doubt in data.warnings:
        warnings.warn(doubt, FitWarning, stacklevel=2)
    return data
