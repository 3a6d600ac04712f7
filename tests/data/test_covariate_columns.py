"""Covariates, in the fitted data and for prediction."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

from bayes_pblsgm.data.new_people import read_new_people
from bayes_pblsgm.data.read import read_data
from bayes_pblsgm.errors import FitWarning, InputError
from bayes_pblsgm.results.covariate_values import covariate_row


@pytest.fixture
def frame():
    people = {
        "ID": [1, 2, 3, 4, 5, 6],
        "income": [10, 20, 60, 30, 40, 20],
        "sex": list("mfmfff"),
        "school": [10, 2, 1, 1, 2, 10],
    }
    frame = pd.DataFrame(people).merge(pd.DataFrame({"T": [60, 70]}), how="cross")
    return frame.assign(R=np.arange(12.0), M=np.arange(12.0) ** 2)


@pytest.fixture
def like(frame):
    return read(frame, ["income", "sex", "school"], categorical={"school": 2}, time_origin=60)


def read(source, covariates, **options):
    return read_data(source, ["R", "M"], "T", "ID", covariates=covariates, **options)


@pytest.mark.parametrize("from_file", [False, True])
def test_design(frame, write, from_file):
    source = write(frame[::-1].to_csv()) if from_file else frame
    data = read(source, ["income", "sex", "school"], categorical={"school": "2.0"})
    assert data.terms == ("income", "sex=m", "school=1", "school=10")
    expected = [[-20, -10, 30, 0, 10, -10], [1, 0, 1, 0, 0, 0], [0, 0, 1, 1, 0, 0], [1, 0, 0, 0, 0, 1]]
    assert_array_equal(data.design.T, expected)
    assert data.notes == (
        "sex is categorical, with f as the reference level.",
        "school is categorical, with 2 as the reference level.",
    )


def test_default_levels(frame):
    frame["rich"] = frame.income > 25
    frame["sex"] = pd.Categorical(frame.sex, ["unused", "m", "f"])
    data = read(frame, ["rich", "sex", "school"], categorical="school")
    assert [item.levels for item in data.covariates] == [("False", "True"), ("m", "f"), ("1", "2", "10")]


def test_a_value_on_one_row_of_a_person_is_enough(frame):
    frame["income"] = frame.income.where(frame["T"] == 70)
    assert read(frame, "income").covariates[0].values.tolist() == [10, 20, 60, 30, 40, 20]


def test_missing_covariates(frame):
    frame.loc[frame.ID.isin([2, 5]), "income"] = -9
    with pytest.warns(FitWarning, match="'income' has 2 values of -9"):
        read(frame, "income")
    with pytest.raises(InputError, match=r"missing for 2 people.*person 2.*--drop-missing-covariates"):
        read(frame, "income", missing=-9)
    data = read(frame, ["income", "school"], categorical="school", missing=-9, drop_missing_covariates=True)
    assert (data.ids, data.terms) == (("1", "3", "4", "6"), ("income", "school=10"))
    assert data.values[:, 0, 0].tolist() == [0, 4, 6, 10]
    assert data.notes[0] == "Left out 2 people with a missing covariate ('income' for 2)."


@pytest.mark.parametrize(
    ("extra", "options", "message"),
    [
        (lambda f: f["T"], {}, "'x' varies within 6 people: person 1 has 60, 70"),
        (3, {}, "'x' is constant: 3"),
        ("a", {}, "'x' is constant: a"),
        (np.nan, {}, "'x' has no values"),
        (lambda f: f.income * 1e6 + (f.sex == "m") * 1e7, {}, "'income', 'sex', 'x' are collinear"),
        (lambda f: f.sex.str.upper(), {}, "covariates 'sex', 'x' are collinear"),
        (lambda f: "p" + f.ID.astype(str), {}, "6 levels"),
        (lambda f: f.school, {"categorical": {"x": 3}}, "no level '3'. Use one of: 1, 2, 10"),
        (1, {"categorical": "school"}, "not among the covariates"),
    ],
)
def test_unusable_covariates(frame, extra, options, message):
    with pytest.raises(InputError, match=message):
        read(frame.assign(x=extra), ["income", "sex", "x"], **options)


def test_a_word_among_numbers_does_not_make_groups(frame, write):
    with pytest.raises(InputError, match="'income' has 'refused' for person 5, among numbers"):
        read(write(frame.astype(str).replace("40", "refused").to_csv()), "income")


def test_a_numeric_code_among_levels(frame):
    frame.loc[frame.ID == 2, "sex"] = "-9.0"
    data = read(frame, "sex", missing=-9, drop_missing_covariates=True)
    assert (data.n_people, data.covariates[0].levels) == (5, ("f", "m"))


def test_doubtful_levels(frame):
    with pytest.warns(FitWarning, match="numbers stored as text"):
        assert read(frame.astype({"school": str}), "school").terms == ("school=2", "school=10")
    frame.loc[frame.ID == 1, "sex"] = "M"
    with pytest.warns(FitWarning, match="both 'M' and 'm'"):
        assert read(frame, "sex").terms == ("sex=M", "sex=m")


def test_the_fitted_people_read_again_are_the_same(frame, like):
    new = read_new_people(frame.rename(columns={"T": "time"})[::-1], like)
    assert (new.ids, new.terms, new.time_label) == (like.ids, like.terms, "T")
    for name in ("times", "values", "design"):
        assert_array_equal(getattr(new, name), getattr(like, name))


def newcomer(**changes):
    return pd.DataFrame([{"id": "007", "time": 65, "M": 3, "income": 35, "sex": "m", "school": 10.0} | changes])


def test_one_visit_of_one_person(like):
    new = read_new_people(newcomer(), like)
    assert (new.ids, new.outcomes, new.time_origin) == (("007",), ("R", "M"), 60)
    assert_array_equal(new.times, [[[np.nan, 5]]])
    assert_array_equal(new.values, [[[np.nan, 3]]])
    design = [old.columns(item.values) for old, item in zip(like.covariates, new.covariates, strict=True)]
    assert np.hstack(design).tolist() == [[5, 1, 0, 1]]


def test_a_new_person_with_no_value_is_named(like):
    with pytest.warns(FitWarning, match="1 person with no value: b"):
        assert read_new_people(pd.concat([newcomer(), newcomer(id="b", M=np.nan)]), like).ids == ("007",)


@pytest.mark.parametrize(
    ("source", "message"),
    [
        (newcomer(sex="x"), "no level 'x'. Use one of: f, m"),
        (newcomer(income=None), "'income' is missing for 1 person"),
        (newcomer(time=None), "'time' has '' for person 007"),
        (newcomer().drop(columns="sex"), "no column 'sex'"),
        (newcomer().drop(columns="M"), "no value of any outcome"),
    ],
)
def test_unusable_new_people(like, source, message):
    with pytest.raises(InputError, match=message):
        read_new_people(source, like)


def test_covariate_row(frame, like):
    assert covariate_row(like, {}).tolist() == [0, 0, 0, 0]
    assert covariate_row(like, {"sex": "m", "income": 32.5}).tolist() == [2.5, 1, 0, 0]
    for level in (1, 1.0, "1", np.int64(1)):
        assert covariate_row(like, {"school": level}).tolist() == [0, 0, 1, 0]
    assert covariate_row(read(frame, ()), {}).shape == (0,)


@pytest.mark.parametrize(
    ("values", "message"),
    [
        ({"age": 1}, "has: income, sex, school"),
        ({"school": 3}, "2, 1, 10"),
        ({"income": "high"}, "finite number"),
    ],
)
def test_bad_covariate_values(like, values, message):
    with pytest.raises(InputError, match=message):
        covariate_row(like, values)
