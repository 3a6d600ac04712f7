"""Random combinations of curves, common factors, covariates and residuals, against a dense likelihood."""

import json

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.linalg import block_diag

import bayes_pblsgm as pb
from bayes_pblsgm.model.likelihoods import likelihood_of
from tests import worlds
from tests.curves.test_every_curve import CASES, dense_log_density, parameters, setting
from tests.kernel.test_kernel import prepare, seeds

NOT_EXACT = [name for name in CASES if "exact" not in name]
TWO_EXACT = [["linear-linear-linear:exact"], ["flat-linear:exact", "linear~linear:exact"]]
SERIAL = {
    "ar1": ("residual_autocorr", {"A": {1: 0.6}, "B": {2: 0.2}}),
    "changing": ("residual_sd_at", {"A": {0: 0.7, 4: 1.5, 9: 1}, "B": {0: 1, 9: 2}}),
}


@settings(max_examples=40)
@given(st.sampled_from(list(CASES)), st.sampled_from(NOT_EXACT), st.sets(st.sampled_from(list(SERIAL))), seeds)
def test_the_likelihood_equals_a_dense_one(first, second, kinds, seed):
    names, rng = [first, second], np.random.default_rng(seed)
    factors = {f"{y}.{x.name}": x for y, name in zip("AB", names, strict=True) for x in parameters([name]) if x.varies}
    coefficients = [label for label, item in factors.items() if not item.is_shape]
    common = rng.permutation(coefficients)[: rng.integers(len(coefficients) - 1)].tolist()
    kept = ~np.isin(list(factors), common)
    data, whole = setting(names, seed, kept)
    reduced = whole[0], whole[1][np.ix_(kept, kept)], *whole[2:]
    serial = dict(SERIAL[kind] for kind in kinds)
    found = worlds.named(data, names, common=common, residuals=sorted(kinds)).log_likelihood(*reduced, **serial)
    expected = [dense_log_density(data, person, names, *whole, serial=serial) for person in range(data.n_people)]
    np.testing.assert_allclose(found, expected, rtol=0, atol=1e-3 if "exact" in first else 1e-6)


@pytest.mark.parametrize("names", TWO_EXACT, ids="+".join)
def test_two_exact_knots_equal_a_dense_grid(names):
    data, values = setting(names, 4)
    found = worlds.named(data, names).log_likelihood(*values)
    expected = [dense_log_density(data, person, names, *values, points=241) for person in (0, 5)]
    np.testing.assert_allclose(found[[0, 5]], expected, rtol=0, atol=1e-3)


@pytest.mark.parametrize("residuals", [None, list(SERIAL)], ids=["plain", "serial"])
@pytest.mark.parametrize(
    "names", [*TWO_EXACT, ["linear~linear~linear:exact"], ["linear-linear~linear:2.5,exact"]], ids="+".join
)
def test_each_of_the_grids_derivatives_equals_finite_differences(names, residuals):
    data, values = setting(names, 1)
    spec, point = prepare(data, names, values, residuals=residuals)
    assert spec.on_grid
    grid, inputs = likelihood_of(spec, nodes=60), [point.location, point.chol]
    grid.adapt(point.location[None], point.chol[None])
    free = [np.ones(spec.n_coefficients), block_diag(np.tri(len(spec.factors)), np.tri(len(names)))]
    free[0].reshape(len(spec.means), -1)[[not x.parameter.takes_effects for x in spec.means], 1:] = 0
    for i, gradient in enumerate(grid.with_gradient(*inputs, spec.data.weights)[1:]):
        for place in zip(*np.nonzero(free[i]), strict=True):
            move = np.zeros(inputs[i].shape)
            move[place] = 1e-6
            above, below = (grid.by_person(*inputs[:i], inputs[i] + x, *inputs[i + 1 :]).sum() for x in (move, -move))
            assert gradient[place] == pytest.approx((above - below) / 2e-6, rel=5e-3, abs=1e-4 * np.abs(gradient).max())


LME4 = {
    "bodyfat_known_knot": ("linear-linear:0", []),
    "bodyfat_flat_then_linear": ("flat-linear:0", []),
    "bodyfat_linear_then_quadratic": ("linear-quadratic:0", []),
    "bodyfat_common_first_slope": ("linear-linear:0", ["pbf.slope1"]),
    "ecls_reading_knots_24_48_slopes_per_year": ("linear-linear-linear:24,48", []),
}


@worlds.needs_shared
@pytest.mark.parametrize("name", LME4)
def test_maximum_likelihood_equals_lme4(name):
    theirs = json.loads((worlds.SHARED / "reference/mixed_models.json").read_text())[name]
    (curve, common), per_year = LME4[name], name.startswith("ecls")
    if per_year:
        data = pb.read_data(worlds.SHARED / "data/ecls_k.csv", "R", "T", "ID", time_origin=60)
    else:
        data = pb.read_data(worlds.SHARED / "data/bodyfat.csv", "pbf", "time", "id")
    fit = worlds.quick(worlds.named(data, curve, common=common))
    assert fit.converged and fit.n_parameters == theirs["n_parameters"]
    assert fit.minus2ll == pytest.approx(theirs["minus2ll"], abs=0.01)
    slopes = fit.summary()["estimate"].filter(like="factor_mean")[1:] * (12 if per_year else 1)
    np.testing.assert_allclose(slopes, list(theirs["fixed"].values())[1:], atol=2e-3)
