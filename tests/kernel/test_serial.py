"""Autocorrelated residuals and changing SDs, against the dense covariance."""

import json

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import bayes_pblsgm as pb
from bayes_pblsgm.kernel.serial.layout import DIRECT, FILTERED
from bayes_pblsgm.model.likelihoods import likelihood_of
from tests import dense, worlds
from tests.kernel.test_kernel import GAUSSIAN, curve_lists, prepare, ranks, seeds

KINDS = [["ar1"], ["changing"], ["ar1", "changing"]]
kinds, patterns = st.sampled_from(KINDS), st.sampled_from(["ragged", "dropout", "repeats"])


def world(curves, seed, pattern, kinds, rank=None):
    """Data, the arguments of `log_likelihood`, and its keywords."""
    rng = np.random.default_rng(seed)
    data, values = worlds.ragged(curves, seed, rank=rank, covariates=pattern == "ragged")
    if pattern != "ragged":
        table = worlds.frame(curves, 21, seed, times=range(8))
        if pattern == "repeats":
            again = table.sample(12, random_state=seed)
            table = pd.concat([table, again.assign(**{name: again[name] + rng.normal(size=12) for name in values[0]})])
        table.loc[(table["id"] > 17) & (table["time"] > 4), "A"] = np.nan
        data = worlds.read(table[(table["id"] < 18) | (table["time"] < table["id"] - 14)])
    serial = {}
    if "ar1" in kinds:
        at_zero = {0: rng.uniform(0.85, 0.99)} if pattern == "repeats" else {}
        serial["residual_autocorr"] = {x: at_zero | {rng.uniform(0.5, 2): rng.uniform(0, 0.8)} for x in data.outcomes}
    if "changing" in kinds:
        nodes = {name: np.linspace(0.2, 7, rng.integers(2, 6)) for name in data.outcomes}
        serial["residual_sd_at"] = {name: {t: rng.uniform(0.5, 2) for t in nodes[name]} for name in nodes}
    return data, values, serial


@given(curve_lists(), seeds, patterns, kinds, ranks)
def test_log_likelihood_equals_the_dense_one(curves, seed, pattern, kinds, rank):
    data, values, serial = world(curves, seed, pattern, kinds, rank)
    found = worlds.named(data, curves, residuals=kinds).log_likelihood(*values, **serial)
    np.testing.assert_allclose(found, dense.log_likelihood(data, curves, *values, **serial), rtol=1e-8, atol=1e-7)


@pytest.mark.parametrize(("pattern", "kind"), [("ragged", FILTERED), ("dropout", DIRECT), ("repeats", FILTERED)])
def test_the_patterns_reach_both_methods(pattern, kind):
    data = world(["linear"] * 2, 0, pattern, [])[0]
    assert likelihood_of(worlds.named(data, "linear", residuals="ar1").priors.spec).blocks.kind.max() == kind


def test_one_autocorrelation_for_all_outcomes_is_theta_times_phi_to_the_gap_whatever_is_missing():
    curves, rng = ["linear", "quadratic"], np.random.default_rng(0)
    table, (mean, psi, theta) = worlds.frame(curves, 20), worlds.population(curves)
    table[["A", "B"]] = table[["A", "B"]].mask(rng.random((len(table), 2)) < 0.4)
    data = worlds.read(table)
    autocorr = {"A": {1: 0.7}, "B": {2: 0.49}}
    found = worlds.named(data, curves, residuals="ar1").log_likelihood(mean, psi, theta, residual_autocorr=autocorr)
    for person in range(data.n_people):
        y, expected, z, _ = dense.system(data, person, curves, dense.person_means(data, person, mean, None), theta)
        outcome, occasion = np.nonzero(data.observed[person].T)
        t = data.times[person, occasion, outcome]
        covariance = z @ psi @ z.T + theta[np.ix_(outcome, outcome)] * 0.7 ** np.abs(t[:, None] - t)
        assert found[person] == pytest.approx(dense.multivariate_normal.logpdf(y, expected, covariance), rel=1e-9)


def test_visits_are_linked_in_order_of_time_and_not_of_columns():
    table, values = worlds.frame(["linear"], 20, times=range(5)), worlds.population(["linear"])
    wide = table.assign(wave=np.tile([3, 1, 5, 2, 4], 20)).pivot(index="id", columns="wave", values=["time", "A"])
    with worlds.quietly():
        shuffled = pb.read_data(wide.set_axis([f"{a}{b}" for a, b in wide], axis=1).reset_index(), "A", "time", "id")
    found, expected = (
        worlds.named(data, "linear", residuals="ar1").log_likelihood(*values, residual_autocorr={"A": {1: 0.6}})
        for data in (shuffled, worlds.read(table))
    )
    np.testing.assert_allclose(found, expected, rtol=1e-12)


@pytest.mark.parametrize("pattern", ["ragged", "dropout", "repeats"])
@pytest.mark.parametrize("curves", [["exact_knot", "linear"], ["exact_knot", "exact_knot"]])
def test_exact_knots_equal_a_dense_grid(curves, pattern):
    data, values, serial = world(curves, 2, pattern, KINDS[2])
    found = worlds.named(data, curves, residuals=KINDS[2]).log_likelihood(*values, **serial)
    for person in (0, 19):
        points = 3001 if "linear" in curves else 201
        expected = dense.logsumexp(dense.knot_grid(data, person, curves, *values, points=points, **serial)[1])
        assert found[person] == pytest.approx(expected, abs=1e-4 if "linear" in curves else 3e-3)


def random_point(curves, seed, pattern, kinds, rank=None):
    data, values, _ = world(curves, seed, pattern, kinds, rank)
    spec, point = prepare(data, curves, values, knot_smoothing=0.7, residuals=kinds)
    return spec, point._replace(serial=np.random.default_rng(seed).normal(0, 0.4, point.serial.shape))


@given(curve_lists([*GAUSSIAN, "exact_knot"]), seeds, patterns, st.sampled_from([[], *KINDS]), ranks)
def test_weighted_gradients_equal_finite_differences(curves, seed, pattern, kinds, rank):
    (spec, point), rng = random_point(curves, seed, pattern, kinds, rank), np.random.default_rng(seed)
    likelihood, n_people = likelihood_of(spec, nodes=None), spec.data.n_people
    inputs = [point.location, point.chol, rng.normal(size=(2, n_people, len(spec.exact))), likelihood.values]
    weights, free = rng.normal(size=(2, n_people)), np.tri(len(point.chol))
    free[-len(curves) :, : -len(curves)] = 0
    found = likelihood.evaluate(*inputs[:3], weights, by_value=True)

    def total(location, chol, scores, values):
        return (weights * likelihood.with_values(values).evaluate(location, chol, scores)[0]).sum()

    is_serial = np.arange(spec.location_size) >= spec.n_coefficients
    for i, mask in [(0, ~is_serial), (0, is_serial), (1, free), (2, 1), (3, 1)]:
        move, gradient = 1e-7 * rng.normal(size=inputs[i].shape) * mask, found[(1, 2, 3, 5)[i]]
        above, below = (total(*inputs[:i], inputs[i] + sign * move, *inputs[i + 1 :]) for sign in (1, -1))
        size = np.linalg.norm(gradient * move)
        assert (gradient * move).sum() == pytest.approx((above - below) / 2, abs=1e-4 * size + 1e-11)


@settings(max_examples=8)
@given(st.sampled_from([["exact_knot"], ["exact_knot", "quadratic", "exact_knot"]]), seeds, patterns, kinds)
def test_the_grids_gradient_equals_finite_differences(curves, seed, pattern, kinds):
    (spec, point), rng = random_point(curves, seed, pattern, kinds), np.random.default_rng(seed)
    grid = likelihood_of(spec, nodes=60)
    grid.adapt(point.location[None], point.chol[None])
    _, grad_location, grad_chol = grid.with_gradient(point.location, point.chol, spec.data.weights)
    in_serial = rng.normal(size=spec.location_size) * (np.arange(spec.location_size) >= spec.n_coefficients)
    in_theta = np.zeros(point.chol.shape)
    in_theta[-len(curves) :, -len(curves) :] = 0.1 * np.tril(rng.normal(size=(len(curves),) * 2))
    for location, chol in ((in_serial, 0 * in_theta), (0 * in_serial, in_theta)):
        above, below = (
            grid.by_person(point.location + x * location, point.chol + x * chol).sum() for x in (1e-5, -1e-5)
        )
        terms = np.append(grad_location * location, grad_chol * chol)
        assert terms.sum() == pytest.approx((above - below) / 2e-5, abs=2e-3 * np.linalg.norm(terms))


def nlme_case(name):
    if name == "bodyfat_ar1":
        data = pb.read_data(worlds.SHARED / "data/bodyfat.csv", "pbf", "time", "id")
        return worlds.named(data, "linear", residuals="ar1")
    if name == "wages_changing":
        data = pb.read_data(worlds.SHARED / "data/wages.csv", "lnw", "exper", "id")
        return worlds.named(data, "linear", residuals="changing", sd_flexibility=1)
    data = pb.read_data(worlds.SHARED / "data/ecls_k.csv", "R", "T", "ID", time_origin=60)
    return worlds.named(data, "fixed_knot", residuals="ar1", priors={"R.knot": pb.Uniform(34 - 1e-6, 34 + 1e-6)})


@worlds.needs_shared
@pytest.mark.parametrize("name", ["bodyfat_ar1", "ecls_reading_ar1", "wages_changing"])
def test_maximum_likelihood_matches_or_beats_nlme(name):
    theirs = json.loads((worlds.SHARED / "reference/mixed_models.json").read_text())[name]
    with worlds.quietly():
        fit = nlme_case(name).fit_ml()
    curves, (values, serial) = list(fit.curves.values()), dense.values_at_mode(fit)
    assert fit.minus2ll < theirs["minus2ll"] + 0.01
    assert fit.minus2ll == pytest.approx(-2 * dense.log_likelihood(fit.data, curves, *values, **serial).sum(), abs=1e-5)
    if name == "bodyfat_ar1":
        assert serial["residual_autocorr"]["pbf"][1] == pytest.approx(theirs["residual"]["corStruct"], abs=2e-3)
    if name == "wages_changing":
        (start, first), (end, last) = serial["residual_sd_at"]["lnw"].items()
        assert np.log(last / first) / (end - start) == pytest.approx(theirs["residual"]["varStruct"], abs=1e-4)
