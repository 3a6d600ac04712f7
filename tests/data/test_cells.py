"""Cells that are not plain numbers, and the advice about them."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from bayes_pblsgm.data.messages import option
from bayes_pblsgm.data.read import read_data
from bayes_pblsgm.errors import FitWarning, InputError
from tests.data.advice import follow, parse_flags, refusal, run

FLAGS = "--outcomes R --time T --id ID"


def visits(cells):
    return pd.DataFrame({"ID": 1, "T": range(len(cells)), "R": cells})


@pytest.mark.parametrize(
    "word",
    ["1700>", "0.5<", "#DIV/0!", "don't know", "not  done", "-inf", "--", "$x", 'a "b"', "?", "欠測（１）", "x" * 70],
)
def test_the_advice_to_declare_a_word_missing_works(write, monkeypatch, tmp_path, word):
    monkeypatch.chdir(tmp_path)  # Unquoted, 1700> would write a file.
    path = write(visits([1, word, 3, "skipped"]).to_csv(index=False))
    flags = f"{FLAGS} --missing skipped"
    assert follow(refusal(path, flags), path, flags).values.ravel().tolist() == [1, 3]


@given(st.lists(st.text(" !\"#$%&'()*;<>?[\\]`{|}~-ab1", min_size=1, max_size=5), min_size=1, max_size=3))
def test_any_words_survive_the_shell(words):
    flags = option("missing", words).removeprefix(f"missing={words!r} (")[:-1]
    assert parse_flags("f.csv", f"--outcomes R {flags}").missing == words


@pytest.mark.parametrize("cells", [["51.3%", "", "7 %"], ["51,3%", "NA", "7%"]])
def test_percentages(write, cells):
    assert run(write(visits(cells).to_csv(sep=";")), FLAGS).values.ravel().tolist() == [51.3, 7]


@pytest.mark.parametrize(
    ("cells", "sign"), [(["51.3%", "0.6"], "%"), (["51.3%", 0.6], "%"), (["12.5 kg", "13"], "kg"), (["$12", "$3"], "$")]
)
def test_a_unit_among_numbers_is_named(cells, sign):
    with pytest.raises(InputError) as caught:
        read_data(visits(cells), "R", "T", "ID")
    assert f"Remove the {sign!r}" in str(caught.value)


@pytest.mark.parametrize("name", ["data.xlsx", "data.csv"])
def test_digits_of_other_widths_and_scripts(tmp_path, name):
    frame, path = visits([1.5, "１２", "－３．５", "٤"]), tmp_path / name
    frame.to_excel(path) if name.endswith("xlsx") else frame.to_csv(path)
    assert run(path, FLAGS).values.ravel().tolist() == [1.5, 12, -3.5, 4]


def test_a_superscript_is_not_a_digit():
    with pytest.raises(InputError, match="'10²' for person 1, which is not a number"):
        read_data(visits(["10²", "3"]), "R", "T", "ID")


def read_levels(*levels):
    frame = pd.DataFrame({"ID": range(9), "T": 0, "R": np.arange(9), "group": np.resize(levels, 9)})
    return read_data(frame, "R", "T", "ID", covariates="group", categorical="group")


@pytest.mark.parametrize("other", ["girl.", "ｇｉｒｌ", "'girl'", "girl?", "gi rl", "gi-rl", "girl。"])
def test_levels_that_differ_only_by_punctuation_or_width(other):
    with pytest.warns(FitWarning, match="as levels. If they are one group"):
        assert len(read_levels("boy", "girl", other).terms) == 2


@pytest.mark.parametrize("levels", [("A+", "A-", "A"), ("<5", ">5", "5"), ("1.5", "15", "1-5"), ("-1", "1", "x")])
def test_marks_that_mean_something_tell_levels_apart(levels):
    assert read_levels(*levels).warnings == ()
