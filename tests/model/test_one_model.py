"""For each kind of model, PyMC's samplers and ours are given the same density, and their draws make the same fit."""

import arviz as az
import numpy as np
import pandas as pd
import pymc as pm
import pytest

import bayes_pblsgm as pb
from bayes_pblsgm.inference.mcmc import sampler
from bayes_pblsgm.model.graph.variables import Variables
from tests import frozen_cases, internals, worlds
from tests.model.test_pymc_model import PYTHON

KINDS = [
    *("linearised", "ordered knots", "groups' knots at their bounds", "serial residuals", "time effects", "weights"),
    *("potential", "grid, one knot", "grid, everything", "grid, ordered", "sobol", "scores", "censored"),
    "censored, grid",
]
CLASSES = {
    "shared, with predictors and weights": ("fixed_knot", {"covariates": ["x"], "weights": "w"}, {"membership": "x"}),
    "grid": ("exact_knot", {}, {}),
    "censored": ("fixed_knot", {"ceiling": 170}, {}),
}


class Caught(Exception):
    pass


def sampled_density(model, monkeypatch):
    """The one that `sample` gives to its first chain. It would smooth the gradient in sampled knots."""

    def catch(chains, densities, *_):
        raise Caught(densities[0], chains[0].preconditioner)

    monkeypatch.setattr(sampler, "run_chains", catch)
    monkeypatch.setattr(sampler.Preconditioner, "gradient_ramps", lambda self, _: [None] * len(self._knot_sds))
    with pytest.raises(Caught) as caught:
        model.sample(20, random_seed=0, progressbar=False)
    return caught.value.args


def assert_same_target(model, monkeypatch):
    density, preconditioner = sampled_density(model, monkeypatch)
    graph, user = model.pymc_model, model._user_model
    variables = [graph[name] for name in (*user.population, *user.latents)]
    assert set(variables) == set(graph.free_RVs)
    theirs = graph.compile_fn([graph.logp(), graph.dlogp(variables)], inputs=graph.value_vars, mode=PYTHON)
    shapes = [[len(graph.coords[dim]) for dim in graph.named_vars_to_dims[rv.name]] for rv in variables]
    for noise in np.random.default_rng(0).normal(0, 0.02, (2, preconditioner.size)):
        parts = np.split(x := preconditioner._map.centre + noise, np.cumsum([np.prod(own) for own in shapes])[:-1])
        point = {graph.rvs_to_values[rv].name: y.reshape(z) for rv, y, z in zip(variables, parts, shapes, strict=True)}
        for ours, expected in zip(density(x), theirs(point), strict=True):
            np.testing.assert_allclose(ours, expected, rtol=1e-8, atol=1e-8)


@pytest.mark.parametrize("kind", KINDS)
def test_pymc_model_has_the_density_and_gradient_that_sample_follows(kind, monkeypatch):
    assert_same_target(frozen_cases.build(kind), monkeypatch)


@pytest.mark.parametrize("kind", CLASSES)
def test_so_it_has_with_latent_classes(kind, monkeypatch):
    curve, reading, options = CLASSES[kind]
    table = worlds.frame([curve], 60).assign(x=lambda x: x["id"] % 7, w=lambda x: 1 + x["id"] % 3)
    table["A"] = (table["A"] + 40 * (table["id"] % 2)).clip(upper=reading.get("ceiling"))
    options = options | {"classes": 2, "starts": 2, "shared": "factor_cov" if options else None}
    assert_same_target(worlds.named(worlds.read(table, **reading), curve, **options), monkeypatch)


def test_draws_far_from_the_grid_of_pymc_model_are_warned_of(exact_fit):
    model = worlds.named(exact_fit.data, "exact_knot")
    variables = Variables(internals.stated(model))
    near = variables.of_parameters(exact_fit._lead_group.draws.thin(100))
    for values, warned in ((near, False), (internals.draw_variables(model, 100), True)):
        with worlds.quietly():
            fit = model.from_draws(az.from_dict({"posterior": {x: y[None] for x, y in values.items() if y.size}}))
        assert ("quadrature" in worlds.topics(fit)) == warned


def grouped(**options):
    """Two groups whose slopes differ by 1, each with two classes whose intercepts differ by 40."""
    table = worlds.frame(["linear"], 120).assign(sex=lambda x: np.where(x["id"] > 60, "f", "m"))
    table["A"] += (table["sex"] == "f") * table["time"] + (40 if options else 0) * (table["id"] % 3 == 0)
    return worlds.named(worlds.read(table, covariates=["sex"]), "linear", by="sex", **options)


def tie(model, first, second):
    with model.pymc_model:
        gap = model.pymc_variable(first) - model.pymc_variable(second)
        pm.Potential("alike", pm.logp(pm.Normal.dist(0, 0.01), gap))
    return model


TIED = {
    "groups": ({}, "factor_mean[f, A.mean_slope]", "factor_mean[m, A.mean_slope]"),
    "groups of classes": (
        {"classes": 2},
        "factor_mean[f, 1, A.mean_slope]",
        "factor_mean[m, 2, A.mean_slope]",
    ),
}


@pytest.mark.slow
@pytest.mark.parametrize("kind", TIED)
def test_a_potential_may_tie_known_groups_and_their_classes(kind, monkeypatch):
    options, first, second = TIED[kind]
    model = tie(grouped(**options), first, second)

    def gap(fit):
        return np.subtract(
            *fit.summary()["estimate"][[name.replace("mean_slope", "slope") for name in (first, second)]]
        )

    for fit in (worlds.quick(model, "map"), worlds.sample(model, draws=50, chains=2)):
        assert abs(gap(fit)) < 0.02
    assert gap(worlds.quick(grouped(**options), "map")) > 0.5
    assert_same_target(model, monkeypatch)


@pytest.mark.slow
def test_pymcs_draws_of_groups_of_classes_make_a_whole_fit(tmp_path):
    """Too few to converge, since the graph is not compiled. Each draw must still mean the same on both sides."""
    model, share, slope = grouped(classes=2), "class_share[m, 1]", "factor_mean[f, 2, A.mean_slope]"
    with model.pymc_model:
        pm.Deterministic("both", pm.math.stack([model.pymc_variable(name) for name in (share, slope)]))
        step = pm.NUTS(max_treedepth=2, early_max_treedepth=2, step_scale=0.002, compile_kwargs={"mode": PYTHON})
        idata = pm.sample(8, tune=0, chains=1, step=step, random_seed=1, quiet=True, compile_kwargs={"mode": PYTHON})
    with worlds.quietly():
        fit = model.from_draws(idata)
    theirs, drawn = fit.summary(), idata.posterior["both"][0]
    assert drawn.std("draw").min() > 0 and theirs.at[share, "estimate"] == pytest.approx(2 / 3, abs=0.1)
    np.testing.assert_allclose(theirs["estimate"][[share, "factor_mean[f, 2, A.slope]"]], drawn.mean("draw"))
    fit.save(tmp_path / "fit.nc")
    pd.testing.assert_frame_equal(pb.load(tmp_path / "fit.nc").summary(), theirs)
