"""Check the arguments of `read_data`, and give each one form."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from bayes_pblsgm.data.limits import MAX_OUTCOMES
from bayes_pblsgm.data.messages import count, listing, option
from bayes_pblsgm.data.names import find_column
from bayes_pblsgm.errors import InputError


def as_list(value: Any) -> list[Any]:
    """None as no items, and a lone name or number as one."""
    if value is None:
        return []
    return list(value) if isinstance(value, Iterable) and not isinstance(value, str) else [value]


def as_names(name: str, value: object, *, distinct: bool = True) -> list[str]:
    names = as_list(value)
    if not all(isinstance(item, str) and item.strip() for item in names):
        raise InputError(f"{option(name)} takes names, as text, not {value!r}.")
    if distinct and len(set(names)) < len(names):
        raise InputError(f"{option(name)} has {max(names, key=names.count)!r} twice. Give each name once.")
    return [str(item) for item in names]


def as_name(name: str, value: object) -> str | None:
    names = as_names(name, value)
    if len(names) > 1:
        raise InputError(f"{option(name)} takes one name, not {value!r}.")
    return names[0] if names else None


def as_numbers(name: str, value: object) -> np.ndarray:
    try:
        return np.array([float(item) for item in as_list(value)])
    except (TypeError, ValueError):
        raise InputError(f"{option(name)} takes numbers, not {value!r}.") from None


def outcome_names(outcomes: object) -> list[str]:
    names = as_names("outcomes", outcomes)
    if not 1 <= len(names) <= MAX_OUTCOMES:
        raise InputError(f"{option('outcomes')} takes 1 to {MAX_OUTCOMES} outcomes, not {len(names)}.")
    return names


def time_names(time: object, n_outcomes: int, has_wave_times: bool) -> list[str]:
    """A name for each outcome, or none when the wave times are given."""
    names = as_names("time", time, distinct=False)
    if bool(names) == has_wave_times:
        raise InputError(
            f"Give either {option('time')}, the name of the time variable, or for wide data without time "
            f"columns {option('wave_times')}, but not both."
        )
    if len(names) not in (0, 1, n_outcomes):
        raise InputError(
            f"{option('time')} has {len(names)} names for {count(n_outcomes, 'outcome')}. "
            "Give one for all, or one for each."
        )
    return names * n_outcomes if len(names) == 1 else names


def origin(time_origin: object) -> float:
    numbers = as_numbers("time_origin", time_origin)
    if numbers.shape != (1,) or not np.isfinite(numbers[0]):
        raise InputError(f"{option('time_origin')} takes one finite number, not {time_origin!r}.")
    return float(numbers[0])


def time_bounds(time_range: object) -> np.ndarray | None:
    if time_range is None:
        return None
    bounds = as_numbers("time_range", time_range)
    if bounds.shape != (2,) or not bounds[0] < bounds[1]:
        raise InputError(f"{option('time_range')} takes a lowest and a highest time, not {time_range!r}.")
    return bounds


def times_of_waves(wave_times: object) -> np.ndarray | None:
    if wave_times is None:
        return None
    times = as_numbers("wave_times", wave_times)
    if isinstance(wave_times, Mapping) or not np.isfinite(times).all() or (np.diff(times) <= 0).any():
        raise InputError(f"{option('wave_times')} takes a list of increasing times, not {wave_times!r}.")
    return times


def reference_levels(categorical: object, covariates: Sequence[str]) -> dict[str, object]:
    """Covariate -> its reference level or None, for those declared categorical."""
    stated = categorical if isinstance(categorical, Mapping) else {}
    references = {}
    for name in as_names("categorical", categorical):
        covariate = find_column(covariates, name)
        if covariate is None:
            raise InputError(
                f"{option('categorical')} names {name!r}, which is not among the covariates "
                f"({listing(covariates) or 'none'}). Add it to {option('covariates')}."
            )
        references[covariate] = stated.get(name)
    return references
