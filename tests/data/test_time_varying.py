"""Reading time-varying covariates, weights and clusters."""

import numpy as np
import pandas as pd
import pytest

import bayes_pblsgm as pb
from tests import worlds


@pytest.fixture
def long():
    table, rng = (
        worlds.frame(["linear", "linear"], 12, times=range(4))[["id", "time", "A", "B"]],
        np.random.default_rng(0),
    )
    columns = {
        "x": rng.normal(5, 1, 48).round(3),
        "job": rng.choice(["none", "part", "full"], 48),
        "ged": table["time"] > 1.5,
    }
    return table.assign(wave=np.tile(range(1, 5), 12), w=table["id"] % 3 + 1.0, school=table["id"] % 4, **columns)


def wide(long):
    table = long.pivot(index=["id", "w", "school"], columns="wave", values=["time", "A", "B", "x", "job", "ged"])
    return table.set_axis([f"{name}{wave}" for name, wave in table.columns], axis=1).infer_objects().reset_index()


def read(table, **options):
    return pb.read_data(table, ["A", "B"], "time", "id", **options)


@pytest.mark.parametrize("layout", ["long", "wide", "stacked", "renamed"])
@pytest.mark.parametrize("as_file", [False, True])
def test_every_layout_gives_the_same_design(long, layout, as_file, tmp_path):
    options = {"time_varying": ["x", "job", "ged"], "categorical": {"job": "none"}, "weights": "w", "cluster": "school"}
    table = wide(long) if layout in ("wide", "renamed") else long
    if layout == "stacked":
        table, options["stacked"] = long.melt(long.columns.drop(["A", "B"])), ["variable", "value"]
    if layout == "renamed":
        table, options["wave_columns"] = table.rename(columns={f"x{i}": f"w{i}_x" for i in range(1, 5)}), {"x": "w*_x"}
    table = table.sample(frac=1, random_state=1)
    if as_file:
        table.to_csv(table := tmp_path / "data.csv", index=False)
    data, weights = read(table, **options), long["w"].to_numpy()
    assert data.time_terms == ("x", "job=full", "job=part", "ged=True")
    expected = [
        long["x"] - np.average(long["x"], weights=weights),
        long["job"] == "full",
        long["job"] == "part",
        long["ged"],
    ]
    np.testing.assert_allclose(data.time_design.reshape(48, 4), np.transpose(expected).astype(float), atol=1e-12)
    np.testing.assert_allclose(data.weights, weights[::4] / 2)
    assert "Weighted by w: 10 effective people. 4 clusters by school: 4 effective." in repr(data)


def test_a_number_whose_least_is_zero_has_its_baseline_there(long):
    data = read(long.assign(since=(long["time"] - 1.5).clip(0)), time_varying=["since", "x"])
    assert [item.baseline for item in data.time_varying] == [0, pytest.approx(long["x"].mean())]


@pytest.mark.parametrize("make", [pd.DataFrame, wide])
def test_a_missing_value_names_the_person_or_is_dropped_with_a_note(long, make):
    long.loc[[9, 20, 21, 22, 23], "x"] = -9
    long.loc[40, ["A", "B", "x"]] = np.nan  # No visit, so nothing is lacking.
    with pytest.raises(pb.InputError, match=r"'x' is missing for person 3 at time 1\.\d+, in column 'x2?' \(10 values"):
        read(make(long), time_varying="x", missing="x=-9")
    data = read(make(long), time_varying="x", missing="x=-9", drop_missing_covariates=True)
    assert (data.n_people, data.n_observations) == (11, 84) and "6" not in data.ids
    assert "Left out 10 values at visits without x." in data.notes
    with pytest.warns(pb.FitWarning, match="'x' has 5 values of -9.*may be a code"):
        read(make(long), time_varying="x")


def test_splitting_gives_a_persons_average_and_the_rest(long):
    data, averages = read(long, time_varying="x", split="x"), long.groupby("id")["x"].transform("mean")
    assert data.terms == ("x_mean",)
    np.testing.assert_allclose(data.covariates[0].values, averages[::4])
    np.testing.assert_allclose(data.time_design.ravel(), long["x"] - averages)


def test_people_with_a_weight_of_zero_are_left_out_with_a_note(long):
    data = read(long.assign(w=long["w"] - 1, z=long["id"] ** 2), weights="w", covariates="z")
    assert data.n_people == 8 and "Left out 4 people with a weight of 0: 3, 6, 9, 12." in data.notes
    assert data.covariates[0].average == pytest.approx(np.average(long["id"] ** 2, weights=long["w"] - 1))


def test_levels_and_clusters_that_look_alike_are_doubted(long):
    with pytest.warns(pb.FitWarning, match="both 'PART' and 'part' as levels"):
        read(wide(long).assign(job2=lambda x: x["job2"].replace("part", "PART")), time_varying="job")
    with pytest.warns(pb.FitWarning, match="taken as two clusters"):
        read(long.assign(school=long["school"].map(dict(enumerate(["Oak", "oak", "Elm", "Ash"])))), cluster="school")


def changed(column, row, value):
    return lambda table: table.assign(**{column: table[column].astype(object).mask(table.index == row, value)})


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        (changed("w", 5, -1), {"weights": "w"}, "'-1' for person 2, a negative weight"),
        (changed("w", 5, 7), {"weights": "w"}, "weight 'w' varies within 1 person: person 2 has 3, 7"),
        (changed("w", 5, "heavy"), {"weights": "w"}, "'heavy' for person 2, which is not a number"),
        (
            lambda x: x.assign(w=x["w"].mask(x["id"] == 4)),
            {"weights": "w"},
            "weight 'w' is missing for 1 person.*person 4",
        ),
        (lambda x: x.assign(w=0), {"weights": "w"}, "0 for everybody"),
        (changed("school", 5, 7), {"cluster": "school"}, "cluster 'school' varies within 1 person: person 2"),
        (lambda x: x.assign(school=x["school"].mask(x["id"] == 4)), {"cluster": "school"}, "missing for 1 person"),
        (lambda x: x.assign(school="a"), {"cluster": "school"}, "Everybody is in the same cluster"),
        (pd.DataFrame, {"weights": ["w", "school"]}, "takes one name"),
        (pd.DataFrame, {"cluster": "site"}, "'site'"),
        (pd.DataFrame, {"covariates": "x"}, "varies within 12 people.*--time-varying"),
        (pd.DataFrame, {"time_varying": "w"}, "'w' never changes within a person"),
        (pd.DataFrame, {"time_varying": "A"}, "an outcome or a covariate already"),
        (pd.DataFrame, {"time_varying": "a"}, "both an outcome and a time-varying covariate"),
        (pd.DataFrame, {"time_varying": "time"}, "time, 'time' are collinear"),
        (lambda x: x.assign(y=2 * x["x"] + 1), {"time_varying": ["x", "y"]}, "'x', 'y' are collinear"),
        (pd.DataFrame, {"time_varying": "job", "split": "job"}, "'job' is categorical"),
        (pd.DataFrame, {"time_varying": "x", "split": "ged"}, "names 'ged', which is not one of: x"),
        (pd.DataFrame, {"time_varying": "wave", "split": "wave"}, "Everybody has the same average"),
        (wide, {"time_varying": "w"}, "needs numbered columns.*belongs in covariates"),
        (lambda x: wide(x).drop(columns="x3"), {"time_varying": "x"}, "person 1 at time .*where it has no column"),
        (lambda x: wide(x).assign(x3="high"), {"time_varying": "x"}, "numbers in column 'x4', and text in 'x3'"),
        (
            lambda x: changed("x", 5, 0)(x.melt(x.columns.drop(["A", "B"]))),
            {"time_varying": "x", "stacked": ["variable", "value"]},
            "differs between the rows of person 2",
        ),
    ],
)
def test_bad_input_is_an_error_that_names_the_cause(long, change, options, message):
    with pytest.raises(pb.InputError, match=message):
        read(change(long), **options)
