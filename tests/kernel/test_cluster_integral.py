"""The likelihood with clusters' effects, against dense computations that share no code with it."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.linalg import block_diag
from scipy.special import logsumexp
from scipy.stats import multivariate_normal

from bayes_pblsgm.curves.parameters import Variation
from bayes_pblsgm.data.sampling import Sampling
from bayes_pblsgm.model.stated.stated_mixture import stated_mixture
from tests import dense, worlds
from tests.curves.test_combinations import SERIAL
from tests.curves.test_every_curve import CASES, dense_log_density, parameters, setting
from tests.kernel.test_kernel import seeds


def in_clusters(data, members):
    return replace(data, sampling=Sampling("", "school", np.ones(data.n_people), np.asarray(members)))


def random_covariance(sds, rng):
    root = rng.standard_normal((len(sds), len(sds) + 2))
    root *= (np.array(sds) / np.linalg.norm(root, axis=1))[:, None]
    return root @ root.T


@given(
    st.lists(st.sampled_from(["linear", "quadratic", "fixed_knot", "random_knot"]), min_size=1, max_size=2),
    st.sets(st.sampled_from(list(SERIAL))),
    seeds,
)
def test_normal_effects_equal_one_matrix_for_each_cluster(curves, kinds, seed):
    """A linearised knot's loading has the slopes in it, so its outcome's clusters shift only it and the intercept."""
    rng, (data, (mean, psi, theta, effect)) = np.random.default_rng(seed), worlds.ragged(curves, seed, covariates=True)
    members = rng.permutation(np.arange(data.n_people) ** 2 // 70)
    factors = [(f"{y}.{x.name}", c, x) for y, c in zip("AB", curves, strict=False) for x in parameters([c]) if x.varies]
    able = [i for i, (_, curve, x) in enumerate(factors) if curve != "random_knot" or x.is_level or x.is_knot]
    chosen = np.sort(rng.permutation(able)[: rng.integers(1, len(able) + 1)])
    between = random_covariance(np.sqrt(np.diag(psi))[chosen], rng)
    serial = {name: {y: own[y] for y in data.outcomes} for name, own in (SERIAL[kind] for kind in kinds)}
    model = worlds.named(
        in_clusters(data, members), curves, residuals=sorted(kinds), cluster_effects=[factors[i][0] for i in chosen]
    )
    expected = []
    for people in (np.flatnonzero(members == c) for c in np.unique(members)):
        systems = [
            dense.system(data, i, curves, dense.person_means(data, i, mean, effect), theta, None, serial)
            for i in people
        ]
        y, centre, z = (np.concatenate([own[i] for own in systems]) for i in range(3))
        within = block_diag(*(own[2] @ psi @ own[2].T + own[3] for own in systems))
        expected.append(multivariate_normal.logpdf(y, centre, within + z[:, chosen] @ between @ z[:, chosen].T))
    found = model.log_likelihood(mean, psi, theta, effect, cluster_cov=between, **serial)
    np.testing.assert_allclose(found, expected, rtol=0, atol=1e-6)


@settings(max_examples=8)
@given(st.sampled_from([name for name in CASES if "exact" in name or "fixed" in name]), seeds)
def test_a_clusters_knot_equals_a_dense_integral(name, seed):
    data, (mean, *values) = setting([name], seed)
    knots = (i for i, x in enumerate(parameters([name])) if x.is_knot and x.variation is not Variation.LINEARISED)
    members, place = np.arange(data.n_people) // 2, next(knots)
    model = worlds.named(in_clusters(data, members), name, cluster_effects=parameters([name])[place].name)
    scores, unit = np.linspace(-5, 5, 15 if "exact" in name else 81), np.eye(len(mean["A"]))[place]
    given_scores = [
        sum(dense_log_density(data, i, [name], {"A": mean["A"] + 0.4 * z * unit}, *values) for i in (0, 1))
        for z in scores
    ]
    expected = logsumexp(given_scores - scores**2 / 2) - logsumexp(-(scores**2) / 2)
    assert model.log_likelihood(mean, *values, cluster_cov=0.16)[0] == pytest.approx(expected, abs=0.02)


@pytest.mark.parametrize(
    ("curves", "tolerance"),
    [
        (["linear", "quadratic"], 1e-5),
        (["random_knot"], 0.01),
        (["exact_knot"], 0.01),
        (["exact_knot", "random_knot"], 0.01),
    ],
    ids=str,
)
def test_the_gradient_equals_finite_differences(curves, tolerance):
    rng, values = np.random.default_rng(0), worlds.population(curves, knot_sd=0.8)
    between = 0.2 * random_covariance(np.sqrt(np.diag(values[1])), rng)
    data = worlds.read(worlds.frame(curves, 40, values=values, n_clusters=8, cluster_cov=between), cluster="cluster")
    stated = dict(zip(("mean", "factor_cov", "residual_cov"), values, strict=True)) | {"cluster_cov": between}
    stated |= dict.fromkeys(("effect", "time_effect", "first_visit_effect", "residual_autocorr", "residual_sd_at"))
    mixture, point = stated_mixture(
        worlds.named(data, curves, cluster_effects=True)._models[""].mixture, None, None, **stated
    )
    likelihood, (location, chol) = mixture.likelihood(nodes=96), point.joined()
    likelihood.adapt(location[None], chol[None])
    _, grad_location, grad_chol = likelihood.with_gradient(location, chol, data.weights)
    for _ in range(4):
        moves = rng.standard_normal(location.shape), rng.standard_normal(chol.shape) * (chol != 0)
        ahead, behind = (
            likelihood.by_person(location + h * moves[0], chol + h * moves[1]).sum() for h in (1e-6, -1e-6)
        )
        size = np.linalg.norm(np.append(grad_location, grad_chol))
        expected = pytest.approx((ahead - behind) / 2e-6, abs=tolerance * size)
        assert grad_location @ moves[0] + np.vdot(grad_chol, moves[1]) == expected
