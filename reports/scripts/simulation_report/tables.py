"""Read the studies, and set their metrics beside the article's and each other's."""

import re
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from bayes_pblsgm import InputError
from bayes_pblsgm.study import conditions
from bayes_pblsgm.study.performance import CELL, cell_metrics, read_cells
from bayes_pblsgm.study.store import Result, open_store

type Cells = dict[tuple[str, str, str], dict[int, Result]]
type Truths = dict[str, dict[str, float]]
type Target = tuple[str, str, bool | None]

WAVES = {condition.name: len(np.asarray(condition.times)) for condition in conditions("article")}
MODELS = {"random_knot": "full", "fixed_knot": "reduced"}
METRICS = {"bias": "Relative bias", "empirical_se": "Empirical SE", "rmse": "Relative RMSE", "coverage": "Coverage"}
# Means, covariances within a factor, the knots' SDs and correlation, and residuals.
REPORTED = re.compile(r"factor_mean|residual|factor_cov\[\w+\.(\w+), \w+\.\1\]|factor_(sd|corr)\[(\w+\.knot(, )?)+\]")
KNOT_COV = ["factor_cov[Y.knot, Y.knot]", "factor_cov[Z.knot, Z.knot]", "factor_cov[Y.knot, Z.knot]"]
NOT_RUN = "Not run."
DEFAULTS = "nuts, default length"  # The method's name for a run that measures convergence alone.


def read_studies(folders: Sequence[Path]) -> tuple[Cells, Truths, dict[str, Any]]:
    """Folders that agree on their settings hold the same data sets, so a fit that two of them have counts once."""
    cells: Cells = {}
    truths: Truths = {}
    settings: dict[str, Any] = {}
    for folder in folders:
        for condition, curve, method, results in read_cells(folder):
            truths[condition.name] = {row: x for row, x in condition.truth.items() if REPORTED.match(row)}
            for result in results.values():
                result["rows"] = {row: x for row, x in result.get("rows", {}).items() if REPORTED.match(row)}
            cells.setdefault((condition.name, curve, method), {}).update(results)
        with open_store(folder) as store:
            for name, value in store.settings().items():
                if settings.setdefault(name, value) != value:
                    raise InputError(
                        f"{folder} differs from an earlier folder in its {name}, so they cannot be joined."
                    )
    if not cells:
        raise InputError("These folders hold no finished fit yet.")
    return cells, truths, settings


def tabulate(cells: Cells, truths: Truths) -> pd.DataFrame:
    tables = [
        cell_metrics(results, truths[cell[0]]).assign(**dict(zip(CELL, cell, strict=True)))
        for cell, results in sorted(cells.items())
    ]
    table = pd.concat(tables, ignore_index=True)
    scale = table["truth"].where(table["relative"], 1)
    absolute = {f"absolute_{name}": table[name] * scale.abs() for name in ("bias_mcse", "rmse", "rmse_mcse")}
    # The error of a coverage that is truly 95%. The estimated one is zero whenever a few intervals all cover.
    table["nominal_mcse"] = np.sqrt(0.95 * 0.05 / table["n_estimates"])
    return table.assign(waves=table["condition"].map(WAVES), absolute_bias=table["bias"] * scale, **absolute)


def error_column(metric: str) -> str:
    return "nominal_mcse" if metric == "coverage" else f"{metric}_mcse"


def beside_article(table: pd.DataFrame, article: pd.DataFrame) -> pd.DataFrame:
    """Each published median and range with ML's. ``noise`` is roughly the Monte Carlo error of our median."""
    groups = dict(list(table[table["method"] == "ml"].groupby(["waves", "curve", "parameter"])))
    rows = []
    for row in article.to_dict("records"):
        if (ours := groups.get((row["waves"], row["curve"], row["parameter"]))) is not None:
            values, errors = ours[row["metric"]].dropna(), ours[error_column(row["metric"])]
            noise = np.sqrt(np.pi / 2 * (errors**2).mean() / max(len(values), 1))
            rows.append([*row.values(), values.median(), values.min(), values.max(), noise, len(values)])
    both = pd.DataFrame(rows, columns=[*article, "ours", "ours_min", "ours_max", "noise", "conditions"])
    return both.assign(kind=[metric.removeprefix("absolute_") for metric in both["metric"]]).dropna(subset="ours")


def nuts_beside_ml(cells: Cells, truths: Truths) -> pd.DataFrame:
    """The full model's metrics on the article's data sets that both methods fitted. ML's columns end in _ml."""
    matched: Cells = {}
    for name in WAVES:
        pair = {method: cells.get((name, "random_knot", method), {}) for method in ("nuts", "ml")}
        shared = [i for i in pair["nuts"] if all(i in fits and "error" not in fits[i] for fits in pair.values())]
        if shared:
            matched |= {(name, "random_knot", method): {i: fits[i] for i in shared} for method, fits in pair.items()}
    if not matched:
        return pd.DataFrame()
    table = tabulate(matched, truths)
    nuts, ml = (table[table["method"] == method] for method in ("nuts", "ml"))
    both = nuts.merge(ml, on=["condition", "waves", "parameter"], suffixes=("", "_ml"))
    return both.assign(ratio=both["rmse"] / both["rmse_ml"])


def short(parameter: str) -> str:
    kind, inside = parameter[:-1].split("[")
    first, _, second = inside.partition(", ")
    if first == second:
        return f"var {first}" if kind == "factor_cov" else f"residual var {first}"
    return f"{kind.replace('factor_', '').replace('_', ' ').replace('sd', 'SD')} {inside}"


def markdown(rows: Sequence[Mapping[str, object]]) -> str:
    if not rows:
        return NOT_RUN
    columns = list(dict.fromkeys(column for row in rows for column in row))
    lines: list[Sequence[object]] = [
        columns,
        ["---"] * len(columns),
        *([row.get(column, "") for column in columns] for row in rows),
    ]
    return "\n".join(f"| {' | '.join(map(str, line))} |" for line in lines)


def span(values: pd.Series, form: str = ".3f") -> str:
    low, high = format(values.min(), form), format(values.max(), form)
    return low if low == high else f"{low} to {high}"
