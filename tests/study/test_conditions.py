import json
from dataclasses import asdict, replace

import numpy as np
import pytest
from scipy.optimize import minimize
from scipy.stats import zscore

from bayes_pblsgm import InputError, study
from bayes_pblsgm.example.make import ages


def test_sets_and_patterns():
    sizes = {"article": 108, "corners": 8, "ecls": 2, "dropout": 2, "n200-w10-*": 36, "*-r0-*": 36}
    assert {choice: len(study.conditions(choice)) for choice in sizes} == sizes
    assert len(study.conditions(["corners", "article"])) == 108
    assert {condition.name for condition in study.conditions("corners")} == {
        f"n{n}-{waves}-s1-r+0.3-e{noise}" for n in (200, 500) for waves in ("w6-same", "w10-diff") for noise in (1, 2)
    }


def test_a_condition_of_the_article():
    (condition,) = study.conditions("n500-w10-diff-s2-r-0.3-e2")
    assert condition.mean == {"Y": [100, 4.4, 2, 3.5], "Z": [100, 3.6, 2, 5.5]}
    expected = {
        "factor_cov[Y.intercept, Y.intercept]": 25,
        "factor_cov[Z.intercept, Z.knot]": 0.45,
        "factor_cov[Y.knot, Z.knot]": -0.027,
        "factor_corr[Y.slope1, Z.knot]": -0.3,
        "factor_sd[Z.knot]": 0.3,
        "residual_cov[Y, Z]": 0.6,
    }
    assert {row: condition.truth[row] for row in expected} == pytest.approx(expected)
    offsets = condition.simulate(1)["time"].to_numpy().reshape(500, 10) - np.arange(10)
    assert 0.24 < np.abs(offsets).max() <= 0.25


def test_every_population_is_positive_definite():
    populations = [own for condition in study.conditions("*") for own in condition.by_class or [condition]]
    assert min(np.linalg.eigvalsh(population.factor_cov)[0] for population in populations) > 0


@pytest.mark.parametrize("times", [range(6), [5, 0, 3, 1, 2, 4]])
def test_people_who_drop_out_stay_away(small, times):
    whole = replace(small, n_people=5000, times=times)
    everything, kept = whole.simulate(0), replace(whole, dropout=0.2).simulate(0)
    assert len(kept.merge(everything)) == len(kept)
    waves = kept["time"].round().groupby(kept["id"])
    assert (waves.max() == waves.size() - 1).all()
    np.testing.assert_allclose(kept["time"].round().value_counts().sort_index() / 5000, 0.8 ** np.arange(6), atol=0.025)


def test_dropout_has_the_stated_odds(small):
    frame = replace(small, n_people=20_000, dropout=0.2, dropout_by={"A": -0.7}).simulate(0)
    frame = frame.assign(left=frame["id"].diff(-1) != 0, wave=frame["time"].round()).query("wave < 5")
    score = frame.groupby("wave")["A"].transform(zscore).to_numpy()
    signs = np.where(frame["left"], -1, 1)
    fitted = minimize(lambda x: np.logaddexp(0, signs * (x[0] + x[1] * score)).mean(), [0, 0]).x
    np.testing.assert_allclose(fitted, [np.log(0.2 / 0.8), -0.7], atol=0.04)


def test_everybody_may_leave(small):
    assert len(replace(small, dropout=1 - 1e-12, dropout_by={"A": 1}).simulate(0)) == small.n_people


def test_a_third_leave_the_built_in_studies():
    (condition,) = study.conditions("dropout-n500-sd8")
    visits = replace(condition, n_people=5000).simulate(0).groupby("id").size()
    assert (visits < len(condition.times)).mean() == pytest.approx(1 / 3, abs=0.03)


def test_classes_drop_out_too():
    (whole,) = study.conditions("some-never-turn")
    condition = replace(whole, dropout=0.3)
    visits = condition.simulate(0).groupby(["true.class", "id"]).size().groupby("true.class").mean()
    np.testing.assert_allclose(visits, [(1 - 0.7**10) / 0.3] * 2, atol=0.6)
    assert study.Condition(**json.loads(json.dumps(asdict(condition)))) == condition


def test_ecls_conditions_have_the_examples_ages():
    (condition,) = study.conditions("ecls-n500-sd8")
    np.testing.assert_allclose(condition.simulate(3)["time"], ages(500, np.random.default_rng(3)).ravel())
    rows = ["factor_sd[R.knot]", "factor_sd[M.knot]", "factor_corr[R.knot, M.knot]"]
    assert [condition.truth[row] for row in rows] == pytest.approx([8, 8, 0.4])


def test_a_fixed_knot_has_no_variance_and_no_correlation(small):
    truth = replace(small, curves="fixed_knot", factor_cov=np.eye(3)).truth
    assert truth["factor_sd[A.knot]"] == 0
    assert "factor_corr[A.slope1, A.knot]" not in truth


def test_conditions_from_json(small, tmp_path):
    path = tmp_path / "own.json"
    path.write_text(json.dumps([asdict(small)]))
    assert study.conditions(str(path)) == [small]


@pytest.mark.parametrize(
    ("text", "cause"),
    [("{", "Cannot read"), ("[1]", "JSON object"), ('{"name": "a"}', "lacks mean"), ('{"n": 1}', "unknown keys")],
)
def test_bad_json(text, cause, tmp_path):
    path = tmp_path / "own.json"
    path.write_text(text)
    with pytest.raises(InputError, match=cause):
        study.conditions(path)


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"name": ""}, "name"),
        ({"n_people": 20.5}, "n_people"),
        ({"jitter": -1}, "jitter"),
        ({"times": [0, "a"]}, "times"),
        ({"mean": [1, 2]}, "mean must map"),
        ({"factor_cov": np.eye(3)}, "'small': factor_cov has the shape"),
        ({"curves": "cubic"}, "Unknown curve"),
        ({"dropout": 30}, "chance of leaving"),
        ({"dropout": float("nan")}, "chance of leaving"),
        ({"dropout": 0.1, "dropout_by": {"B": 1}}, r"some of \['A'\]"),
        ({"dropout": 0.1, "dropout_by": {"A": "low"}}, "a number each"),
        ({"dropout_by": {"A": 1}}, "needs a dropout"),
    ],
)
def test_bad_conditions(small, change, cause):
    with pytest.raises(InputError, match=cause):
        replace(small, **change)


def test_bad_choices(small):
    with pytest.raises(InputError, match="No condition matches 'n300"):
        study.conditions("n300-*")
    with pytest.raises(InputError, match="Two different conditions"):
        study.conditions([small, replace(small, n_people=50)])
