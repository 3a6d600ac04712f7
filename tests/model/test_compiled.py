"""The compiled graph, which all models share."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pymc as pm
import pytest

import bayes_pblsgm as pb
from bayes_pblsgm.model.graph import compiled
from tests import internals, worlds


def make(curve, people=20):
    return worlds.named(worlds.read(worlds.frame([curve], people, 3)), curve)


def somewhere(objective):
    x = np.random.default_rng(0).normal(0, 0.4, objective.size)
    x[objective.variables.slices["sd"]] += 6
    return x


def assert_has_its_gradient(density, x):
    differences = [(density(x + h)[0] - density(x - h)[0]) / 2e-6 for h in 1e-6 * np.eye(len(x))]
    np.testing.assert_allclose(density(x)[1], differences, rtol=1e-4, atol=1e-4)


def test_the_prior_has_the_users_potentials_which_see_the_data():
    model = make("exact_knot")
    plain, graph = internals.posterior(model), model.pymc_model
    with graph:
        pm.Potential("pull", pm.Data("by", 2.0) * graph["mean"][0] + graph["values"][19, 0, 0])
    x, prior = somewhere(plain), internals.posterior(model).penalty
    assert prior(x)[0] == pytest.approx(plain.penalty(x)[0] + 2 * x[0] + graph["values"].get_value()[19, 0, 0])
    assert_has_its_gradient(prior, x)


def test_threads_share_a_density_which_refuses_other_sizes():
    density = internals.posterior(make("random_knot"))
    points = somewhere(density) + np.random.default_rng(1).normal(0, 0.1, (500, density.size))
    with ThreadPoolExecutor(4) as pool:
        np.testing.assert_array_equal([g for _, g in pool.map(density, points)], [density(x)[1] for x in points])
    with pytest.raises(ValueError, match="coordinates"):
        density(points[0, 1:])


def test_an_error_in_the_kernel_reaches_the_caller():
    density = internals.posterior(make("random_knot"))
    density.people.inputs["integers"][:] += 99
    with pytest.raises(pb.InputError, match="build a new GrowthModel"):
        density(np.zeros(density.size))


def test_the_defaults_choice_its_refits_and_other_kinds_of_model_compile_no_graph(monkeypatch, exact_frame):
    internals.posterior(make("linear"))
    built = []
    monkeypatch.setattr(compiled.Compiled, "__init__", lambda *arguments: built.append(arguments))
    fit = worlds.sample(pb.GrowthModel(worlds.read(exact_frame)), draws=20, chains=1, checks=True)
    worlds.quick(worlds.named(worlds.read(exact_frame), "linear", classes=2, starts=2), "map")
    assert len(fit.selection()) > 2 and "failed" not in set(fit.robustness()["verdict"]) and not built
