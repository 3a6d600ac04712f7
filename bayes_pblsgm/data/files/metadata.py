"""What a file records about a column beside its cells."""

from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np
import pandas as pd

SECONDS_IN = {
    "seconds": 1.0,
    "minutes": 60.0,
    "hours": 3600.0,
    "days": 86400.0,
    "weeks": 7 * 86400.0,
    "months": 365.25 / 12 * 86400,
    "years": 365.25 * 86400,
}
_MONTHS_IN = {"months": 1, "quarters": 3, "half-years": 6, "years": 12}


@dataclass(frozen=True)
class Calendar:
    """How numbers stand for dates: they count `step` from `epoch`."""

    epoch: str
    step: str

    @property
    def counts_periods(self) -> bool:
        """Whether it numbers weeks or longer periods, which are a usable scale of time as they are."""
        return self.step == "weeks" or self.step in _MONTHS_IN

    def dates(self, numbers: np.ndarray) -> np.ndarray:
        """(row,) dates, a period as its first day."""
        if self.step in _MONTHS_IN:
            return self._after_months(numbers * _MONTHS_IN[self.step])
        if self.step == "weeks":
            # Stata's years have 52 weeks each, the last of them longer.
            return self._after_months(numbers // 52 * 12) + (numbers % 52 * 7).astype("timedelta64[D]")
        seconds = numbers / 1000 if self.step == "milliseconds" else numbers * SECONDS_IN[self.step]
        return np.datetime64(self.epoch, "us") + np.round(seconds * 1e6).astype("timedelta64[us]")

    def _after_months(self, months: np.ndarray) -> np.ndarray:
        return (np.datetime64(self.epoch, "M") + months.astype("timedelta64[M]")).astype("datetime64[us]")


@dataclass(frozen=True)
class Variable:
    """A column's name for print, the names of its values, and how they are stored.

    Attributes
    ----------
    bits : int
        The precision in which its numbers were stored: 24 for Stata's float.
    unit : str or None
        The unit of a duration: a key of `SECONDS_IN`.
    calendar : Calendar or None
        The calendar of dates that are stored as numbers.
    """

    label: str = ""
    value_labels: Mapping[float, str] = field(default_factory=dict)
    bits: int = 53
    unit: str | None = None
    calendar: Calendar | None = None


# A table as a reader gives it, before its column names are tidied.
Described = tuple[pd.DataFrame, dict[str, Variable]]


def is_code(numbers: np.ndarray, codes: np.ndarray, bits: int = 53) -> np.ndarray:
    """Mask of the numbers that are one of `codes`, as they would have been stored in `bits` of precision."""
    found = np.isin(numbers, codes)
    for code in codes[np.isfinite(codes)]:
        if bits < 53 and (code % 1 or abs(code) > 2**bits):
            found |= np.abs(numbers - code) <= abs(code) * 2.0 ** ((4 if code % 1 else 1) - bits)
        elif code % 1:
            # A program can widen single precision before it saves.
            found |= numbers == float(np.float32(code))
    return found


def as_typed(number: float) -> int | float:
    """The number as it was entered, before single precision made -9.9 into -9.899999618530273."""
    short = float(f"{number:.6g}")
    if number % 1 == 0:
        return int(number)
    return short if is_code(np.array([number]), np.array([short]))[0] else float(number)
