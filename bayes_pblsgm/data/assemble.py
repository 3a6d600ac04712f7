"""From a table's cells to a `GrowthData`: its layout, people, covariates and checks."""

from dataclasses import dataclass, replace
from itertools import compress
from typing import Any

import numpy as np

from bayes_pblsgm.data.files.table import Table
from bayes_pblsgm.data.layout.categories import cells_of, code_categories, numbered, settle_categories
from bayes_pblsgm.data.layout.clock import Clock
from bayes_pblsgm.data.layout.covariates import find_complete, read_covariate, settle_covariates
from bayes_pblsgm.data.layout.labels import outcome_labels, time_label
from bayes_pblsgm.data.layout.later import read_distal, read_event
from bayes_pblsgm.data.layout.layouts import doubt_unread_waves, find_wide, read_long, read_stacked, read_wide
from bayes_pblsgm.data.layout.occasions import arrange, keep_timed, without_own_codes
from bayes_pblsgm.data.layout.people import identify_people
from bayes_pblsgm.data.layout.sampling_columns import find_weighted, read_sampling
from bayes_pblsgm.data.layout.time_varying import find_wave_columns, read_source, require_sources, settle_time_varying
from bayes_pblsgm.data.layout.value_limits import with_limits
from bayes_pblsgm.data.leaving import DROPOUT, dropout_event
from bayes_pblsgm.data.messages import Remarks, count, listing, option
from bayes_pblsgm.data.names import find_column
from bayes_pblsgm.data.panel import GrowthData
from bayes_pblsgm.data.validate.censoring import check_uncensored, settle_at_limits
from bayes_pblsgm.data.validate.checks import check_outcomes
from bayes_pblsgm.data.validate.doubts import doubt_panel
from bayes_pblsgm.data.validate.false_rows import refuse_copies
from bayes_pblsgm.data.validate.shared_ids import doubt_shared_ids
from bayes_pblsgm.errors import InputError


@dataclass(frozen=True, kw_only=True)
class Reading:
    """The options of `read_data` that say what the cells mean, as `arguments` returns them."""

    outcomes: list[str]
    time: list[str]
    id: list[str]
    waves: Any
    stated: dict[str, Any]
    stacked: list[str]
    clock: Clock
    bounds: Any
    covariates: list[str]
    time_varying: list[str]
    split: list[str]
    references: dict[str, object]
    weights: str | None
    cluster: str | None
    distal: list[str]
    event: list[Any]
    entry: str | None
    orders: dict[str, Any]
    floors: dict[str, float | str]
    ceilings: dict[str, float | str]
    drop_missing_times: bool
    drop_missing_covariates: bool
    labels: dict[str, str]
    time_label: str | None

    @property
    def by_person(self) -> list[str]:
        return person_columns(self.covariates, self.distal, self.event, self.weights, self.cluster, self.entry)


def person_columns(covariates: list[str], distal: list[str], event: list[Any], *others: str | None) -> list[str]:
    """The names of the columns with one value a person."""
    return [*covariates, *distal, *(event[:2] if event[1:] else ()), *filter(None, others)]


def assemble(asked: Reading, cells: Table, remarks: Remarks) -> GrowthData:
    outcomes, time, id, stated, stacked = asked.outcomes, asked.time, asked.id, asked.stated, asked.stacked
    clock, time_varying, references = asked.clock, asked.time_varying, asked.references
    # The last wave of an outcome can be the distal outcome of its earlier ones.
    columns = [x for x in cells.columns if x not in {find_column(cells.columns, name) for name in asked.distal}]
    wide = None if stacked else find_wide(columns, outcomes, time, stated)
    categories = {}
    for name, order in asked.orders.items():
        own, rows = cells_of(cells, name, wide, stacked)
        cells, categories[name] = code_categories(cells, name, own, numbered(order), rows)
    if wide:
        wide |= {name: find_wave_columns(cells, name, stated.get(name), wide[outcomes[0]]) for name in time_varying}
        others = {find_column(cells.columns, name) or "" for name in (*id, *asked.by_person, clock.since) if name}
        others |= {column for name in time_varying for column in wide[name].columns.values()}
        found = read_wide(
            cells,
            [wide[name] for name in outcomes],
            [wide[name] for name in time],
            asked.waves,
            clock,
            remarks,
            others=others,
            drop_missing_times=asked.drop_missing_times,
        )
    elif not id or asked.waves is not None:
        raise InputError(
            f"The data is in long form, so it needs the column that identifies people, {option('id')}, and "
            f"the column of times, {option('time')}."
        )
    elif stacked:
        found = read_stacked(cells, outcomes, time, stacked, clock, remarks)
    else:
        found = read_long(cells, outcomes, time, clock, remarks)
    found = without_own_codes(found, cells, outcomes, time)
    found = with_limits(found, cells, outcomes, {"floor": asked.floors, "ceiling": asked.ceilings})

    person, ids = identify_people(cells, found.has_value, remarks)
    refuse_copies(cells, found, person)
    if found.layout == "long" and len(ids) == (person >= 0).sum():
        doubt_unread_waves(cells, outcomes, remarks)
    timed = keep_timed(found, cells, asked.bounds, asked.drop_missing_times, remarks)
    sources = [read_source(cells, name, (wide or {}).get(name), found, references, remarks) for name in time_varying]
    timed = require_sources(timed, sources, cells, bool(asked.drop_missing_covariates), remarks)
    panel = arrange(timed, cells, person, ids, remarks)
    absent = [ids[position] for position in np.setdiff1d(np.arange(len(ids)), panel.people)]
    if absent:
        dropping = asked.bounds is not None or asked.drop_missing_times or (sources and asked.drop_missing_covariates)
        reason = "no value that can be used" if dropping else "no value"
        remarks.notes.append(f"Left out {count(len(absent), 'person')} with {reason}: {listing(absent, 5)}.")
    ids = [ids[position] for position in panel.people]

    raw = [read_covariate(cells, name, references, person, panel.people, remarks) for name in asked.covariates]
    kept, sampling = find_complete(raw, ids, asked.drop_missing_covariates, remarks), None
    if asked.weights or asked.cluster:
        complete = list(compress(ids, kept))
        sampling = read_sampling(cells, asked.weights, asked.cluster, person, panel.people[kept], complete, remarks)
        kept[kept.copy()] = weighted = find_weighted(sampling, complete, remarks)
        sampling = sampling.take(weighted)
    settled = settle_covariates(raw, kept, sampling.given if sampling else None, references, remarks)
    panel = panel.take(kept)

    data = GrowthData(
        outcomes=tuple(outcomes),
        ids=tuple(compress(ids, kept)),
        times=panel.gather(found.times) - clock.origin,
        values=panel.gather(found.values),
        time_origin=clock.origin,
        time_label=asked.time_label or time_label(cells, found, time, clock),
        covariates=settled,
        labels=outcome_labels(cells, found, outcomes, asked.labels),
        floor=asked.floors,
        ceiling=asked.ceilings,
        sampling=sampling,
        value_limits=None if found.limits is None else panel.gather(found.limits),
        distal=tuple(read_distal(cells, name, person, panel.people) for name in asked.distal),
    )
    if asked.event == [DROPOUT]:
        data = replace(data, event=dropout_event(data))
    elif asked.event:
        data = replace(
            data, event=read_event(cells, asked.event, asked.entry, clock, person, panel.people, data, remarks)
        )
    data = settle_at_limits(data, cells)
    check_uncensored(data)
    check_outcomes(data)
    data = settle_categories(data, categories, remarks)
    if sources:
        data = settle_time_varying(data, sources, panel, asked.split, references, remarks)
    # Times that come from dates or from labels hold no codes.
    doubt_panel(data, panel, [] if clock.since or clock.visits else time, cells, found, remarks)
    doubt_shared_ids(cells, found, person, remarks)
    return replace(data, notes=tuple(remarks.notes), warnings=tuple(remarks.warnings))
