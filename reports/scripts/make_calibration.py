"""Write reports/calibration/ from the folder of ``pblsgm study --calibration``, finished or not."""

import argparse
from collections import Counter
from pathlib import Path

import pandas as pd

import bayes_pblsgm as pb
from bayes_pblsgm.study import calibration
from bayes_pblsgm.study.paths import PATHS

COLUMNS = {
    "replications": "replications",
    "n_failed": "failed",
    "n_not_converged": "not converged",
    "n_divergent": "with a divergence",
    "seconds": "median seconds",
}
FULL_REPLICATIONS = 200


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--out", type=Path, default=Path(__file__).parents[1] / "calibration")
    options = parser.parse_args()
    results = calibration.read_calibration(options.folder)
    table = calibration.uniformity(results)
    options.out.mkdir(exist_ok=True)
    calibration.plot_ranks(results, options.out)

    rows = {}
    for name in (name for name in PATHS if name in results):
        own = table[table["curve"] == name]
        tests = {"quantities": len(own), "smallest adjusted p": own["p_adjusted"].min()}
        rows[name] = own.iloc[0][list(COLUMNS)].rename(COLUMNS).to_dict() | tests
    links = ", ".join(f"[{name}](ranks-{name}.png)" for name in rows)
    absent = ", ".join(f"`{name}`" for name in PATHS if name not in results)
    few = ", ".join(f"`{name}`" for name in rows if rows[name]["replications"] < FULL_REPLICATIONS)
    caveats = [f"Few replications show only a gross error: {few}."] if few else []
    caveats += [f"Not run: {absent}."] if absent else []
    fits = (fit for own in results.values() for fit in own.values())
    at_bound = Counter("bound" in fit["warnings"] for fit in fits if fit.get("converged") is False)
    (options.out / "README.md").write_text(f"""# Simulation-based calibration

Made by `python reports/scripts/make_calibration.py FOLDER`, from fits by the default sampler on one core.
[The manual](../../docs/evidence.md#calibration) has the command, the designs and the tests.

{calibration.verdict(table)}

{pb.format_table(pd.DataFrame.from_dict(rows, orient="index").rename_axis("path"))}
{" ".join(caveats)}

Plots, whose p-values are not adjusted: {links}.

Every fit counts, converged or not. True knots often lie near their prior's bounds here, and a fit that warns of a bound
takes no further draws. That holds for {at_bound[True]} of the {at_bound.total()} that did not converge.
""")


if __name__ == "__main__":
    main()
