"""The evidence for the default priors and `knot_smoothing`: ``python reports/scripts/make_defaults.py``.

Writes a section of reports/priors.md. Each data set is fitted once under the widest prior, and its draws are
reweighted to the others, so that all priors are judged on the same draws. A stopped run resumes.
"""

import json
import sys
import warnings
from collections.abc import Callable, Iterator
from dataclasses import replace
from itertools import product
from pathlib import Path

import numpy as np
import pandas as pd
from report_writer import REPORTS, write_section

import bayes_pblsgm as pb

SEED = 90210  # reports/simulation uses seed 0, so the defaults are not tuned on the data sets reported there.
DESIGNS = ["n200-w6-same-s1-r0-e2", "n200-w10-diff-s1-r0-e2", "n200-w10-diff-s1-r0-e1", "ecls-n200-sd4"]
# In those, only the knots of the two outcomes go together. In these, as in the article, all their factors do.
DESIGNS += ["n200-w10-diff-s1-r+0.3-e2", "n500-w10-diff-s1-r+0.3-e1"]
CORRELATIONS, REPLICATIONS = (-0.3, 0.0, 0.3, 0.6), 20
SCALES, KNOT_ETAS, WIDTHS = (0.5, 0.25, 0.125), (1, 2, 4), (0.025, 0.05, 0.1, 0.2)
SAMPLING = {"draws": 400, "tune": 80, "chains": 2, "cores": 1, "progressbar": False}

type Rows = Iterator[dict[str, object]]


def with_knot_correlation(design: str, correlation: float) -> pb.study.Condition:
    (condition,) = pb.study.conditions(design)
    psi = np.array(condition.factor_cov)
    if design.startswith("ecls"):  # Independent outcomes leave room for any knot correlation.
        psi[:4, 4:] = psi[4:, :4] = 0
    psi[:4, 4:] *= np.sign(correlation)
    psi[4:, :4] *= np.sign(correlation)
    psi[3, 7] = psi[7, 3] = correlation * np.sqrt(psi[3, 3] * psi[7, 7])
    return replace(condition, factor_cov=psi)


def draw_data(condition: pb.study.Condition, *key: int) -> pb.GrowthData:
    frame = condition.simulate(np.random.default_rng([SEED, *key]))
    return pb.read_data(frame, list(condition.mean), "time", "id", time_origin=condition.time_origin)


def flat_priors(data: pb.GrowthData, scale: float) -> dict[str, pb.HalfNormal | pb.LKJ]:
    sds = {f"factor_sd[{outcome}.knot]": pb.HalfNormal(scale * np.nanstd(data.times)) for outcome in data.outcomes}
    return {**sds, "factor_corr": pb.LKJ(2), "knot_corr": pb.LKJ(1)}


def judge(fit: pb.Fit, truth: dict[str, float], weights: np.ndarray) -> Rows:
    a, b = (f"{outcome}.knot" for outcome in fit.data.outcomes)
    scale = truth[f"factor_sd[{a}]"]
    targets = [("mean", f"factor_mean[{knot}]", scale) for knot in (a, b)]
    targets += [("variance", f"factor_cov[{knot}, {knot}]", scale**2) for knot in (a, b)]
    targets += [("covariance", f"factor_cov[{a}, {b}]", scale**2), ("correlation", f"factor_corr[{a}, {b}]", 1)]
    for kind, row, unit in targets:
        draws = fit._record.rows[row].ravel()
        lower, upper = np.quantile(draws, [0.025, 0.975], weights=weights, method="inverted_cdf")
        error = (np.average(draws, weights=weights) - truth[row]) / unit
        yield {"target": kind, "error": error, "covered": float(lower <= truth[row] <= upper)}


def try_priors(design: int, correlation: int, replication: int) -> Rows:
    condition = with_knot_correlation(DESIGNS[design], CORRELATIONS[correlation])
    data = draw_data(condition, design, correlation, replication)
    spread, (a, b) = np.nanstd(data.times), (f"{outcome}.knot" for outcome in data.outcomes)
    fit = pb.GrowthModel(data, "random_knot", priors=flat_priors(data, SCALES[0])).sample(
        random_seed=replication, **SAMPLING
    )
    draws = fit._record.rows
    squares = (draws[f"factor_cov[{a}, {a}]"] + draws[f"factor_cov[{b}, {b}]"]).ravel() / spread**2
    unshared = 1 - draws[f"factor_corr[{a}, {b}]"].ravel() ** 2
    for scale, eta in product(SCALES, KNOT_ETAS):
        weights = np.exp(-squares / 2 * (scale**-2 - SCALES[0] ** -2)) * unshared ** (eta - 1)
        for row in judge(fit, condition.truth, weights):
            yield row | {"design": DESIGNS[design], "true r": CORRELATIONS[correlation], "scale": scale, "eta": eta}


def try_widths(design: int, replication: int) -> Rows:
    condition = with_knot_correlation(DESIGNS[design], 0.3)
    data = draw_data(condition, design, len(CORRELATIONS), replication)
    for width in WIDTHS:
        model = pb.GrowthModel(
            data, "random_knot", priors=flat_priors(data, 0.25), knot_smoothing=width * np.nanstd(data.times)
        )
        fit = model.sample(random_seed=replication, **SAMPLING)
        steps = fit._record.statistics["n_steps"]
        cost = float(steps.sum() / fit.summary()["ess_bulk"].min())
        for row in judge(fit, condition.truth, np.ones(steps.size)):
            yield row | {"design": DESIGNS[design], "width": width, "cost": cost}


def run(folder: Path, task: Callable[..., Rows], keys: Iterator[tuple[int, ...]]) -> pd.DataFrame:
    rows = []
    for key in keys:
        path = folder / f"{task.__name__}-{'-'.join(map(str, key))}.json"
        if not path.exists():
            path.write_text(json.dumps(list(task(*key))))
        rows += json.loads(path.read_text())
    return pd.DataFrame(rows)


def score(rows: pd.DataFrame, by: list[str], targets: list[str]) -> pd.DataFrame:
    grouped = rows[rows["target"].isin(targets)].groupby([*by, "target"])
    table = grouped.agg(
        coverage=("covered", "mean"), bias=("error", "mean"), RMSE=("error", lambda x: x.pow(2).mean() ** 0.5)
    )
    return table.unstack("target").swaplevel(axis=1)[targets]


def main(folder: Path) -> None:
    folder.mkdir(exist_ok=True, parents=True)
    warnings.simplefilter("ignore", pb.FitWarning)  # The chains are short on purpose.
    priors = run(folder, try_priors, product(range(len(DESIGNS)), range(len(CORRELATIONS)), range(REPLICATIONS)))
    widths = run(folder, try_widths, product((1, 3), range(REPLICATIONS)))
    by_width = score(widths, ["design", "width"], ["mean", "variance", "covariance"])
    by_width["gradients per", "effective draw"] = (
        widths.groupby(["design", "width"])["cost"].median().round().astype(int)
    )
    by_scale = score(priors[priors["eta"] == 2], ["design", "scale"], ["variance", "covariance"])
    by_eta = score(priors[priors["scale"] == 0.5], ["true r", "eta"], ["covariance", "correlation"])
    text = f"""## Linearised knots: their SD, correlation and smoothing

Made by `python reports/scripts/make_defaults.py`. `random_knot` is fitted by NUTS to data from the exact model, in
{len(DESIGNS)} [designs](../docs/simulation.md#built-in-conditions). Each has true knot correlations of
{", ".join(map(str, CORRELATIONS))}, with {REPLICATIONS} data sets of each that no other report uses.
In the `r0` and `ecls` designs only the two outcomes' knots are correlated, and in `r+0.3` all their factors are.
Ψ's priors are in the reparameterised frame, with `factor_corr` at `LKJ(2)`.

Scales and widths are in SDs of the times. Errors of a mean knot are in true knot SDs, those of a variance or covariance
in true knot variances, and those of a correlation are absolute. A coverage near 0.95 has a Monte Carlo error of 0.02 in
the first two tables, and up to 0.05 in the last.

### The prior on a knot's SD

`scale` is that of the half-normal prior. `knot_corr` is `LKJ(2)`.

{pb.format_table(by_scale)}
### The prior on the knots' correlation

`knot_corr` is `LKJ(eta)`, and `scale` is 0.5. An `eta` of 1 is flat, and 4 is what LKJ(1) on all eight factors implies.

{pb.format_table(by_eta)}
### The smoothing of the knot loading

`width` is `knot_smoothing`. Here `scale` is 0.25, `eta` is 1, and the true correlation is 0.3.

{pb.format_table(by_width)}"""
    write_section(REPORTS / "priors.md", "defaults", text)


if __name__ == "__main__":
    main(Path(sys.argv[1] if len(sys.argv) > 1 else "pblsgm-defaults"))
