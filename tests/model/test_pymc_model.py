"""`pymc_model` is an ordinary model, and it is the one that is fitted."""

import numpy as np
import pymc as pm
import pytensor
import pytest
import xarray as xr

import bayes_pblsgm as pb
from bayes_pblsgm.model.frames import to_original
from bayes_pblsgm.model.likelihoods import likelihood_of
from tests import dense, internals, worlds

PYTHON = pytensor.compile.Mode(linker="py", optimizer=None)
CURVES = ["random_knot", "quadratic"]


@pytest.fixture(scope="module")
def setting():
    model = worlds.named(worlds.ragged(CURVES, 8, covariates=True)[0], CURVES, knot_smoothing=0.3)
    objective = internals.posterior(model)
    x = np.random.default_rng(0).normal(0, 0.4, objective.size)
    x[objective.variables.slices["sd"]] += 6
    graph = model.pymc_model
    point = {graph.rvs_to_values[rv].name: x[objective.variables.slices[rv.name]] for rv in graph.free_RVs}
    values = to_original(model.priors.spec, objective.parameters(x).classes[0])
    mean = dict(zip("AB", np.split(values["factor_mean"], [4]), strict=True))
    arguments = mean, values["factor_cov"], values["residual_cov"], values["effect"]
    expected = dense.log_likelihood(model.data, CURVES, *arguments, widths=[0.3, 0]) - model.priors.spec.log_jacobian
    return model, objective, x, point, expected


def test_the_observed_variable_has_one_log_density_a_person(setting):
    model, _, _, point, expected = setting
    graph = model.pymc_model
    assert isinstance(graph, pm.Model) and not graph.potentials
    assert graph.named_vars_to_dims["y"] == ("person", "occasion", "outcome")
    np.testing.assert_allclose(graph.compile_logp(graph["y"], sum=False, mode=PYTHON)(point)[0], expected)


def test_the_compiled_density_is_pymcs_own(setting):
    model, _, x, point, _ = setting
    compiled = internals.posterior(model)
    value, gradient = compiled(x)
    assert value == pytest.approx(model.pymc_model.compile_logp(mode=PYTHON)(point), rel=1e-10)
    differences = [(compiled(x + h)[0] - compiled(x - h)[0]) / 2e-6 for h in 1e-6 * np.eye(len(x))]
    np.testing.assert_allclose(gradient, differences, rtol=1e-4, atol=1e-4)


def test_pymc_computes_the_pointwise_likelihood(setting):
    model, objective, x, _, expected = setting
    values = {name: own for name, own in objective.variables.constrained(x).items() if own.size}
    dims = model.pymc_model.named_vars_to_dims
    posterior = xr.Dataset(
        {name: (("chain", "draw", *dims[name]), value[None, None]) for name, value in values.items()}
    )
    tree = xr.DataTree.from_dict({"posterior": posterior.assign_coords(chain=[0], draw=[0])})
    pm.compute_log_likelihood(tree, model=model.pymc_model, progressbar=False, compile_kwargs={"mode": PYTHON})
    assert tree.log_likelihood["y"].dims == ("chain", "draw", "person")
    np.testing.assert_allclose(tree.log_likelihood["y"][0, 0], expected)


def test_pymc_draws_data_with_the_models_moments(setting):
    model, objective, x, _, _ = setting
    values = {name: own for name, own in objective.variables.constrained(x).items() if own.size}
    draws = pm.draw(pm.do(model.pymc_model, values)["y"], 300, random_seed=1, mode=PYTHON)
    assert not draws[:, ~model.data.observed].any()
    # Under the model, -2 log p differs from its value at the mean by a chi-square with one degree a value.
    likelihood, scores = likelihood_of(model.priors.spec, objective.bases[0]), []
    for values in [*draws, draws.mean(axis=0)]:
        likelihood.values = values
        scores.append(-2 * likelihood.by_person(*objective.unpack(x)).sum())
    assert np.mean(scores[:-1]) - scores[-1] == pytest.approx(model.data.n_observations, rel=0.03)


def test_added_variables_are_not_ignored(setting):
    model = worlds.named(setting[0].data, CURVES)
    with model.pymc_model:
        pm.Normal("extra")
    with pytest.raises(pb.InputError, match=r"extra.*pm\.sample"):
        model.find_map()
