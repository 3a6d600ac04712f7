"""Three or more exact knots: the quick kernel against the whole one, and its integral against a dense one."""

from copy import copy

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.linalg import block_diag
from scipy.special import logsumexp
from scipy.stats import norm

import bayes_pblsgm as pb
from bayes_pblsgm.example import make as example
from bayes_pblsgm.kernel.gaussian.likelihood import GaussianLikelihood
from bayes_pblsgm.kernel.grid import scattered
from bayes_pblsgm.kernel.integrals import cubature
from bayes_pblsgm.kernel.integrals.rules import lattice_rule, shell_rule, sobol_rule
from bayes_pblsgm.model.likelihoods import likelihood_of
from tests import dense, worlds
from tests.kernel.test_kernel import prepare, seeds

THREE = ["exact_knot"] * 3
CURVES = [
    THREE,
    ["exact_knot", "linear", "exact_knot", "exact_knot", "exact_knot"],
    ["linear-linear-linear:exact", "random_knot", "linear~linear:exact"],
    ["flat-linear:exact", "linear-linear~linear:exact"],
    ["linear-linear-linear-linear:exact"],
]


def random_case(curves, kinds, seed, **options):
    """A likelihood given the knots, for people with gaps and covariates, and random values of all that it takes."""
    rng = np.random.default_rng(seed)
    data, _ = worlds.ragged(["exact_knot"] * len(curves), seed, covariates=True)
    with worlds.quietly():
        priors = worlds.named(data, curves, residuals=sorted(kinds), **options).priors
    spec, basis = priors.spec, priors.standard.basis
    (batch,) = likelihood_of(spec, basis).batches
    chol = np.tril(rng.normal(0, 0.1, (spec.side, spec.side))) + 0.3 * np.eye(spec.side)
    chol[len(spec.factors) :, : len(spec.factors)] = 0
    location, nodes = rng.uniform(0.1, 0.4, basis.shape[1]), (9, data.n_people)
    # Masses so uneven that the sums must be rescaled on the way.
    given = rng.normal(size=(*nodes, len(spec.exact))), rng.normal(0, rng.choice([1, 200]), nodes), rng.random(nodes[1])
    return batch.given, (location, chol, *given)


@given(st.sampled_from(CURVES), st.sets(st.sampled_from(["ar1", "changing"])), st.booleans(), seeds)
def test_densities_and_gradients_equal_the_whole_kernels(curves, kinds, first_visit, seed):
    quick, arguments = random_case(curves, kinds, seed, first_visit=first_visit)
    assert isinstance(quick, scattered.ScatteredLikelihood)
    (plain := copy(quick)).__class__ = GaussianLikelihood
    whole = plain.with_integral(*arguments, by_value=True)
    for found, expected in zip(quick.with_integral(*arguments, by_value=True), whole, strict=True):
        np.testing.assert_allclose(found, expected, rtol=0, atol=1e-8 * np.abs(expected).max())


def test_very_long_records_take_the_whole_kernel(monkeypatch):
    quick, arguments = random_case(THREE, [], 0)
    expected = quick.with_integral(*arguments)
    monkeypatch.setattr(scattered, "_MOST_CELLS", 5)
    monkeypatch.setattr(scattered, "given_knots", None)
    for found, own in zip(random_case(THREE, [], 0)[0].with_integral(*arguments)[:3], expected, strict=False):
        np.testing.assert_allclose(found, own, rtol=1e-7, atol=1e-7)


def test_inputs_of_the_wrong_shape_are_refused():
    quick, arguments = random_case(THREE, [], 0)
    for i, array in enumerate(arguments):
        for axis in range(array.ndim):
            with pytest.raises(pb.InputError, match="tied to the people"):
                quick.with_integral(*arguments[:i], np.delete(array, -1, axis).copy(), *arguments[i + 1 :])


@pytest.mark.parametrize(("n_knots", "size"), [(3, 64), (3, 500), (4, 211)])
def test_the_lattice_integrates_a_shifted_wider_normal(n_knots, size):
    steps, log_weights = lattice_rule(n_knots, size)
    terms = log_weights + norm.logpdf(steps, 0.3, 1.1).sum(axis=1)
    assert size <= len(steps) < 1.4 * size
    assert abs(logsumexp(terms)) < 0.02
    np.testing.assert_allclose(np.exp(terms) @ steps, 0.3, atol=0.05)


def test_three_correlated_knots_equal_a_dense_grid():
    data, values = worlds.ragged(THREE, 6, n=7, covariates=True)
    found = worlds.named(data, THREE).log_likelihood(*values)[:3]
    expected = [logsumexp(dense.knot_grid(data, person, THREE, *values, points=41)[1]) for person in range(3)]
    np.testing.assert_allclose(found, expected, atol=5e-3, rtol=0)


def test_points_turned_at_random_have_errors_that_average_out():
    values = worlds.population(THREE, knot_sd=0.8)
    spec, point = prepare(worlds.read(worlds.frame(THREE, 48, values=values)), THREE, (*values, None))
    coarse, fine = (likelihood_of(spec, nodes=nodes) for nodes in (8, 96))
    for likelihood in (coarse, fine):
        likelihood.adapt(point.location[None], point.chol[None])
    exact = fine.by_person(point.location, point.chol)
    turned = [coarse.turned_at_random(point.location + 1e-12 * i, point.chol) for i in range(100)]
    assert (np.mean(turned, axis=0) - exact).std() < 0.4 * (coarse.by_person(point.location, point.chol) - exact).std()


@pytest.mark.parametrize("tolerance", [np.inf, 0], ids=["nobody is hard", "some are"])
def test_the_gradient_is_that_of_the_density(tolerance, monkeypatch, in_double):
    monkeypatch.setattr(cubature, "_TOLERANCE", tolerance)
    data, values = worlds.ragged(THREE, 7, n=45, covariates=True)
    spec, point = prepare(data, THREE, values)
    likelihood, rng = likelihood_of(spec, nodes=6), np.random.default_rng(0)
    likelihood.adapt(point.location[None], point.chol[None])
    _, grad_location, grad_chol = likelihood.with_gradient(point.location, point.chol, spec.data.weights)
    a, b = 1e-7 * rng.normal(size=grad_location.shape), 1e-7 * rng.normal(size=grad_chol.shape) * (point.chol != 0)
    above, below = (likelihood.by_person(point.location + s * a, point.chol + s * b).sum() for s in (1, -1))
    assert grad_location @ a + (grad_chol * b).sum() == pytest.approx((above - below) / 2, rel=1e-4)
    own, weights = np.nan_to_num(spec.standard_values()), rng.uniform(0.5, 2, data.n_people)
    move, at = 1e-7 * rng.normal(size=own.shape) * data.observed, (point.location, point.chol)
    above, below = (likelihood.deferred(*at, own + x).densities @ weights for x in (move, -move))
    assert np.vdot(likelihood.deferred(*at, own).gradient(weights)[2], move) == pytest.approx((above - below) / 2, 1e-4)


def test_another_design_reaches_the_hard_people_too(monkeypatch):
    monkeypatch.setattr(cubature, "_TOLERANCE", 0)
    data, values = worlds.ragged(THREE, 7, n=45, covariates=True)
    spec, point = prepare(data, THREE, values)
    likelihood, at = likelihood_of(spec), (point.location, point.chol)
    likelihood.adapt(point.location[None], point.chol[None])
    without_effects = spec.parameters(*at)
    without_effects.coefficients[:, 1:] = 0
    found = likelihood.with_design(0 * spec.design()).by_person(*at)
    np.testing.assert_allclose(found, likelihood.by_person(without_effects.location, point.chol), atol=1e-8)


def test_points_at_a_lesser_mode_move_to_the_greater():
    """Growth that slows early and quickens late suits a knot at either turn, if the slope may change either way."""
    mean, psi, theta = worlds.population(THREE, knot_sd=1.3, correlation=0)
    mean["A"], psi[2, 2] = [100, 2, 2, 4.5], 16
    table = worlds.frame(THREE, 20, values=(mean, psi, theta))
    time = table["time"]
    table["A"] = 100 + 2 * time - 5 * (time - 2).clip(0) + 9 * (time - 6).clip(0)
    spec, point = prepare(worlds.read(table), THREE, (mean, psi, theta, None))
    likelihood, at = likelihood_of(spec, nodes=6), (point.location, point.chol)
    (batch,), (exact,) = likelihood.batches, likelihood_of(spec).batches
    expected = exact.integrate(*at, sobol_rule(3, 30_000)).densities
    batch.place_at(np.tile([-2.7, 0, 0], (20, 1)), np.tile(np.diag([0.1, 0.3, 0.3]), (20, 1, 1)))
    batch._follow_moments(point.location[None], point.chol[None], batch.sobol(10))
    assert np.median(expected - likelihood.by_person(*at)) > 3  # Following the moments leaves most of them there.
    likelihood.adapt(point.location[None], point.chol[None])
    np.testing.assert_allclose(likelihood.by_person(*at), expected, atol=0.15)


@pytest.mark.parametrize("n_knots", [5, 8])
def test_among_many_knots_nobodys_points_collapse(n_knots):
    values = worlds.population(curves := ["exact_knot"] * n_knots, knot_sd=0.8)
    spec, point = prepare(worlds.read(worlds.frame(curves, 48, values=values)), curves, (*values, None))
    likelihood, at = likelihood_of(spec, nodes=6), (point.location, point.chol)
    likelihood.adapt(point.location[None], point.chol[None])
    (batch,), found = likelihood.batches, likelihood.by_person(*at)
    centre, root = batch.approximation
    batch.place_at(centre, np.linalg.cholesky(root @ root.mT + 0.1 * np.eye(n_knots)))
    np.testing.assert_allclose(found, batch.integrate(*at, sobol_rule(n_knots, 16_000)).densities, atol=0.6)


@pytest.mark.parametrize("n_knots", [5, 8])
def test_nor_do_they_among_many_people_like_the_examples(n_knots):
    """Among so many, some start with nearly all their mass on one point. Sound points have SDs of about 0.2."""
    rng, names, curves = np.random.default_rng(0), "ABCDEFGH"[:n_knots], ["exact_knot"] * n_knots
    psi = block_diag(*[example.factor_cov()[:8, :8]] * 4)[: 4 * n_knots, : 4 * n_knots]
    values = {name: example.MEAN["RM"[k % 2]] for k, name in enumerate(names)}, psi, 35 * np.eye(n_knots)
    table = pb.simulate(*values, example.ages(300, rng) - 60, random_seed=rng)
    spec, point = prepare(worlds.read(table), curves, (*values, None))
    for batch in likelihood_of(spec, nodes=6).batches:
        batch._follow_moments(point.location[None], point.chol[None], batch.sobol(10))
        assert np.linalg.svd(batch.approximation[1], compute_uv=False).min() > 0.1


def test_the_shells_have_a_normals_moments_up_to_the_fifth():
    steps, log_weights = shell_rule()
    masses = np.exp(log_weights + norm.logpdf(steps).sum(axis=1))
    for powers in (x for x in np.ndindex(6, 6, 6) if sum(x) <= 5):
        assert masses @ np.prod(steps**powers, axis=1) == pytest.approx(
            np.prod([norm.moment(x) for x in powers]), abs=1e-9
        )


@pytest.mark.slow
@pytest.mark.parametrize("method", ["map", "ml"])
def test_quick_fits_of_three_knots_agree_with_those_of_their_pairs(method):
    values = worlds.population(THREE, knot_sd=0.8)
    model = worlds.named(worlds.read(worlds.frame(THREE, 200, values=values)), THREE)
    fit = worlds.quick(model, method)
    for pair in ("AB", "AC"):  # On the grid, which shares only its linear algebra with this integral.
        rows = [f"factor_{x}[{name}.knot]" for name in pair for x in ("mean", "sd")]
        rows.append("factor_corr[{}.knot, {}.knot]".format(*pair))
        theirs = worlds.quick(worlds.named(model.data.select(*pair), "exact_knot"), method).summary().loc[rows]
        ours = fit.summary().loc[rows]
        assert ((ours["estimate"] - theirs["estimate"]).abs() < 0.6 * theirs["sd"]).all()
        assert (ours["sd"] / theirs["sd"]).between(0.8, 1.2).all()
    assert fit.converged and "quadrature" not in worlds.topics(fit) and fit._lead.quadrature
    gain = -2 * model.log_likelihood(*values).sum() - fit.minus2ll
    assert 0.6 * fit.n_parameters < gain < 1.5 * fit.n_parameters  # About a chi-square with so many degrees of freedom.
