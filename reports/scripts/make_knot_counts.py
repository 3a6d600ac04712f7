"""How often the comparison picks the true number of knots. Writes a section of reports/extensions.md.

``python reports/scripts/make_knot_counts.py``. Run it again to resume.
"""

import argparse

import numpy as np
import pandas as pd
from make_piecewise import TWO, condition, run, study_parser
from report_writer import write_section

import bayes_pblsgm as pb
from bayes_pblsgm.curve_comparison import BY_KNOTS

TRUTHS = [
    condition("no-knot", "linear", [100, 3], [5, 1], 14),
    condition("one-knot", "exact_knot", [100, 5, 2, 6.5], [5, 1, 1, 0.7], 14),
    TWO,
]


def choices(options: argparse.Namespace, truth: int) -> dict[str, float]:
    """How often BIC is lowest with each number of knots. A fit that fails is never chosen."""
    fits = [run(options, TRUTHS[truth], curve, "ml", options.replications) for curve in BY_KNOTS]
    bic = np.array([[result.get("bic", np.inf) for result in results] for results in fits])
    chosen = {f"chose {count}": int((bic.argmin(axis=0) == count).sum()) for count in range(len(bic))}
    lead = np.delete(bic, truth, axis=0).min(axis=0) - bic[truth]
    return chosen | {"least lead in BIC": lead.min(), "failed fits": int(np.isinf(bic).sum())}


def main() -> None:
    options = study_parser(__doc__, "extensions.md").parse_args()
    rows = {str(truth): choices(options, truth) for truth in range(len(TRUTHS))}
    table = pd.DataFrame.from_dict(rows, orient="index").rename_axis("true knots")
    text = f"""## How many knots?

Made by `python reports/scripts/make_knot_counts.py`. The models of `pblsgm compare --knots 0 1 2 3` are fitted by ML to
{options.replications} data sets for each truth, and the lowest BIC is chosen. The lead is that of the true model
over the best other.

The design is well powered: 300 people at 14 waves, a residual SD of 1, and slopes that change by 3 or 4 at a knot.
Knots have an SD of 0.7 waves.

{pb.format_table(table)}"""
    write_section(options.report, "knot_counts", text)


if __name__ == "__main__":
    main()
