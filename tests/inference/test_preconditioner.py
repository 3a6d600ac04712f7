"""The linear change of coordinates in which the chains run."""

import numpy as np
import pytest

from tests import internals, worlds


@pytest.mark.parametrize("limits", [{}, {"ceiling": 125}])
def test_the_density_in_the_new_coordinates_has_its_gradient(limits):
    model = worlds.named(worlds.read(worlds.frame(["random_knot"], 20, 3, **limits), **limits))
    sampler = internals.plain_sampler(internals.stated(model))
    preconditioner = sampler._chains[0].preconditioner
    density, u = (
        preconditioner.apply(sampler.density(0, 0.8)),
        np.random.default_rng(0).normal(0, 0.1, preconditioner.size),
    )
    assert len(u) == model.n_parameters + np.count_nonzero(model.data.censored)
    differences = [(density(u + h)[0] - density(u - h)[0]) / 2e-6 for h in 1e-6 * np.eye(len(u))]
    np.testing.assert_allclose(density(u)[1], differences, rtol=1e-4, atol=1e-4)
