"""How often MAP and ML ask for exact knots: ``python reports/scripts/make_shared_visits.py``.

Writes a section of reports/default_model.md, in about three minutes.
"""

import warnings
from collections.abc import Iterator

import numpy as np
import pandas as pd
from report_writer import REPORTS, write_section

import bayes_pblsgm as pb

SEED = 2027
BOTH = [("random_knot", "ml"), ("fixed_knot", "ml")]
MAP, EXACT = ("random_knot", "map"), ("exact_knot", "ml")
DESIGNS: dict[str, dict[str, float]] = {
    "knot on the visit": {},
    "100 people, residual SD 2": {"n": 100, "noise": 2},
    "knot at 4.15": {"knot": 4.15},
    "knot at 4.3": {"knot": 4.3},
    "jitter 0.05": {"jitter": 0.05},
    "jitter 0.15": {"jitter": 0.15},
    "a third share the visits": {"sharing": 1 / 3},
    "two groups, knots 4 and 5": {"knot": 4.5, "effect": 1},
    "knots' SD 0": {"sd": 0},
    "knot midway": {"knot": 4.5},
    "midway, 100 people, residual SD 2": {"knot": 4.5, "n": 100, "noise": 2},
    "scattered visits": {"sharing": 0},
    "scattered, knots' SD 0.3": {"sharing": 0, "sd": 0.3},
}

type Case = tuple[str, pb.GrowthData, dict[str, float], list[tuple[str, str]]]


def nine_waves(
    rng: np.random.Generator,
    knot: float = 4,
    sd: float = 0.5,
    n: float = 200,
    noise: float = 1,
    jitter: float = 0,
    sharing: float = 1,
    effect: float = 0,
) -> tuple[pb.GrowthData, dict[str, float]]:
    people, sds = np.arange(int(n)), [5, 1, 1, sd]
    times = np.arange(9) + rng.uniform(-1, 1, (len(people), 9)) * np.where(people < sharing * n, jitter, 0.5)[:, None]
    table = pb.simulate(
        {"Y": [100, 5, 2, knot]},
        np.where(np.eye(4), 1, 0.3) * np.outer(sds, sds),
        [[noise**2]],
        times,
        covariates=pd.DataFrame({"x": people % 2 - 0.5}),
        effect=[[0], [0], [0], [effect]],
        random_seed=rng,
    )
    data = pb.read_data(table, ["Y"], "time", "id", covariates=["x"] if effect else [])
    return data, {"factor_mean[Y.knot]": knot, "factor_sd[Y.knot]": sd}


def cases() -> Iterator[Case]:
    for i, (name, design) in enumerate(DESIGNS.items()):
        for repeat in range(50 if i else 100):
            fits = BOTH if i else [*BOTH, MAP, *[EXACT] * (repeat < 40)]
            yield name, *nine_waves(np.random.default_rng([SEED, i, repeat]), **design), fits
    studies = {
        "article, ten waves": ("n*-w10-*", 1),
        "article, six waves": ("n*-w6-*", 1),
        "ECLS-K, knots' SD 4": ("ecls-n200-sd4", 20),
        "ECLS-K, knots' SD 8": ("ecls-n500-sd8", 20),
    }
    for i, (name, (pattern, repeats)) in enumerate(studies.items(), len(DESIGNS)):
        for repeat, condition in enumerate(pb.study.conditions(pattern) * repeats):
            table = condition.simulate(np.random.default_rng([SEED, i, repeat]))
            data = pb.read_data(table, list(condition.mean), "time", "id", time_origin=condition.time_origin)
            yield name, data, condition.truth, [*BOTH, MAP]


def measure(data: pb.GrowthData, truth: dict[str, float], curve: str, method: str) -> dict[str, float]:
    model = pb.GrowthModel(data, curve, residuals="independent")
    fit = model.fit_ml() if method == "ml" else model.find_map()
    table, topics = fit.summary(), {finding.topic for finding in fit._findings if finding.level == "warning"}
    means, sds = ([f"factor_{kind}[{name}.knot]" for name in data.outcomes] for kind in ("mean", "sd"))
    missed = np.array([not table.at[row, "lower"] <= truth[row] <= table.at[row, "upper"] for row in means])
    ratios = [table.at[row, "estimate"] / truth[row] for row in sds if row in table.index and truth[row]]
    return {
        "misses": missed.mean(),
        "shared visit": "shared visit" in topics,
        "linearisation": "linearisation" in topics,
        "silent": missed.mean() * (curve != "exact_knot" and "exact_knot" not in " ".join(fit.warnings)),
        "SD ratio": np.mean(ratios) if ratios else np.nan,
    }


def main() -> None:
    warnings.simplefilter("ignore", pb.FitWarning)
    rows = [
        {"design": name, "curve": curve, "method": method} | measure(data, truth, curve, method)
        for name, data, truth, fits in cases()
        for curve, method in fits
    ]
    groups = pd.DataFrame(rows).groupby(["design", "curve", "method"], sort=False)
    rates = groups[["misses", "shared visit", "linearisation", "silent"]].mean().map("{:.0%}".format)
    ratio = groups["SD ratio"].median().map("{:.2f}".format).replace("nan", "")
    table = pd.concat([groups.size().rename("fits"), rates, ratio], axis=1).reset_index()
    text = f"""## When MAP and ML ask for exact knots

Made by `python reports/scripts/make_shared_visits.py`. All data come from the exact model. Unless its name says
otherwise, a design has 200 people seen at times 0 to 8, slopes of 5 and 2, a residual SD of 1, and knots with mean 4
and SD 0.5. Scattered visits move by up to half a gap. The "article" rows have one data set from each of its conditions.
They and the "ECLS-K" rows have two outcomes.

- `misses`: the 95% intervals that miss the true mean knot.
- `shared visit`, `linearisation`: the fits with
  [that warning](../docs/reference/checks.md#signs-that-exact-knots-are-needed), for either outcome.
- `silent`: the intervals that miss in a fit with no warning that names `exact_knot`.
- `SD ratio`: the median of the knots' estimated SD over the true one.

A rate from 50 fits has a standard error of up to 7 points. The warning on a shared visit depends on the design, so it
also comes where knots do not differ at all. Only `exact_knot` can tell those cases apart. With scattered visits,
intervals for widely spread knots miss too often as well, and there `fixed_knot` gives no warning.

{pb.format_table(table)}"""
    write_section(REPORTS / "default_model.md", "shared_visits", text)


if __name__ == "__main__":
    main()
