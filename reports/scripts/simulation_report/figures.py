"""The report's figures. Each function returns the Markdown that shows it."""

from pathlib import Path
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

from simulation_report.tables import KNOT_COV, METRICS, short

COLOURS = ["#0072B2", "#E69F00", "#009E73", "#CC79A7", "#56B4E9", "#D55E00"]  # Okabe and Ito's.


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
            if part["ours_max"].max() > 10:  # One runaway fit would flatten the whole panel.
                axes.set_xlim(-0.5 if metric == "bias" else part["ours_min"].min() / 2, 1.5 if metric == "bias" else 10)
                axes.set_xlabel("Cut off on the right", fontsize=8)
            axes.set_title(f"{label}, {waves} waves", fontsize=10)
            axes.set_yticks(range(len(place)), map(short, place), fontsize=8)
    return save(figure, out, "article.png", "The full model's metrics beside the article's")


def draw_paired(paired: pd.DataFrame, out: Path) -> str:
    figure, grid = plt.subplots(2, 3, figsize=(11, 6.5), sharey=True, sharex="row", layout="constrained")
    for row, metric in zip(grid, ("rmse", "coverage"), strict=True):
        for axes, parameter in zip(row, KNOT_COV, strict=True):
            part = paired[paired["parameter"] == parameter].sort_values(["waves", "condition"])
            for i, (label, suffix) in enumerate((("NUTS", ""), ("ML", "_other"))):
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
    size = 11, 1.2 + 0.8 * len(place)
    figure, grid = plt.subplots(1, len(panels), figsize=size, sharey=True, squeeze=False, layout="constrained")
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
