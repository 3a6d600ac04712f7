"""Keep each study's metrics, and set them beside the article's and each other's."""

import re
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path

import numpy as np
import pandas as pd

from bayes_pblsgm.study import conditions

type Target = tuple[str, str, bool]

WAVES = {condition.name: len(np.asarray(condition.times)) for condition in conditions("article")}
MODELS = {"random_knot": "full", "fixed_knot": "reduced"}
METRICS = {"bias": "Relative bias", "empirical_se": "Empirical SE", "rmse": "Relative RMSE", "coverage": "Coverage"}
# Means, covariances within a factor, the knots' SDs and correlation, and residuals.
REPORTED = re.compile(r"factor_mean|residual|factor_cov\[\w+\.(\w+), \w+\.\1\]|factor_(sd|corr)\[(\w+\.knot(, )?)+\]")
KNOT_COV = ["factor_cov[Y.knot, Y.knot]", "factor_cov[Z.knot, Z.knot]", "factor_cov[Y.knot, Z.knot]"]


def write_metrics(table: pd.DataFrame, source: str, path: Path) -> None:
    """The `REPORTED` rows of a study's metrics, under a sentence on their `source`."""
    kept = table[table["parameter"].str.match(REPORTED)]
    path.write_text(f"# {source}\n{kept.to_csv(index=False, float_format='%.5g', lineterminator='\n')}", "utf-8")


def read_source(path: Path) -> str:
    return path.read_text(encoding="utf-8").partition("\n")[0].removeprefix("# ")


def read_metrics(path: Path) -> pd.DataFrame:
    """With each condition's ``waves`` in the article's design, and metrics in the parameters' own units."""
    table = pd.read_csv(path, skiprows=1)
    scale = table["truth"].where(table["relative"], 1)
    absolute = {f"absolute_{name}": table[name] * scale.abs() for name in ("bias_mcse", "rmse", "rmse_mcse")}
    # The error of a coverage that is truly 95%. The estimated one is zero whenever a few intervals all cover.
    table["nominal_mcse"] = np.sqrt(0.95 * 0.05 / table["n_estimates"])
    waves = table["condition"].map(WAVES)
    return table.assign(study=path.stem, waves=waves, absolute_bias=table["bias"] * scale, **absolute)


def error_column(metric: str) -> str:
    return "nominal_mcse" if metric == "coverage" else f"{metric}_mcse"


def beside_article(table: pd.DataFrame, article: pd.DataFrame) -> pd.DataFrame:
    """Each published median and range with ML's. ``noise`` is roughly the Monte Carlo error of our median."""
    groups = dict(list(table.groupby(["waves", "curve", "parameter"])))
    rows = []
    for row in article.to_dict("records"):
        if (ours := groups.get((row["waves"], row["curve"], row["parameter"]))) is not None:
            values, errors = ours[row["metric"]].dropna(), ours[error_column(row["metric"])]
            noise = np.sqrt(np.pi / 2 * (errors**2).mean() / max(len(values), 1))
            rows.append([*row.values(), values.median(), values.min(), values.max(), noise, len(values)])
    both = pd.DataFrame(rows, columns=[*article, "ours", "ours_min", "ours_max", "noise", "conditions"])
    return both.assign(kind=[metric.removeprefix("absolute_") for metric in both["metric"]]).dropna(subset="ours")


def pair(nuts: pd.DataFrame, other: pd.DataFrame) -> pd.DataFrame:
    """Two fits' metrics on the same data sets. The second's columns end in _other."""
    same = ["condition", "waves", "parameter", "replications"]
    both = nuts.merge(other, on=same, suffixes=("", "_other"))
    if len(both) != len(nuts):
        raise ValueError("These fits are not of the same conditions, parameters and numbers of data sets.")
    return both.assign(ratio=both["rmse"] / both["rmse_other"])


def losses(paired: pd.DataFrame, rmse_share: float, coverage_gap: float) -> Iterator[tuple[str, str]]:
    """Where NUTS is worse on average, by two Monte Carlo errors and by these margins: a heading, and the figures."""
    for (waves, parameter), part in paired.groupby(["waves", "parameter"]):
        for name, ideal in {"rmse": 0, "coverage": 0.95}.items():
            nuts, other = part[name].mean(), part[f"{name}_other"].mean()
            noise = np.sqrt((part[error_column(name)] ** 2).sum()) / len(part)
            if abs(nuts - ideal) - abs(other - ideal) > max(2 * noise, coverage_gap if ideal else rmse_share * other):
                yield f"{waves:.0f} waves, {name}", f"{short(parameter)} {nuts:.3g} against {other:.3g}"


def short(parameter: str) -> str:
    kind, inside = parameter[:-1].split("[")
    first, _, second = inside.partition(", ")
    if first == second:
        return f"var {first}" if kind == "factor_cov" else f"residual var {first}"
    return f"{kind.replace('factor_', '').replace('_', ' ').replace('sd', 'SD')} {inside}"


def markdown(rows: Sequence[Mapping[str, object]]) -> str:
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
