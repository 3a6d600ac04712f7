from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy.special import ndtr

from bayes_pblsgm import InputError, study
from bayes_pblsgm.cli import main
from bayes_pblsgm.model.frames import from_original, to_original
from bayes_pblsgm.model.graph.variables import draw_prior
from bayes_pblsgm.model.model import Model
from bayes_pblsgm.results.individuals import in_user_units, new_observations
from bayes_pblsgm.study import calibration, ranks
from bayes_pblsgm.study.paths import PATHS
from bayes_pblsgm.study.store import Key
from tests import internals


def from_the_prior(path, rng):
    blank = path.blank(rng)
    return blank, ranks.draw_truth(path.model(blank, censored=False), rng)


@pytest.mark.parametrize("path", PATHS.values(), ids=PATHS)
def test_the_prior_does_not_depend_on_the_outcomes(path):
    blank = path.blank(np.random.default_rng(0))
    rescaled = blank.assign(**{name: 40.0 ** (1 - k) * blank[name] + 7 for k, name in enumerate(path.outcomes)})
    models = [path.model(frame, censored=False) for frame in (blank, rescaled)]
    first, second = (ranks.rows_of(ranks.draw_truth(own, np.random.default_rng(0))) for own in models)
    assert first == pytest.approx(second, rel=1e-6, abs=1e-8)


@pytest.mark.parametrize("name", ["random_knot", "fixed_knot", "exact_knot", "two_knots", "serial"])
def test_data_come_from_the_model_that_is_fitted(name):
    """Every person shares one set of times, so that the two generators' means and covariances compare."""
    rng, n, path = np.random.default_rng(0), 20_000, replace(PATHS[name], missing=0)
    priors = path.model(path.blank(rng)).priors
    spec, parameters = priors.spec, draw_prior(Model.single(priors), 1, rng).classes[0]
    values, times = to_original(spec, parameters.take(0)), np.arange(path.waves, dtype=float)
    if name in ("random_knot", "exact_knot"):
        values["factor_mean"][[3, 7]] = 3.1, 3.85  # Each has a wave on its ramp.
        values["factor_cov"] = values["factor_corr"] * np.outer(*[np.tile([1, 0.3, 0.3, 0.8], 2)] * 2)
        stated = (values[name] for name in ("factor_mean", "factor_cov", "residual_cov"))
        parameters = from_original(spec, *stated, np.empty((8, 0))).take(None)
    blank = replace(path, n_people=n).blank(rng).assign(time=np.tile(times, n))
    ours = ranks.draw_data(path, [ranks.Population(spec, values)], blank, rng)
    ours = ours[list(path.outcomes)].to_numpy().reshape(n, -1)
    visits = np.broadcast_to(times[:, None], (n, len(times), len(path.outcomes)))
    theirs = in_user_units(spec, new_observations(spec, parameters, np.empty((n, 0)), visits, rng)).reshape(n, -1)
    # Five standard errors of a difference of means, and of covariances, in SD units.
    sd = theirs.std(axis=0)
    assert np.abs((ours.mean(axis=0) - theirs.mean(axis=0)) / sd).max() < 5 * np.sqrt(2 / n)
    assert np.abs((np.cov(ours.T) - np.cov(theirs.T)) / np.outer(sd, sd)).max() < 5 * np.sqrt(4 / n)


@pytest.mark.parametrize("path", PATHS.values(), ids=PATHS)
def test_each_design_has_what_its_path_needs(path):
    blank, truth = from_the_prior(path, rng := np.random.default_rng(0))
    frame = ranks.draw_data(path, truth, blank, rng)
    model = path.model(frame)
    assert frame["time"].equals(blank["time"])
    assert frame.isna().any(axis=None) == bool(path.missing)
    assert [spec.censored for spec in internals.stated(model).mixture.classes] == [bool(path.limits)] * len(path.curves)
    assert [len(spec.curves[0].parameters) for spec in internals.stated(model).mixture.classes] == [
        len(x.arguments["mean"]["Y"]) for x in truth
    ]


def test_classes_of_one_curve_are_in_the_order_of_their_knots():
    model = PATHS["classes"].model(PATHS["classes"].blank(rng := np.random.default_rng(0)))
    rows = pd.DataFrame(ranks.rows_of(ranks.draw_truth(model, rng)) for _ in range(20))
    assert (rows["factor_mean[1, Y.knot]"] < rows["factor_mean[2, Y.knot]"]).all()


def test_classes_are_ranked():
    result = ranks.rank_truth(Key("prior", "classes", "nuts", 0), 0, {"draws": 30, "tune": 30, "chains": 2})
    found = result["ranks"]
    assert {"class_share[1]", "factor_mean[2, Y.knot]", "log_likelihood"} <= set(found)
    assert np.mean([0 < rank < ranks.RANKED_DRAWS for rank in found.values()]) > 0.7


def test_the_test_finds_a_shifted_and_a_narrow_posterior():
    z = np.random.default_rng(0).standard_normal((400, 3))
    pit = pd.DataFrame(ndtr(z * [1, 1, 1.6] + [0, 0.5, 0]), columns=["right", "shifted", "narrow"])
    flags = {"seconds": 1.0, "converged": True, "boundary": False, "improper": False}
    results = {i: flags | {"pit": row} for i, row in enumerate(pit.to_dict("records"))} | {400: {"error": "lost"}}
    table = calibration.uniformity({"random_knot": results})
    assert (table["p_adjusted"] < calibration.LEVEL).tolist() == [False, True, True]
    assert table["p_adjusted"][2] / table["p_spread"][2] == pytest.approx(6)
    assert set(table["n_failed"]) == {1}
    assert "2 of 3" in calibration.verdict(table)


def test_failing_everywhere_is_not_a_pass():
    table = calibration.uniformity({"random_knot": {0: {"error": "lost"}}})
    assert "Every fit failed" in calibration.verdict(table)


def test_the_command_resumes_and_plots(small, tmp_path):
    command = ["study", "--calibration", "--workers", "0", "--draws", "30", "--tune", "30", "--out", str(tmp_path)]
    assert main([*command, "--replications", "1"]) == 0
    first = calibration.read_calibration(tmp_path)["random_knot"][0]
    assert main([*command, "--replications", "2"]) == 0
    results = calibration.read_calibration(tmp_path)["random_knot"]
    assert list(results) == [0, 1] and results[0] == first
    assert {row: int(pit * (ranks.RANKED_DRAWS + 1)) for row, pit in first["pit"].items()} == first["ranks"]
    assert set(pd.read_csv(tmp_path / "calibration.csv")["quantity"]) == {
        *study.conditions()[0].truth,
        "log_likelihood",
    }
    assert (tmp_path / "ranks-random_knot.png").read_bytes().startswith(b"\x89PNG")
    with pytest.raises(InputError, match="kind was calibration"):
        study.run(small, tmp_path, workers=0)


@pytest.mark.parametrize(("options", "cause"), [({"curves": "linear"}, "no calibration"), ({"draws": 10}, "ranked")])
def test_bad_options(options, cause, tmp_path):
    with pytest.raises(InputError, match=cause):
        calibration.calibrate(tmp_path, workers=0, **options)
