"""Every timing in docs/performance.md: ``./run python benchmarks/run.py [SECTION ...]``, on an idle Unix machine.

It needs the ECLS-K file in ../shared. OpenMx, the yardstick T, needs R with OpenMx and jsonlite. Stan needs
CmdStan where the environment variable CMDSTAN says, as conda-forge's cmdstan sets it.
"""

import json
import os
import shutil
import subprocess
import sys
import tempfile
import time
import timeit
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from itertools import product
from pathlib import Path

import arviz as az
import numpy as np
import nutpie
import pandas as pd
from plain_pymc import plain_model, plain_point
from scipy.linalg import block_diag
from stan_peer import stan_efficiency
from threadpoolctl import threadpool_limits

import bayes_pblsgm as pb
from bayes_pblsgm.example import make as example
from bayes_pblsgm.inference.posterior import LogPosterior
from bayes_pblsgm.inference.search.optimum import posterior_optimum
from bayes_pblsgm.inference.settings import Starts
from bayes_pblsgm.inference.starts import serial_start
from bayes_pblsgm.kernel.integrals.exact import COARSE
from bayes_pblsgm.model.likelihoods import likelihood_of

SHARED = Path(__file__).resolve().parents[2] / "shared"
ECLS = SHARED / "data" / "ecls_k.csv"
PBLSGM = [sys.executable, "-m", "bayes_pblsgm"]
FULL = [str(ECLS), "--outcomes", "R", "M", "--time", "T", "--id", "ID", "--time-origin", "60"]
EXACT, DEFAULT = ["--curves", "exact_knot"], ["--curves", "auto", "--residuals", "auto"]
SHORT = ["--draws", "100", "--tune", "60", "--chains", "2"]

type Lines = Iterator[tuple[str, float, str]]  # What was timed, its seconds, and a remark.

# A forked child would start from this process's peak memory, so a small launcher does the measuring.
_LAUNCHER = """
import resource, subprocess, sys, time
started = time.perf_counter()
subprocess.run(sys.argv[1:], check=True, stdout=subprocess.DEVNULL)
usage = resource.getrusage(resource.RUSAGE_CHILDREN)
print(time.perf_counter() - started, usage.ru_maxrss, usage.ru_utime + usage.ru_stime)
"""


def process(command: list[str], **environment: str) -> tuple[float, float, float, str]:
    """Seconds, peak gigabytes, CPU seconds and standard error of a whole process."""
    launcher = [sys.executable, "-c", _LAUNCHER, *command]
    done = subprocess.run(launcher, env=os.environ | environment, capture_output=True, text=True, check=True)
    seconds, peak, cpu = map(float, done.stdout.split())
    return seconds, peak / (1e9 if sys.platform == "darwin" else 1e9 / 1024), cpu, done.stderr


def fit(arguments: list[str], *, extras: tuple[str, ...] = (), **environment: str) -> tuple[float, str]:
    """The published model, unless the `arguments` name another. `extras` may hold "checks" and "report"."""
    if "--residuals" not in arguments:
        arguments = [*arguments, "--residuals", "independent"]
    if "--curves" not in arguments:
        arguments = [*arguments, "--curves", "random_knot"]
    skipped = [f"--no-{name}" for name in ("checks", "report") if name not in extras]
    with tempfile.TemporaryDirectory() as out:
        command = [*PBLSGM, "fit", *arguments, "--out", out, *skipped]
        seconds, peak, cpu, messages = process(command, **environment)
        table, facts = pd.read_csv(f"{out}/estimates.csv"), json.loads(Path(out, "fit.json").read_text())
    remark = f"{peak:.2f} GB, {cpu:.0f} CPU s, {'+'.join(dict.fromkeys(facts['curves'].values()))} {facts['residuals']}"
    if len(sds := table[table["parameter"].str.fullmatch(r"factor_sd\[\w\.knot]")]):
        remark += f", knot SDs {sds['estimate'].round(2).tolist()}"
    if "r_hat" in table:
        remark += f", 4 x {facts['draws']} draws" * (facts["chains"] == 4)
        remark += (
            f", R-hat {table['r_hat'].max():.4f}, ESS {table['ess_bulk'].min():.0f}, {facts['divergences']} divergences"
        )
        remark += f", {table['ess_bulk'].min() / cpu:.3g} ESS a CPU s, {'surrogate' if facts['surrogate'] else 'plain'}"
        remark += "" if facts["converged"] else ", not converged"
    return seconds, remark + ", says that it is compiling" * ("Compiling" in messages)


def best(function: Callable[[], object], number: int) -> float:
    function()
    return min(timeit.repeat(function, number=number, repeat=7)) / number


def in_turns(functions: list[Callable[[], object]], number: int, rounds: int) -> np.ndarray:
    """Each one's least seconds. A slow spell of the machine falls on all of them."""
    return np.min([[timeit.timeit(x, number=number) / number for x in functions] for _ in range(rounds)], axis=0)


def ecls(curves: str = "random_knot") -> pb.GrowthModel:
    return pb.GrowthModel(pb.read_data(ECLS, ["R", "M"], "T", "ID", time_origin=60), curves, residuals="independent")


def openmx() -> Lines:
    script, case = SHARED / "peers" / "openmx_fit.R", SHARED / "reference" / "ecls_rm_fixed.case.json"
    if shutil.which("Rscript") and script.exists():
        done = subprocess.run(["Rscript", script, case], capture_output=True, text=True)
        if not done.returncode:
            yield "T", json.loads(done.stdout)["seconds"], "OpenMx, fixed knots, point estimate"
            return
    print("Skipping OpenMx: it needs Rscript with OpenMx and jsonlite, and ../shared/peers/openmx_fit.R.")


def stan() -> Lines:
    if not (home := os.environ.get("CMDSTAN")) or not (source := SHARED / "peers" / "exact_knots.stan").exists():
        print("Skipping Stan: it needs CMDSTAN, and ../shared/peers/exact_knots.stan.")
        return
    model = ecls("exact_knot")
    seconds, ess, r_hat = stan_efficiency(Path(home), source, model.data)
    yield "Stan, exact knots, CPU", seconds, f"ESS {ess:.0f}, R-hat {r_hat:.3f}, {ess / seconds:.3g} ESS a CPU s"
    model.sample(100, progressbar=False, checks=False)  # Imports, as Stan's time leaves out its compiling.
    for seed in (1, 2, 3):
        started = time.process_time()
        ours = model.sample(random_seed=seed, progressbar=False, checks=False).summary()["ess_bulk"].min()
        cpu = time.process_time() - started
        yield (
            f"sample(), the same model, seed {seed}, CPU",
            cpu,
            f"ESS {ours:.0f}, {ours / cpu * seconds / ess:.0f} x Stan",
        )


def default() -> Lines:
    """With no model option, and with the checks. It begins with empty caches."""
    bodyfat = [str(ECLS.with_name("bodyfat.csv")), "--outcomes", "pbf", "--time", "time", "--id", "id"]
    with tempfile.TemporaryDirectory() as cache:
        caches = {"PBLSGM_CACHE_DIR": cache, "PYTENSOR_FLAGS": f"base_compiledir={cache}"}
        checked = partial(fit, extras=("checks",), **caches)
        yield "ECLS-K, seed 1, empty caches", *checked([*FULL, *DEFAULT, "--seed", "1"])
        for seed in "12345":
            yield f"ECLS-K, seed {seed}", *checked([*FULL, *DEFAULT, "--seed", seed])
        yield "ECLS-K, with the report", *checked([*FULL, *DEFAULT, "--seed", "1"], extras=("checks", "report"))
        yield "ECLS-K, plain NUTS", *checked([*FULL, *DEFAULT, "--seed", "1", "--plain-nuts"])
        for label in ("the first MAP, which compiles double precision", "MAP"):
            yield f"ECLS-K, {label}", *checked([*FULL, *DEFAULT, "--method", "map"])
        yield "bodyfat", *checked([*bodyfat, *DEFAULT, "--seed", "1"])
        yield "ECLS-K, the published model, no checks", *fit([*FULL, "--seed", "1"], **caches)
    yield "pblsgm --help", process([*PBLSGM, "--help"])[0], ""


def science() -> Lines:
    three = [*FULL[:4], "S", *FULL[4:], *DEFAULT]
    yield "ECLS-K with science", *fit([*three, "--seed", "1"], extras=("checks",))


def schools() -> Lines:
    """Clusters' effects on every factor of a known knot's curve. More schools are copies with a little noise."""
    table, rng = pd.read_csv(ECLS.with_name("schools.csv")), np.random.default_rng(0)
    model = ["--outcomes", "math", "--time", "year", "--id", "childid", "--cluster", "schoolid", "--cluster-effects"]
    model += ["--curves", "linear-linear:0.5"]
    for seed in "123":
        yield (
            f"60 schools, seed {seed}",
            *fit([str(ECLS.with_name("schools.csv")), *model, "--seed", seed], extras=("checks",)),
        )
    copies = pd.concat(
        table.assign(**{x: f"{i}_" + table[x].astype(str) for x in ("schoolid", "childid")}) for i in range(10)
    )
    with tempfile.TemporaryDirectory() as folder:
        copies.assign(math=copies["math"] + rng.normal(0, 0.1, len(copies))).to_csv(
            path := f"{folder}/many.csv", index=False
        )
        yield "600 schools", *fit([path, *model, "--seed", "1"], extras=("checks",))


def imputations() -> Lines:
    """Whole commands with an imputed covariate: for one copy, and then for all ten."""
    visits, imputed = (pd.read_csv(ECLS.with_name(f"paquid_{name}.csv")) for name in ("full", "imputations"))
    paquid = imputed.drop(columns="imputed").merge(visits[["ID", "age", "IST"]], on="ID")
    ecls, rng = pd.read_csv(ECLS), np.random.default_rng(0)
    gaps = rng.random(len(ecls)) < 0.2  # ECLS-K lacks none, so a fifth of its incomes are replaced by others'.
    incomes = (ecls["INCOME"].mask(gaps, rng.permutation(ecls["INCOME"])) for _ in range(10))
    ecls = pd.concat(ecls.assign(imputation=i, INCOME=own) for i, own in enumerate(incomes, 1))
    of_paquid = ["--outcomes", "IST", "--time", "age", "--id", "ID", "--covariates", "bvrt0", "--curves", "linear"]
    cases = {
        "Paquid, lines": (paquid, of_paquid),
        "Paquid, lines, ML": (paquid, [*of_paquid, "--method", "ml"]),
        "ECLS-K": (ecls, [*FULL[1:], "--covariates", "INCOME", *DEFAULT]),
    }
    with tempfile.TemporaryDirectory() as folder:
        for name, (table, model) in cases.items():
            table.to_csv(path := f"{folder}/stacked.csv", index=False)
            for label, copies in (("one copy", ["--keep", "imputation=1"]), ("ten", ["--imputation", "imputation"])):
                yield f"{name}, {label}", *fit([path, *model, *copies, "--seed", "1"], extras=("checks",))


def residuals() -> Lines:
    """Each model is timed in turns with the others, and at the plain model's mode with a modest autocorrelation."""
    choices = {"plain": "independent", "ar1": "ar1", "changing": "changing", "both": ["ar1", "changing"]}
    for file, (curves, number) in product(("ecls_k", "ecls_k_gaps"), (("random_knot", 100), ("exact_knot", 15))):
        data, gradients = pb.read_data(ECLS.with_stem(file), ["R", "M"], "T", "ID", time_origin=60), {}
        mode = pb.GrowthModel(data, curves, residuals="independent").find_map()._record.estimate.point
        for name, choice in choices.items():
            spec = pb.GrowthModel(data, curves, residuals=choice).priors.spec
            point, likelihood = mode._replace(serial=serial_start(spec).serial), likelihood_of(spec, nodes=COARSE)
            likelihood.adapt(point.location[None], point.chol[None])
            gradients[name] = partial(likelihood.with_gradient, point.location, point.chol, np.ones(500))
        fastest = in_turns(list(gradients.values()), number, 15)
        for name, seconds in zip(choices, fastest, strict=True):
            yield f"{file}, {curves}, {name}", seconds, f"{seconds / fastest[0]:.2f} times the plain gradient"


def with_invented_columns(seed: int = 0) -> pd.DataFrame:
    """ECLS-K with three time-varying covariates, weights and 100 clusters, all drawn at random."""
    table, rng = pd.read_csv(ECLS), np.random.default_rng(seed)
    columns = {f"{name}{wave}": rng.normal(size=len(table)) for name in "uvw" for wave in range(1, 10)}
    return table.assign(weight=rng.uniform(1, 3, len(table)), school=np.arange(len(table)) % 100, **columns)


def time_varying() -> Lines:
    read = partial(pb.read_data, with_invented_columns(), ["R", "M"], "T", "ID", time_origin=60)
    choices = {"plain": ([], []), "three covariates": ([*"uvw"], []), "three, one of them varying": ([*"uvw"], ["u"])}
    for curves, number in (("random_knot", 100), ("exact_knot", 15)):
        gradients = []
        for names, varying in choices.values():
            model = pb.GrowthModel(read(time_varying=names), curves, varying=varying, residuals="independent")
            point, likelihood = model.find_map()._record.estimate.point, likelihood_of(model.priors.spec, nodes=COARSE)
            likelihood.adapt(point.location[None], point.chol[None])
            gradients.append(partial(likelihood.with_gradient, point.location, point.chol, np.ones(500)))
        fastest = in_turns(gradients, number, 15)
        for name, seconds in zip(choices, fastest, strict=True):
            yield f"{curves}, {name}", seconds, f"{seconds / fastest[0]:.2f} times the plain gradient"


def events() -> Lines:
    """An invented event that half of the children have, and their last science score as a distal outcome."""
    rng, table = np.random.default_rng(0), pd.read_csv(ECLS)
    table = table.assign(end=np.exp(rng.normal(4.3, 0.2, 500)) + 60, ended=rng.integers(2, size=500), entry=62)
    event = {"event": ("end", "ended"), "entry": "entry"}
    choices: dict[str, dict] = {"plain": {}, "an event": event, "a distal outcome": {"distal": "S9"}}
    for outcomes, (curves, number) in product(("M", "RM"), (("random_knot", 100), ("exact_knot", 15))):
        sources = (pb.read_data(table, list(outcomes), "T", "ID", time_origin=60, **x) for x in choices.values())
        gradients = [sampler_gradient(pb.GrowthModel(data, curves, residuals="independent")) for data in sources]
        fastest = in_turns(gradients, number, 30)
        for name, seconds in zip(choices, fastest, strict=True):
            yield f"{outcomes}, {curves}, {name}", seconds, f"{seconds / fastest[0]:.2f} times the plain gradient"


def links() -> Lines:
    for outcomes, (curves, number) in product(("M", "RM"), (("random_knot", 100), ("exact_knot", 15))):
        data = pb.read_data(ECLS, list(outcomes), "T", "ID", time_origin=60)
        models = (pb.GrowthModel(data, curves, residuals="independent", link=link) for link in (None, "spline"))
        plain, linked = in_turns(list(map(sampler_gradient, models)), number, 30)
        yield f"{outcomes}, {curves}, a link on each", linked, f"{linked / plain:.2f} times the plain gradient"
    paquid = f"{ECLS.with_stem('paquid')} --outcomes MMSE IST --time age --id ID --time-origin 60 --covariates CEP"
    yield (
        "Paquid, MAP",
        *fit([*paquid.split(), *DEFAULT, "--link", "MMSE=spline", "--method", "map"], extras=("report",)),
    )


def design() -> Lines:
    """Fits in a warm process, so that no imports dilute the cost of the correction.

    Weights change the path of a search, so the quick methods are averaged over five sets of them.
    """
    read = partial(pb.read_data, outcomes=["R", "M"], time="T", id="ID", time_origin=60)
    sources = [read(ECLS), *(read(with_invented_columns(x), weights="weight", cluster="school") for x in range(5))]
    methods = {
        "fit_ml": {},
        "find_map": {},
        "sample": {"draws": 500, "random_seed": 1, "progressbar": False, "plain_nuts": True},
    }
    for curves, (method, options) in product(("random_knot", "exact_knot"), methods.items()):
        fits = [
            partial(getattr(pb.GrowthModel(data, curves, residuals="independent"), method), **options)
            for data in sources
        ]
        plain, *corrected = in_turns(fits[:2], 1, 2) if options else in_turns(fits, 1, 5)
        added = np.array(corrected) / plain - 1
        remark = f"{added.mean():+.0%} on {plain:.3g} s, from {added.min():+.0%} to {added.max():+.0%}"
        yield f"{curves}, {method}", float(np.mean(corrected)), remark


def sampler_gradient(model: pb.GrowthModel) -> Callable[[], object]:
    """Of the log posterior at its mode, on the sampler's grid."""
    objective, (mode, *_), _ = posterior_optimum(model._models[""], COARSE, Starts(n_starts=30))
    objective.adapt(mode.x)
    return partial(objective, mode.x)


def classes() -> Lines:
    for outcomes, (curves, number) in product(("M", "RM"), (("random_knot", 100), ("exact_knot", 10))):
        data = pb.read_data(ECLS, list(outcomes), "T", "ID", time_origin=60)
        plain, *mixed = in_turns(
            [sampler_gradient(pb.GrowthModel(data, curves, classes=k, residuals="independent")) for k in (1, 2, 3)],
            number,
            40,
        )
        for k, seconds in enumerate(mixed, 2):
            yield (
                f"{outcomes}, {curves}, gradient, {k} classes",
                seconds,
                f"{seconds / plain / k:.2f} K times the plain",
            )


def kernel_flops(waves: int, outcomes: int, factors: int) -> float:
    """Additions and multiplications for one person's value and gradient, counted from the loops for complete data."""
    columns = 24 * outcomes + 8 * factors  # Computing them, their gradients, and the residuals.
    moments = factors * (factors + 1) + outcomes * (5 * outcomes + 3)
    by_wave = columns + moments + 2 * outcomes * (2 * factors + 2 * outcomes + 1)
    return waves * by_wave + factors**3 + 7 * factors**2


def plain() -> Lines:
    model = ecls()
    mode, theirs = model.find_map(), plain_model(model)
    start, point = plain_point(model, mode), mode._record.estimate.point
    likelihood = likelihood_of(model.priors.spec)
    function = theirs.logp_dlogp_function(ravel_inputs=True, mode="NUMBA")
    function.set_extra_values({})
    ours, x = LogPosterior(model._models[""], COARSE), np.random.default_rng(0).normal(0, 0.1, 47)
    matrix = np.random.default_rng(0).random((1000, 1000))
    with threadpool_limits(1):
        slow, fast = best(lambda: function(x), 20), best(lambda: ours(x), 500)
        kernel = best(lambda: likelihood.with_gradient(point.location, point.chol, np.ones(500)), 500)
        product = best(lambda: matrix @ matrix, 2)
    yield "gradient, plain PyMC", slow, ""
    yield "gradient", fast, f"{slow / fast:.0f} times faster"
    speeds = 500 * kernel_flops(9, 2, 8) / kernel / 1e9, 2 / product
    yield "kernel alone", kernel, "{:.0f} GFLOP/s, and a matrix product {:.0f}".format(*speeds)

    started = time.perf_counter()
    posterior = model.sample(random_seed=1, progressbar=False, checks=False, plain_nuts=True)
    seconds, ess = time.perf_counter() - started, posterior.summary()["ess_bulk"].min()
    yield "sampling", seconds, f"smallest ESS {ess / seconds:.1f} a second"
    compiled = nutpie.compile_pymc_model(theirs, initial_points=start, jitter_rvs=set())
    with threadpool_limits(1):
        started = time.perf_counter()
        trace = nutpie.sample(
            compiled, draws=300, tune=200, chains=2, seed=1, adaptation="low_rank", maxdepth=7, progress_bar=False
        )
        seconds = time.perf_counter() - started
    ess = np.nanmin(az.summary(trace, var_names=list(start), kind="diagnostics", round_to="none")["ess_bulk"])
    draws = np.linalg.norm(posterior._record.draws.chol, axis=-1)[..., -4:-2]
    gap = np.abs(trace.posterior["sd"].values[..., [3, 7]].mean((0, 1)) - draws.mean((0, 1))) / draws.std((0, 1))
    yield (
        "sampling, plain PyMC",
        seconds,
        f"smallest ESS {ess / seconds:.1f} a second; knot SDs within {gap.max():.2f} SD of ours",
    )


def simulated(n_people: int, n_outcomes: int, options: list[str], extras: tuple[str, ...] = ()) -> tuple[float, str]:
    """Fit people like the example's, whose reading and mathematics are repeated for further outcomes."""
    rng, names = np.random.default_rng(0), list("ABCDEFGH"[:n_outcomes])
    mean = {name: example.MEAN["RM"[k % 2]] for k, name in enumerate(names)}
    psi = block_diag(*[example.factor_cov()[:8, :8]] * 4)[: 4 * n_outcomes, : 4 * n_outcomes]
    frame = pb.simulate(mean, psi, 35 * np.eye(n_outcomes), example.ages(n_people, rng) - 60, random_seed=rng)
    with tempfile.TemporaryDirectory() as folder:
        frame[["id", "time", *names]].round(2).to_csv(path := f"{folder}/data.csv", index=False)
        return fit([path, "--outcomes", *names, "--time", "time", "--id", "id", "--seed", "1", *options], extras=extras)


def people() -> Lines:
    for n_people in (500, 5_000):
        yield f"{n_people} people, the default", *simulated(n_people, 2, DEFAULT, ("checks",))
    yield "50,000 people, published, 2 x 100 draws", *simulated(50_000, 2, SHORT)


def outcomes() -> Lines:
    """With an exact knot in each, and independent residuals."""
    for n_outcomes in (4, 8):
        yield f"{n_outcomes} outcomes, 300 people", *simulated(300, n_outcomes, EXACT)


def main(chosen: list[str]) -> None:
    every = (
        openmx,
        default,
        science,
        people,
        stan,
        outcomes,
        plain,
        residuals,
        time_varying,
        events,
        links,
        design,
        classes,
        schools,
        imputations,
    )
    sections = {section.__name__: section for section in every}
    if not set(chosen) <= set(sections):
        sys.exit(f"Choose from {', '.join(sections)}.")
    warnings.simplefilter("ignore", pb.FitWarning)
    warnings.filterwarnings("ignore", module="arviz|pytensor")  # About constants, and a BLAS that numba does not use.
    yardstick = None
    for name in chosen or sections:
        if not ECLS.exists() and name not in ("people", "outcomes"):
            print(f"Skipping {name}: it needs ../shared/data/ecls_k.csv.")
            continue
        for label, seconds, remark in sections[name]():
            yardstick = seconds if label == "T" else yardstick
            ratio = f"T/{yardstick / seconds:.3g}" if yardstick and seconds > 0.01 else ""
            print(f"{label:<42}{seconds:>10.4g} s {ratio:>11}  {remark}", flush=True)


if __name__ == "__main__":
    main(sys.argv[1:])
