"""How well latent classes are counted and recovered, and what they should share.

``python reports/scripts/make_classes.py`` writes a section of reports/extensions.md, and with ECLS-K at hand one of
reports/real_data.md. Run it again to resume.
"""

import argparse
import warnings
from collections import Counter
from functools import partial

import numpy as np
import pandas as pd
from make_piecewise import ROOT, recovered, study_parser
from report_writer import write_section

import bayes_pblsgm as pb
from bayes_pblsgm.study.designs import evenly_correlated
from bayes_pblsgm.study.performance import read_cells

SHARING = {"nothing": [], "Θ": ["residual_cov"], "Ψ and Θ": ["factor_cov", "residual_cov"]}
ECLS = ROOT.parent / "shared" / "data" / "ecls_k.csv"
NLPSEM = 31347.393, 31171.413, 31008.299, 31245.636
SKEWED = 20  # Data sets of each kind.


def population(name: str, means: list[list[float]], factor_cov: object, **changes: object) -> pb.study.Condition:
    """300 people at 10 waves, of whom 60% are in the first of two classes."""
    design = {"residual_cov": 1.0, "times": range(10), "n_people": 300, "jitter": 0.25}
    classes = {"mean": [{"Y": own} for own in means], "class_share": [0.6, 0.4]}
    stated = classes if len(means) > 1 else {"mean": {"Y": means[0]}}
    return pb.study.Condition(name, factor_cov=factor_cov, **design | stated | changes)


ONE = population("one-class", [[100, 5, 2, 4.5]], evenly_correlated(5, 1, 1, 0.5))
TWO, NEVER = pb.study.conditions(["two-classes", "some-never-turn"])
_NEARER = partial(population, means=[[100, 5, 2, 3.5], [100, 5, 2, 5.5]], curves="fixed_knot")
ALIKE = _NEARER("alike", factor_cov=evenly_correlated(5, 1, 1))
UNLIKE = _NEARER(
    "unlike", factor_cov=[evenly_correlated(4, 0.7, 0.7), evenly_correlated(8, 1.4, 1.4)], residual_cov=[0.7, 1.5]
)


def run(
    options: argparse.Namespace, item: pb.study.Condition, curve: str, method: str, shared: str = "nothing"
) -> list:
    out, count = options.out / f"classes-{list(SHARING).index(shared)}", options.replications
    sharing = SHARING[shared] if "/" in curve else []
    out = out if sharing else options.out / "classes-0"
    pb.study.run(
        item,
        out,
        replications=count,
        curves=curve,
        methods=method,
        shared=sharing,
        residuals="independent",
        workers=options.workers,
    )
    (cell,) = (cell for *key, cell in read_cells(out) if key == [item, curve, method])
    return [cell[replication] for replication in range(count)]


def counted(options: argparse.Namespace, item: pb.study.Condition, curve: str, shared: str = "nothing") -> dict:
    """How often BIC is lowest with each number of classes. A fit that is refused is never chosen."""
    fits = [run(options, item, "/".join([curve] * count), "ml", shared) for count in (1, 2, 3)]
    bic = np.array([[result.get("bic", np.inf) for result in results] for results in fits])
    return {f"BIC chose {i + 1}": int((bic.argmin(axis=0) == i).sum()) for i in range(len(bic))}


def table(rows: dict, *names: str) -> str:
    return pb.format_table(pd.DataFrame.from_dict(rows, orient="index").rename_axis(list(names)))


def how_it_went(results: list[dict]) -> str:
    topics = Counter(topic for result in results for topic in result["warnings"])
    said = ", ".join(f"{topic} {number}" for topic, number in topics.most_common())
    converged, warned = (sum(bool(result[name]) for result in results) for name in ("converged", "warnings"))
    return f"{converged} of {len(results)} converged, and {warned} warned" + f" ({said})" * bool(said)


def two_classes(options: argparse.Namespace) -> str:
    counts = {str(i): counted(options, item, "exact_knot") for i, item in enumerate((ONE, TWO), 1)}
    superfluous = [x for x in run(options, ONE, "exact_knot/exact_knot", "ml") if "error" not in x]
    fits = {method: run(options, TWO, "exact_knot/exact_knot", method) for method in ("ml", "map", "nuts")}
    rows = ["class_share[1]", *(f"factor_{x}[{c}, Y.knot]" for x in ("mean", "sd") for c in (1, 2))]
    found = {(x.upper(), row): recovered(TWO, results, row) for x, results in fits.items() for row in rows}
    entropy = np.mean([x["entropy"] for x in fits["ml"]])
    return f"""### One class or two

One class turns at 4.5. Of two, 60% turn at 3 and the others at 6.5, with an intercept 8 higher and slopes 1 and 1.5
lower. Their entropy averages {entropy:.2f}. Knots have an SD of 0.5. ML fits `exact_knot` with one to three classes.

{table(counts, "true classes")}
Two classes, fitted where there are two:

{table(found, "method", "parameter")}
{chr(10).join(f"- {method.upper()}: {how_it_went(results)}." for method, results in fits.items())}
- Two classes by ML where there is one: {how_it_went(superfluous)}.
"""


def never_turning(options: argparse.Namespace) -> str:
    results, alone = (run(options, NEVER, *x) for x in (("exact_knot/linear", "nuts"), ("exact_knot", "map")))
    rows = {
        row: recovered(NEVER, results, row)
        for row in ("class_share[2]", "factor_mean[1, Y.knot]", "factor_sd[1, Y.knot]")
    }
    mean, sd = (np.mean([x["rows"][f"factor_{name}[Y.knot]"][0] for x in alone]) for name in ("mean", "sd"))
    return f"""### A third never turn

450 people. All start on the same mean line, and two thirds then slow from 5 to 2. `--classes exact_knot linear` is
sampled with its default settings: {how_it_went(results)}.

{table(rows, "parameter")}
Without classes, MAP puts the mean knot at {mean:.2f} and its SD at {sd:.2f}.
"""


def sharing(options: argparse.Namespace) -> str:
    rows = {}
    for item in (ALIKE, UNLIKE):
        for shared in SHARING:
            results = [x for x in run(options, item, "fixed_knot/fixed_knot", "ml", shared) if "error" not in x]
            share, knot = (recovered(item, results, x) for x in ("class_share[1]", "factor_mean[2, Y.knot]"))
            found = {"share": share["mean"], "its SE": share["empirical SE"], "its coverage": share["coverage"]}
            found |= {"late knot": knot["mean"], "knot's SE": knot["empirical SE"], "knot's coverage": knot["coverage"]}
            rows[item.name, shared] = counted(options, item, "fixed_knot", shared) | found
    return f"""### What should classes share?

Two classes differ in their common knot, 3.5 for 60% and 5.5 for the others. In `alike` that is all. In `unlike` the
second class's growth factors also have twice the SDs, and its residuals about twice the variance. ML fits `fixed_knot`.

{table(rows, "truth", "shared")}"""


def skewed() -> str:
    kinds = {
        "exponential of the outcome": lambda frame: np.exp((frame["Y"] - 100) / 30),
        "lognormal intercepts": lambda frame: (
            frame["Y"] - frame["true.Y.intercept"] + 16 * np.exp(0.7 * (frame["true.Y.intercept"] - 100) / 5)
        ),
    }
    rows = {}
    for name, transform in kinds.items():
        topics = []
        for seed in range(SKEWED):
            data = pb.read_data(ONE.simulate(seed).assign(Y=transform), "Y", "time", "id")
            topics.append(
                {
                    x.topic
                    for x in pb.GrowthModel(data, "exact_knot", classes=2, residuals="independent").fit_ml()._findings
                    if x.level == "warning"
                }
            )
        fooled = [own for own in topics if "one class" not in own]
        rows[name] = {"BIC prefers two": len(fooled), "of those, warned of skew": sum("skew" in own for own in fooled)}
    return f"""### Skew that passes for classes

One class, made skewed, in {SKEWED} data sets of each kind. Two classes are fitted by ML.

{table(rows, "skew")}"""


def beside_nlpsem() -> str:
    children = pd.read_csv(ECLS)
    children = children.assign(**children.filter(regex=r"^T\d").sub(children["T1"], axis=0))
    data, rows = pb.read_data(children, "M", "T", "ID"), {}
    by_sex = pb.GrowthModel(pb.read_data(children, "M", "T", "ID", covariates=["SEX"]), "random_knot", by="SEX")
    models = {f"fixed_knot, {count}": pb.GrowthModel(data, "fixed_knot", classes=count) for count in (1, 2, 3)}
    for (name, model), theirs in zip((models | {"random_knot, by sex": by_sex}).items(), NLPSEM, strict=True):
        own = [model.fit_ml(random_seed=seed) for seed in range(5)]
        best, worst = min(x.minus2ll for x in own), max(x.minus2ll for x in own)
        parts = [leaf.fit._record for x in own for leaf in x._leaves]
        searches = [search for fit in own if (search := fit._lead_group.membership.search)]
        rows[name] = {
            "nlpsem": f"{theirs:.3f}",
            "here": f"{worst:.3f}",
            "range over seeds": f"{worst - best:.3f}",
            "starts that found it": ", ".join(f"{x.found}/{x.starts}" for x in searches),
            "least eigenvalue": f"{min(np.linalg.eigvalsh(x.point['factor_corr'])[0] for x in parts):.3f}",
            "at MAP": f"{model.find_map().minus2ll:.3f}",
        }
    knots = " and ".join(f"{x:.2f}" for x in by_sex.fit_ml().summary()["estimate"].filter(regex=r"factor_mean.*knot"))
    held = pb.GrowthModel(
        by_sex.data, "random_knot", by="SEX", priors={"factor_mean[1, M.knot]": pb.Uniform(31.7, 31.9)}
    ).fit_ml()
    return f"""## Classes and groups, beside nlpsem

Made by `python reports/scripts/make_classes.py`, from the same children's mathematics scores. Time is counted from each
child's first visit. The table gives −2 log L by ML, from nlpsem 0.4 and from the worst of our five seeds.

The least eigenvalue is that of the growth factors' correlation matrix, over all classes or groups. Zero means a
singular Ψ, and the fit warns of it. Each of nlpsem's two mixtures has a Ψ with a negative eigenvalue. MAP's prior keeps
every Ψ positive definite.

{table(rows, "curve and classes")}
By sex, the mean knots are {knots}. nlpsem's, with a slightly smoothed step, are 31.79 and 34.54. With the first
held between 31.7 and 31.9, our −2 log L is {held.minus2ll:.1f}, which shows how much of the gap that knot makes.
"""


def main() -> None:
    options = study_parser(__doc__, "extensions.md").parse_args()
    warnings.simplefilter("ignore", pb.FitWarning)
    sections = [never_turning(options), two_classes(options), sharing(options), skewed()]
    count, error = options.replications, 100 * np.sqrt(0.95 * 0.05 / options.replications)
    text = f"""## Latent classes

Made by `python reports/scripts/make_classes.py`, from {count} data sets for each truth. A coverage of 95% then has a
Monte Carlo error of {error:.0f} points. Unless stated, there are 300 people at 10 waves, about one unit of time
apart. Intercepts have an SD of 5, slopes and residuals of 1, and growth factors are correlated 0.2. A fit's classes are
matched to the true ones by their members.

{chr(10).join(sections)}"""
    write_section(options.report, "classes", text)
    if ECLS.exists():
        write_section(options.report.with_name("real_data.md"), "classes", beside_nlpsem())


if __name__ == "__main__":
    main()
