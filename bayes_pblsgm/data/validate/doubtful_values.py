"""Warnings about single values: undeclared codes for missing, and misplaced decimal points."""

import re
from collections.abc import Sequence
from typing import Literal

import numpy as np

from bayes_pblsgm.data.files.metadata import as_typed
from bayes_pblsgm.data.files.table import Table
from bayes_pblsgm.data.layout.measurements import Measurements
from bayes_pblsgm.data.layout.occasions import Panel
from bayes_pblsgm.data.layout.people import as_number
from bayes_pblsgm.data.messages import Remarks, count, listing, option
from bayes_pblsgm.data.names import find_column
from bayes_pblsgm.data.panel import GrowthData
from bayes_pblsgm.data.validate.codes import Sample, find_suspects
from bayes_pblsgm.data.validate.outliers import MOST_CODES, find_slips

_DROP_PEOPLE = f", and leave those people out with {option('drop_missing_covariates', True)}"
_ALSO_NEEDED = {
    "outcome": "",
    "distal": "",
    "time": f", and leave those visits out with {option('drop_missing_times', True)}",
    "covariate": _DROP_PEOPLE,
    "levels": _DROP_PEOPLE,
}


def doubt_values(
    samples: list[Sample], ids: Sequence[str], table: Table, found: Measurements, remarks: Remarks
) -> list[np.ndarray]:
    """Warn about each variable, and give its numbers that stand apart or may be codes."""
    suspects = [np.setdiff1d(find_suspects(sample), sample.limits) for sample in samples]
    for sample, apart in zip(samples, suspects, strict=True):
        suspect = np.isin(sample.numbers, apart)
        if suspect.all():
            continue
        codes = _like_codes(sample, apart)
        slips = _slips(sample, ~np.isin(sample.numbers, [*codes, *sample.limits]))
        if len(apart) <= 2 * MOST_CODES:
            codes = sorted({*codes, *np.setdiff1d(apart[apart % 1 == 0], sample.numbers[slips])})
        rest = f"the rest run from {sample.numbers[~suspect].min():g} to {sample.numbers[~suspect].max():g}"
        if codes:
            # Durations may have changed unit, and only a variable's own codes are compared after that.
            own = (sample.role == "time" and found.time_unit) or _are_values_elsewhere(codes, samples, suspects)
            words = [f"{sample.name}={as_typed(code)}" if own else as_typed(code) for code in codes]
            remarks.warnings.append(
                f"{_describe_codes(sample, codes, ids)}, which may be a code for missing: {rest}. "
                f"If so, declare it with {table.declare_missing(words)}{_ALSO_NEEDED[sample.role]}."
            )
        lone = np.flatnonzero(suspect & ~np.isin(sample.numbers, codes))
        if slips.size or lone.size:
            how = rest if lone.size else "that is about a power of ten from the person's other values"
            remarks.warnings.append(
                f"{sample.name!r} is {listing((_place(sample, at, ids) for at in np.union1d(lone, slips)), 4)}: "
                f"{how}. Check the decimal point and the unit, and correct or empty any cell that is wrong."
            )
    return suspects


def take_samples(
    data: GrowthData, panel: Panel, time: Sequence[str], table: Table, found: Measurements
) -> list[Sample]:
    """Those of the outcomes, and then of the times named `time`, and of the covariates."""

    def labels_of(columns: Sequence[str | None]) -> dict[float, str]:
        present = (column for column in columns if column and column in table.columns)
        return {value: text for column in present for value, text in table.variable(column).value_labels.items()}

    samples, times, sides = [], panel.gather(found.times), data.censored
    for outcome, name in enumerate(data.outcomes):
        seen, labels = panel.rows[..., outcome] >= 0, labels_of([own[outcome] for own in found.value_columns])
        numbers, *of_values = (cells[..., outcome][seen] for cells in (data.values, times, panel.rows, sides))
        samples.append(Sample(name, "outcome", numbers, seen.nonzero()[0], labels, *of_values))
    for name in dict.fromkeys(time):
        own = np.fmin.reduce(times[:, :, np.array(time) == name], axis=2)
        seen = ~np.isnan(own)
        labels = labels_of([columns[time.index(name)] for columns in found.time_columns])
        samples.append(Sample(name, "time", own[seen], seen.nonzero()[0], labels))
    averages = {item.average for item in data.time_varying}
    for covariate in (
        item for item in (*data.covariates, *data.time_varying, *data.distal) if item.name not in averages
    ):
        numbers = covariate.values
        if covariate.levels:
            levels = np.array([*map(as_number, covariate.levels), None], dtype=float)
            numbers = levels[np.nan_to_num(numbers, nan=-1).astype(int)]
        seen, labels = ~np.isnan(numbers), labels_of([find_column(table.columns, covariate.name)])
        role: Literal["levels", "covariate", "distal"] = "levels" if covariate.levels else "covariate"
        role = "distal" if covariate in data.distal else role
        samples.append(Sample(covariate.name, role, numbers[seen], seen.nonzero()[0], labels))
    return samples


def _are_values_elsewhere(codes: list[float], samples: list[Sample], suspects: list[np.ndarray]) -> bool:
    """Whether declaring the codes for every column would also remove a valid value, such as 88, from another."""
    of_time = [code for sample, apart in zip(samples, suspects, strict=True) if sample.role == "time" for code in apart]
    for sample, apart in zip(samples, suspects, strict=True):
        honest = ~np.isin(sample.numbers, apart)
        if sample.role != "time" and np.isin(sample.numbers[honest], codes).any():
            return True
        if sample.role == "outcome" and np.isin(sample.times[honest], np.setdiff1d(codes, of_time)).any():
            return True
    return False


def _slips(sample: Sample, kept: np.ndarray) -> np.ndarray:
    if sample.role != "outcome":
        return np.empty(0, dtype=int)
    return np.flatnonzero(kept)[find_slips(sample.numbers[kept], sample.times[kept], sample.owners[kept])]


def _like_codes(sample: Sample, apart: np.ndarray) -> list[float]:
    """The outliers that look like codes: labelled, made of nines and eights, or repeated among only a few."""
    numbers, counts = np.unique(sample.numbers[np.isin(sample.numbers, apart)], return_counts=True)
    return [
        number
        for number, times_seen in zip(numbers, counts, strict=True)
        if number in sample.value_labels
        or re.fullmatch(r"-?[89.]+7?", str(as_typed(number)))
        or (times_seen > 1 and len(apart) <= 2 * MOST_CODES)
    ]


def _describe_codes(sample: Sample, codes: list[float], ids: Sequence[str]) -> str:
    where = np.flatnonzero(np.isin(sample.numbers, codes))
    labels = sample.value_labels
    named = listing(f"{as_typed(code)} ({labels[code]!r})" if code in labels else as_typed(code) for code in codes)
    return (
        f"{sample.name!r} has {count(len(where), 'value')} of {named}, first for person {ids[sample.owners[where[0]]]}"
    )


def _place(sample: Sample, at: int, ids: Sequence[str]) -> str:
    when = f" at time {sample.times[at]:g}" if sample.role == "outcome" else ""
    return f"{sample.numbers[at]:g} for person {ids[sample.owners[at]]}{when}"
