"""Warnings about an outcome's scale: piles of equal values, which may be limits or placeholders, and few steps."""

from collections.abc import Iterator, Mapping
from typing import NamedTuple

import numpy as np

from bayes_pblsgm.data.files.metadata import as_typed
from bayes_pblsgm.data.files.table import Table
from bayes_pblsgm.data.layout.measurements import Measurements
from bayes_pblsgm.data.messages import Remarks, count, listed, option, share
from bayes_pblsgm.data.panel import SIDES
from bayes_pblsgm.data.validate.censoring import leaves_too_little, rounding_noise
from bayes_pblsgm.data.validate.codes import Sample
from bayes_pblsgm.data.validate.markers import find_marker, unused_numbers

_FEW_STEPS, _VALUES_TO_COUNT_STEPS = 7, 60
_FEWEST_PEOPLE, _CHANCE = 5, 3e-3
_SHARE_OF_ALL, _SHARE_OF_PERIOD, _PERIODS = 0.015, 0.1, 20
_ABOUT_LIMITS = "See docs/residuals.md on floors and ceilings."

type Declared = Mapping[str, Mapping[str, float | str]]  # "floor" and "ceiling" -> outcome -> its limit.


class _Pile(NamedTuple):
    """The values at one `limit`, at an end of the scale or `inside` it. `at` is their (value,) mask.

    `kind` is "floor", "ceiling", or empty if people pass it both ways. `extent` says how many they are.
    """

    kind: str
    limit: float
    at: np.ndarray
    extent: str
    inside: bool

    def __str__(self) -> str:
        end = "" if self.inside else f"its {'lowest' if self.kind == 'floor' else 'highest'}, "
        return f"{self.extent} at {end}{as_typed(self.limit)},"


def doubt_scale(
    sample: Sample, doubted: np.ndarray, declared: Declared, table: Table, found: Measurements, remarks: Remarks
) -> np.ndarray:
    """Warn about one outcome, and give the (value,) mask of its piles. `doubted` numbers may be codes or slips."""
    name, piles, piled = sample.name, list[_Pile](), np.zeros(len(sample.numbers), dtype=bool)
    for pile in _find_piles(sample, doubted):
        piled |= pile.at
        marker = find_marker(table, found, sample.rows, pile.at) if _is_out_of_line(sample, pile) else None
        if marker and marker.marked.sum() >= 0.9 * pile.at.sum():
            exactly = "exactly" if marker.marked.sum() == pile.at.sum() else "nearly all of"
            remarks.warnings.append(
                f"{name!r} has {pile} and column {marker.column!r} marks {exactly} those rows. They look like "
                f"placeholders, and not measurements. If so, leave them out with {marker.advice}."
            )
        else:
            piles.append(pile)
    steps = np.setdiff1d(sample.numbers, doubted)
    is_coarse = 1 < len(steps) <= _FEW_STEPS and len(sample.numbers) >= _VALUES_TO_COUNT_STEPS
    sentences = [_describe_steps(name, steps)] if is_coarse else []
    censored = piled | (sample.sides != 0)
    can_censor = not leaves_too_little(sample.numbers[~censored], int(censored.sum()))
    if piles and (can_censor or not is_coarse):
        kinds = listed(
            list(dict.fromkeys(f"a {pile.kind or 'limit, or a value that was filled in'}" for pile in piles))
        )
        sentences += [f"{'It' if is_coarse else repr(name)} has {' and '.join(map(str, piles))} which may be {kinds}."]
        sentences += [] if is_coarse else ["That can fake a knot, its spread and its correlations."]
        sentences += (
            _advise(sample, piles, declared, table, found) if can_censor else ["Too little else is left to fit."]
        )
    if sentences:
        remarks.warnings.append(" ".join(sentences))
    return piled


def tells_of_limit(warning: str) -> bool:
    """Whether one of a data set's warnings advises declaring a floor or a ceiling."""
    return warning.endswith(_ABOUT_LIMITS)


def _find_piles(sample: Sample, doubted: np.ndarray) -> Iterator[_Pile]:
    """Among the uncensored values: at each end of the scale that no censored value passes, and then inside it."""
    steps, counts = np.unique(sample.numbers[sample.sides == 0], return_counts=True)
    ordinary = ~np.isin(steps, doubted)
    for kind, side in SIDES.items():
        inward = np.s_[::-side]
        passed = side * sample.numbers[sample.sides == side] >= side * steps[inward][0]
        if passed.any():
            continue
        if not ordinary[inward][0]:  # Until a doubted number is settled, nobody knows where the scale ends.
            ordinary[inward][ordinary[inward].argmax()] = False
            continue
        ends = np.abs(steps - steps[inward][0]) <= rounding_noise(steps[inward][0], sample.numbers)
        at = np.isin(sample.numbers, steps[ends])
        # One person's values are not independent evidence.
        people, inner = len(np.unique(sample.owners[at])), counts[~ends][inward]
        if inner.size and _chance_of_pile(int(at.sum()), inner, people) <= _CHANCE and (extent := _extent(sample, at)):
            ordinary &= ~ends
            yield _Pile(kind, _plainest(steps[ends][inward], sample.numbers), at, extent, inside=False)
    steps, counts, spread = steps[ordinary], counts[ordinary], np.std(sample.numbers[~np.isin(sample.numbers, doubted)])
    for i in np.sort(np.argsort(-counts, kind="stable")[:3]):
        # People who round by hand make many heaps, and a coarse score has few steps. The largest may be a second limit.
        near = np.sort(counts[(np.abs(steps - steps[i]) < 1.25 * spread) & (steps != steps[i])])
        at = (sample.numbers == steps[i]) & (sample.sides == 0)
        if len(near) >= 8 and counts[i] > 4 * near[-2] + 5 and (extent := _extent(sample, at)):
            theirs = np.sign(sample.numbers[np.isin(sample.owners, sample.owners[at])] - steps[i])
            stopped = (x for x, side in SIDES.items() if (theirs == side).sum() < 0.1 * (theirs == -side).sum())
            yield _Pile(next(stopped, ""), steps[i], at, extent, inside=True)


def _chance_of_pile(at_end: int, inner: np.ndarray, people: int) -> float:
    """The chance that so many people reach the last step and nobody passes it, if the scale went on.

    `inner` has the (step,) counts before the end. They show what share of those who reach a step go further.
    This also finds a top score that is rarer than the next, where the counts break off and do not thin out.
    """
    reaching = at_end + np.cumsum(inner[:3])
    # The lowest of three, since people who round by hand favour some numbers.
    passing = (1 - inner[:3] / reaching).min()
    # Squared, because a normal tail falls ever faster, and the short tail of skewed values faster still.
    return float((1 - passing**2) ** people)


def _extent(sample: Sample, at: np.ndarray) -> str | None:
    """Words for how many values a pile has, if they are enough to matter: in all, or in some stretch of time."""
    if len(np.unique(sample.owners[at])) < _FEWEST_PEOPLE:
        return None
    overall = f"{count(int(at.sum()), 'value')} ({share(int(at.sum()), len(at))}"
    if at.mean() >= _SHARE_OF_ALL:
        return f"{overall})"
    # Equal times stay together, so that a shared wave is never split.
    period = np.searchsorted(np.quantile(sample.times, np.arange(1, _PERIODS) / _PERIODS), sample.times)
    piled, sizes = np.bincount(period, at), np.bincount(period)
    shares = np.where(piled >= _FEWEST_PEOPLE, piled / np.maximum(sizes, 1), 0)
    worst = shares.argmax()
    if shares[worst] < _SHARE_OF_PERIOD:
        return None
    times = sample.times[period == worst]
    when = f"time {times[0]:g}" if np.ptp(times) == 0 else f"times {times.min():g} to {times.max():g}"
    return f"{overall}, but {share(int(piled[worst]), int(sizes[worst]))} at {when})"


def _is_out_of_line(sample: Sample, pile: _Pile) -> bool:
    """Whether people jump to the pile and back. They come to a true limit in ordinary steps, or shorter ones."""
    jumps = np.abs(np.diff(sample.numbers))[(np.diff(sample.owners) == 0) & np.diff(pile.at)]
    ordinary = np.abs(np.diff(sample.numbers[~pile.at]))[np.diff(sample.owners[~pile.at]) == 0]
    return bool(jumps.size and ordinary.size and 0 < 2 * np.median(ordinary) < np.median(jumps))


def _plainest(ends: np.ndarray, numbers: np.ndarray) -> float:
    """The shortest number that, declared as a limit, takes in all of `ends`."""
    for candidate in (0.0, *(float(f"{ends[0]:.{digits}g}") for digits in range(1, 16))):
        if np.abs(ends - candidate).max() <= rounding_noise(candidate, numbers):
            return candidate
    return float(ends[0])


def _describe_steps(name: str, steps: np.ndarray) -> str:
    return (
        f"{name!r} has only {len(steps)} distinct values, from {as_typed(steps[0])} to {as_typed(steps[-1])}. "
        "A normal model of them is rough, and the scale's ends and steps can pass for knots. Use a finer score, "
        f"such as a sum of several items, or fit them as ordered categories with {option('ordinal', [name])}."
    )


def _advise(sample: Sample, piles: list[_Pile], declared: Declared, table: Table, found: Measurements) -> list[str]:
    limits: dict[str, float | str] = {pile.kind: pile.limit for pile in piles if not pile.inside}
    unexplained = [pile for pile in piles if pile.inside]
    for column, own in unused_numbers(table, found, sample.rows).items() if unexplained else ():
        for kind, side in SIDES.items():
            at = own == sample.numbers
            reached = [pile for pile in unexplained if at[pile.at].mean() > 0.8]
            if reached and at.mean() < 0.9 and not (side * (sample.numbers - own) > 0).any():
                limits[kind], unexplained = column, [pile for pile in unexplained if at[pile.at].mean() <= 0.8]
    sentences = [
        f"If {as_typed(pile.limit)} is the limit of only some values, write their cells as "
        f"{'>' if pile.kind == 'ceiling' else '<'}{as_typed(pile.limit)}, or name a column of each value's limit in "
        f"{option(pile.kind or 'floor')}."
        for pile in unexplained[:1]
    ]
    # In Python the advised argument takes the place of the old one, so it repeats the other outcomes' limits.
    stated = {kind: {**declared[kind], sample.name: limit} for kind, limit in limits.items()}
    options = (
        option(kind, {k: x if isinstance(x, str) else as_typed(x) for k, x in own.items()})
        for kind, own in stated.items()
    )
    ends = "those are limits" if any(isinstance(x, str) for x in limits.values()) else "the scale ends there"
    treat = [f"If {ends}, treat those values as censored with {' and '.join(options)}."] if limits else []
    return [*treat, *sentences, _ABOUT_LIMITS]
