import errno
import json
import os
import shutil
import subprocess
import sys
from dataclasses import asdict, replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from bayes_pblsgm import Fit, InputError, study
from bayes_pblsgm.cli import main
from bayes_pblsgm.study import calibration, ranks, replication, runner
from bayes_pblsgm.study.store import Key, open_store

SERIAL = {"workers": 0, "progressbar": False}


@pytest.fixture
def calls(monkeypatch):
    """The keys of the fits that ran. Each is answered at once, without fitting."""
    keys = []

    def answer(key, **_):
        keys.append(key)
        flags = {"seconds": 0.0, "converged": True, "boundary": False, "improper": False}
        return flags | {"rows": {"factor_mean[A.knot]": [2.0, 1.0, 0.0, 4.0]}}

    monkeypatch.setattr(runner, "replicate", answer)
    return keys


def test_replications_vary_slowest_and_a_larger_run_adds_only_what_is_new(small, calls, tmp_path):
    both = [small, replace(small, name="other")]
    study.run(both, tmp_path, replications=2, **SERIAL)
    assert [(key.replication, key.condition) for key in calls] == [(i, x.name) for i in (0, 1) for x in both]
    table = study.run([*both, "ecls-n200-sd4"], tmp_path, replications=3, methods=["ml", "nuts"], draws=20, **SERIAL)
    assert len(calls) == len(set(calls)) == 18
    assert table["replications"].tolist() == [3] * 6


def test_an_interrupted_run_resumes_to_the_same_results(small, monkeypatch, tmp_path):
    whole = study.run(small, tmp_path / "whole", replications=4, **SERIAL)
    ran = []

    def interrupted(key, **options):
        ran.append(key.replication)
        if len(ran) == 3:
            raise KeyboardInterrupt
        return replication.replicate(key, **options)

    monkeypatch.setattr(runner, "replicate", interrupted)
    with pytest.raises(KeyboardInterrupt):
        study.run(small, tmp_path / "parts", replications=4, **SERIAL)
    assert set(study.metrics(tmp_path / "parts")["replications"]) == {2}
    resumed = study.run(small, tmp_path / "parts", replications=4, **SERIAL)
    assert ran == [0, 1, 2, 2, 3]
    pd.testing.assert_frame_equal(resumed.drop(columns="seconds"), whole.drop(columns="seconds"), check_exact=True)


def test_a_failed_fit_is_not_tried_again(small, calls, tmp_path):
    with open_store(tmp_path, create=True) as store:
        store.add(Key("small", "random_knot", "ml", 1), {"error": "ValueError: its own fault"})
    table = study.run(small, tmp_path, replications=3, **SERIAL)
    assert [key.replication for key in calls] == [0, 2]
    assert table[["n_failed", "error"]].to_numpy().tolist() == [[1, "ValueError: its own fault"]]


@pytest.mark.parametrize("name", ["study1", "study2"])
def test_a_study_of_an_earlier_release_opens_whole_but_does_not_resume(small, calls, name, tmp_path):
    """The first and the second release wrote these folders, each with its own metrics.csv."""
    folder = shutil.copytree(Path(__file__).parents[1] / "fixtures" / name, tmp_path / name)
    stored = (folder / "study.sqlite").read_bytes()
    expected = pd.read_csv(folder / "metrics.csv").fillna({"error": ""})
    assert set(expected["n_failed"]) == {0, 3}
    pd.testing.assert_frame_equal(study.metrics(folder), expected, rtol=1e-12, atol=0)
    with pytest.raises(InputError, match=r"version was 0\.1\.0.*use another folder"):
        study.run(small, folder, replications=4, **SERIAL)
    assert not calls and (folder / "study.sqlite").read_bytes() == stored


@pytest.mark.parametrize(
    "option",
    [
        {"residuals": "ar1"},
        {"common": "slope1"},
        {"first_visit": True},
        {"shared": "factor_cov"},
        {"starts": np.int64(5)},
        {"censoring": False},
        {"design": False},
    ],
)
def test_a_folder_holds_one_choice_of_model_options(small, calls, option, tmp_path):
    study.run(small, tmp_path, replications=1, classes=2, **SERIAL)
    with pytest.raises(InputError, match=f"model, {next(iter(option))} was"):
        study.run(small, tmp_path, replications=2, classes=2, **option, **SERIAL)
    assert len(calls) == 1


def test_the_same_options_in_another_order_resume(small, calls, tmp_path):
    study.run(small, tmp_path, replications=1, residuals=["ar1", "changing"], common="slope1", **SERIAL)
    study.run(small, tmp_path, replications=2, residuals=("changing", "ar1"), common=["slope1"], **SERIAL)
    assert [key.replication for key in calls] == [0, 1]


def test_other_settings_are_refused_and_leave_no_trace(small, calls, monkeypatch, tmp_path):
    options = {"replications": 1, "methods": "nuts", "draws": 20, **SERIAL}
    study.run(small, tmp_path, **options)
    with pytest.raises(InputError, match="seed was 0, and is now 1"):
        study.run([small, "ecls"], tmp_path, random_seed=1, **options)
    with pytest.raises(InputError, match="draws was 20, and is now 30"):
        study.run(small, tmp_path, **options | {"draws": 30})
    with pytest.raises(InputError, match="condition small, n_people was 40"):
        study.run(replace(small, n_people=41), tmp_path, **options)
    monkeypatch.setattr(runner, "__version__", "99")
    with pytest.raises(InputError, match="version was"):
        study.run(small, tmp_path, **options)
    with open_store(tmp_path) as store:
        assert [name for name in store.settings() if name.startswith("condition")] == ["condition small"]
    assert len(calls) == 1


@pytest.mark.parametrize("method", ["nuts", "map"])
def test_fits_under_other_default_priors_are_not_mixed_with_todays(small, calls, method, monkeypatch, tmp_path):
    with monkeypatch.context() as patch:
        patch.setattr(runner, "EDITION", 1)
        study.run(small, tmp_path, replications=1, methods=method, **SERIAL)
    with pytest.raises(InputError, match="default priors was 1"):
        study.run(small, tmp_path, replications=2, methods=method, **SERIAL)
    study.run(small, tmp_path, replications=1, methods="ml", **SERIAL)
    assert [key.method for key in calls] == [method, "ml"]


def test_naming_the_default_draws_is_another_setting(small, calls, tmp_path):
    study.run(small, tmp_path, replications=1, methods="nuts", **SERIAL)
    with open_store(tmp_path) as store:
        default = store.settings()["sampler for random_knot"]["draws"]
    with pytest.raises(InputError, match="rounds"):
        study.run(small, tmp_path, replications=1, methods="nuts", draws=default, **SERIAL)


def test_data_depend_only_on_the_seed_the_condition_and_the_replication(small, monkeypatch, tmp_path):
    seen = []

    def note(model, method, **_):
        seen.append(model.data.values.tobytes())
        raise ValueError("no fit is needed")

    monkeypatch.setattr(replication, "fit_by", note)
    study.run(small, tmp_path / "a", replications=2, curves=["linear", "fixed_knot"], methods=["ml", "map"], **SERIAL)
    assert [len(set(part)) for part in (seen[:4], seen[4:], seen)] == [1, 1, 2]
    study.run([replace(small, name="other"), small], tmp_path / "b", replications=1, **SERIAL)
    study.run(small, tmp_path / "c", replications=1, random_seed=1, **SERIAL)
    assert [data == seen[0] for data in seen[8:]] == [False, True, False]


def test_nuts_stores_its_diagnostics_without_the_pointwise_likelihood(monkeypatch):
    monkeypatch.delattr(Fit, "idata")
    (corner,) = study.conditions("n200-w6-same-s1-r0-e1")
    sampling = {"draws": 20, "tune": 30, "chains": 2}
    result = replication.replicate(Key(corner.name, "random_knot", "nuts", 0), corner, 0, sampling)
    assert set(result["rows"]) == set(corner.truth)
    assert result["ess"] < 400 and not result["converged"] and result["r_hat"] > 1
    assert 0 <= result["divergences"] <= 40


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"replications": 0}, "replications"),
        ({"random_seed": -1}, "seed"),
        ({"methods": "vi"}, "Unknown method"),
        ({"curves": "cubic"}, "Unknown curve"),
        ({"curves": []}, "at least one curve"),
        ({"draws": 100}, "only apply to the method 'nuts'"),
        ({"methods": "nuts", "draws": 1}, "draws must be"),
        ({"workers": -1}, "workers"),
        ({"scheduler": "unused"}, "either workers or a scheduler"),
    ],
)
def test_bad_options_write_nothing(small, options, cause, tmp_path):
    with pytest.raises(InputError, match=cause):
        study.run(small, tmp_path / "out", **SERIAL | options)
    assert not (tmp_path / "out").exists()


def test_a_folder_without_a_study(tmp_path):
    with pytest.raises(InputError, match="holds no study"):
        study.metrics(tmp_path)
    (tmp_path / "study.sqlite").write_text("Something else entirely.")
    with pytest.raises(InputError, match="Cannot use"):
        study.metrics(tmp_path)


def test_a_tilde_is_the_home_folder(small, calls, monkeypatch, capsys, tmp_path):
    home = tmp_path / "home"
    home.mkdir()
    for variable in ("HOME", "USERPROFILE"):
        monkeypatch.setenv(variable, str(home))
    monkeypatch.chdir(tmp_path)
    (home / "own.json").write_text(json.dumps(asdict(small)))
    table = study.run("~/own.json", "~/study", replications=1, **SERIAL)
    assert study.metrics("~/study").equals(table) and (home / "study/metrics.csv").exists()
    assert main(["study", "~/own.json", "--replications", "2", "--workers", "0", "--out=~/study"]) == 0
    assert f"Wrote {home / 'study/metrics.csv'}" in capsys.readouterr().out and len(calls) == 2
    monkeypatch.setattr(ranks, "rank_truth", lambda key, **_: {"error": "No fit is needed."})
    calibration.calibrate("~/ranks", replications=1, **SERIAL)
    assert (home / "ranks/calibration.csv").exists() and list(tmp_path.iterdir()) == [home]


def test_metrics_that_cannot_replace_an_open_file_are_kept_beside_it(small, calls, monkeypatch, tmp_path):
    def refuse(*_):
        raise PermissionError(errno.EACCES, "Access is denied")

    study.run(small, tmp_path, replications=1, **SERIAL)
    with monkeypatch.context() as patch, pytest.raises(PermissionError) as raised:
        patch.setattr(os, "replace", refuse)
        study.run(small, tmp_path, replications=2, **SERIAL)
    (kept,) = tmp_path.glob("metrics-new-*.csv")
    assert str(kept) in str(raised.value)
    assert [pd.read_csv(path)["replications"].item() for path in (tmp_path / "metrics.csv", kept)] == [1, 2]


def test_dask_is_optional(small, calls, monkeypatch, tmp_path):
    monkeypatch.setitem(sys.modules, "distributed", None)
    with pytest.raises(InputError, match=r'pip install "\.\[study\]"'):
        study.run(small, tmp_path)
    study.run(small, tmp_path, replications=1, **SERIAL)
    assert len(calls) == 1


def test_the_command_reports_failed_fits(small, capsys, tmp_path):
    path = tmp_path / "own.json"
    path.write_text(json.dumps([asdict(small), asdict(replace(small, name="short", times=[0, 1, 2], jitter=0))]))
    assert main(["study", str(path), "--replications", "2", "--workers", "0", "--out", str(tmp_path)]) == 0
    assert "Failed with InputError: A has too few distinct times" in capsys.readouterr().out
    table = pd.read_csv(tmp_path / "metrics.csv").set_index(["parameter", "condition"]).loc["factor_mean[A.knot]"]
    assert table["n_failed"].to_dict() == {"short": 2, "small": 0}
    assert abs(table.loc["small", "bias"]) < 0.1


@pytest.mark.parametrize("arguments", [[], ["nothing"], ["corners", "--calibration"]])
def test_the_command_refuses_bad_input(arguments, capsys):
    assert main(["study", *arguments]) == 2
    assert "condition" in capsys.readouterr().err


def test_the_command_imports_nothing_heavy():
    code = "import sys, bayes_pblsgm.cli.study; print({'numpy', 'pandas', 'dask'} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "set()"
