"""What survey tools and trial databases export."""

import numpy as np
import pandas as pd
import pyreadstat
import pytest
from numpy.testing import assert_array_equal

from bayes_pblsgm.data.read import read_data
from bayes_pblsgm.errors import FitWarning, InputError
from tests.data.advice import follow, refusal, run

WIDE = "--outcomes R M --time T --id ID"


def under_header(frame, *rows):
    return pd.concat([pd.DataFrame(rows, columns=frame.columns), frame.astype(object)])


@pytest.mark.parametrize("name", ["data.csv", "data.xlsx"])
@pytest.mark.parametrize("import_ids", [0, 1])
def test_label_rows_are_skipped_and_give_labels(study, tmp_path, name, import_ids):
    words = {"R": "Reading", "M": "How sure are you that you can solve the problems below", "T": "Age"}
    labels = ["Participant", *(f"{words[column[0]]}, week {column[1:]}" for column in study.wide.columns[1:])]
    frame = under_header(study.wide, labels, *[[f'{{"ImportId":"QID{i}"}}' for i in range(34)]] * import_ids)
    (frame.to_csv if name.endswith("csv") else frame.to_excel)(tmp_path / name, index=False)
    data = run(tmp_path / name, WIDE)
    study.assert_read(data)
    assert data.notes[0].startswith(f"Skipped {1 + import_ids} row")
    assert (data.labels, data.time_label) == ({"R": "Reading"}, "Age")


@pytest.mark.parametrize("row", [["P1", "absent", "refused"], ["Al", "absent", "absent"]])
def test_a_first_person_with_words_for_values_is_not_a_label_row(write, row):
    path = write("ID,R1,R2\n" + ",".join(row) + "\nBo,1,2\nCy,3,5\n")
    assert "'absent' for person" in refusal(path, "--outcomes R --id ID --wave-times 0 1")


@pytest.fixture
def trial():
    return pd.DataFrame(
        {
            "id": np.repeat([1, 2], 4),
            "event": ["screening", "baseline", "month 6", "year_1_arm_1"] * 2,
            "born": ["2010-01-01", None, None, None, None, None, "2010-01-11", None],
            "seen": ["2010-01-20", "2010-01-21", "2010-01-31", "2010-02-10"] * 2,
            "y": [None, 1, 2, 4, None, 2, 3, 7],
        }
    )


def test_the_advice_for_visit_labels_works(trial, write):
    path, flags = write(trial.to_csv()), "--outcomes y --time event --id id"
    message = refusal(path, flags)
    for time in (-1, 0, 6, 12):
        message = message.replace(": 'TIME'", f": {time}", 1).replace("=TIME", f"={time}", 1)
    data = follow(message, path, flags)
    assert (data.times[:, :, 0].tolist(), data.values[1, :, 0].tolist()) == ([[0, 6, 12]] * 2, [2, 3, 7])


def test_only_visits_with_values_need_a_time(trial):
    times = {"year_1_arm_1": 12, "baseline": 0, "month 6": 6}
    assert read_data(trial, "y", "event", "id", wave_times=times).times[0, :, 0].tolist() == [0, 6, 12]
    del times["month 6"]
    with pytest.raises(InputError, match="Add a time for 'month 6'"):
        read_data(trial, "y", "event", "id", wave_times=times)


def test_numbered_visits_go_by_number_or_by_value_label(tmp_path):
    frame = pd.DataFrame({"id": 1, "visit": [1, 2, 3], "y": [4, 5, 7]})
    pyreadstat.write_sav(frame, path := str(tmp_path / "data.sav"), variable_value_labels={"visit": {3: "exit"}})
    data = run(path, "--outcomes y --time visit --id id --wave-times 1=0 2=1.5 exit=12")
    assert data.times.ravel().tolist() == [0, 1.5, 12]


def since_birth(frame):
    return read_data(frame, "y", "seen", "id", time_since="born", time_unit="days").times[:, :, 0].tolist()


def test_a_birth_date_on_any_one_row(trial):
    assert since_birth(trial.sample(frac=1, random_state=0)) == [[20, 30, 40], [10, 20, 30]]


def test_birth_dates_that_differ_or_are_absent(trial):
    with pytest.raises(InputError, match="person 2, but no date to count 'seen' from"):
        since_birth(trial.replace("2010-01-11", None))
    with pytest.warns(FitWarning, match="'born' has different dates for 1 person, first for person 2"):
        assert since_birth(trial.assign(born=["2010-01-01"] * 7 + ["2010-01-02"]))[1] == [20, 30, 39]


@pytest.fixture
def pupils():
    """Ten pupils in each of three schools, whose visits are at times of their own."""
    rng = np.random.default_rng(4)
    frame = pd.MultiIndex.from_product([[1, 2, 10], range(1, 11), range(6)], names=["school", "pupil", "wave"])
    frame = frame.to_frame(index=False).assign(sex=rng.integers(0, 2, 30).repeat(6))
    frame["t"] = frame.wave + rng.uniform(0, 0.4, 180)
    return frame.assign(y=3 * frame.t + rng.normal(0, 4, 30).repeat(6) + rng.normal(0, 1.5, 180))


@pytest.mark.parametrize("order", ["school", "wave", "y"])
def test_ids_that_restart_in_each_school(pupils, write, order):
    path, flags = write(pupils.sort_values(order, kind="stable").to_csv()), "--outcomes y --time t --id pupil"
    data = follow(run(path, flags).warnings[0], path, flags)
    assert data.ids == tuple(f"{school}/{pupil}" for school in (1, 2, 10) for pupil in range(1, 11))
    assert_array_equal(data.values.ravel(), pupils.y)


def test_ids_that_restart_with_no_column_to_show_it(pupils):
    with pytest.warns(FitWarning, match="several people each: their rows form separate series"):
        read_data(pupils[["pupil", "t", "y"]], "y", "t", "pupil")


def test_seasons_and_moves_do_not_split_people(pupils):
    frame = pupils.assign(id=pupils.index // 6, season=pupils.wave % 2, moved=pupils.wave // 3)
    frame["y"] += 5 * frame.season + frame.moved * frame.id
    assert read_data(frame.sort_values(["id", "season"]), "y", "t", "id").warnings == ()


def test_wide_data_with_an_id_of_two_columns():
    frame = pd.DataFrame({"site": ["b", "a", "a"], "no": [1, 1, 2], "R1": [1, 2, 3], "R2": [5, 4, 7]})
    with pytest.raises(InputError, match="name both columns"):
        read_data(frame, "R", id="no", wave_times=[0, 1])
    data = read_data(frame, "R", id=["site", "no"], wave_times=[0, 1])
    assert (data.ids, data.values[:, 0, 0].tolist()) == (("a/1", "a/2", "b/1"), [2, 3, 1])


@pytest.mark.parametrize(
    ("site", "no", "message"),
    [(["a", None], [1, 2], "'site' has '' for data row 2"), (["a/1", "a"], ["2", "1/2"], "the same ID")],
)
def test_unusable_parts_of_an_id(site, no, message):
    with pytest.raises(InputError, match=message):
        read_data(pd.DataFrame({"site": site, "no": no, "T": 0, "R": [1, 2]}), "R", "T", ["site", "no"])


def test_a_number_in_the_label_row_of_qualtrics(write):
    path = write('ID,R1,R2,Q9\nName,One,Two,2024\n"{""ImportId"":""a""}",,,\n1,1,2,\n2,3,5,\n')
    assert run(path, "--outcomes R --id ID --wave-times 0 1").values.ravel().tolist() == [1, 2, 3, 5]


def test_a_baseline_among_numbered_visits_is_not_called_missing(write):
    path = write("ID,T,R\n1,baseline,1\n1,6,2\n1,12,4\n2,baseline,3\n")
    assert "--wave-times baseline=TIME 6=TIME 12=TIME" in refusal(path, "--outcomes R --time T --id ID")


def test_a_state_that_comes_and_goes_does_not_split_people():
    rng = np.random.default_rng(1)
    frame = pd.DataFrame({"id": np.arange(800) // 20, "t": np.arange(800) % 20, "on": rng.integers(0, 2, 800)})
    frame["y"] = frame.t + frame.on * rng.normal(0, 5, 40).repeat(20) + rng.normal(size=800)
    assert read_data(frame, "y", "t", "id").warnings == ()


def test_a_row_of_units(write):
    path = write("ID,T,R\n,-,%\n1,0,4\n1,1,6\n")
    assert run(path, "--outcomes R --time T --id ID").values.ravel().tolist() == [4, 6]
