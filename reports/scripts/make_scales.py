"""Whether the check names a curved scale, and whether links and ordinal outcomes recover the knots.

``python reports/scripts/make_scales.py`` writes a section of reports/extensions.md.
"""

import warnings
from itertools import product
from multiprocessing import get_context

import numpy as np
import pandas as pd
from report_writer import REPORTS, write_section
from scipy.special import expit

import bayes_pblsgm as pb
from bayes_pblsgm.results.refits.relaxations import OF_MEANING, OF_SCALE

REPLICATIONS, KNOT = 50, 4.5
RECOVERIES = {
    "logistic, with a link": 200,
    "logistic, as it is": 200,
    "five points, as ordinal": 50,
    "five points, as they are": 50,
}
SCALES = {"linear": np.positive, "logistic": lambda x: 100 * expit((x - 35) / 10), "square root": np.sqrt}
THRESHOLDS = [-2.25, -0.75, 0.75, 2.25]


def scores(scale: str, knot_sd: float, seed: int) -> pb.GrowthData:
    population = {"y": [20, 5, 1.5, KNOT]}, np.diag([16, 0.64, 0.36, knot_sd**2]), 1.0, range(10)
    frame = pb.simulate(*population, n_people=200, jitter=0.25, to_observed={"y": SCALES[scale]}, random_seed=seed)
    return pb.read_data(frame, "y", "time", "id")


def naming(scale: str, seed: int) -> dict[str, object]:
    warnings.simplefilter("ignore", pb.FitWarning)
    fit = pb.GrowthModel(scores(scale, 0, seed), "exact_knot").find_map()
    knots = fit.robustness()["estimate"].xs("factor_mean[y.knot]", level="parameter")
    said = " ".join(x.text for x in fit.diagnose() if x.level != "ok")
    return {
        "scale": scale,
        "names the scale": OF_SCALE.name in said,
        "names gradual turns": OF_MEANING[0].name in said,
        "mean knot": knots.iloc[0],
        "with the link": knots[OF_SCALE.name],
    }


def recovery(case: str, seed: int) -> pd.DataFrame:
    warnings.simplefilter("ignore", pb.FitWarning)
    if case.startswith("five points"):
        population = {"y": [-3, 1, 0.1, KNOT]}, np.diag([1, 0.04, 0.02, 1]), 1.0, range(10)
        frame = pb.simulate(*population, n_people=500, jitter=0.25, threshold={"y": THRESHOLDS}, random_seed=seed)
        data = pb.read_data(frame, "y", "time", "id", ordinal=["y"] if case.endswith("ordinal") else [])
    else:
        data = scores("logistic", 1, seed)
    link = "spline" if case.endswith("a link") else None
    fit = pb.GrowthModel(data, "exact_knot", residuals="independent", link=link).find_map()
    table = fit.summary().loc[(truth := pd.Series({"factor_mean[y.knot]": KNOT, "factor_sd[y.knot]": 1.0})).index]
    columns = {"truth": truth, "mean": table["estimate"], "coverage": truth.between(table["lower"], table["upper"])}
    return pd.DataFrame(columns | {"converged": fit.converged, "case": case}).rename_axis("parameter")


def main() -> None:
    cases = [(case, seed) for case, count in RECOVERIES.items() for seed in range(count)]
    with get_context("spawn").Pool() as pool:
        named = pd.DataFrame(pool.starmap(naming, product(SCALES, range(REPLICATIONS)), 1))
        recovered = pd.concat(pool.starmap(recovery, cases, 1))
    text = f"""## Curved and ordinal scales

Made by `python reports/scripts/make_scales.py`, which states the populations. People have ten waves, and a mean knot of
{KNOT} on the latent scale. Fits have exact knots, and are by MAP. A share near 0.95 has a Monte Carlo error of 0.03
over 50 data sets, and of 0.015 over 200.

### When the check names the scale

Each row has {REPLICATIONS} data sets of 200 people, who all have the same knot. The default chooses the residuals. The
logistic scale runs from about 10 to 90 of its 100 points.

{pb.format_table(named.groupby("scale", sort=False).mean())}

### Knots that differ

The knots' SD is 1. The logistic scale has 200 data sets of 200 people. The five-point one, which is slower to fit, has
50 of 500 people.

{pb.format_table(recovered.groupby(["case", "parameter"], sort=False).mean())}"""
    write_section(REPORTS / "extensions.md", "scales", text)


if __name__ == "__main__":
    main()
