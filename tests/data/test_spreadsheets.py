"""Formulas and durations in Excel files."""

import datetime
import zipfile

import openpyxl
import pytest

from tests.data.advice import refusal, run

FLAGS = "--outcomes R --id ID --wave-times 0 1"


@pytest.fixture
def saved(tmp_path):
    def saved(rows, replacements=None):
        """openpyxl saves no results of formulas, so `replacements` write them into the sheet's XML."""
        book = openpyxl.Workbook()
        for row in rows:
            book.active.append(row)
        book.save(plain := tmp_path / "plain.xlsx")
        with zipfile.ZipFile(plain) as source, zipfile.ZipFile(path := tmp_path / "data.xlsx", "w") as target:
            for name in source.namelist():
                content = source.read(name).decode().replace("<v />", "<v/>").replace("<v></v>", "<v/>")
                for old, new in (replacements or {}).items():
                    content = content.replace(old, new)
                target.writestr(name, content)
        return path

    return saved


ROWS = [["ID", "R1", "R2"], [1, 3, "=B2*2"], [2, 4, "=B3*2"]]


@pytest.mark.parametrize("result", ["<v/>", "", "<v>0</v>"])
def test_formulas_that_were_never_computed(saved, result):
    message = refusal(saved(ROWS, {"<v/>": result}), FLAGS)
    assert "'R2' has a formula with no saved result for person 1. Open the file" in message


def test_saved_results_include_zero_and_empty_text(saved):
    results = {"B2*2</f><v/>": "B2*2</f><v>0</v>", '"C3"><f>': '"C3" t="str"><f>', ' fullCalcOnLoad="1"': ""}
    data = run(saved(ROWS, results), FLAGS)
    assert data.values[data.observed].tolist() == [3, 0, 4]


def test_a_formula_in_an_unused_column_does_no_harm(saved):
    rows = [["ID", "R1", "R2", "mean"], [1, 3, 5, "=B2"], [2, 4, 7, "=B3"]]
    assert run(saved(rows), FLAGS).values.ravel().tolist() == [3, 5, 4, 7]


def test_a_formula_as_a_columns_name(saved):
    assert "name is a formula" in refusal(saved([["ID", "R1", "R2", '="R"&3'], [1, 3, 5, 6]]), FLAGS)


def test_durations(saved):
    rows = [["ID", "T", "R"], [1, datetime.time(6, 30), 1], [1, datetime.timedelta(hours=30), 2]]
    data = run(saved(rows), "--outcomes R --time T --id ID")
    assert (data.times.ravel().tolist(), data.time_label) == ([6.5, 30], "T in hours")
