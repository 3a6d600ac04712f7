"""Match the names that the user typed to the columns of a table."""

import difflib
import re
import unicodedata
from collections.abc import Sequence

from bayes_pblsgm.data.messages import listing, option
from bayes_pblsgm.errors import InputError

UNDECODED = "\ufffd"
ENCODING_FIX = (
    "The file is not UTF-8, and a file does not record its code page. Save it as UTF-8, or name the code "
    f"page, such as {option('encoding', 'cp1252')} for Western European Windows."
)


def tidy(name: object) -> str:
    """A name without stray spaces or invisible marks, its accents in one Unicode form."""
    visible = re.sub("[\ufeff\u200b]", "", str(name))
    return " ".join(unicodedata.normalize("NFC", visible).split())


def _wave_pattern(prefix: str, ending: str = "") -> re.Pattern[str]:
    return re.compile(rf"({re.escape(tidy(prefix))})[_. -]?(\d+){ending}", re.IGNORECASE)


def count_matches(cells: Sequence[str], wanted: Sequence[str]) -> int:
    """How many `wanted` names are among `cells`, as a column or as the prefix of a numbered one."""
    names = [tidy(cell).casefold() for cell in cells]
    return sum(tidy(name).casefold() in names or any(map(_wave_pattern(name).fullmatch, names)) for name in wanted)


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


def find_waves(columns: Sequence[str], prefix: str) -> dict[int, str]:
    """Wave number -> column, for names such as R1, R_1, R.1 and R01."""
    found = [match for match in map(_wave_pattern(prefix).fullmatch, columns) if match]
    if len({int(match[2]) for match in found}) < len(found):
        # T1 beside t1: these are two variables, so the case that was typed decides.
        found = [match for match in found if match[1] == tidy(prefix)] or found
    if len({match[0].endswith("-" + match[2]) for match in found}) > 1:
        raise InputError(
            f"Only some of the columns {listing(match[0] for match in found)} have a hyphen, which could be "
            "a minus sign. Number the waves upwards from 0 or 1."
        )
    waves: dict[int, str] = {}
    for match in found:
        wave = int(match[2])
        if wave in waves:
            raise InputError(
                f"Columns {waves[wave]!r} and {match[0]!r} could both be wave {wave} of {prefix!r}. "
                "Rename or remove one."
            )
        waves[wave] = match[0]
    return waves


def find_near_waves(columns: Sequence[str], prefix: str) -> list[str]:
    """Columns such as R3a or R2.5, which look like a wave that would otherwise be overlooked."""
    waves = find_waves(columns, prefix)
    found = map(_wave_pattern(prefix, r"(\D.*)").fullmatch, columns)
    return [match[0] for match in found if match and (int(match[2]) not in waves or re.match(r"\.\d", match[3]))]


def describe_columns(columns: Sequence[str], missed: str) -> str:
    """The columns that exist, and the likeliest reason that `missed` is not among them."""
    text = f"The columns are: {listing((column[:40] for column in columns if column), 40)}."
    if any(UNDECODED in column for column in columns):
        return f"{text} {ENCODING_FIX}"
    if sum(bool(re.fullmatch(r"[-+\d.,*]+", column)) for column in columns) > len(columns) / 2:
        return f"{text} If the file has no header, name its columns with {option('column_names')}."
    close = difflib.get_close_matches(missed, columns, n=1)
    return f"{text} Did you mean {close[0]!r}?" if close else text
