"""Names for print."""

import pandas as pd
import pyreadstat
import pytest

from bayes_pblsgm.data.read import read_data
from bayes_pblsgm.errors import InputError
from tests.data.advice import refusal, run

FLAGS = "--outcomes R M --time T --id ID"
WRITERS = {"sav": pyreadstat.write_sav, "dta": pyreadstat.write_dta, "xpt": pyreadstat.write_xport}


@pytest.mark.parametrize("extension", WRITERS)
def test_given_labels_come_before_the_files(study, tmp_path, extension):
    path = str(tmp_path / f"data.{extension}")
    WRITERS[extension](study.long, path, column_labels={"R": "Reading score", "M": "Maths", "T": "Age"})
    data = run(path, FLAGS)
    assert (data.outcomes, data.labels, data.time_label) == (("R", "M"), {"R": "Reading score", "M": "Maths"}, "Age")
    data = run(path, f'{FLAGS} --labels r=Reading "T=Age in months"')
    assert (data.labels, data.time_label) == ({"R": "Reading", "M": "Maths"}, "Age in months")


@pytest.mark.parametrize(
    ("labels", "common"),
    [
        (["Reading at wave 1", "Reading at wave 12"], "Reading"),
        (["X1 READING IRT SCALE SCORE", "X2 READING IRT SCALE SCORE"], "READING IRT SCALE SCORE"),
        (["Wave 1: reading", "Wave 2: reading"], "reading"),
        (["Weight at 6 months (kg)", "Weight at 12 months (kg)"], "Weight (kg)"),
        (["Weight (kg, visit 1)", "Weight (kg, visit 2)"], "Weight (kg)"),
        (["Age in months (baseline)", "Age in months (week 6)"], "Age in months"),
        (["Age 7 reading score", "Age 11 reading score"], "reading score"),
        (["Age at visit 1", "Age at visit 2"], "Age"),
        (["Height", "Height"], "Height"),
        (["Wave 1", "Wave 2"], "R"),
        (["1 R", "2 R"], "R"),
        (["Reading", None], "R"),
        (["The child reads simple books alone", "The teacher rates all written work"], "R"),
    ],
)
def test_what_the_waves_labels_have_in_common(tmp_path, labels, common):
    frame = pd.DataFrame({"R1": [1, 2], "R2": [3, 5]})
    pyreadstat.write_sav(frame, path := str(tmp_path / "data.sav"), column_labels=labels)
    assert read_data(path, "R", wave_times=[0, 1]).label("R") == common


def test_a_label_that_two_outcomes_share_is_not_used(study, tmp_path):
    pyreadstat.write_sav(study.long, path := str(tmp_path / "data.sav"), column_labels={"R": "Total", "M": "Total"})
    assert run(path, FLAGS).labels == {}


def test_time_without_a_column_is_called_time(study):
    assert read_data(study.wide, "R", wave_times=range(11), labels={"time": "Grade"}).time_label == "Grade"


@pytest.mark.parametrize(
    ("labels", "message"),
    [
        ("SEX=Sex", "names 'SEX', which is not one of: R, M, T, time"),
        ("T=Age in months", "Cannot read --labels 'in'"),
        ("R=a R=b", "'R' twice"),
        ("T=Age time=Grade", "Time has one axis"),
    ],
)
def test_bad_labels(study, write, labels, message):
    assert message in refusal(write(study.long.to_csv()), f"{FLAGS} --labels {labels}")


@pytest.mark.parametrize("labels", [{"R": 3}, {"R": " "}, ["Reading"]])
def test_labels_that_are_not_text_by_name(study, labels):
    with pytest.raises(InputError, match=r"\(--labels\) takes"):
        read_data(study.long, "R", "T", "ID", labels=labels)
