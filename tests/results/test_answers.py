"""People, predictions, questions about knots, diagnoses and printed fits."""

import numpy as np
import pandas as pd
import pytest

import bayes_pblsgm as pb
from tests import dense, worlds

FULL = ["random_knot"] * 2


def coverage(table, truth):
    return ((table["lower"].to_numpy() < truth) & (truth < table["upper"].to_numpy())).mean()


@pytest.mark.parametrize("method", ["nuts", "map", "ml"])
def test_peoples_intervals_cover_their_true_factors(full_frame, method):
    """On data that follow the linearised model itself. Under the exact one, its intervals are a little narrow."""
    frame, (means, _, _) = full_frame.copy(), worlds.population(FULL)
    for name, mean in means.items():
        own, t = frame.filter(like=f"true.{name}").to_numpy(), frame["time"].to_numpy()
        exact = own[:, 0] + own[:, 1] * np.minimum(t, own[:, 3]) + own[:, 2] * np.maximum(t - own[:, 3], 0)
        frame[name] += (dense.loadings("random_knot", t, mean) * (own - [0, 0, 0, mean[3]])).sum(axis=1) - exact
    model = worlds.named(worlds.read(frame))
    fit = worlds.sample(model, draws=250) if method == "nuts" else worlds.quick(model, method)
    table = fit.people().query("factor != 'knot_time'")
    assert list(table["factor"][:5]) == ["intercept", "slope1", "slope2", "knot", "intercept"]
    assert 0.92 < coverage(table, frame.groupby("id").first().filter(like="true.").to_numpy().ravel()) < 0.97


def test_peoples_exact_knots_are_covered(exact_fit, exact_frame):
    table = exact_fit.people().query("factor != 'knot_time'")
    assert 0.92 < coverage(table, exact_frame.groupby("id").first().filter(like="true.").to_numpy().ravel()) < 0.98


def test_the_time_origin_moves_knots_but_not_predictions(full_fits, full_frame):
    base = full_fits["map"]
    moved = worlds.quick(worlds.named(worlds.read(full_frame, time_origin=2)), "map")
    own = moved.people(7).set_index(["outcome", "factor"])["estimate"]
    assert own["A", "knot_time"] == pytest.approx(own["A", "knot"] + 2)
    assert own["A", "knot_time"] == pytest.approx(base.people(7)["estimate"][3], abs=0.01)
    pd.testing.assert_frame_equal(moved.predict([1, 8]), base.predict([1, 8]), atol=0.01)


@pytest.mark.parametrize("curve", ["random_knot", "exact_knot"])
def test_the_population_curve_is_the_average_of_simulated_people(full_fits, exact_fit, curve):
    fit, times = exact_fit if curve == "exact_knot" else full_fits["nuts"], np.array([0.0, 3.0, 3.5, 4.0, 9.0])
    curves = []
    for draw in range(0, 400, 2):
        mean, psi, theta, _ = dense.values_at(fit, draw % 4, draw)
        psi = psi * (curve == "exact_knot")  # The linearised model's average person is its mean.
        people = pb.simulate(mean, psi, theta, times, n_people=1000, random_seed=draw)
        curves.append(people.groupby("time")["A"].mean())
    found = fit.predict(times).query("outcome == 'A'")
    assert (np.abs(found["estimate"] - np.mean(curves, axis=0)) < 0.25 * found["sd"]).all()


def test_new_people_are_predicted_from_their_first_visits(full_fits):
    table = worlds.frame(FULL, 200, seed=9, jitter=0)
    found = full_fits["nuts"].predict([9], people=table.query("time < 7"), noise=True)
    assert 0.91 < coverage(found, table.query("time == 9")[["A", "B"]].to_numpy().ravel()) < 0.98
    anybody = full_fits["nuts"].predict([9], noise=True)
    assert found["sd"].max() < anybody["sd"].min() / 2
    assert 0.91 < coverage(anybody[:1], worlds.frame(FULL, 5000, 9, times=[9], jitter=0)["A"].to_numpy()) < 0.99


def test_a_known_person_is_predicted_as_the_same_new_person(covariate_fit, covariate_frame):
    known = covariate_fit.predict([1, 5], people=[12])
    pd.testing.assert_frame_equal(known, covariate_fit.predict([1, 5], people=covariate_frame.query("id == 12")))


def test_residuals_are_smaller_than_the_noise(full_fits):
    table = full_fits["map"].residuals()
    assert len(table) == 6000 and abs(table["residual"].mean()) < 0.03
    # Each person's ten values pay for between three and four factors.
    assert 0.6 < table["residual"].var() < 0.75


def test_knot_order(full_fits):
    fit = full_fits["nuts"]
    means = fit.idata.posterior["factor_mean"]
    gap = (means.sel(mean="B.knot") - means.sel(mean="A.knot")).values
    table = fit.knot_order()
    assert table.loc["B.knot - A.knot", ["estimate", "sd", "p_positive"]].tolist() == pytest.approx(
        [gap.mean(), gap.std(ddof=1), 1]
    )
    people = worlds.frame(FULL, 20000, times=[0])
    share = table.loc["share with A first"]
    assert share["lower"] < (people["true.A.knot"] < people["true.B.knot"]).mean() < share["upper"]


def test_regressions_equal_least_squares_on_the_population(full_fits):
    fit = full_fits["map"]
    people = np.random.default_rng(0).multivariate_normal(np.zeros(8), fit._record.point["factor_cov"], 400_000)
    weights, error = np.linalg.lstsq(people[:, :4], people[:, 7])[:2]
    table = fit.regress("B", on="A").filter(like="B.knot", axis=0)
    np.testing.assert_allclose(table["estimate"], [*weights, 1 - error[0] / (people[:, 7] ** 2).sum()], atol=0.005)


def test_a_sound_fit_raises_no_alarm_and_a_leaning_one_does(full_fits):
    diagnosis = full_fits["nuts"].diagnose()
    assert {item.topic for item in diagnosis} >= {"convergence", "knot", "prior", "power-scaling", "linearisation"}
    assert not [item for item in diagnosis if item.level == "warning"]
    priors = {"factor_sd[A.knot]": pb.HalfNormal(0.03), "knot_corr": pb.LKJ(30)}
    leaning = worlds.sample(worlds.named(full_fits["nuts"].data, priors=priors), draws=200)
    notes = {item.topic: item.text for item in leaning.diagnose() if item.level == "note"}
    assert "factor_sd[A.knot]" in notes["power-scaling"]
    assert "factor_corr[A.knot, B.knot]" in notes["prior"]


def test_a_printed_fit_leads_with_the_knots(full_fits):
    fit = full_fits["nuts"]
    text = str(fit)
    order = ["300 people", "A: mean knot", "B: SD of knots", "knot covariance", "knot correlation", "level at the knot"]
    assert sorted(order, key=text.index) == order and "P(>0)" in text and "change of slope" in text
    assert f"{fit.summary().at['factor_mean[A.knot]', 'estimate']:.3f}" in text


def test_names_stay_text_in_every_format(full_frame):
    name = "<b>&_$x|%"
    data = pb.read_data(full_frame.rename(columns={"A": name}), [name], "time", "id")
    fit = worlds.quick(worlds.named(data, "linear"))
    assert "<b>&" not in fit._repr_html_() and "&lt;b&gt;&amp;" in fit._repr_html_()
    table = fit.summary()[:1]
    assert r"Mean of \<b\>\&\_\$x\|% intercept |" in pb.format_table(table)
    assert r"factor\_mean{[}$<$b$>$\&\_\$x\textbar{}\%.intercept{]} &" in pb.format_table(table, "latex", words=False)


@pytest.mark.parametrize(
    ("ask", "message"),
    [
        (lambda fit: fit.predict(["soon"]), "Times must be"),
        (lambda fit: fit.predict([1], people=["nobody"]), "nobody"),
        (lambda fit: fit.summary(95), "prob"),
        (lambda fit: fit.regress("A", "C"), "Unknown outcome or growth factor 'C'"),
        (lambda fit: fit.groups("sex"), "Unknown covariate"),
        (lambda fit: fit.profile("A"), "fit_ml"),
    ],
)
def test_bad_questions_are_errors(full_fits, ask, message):
    with pytest.raises(pb.InputError, match=message):
        ask(full_fits["map"])
