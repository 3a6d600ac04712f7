"""Warnings about an outcome's scale: an undeclared floor or ceiling, and too few distinct values."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from bayes_pblsgm.data.files.metadata import as_typed
from bayes_pblsgm.data.messages import Remarks, count, option, share
from bayes_pblsgm.data.panel import GrowthData
from bayes_pblsgm.data.validate.censoring import leaves_too_little, rounding_noise
from bayes_pblsgm.data.validate.codes import Sample

_FEW_STEPS = 7
_VALUES_TO_COUNT_STEPS = 60
_FEWEST_PEOPLE = 5
_CHANCE = 3e-3
_SHARE_OF_ALL = 0.015
_SHARE_OF_PERIOD = 0.1
_PERIODS = 20
_NEEDS_NUTS = "Censoring needs NUTS: sample(), the default of pblsgm fit."


@dataclass(frozen=True, eq=False)
class _Pile:
    """The values at one end of a scale. `at` is their (value,) mask, and `extent` says how many they are."""

    kind: str
    limit: float
    at: np.ndarray
    extent: str


def doubt_scales(data: GrowthData, doubted: Mapping[str, np.ndarray], remarks: Remarks) -> None:
    """Warn once at most about each outcome. `doubted` has its numbers that may be codes or slips."""
    declared = {"floor": data.floor, "ceiling": data.ceiling}
    for outcome, name in enumerate(data.outcomes):
        values = data.values[:, :, outcome]
        seen = ~np.isnan(values)
        times = data.times[:, :, outcome][seen] + data.time_origin
        sample = Sample(name, "outcome", values[seen], seen.nonzero()[0], times)
        steps, counts = np.unique(sample.numbers, return_counts=True)
        piles = [
            pile
            for kind, inward in (("floor", np.s_[:]), ("ceiling", np.s_[::-1]))
            # Until a doubted number is settled, nobody knows where the scale ends.
            if name not in declared[kind] and steps[inward][0] not in doubted[name]
            if (pile := _find_pile(sample, kind, steps[inward], counts[inward]))
        ]
        steps = steps[~np.isin(steps, doubted[name])]
        is_coarse = 1 < len(steps) <= _FEW_STEPS and len(sample.numbers) >= _VALUES_TO_COUNT_STEPS
        sentences = [_describe_steps(name, steps)] if is_coarse else []
        if piles:
            censored = np.any([np.isin(sample.numbers, data.limits[:, outcome]), *(pile.at for pile in piles)], axis=0)
            can_censor = not leaves_too_little(sample.numbers[~censored], int(censored.sum()))
            if can_censor or not is_coarse:
                sentences.append(_describe_piles(name, piles, is_coarse))
                sentences.append(_advise(name, piles, declared) if can_censor else "Too little else is left to fit.")
        if sentences:
            remarks.warnings.append(" ".join(sentences))


def tells_of_limit(warning: str) -> bool:
    """Whether one of a data set's warnings advises declaring a floor or a ceiling."""
    return warning.endswith(_NEEDS_NUTS)


def _find_pile(sample: Sample, kind: str, steps: np.ndarray, counts: np.ndarray) -> _Pile | None:
    """Find a pile of values at one end. `steps` are the distinct numbers from that end in, with their `counts`."""
    noise = rounding_noise(steps[0], sample.numbers)
    n_ends = int((np.abs(steps - steps[0]) <= noise).sum())
    at = np.abs(sample.numbers - steps[0]) <= noise
    # One person's values are not independent evidence.
    people = len(np.unique(sample.owners[at]))
    if people < _FEWEST_PEOPLE or at.all() or _chance_of_pile(at.sum(), counts[n_ends:], people) > _CHANCE:
        return None
    extent = share(int(at.sum()), len(at))
    if at.mean() < _SHARE_OF_ALL:
        period = _worst_period(sample, at)
        if period is None:
            return None
        extent += f", but {period}"
    return _Pile(kind, _plainest(steps[:n_ends], sample.numbers), at, f"{count(int(at.sum()), 'value')} ({extent})")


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


def _worst_period(sample: Sample, at: np.ndarray) -> str | None:
    """Words for the stretch of time with the largest share at the end, if that share is clear."""
    assert sample.times is not None
    # Equal times stay together, so that a shared wave is never split.
    period = np.searchsorted(np.quantile(sample.times, np.arange(1, _PERIODS) / _PERIODS), sample.times)
    piled, sizes = np.bincount(period, at), np.bincount(period)
    shares = np.where(piled >= _FEWEST_PEOPLE, piled / np.maximum(sizes, 1), 0)
    worst = shares.argmax()
    if shares[worst] < _SHARE_OF_PERIOD:
        return None
    times = sample.times[period == worst]
    when = f"time {times[0]:g}" if np.ptp(times) == 0 else f"times {times.min():g} to {times.max():g}"
    return f"{share(int(piled[worst]), int(sizes[worst]))} at {when}"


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
        "such as a sum of several items, or confirm the result with a model for categories or counts in other software."
    )


def _describe_piles(name: str, piles: list[_Pile], is_coarse: bool) -> str:
    ends = " and ".join(
        f"{pile.extent} at its {'lowest' if pile.kind == 'floor' else 'highest'}, {as_typed(pile.limit)},"
        for pile in piles
    )
    kinds = " and ".join(f"a {pile.kind}" for pile in piles)
    if is_coarse:
        return f"It has {ends} which may be {kinds}."
    return f"{name!r} has {ends} which may be {kinds}. That can fake a knot, its spread and its correlations."


def _advise(name: str, piles: list[_Pile], declared: Mapping[str, Mapping[str, float]]) -> str:
    # In Python the advised argument takes the place of the old one, so it repeats the other outcomes' limits.
    options = (
        option(pile.kind, {key: as_typed(limit) for key, limit in {**declared[pile.kind], name: pile.limit}.items()})
        for pile in piles
    )
    return f"If the scale ends there, treat those values as censored with {' and '.join(options)}. {_NEEDS_NUTS}"
