"""Whether effects are recovered.

``python reports/scripts/make_covariates.py`` writes a section of reports/extensions.md.
"""

import warnings

import numpy as np
import pandas as pd
from report_writer import REPORTS, write_section

import bayes_pblsgm as pb

REPLICATIONS, DESIGN = 100, "n500-w10-diff-s1-r+0.3-e1"
# Row and column of `simulate`'s effect, and its size. One group's knot is a whole wave later.
EFFECTS = {
    "effect[Y.knot, group=1]": (3, 1, 1.0),
    "effect[Z.knot, x]": (7, 0, -0.2),
    "effect[Y.slope1, x]": (1, 0, 0.3),
    "effect[Z.intercept, group=1]": (4, 1, 3.0),
}


def replicate(seed: int) -> pd.DataFrame:
    (design,), rng = pb.study.conditions(DESIGN), np.random.default_rng([8, seed])
    people = pd.DataFrame({"x": rng.normal(size=design.n_people), "group": rng.integers(2, size=design.n_people)})
    effect = np.zeros((8, 2))
    for row, column, size in EFFECTS.values():
        effect[row, column] = size
    population = design.mean, design.factor_cov, design.residual_cov, design.times
    frame = pb.simulate(
        *population, n_people=design.n_people, jitter=design.jitter, covariates=people, effect=effect, random_seed=rng
    )
    data = pb.read_data(frame, ["Y", "Z"], "time", "id", covariates=["x", "group"], categorical=["group"])
    table = pb.GrowthModel(data, "random_knot").find_map().summary().filter(like="effect[", axis=0)
    truth = pd.Series({name: size for name, (_, _, size) in EFFECTS.items()}).reindex(table.index, fill_value=0.0)
    covered = truth.between(table["lower"], table["upper"])
    return pd.DataFrame({"truth": truth, "bias": table["estimate"] - truth, "coverage": covered})


def main() -> None:
    warnings.simplefilter("ignore", pb.FitWarning)
    table = pd.concat(map(replicate, range(REPLICATIONS))).groupby("parameter", sort=False).mean().round(3)
    text = f"""## Covariates

Made by `python reports/scripts/make_covariates.py`. There are {REPLICATIONS} data sets from the exact model, in
the article's condition `{DESIGN}`, with a standard normal `x` and a two-level `group`.
Each is fitted with `random_knot` by MAP.
A coverage of 0.95 has a Monte Carlo error of {np.sqrt(0.95 * 0.05 / REPLICATIONS):.3f}.

{pb.format_table(table)}"""
    write_section(REPORTS / "extensions.md", "covariates", text)


if __name__ == "__main__":
    main()
