import json
from dataclasses import asdict, replace

import numpy as np
import pytest

from bayes_pblsgm import InputError, study
from bayes_pblsgm.example.make import ages


def test_sets_and_patterns():
    sizes = {"article": 108, "corners": 8, "ecls": 2, "n200-w10-*": 36, "*-r0-*": 36}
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
    assert min(np.linalg.eigvalsh(condition.factor_cov)[0] for condition in study.conditions("*")) > 0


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
