"""Match the names that the user typed to the columns of a table."""

import difflib
import re
import unicodedata
from collections.abc import Sequence

from bayes_pblsgm.data.layout.wave_names import by_marker, by_pattern, by_prefix
from bayes_pblsgm.data.messages import listing, option
from bayes_pblsgm.errors import InputError

HEADER_SEARCH_ROWS = 60


def tidy(name: object) -> str:
    """A name without stray spaces or invisible marks, its accents in one Unicode form."""
    text = str(name)
    if not text.isascii():
        text = unicodedata.normalize("NFC", re.sub("[\ufeff\u200b]", "", text))
    return " ".join(text.split())


def count_matches(cells: Sequence[str], wanted: Sequence[str]) -> float:
    """How many `wanted` names or patterns are among `cells`, as a column or as the name of numbered ones."""
    names = [tidy(cell).casefold() for cell in cells]
    total = 0.0
    for name in map(tidy, wanted):
        numbered = by_pattern(name) if "*" in name else by_prefix(name)
        if name.casefold() in names or any(map(numbered.fullmatch, names)):
            total += 1
        elif any(map(by_marker(name).fullmatch, names)):
            total += 0.5
    return total


def find_column(columns: Sequence[str], name: str) -> str | None:
    """The column called `name`; letter case matters only where it tells two columns apart."""
    name = tidy(name)
    found = [column for column in columns if column == name]
    found = found or [column for column in columns if column.casefold() == name.casefold()]
    if len(found) > 1:
        raise InputError(f"More than one column is called {name!r}: {listing(found)}. Rename all but one.")
    return found[0] if found else None


def require_column(columns: Sequence[str], name: str, role: str) -> str:
    column = find_column(columns, name)
    if column is None:
        raise InputError(f"There is no column {name!r} for {role}. {describe_columns(columns, name)}")
    return column


def describe_columns(columns: Sequence[str], missed: str) -> str:
    """The columns that exist, and the likeliest reason that `missed` is not among them."""
    text = f"The columns are: {listing((column[:40] for column in columns if column), 40)}."
    if not missed.isascii() and not all(map(str.isascii, columns)):
        text += f" If their letters look wrong, name the file's code page with {option('encoding')}."
    if sum(bool(re.fullmatch(r"[-+\d.,*]+", column)) for column in columns) > len(columns) / 2:
        return f"{text} If the file has no header, name its columns with {option('column_names')}."
    close = difflib.get_close_matches(missed, columns, n=1)
    return f"{text} Did you mean {close[0]!r}?" if close else text
