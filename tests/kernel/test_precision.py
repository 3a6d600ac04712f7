"""Far from the optimum, where a long step can land, rounding must not pass for a good fit."""

import numpy as np
import pytest

from bayes_pblsgm.kernel.integrals.exact import COARSE
from tests import internals, worlds


@pytest.mark.parametrize("curve", ["linear", "random_knot", "exact_knot"])
@pytest.mark.parametrize("residuals", [None, "ar1", "changing"])
def test_no_wild_point_fits_far_better_than_the_truth(curve, residuals):
    data = worlds.read(worlds.frame([curve], 32))
    truth = worlds.named(data, curve).log_likelihood(*worlds.population([curve])).sum()
    model = worlds.named(data, curve, residuals=residuals)
    objective = internals.posterior(model, COARSE)
    points = np.random.default_rng(0).normal(size=(6000, objective.size)) * np.linspace(1, 30, 6000)[:, None]
    found = np.array(
        [(objective.likelihood.by_person(*objective.unpack(x)) + model.priors.spec.log_jacobian).sum() for x in points]
    )
    assert np.isfinite(found).sum() > 100 and np.nanmax(found) < truth + 50  # A step to a NaN is taken back.
