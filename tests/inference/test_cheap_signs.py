"""A quick fit says when its knots need to be exact, without fitting them so."""

import numpy as np
import pandas as pd
import pytest

import bayes_pblsgm as pb
from tests import worlds

CURVES, SIMPLER = ["random_knot", "fixed_knot"], ("Try the curve 'fixed_knot'", "Try 'fixed_knot'", "simpler curve")


def people(knot=4.0, sd=0.5, *, jitter=0.0, sharing=1.0, effect=0.0, n=200, seed=0):
    """Visits at 0 to 8. Those who are not `sharing` them come at any time."""
    rng, values = np.random.default_rng(seed), worlds.population(["exact_knot"], sd)
    values[0]["A"][3] = knot
    times = np.arange(9) + rng.uniform(-1, 1, (n, 9)) * np.where(np.arange(n) < sharing * n, jitter, 0.5)[:, None]
    group = pd.DataFrame({"x": np.arange(n) % 2})
    return pb.simulate(*values, times, covariates=group, effect=[[0], [0], [0], [effect]], random_seed=rng)


def fit(table, curve, method="ml", **reading):
    return worlds.quick(worlds.named(worlds.read(table, **reading), curve), method)


def said(result, topic):
    (finding,) = (finding for finding in result._findings if finding.topic == topic)
    return finding


@pytest.mark.parametrize("method", ["ml", "map"])
@pytest.mark.parametrize("curve", CURVES)
@pytest.mark.parametrize("design", [{}, {"jitter": 0.05}, {"jitter": 0.12}, {"sharing": 0.4}, {"knot": 4.1}], ids=str)
def test_a_shared_visit_near_the_knot_is_a_warning(design, curve, method):
    result = fit(people(**design), curve, method)
    finding = said(result, "shared visit")
    assert finding.level == "warning" and "'exact_knot'" in finding.text
    assert not any(words in text for text in result.warnings for words in SIMPLER)
    assert "well identified" not in str(result._findings) and "loses little" not in str(result._findings)


@pytest.mark.parametrize("curve", CURVES)
@pytest.mark.parametrize("design", [{"knot": 4.5}, {"knot": 4.5, "jitter": 0.25}, {"sharing": 0}], ids=str)
def test_visits_that_are_far_from_the_knot_or_scattered_raise_no_alarm(design, curve):
    assert "shared visit" not in worlds.topics(fit(people(sd=0.3, **design), curve))


def test_a_few_people_do_not_share_a_visit_by_chance():
    fits = (fit(people(sharing=0, n=15, seed=seed), "fixed_knot") for seed in range(10))
    assert not any("shared visit" in worlds.topics(result) for result in fits)


@pytest.mark.parametrize(("knot", "warns"), [(4.0, True), (3.5, False)])
def test_it_is_the_knots_that_covariates_predict_that_count(knot, warns):
    """Two groups a whole gap apart: the mean knot is midway when theirs are on visits, and the reverse."""
    result = fit(people(knot, sd=0.3, effect=1.0), "fixed_knot", covariates=["x"])
    assert ("shared visit" in worlds.topics(result)) == warns


def test_the_visit_is_named_in_the_users_units_despite_gaps():
    table = people().sample(frac=0.85, random_state=0)
    result = fit(table.assign(time=60 + 12 * table["time"]), "fixed_knot", time_origin=60)
    assert "at about 48." in said(result, "shared visit").text


def test_an_unclear_spread_neither_silences_it_nor_sends_the_user_in_a_circle():
    table = people(sd=0)
    linearised, exact = (fit(table, curve) for curve in ("random_knot", "exact_knot"))
    assert "shared visit" in worlds.topics(linearised) and "knot variance" in worlds.topics(linearised, "note")
    assert "shared visit" not in worlds.topics(exact) and "Keep this curve" in said(exact, "knot variance").text
    assert not any(words in text for text in linearised.warnings + exact.warnings for words in SIMPLER)


def test_without_a_bend_there_is_no_knot_to_misplace():
    result = fit(worlds.frame(["linear"], 150, jitter=0), "fixed_knot")
    assert "slope change" in worlds.topics(result) and "exact_knot" not in str(result)


@worlds.needs_shared
@pytest.mark.parametrize("curve", CURVES)
def test_the_shared_example(curve):
    data = pb.read_data(worlds.SHARED / "inputs" / "shared_visit_at_knot.csv", "y", "t", "id")
    assert "shared visit" in worlds.topics(worlds.quick(worlds.named(data, curve)))


@pytest.mark.parametrize("method", ["ml", "map"])
def test_a_clearly_understated_spread_is_a_warning(method):
    wide, narrow = (fit(people(sd=sd, sharing=0), "random_knot", method) for sd in (1.2, 0.2))
    assert wide.summary().at["factor_sd[A.knot]", "upper"] < 1.2
    assert said(wide, "linearisation").level == "warning" and "'exact_knot'" in said(wide, "linearisation").text
    assert "linearisation" not in worlds.topics(narrow)


@worlds.needs_shared
def test_ecls_k_warns_of_both_spreads():
    data = pb.read_data(worlds.SHARED / "data" / "ecls_k.csv", ["R", "M"], "T", "ID", time_origin=60)
    text = " ".join(worlds.quick(worlds.named(data)).warnings)
    assert all(f"Fit the curve 'exact_knot' for {name}." in text for name in "RM") and "fixed_knot" not in text
