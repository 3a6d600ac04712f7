"""How far linearising shrinks a knot's SD: ``python reports/scripts/make_exact_knots.py``.

Writes a section of reports/default_model.md, and docs/images/knot_sd.png.
"""

import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from report_writer import REPORTS, write_section

import bayes_pblsgm as pb
from bayes_pblsgm.example import make as example
from bayes_pblsgm.results.checks.knot_checks import MISPLACED_VISITS, misplaced_visits

ROOT, N_PEOPLE = Path(__file__).resolve().parents[2], 5000
COLOURS = {"random_knot": "#D55E00", "exact_knot": "#0072B2"}


def measure(design: str, knot_sd: float, curves: list[str]) -> dict[str, object]:
    rng = np.random.default_rng([7, len(design), round(100 * knot_sd)])
    if design == "article":
        mean, psi = [100, 5, 2.6, 4.5], np.where(np.eye(4), 1, 0.3) * np.outer([5, 1, 1, knot_sd], [5, 1, 1, knot_sd])
        times, noise = np.arange(10) + rng.uniform(-0.25, 0.25, (N_PEOPLE, 10)), 0.25
    else:
        sd = np.append(np.sqrt(example.VARIANCES[:3]), knot_sd)
        mean, psi, times = example.MEAN["R"], example.WITHIN * np.outer(sd, sd), example.ages(N_PEOPLE, rng) - 60
        noise = 42.93 if design == "ECLS-K" else 1.0
    data = pb.read_data(pb.simulate({"Y": mean}, psi, [[noise]], times, random_seed=rng), ["Y"], "time", "id")
    row: dict[str, object] = {"design": design, "true SD": knot_sd}
    for curve in curves:
        fit = pb.GrowthModel(data, curve, residuals="independent").find_map()
        knot, spread = (fit.summary().loc[f"factor_{name}[Y.knot]"] for name in ("mean", "sd"))
        row |= {curve: spread["estimate"], f"{curve} error": 1.96 * spread["sd"]}
        if curve == "random_knot":
            row["ratio"] = spread["estimate"] / knot_sd
            row["error of mean knot"] = knot["estimate"] - mean[3]
            row["misplaced visits"] = misplaced_visits(fit._record.spec, 0, knot["estimate"], spread["estimate"])
    return row


def draw(table: pd.DataFrame) -> None:
    figure = Figure(figsize=(5.2, 4), layout="constrained")
    axes = figure.subplots()
    axes.plot([0, 11], [0, 11], color="0.5", linestyle=":", label="truth")
    for (curve, colour), marker in zip(COLOURS.items(), "so", strict=True):
        axes.errorbar(table["true SD"], table[curve], table[f"{curve} error"], color=colour, marker=marker, label=curve)
    axes.set(
        xlabel="True SD of the knots (months)",
        ylabel="Estimated SD, with 95% interval (months)",
        xlim=(0, 11),
        ylim=(0, 11),
    )
    axes.spines[["top", "right"]].set_visible(False)
    axes.legend(frameon=False)
    figure.savefig(ROOT / "docs" / "images" / "knot_sd.png", dpi=130)


def main() -> None:
    warnings.simplefilter("ignore", pb.FitWarning)
    rows = [measure("ECLS-K", sd, list(COLOURS)) for sd in (2.0, 4.0, 6.0, 8.0, 10.0)]
    rows += [measure("ECLS-K, precise", sd, ["random_knot"]) for sd in (0.5, 1.0, 1.5, 2.0, 2.5, 3.0, 4.0)]
    rows += [measure("article", sd, ["random_knot"]) for sd in (0.2, 0.3, 0.35, 0.4, 0.5, 0.6, 0.8)]
    table = pd.DataFrame(rows)
    draw(table.query("design == 'ECLS-K'"))
    shown = table.drop(columns=[f"{curve} error" for curve in COLOURS])
    text = f"""## What linearising costs

Made by `python reports/scripts/make_exact_knots.py`. Each row is one data set of {N_PEOPLE:,} people and one
outcome from the exact model, fitted by MAP. "ECLS-K" has that study's ages and reading's residual variance,
and "precise" a residual variance of 1. "article" has ten waves a unit apart, with the knot midway between two.

The columns `random_knot` and `exact_knot` are their estimates of the knots' SD, and `ratio` is the first over the
truth. A misplaced visit is one that falls between a person's own knot and the mean knot. The table gives their expected
number for a person, at the estimated SD. `fit.diagnose()` recommends `exact_knot` from {MISPLACED_VISITS} of them,
counted at the upper limit of the SD.

{pb.format_table(shown)}"""
    write_section(REPORTS / "default_model.md", "exact_knots", text)


if __name__ == "__main__":
    main()
