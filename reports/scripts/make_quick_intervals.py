"""MAP's intervals beside NUTS's: ``python reports/scripts/make_quick_intervals.py FOLDER``.

FOLDER has bodyfat.csv, ecls_k.csv and paquid.csv. Writes a section of reports/simulation/README.md.
"""

import sys
import warnings
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path

import pandas as pd
from report_writer import REPORTS, write_section

import bayes_pblsgm as pb
from bayes_pblsgm.model.rows import headline_rows

PUBLIC = {
    "bodyfat": ("bodyfat.csv", ["pbf"], "time", "id", 0),
    "ECLS-K": ("ecls_k.csv", ["R", "M"], "T", "ID", 60),
    "Paquid's IST": ("paquid.csv", ["IST"], "age", "ID", 65),
}
SLOW = ("Paquid's IST", "exact_knot")  # Its chains take many minutes, and do not converge.
SIMULATED = [
    ("n200-w6-same-s1-r+0.3-e2", "random_knot"),
    ("n200-w10-diff-s1-r+0.3-e1", "random_knot"),
    ("n500-w10-same-s1-r+0.3-e1", "random_knot"),
    ("n200-w10-diff-s1-r+0.3-e1", "exact_knot"),
    ("ecls-n200-sd4", "exact_knot"),
]
REPLICATIONS = 40


def doubts_intervals(fit: pb.Fit) -> bool:
    return any("cannot be trusted" in text for text in fit.warnings)


def beside_nuts(folder: Path, case: tuple[str, str]) -> dict[str, object]:
    (file, outcomes, time, person, origin), curve = PUBLIC[case[0]], case[1]
    model = pb.GrowthModel(
        pb.read_data(folder / file, outcomes, time, person, time_origin=origin), curve, residuals="independent"
    )
    quick = model.find_map()
    row = {"data": case[0], "curve": curve, "MAP doubts its intervals": "yes" if doubts_intervals(quick) else "no"}
    if case == SLOW:
        return row
    sampled = model.sample(random_seed=1, cores=1, checks=False, progressbar=False)
    ratios = (quick.summary()["sd"] / sampled.summary()["sd"])[headline_rows(model.priors.spec)]
    return row | {"NUTS converged": "yes" if sampled.converged else "no", "least": ratios.min(), "most": ratios.max()}


def replicate(case: tuple[str, str, int]) -> dict[str, object]:
    (condition,), curve, seed = pb.study.conditions(case[0]), *case[1:]
    data = pb.read_data(condition.simulate(seed), condition.outcomes, "time", "id", time_origin=condition.time_origin)
    return {
        "condition": case[0],
        "curve": curve,
        "n_doubted": doubts_intervals(pb.GrowthModel(data, curve, residuals="independent").find_map()),
    }


def main(folder: Path) -> None:
    with ProcessPoolExecutor(2, initializer=warnings.simplefilter, initargs=("ignore", pb.FitWarning)) as pool:
        public = pool.map(partial(beside_nuts, folder), [(x, y) for x in PUBLIC for y in ("random_knot", "exact_knot")])
        fits = pool.map(replicate, [(*case, seed) for case in SIMULATED for seed in range(REPLICATIONS)])
        table, doubted = pd.DataFrame(public), pd.DataFrame(fits)
    counts = doubted.groupby(["condition", "curve"], sort=False).sum()
    text = f"""## MAP's intervals

Made by `python reports/scripts/make_quick_intervals.py FOLDER`. MAP's intervals rest on a normal approximation, which
each fit [checks](../../docs/reference/checks.md#intervals-of-map-and-ml).

### Beside NUTS

`least` and `most` give the range of MAP's SD over NUTS's, among the rows that a fit prints. Paquid's IST with exact
knots is not sampled, since its chains take many minutes and do not converge.

{pb.format_table(table)}
The data are those of the MIT Growth and Development Study (Naumova, Must and Laird 2001), of ECLS-K:2011 as in the R
package nlpsem, and of the Paquid cohort as in the R package lcmm.

### False alarms

Each [condition](../../docs/simulation.md#built-in-conditions) has {REPLICATIONS} simulated data sets. The table counts
the MAP fits that say their intervals cannot be trusted. In all, that is {counts["n_doubted"].sum()} of {len(doubted)}.

{pb.format_table(counts)}"""
    write_section(REPORTS / "simulation" / "README.md", "quick_intervals", text)


if __name__ == "__main__":
    main(Path(sys.argv[1]))
