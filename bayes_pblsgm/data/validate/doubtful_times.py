"""Times and baselines that would fake a knot."""

from collections.abc import Sequence

import numpy as np

from bayes_pblsgm.data.files.metadata import as_typed
from bayes_pblsgm.data.files.table import Table
from bayes_pblsgm.data.layout.measurements import Measurements
from bayes_pblsgm.data.messages import Remarks, count, listing, option
from bayes_pblsgm.data.validate.codes import Sample
from bayes_pblsgm.data.validate.markers import unused_numbers
from bayes_pblsgm.errors import InputError

_FEWEST_PEOPLE, _NEARLY_ALL = 5, 0.9


def refuse_still_time(sample: Sample, table: Table, found: Measurements) -> None:
    """Refuse an outcome whose time hardly ever changes within a person."""
    follows = np.diff(sample.owners) == 0
    measured, moving = (len(np.unique(sample.owners[1:][x])) for x in (follows, follows & (np.diff(sample.times) != 0)))
    if measured < _FEWEST_PEOPLE or moving > (1 - _NEARLY_ALL) * measured:
        return
    order = np.lexsort((sample.rows, sample.owners))
    rising = [
        repr(name)
        for name, numbers in unused_numbers(table, found, sample.rows).items()
        if (np.diff(numbers[order])[follows] > 0).mean() > _NEARLY_ALL
    ]
    raise InputError(
        f"Time never changes within a person{f', except for {moving:,}' if moving else ''}, so it cannot show growth "
        f"in {sample.name!r}. It may be the age at entry. Give {option('time')} each visit's own time or age."
        + (f" These columns rise within people: {listing(rising)}." if rising else "")
    )


def refuse_constant_baseline(sample: Sample, table: Table, found: Measurements) -> None:
    """Refuse an outcome that starts at the same value for everybody, since that value is no measurement.

    A value that people often have later too is a floor or a ceiling, and is doubted as one.
    """
    first = np.append(True, np.diff(sample.owners) != 0)
    numbers, value = sample.numbers, np.median(sample.numbers[first])
    at, at_end = first & (numbers == value) & (sample.sides == 0), value in (numbers.min(), numbers.max())
    later = (numbers[~first] == value).sum()
    if (
        at.sum() < max(2 * _FEWEST_PEOPLE, _NEARLY_ALL * first.sum())
        or later >= (0.05 if at_end else 0.4) * (~first).sum()
    ):
        return
    start, raw = np.flatnonzero(first)[first.cumsum() - 1], "Fit the raw score"
    for name, own in unused_numbers(table, found, sample.rows).items():
        if np.allclose(own - own[start], numbers - numbers[start], atol=0.05 * numbers.std()) and own[first].std():
            raw = f"Fit the raw score, which seems to be {name!r},"
    rest = sample.times[~at]
    ranged = option("time_range", [as_typed(rest.min()), as_typed(rest.max())])
    leave = f" with {ranged}" if sample.times[at].max() < rest.min() else ""
    raise InputError(
        f"{sample.name!r} is {as_typed(value)} at the first visit for {count(int(at.sum()), 'person')} of "
        f"{first.sum():,}, as a change from baseline is. A wave without any spread fakes a knot and its SD. {raw} in "
        f"its place: the model's slopes are the changes. Or leave the first visit out{leave}."
    )


def doubt_times(times: np.ndarray, ids: Sequence[str], remarks: Remarks, *, wide: bool) -> None:
    """Warn about a pile at the largest of (person, occasion, outcome) `times`, repeats, and waves out of order."""
    earliest = np.fmin.reduce(times, axis=2, keepdims=True)
    # Long rows with the same time are a repeat even when they hold different outcomes.
    ordered = np.sort(times if wide else np.concatenate([earliest, times], axis=2), axis=1)
    repeated = ordered[:, 1:] == ordered[:, :-1]
    if _is_top_coded(visits := np.sort(earliest[..., 0], axis=1)):
        at_top = visits == (top := np.nanmax(visits))
        below = option("time_range", [as_typed(np.nanmin(visits)), as_typed(visits[visits < top].max())])
        remarks.warnings.append(
            f"The times pile up at their largest, {top:g}, which {count(int(at_top.sum()), 'visit')} of "
            f"{count(int(at_top.any(axis=1).sum()), 'person')} have. If later times were cut to it, as high ages are "
            f"for privacy, that fakes a knot. Give the true times, or leave those visits out with {below}."
        )
        repeated &= ordered[:, 1:] != top
    if repeated.any():
        first = np.unravel_index(repeated.argmax(), repeated.shape)
        pairs = count(int(repeated.sum(axis=1).max(axis=1).sum()), "repeated (person, time) pair")
        remarks.warnings.append(
            f"Found {pairs}, first for person {ids[first[0]]} at time {ordered[first]:g}. Repeats are kept "
            "as separate occasions: check that they are separate measurements."
        )
    if wide and (backwards := (times < np.fmax.accumulate(times, axis=1)).any(axis=(1, 2))).any():
        remarks.warnings.append(
            f"Time goes back from one wave to a later one for {count(int(backwards.sum()), 'person')}, "
            f"first for person {ids[int(backwards.argmax())]}. The times are used as given: check them."
        )


def _is_top_coded(visits: np.ndarray) -> bool:
    """Whether sorted (person, visit) times stop at the largest. A last wave that is shared by design is no such pile.

    People repeat that time and hardly any other. Or, where times are people's own, they reach it in too short a step.
    """
    gaps, top = np.diff(visits, axis=1), np.nanmax(visits)
    to_top, others = gaps[visits[:, 1:] == top], gaps[visits[:, 1:] < top]
    if (visits == top).any(axis=1).sum() < _FEWEST_PEOPLE or not (to_top.size and others.size):
        return False
    if (to_top == 0).sum() >= 3:
        return bool((to_top == 0).mean() > 5 * (others == 0).mean())
    shared = np.unique(visits[(visits > np.nanmin(visits)) & (visits < top)], return_counts=True)[1].max()
    return bool(len(to_top) > max(3 * int(shared), 10) and np.median(to_top) < 0.7 * np.median(others))
