"""Simulate one data set, fit it, and keep what the metrics need."""

import hashlib
import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from bayes_pblsgm.api import GrowthModel
from bayes_pblsgm.data.panel import GrowthData
from bayes_pblsgm.data.read import read_data
from bayes_pblsgm.errors import FitWarning
from bayes_pblsgm.fit import Fit
from bayes_pblsgm.pool import fit_by
from bayes_pblsgm.results.answers import findings_of, record_of
from bayes_pblsgm.study.condition import Condition
from bayes_pblsgm.study.store import Key, Result

KEPT = ("factor_mean[", "factor_sd[", "factor_cov[", "factor_corr[", "residual_cov[")
COLUMNS = ["estimate", "sd", "lower", "upper"]
_ROUNDING = 1e-9  # A correlation on the boundary can pass 1 in its last digits.


def seeds(base: int, condition: str, replication: int) -> tuple[np.random.Generator, int]:
    """The generator of the data, and the sampler's seed. Neither depends on the curve or the method."""
    name = int.from_bytes(hashlib.sha256(condition.encode()).digest()[:8])
    data, sampler = np.random.SeedSequence(base, spawn_key=(name, replication)).spawn(2)
    return np.random.default_rng(data), int(sampler.generate_state(1)[0] >> 1)


def read_simulated(frame: pd.DataFrame, outcomes: list[str], time_origin: float = 0) -> GrowthData:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", FitWarning)  # They come back among the fit's findings.
        return read_data(frame, outcomes, "time", "id", time_origin=time_origin)


def replicate(key: Key, condition: Condition, seed: int, sampling: Mapping[str, Any], checks: bool = False) -> Result:
    """``rows`` maps each parameter to its `COLUMNS`, beside what `describe_fit` gives. `checks` adds ``verdicts``."""
    rng, sampler_seed = seeds(seed, condition.name, key.replication)
    data = read_simulated(condition.simulate(rng), list(condition.mean), condition.time_origin)
    model = GrowthModel(data, key.curve.split("+"))
    fit = fit_by(model, key.method, cores=1, progressbar=False, random_seed=sampler_seed, **sampling)
    if checks:  # Not through `sample`, which would take the Ctrl-C that is meant for the study.
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", FitWarning)
            verdicts = sorted(set(fit.robustness()["verdict"]) - {""})
    table = fit.summary()
    kept = table.loc[table.index.str.startswith(KEPT), COLUMNS]
    result = describe_fit(fit, table) | {"rows": dict(zip(kept.index, kept.to_numpy().tolist(), strict=True))}
    return result | {"verdicts": verdicts} if checks else result


def describe_fit(fit: Fit, table: pd.DataFrame) -> Result:
    """How a fit with the summary `table` went. ``warnings`` lists its warnings' topics."""
    facts = {
        "seconds": record_of(fit).seconds,
        "converged": fit.converged,
        "boundary": any(finding.topic == "boundary" for finding in findings_of(fit)),
        "improper": is_improper(table["estimate"].to_dict()),
        "warnings": sorted({finding.topic for finding in findings_of(fit) if finding.level == "warning"}),
    }
    if fit.method != "nuts":
        return facts
    return facts | {
        "r_hat": float(table["r_hat"].to_numpy().max()),
        "ess": float(table[["ess_bulk", "ess_tail"]].to_numpy().min()),
        "divergences": record_of(fit).divergences,
    }


def is_improper(estimates: Mapping[str, float]) -> bool:
    """Whether a variance is negative, or a correlation, as reported or as the covariances imply, is beyond ±1."""
    for row, value in estimates.items():
        name, inside = row[:-1].split("[", 1)
        if name in ("factor_corr", "residual_corr") and abs(value) > 1 + _ROUNDING:
            return True
        if name in ("factor_cov", "residual_cov"):
            prefix = f"{name}["
            variances = [
                estimates[f"{prefix}{label}, {label}]"]
                for label in _halves(inside)
                if f"{prefix}{label}, {label}]" in estimates
            ]
            if min(variances) < 0 or value**2 > np.prod(variances) * (1 + _ROUNDING):
                return True
    return False


def _halves(pair: str) -> list[str]:
    """Both sides of each comma, since an outcome's own name may hold one."""
    parts = pair.split(", ")
    return [", ".join(side) for i in range(1, len(parts)) for side in (parts[:i], parts[i:])]
