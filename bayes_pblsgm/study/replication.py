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
from bayes_pblsgm.model.spec import Parameters
from bayes_pblsgm.pool import fit_by
from bayes_pblsgm.results.answers import findings_of, record_of
from bayes_pblsgm.results.individuals import residual_sds
from bayes_pblsgm.results.record import Record
from bayes_pblsgm.results.summary import describe
from bayes_pblsgm.results.verdicts import AS_FITTED
from bayes_pblsgm.study.condition import Condition
from bayes_pblsgm.study.store import Key, Result

KEPT = ("factor_mean[", "time_effect[", "factor_sd[", "factor_cov[", "factor_corr[", "residual_cov[")
COLUMNS = ["estimate", "sd", "lower", "upper"]
_ROUNDING = 1e-9  # A correlation on the boundary can pass 1 in its last digits.


def seeds(base: int, condition: str, replication: int) -> tuple[np.random.Generator, int]:
    """The generator of the data, and the sampler's seed. Neither depends on the curve or the method."""
    name = int.from_bytes(hashlib.sha256(condition.encode()).digest()[:8])
    data, sampler = np.random.SeedSequence(base, spawn_key=(name, replication)).spawn(2)
    return np.random.default_rng(data), int(sampler.generate_state(1)[0] >> 1)


def read_simulated(frame: pd.DataFrame, outcomes: list[str], time_origin: float = 0, **options: Any) -> GrowthData:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", FitWarning)  # They come back among the fit's findings.
        return read_data(frame, outcomes, "time", "id", time_origin=time_origin, **options)


def replicate(
    key: Key,
    condition: Condition,
    seed: int,
    sampling: Mapping[str, Any],
    checks: bool = False,
    options: Mapping[str, Any] | None = None,
    censoring: bool = True,
    design: bool = True,
) -> Result:
    """``rows`` maps each parameter to its `COLUMNS`, beside what `describe_fit` gives.

    `checks` adds each relaxed model's ``verdicts``, and a design its ``design_effects``. `options` go to `GrowthModel`.
    """
    rng, sampler_seed = seeds(seed, condition.name, key.replication)
    stated: dict[str, Any] = {"time_varying": list(condition.time_varying or ())}
    if censoring:
        stated |= {"floor": condition.floor, "ceiling": condition.ceiling}
    if design:
        stated |= {"weights": condition.selection and "weight", "cluster": condition.n_clusters and "cluster"}
    data = read_simulated(condition.simulate(rng), list(condition.mean), condition.time_origin, **stated)
    model = GrowthModel(data, key.curve.split("+"), **options or {})
    fit = fit_by(model, key.method, cores=1, progressbar=False, random_seed=sampler_seed, **sampling)
    if checks:  # Not through `sample`, which would take the Ctrl-C that is meant for the study.
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", FitWarning)
            verdicts = fit.robustness()["verdict"]
    table = fit.summary()
    kept = table.loc[table.index.str.startswith(KEPT), COLUMNS]
    rows = dict(zip(kept.index, kept.to_numpy().tolist(), strict=True)) | _serial_rows(record_of(fit), condition)
    result = describe_fit(fit, table) | {"rows": rows}
    if "design_effect" in table:
        result["design_effects"] = table.loc[kept.index, "design_effect"].to_dict()
    if checks:
        result["verdicts"] = {name: sorted(set(own)) for name, own in verdicts.groupby("model") if name != AS_FITTED}
    return result


def _serial_rows(record: Record, condition: Condition) -> dict[str, list[float]]:
    """At the condition's own gaps and times, since a fit's depend on its data set. Intervals come from the draws."""
    spec, rows = record.spec, {}

    def value(draws: Parameters, name: str, k: int, time: float) -> np.ndarray:
        if name == "residual_sd_at":
            return residual_sds(spec, draws, np.full((1, 1, 1), time))[:, 0, 0, k] * spec.scaling.value_scale[k]
        return spec.serial.autocorrelation(draws.serial, time)[:, k]

    for row, (name, outcome, time, _) in condition.serial_rows.items():
        if name in record.original:
            place = name, spec.data.outcomes.index(outcome), time
            found = describe(value(record.draws.flatten(), *place), 0.95)
            if record.estimate:
                found["estimate"] = value(record.estimate.point.flatten(), *place)[0]
            rows[row] = [float(found[column]) for column in COLUMNS]
    return rows


def describe_fit(fit: Fit, table: pd.DataFrame) -> Result:
    """How a fit with the summary `table` went. ``warnings`` lists its warnings' topics, and ``said`` their texts.

    A quick fit has its ``bic``.
    """
    facts = {
        "seconds": record_of(fit).seconds,
        "converged": fit.converged,
        "boundary": any(finding.topic == "boundary" for finding in findings_of(fit)),
        "improper": is_improper(table["estimate"].to_dict()),
        "warnings": sorted({finding.topic for finding in findings_of(fit) if finding.level == "warning"}),
        "said": fit.warnings,
    }
    if fit.method != "nuts":
        return facts | {"bic": fit.bic}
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
