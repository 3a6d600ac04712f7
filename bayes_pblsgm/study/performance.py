"""Bias, precision, coverage and power, with the Monte Carlo errors of Morris, White and Crowther (2019)."""

import os
from collections import Counter
from collections.abc import Iterator, Mapping

import numpy as np
import pandas as pd

from bayes_pblsgm.errors import InputError
from bayes_pblsgm.study.condition import Condition
from bayes_pblsgm.study.store import Result, open_store

CELL = ["condition", "curve", "method"]
COUNTS = ["replications", "n_failed", "n_not_converged", "n_boundary", "n_improper"]


def metrics(out: str | os.PathLike[str]) -> pd.DataFrame:
    """A row for each condition, curve, method and parameter of the study in the folder `out`, finished or not.

    ``bias`` and ``rmse`` are relative to the truth, or absolute where it is zero, as ``relative`` says.
    ``empirical_se`` is in the parameter's units. ``coverage`` and ``power`` are the shares of 95% intervals
    that hold the truth and that exclude zero. Each has its Monte Carlo error in a column ending in ``_mcse``.
    Every fit with an estimate counts, converged or not; docs/simulation.md explains the counts.
    """
    tables = [
        cell_metrics(results, condition.truth).assign(condition=condition.name, curve=curve, method=method)
        for condition, curve, method, results in read_cells(out)
    ]
    if not tables:
        raise InputError(f"The study in {out} has no finished fit yet.")
    table = pd.concat(tables, ignore_index=True)
    return table[CELL + [column for column in table if column not in CELL]]


def read_cells(out: str | os.PathLike[str]) -> Iterator[tuple[Condition, str, str, dict[int, Result]]]:
    """Each condition, curve and method with its results by replication. One cell is in memory at a time."""
    with open_store(out) as store:
        cells, settings = store.cells(), store.settings()
        if settings.get("kind") == "calibration":
            raise InputError(f"{out} holds a calibration, which has ranks and no metrics.")
        for name, curve, method in cells:
            yield Condition(**settings[f"condition {name}"]), curve, method, store.results(name, curve, method)


def cell_metrics(results: Mapping[int, Result], truth: Mapping[str, float]) -> pd.DataFrame:
    """A row for each parameter of one cell. If every fit failed, the rows are the population's."""
    fits = [result for result in results.values() if "error" not in result]
    names = list(dict.fromkeys(name for fit in fits for name in fit["rows"]) or truth)
    lacking = [np.nan] * 4  # The default may choose other residuals in each data set.
    values = np.reshape(
        [[fit["rows"].get(name, lacking) for name in names] for fit in fits], (len(fits), len(names), 4)
    )
    true = np.array([truth.get(name, np.nan) for name in names])
    estimate, _, lower, upper = np.moveaxis(values, -1, 0)
    return pd.DataFrame({"parameter": names, "truth": true} | measure(estimate, lower, upper, true) | tally(results))


def tally(results: Mapping[int, Result]) -> dict[str, object]:
    """`COUNTS`, the median seconds of a fit, and the commonest reason for failing."""
    fits = [result for result in results.values() if "error" not in result]
    errors = Counter(result["error"] for result in results.values() if "error" in result)
    return {
        "replications": len(results),
        "n_failed": errors.total(),
        "n_not_converged": sum(not fit["converged"] for fit in fits),
        "n_boundary": sum(fit["boundary"] for fit in fits),
        "n_improper": sum(fit["improper"] for fit in fits),
        "seconds": np.median([fit["seconds"] for fit in fits]) if fits else np.nan,
        "error": errors.most_common(1)[0][0] if errors else "",
    }


@np.errstate(all="ignore")  # Too few replications give NaN.
def measure(estimate: np.ndarray, lower: np.ndarray, upper: np.ndarray, truth: np.ndarray) -> dict[str, np.ndarray]:
    """(parameter,) metrics of (replication, parameter) estimates and intervals.

    An estimate without an interval neither covers the truth nor detects anything.
    """
    used = np.isfinite(estimate)
    count = used.sum(axis=0)
    degrees = np.where(count > 1, count - 1, np.nan)

    def mean(values: np.ndarray) -> np.ndarray:
        return np.where(used, values, 0).sum(axis=0) / count

    def sd(values: np.ndarray) -> np.ndarray:
        return np.sqrt(mean((values - mean(values)) ** 2) * count / degrees)

    scale = np.where(truth == 0, 1, truth)
    error, has_interval = (estimate - truth) / scale, ~np.isnan(lower) & ~np.isnan(upper)
    rmse = np.sqrt(mean(error**2))
    coverage = np.where(np.isnan(truth), np.nan, mean((lower <= truth) & (truth <= upper)))
    power = mean((lower > 0) | (upper < 0))
    return {
        "relative": truth != 0,
        "bias": mean(error),
        "bias_mcse": sd(error) / np.sqrt(count),
        "empirical_se": sd(estimate),
        "empirical_se_mcse": sd(estimate) / np.sqrt(2 * degrees),
        "rmse": rmse,
        "rmse_mcse": sd(error**2) / np.sqrt(count) / (2 * rmse),  # By the delta method.
        "coverage": coverage,
        "coverage_mcse": np.sqrt(coverage * (1 - coverage) / count),
        "power": power,
        "power_mcse": np.sqrt(power * (1 - power) / count),
        "n_estimates": count,
        "n_intervals": (used & has_interval).sum(axis=0),
    }
