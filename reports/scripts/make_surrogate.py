"""Set the surrogate beside long runs of plain NUTS, and report on its calibration, in simulation/README.md."""

import argparse
import pickle
import warnings
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from unittest import mock

import numpy as np
import pandas as pd
from arviz_stats.base import array_stats
from report_writer import REPORTS, write_section
from scipy.linalg import block_diag

import bayes_pblsgm as pb
from bayes_pblsgm import rounds
from bayes_pblsgm.inference.mcmc import quadrature
from bayes_pblsgm.results.summary import labelled_draws
from bayes_pblsgm.study import calibration

DATA = REPORTS.parents[1] / "shared" / "data"
SEEDS, PLAIN_DRAWS = range(1, 5), 2000
REFERENCE_AIM = 0.05  # By default plain NUTS allows its grid an error that so long a run can detect.
BOTH = ["ar1", "changing"]


def ecls(curves: str, residuals: str | list[str]) -> pb.GrowthModel:
    data = pb.read_data(DATA / "ecls_k.csv", ["R", "M"], "T", "ID", time_origin=60)
    return pb.GrowthModel(data, curves, residuals=residuals)


def simulated(n_people: int, knot_sds: list[float], *, classes: bool = False) -> pb.GrowthModel:
    """Ten waves, with an outcome for each SD. Its growth factors correlate 0.3 with each other's."""
    names = list("ABC"[: len(knot_sds)])
    sds = np.concatenate([[5, 1, 1, sd] for sd in knot_sds])
    psi = np.where(np.eye(len(sds)), 1, 0.3) * np.outer(sds, sds)
    mean = {name: [100, 5, 2, 3.5 + k % 2] for k, name in enumerate(names)}
    stated = ([mean, {name: [115, 2, 5, 5.5] for name in names}], psi) if classes else (mean, psi)
    options = {"classes": 2, "class_share": [0.6, 0.4]} if classes else {}
    theta = block_diag(*np.ones(len(names)))
    frame = pb.simulate(*stated, theta, range(10), n_people=n_people, jitter=0.25, random_seed=1, **options)
    data = pb.read_data(frame, names, "time", "id")
    return pb.GrowthModel(data, "exact_knot", residuals="independent", classes=options.get("classes"))


CASES: dict[str, Callable[[], pb.GrowthModel]] = {
    "ECLS-K, the default's model": lambda: ecls("exact_knot", BOTH),
    "ECLS-K, the published model": lambda: ecls("random_knot", "independent"),
    "body fat, the default's model": lambda: pb.GrowthModel(pb.read_data(DATA / "bodyfat.csv", "pbf", "time", "id")),
    "50 people, two outcomes": lambda: simulated(50, [0.8, 0.8]),
    "50 people, one outcome": lambda: simulated(50, [0.8]),
    "300 people, one knot, whose SD is zero": lambda: simulated(300, [0.0]),
    "300 people, two knots, one with an SD of zero": lambda: simulated(300, [0.0, 0.8]),
    "400 people in two classes": lambda: simulated(400, [0.8], classes=True),
    "200 people, three outcomes": lambda: simulated(200, [0.8] * 3),
}


def moments(fit: pb.Fit) -> pd.DataFrame:
    """Each row's mean and SD, with ArviZ's Monte Carlo standard errors."""
    rows = {row: x for row, x in labelled_draws(fit._records).items() if np.ptp(x) > 0}
    draws = np.stack(list(rows.values()))
    table = {"mean": draws.mean(axis=(1, 2)), "sd": draws.std(axis=(1, 2), ddof=1)}
    errors = {f"{name}_error": array_stats.mcse(draws, method=name) for name in table}
    return pd.DataFrame(table | errors, list(rows))


def compared(model: pb.GrowthModel) -> dict[str, object]:
    options = {"checks": False, "progressbar": False}
    by_default = rounds.surrogate_pays(model._models[""].mixture)
    fits, plain_nuts = [], mock.patch("bayes_pblsgm.inference.mcmc.sampler.Sampler", side_effect=InterruptedError)
    for seed in SEEDS:  # Where plain NUTS takes over, there is nothing to compare.
        with mock.patch.object(rounds, "surrogate_pays", lambda _: True), plain_nuts, suppress(InterruptedError):
            fits.append(model.sample(random_seed=seed, **options))
    facts: dict[str, object] = {"tried by default": "yes" if by_default else "no", "kept": len(fits)}
    if not fits:
        return facts
    with mock.patch.object(quadrature, "_AIM", REFERENCE_AIM):
        reference = model.sample(PLAIN_DRAWS, random_seed=0, plain_nuts=True, **options)
    plain, runs = moments(reference), pd.concat([moments(fit) for fit in fits]).groupby(level=0, sort=False)
    facts |= {"least efficiency": min(fit._lead.weights.efficiency for fit in fits), "rows": len(plain)}
    pooled, errors = runs.mean(), runs.agg(lambda x: np.sqrt((x**2).mean()))
    for name in ("mean", "sd"):
        spread = np.hypot(errors[f"{name}_error"] / np.sqrt(len(fits)), plain[f"{name}_error"])
        z = (pooled[name] - plain[name]) / spread
        facts |= {f"{name}s, RMS z": np.sqrt((z**2).mean()), f"{name}s, largest z": z.abs().max()}
    between = np.sqrt((runs["mean"].var() / errors["mean_error"] ** 2).mean())
    return facts | {"spread over seeds": between, "plain R-hat": f"{reference.summary()['r_hat'].max():.3f}"}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, help="keeps the comparisons, beside the calibration of the surrogate")
    folder = parser.parse_args().folder
    warnings.simplefilter("ignore", pb.FitWarning)
    folder.mkdir(parents=True, exist_ok=True)
    rows = {}
    for number, (name, build) in enumerate(CASES.items()):
        if not (path := folder / f"comparison-{number}.pickle").exists():
            path.write_bytes(pickle.dumps(compared(build())))
        rows[name] = pickle.loads(path.read_bytes())
        print(name, rows[name], flush=True)

    results = calibration.read_calibration(folder)
    table, fits = calibration.uniformity(results), list(results["surrogate"].values())
    calibration.plot_ranks(results, REPORTS / "simulation")
    counts, kept = table.iloc[0], sum(fit.get("surrogate", False) for fit in fits)
    text = f"""## The surrogate

```sh
pblsgm study --calibration --curves surrogate --replications 200 --out FOLDER
python reports/scripts/make_surrogate.py FOLDER
```

Does [sampling on a surrogate](../../docs/reference/methods.md#sampling-on-a-surrogate) give the same posterior as plain
NUTS? Each model was sampled with {len(SEEDS)} seeds and default settings, except that a surrogate was tried even where
the default would not. `kept` counts the fits in which it passed its checks. In the others plain NUTS took over.

The kept fits are pooled, and set beside 4 × {PLAIN_DRAWS:,} draws of plain NUTS, on a grid whose error may be only
{REFERENCE_AIM} SDs. For each row of the summary, z is the difference in its mean or SD over the Monte Carlo standard
error of that difference. If both are right, its RMS is near 1, and the largest of a hundred rows is near 2.7.
`spread over seeds` is the SD of a mean between the fits, over the standard error that their ESS implies.
It is near 1 if the ESS means what it says.

{pb.format_table(pd.DataFrame.from_dict(rows, orient="index").rename_axis("model"))}

The data are those of ECLS-K:2011 as in the R package nlpsem, and of the MIT Growth and Development Study (Naumova, Must
and Laird 2001). The others are simulated with exact knots.

The calibration is [as above](#simulation-based-calibration), with 400 people, one exact knot, autocorrelation and a
changing SD. Of its {len(fits)} replications, {kept} kept the surrogate, {counts["n_failed"]} failed and
{counts["n_not_converged"]} did not converge. {calibration.verdict(table)} Here are the [ranks](ranks-surrogate.png).
"""
    write_section(REPORTS / "simulation" / "README.md", "surrogate", text)


if __name__ == "__main__":
    main()
