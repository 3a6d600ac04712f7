"""Time-varying covariates in random combinations with the other features, against a dense likelihood and lme4."""

import json
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.linalg import block_diag

import bayes_pblsgm as pb
from bayes_pblsgm.data.panel import TimeVarying
from bayes_pblsgm.data.sampling import Sampling
from bayes_pblsgm.model.likelihoods import likelihood_of
from bayes_pblsgm.model.stated.values import with_time_means
from tests import worlds
from tests.curves.test_combinations import NOT_EXACT, SERIAL
from tests.curves.test_every_curve import CASES, dense_log_density, parameters, setting
from tests.kernel.test_kernel import prepare, seeds

EFFECTS = {"A.u": 0.7, "A.g=on": -1.5, "B.g=on": 2.0}
TIME_EFFECT = {"A": {"u": 0.7, "g=on": -1.5}, "B": {"g=on": 2.0}}


def with_shifts(names, seed, common=(), varying=()):
    """A model's data, options and values, and the values for the dense likelihood, which has every factor vary."""
    rng = np.random.default_rng(seed)
    data, (mean, psi, theta, effect) = setting(names, seed)
    visits = np.where(data.observed.any(axis=2), 1, np.nan)
    u, g = rng.normal(3, 2, visits.shape) * visits, rng.integers(2, size=visits.shape) * visits
    data = replace(data, time_varying=(TimeVarying("u", u, baseline=2.5), TimeVarying("g", g, ("off", "on"))))

    listed = {f"{y}.{x.name}": x for y, name in zip("AB", names, strict=True) for x in parameters([name])}
    factors = [*(label for label, item in listed.items() if item.varies), *EFFECTS]
    carried = np.vstack([np.eye(len(psi)), 0.3 * rng.normal(size=(3, len(psi))) / np.sqrt(np.diag(psi))])
    kept = np.array([label in varying if label in EFFECTS else label not in common for label in factors])
    psi = (carried @ psi @ carried.T + block_diag(0 * psi, np.eye(3))) * np.outer(kept, kept)
    effect = np.vstack([effect, [[0.3], [0], [0.2]]])
    dense = mean | {"further": list(EFFECTS.values())}, psi, theta, effect

    shifted = [label for label, item in listed.items() if item.takes_effects]
    options = {"common": common, "varying": varying, "effects": {"u": "A", "x": [*shifted, "A.u", "B.g=on"]}}
    spec = worlds.named(data, names, **options).priors.spec
    own, rows = [factors.index(x.label) for x in spec.factors], [[*listed, *EFFECTS].index(x.label) for x in spec.means]
    return data, options, (mean, psi[np.ix_(own, own)], theta, effect[rows]), dense, [(0, u - 2.5), (0, g), (1, g)]


@settings(max_examples=30)
@given(
    st.sampled_from(list(CASES)),
    st.sampled_from(NOT_EXACT),
    st.sets(st.sampled_from(list(SERIAL))),
    st.sets(st.sampled_from(list(EFFECTS))),
    st.sampled_from([[], ["A.intercept"], ["B.intercept"]]),
    seeds,
)
def test_the_likelihood_equals_a_dense_one(first, second, kinds, varying, common, seed):
    names, serial = [first, second][:: (-1) ** seed], dict(SERIAL[kind] for kind in kinds)
    data, options, values, dense, shifts = with_shifts(names, seed, common, sorted(varying))
    model = worlds.named(data, names, residuals=sorted(kinds), **options)
    found = model.log_likelihood(*values, time_effect=TIME_EFFECT, **serial)
    expected = [dense_log_density(data, i, names, *dense, serial=serial, shifts=shifts) for i in range(data.n_people)]
    np.testing.assert_allclose(found, expected, rtol=0, atol=1e-3 if "exact" in first else 1e-6)


@pytest.mark.parametrize("residuals", [None, list(SERIAL)], ids=["plain", "serial"])
@pytest.mark.parametrize(
    "names",
    [["random_knot", "jenss_bayley"], ["exact_knot", "exact_knot"], ["linear", "quadratic-linear:exact"]],
    ids="+".join,
)
def test_each_derivative_of_a_weighted_total_equals_finite_differences(names, residuals):
    data, options, (mean, *values), *_ = with_shifts(names, 1, varying=["A.g=on"])
    weights = np.array([1, 3, 0.2, 2, 1, 5])
    data = replace(data, sampling=Sampling("w", "", weights, np.arange(6)))
    mean = with_time_means("AB", worlds.named(data, names, **options).priors.spec.curves, mean, TIME_EFFECT, None)
    spec, point = prepare(data, names, (mean, *values), residuals=residuals, **options)
    likelihood, inputs = likelihood_of(spec, nodes=60 if spec.on_grid else 14), [point.location, point.chol]
    likelihood.adapt(point.location[None], point.chol[None])

    def total(i, move):
        return likelihood.by_person(*inputs[:i], inputs[i] + move, *inputs[i + 1 :]) @ weights / weights.mean()

    densities, *gradients = likelihood.with_gradient(*inputs, spec.data.weights)
    assert densities @ spec.data.weights == pytest.approx(total(0, 0), rel=1e-12)
    free = [np.c_[np.ones(len(spec.means)), spec.affected].ravel(), block_diag(np.tri(len(spec.factors)), np.tri(2))]
    for i, gradient in enumerate(gradients):
        for place in zip(*np.nonzero(free[i]), strict=True):
            move = np.zeros(inputs[i].shape)
            move[place] = 1e-6
            expected, loose = (total(i, move) - total(i, -move)) / 2e-6, 100 if spec.on_grid else 1
            assert gradient[place] == pytest.approx(
                expected, rel=5e-5 * loose, abs=1e-6 * loose * np.abs(gradient).max()
            )


@worlds.needs_shared
@pytest.mark.parametrize(("name", "varying"), [("wages_unemployment", []), ("wages_jump", ["ged"])])
def test_maximum_likelihood_equals_lme4(name, varying):
    theirs = json.loads((worlds.SHARED / "reference/mixed_models.json").read_text())[name]
    columns = {"covariates": ["hgc_9", "black"], "time_varying": ["ue_7", *varying]}
    data = pb.read_data(worlds.SHARED / "data/wages.csv", "lnw", "exper", "id", **columns)
    fit = worlds.quick(worlds.named(data, "linear", effects={"hgc_9": "intercept", "black": "slope"}, varying=varying))
    assert not fit.warnings and fit.n_parameters == theirs["n_parameters"]
    assert fit.minus2ll == pytest.approx(theirs["minus2ll"], abs=0.01)
    for term in columns["time_varying"]:
        assert fit.summary().at[f"time_effect[lnw, {term}]", "estimate"] == pytest.approx(
            theirs["fixed"][term], abs=1e-5
        )
