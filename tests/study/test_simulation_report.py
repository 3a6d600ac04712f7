import runpy
from dataclasses import asdict
from pathlib import Path

import pandas as pd
import pytest

from bayes_pblsgm import InputError, study
from bayes_pblsgm.study.store import Key, open_store

CORNER = "n200-w10-diff-s1-r+0.3-e1"


@pytest.fixture(scope="module")
def write_report():
    return runpy.run_path(str(Path(__file__).parents[2] / "reports" / "scripts" / "make_simulation.py"))["write_report"]


def invent(folder, name, curve, method, errors, seed=0):
    """A study whose estimates all miss by the relative `errors`. None is a failed fit."""
    (condition,) = study.conditions(name)
    flags = {"seconds": 1.0, "converged": True, "boundary": False, "improper": False}
    with open_store(folder, create=True) as store:
        store.require({"kind": "metrics", "version": "0", "seed": seed, f"condition {name}": asdict(condition)})
        for i, error in enumerate(errors):
            rows = {row: [x * (1 + (error or 0)), 1, x - 1, x + 1] for row, x in condition.truth.items()}
            store.add(Key(name, curve, method, i), {"error": "lost"} if error is None else flags | {"rows": rows})
    return folder


def test_unequal_runs_are_joined_and_matched(write_report, tmp_path):
    folders = [
        invent(tmp_path / "a", CORNER, "random_knot", "ml", [0.1, -0.1]),
        invent(tmp_path / "b", CORNER, "random_knot", "ml", [0.1, -0.1, 5, 5]),
        invent(tmp_path / "c", CORNER, "random_knot", "nuts", [0.2, -0.2, None]),
        invent(tmp_path / "d", "ecls-n500-sd8", "exact_knot", "nuts", [0.04, 0.06] * 10),
    ]
    targets = write_report(folders, tmp_path / "report")

    def outcome(words):
        (target,) = (target for target in targets if words in target["Target"])
        return target["Measured"], target["Met"]

    assert outcome("same data sets, 10 waves") == ("ratios 2.00; below 1 in 0 of 3", "no")
    assert outcome("converge") == ("66.7% of 3", "no")
    assert outcome("same data sets, 6 waves") == ("not run", "")
    assert outcome("knot SDs") == ("+0.050 ± 0.002, +0.050 ± 0.002 for R and M, over 20", "yes")
    assert outcome("mean knots")[0].startswith("+1.730") and outcome("mean knots")[1] == "no"
    table = pd.read_csv(tmp_path / "report" / "metrics.csv").query("method == 'ml'")
    assert len(table) == 26 and set(table["replications"]) == {4}
    page = (tmp_path / "report" / "README.md").read_text(encoding="utf-8")
    assert "**NUTS against ML, 10 waves, rmse:**" in page and "Failed with `lost`" in page


def test_studies_with_other_seeds_are_not_joined(write_report, tmp_path):
    folders = [invent(tmp_path / str(seed), CORNER, "random_knot", "ml", [0.1], seed) for seed in (0, 1)]
    with pytest.raises(InputError, match="in its seed"):
        write_report(folders, tmp_path / "report")
