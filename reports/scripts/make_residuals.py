"""Whether fits tell real spread in the knots from artefacts of the residuals and the scale.

``python reports/scripts/make_residuals.py`` writes a section of reports/default_model.md. Run it again to resume.
"""

import argparse
from dataclasses import replace

import numpy as np
import pandas as pd
from make_piecewise import about_turns, recovery, study_parser
from make_robustness import spread
from report_writer import write_section

import bayes_pblsgm as pb
from bayes_pblsgm.study.performance import read_cells

CAUSES = {
    "autocorrelation": "autocorrelated residuals",
    "changing SD": "a changing residual SD",
    "gradual turn": "gradual turns",
    "first visit": "a shift at the first visit",
    "people": "influential people left out",
}
SDS, CORRELATION = ["factor_sd[R.knot]", "factor_sd[M.knot]"], "factor_corr[R.knot, M.knot]"
SLOPE_SDS = [f"factor_sd[{outcome}.slope{piece}]" for outcome in "RM" for piece in (1, 2)]

(WIDE,) = pb.study.conditions("ecls-n500-sd8")
REAL_AR1, REAL_CHANGING = pb.study.conditions(["autocorrelated", "changing-sd"])
COMMON = spread(WIDE, "ecls-common", 0, n_people=300)
AUTOCORRELATED = replace(COMMON, name="ecls-autocorrelated", residual_autocorr=REAL_AR1.residual_autocorr)
RISING_AND_FALLING = replace(
    COMMON, name="ecls-changing", residual_sd_at={name: {12: 4, 38: 8, 78: 5} for name in "RM"}
)
CAPPED = replace(
    COMMON,
    name="ceiling",
    curves="linear",
    mean={"R": [55, 1.2], "M": [35, 1.2]},
    factor_cov=np.outer(*[[12, 0.2, 11, 0.2]] * 2) * (np.eye(4) + np.kron([[0, 1], [1, 0]], np.diag([0.6, 0.5]))),
    ceiling={"R": 135, "M": 120},
)


class Runs:
    """Each kind of fit has its own folder. Those of the published model share theirs with make_robustness.py."""

    def __init__(self, options: argparse.Namespace) -> None:
        self.options = options

    def __call__(self, folder: str, conditions: list[pb.study.Condition], **settings: object) -> list[dict]:
        out, count = self.options.out / folder, self.options.replications if len(conditions) == 1 else 1
        pb.study.run(conditions, out, replications=count, methods="nuts", workers=self.options.workers, **settings)
        curve = settings.get("curves", "random_knot")
        cells = (cell for condition, own, _, cell in read_cells(out) if condition in conditions and own == curve)
        results = [result for cell in cells for result in cell.values()]
        if failed := [result["error"] for result in results if "error" in result]:
            raise RuntimeError(f"{len(failed)} fits in {out} failed, the first with {failed[0]}")
        return results


def causes(result: dict) -> dict[str, bool]:
    moved = {name for name, verdicts in result["verdicts"].items() if "moves" in verdicts}
    named = {column: relaxation in moved for column, relaxation in CAUSES.items()}
    return named | {"scale": "data" in result["warnings"]}


def estimates(results: list[dict]) -> dict[str, float]:
    means = {row: np.mean([result["rows"][row][0] for result in results]) for row in SDS}
    return {"fits": len(results), "SD of R's knots": means[SDS[0]], "SD of M's knots": means[SDS[1]]}


def named(results: list[dict]) -> dict[str, float]:
    table = pd.DataFrame(map(causes, results))
    return {**table.mean(), "any": table.any(axis=1).mean()}


def doubted(results: list[dict], words: str) -> dict[str, float]:
    """How often a warning or a note has these words, which each has for one outcome."""
    counts = np.array([sum(words in text for text in result["said"] + result["notes"]) for result in results])
    converged = np.mean([result["converged"] for result in results])
    return {"says so, of outcomes": counts.mean() / 2, "of both": np.mean(counts == 2), "converged": converged}


def real_spread(run: Runs, item: pb.study.Condition, residuals: str) -> str:
    results = run(residuals, [item], curves="exact_knot", residuals=residuals)
    rows = [*about_turns(item), CORRELATION, *SLOPE_SDS, *item.serial_rows]
    return f'`{item.name}` with `residuals="{residuals}"` and {recovery(item, results, rows)}'


def table(rows: dict[str, dict[str, float]]) -> str:
    return pb.format_table(pd.DataFrame.from_dict(rows, orient="index").rename_axis("data"))


def main() -> None:
    options = study_parser(__doc__, "default_model.md").parse_args()
    run = Runs(options)
    misled = {
        "Autocorrelated": run("robustness", [AUTOCORRELATED], checks=True),
        "Changing SD": run("robustness", [RISING_AND_FALLING], checks=True),
        "Ceiling": run("ceiling-ignored", [CAPPED], checks=True, censoring=False),
    }
    clean = {
        "Common knots": run("robustness", [COMMON], checks=True),
        "The article's ten-wave conditions": run("robustness", pb.study.conditions("n*-w10-*"), checks=True),
        "ECLS-K's ages, knot SDs of 8, 500 people": run("robustness", [WIDE], checks=True),
    }
    no_spread, no_knot = "the SD of their knots may be zero", "may be zero, and then there is no knot"
    cured = {
        "Autocorrelated, with ar1": (run("ar1", [AUTOCORRELATED], residuals="ar1"), no_spread),
        "Changing SD, with changing": (run("changing", [RISING_AND_FALLING], residuals="changing"), no_spread),
        "Ceiling, declared": (run("ceiling", [CAPPED]), no_knot),
        "Clean residuals, no option": (clean["Common knots"], no_spread),
    }
    text = f"""## Residuals that fake a spread in the knots

Made by `python reports/scripts/make_residuals.py --replications {options.replications}`. Every fit is by NUTS,
and of `random_knot` unless it names a curve. Unless a row says otherwise, 300 people have reading (R) and
mathematics (M) at ECLS-K's nine ages, in months.
A share near 0.9 has a Monte Carlo error of {0.3 / np.sqrt(options.replications):.2f}.

### Does the published model name the cause?

In the first two rows everybody has the same knot. Residuals are correlated 0.5 at six months, or their SD goes from 4
to 8 to 5. In the third, growth is straight, and about a ninth of the values are at a ceiling. The SDs are averages of
the estimates, whose truth is 0. The other columns give the share of fits in which
[the checks](../docs/diagnostics.md#robustness) blame each cause. "People" means a few influential ones, and "scale" a
warning on the data, such as a ceiling.

{table({name: estimates(results) | named(results) for name, results in misled.items()})}
### Does the right option remove the false spread?

The fit should say of each outcome that its knots' SD may be zero, or for the ceiling that there may be no knot. Without
a knot, its place and spread are only the prior's, and the chains seldom converge.

{table({name: estimates(found) | doubted(found, words) for name, (found, words) in cured.items()})}
### Are there false alarms?

The same shares, for data with independent residuals of one size.

{table({name: {"fits": len(results)} | named(results) for name, results in clean.items()})}
### Is a real spread recovered under such residuals?

This is for a changing SD. Autocorrelation is [measured above](#two-outcomes-by-nuts).

{real_spread(run, REAL_CHANGING, "changing")}"""
    write_section(options.report, "residuals", text)


if __name__ == "__main__":
    main()
