"""Simulate one data set, fit it, and keep what the metrics need."""

import hashlib
import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from bayes_pblsgm.api import GrowthModel
from bayes_pblsgm.curve_comparison import fit_by
from bayes_pblsgm.data.panel import GrowthData
from bayes_pblsgm.data.read import read_data
from bayes_pblsgm.errors import FitWarning
from bayes_pblsgm.inference.search.relabel import match
from bayes_pblsgm.model.mixture import SHARE
from bayes_pblsgm.model.priors.part_priors import with_label
from bayes_pblsgm.model.spec import Parameters
from bayes_pblsgm.results.fit import Fit
from bayes_pblsgm.results.individuals import residual_sds
from bayes_pblsgm.results.record import Record
from bayes_pblsgm.results.refits.verdicts import AS_FITTED
from bayes_pblsgm.results.summary import describe
from bayes_pblsgm.study.condition import Condition
from bayes_pblsgm.study.store import Key, Result
from bayes_pblsgm.synthetic_data import TRUE_CLASS

_MEANS = ("factor_mean[", "time_effect[", "first_visit_effect[")
KEPT = (SHARE, *_MEANS, "factor_sd[", "factor_cov[", "factor_corr[", "residual_cov[")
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


def read_condition(
    frame: pd.DataFrame, condition: Condition, censoring: bool, design: bool, **options: Any
) -> GrowthData:
    """A condition's simulated data, with or without its limits (`censoring`) and its weights and clusters."""
    if censoring:
        options |= {"floor": condition.floor, "ceiling": condition.ceiling}
    if design:
        options |= {"weights": condition.selection and "weight", "cluster": condition.n_clusters and "cluster"}
    time_varying = list(condition.time_varying or ())
    return read_simulated(frame, condition.outcomes, condition.time_origin, time_varying=time_varying, **options)


def replicate(
    key: Key,
    condition: Condition,
    seed: int,
    sampling: Mapping[str, Any],
    checks: bool = False,
    options: Mapping[str, Any] | None = None,
    censoring: bool = True,
    design: bool = True,
    by_class: bool = False,
) -> Result:
    """Simulate and fit one data set. Return what `describe_fit` does, and ``rows``: each parameter's `COLUMNS`.

    `checks` adds each relaxed model's ``verdicts``, and a design its ``design_effects``. `options` go to `GrowthModel`.
    """
    rng, sampler_seed = seeds(seed, condition.name, key.replication)
    frame = condition.simulate(rng)
    data = read_condition(frame, condition, censoring, design, covariates=[TRUE_CLASS] if by_class else [])
    model = GrowthModel(data, classes=key.curve.split("/"), by=TRUE_CLASS if by_class else None, **options or {})
    fit = fit_by(model, key.method, cores=1, progressbar=False, random_seed=sampler_seed, **sampling)
    if checks:  # Not through `sample`, which would take the Ctrl-C that is meant for the study.
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", FitWarning)
            verdicts = fit.robustness()["verdict"]
    result: Result = describe_fit(fit, fit.summary()) | {"rows": {}}
    leaves = fit._leaves
    populations = (
        condition.by_class if leaves[0].label and len(leaves) == len(condition.by_class) else [condition] * len(leaves)
    )
    for leaf, c, population in zip(leaves, _true_order(fit, frame), populations, strict=True):
        part, table = leaves[c].fit, leaves[c].fit.summary()
        kept = table[table.index.str.startswith(KEPT)]
        rows = dict(zip(kept.index, kept[COLUMNS].to_numpy().tolist(), strict=True))
        rows |= {} if population.class_share else _serial_rows(part._record, population)
        result["rows"] |= {with_label(row, leaf.label): values for row, values in rows.items()}
        for row, effect in kept.get("design_effect", {}).items():
            result.setdefault("design_effects", {})[with_label(row, leaf.label)] = effect
    if checks:
        result["verdicts"] = {name: sorted(set(own)) for name, own in verdicts.groupby("model") if name != AS_FITTED}
    return result


def _true_order(fit: Fit, frame: pd.DataFrame) -> np.ndarray:
    """Index of the fitted class that best matches each true class, or the fit's own order if their numbers differ."""
    fitted, order = fit._lead_group, np.arange(len(fit._leaves))
    if fit.entropy is None or TRUE_CLASS not in frame or frame[TRUE_CLASS].max() != len(order):
        return order
    truth = frame.groupby(frame["id"].astype(str))[TRUE_CLASS].first()[list(fit.data.ids)].to_numpy()
    return match(1.0 * (truth == order[:, None] + 1), fitted.membership.probabilities, fitted.model.kinds)


def _serial_rows(record: Record, condition: Condition) -> dict[str, list[float]]:
    """Residual autocorrelations and SDs at the condition's gaps and times, since a fit's own vary with its data."""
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
    """Diagnostics of a fit whose summary is `table`. ``warnings`` has its warnings' topics, and ``said`` their texts.

    MAP and ML add ``bic``. For NUTS, ``samplers`` has the settings that the fit, or each known group, ended with.
    ``notes`` has its notes' texts, and ``chosen`` names any model that the default chose.
    """
    records = [leaf.fit._record for leaf in fit._leaves]
    facts: Result = {
        "seconds": sum({record.seconds for record in records}),
        "converged": fit.converged,
        "boundary": any(finding.topic == "boundary" for finding in fit._findings),
        "improper": any(is_improper(leaf.fit.summary()["estimate"].to_dict()) for leaf in fit._leaves),
        "warnings": sorted({finding.topic for finding in fit._findings if finding.level == "warning"}),
        "said": fit.warnings,
        "notes": [finding.text for finding in fit._findings if finding.level == "note"],
    } | ({} if fit.entropy is None else {"entropy": fit.entropy})
    if choice := fit._lead.choice:
        facts["chosen"] = next(step.model for step in choice.steps if step.chosen)
        facts["seconds"] = choice.seconds + sum({record.seconds for record in records})
    if fit.method != "nuts":
        return facts | {"bic": fit.bic}
    return facts | {
        "samplers": [vars(group._lead.settings) for group in fit._by_title.values()],
        "surrogate": fit.used_surrogate,
        "r_hat": float(table["r_hat"].to_numpy().max()),
        "ess": float(table[["ess_bulk", "ess_tail"]].to_numpy().min()),
        "divergences": sum(record.divergences for record in records) if fit.by else fit._lead.divergences,
    }


def is_improper(estimates: Mapping[str, float]) -> bool:
    """Whether a variance is negative, or a correlation, as reported or as the covariances imply, is beyond ±1."""
    for row, value in estimates.items():
        name, _, inside = row[:-1].partition("[")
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
    """The text before and after each comma in `pair`. All are tried, since an outcome's name may hold a comma."""
    parts = pair.split(", ")
    return [", ".join(side) for i in range(1, len(parts)) for side in (parts[:i], parts[i:])]
