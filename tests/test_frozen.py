"""Every kind of model has the log density and gradient that were frozen for it."""

import json
from dataclasses import replace

import numpy as np
import pytest

from bayes_pblsgm.inference.log_likelihood import LogLikelihood
from bayes_pblsgm.inference.mcmc.target import Target
from bayes_pblsgm.inference.posterior import BoundPosterior, LogPosterior
from bayes_pblsgm.inference.settings import Starts
from bayes_pblsgm.kernel.integrals import cubature
from bayes_pblsgm.kernel.integrals.exact import COARSE
from bayes_pblsgm.model.graph.inputs import People
from tests.frozen_cases import CASES, FIXTURES, build

FROZEN = json.loads((FIXTURES / "densities.json").read_text())


@pytest.mark.parametrize("name", CASES)
def test_the_density_and_gradient_are_the_frozen_ones(name, monkeypatch, in_double):
    monkeypatch.setattr(cubature, "_ON_LATTICE", {})  # They were frozen at Sobol points,
    monkeypatch.setattr(cubature, "_EFFECTIVE_A_KNOT", 0.1)  # whose spread took no account of their effective number.
    kind, frozen, built = CASES[name][0], FROZEN[name], build(name)
    model, potentials = built._models[""], built._potentials()
    density = LogLikelihood.of(model, COARSE) if kind == "likelihood" else LogPosterior(model, COARSE, potentials)
    # The fixture has each class's coordinates in turn, then the log odds and any latents.
    order = np.arange(len(frozen["points"][0]))
    for own, theirs in zip(density.components, frozen["classes"], strict=True):
        order[own.places] = theirs
    points = np.array(frozen["points"])[:, order]
    if not kind.startswith("sampled"):
        density.adapt(points[0])
    elif (target := Target(model, Starts())).has_grid:
        (grid := density.changed(lambda spec: replace(spec, filled=spec.standard_values()), COARSE)).adapt(
            points[0, : density.size]
        )
        density = BoundPosterior(density.variables, People(model.mixture, model.bases, grid.likelihood, latents=True))
    else:
        ramps = [0.05] * len(built.data.outcomes) if "ramps" in kind else None
        density = BoundPosterior(density.variables, target.people(None, ramps))
    values, gradients = map(np.array, zip(*map(density, points), strict=True))
    constant = 0 if kind == "likelihood" else values[0] - frozen["densities"][0]  # Some priors lacked theirs.
    np.testing.assert_allclose(values - constant, frozen["densities"], rtol=0, atol=1e-8)
    np.testing.assert_allclose(gradients, np.array(frozen["gradients"])[:, order], rtol=1e-8, atol=1e-8)
