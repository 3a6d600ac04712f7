"""Choose serial residuals for a data set, and give their parameters names and the user's units."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from numbers import Integral
from typing import NamedTuple

import numpy as np

from bayes_pblsgm.curves import AUTO
from bayes_pblsgm.data.arguments import as_list
from bayes_pblsgm.data.panel import GrowthData
from bayes_pblsgm.errors import InputError
from bayes_pblsgm.kernel.serial.layout import GAP, REPEATS, SPLINES
from bayes_pblsgm.kernel.serial.structure import SAME_TIME, Serial, goes_back, spline

type ResidualChoice = str | Sequence[str] | None

AR1, CHANGING = KINDS = "ar1", "changing"
INDEPENDENT = "independent"
DEFAULT_FLEXIBILITY, MOST_FLEXIBLE = 3, 10
_LOGIT_SCALE = 1.7  # A normal logit this wide gives a correlation that is nearly uniform between 0 and 1.
_LOG_SD_SCALE = 0.5
_AUTOCORR, _REPEAT_CORR, _SD_CHANGE = "autocorr_logit", "repeat_corr_logit", "log_sd_change"  # Name the priors.
_LEAST_SPREAD = 1e-3  # Of a spline's term over the times. With less, the times cannot tell it from the others.


def residual_kinds(choice: ResidualChoice) -> tuple[str, ...]:
    """The `KINDS` of residuals that the user chose."""
    names = [] if choice is None else list(choice) if isinstance(choice, list | tuple) else [choice]
    if names != [INDEPENDENT] and (unknown := [name for name in names if name not in KINDS]):
        raise InputError(
            f"Unknown residuals {unknown[0]!r}. Choose 'auto', 'independent', 'ar1', 'changing', or the last two."
        )
    return tuple(kind for kind in KINDS if kind in names)


def check_residuals(choice: ResidualChoice, flexibility: int | None) -> None:
    """Refuse invalid options for the residuals, whatever the curve."""
    check_flexibility(KINDS if as_list(choice) == [AUTO] else residual_kinds(choice), flexibility)


def implied_kinds(priors: Iterable[str], flexibility: int | None) -> tuple[str, ...]:
    """The `KINDS` of residuals that the names of these `priors`, or a given `flexibility`, call for."""
    variables = {str(name).partition("[")[0] for name in priors}
    wanted = {AR1: variables & {_AUTOCORR, _REPEAT_CORR}, CHANGING: _SD_CHANGE in variables or flexibility is not None}
    return tuple(kind for kind in KINDS if wanted[kind])


def check_flexibility(kinds: Sequence[str], flexibility: int | None) -> None:
    if flexibility is None:
        return
    if CHANGING not in kinds:
        raise InputError('sd_flexibility (--sd-flexibility) needs residuals="changing" (--residuals changing).')
    if isinstance(flexibility, bool) or not isinstance(flexibility, Integral) or not 1 <= flexibility <= MOST_FLEXIBLE:
        raise InputError(
            f"sd_flexibility is a whole number from 1, for log-linear, to {MOST_FLEXIBLE}, not {flexibility!r}."
        )


def make_serial(data: GrowthData, choice: ResidualChoice, flexibility: int | None) -> Serial:
    serial, kinds = Serial(), residual_kinds(choice)
    check_flexibility(kinds, flexibility)
    if AR1 in kinds:
        serial = with_autocorrelation(serial, data)
        require_chain(serial, data)
    return with_changing_sd(serial, data, flexibility) if CHANGING in kinds else serial


def kinds_of(serial: Serial) -> tuple[str, ...]:
    return tuple(kind for kind, present in ((AR1, serial.gap), (CHANGING, serial.nodes)) if present)


def _steps(data: GrowthData) -> np.ndarray:
    """(person, occasion - 1, outcome) times between an outcome's values, then NaN."""
    return np.diff(np.sort(data.times, axis=1), axis=1)


def with_autocorrelation(serial: Serial, data: GrowthData) -> Serial:
    """Add AR(1) residuals, whose correlation is stated at the median gap between visits, rounded."""
    steps, span = _steps(data), np.nanmax(data.times) - np.nanmin(data.times)
    if not (apart := steps[steps > SAME_TIME * span]).size:
        raise InputError("Autocorrelation needs people who were measured at more than one time.")
    median = np.median(apart)
    rough, fine = (float(f"{median:.{digits}g}") for digits in (1, 2))
    gap = rough if abs(rough / median - 1) < 0.1 else fine
    return replace(serial, gap=gap, repeats=tuple((steps < SAME_TIME * gap).any(axis=(0, 1)).tolist()))


def require_chain(serial: Serial, data: GrowthData) -> None:
    """Refuse people whose values autocorrelation cannot link."""
    if not serial.gap:
        return
    order = serial.lay_out(data.times)[0]
    if (crossed := goes_back(np.take_along_axis(data.times, order[..., None], axis=1))).any():
        raise InputError(
            "Autocorrelation needs each person's visits in one order, but the outcomes' times give different orders "
            f"for person {data.ids[crossed.argmax()]}. Check those times, or fit the outcomes apart."
        )
    if (tied := (_steps(data) < SAME_TIME * serial.gap).any(axis=1) & ~np.array(serial.repeats)).any():
        person, k = np.argwhere(tied)[0]
        raise InputError(
            f"Person {data.ids[person]} has two values of {data.outcomes[k]} at one time, and this autocorrelation, "
            "which has no correlation at a gap of 0, would make them equal. Keep one, or their average."
        )


def with_changing_sd(serial: Serial, data: GrowthData, flexibility: int | None = None) -> Serial:
    """Add a spline for each outcome's log SD. By default it is as flexible as the times allow, up to a limit."""
    splines = []
    for k, outcome in enumerate(data.outcomes):
        times = data.times[:, :, k][data.observed[:, :, k]]
        tried = (_spline_for(times, size) for size in range(flexibility or DEFAULT_FLEXIBILITY, 0, -1))
        splines.append(next(filter(None, tried)))
        if flexibility and (most := len(splines[-1][0]) - 1) < flexibility:
            raise InputError(
                f"{outcome} has too few distinct times for sd_flexibility={flexibility}. Use {most} or less."
            )
    return replace(serial, nodes=tuple(nodes for nodes, _ in splines), frames=tuple(frame for _, frame in splines))


def _spline_for(times: np.ndarray, size: int) -> tuple[np.ndarray, np.ndarray] | None:
    """Rounded spline nodes, and a basis orthonormal over `times` with a linear first term. None if rank deficient."""
    shares, low, high = np.linspace(0, 1, size + 1), times.min(), times.max()
    decimals = -int(np.floor(np.log10((high - low) / 30)))
    # Between even steps and quantiles, so that nodes follow the data and still never meet.
    places = (np.quantile(times, shares) + low + shares * (high - low)) / 2 * 10.0**decimals
    nodes = np.round(np.r_[np.floor(places[0]), places[1:-1].round(), np.ceil(places[-1])] / 10.0**decimals, decimals)
    terms = np.polynomial.legendre.legvander(2 * (nodes - nodes[0]) / np.ptp(nodes) - 1, size)
    root = np.linalg.qr(spline(nodes, terms, times), mode="r") / np.sqrt(len(times))
    if len(root) <= size or np.abs(np.diag(root)).min() < _LEAST_SPREAD:
        return None
    return nodes + 0.0, (terms @ np.linalg.inv(root) * np.sign(np.diag(root)))[:, 1:]


class FreeParameter(NamedTuple):
    """A serial parameter: its prior's name, that zero-mean normal's `scale`, and its (outcome, parameter) index."""

    name: str
    scale: float
    place: tuple[int, int]


def free_parameters(serial: Serial, outcomes: Sequence[str]) -> Iterator[FreeParameter]:
    for k, outcome in enumerate(outcomes):
        if serial.gap:
            yield FreeParameter(f"{_AUTOCORR}[{outcome}]", _LOGIT_SCALE, (k, GAP))
            if serial.repeats[k]:
                yield FreeParameter(f"{_REPEAT_CORR}[{outcome}]", _LOGIT_SCALE, (k, REPEATS))
        for i in range(serial.frames[k].shape[1] if serial.frames else 0):
            yield FreeParameter(f"{_SD_CHANGE}[{outcome}, {i + 1}]", _LOG_SD_SCALE, (k, SPLINES + i))


def lags(serial: Serial) -> list[tuple[int, float]]:
    """The outcome and gap of each entry of ``residual_autocorr``."""
    return [(k, gap) for k, repeats in enumerate(serial.repeats) for gap in [0.0] * repeats + [serial.gap]]


def sd_times(serial: Serial) -> list[tuple[int, float]]:
    """The outcome and time of each entry of ``residual_sd_at``."""
    return [(k, time) for k, nodes in enumerate(serial.nodes) for time in nodes.tolist()]


def label(outcome: str, time: float) -> str:
    return f"{outcome}, {time:.12g}"


def in_user_terms(serial: Serial, parameters: np.ndarray, residual_sd: np.ndarray) -> dict[str, np.ndarray]:
    """The posterior's variables, from (..., outcome, parameter) `parameters` and Θ's (..., outcome) SDs."""
    result = {}
    if serial.gap:
        by_lag = [serial.autocorrelation(parameters, gap)[..., k] for k, gap in lags(serial)]
        result["residual_autocorr"] = np.stack(by_lag, axis=-1)
    if serial.nodes:
        logs = [parameters[..., k, SPLINES : SPLINES + x.shape[1]] @ x.T for k, x in enumerate(serial.frames)]
        result["residual_sd_at"] = np.concatenate(
            [residual_sd[..., k, None] * np.exp(x) for k, x in enumerate(logs)], -1
        )
    return result
