"""Links and ordinal values, against dense computations that share no code with the kernel."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import integrate, stats

from bayes_pblsgm.data.panel import Categories
from bayes_pblsgm.kernel.link.segments import Link, make_segments
from bayes_pblsgm.model.likelihoods import likelihood_of
from bayes_pblsgm.model.stated.stated_mixture import stated_parameters
from tests import dense, worlds
from tests.kernel.test_distal import SERIAL, setting

CURVES = [["linear"], ["random_knot", "quadratic"], ["exact_knot"], ["jenss_bayley", "exact_knot"]]


def log_slope(slopes, y):
    return np.interp(y, list(slopes), np.log(list(slopes.values())))


def latent(slopes, values):
    """By numerical integration of the slope, from the middle node."""
    middle = list(slopes)[len(slopes) // 2]

    def integral(end):
        kinks = [x for x in slopes if min(middle, end) < x < max(middle, end)]
        return integrate.quad(lambda y: np.exp(log_slope(slopes, y)), middle, end, points=kinks or None)[0]

    return np.vectorize(lambda y: middle + integral(y) if np.isfinite(y) else y)(values)


def random_slopes(values, rng):
    nodes = np.nanquantile(values, np.sort(rng.choice(np.linspace(0.05, 0.95, 10), rng.integers(2, 7), replace=False)))
    return dict(zip(nodes.tolist(), np.exp(rng.normal(0, 0.2, len(nodes)) * (rng.random() < 0.8)), strict=True))


@given(st.integers(0, 10**6))
def test_the_link_is_the_integral_of_its_slope_and_has_an_inverse(seed):
    rng = np.random.default_rng(seed)
    slopes, y = random_slopes(rng.normal(size=50), rng), rng.normal(0, 2, 20)
    segments = make_segments([np.array(list(slopes))], [np.eye(len(slopes))[len(slopes) // 2]])[0]
    link = Link(segments, np.log(list(slopes.values())).repeat(2)[1:-1])
    np.testing.assert_allclose(link.to_latent(y)[:2], [latent(slopes, y), log_slope(slopes, y)], atol=1e-9)
    np.testing.assert_allclose(link.to_observed(link.to_latent(y).latent), y, atol=1e-9)


@given(st.sampled_from(CURVES), st.integers(0, 10**6), st.booleans(), st.booleans())
def test_the_density_is_that_of_the_latent_values_times_the_jacobian(curves, seed, serial, later):
    """The model without a link, which the other tests hold to dense computations, gives the first."""
    data, values, stated, _ = setting(curves, seed, n_distal=int(later), event=later)
    rng, stated = np.random.default_rng(seed), stated if later else {}
    slopes = {x: random_slopes(data.values[..., k], rng) for k, x in enumerate(data.outcomes)}
    slopes = dict(list(slopes.items())[-1 - seed % 2 :])
    transformed, jacobian = data.values.copy(), np.zeros(data.n_people)
    for name, own in slopes.items():
        transformed[..., data.outcomes.index(name)] = latent(own, raw := data.values[..., data.outcomes.index(name)])
        jacobian += np.nansum(log_slope(own, raw), axis=1)
    stated |= {name: {x: own[x] for x in data.outcomes} for name, own in SERIAL.items()} if serial else {}
    options = {"residuals": "ar1" if serial else None}
    found = worlds.named(data, curves, link=dict.fromkeys(slopes, "spline"), **options)
    plain = worlds.named(replace(data, values=transformed), curves, **options).log_likelihood(*values, **stated)
    np.testing.assert_allclose(found.log_likelihood(*values, **stated, link_slope=slopes), plain + jacobian, atol=2e-4)


def in_categories(data, cuts):
    """The data with their first outcome cut into categories."""
    values = data.values.copy()
    values[..., 0] = np.where(data.observed[..., 0], np.searchsorted(cuts, values[..., 0]), np.nan)
    codes = np.arange(len(cuts) + 1.0)
    return replace(data, values=values, ordinal={"A": Categories(tuple(codes), tuple(map(str, codes)))})


def box_density(mean, covariance, y, lower, upper):
    """The log density of the last values of y, times the probability that the first are within their bounds."""
    m, log = len(lower), 0.0
    if m < len(y):
        gain = np.linalg.solve(covariance[m:, m:], covariance[m:, :m]).T
        log = stats.multivariate_normal.logpdf(y[m:], mean[m:], covariance[m:, m:])
        mean, covariance = mean[:m] + gain @ (y[m:] - mean[m:]), covariance[:m, :m] - gain @ covariance[m:, :m]
    if not m:
        return log
    normal = stats.multivariate_normal(mean, covariance, seed=0, maxpts=20_000 * m, abseps=0, releps=1e-4)
    return log + np.log(normal.cdf(upper, lower_limit=lower))


@settings(max_examples=6)
@given(
    st.sampled_from([["linear"], ["random_knot", "linear"]]), st.integers(0, 10**6), st.integers(1, 4), st.booleans()
)
def test_ordinal_values_have_the_probability_of_a_normal_box(curves, seed, n_cuts, serial):
    data, (mean, psi, theta) = worlds.ragged(curves, seed)[0], worlds.population(curves, 0.8, noise=9.0)
    cuts = np.nanquantile(data.values[..., 0], np.arange(1, n_cuts + 1) / (n_cuts + 1))
    data, ends = in_categories(data, cuts), np.array([-np.inf, *cuts, np.inf])
    serial = {name: {x: own[x] for x in data.outcomes} for name, own in SERIAL.items()} if serial else {}
    model = worlds.named(data, curves, residuals="ar1" if serial else None)
    found = model.log_likelihood(mean, psi, theta, threshold={"A": cuts}, **serial)
    for person in range(0, data.n_people, 5):
        means = dense.person_means(data, person, mean, None)
        y, centre, z, noise = dense.system(data, person, curves, means, theta, serial=serial)
        category = y[: data.observed[person, :, 0].sum()].astype(int)
        expected = box_density(centre, z @ psi @ z.T + noise, y, ends[category], ends[category + 1])
        assert found[person] == pytest.approx(expected, abs=0.005)


@settings(max_examples=3)
@given(st.integers(0, 10**6), st.integers(1, 4))
def test_ordinal_values_with_an_exact_knot_equal_a_sum_over_the_growth_factors(seed, n_cuts):
    """Given the four factors, the values are independent."""
    mean, psi, cuts = [-3, 1, 0.1, 3.5], np.diag([0.5, 0.04, 0.04, 1]) + 0.02, np.linspace(-1, 1, n_cuts) * n_cuts / 2
    frame = worlds.frame(["exact_knot"], 30, seed, times=range(8), values=({"A": mean}, psi, 1), threshold={"A": cuts})
    data = worlds.read(frame, ordinal="A")
    found = worlds.named(data, "exact_knot").log_likelihood({"A": mean}, psi, 1, threshold={"A": cuts})
    a, b, c, knot = stats.qmc.MultivariateNormalQMC(mean, psi, rng=0).random(2**17).T[..., None]
    for person in range(0, 30, 6):
        t, category = data.times[person, :, 0], data.values[person, :, 0].astype(int)
        curves, ends = a + b * np.minimum(t, knot) + c * np.maximum(t - knot, 0), np.array([-np.inf, *cuts, np.inf])
        chances = stats.norm.cdf(ends[category + 1] - curves) - stats.norm.cdf(ends[category] - curves)
        assert found[person] == pytest.approx(np.log(chances.prod(axis=1).mean()), abs=0.005)


@pytest.mark.parametrize("ordinal", [False, True])
@pytest.mark.parametrize(
    ("curves", "nodes", "residuals"),
    [
        (["linear", "random_knot"], 6, None),
        (["quadratic", "linear"], 6, "ar1"),
        (["linear", "exact_knot"], 60, "ar1"),
        (["exact_knot", "exact_knot", "exact_knot"], 6, None),
    ],
)
def test_the_gradient_equals_finite_differences(curves, nodes, residuals, ordinal, in_double):
    data, values = worlds.ragged(curves, 4, covariates=True)
    rng, cuts = np.random.default_rng(0), np.nanquantile(data.values[..., 0], [0.2, 0.5, 0.6, 0.9])
    slopes = {x: random_slopes(data.values[..., k], rng) for k, x in enumerate(data.outcomes) if k >= ordinal}
    data, serial = in_categories(data, cuts) if ordinal else data, SERIAL["residual_autocorr"] if residuals else None
    spec = worlds.named(data, curves, link=dict.fromkeys(slopes, "spline"), residuals=residuals).priors.spec
    links = {"link_slope": slopes, "threshold": {"A": cuts} if ordinal else None}
    spec, point = stated_parameters(spec, *values, None, None, serial, None, **links)
    likelihood, weights = likelihood_of(spec.smoothed(), nodes=nodes), rng.uniform(0.5, 2, data.n_people)
    likelihood.adapt(point.location[None], point.chol[None])
    gradient = likelihood.with_gradient(point.location, point.chol, weights)[1]
    np.testing.assert_allclose(
        likelihood.deferred(point.location, point.chol).gradient(weights)[0], gradient, 1e-6, 1e-6
    )
    for place in [0, *np.arange(spec.location_size)[spec.link_places]]:
        move = 1e-6 * np.eye(spec.location_size)[place]
        above, below = (likelihood.by_person(point.location + x, point.chol) @ weights for x in (move, -move))
        assert gradient[place] == pytest.approx((above - below) / 2e-6, rel=2e-3 if spec.on_grid else 1e-5, abs=1e-3)
    if not ordinal:
        own = np.nan_to_num(spec.standard_values())
        move = 1e-7 * rng.normal(size=own.shape) * data.observed
        above, below = (
            likelihood.deferred(point.location, point.chol, own + x).densities @ weights for x in (move, -move)
        )
        found = likelihood.deferred(point.location, point.chol, own).gradient(weights)[2]
        assert (found * move).sum() == pytest.approx((above - below) / 2, rel=2e-3)
