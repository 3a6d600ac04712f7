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
GRADIENTS = [
    *(("ecls_k.csv", "RM", curve) for curve in ("random_knot", "fixed_knot", "exact_knot", "linear", "jenss_bayley")),
    ("ecls_k_gaps.csv", "RM", "random_knot"),
    ("ecls_k.csv", "R", "random_knot"),
    ("ecls_k.csv", "RMS", "random_knot"),
]

# Answers each line of its input with the seconds of one gradient of the log posterior, near the mode.
_TIMER = """
import os, sys, timeit, warnings
import numpy as np
import bayes_pblsgm as pb
from bayes_pblsgm.inference import compiled
from bayes_pblsgm.inference.posterior import posterior_modes
warnings.simplefilter("ignore")
file, outcomes, curve = sys.argv[1:]
model = pb.GrowthModel(pb.read_data(file, list(outcomes), "T", "ID", time_origin=60), curve, residuals="independent")
if hasattr(compiled, "LogPosterior"):  # Release 0.1.0
    function = compiled.LogPosterior(model.pymc_model)
else:
    function = compiled.log_posterior(model._spec, model.priors)
mode = posterior_modes(model._spec, model.priors, model.pymc_model, 10)[1][0]
x = np.append(mode.x, np.random.default_rng(0).normal(size=function.size - len(mode.x)))
if hasattr(os, "sched_setaffinity"):  # Virtual cores differ in speed.
    os.sched_setaffinity(0, [min(os.sched_getaffinity(0))])
for line in sys.stdin:
    print(timeit.timeit(lambda: function(x), number=50) / 50, flush=True)
"""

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
        command = [
            sys.executable,
            "-m",
            "bayes_pblsgm",
            "fit",
            *FULL,
            "--curves",
            "random_knot",
            "--no-report",
            "--out",
            out,
            *options,
        ]
        if "--no-checks" in Path(environment["PYTHONPATH"], "bayes_pblsgm/cli/fitting.py").read_text():
            command.append("--no-checks")
        started = time.perf_counter()
        subprocess.run(command, env=environment, cwd=out, check=True, capture_output=True)
        seconds = time.perf_counter() - started
        if (draws := json.loads(Path(out, "fit.json").read_text()).get("draws", 600)) != 600:
            print(f"  ({environment['PYTHONPATH']} took {draws} draws a chain with {' '.join(options)})")
        return seconds


def gradient(sides: list[Environment]) -> Lines:
    for file, outcomes, curve in GRADIENTS:
        command = [sys.executable, "-c", _TIMER, str(DATA / file), outcomes, curve]
        pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True, "cwd": tempfile.gettempdir()}
        timers = [subprocess.Popen(command, env=side, **pipes) for side in sides]

        def measure(side: int, turn: int, timers: list = timers) -> float:
            print(file=timers[side].stdin, flush=True)
            return float(timers[side].stdout.readline())

        in_turns(1, measure)
        yield f"gradient, {file}, {outcomes}, {curve}", *in_turns(200, measure)
        for timer in timers:
            timer.communicate()


def command(sides: list[Environment]) -> Lines:
    in_turns(1, lambda side, _: fit(sides[side], "--draws", "600"))  # Fills the caches.
    yield "pblsgm fit, seeds 1 to 7", *in_turns(7, lambda side, turn: fit(sides[side], "--seed", str(turn + 1)))
    yield "pblsgm fit --method ml", *in_turns(5, lambda side, _: fit(sides[side], "--method", "ml"))


def cold(sides: list[Environment]) -> Lines:
    def first(side: int, *options: str) -> float:
        with tempfile.TemporaryDirectory() as cache:
            caches = {"PBLSGM_CACHE_DIR": cache, "PYTENSOR_FLAGS": f"base_compiledir={cache}"}
            return fit(sides[side] | caches, *options)

    yield "pblsgm fit --draws 600, empty caches", *in_turns(3, lambda side, _: first(side, "--draws", "600"))
    yield "pblsgm fit --method ml, empty caches", *in_turns(4, lambda side, _: first(side, "--method", "ml"))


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
