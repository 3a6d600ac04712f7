"""Time this checkout beside an earlier commit: ``./run python benchmarks/beside_release.py COMMIT [SECTION ...]``.

The two take turns, so that a slow spell of the machine falls on both. It needs the ECLS-K files in ../shared.
"""

import io
import json
import os
import subprocess
import sys
import tarfile
import tempfile
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from statistics import median

ROOT = Path(__file__).resolve().parents[1]
DATA = ROOT.parent / "shared" / "data"
FULL = [str(DATA / "ecls_k.csv"), "--outcomes", "R", "M", "--time", "T", "--id", "ID", "--time-origin", "60"]
LINEARISED, EXACT = {"curves": "random_knot"}, {"curves": "exact_knot"}
# By name: the file, the outcomes, the options of GrowthModel, and further ones of read_data.
MODELS = {
    **{x: ("ecls_k", "RM", {"curves": x}, {}) for x in ("random_knot", "fixed_knot", "linear", "jenss_bayley")},
    "gaps": ("ecls_k_gaps", "RM", LINEARISED, {}),
    "one outcome": ("ecls_k", "R", LINEARISED, {}),
    "three outcomes": ("ecls_k", "RMS", LINEARISED, {}),
    "ar1, changing": ("ecls_k", "RM", LINEARISED | {"residuals": ["ar1", "changing"]}, {}),
    "ceiling": ("ecls_k", "RM", LINEARISED, {"ceiling": {"R": 180}}),
    "one exact knot": ("ecls_k", "R", EXACT, {}),
    "two exact knots": ("ecls_k", "RM", EXACT, {}),
    "three exact knots": ("ecls_k", "RMS", EXACT, {}),
    "two classes": ("ecls_k", "M", LINEARISED | {"classes": 2, "starts": 4}, {}),
    "two classes, exact": ("ecls_k", "M", EXACT | {"classes": 2, "starts": 4}, {}),
}
ON_TWO_CORES = "random_knot", "one outcome", "two exact knots", "two classes"

# It keeps the density that `sample` gives to its first chain. Then it answers "0" with the seconds of one gradient, and
# "1" or "2" with those of a gradient while NUTS runs four chains on so many cores.
_TIMER = """
import json, sys, time, timeit, warnings
import numpy as np, pandas as pd
import bayes_pblsgm as pb
try:
    from bayes_pblsgm.inference.mcmc.nuts import Chain
    from bayes_pblsgm.inference.mcmc.sampler import Sampler as Chains
    density_of = lambda chain, density: (chain.preconditioner.apply(density), chain.preconditioner.size)
except ImportError:  # Commit 7af5b50
    from bayes_pblsgm.inference.nuts import _Chain as Chain, Chains
    density_of = lambda chain, density: (chain.frame.whiten(density), chain.frame.size)
warnings.simplefilter("ignore")
file, outcomes, options, reading = json.loads(sys.argv[1])
table = pd.read_csv(file)
for outcome, limit in reading.get("ceiling", {}).items():
    table.update(table.filter(regex=f"^{outcome}[0-9]").clip(upper=limit))
data = pb.read_data(table, list(outcomes), "T", "ID", time_origin=60, **reading)
kept, launch, run = [], Chain.launch, Chains.run
Chain.launch = lambda self, density, *rest: kept.append(density_of(self, density)) or launch(self, density, *rest)
Chains.run = lambda self, settings, *_, **__: kept.append((self, settings)) or run(self, settings, 2, False)
model = pb.GrowthModel(data, **{"residuals": "independent"} | options)
model.sample(10, tune=10, max_treedepth=2, random_seed=1, progressbar=False, checks=False)
(chains, settings), (density, size) = kept[:2]
u, Chain.launch = np.random.default_rng(0).normal(size=size), launch
draws = 40 if options["curves"] == "exact_knot" else 200
longer = type(settings)(**vars(settings) | {"draws": draws, "max_treedepth": 4})
for line in sys.stdin:
    if cores := int(line):
        started, steps = time.perf_counter(), run(chains, longer, cores, False).statistics["n_steps"]
        print((time.perf_counter() - started) / steps.sum(), flush=True)
    else:
        print(timeit.timeit(lambda: density(u), number=20) / 20, flush=True)
"""

_QUIET = {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}

type Environment = dict[str, str]
type Lines = Iterator[tuple[str, list[float], list[float]]]  # What was timed, and the seconds before and now.


def in_turns(rounds: int, measure: Callable[[int, int], float]) -> tuple[list[float], list[float]]:
    """`measure(side, round)` for the earlier commit and for this one. They go first alternately."""
    seconds: tuple[list[float], list[float]] = [], []
    for turn in range(rounds):
        for side in (turn % 2, 1 - turn % 2):
            seconds[side].append(measure(side, turn))
    return seconds


def fit(environment: Environment, *options: str) -> float:
    with tempfile.TemporaryDirectory() as out:
        command = [sys.executable, "-m", "bayes_pblsgm", "fit", *FULL, "--no-report", "--no-checks", "--out", out]
        started = time.perf_counter()
        subprocess.run([*command, "--curves", "random_knot", *options], env=environment, cwd=out, check=True, **_QUIET)
        return time.perf_counter() - started


def gradient(sides: list[Environment]) -> Lines:
    for name, (file, *rest) in MODELS.items():
        command = [sys.executable, "-c", _TIMER, json.dumps([str(DATA / f"{file}.csv"), *rest])]
        pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True, "cwd": tempfile.gettempdir()}
        timers = [subprocess.Popen(command, env=side, **pipes) for side in sides]

        def ask(side: int, cores: int, timers: list = timers) -> float:
            print(cores, file=timers[side].stdin, flush=True)
            return float(timers[side].stdout.readline())

        in_turns(1, lambda side, _: ask(side, 0))
        yield f"gradient, {name}", *in_turns(100, lambda side, _: ask(side, 0))
        if name in ON_TWO_CORES:
            yield "  speed on two cores over that on one", *in_turns(9, lambda side, _: ask(side, 1) / ask(side, 2))
        for timer in timers:
            timer.communicate()


def command(sides: list[Environment]) -> Lines:
    in_turns(2, lambda side, turn: fit(sides[side], "--method", ["ml", "nuts"][turn]))  # Fills the caches.
    yield (
        "pblsgm fit --draws 600",
        *in_turns(5, lambda side, turn: fit(sides[side], "--draws", "600", f"--seed={turn}")),
    )
    yield "pblsgm fit --method ml", *in_turns(3, lambda side, _: fit(sides[side], "--method", "ml"))


def cold(sides: list[Environment]) -> Lines:
    def first(side: int, *options: str) -> float:
        with tempfile.TemporaryDirectory() as cache:
            caches = {"PBLSGM_CACHE_DIR": cache, "PYTENSOR_FLAGS": f"base_compiledir={cache}"}
            return fit(sides[side] | caches, *options)

    yield "pblsgm fit --draws 600, empty caches", *in_turns(2, lambda side, _: first(side, "--draws", "600"))
    yield "pblsgm fit --method ml, empty caches", *in_turns(2, lambda side, _: first(side, "--method", "ml"))


def main(commit: str, *chosen: str) -> None:
    sections = {section.__name__: section for section in (gradient, command, cold)}
    if not set(chosen) <= set(sections):
        sys.exit(f"Choose from {', '.join(sections)}.")
    archive = subprocess.check_output(["git", "archive", commit, "bayes_pblsgm"], cwd=ROOT)
    with tempfile.TemporaryDirectory() as earlier, tarfile.open(fileobj=io.BytesIO(archive)) as files:
        files.extractall(earlier, filter="data")
        # An installed package has its bytecode.
        sides = [os.environ | {"PYTHONPATH": str(path), "PYTHONDONTWRITEBYTECODE": ""} for path in (earlier, ROOT)]
        print(f"{'Median seconds':<48}{commit:>12}{'now':>12}   median ratio")
        for name in chosen or sections:
            for label, before, now in sections[name](sides):
                ratio = median(b / a for a, b in zip(before, now, strict=True))
                print(f"{label:<48}{median(before):>12.4g}{median(now):>12.4g}{ratio:>9.2f}", flush=True)


if __name__ == "__main__":
    main(*sys.argv[1:]) if sys.argv[1:] else sys.exit(__doc__)
