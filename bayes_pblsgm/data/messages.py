"""Wording shared by the errors, notes and warnings about data."""

import re
import shlex
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field


@dataclass
class Remarks:
    """Messages collected while reading data: `notes` state facts, and `warnings` flag possible mistakes."""

    notes: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)


def option(name: str, value: object = None) -> str:
    """An option as Python and command-line users type it: ``decimal=',' (--decimal ,)``."""
    flag = "--" + name.replace("_", "-")
    if value is None:
        return f"{name}= ({flag})"
    if value is True:
        return f"{name}=True ({flag})"
    if isinstance(value, Mapping):
        items = {key: ",".join(item) if isinstance(item, list) else item for key, item in value.items()}
        words = [key if item is None else f"{key}={item}" for key, item in items.items()]
    else:
        words = [str(word) for word in (value if isinstance(value, list) else [value])]
    if any(re.match(r"-(?!\d*\.?\d+$).", word) for word in words):
        # On its own, a word such as -inf would be taken for a flag. argparse drops a bare --, even after =.
        words = [" --" if word == "--" else word for word in words]
        return f"{name}={value!r} ({' '.join(f'{flag}={_quoted(word)}' for word in words)})"
    return f"{name}={value!r} ({flag} {' '.join(map(_quoted, words))})"


def _quoted(word: str) -> str:
    """Double quotes where they will do, since they are the only ones that Windows' cmd knows."""
    if re.fullmatch(r"[\w%+=:,./-]+", word):
        return word
    return shlex.quote(word) if re.search(r'["$`\\]|!.', word) else f'"{word}"'


def listing(items: Iterable[object], most: int = 8) -> str:
    """The first few items, and how many more there are."""
    words = [str(item) for item in items]
    rest = f" and {len(words) - most:,} more" if len(words) > most else ""
    return ", ".join(words[:most]) + rest


def distinct(labels: Iterable[str]) -> list[str]:
    """The labels with a number after any repeat. Users' own names can make two labels of a table coincide."""
    found: dict[str, None] = {}
    for label in labels:
        numbered = (f"{label} ({number})" for number in range(2, len(found) + 3))
        found[next(x for x in numbered if x not in found) if label in found else label] = None
    return list(found)


def listed(items: Sequence[str]) -> str:
    """``a, b and c``."""
    return f"{', '.join(items[:-1])} and {items[-1]}" if len(items) > 1 else "".join(items)


def count(number: int, noun: str) -> str:
    """``1 person``, ``2,000 people``, ``3 values``."""
    plural = "people" if noun == "person" else noun + "s"
    return f"{number:,} {noun if number == 1 else plural}"


def share(part: int, whole: int) -> str:
    """``10.4%``, and never 0.0% for something that is there."""
    return "under 0.1%" if 0 < 1000 * part < whole else f"{part / whole:.1%}"
