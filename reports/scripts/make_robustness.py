"""How often linearised and common knots warn that exact knots change their answers.

``python reports/scripts/make_robustness.py`` writes a section of reports/default_model.md. Run it again to resume, or
with more replications to extend it.
"""

import argparse
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
from report_writer import write_section

import bayes_pblsgm as pb
from bayes_pblsgm.study.performance import read_cells
from bayes_pblsgm.study.replication import COLUMNS

ROOT = Path(__file__).parents[2]
ASKING = {"robustness", "shared visit", "precision"}  # The warnings that name exact knots.


def spread(base: pb.study.Condition, name: str, sd: float, **changes: object) -> pb.study.Condition:
    """`base` with another SD of both knots."""
    covariance, scale = np.array(base.factor_cov), np.ones(8)
    scale[[3, 7]] = sd / np.sqrt(covariance[[3, 7], [3, 7]])
    return replace(base, name=name, factor_cov=(covariance * np.outer(scale, scale)).round(10), **changes)


def designs() -> dict[str, tuple[list[pb.study.Condition], str]]:
    """Each row's conditions, and the curve that is fitted to them."""
    (base,) = pb.study.conditions("n200-w10-same-s1-r+0.3-e1")
    on_a_visit = {"mean": {name: [*x[:3], 4] for name, x in base.mean.items()}, "times": range(9), "jitter": 0}
    return {
        "The article's, ten waves, 200 people": (pb.study.conditions("n200-w10-*"), "random_knot"),
        "The article's, ten waves, 500 people": (pb.study.conditions("n500-w10-*"), "random_knot"),
        "Common knots, 200 people": ([spread(base, "common", 0)], "fixed_knot"),
        "Knot SD 0.8 of a wave, 200 people": ([spread(base, "wide", 0.8)], "random_knot"),
        "Knot SD 0.5 at a shared visit, 200 people": ([spread(base, "shared", 0.5, **on_a_visit)], "random_knot"),
        "ECLS-K's ages, knot SD 8 months, 500 people": (pb.study.conditions("ecls-n500-sd8"), "random_knot"),
    }


def misses_of(condition: pb.study.Condition, result: dict) -> list[bool]:
    rows = {
        name: dict(zip(COLUMNS, result["rows"][f"factor_mean[{name}.knot]"], strict=True)) for name in condition.mean
    }
    return [not row["lower"] <= condition.mean[name][3] <= row["upper"] for name, row in rows.items()]


def rates(pairs: list[tuple[pb.study.Condition, dict]]) -> dict[str, float]:
    results = [result for _, result in pairs]
    verdicts = [set(result.get("verdicts", {}).get("exact knots", ["failed"])) for result in results]
    warned = np.mean(["moves" in found for found in verdicts])
    named = np.array([bool(ASKING & set(result["warnings"])) for result in results])
    misses = np.array([misses_of(*pair) for pair in pairs])
    return {
        "fits": len(results),
        "warning": warned,
        "Monte Carlo error": np.sqrt(warned * (1 - warned) / len(results)),
        "note only": np.mean(["moves" not in found and "may move" in found for found in verdicts]),
        "doubtful or failed": np.mean([bool(found & {"doubtful", "failed"}) for found in verdicts]),
        "asks for exact knots": named.mean(),
        "misses": misses.mean(),
        "silent": (misses & ~named[:, None]).mean(),
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--replications", type=int, default=1, help="of each of the article's 72 conditions")
    parser.add_argument("--others", type=int, default=20, help="replications of each other design")
    parser.add_argument("--workers", type=int, help="as for pblsgm study")
    parser.add_argument("--out", type=Path, default=ROOT / "runs/robustness", help="where the fits are kept")
    parser.add_argument("--report", type=Path, default=ROOT / "reports/default_model.md")
    options, rows = parser.parse_args(), {}
    for label, (conditions, curve) in designs().items():
        if count := options.replications if len(conditions) > 1 else options.others:
            settings = {"curves": curve, "methods": "nuts", "checks": True, "workers": options.workers}
            pb.study.run(conditions, options.out, replications=count, **settings)
            cells = [
                (condition, results) for condition, *_, results in read_cells(options.out) if condition in conditions
            ]
            rows[label] = {"curve": curve} | rates([(condition, x) for condition, cell in cells for x in cell.values()])
    table = pd.DataFrame.from_dict(rows, orient="index").rename_axis("design")
    command = f"--replications {options.replications} --others {options.others}"
    text = f"""## When sampled fits ask for exact knots

Made by `python reports/scripts/make_robustness.py {command}`. Each data set has two outcomes
from the exact model, and is fitted by NUTS with the default settings and [checks](../docs/diagnostics.md#robustness).

- `warning`, `note only`, `doubtful or failed`: the share of fits with that result of the refit with exact knots.
- `asks for exact knots`: the share with its warning, or with one on a shared visit or on precision.
- `misses`: the share of 95% intervals that miss the true mean knot.
- `silent`: the share that miss in a fit that does not ask for exact knots.

Linearising serves well in the article's design, and `fixed_knot` is right for common knots, so warnings should be
rare there. In the other designs the fitted curve misleads, and the fit should ask for exact knots.

{pb.format_table(table)}"""
    write_section(options.report, "robustness", text)


if __name__ == "__main__":
    main()
