"""Autocorrelation and changing SDs, from fitting to every answer."""

import json
import re
from functools import cache

import numpy as np
import pandas as pd
import pymc as pm
import pytensor
import pytest

import bayes_pblsgm as pb
from bayes_pblsgm.cli import main
from bayes_pblsgm.html_report.parts import describe_methods
from bayes_pblsgm.kernel.serial.forecast import forecast, surprises
from bayes_pblsgm.model.stated.serial_values import stated_serial
from tests import dense, worlds

BOTH, CURVES = ["ar1", "changing"], ["fixed_knot", "linear"]
SERIAL = {
    "residual_autocorr": {"A": {1: 0.6}, "B": {1: 0.3}},
    "residual_sd_at": {"A": {0: 0.6, 4.5: 1.5, 9: 0.9}, "B": {0: 1, 9: 2}},
}
PYTHON = pytensor.compile.Mode(linker="py", optimizer="fast_compile")


@cache
def serial_frame():
    table = worlds.frame(CURVES, 250, 1, **SERIAL)
    return table.assign(B=table["B"].mask(np.random.default_rng(0).random(len(table)) < 0.1))


@cache
def serial_fit(method):
    model = worlds.named(worlds.read(serial_frame()), CURVES, residuals=BOTH)
    return worlds.sample(model, chains=2, draws=300) if method == "nuts" else worlds.quick(model, method)


def true_sd(outcome, time):
    given = SERIAL["residual_sd_at"][outcome]
    return np.exp(dense.CubicSpline(list(given), np.log(list(given.values())), bc_type="natural")(np.clip(time, 0, 9)))


@pytest.mark.parametrize("method", ["nuts", "map", "ml"])
def test_every_method_recovers_both_parts(method):
    fit = serial_fit(method)
    rows = fit.summary().filter(regex="^residual_(autocorr|sd_at)", axis=0)
    assert len(rows) == 10 and fit.n_parameters == 6 + 15 + 3 + 8
    for row, (estimate, sd) in rows[["estimate", "sd"]].iterrows():
        name, outcome, time = re.fullmatch(r"(\w+)\[(.), (.+)]", row).groups()
        truth = true_sd(outcome, float(time)) if name == "residual_sd_at" else SERIAL[name][outcome][float(time)]
        assert abs(estimate - truth) < 3.3 * sd < 0.4 * truth
    assert "residuals ar1 and changing" in str(fit) and "A: residual correlation at a gap of 1" in str(fit)


@pytest.mark.parametrize("method", ["map", "ml"])
def test_the_summarys_rows_give_the_fits_likelihood(method):
    fit = serial_fit(method)
    values, serial = dense.values_at_mode(fit)
    found = worlds.named(fit.data, CURVES, residuals=BOTH).log_likelihood(*values, **serial)
    assert fit.minus2ll == pytest.approx(-2 * found.sum(), abs=1e-6)
    assert fit.minus2ll == pytest.approx(-2 * dense.log_likelihood(fit.data, CURVES, *values, **serial).sum(), abs=1e-5)


def test_the_answers_do_not_depend_on_the_unit_of_time():
    days = worlds.read(serial_frame().assign(time=lambda x: 100 * x["time"] + 5000), time_origin=5000)
    other, fit = worlds.quick(worlds.named(days, CURVES, residuals=BOTH), "map"), serial_fit("map")
    assert other.minus2ll == pytest.approx(fit.minus2ll, abs=0.01)
    found = other.summary().at["residual_autocorr[A, 100]", "estimate"]
    assert found == pytest.approx(fit.summary().at["residual_autocorr[A, 1]", "estimate"], abs=1e-3)


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("correlation", [0, 0.1])
def test_maximum_likelihood_is_not_trapped_at_no_autocorrelation(seed, correlation):
    data = worlds.read(worlds.frame(["linear"], 80, seed, residual_autocorr={"A": {1: correlation}}))
    model = worlds.named(data, "linear", residuals="ar1")
    fit, plain = worlds.quick(model), worlds.quick(worlds.named(data, "linear"))
    values = dense.values_at_mode(plain)[0]
    others = [-2 * model.log_likelihood(*values, residual_autocorr={"A": {1: x}}).sum() for x in (0, 0.01, 0.05, 0.1)]
    assert fit.minus2ll < min(others) + 0.01 and not fit.warnings
    at_zero = fit.summary().at["residual_autocorr[A, 1]", "estimate"] < 1e-3
    assert at_zero == ("which is its boundary" in str(fit).replace("\n  ", " "))


def test_repeats_at_one_time_get_a_correlation_of_their_own():
    times = np.repeat(np.arange(6.0), 2)
    table = worlds.frame(["linear"], 300, times=times, jitter=0, residual_autocorr={"A": {0: 0.7, 1: 0.35}})
    fit = worlds.quick(worlds.named(worlds.read(table), "linear", residuals="ar1"))
    rows = fit.summary().loc[["residual_autocorr[A, 0]", "residual_autocorr[A, 1]"]]
    assert (abs(rows["estimate"] - [0.7, 0.35]) < 3 * rows["sd"]).all() and (rows["sd"] < 0.1).all()
    with pytest.raises(pb.InputError, match="a correlation at the gap 0 too"):
        worlds.frame(["linear"], 30, times=times, jitter=0, residual_autocorr={"A": {1: 0.35}})


@pytest.mark.parametrize("autocorr", [{1: 0.6}, {0: 0.8, 1: 0.5}])
def test_forecasts_and_surprises_equal_the_dense_ones(autocorr):
    rng, (serial, parameters) = np.random.default_rng(0), stated_serial("A", np.eye(1), {"A": autocorr}, None)
    times, wanted = np.array([2.0, np.nan, 0.5, 3.0, 2.0 + (0 not in autocorr) / 4]), np.array([-1, 0.5, 1, 2.1, 9])
    residuals, seen = rng.normal(size=5) + 0 * times, np.argsort(times, kind="stable")[:-1]
    given = parameters[None], times[None, :, None], residuals[None, None, :, None]
    every, share = np.append(times[seen], wanted), autocorr.get(0, 1)
    covariance = share * (autocorr[1] / share) ** np.abs(every[:, None] - every) + (1 - share) * np.eye(9)
    gain = np.linalg.solve(covariance[:4, :4], covariance[:4, 4:]).T
    mean, variance = forecast(serial, *given, wanted)
    np.testing.assert_allclose(mean.ravel(), gain @ residuals[seen], atol=1e-9)
    np.testing.assert_allclose(variance.ravel(), np.diag(covariance[4:, 4:] - gain @ covariance[:4, 4:]), atol=1e-9)
    whitened = np.linalg.solve(np.linalg.cholesky(covariance[:4, :4]), residuals[seen])
    np.testing.assert_allclose(surprises(serial, *given).ravel()[seen], whitened)


def test_a_persons_next_value_has_the_dense_predictive_distribution():
    fit, later = serial_fit("ml"), 9.4
    (mean, psi, theta, _), serial = dense.values_at_mode(fit)
    found = fit.predict([later], people="7", noise=True).set_index("outcome").loc["A"]
    visits = serial_frame().query("id == 7")
    data = worlds.read(pd.concat([serial_frame(), visits[:1].assign(time=later, B=np.nan)]))
    y, expected, z, noise = dense.system(data, 6, CURVES, dense.person_means(data, 6, mean, None), theta, serial=serial)
    precision, new = np.linalg.inv(z @ psi @ z.T + noise), len(visits)
    centre, sd = y[new] - precision[new] @ (y - expected) / precision[new, new], precision[new, new] ** -0.5
    assert found["estimate"] == pytest.approx(centre, abs=0.15 * sd) and found["sd"] == pytest.approx(sd, rel=0.1)


def second_differences(values):
    """Of outcome B, whose lines they remove: their first and last SD, and the correlation of two neighbours."""
    change = np.diff(values[..., 1], 2).reshape(-1, 8)
    change = change[~np.isnan(change).any(axis=1)]
    return np.append(change.std(axis=0)[[0, -1]], np.corrcoef(change[:, 3], change[:, 4])[0, 1])


def test_predictive_data_have_the_fitted_residuals():
    table = worlds.frame(
        ["linear"] * 2, 400, jitter=0, residual_autocorr={"B": {1: 0.8}}, residual_sd_at={"B": {0: 1, 9: 3}}
    )
    model = worlds.named(worlds.read(table), "linear", residuals=BOTH, sd_flexibility=1)
    replicated = worlds.quick(model, "map").add_groups("posterior_predictive", draws=20)["posterior_predictive"]["y"]
    np.testing.assert_allclose(second_differences(replicated.values), second_differences(model.data.values), rtol=0.2)
    point = {"mean": [0, 0, 0, 0, 0, 0, np.log(4), np.log(3) / 9 * np.std(range(10))], "sd": np.ones(6)}
    held = pm.do(model.pymc_model, point | {"partial_corr": np.full(7, 0.5)})
    drawn = second_differences(pm.draw(held["y"], 10, random_seed=0, mode=PYTHON))
    expected = second_differences(replicated.values)
    assert [drawn[1] / drawn[0], drawn[2]] == pytest.approx([expected[1] / expected[0], expected[2]], rel=0.15)


def test_standardised_residuals_are_even_and_unrelated():
    table = serial_fit("map").residuals().query("outcome == 'B' and time > 0.5")
    late = table["time"] > 5

    def ratio(column):
        return table.loc[late, column].std() / table.loc[~late, column].std()

    assert ratio("residual") > 1.2 and ratio("standardised") == pytest.approx(1, abs=0.1)
    # Fitting a person's curve leaves even independent residuals with a negative correlation.
    independent = worlds.quick(worlds.named(worlds.read(worlds.frame(CURVES, 250, 1)), CURVES), "map")
    expected, own = (fit.residuals().query("outcome == 'A'") for fit in (independent, serial_fit("map")))
    assert own["residual"].autocorr() > 0.2
    assert 0 > own["standardised"].autocorr() > expected["residual"].autocorr()


@pytest.mark.parametrize("method", ["nuts", "ml"])
def test_a_saved_fit_opens_whole(method, tmp_path):
    check_saving(serial_fit(method), tmp_path)


def check_saving(fit, tmp_path):
    fit.save(tmp_path / "fit.nc")
    loaded = pb.load(tmp_path / "fit.nc")
    pd.testing.assert_frame_equal(loaded.summary(), fit.summary())
    pd.testing.assert_frame_equal(*(x.predict([1, 8], people="3", noise=True) for x in (loaded, fit)))
    assert str(loaded) == str(fit) and dict(loaded.priors) == dict(fit.priors)


@pytest.mark.parametrize("truth", ["linear", "quadratic"])
def test_residuals_that_stand_in_for_a_missing_shape_are_named_and_never_advised(truth):
    table = worlds.frame([truth], residual_autocorr={"A": {1: 0.9}}, residual_sd_at={"A": {0: 1, 9: 2}})
    both, cured = (worlds.quick(worlds.named(worlds.read(table), "linear", residuals=x)) for x in (BOTH, None))
    missed = abs(both.predict([4.5])["estimate"].item() - table["A"].mean()) > 3
    assert missed == ("offset" in worlds.topics(both)) == (truth == "quadratic")
    with worlds.quietly():
        cured.robustness()
    assert "offset" not in worlds.topics(cured) and not (missed and "ar1" in " ".join(cured.warnings))


def test_the_methods_paragraph_says_what_the_residuals_were():
    text = describe_methods(serial_fit("nuts"))
    assert "autoregression" in text and "natural cubic spline" in text and "independent over time" not in text


def test_priors_on_the_residuals_can_be_set():
    priors = {"autocorr_logit[A]": pb.Normal(0, 0.001), "log_sd_change[B, 1]": pb.Normal(0, 0.001)}
    fit = worlds.quick(
        worlds.named(serial_fit("map").data, CURVES, residuals=BOTH, sd_flexibility=1, priors=priors), "map"
    )
    assert fit.summary().at["residual_autocorr[A, 1]", "estimate"] == pytest.approx(0.5, abs=0.002)
    assert np.ptp(np.log(fit.summary()["estimate"].filter(like="residual_sd_at[B"))) < 0.01


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"residuals": "ar2"}, "Choose 'auto', 'independent', 'ar1', 'changing'"),
        ({"residuals": ["independent", "ar1"]}, "Unknown residuals 'independent'"),
        ({"residuals": "ar1", "sd_flexibility": 2}, "needs residuals"),
        ({"residuals": "changing", "sd_flexibility": 0}, "from 1, for log-linear"),
        ({"residuals": "changing", "sd_flexibility": 4}, "too few distinct times for sd_flexibility=4. Use 3"),
    ],
)
def test_options_that_cannot_work_are_refused(options, message):
    with pytest.raises(pb.InputError, match=message):
        worlds.named(worlds.read(worlds.frame(["linear"], 20, times=range(4), jitter=0)), "linear", **options)


@pytest.mark.parametrize(
    ("stated", "message"),
    [
        ({}, "It has 'ar1'"),
        ({"residual_autocorr": 0.5}, "maps an outcome"),
        ({"residual_autocorr": {"A": 0.5}}, "maps an outcome"),
        ({"residual_autocorr": {"Z": {1: 0.5}}}, "names 'Z'"),
        ({"residual_autocorr": {"A": {1: -0.5}}}, "from 0 to below 1"),
        ({"residual_autocorr": {"A": {1: 0.5}}, "residual_sd_at": {"A": {1: 2}}}, "two times or more"),
    ],
)
def test_impossible_values_are_refused(stated, message):
    model = worlds.named(worlds.read(worlds.frame(["linear"], 20)), "linear", residuals="ar1")
    with pytest.raises(pb.InputError, match=message):
        model.log_likelihood(*worlds.population(["linear"]), **stated)


def test_visits_that_autocorrelation_cannot_link_are_refused():
    table = worlds.frame(["linear"] * 2, 20)
    with pytest.raises(pb.InputError, match="different orders for person 1"):
        worlds.named(
            worlds.read(table.assign(back=-table["time"] / 2), time=["time", "back"]), "linear", residuals="ar1"
        )
    with worlds.quietly(), pytest.raises(pb.InputError, match="two values of A at one time"):
        serial_fit("ml").people(pd.DataFrame({"id": 1, "time": [2, 2], "A": [100, 101]}))


def test_the_commands_take_the_residuals(tmp_path):
    serial_frame()[:600].to_csv(tmp_path / "data.csv", index=False)
    given = [str(tmp_path / "data.csv"), "--outcomes", "B", "--time", "time", "--id", "id", "--method", "ml"]
    given += ["--residuals", "ar1", "changing", "--sd-flexibility", "1"]
    assert main(["fit", *given, "--curves", "linear", "--no-report", "--out", str(tmp_path / "fit")]) == 0
    facts = json.loads((tmp_path / "fit/fit.json").read_text())
    assert facts["residuals"] == BOTH and facts["n_parameters"] == 8
    assert main(["compare", *given, "--out", str(tmp_path / "pool")]) == 0
    assert pd.read_csv(tmp_path / "pool/comparison.csv").at[0, "minus2ll"] == pytest.approx(facts["minus2ll"])


@pytest.mark.slow
def test_a_study_measures_the_residuals_at_the_conditions_own_times(tmp_path):
    mean, psi, theta = worlds.population(["linear"])
    stated = {"residual_autocorr": {"A": {"2": 0.25}}, "residual_sd_at": {"A": {1: 1, 7: 2}}}
    condition = pb.study.Condition(
        "c", mean=mean, factor_cov=psi, residual_cov=theta, times=range(1, 8), n_people=400, curves="linear", **stated
    )
    options = {"replications": 4, "curves": "linear", "workers": 0, "progressbar": False}
    table = pb.study.run(condition, tmp_path, residuals=BOTH, **options).set_index("parameter")
    rows = table.loc[["residual_autocorr[A, 2]", "residual_sd_at[A, 1]", "residual_sd_at[A, 7]"]]
    assert rows["truth"].tolist() == [0.25, 1, 2] and (rows["bias"].abs() < 0.3).all()
    with pytest.raises(pb.InputError, match="other settings"):
        pb.study.run(condition, tmp_path, **options)
    capped = pb.study.Condition(**vars(condition) | {"name": "capped", "ceiling": 120})
    assert capped.simulate(0)["A"].max() == 120
    table = pb.study.run(capped, tmp_path / "capped", residuals=BOTH, **options).set_index("parameter")
    assert abs(table.at["factor_mean[A.slope]", "bias"]) < 0.1
