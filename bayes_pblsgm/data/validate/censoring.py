"""Declared floors and ceilings: which values are at them, and data that contradicts them."""

from dataclasses import replace

import numpy as np

from bayes_pblsgm.data.files.metadata import as_typed
from bayes_pblsgm.data.files.table import Table
from bayes_pblsgm.data.messages import count, option
from bayes_pblsgm.data.panel import SIDES, GrowthData
from bayes_pblsgm.data.validate.checks import is_constant
from bayes_pblsgm.data.validate.outliers import MOST_CODES
from bayes_pblsgm.errors import InputError

_FEWEST_UNCENSORED = 10


def rounding_noise(limit: float | np.ndarray, numbers: np.ndarray) -> np.ndarray:
    """The tolerance within which a value counts as at `limit`, on a scale that has these (value,) numbers."""
    # Single precision keeps seven digits. Zero has none, and its noise comes from the numbers that cancelled.
    size = np.where(limit, np.abs(limit), np.median(np.abs(numbers)))
    # Far from zero, the seventh digit can be a real difference between scores.
    return np.clip(5e-7 * size, 1e-14 * np.ptp(numbers), 1e-4 * np.ptp(numbers))


def settle_at_limits(data: GrowthData, table: Table | None = None, like: GrowthData | None = None) -> GrowthData:
    """Snap values that are within rounding of their limit to that limit, and refuse any beyond it.

    `table` is given where codes for missing can be declared. New people are too few to show their scale, so
    they take it from `like`.
    """
    if not np.isfinite(data.bounds).any():
        return data
    values, reference = data.values.copy(), (like or data).values
    for (kind, outward), bounds in zip(SIDES.items(), data.bounds, strict=True):
        for outcome in np.flatnonzero(data.observed.any(axis=(0, 1))).tolist():
            own, scale, limit = values[..., outcome], reference[..., outcome], bounds[..., outcome]
            np.copyto(own, limit, where=np.abs(own - limit) <= rounding_noise(limit, scale[~np.isnan(scale)]))
            if (beyond := outward * (own - limit) > 0).any():
                first = np.broadcast_to(limit, own.shape)[beyond][0]
                raise InputError(_describe_beyond(data, outcome, beyond, kind, first, table))
    return replace(data, values=values)


def _describe_beyond(
    data: GrowthData, outcome: int, beyond: np.ndarray, kind: str, limit: float, table: Table | None
) -> str:
    """The error message for values beyond a limit, which the (person, occasion) mask `beyond` marks."""
    name, numbers = data.outcomes[outcome], data.values[:, :, outcome][beyond]
    person, occasion = np.argwhere(beyond)[0]
    side, furthest = ("below", numbers.min()) if kind == "floor" else ("above", numbers.max())
    text = (
        f"{name!r} is {as_typed(numbers[0])} for person {data.ids[person]} at time "
        f"{data.times[person, occasion, outcome] + data.time_origin:g}, {side} its {kind} of {as_typed(limit)}."
    )
    if len(numbers) > 1:
        text += f" In all, {len(numbers):,} values are {side} it, as far as {as_typed(furthest)}."
    if table is None:
        return f"{text} The model was fitted with that {kind}: correct the value, or empty it if it means missing."
    codes = [f"{name}={as_typed(code)}" for code in np.unique(numbers)[: MOST_CODES + 1]]
    declare = table.declare_missing(codes) if len(codes) <= MOST_CODES else option("missing")
    return (
        f"{text} If the scale goes further, correct {option(kind)}. Otherwise correct the data, or declare "
        f"a code for missing with {declare}."
    )


def leaves_too_little(uncensored: np.ndarray, n_censored: int) -> bool:
    """Whether censoring leaves too few (value,) numbers, or too few different ones, to show a curve."""
    return n_censored > 0 and (len(uncensored) < min(_FEWEST_UNCENSORED, n_censored) or is_constant(uncensored))


def check_uncensored(data: GrowthData) -> None:
    """Refuse an outcome that is nearly always at a limit."""
    for outcome in dict.fromkeys(own.outcome for own in data.censoring):
        name, kinds = data.outcomes[outcome], [own.kind for own in data.censoring if own.outcome == outcome]
        numbers, sides = (cells[..., outcome][data.observed[..., outcome]] for cells in (data.values, data.censored))
        rest = numbers[sides == 0]
        if leaves_too_little(rest, len(numbers) - len(rest)):
            alike = f", all {as_typed(rest[0])}" if len(rest) > 1 and is_constant(rest) else ""
            raise InputError(
                f"The outcome {name!r} has {count(len(rest), 'uncensored value')}{alike}, and "
                f"{len(numbers) - len(rest):,} at its {' or '.join(kinds)}: too little to show a curve. "
                f"Check {' and '.join(map(option, kinds))}, or leave the outcome out."
            )
