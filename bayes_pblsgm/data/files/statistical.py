"""SPSS, Stata and SAS files, with what they record about each variable."""

import re
from pathlib import Path
from typing import Any

import pandas as pd
import pyreadstat

from bayes_pblsgm.data import limits
from bayes_pblsgm.data.files.metadata import Calendar, Described, Variable
from bayes_pblsgm.data.names import tidy
from bayes_pblsgm.errors import InputError

_READERS = {".zsav": "sav", ".xpt": "xport"}  # Those that are not named after the extension.
_SAS_AND_STATA_EPOCH = "1960-01-01"
_STATA_STEPS = {"c": "milliseconds", "d": "days", "w": "weeks", "m": "months", "q": "quarters", "h": "half-years"}
_SPSS_DATE = r"[AEJS]?DATE|DATETIME|YMDHMS|QYR|MOYR|WKYR"
_SAS_DATE = (
    r"DATE|(DDMMYY|MMDDYY|YYMMDD|MMYY|YYMM|YYQR?)[BCDNPS]?|MONYY|YYMON|(WEEK|WORD)DAT[EX]|(YY)?WEEK[UVW]|WEEKDAY"
    r"|DAY|DOWNAME|MONTH|MONNAME|QTRR?|YEAR|JULDAY|JULIAN|PDJUL[GI]|NENGO|MINGUO|H(EB)?DATE|NLDATE\w*"
    r"|[A-Z]{3}DF(DD|DE|DN|DWN|MN|MY|WDX|WKX)|(B|E|IS)8601DA"
)
_SAS_DATETIME = (
    r"DATETIME|DATEAMPM|MDYAMPM|DT(DATE|MONYY|WKDATX|YEAR|YYQC)|NLDATM\w*|[A-Z]{3}DFDT|(B|E|IS)8601(D[NTXZ]|LX)"
)
_SAS_CLOCK = r"TIME|TIMEAMPM|TOD|HHMM|HOUR|MMSS|NLTIM(E|AP)|(B|E|IS)8601(T[MXZ]|LZ)"
# A clock format can hide a date. Values more than ten years after the epoch are taken as dates.
_LONGEST_DURATION = 10 * 365 * 86400


def read_statistical(path: Path, encoding: str | None) -> Described:
    """Read the file. User-missing and extended missing values become NaN, and dates stay numbers."""
    suffix = path.suffix.lower()
    # pyreadstat would read a second data set's headers as rows of numbers.
    if suffix == ".xpt" and path.read_bytes().count(b"HEADER RECORD*******MEMB") > 1:
        raise InputError(f"{path.name} holds several data sets. Export the one to be fitted on its own.")
    # It takes iconv's spelling of Python's encodings, knows only some date formats, and wraps durations at 24 hours.
    options = {"encoding": encoding and encoding.replace("_", "-"), "disable_datetime_conversion": True}
    read = getattr(pyreadstat, f"read_{_READERS.get(suffix, suffix[1:])}")
    limits.check_rows(read(str(path), metadataonly=True, **options)[1].number_rows or 0)
    frame, metadata = read(str(path), **options)
    variables = {}
    for name in frame.columns:
        unit = calendar = None
        if frame[name].dtype.kind in "iuf":
            display = metadata.original_variable_types.get(name) or ""
            frame[name], unit, calendar = _time_scale(suffix, display, frame[name])
        labels = metadata.variable_value_labels.get(name, {})
        variables[name] = Variable(
            label=tidy(metadata.column_names_to_labels.get(name) or ""),
            # Stata's labels of .a to .z have letters as keys.
            value_labels={float(value): tidy(text) for value, text in labels.items() if not isinstance(value, str)},
            bits=_bits(suffix, metadata, name),
            unit=unit,
            calendar=calendar,
        )
    return frame, variables


def _bits(suffix: str, metadata: Any, name: str) -> int:
    """A column's stored precision in bits. pyreadstat widens every number to double precision, which hides it."""
    if metadata.readstat_variable_types[name] == "float":
        return 24
    width = metadata.variable_storage_width[name]
    if suffix in (".sas7bdat", ".xpt") and 2 <= width < 8:
        return 8 * width - (8 if suffix == ".xpt" else 11)
    return 53


def _time_scale(suffix: str, display: str, numbers: pd.Series) -> tuple[pd.Series, str | None, Calendar | None]:
    """The numbers, with their unit if the display format shows a duration, or their calendar if it shows a date."""
    if suffix == ".dta":
        found = re.match(r"%-?(?:t([cCdwmqhy])|d)(.*)", display)
        if not found:
            return numbers, None, None
        kind = (found[1] or "d").lower()
        shows_clock = kind == "c" and found[2] and not re.search(r"[CcYyJjNnDd]|[Mm]on", found[2])
        if shows_clock and numbers.abs().max() / 1000 < _LONGEST_DURATION:
            return numbers / 1000, "seconds", None
        if kind == "y":
            return numbers, None, Calendar("0000-01-01", "years")
        return numbers, None, Calendar(_SAS_AND_STATA_EPOCH, _STATA_STEPS[kind])
    name = re.sub(r"\d*\.?\d*$", "", display.upper())
    if suffix in (".sav", ".zsav"):
        calendar = Calendar("1582-10-14", "seconds") if re.fullmatch(_SPSS_DATE, name) else None
        return numbers, "seconds" if re.fullmatch("[DM]?TIME", name) else None, calendar
    if re.fullmatch(_SAS_CLOCK, name) and numbers.abs().max() < _LONGEST_DURATION:
        return numbers, "seconds", None
    if re.fullmatch(f"{_SAS_DATETIME}|{_SAS_CLOCK}", name):
        return numbers, None, Calendar(_SAS_AND_STATA_EPOCH, "seconds")
    return numbers, None, Calendar(_SAS_AND_STATA_EPOCH, "days") if re.fullmatch(_SAS_DATE, name) else None
