"""The compiled graph: what it computes, and its life on disk."""

import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pymc as pm
import pytest
from bayes_pblsgm.inference.compiled import log_posterior, log_prior
from bayes_pblsgm.inference.machine_code import MachineCode
from scipy import special

import bayes_pblsgm as pb
from bayes_pblsgm.inference import compiled, graph
from tests import worlds
from tests.model.test_pymc_model import PYTHON


def make(curve, people=20):
    return worlds.named(worlds.read(worlds.frame([curve], people, 3)), curve)


def somewhere(pymc_model):
    """One point, flat and by name."""
    rng, point = np.random.default_rng(0), {}
    for rv in pymc_model.free_RVs:
        shape = [len(pymc_model.coords[dim]) for dim in pymc_model.named_vars_to_dims[rv.name]]
        point[pymc_model.rvs_to_values[rv].name] = rng.normal(6 * (rv.name == "sd"), 0.4, shape)
    return np.concatenate([values.ravel() for values in point.values()]), point


def assert_has_its_gradient(density, x):
    differences = [(density(x + h)[0] - density(x - h)[0]) / 2e-6 for h in 1e-6 * np.eye(len(x))]
    np.testing.assert_allclose(density(x)[1], differences, rtol=1e-4, atol=1e-4)


@pytest.fixture
def fresh_process(monkeypatch):
    """Call it to forget the graphs that this process has loaded."""
    return lambda: monkeypatch.setattr(compiled, "_PLAIN", {})


@pytest.mark.parametrize("curve", ["linear", "random_knot", "exact_knot"])
def test_the_graph_from_disk_is_pymcs_posterior_and_given_nobody_its_prior(curve, fresh_process, monkeypatch):
    model = make(curve)
    for function in (log_posterior, log_prior):
        fresh_process()
        function(model._spec, model.priors)
    fresh_process()
    monkeypatch.delattr(graph, "compile_graph")
    posterior, prior = log_posterior(model._spec, model.priors), log_prior(model._spec, model.priors)
    theirs = model.pymc_model
    x, point = somewhere(theirs)
    assert posterior(x)[0] == pytest.approx(theirs.compile_logp(mode=PYTHON)(point), rel=1e-10)
    population = [rv for rv in theirs.free_RVs if rv.name != "knot_score"]
    assert prior(x[: prior.size])[0] == pytest.approx(theirs.compile_logp(population, mode=PYTHON)(point), rel=1e-10)
    assert_has_its_gradient(prior, x[: prior.size])


def test_the_prior_has_the_users_potentials_which_see_the_data_and_zero_scores():
    model = make("exact_knot")
    theirs, plain = model.pymc_model, log_prior(model._spec, model.priors)
    with theirs:
        pm.Potential("pull", pm.Data("by", 2.0) * theirs["mean"][0] + theirs["values"][19, 0, 0])
        pm.Potential("on_scores", (theirs["knot_score"] + 1).sum())
    x, prior = somewhere(theirs)[0][: plain.size], log_prior(model._spec, model.priors, theirs)
    assert prior(x)[0] == pytest.approx(plain(x)[0] + 2 * x[0] + theirs["values"].get_value()[19, 0, 0] + 20)
    assert_has_its_gradient(prior, x)


def test_a_damaged_or_unwritable_cache_is_survived(fresh_process, monkeypatch, tmp_path):
    model = make("random_knot")
    x = somewhere(model.pymc_model)[0]
    expected = log_posterior(model._spec, model.priors)(x)[0]
    name = f"graph_knots_{compiled._graph_key()}.bin"
    whole, path = (compiled.CACHE_DIRECTORY / name).read_bytes(), tmp_path / name
    for content in (b"", whole[: len(whole) // 2], whole[:5000] + bytes([whole[5000] ^ 1]) + whole[5001:]):
        path.write_bytes(content)
        assert MachineCode.load(path) is None
    for folder in (tmp_path, path / "inside_a_file"):
        fresh_process()
        monkeypatch.setattr(compiled, "CACHE_DIRECTORY", folder)
        assert log_posterior(model._spec, model.priors)(x)[0] == pytest.approx(expected, rel=1e-12)
        assert MachineCode.load(path) and list(tmp_path.iterdir()) == [path]


def test_threads_share_a_density_which_refuses_other_sizes():
    model = make("random_knot")
    density = log_posterior(model._spec, model.priors)
    points = somewhere(model.pymc_model)[0] + np.random.default_rng(1).normal(0, 0.1, (500, density.size))
    with ThreadPoolExecutor(4) as pool:
        np.testing.assert_array_equal([g for _, g in pool.map(density, points)], [density(x)[1] for x in points])
    with pytest.raises(ValueError, match="coordinates"):
        density(points[0, 1:])


def test_an_error_in_the_graph_reaches_the_caller():
    model = make("random_knot")
    program = model._spec.program()
    wrong = log_posterior(model._spec, model.priors, program=program._replace(columns=program.columns + 99))
    with pytest.raises(pb.InputError, match="build a new GrowthModel"):
        wrong(np.zeros(wrong.size))


def test_erfcx_is_scipys():
    x = np.concatenate([np.linspace(-26, 30, 1001), np.geomspace(30, 1e200, 50), [-np.inf, -30, np.inf, np.nan]])
    np.testing.assert_allclose([graph.erfcx(float(value)) for value in x], special.erfcx(x), rtol=1e-12)


WARM = """
import sys
from bayes_pblsgm.cli import main
for method in ("nuts", "map"):
    for curve in ("random_knot", "exact_knot"):
        assert main([*sys.argv[1:], "--method", method, "--curves", curve, "--out", f"{method}-{curve}"]) == 0
print({"pymc", "pytensor", "nutpie", "arviz", "arviz_stats", "matplotlib", "scipy.stats"} & set(sys.modules) or "-")
"""


def test_a_warm_fit_imports_neither_pymc_nor_arviz(fresh_process, tmp_path, monkeypatch):
    model = make("random_knot")
    fresh_process()
    log_posterior(model._spec, model.priors)
    monkeypatch.chdir(tmp_path)
    worlds.frame(["exact_knot"] * 2, 100).to_csv("data.csv", index=False)
    options = ["fit", "data.csv", "--outcomes", "A", "B", "--time", "time", "--id", "id"]
    options += ["--draws", "20", "--tune", "20", "--no-report"]
    result = subprocess.run([sys.executable, "-c", WARM, *options], capture_output=True, text=True, check=True)
    assert result.stdout.splitlines()[-1] == "-"
    assert [pb.load(path).method for path in sorted(tmp_path.glob("*/fit.nc"))] == ["map", "map", "nuts", "nuts"]
