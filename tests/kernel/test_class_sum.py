"""Latent classes, summed out, against a dense computation."""

import numpy as np
import pytest
from bayes_pblsgm.inference.class_surfaces import MixtureMaximand, MixturePosterior, MixtureSurface
from bayes_pblsgm.inference.compiled import log_prior
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.special import logsumexp, softmax
from scipy.stats import dirichlet, multivariate_normal

import bayes_pblsgm as pb
from bayes_pblsgm.kernel.integrals.class_sum import sum_out
from bayes_pblsgm.model.frames import to_original
from bayes_pblsgm.model.mixture import Mixture
from tests import worlds
from tests.curves.test_combinations import NOT_EXACT, SERIAL
from tests.curves.test_every_curve import CASES, dense_log_density, parameters, population
from tests.kernel.test_kernel import seeds

BOTH = ["factor_cov", "residual_cov"]


def ragged(names, rng, n=80, **options):
    table = worlds.frame(names, n, rng, jitter=0.45, values=population(names, rng))
    for outcome in "AB"[: len(names)]:
        table.loc[(rng.random(len(table)) < 0.25) & (table["id"] > 3), outcome] = np.nan
    person = {"x": rng.normal(size=n + 1)[table["id"]], "w": rng.uniform(1, 3, n + 1)[table["id"]]}
    return worlds.read(table.assign(v=rng.normal(size=len(table)), **person), covariates=["x"], **options)


@settings(max_examples=15)
@given(
    st.lists(st.tuples(st.sampled_from(list(CASES)), st.sampled_from(NOT_EXACT)), min_size=2, max_size=3),
    st.sets(st.sampled_from(list(SERIAL))),
    seeds,
)
def test_random_classes_equal_a_dense_mixture(classes, kinds, seed):
    rng, serial = np.random.default_rng(seed), dict(SERIAL[kind] for kind in kinds)
    data, shares, slopes = ragged(classes[0], rng), rng.dirichlet([3] * len(classes)), rng.normal(size=len(classes) - 1)
    values = [
        (
            *population(names, rng)[:2],
            rng.uniform(1, 2) * population(names)[2],
            0.05 * rng.normal(size=(len(own), 1)) * [[x.takes_effects] for x in own],
        )
        for names, own in ((names, parameters(names)) for names in classes)
    ]
    model = worlds.named(data, classes=classes, residuals=sorted(kinds), membership="x", effects={"x": ["A", "B"]})
    found = model.log_likelihood(
        *zip(*values, strict=True), class_share=shares, odds_ratio={"x": np.exp(slopes)}, **serial
    )

    prior = np.exp(data.design * np.append(0, slopes))
    for _ in range(300):  # Proportional fitting: a person's chances add up to 1, and average to the shares.
        prior *= shares / prior.mean(axis=0)
        prior /= prior.sum(axis=1, keepdims=True)
    for person in (0, 5, 79):
        own = [dense_log_density(data, person, x, *y, serial=serial) for x, y in zip(classes, values, strict=True)]
        exact = any("exact" in names[0] for names in classes)
        assert found[person] == pytest.approx(logsumexp(own, b=prior[person]), abs=1e-3 if exact else 1e-6)


def test_classes_that_are_all_the_same_are_the_plain_model():
    names = ["exact_knot", "linear"]
    data, values = ragged(names, np.random.default_rng(0)), (*population(names), np.zeros((6, 1)))
    mixed = worlds.named(data, names, classes=3).log_likelihood(*values, class_share=[0.2, 0.3, 0.5])
    np.testing.assert_allclose(mixed, worlds.named(data, names).log_likelihood(*values), atol=1e-4)


@given(st.integers(1, 6), st.integers(1, 40), st.integers(0, 2), seeds)
def test_summing_out_equals_its_formula(n_classes, n_people, n_terms, seed):
    rng = np.random.default_rng(seed)
    densities, odds = (
        rng.normal(0, 10 ** rng.uniform(0, 3), (n_classes, n_people)),
        rng.normal(size=(n_classes - 1, 1 + n_terms)),
    )
    design, weights = rng.normal(size=(n_people, n_terms)), rng.random(n_people)
    terms = np.column_stack([np.ones(n_people), design])
    prior = softmax(np.vstack([np.zeros(n_people), odds @ terms.T]), axis=0)
    by_person, shares, grad_odds = sum_out(densities, odds, design, weights)
    expected = softmax(densities + np.log(prior), axis=0) * weights
    np.testing.assert_allclose(by_person, logsumexp(densities, axis=0, b=prior), rtol=1e-12, atol=1e-12)
    np.testing.assert_allclose(shares[:, :n_people], expected, atol=1e-12)
    np.testing.assert_allclose(grad_odds, (expected - prior * weights)[1:] @ terms, atol=1e-11)


MODELS = {
    "own": {"classes": ["random_knot", "linear"], "membership": "x", "varying": "v"},
    "shared": {"curves": ["random_knot", "jenss_bayley"], "classes": 2, "shared": BOTH, "residuals": list(SERIAL)},
    "grid": {"classes": ["exact_knot+linear", "quadratic", "exact_knot+linear"], "shared": BOTH, "residuals": "ar1"},
    "sobol": {"classes": ["quadratic-linear:exact+linear", "linear"]},
}


def somewhere(name, kind, seed=0, n=80):
    rng = np.random.default_rng(seed)
    data = ragged(["exact_knot", "linear"], rng, n, weights="w", time_varying=["v"])
    priors = worlds.named(data, **MODELS[name]).priors
    surface = MixturePosterior(priors, 40) if kind == "posterior" else MixtureMaximand.bounded_by(priors, 40)
    points = [x.start(np.full(x.basis.shape[1], 0.2), np.full(len(x.spec.factors) + 2, 0.4)) for x in surface.classes]
    x = surface.join(points, np.zeros((len(points), 1 + len(priors.mixture.terms)))) + rng.normal(0, 0.03, surface.size)
    surface.adapt(x)
    return surface, x


@pytest.mark.parametrize("kind", ["likelihood", "posterior"])
@pytest.mark.parametrize("name", MODELS)
def test_the_gradient_equals_finite_differences(name, kind):
    surface, x = somewhere(name, kind)
    assert surface.size == surface.mixture.n_parameters and surface.probabilities(x).mean(axis=1).min() > 0.01
    value, gradient = surface(x)
    by_person = surface.likelihood.by_person(*surface.unpack(x))
    assert value == pytest.approx(by_person @ surface.data.weights + surface.penalty(x)[0])
    np.testing.assert_allclose(gradient, MixtureSurface.__call__(surface, x)[1], rtol=1e-9, atol=1e-9)
    moves = 1e-6 * np.eye(len(x))[:: 1 + 6 * (name == "sobol")]
    slopes = [(surface(x + move)[0] - surface(x - move)[0]) / 2 for move in moves]
    np.testing.assert_allclose(moves @ gradient, slopes, rtol=5e-3 if name == "grid" else 1e-4, atol=1e-8)


def test_the_grid_defers_its_gradient_for_more_people_than_one_group():
    data = ragged(["exact_knot"], rng := np.random.default_rng(0), 1100, weights="w")
    grid, location, chol = worlds.named(data, "exact_knot")._spec.likelihood(), rng.normal(0, 0.2, 8), 0.3 * np.eye(5)
    grid.adapt(location[None], chol[None])
    (value, *expected), (densities, gradient) = grid.with_gradient(location, chol), grid.deferred(location, chol)
    assert len(grid.groups) == 2 and densities @ data.weights == pytest.approx(value)
    for found, own in zip(gradient(data.weights), expected, strict=False):
        np.testing.assert_allclose(found, own, rtol=1e-8, atol=1e-8)


@pytest.mark.parametrize("name", ["own", "grid"])
def test_the_gradient_in_the_values_equals_finite_differences(name):
    surface, x = somewhere(name, "posterior")
    values = np.nan_to_num(surface.mixture.classes[0].scaling.values(surface.data.values))
    move = 1e-6 * np.random.default_rng(0).normal(size=values.shape) * surface.data.observed
    slope = (surface.with_values(x, values + move)[0] - surface.with_values(x, values - move)[0]) / 2
    assert (surface.with_values(x, values)[2] * move).sum() == pytest.approx(slope, rel=1e-3)


def test_a_shared_covariance_is_the_same_in_the_users_frame_wherever_the_knots_are():
    surface, x = somewhere("grid", "likelihood")
    x[surface.places] = -0.7, 0.8
    first, middle, last = (
        to_original(y.spec, y.parameters(z)) for y, z in zip(surface.classes, surface.split(x), strict=True)
    )
    np.testing.assert_allclose(first["factor_cov"], last["factor_cov"], rtol=1e-12)
    assert (first["residual_cov"] == middle["residual_cov"]).all() and first["factor_mean"][4] < last["factor_mean"][4]


def test_swapping_classes_of_one_kind_changes_nothing():
    surface, x = somewhere("shared", "likelihood")
    assert surface(surface.reordered(x, np.array([1, 0])))[0] == pytest.approx(surface(x)[0], rel=1e-12)
    surface, x = somewhere("shared", "posterior")
    assert surface(surface.reordered(x, np.array([1, 0])))[0] == pytest.approx(surface(x)[0], rel=1e-12)


def test_what_is_shared_has_its_prior_once():
    surface, x = somewhere("shared", "posterior")
    (own, _), move = surface.classes, np.zeros(len(x))
    shared = np.intersect1d(*surface.own)
    move[shared] = np.random.default_rng(0).normal(0, 0.3, len(shared))
    alone = [log_prior(own.spec, own.priors)(point[surface.own[0]])[0] for point in (x + move, x)]
    assert surface.penalty(x + move)[0] - surface.penalty(x)[0] == pytest.approx(alone[0] - alone[1])
    assert len(shared) == Mixture(surface.mixture.classes).n_parameters - surface.size > 30


def test_the_prior_of_the_odds_is_a_dirichlet_and_normals_that_its_draws_follow():
    data, rng = ragged(["linear"], np.random.default_rng(0)), np.random.default_rng(1)
    chosen = {"class_share": pb.Dirichlet(2.5), "log_odds_ratio[x]": pb.Normal(0, 0.7)}
    priors = worlds.named(data, "linear", classes=3, membership="x", priors=chosen).priors
    covariance = (0.7 * priors.mixture.term_scale) ** 2 * np.array([[1, 0.5], [0.5, 1]])

    def expected(odds):
        shares = softmax(np.append(0, odds[:, 0]))
        return (
            dirichlet.logpdf(shares, [2.5] * 3)
            + np.log(shares).sum()
            + multivariate_normal.logpdf(odds[:, 1], cov=covariance)
        )

    a, b = rng.normal(size=(2, 2, 2))
    assert priors.of_odds(a)[0] - priors.of_odds(b)[0] == pytest.approx(expected(a) - expected(b))
    draws = priors.draw_odds(40_000, rng)
    np.testing.assert_allclose(np.cov(draws[:, 1:, 1].T), covariance, rtol=0.05)
    np.testing.assert_allclose(softmax(draws[..., 0], axis=1).var(axis=0), dirichlet.var([2.5] * 3), rtol=0.05)
