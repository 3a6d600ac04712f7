"""Default fits of two exact knots, on data sets that had no part in choosing the priors.

``python reports/scripts/make_default_fits.py`` writes reports/default_fits.md. Run it again to resume.
"""

from itertools import product

import numpy as np
import pandas as pd
from make_piecewise import study_parser
from make_priors import KNOT_SD, TARGETS, like_ecls

import bayes_pblsgm as pb
from bayes_pblsgm.study.performance import read_cells

SEED, CORRELATIONS = 1912, (0.0, 0.6)
SHOWN = "mean knot", "knot SD", "knot corr", "slope2 SD"


def section(condition: pb.study.Condition, results: list[dict]) -> str:
    (a, b), table, count = condition.outcomes, {}, len(results)
    for row in (x.format(a=a, b=b) for target in SHOWN for x in TARGETS[target]):
        truth, (estimate, _, lower, upper) = condition.truth[row], np.array([x["rows"][row] for x in results]).T
        bias, spread = estimate.mean() - truth, estimate.std(ddof=1)
        table[row] = {
            "truth": truth,
            "bias": bias,
            "its error": spread / np.sqrt(count),
            "bias / SE": bias / spread,
            "RMSE": np.sqrt(np.mean((estimate - truth) ** 2)),
            "coverage": np.mean((lower <= truth) & (truth <= upper)),
        }
    correlation = condition.truth[f"factor_corr[{a}.knot, {b}.knot]"]
    return (
        f"\n## {condition.n_people} people, knot correlation {correlation:.1f}\n\n"
        f"{sum(x['converged'] for x in results)} of {count} fits converged.\n\n"
        + pb.format_table(pd.DataFrame.from_dict(table, orient="index").rename_axis("parameter").round(3))
    )


def main() -> None:
    parser = study_parser(__doc__, "default_fits.md")
    parser.set_defaults(replications=200)
    parser.add_argument("--people", type=int, nargs="+", default=[200, 500])
    options = parser.parse_args()
    count, out = options.replications, options.out / "held-out"
    conditions = [like_ecls(n, r, with_slopes=True) for n, r in product(options.people, CORRELATIONS)]
    fits = {"curves": "exact_knot", "methods": "nuts", "random_seed": SEED}
    pb.study.run(conditions, out, replications=count, workers=options.workers, **fits)
    cells = {condition.name: cell for condition, _, _, cell in read_cells(out)}
    sections = "".join(section(x, [cells[x.name][i] for i in range(count)]) for x in conditions)
    command = f"python reports/scripts/make_default_fits.py --people {' '.join(map(str, options.people))}"
    options.report.write_text(f"""# Default fits of two exact knots

Made by `{command}`, with the default priors and sampler.
None of these data sets served to [choose the priors](priors.md).
The knots have an SD of {KNOT_SD} months, at times like ECLS-K's. They go with their own slopes and intercepts.

SE is the SD of the estimates, and "its error" the Monte Carlo error of the bias. That error is {count**-0.5:.2f} for
bias / SE, and {np.sqrt(0.95 * 0.05 / count):.3f} for a coverage near 0.95. Fits count whether or not they converged.
{sections}""")


if __name__ == "__main__":
    main()
