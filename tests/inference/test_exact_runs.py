"""How a fit with exact knots checks its grid, mends it, and gives up."""

import numpy as np
import pytest

import bayes_pblsgm as pb
from bayes_pblsgm.inference.mcmc import quadrature
from bayes_pblsgm.inference.optimise import covariance_root, negative_hessian
from bayes_pblsgm.model.mixture import Mixture
from bayes_pblsgm.results.checks.exact_checks import mostly_unseen
from tests import internals, worlds


def levels(fit, topic):
    return [finding.level for finding in fit._findings if finding.topic == topic]


def largest_gap(a, b):
    """Between two posteriors' means, in Monte Carlo errors."""
    a, b = a.summary(), b.summary()
    error = np.hypot(a["sd"] / np.sqrt(a["ess_bulk"]), b["sd"] / np.sqrt(b["ess_bulk"]))
    return ((a["estimate"] - b["estimate"]).abs() / error).max()


@pytest.mark.slow
def test_sampling_peoples_knots_gives_the_marginal_posterior(exact_fit, monkeypatch):
    monkeypatch.setattr(Mixture, "samples_knots", True)
    fit = worlds.sample(worlds.named(exact_fit.data, "exact_knot"))
    assert (fit._record.settings.thin, fit._record.quadrature) == (4, None)
    assert (exact_fit._record.settings.thin, fit.converged) == (1, True)
    assert largest_gap(fit, exact_fit) < 4


@pytest.mark.parametrize("method", ["nuts", "map", "ml"])
def test_a_sound_grid_is_reported_and_saved(exact_fit, method, tmp_path):
    fit = exact_fit if method == "nuts" else worlds.quick(worlds.named(exact_fit.data, "exact_knot"), method)
    assert (levels(fit, "quadrature"), levels(fit, "unseen knots")) == (["ok"], [])
    fit.save(tmp_path / "fit.nc")
    assert pb.load(tmp_path / "fit.nc")._record.quadrature == fit._record.quadrature


@pytest.mark.slow
def test_a_poor_grid_warns_and_following_the_advice_mends_it(exact_fit, monkeypatch):
    around = quadrature.FixedGrid.around

    def too_coarse(*arguments):
        fixed = around(*arguments)
        fixed._grid.batches = [batch.with_nodes(np.full(len(batch.nodes), 3)) for batch in fixed._grid.batches]
        return fixed

    monkeypatch.setattr(quadrature.FixedGrid, "around", too_coarse)
    model = worlds.named(exact_fit.data, "exact_knot")
    rough = worlds.sample(model, draws=50, max_treedepth=4)
    assert any("only roughly" in text and "without draws" in text for text in rough.warnings)
    mended = worlds.sample(model, max_treedepth=4)
    assert levels(mended, "quadrature") == ["ok"]
    assert largest_gap(mended, exact_fit) < 4


@pytest.mark.slow
def test_a_high_target_accept_is_reached_with_steps_of_a_usual_size():
    """On the default grid no step is small enough for that, and trajectories run to their limit of 127 steps."""
    curves = ["exact_knot"] * 2
    data = worlds.read(worlds.frame(curves, 150, 2, values=worlds.population(curves, knot_sd=1.0)))
    fit = worlds.sample(worlds.named(data, "exact_knot"), draws=20, chains=1, target_accept=0.99)
    assert float(fit.idata.sample_stats["n_steps"].mean()) < 64 and "tree depth" not in worlds.topics(fit)


@pytest.mark.slow
def test_the_coarse_grid_does_not_tilt_the_posterior_of_many_people():
    values = worlds.population(["exact_knot"], knot_sd=1.0)
    model = worlds.named(worlds.read(worlds.frame(["exact_knot"], 8000, values=values)), "exact_knot")
    fine, mode = internals.best_mode(model, 40)
    root = covariance_root(negative_hessian(fine, mode), 0.25)
    grid = quadrature.FixedGrid.around(fine, mode, root)
    points = mode + np.random.default_rng(1).standard_normal((30, fine.size)) @ root
    coarse = fine.with_likelihood(grid.likelihood)
    assert grid._grid.nodes.min() < 20
    assert np.std([coarse(x)[0] - fine(x)[0] for x in points]) < 0.35


@pytest.fixture(scope="module")
def late_frame():
    """Each person is followed for a while, and most leave before their knot."""
    rng = np.random.default_rng(4)
    times = rng.uniform(0, 8, (300, 1)) + np.arange(6.0)
    values = {"A": [100, 0, -6, 12]}, np.diag([5, 0.3, 1, 3.0]) ** 2, [[1.0]]
    return pb.simulate(*values, times, random_seed=rng)


def test_unseen_knots_are_counted_and_noted(late_frame):
    fit = worlds.quick(worlds.named(worlds.read(late_frame), "exact_knot"), "map")
    people = late_frame.groupby("id").agg(knot=("true.A.knot", "first"), last=("time", "max"))
    ((before, after),) = mostly_unseen(fit._record).values()
    assert before < 0.03
    assert after == pytest.approx((people["knot"] > people["last"]).mean(), abs=0.06)
    assert levels(fit, "unseen knots") == ["note"]


@pytest.mark.slow
def test_a_costly_run_with_unseen_knots_stops_after_a_trial(late_frame, exact_fit, monkeypatch, tmp_path):
    monkeypatch.setattr(quadrature.FixedGrid, "costly", True)
    monkeypatch.setattr("bayes_pblsgm.results.checks.convergence._USUAL_STEPS", 0)
    model = worlds.named(worlds.read(late_frame), "exact_knot")
    worlds.sample(model).save(tmp_path / "fit.nc")
    fit = pb.load(tmp_path / "fit.nc")
    assert not fit.converged
    assert worlds.topics(fit) == {"convergence", "unseen knots"}
    assert "short trial" in fit.warnings[0]
    assert "after the last" in fit.warnings[1]
    fit.report(tmp_path / "report.html")
    assert "short trial" in (tmp_path / "report.html").read_text(encoding="utf-8")
    assert not worlds.sample(model, draws=20)._record.stopped_early
    assert worlds.sample(worlds.named(exact_fit.data, "exact_knot")).converged


def test_the_profile_of_an_exact_knot_is_lowest_at_its_estimate(exact_fit):
    fit = worlds.quick(worlds.named(exact_fit.data, "exact_knot"))
    knot = fit.summary().loc["factor_mean[A.knot]"]
    profile = fit.profile("A", knot["estimate"] + knot["sd"] * np.array([-2, 0, 2]))
    assert (profile["minus2ll"] - fit.minus2ll).to_numpy() == pytest.approx([4, 0, 4], abs=0.6)


@worlds.needs_shared
def test_terminal_decline_agrees_with_nlive():
    """nlive 0.7 gives its means where ageDeath90 is 0. Its slope1 differs: see docs/reference/methods.md."""
    with worlds.quietly():
        data = pb.read_data(
            worlds.SHARED / "data/terminal_decline.csv", ["cognition"], "time", "ID", covariates=["ageDeath90"]
        )
    fit = worlds.quick(worlds.named(data, "exact_knot"), "map")
    table, centre = fit.summary(), data.covariates[0].values.mean()
    for name, theirs in {"slope2": -0.249, "knot": -4.25}.items():
        mean, effect = table.loc[f"factor_mean[cognition.{name}]"], table.loc[f"effect[cognition.{name}, ageDeath90]"]
        assert mean["estimate"] - centre * effect["estimate"] == pytest.approx(theirs, abs=2 * mean["sd"])
    lower, upper = table.loc["factor_cov[cognition.knot, cognition.knot]", ["lower", "upper"]]
    assert lower < 0.59 < upper
