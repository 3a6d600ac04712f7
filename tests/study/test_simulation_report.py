import shutil
from dataclasses import asdict
from pathlib import Path

import make_simulation
import pandas as pd
import pytest
from simulation_report.tables import read_metrics, read_source, write_metrics

from bayes_pblsgm import study
from bayes_pblsgm.study.store import Key, open_store

REPORT = Path(__file__).parents[2] / "reports" / "simulation"
TEN, SIX = "n200-w10-diff-s1-r+0.3-e1", "n200-w6-same-s1-r+0.3-e1"


@pytest.fixture
def folder(tmp_path):
    return shutil.copytree(REPORT, tmp_path / "report")


def invent(path, cells):
    """The metrics of a study whose estimates all miss by each cell's relative errors. None is a failed fit."""
    flags = {"seconds": 1.0, "converged": True, "boundary": False, "improper": False}
    runs = path.parent / path.stem
    with open_store(runs, create=True) as store:
        for (name, curve, method), errors in cells.items():
            (condition,) = study.conditions(name)
            store.require({"kind": "metrics", f"condition {name}": asdict(condition)})
            for i, error in enumerate(errors):
                rows = {row: [x * (1 + (error or 0)), 1, x - 1, x + 1] for row, x in condition.truth.items()}
                store.add(Key(name, curve, method, i), {"error": "lost"} if error is None else flags | {"rows": rows})
    write_metrics(study.metrics(runs), "Invented", path)


def corners(method, ten, six):
    return {(TEN, "random_knot", method): ten, (SIX, "random_knot", method): six}


def test_targets_follow_the_metrics(folder):
    small, large = [0.1, -0.1] * 2, [0.2, -0.2] * 2
    invent(folder / "corners.csv", corners("nuts", [*large[:3], None], small) | corners("ml", small, large))
    invent(folder / "ecls.csv", {("ecls-n500-sd8", "exact_knot", "nuts"): [0.04, 0.06] * 10})
    targets = make_simulation.write_page(folder)

    def outcome(words):
        (target,) = (target for target in targets if words in target["Target"])
        return target["Measured"], target["Met"]

    assert outcome("same data sets, 10 waves") == ("ratios 2.00; below 1 in 0 of 3", "no")
    assert outcome("same data sets, 6 waves") == ("ratios 0.50; below 1 in 3 of 3", "yes")
    assert outcome("converge") == ("87.5% of 8", "no")
    assert outcome("knot SDs") == ("+0.050 ± 0.002, +0.050 ± 0.002 for R and M, over 20", "yes")
    assert outcome("mean knots")[0].startswith("+1.730") and outcome("mean knots")[1] == "no"
    page = (folder / "README.md").read_text(encoding="utf-8")
    assert "**NUTS against ML, 10 waves, rmse:**" in page and "**NUTS against ML, 6" not in page
    assert "Failed with `lost`" in page


def test_fits_of_other_data_sets_are_not_compared(folder):
    invent(folder / "corners.csv", corners("nuts", [0.1] * 2, [0.1] * 2) | corners("ml", [0.1] * 2, [0.1] * 3))
    with pytest.raises(ValueError, match="numbers of data sets"):
        make_simulation.write_page(folder)


def test_a_study_is_remade_with_all_its_fits(tmp_path, monkeypatch):
    quick = make_simulation.Study(1, [("linear", "ml"), ("fixed_knot", "ml")])
    monkeypatch.setitem(make_simulation.STUDIES, TEN, quick)
    make_simulation.remake(TEN, tmp_path / "runs", tmp_path, workers=0)
    kept, whole = read_metrics(tmp_path / f"{TEN}.csv"), study.metrics(tmp_path / "runs" / TEN)
    both = pd.merge(kept, whole, on=["curve", "parameter"])
    assert set(kept["curve"]) == {"linear", "fixed_knot"} and TEN in read_source(tmp_path / f"{TEN}.csv")
    pd.testing.assert_series_equal(both["bias_x"], both["bias_y"], rtol=1e-4, check_names=False)


def test_the_page_is_that_of_its_metrics(folder):
    make_simulation.write_page(folder)
    assert (folder / "README.md").read_text(encoding="utf-8") == (REPORT / "README.md").read_text(encoding="utf-8")
