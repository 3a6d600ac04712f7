from math import nan, sqrt

import pytest

from bayes_pblsgm.study.performance import cell_metrics
from bayes_pblsgm.study.replication import is_improper


def fitted(estimate, lower, upper, **flags):
    usual = {"seconds": 1.0, "converged": True, "boundary": False, "improper": False}
    return usual | flags | {"rows": {"x": [estimate, 1.0, lower, upper]}}


FOUR = [fitted(1, -1, 3), fitted(2, 1, 3), fitted(3, 2.5, 4), fitted(6, 1, 7)]


def row(results, truth):
    return cell_metrics(dict(enumerate(results)), truth).iloc[0].to_dict()


def test_metrics_by_hand():
    # The relative errors are -1/2, 0, 1/2 and 2. Their squares have the mean 9/8 and the variance 59/16.
    expected = {
        "bias": 0.5,
        "bias_mcse": sqrt(14 / 3) / 2 / 2,
        "empirical_se": sqrt(14 / 3),
        "empirical_se_mcse": sqrt(14 / 3) / sqrt(6),
        "rmse": sqrt(9 / 8),
        "rmse_mcse": sqrt(59 / 16 / 4) / (2 * sqrt(9 / 8)),
        "coverage": 0.75,
        "coverage_mcse": sqrt(3) / 8,
        "power": 0.75,
        "power_mcse": sqrt(3) / 8,
    }
    found = row(FOUR, {"x": 2})
    assert found["relative"]
    assert {name: found[name] for name in expected} == pytest.approx(expected)


def test_a_truth_of_zero_gives_absolute_figures():
    found = row(FOUR, {"x": 0})
    assert not found["relative"]
    assert [found["bias"], found["rmse"], found["coverage"]] == pytest.approx([3, sqrt(12.5), 0.25])


def test_shrinking_a_negative_truth_is_a_negative_bias():
    found = row([fitted(-1, -3, -0.5)] * 2, {"x": -2})
    assert [found["bias"], found["rmse"], found["power"]] == [-0.5, 0.5, 1]


def test_a_parameter_that_the_population_lacks_has_only_a_spread():
    found = row(FOUR, {})
    assert [found["bias"], found["coverage"]] == pytest.approx([nan, nan], nan_ok=True)
    assert found["empirical_se"] == pytest.approx(sqrt(14 / 3))


def test_every_replication_is_accounted_for():
    results = [
        fitted(1, 0, 3, converged=False),
        fitted(3, nan, nan, boundary=True),
        fitted(nan, nan, nan, boundary=True, improper=True),
        {"error": "LinAlgError: singular"},
    ]
    counts = {"replications": 4, "n_failed": 1, "n_not_converged": 1, "n_boundary": 2, "n_improper": 1}
    expected = counts | {"n_estimates": 2, "n_intervals": 1, "coverage": 0.5, "error": "LinAlgError: singular"}
    found = row(results, {"x": 2})
    assert {name: found[name] for name in expected} == expected


@pytest.mark.parametrize(
    ("variance", "covariance", "correlation", "improper"),
    [(1, 1, 0.5, False), (1, -2, -1, False), (0, 0, nan, False), (-1, 0, 0, True), (1, 3, 1, True), (1, 1, -2, True)],
)
def test_improper_solutions(variance, covariance, correlation, improper):
    estimates = {
        "factor_cov[a, a]": 4,
        "factor_cov[a, b, c]": covariance,
        "factor_cov[b, c, b, c]": variance,
        "factor_corr[a, b, c]": correlation,
    }
    assert is_improper(estimates) is improper
