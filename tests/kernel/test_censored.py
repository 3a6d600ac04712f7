"""Censored values, against SciPy's multivariate normal distribution function."""

from dataclasses import replace

import numpy as np
import pytensor
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.special import log_ndtr, logsumexp
from scipy.stats import multivariate_normal, norm, truncnorm

from bayes_pblsgm.kernel.integrals import boxes
from bayes_pblsgm.kernel.integrals.exact import POINTWISE
from bayes_pblsgm.model.likelihoods import likelihood_of
from tests import dense, worlds
from tests.kernel.test_kernel import GAUSSIAN, prepare, seeds
from tests.kernel.test_serial import KINDS, patterns, world


def with_limits(data, share=0.1):
    """A ceiling on every outcome and a floor on the first, each with this share of the values."""
    floors, ceilings = np.nanquantile(data.values, [share, 1 - share], axis=(0, 1))
    floors[1:] = -np.inf
    limits = {"floor": {data.outcomes[0]: floors[0]}, "ceiling": dict(zip(data.outcomes, ceilings, strict=True))}
    return replace(data, values=data.values.clip(floors, ceilings), **limits)


def dense_censored(y, sides, mean, covariance):
    """The density of the uncensored values, times the probability of the others given those."""
    seen, beyond = sides == 0, sides != 0
    result = multivariate_normal.logpdf(y[seen], mean[seen], covariance[seen][:, seen]) if seen.any() else 0.0
    if not beyond.any():
        return result
    gain = np.linalg.solve(covariance[seen][:, seen], covariance[seen][:, beyond]).T
    excess = sides[beyond] * (mean[beyond] + gain @ (y - mean)[seen] - y[beyond])
    spread = (covariance[beyond][:, beyond] - gain @ covariance[seen][:, beyond]) * np.outer(*[sides[beyond]] * 2)
    if len(excess) == 1:
        return result + log_ndtr(excess[0] / np.sqrt(spread[0, 0]))
    with np.errstate(divide="ignore"):
        return result + np.log(multivariate_normal.cdf(excess, cov=spread, abseps=1e-7, rng=np.random.default_rng(0)))


def sides_of(data, person):
    return data.censored[person].T[data.observed[person].T]


def simulated(curves, seed, pattern, kinds):
    """Like `world`, with the values that the data came from, at which no probability is too small for SciPy."""
    data, _, serial = world(curves, seed, pattern, kinds)
    return with_limits(replace(data, covariates=())), (*worlds.population(curves), None), serial


@settings(max_examples=8)
@given(st.lists(st.sampled_from(GAUSSIAN), min_size=1, max_size=2), seeds, patterns, st.sampled_from([[], *KINDS]))
def test_log_likelihood_equals_the_dense_one(curves, seed, pattern, kinds):
    data, values, serial = simulated(curves, seed, pattern, kinds)
    found, compared = worlds.named(data, curves, residuals=kinds).log_likelihood(*values, **serial), 0
    for person in range(data.n_people):
        means, sides = dense.person_means(data, person, values[0], None), sides_of(data, person)
        if np.count_nonzero(sides) <= 4:  # SciPy takes long for more.
            y, expected, z, noise = dense.system(data, person, curves, means, values[2], serial=serial)
            theirs = dense_censored(y, sides, expected, z @ values[1] @ z.T + noise)
            if theirs > found[person] - 20 or not sides.any():
                assert found[person] == pytest.approx(theirs, abs=5e-3)
                compared += sides.any()
    assert compared


def test_an_exact_knot_and_censored_values_are_integrated_together():
    curves, (mean, psi, theta) = ["exact_knot"], worlds.population(["exact_knot"], knot_sd=1.0)
    data = with_limits(worlds.read(worlds.frame(curves, 21, 1, values=(mean, psi, theta))))
    found, counts = worlds.named(data, curves).log_likelihood(mean, psi, theta), (data.censored != 0).sum(axis=(1, 2))
    scores = np.linspace(-6, 6, 301)
    along = psi[3] / np.sqrt(psi[3, 3])
    for person in (np.argmax(counts == count) for count in (0, 1, 2)):
        terms = []
        for score in scores:
            y, expected, z, noise = dense.system(data, person, ["fixed_knot"], [mean["A"] + along * score], theta)
            covariance = z @ (psi - np.outer(along, along))[:3, :3] @ z.T + noise
            terms.append(dense_censored(y, sides_of(data, person), expected, covariance) + norm.logpdf(score))
        assert found[person] == pytest.approx(logsumexp(terms) + np.log(scores[1] - scores[0]), abs=5e-3)


@pytest.mark.parametrize("width", [np.inf, 1, 0.01])
@pytest.mark.parametrize("bound", [-30, -3, 0, 2, 10, 30])
def test_one_value_has_the_density_and_the_quantiles_of_a_truncated_normal(bound, width):
    uniforms, box = np.array([0.001, 0.3, 0.5, 0.9]), np.reshape([bound, bound + width], (2, 1, 1))
    found = boxes.approximate(np.ones((1, 1, 1)), np.zeros((1, 1)), box)
    x, logs = (own.ravel() for own in boxes.draw(found, box, uniforms[None, :, None]))
    np.testing.assert_allclose(x, truncnorm.ppf(uniforms, bound, bound + width), rtol=1e-5, atol=1e-7)
    np.testing.assert_allclose(logs, truncnorm.logpdf(x, bound, bound + width), atol=1e-5)


def test_many_censored_values_equal_a_known_probability():
    """With equal correlations of a half, m values are all positive with probability 1 / (m + 1)."""
    table = worlds.frame(["linear"], 20, times=range(12), jitter=0)
    table["A"] = table["A"].clip(upper=150).where(table["id"] > 1, 150)
    model = worlds.named(worlds.read(table, ceiling=150), "linear")
    found = model.log_likelihood({"A": [150, 0]}, np.diag([4, 0]), [[4]])
    assert found[0] == pytest.approx(-np.log(13), abs=5e-3)


def test_the_few_points_of_loo_err_little_and_not_in_one_direction():
    curves = ["random_knot", "linear"]
    data, values = with_limits(worlds.read(worlds.frame(curves, 300)), 0.15), (*worlds.population(curves), None)
    spec, point = prepare(data, curves, values)
    errors = np.subtract(*(likelihood_of(spec, nodes=n).by_person(point.location, point.chol) for n in (POINTWISE, 96)))
    assert errors.std() < 0.02 and abs(errors.sum()) < 1


def test_the_gradient_is_that_of_the_integral():
    curves, rng = ["random_knot"], np.random.default_rng(0)
    data, values, _ = simulated(curves, 0, "dropout", [])
    spec, point = prepare(data, curves, values, residuals=KINDS[2], knot_smoothing=0.7)
    likelihood = likelihood_of(spec, nodes=48)
    _, grad_location, grad_chol = likelihood.with_gradient(point.location, point.chol, spec.data.weights)
    location, chol = rng.normal(size=grad_location.shape), rng.normal(size=grad_chol.shape) * point.chol
    above, below = (
        likelihood.by_person(point.location + x * location, point.chol + x * chol).sum() for x in (1e-6, -1e-6)
    )
    terms = np.append(grad_location * location, grad_chol * chol)
    assert terms.sum() == pytest.approx((above - below) / 2e-6, abs=1e-5 * np.linalg.norm(terms))


def test_the_pymc_model_has_the_density_of_the_values_beyond_their_limits():
    curves, rng = ["linear", "quadratic"], np.random.default_rng(0)
    data = with_limits(worlds.read(worlds.frame(curves, 20)))
    beyond = rng.uniform(0.05, 0.5, np.count_nonzero(data.censored))
    censored = worlds.named(data, curves)
    filled = censored.pymc_model["values"].get_value()
    filled[data.censored != 0] += data.censored[data.censored != 0] * beyond
    plain = worlds.named(replace(data, floor={}, ceiling={}), curves).pymc_model
    plain.set_data("values", filled)
    point = {
        "mean": rng.normal(size=5),
        "sd_softplus__": np.full(7, 5.0),
        "partial_corr_logodds__": rng.normal(size=11),
    }
    python = pytensor.compile.Mode(linker="py", optimizer="fast_compile")
    latent = {"beyond_limit_softplus__": np.log(np.expm1(beyond / 0.15))}
    found = censored.pymc_model.compile_logp(jacobian=False, mode=python)(point | latent)
    assert found == pytest.approx(plain.compile_logp(jacobian=False, mode=python)(point), rel=1e-10)
