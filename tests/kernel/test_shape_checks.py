"""Lanes check no index, so the kernel must refuse whatever would take it outside its arrays."""

import os
import subprocess
import sys

import numba
import numpy as np
import pytest

import bayes_pblsgm as pb
from bayes_pblsgm.kernel import jit
from bayes_pblsgm.kernel.constraints.rotations import cholesky, cholesky_pullback
from bayes_pblsgm.kernel.gaussian.density import log_density
from bayes_pblsgm.kernel.simd.blocks import Blocks
from bayes_pblsgm.model.likelihoods import likelihood_of
from bayes_pblsgm.model.priors.vine import make_vine
from tests import worlds
from tests.kernel.test_distal import prepared

ARRAYS = ["location", "chol", "latent", "values", "weights", "noise", "basis"]


@pytest.fixture(scope="module")
def inputs():
    spec, point = prepared(["exact_knot", "random_knot"], 3, ["ar1", "changing"], n=40)
    given, n = likelihood_of(spec, nodes=None), spec.data.n_people
    arrays = point.location, point.chol, np.zeros((2, n, 1)), given.values, np.ones((2, n)), np.zeros((2, n, 9))
    named = dict(zip(ARRAYS, (*arrays, given.basis), strict=True))
    return named | given.program._asdict() | given.blocks._asdict(), type(given.program)


def evaluate(inputs, **changed):
    arrays, program = inputs[0] | {name: np.array(x, order="C") for name, x in changed.items()}, inputs[1]
    grouped = (kind(*(arrays[name] for name in kind._fields)) for kind in (program, Blocks))
    return log_density(*(arrays[name] for name in ARRAYS), *grouped, False, False)


def test_the_unchanged_inputs_are_taken(inputs):
    assert np.isfinite(evaluate(inputs)[0]).all()


@pytest.mark.parametrize("name", [*ARRAYS, "first_column", "columns", "exact", *Blocks._fields])
def test_an_array_that_is_too_short_along_any_axis_is_refused(inputs, name):
    array = inputs[0][name]
    for axis in range(array.ndim):
        with pytest.raises(pb.InputError, match="tied to the people"):
            evaluate(inputs, **{name: np.delete(array, -1, axis)})


@pytest.mark.parametrize("value", [-1, 10**7, 2**63 - 1, -(2**63)])
@pytest.mark.parametrize(
    ("name", "place"),
    [
        *((name, (0, i)) for name in ("forward", "backward") for i in (1, 2, 3, 4)),
        *((name, (0, 0)) for name in ("columns", "exact")),
        *((name, (-1, -1)) for name in ("person", "occasion", "pattern")),
        ("kind", -1),
        *((name, i) for name in ("first_column", "first_slot") for i in (0, 1, -1)),
    ],
)
def test_an_index_outside_its_array_is_refused(inputs, name, place, value):
    array = inputs[0][name].copy()
    array[place] = value
    with pytest.raises(pb.InputError, match="tied to the people"):
        evaluate(inputs, **{name: array})


def test_the_cholesky_factor_refuses_sizes_that_are_not_its_plans():
    plan = make_vine(0, 3, 1, 2, 0, [1] * 4).plan
    sd, shares = np.ones(6), np.full(len(plan), 0.5)
    np.testing.assert_array_equal(cholesky(sd, shares, plan, np.eye(6)), np.eye(6))
    for wrong in [(sd[:5], shares, plan), (sd, shares[1:], plan), (sd, shares, plan - 1)]:
        with pytest.raises(pb.InputError):
            cholesky(*wrong, np.eye(0))
    with pytest.raises(pb.InputError):
        cholesky(sd, shares, plan, np.eye(7))
    with pytest.raises(pb.InputError):
        cholesky_pullback(sd, shares, plan, np.eye(0), np.eye(5))


@pytest.mark.parametrize(("setting", "value"), [("CPU_NAME", "another"), ("CPU_FEATURES", "+sse2")])
def test_another_cpu_has_another_cache(monkeypatch, setting, value):
    assert jit.CACHE_DIRECTORY.name.endswith(jit.cache_key())
    monkeypatch.setattr(numba.config, setting, value)
    assert not jit.CACHE_DIRECTORY.name.endswith(jit.cache_key())


def fit_in(environment, method):
    options = ["--outcomes", "R", "--time", "T", "--time-origin", "60", "--method", method, "--no-report"]
    command = [sys.executable, "-m", "bayes_pblsgm", "fit", str(pb.example_path()), *options]
    return subprocess.run(command, env=os.environ | environment, capture_output=True, text=True)


@pytest.mark.parametrize("method", ["ml", "nuts"])
def test_without_numbas_compiler_the_cause_is_named(method, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    result = fit_in({"NUMBA_DISABLE_JIT": "1"}, method)
    assert result.returncode == 2 and "Unset the environment variable NUMBA_DISABLE_JIT" in result.stderr


@pytest.mark.slow
def test_single_precision_in_pytensor_changes_nothing(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    flags = os.environ.get("PYTENSOR_FLAGS", "") + ",floatX=float32"
    assert fit_in({"PYTENSOR_FLAGS": flags}, "map").returncode == 0
    usual = worlds.quick(pb.GrowthModel(pb.read_data(pb.example_path(), "R", "T", time_origin=60)), "map")
    np.testing.assert_allclose(pb.load("pblsgm-results/fit.nc").summary(), usual.summary(), rtol=1e-9)
