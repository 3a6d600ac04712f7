"""Data that is awkward, or that has no knot to find. A doubtful fit must say so."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import bayes_pblsgm as pb
from bayes_pblsgm.study.replication import seeds
from tests import dense, internals, worlds

KNOT, METHODS = "factor_mean[A.knot]", ["nuts", "map", "ml"]
ONE = ["random_knot"]


def fit_by(table, method, curves="random_knot", **reading):
    model = worlds.named(worlds.read(table, **reading), curves)
    return worlds.sample(model) if method == "nuts" else worlds.quick(model, method)


def one_outcome(mean=None, knot_sd=0.4, **options):
    values = worlds.population(ONE, knot_sd)
    return worlds.frame(ONE, values=({"A": mean or values[0]["A"]}, *values[1:]), **options)


@pytest.mark.slow
@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(("gain", "unit", "shift"), [(1e5, 365.25, 0), (1e-4, 1, 2010), (1, 12, -500)])
def test_other_units_give_the_same_fit(method, gain, unit, shift):
    table = one_outcome(n=120)
    base = fit_by(table, method).summary()
    moved = fit_by(table.assign(A=table["A"] * gain, time=table["time"] * unit + shift), method).summary()
    conversions = {
        KNOT: (unit, shift),
        "factor_sd[A.knot]": (unit, 0),
        "factor_mean[A.slope1]": (gain / unit, 0),
        "level_at_knot[A]": (gain, 0),
        "residual_cov[A, A]": (gain**2, 0),
    }
    for row, (scale, offset) in conversions.items():
        tolerance = (0.2 if method == "nuts" else 0.01) * base.at[row, "sd"]
        assert (moved.at[row, "estimate"] - offset) / scale == pytest.approx(base.at[row, "estimate"], abs=tolerance)
        assert moved.at[row, "sd"] / scale == pytest.approx(base.at[row, "sd"], rel=0.15 if method == "nuts" else 0.02)


@pytest.mark.parametrize("method", METHODS)
def test_a_fixed_knot_on_a_wave_that_everybody_shares(method):
    fit = fit_by(one_outcome([100, 5, 2, 4], knot_sd=0, jitter=0), method, "fixed_knot")
    assert fit.converged
    assert abs(fit.summary().at[KNOT, "estimate"] - 4) < 3 * fit.summary().at[KNOT, "sd"] < 0.2


@pytest.mark.parametrize("method", METHODS)
def test_a_random_knot_on_a_wave_that_everybody_shares(method):
    fit = fit_by(one_outcome([100, 5, 2, 4], jitter=0), method)
    assert fit.summary().at[KNOT, "estimate"] == pytest.approx(4, abs=0.2)
    assert "exact_knot" in str(fit)
    assert "shared visit" in worlds.topics(fit)


def test_false_precision_from_shared_visits_is_reported():
    table = one_outcome(knot_sd=1.2, times=np.arange(0, 9.1, 0.5), jitter=0, n=100)
    fit = fit_by(table, "nuts")
    assert fit.summary().at[KNOT, "sd"] < 0.05 < 1.2 / np.sqrt(100)
    assert "precision" in worlds.topics(fit)


def test_fitting_and_prediction_agree_exactly_at_the_knot():
    """With the knot held on a wave, predictions there are the dense conditional means."""
    data = worlds.read(one_outcome([100, 5, 2, 4], jitter=0, n=100))
    fit = worlds.quick(worlds.named(data, priors={"A.knot": pb.Uniform(4 - 1e-6, 4 + 1e-6)}), "map")
    point = fit._record.point
    y, expected, z, noise = dense.system(data, 0, ONE, [point["factor_mean"]], point["residual_cov"], [0.14])
    shared = z @ point["factor_cov"] @ z.T
    curve = expected + shared @ np.linalg.solve(shared + noise, y - expected)
    np.testing.assert_allclose(fit.predict(np.arange(10), people="1")["estimate"], curve, atol=0.08)


def straight(rng):
    return worlds.frame(["linear"], 150, rng)


def noise(rng):
    return straight(rng).assign(A=rng.normal(size=1500))


def no_spread(rng):
    return one_outcome(knot_sd=0, seed=rng)


def edge(rng):
    return one_outcome([100, 5, 2, 8.5], knot_sd=0.1, seed=rng)


def two_knots(rng):
    table = straight(rng)
    return table.assign(A=table["A"] + 3 * table["time"].clip(2.5, 6.5))


@pytest.mark.parametrize("method", METHODS)
def test_a_spread_that_may_be_zero_is_a_finding_with_its_upper_limit(method):
    fit = fit_by(no_spread(np.random.default_rng(11)), method)
    (finding,) = (x for x in fit._findings if x.topic == "knot variance")
    upper = np.sqrt(fit.summary().at["factor_cov[A.knot, A.knot]", "upper"])
    assert finding.level == "note" and "may be zero" in finding.text
    assert float(finding.text.partition("is below ")[2].split()[0]) == pytest.approx(upper, rel=0.05)


@pytest.mark.slow
@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(
    ("make", "expected"),
    [
        (straight, {"slope change"}),
        (noise, {"slope change"}),
        (edge, {"edge", "bound"}),
        (two_knots, {"multimodal"}),
    ],
)
def test_a_doubtful_knot_is_reported(make, expected, method):
    fit = fit_by(make(np.random.default_rng(11)), method)
    assert worlds.topics(fit) & expected
    assert any("weakly identified" in text or "multimodal" in text for text in fit.warnings)


def test_chains_start_in_both_of_two_equal_modes():
    table = two_knots(np.random.default_rng(12))
    mirrored = table.assign(id=table["id"] + 1000, time=9 - table["time"], A=250 - table["A"])
    fit = fit_by(pd.concat([table, mirrored]), "nuts", "fixed_knot")
    knots = fit.idata.posterior["factor_mean"].sel(mean="A.knot").mean("draw")
    assert knots.min() < 3 and knots.max() > 6
    assert not fit.converged and any("disagree on the knot" in text for text in fit.warnings)


def test_map_keeps_a_variance_off_zero_and_ml_flags_the_boundary():
    table = no_spread(np.random.default_rng(11))
    assert fit_by(table, "map").summary().at["factor_sd[A.knot]", "estimate"] > 0.01
    assert any("boundary" in text and "'fixed_knot' for A" in text for text in fit_by(table, "ml").warnings)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("outcomes", "n", "times"), [(2, 20, range(10)), (4, 100, range(10)), (1, 40, np.linspace(0, 9, 200))]
)
def test_few_people_many_outcomes_and_many_visits(outcomes, n, times):
    curves = ONE * outcomes
    fit = fit_by(worlds.frame(curves, n, 5, times=times, jitter=0.02), "nuts")
    knots = fit.summary().filter(regex=r"factor_mean\[.\.knot", axis=0)
    assert fit.converged
    assert (np.abs(knots["estimate"] - np.resize([3.5, 4.5], outcomes)) < 4 * knots["sd"]).all()


def test_people_with_one_visit_or_without_an_outcome_count(full_frame):
    table = full_frame[(full_frame["id"] > 30) | (full_frame["time"] < 0.5)].copy()
    table.loc[table["id"].between(31, 60), "B"] = np.nan
    table.loc[table["id"] == 61, ["A", "B"]] = np.nan
    fit = fit_by(table, "map")
    assert (fit.data.n_people, fit.data.n_observations) == (299, 6000 - 30 * 18 - 300 - 20)
    assert "299 people" in str(fit) and "61" in " ".join(fit.data.notes)
    assert fit.summary().at[KNOT, "estimate"] == pytest.approx(3.5, abs=0.1)


def test_outcomes_that_never_share_an_occasion_are_reported(full_frame):
    early = full_frame.index % 2 == 0
    table = full_frame.assign(A=full_frame["A"].where(early), B=full_frame["B"].where(~early))
    assert any("never share an occasion" in text for text in fit_by(table, "map", "linear").warnings)


def test_too_little_to_identify_a_curve_is_an_error():
    with pytest.raises(pb.InputError, match=r"A has too few distinct times.*4, where it needs 5"):
        worlds.named(worlds.read(one_outcome(times=range(4), jitter=0)))
    table = one_outcome(n=20)
    with pytest.raises(pb.InputError, match="id"):
        worlds.named(worlds.read(table.assign(id=range(len(table)))))


@pytest.mark.parametrize("curve", ["random_knot", "exact_knot", "jenss_bayley"])
@pytest.mark.parametrize("waves", [3, 4])
def test_the_curve_advised_for_too_few_waves_can_be_fitted(curve, waves):
    data = worlds.read(worlds.frame(["linear"], 60, times=range(waves), jitter=0))
    with pytest.raises(pb.InputError, match="Try the curve") as error:
        worlds.named(data, curve)
    assert worlds.quick(worlds.named(data, str(error.value).split("'")[-2])).converged


@pytest.mark.parametrize("curve", ["fixed_knot", "random_knot", "exact_knot"])
def test_ml_keeps_to_bounds_on_a_knot_and_says_that_other_priors_are_unused(curve):
    data = worlds.read(one_outcome(n=60))
    free = worlds.quick(worlds.named(data, curve))
    fit = worlds.quick(worlds.named(data, curve, priors={"A.knot": pb.Uniform(4.9, 5.1), "A.level": pb.Normal(0, 1)}))
    knot = fit.summary().loc[KNOT]
    assert 4.9 - 1e-9 <= knot["lower"] <= knot["estimate"] <= knot["upper"] <= 5.1 + 1e-9
    assert knot["sd"] > 0.5 * free.summary().at[KNOT, "sd"]  # A bound is no source of precision.
    assert fit.minus2ll > free.minus2ll + 10 and "bound" in worlds.topics(fit)
    assert "For factor_mean[A.level] to count in full" in " ".join(str(fit).split())
    assert "no other prior" not in " ".join(str(free).split())


def test_bounds_that_hold_the_maximum_leave_it_as_it_is():
    data = worlds.read(one_outcome(n=60))
    free, bounded = (worlds.quick(worlds.named(data, priors=x)) for x in ({}, {"A.knot": pb.Uniform(2.5, 4.5)}))
    assert bounded.minus2ll == pytest.approx(free.minus2ll, abs=0.01)


def test_a_knot_sd_beyond_the_study_is_called_degenerate():
    """A jump that differs between people is the limit of an endless knot SD and no change of slope."""
    table, rng = worlds.frame(["linear"], 100, jitter=0), np.random.default_rng(0)
    table["A"] += rng.normal(0, 8, 101)[table["id"]] * (table["time"] > 4.5)
    fit = fit_by(table, "ml")
    assert fit.summary().at["factor_sd[A.knot]", "estimate"] > 9
    assert "degenerate" in worlds.topics(fit) and "'linear'" not in " ".join(fit.warnings)
    mode = fit_by(table, "map")  # The prior costs that jump far less than it gains.
    assert "degenerate" in worlds.topics(mode) and mode.minus2ll < fit_by(table, "ml", "fixed_knot").minus2ll
    assert "'exact_knot' or 'fixed_knot'" in " ".join(mode.warnings)
    assert fit_by(table, "map", "exact_knot").summary().at["factor_sd[A.knot]", "estimate"] < 9


def test_a_rival_is_judged_by_how_much_lower_it_is():
    fit = fit_by(two_knots(np.random.default_rng(11)), "ml", "fixed_knot")
    rival = fit._record.rivals[0]
    for deficit, words in [(3.0, "fits about as well"), (30.0, "fits worse")]:
        text = " ".join(internals.fit_of(replace(fit._record, rivals=[rival._replace(deficit=deficit)])).warnings)
        assert words in text and f"its log density is {deficit} lower" in text and "Uniform" not in text
    assert "about as well" not in text


@worlds.needs_shared
def test_ml_finds_the_proper_mode_beside_a_degenerate_one():
    data = pb.read_data(worlds.SHARED / "inputs" / "ml_knot_sd_runs_off.csv", "y", "t", "id")
    ml, mode = (worlds.quick(worlds.named(data), method) for method in ("ml", "map"))
    assert ml.minus2ll < mode.minus2ll and ml.summary().at["factor_sd[y.knot]", "estimate"] < 5
    assert "'linear'" not in " ".join(ml.warnings)


@pytest.mark.slow
@pytest.mark.parametrize("method", METHODS)
def test_three_waves_cannot_identify_a_knot(method):
    """Times that only jitter around three waves pass the count of distinct times."""
    fit = fit_by(one_outcome([100, 5, 2, 4], times=[0, 4, 8], jitter=0.01, n=100), method)
    assert any("visits" in text for text in fit.warnings)


@pytest.mark.parametrize("method", ["map", "ml"])
def test_an_intercept_that_overflows_is_reported(method):
    table = worlds.frame(["jenss_bayley"], 100)
    fit = fit_by(table.assign(time=table["time"] + 2010), method, "jenss_bayley")
    assert any("time_origin" in text for text in fit.warnings)


def test_ml_comes_back_from_the_ridge_of_no_slope_change_and_endless_knot_variance():
    (condition,) = pb.study.conditions("n200-w10-diff-s2-r-0.3-e1")
    data = pb.read_data(condition.simulate(seeds(0, condition.name, 18)[0]), ["Y", "Z"], "time", "id")
    full, reduced = (worlds.quick(worlds.named(data, curve)) for curve in ("random_knot", "fixed_knot"))
    assert full.minus2ll < reduced.minus2ll
    assert full.summary().at["slope_change[Z]", "estimate"] == pytest.approx(-1.6, abs=0.3)
