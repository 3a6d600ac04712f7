from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.special import softmax

import bayes_pblsgm as pb
from bayes_pblsgm.kernel.grid.integral import integrate
from bayes_pblsgm.kernel.integrals.exact import COARSE, FINE, POINTWISE, STANDARD
from bayes_pblsgm.model.likelihoods import likelihood_of
from bayes_pblsgm.results.individuals import in_user_units, new_observations
from tests import dense, worlds
from tests.kernel.test_kernel import GAUSSIAN, prepare, seeds

TWO = ["exact_knot"] * 2
# The SD and the largest of people's errors that docs/reference/methods.md allows.
ALLOWED = {FINE: (0.00002, 0.0002), STANDARD: (0.0008, 0.014), POINTWISE: (0.001, 0.016)}


@st.composite
def mixtures(draw):
    curves = ["exact_knot"] * draw(st.integers(1, 2)) + draw(st.lists(st.sampled_from(GAUSSIAN), max_size=2))
    return draw(st.permutations(curves))


def adapted(spec, point, nodes):
    likelihood = likelihood_of(spec, nodes=nodes)
    likelihood.adapt(point.location[None], point.chol[None])
    return likelihood


def on_a_plain_grid(spec, point, points):
    """The other kernel, which the dense computation vouches for, at scores that know nothing of anybody's data."""
    axis, n_knots = np.linspace(-7, 7, points), len(spec.exact)
    scores = np.stack(np.meshgrid(*[axis] * n_knots), axis=-1).reshape(-1, 1, n_knots)
    scores = np.repeat(scores[(scores**2).sum(axis=(1, 2)) < 49], spec.data.n_people, axis=1)
    kernel = likelihood_of(spec, nodes=None)
    terms = kernel.evaluate(point.location, point.chol, scores)[0] - 0.5 * (scores**2).sum(axis=2)
    densities = np.logaddexp.reduce(terms) + n_knots * np.log((axis[1] - axis[0]) / np.sqrt(2 * np.pi))
    return densities, kernel, scores, softmax(terms, axis=0)


@settings(max_examples=10)
@given(mixtures(), seeds, st.sampled_from([None, 3, 5]), st.booleans())
def test_density_and_gradient_equal_those_on_a_plain_grid(curves, seed, rank, covariates):
    data, values = worlds.ragged(curves, seed, n=16, rank=rank, covariates=covariates)
    spec, point = prepare(data, curves, values)
    # Data that suit these parameters, so that nobody's knots lie beyond the plain grid.
    drawn = new_observations(spec, point.take(None), spec.design(), data.times, np.random.default_rng(seed))[0]
    spec, point = prepare(replace(data, values=in_user_units(spec, drawn)), curves, values)
    expected, kernel, scores, probabilities = on_a_plain_grid(spec, point, 501 if len(spec.exact) == 2 else 20001)
    likelihood = adapted(spec, point, FINE)
    np.testing.assert_allclose(likelihood.by_person(point.location, point.chol), expected, atol=1e-3, rtol=0)
    gradients = kernel.evaluate(point.location, point.chol, scores, probabilities)[1:3]
    for found, wanted in zip(
        likelihood.with_gradient(point.location, point.chol, spec.data.weights)[1:], gradients, strict=True
    ):
        assert np.abs(found - wanted).max() < 5e-3 * np.abs(wanted).max()


@given(mixtures(), seeds, st.booleans())
def test_the_gradient_equals_finite_differences(curves, seed, covariates):
    data, values = worlds.ragged(curves, seed, covariates=covariates)
    spec, point = prepare(data, curves, values, knot_smoothing=0.7)
    likelihood, rng = adapted(spec, point, 48), np.random.default_rng(seed)
    _, *gradients = likelihood.with_gradient(point.location, point.chol, spec.data.weights)
    for i, start in enumerate(inputs := [point.location, point.chol]):
        move = 1e-6 * rng.normal(size=start.shape) * (start != 0)
        above, below = (likelihood.by_person(*inputs[:i], start + s * move, *inputs[i + 1 :]).sum() for s in (1, -1))
        size = np.linalg.norm(gradients[i] * move)
        assert (gradients[i] * move).sum() == pytest.approx((above - below) / 2, abs=2e-3 * size)


@pytest.mark.parametrize("seed", range(3))
def test_factors_that_all_go_together_need_a_single_axis(seed):
    data, values = worlds.ragged(TWO, seed, n=16, rank=1)
    spec, point = prepare(worlds.read(worlds.frame(TWO, 16, seed, values=values[:3])), TWO, values)
    axis = np.linspace(-7, 7, 20001)
    scores = np.tile(axis[:, None, None] * [1, 0], (1, data.n_people, 1))
    terms = likelihood_of(spec, nodes=None).evaluate(point.location, point.chol, scores)[0] - 0.5 * axis[:, None] ** 2
    expected = np.logaddexp.reduce(terms) + np.log((axis[1] - axis[0]) / np.sqrt(2 * np.pi))
    np.testing.assert_allclose(adapted(spec, point, FINE).by_person(point.location, point.chol), expected, atol=2e-4)


def with_knots(sds, correlation):
    mean, psi, theta = worlds.population(TWO, knot_sd=1.0, noise=2)
    psi[3, 7] = psi[7, 3] = correlation
    scale = np.array([1, 1, 1, sds[0], 1, 1, 1, sds[1]])
    return mean, psi * np.outer(scale, scale), theta


@pytest.mark.parametrize(
    ("sds", "correlation"),
    [((1, 1), 0.3), ((1, 1), 0.9), ((1, 1), 0.9999), ((1, 1), -0.4), ((0.01, 1), 0.3), ((1, 1e-5), 0.9), ((0, 0), 0)],
)
def test_each_use_is_as_accurate_as_the_manual_says(sds, correlation):
    values = with_knots(sds, correlation)
    spec, point = prepare(worlds.read(worlds.frame(TWO, 16, values=values)), TWO, (*values, None))
    expected = on_a_plain_grid(spec, point, 1001)[0]
    for nodes, (spread, largest) in ALLOWED.items():
        errors = adapted(spec, point, nodes).by_person(point.location, point.chol) - expected
        assert errors.std() < spread and np.abs(errors).max() < largest, nodes


def test_errors_of_the_samplers_grid_do_not_add_up_as_the_knots_go_together():
    """These data say little about the knots' correlation, so chains go far from where the grid was laid."""
    data = pb.read_data(pb.example_path(), ["R", "M"], "T", "ID", time_origin=60)
    record = worlds.quick(worlds.named(data, TWO), "map")._record
    spec, (location, chol) = record.spec, (record.estimate.point.location, record.estimate.point.chol.copy())
    coarse, fine = (adapted(spec, record.estimate.point, nodes) for nodes in (COARSE, 40))
    errors = []
    for correlation in np.arange(0.2, 0.9, 0.05):
        chol[1, :2] = np.hypot(*chol[1, :2]) * np.array([correlation, np.sqrt(1 - correlation**2)])
        errors.append((coarse.by_person(location, chol) - fine.by_person(location, chol)).sum())
    assert np.ptp(errors) < 0.5


@worlds.needs_shared
def test_each_use_is_as_accurate_on_ecls_k():
    data = pb.read_data(worlds.SHARED / "data/ecls_k.csv", ["R", "M"], "T", "ID", time_origin=60)
    record = worlds.quick(worlds.named(data, TWO), "map")._record
    spec, point = record.spec, record.estimate.point
    expected = adapted(spec, point, 220).by_person(point.location, point.chol)
    for nodes, (spread, largest) in ALLOWED.items():
        errors = adapted(spec, point, nodes).by_person(point.location, point.chol) - expected
        assert errors.std() < spread and np.abs(errors).max() < largest, nodes


def test_knots_correlated_closely_equal_the_dense_integral():
    values = with_knots((1, 1), 0.9)
    data = worlds.read(worlds.frame(TWO, 3, values=values))
    expected = dense.exact_log_likelihood(data, TWO, *values, points=361)
    np.testing.assert_allclose(worlds.named(data, TWO).log_likelihood(*values), expected, atol=2e-4, rtol=0)


def test_guides_made_for_other_parameters_correct_themselves():
    values = worlds.population(TWO, knot_sd=1.0, noise=0.05)
    data = worlds.read(worlds.frame(TWO, 40, values=values))
    spec, point = prepare(data, TWO, (*values, None))
    elsewhere = prepare(data, TWO, (*worlds.population(TWO, knot_sd=0.3, correlation=-0.1, noise=0.05), None))[1]
    found, expected = (adapted(spec, x, 24).by_person(point.location, point.chol) for x in (elsewhere, point))
    np.testing.assert_allclose(found, expected, atol=0.01, rtol=0)


def test_a_sudden_fall_after_the_last_visits_gets_more_nodes():
    """As in cognitive decline: a knot is either just before a low value, or anywhere after the last visit."""
    values = {"A": [100, 0, -12, 7.0]}, np.diag([25, 0.1, 36, 16]), [[1.0]]
    data = worlds.read(worlds.frame(["exact_knot"], 64, values=values))
    spec, point = prepare(data, ["exact_knot"], (*values, None))
    likelihood, expected = adapted(spec, point, STANDARD), on_a_plain_grid(spec, point, 40001)[0]
    assert likelihood.nodes.max() > 2 * STANDARD
    np.testing.assert_allclose(likelihood.by_person(point.location, point.chol), expected, atol=0.014, rtol=0)
    finest = adapted(spec, point, FINE).by_person(point.location, point.chol)
    np.testing.assert_allclose(finest, expected, atol=0.0015, rtol=0)  # The manual's exception.


@pytest.mark.parametrize("correlation", [0.5, 0.9999])
def test_drawn_pairs_of_knots_have_each_persons_moments(correlation):
    values = with_knots((1.5, 1.5), correlation)
    spec, point = prepare(worlds.read(worlds.frame(TWO, 16, values=values)), TWO, (*values, None))
    _, _, scores, probabilities = on_a_plain_grid(spec, point, 151)
    likelihood, rng = adapted(spec, point, STANDARD), np.random.default_rng(0)
    drawn = np.array([likelihood.draw_deviations(point.location, point.chol, rng)[:, :2] for _ in range(2000)])
    knots = scores @ point.chol[:2, :2].T
    for function in (lambda x: x[..., 0], lambda x: x[..., 1] ** 2, lambda x: (x[..., 0] - x[..., 1]) ** 2):
        error = function(drawn).mean(axis=0) - (function(knots) * probabilities).sum(axis=0)
        assert np.abs(error / function(drawn).std(axis=0)).max() < 4 / np.sqrt(len(drawn))


def test_many_people_give_what_they_give_apart():
    values = worlds.population(["exact_knot"], knot_sd=1.0)
    table = worlds.frame(["exact_knot"], 2500, values=values)
    whole, some = (worlds.named(worlds.read(x), "exact_knot") for x in (table, table[table["id"] % 100 == 0]))
    np.testing.assert_allclose(whole.log_likelihood(*values)[99::100], some.log_likelihood(*values), atol=2e-4)


def test_wrong_shapes_and_indices_are_refused():
    data, values = worlds.ragged(TWO, 3)
    spec, point = prepare(data, TWO, values)
    (group,), n = likelihood_of(spec).batches, spec.data.n_people
    given, bends = group.given, group.bends
    arguments = [point.location, point.chol, group.guides, group.nodes, given.values, np.ones(n), np.full((n, 3), 0.5)]
    arguments += [given.basis, group.apart, bends, given.blocks, np.zeros(given.values.size), False]
    assert np.isfinite(integrate(*arguments)[0]).all()
    arrays = [(i, x) for i, x in enumerate(arguments) if isinstance(x, np.ndarray)]
    wrong = [(i, np.delete(x, -1, axis).copy()) for i, x in arrays for axis in range(x.ndim)]
    wrong += [(3, np.full(n, count)) for count in (-1, 10**6)]
    wrong += [(9, bends._replace(column=np.array(x))) for x in ([2], [2, 99], [-1, 5])]
    wrong += [(9, bends._replace(instructions=bends.instructions - 9))]
    wrong += [(9, bends._replace(first_instruction=bends.first_instruction + 1))]
    wrong += [(8, group.apart._replace(exact=group.apart.exact + np.array([0, 2])))]
    for i, value in wrong:
        with pytest.raises(pb.InputError, match="tied to the people"):
            integrate(*arguments[:i], value, *arguments[i + 1 :])
