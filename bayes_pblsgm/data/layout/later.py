"""What happens to people later: distal outcomes, and the time of an event."""

import re
from collections.abc import Sequence

import numpy as np

from bayes_pblsgm.data.files.table import Table, label
from bayes_pblsgm.data.layout.clock import Clock
from bayes_pblsgm.data.layout.covariates import find_level, one_per_person
from bayes_pblsgm.data.layout.people import as_number
from bayes_pblsgm.data.messages import Remarks, count, listing, option
from bayes_pblsgm.data.names import require_column
from bayes_pblsgm.data.panel import Covariate, Event, GrowthData
from bayes_pblsgm.errors import InputError

_ONCE = "It has one value a person, which may stand on any of their rows."
_STATUS = {False: "0|false|no|n|alive|censored", True: "1|true|yes|y|dead|died|deceased|event"}
_DEATH = r"dea(d|th)|died|deceas|mort"


def read_distal(table: Table, name: str, person: np.ndarray, people: np.ndarray) -> Covariate:
    """One number for each of `people`, NaN where it is missing."""
    column = require_column(table.columns, name, "a distal outcome")
    cells = table.with_own_codes(name).numbers(column)
    return Covariate(name, one_per_person(table, column, cells, person, people, "distal outcome", _ONCE))


def read_event(
    table: Table,
    names: Sequence[str],
    entry: str | None,
    clock: Clock,
    person: np.ndarray,
    people: np.ndarray,
    data: GrowthData,
    remarks: Remarks,
) -> Event:
    """The event of the people in `data`. `names` are its time, its status, and perhaps the status that marks it."""
    time, status = (require_column(table.columns, name, "the event") for name in names[:2])

    def refuse(bad: np.ndarray, problem: str, fix: str) -> None:
        if bad.any():
            others = f", and so for {count(int(bad.sum()) - 1, 'other')}" if bad.sum() > 1 else ""
            raise InputError(f"For person {data.ids[int(bad.argmax())]}, {problem}{others}. {fix}")

    def by_person(column: str, cells: np.ndarray, role: str) -> np.ndarray:
        values = one_per_person(table, column, cells, person, people, role, _ONCE)
        fix = "Fill it in. Without an event, the time is the last at which the person was known to be free of it."
        refuse(np.isnan(values), f"the {role} {column!r} is missing", fix)
        return values

    def times_in(column: str, role: str) -> np.ndarray:
        cells = clock.read(table, [column], remarks).cells[column] if clock.unit else table.numbers(column)
        return by_person(column, cells, role) - data.time_origin

    times, (cells, level) = times_in(time, "event's time"), _status(table, status, names, np.isin(person, people))
    happened = by_person(status, cells, "event's status") > 0
    refuse(
        times <= 0,
        f"{time!r} is at or before the time origin of {data.time_origin:g}",
        f"The model is for the log of the time since then, so give an earlier {option('time_origin')}.",
    )
    entered = np.zeros(len(times))
    if entry:
        entered = times_in(entry := require_column(table.columns, entry, "the time of entry"), "time of entry").clip(0)
        fix = f"Correct it, or leave out those who had the event at entry, with {option('drop')}."
        refuse(times < entered, f"{time!r} is before the entry in {entry!r}", fix)
    late = happened & (np.nanmax(data.times, axis=(1, 2)) > times + 1e-6 * np.nanstd(data.times))
    if re.search(_DEATH, f"{time} {status} {level}", re.IGNORECASE):
        fix = "Correct it. If the event is no death, give its columns and its status other names."
        refuse(late, f"a visit comes after the death in {time!r}", fix)
    elif 0 < late.sum() <= 0.03 * happened.sum():
        remarks.warnings.append(
            f"Person {data.ids[int(late.argmax())]} has a visit after the event, as only {late.sum()} of "
            f"{happened.sum():,} do. That is fine after a diagnosis. If the event is a death, correct {time!r}."
        )
    return Event(status, times, happened, entered)


def _status(table: Table, column: str, names: Sequence[str], used: np.ndarray) -> tuple[np.ndarray, str]:
    """(row,) 1 where the event happened, 0 where not, and NaN for an empty cell; and the column's word for it."""
    positions, found = table.labels(column)
    words = {label(value): text for value, text in table.variable(column).value_labels.items()}
    found = [text if (number := as_number(text)) is None else label(number) for text in found]
    if names[2:]:
        named = [words.get(text, text) for text in found] if as_number(names[2]) is None else found
        meant = named[find_level(column, named, names[2])] if named else ""
        return np.array([*(text == meant for text in named), np.nan], float)[positions], words.get(meant, meant)
    meanings = [
        next((x for x, own in _STATUS.items() if re.fullmatch(own, text, re.IGNORECASE)), np.nan) for text in found
    ]
    cells = np.array([*meanings, np.nan], float)[positions]
    if (unclear := np.isnan(cells) & (positions >= 0) & used).any():
        example = option("event", [*names, found[positions[unclear][0]]])
        fix = (
            f"It has {listing(found)}, where 0 and 1 are expected. Correct it, or add the value that means the "
            f"event, as in {example}. Every other value then means that there was none."
        )
        raise table.bad_cells(column, unclear, "which is not a two-valued status", fix)
    return cells, " ".join(words.get(text, text) for text, x in zip(found, meanings, strict=True) if x is True)
