"""Limits that differ between values: in a column, or in cells such as <50."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_array_equal

from bayes_pblsgm.data.new_people import read_new_people
from bayes_pblsgm.data.read import read_data
from bayes_pblsgm.errors import InputError
from tests.data.advice import follow, refusal, run
from tests.data.cohorts import cohort

FLAGS = "--outcomes y --time t --id id"


def assayed(side=-1, seed=0):
    """Half the people's laboratory has a limit of 45, and the others' of 52. For a ceiling, all is mirrored."""
    frame = cohort(seed=seed, people=120).assign(lod=lambda x: np.where(x.id < 60, 45.0, 52.0))
    return frame.assign(y=-side * np.maximum(frame.y, frame.lod), lod=-side * frame.lod)


def sides_of(data):
    return data.censored[data.observed]


@given(
    st.integers(0, 1000), st.sampled_from([("floor", -1), ("ceiling", 1)]), st.sampled_from(["long", "wide", "stacked"])
)
def test_a_column_of_limits_in_each_layout(seed, end, layout):
    (kind, side), options = end, {}
    frame = source = assayed(side, seed)
    if layout == "wide":
        source = frame.pivot(index="id", columns="visit", values=["t", "y", "lod"]).reset_index()
    if layout == "stacked":
        other = frame.assign(test="x", lod="see the manual")
        source, options = pd.concat([frame.assign(test="y"), other]), {"stacked": ("test", "y")}
    data = read_data(source.sample(frac=1, random_state=seed), "y", "t", "id", **{kind: {"y": "lod"}}, **options)
    assert_array_equal(sides_of(data), side * (frame.y == frame.lod))
    assert getattr(data, kind) == {"y": "lod"} and np.isinf(data.limits).all()


def test_wide_data_with_one_limit_a_person():
    frame = assayed()
    wide = frame.pivot(index=["id", "lod"], columns="visit", values=["t", "y"]).reset_index()
    assert_array_equal(sides_of(read_data(wide, "y", "t", "id", floor="lod")), -1 * (frame.y == frame.lod))


@pytest.mark.parametrize(("kind", "side", "declared"), [("floor", -1, ""), ("floor", -1, "45"), ("ceiling", 1, "-45")])
def test_a_pile_inside_the_scale_leads_to_its_column(write, kind, side, declared):
    path, flags = write((frame := assayed(side)).to_csv()), FLAGS + f" --{kind}={declared}" * bool(declared)
    (doubt,) = run(path, flags).warnings
    assert f"at {-52 * side}, which may be a {kind}" in doubt and f"(--{kind} y=lod)" in doubt
    data = follow(doubt, path, FLAGS)
    assert_array_equal(sides_of(data), side * (frame.y == frame.lod))
    assert f"censored at the {kind}s of {'45 and 52' if side < 0 else '-52 and -45'}." in repr(data)


def test_a_pile_inside_the_scale_without_a_column(write):
    frame = assayed().drop(columns="lod")
    (doubt,) = run(write(frame.to_csv()), f"{FLAGS} --floor 45").warnings
    assert "write their cells as <52" in doubt
    marked = frame.assign(y=frame.y.astype(object).mask(frame.y == 52, "<52"))
    assert run(write(marked.to_csv()), f"{FLAGS} --floor 45").warnings == ()


def test_a_limit_that_no_value_reaches_does_not_hide_a_pile(write):
    path, flags = write(cohort().assign(y=lambda x: x.y.clip(49.99)).to_csv()), f"{FLAGS} --floor 49.9"
    (doubt,) = run(path, flags).warnings
    assert follow(doubt, path, flags).floor == {"y": 49.99}


@pytest.mark.parametrize("name", ["data.csv", "data.xlsx"])
def test_cells_with_a_sign(tmp_path, name):
    cells = ["<50", "< 2,5", "≤-1", "<=50", 50, 60, ">1700", "≥ 900", 1700, "<NA>", *range(70, 80)]
    frame, path = pd.DataFrame({"id": 1, "t": range(20), "y": cells}), tmp_path / name
    frame.to_excel(path) if name.endswith("xlsx") else frame.to_csv(path, sep=";")
    data = run(path, FLAGS)
    assert data.values.ravel()[:10].tolist() == [50, 2.5, -1, 50, 50, 60, 1700, 900, 1700, 70]
    assert data.censored.ravel()[:10].tolist() == [-1, -1, -1, -1, 0, 0, 1, 1, 0, 0]
    assert run(path, f"{FLAGS} --missing '>1700'").n_observations == 18


@pytest.mark.parametrize("word", ["<LOD", "BLQ", "< lloq", "Not detected"])
def test_a_word_for_a_limit_needs_the_limit(write, word):
    frame = assayed()
    below = frame.y == frame.lod
    path = write(frame.assign(y=frame.y.astype(object).mask(below, word)).to_csv())
    message = refusal(path, FLAGS)
    assert f"{word!r} for person" in message and "--floor" in message and "--missing" not in message
    data = run(path, f"{FLAGS} --floor lod")
    assert_array_equal([data.values[data.observed], sides_of(data)], [frame.y, -1 * below])


def test_a_value_past_its_own_limit():
    frame = assayed()
    frame.loc[500, "y"] = 50
    with pytest.raises(InputError, match=r"is 50 for person 71 at time .*, below its floor of 52"):
        read_data(frame, "y", "t", "id", floor="lod")
    frame.loc[500, "lod"] = np.nan
    assert sides_of(read_data(frame, "y", "t", "id", floor="lod"))[500] == 0


def test_select_take_and_new_people():
    data = read_data(
        assayed().assign(z=np.cos(np.arange(840))), ["z", "y"], "t", "id", floor={"y": "lod"}, ceiling={"z": 1}
    )
    assert_array_equal(data.select("y").take(np.array([70, 3])).censored, data.censored[[70, 3], :, 1:])
    assert data.censored[0, 0, 0] == 1
    visits = pd.DataFrame({"id": 1, "time": [0, 1, 2], "y": ["<40", 52, 52], "lod": [None, 52, 45]})
    assert read_new_people(visits, data).censored[0, :, 1].tolist() == [-1, -1, 0]
    with pytest.raises(InputError, match="no column 'lod' for the floor of 'y'"):
        read_new_people(visits.drop(columns="lod"), data)
