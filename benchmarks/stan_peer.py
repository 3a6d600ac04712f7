"""Two exact knots in CmdStan, which is what a Bayesian would use instead. Only its starting values are not default."""

import json
import resource
import shutil
import subprocess
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
from arviz_stats.base import array_stats

from bayes_pblsgm.data.panel import GrowthData

CHAINS = 2
_QUIET = {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}
_REPORTED = ("mu.", "sd.", "sigma.", "rho", "knot_corr")


def _cpu_seconds() -> float:
    usage = resource.getrusage(resource.RUSAGE_CHILDREN)
    return usage.ru_utime + usage.ru_stime


def stan_efficiency(home: Path, source: Path, data: GrowthData) -> tuple[float, float, float]:
    """CPU seconds with warm-up and without compiling, the smallest bulk ESS, and the largest R-hat.

    `data` have two complete outcomes, which are standardised as their times are.
    """
    arrays = {"t": data.times[..., 0], "y": data.values[..., 0], "z": data.values[..., 1]}
    inputs = {name: ((x - x.mean()) / x.std()).tolist() for name, x in arrays.items()}
    with tempfile.TemporaryDirectory() as folder:
        program = Path(shutil.copy(source, folder)).with_suffix("")
        subprocess.run(["make", "-j2", program], cwd=home, check=True, capture_output=True)
        Path(folder, "data.json").write_text(json.dumps(dict(zip("NJ", data.values.shape, strict=False)) | inputs))
        before = _cpu_seconds()
        command = [program, "sample", "init=0.1", "data", "file=data.json", "random", "seed=1"]
        chains = [
            subprocess.Popen([*command, f"id={i + 1}", "output", f"file={i}.csv"], cwd=folder, **_QUIET)
            for i in range(CHAINS)
        ]
        if {chain.wait() for chain in chains} != {0}:
            raise RuntimeError("A chain of Stan's failed.")
        seconds = _cpu_seconds() - before
        tables = [
            pd.read_csv(Path(folder, f"{i}.csv"), comment="#", usecols=lambda name: name.startswith(_REPORTED))
            for i in range(CHAINS)
        ]
    draws = np.array(tables).transpose(2, 0, 1)
    return seconds, array_stats.ess(draws, method="bulk").min(), array_stats.rhat(draws).max()
