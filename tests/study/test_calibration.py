import numpy as np
import pandas as pd
import pytest
from scipy.special import ndtr

from bayes_pblsgm import InputError, study
from bayes_pblsgm.cli import main
from bayes_pblsgm.model.frames import from_original
from bayes_pblsgm.results.individuals import in_user_units, new_observations
from bayes_pblsgm.study import calibration, ranks

CURVES = ["random_knot", "fixed_knot", "exact_knot"]


@pytest.mark.parametrize("curve", CURVES)
def test_the_prior_does_not_depend_on_the_data(curve):
    frame = ranks.stand_in()
    rescaled = frame.assign(time=3 * frame["time"] - 2, Y=40 * frame["Y"] + 7, Z=frame["Z"] / 9)
    models = [ranks.fixed_model(data, curve) for data in (frame, rescaled)]
    first, second = (ranks.draw_truth(model, np.random.default_rng(0)) for model in models)
    for name in first:
        np.testing.assert_allclose(first[name], second[name], rtol=1e-6, atol=1e-8)


@pytest.mark.parametrize("curve", CURVES)
def test_data_come_from_the_model_that_is_fitted(curve):
    """Every person shares one set of times, so that the two generators' means and covariances compare."""
    rng, n, times = np.random.default_rng(0), 20_000, np.arange(ranks.WAVES, dtype=float)
    model = ranks.fixed_model(ranks.stand_in(), curve)
    truth, spec = dict(ranks.draw_truth(model, rng)), model._spec
    truth["factor_mean"][[3, 7]] = 3.1, 3.85  # Each has a wave on its ramp.
    if curve != "fixed_knot":
        truth["factor_cov"] = truth["factor_corr"] * np.outer(*[np.tile([1, 0.3, 0.3, 0.8], 2)] * 2)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(ranks, "JITTER", 0)
        ours = ranks.draw_data(truth, curve, n, rng)[ranks.OUTCOMES].to_numpy().reshape(n, -1)
    values = (truth[name] for name in ("factor_mean", "factor_cov", "residual_cov"))
    parameters = from_original(spec, *values, np.empty((8, 0))).take(None)
    visits = np.broadcast_to(times[:, None], (n, len(times), 2))
    theirs = in_user_units(spec, new_observations(spec, parameters, np.empty((n, 0)), visits, rng)).reshape(n, -1)
    # Five standard errors of a difference of means, and of covariances, in SD units.
    sd = theirs.std(axis=0)
    assert np.abs((ours.mean(axis=0) - theirs.mean(axis=0)) / sd).max() < 5 * np.sqrt(2 / n)
    assert np.abs((np.cov(ours.T) - np.cov(theirs.T)) / np.outer(sd, sd)).max() < 5 * np.sqrt(4 / n)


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
