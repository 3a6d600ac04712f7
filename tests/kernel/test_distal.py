"""Distal outcomes and an event, against a dense computation that shares no code with the kernel."""

from dataclasses import replace

import numba
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.special import log_ndtr, logsumexp, ndtr

from bayes_pblsgm.data.panel import Covariate, Event
from bayes_pblsgm.kernel.distal import normal_tail
from bayes_pblsgm.kernel.simd.lanes import fill, lane
from bayes_pblsgm.model.likelihoods import likelihood_of
from bayes_pblsgm.model.stated.stated_mixture import stated_parameters
from tests import dense, worlds

SERIAL = {"residual_autocorr": {"A": {1: 0.4}, "B": {1: 0.2}}}
GAUSSIAN = [["linear"], ["random_knot"], ["fixed_knot", "quadratic"], ["jenss_bayley", "random_knot"]]
EXACT = [["exact_knot"], ["linear", "exact_knot"], ["exact_knot", "exact_knot"]]


def setting(curves, seed, n_distal=2, *, event=True, restricted=False, **options):
    """Ragged data with gaps in the distal outcomes, censoring and delayed entry; parameters; and model options."""
    data, values = worlds.ragged(curves, seed, covariates=True, **options)
    rng, n, factors = np.random.default_rng([seed, 1]), data.n_people, worlds.named(data, curves).priors.spec.factors
    gaps = (rng.random((n_distal, n)) < 0.3) & (np.arange(n) > 5)
    distal = tuple(Covariate(f"S{j}", np.where(own, np.nan, rng.normal(10, 3, n))) for j, own in enumerate(gaps))
    times, happened = np.exp(rng.normal(2, 0.5, n)), (rng.random(n) < 0.4) | (np.arange(n) < 5)
    data = replace(
        data,
        distal=distal,
        event=Event("died", times, happened, times * rng.uniform(-1, 1, n).clip(0)) if event else None,
    )
    sds, entering = dict(zip((x.label for x in factors), np.sqrt(np.diag(values[1])), strict=True)), {}

    def effects(name, size):
        entering[name] = [x for x in sds if not restricted or rng.random() < 0.6]
        return {x: size * rng.normal() / sds[x] for x in entering[name]} | {
            x: 0.2 * size * rng.normal() for x in data.terms
        }

    later = {"distal": {x.name: {"mean": 9, "sd": 2, "effect": effects(x.name, 1)} for x in distal}}
    later |= {"event": {"median": 8, "sd": 0.3, "effect": effects("event", 0.2)} if event else None}
    size = n_distal + event
    later["distal_corr"] = np.where(np.eye(size), 1, rng.uniform(-0.3, 0.7))
    return data, values, later, {"regress_on": entering if restricted else None}


def dense_density(data, person, curves, values, later, labels, serial=None, points=121):
    """Given any exact knots, the values and responses are jointly normal. The knots are summed over a plain grid."""
    (mean, psi, theta, effect), x = values, data.design[person]
    stated = [*later["distal"].values(), *([later["event"]] if data.event else [])]
    c, direct = (
        np.array([[own["effect"].get(name, 0) for name in names] for own in stated]) for names in (labels, data.terms)
    )
    sd, starts = np.array([own["sd"] for own in stated]), np.cumsum([0] + [dense.N_RANDOM[curve] for curve in curves])
    means, errors = dense.person_means(data, person, mean, effect), later["distal_corr"] * np.outer(sd, sd)
    shifts = np.concatenate(
        [(own - mean[name])[: dense.N_RANDOM[curve]] for own, name, curve in zip(means, mean, curves, strict=True)]
    )
    centre = np.array([own.get("mean") or np.log(own["median"]) for own in stated]) + c @ shifts + direct @ x
    responses = np.array(
        [*(item.values[person] for item in data.distal), *([np.log(data.event.times[person])] if data.event else [])]
    )

    exact = [k for k, curve in enumerate(curves) if curve == "exact_knot"]
    knots, axis = [starts[k] + 3 for k in exact], np.linspace(-6, 6, points)
    scores = np.stack(np.meshgrid(*[axis] * len(exact)), axis=-1).reshape(-1, len(exact)) if exact else np.zeros((1, 0))
    moved = scores @ np.linalg.solve(np.linalg.cholesky(psi[np.ix_(knots, knots)]), psi[knots])
    remaining = psi - psi[:, knots] @ np.linalg.solve(psi[np.ix_(knots, knots)], psi[knots])
    y, _, z, noise = dense.system(data, person, curves, means, theta, serial=serial)
    z, (outcome, occasion) = np.repeat(z[None], len(scores), axis=0), np.nonzero(~np.isnan(data.values[person].T))
    for k in exact:
        t, knot = data.times[person, occasion[outcome == k], k], means[k][3] + moved[:, starts[k] + 3, None]
        z[:, outcome == k, starts[k] + 1], z[:, outcome == k, starts[k] + 2] = (
            np.minimum(t, knot),
            np.maximum(t - knot, 0),
        )
        z[:, :, starts[k] + 3] = 0
    linear = np.concatenate(
        [np.append(m[:3], 0)[: dense.N_RANDOM[curve]] for m, curve in zip(means, curves, strict=True)]
    )
    known = ~np.isnan(responses)
    residual = np.hstack([y - np.einsum("nij,nj->ni", z, linear + moved), (responses - centre - moved @ c.T)[:, known]])
    loadings = np.concatenate([z, np.broadcast_to(c[known], (len(z), *c[known].shape))], axis=1)
    covariance = loadings @ remaining @ loadings.mT
    covariance[:, : len(y), : len(y)] += noise
    covariance[:, len(y) :, len(y) :] += errors[np.ix_(known, known)]
    root = np.linalg.cholesky(covariance)
    white = np.linalg.solve(root, residual[..., None])[..., 0]
    terms = -0.5 * (white**2 + np.log(2 * np.pi)) - np.log(np.diagonal(root, axis1=1, axis2=2))
    if event := data.event:
        terms[:, -1] = terms[:, -1] - responses[-1] if event.happened[person] else log_ndtr(-white[:, -1])
        if event.entry[person]:
            terms[:, -1] -= log_ndtr(
                (centre[-1] - np.log(event.entry[person])) / np.sqrt(c[-1] @ psi @ c[-1] + errors[-1, -1])
            )
    cell = len(exact) * np.log((axis[1] - axis[0]) / np.sqrt(2 * np.pi))
    return logsumexp(terms.sum(axis=1) - 0.5 * (scores**2).sum(axis=1) + cell)


def check_density(curves, seed, n_distal, event, restricted, serial, tolerance, people, **options):
    data, values, later, model_options = setting(
        curves, seed, n_distal, event=event or not n_distal, restricted=restricted, **options
    )
    serial = {name: {x: own[x] for x in data.outcomes} for name, own in SERIAL.items()} if serial else {}
    model = worlds.named(data, curves, residuals="ar1" if serial else None, **model_options)
    found, labels = model.log_likelihood(*values, **later, **serial), [x.label for x in model.priors.spec.factors]
    points = 1201 if curves.count("exact_knot") == 1 else 201
    expected = [
        dense_density(data, person, curves, values, later, labels, serial, points)
        for person in range(data.n_people)[people]
    ]
    np.testing.assert_allclose(found[people], expected, rtol=0, atol=tolerance)


OPTIONS = st.integers(0, 10**6), st.integers(0, 3), st.booleans(), st.booleans(), st.booleans()


@given(st.sampled_from(GAUSSIAN), *OPTIONS, st.sampled_from([None, 1]))
def test_without_exact_knots_it_equals_a_dense_normal(curves, seed, n_distal, event, restricted, serial, rank):
    check_density(curves, seed, n_distal, event, restricted, serial, 1e-6, slice(None), rank=rank)


@pytest.mark.parametrize("curves", EXACT, ids="+".join)
@settings(max_examples=5)
@given(*OPTIONS)
def test_with_exact_knots_it_equals_a_dense_grid(curves, seed, n_distal, event, restricted, serial):
    check_density(curves, seed, n_distal, event, restricted, serial, 2e-3, slice(None, None, 6))


def prepared(curves, seed, residuals=None, **options):
    data, values, later, model_options = setting(curves, seed, **options)
    plain = worlds.named(data, curves, residuals=residuals, **model_options)
    serial = {x: SERIAL["residual_autocorr"][x] for x in data.outcomes} if residuals else None
    sds = {x: {0: 1, 7: 2} for x in data.outcomes} if "changing" in (residuals or ()) else None
    return stated_parameters(plain.priors.spec, *values, None, None, serial, sds, **later)


@pytest.mark.parametrize("restricted", [False, True])
@pytest.mark.parametrize(
    ("curves", "nodes", "rank", "residuals"),
    [
        (["jenss_bayley", "random_knot"], None, None, None),
        (["linear", "random_knot"], None, 2, "ar1"),
        (["exact_knot", "linear"], None, None, None),
        (["exact_knot", "exact_knot"], None, 3, None),
        (["exact_knot"], 80, None, None),
        (["exact_knot", "exact_knot"], 60, None, "ar1"),
        (["exact_knot", "linear", "exact_knot", "exact_knot"], 8, None, None),
    ],
)
def test_the_gradient_equals_finite_differences(curves, nodes, rank, residuals, restricted):
    spec, point = prepared(curves, 3, residuals, rank=rank, restricted=restricted)
    likelihood, rng = likelihood_of(spec.smoothed(), nodes=nodes), np.random.default_rng(0)
    likelihood.adapt(point.location[None], point.chol[None])
    weights, scores = rng.uniform(0.5, 2, spec.data.n_people), rng.normal(size=(1, spec.data.n_people, len(spec.exact)))
    if spec.exact and not nodes:
        gradients = likelihood.evaluate(point.location, point.chol, scores, weights[None])[1:3]
    else:
        gradients = likelihood.with_gradient(point.location, point.chol, weights)[1:]
        for own, apart in zip(
            gradients, likelihood.deferred(point.location, point.chol, None).gradient(weights), strict=False
        ):
            np.testing.assert_allclose(apart, own, rtol=1e-6, atol=1e-6 * np.abs(own).max())

    def total(location, chol):
        return (
            likelihood.by_person(location, chol) if nodes else likelihood.at_nodes(location, chol, scores)[0]
        ) @ weights

    inputs, n_factors = [point.location, point.chol], len(spec.factors)
    free = spec.parameters(np.ones(spec.location_size), np.zeros((0, 0)))
    free.coefficients[[not x.parameter.takes_effects for x in spec.means], 1:] = 0
    for i, mask in enumerate([free.location, np.tri(n_factors)]):
        for place in list(zip(*np.nonzero(mask), strict=True))[:: 7 if len(curves) > 2 else 1]:
            move = np.zeros(inputs[i].shape)
            move[place] = 1e-6
            above, below = (total(*inputs[:i], inputs[i] + x, *inputs[i + 1 :]) for x in (move, -move))
            slack = (1e-4 if spec.on_grid and nodes else 1e-7) * np.abs(gradients[i]).max()
            assert gradients[i][place] == pytest.approx(
                (above - below) / 2e-6, rel=5e-3 if nodes else 1e-5, abs=slack
            ), place


def test_the_gradient_in_a_gradual_turns_width():
    spec, point = prepared(["exact_knot", "exact_knot"], 5)
    spec = spec.with_curves([curve.with_turns(gradual=True) for curve in spec.curves])
    widths = [x.index for x in spec.means if x.parameter.is_width]
    coefficients = np.full((len(spec.means), point.coefficients.shape[1]), [0.4, 0, 0, 0])
    coefficients[np.setdiff1d(range(len(spec.means)), widths)] = point.coefficients
    location, grid = point._replace(coefficients=coefficients).location, likelihood_of(spec, nodes=60)
    grid.adapt(location[None], point.chol[None])
    for place in 4 * np.array(widths):
        above, below = (
            grid.by_person(location + x * (np.arange(len(location)) == place), point.chol).sum() for x in (1e-5, -1e-5)
        )
        assert grid.with_gradient(location, point.chol, np.ones(spec.data.n_people))[1][place] == pytest.approx(
            (above - below) / 2e-5, rel=2e-3
        )


def test_peoples_factors_are_drawn_given_a_censored_event():
    """Their moments are those of draws that ignore the event, each weighted by the event's likelihood."""
    spec, point = prepared(["linear"], 2, n_distal=0)
    likelihood, rng = likelihood_of(spec), np.random.default_rng(0)
    draws = np.array([likelihood.draw_deviations(point.location, point.chol, rng) for _ in range(4000)])
    plain = replace(spec, data=replace(spec.data, event=None), regressions=type(spec.regressions)())
    location, last = point._replace(distal=np.zeros((0, 0))).location, point.distal[-1]
    free = likelihood_of(plain)
    prior = np.array([free.draw_deviations(location, point.chol, rng) for _ in range(40_000)])
    value, _, censored, _ = spec.regressions.records(spec.data)[:, -1].T
    order = np.argsort([x.row for x in spec.factors])
    x = (last[0] + spec.design() @ last[1:4] + prior @ last[4:6][order] - value) / np.exp(last[6])
    weights = np.where(censored, ndtr(x), np.exp(-0.5 * x**2))[..., None]
    enough = (weights.sum(axis=0) ** 2 / (weights**2).sum(axis=0))[:, 0] > 4000
    assert (enough & (censored > 0)).sum() > 5
    for power in (1, 2, 3):
        ours, theirs = (((own - prior.mean(axis=0)) / prior.std(axis=0)) ** power for own in (draws, prior))
        gaps = ours.mean(axis=0) - (theirs * weights).sum(axis=0) / weights.sum(axis=0)
        assert np.abs(gaps / ours.std(axis=0))[enough].max() < 4.5 * np.sqrt(2 / 4000)


@numba.njit
def tail_functions(x, noise):
    (value, ratio), drawn = normal_tail.log_cdf(fill(x)), normal_tail.draw_above(fill(x), fill(noise))
    return lane(value, 0), lane(ratio, 0), lane(drawn, 0)


@given(st.floats(-200, 200) | st.floats(-6, 6), st.floats(-4, 4))
def test_the_normal_tail(x, noise):
    value, ratio, drawn = tail_functions(x, noise)
    assert value == pytest.approx(log_ndtr(x), rel=1e-11, abs=1e-13)
    assert ratio == pytest.approx(np.exp(-0.5 * x * x - log_ndtr(x)) / np.sqrt(2 * np.pi), rel=1e-9, abs=1e-200)
    assert log_ndtr(-drawn) - log_ndtr(-x) == pytest.approx(log_ndtr(noise), rel=1e-6, abs=1e-8)
