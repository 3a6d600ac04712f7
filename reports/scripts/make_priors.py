"""The evidence for the default prior on Ψ. Writes a section of reports/priors.md.

``python reports/scripts/make_priors.py``. Each data set is sampled once in each frame, and its draws are reweighted to
the other priors of that frame. Run it again to resume.
"""

import json
import warnings
from concurrent.futures import ProcessPoolExecutor
from dataclasses import replace
from functools import partial
from itertools import product
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
from make_piecewise import study_parser
from report_writer import write_section

import bayes_pblsgm as pb
from bayes_pblsgm.example import make as example
from bayes_pblsgm.results.record import Record
from bayes_pblsgm.study.replication import read_simulated, seeds

SEED = 4711  # No other report uses these data sets.
SIZES, CORRELATIONS, KNOT_SD = (50, 200, 500), (0.0, 0.3, 0.6), 6
ARTICLE = ["n200-w6-same-s1-r+0.3-e2", "n200-w10-diff-s1-r0-e1", "n200-w10-diff-s1-r+0.3-e2"]
ARTICLE += ["n500-w10-diff-s1-r+0.3-e1"]
FRAMES = {"reparameterised": "factor_corr", "slopes": "growth_corr"}
SAMPLED_ETA = 1.5
SAMPLING = {"draws": 500, "tune": 80, "chains": 1, "cores": 1, "progressbar": False, "checks": False}
TARGETS = {
    "mean knot": ["factor_mean[{a}.knot]", "factor_mean[{b}.knot]"],
    "knot SD": ["factor_sd[{a}.knot]", "factor_sd[{b}.knot]"],
    "knot corr": ["factor_corr[{a}.knot, {b}.knot]"],
    "knot cov": ["factor_cov[{a}.knot, {b}.knot]"],
    "slope2 SD": ["factor_sd[{a}.slope2]", "factor_sd[{b}.slope2]"],
    "intercept SD": ["factor_sd[{a}.intercept]", "factor_sd[{b}.intercept]"],
}


class Candidate(NamedTuple):
    """LKJ's parameters for the factors and for the knots, and any `further` change."""

    frame: str
    eta: float
    knot_eta: float
    further: str = ""

    def __str__(self) -> str:
        return f"{self.frame}, {self.eta:g}, {self.knot_eta:g}" + f", {self.further}" * bool(self.further)


CANDIDATES = [
    *(Candidate("reparameterised", eta, eta) for eta in (2, 1)),
    *(Candidate("slopes", eta, knot_eta) for eta in (2, 1) for knot_eta in (2, 1)),
    *(Candidate("slopes", 1, knot_eta) for knot_eta in (0.75, 0.5)),
    *(Candidate("slopes", 1, 1, further) for further in ("off zero", "freer")),
]


def like_ecls(n_people: int, correlation: float, *, with_slopes: bool) -> pb.study.Condition:
    """The bundled example's population. Knots go `with_slopes` and intercepts as there, or with neither."""
    within = example.WITHIN.copy()
    if not with_slopes:
        within[3, :3] = within[:3, 3] = 0
    between, sd = np.diag([*example.R_WITH_M[:3], correlation]) @ within, np.sqrt(example.VARIANCES[:8])
    sd[[3, 7]] = KNOT_SD
    psi = np.block([[within, between], [between.T, within]]) * np.outer(sd, sd)
    name = f"n{n_people}-r{correlation}-{'with' if with_slopes else 'without'}"
    return replace(*pb.study.conditions("ecls-n200-sd4"), name=name, factor_cov=psi.round(10), n_people=n_people)


def log_weights(record: Record, candidate: Candidate) -> np.ndarray:
    """Against the prior that was sampled."""
    rows, (a, b), size = record.rows, record.spec.data.outcomes, len(record.spec.factors)
    root = (record.priors.frame @ record.draws.chol)[..., :size, :]
    of_all = np.linalg.slogdet(root @ root.mT)[1] - np.log((root**2).sum(axis=-1)).sum(axis=-1)
    of_knots = np.log1p(-(rows[f"factor_corr[{a}.knot, {b}.knot]"] ** 2))
    further = {
        "off zero": sum(np.log(rows[f"factor_sd[{x}.knot]"]) for x in (a, b)),
        "freer": -sum(np.log1p(-(rows[f"factor_corr[{x}.slope{i}, {x}.knot]"] ** 2)) for x in (a, b) for i in (1, 2)),
    }
    logs = (candidate.eta - SAMPLED_ETA) * (of_all - of_knots) + (candidate.knot_eta - 1) * of_knots
    return (logs + further.get(candidate.further, 0)).ravel()


def judged(record: Record, candidate: Candidate, truth: dict[str, float]) -> list[dict]:
    logs, (a, b), found = log_weights(record, candidate), record.spec.data.outcomes, []
    weights = np.exp(logs - logs.max())
    for target, row in ((target, x.format(a=a, b=b)) for target, own in TARGETS.items() for x in own):
        draws = record.rows[row].ravel()
        lower, upper = np.quantile(draws, [0.025, 0.975], weights=weights, method="inverted_cdf")
        error, covered = np.average(draws, weights=weights) - truth[row], float(lower <= truth[row] <= upper)
        place = {"prior": str(candidate), "target": target, "row": row}
        found.append(place | {"truth": truth[row], "error": error, "covered": covered})
    return found


def replicate(folder: Path, task: tuple[int, pb.study.Condition, str]) -> list[dict]:
    replication, condition, curve = task
    path = folder / f"{condition.name}-{replication}.json"
    if not path.exists():
        warnings.simplefilter("ignore", pb.FitWarning)  # The chain is short on purpose.
        rng, seed = seeds(SEED, condition.name, replication)
        data, found = read_simulated(condition.simulate(rng), condition.outcomes, condition.time_origin), []
        for frame, name in FRAMES.items():
            model = pb.GrowthModel(
                data, curve, residuals="independent", priors={name: pb.LKJ(SAMPLED_ETA), "knot_corr": pb.LKJ(1)}
            )
            record = model.sample(random_seed=seed, **SAMPLING)._record
            found += [x for own in CANDIDATES if own.frame == frame for x in judged(record, own, condition.truth)]
        path.write_text(json.dumps(found))
    facts = {"condition": condition.name, "people": condition.n_people, "curve": curve, "replication": replication}
    return [facts | row for row in json.loads(path.read_text())]


def scores(rows: pd.DataFrame) -> dict[str, float]:
    """The mean knots' errors are in SDs of their estimates, and those of SDs are relative."""
    own = dict(list(rows.groupby("target")))
    errors = {target: x["error"] / (x["truth"] if target.endswith("SD") else 1) for target, x in own.items()}
    spread = own["mean knot"].groupby(["condition", "row"])["error"].var().mean() ** 0.5
    found = {"mean: bias / SE": errors["mean knot"].mean() / spread}
    for target, short in (("mean knot", "mean"), ("knot SD", "SD"), ("knot corr", "r")):
        found |= {} if target != "knot SD" else {"SD: bias": errors[target].mean()}
        found |= {f"{short}: RMSE": errors[target].pow(2).mean() ** 0.5}
        found |= {f"{short}: coverage": own[target]["covered"].mean()}
    if (strong := np.isclose(own["knot corr"]["truth"], max(CORRELATIONS))).any():
        found["r: bias at 0.6"] = errors["knot corr"][strong].mean()
    else:
        found["cov: RMSE"] = errors["knot cov"].pow(2).mean() ** 0.5
        found["cov: coverage"] = own["knot cov"]["covered"].mean()
    return found | {f"{x}: bias": errors[x].mean() for x in ("slope2 SD", "intercept SD")}


def table(rows: pd.DataFrame) -> str:
    by_prior = {prior: scores(own) for prior, own in rows.groupby("prior", sort=False)}
    return pb.format_table(pd.DataFrame.from_dict(by_prior, orient="index").rename_axis("prior").round(3))


def main() -> None:
    parser = study_parser(__doc__, "priors.md")
    parser.set_defaults(replications=15)
    options = parser.parse_args()
    count, folder = options.replications, options.out / "priors"
    folder.mkdir(parents=True, exist_ok=True)
    exact = [like_ecls(n, r, with_slopes=x) for n, r, x in product(SIZES, CORRELATIONS, (True, False))]
    tasks = [*product(range(count), exact, ["exact_knot"])]
    tasks += product(range(2 * count), pb.study.conditions(ARTICLE), ["random_knot"])
    tasks.sort(key=lambda task: task[0] / (1 + (task[2] == "random_knot")))
    with ProcessPoolExecutor(options.workers) as pool:
        rows = pd.DataFrame([row for found in pool.map(partial(replicate, folder), tasks) for row in found])
    by_size = rows[rows["curve"] == "exact_knot"].groupby("people")
    sections = "".join(f"\n### Exact knots, {n} people\n\n{table(own)}" for n, own in by_size)
    n_sets = count * len(exact) // len(SIZES)
    text = f"""## The prior on Ψ

Made by `python reports/scripts/make_priors.py`. A prior is named by its [frame](../docs/priors.md#the-frame-of-ψ),
LKJ's parameter for the growth factors, and that for the knots. So the defaults are "slopes, 1, 0.75" for exact knots
and "slopes, 2, 2" for linearised ones. "Off zero" multiplies the prior by each knot's SD. "Freer" divides it by 1 − r²
for each knot's correlations with its own slopes. One chain of {SAMPLING["draws"]} draws in each frame is reweighted to
all the priors of that frame.

`mean`, `SD`, `r` and `cov` are the knots', over both outcomes. Errors of SDs are relative. The mean's bias is in SDs of
its estimates, and its RMSE in units of time.

The exact knots have an SD of {KNOT_SD} months, at times like ECLS-K's. Each table pools {n_sets} data sets. They have
knot correlations of {", ".join(map(str, CORRELATIONS))}, and knots that are or are not correlated with their own slopes
and intercepts. A coverage has a Monte Carlo error of about {np.sqrt(0.95 * 0.05 / n_sets):.2f}, and the mean's bias of
at most {n_sets**-0.5:.2f}. All priors see the same data, so their differences are far more precise.
{sections}
### Linearised knots in the article's design

{2 * count} data sets of each of {", ".join(f"`{name}`" for name in ARTICLE)}.

{table(rows[rows["curve"] == "random_knot"])}"""
    write_section(options.report, "priors", text)


if __name__ == "__main__":
    main()
