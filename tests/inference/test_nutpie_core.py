"""Chains run on nutpie's private core, through a whitening."""

import subprocess
import sys

import numpy as np
import nutpie
import pytest
from bayes_pblsgm.inference.compiled import log_posterior
from bayes_pblsgm.inference.nutpie_core import Run
from bayes_pblsgm.inference.whitening import Whitening
from nutpie.compiled_pyfunc import from_pyfunc

from bayes_pblsgm.inference.posterior import PosteriorSurface
from bayes_pblsgm.inference.settings import Settings
from tests import worlds


def normal(u):
    return -0.5 * u @ u, -u


def start(seed):
    return np.random.default_rng(seed).standard_normal(3)


def short():
    return Settings(chains=1, draws=40, tune=30, thin=1, target_accept=0.7, max_treedepth=2, seed=0)


def test_the_draws_are_those_of_nutpies_public_interface():
    ours = Run(normal, start, lambda u: u[:2].copy(), (3, 2), short(), 5, None).wait(60)
    layout = [np.dtype(float)], [(3,)], ["u"]
    model = from_pyfunc(3, lambda: normal, lambda *_: lambda u: {"u": u.copy()}, *layout, make_initial_point_fn=start)
    theirs = nutpie.sample(
        model, draws=40, tune=30, chains=1, seed=5, target_accept=0.7, maxdepth=2, progress_bar=False
    )
    np.testing.assert_array_equal(ours.draws, theirs.posterior["u"][0, :, :2])
    for name in (
        "logp",
        "energy",
        "step_size",
        "mean_tree_accept",
        "depth",
        "n_steps",
        "diverging",
        "maxdepth_reached",
    ):
        np.testing.assert_array_equal(ours.statistic(name), theirs.sample_stats[name][0], strict=True)


def test_nutpie_can_be_imported_after_its_core():
    code = "from bayes_pblsgm.inference.nutpie_core import _core; x = _core(); import nutpie; assert nutpie._lib is x"
    subprocess.run([sys.executable, "-c", code], check=True)


@pytest.mark.parametrize("curve", ["random_knot", "exact_knot"])
def test_a_python_density_is_whitened_as_the_compiled_one_is(curve):
    model = worlds.named(worlds.read(worlds.frame([curve], 20, 3)), curve)
    surface, density = PosteriorSurface(model._spec, model.priors, None, 10), log_posterior(model._spec, model.priors)
    x = np.zeros(surface.size)
    x[surface.coordinates.sds] = 8
    frame = Whitening(surface, x, with_scores=curve == "exact_knot")
    whitened, u = frame.whiten(density), np.random.default_rng(0).normal(0, 0.1, frame.size)
    value, gradient = frame.whiten(lambda x: density(x))(u)
    assert value == pytest.approx(whitened(u)[0], rel=1e-12)
    np.testing.assert_allclose(gradient, whitened(u)[1], rtol=1e-9)
    differences = [(whitened(u + h)[0] - whitened(u - h)[0]) / 2e-6 for h in 1e-6 * np.eye(len(u))]
    np.testing.assert_allclose(gradient, differences, rtol=1e-4, atol=1e-4)
