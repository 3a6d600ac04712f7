"""Latent classes, summed out, against a dense computation."""

import numpy as np
import pymc as pm
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.special import logsumexp, softmax
from scipy.stats import dirichlet, multivariate_normal

import bayes_pblsgm as pb
from bayes_pblsgm.inference.log_likelihood import LogLikelihood
from bayes_pblsgm.inference.posterior import LogPosterior
from bayes_pblsgm.kernel.integrals.class_sum import sum_out
from bayes_pblsgm.model.frames import to_original
from bayes_pblsgm.model.likelihoods import likelihood_of
from bayes_pblsgm.model.mixture import Mixture
from tests import internals, worlds
from tests.curves.test_combinations import NOT_EXACT, SERIAL
from tests.curves.test_every_curve import CASES, dense_log_density, parameters, population
from tests.kernel.test_kernel import seeds
from tests.model.test_pymc_model import PYTHON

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
    model = internals.stated(worlds.named(data, **MODELS[name]))
    objective = LogPosterior(model, 40) if kind == "posterior" else LogLikelihood.of(model, 40)
    points = [
        objective.alone(c).start(np.full(own.basis.shape[1], 0.2), np.full(own.spec.side, 0.4))
        for c, own in enumerate(objective.components)
    ]
    x = objective.join(points, np.zeros((len(points), 1 + len(model.mixture.terms))))
    x += rng.normal(0, 0.03, objective.size)
    objective.adapt(x)
    return objective, x


@pytest.mark.parametrize("kind", ["likelihood", "posterior"])
@pytest.mark.parametrize("name", MODELS)
def test_the_gradient_equals_finite_differences(name, kind):
    objective, x = somewhere(name, kind)
    assert objective.size == objective.mixture.n_parameters and objective.probabilities(x).mean(axis=1).min() > 0.01
    value, gradient = objective(x)
    by_person = objective.likelihood.by_person(*objective.unpack(x))
    assert value == pytest.approx(by_person @ objective.data.weights + objective.penalty(x)[0])
    moves = 1e-6 * np.eye(len(x))[:: 1 + 6 * (name == "sobol")]
    slopes = [(objective(x + move)[0] - objective(x - move)[0]) / 2 for move in moves]
    np.testing.assert_allclose(moves @ gradient, slopes, rtol=5e-3 if name == "grid" else 1e-4, atol=1e-8)


def test_the_grid_defers_its_gradient_for_more_people_than_one_batch():
    data = ragged(["exact_knot"], rng := np.random.default_rng(0), 1100, weights="w")
    grid, location, chol = (
        likelihood_of(worlds.named(data, "exact_knot").priors.spec),
        rng.normal(0, 0.2, 8),
        0.3 * np.eye(5),
    )
    grid.adapt(location[None], chol[None])
    at_once, *expected = grid.with_gradient(location, chol, data.weights)
    densities, gradient = grid.deferred(location, chol)
    assert len(grid.batches) == 2 and densities == pytest.approx(at_once)
    for found, own in zip(gradient(data.weights), expected, strict=False):
        np.testing.assert_allclose(found, own, rtol=1e-8, atol=1e-8)


@pytest.mark.parametrize("name", ["own", "grid"])
def test_the_gradient_in_the_values_equals_finite_differences(name):
    objective, x = somewhere(name, "posterior")
    values = np.nan_to_num(objective.mixture.classes[0].scaling.values(objective.data.values))
    move = 1e-6 * np.random.default_rng(0).normal(size=values.shape) * objective.data.observed
    at, above, below = (objective.likelihood.deferred(*objective.unpack(x), values + s * move) for s in (0, 1, -1))
    slope = (above.densities - below.densities) @ objective.data.weights / 2
    assert (at.gradient(objective.data.weights)[2] * move).sum() == pytest.approx(slope, rel=1e-3)


def test_a_shared_covariance_is_the_same_in_the_users_frame_wherever_the_knots_are():
    objective, x = somewhere("grid", "likelihood")
    x[objective.knot_places] = -0.7, 0.8
    first, middle, last = map(to_original, objective.mixture.classes, objective.parameters(x).classes)
    np.testing.assert_allclose(first["factor_cov"], last["factor_cov"], rtol=1e-12)
    assert (first["residual_cov"] == middle["residual_cov"]).all() and first["factor_mean"][4] < last["factor_mean"][4]


def test_swapping_classes_of_one_kind_changes_nothing():
    objective, x = somewhere("shared", "likelihood")
    assert objective(objective.reordered(x, np.array([1, 0])))[0] == pytest.approx(objective(x)[0], rel=1e-12)
    objective, x = somewhere("shared", "posterior")
    assert objective(objective.reordered(x, np.array([1, 0])))[0] == pytest.approx(objective(x)[0], rel=1e-12)


def test_what_is_shared_has_its_prior_once():
    objective, x = somewhere("shared", "posterior")
    (first, second), move = (own.places for own in objective.components), np.zeros(len(x))
    shared = np.intersect1d(first, second)
    move[shared] = np.random.default_rng(0).normal(0, 0.3, len(shared))
    alone = [objective.alone(0).penalty(point[first])[0] for point in (x + move, x)]
    assert objective.penalty(x + move)[0] - objective.penalty(x)[0] == pytest.approx(alone[0] - alone[1])
    assert len(shared) == Mixture(objective.mixture.classes).n_parameters - objective.size > 30


def test_the_prior_of_the_odds_is_a_dirichlet_and_normals_that_its_draws_follow():
    data, rng = ragged(["linear"], np.random.default_rng(0)), np.random.default_rng(1)
    chosen = {"class_share": pb.Dirichlet(2.5), "log_odds_ratio[x]": pb.Normal(0, 0.7)}
    model = worlds.named(data, "linear", classes=3, membership="x", priors=chosen, starts=2)
    covariance = (0.7 * internals.stated(model).mixture.term_scale) ** 2 * np.array([[1, 0.5], [0.5, 1]])

    def expected(odds):
        shares = softmax(np.append(0, odds[:, 0]))
        return (
            dirichlet.logpdf(shares, [2.5] * 3)
            + np.log(shares).sum()
            + multivariate_normal.logpdf(odds[:, 1], cov=covariance)
        )

    odds = rng.normal(size=(2, 2))
    assert pm.logp(model.pymc_model["log_odds"], odds.ravel()).eval(mode=PYTHON) == pytest.approx(expected(odds))
    draws = np.pad(internals.draw_variables(model, 40_000)["log_odds"].reshape(-1, 2, 2), ((0, 0), (1, 0), (0, 0)))
    np.testing.assert_allclose(np.cov(draws[:, 1:, 1].T), covariance, rtol=0.05)
    np.testing.assert_allclose(softmax(draws[..., 0], axis=1).var(axis=0), dirichlet.var([2.5] * 3), rtol=0.05)
