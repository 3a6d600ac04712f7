"""The data frames and matrices in an R file, with what their classes say about each column."""

import warnings
from collections.abc import Iterator, Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import rdata

from bayes_pblsgm.data.files.metadata import SECONDS_IN, Calendar, Described, Variable
from bayes_pblsgm.data.names import tidy
from bayes_pblsgm.errors import InputError

_UNITS = {"secs": "seconds", "mins": "minutes", "hours": "hours", "days": "days", "weeks": "weeks"}
_UNREADABLE = NotImplementedError, KeyError, RecursionError, AssertionError, TypeError, ValueError


class _Object(NamedTuple):
    """An R object as rdata converts it, with its attributes if it has a class."""

    value: Any
    attributes: Mapping[str, Any] = {}

    def get(self, name: str) -> list[Any]:
        return np.asarray(self.attributes.get(name, [])).tolist()


class _EveryClass(dict[str | bytes, Any]):
    """rdata's own constructors would drop the attributes that give numbers a meaning."""

    def get(self, *_: object) -> Any:
        return _Object


def _sequence(state: Any) -> tuple[Any, np.ndarray]:
    """rdata's own expansion of 40:1 is two values short."""
    length, start, step = state.value
    return rdata.parser.DEFAULT_ALTREP_MAP[b"compact_intseq"](state)[0], (start + step * np.arange(length)).astype("i4")


def read_r(path: Path, encoding: str | None) -> dict[str, Described]:
    """Name -> table, for a lone one or for those in a workspace or a list."""
    objects, sequences = dict[str, Any](), {**rdata.parser.DEFAULT_ALTREP_MAP, b"compact_intseq": _sequence}
    # rdata warns about extensions and unmarked encodings, which have no bearing on values.
    with warnings.catch_warnings(action="ignore", category=UserWarning), suppress(*_UNREADABLE):
        parsed = rdata.parser.parse_file(path, altrep_constructor_dict=sequences)
        encoding, rest = encoding or parsed.extra.encoding or "utf-8", parsed.object
        convert = rdata.conversion.SimpleConverter(_EveryClass(), default_encoding=encoding).convert
        if rest.info.type.name != "LIST":
            top = convert(rest)
            objects = dict(_members(top)) if isinstance(top, dict | list) else {path.stem: top}
        while rest.tag:  # One at a time, since rdata fails on a workspace's functions.
            with suppress(*_UNREADABLE):
                objects[convert(rest.tag)] = convert(rest.value[0])
            rest = rest.value[1]
    tables = {name: _table(item) for name, item in objects.items() if _is_table(item)}
    if not tables:
        raise InputError(
            f"Cannot read a data frame or a matrix from {path}. In R, save one on its own, with only the columns "
            'that are needed: saveRDS(d[c("id", "age", "score")], "data.rds").'
        )
    return tables


def _members(items: dict[str, Any] | list[Any]) -> Iterator[tuple[str, Any]]:
    """Those of an R list. Without names, they have their positions, from 1."""
    return ((tidy(name), x) for name, x in (items.items() if isinstance(items, dict) else enumerate(items, 1)))


def _is_table(item: Any) -> bool:
    return "data.frame" in item.get("class") if isinstance(item, _Object) else getattr(item, "ndim", 0) == 2


def _table(item: Any) -> Described:
    """A matrix without names has the columns V1, V2, ..., as R's as.data.frame gives it."""
    columns = list(_columns("" if isinstance(item, _Object) or _headings(item) else "V", item))
    frame = pd.DataFrame({position: pd.Series(cells) for position, (_, cells, _) in enumerate(columns)})
    return frame.set_axis([x[0] for x in columns], axis="columns"), {own: variable for own, _, variable in columns}


def _headings(matrix: Any) -> list[Any]:
    coordinates = getattr(matrix, "coords", {})
    return coordinates[matrix.dims[1]].values.tolist() if coordinates and matrix.dims[1] in coordinates else []


def _columns(name: str, item: Any) -> Iterator[tuple[str, Any, Variable]]:
    """A matrix or a frame gives a column for each of its own, named as write.csv names them."""
    item, prefix = item if isinstance(item, _Object) else _Object(item), f"{name}." if name not in ("", "V") else name
    if "data.frame" in item.get("class"):
        for inner, column in _members(item.value):
            yield from _columns(prefix + inner, column)
    elif "POSIXlt" in item.get("class"):  # A list of the fields of a clock and a calendar.
        year, month, *parts = (_floats(item.value[x]) for x in ("year", "mon", "mday", "hour", "min", "sec"))
        since = pd.to_timedelta(np.dot([86400, 3600, 60, 1], parts) - 86400, unit="s")
        yield name, Calendar("1900-01-01", "months").dates(12 * year + month) + since, Variable()
    elif not hasattr(item.value, "ndim") or item.value.ndim > 2:
        yield name, pd.Series("<R object>", range(1)), Variable()
    elif item.value.ndim == 2 and item.value.shape[1] > 1:
        for j, heading in enumerate(_headings(item.value) or range(1, item.value.shape[1] + 1)):
            yield from _columns(f"{prefix}{heading}", item._replace(value=item.value[:, j]))
    else:
        yield name, _cells(item, np.ma.asarray(item.value).ravel()), _variable(item)


def _floats(vector: Any) -> np.ndarray:
    numbers = np.ma.filled(np.ma.asarray(vector).astype(float), np.nan)
    # R's NA is a signalling NaN, on which arithmetic would warn.
    return np.where(np.isnan(numbers), np.nan, numbers)


def _cells(item: _Object, vector: np.ma.MaskedArray) -> Any:
    classes = item.get("class")
    if vector.dtype.kind not in "bif":
        cells = pd.Series(vector.data, dtype=object)
        return cells.mask(cells.isin(item.get("na_values"))).infer_objects()
    if "integer64" in classes:
        # data.table keeps long IDs as 64-bit integers inside doubles, the lowest meaning NA.
        integers = vector.data.astype(float).view(np.int64)
        return pd.arrays.IntegerArray(integers, integers == np.iinfo(np.int64).min)
    numbers = _floats(vector)
    if "factor" in classes:
        cells = np.array([None, *item.get("levels")], dtype=object)[np.nan_to_num(numbers).astype(int)]
        return pd.Categorical(cells, list(dict.fromkeys(x for x in item.get("levels") if x is not None)))
    if "POSIXct" in classes:
        instants = pd.DatetimeIndex(Calendar("1970-01-01", "seconds").dates(numbers), tz="UTC")
        with suppress(LookupError, ValueError):  # R records no zone for the local time of whoever saved the file.
            instants = instants.tz_convert(item.get("tzone")[0] or "UTC")
        return instants.array
    if "Period" in classes:
        # lubridate keeps only the seconds in the vector.
        parts = ("minute", "hour", "day", "month", "year")
        return numbers + sum(_floats(item.attributes[part]) * SECONDS_IN[f"{part}s"] for part in parts)
    # haven keeps SPSS's user-missing values in the vector.
    low, high = item.get("na_range") or (np.inf, -np.inf)
    numbers[np.isin(numbers, item.get("na_values")) | ((low <= numbers) & (numbers <= high))] = np.nan
    return pd.array(numbers, dtype="boolean") if vector.dtype.kind == "b" else numbers


def _variable(item: _Object) -> Variable:
    classes, labels = set(item.get("class")), item.attributes.get("labels")
    in_seconds = "seconds" if classes & {"Duration", "Period", "Interval", "ITime"} else None
    named = labels.to_series().items() if labels is not None and hasattr(labels, "coords") else ()
    return Variable(
        label=tidy(next(iter(item.get("label")), None) or ""),
        value_labels={float(value): tidy(text) for text, value in named if not np.isnan(value)},
        unit=_UNITS[item.get("units")[0]] if "difftime" in classes else in_seconds,
        calendar=Calendar("1970-01-01", "days") if "Date" in classes else None,
    )
