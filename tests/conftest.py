"""Seeded fits that many tests share."""

import gc
import os

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # The dense references are many tiny matrices.

import numpy as np
import pandas as pd
import pytest
from hypothesis import settings

from bayes_pblsgm import errors, rounds
from bayes_pblsgm.inference import intervals
from bayes_pblsgm.inference.mcmc import quadrature
from bayes_pblsgm.kernel import compiling
from bayes_pblsgm.model.graph.compiled import graph_for, template
from bayes_pblsgm.results.checks import findings
from tests import internals, worlds

gc.set_threshold(200_000)  # At the default, walking the libraries' objects takes a twelfth of the time.
settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=25)
settings.load_profile("seeded")

# Users get a warning for a check that fails. Here it would hide a fault, so only `forgiving` tests have that.
GUARDED = findings, intervals, quadrature, rounds
for module in GUARDED:
    module.guarded = lambda function, instead: function()

FULL = ["random_knot", "random_knot"]


def pytest_sessionstart():
    """With an empty cache, all workers would compile the same code. So that is done once, before they start."""
    if "PYTEST_XDIST_WORKER" not in os.environ:
        spec = worlds.named(worlds.read(worlds.frame(FULL, 20))).priors.spec
        compiling.compile_together(compiling.PARTS, lambda: template(spec).posterior(graph_for({"knot": 1})))


@pytest.fixture
def forgiving(monkeypatch):
    for module in GUARDED:
        monkeypatch.setattr(module, "guarded", errors.guarded)


@pytest.fixture
def in_double():
    with internals.in_double():
        yield


@pytest.fixture(scope="session")
def full_frame():
    return worlds.frame(FULL, n=300, seed=1)


@pytest.fixture(scope="session")
def full_model(full_frame):
    return worlds.named(worlds.read(full_frame))


@pytest.fixture(scope="session")
def full_fits(full_model):
    quick = {method: worlds.quick(full_model, method) for method in ("map", "ml")}
    return {"nuts": worlds.sample(full_model), **quick}


@pytest.fixture(scope="session")
def exact_frame():
    return worlds.frame(["exact_knot"], n=150, seed=2, values=worlds.population(["exact_knot"], knot_sd=1.0))


@pytest.fixture(scope="session")
def exact_fit(exact_frame):
    return worlds.sample(worlds.named(worlds.read(exact_frame), "exact_knot"))


@pytest.fixture(scope="session")
def misled_fit(exact_frame):
    """The default fit, with its checks, of knots too widely spread for it."""
    return worlds.sample(worlds.named(worlds.read(exact_frame)), checks=True)


@pytest.fixture(scope="session")
def covariate_frame():
    """Knots and slopes that depend on a number, x, and on membership of group b."""
    rng, curves = np.random.default_rng(3), ["random_knot", "fixed_knot"]
    people = pd.DataFrame({"x": rng.normal(0, 2, 400), "b": np.arange(400) % 2})
    effect = np.zeros((8, 2))
    effect[0, 0], effect[1, 0], effect[3, 1], effect[7, 0] = 1.0, 0.2, 1.0, -0.1
    table = worlds.frame(curves, 400, 3, covariates=people, effect=effect)
    return table.assign(group=np.where(table["b"], "b", "a"))


@pytest.fixture(scope="session")
def covariate_fit(covariate_frame):
    data = worlds.read(covariate_frame, covariates=["x", "group"])
    return worlds.quick(worlds.named(data, ["random_knot", "fixed_knot"]), "map")
