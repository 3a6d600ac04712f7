from itertools import product

import numpy as np
import pytest
from scipy import stats

import bayes_pblsgm as pb
from bayes_pblsgm.kernel.constraints.rotations import cholesky, cholesky_pullback
from bayes_pblsgm.model.frames import to_original, to_reparameterised
from bayes_pblsgm.model.priors.vine import make_vine
from bayes_pblsgm.model.rows import by_row
from tests import internals, worlds

SHAPES = [(0, 4, 0), (0, 6, 2), (2, 6, 0), (1, 5, 1), (2, 3, 2)]


@pytest.fixture(scope="module")
def data(covariate_frame):
    return worlds.read(covariate_frame.assign(time=covariate_frame["time"] * 12 + 60), time_origin=60, covariates=["x"])


@pytest.mark.parametrize("counts", SHAPES)
def test_the_vine_has_the_lkj_density(counts):
    """Beta densities over the Jacobian must be det(R)^(eta - 1), times the knots' own determinant to a power."""
    eta, knot_eta, size = 1.7, 1.2, sum(counts)
    vine, rng = make_vine(*counts, 1, 0, [eta, knot_eta, 1, 1]), np.random.default_rng(0)
    knots = [*range(counts[0]), *range(size - counts[2], size)]

    def correlations(shares):
        chol = cholesky(np.ones(size + 1), shares, vine.plan, np.eye(0))[:size, :size]
        assert not np.triu(chol, 1).any()
        return chol @ chol.T

    constants = []
    for shares in rng.uniform(0.2, 0.8, (4, len(vine.shape))):
        moves = 1e-6 * np.eye(len(shares))
        jacobian = [(correlations(shares + h) - correlations(shares - h))[np.triu_indices(size, 1)] for h in moves]
        ours = stats.beta.logpdf(shares, vine.shape, vine.shape).sum() - np.linalg.slogdet(jacobian)[1]
        r = correlations(shares)
        np.testing.assert_allclose(np.diag(r), 1)
        of_knots = np.linalg.slogdet(r[np.ix_(knots, knots)])[1]
        constants.append(ours - (eta - 1) * np.linalg.slogdet(r)[1] - (knot_eta - eta - counts[1] / 2) * of_knots)
    np.testing.assert_allclose(constants, constants[0], atol=1e-5)


@pytest.mark.parametrize("counts", SHAPES)
def test_the_vines_gradient(counts):
    plan, rng, size = make_vine(*counts, 1, 2, [1] * 4).plan, np.random.default_rng(1), sum(counts) + 3
    sd, shares, weights = rng.uniform(0.5, 2, size), rng.uniform(0.1, 0.9, len(plan)), rng.normal(size=(size, size))
    a, b = 1e-6 * rng.normal(size=size), 1e-6 * rng.normal(size=len(plan))
    sparse = np.eye(size)
    sparse[1:4, 1:4] = [[1, 0, 1], [1, -1, 0], [0, -1, 2]]
    for mixing, at in product((np.eye(0), sparse, rng.normal(size=(size, size))), (shares, 0 * shares + 0.5)):
        change = cholesky(sd + a, at + b, plan, mixing) - cholesky(sd - a, at - b, plan, mixing)
        grad_sd, grad_shares = cholesky_pullback(sd, at, plan, mixing, weights)
        assert grad_sd @ a + grad_shares @ b == pytest.approx((weights * change).sum() / 2, rel=1e-6)
        root = (mixing if len(mixing) else np.eye(size)) @ cholesky(sd, at, plan, np.eye(0))
        np.testing.assert_allclose(cholesky(sd, at, plan, mixing), np.linalg.cholesky(root @ root.T), atol=1e-8)


def test_priors_mean_what_they_say_in_the_users_units(data):
    given = {
        "A.knot": pb.Normal(40, 6, lower=35),
        "factor_mean[B.knot]": pb.Uniform(30, 70),
        "A.level": pb.Normal(120, 7),
        "factor_sd[A.knot]": pb.HalfNormal(4),
        "factor_sd[B.knot]": pb.Normal(3, 2),
        "residual_sd[B]": pb.HalfNormal(2),
        "effect[A.knot,x]": pb.Normal(-1, 0.5),
        "effect[A.intercept, x]": pb.Normal(2, 0.25),
        "effect[B.slope1, x]": pb.Normal(0.1, 0.01),
        "knot_corr": pb.LKJ(1),
    }
    model = worlds.named(data, priors=given)
    draws = internals.draw_prior(model, 4000)
    rows = by_row(model.priors.spec, to_original(model.priors.spec, draws))
    expected = {
        "factor_mean[A.knot]": stats.truncnorm(-5 / 6, 11, 40, 6),
        "factor_mean[B.knot]": stats.uniform(30, 40),
        "level_at_knot[A]": stats.norm(120, 7),
        "factor_sd[A.knot]": stats.halfnorm(0, 4),
        "factor_sd[B.knot]": stats.truncnorm(-1.5, np.inf, 3, 2),
        "residual_cov[B, B]": stats.chi2(1, scale=4),
        "effect[A.knot, x]": stats.norm(-1, 0.5),
        "effect[A.intercept, x]": stats.norm(2, 0.25),
        "effect[B.slope1, x]": stats.norm(0.1, 0.01),
        "factor_corr[A.knot, B.knot]": stats.uniform(-1, 2),
    }
    for row, distribution in expected.items():
        assert stats.kstest(rows[row], distribution.cdf).pvalue > 1e-3, row
    slope = to_reparameterised(model.priors.spec, draws)["reparam_mean"][:, 1]
    assert slope.std() == pytest.approx(model.priors["factor_mean[A.mean_slope]"].sigma, rel=0.05)
    assert "factor_mean[B.knot]" in next(x for x in str(model.priors).split("\n") if "Uniform(30, 70)  (yours)" in x)


@pytest.mark.parametrize(
    ("priors", "message"),
    [
        ({"factor_sd[A.knott]": pb.HalfNormal(1)}, r"Did you mean 'factor_sd\[A.knot\]'"),
        ({"C.knot": pb.Uniform(1, 2)}, "no prior named 'C.knot'"),
        ({"A.knot": pb.Uniform(150, 170)}, "time - time_origin"),
        ({"A.knot": pb.Normal(160, 2)}, "time - time_origin"),
        ({"A.knot": (20, 50)}, "must be a bayes_pblsgm.Uniform or bayes_pblsgm.Normal"),
        ({"A.level": pb.Normal(100, 5, lower=0)}, "Only a mean knot's or a width's prior takes bounds"),
        ({"factor_corr": pb.HalfNormal(1)}, "must be a bayes_pblsgm.LKJ"),
    ],
)
def test_bad_priors_are_errors(data, priors, message):
    with pytest.raises(pb.InputError, match=message):
        worlds.named(data, priors=priors)


@pytest.mark.parametrize(
    "make", [lambda: pb.Normal(0, 0), lambda: pb.Uniform(2, 1), lambda: pb.LKJ(0), lambda: pb.HalfNormal(np.nan)]
)
def test_impossible_distributions_are_errors(make):
    with pytest.raises(pb.InputError, match="not a valid prior"):
        make()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"curves": "spline"}, "Choose from random_knot"),
        ({"curves": ["linear"] * 3}, "one for each"),
        ({"curves": {"A": "linear"}}, "the outcomes are"),
        ({"knot_smoothing": -1}, "knot_smoothing"),
        ({"effects": {"y": "knot"}}, "not among the covariates"),
        ({"effects": {"x": "A.knit"}}, "cannot affect 'A.knit'"),
        ({"curves": "jenss_bayley", "effects": {"x": "amplitude"}}, "intercept and slope too"),
    ],
)
def test_bad_specifications_are_errors(data, options, message):
    with pytest.raises(pb.InputError, match=message):
        worlds.named(data, **options)
