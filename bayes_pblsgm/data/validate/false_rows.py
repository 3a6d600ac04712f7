"""Rows that are not measurements: stacked copies of the data, and values that were carried forward."""

import numpy as np
import pandas as pd

from bayes_pblsgm.data.files.table import Table
from bayes_pblsgm.data.layout.measurements import Measurements
from bayes_pblsgm.data.layout.people import as_number
from bayes_pblsgm.data.messages import Remarks, count, option
from bayes_pblsgm.data.validate.codes import Sample
from bayes_pblsgm.data.validate.markers import find_marker, unused_columns
from bayes_pblsgm.errors import InputError

_FEWEST_PEOPLE, _FEWEST_PAIRS, _MOST_COPIES = 5, 20, 1001


def _steps_apart(numbers: np.ndarray, first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """How far apart the `numbers` at two sets of positions are, in steps from one distinct value to the next."""
    ranks = np.where(np.isnan(numbers), np.nan, np.unique(numbers, return_inverse=True)[1].reshape(numbers.shape))
    steps = np.abs(ranks[first] - ranks[second])
    return steps[~np.isnan(steps)]


def refuse_copies(table: Table, found: Measurements, person: np.ndarray) -> None:
    """Refuse a table in which a column numbers copies of the same measurements, as in stacked imputations."""
    rows = np.flatnonzero(person >= 0)
    visit = pd.Series(rows).groupby([key[rows] for key in found.visit_keys(person)], dropna=False).ngroup().to_numpy()
    by_id = visit.max() < 0.8 * len(rows)
    if not by_id and len(table.id_columns) == 1 and found.layout != "wide":
        return
    for column in unused_columns(table, found, rows, ids=True):
        copy, sizes = column.positions, np.bincount(column.positions)
        if not 1 < len(sizes) <= min(_MOST_COPIES, len(rows) / _FEWEST_PEOPLE) or not (by_id or not np.ptp(sizes)):
            continue
        # Where each copy has IDs of its own, or there are none, the copies' rows are matched by their order.
        key = visit if by_id else pd.Series(copy).groupby(copy).cumcount().to_numpy()
        order = np.lexsort((copy, key))
        first, second = (order[own][np.diff(key[order]) == 0] for own in (np.s_[:-1], np.s_[1:]))
        if (copy[first] == copy[second]).mean() > 0.1:
            continue
        values = found.values[rows]
        matched, unmatched = (_steps_apart(values, first, x) for x in (second, np.roll(second, len(second) // 2)))
        if len(matched) < _FEWEST_PAIRS:
            continue
        # Second measurements of a coarse score often agree too, but then many differ by one step.
        same, near, chance = (matched == 0).mean(), (matched == 1).mean(), (unmatched == 0).mean()
        if same > 0.3 + 0.7 * chance and same > 5 * near:
            # mice, SPSS and Stata number the original 0. Otherwise it has all the rows, and the fewest values.
            labels = column.labels(np.lexsort((np.bincount(copy, np.isfinite(values).sum(axis=(1, 2))), -sizes)))
            original = [min(labels, key=lambda text: as_number(text) != 0)]
            raise InputError(
                f"The table holds {len(sizes)} copies of the same measurements, which column {column.name!r} tells "
                "apart, as stacked imputations do. Fitted together, they would pass for more data. Fit the original "
                f"rows, which may have gaps, with {table.declare_rows('keep', column.name, original)}. Or pool the "
                f"fits of the imputed copies, by naming that column in {option('imputation')}."
            )


def doubt_carried_values(
    sample: Sample, explained: np.ndarray, table: Table, found: Measurements, remarks: Remarks
) -> None:
    """Warn if people's closing runs of equal values are not chance. The (value,) mask `explained` may stay put."""
    numbers, follows = sample.numbers, np.append(False, np.diff(sample.owners) == 0)
    # People truly stay at the end of a scale.
    explained = explained | (numbers <= numbers[~explained].min(initial=np.inf))
    explained |= numbers >= numbers[~explained].max(initial=-np.inf)
    repeats = follows & np.append(False, (np.diff(numbers) == 0) & (np.diff(sample.times) != 0)) & ~explained
    run, last = np.cumsum(~repeats), np.append(~follows[1:], True)
    carried = repeats & np.isin(run, run[last])
    people = int((carried & last).sum())
    if people < _FEWEST_PEOPLE:
        return
    marker = find_marker(table, found, sample.rows, carried | explained)
    if marker and len(np.unique(sample.owners[marker.marked & carried])) >= max(_FEWEST_PEOPLE, people / 3):
        advice = f"Column {marker.column!r} marks such rows: leave them out with {marker.advice}."
    elif _beyond_chance(numbers, repeats, np.flatnonzero(last & follows & ~explained), follows):
        advice = "If so, empty those cells: the model allows for missing values."
    else:
        return
    first = int(carried.argmax())
    remarks.warnings.append(
        f"{sample.name!r} ends in a run of equal values for {count(people, 'person')}, first for "
        f"{table.who(sample.rows[first])} from time {sample.times[first - 1]:g}. These look carried forward after "
        f"dropout, which fakes a knot and its spread. {advice}"
    )


def _beyond_chance(numbers: np.ndarray, repeats: np.ndarray, last: np.ndarray, follows: np.ndarray) -> bool:
    """Whether people's `last` values repeat more often than rounding explains, and runs of `repeats` seldom break.

    Rounding makes changes of one step too. If the changes' distribution is log-concave, those of one and of two steps
    bound the number of ties. On a true plateau, a run breaks sooner or later.
    """
    ties, one, two = np.bincount(_steps_apart(numbers, last, last - 1).clip(max=3).astype(int), minlength=3)[:3] + 0.5
    expected = max(one / 2, one**2 / (2 * two))
    goes_on = repeats[2:][repeats[:-2] & repeats[1:-1] & follows[2:]]
    return bool(np.sqrt(ties) > np.sqrt(1.5 * expected) + 1.4 and (~goes_on).sum() <= 0.2 * len(goes_on))
