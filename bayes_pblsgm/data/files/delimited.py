"""Text files: their encoding, separator and header."""

import codecs
import csv
import io
import re
from collections.abc import Iterable, Iterator, Sequence
from itertools import islice

import pandas as pd
import pyarrow
import pyarrow.csv

from bayes_pblsgm.data.files.table import Table
from bayes_pblsgm.data.limits import check_rows
from bayes_pblsgm.data.messages import Remarks, count, listing, option
from bayes_pblsgm.data.names import count_matches
from bayes_pblsgm.errors import InputError

HEADER_SEARCH_ROWS = 60
# In order of preference; a space stands for any run of spaces and tabs.
_SEPARATORS = ("\t", ";", ",", "|", " ")
# UTF-32 comes first because its mark begins with UTF-16's.
_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8",
}


def read_delimited(
    raw: bytes, wanted: Sequence[str], names: Sequence[str], encoding: str | None, remarks: Remarks
) -> Table:
    """Every cell as text. The header is the line with most of the `wanted` names, unless `names` is given."""
    content = _as_utf8(raw, encoding)
    check_rows(content.count(b"\n") - HEADER_SEARCH_ROWS)
    head = [line.decode() for line in islice(io.BytesIO(content), HEADER_SEARCH_ROWS)]
    try:
        if names:
            separator, skipped, header = _separator_for(head, len(names)), 0, list(names)
        else:
            separator, skipped, header = _find_header(head, wanted)
        body = content[len("".join(head[:skipped]).encode()) :]
        frame = _parse_if_plain(body, separator, len(header))
        if frame is None:
            even = _even_rows(body, separator, len(header), skipped, remarks)
            frame = _parse(even, ",", len(header))
    except csv.Error as error:
        raise InputError(f"The file cannot be read as a table ({error}). Check its quotation marks.") from None
    return Table(frame.set_axis(header, axis="columns"), typed=False, separator=separator)


def _as_utf8(raw: bytes, encoding: str | None) -> bytes:
    """UTF-8 with plain line ends.

    Bytes of an unknown code page become U+FFFD, which is refused later only if the model needs that cell.
    """
    marked = next((name for mark, name in _BYTE_ORDER_MARKS.items() if raw.startswith(mark)), None)
    encoding = marked or encoding
    start = raw[:2000]
    if encoding is None and start.count(0) > len(start) / 4:
        encoding = "utf-16-le" if start[1::2].count(0) > start[::2].count(0) else "utf-16-be"
    if encoding or not raw.isascii():
        try:
            text = raw.decode(encoding) if encoding else raw.decode(errors="replace")
        except (LookupError, UnicodeError) as error:
            raise InputError(f"The file is not {encoding} text ({error}). Set {option('encoding')}.") from None
        raw = text.lstrip("\ufeff").encode()
    if b"\0" in raw:
        raise InputError("The file is not a text table. Give it the extension of its format, or save it as CSV.")
    if b"\r" in raw:
        raw = raw.replace(b"\r\n", b"\n").replace(b"\r", b"\n")
    # DOS programs end a file with Ctrl-Z.
    raw = raw.removesuffix(b"\x1a")
    if not raw or raw.isspace():
        raise InputError("The file is empty.")
    return raw


def _split(lines: Iterable[str], separator: str, strict: bool = False) -> Iterator[list[str]]:
    if separator == " ":
        lines = (line.replace("\t", " ").strip() for line in lines)
    return csv.reader(lines, delimiter=separator, skipinitialspace=True, strict=strict)


def _find_header(head: list[str], wanted: Sequence[str]) -> tuple[str, int, list[str]]:
    """The separator, the number of lines up to the end of the header, and the column names."""
    best: tuple[tuple[float, bool, bool], str, int, list[str]] | None = None
    for separator in _SEPARATORS:
        rows = [next(_split([line], separator), []) for line in head]
        widths = [len(row) for row in rows if any(row)] or [0]
        usual = max(widths[::-1], key=widths.count)
        for line, row in enumerate(rows):
            # A title can mention the names too, but it is seldom as wide as the data.
            score = (count_matches(row, wanted), len(row) == usual > 1, len(row) > 1)
            if best is None or score > best[0]:
                best = (score, separator, line, row)
    assert best is not None
    _, separator, line, _ = best
    # A quoted name can hold a line break.
    header = next(_split(head[line:], separator), [])
    return separator, line + 1 + sum(name.count("\n") for name in header), header


def _separator_for(head: list[str], width: int) -> str:
    first = next((line for line in head if line.strip()), "")
    widths = {separator: len(next(_split([first], separator), [])) for separator in _SEPARATORS}
    if width not in widths.values():
        raise InputError(
            f"{option('column_names')} has {count(width, 'name')}, but the first line has "
            f"{count(max(widths.values()), 'value')}. Name every column, in order."
        )
    return next(separator for separator in _SEPARATORS if widths[separator] == width)


def _parse_if_plain(body: bytes, separator: str, width: int) -> pd.DataFrame | None:
    """The fast path. None for uneven rows, and for the doubtful quotation marks that Arrow overlooks."""
    quotes = body.count(b'"')
    if separator == " " or quotes % 2 or (quotes and f'{separator} "'.encode() in body):
        return None
    try:
        frame = _parse(body, separator, width)
    except pyarrow.ArrowInvalid:
        return None
    # A line break in a cell can be a quotation mark left open, which has swallowed rows.
    if quotes and any(cells.str.contains("\n", regex=False).any() for _, cells in frame.items()):
        return None
    return frame


def _parse(body: bytes, separator: str, width: int) -> pd.DataFrame:
    names = [str(position) for position in range(width)]
    return pyarrow.csv.read_csv(
        pyarrow.BufferReader(body or b"\n"),
        pyarrow.csv.ReadOptions(column_names=names, use_threads=False, block_size=1 << 24),
        pyarrow.csv.ParseOptions(delimiter=separator, newlines_in_values=True),
        pyarrow.csv.ConvertOptions(column_types=dict.fromkeys(names, pyarrow.large_string())),
    ).to_pandas()


def _even_rows(body: bytes, separator: str, width: int, skipped: int, remarks: Remarks) -> bytes:
    """The rows as CSV with `width` cells each."""
    text = body.decode()
    if separator != " ":
        text = re.sub(rf'" +(?=[{separator}\n])', '"', text)
    output = io.StringIO()
    writer = csv.writer(output)
    short = []
    for line, row in enumerate(_split(io.StringIO(text), separator, strict=True), skipped + 1):
        if not "".join(row).strip():
            continue
        # R's write.table puts a row name before each row, and no name above it.
        if len(row) == width + 1 and row[-1] and separator in " \t" and text.startswith('"'):
            row = row[1:]
        # Without separators to count, nothing tells which cell of a short row is the absent one.
        if "".join(row[width:]).strip() or (len(row) < width and separator == " "):
            fix = "Write missing values as NA or a dot" if len(row) < width else "Quote cells with separators"
            raise InputError(
                f"Line {line}, which begins with {row[0][:30]!r}, has {count(len(row), 'cell')} where "
                f"{width} are expected. {fix}, and remove lines that are not data."
            )
        if len(row) < width:
            short.append(line)
        writer.writerow(row[:width] + [""] * (width - len(row)))
    if short:
        remarks.warnings.append(
            f"Found {count(len(short), 'line')} with fewer than {width} cells (line {listing(short)}). "
            "The last cells were taken as missing: check that none is absent from the middle."
        )
    return output.getvalue().encode()
