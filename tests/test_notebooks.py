import re
from pathlib import Path

import nbformat
import pandas as pd
import pytest
from nbclient import NotebookClient

import bayes_pblsgm as pb
from tests.worlds import SHARED

NOTEBOOKS = sorted((Path(__file__).parents[1] / "notebooks").glob("*.ipynb"))
PUBLIC = {"BERKELEY_CSV": "berkeley.csv", "PAQUID_CSV": "paquid_full.csv"}
every_notebook = pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.stem)


def code_cells(notebook):
    return [cell for cell in notebook.cells if cell.cell_type == "code"]


def assert_each_plot_shows_once(notebook):
    for cell in code_cells(notebook):
        images = sum("image/png" in output.get("data", {}) for output in cell.outputs)
        assert images == cell.source.count("pb.plots."), cell.source


@pytest.mark.slow
@every_notebook
def test_it_runs(path, tmp_path, monkeypatch):
    monkeypatch.setenv("PBLSGM_DRAWS", "30")
    monkeypatch.setenv("IPYTHONDIR", str(tmp_path))  # Keeps the user's history and start-up files out of it.
    notebook = nbformat.read(path, as_version=4)
    first = code_cells(notebook)[0]
    if names := [name for name in PUBLIC if name in first.source]:
        if not SHARED.is_dir():
            pytest.skip("the public data in ../shared are absent")
        monkeypatch.setenv(names[0], str(SHARED / "data" / PUBLIC[names[0]]))
    else:  # A file of one's own, as the notebook offers. Robustness refits of all 1,000 people are slow.
        pd.read_csv(pb.example_path(), nrows=150).to_csv(tmp_path / "own.csv", index=False)
        first.source += "\nDATA_FILE = 'own.csv'"
    NotebookClient(notebook, timeout=600, resources={"metadata": {"path": tmp_path}}).execute()
    assert_each_plot_shows_once(notebook)


@every_notebook
def test_it_is_stored_executed_and_without_paths(path):
    notebook = nbformat.read(path, as_version=4)
    cells = code_cells(notebook)
    assert [cell.execution_count for cell in cells] == list(range(1, len(cells) + 1))
    assert_each_plot_shows_once(notebook)
    for output in (output for cell in cells for output in cell.outputs):
        assert output.get("name") != "stderr", output
        text = output.get("text") or output["data"]["text/plain"]
        assert not re.search(r"(^|[\s'\"(])(/\w+/|[A-Z]:\\)", text), text
