import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import bayes_pblsgm as pb
from bayes_pblsgm.kernel.simd.lanes import WIDTH
from bayes_pblsgm.model.frames import from_original, people_to_original
from bayes_pblsgm.model.likelihoods import likelihood_of
from bayes_pblsgm.model.stated.values import checked_values
from tests import dense, worlds

GAUSSIAN = ["random_knot", "fixed_knot", "linear", "quadratic", "jenss_bayley"]
seeds, ranks = st.integers(0, 10**6), st.sampled_from([None, None, 1, 2])


def curve_lists(names=GAUSSIAN):
    return st.lists(st.sampled_from(names), min_size=1, max_size=4)


def prepare(data, curves, values, **options):
    spec = worlds.named(data, curves, **options).priors.spec
    return spec, from_original(spec, *checked_values(data.outcomes, spec.curves, *values, data.terms))


@given(curve_lists(), seeds, ranks, st.booleans())
def test_log_likelihood_equals_the_dense_one(curves, seed, rank, covariates):
    data, values = worlds.ragged(curves, seed, rank=rank, covariates=covariates)
    found = worlds.named(data, curves).log_likelihood(*values)
    np.testing.assert_allclose(found, dense.log_likelihood(data, curves, *values), rtol=1e-8, atol=1e-7)


@given(curve_lists(), seeds, st.floats(0.05, 2))
def test_smoothed_likelihood_equals_the_dense_one(curves, seed, width):
    data, values = worlds.ragged(curves, seed, covariates=True)
    spec, point = prepare(data, curves, values, knot_smoothing=width)
    found = likelihood_of(spec).by_person(point.location, point.chol) + spec.log_jacobian
    expected = dense.log_likelihood(data, curves, *values, widths=[width] * len(curves))
    np.testing.assert_allclose(found, expected, rtol=1e-8, atol=1e-7)


@given(curve_lists([*GAUSSIAN, "exact_knot"]), seeds, ranks, st.booleans())
def test_weighted_gradient_equals_finite_differences(curves, seed, rank, covariates):
    data, values = worlds.ragged(curves, seed, rank=rank, covariates=covariates)
    check_gradient(data, curves, values, seed)


@given(curve_lists([*GAUSSIAN, "exact_knot"]), seeds, ranks)
def test_people_with_the_same_outcomes_at_every_visit_take_a_shortcut_that_changes_nothing(curves, seed, rank):
    table, values = worlds.frame(curves, 21, seed), worlds.ragged(curves, seed, rank=rank)[1]
    if len(curves) > 1:
        table.loc[table["id"] % 4 == 0, "A"] = np.nan
    data = worlds.read(table)
    assert likelihood_of(prepare(data, curves, values)[0], nodes=None).blocks.steady.all()
    check_gradient(data, curves, values, seed)
    if "exact_knot" not in curves:
        found = worlds.named(data, curves).log_likelihood(*values)
        np.testing.assert_allclose(found, dense.log_likelihood(data, curves, *values), rtol=1e-8, atol=1e-7)


def check_gradient(data, curves, values, seed):
    spec, point = prepare(data, curves, values, knot_smoothing=0.7)
    rng, likelihood = np.random.default_rng(seed), likelihood_of(spec, nodes=None)
    inputs = [point.location, point.chol, rng.normal(size=(2, data.n_people, curves.count("exact_knot")))]
    weights = rng.normal(size=(2, data.n_people))
    gradients = likelihood.evaluate(*inputs, weights)[1:4]
    free = np.tri(len(point.chol))
    free[-len(curves) :, : -len(curves)] = 0
    for i, mask in enumerate([1, free, 1]):
        move = 1e-7 * rng.normal(size=inputs[i].shape) * mask
        above, below = (
            (weights * likelihood.evaluate(*inputs[:i], inputs[i] + sign * move, *inputs[i + 1 :])[0]).sum()
            for sign in (1, -1)
        )
        size = np.linalg.norm(gradients[i] * move)
        assert (gradients[i] * move).sum() == pytest.approx((above - below) / 2, abs=1e-4 * size + 1e-11)


@pytest.mark.parametrize("smallest", [1e-1, 1e-2, 3e-3, 1e-3, 1e-4, 1e-8, 0])
def test_accuracy_holds_as_psi_becomes_singular(smallest):
    curves = ["random_knot", "fixed_knot"]
    data, (mean, psi, theta, _) = worlds.ragged(curves, 4)
    sizes, axes = np.linalg.eigh(psi)
    psi = axes * np.append(smallest**2, sizes[1:]) @ axes.T
    found = worlds.named(data, curves).log_likelihood(mean, psi, theta)
    np.testing.assert_allclose(found, dense.log_likelihood(data, curves, mean, psi, theta), rtol=0, atol=1e-7)


@pytest.mark.parametrize("n", [4, WIDTH, WIDTH + 1, 3 * WIDTH - 1])
def test_any_number_of_people_and_eight_outcomes(n):
    curves = (GAUSSIAN * 2)[:8]
    data, values = worlds.ragged(curves, n, n=n)
    found = worlds.named(data, curves).log_likelihood(*values)
    np.testing.assert_allclose(found, dense.log_likelihood(data, curves, *values), rtol=1e-8)


@pytest.mark.parametrize("rank", [None, 2])
def test_people_factors_have_the_dense_conditional_distribution(rank):
    curves = ["random_knot", "quadratic"]
    data, values = worlds.ragged(curves, 5, rank=rank, covariates=True)
    mean, psi, theta, effect = values
    spec, point = prepare(data, curves, values, knot_smoothing=0)
    # The factors are linear in the noise, so unit vectors reveal their covariance exactly.
    noise = np.repeat(np.vstack([np.zeros(7), np.eye(7)])[:, None], data.n_people, axis=1)
    deviations = likelihood_of(spec).evaluate(point.location, point.chol, np.zeros((8, data.n_people, 0)), noise=noise)[
        4
    ]
    found = people_to_original(spec, point.coefficients, spec.design(), deviations)
    for person in range(data.n_people):
        means = dense.person_means(data, person, mean, effect)
        y, expected, z, residual = dense.system(data, person, curves, means, theta)
        gain = psi @ z.T @ np.linalg.inv(z @ psi @ z.T + residual)
        np.testing.assert_allclose(found[0, person], np.concatenate(means) + gain @ (y - expected), atol=1e-5)
        root = found[1:, person] - found[0, person]
        np.testing.assert_allclose(root.T @ root, psi - gain @ z @ psi, atol=1e-6)


def test_a_visit_exactly_at_the_knot_has_half_the_step():
    table = worlds.frame(["random_knot"], 20, jitter=0)
    data, (mean, psi, theta) = worlds.read(table), worlds.population(["random_knot"])
    mean["A"][3] = 3.0
    found = worlds.named(data).log_likelihood(mean, psi, theta)
    np.testing.assert_allclose(found, dense.log_likelihood(data, ["random_knot"], mean, psi, theta), rtol=1e-10)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"mean": {"A": [1, 2, 3]}}, "needs \\(4,\\)"),
        ({"mean": {"B": [1, 2, 3, 4]}}, "must map each"),
        ({"factor_cov": np.eye(3)}, "A.knot"),
        ({"factor_cov": np.diag([1, 1, 1, -1])}, "A.knot a negative variance"),
        ({"factor_cov": np.eye(4) * 3 - 2}, "not positive semi-definite"),
        ({"factor_cov": np.tri(4)}, "not symmetric"),
        ({"residual_cov": [[0.0]]}, "not positive definite"),
        ({"residual_cov": [[np.nan]]}, "not finite"),
    ],
)
def test_impossible_values_are_refused(change, message):
    values = dict(zip(["mean", "factor_cov", "residual_cov"], worlds.population(["random_knot"]), strict=True))
    with pytest.raises(pb.InputError, match=message):
        worlds.named(worlds.read(worlds.frame(["random_knot"], 20))).log_likelihood(**values | change)
