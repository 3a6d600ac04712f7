"""Whether NUTS draws from the right posterior on each of its paths. Writes reports/calibration/.

``python reports/scripts/make_calibration.py``. Run it again to resume.
"""

import pandas as pd
from make_piecewise import study_parser

import bayes_pblsgm as pb
from bayes_pblsgm.study import calibration
from bayes_pblsgm.study.paths import PATHS

SLOW = "sampled_knots"
COLUMNS = {
    "replications": "replications",
    "n_failed": "failed",
    "n_not_converged": "not converged",
    "n_divergent": "with a divergence",
    "seconds": "median seconds",
}


def main() -> None:
    parser = study_parser(__doc__, "calibration/README.md")
    parser.set_defaults(replications=200)
    parser.add_argument("--slow", type=int, default=40, help=f"replications of {SLOW}")
    options = parser.parse_args()
    out, quick = options.out / "calibration", [name for name in PATHS if name != SLOW]
    calibration.calibrate(out, curves=quick, replications=options.replications, workers=options.workers)
    table = calibration.calibrate(out, curves=SLOW, replications=options.slow, workers=options.workers)
    options.report.parent.mkdir(exist_ok=True)
    calibration.plot_ranks(calibration.read_calibration(out), options.report.parent)

    rows, paths = {}, table.groupby("curve")
    for name in PATHS:
        own = paths.get_group(name)
        counts = own.iloc[0][list(COLUMNS)].rename(COLUMNS).to_dict()
        tests = {"quantities": len(own), "smallest adjusted p": own["p_adjusted"].min()}
        rows[f"[{name}](ranks-{name}.png)"] = counts | tests
    options.report.write_text(f"""# Simulation-based calibration

Made by `python reports/scripts/make_calibration.py`, with the default sampler on one core.
[The manual](../../docs/simulation.md#calibration) has the designs and the tests. Every fit counts, converged or not.

{calibration.verdict(table)}

{pb.format_table(pd.DataFrame.from_dict(rows, orient="index").rename_axis("path"))}
Each path links to its plot, whose p-values are not adjusted.
""")


if __name__ == "__main__":
    main()
