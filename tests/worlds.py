"""Populations to simulate from."""

import warnings
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import bayes_pblsgm as pb
from tests.dense import N_RANDOM

SHARED = Path(__file__).resolve().parents[2] / "shared"
needs_shared = pytest.mark.skipif(not SHARED.is_dir(), reason="the public data and references in ../shared are absent")
MEANS = {
    "linear": [100, 3],
    "quadratic": [100, 5, -0.25],
    "jenss_bayley": [100, 1.5, -15, -0.5],
    **{curve: [100, 5, 2, 4.5] for curve in ("fixed_knot", "random_knot", "exact_knot")},
}
SDS = {"quadratic": [5, 1, 0.1], "jenss_bayley": [5, 0.5, 3]}


@contextmanager
def quietly():
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", pb.FitWarning)
        yield


def population(curves, knot_sd=0.4, correlation=0.3, noise=1.0):
    """mean, factor_cov and residual_cov of the outcomes A, B, ..., whose knots are a unit of time apart."""
    mean = {name: list(MEANS[curve]) for name, curve in zip("ABCDEFGH", curves, strict=False)}
    for k, name in enumerate(mean):
        if curves[k].endswith("knot"):
            mean[name][3] += k % 2 - 1
    sd = np.concatenate([SDS.get(curve, [5, 1, 1, knot_sd])[: N_RANDOM[curve]] for curve in curves])
    psi = np.where(np.eye(len(sd)), 1, correlation) * np.outer(sd, sd)
    return mean, psi, noise * np.where(np.eye(len(curves)), 1, 0.3)


def frame(curves, n=200, seed=0, *, times=range(10), jitter=0.25, values=None, **options):
    values = values or population(curves)
    return pb.simulate(*values, list(times), n_people=n, jitter=jitter, curves=curves, random_seed=seed, **options)


def read(table, **options):
    outcomes = [name for name in "ABCDEFGH" if name in table]
    with quietly():
        return pb.read_data(table, outcomes, options.pop("time", "time"), "id", **options)


def ragged(curves, seed, *, n=21, rank=None, covariates=False):
    """Data with gaps and each outcome's own times, and random values of every parameter."""
    rng = np.random.default_rng(seed)
    table = frame(curves, n, seed, times=range(8), jitter=0.45)
    mean, psi, _ = population(curves, knot_sd=0.8)
    for name in mean:
        table.loc[(rng.random(len(table)) < 0.3) & (table["id"] > 3), name] = np.nan
        table[f"t{name}"] = table["time"] + rng.uniform(0, 0.05, len(table))
        mean[name] = list(mean[name] * rng.uniform(0.9, 1.1, len(mean[name])))
    table = table[(table["id"] <= 3) | (table["time"] < rng.uniform(0, 12, n + 1)[table["id"]])]
    people = pd.DataFrame({"id": range(1, n + 1), "x": rng.normal(3, 2, n), "g": np.resize(["a", "b", "c"], n)})
    data = read(table.merge(people), time=[f"t{name}" for name in mean], covariates=["x", "g"] if covariates else [])

    root = np.sqrt(np.diag(psi))[:, None] * rng.normal(size=(len(psi), rank or 3 * len(psi)))
    noise = rng.normal(size=(len(curves), 2 * len(curves) + 1))
    effect = None
    if covariates:
        effect = 0.03 * rng.normal(size=(sum(map(len, mean.values())), 3))
        ends = np.cumsum([len(values) for values in mean.values()]) - 1
        effect[ends[[curve == "jenss_bayley" for curve in curves]]] = 0
    return data, (mean, root @ root.T / root.shape[1], noise @ noise.T / noise.shape[1], effect)


def named(data, curves=None, **options):
    """A model that leaves nothing to the default's choice: the article's, unless the options say otherwise."""
    curves = curves if curves is not None else "auto" if isinstance(options.get("classes"), list) else "random_knot"
    return pb.GrowthModel(data, curves, **options | {"residuals": options.get("residuals") or "independent"})


def sample(model, **options):
    with quietly():
        return model.sample(**{"random_seed": 1, "progressbar": False, "checks": False} | options)


def quick(model, method="ml"):
    with quietly():
        return model.fit_ml() if method == "ml" else model.find_map()


def topics(fit, level="warning"):
    return {finding.topic for finding in fit._findings if finding.level == level}
