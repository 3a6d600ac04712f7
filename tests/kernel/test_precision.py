"""Rounding: single precision against double, and far from the optimum, where it must not pass for a good fit."""

from unittest.mock import patch

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from bayes_pblsgm.kernel.grid import marginal, scattered
from bayes_pblsgm.kernel.integrals.exact import COARSE
from bayes_pblsgm.model.likelihoods import likelihood_of
from bayes_pblsgm.model.stated.stated_mixture import stated_parameters
from tests import internals, worlds
from tests.kernel.test_distal import SERIAL, setting
from tests.kernel.test_kernel import prepare, seeds
from tests.kernel.test_links import random_slopes

EXACT = [["exact_knot"] * 2, ["jenss_bayley", "exact_knot"], ["exact_knot"] * 3]


def in_both_precisions(spec, point):
    """The log densities and all their gradients, on the same coarse nodes: as they come, and in double precision."""
    at, values, weights = (point.location, point.chol), np.nan_to_num(spec.standard_values()), spec.data.weights
    (likelihood := likelihood_of(spec, nodes=COARSE)).adapt(point.location[None], point.chol[None])

    def evaluate():
        densities, gradient = likelihood.deferred(*at, values)
        return [densities, *gradient(weights), *likelihood.with_gradient(*at, weights)]

    found = evaluate()
    with patch.object(marginal, "is_precise", lambda _: False), patch.object(scattered, "is_precise", lambda _: False):
        return found, evaluate()


@given(st.sampled_from(EXACT), seeds, st.booleans(), st.booleans(), st.booleans())
def test_single_precision_is_far_within_the_quadratures_error(curves, seed, serial, link, event):
    data, values, later, _ = setting(curves, seed, 1)
    if not event or len(curves) > 2:
        (data, values), later = worlds.ragged(curves, seed, covariates=True), {}
    slopes = {"A": random_slopes(data.values[..., 0], np.random.default_rng(seed))} if link else None
    spec = worlds.named(
        data, curves, link=(link and {"A": "spline"}) or None, residuals="ar1" if serial else None
    ).priors.spec
    autocorr = dict.fromkeys(data.outcomes, SERIAL["residual_autocorr"]["A"]) if serial else None
    single, double = in_both_precisions(
        *stated_parameters(spec, *values, None, None, autocorr, None, link_slope=slopes, **later)
    )
    np.testing.assert_allclose(single[0], double[0], atol=5e-3, rtol=0)
    for found, expected in zip(single, double, strict=True):
        np.testing.assert_allclose(found, expected, atol=2e-3 * np.abs(expected).max(), rtol=0)


@pytest.mark.parametrize("n_knots", [1, 3])
@pytest.mark.parametrize(("noise", "in_single"), [(4, True), (1e-3, False)])
def test_very_precise_values_get_double_precision(n_knots, noise, in_single):
    values = worlds.population(curves := ["exact_knot"] * n_knots, noise=noise)
    spec, point = prepare(worlds.read(worlds.frame(curves, 20, values=values)), curves, (*values, None))
    assert all(np.array_equal(*pair) != in_single for pair in zip(*in_both_precisions(spec, point), strict=True))


@pytest.mark.parametrize("n_knots", [1, 3])
def test_so_do_parameters_that_make_them_so_after_the_nodes_are_placed(n_knots):
    values = worlds.population(curves := ["exact_knot"] * n_knots, noise=4)
    spec, point = prepare(worlds.read(worlds.frame(curves, 20, values=values)), curves, (*values, None))
    with internals.in_double():
        double = likelihood_of(spec, nodes=COARSE)
    chol, own = point.chol.copy(), spec.standard_values()
    chol[-n_knots:] /= 30
    found, expected = (x.deferred(point.location, chol, own) for x in (likelihood_of(spec, nodes=COARSE), double))
    np.testing.assert_array_equal(found.densities, expected.densities)
    np.testing.assert_array_equal(*(x.gradient(spec.data.weights)[2] for x in (found, expected)))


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
