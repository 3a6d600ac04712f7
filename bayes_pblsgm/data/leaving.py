"""Who leaves a study early, judged from people's visits alone, and their leaving as an event."""

import numpy as np

from bayes_pblsgm.data.panel import Event, GrowthData

DROPOUT = "dropout"
_MANY, _FEWEST = 0.15, 20


def visit_times(data: GrowthData) -> np.ndarray:
    """(person, visit) in order, and then NaN."""
    return np.sort(np.fmin.reduce(data.times, axis=2), axis=1)


def dropout_event(data: GrowthData) -> Event:
    """Leaving, half a typical gap after the last visit. It counts from the first time that anybody was seen.

    A person leaves early if they have fewer visits, a shorter span and an earlier end than the tenth who have the most.
    So neither a late start nor a younger age at entry counts.
    """
    times = visit_times(data)
    first, last, visits = times[:, 0], np.nanmax(times, axis=1), np.isfinite(times).sum(axis=1)
    gaps = np.diff(times, axis=1)
    gap = float(np.median(gaps[gaps > 0])) if (gaps > 0).any() else 1.0
    measures = (visits, 0.5), (last - first, 0.75 * gap), (last, 0.75 * gap)
    leaves = np.all([own < np.quantile(own, 0.9) - margin for own, margin in measures], axis=0)
    ends, start = np.where(leaves | (last == first), last + gap / 2, last), float(first.min())
    return Event(DROPOUT, ends - start, leaves, first - start, start)


def many_leave(dropout: Event) -> bool:
    return bool(dropout.happened.sum() >= max(_FEWEST, _MANY * len(dropout.happened)))
