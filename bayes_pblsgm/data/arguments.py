"""Check the arguments of `read_data`, and convert each to one standard form."""

import re
from collections.abc import Iterable, Mapping, Sequence, Set
from typing import Any

import numpy as np
import pandas as pd

from bayes_pblsgm.data.files.table import label
from bayes_pblsgm.data.layout.people import as_number
from bayes_pblsgm.data.layout.waves import Stated
from bayes_pblsgm.data.leaving import DROPOUT
from bayes_pblsgm.data.limits import MAX_OUTCOMES
from bayes_pblsgm.data.messages import count, listing, option
from bayes_pblsgm.data.names import find_column
from bayes_pblsgm.errors import InputError


def as_list(value: Any) -> list[Any]:
    """`value` as a list: empty for None, and of one item for a lone name or number."""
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
            f"columns {option('wave_times')}. Both go together only where the time column holds labels of "
            "visits, and each is given its time as LABEL=TIME."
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


def times_of_waves(wave_times: object) -> tuple[np.ndarray | None, dict[str, float]]:
    """The time of each wave of wide data, or else of each label of a visit."""
    if wave_times is None:
        return None, {}
    times = as_numbers("wave_times", list(wave_times.values()) if isinstance(wave_times, Mapping) else wave_times)
    if isinstance(wave_times, Mapping):
        if not times.size or not np.isfinite(times).all():
            raise InputError(f"{option('wave_times')} takes a finite time for each label, not {wave_times!r}.")
        return None, dict(zip(map(label, wave_times), times.tolist(), strict=True))
    if not np.isfinite(times).all() or (np.diff(times) <= 0).any():
        raise InputError(f"{option('wave_times')} takes a list of increasing times, not {wave_times!r}.")
    return times, {}


def by_variable(name: str, value: object, variables: Sequence[str]) -> dict[str, Any]:
    """A mapping whose keys must be among `variables`, with the keys spelled as they are there."""
    if value is not None and not isinstance(value, Mapping):
        raise InputError(f"{option(name)} takes a dictionary with a variable's name as each key, not {value!r}.")
    known, found = list(dict.fromkeys(variables)), {}
    for key, item in (value or {}).items():
        variable = key if key in known else find_column(known, str(key))
        if variable is None:
            raise InputError(f"{option(name)} names {key!r}, which is not one of: {listing(known, 30)}.")
        found[variable] = item
    return found


def stated_waves(wave_columns: object, variables: Sequence[str]) -> dict[str, Stated]:
    """Outcome or time -> a pattern, or a list with an empty name for each wave that it lacks."""
    stated: dict[str, Stated] = {}
    for name, value in by_variable("wave_columns", wave_columns, variables).items():
        if isinstance(value, str) and value.count("*") == 1:
            stated[name] = value
            continue
        columns = ["" if column is None else column for column in as_list(value)]
        if isinstance(value, str | Set | Mapping) or not as_names("wave_columns", [c for c in columns if c != ""]):
            raise InputError(
                f"{option('wave_columns')} takes a pattern with one asterisk for the wave's number, such as "
                f"'T*_read', or a list of columns, not {value!r}."
            )
        stated[name] = columns
    lengths = {name: len(columns) for name, columns in stated.items() if isinstance(columns, list)}
    if len(set(lengths.values())) > 1:
        raise InputError(
            f"The lists in {option('wave_columns')} are paired by position, but differ in length "
            f"({listing(f'{name}: {length}' for name, length in lengths.items())}). Put an empty name where a "
            "variable lacks a wave, as in S=,S2,S3."
        )
    return stated


def missing_codes(missing: object, variables: Sequence[str]) -> tuple[tuple[str, ...], dict[str, tuple[str, ...]]]:
    """The codes of every column, and name -> the codes of that variable alone, which are written as "mmse=88"."""
    if isinstance(missing, Mapping):
        codes = by_variable("missing", missing, variables)
        missing = [f"{name}={label(code)}" for name in codes for code in as_list(codes[name])]
    everywhere, own = [], dict[str, tuple[str, ...]]()
    for code in map(label, as_list(missing)):
        name, _, number = code.rpartition("=")
        if variable := name and find_column(list(dict.fromkeys(variables)), name):
            as_numbers("missing", number)
            own[variable] = (*own.get(variable, ()), number)
        elif re.fullmatch(r"[^\W\d][\w.]*", name) and as_number(number) is not None:
            raise InputError(f"{option('missing')} names {name!r}, which is not one of: {listing(variables, 30)}.")
        else:
            everywhere.append(code)
    return tuple(everywhere), own


def scale_limits(
    floor: object, ceiling: object, outcomes: Sequence[str], *, columns: bool = False
) -> list[dict[str, Any]]:
    """Outcome -> its floor, and outcome -> its ceiling, for those that have one: a number, or one of the `columns`."""
    floors, ceilings = _limits("floor", floor, outcomes, columns), _limits("ceiling", ceiling, outcomes, columns)
    for name, lowest in floors.items():
        if isinstance(lowest, float) and isinstance(highest := ceilings.get(name), float) and lowest >= highest:
            raise InputError(
                f"The floor of {name!r}, {lowest:g}, is not below its ceiling, {highest:g}. "
                f"{option('floor')} is the lowest possible value, and {option('ceiling')} the highest."
            )
    return [floors, ceilings]


def _limits(name: str, value: Any, outcomes: Sequence[str], columns: bool) -> dict[str, float | str]:
    if value is None:
        return {}
    stated = by_variable(name, value, outcomes) if isinstance(value, Mapping) else dict.fromkeys(outcomes, value)
    limits: dict[str, float | str] = {}
    for outcome in filter(stated.__contains__, outcomes):
        try:
            # True would pass for 1, from somebody who hopes to have the limit found.
            limit = np.nan if isinstance(stated[outcome], bool | np.bool_) else float(stated[outcome])
        except (TypeError, ValueError, OverflowError):
            limit = stated[outcome] if columns and isinstance(stated[outcome], str) and stated[outcome] else np.nan
        if not isinstance(limit, str) and not np.isfinite(limit):
            raise InputError(
                f"{option(name)} takes one finite number{' or column' if columns else ''} for all outcomes, or one by "
                f"name for each outcome that has a {name}, not {value!r}."
            )
        limits[outcome] = limit
    return limits


def row_conditions(name: str, value: object) -> dict[str, list[str]]:
    """Column -> its values as text, for `keep` or `drop`. An empty cell is None, NaN or empty text."""
    if value is not None and not (isinstance(value, Mapping) and all(x is None or as_list(x) for x in value.values())):
        raise InputError(
            f"{option(name)} takes a dictionary of columns and their values, such as {{'MDV': 0}}, not {value!r}."
        )
    return {
        str(key): ["" if pd.isna(x) else label(x) for x in as_list(own) or [None]] for key, own in (value or {}).items()
    }


def time_varying_names(time_varying: object, split: object, others: Sequence[str]) -> tuple[list[str], list[str]]:
    """The time-varying covariates, and those to split. `others` are the outcomes and the person-level covariates."""
    names = as_names("time_varying", time_varying)
    for name in names:
        if name in others:
            raise InputError(f"{option('time_varying')} names {name!r}, which is an outcome or a covariate already.")
    return names, list(by_variable("split", dict.fromkeys(as_names("split", split)), names)) if split else []


def later_names(
    distal: object, event: object, entry: object, others: Sequence[str]
) -> tuple[list[str], list[str], str | None]:
    """The distal outcomes; the event's time, status and any value that means it happened; and the column of entry."""
    names, parts = as_names("distal", distal), [label(part) for part in as_list(event)]
    for name in set(names) & {*others, *(["event"] if parts else [])}:
        raise InputError(f"{option('distal')} names {name!r}, which is an outcome, a covariate or the event already.")
    if len(parts) not in (0, 2, 3) and (parts != [DROPOUT] or entry):
        raise InputError(
            f"{option('event')} takes the column of its time, and then the column that says if it happened. "
            f"Or give {DROPOUT!r} alone, for leaving the study as the visits show it."
        )
    if entry is not None and not parts:
        raise InputError(
            f"{option('entry')} is when people came to be at risk of an event. Give {option('event')} too."
        )
    return names, parts, as_name("entry", entry)


def category_orders(ordinal: object, outcomes: Sequence[str]) -> dict[str, list[str]]:
    """Ordinal outcome -> its categories from the lowest, or none if the file gives their order."""
    given = ordinal if isinstance(ordinal, Mapping) else dict.fromkeys(as_names("ordinal", ordinal))
    orders = {name: list(map(label, as_list(own))) for name, own in by_variable("ordinal", given, outcomes).items()}
    for name, own in orders.items():
        if len(own) == 1 or len({text.casefold() for text in own}) < len(own):
            raise InputError(f"{option('ordinal')} takes two or more different categories of {name}, from the lowest.")
    return orders


def reference_levels(categorical: object, covariates: Sequence[str]) -> dict[str, object]:
    """Covariate -> its reference level or None, for those declared categorical."""
    stated = categorical if isinstance(categorical, Mapping) else {}
    references = {}
    for name in as_names("categorical", categorical):
        covariate = find_column(covariates, name)
        if covariate is None:
            raise InputError(
                f"{option('categorical')} names {name!r}, which is not among the covariates "
                f"({listing(covariates) or 'none'}). Add it to {option('covariates')} or {option('time_varying')}."
            )
        references[covariate] = stated.get(name)
    return references
