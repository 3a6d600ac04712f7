"""How well piecewise curves are recovered. Writes a section of reports/extensions.md.

``python reports/scripts/make_piecewise.py``. Run it again to resume.
"""

import argparse
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
from report_writer import write_section
from scipy.linalg import block_diag

import bayes_pblsgm as pb
from bayes_pblsgm.study.designs import evenly_correlated
from bayes_pblsgm.study.performance import read_cells

ROOT = Path(__file__).parents[2]


def condition(name: str, curve: str, means: list[float], sds: list[float], waves: int) -> pb.study.Condition:
    """300 people, a visit about every unit of time, and growth factors correlated 0.2."""
    design = {"times": range(waves), "n_people": 300, "jitter": 0.25}
    return pb.study.Condition(
        name, mean={"Y": means}, factor_cov=evenly_correlated(*sds), residual_cov=[[1]], curves=curve, **design
    )


(TWO,) = pb.study.conditions("two-knots")
ONSET = condition("onset", "flat-linear:exact", [100, -3, 4.5], [5, 0.8, 1], 10)
GRADUAL = condition("gradual", "linear~linear:exact", [100, 5, 1, 4.5, 1.5], [5, 1, 1, 0.8], 10)


def parallel() -> pb.study.Condition:
    """Two outcomes like `TWO`. Their first knots are correlated 0.6, and their intercepts 0.4."""
    covariance = block_diag(*[np.array(TWO.factor_cov)] * 2)
    for i, correlation in ((0, 0.4), (4, 0.6)):
        covariance[i, i + 6] = covariance[i + 6, i] = correlation * covariance[i, i]
    mean = {"Y": TWO.mean["Y"], "Z": [50, 1, 5, 2, 4.5, 9.5]}
    changes = {"mean": mean, "factor_cov": covariance, "residual_cov": [[1, 0.3], [0.3, 1]], "curves": TWO.curves * 2}
    return replace(TWO, name="two-by-two", **changes)


def run(options: argparse.Namespace, item: pb.study.Condition, curve: str, method: str, count: int) -> list[dict]:
    out = options.out / "piecewise"
    pb.study.run(
        item, out, replications=count, curves=curve, methods=method, residuals="independent", workers=options.workers
    )
    (cell,) = (cell for *key, cell in read_cells(out) if key == [item, curve, method])
    return [cell[replication] for replication in range(count)]


def recovered(item: pb.study.Condition, results: list[dict], row: str) -> dict[str, float]:
    truth, (estimate, _, lower, upper) = item.truth[row], np.array([result["rows"][row] for result in results]).T
    covered = np.mean((lower <= truth) & (truth <= upper))
    return {"truth": truth, "mean": estimate.mean(), "empirical SE": estimate.std(ddof=1), "coverage": covered}


def recovery(item: pb.study.Condition, results: list[dict], rows: list[str]) -> str:
    table = {row: recovered(item, results, row) for row in rows}
    converged, warned = (sum(bool(result[name]) for result in results) for name in ("converged", "warnings"))
    heading = f"{len(item.times)} waves: {converged} of {len(results)} fits converged, and {warned} warned"
    frame = pd.DataFrame.from_dict(table, orient="index").rename_axis("parameter")
    return f"`{item.curves[0]}`, {heading}.\n\n{pb.format_table(frame)}"


def about_turns(item: pb.study.Condition) -> list[str]:
    rows = [row for row in item.truth if row.startswith(("factor_mean", "factor_sd")) and item.truth[row]]
    return [row for row in rows if "knot" in row or "width" in row]


def report_parser(description: str, report: str) -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--workers", type=int, help="as for pblsgm study")
    parser.add_argument("--out", type=Path, default=ROOT / "runs", help="where the fits are kept")
    parser.add_argument("--report", type=Path, default=ROOT / "reports" / report)
    return parser


def study_parser(description: str, report: str) -> argparse.ArgumentParser:
    parser = report_parser(description, report)
    parser.add_argument("--replications", type=int, default=50)
    return parser


def main() -> None:
    parser = study_parser(__doc__, "extensions.md")
    parser.add_argument("--parallel", type=int, default=6, help="data sets with four exact knots")
    options = parser.parse_args()
    sections = [
        recovery(item, run(options, item, item.curves[0], "nuts", options.replications), about_turns(item))
        for item in (ONSET, GRADUAL, TWO)
    ]
    both = parallel()
    results = run(options, both, both.curves[0], "nuts", options.parallel)
    text = f"""## Piecewise curves

Made by `python reports/scripts/make_piecewise.py`, which states the populations. Each data set has 300 people, a visit
about every unit of time, and a residual SD of 1. Slopes change by 3 or 4 at a knot. Fits are by NUTS with the default
settings. Over 50 data sets, a coverage near 0.95 has a Monte Carlo error of 0.03.

### One outcome

{"\n".join(sections)}
### Two exact knots in each of two outcomes

{recovery(both, results, ["factor_corr[Y.knot1, Z.knot1]", "factor_corr[Y.knot2, Z.knot2]", *about_turns(both)])}"""
    write_section(options.report, "piecewise", text)


if __name__ == "__main__":
    main()
