"""Numbers that stand apart from a variable's others, by more than even a very long tail explains."""

import numpy as np

_MOST_CODES = 6
_TAIL_PEOPLE = 30


def chance_of_gap(inside: np.ndarray, owners: np.ndarray, anchor: float, nearest: float, n_beyond: int) -> float:
    """The chance that `n_beyond` people reach `nearest` or more, while nobody else passes the top of `inside`.

    The tail is taken to be Pareto's, measured from `anchor`, which is longer than a log-normal or a count's. Its
    index is Hill's estimate from each person's highest value, since one person's values are not independent.
    """
    highest = np.full(owners.max() + 1, -np.inf)
    np.maximum.at(highest, owners, inside)
    tops = np.sort(highest[highest > anchor] - anchor)[::-1]
    tops = tops[: min(_TAIL_PEOPLE, len(tops) // 2) + 1]
    if len(tops) < 3:
        return 1.0
    # Whole numbers tie at a ceiling, which would make the next number up look impossibly far.
    step = np.diff(np.unique(inside)[-20:]).min()
    spacings = len(tops) - 1
    scale = (np.log(tops[:-1] / tops[-1]).sum() + n_beyond * np.log(tops[0] / tops[-1])) / spacings
    scale = max(scale, np.log1p(step / tops[0]))
    return float((1 + n_beyond * np.log((nearest - anchor) / tops[0]) / scale / spacings) ** -spacings)


def find_above(numbers: np.ndarray, owners: np.ndarray, usual: np.ndarray) -> np.ndarray:
    """The distinct numbers above the lowest gap that is too wide for chance. `usual` codes need less evidence."""
    ordered = np.sort(numbers)
    anchor = ordered[len(ordered) // 50]
    top = ordered[len(ordered) * 2 // 3 :]
    for edge in np.flatnonzero(np.diff(top) > 0.2 * (top[:-1] - anchor)):
        beyond = np.unique(top[edge + 1 :])
        n_values = len(top) - edge - 1
        # Many different numbers are a part of the sample, and not codes or slips.
        if len(beyond) > _MOST_CODES and n_values > 0.02 * len(numbers):
            continue
        familiar = np.isin(beyond[0], usual)
        if top[edge] == anchor or (not familiar and beyond[0] - top[edge] < 0.7 * (top[edge] - anchor)):
            continue
        inside = numbers <= top[edge]
        people = len(np.unique(owners[~inside]))
        if chance_of_gap(numbers[inside], owners[inside], anchor, beyond[0], people) < (3e-3 if familiar else 1e-4):
            return beyond
    return np.empty(0)


def find_slips(numbers: np.ndarray, times: np.ndarray, owners: np.ndarray) -> np.ndarray:
    """Positions of the values that are about 10, 100, ... times too large or too small for their person.

    Each person's values are together and in order of time. A slip can lie within the range of other people's
    values, so it is judged against the person's two nearest visits, after allowing for the average growth.
    """
    at = np.flatnonzero(numbers > 0)
    logs, owners = np.log10(numbers[at]), owners[at]
    same = owners[1:] == owners[:-1]
    if len(at) < max(20, 0.9 * len(numbers)) or not (np.abs(np.diff(logs))[same] > 0.6).any():
        return np.empty(0, dtype=int)
    logs -= _trend(times[at], logs)
    position = np.flatnonzero(np.bincount(owners)[owners] > 2)
    first, last = np.append(True, ~same)[position], np.append(~same, True)[position]
    neighbours = np.where(first, position + 2, position - 1), np.where(last, position - 2, position + 1)
    one, other = (logs[position] - logs[neighbour] for neighbour in neighbours)
    jump = np.where(one * other > 0, np.where(np.abs(one) < np.abs(other), one, other), 0)
    size = np.abs(jump)
    slipped = (size > 0.75) & (np.abs(size - size.round()) < 0.25)
    # Where values honestly jump tenfold, more of them jump two- to fivefold.
    doubled = ((size > 0.3) & ~slipped).sum()
    if not slipped.any() or doubled > slipped.sum() / 2 or np.median(np.abs(np.diff(logs))[same]) > 0.08:
        return np.empty(0, dtype=int)
    # Near zero, ordinary noise is enough to make a value a tenth of the next.
    value = numbers[at][position]
    noise = np.median((np.abs(np.expm1(np.log(10) * np.diff(logs))) * numbers[at][:-1])[same])
    return at[position[slipped & (np.abs(value - value / 10**jump) > 8 * noise)]]


def _trend(times: np.ndarray, values: np.ndarray) -> np.ndarray:
    """The median value at about each time."""
    order = np.argsort(times)
    bins = np.array_split(order, min(len(order) // 8, 100))
    middles, medians = (np.array([np.median(cells[members]) for members in bins]) for cells in (times, values))
    return np.interp(times, middles, medians)
