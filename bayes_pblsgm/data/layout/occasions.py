"""From the rows of a table to (person, occasion, outcome) arrays, in an order that ignores row order."""

from dataclasses import dataclass, replace

import numpy as np

from bayes_pblsgm.data.files.metadata import is_code
from bayes_pblsgm.data.files.table import ID_JOINER, Table
from bayes_pblsgm.data.layout.layouts import Measurements
from bayes_pblsgm.data.limits import check_panel
from bayes_pblsgm.data.messages import Remarks, count, listing, option
from bayes_pblsgm.errors import InputError


@dataclass(frozen=True, eq=False)
class Panel:
    """(person, occasion, outcome) times and values, and the (person,) positions of its people's IDs.

    `time_varying` is (person, occasion, outcome, covariate): the time-varying covariates at each value.
    """

    people: np.ndarray
    times: np.ndarray
    values: np.ndarray
    time_varying: np.ndarray


def without_own_codes(found: Measurements, table: Table, outcomes: list[str], time: list[str]) -> Measurements:
    """The measurements with NaN for the codes that were declared missing for one outcome or time alone."""
    if not table.own_missing:
        return found
    values, times = found.values.copy(), found.times.copy()
    for names, cells, columns in ((outcomes, values, found.value_columns), (time, times, found.time_columns)):
        for outcome, name in enumerate(names):
            codes = np.array(table.own_missing.get(name, ()), dtype=float)
            for wave, own in enumerate(columns):
                if own[outcome] in table.columns:
                    numbers = cells[:, wave, outcome]
                    numbers[is_code(numbers, codes, table.variable(own[outcome]).bits)] = np.nan
    return replace(found, values=values, times=times)


def keep_timed(
    found: Measurements, table: Table, time_range: np.ndarray | None, drop: bool, remarks: Remarks
) -> Measurements:
    """Only the values that have a time, within `time_range`; times and values are then NaN together."""
    kept = ~np.isnan(found.values)
    untimed = kept & np.isnan(found.times)
    if untimed.any():
        total = count(int(untimed.sum()), "value")
        row, wave, outcome = np.unravel_index(untimed.argmax(), untimed.shape)
        column = found.time_columns[wave][outcome]
        if not drop:
            if column not in table.columns:
                cause = f"there is no column {column!r}" if column else "no column of times is listed for it"
            elif found.time_unit and table.text(column).notna().iloc[row]:
                cause = f"no date to count {column!r} from"
            else:
                cause = f"no time in {column!r}"
            raise InputError(
                f"Column {found.value_columns[wave][outcome]!r} has a value for {table.who(int(row))}, but "
                f"{cause} ({total} without a time in all). Fill in the times, or leave such values out "
                f"with {option('drop_missing_times', True)}."
            )
        remarks.notes.append(f"Left out {total} with no time.")
        kept &= ~untimed
    if time_range is not None:
        low, high = time_range
        outside = kept & ((found.times < low) | (found.times > high))
        if outside.any() and (outside == kept).all():
            raise InputError(
                f"No value has a time from {low:g} to {high:g}: times run from {found.times[kept].min():g} "
                f"to {found.times[kept].max():g}. Give {option('time_range')} on the file's own scale."
            )
        if outside.any():
            total = count(int(outside.sum()), "value")
            remarks.notes.append(f"Left out {total} at times outside {low:g} to {high:g}.")
        kept &= ~outside
    return replace(found, times=np.where(kept, found.times, np.nan), values=np.where(kept, found.values, np.nan))


def arrange(found: Measurements, table: Table, person: np.ndarray, ids: list[str], remarks: Remarks) -> Panel:
    """The panel of everybody who has a value. `person` is each row's position in `ids`."""
    rows = np.flatnonzero(~np.isnan(found.values).all(axis=(1, 2)))
    if not rows.size:
        raise InputError(
            f"No outcome has any value: see column {next(filter(None, found.value_columns[0]))!r}. "
            f"Check {option('outcomes')} and {option('missing')}."
        )
    if found.layout == "wide":
        return _arrange_waves(found, table, rows, person, remarks)
    return _arrange_visits(found, table, rows, person, ids, remarks)


def _arrange_visits(
    found: Measurements, table: Table, rows: np.ndarray, person: np.ndarray, ids: list[str], remarks: Remarks
) -> Panel:
    times, values, covariates = found.times[:, 0], found.values[:, 0], found.covariate_cells[:, 0]
    time = np.fmin.reduce(times, axis=1)
    # Rows of one person and time are repeats, unless in stacked data they are of different outcomes.
    kind = np.isnan(values).argmin(axis=1) if found.layout == "stacked" else np.zeros(len(time), dtype=int)
    rows = rows[np.lexsort((kind[rows], time[rows], person[rows]))]
    starts = _starts(person[rows], time[rows], kind[rows])
    tied = _is_tied(starts)
    if tied.any():
        # Repeats are ordered by their cells, since the order of rows must not matter.
        ties = rows[tied]
        rows[tied] = ties[np.lexsort((*covariates[ties].T, *values[ties].T, *times[ties].T, starts.cumsum()[tied]))]
        rows = _without_copies(table, rows, tied, remarks)

    person, times, values, covariates = person[rows], times[rows], values[rows], covariates[rows]
    occasion = _number_occasions(person, time[rows], kind[rows])
    first_rows = _starts(person)
    member = first_rows.cumsum() - 1
    shape = (int(first_rows.sum()), int(occasion.max()) + 1, values.shape[1])
    check_panel(*shape, who=f"person {ids[person[occasion.argmax()]]}")
    panel = Panel(
        person[first_rows], *(np.full(size, np.nan) for size in (shape, shape, (*shape, covariates.shape[1])))
    )
    for outcome in range(shape[2]):
        seen = ~np.isnan(values[:, outcome])
        cells = (member[seen], occasion[seen], outcome)
        panel.times[cells], panel.values[cells] = times[seen, outcome], values[seen, outcome]
        panel.time_varying[cells] = covariates[seen]
    return panel


def _number_occasions(person: np.ndarray, time: np.ndarray, kind: np.ndarray) -> np.ndarray:
    """Each sorted row's occasion within its person. A time takes as many as its most repeated kind needs."""
    new_person, new_time = _starts(person), _starts(person, time)
    repeat = _position_in_run(_starts(person, time, kind))
    needed = np.maximum.reduceat(repeat, np.flatnonzero(new_time)) + 1
    overall = (needed.cumsum() - needed)[new_time.cumsum() - 1] + repeat
    return overall - overall[new_person][new_person.cumsum() - 1]


def _arrange_waves(found: Measurements, table: Table, rows: np.ndarray, person: np.ndarray, remarks: Remarks) -> Panel:
    rows = rows[np.argsort(person[rows], kind="stable")]
    rows = _without_copies(table, rows, _is_tied(_starts(person[rows])), remarks)
    again = rows[~_starts(person[rows])]
    if again.size:
        raise InputError(
            f"Wide data has one row a person, but column {ID_JOINER.join(table.id_columns)!r} has "
            f"{listing(dict.fromkeys(map(table.who, again[:50])), 3)} on rows that differ. Merge the rows if "
            f"they are one person's. If IDs restart in each school or site, name both columns in {option('id')}."
        )
    used = ~np.isnan(found.values).all(axis=(0, 2))
    times, values = (np.ascontiguousarray(cells[rows][:, used]) for cells in (found.times, found.values))
    covariates = found.covariate_cells[rows][:, used, None]
    return Panel(person[rows], times, values, np.broadcast_to(covariates, (*times.shape, covariates.shape[-1])))


def _without_copies(table: Table, rows: np.ndarray, tied: np.ndarray, remarks: Remarks) -> np.ndarray:
    """`rows` without those, among the `tied`, that repeat another in every column of the table.

    A copy is a slip in merging files, and would pass for a measurement without error. A second measurement
    that happens to agree is kept, provided that any column tells it apart.
    """
    copies = np.zeros(len(rows), dtype=bool)
    if tied.any():
        cells = table.frame.iloc[rows[tied]].set_axis(range(len(table.columns)), axis="columns")
        copies[tied] = cells.astype("str").duplicated().to_numpy()
    if copies.any():
        total = count(int(copies.sum()), "duplicate row")
        remarks.notes.append(f"Left out {total}.")
        remarks.warnings.append(
            f"Found {total}, the same as another in every column (first for {table.who(rows[copies][0])}), "
            "and counted each measurement once. To keep true repeats, add a column that tells them apart."
        )
    return rows[~copies]


def _starts(*keys: np.ndarray) -> np.ndarray:
    """Mask of the first element of each run of equal keys."""
    return np.append(True, np.logical_or.reduce([key[1:] != key[:-1] for key in keys]))


def _is_tied(starts: np.ndarray) -> np.ndarray:
    """Mask of the elements of runs longer than one."""
    return ~(starts & np.append(starts[1:], True))


def _position_in_run(starts: np.ndarray) -> np.ndarray:
    return np.arange(len(starts)) - np.flatnonzero(starts)[starts.cumsum() - 1]
