"""How often a fit with no model option is right.

``python reports/scripts/make_default_model.py`` writes a section of reports/default_model.md. Run it again to resume.
"""

import argparse
from collections import Counter
from dataclasses import replace

import numpy as np
import pandas as pd
from make_piecewise import study_parser
from report_writer import write_section

import bayes_pblsgm as pb
from bayes_pblsgm.study.performance import cell_metrics, read_cells

SEEDS = {"nuts": 3012, "map": 3013}
(AUTOCORRELATED,) = pb.study.conditions("autocorrelated")
ROWS = {
    "mean knot": "factor_mean[{}.knot]",
    "knot SD": "factor_sd[{}.knot]",
    "slope 1 SD": "factor_sd[{}.slope1]",
    "slope 2 SD": "factor_sd[{}.slope2]",
}


def reading(name: str, knot_sd: float, **residuals: object) -> pb.study.Condition:
    """One outcome of the two-outcome condition, with a mean knot of 35 months."""
    scale = np.array([1, 1, 1, knot_sd / np.sqrt(AUTOCORRELATED.factor_cov[3][3])])
    population = {
        "mean": {"R": [*AUTOCORRELATED.mean["R"][:3], 35]},
        "factor_cov": (np.array(AUTOCORRELATED.factor_cov)[:4, :4] * np.outer(scale, scale)).round(10),
        "residual_cov": AUTOCORRELATED.residual_cov[0][0],
        "curves": "exact_knot",
    }
    return replace(AUTOCORRELATED, name=name, **population | {"residual_autocorr": None} | residuals)


def serial(outcomes: str, correlation: float, first: float, last: float) -> dict[str, object]:
    return {
        "residual_autocorr": {name: {6: correlation} for name in outcomes},
        "residual_sd_at": {name: {0: first, 80: last} for name in outcomes},
    }


ONE_OUTCOME = {
    "Clean": reading("clean", 5),
    "Correlation 0.25, SD 5 to 6.5": reading("mild", 5, **serial("R", 0.25, 5, 6.5)),
    "Correlation 0.5, SD 4 to 8": reading("strong", 5, **serial("R", 0.5, 4, 8)),
    "Clean, knot SD 3.5": reading("middling", 3.5),
    "Clean, knot SD 2": reading("narrow", 2),
}
TWO_OUTCOMES = {
    "Correlation 0.5": AUTOCORRELATED,
    "Correlation 0.25, SD 5 to 6.5": replace(AUTOCORRELATED, name="mild-two", **serial("RM", 0.25, 5, 6.5)),
}


def run(
    options: argparse.Namespace, folder: str, conditions: list[pb.study.Condition], count: int, **settings: object
) -> dict[str, dict[int, dict]]:
    """Each condition's results, by its name. All models of one method get the same data sets."""
    out = options.out / f"default-model-{folder}"
    pb.study.run(
        conditions, out, replications=count, random_seed=SEEDS[settings["methods"]], workers=options.workers, **settings
    )
    cells = {condition.name: {i: cell[i] for i in range(count)} for condition, _, _, cell in read_cells(out)}
    if failed := [x["error"] for cell in cells.values() for x in cell.values() if "error" in x]:
        raise RuntimeError(f"{len(failed)} fits in {out} failed, the first with {failed[0]}")
    return cells


def measured(condition: pb.study.Condition, cell: dict[int, dict]) -> pd.DataFrame:
    """The metrics of `ROWS`, with the mean and the RMSE in the parameter's own units."""
    names = {row.format(x): f"{x}: {words}" for words, row in ROWS.items() for x in condition.outcomes}
    found = cell_metrics(cell, condition.truth).set_index("parameter").loc[list(names)].rename(names)
    return found.assign(mean=found["truth"] * (1 + found["bias"]), rmse=found["rmse"] * found["truth"])


def choices(results: list[dict]) -> dict[str, float]:
    parts = Counter(part for result in results for part in result["chosen"].split(", "))
    return {name: parts[name] / len(results) for name in ("exact_knot", "ar1", "changing")}


def table(rows: dict, *names: str) -> str:
    return pb.format_table(pd.DataFrame.from_dict(rows, orient="index").rename_axis(list(names)))


def one_outcome(options: argparse.Namespace) -> str:
    conditions, count, clean = list(ONE_OUTCOME.values()), options.replications, ONE_OUTCOME["Clean"]
    fits = {
        "default": run(options, "map", conditions, count, curves="auto", methods="map"),
        "random_knot": run(options, "published", conditions, count, curves="random_knot", methods="map"),
    }
    true = run(options, "true", [clean], count, curves="exact_knot", residuals="independent", methods="map")
    coverage = {
        (words, model): dict(zip(ROWS, measured(condition, cells[condition.name])["coverage"], strict=True))
        for words, condition in ONE_OUTCOME.items()
        for model, cells in fits.items()
    }
    chosen = {words: choices(list(fits["default"][x.name].values())) for words, x in ONE_OUTCOME.items()}
    ours, theirs = (
        measured(clean, cells[clean.name])["rmse"].set_axis(list(ROWS)) for cells in (fits["default"], true)
    )
    rmse = {"default": dict(ours), "true model": dict(theirs), "ratio": dict(ours / theirs)}
    return f"""### One outcome, by MAP

Each row has {count} data sets of 300 people at ECLS-K's nine ages. The mean knot is 35 months, and its SD is 5 unless
the row says otherwise. A correlation is that of residuals six months apart, and an SD is theirs at the first and last
ages. The table gives the coverage of 95% intervals, whose Monte Carlo error is {np.sqrt(0.95 * 0.05 / count):.3f}.

{table(coverage, "data", "model")}
The shares of data sets in which the default chose each feature:

{table(chosen, "data")}
The RMSE on clean data, beside that of `exact_knot` with independent residuals, which is the true model:

{table(rmse, "fit")}"""


def two_outcomes(options: argparse.Namespace) -> str:
    cells = run(options, "nuts", list(TWO_OUTCOMES.values()), options.sampled, curves="auto", methods="nuts")
    text = f"""### Two outcomes, by NUTS

Each table has {options.sampled} data sets of 300 people, whose knots have an SD of 6 and a correlation of 0.4. A
coverage has a Monte Carlo error of {np.sqrt(0.95 * 0.05 / options.sampled):.2f}.
"""
    for words, condition in TWO_OUTCOMES.items():
        results, found = list(cells[condition.name].values()), measured(condition, cells[condition.name])
        shown = found[["truth", "mean", "bias", "bias_mcse", "coverage"]].rename_axis("parameter")
        shown.columns = ["truth", "mean", "relative bias", "its error", "coverage"]
        counts = ", ".join(f"`{x}` {n}" for x, n in Counter(result["chosen"] for result in results).most_common())
        text += (
            f"\n**{words}.** {sum(x['converged'] for x in results)} fits converged, and "
            f"{sum(bool(x['warnings']) for x in results)} warned. The choices were {counts}. Of all these intervals, "
            f"{found['coverage'].mean():.1%} covered the truth.\n\n{pb.format_table(shown)}"
        )
    return text


def articles_design(options: argparse.Namespace) -> str:
    cells = run(options, "article", pb.study.conditions("article"), options.per_condition, curves="auto", methods="map")
    rows = {}
    for words, part in {
        "All": "",
        "200 people": "n200",
        "500 people": "n500",
        "6 waves": "w6",
        "10 waves": "w10",
    }.items():
        names = [result["chosen"] for name, cell in cells.items() if part in name for result in cell.values()]
        rows[words] = {
            "data sets": len(names),
            "linearised knots": np.mean([name.startswith("random_knot") for name in names]),
            "with independent residuals too": np.mean([name == "random_knot" for name in names]),
        }
    return f"""### The article's design

The shares of data sets in which the default keeps the published model, over all {len(cells)} conditions.

{table(rows, "conditions")}"""


def main() -> None:
    parser = study_parser(__doc__, "default_model.md")
    parser.set_defaults(replications=100)
    parser.add_argument("--sampled", type=int, default=30, help="data sets for each table of NUTS")
    parser.add_argument("--per-condition", type=int, default=2, help="data sets in each of the article's conditions")
    options = parser.parse_args()
    sections = "\n".join(section(options) for section in (one_outcome, articles_design, two_outcomes))
    text = f"""## How often is the default right?

Made by `python reports/scripts/make_default_model.py`. The default
[chooses the knots and the residuals](../docs/which-model.md#what-the-default-chooses) anew in each data set.
None of these data sets served to set its rules or its priors.

{sections}"""
    write_section(options.report, "default_model", text)


if __name__ == "__main__":
    main()
