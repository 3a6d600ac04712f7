"""The data frames in an R file.

rdata parses the file and converts plain vectors. Frames are assembled here, column by column, because its own
conversion fails as a whole on one function, model or matrix, and drops the attributes that give numbers a meaning.
"""

import warnings
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path
from types import ModuleType
from typing import Any

import numpy as np
import pandas as pd

from bayes_pblsgm.data.files.metadata import SECONDS_IN, Calendar, Described, Variable
from bayes_pblsgm.data.names import tidy
from bayes_pblsgm.errors import InputError

_ATOMIC = ("LGL", "INT", "REAL", "STR")
_UNITS = {"secs": "seconds", "mins": "minutes", "hours": "hours", "days": "days", "weeks": "weeks"}
_NOT_A_VALUE = "<R object>"


@dataclass(frozen=True)
class _Node:
    """One parsed R object, of which nothing is converted until it is asked for."""

    parsed: Any
    converter: Any

    @property
    def kind(self) -> str:
        return self.parsed.info.type.name

    @property
    def classes(self) -> list[str]:
        return self.attribute("class")

    @property
    def attributes(self) -> dict[str, "_Node"]:
        return dict(self._pairs(self.parsed.attributes))

    def attribute(self, name: str) -> list[Any]:
        """Its values; none if it is absent or not a plain vector."""
        node = self.attributes.get(name)
        return node.vector().tolist() if node and node.kind in _ATOMIC else []

    def vector(self) -> np.ndarray:
        return self.converter.convert(replace(self.parsed, attributes=None))

    def children(self) -> list[tuple[str, "_Node"]]:
        """The members of a list or a workspace. Those without a name have their position, from 1."""
        if self.kind == "LIST":
            return list(self._pairs(self.parsed))
        names = self.attribute("names") or [""] * len(self.parsed.value)
        members = enumerate(zip(names, self.parsed.value, strict=True), 1)
        return [(tidy(name or position), _Node(item, self.converter)) for position, (name, item) in members]

    def _pairs(self, pair: Any) -> Iterator[tuple[str, "_Node"]]:
        while pair is not None and pair.info.type.name == "LIST":
            symbol = pair.tag.referenced_object or pair.tag
            yield tidy(self.converter.convert(symbol.value)), _Node(pair.value[0], self.converter)
            pair = pair.value[1]


def read_r(rdata: ModuleType, path: Path, encoding: str | None) -> dict[str, Described]:
    """Name -> data frame, for a lone frame or for those in a workspace or a list."""
    with warnings.catch_warnings():
        # rdata warns about extensions and unmarked encodings, which have no bearing on values.
        warnings.simplefilter("ignore", UserWarning)
        try:
            parsed = rdata.parser.parse_file(path)
        except (NotImplementedError, KeyError, RecursionError, AssertionError) as error:
            raise InputError(
                f"Cannot read {path} ({error}). In R, save the data frame on its own, with only the columns "
                'that are needed: saveRDS(d[c("id", "age", "score")], "data.rds").'
            ) from error
        converter = rdata.conversion.SimpleConverter(default_encoding=encoding or parsed.extra.encoding or "utf-8")
        top = _Node(parsed.object, converter)
        holds_objects = top.kind in ("LIST", "VEC") and "data.frame" not in top.classes
        objects = top.children() if holds_objects else [(path.stem, top)]
        return {name: _frame(node) for name, node in objects if node.kind == "VEC" and "data.frame" in node.classes}


def _frame(node: _Node) -> Described:
    columns = [column for name, child in node.children() for column in _columns(name, child)]
    frame = pd.DataFrame({position: pd.Series(cells) for position, (_, cells, _) in enumerate(columns)})
    variables = {name: variable for name, _, variable in columns}
    # The foreign package keeps labels on the frame, where haven keeps them on each column.
    if labels := node.attributes.get("variable.labels"):
        for name, text in zip(labels.attribute("names"), node.attribute("variable.labels"), strict=False):
            if name in variables and text:
                variables[name] = replace(variables[name], label=tidy(text))
    return frame.set_axis([name for name, _, _ in columns], axis="columns"), variables


def _columns(name: str, node: _Node) -> Iterator[tuple[str, Any, Variable]]:
    """A matrix or a nested frame gives a column for each of its own, named as write.csv names them."""
    if "data.frame" in node.classes:
        for inner, child in node.children():
            yield from _columns(f"{name}.{inner}", child)
    elif "POSIXlt" in node.classes:
        yield name, _from_fields(node), Variable()
    elif node.kind == "VEC":
        yield name, pd.Series([_lone_value(item) for _, item in node.children()], dtype=object), Variable()
    elif node.kind in _ATOMIC:
        cells, shape = _cells(node), node.attribute("dim")
        if len(shape) < 2 or len(cells) == shape[0]:
            yield name, cells, _variable(node)
            return
        headings = node.attributes["dimnames"].children()[-1][1] if "dimnames" in node.attributes else None
        named = len(shape) == 2 and headings is not None and headings.kind == "STR"
        for part, start in enumerate(range(0, len(cells), shape[0])):
            heading = headings.vector()[part] if headings and named else part + 1
            yield f"{name}.{heading}", cells[start : start + shape[0]], _variable(node)


def _lone_value(node: _Node) -> object:
    """A cell of a list column."""
    if node.kind == "NILVALUE" or (node.kind in _ATOMIC and not len(node.parsed.value)):
        return None
    plain = node.kind in _ATOMIC and len(node.parsed.value) == 1 and not node.classes
    return node.vector().tolist()[0] if plain else _NOT_A_VALUE


def _floats(node: _Node) -> np.ndarray:
    numbers = np.ma.filled(node.vector().astype(float), np.nan)
    # R's NA is a signalling NaN, on which arithmetic would warn.
    return np.where(np.isnan(numbers), np.nan, numbers)


def _cells(node: _Node) -> Any:
    classes = node.classes
    if node.kind == "STR":
        cells = pd.Series(node.vector(), dtype=object)
        return cells.mask(cells.isin(node.attribute("na_values"))).infer_objects().array
    if "integer64" in classes:
        # data.table keeps long IDs as 64-bit integers inside doubles, the lowest meaning NA.
        integers = np.asarray(node.vector(), dtype=float).view(np.int64)
        return pd.arrays.IntegerArray(integers, integers == np.iinfo(np.int64).min)
    numbers = _floats(node)
    if "factor" in classes:
        levels = node.attribute("levels")
        cells = np.array([None, *levels], dtype=object)[np.nan_to_num(numbers).astype(int)]
        return pd.Categorical(cells, list(dict.fromkeys(level for level in levels if level is not None)))
    if "POSIXct" in classes:
        instants = pd.DatetimeIndex(Calendar("1970-01-01", "seconds").dates(numbers), tz="UTC")
        with suppress(LookupError, ValueError):  # R records no zone for the local time of whoever saved the file.
            instants = instants.tz_convert(node.attribute("tzone")[0] or "UTC")
        return instants.array
    if "Period" in classes:
        # lubridate keeps only the seconds in the vector.
        parts = ("minute", "hour", "day", "month", "year")
        return numbers + sum(_floats(node.attributes[part]) * SECONDS_IN[f"{part}s"] for part in parts)
    # haven keeps SPSS's user-missing values in the vector.
    low, high = node.attribute("na_range") or (np.inf, -np.inf)
    numbers[np.isin(numbers, node.attribute("na_values")) | ((low <= numbers) & (numbers <= high))] = np.nan
    return pd.array(numbers, dtype="boolean") if node.kind == "LGL" else numbers


def _from_fields(node: _Node) -> pd.Series:
    """A POSIXlt, which is a list of the fields of a clock and a calendar."""
    field = {name: _floats(child) for name, child in node.children() if child.kind != "STR"}
    first = Calendar("1900-01-01", "months").dates(12 * field["year"] + field["mon"])
    seconds = 86400 * (field["mday"] - 1) + 3600 * field["hour"] + 60 * field["min"] + field["sec"]
    return pd.Series(first + pd.to_timedelta(seconds, unit="s"))


def _variable(node: _Node) -> Variable:
    classes, unit = set(node.classes), None
    if "difftime" in classes:
        unit = _UNITS[node.attribute("units")[0]]
    elif classes & {"Duration", "Period", "Interval", "ITime"}:
        unit = "seconds"
    value_labels = {}
    if (labels := node.attributes.get("labels") or node.attributes.get("value.labels")) and labels.kind in (
        "INT",
        "REAL",
    ):
        named = zip(_floats(labels).tolist(), labels.attribute("names"), strict=False)
        value_labels = {value: tidy(text) for value, text in named if not np.isnan(value)}
    return Variable(
        label=tidy(next(iter(node.attribute("label")), None) or ""),
        value_labels=value_labels,
        unit=unit,
        calendar=Calendar("1970-01-01", "days") if "Date" in classes else None,
    )
