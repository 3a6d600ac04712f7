"""Sampling on a surrogate gives the posterior of plain NUTS, or gives way to it."""

import json

import numpy as np
import pytest
from scipy.stats import invwishart

import bayes_pblsgm as pb
from bayes_pblsgm import cli, rounds
from bayes_pblsgm.inference.mcmc import surrogate_sampler
from bayes_pblsgm.inference.mcmc.target import Target
from bayes_pblsgm.inference.mcmc.training import Block, Evaluated, fit_surrogate
from bayes_pblsgm.kernel.surrogate import Surrogate
from tests import dense, worlds
from tests.inference.test_exact_runs import largest_gap, levels


@pytest.fixture(scope="module")
def wishart():
    """Draws of a covariance from n people's normal likelihood, with its exact values and gradients."""
    rng, n, noise = np.random.default_rng(0), 200, 0.3 * np.eye(4)
    seen = np.eye(4) + 0.4 + noise
    totals = invwishart(n, n * seen).rvs(500, rng)
    chols, means, inverses = np.linalg.cholesky(totals - noise), rng.normal(0, 0.1, (500, 2)), np.linalg.inv(totals)
    values = -n / 2 * (np.linalg.slogdet(totals)[1] + (inverses * seen).sum(axis=(1, 2))) - 50 * (means**2).sum(axis=1)
    points = Evaluated(means, chols, -100 * means, np.tril(n * (inverses @ seen @ inverses - inverses) @ chols))
    return points, values, fit_surrogate(Evaluated(*(x[:150] for x in points)), chols, [Block(slice(4), n)])


def test_it_predicts_a_normal_likelihood_at_points_that_it_has_not_seen(wishart):
    points, values, surrogate = wishart
    found = np.concatenate(list(map(surrogate.by_person, points.location, points.chol)))
    assert (values - found)[150:].std() < 0.05 and values.std() > 2


def test_its_gradient_equals_finite_differences(wishart):
    (location, chol, *_), surrogate, rng = [x[0] for x in wishart[0]], wishart[2], np.random.default_rng(1)
    _, grad_location, grad_chol = surrogate.with_gradient(location, chol, np.ones(1))
    a, b = 1e-6 * rng.normal(size=2), 1e-6 * np.tril(rng.normal(size=(4, 4)))
    (above,), (below,) = (surrogate.by_person(location + s * a, chol + s * b) for s in (1, -1))
    assert grad_location @ a + (grad_chol * b).sum() == pytest.approx((above - below) / 2, rel=1e-5)


@pytest.fixture
def always(monkeypatch):
    monkeypatch.setattr(rounds, "surrogate_pays", lambda _: True)


@pytest.fixture(scope="module")
def model(exact_fit):
    return worlds.named(exact_fit.data, "exact_knot")


@pytest.fixture(scope="module")
def fit(model):
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(rounds, "surrogate_pays", lambda _: True)
        return worlds.sample(model)


def spreads(a, b):
    """The ratios of two posteriors' SDs."""
    return (a.summary()["sd"] / b.summary()["sd"]).dropna()


def test_the_posterior_is_that_of_plain_nuts(fit, exact_fit):
    assert (fit.used_surrogate, exact_fit.used_surrogate, fit.converged, fit.warnings) == (True, False, True, [])
    assert largest_gap(fit, exact_fit) < 4
    assert spreads(fit, exact_fit).between(0.87, 1.15).all()


def test_the_exact_values_give_loo(fit, model):
    places, found = [(i % 4, 25 * i) for i in range(20)], fit.idata.log_likelihood["y"].values
    errors = np.array([found[place] - model.log_likelihood(*dense.values_at(fit, *place)) for place in places])
    assert np.sqrt((errors**2).mean()) < 0.01 and np.abs(errors.sum(axis=1)).max() < 0.3


def test_the_fit_says_what_ran_and_keeps_that(fit, tmp_path):
    fit.save(tmp_path / "fit.nc")
    loaded = pb.load(tmp_path / "fit.nc")
    assert loaded.used_surrogate and loaded._lead.weights == fit._lead.weights
    assert levels(loaded, "surrogate") == ["ok"] and loaded.idata.log_likelihood.equals(fit.idata.log_likelihood)


def test_a_seed_gives_the_same_draws_on_any_cores(model, always):
    one, four = (worlds.sample(model, draws=100, cores=cores) for cores in (1, 4))
    assert one.used_surrogate and one.summary().equals(four.summary())


def distorted(monkeypatch, change):
    """Make every surrogate wrong by a `change` of its terms."""
    monkeypatch.setattr(
        surrogate_sampler,
        "fit_surrogate",
        lambda points, *rest: Surrogate(change(fit_surrogate(points, *rest).terms, points)),
    )


def test_a_biased_surrogate_is_corrected(model, exact_fit, always, monkeypatch):
    """It is off by half an SD, which without the weights would be some 15 Monte Carlo errors."""

    def shifted(terms, points):
        return terms._replace(centre=terms.centre + 0.5 * points.location[:, 1].std() * np.eye(len(terms.centre))[1])

    distorted(monkeypatch, shifted)
    fit = worlds.sample(model)
    assert fit.used_surrogate and fit._lead.weights.efficiency < 0.85
    assert largest_gap(fit, exact_fit) < 4


WRONG = {
    "too narrow": lambda terms, _: terms._replace(rows=6 * terms.rows),
    "upside down": lambda terms, _: terms._replace(rows=-terms.rows),
    "not finite": lambda terms, _: terms._replace(centre=np.nan * terms.centre),
}


@pytest.mark.parametrize("name", WRONG)
def test_plain_nuts_takes_over_from_a_poor_surrogate(model, always, monkeypatch, name):
    plain = worlds.sample(model, draws=100, plain_nuts=True)
    distorted(monkeypatch, WRONG[name])
    fit = worlds.sample(model, draws=100)
    assert not (fit.used_surrogate or plain.used_surrogate) and levels(fit, "surrogate") == []
    assert fit.summary().equals(plain.summary())


def test_plain_nuts_takes_over_where_there_are_two_modes(model, always, monkeypatch):
    monkeypatch.setattr(Target, "plausible_modes", property(lambda self: [self.optimum.modes[0].x] * 2))
    assert not worlds.sample(model, draws=100).used_surrogate


@pytest.mark.slow
def test_a_users_potential_counts(exact_fit, always):
    import pymc as pm

    model = worlds.named(exact_fit.data, "exact_knot")
    mean, sd = exact_fit.summary().loc["factor_mean[A.knot]", ["estimate", "sd"]]
    with model.pymc_model:
        pm.Potential("pull", pm.logp(pm.Normal.dist(mean + 2 * sd, sd), model.pymc_variable("A.knot")))
    fit = worlds.sample(model, draws=300)
    assert fit.used_surrogate
    found = fit.summary().loc["factor_mean[A.knot]"]
    assert (found["estimate"], found["sd"]) == pytest.approx((mean + sd, sd / np.sqrt(2)), abs=0.15 * sd)


@pytest.mark.parametrize(("flags", "used"), [([], True), (["--plain-nuts"], False)])
def test_the_command_line(exact_frame, always, tmp_path, flags, used):
    exact_frame.to_csv(path := tmp_path / "data.csv", index=False)
    options = "--outcomes A --time time --id id --curves exact_knot --residuals independent --draws 100 --no-checks"
    assert cli.main(["fit", str(path), *options.split(), "--seed", "1", "--out", str(tmp_path / "out"), *flags]) == 0
    assert bool(json.loads((tmp_path / "out" / "fit.json").read_text())["surrogate"]) == used
    assert ("surrogate for the likelihood" in (tmp_path / "out" / "report.html").read_text(encoding="utf-8")) == used


@pytest.mark.slow
@pytest.mark.parametrize("options", [{"classes": 2, "shared": ["factor_cov", "residual_cov"]}, {"weights": "w"}])
def test_classes_that_share_and_weights_have_the_posterior_of_plain_nuts(always, options):
    (mean, psi, theta), rng = worlds.population(["exact_knot"], knot_sd=0.8), np.random.default_rng(0)
    stated = {"classes": 2, "class_share": [0.6, 0.4]} if "classes" in options else {}
    means = [mean, {"A": [120, 2, 5, 5.5]}] if stated else mean
    table = pb.simulate(means, psi, theta, range(10), n_people=200, jitter=0.25, random_seed=1, **stated)
    data = worlds.read(table.assign(w=rng.uniform(1, 4, 201)[table["id"]]), **{} if stated else options)
    model = worlds.named(data, "exact_knot", **options if stated else {})
    fit, plain = (worlds.sample(model, plain_nuts=forced) for forced in (False, True))
    assert fit.used_surrogate and largest_gap(fit, plain) < 4 and spreads(fit, plain).between(0.85, 1.17).all()
