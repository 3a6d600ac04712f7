"""Coverage under sampling weights and clusters. Writes a section of reports/extensions.md.

``python reports/scripts/make_surveys.py``. Run it again to resume.
"""

import argparse
from dataclasses import replace

import numpy as np
import pandas as pd
from make_piecewise import condition, study_parser
from report_writer import write_section
from scipy.special import ndtri

import bayes_pblsgm as pb
from bayes_pblsgm.study.performance import read_cells

MEAN, SD = ROWS = "factor_mean[Y.knot]", "factor_sd[Y.knot]"
DESIGN = {"n_people": 600, "n_clusters": 60, "cluster_share": {"Y.knot": 0.2}, "selection": {"Y.knot": 1.0}}
SURVEY = replace(condition("survey", "exact_knot", [100, 5, 2, 4.5], [5, 1, 1, 0.8], 10), **DESIGN)
METHODS = {"ml": "ML", "map": "MAP", "nuts": "NUTS"}


def run(options: argparse.Namespace, item: pb.study.Condition, method: str, *, design: bool = True) -> list[dict]:
    out, count = options.out / ("surveys" if design else "surveys-ignored"), options.replications
    pb.study.run(
        item,
        out,
        replications=count,
        curves="exact_knot",
        residuals="independent",
        methods=method,
        design=design,
        workers=options.workers,
    )
    (cell,) = (cell for found, _, how, cell in read_cells(out) if (found, how) == (item, method))
    return [cell[replication] for replication in range(count)]


def measured(results: list[dict], row: str, *, uncorrected: bool = False) -> dict[str, float]:
    truth, (estimate, sd, lower, upper) = SURVEY.truth[row], np.array([result["rows"][row] for result in results]).T
    if uncorrected:
        sd = sd / np.sqrt([result["design_effects"][row] for result in results])
        lower, upper = estimate - ndtri(0.975) * sd, estimate + ndtri(0.975) * sd
    covered = np.mean((lower <= truth) & (truth <= upper))
    return {"mean": estimate.mean(), "empirical SE": estimate.std(ddof=1), "stated SE": sd.mean(), "coverage": covered}


def table(rows: dict[object, dict[str, float]], name: str) -> str:
    return pb.format_table(pd.DataFrame.from_dict(rows, orient="index").rename_axis(name))


def main() -> None:
    parser = study_parser(__doc__, "extensions.md")
    parser.set_defaults(replications=200)
    options = parser.parse_args()
    corrected = {name: run(options, SURVEY, method) for method, name in METHODS.items()}
    ignored = {METHODS[method]: run(options, SURVEY, method, design=False) for method in ("ml", "map")}
    by_row = {
        row: {f"{name}, corrected": measured(results, row) for name, results in corrected.items()}
        | {f"{name}, weighted only": measured(corrected[name], row, uncorrected=True) for name in ("ML", "NUTS")}
        | {f"{name}, design ignored": measured(results, row) for name, results in ignored.items()}
        for row in ROWS
    }
    fewer = {n: run(options, replace(SURVEY, name=f"survey-{n}", n_clusters=n), "ml") for n in (8, 20, 40)}
    by_count = {
        count: {
            f"coverage of {words}": measured(results, row)["coverage"] for words, row in (("mean", MEAN), ("SD", SD))
        }
        | {"warned of the design": np.mean(["design" in result["warnings"] for result in results])}
        for count, results in (fewer | {SURVEY.n_clusters: corrected["ML"]}).items()
    }
    converged, warned = (sum(bool(x[name]) for x in corrected["NUTS"]) for name in ("converged", "warnings"))
    effect = np.median([x["design_effects"][MEAN] for x in corrected["ML"]])
    text = f"""## Weights and clusters

Made by `python reports/scripts/make_surveys.py`, which states the population. Each of {options.replications} data sets
has 600 people in 60 clusters, at 10 waves, and is fitted with `exact_knot`. A fifth of the knots' variance lies between
clusters, and one SD of a knot adds 1 to the log odds of being sampled. A coverage near 0.95 has
a Monte Carlo error of {np.sqrt(0.95 * 0.05 / options.replications):.3f}.

Of the corrected NUTS fits, {converged} converged and {warned} warned.
The mean knot's design effect has a median of {effect:.1f}. "Weighted only" is a normal interval with the
corrected SD divided by the root of the design effect. For NUTS, that keeps a widening of about 2%.

### The mean knot, which is {SURVEY.truth[MEAN]:g}

{table(by_row[MEAN], "fit")}
### The knots' SD, which is {SURVEY.truth[SD]:g}

{table(by_row[SD], "fit")}
### With fewer clusters

The same number of people, by corrected ML.

{table(by_count, "clusters")}"""
    write_section(options.report, "surveys", text)


if __name__ == "__main__":
    main()
