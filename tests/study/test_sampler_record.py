"""A folder records the settings that `GrowthModel.sample` gives its sampler."""

from dataclasses import asdict, replace
from pathlib import Path

import numpy as np
import pytest

from bayes_pblsgm import InputError, load, study
from bayes_pblsgm.study import calibration, replication
from bayes_pblsgm.study.store import open_store

SERIAL = {"replications": 1, "workers": 0, "progressbar": False}


@pytest.fixture
def used(monkeypatch):
    """The settings with which each fit would have run its chains."""
    found = []

    def note(sampler, fit_of, settings, running):
        found.append({name: value for name, value in asdict(settings).items() if name != "seed"})
        raise ValueError("no draws are needed")

    monkeypatch.setattr("bayes_pblsgm.inference.mcmc.sampler.Sampler", lambda *_: None)
    monkeypatch.setattr("bayes_pblsgm.rounds.run_rounds", note)
    return found


def recorded(folder):
    with open_store(folder) as store:
        return [value for name, value in store.settings().items() if name.startswith("sampler for")]


def with_outcomes(small, names):
    factor_cov, mean = np.kron(np.eye(len(names)), small.factor_cov), dict.fromkeys(names, small.mean["A"])
    return replace(small, name=names, mean=mean, factor_cov=factor_cov, residual_cov=np.eye(len(names)))


@pytest.mark.parametrize(
    ("outcomes", "ceiling", "curve", "options"),
    [
        ("A", None, "exact_knot", {}),
        ("ABC", None, "exact_knot", {}),
        ("A", 20, "random_knot", {}),
        ("A", 20, "exact_knot", {}),
        ("A", 20, "random_knot", {"censoring": False}),
        ("A", 1000, "random_knot", {}),
    ],
)
def test_a_study_records_what_its_fits_use(small, used, tmp_path, outcomes, ceiling, curve, options):
    condition = replace(with_outcomes(small, outcomes), ceiling=ceiling and {"A": ceiling})
    study.run(condition, tmp_path, curves=curve, methods="nuts", **options, **SERIAL)
    assert len(used) == 1 and recorded(tmp_path) == used


def test_conditions_that_are_sampled_differently_share_a_folder_but_no_other_options(small, used, tmp_path):
    censored = replace(small, name="censored", ceiling={"A": 20})
    for condition in (small, censored):
        study.run(condition, tmp_path, methods="nuts", **SERIAL)
    assert used[0] != used[1] and recorded(tmp_path) == used
    with pytest.raises(InputError, match="censored values, tune was 150"):
        study.run(censored, tmp_path, methods="nuts", tune=120, **SERIAL)


@pytest.mark.parametrize("path", ["sampled_knots", "censored"])
def test_a_calibration_records_what_its_fits_use(used, tmp_path, path):
    calibration.calibrate(tmp_path, curves=path, **SERIAL)
    assert len(used) == 1 and recorded(tmp_path) == used


def test_each_result_has_the_settings_that_its_fit_ended_with():
    fit = load(Path(__file__).parents[1] / "fixtures/format2_nuts.nc")
    (stored,) = replication.describe_fit(fit, fit.summary())["samplers"]
    assert (stored["chains"], stored["draws"]) == fit.idata["posterior"]["factor_mean"].shape[:2]
