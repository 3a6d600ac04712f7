"""Write the simulation report from the folders of ``pblsgm study``, finished or not.

python reports/make_simulation.py FOLDER [FOLDER ...] [--calibration FOLDER] [--out FOLDER]
"""

import argparse
import re
import sys
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from scipy.stats import binomtest

from bayes_pblsgm import InputError
from bayes_pblsgm.files import write_csv
from bayes_pblsgm.study import calibration, conditions
from bayes_pblsgm.study.performance import CELL, COUNTS, cell_metrics, read_cells
from bayes_pblsgm.study.store import Result, open_store

type Cells = dict[tuple[str, str, str], dict[int, Result]]
type Truths = dict[str, dict[str, float]]
type Target = tuple[str, str, bool | None]

HERE = Path(__file__).parent
WAVES = {condition.name: len(np.asarray(condition.times)) for condition in conditions("article")}
MODELS = {"random_knot": "full", "fixed_knot": "reduced"}
METRICS = {"bias": "Relative bias", "empirical_se": "Empirical SE", "rmse": "Relative RMSE", "coverage": "Coverage"}
# Means, covariances within a factor, the knots' SDs and correlation, and residuals.
REPORTED = re.compile(r"factor_mean|residual|factor_cov\[\w+\.(\w+), \w+\.\1\]|factor_(sd|corr)\[(\w+\.knot(, )?)+\]")
KNOT_COV = ["factor_cov[Y.knot, Y.knot]", "factor_cov[Z.knot, Z.knot]", "factor_cov[Y.knot, Z.knot]"]
COLOURS = ["#0072B2", "#E69F00", "#009E73", "#CC79A7", "#56B4E9", "#D55E00"]  # Okabe and Ito's.
NOT_RUN = "Not run."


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


def counts_section(table: pd.DataFrame, article: pd.DataFrame) -> str:
    cells, rows = table.drop_duplicates(CELL), []
    design = cells["waves"].map("{:.0f} waves".format).where(cells["waves"].notna(), cells["condition"])
    for (name, curve, method), part in cells.groupby([design, "curve", "method"]):
        row = {"Design": name, "Fit": f"{curve}, {method}", "Conditions": len(part)}
        row |= {"Replications": span(part["replications"], "d"), "Fits": part["replications"].sum()}
        for count in COUNTS[1:]:
            total, worst = part[count].sum(), (part[count] / part["replications"]).max()
            row[count[2:].replace("_", " ").capitalize()] = f"{total} (≤ {worst:.0%})" if total else 0
        rows.append(row)
    improper = article[article["metric"] == "improper_share"].iloc[0]
    ml = cells.query("waves == 10 and curve == 'random_knot' and method == 'ml'")
    share = ml["n_boundary"] / ml["replications"]
    text = (
        f"{markdown(rows)}\n\nBrackets give the largest share in any condition. The article's full model converged "
        "in at least 95% of the runs of each condition, and its reduced model always. With ten waves, a median of "
        f"{improper['median']:.0%} ({improper['min']:.0%} to {improper['max']:.0%}) of its full solutions were "
        "improper. Our ML keeps Ψ positive semi-definite, so it meets the boundary instead"
        + (f", in a median of {share.median():.0%} ({span(share, '.0%')}) of such fits" if len(ml) else "")
        + ". That count includes any singular Ψ, even one whose variances and correlations are each in range."
    )
    return text + "".join(f"\n\nFailed with `{error}`" for error in cells.loc[cells["n_failed"] > 0, "error"].unique())


def article_section(both: pd.DataFrame, out: Path) -> str:
    if both.empty:
        return NOT_RUN
    parts = [
        "Medians (ranges) over conditions. We keep every fit. The article replaces an improper solution by the "
        "reduced model's, and takes coverage from proper solutions only. It has 1,000 replications a condition; "
        "fewer widen a range. For covariances of Y with Z (*), bias and RMSE are absolute.",
        draw_article(both, out),
    ]
    for (waves, curve), part in both.groupby(["waves", "curve"]):
        rows: dict[str, dict[str, str]] = {}
        for x in part.itertuples():
            row = rows.setdefault(x.parameter, {"Parameter": short(x.parameter) + "*" * (x.metric != x.kind)})
            digits = 2 if x.kind == "coverage" else 3
            row[METRICS[x.kind]] = f"{x.ours:.{digits}f} ({x.ours_min:.{digits}f}, {x.ours_max:.{digits}f})"
            row[f"Article's {METRICS[x.kind].split()[-1]}"] = (
                f"{x.median:.{digits}f} ({x.min:.{digits}f}, {x.max:.{digits}f})"
            )
        title = f"{waves} waves, {MODELS[curve]} model: {part['conditions'].max()} conditions"
        title += f" of {list(WAVES.values()).count(waves)}"
        parts.append(f"<details><summary>{title}</summary>\n\n{markdown(list(rows.values()))}\n\n</details>")
    return "\n\n".join(parts)


def paired_section(paired: pd.DataFrame, out: Path) -> str:
    if paired.empty:
        return NOT_RUN
    wanted = ["factor_mean[Y.knot]", "factor_mean[Z.knot]", *KNOT_COV, "factor_corr[Y.knot, Z.knot]"]
    rows = [
        {"Waves": int(waves), "Parameter": short(parameter)}
        | {
            label: f"{part[name].mean():.3f} / {part[f'{name}_ml'].mean():.3f}"
            for name, label in (METRICS | {"power": "Power"}).items()
        }
        for (waves, parameter), part in paired[paired["parameter"].isin(wanted)].groupby(["waves", "parameter"])
    ]
    return (
        f"NUTS / ML for the full model, averaged over {paired['condition'].nunique()} conditions with "
        f"{span(paired['replications'], 'd')} shared data sets each. Power is the share of 95% intervals that "
        f"exclude zero.\n\n{markdown(rows)}\n\n{draw_paired(paired, out)}"
    )


def ecls_section(cells: Cells, truths: Truths, out: Path) -> str:
    matched: Cells = {}
    for name in (condition.name for condition in conditions("ecls")):
        fitted = {cell: fits for cell, fits in cells.items() if cell[0] == name}
        good = [{i for i in fits if "error" not in fits[i]} for fits in fitted.values()]
        if good and (shared := sorted(set.intersection(*good))):
            matched |= {cell: {i: fits[i] for i in shared} for cell, fits in fitted.items()}
    if not matched:
        return NOT_RUN
    table = tabulate(matched, truths)
    table = table[table["parameter"].str.match(r"factor_(mean|sd|corr).*knot")]
    rows: dict[tuple[str, str], dict[str, object]] = {}
    for x in table.itertuples():
        row = rows.setdefault((x.condition, x.parameter), {"Condition": x.condition, "Data sets": x.replications})
        row |= {"Parameter": short(x.parameter), "Truth": f"{x.truth:.2f}"}
        row[f"{x.curve}, {x.method}"] = (
            f"{x.truth + x.absolute_bias:.2f} ± {x.absolute_bias_mcse:.2f} ({x.coverage:.0%})"
        )
    return (
        "People are measured right at the knot here, at ages like ECLS-K's. Entries are the mean estimate, its Monte "
        "Carlo error and (coverage) on shared data sets. Means and SDs are in months.\n\n"
        f"{markdown(list(rows.values()))}\n\n{draw_ecls(table, out)}"
    )


def calibration_section(results: dict[str, dict[int, Result]], out: Path) -> str:
    if not results:
        return NOT_RUN
    table = calibration.uniformity(results)
    names = {"replications": "Replications", "n_failed": "Failed", "n_divergent": "With a divergence"}
    rows = [
        {"Curve": curve, **{label: part[name].iloc[0] for name, label in names.items()}}
        | {"Smallest adjusted p": f"{part['p_adjusted'].min():.3g}"}
        for curve, part in table.groupby("curve")
    ]
    links = ", ".join(f"[{path.stem}]({path.name})" for path in calibration.plot_ranks(results, out))
    return f"{calibration.verdict(table)}\n\n{markdown(rows)}\n\nPlots, whose p-values are not adjusted: {links}."


def worse_section(both: pd.DataFrame, paired: pd.DataFrame, table: pd.DataFrame) -> str:
    found: dict[str, list[str]] = {}
    rmse = {(x.waves, x.curve, x.parameter): x.median for x in both.itertuples() if x.kind == "rmse"}
    for x in both.itertuples():
        ideal = 0.95 if x.kind == "coverage" else 0
        scale = rmse.get((x.waves, x.curve, x.parameter), 0) if x.kind == "bias" else x.median
        if abs(x.ours - ideal) - abs(x.median - ideal) > max(2 * x.noise, 0.02 if ideal else 0.1 * scale):
            heading = f"ML against the article, {x.waves} waves, {MODELS[x.curve]} model, {x.metric.replace('_', ' ')}"
            found.setdefault(heading, []).append(f"{short(x.parameter)} {x.ours:.3g} against {x.median:.3g}")
    for (waves, parameter), part in paired.groupby(["waves", "parameter"]) if len(paired) else ():
        for name, ideal in {"rmse": 0, "coverage": 0.95}.items():
            nuts, ml = part[name].mean(), part[f"{name}_ml"].mean()
            noise = np.sqrt((part[error_column(name)] ** 2).sum()) / len(part)
            if abs(nuts - ideal) - abs(ml - ideal) > max(2 * noise, 0.02 if ideal else 0.1 * ml):
                heading = f"NUTS against ML, {waves:.0f} waves, {name}"
                found.setdefault(heading, []).append(f"{short(parameter)} {nuts:.3g} against {ml:.3g}")
    for x in table[table["waves"].notna()].drop_duplicates(CELL).itertuples():
        if (share := 1 - (x.n_failed + x.n_not_converged) / x.replications) < (0.95 if x.curve == "random_knot" else 1):
            heading = f"Convergence below the article's lowest, {x.curve}, {x.method}"
            found.setdefault(heading, []).append(f"{x.condition} {share:.0%}")
    lines = [f"- **{heading}:** {'; '.join(items)}." for heading, items in found.items()]
    return (
        "Listed is each gap beyond two Monte Carlo errors that also exceeds 10% of the other figure (for bias, of the "
        "RMSE). Coverage is worse when it is 0.02 further from 0.95, on either side.\n\n"
    ) + ("\n".join(lines) or "There is none in these runs.")


def ml_target(both: pd.DataFrame) -> Target:
    goal = "ML: empirical SEs of the means within 15% of the article's medians"
    means = both[(both["metric"] == "empirical_se") & both["parameter"].str.startswith("factor_mean")]
    if means.empty:
        return goal, "", None
    ratio = means["ours"] / means["median"]
    outside = means.assign(ratio=ratio)[(ratio - 1).abs() > 0.15]
    count = means.groupby("waves")["conditions"].min().sum()
    text = (
        f"ratios {span(ratio, '.2f')} over {count} of {len(WAVES)} conditions; {len(outside)} of {len(means)} outside"
    )
    text += "".join(
        f"; {short(x.parameter)}, {x.waves} waves, {MODELS[x.curve]} {x.ratio:.2f}" for x in outside[:8].itertuples()
    )
    return goal, text, outside.empty


def nuts_targets(table: pd.DataFrame, paired: pd.DataFrame) -> Iterator[Target]:
    nuts = table[table["waves"].notna()].query("curve == 'random_knot' and method == 'nuts'")
    fits, failed, unconverged, _, improper = nuts.drop_duplicates(CELL)[COUNTS].sum()
    yield "NUTS: no improper solution", f"{improper} of {fits}", improper == 0 if fits > failed else None
    share = 1 - (failed + unconverged) / max(fits, 1)
    yield "NUTS: at least 98% of fits converge", f"{share:.1%} of {fits}", share >= 0.98 if fits else None

    nuts = nuts[nuts["n_estimates"] > 0].assign(covered=lambda x: (x["coverage"] * x["n_estimates"]).round())
    means = nuts[nuts["parameter"].str.startswith("factor_mean")]
    pooled = means.groupby("parameter")[["covered", "n_estimates"]].sum().astype(int)
    p = min((binomtest(k, n, 0.95).pvalue * len(pooled) for k, n in pooled.to_numpy()), default=np.nan)
    stray = (means["coverage"] - 0.95).abs() > 1.96 * means["nominal_mcse"]
    yield (
        "NUTS: coverage of the means within Monte Carlo error of 95%",
        f"{span(pooled['covered'] / pooled['n_estimates'])} over all conditions (Bonferroni p = {min(p, 1):.2g}); "
        f"{stray.sum()} of {len(stray)} single figures beyond 1.96 errors, where chance gives about 5%",
        p >= 0.05 if len(means) else None,
    )
    knots = nuts.loc[(nuts["waves"] == 10) & nuts["parameter"].isin(KNOT_COV), "coverage"]
    yield (
        "NUTS: coverage of the knot variances and covariance at least 90% with ten waves",
        f"{span(knots)} by condition, {knots.mean():.3f} on average",
        knots.min() >= 0.9 if len(knots) else None,
    )
    for waves in (10, 6):
        goal = f"NUTS: their relative RMSE below ML's on the same data sets, {waves} waves"
        ratio = paired.query("waves == @waves and parameter in @KNOT_COV")["ratio"] if len(paired) else pd.Series()
        text = f"ratios {span(ratio, '.2f')}; below 1 in {(ratio < 1).sum()} of {len(ratio)}"
        yield goal, text, (ratio < 1).all() if len(ratio) else None


def other_targets(table: pd.DataFrame, results: dict[str, dict[int, Result]]) -> Iterator[Target]:
    if results:
        ranks = calibration.uniformity(results)
        yield (
            "Calibration ranks are uniform",
            calibration.verdict(ranks),
            (ranks["p_adjusted"] >= calibration.LEVEL).all(),
        )
    else:
        yield "Calibration ranks are uniform", "", None
    exact = table.query("condition == 'ecls-n500-sd8' and curve == 'exact_knot' and method == 'nuts'")
    for goal, kind, metric, limit in (
        ("exact_knot: relative bias of the knot SDs under 10%", "sd", "bias", 0.1),
        ("exact_knot: bias of the mean knots under half a month", "mean", "absolute_bias", 0.5),
    ):
        part = exact[exact["parameter"].str.match(rf"factor_{kind}\[\w+\.knot") & (exact["n_estimates"] > 0)]
        text = ", ".join(f"{x[metric]:+.3f} ± {x[f'{metric}_mcse']:.3f}" for _, x in part.iterrows())
        count = part["n_estimates"].min()
        met = count >= 20 and (part[metric].abs() < limit).all() if len(part) else None
        yield f"{goal}, over 20 data sets or more of ecls-n500-sd8", f"{text} for R and M, over {count}", met


def save(figure: Any, out: Path, name: str, description: str) -> str:
    handles = {
        label: item for axes in figure.axes for item, label in zip(*axes.get_legend_handles_labels(), strict=True)
    }
    figure.legend(handles.values(), handles, loc="outside upper center", ncols=4, frameon=False)
    for axes in figure.axes:
        axes.spines[["top", "right"]].set_visible(False)
    figure.axes[0].invert_yaxis()
    figure.savefig(out / name, dpi=100)
    plt.close(figure)
    return f"![{description}]({name})"


def draw_article(both: pd.DataFrame, out: Path) -> str:
    full = both[(both["curve"] == "random_knot") & (both["metric"] == both["kind"])]
    if full.empty:
        return ""
    place = {parameter: i for i, parameter in enumerate(sorted(set(full["parameter"]), key=short))}
    groups = full.groupby("waves")
    size = (11, 0.6 + 4.4 * len(groups))
    figure, grid = plt.subplots(len(groups), 4, figsize=size, sharey=True, squeeze=False, layout="constrained")
    for row, (waves, of_waves) in zip(grid, groups, strict=True):
        for axes, (metric, label) in zip(row, METRICS.items(), strict=True):
            part = of_waves[of_waves["metric"] == metric]
            for i, (who, middle, prefix) in enumerate((("Ours, by ML", "ours", "ours_"), ("Article", "median", ""))):
                y = part["parameter"].map(place) + 0.36 * i - 0.18
                axes.hlines(y, part[f"{prefix}min"], part[f"{prefix}max"], color=COLOURS[i])
                axes.plot(part[middle], y, "os"[i], color=COLOURS[i], markersize=4, label=f"{who}: median and range")
            if metric in ("bias", "coverage"):
                axes.axvline(0.95 * (metric == "coverage"), color="0.5", linewidth=0.8, zorder=0)
            elif len(part):
                axes.set_xscale("log")
            axes.set_title(f"{label}, {waves} waves", fontsize=10)
            axes.set_yticks(range(len(place)), map(short, place), fontsize=8)
    return save(figure, out, "article.png", "The full model's metrics beside the article's")


def draw_paired(paired: pd.DataFrame, out: Path) -> str:
    figure, grid = plt.subplots(2, 3, figsize=(11, 6.5), sharey=True, sharex="row", layout="constrained")
    for row, metric in zip(grid, ("rmse", "coverage"), strict=True):
        for axes, parameter in zip(row, KNOT_COV, strict=True):
            part = paired[paired["parameter"] == parameter].sort_values(["waves", "condition"])
            for i, (label, suffix) in enumerate((("NUTS", ""), ("ML", "_ml"))):
                x, error = part[f"{metric}{suffix}"], 2 * part[f"{metric}_mcse{suffix}"]
                y, label = np.arange(len(part)) + 0.3 * i - 0.15, f"{label}, ± 2 Monte Carlo errors"
                axes.errorbar(x, y, xerr=error, fmt="os"[i], color=COLOURS[i], markersize=4, label=label)
            axes.axvline(0.95 * (metric == "coverage"), color="0.5", linewidth=0.8, zorder=0)
            axes.set_xlabel(f"{METRICS[metric]} of {short(parameter)}")
            axes.set_yticks(range(len(part)), part["condition"], fontsize=8)
    return save(figure, out, "nuts_and_ml.png", "RMSE and coverage of the knot variances and covariance")


def draw_ecls(table: pd.DataFrame, out: Path) -> str:
    place = {name: i for i, name in enumerate(table["condition"].unique())}
    panels, fits = table.groupby("parameter", sort=False), table.groupby(["curve", "method"])
    figure, grid = plt.subplots(1, len(panels), figsize=(11, 2.8), sharey=True, squeeze=False, layout="constrained")
    for axes, (parameter, panel) in zip(grid[0], panels, strict=True):
        y = panel["condition"].map(place)
        axes.vlines(panel["truth"], y - 0.35, y + 0.35, color="0.2", label="Truth")
        for i, ((curve, method), fit) in enumerate(fits):
            part = fit[fit["parameter"] == parameter]
            axes.errorbar(
                part["truth"] + part["absolute_bias"],
                part["condition"].map(place) + 0.5 * (i + 0.5) / len(fits) - 0.25,
                xerr=part["empirical_se"],
                fmt="os^vDP"[i % 6],
                color=COLOURS[i % 6],
                label=f"{curve}, {method}: mean ± SD",
            )
        axes.set_xlabel(short(parameter) + ("" if "corr" in parameter else " (months)"))
        axes.set_yticks(range(len(place)), place)
    return save(figure, out, "exact_knot.png", "Estimates of the knots' parameters against the truth")


def write_report(folders: Sequence[Path], calibration_folder: Path | None, out: Path) -> list[dict[str, str]]:
    """Write the report's files into `out`, and return its table of targets."""
    cells, truths, settings = read_studies(folders)
    ranks = calibration.read_calibration(calibration_folder) if calibration_folder else {}
    article = pd.read_csv(HERE / "article_simulation.csv", comment="#")
    table = tabulate(cells, truths)
    both, paired = beside_article(table, article), nuts_beside_ml(cells, truths)
    targets = [
        {
            "Target": goal,
            "Measured": "not run" if met is None else text,
            "Met": "" if met is None else ("no", "yes")[int(met)],
        }
        for goal, text, met in (ml_target(both), *nuts_targets(table, paired), *other_targets(table, ranks))
    ]

    out.mkdir(parents=True, exist_ok=True)
    tidy = table[
        CELL + [name for name in table if name not in (*CELL, "waves", "nominal_mcse") and "absolute" not in name]
    ]
    write_csv(tidy.map(lambda x: float(f"{x:.5g}") if isinstance(x, float) else x), out / "metrics.csv")
    samplers = "".join(
        f" The {name} has {x['chains']} chains of {x['draws']} draws after {x['tune']} of warm-up"
        + ("." if "rounds" in x else ", and adds rounds of as many if they have not converged.")
        for name, x in settings.items()
        if name.startswith("sampler")
    )
    sections = {
        "Targets": markdown(targets),
        "Where we are worse": worse_section(both, paired, table),
        "Replications and convergence": counts_section(table, article),
        "ML beside the article": article_section(both, out),
        "NUTS beside ML": paired_section(paired, out),
        "Exact and linearised knots": ecls_section(cells, truths, out),
        "Calibration": calibration_section(ranks, out),
    }
    opening = (
        "# Simulation study\n\nThe design and the published figures are Liu and Perera's (2021, "
        f"doi:10.1037/met0000309). Ours are from bayes-pblsgm {settings['version']} with the seed {settings['seed']}."
        f"{samplers} [metrics.csv](metrics.csv) has each condition's figures with their Monte Carlo errors, and "
        "[the manual](../../docs/simulation.md) defines them. `reports/make_simulation.py` writes this page.\n"
    )
    body = "".join(f"\n## {title}\n\n{text}\n" for title, text in sections.items())
    (out / "README.md").write_text(opening + body, encoding="utf-8")
    return targets


def main() -> int:
    parser = argparse.ArgumentParser(description="Write the simulation report.")
    parser.add_argument("folders", nargs="+", type=Path, metavar="FOLDER", help="a folder of pblsgm study")
    parser.add_argument("--calibration", type=Path, metavar="FOLDER", help="that of pblsgm study --calibration")
    parser.add_argument("--out", type=Path, default=HERE / "simulation", metavar="FOLDER")
    options = parser.parse_args()
    try:
        targets = write_report(options.folders, options.calibration, options.out)
    except InputError as error:
        print(f"Error: {error}", file=sys.stderr)
        return 2
    for target in targets:
        print(f"[{target['Met'] or '-':^3}] {target['Target']}: {target['Measured']}")
    linked = "reports/simulation" in (HERE.parent / "README.md").read_text(encoding="utf-8")
    print(f"[ - ] The README gives the headlines and weaknesses: read it to judge; it links to this report: {linked}")
    return 0


if __name__ == "__main__":
    sys.exit(main())
