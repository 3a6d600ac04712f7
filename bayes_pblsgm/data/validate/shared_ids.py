"""IDs that restart in each school or site, so that one ID of long data is several people."""

import numpy as np
import pandas as pd

from bayes_pblsgm.data.files.table import Table
from bayes_pblsgm.data.layout.measurements import Measurements
from bayes_pblsgm.data.messages import Remarks, option
from bayes_pblsgm.data.validate.markers import unused_columns

# A sample keeps the check quick in a file of any size.
_MOST_IDS = 60


def doubt_shared_ids(table: Table, found: Measurements, person: np.ndarray, remarks: Remarks) -> None:
    """Warn if a column, or else the order of rows, splits IDs into series that look like different people's."""
    if found.layout == "wide":
        return
    times, values = found.times[:, 0, 0], found.values[:, 0, 0]
    usable = ~np.isnan(times) & ~np.isnan(values)
    visits = np.bincount(person[usable])
    if len(visits) < 3:
        return
    rows = np.flatnonzero(usable & np.isin(person, np.argsort(-visits, kind="stable")[:_MOST_IDS]))
    owner, times = np.unique(person[rows], return_inverse=True)[1], times[rows]
    level = _about_the_trend(times, values[rows])
    by_value = np.argsort(values[rows])

    candidates = []
    for column, parts, _ in unused_columns(table, found, rows):
        # Bands of the outcome, such as "impaired", split everybody by level.
        is_band = np.count_nonzero(np.diff(parts[by_value])) <= parts.max()
        if not is_band and (series := _count_series(owner, parts, times, level)):
            candidates.append((-series, parts.max(), column))
    who = f"Some IDs in {', '.join(map(repr, table.id_columns))} seem to be several people each"
    if candidates:
        column = min(candidates)[2]
        remarks.warnings.append(
            f"{who}: for each value of {column!r} they have a series of their own, over the same times. If IDs "
            f"restart in each {column!r}, give {option('id', [column, *table.id_columns])}."
        )
        return
    restarts = np.append(True, (owner[1:] != owner[:-1]) | (times[1:] < times[:-1]))
    block = pd.Series(restarts).groupby(owner).cumsum().to_numpy()
    if _count_series(owner, block, times, level):
        remarks.warnings.append(
            f"{who}: their rows form separate series, over the same times. If IDs restart in each school or site, "
            f"add a column that says which, and name both columns in {option('id')}."
        )


def _about_the_trend(times: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Each value's rank, less the average at its time. Ranks keep one wild value from counting for much."""
    when, rank = (pd.Series(cells).rank(pct=True).to_numpy() for cells in (times, values))
    basis = np.vander(when, 5)
    return rank - basis @ np.linalg.lstsq(basis, rank)[0]


def _count_series(owner: np.ndarray, parts: np.ndarray, times: np.ndarray, level: np.ndarray) -> int:
    """How many series `parts` splits the IDs into, or 0 unless they overlap in time and differ as people do.

    Moving school also splits an ID, but into series that follow each other. The seasons split it into series that
    overlap, but those differ only by noise, and by an effect that is the same for everybody.
    """
    keys, series, sizes = np.unique(owner * (parts.max() + 1) + parts, return_inverse=True, return_counts=True)
    its_owner = keys // (parts.max() + 1)
    split = (np.bincount(its_owner) > 1)[its_owner]
    if len(np.unique(its_owner[split])) < 3 or np.quantile(sizes[split], 0.25) < 3:
        return 0
    rows = split[series]
    series, owner, parts = (np.unique(groups[rows], return_inverse=True)[1] for groups in (series, owner, parts))
    # Series that follow each other add up to no more than the whole.
    if _total_span(times[rows], series) < 1.4 * _total_span(times[rows], owner):
        return 0
    if not _are_kept_apart(series, owner, times[rows]):
        return 0
    between = _means(level[rows], series)
    within = level[rows] - between
    for groups in [owner, parts] * 5:
        between -= _means(between, groups)
    df_between, df_within = series.max() - owner.max() - parts.max(), len(series) - series.max() - 1
    if df_between < 2:
        return 0
    # An F test, at about four and a half standard errors of log F.
    needed = max(3, np.exp(4.5 * np.sqrt(2 / df_between + 2 / df_within)))
    return len(keys) if (between**2).sum() / df_between > needed * (within**2).sum() / df_within + 1e-12 else 0


def _are_kept_apart(series: np.ndarray, owner: np.ndarray, times: np.ndarray) -> bool:
    """Whether each series has its rows together, or the series take turns in time, as people on one schedule do.

    A state that comes and goes, such as being on a drug, does neither.
    """
    in_file, in_time = series[np.argsort(owner, kind="stable")], series[np.lexsort((times, owner))]
    if np.count_nonzero(np.diff(in_file)) == series.max():
        return True
    stays_by_chance = ((np.bincount(series)[series] - 1) / np.bincount(owner)[owner]).sum()
    return bool((np.diff(in_time) == 0).sum() < 0.7 * stays_by_chance)


def _means(cells: np.ndarray, groups: np.ndarray) -> np.ndarray:
    """(row,) the mean of each row's group."""
    return (np.bincount(groups, cells) / np.bincount(groups))[groups]


def _total_span(times: np.ndarray, groups: np.ndarray) -> float:
    first, last = np.full(groups.max() + 1, np.inf), np.full(groups.max() + 1, -np.inf)
    np.minimum.at(first, groups, times)
    np.maximum.at(last, groups, times)
    return float((last - first).sum())
