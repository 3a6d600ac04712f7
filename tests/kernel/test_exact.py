import numpy as np
import pytest
from scipy.special import softmax

from bayes_pblsgm.model.likelihoods import likelihood_of
from tests import dense, worlds
from tests.kernel.test_kernel import prepare


@pytest.mark.parametrize(
    ("curves", "points"),
    [
        (["exact_knot"], 2001),
        (["linear", "exact_knot", "random_knot"], 2001),
        (["exact_knot", "exact_knot"], 301),
        (["exact_knot", "jenss_bayley", "exact_knot"], 241),
    ],
)
def test_marginal_equals_brute_force(curves, points):
    data, values = worlds.ragged(curves, 6, n=7, covariates=True)
    found = worlds.named(data, curves).log_likelihood(*values)
    np.testing.assert_allclose(found, dense.exact_log_likelihood(data, curves, *values, points=points), atol=1e-3)


def test_three_independent_knots_give_the_sum_of_their_own_likelihoods():
    curves = ["exact_knot"] * 3
    mean, psi, theta = worlds.population(curves, knot_sd=0.8)
    psi, theta = psi * np.kron(np.eye(3), np.ones((4, 4))), np.diag(np.diag(theta))
    data = worlds.read(worlds.frame(curves, 12, values=(mean, psi, theta)))
    apart = [
        dense.exact_log_likelihood(data.select(name), curves[:1], mean, psi[:4, :4], [[1.0]], points=2001)
        for name in data.outcomes
    ]
    found = worlds.named(data, curves).log_likelihood(mean, psi, theta)
    np.testing.assert_allclose(found, sum(apart), atol=1e-3, rtol=0)


def test_alike_people_do_not_share_their_whole_error_with_three_knots():
    curves = ["exact_knot"] * 3
    values = worlds.population(curves, knot_sd=0.8)
    spec, point = prepare(worlds.read(worlds.frame(curves, 12, values=values)), curves, (*values, None))
    copies, once = (likelihood_of(spec, data=spec.data.take([0] * n), nodes=nodes) for n, nodes in ((200, 10), (1, 96)))
    for likelihood in (copies, once):
        likelihood.adapt(point.location[None], point.chol[None])
    errors = copies.by_person(point.location, point.chol) - once.by_person(point.location, point.chol)
    assert abs(errors.mean()) < errors.std() < 0.03  # The far tails, which all miss, leave about half of it shared.


def test_precise_measurements_give_narrow_posteriors_that_are_still_found():
    values = worlds.population(["exact_knot"], knot_sd=1.0, noise=1e-3)
    data = worlds.read(worlds.frame(["exact_knot"], 20, values=values))
    expected = dense.exact_log_likelihood(data, ["exact_knot"], *values, points=12001)
    np.testing.assert_allclose(worlds.named(data, "exact_knot").log_likelihood(*values), expected, atol=1e-3)


@pytest.mark.parametrize(("knot_sd", "tolerance"), [(1e-2, 0.2), (1e-4, 2e-3), (0, 1e-5)])
def test_it_tends_to_the_fixed_knot(knot_sd, tolerance):
    data = worlds.read(worlds.frame(["fixed_knot"] * 2, 30))
    fixed = worlds.named(data, "fixed_knot").log_likelihood(*worlds.population(["fixed_knot"] * 2))
    exact = worlds.named(data, "exact_knot").log_likelihood(*worlds.population(["exact_knot"] * 2, knot_sd))
    np.testing.assert_allclose(exact, fixed, atol=tolerance, rtol=0)


def test_marginal_gradient_equals_finite_differences():
    curves = ["exact_knot", "exact_knot"]
    data, values = worlds.ragged(curves, 7, covariates=True)
    spec, point = prepare(data, curves, values)
    likelihood, rng = likelihood_of(spec, nodes=96), np.random.default_rng(0)
    likelihood.adapt(point.location[None], point.chol[None])
    _, grad_location, grad_chol = likelihood.with_gradient(point.location, point.chol, spec.data.weights)
    a, b = 5e-4 * rng.normal(size=grad_location.shape), 5e-4 * rng.normal(size=grad_chol.shape) * (point.chol != 0)
    above, below = (likelihood.by_person(point.location + s * a, point.chol + s * b).sum() for s in (1, -1))
    assert grad_location @ a + (grad_chol * b).sum() == pytest.approx((above - below) / 2, rel=2e-3)


def test_drawn_knots_follow_each_persons_skewed_posterior():
    values = worlds.population(["exact_knot"], knot_sd=1.5, noise=4)
    data = worlds.read(worlds.frame(["exact_knot"], 8, values=values))
    spec, point = prepare(data, ["exact_knot"], (*values, None))
    likelihood, rng = likelihood_of(spec), np.random.default_rng(0)
    likelihood.adapt(point.location[None], point.chol[None])
    deviations = np.array([likelihood.draw_deviations(point.location, point.chol, rng)[:, 0] for _ in range(1500)])
    for person, drawn in enumerate(values[0]["A"][3] + deviations.T * spec.scaling.time_scale):
        knots, terms = dense.knot_grid(data, person, ["exact_knot"], *values, points=4001)
        levels = np.interp(np.quantile(drawn, [0.05, 0.5, 0.95]), knots[:, 0], softmax(terms).cumsum())
        np.testing.assert_allclose(levels, [0.05, 0.5, 0.95], atol=0.045)
