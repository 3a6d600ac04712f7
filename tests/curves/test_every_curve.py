"""Hold every curve to its formula in the original frame. A new curve needs one line in `CASES`."""

from typing import NamedTuple

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.linalg import block_diag
from scipy.special import logsumexp

import bayes_pblsgm as pb
from bayes_pblsgm.curves import CURVES, find_curve
from bayes_pblsgm.curves.parameters import SLOPE, Variation
from bayes_pblsgm.model.frames import to_original
from bayes_pblsgm.model.likelihoods import likelihood_of
from tests import dense, worlds
from tests.curves.formulas import pieces
from tests.kernel.test_kernel import prepare, seeds


class Case(NamedTuple):
    formula: object
    means: list
    sds: list  # Of every parameter. Those that do not vary are ignored.


def bilinear(t, intercept, slope1, slope2, knot):
    return intercept + slope1 * np.minimum(t, knot) + slope2 * np.maximum(t - knot, 0)


# Every kind of piece beside every other, and of knot and turn. Knots keep off the anchors' and each other's kinks.
PIECEWISE = {
    "flat-linear:exact": ([100, -3, 4.3], [5, 1, 0.5]),
    "linear~flat:random": ([100, 4, 4.3, 1.5], [5, 1, 0.4, 0]),
    "linear~linear:exact": ([100, 5, 2, 4.3, 0.7], [5, 1, 1, 0.5, 0]),
    "linear-quadratic:3.5": ([100, 1, 4, -0.4], [5, 1, 1, 0.2]),
    "quadratic-linear:exact": ([100, 6, -0.3, -1, 4.3], [5, 1, 0.1, 1, 0.5]),
    "flat~quadratic:fixed": ([100, 4, -0.4, 3.3, 1.2], [5, 1, 0.1, 0, 0]),
    "flat-linear-flat:random,exact": ([100, 6, 2.6, 6.4], [5, 1, 0.2, 0.3]),
    "linear-linear-linear:random": ([100, 5, 1, 4, 2.6, 6.4], [5, 1, 1, 1, 0.2, 0.2]),
    "linear-linear~linear:2.5,exact": ([100, 5, 1, 4, 6.4, 1.0], [5, 1, 1, 1, 0.4, 0]),
    "linear~quadratic-flat:2.5,random": ([100, 1, 7, -0.4, 6.4, 1.3], [5, 1, 1, 0.1, 0.2, 0]),
    "linear-linear-linear-flat:fixed,4.5,random": ([100, 6, 1, 5, 2.4, 6.6], [5, 1, 1, 1, 0, 0.2]),
    "linear-flat-linear-linear:exact,4.5,fixed": ([100, 5, 4, -1, 2.4, 6.6], [5, 1, 1, 1, 0.3, 0]),
}
CASES = {
    "linear": Case(lambda t, a, b: a + b * t, [100, 3], [5, 1]),
    "quadratic": Case(lambda t, a, b, c: a + b * t + c * t**2, [100, 5, -0.25], [5, 1, 0.1]),
    "jenss_bayley": Case(lambda t, a, b, c, r: a + b * t + c * np.expm1(r * t), [100, 1.5, -15, -0.5], [5, 0.5, 3, 0]),
    "negative_exponential": Case(lambda t, a, gain, r: a + gain * (1 - np.exp(-r * t)), [100, 30, 0.3], [5, 4, 0]),
    **dict.fromkeys(["fixed_knot", "random_knot", "exact_knot"], Case(bilinear, [100, 5, 2, 4.3], [5, 1, 1, 0.5])),
    **{name: Case(pieces(name), means, sds) for name, (means, sds) in PIECEWISE.items()},
}
# These need a dense grid in two dimensions, so test_combinations.py has them.
TWO_EXACT = {
    "linear-linear-linear:exact": ([100, 5, 1, 4, 2.6, 6.4], [5, 1, 1, 1, 0.5, 0.5]),
    "linear~linear~linear:exact": ([100, 5, 1, 4, 2.6, 6.4, 0.6, 1.1], [5, 1, 1, 1, 0.5, 0.5, 0, 0]),
}
KNOWN = CASES | {name: Case(pieces(name), means, sds) for name, (means, sds) in TWO_EXACT.items()}
each_curve = pytest.mark.parametrize("name", CASES)


def parameters(names):
    return [item for name in names for item in find_curve(name).parameters]


def population(names, rng=None):
    """Means, Ψ and Θ. With `rng` the correlations are random."""
    sd = np.concatenate([KNOWN[name].sds for name in names])[[item.varies for item in parameters(names)]]
    root = rng.normal(size=(len(sd), 3 * len(sd))) / np.sqrt(3 * len(sd)) if rng else np.eye(len(sd))
    mean = {outcome: KNOWN[name].means for outcome, name in zip("AB", names, strict=False)}
    return mean, root @ root.T * np.outer(sd, sd), np.where(np.eye(len(names)), 1, 0.3)


def setting(names, seed, kept=1):
    """Data with gaps and covariates, and values of every parameter. Only the factors that are `kept` vary."""
    rng = np.random.default_rng(seed)
    mean, psi, theta = population(names, rng)
    values = mean, psi * np.outer(kept, kept), theta
    table = worlds.frame(names, 6, rng, jitter=0.45, values=values)
    for outcome in values[0]:
        table.loc[(rng.random(len(table)) < 0.25) & (table["id"] > 3), outcome] = np.nan
    data = worlds.read(table.assign(x=rng.normal(size=7)[table["id"]]), covariates=["x"])
    return data, (*values, np.array([[0.05 * rng.normal() * item.takes_effects] for item in parameters(names)]))


def dense_log_density(data, person, names, mean, psi, theta, effect, serial=None, points=2001, shifts=()):
    """Loadings are differences of the formulas, and exact knots are integrated on a plain grid.

    `shifts` are (outcome, (person, occasion) covariate) for further factors, which come last in all the values.
    """
    listed, ends = parameters(names) + [SLOPE] * len(shifts), np.cumsum([len(KNOWN[name].means) for name in names])
    outcome, occasion = np.nonzero(data.observed[person].T)
    t, y = data.times[person, occasion, outcome], data.values[person, occasion, outcome]

    def curves(factors):
        *own, further = np.split(factors.T[..., None], ends)
        added = sum(size * x[person, occasion] * (outcome == k) for size, (k, x) in zip(further, shifts, strict=True))
        return np.hstack([KNOWN[name].formula(t[outcome == k], *own[k]) for k, name in enumerate(names)]) + added

    varies, covariance = [item.varies for item in listed], np.zeros((len(listed),) * 2)
    covariance[np.ix_(varies, varies)] = psi
    at = (np.concatenate(list(mean.values())) + effect @ data.design[person])[None]
    shift, log_weights = np.zeros(at.shape), np.zeros(1)
    exact, scores = np.array([item.variation is Variation.EXACT for item in listed]), np.linspace(-6, 6, points)
    for i in np.flatnonzero(exact):
        along = covariance[i] / np.sqrt(covariance[i, i])
        shift = (shift[:, None] + scores[:, None] * along).reshape(-1, len(listed))
        log_weights = np.add.outer(log_weights, np.log(12 / (points - 1) / np.sqrt(2 * np.pi)) - scores**2 / 2).ravel()
        covariance = covariance - np.outer(along, along)
    at, shift = at + shift * exact, shift * ~exact
    steps = [1e-6 if item.is_shape else 1.0 for item in listed]
    z = np.stack([(curves(at + h) - curves(at - h)) / (2 * h.sum()) for h in np.diag(steps)], axis=-1)
    residual = y - curves(at) - (z @ shift[..., None])[..., 0]
    noise = theta[np.ix_(outcome, outcome)] * (occasion[:, None] == occasion)
    if serial:
        noise = dense.serial_noise(data, person, theta, serial)[outcome, occasion][:, outcome, occasion]
    total = z @ covariance @ z.mT + noise
    distance = (residual * np.linalg.solve(total, residual[..., None])[..., 0]).sum(axis=1)
    return logsumexp(log_weights - (len(y) * np.log(2 * np.pi) + np.linalg.slogdet(total)[1] + distance) / 2)


def test_every_registered_curve_has_a_case():
    assert set(CASES) == {*CURVES, *PIECEWISE}


@each_curve
@settings(max_examples=3)
@given(seed=seeds, partner=st.sampled_from(["linear", "random_knot", "jenss_bayley"]), first=st.booleans())
def test_the_likelihood_equals_a_dense_one(name, seed, partner, first):
    names = [name, partner] if first else [partner, name]
    data, values = setting(names, seed)
    expected = [dense_log_density(data, person, names, *values) for person in range(data.n_people)]
    found = worlds.named(data, names).log_likelihood(*values)
    np.testing.assert_allclose(found, expected, rtol=0, atol=1e-3 if "exact" in name else 1e-6)


@each_curve
def test_each_derivative_equals_finite_differences(name):
    data, values = setting([name], 1)
    spec, point = prepare(data, [name], values, knot_smoothing=0.7)
    rng, likelihood = np.random.default_rng(2), likelihood_of(spec, nodes=None)
    inputs = [point.location, point.chol, rng.normal(size=(1, data.n_people, len(spec.exact)))]
    gradients = likelihood.evaluate(*inputs, np.ones((1, data.n_people)))[1:4]
    free = [np.ones(len(point.location)), block_diag(np.tri(len(spec.factors)), 1), np.ones(inputs[2].shape)]
    for i, mask in enumerate(free):
        for place in zip(*np.nonzero(mask), strict=True):
            move = np.zeros(mask.shape)
            move[place] = 1e-7
            above, below = (
                likelihood.evaluate(*inputs[:i], inputs[i] + sign * move, *inputs[i + 1 :])[0].sum() for sign in (1, -1)
            )
            assert gradients[i][place] == pytest.approx((above - below) / 2e-7, rel=1e-4, abs=1e-3)


@each_curve
@settings(max_examples=3)
@given(seed=seeds)
def test_the_frames_invert_each_other(name, seed):
    data, (mean, psi, theta, effect) = setting([name], seed)
    back = to_original(*prepare(data, [name], (mean, psi, theta, effect)))
    for variable, value in {"factor_mean": mean["A"], "factor_cov": psi, "effect": effect}.items():
        np.testing.assert_allclose(back[variable], value, rtol=1e-8, atol=1e-9)


@each_curve
def test_simulate_follows_the_formula(name):
    mean, psi, _ = population([name])
    table = worlds.frame([name], 20, values=(mean, psi, [[1e-20]]), time_origin=-2.0)
    factors = table.filter(like="true.").to_numpy().T
    np.testing.assert_allclose(table["A"], CASES[name].formula(table["time"].to_numpy() + 2, *factors), rtol=1e-9)


@pytest.mark.slow
@pytest.mark.parametrize("name", [name for name in CASES if "exact" not in name])
def test_ml_recovers_the_means_and_predicts_the_formula(name):
    fit = worlds.quick(worlds.named(worlds.read(worlds.frame([name], 200, values=population([name]))), name))
    means = fit.summary().filter(like="factor_mean", axis=0)
    assert fit.converged and (np.abs(means["estimate"] - CASES[name].means) < 3.5 * means["sd"]).all()
    times = np.array([0.0, 1.5, 8.0])
    predicted = fit.predict(times)
    assert (np.abs(predicted["estimate"] - CASES[name].formula(times, *means["estimate"])) < predicted["sd"] / 5).all()


@pytest.mark.parametrize(
    ("name", "method"),
    [*(("negative_exponential", x) for x in ("nuts", "map", "ml")), ("linear-linear-linear:random", "map")],
)
def test_a_curve_needs_nothing_from_the_rest_of_the_package(name, method, tmp_path):
    people = pd.DataFrame({"x": np.random.default_rng(0).normal(size=150)})
    effect = np.eye(len(CASES[name].means))[:, [1]]
    table = worlds.frame([name], 150, 1, values=population([name]), covariates=people, effect=effect)
    model = worlds.named(worlds.read(table, covariates=["x"]), name)
    fit = worlds.sample(model) if method == "nuts" else worlds.quick(model, method)
    rows = fit.summary().filter(regex=r"^(factor_mean|effect\[A\.(gain|slope1),)", axis=0)
    truth = [*(CASES[name].means + effect[:, 0] * people["x"].mean()), 1]
    assert fit.converged and (np.abs(rows["estimate"] - truth) < 3.5 * rows["sd"]).all()

    second = find_curve(name).names[1]
    own = fit.people().query("factor == @second")
    true = table.groupby("id")[f"true.A.{second}"].first().to_numpy()
    assert ((own["lower"] < true) & (true < own["upper"])).mean() > 0.88

    fit.save(tmp_path / "fit.nc")
    loaded = pb.load(tmp_path / "fit.nc")
    assert loaded.summary().equals(fit.summary()) and loaded.predict([2, 5]).equals(fit.predict([2, 5]))
    if method == "map":
        loaded.report(tmp_path / "report.html")
        page = (tmp_path / "report.html").read_text()
        curve = find_curve(name)
        assert curve.description in page and all(f"A.{item}" in page for item in curve.names)


def test_a_rate_that_may_be_zero_names_the_curve_that_is_its_limit():
    fit = worlds.quick(worlds.named(worlds.read(worlds.frame(["linear"], 100)), "negative_exponential"), "map")
    assert any("may be zero" in text and "'linear'" in text for text in fit.warnings)
    np.testing.assert_allclose(fit.predict([0, 9])["estimate"], [100, 127], atol=3)


def test_an_effect_on_a_gain_alone_is_refused():
    data, _ = setting(["negative_exponential"], 0)
    with pytest.raises(pb.InputError, match=r"A\.gain needs its effects on that curve's intercept too"):
        worlds.named(data, "negative_exponential", effects={"x": "gain"})
