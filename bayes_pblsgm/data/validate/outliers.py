"""Numbers that stand apart from a variable's others, by more than even a very long tail explains."""

import numpy as np

MOST_CODES = 6
_TAIL_PEOPLE = 30


def find_above(numbers: np.ndarray, owners: np.ndarray, usual: np.ndarray) -> np.ndarray:
    """The distinct numbers above the lowest gap that is too wide for chance. `usual` codes need less evidence."""
    ordered = np.sort(numbers)
    anchor = ordered[len(ordered) // 50]
    start = len(ordered) * 2 // 3
    for edge in start + np.flatnonzero(np.diff(ordered[start:]) > 0.2 * (ordered[start:-1] - anchor)):
        body, beyond, n_beyond = ordered[: edge + 1], np.unique(ordered[edge + 1 :]), len(ordered) - edge - 1
        # Many different numbers are a part of the sample, and not codes or slips.
        if body[-1] == anchor or (len(beyond) > MOST_CODES and n_beyond > 0.02 * len(numbers)):
            continue
        gap, step = beyond[0] - body[-1], np.diff(np.unique(body)[-20:]).min()
        is_wide = gap >= 0.7 * (body[-1] - anchor)
        like_a_code = beyond[0] in usual or (is_wide and n_beyond > len(beyond) + 1)
        if gap < 2.5 * step or not (is_wide or like_a_code):
            continue
        inside = numbers <= body[-1]
        tops = _highest_of_each(numbers[inside], owners[inside]) - anchor
        if is_wide and len(tops) >= 20 and _ends_abruptly(body):
            return beyond
        chance = _chance_of_gap(tops[tops > 0], step, beyond[0] - anchor, len(np.unique(owners[~inside])))
        if chance < (1e-2 if like_a_code else 5e-4):
            return beyond
    return np.empty(0)


def _highest_of_each(numbers: np.ndarray, owners: np.ndarray) -> np.ndarray:
    """Each person's highest number, in falling order. One person's numbers are not independent evidence."""
    highest = np.full(owners.max() + 1, -np.inf)
    np.maximum.at(highest, owners, numbers)
    return np.sort(highest[highest > -np.inf])[::-1]


def _ends_abruptly(ordered: np.ndarray) -> bool:
    """Whether there is no long upper tail: the top is a ceiling, or about as near the median as the bottom is."""
    return bool(
        (ordered == ordered[-1]).sum() > max(4, 0.03 * len(ordered))
        or ordered[-1] - np.median(ordered) < 1.4 * (np.median(ordered) - ordered[0])
    )


def _chance_of_gap(tops: np.ndarray, step: float, nearest: float, n_beyond: int) -> float:
    """The chance that `n_beyond` people reach `nearest` or more, while nobody else passes the first of `tops`.

    The tail is taken to be Pareto's, which is longer than a log-normal or a count's, with Hill's estimate of its
    index. `step` is the numbers' resolution.
    """
    spacings = min(_TAIL_PEOPLE, len(tops) // 2)
    if spacings < 2:
        return 1.0
    excess = np.log(tops[:spacings] / tops[spacings])
    # Ties among whole numbers would make the tail look shorter than can be known.
    scale = max((excess.sum() + n_beyond * excess[0]) / spacings, np.log1p(step / tops[0]))
    return float((1 + n_beyond * np.log(nearest / tops[0]) / scale / spacings) ** -spacings)


def find_slips(numbers: np.ndarray, times: np.ndarray, owners: np.ndarray) -> np.ndarray:
    """Positions of the values that are about 10, 100, ... times too large or too small for their person.

    Each person's values are together and in order of time. A slip can lie within the range of other people's
    values, so it is judged against the person's two nearest visits, after allowing for the average growth.
    """
    at = np.flatnonzero(numbers > 0)
    logs, owners = np.log10(numbers[at]), owners[at]
    same = owners[1:] == owners[:-1]
    changes = np.diff(logs)[same]
    if len(at) < max(20, 0.9 * len(numbers)) or not (np.abs(changes) > 0.6).any():
        return np.empty(0, dtype=int)
    if np.median(np.abs(changes - np.median(changes))) > 0.2:
        return np.empty(0, dtype=int)  # Too erratic for a slip to show, which spares the work below.
    # People's own levels would blur the trend, so a rough one serves to take them out first.
    levels = np.bincount(owners, logs - _trend(times[at], logs))[owners] / np.bincount(owners)[owners]
    logs -= _trend(times[at], logs - levels)
    position = np.flatnonzero(np.bincount(owners)[owners] > 2)
    first, last = np.append(True, ~same)[position], np.append(~same, True)[position]
    neighbours = np.where(first, position + 2, position - 1), np.where(last, position - 2, position + 1)
    one, other = (logs[position] - logs[neighbour] for neighbour in neighbours)
    jump = np.where(one * other > 0, np.where(np.abs(one) < np.abs(other), one, other), 0)
    size = np.abs(jump)
    slipped = (size > 0.75) & (np.abs(size - size.round()) < 0.25)
    # Where values honestly jump tenfold, more of them jump two- to fivefold.
    doubled = ((size > 0.3) & ~slipped).sum()
    if (
        not slipped.any()
        or doubled > slipped.sum() / 2 + len(at) / 1000
        or np.median(np.abs(np.diff(logs))[same]) > 0.08
    ):
        return np.empty(0, dtype=int)
    value = numbers[at][position]
    if not (numbers % 1).any():
        slipped &= value >= 10  # A score that collapses to 2 has no decimal point to slip.
    # Near zero, ordinary noise is enough to make a value a tenth of the next.
    noise = np.median((np.abs(np.expm1(np.log(10) * np.diff(logs))) * numbers[at][:-1])[same])
    return at[position[slipped & (np.abs(value - value / 10**jump) > 8 * noise)]]


def _trend(times: np.ndarray, values: np.ndarray) -> np.ndarray:
    """The median value at about each time."""
    order = np.argsort(times)
    bins = np.array_split(order, min(len(order) // 8, 100))
    middles, medians = (np.array([np.median(cells[members]) for members in bins]) for cells in (times, values))
    return np.interp(times, middles, medians)
