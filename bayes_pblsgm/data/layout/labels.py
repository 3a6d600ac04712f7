"""Names for print: those that the user gives, and those that a file carries."""

import re
from collections.abc import Mapping, Sequence
from itertools import takewhile

from bayes_pblsgm.data.arguments import by_variable
from bayes_pblsgm.data.files.table import Table
from bayes_pblsgm.data.layout.clock import Clock
from bayes_pblsgm.data.layout.measurements import Measurements
from bayes_pblsgm.data.layout.wave_names import UNIT
from bayes_pblsgm.data.messages import listing, option
from bayes_pblsgm.data.names import tidy
from bayes_pblsgm.errors import InputError

_LONGEST_LABEL = 50
# What is left of "Reading at wave 3" and "Weight, 6 months" around the words that change.
_BEFORE_WAVE = r"(?:[-–,:;(\[]|\b(?:at|in|on|of|for|after|wave|time|visit|round|grade|age|day|week|month|year)\b|\s)+$"
_AFTER_WAVE = rf"^\s*(?:{UNIT}\b)?(?:[-–,:;)\]\s]|\bof\b)*"


def given_labels(labels: object, outcomes: Sequence[str], time: Sequence[str]) -> tuple[dict[str, str], str | None]:
    """Outcome -> label, and the label of time, which can always be called "time"."""
    spare = [] if any(name.casefold() == "time" for name in (*outcomes, *time)) else ["time"]
    given = by_variable("labels", labels, [*outcomes, *time, *spare])
    if not all(isinstance(text, str) and tidy(text) for text in given.values()):
        raise InputError(f"{option('labels')} takes some text for each name, not {labels!r}.")
    of_time = list(dict.fromkeys(tidy(text) for name, text in given.items() if name not in outcomes))
    if len(of_time) > 1:
        raise InputError(f"Time has one axis, but {option('labels')} calls it {listing(map(repr, of_time))}. Give one.")
    return {name: tidy(text) for name, text in given.items() if name in outcomes}, next(iter(of_time), None)


def outcome_labels(
    table: Table, found: Measurements, outcomes: Sequence[str], given: Mapping[str, str]
) -> dict[str, str]:
    """Outcome -> label: those `given`, and for the rest the file's labels where they tell the outcomes apart."""
    # In stacked data the label is that of the column of all values.
    columns = zip(*found.value_columns, strict=True) if found.layout != "stacked" else [()] * len(outcomes)
    chosen = {
        name: given.get(name) or file_label(table, own) or name for name, own in zip(outcomes, columns, strict=True)
    }
    texts = list(chosen.values())
    labels = {name: text for name, text in chosen.items() if text != name and (name in given or texts.count(text) == 1)}
    printed = [labels.get(name, name) for name in outcomes]
    if twice := [text for text in given.values() if printed.count(text) > 1]:
        raise InputError(f"With these {option('labels')}, two outcomes would be called {twice[0]!r}. Make them differ.")
    return labels if len(set(printed)) == len(printed) else dict(given)


def time_label(table: Table, found: Measurements, time: Sequence[str], clock: Clock) -> str:
    """The file's label where it describes the numbers that are used, which it does not for dates or visits."""
    if clock.since:
        return f"{clock.unit} since {clock.since}"
    if clock.visits:
        return "time"
    name = time[0] if len(set(time)) == 1 else "time"
    if found.time_unit:
        return f"{name} in {found.time_unit}"
    return file_label(table, [column for columns in found.time_columns for column in columns]) or name


def file_label(table: Table, columns: Sequence[str]) -> str | None:
    """What the labels of one variable's columns have in common, if that can name an axis."""
    labels = [table.variable(column).label for column in dict.fromkeys(columns) if column in table.columns]
    labels = list(dict.fromkeys(labels))
    if not labels or not all(labels):
        return None
    text = labels[0] if len(labels) == 1 else _in_common(labels)
    usable = len(text) <= _LONGEST_LABEL and re.search(r"[^\W\d]{2}|[^\x00-\xff]", text)
    return text if usable else None


def _in_common(labels: list[str]) -> str:
    """The words before and after those that name the wave; nothing if more than a few words differ."""
    parts = [re.findall(r"\w+|\W", text) for text in labels]
    head = _shared_start(parts)
    tail = _shared_start([words[len(head) :][::-1] for words in parts])[::-1]
    if any(sum(map(str.isalnum, words[len(head) : len(words) - len(tail)])) > 3 for words in parts):
        return ""
    before = re.sub(_BEFORE_WAVE, "", "".join(head), flags=re.IGNORECASE)
    after = re.sub(_AFTER_WAVE, "", "".join(tail), flags=re.IGNORECASE)
    # In "Age at visit 1" the first word is the variable, and in "Age 7 reading" it is not.
    text = tidy(f"{before} {after}") or next((word for word in head[:1] if word.casefold() == "age"), "")
    return text + ")" * (text.count("(") - text.count(")"))


def _shared_start(parts: list[list[str]]) -> list[str]:
    return [words[0] for words in takewhile(lambda words: len(set(words)) == 1, zip(*parts, strict=False))]
