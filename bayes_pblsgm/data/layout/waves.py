"""The columns that hold a variable's waves in wide data."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal

from bayes_pblsgm.data.layout.wave_names import by_marker, by_pattern, by_prefix, find_families, pattern_of
from bayes_pblsgm.data.messages import listing, option
from bayes_pblsgm.data.names import describe_columns, require_column, tidy
from bayes_pblsgm.errors import InputError

# A pattern, or a column for each wave, empty where the variable was not measured.
Stated = str | list[str]


@dataclass(frozen=True)
class Waves:
    """One variable's columns, in the file's order unless they were listed.

    Attributes
    ----------
    columns : mapping
        Wave -> column. A wave is the number in the name, or the position in a list.
    pattern : str
        The names, with an asterisk for the number; empty for a list.
    """

    name: str
    columns: dict[int, str]
    found_by: Literal["prefix", "pattern", "list"]
    pattern: str = ""

    def column(self, wave: int) -> str:
        """The column of a wave, or what it would be called."""
        return self.columns.get(wave, self.pattern.replace("*", str(wave)))


def find_waves(columns: Sequence[str], name: str, stated: Stated | None = None) -> Waves | None:
    """The waves that were stated, or else those whose names leave no doubt. None if there are neither."""
    if isinstance(stated, list):
        role = f"a wave of {name!r}"
        return Waves(name, {i: require_column(columns, text, role) for i, text in enumerate(stated) if text}, "list")
    if stated:
        if waves := _numbered(columns, name, by_pattern(tidy(stated)), "pattern"):
            return waves
        raise InputError(
            f"No column is {stated!r} with a number in place of the asterisk. {describe_columns(columns, stated)}"
        )
    if waves := _numbered(columns, name, by_prefix(tidy(name)), "prefix"):
        return waves
    marked = find_families(list(filter(by_marker(tidy(name)).fullmatch, columns)))
    # Of two families, such as score_6m and score_2y, either or both could be meant.
    return _numbered(columns, name, by_pattern(*marked), "pattern") if len(marked) == 1 else None


def _numbered(
    columns: Sequence[str], name: str, naming: re.Pattern[str], found_by: Literal["prefix", "pattern"]
) -> Waves | None:
    found = [match for match in map(naming.fullmatch, columns) if match]
    if len({int(match[1]) for match in found}) < len(found):
        # T1 beside t1: these are two variables, so the case that was typed decides.
        found = [match for match in found if re.fullmatch(naming.pattern, match[0])] or found
    if len({match[0].endswith("-" + match[1]) for match in found}) > 1:
        raise InputError(
            f"Only some of the columns {listing(match[0] for match in found)} have a hyphen, which could be "
            f"a minus sign. List them in order of time with {option('wave_columns')}."
        )
    waves: dict[int, str] = {}
    for match in found:
        wave = int(match[1])
        if wave in waves:
            raise InputError(
                f"Columns {waves[wave]!r} and {match[0]!r} could both be wave {wave} of {name!r}. "
                f"Rename or remove one, or say which are its waves with {option('wave_columns')}."
            )
        waves[wave] = match[0]
    return Waves(name, waves, found_by, pattern_of(found[0])) if found else None
