"""Whether intervals cover a knot's mean and its SDs within and between clusters, from pairs to a few large clusters.

``python reports/scripts/make_clusters.py`` writes a section of reports/extensions.md.
"""

import warnings
from multiprocessing import get_context
from typing import NamedTuple

import numpy as np
import pandas as pd
from report_writer import REPORTS, write_section

import bayes_pblsgm as pb

WITHIN = {"intercept": 5.0, "slope1": 1.0, "slope2": 0.7, "knot": 0.8}
BETWEEN = {"intercept": 3.0, "slope1": 0.5, "slope2": 0.4, "knot": 0.5}
TRUTH = pd.Series(
    {"factor_mean[y.knot]": 4.5, "factor_sd[y.knot]": WITHIN["knot"], "cluster_sd[y.knot]": BETWEEN["knot"]}
)
EVERY, TWO = tuple(BETWEEN), ("intercept", "knot")


class Case(NamedTuple):
    n_clusters: int
    size: int
    factors: tuple[str, ...]
    method: str
    replications: int

    def __str__(self) -> str:
        return f"{self.n_clusters:,} of {self.size}, {self.method}, {self.replications} data sets"


CASES = [
    Case(40, 15, EVERY, "MAP", 200),
    Case(40, 15, EVERY, "NUTS", 16),
    Case(1000, 2, TWO, "MAP", 30),
    Case(20, 25, TWO, "MAP", 100),
    Case(8, 60, TWO, "ML", 100),
    Case(8, 60, TWO, "MAP", 100),
    Case(8, 60, TWO, "NUTS", 40),
]


def recovery(case: Case, seed: int) -> pd.DataFrame:
    warnings.simplefilter("ignore", pb.FitWarning)
    population = {"y": [100, 5, 2, TRUTH.iloc[0]]}, np.diag(list(WITHIN.values())) ** 2, 2.0, range(10)
    clusters = {"cluster_effects": case.factors, "cluster_cov": np.diag([BETWEEN[x] for x in case.factors]) ** 2}
    sizes = {"n_people": case.n_clusters * case.size, "n_clusters": case.n_clusters}
    frame = pb.simulate(*population, jitter=0.3, random_seed=seed, **sizes, **clusters)
    data = pb.read_data(frame, "y", "time", "id", cluster="cluster")
    model = pb.GrowthModel(data, "exact_knot", residuals="independent", cluster_effects=case.factors)
    if case.method == "NUTS":
        fit = model.sample(random_seed=seed, cores=1, progressbar=False, checks=False)
    else:
        fit = model.find_map() if case.method == "MAP" else model.fit_ml()
    table = fit.summary().loc[TRUTH.index]
    columns = {"truth": TRUTH, "mean": table["estimate"], "coverage": TRUTH.between(table["lower"], table["upper"])}
    facts = {"converged": fit.converged, "warned": bool(fit.warnings), "clusters": str(case)}
    return pd.DataFrame(columns | facts).rename_axis("parameter")


def main() -> None:
    with get_context("spawn").Pool() as pool:
        found = pd.concat(pool.starmap(recovery, [(x, seed) for x in CASES for seed in range(x.replications)], 1))
    text = f"""## Clusters' effects

Made by `python reports/scripts/make_clusters.py`, which states the populations. People have ten waves and exact knots.
The 40 schools differ in all four growth factors, and the other clusters in their intercepts and knots. A coverage near
0.95 has a Monte Carlo error of 0.02 over 100 data sets, of 0.04 over 30, and of 0.05 over 16.

{pb.format_table(found.groupby(["clusters", "parameter"], sort=False).mean())}"""
    write_section(REPORTS / "extensions.md", "clusters", text)


if __name__ == "__main__":
    main()
