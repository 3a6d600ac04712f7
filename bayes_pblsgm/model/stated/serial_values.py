"""Serial residuals that a user states, in the terms of a summary's rows."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
from scipy.special import logit

from bayes_pblsgm.errors import InputError
from bayes_pblsgm.kernel.serial.layout import GAP, REPEATS, SPLINES
from bayes_pblsgm.kernel.serial.structure import Serial

type ByTime = Mapping[str, Mapping[float, float]]

_NO_CARRY = -1e12  # A logit that gives no autocorrelation at any gap.


class StatedSerial(NamedTuple):
    """A structure, and its (outcome, parameter) values."""

    serial: Serial
    parameters: np.ndarray


def checked_by_time(name: str, value: ByTime | None, outcomes: Sequence[str]) -> dict[str, dict[float, float]]:
    """Outcome -> time -> value, checked and in order of time. Times may be text, as JSON's keys are."""
    example = {"residual_autocorr": "{6: 0.5}", "residual_sd_at": "{0: 4, 30: 8, 70: 5}"}[name]
    advice = f"{name} maps an outcome to its values by time, such as {{{outcomes[0]!r}: {example}}}"
    if not isinstance(value or {}, Mapping):
        raise InputError(f"{advice}, not {value!r}.")
    result = {}
    for outcome, given in (value or {}).items():
        if outcome not in outcomes:
            raise InputError(f"{name} names {outcome!r}, which is not one of {list(outcomes)}.")
        try:
            pairs = np.array(sorted((float(time), float(number)) for time, number in given.items()))
        except (AttributeError, TypeError, ValueError):
            pairs = np.array([])
        if not pairs.size or not np.isfinite(pairs).all() or not np.diff(pairs[:, 0]).all():
            raise InputError(f"{advice}, not {given!r}.")
        result[outcome] = dict(pairs.tolist())
    return result


def stated_serial(
    outcomes: Sequence[str], residual_cov: np.ndarray, autocorr: ByTime | None, sd_at: ByTime | None
) -> StatedSerial:
    """Build serial residuals from stated values. An unnamed outcome's are independent, or of constant variance."""
    correlations = checked_by_time("residual_autocorr", autocorr, outcomes)
    sds = checked_by_time("residual_sd_at", sd_at, outcomes)
    gap, logits, logs = max((max(own) for own in correlations.values()), default=0.0), [], []
    for outcome, variance in zip(outcomes, np.diag(residual_cov), strict=True):
        logits.append(_logits(outcome, correlations[outcome], gap) if outcome in correlations else (_NO_CARRY, None))
        own = sds.get(outcome, dict.fromkeys([0.0, 1.0], np.sqrt(variance)))
        if len(own) < 2 or min(own.values()) <= 0:
            raise InputError(f"residual_sd_at needs positive SDs of {outcome} at two times or more, not {own}.")
        logs.append((np.array(list(own)), np.log(list(own.values()))[:, None] - np.log(variance) / 2))
    nodes, frames = zip(*logs, strict=True) if sds else ((), ())
    serial = Serial(gap, tuple(repeat is not None for _, repeat in logits) if gap else (), nodes, frames)
    parameters = np.ones((len(outcomes), max(serial.width, SPLINES)))
    parameters[:, [GAP, REPEATS]] = [(carry, repeat or 0.0) for carry, repeat in logits]
    return StatedSerial(serial, parameters[:, : serial.width])


def _logits(outcome: str, given: dict[float, float], unit: float) -> tuple[float, float | None]:
    """The logits of the AR(1) coefficient over one `unit` of time, and of any correlation between repeats."""
    share, apart = given.get(0.0, 1.0), [item for item in given.items() if item[0]]
    if len(apart) != 1 or apart[0][0] < 0 or not 0 <= apart[0][1] < share <= 1:
        raise InputError(
            f"residual_autocorr needs one positive gap for {outcome}, with a correlation from 0 to below 1. For "
            f"repeats at one time it may also have a higher one at the gap 0. It has {given}."
        )
    ((gap, correlation),) = apart
    log_carry = np.log(correlation / share) * unit / gap if correlation else _NO_CARRY
    return float(log_carry - np.log(-np.expm1(log_carry))), float(logit(share)) if share < 1 else None
