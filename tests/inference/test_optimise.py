"""L-BFGS on functions whose maximum is known."""

import numpy as np

from bayes_pblsgm.inference.optimise import optimise


def counted(noise):
    """A quadratic whose gradient has this much noise, and the points at which it has been evaluated."""
    seen, rng, curvatures = [], np.random.default_rng(0), np.geomspace(0.5, 2, 30) if noise else np.ones(30)

    def function(x):
        seen.append(x)
        return -0.5 * curvatures @ x**2, -curvatures * x + noise * rng.normal(size=30)

    return function, seen


def test_near_the_mode_the_first_step_is_newtons():
    function, seen = counted(0)
    mode = optimise(function, np.full(30, 0.05), np.eye(30), 1e-6, patience=3)
    assert len(seen) == 2 and mode.converged and np.abs(mode.x).max() < 1e-12


def test_with_patience_it_stops_where_a_noisy_gradient_leads_no_further():
    found = []
    for patience in (None, 3):
        function, seen = counted(0.01)
        found.append((optimise(function, np.full(30, 2.0), np.eye(30), 0.002, patience=patience), len(seen)))
    (full, all_steps), (early, fewer) = found
    assert early.converged and fewer < all_steps and full.value - early.value < 0.002
