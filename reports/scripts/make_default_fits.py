"""Fits of two exact knots with the default priors, on data sets that had no part in choosing the priors.

``python reports/scripts/make_default_fits.py`` writes a section of reports/default_model.md. Run it again to resume.
It takes hours, so ``--people`` and ``--correlations`` remake some tables and keep the others.
"""

import re
from itertools import product
from pathlib import Path

import numpy as np
import pandas as pd
from make_piecewise import study_parser
from make_priors import KNOT_SD, TARGETS, like_ecls
from report_writer import read_section, write_section

import bayes_pblsgm as pb
from bayes_pblsgm.study.performance import cell_metrics, read_cells

SEED = 2412
SHOWN = "mean knot", "knot SD", "knot corr", "slope2 SD"


def section(condition: pb.study.Condition, results: dict[int, dict]) -> str:
    a, b = condition.outcomes
    rows = [x.format(a=a, b=b) for target in SHOWN for x in TARGETS[target]]
    found = cell_metrics(results, condition.truth).set_index("parameter").loc[rows]
    unit = found["truth"].where(found["relative"], 1)
    table = {
        "truth": found["truth"],
        "bias": found["bias"] * unit,
        "its error": found["bias_mcse"] * unit,
        "bias / SE": found["bias"] * unit / found["empirical_se"],
        "RMSE": found["rmse"] * unit,
        "coverage": found["coverage"],
    }
    converged = sum(x.get("converged", False) for x in results.values())
    correlation = condition.truth[f"factor_corr[{a}.knot, {b}.knot]"]
    return (
        f"\n### {condition.n_people} people, knot correlation {correlation:.1f}\n\n"
        f"{converged} of {len(results)} fits converged.\n\n" + pb.format_table(pd.DataFrame(table).round(3))
    )


def read_sections(report: Path) -> dict[tuple[int, float], str]:
    """The subsections that the report already has, by their number of people and their correlation."""
    text = read_section(report, "default_fits") + "\n"
    found = re.finditer(r"\n### (\d+) people, knot correlation (\S+)\n.*?(?=\n### |\Z)", text, re.DOTALL)
    return {(int(part[1]), float(part[2])): part[0] for part in found}


def main() -> None:
    parser = study_parser(__doc__, "default_model.md")
    parser.set_defaults(replications=200)
    parser.add_argument("--people", type=int, nargs="+", default=[200, 500])
    parser.add_argument("--correlations", type=float, nargs="+", default=[0.0, 0.6])
    options = parser.parse_args()
    count, out = options.replications, options.out / "held-out"
    conditions = {key: like_ecls(*key, with_slopes=True) for key in product(options.people, options.correlations)}
    fits = {"curves": "exact_knot", "residuals": "independent", "methods": "nuts", "random_seed": SEED}
    pb.study.run(list(conditions.values()), out, replications=count, workers=options.workers, **fits)
    cells = {condition.name: cell for condition, _, _, cell in read_cells(out)}
    sections = read_sections(options.report)
    for key, condition in conditions.items():
        sections[key] = section(condition, {i: cells[condition.name][i] for i in range(count)})
    text = f"""## Two exact knots

Made by `python reports/scripts/make_default_fits.py`, with independent residuals, and the default priors and sampler.
None of these data sets served to [choose the priors](priors.md). The knots have an SD of {KNOT_SD} months, at times
like ECLS-K's, and are correlated with their own outcome's slopes and intercept.

SE is the SD of the estimates, and "its error" is the Monte Carlo error of the bias. That error is {count**-0.5:.2f} for
bias / SE, and {np.sqrt(0.95 * 0.05 / count):.3f} for a coverage near 0.95. Fits count whether or not they converged.
Where the truth is 0, one minus the coverage is the rate of false positives.
{"".join(sections[key] for key in sorted(sections))}"""
    write_section(options.report, "default_fits", text)


if __name__ == "__main__":
    main()
