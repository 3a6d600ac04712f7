"""Text files: their separator and header."""

import csv
import io
import math
import re
from collections.abc import Iterable, Iterator, Sequence
from itertools import batched, chain, islice

import pandas as pd
from charset_normalizer import from_bytes

from bayes_pblsgm.data.files.table import Table
from bayes_pblsgm.data.limits import check_rows
from bayes_pblsgm.data.messages import Remarks, count, listing, option
from bayes_pblsgm.data.names import HEADER_SEARCH_ROWS, count_matches
from bayes_pblsgm.errors import InputError

# In order of preference; a space stands for any run of spaces and tabs.
_SEPARATORS = ("\t", ";", ",", "|", " ")
# A table of numbers has too few letters to tell one code page from another, so only the commonest is a candidate.
_ENCODINGS = ["utf_8", "utf_16", "utf_32", "utf_16_le", "utf_16_be", "cp1252", "latin_1"]
_ROWS_AT_ONCE = 50_000  # As Python's lists, they take ten times the memory.


def read_delimited(
    raw: bytes, wanted: Sequence[str], names: Sequence[str], encoding: str | None, remarks: Remarks
) -> Table:
    """Every cell as text. The header is the line with most of the `wanted` names, unless `names` is given."""
    text = _decode(raw, encoding, remarks).removesuffix("\x1a")  # DOS programs end a file with Ctrl-Z.
    if "\0" in text or (b"\0" in raw and len(text.splitlines()) < 2):  # Any bytes can pass for UTF-16.
        raise InputError("The file is not a text table. Give it the extension of its format, or save it as CSV.")
    if not text.strip():
        raise InputError("The file is empty.")
    check_rows(text.count("\n") - HEADER_SEARCH_ROWS)
    lines = io.TextIOWrapper(io.BytesIO(text.encode()), "utf-8")
    head = list(islice(lines, HEADER_SEARCH_ROWS))
    try:
        separator, skipped, header = _without_header(head, names) if names else _find_header(head, wanted)
        rows = _even_rows(chain(head[skipped:], lines), separator, len(header), skipped, remarks)
        parts = [pd.DataFrame(some, columns=header, dtype="str") for some in batched(rows, _ROWS_AT_ONCE)]
    except csv.Error as error:
        raise InputError(f"The file cannot be read as a table ({error}). Check its quotation marks.") from None
    return Table(pd.concat(parts) if parts else pd.DataFrame(), typed=False, separator=separator)


def _decode(raw: bytes, encoding: str | None, remarks: Remarks) -> str:
    if encoding:
        try:
            return raw.decode(encoding)
        except UnicodeError as error:
            raise InputError(f"The file is not {encoding} text ({error}). Correct {option('encoding')}.") from None
    # Bytes that are valid UTF-8 are seldom so by chance, however odd the text. UTF-16 has no such guarantee.
    matches = from_bytes(raw, cp_isolation=_ENCODINGS, threshold=math.inf, preemptive_behaviour=False)
    best = min(matches, key=lambda match: match.encoding != "utf_8" or b"\0" in raw)
    if not best.encoding.startswith("utf") and raw:
        remarks.notes.append(
            f"The file was read as Western European text. If letters look wrong, give {option('encoding')}."
        )
    return str(best)


def _split(lines: Iterable[str], separator: str, strict: bool = False) -> Iterator[list[str]]:
    if separator == " ":
        lines = (line.replace("\t", " ").strip() for line in lines)
    else:
        lines = (re.sub(rf'" +(?=[{separator}\n])', '"', line) if '" ' in line else line for line in lines)
    return csv.reader(lines, delimiter=separator, skipinitialspace=True, strict=strict)


def _find_header(head: list[str], wanted: Sequence[str]) -> tuple[str, int, list[str]]:
    """The separator, the number of lines up to the end of the header, and the column names."""
    scores = {}
    for separator in _SEPARATORS:
        rows = [next(_split([line], separator), []) for line in head]
        widths = [len(row) for row in rows if any(row)] or [0]
        usual = max(widths[::-1], key=widths.count)
        for line, row in enumerate(rows):
            # A title can mention the names too, but it is seldom as wide as the data.
            scores[separator, line] = (count_matches(row, wanted), len(row) == usual > 1, len(row) > 1)
    separator, line = max(scores, key=scores.__getitem__)
    # A quoted name can hold a line break.
    header = next(_split(head[line:], separator), [])
    return separator, line + 1 + sum(name.count("\n") for name in header), header


def _without_header(head: list[str], names: Sequence[str]) -> tuple[str, int, list[str]]:
    first = next((line for line in head if line.strip()), "")
    widths = {separator: len(next(_split([first], separator), [])) for separator in _SEPARATORS}
    if len(names) not in widths.values():
        raise InputError(
            f"{option('column_names')} has {count(len(names), 'name')}, but the first line has "
            f"{count(max(widths.values()), 'value')}. Name every column, in order."
        )
    return next(separator for separator in _SEPARATORS if widths[separator] == len(names)), 0, list(names)


def _even_rows(lines: Iterable[str], separator: str, width: int, skipped: int, remarks: Remarks) -> Iterator[list[str]]:
    """The rows that are not empty, with `width` cells each."""
    short, first = [], next(lines := iter(lines), "")
    # R's write.table puts a quoted row name before each row, and no name above it.
    has_row_names = separator in " \t" and first.startswith('"')
    for line, row in enumerate(_split(chain([first], lines), separator, strict=True), skipped + 1):
        if len(row) == width:
            yield row
        elif has_row_names and len(row) == width + 1 and row[-1]:
            yield row[1:]
        elif "".join(row).strip():
            # Without separators to count, nothing tells which cell of a short row is the absent one.
            if "".join(row[width:]).strip() or (len(row) < width and separator == " "):
                fix = "Write missing values as NA or a dot" if len(row) < width else "Quote cells with separators"
                raise InputError(
                    f"Line {line}, which begins with {row[0][:30]!r}, has {count(len(row), 'cell')} where "
                    f"{width} are expected. {fix}, and remove lines that are not data."
                )
            short += [line] if len(row) < width else []
            yield row[:width] + [""] * (width - len(row))
    if short:
        remarks.warnings.append(
            f"Found {count(len(short), 'line')} with fewer than {width} cells (line {listing(short)}). "
            "The last cells were taken as missing: check that none is absent from the middle."
        )
