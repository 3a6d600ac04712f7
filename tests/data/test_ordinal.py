"""Reading ordered categories."""

import numpy as np
import pandas as pd
import pyreadstat
import pytest

import bayes_pblsgm as pb
from tests import worlds
from tests.data import advice

WORDS = np.array(["none", "mild", "severe"])
FLAGS = "--outcomes A --time time --id id"


@pytest.fixture(scope="module")
def rated():
    frame = worlds.frame(["linear"], 40, times=range(6), jitter=0, threshold={"A": [104, 112]})
    return frame[["id", "time", "A"]].astype({"A": int})


def categories(data):
    own = data.ordinal["A"]
    return np.searchsorted(own.codes, data.values[..., 0]).ravel().tolist(), own.labels


def test_numbers_keep_their_codes_and_raise_no_doubt(rated):
    data = pb.read_data(rated.assign(A=5 * rated["A"]), "A", "time", "id", ordinal="a")
    assert categories(data) == (rated["A"].tolist(), ("0", "5", "10")) and not data.notes
    assert "A is ordinal: 0 < 5 < 10." in str(data)


def test_the_doubt_about_few_values_names_the_option_and_following_it_ends_the_doubt(rated, tmp_path):
    rated.to_csv(path := tmp_path / "data.csv", index=False)
    (doubt,) = (text for text in advice.run(path, FLAGS).warnings if "distinct values" in text)
    assert "ordinal=['A'] (--ordinal A)" in doubt and not advice.run(path, f"{FLAGS} --ordinal A").warnings


def test_text_needs_an_order_and_the_advice_shows_how(rated, tmp_path):
    rated.assign(A=WORDS[rated["A"]]).to_csv(path := tmp_path / "data.csv", index=False)
    assert "does not say their order" in advice.refusal(path, f"{FLAGS} --ordinal A")
    assert categories(advice.run(path, f"{FLAGS} --ordinal A=None,mild,severe"))[0] == rated["A"].tolist()
    assert "no category of A" in advice.refusal(path, f"{FLAGS} --ordinal A=none,mild")


@pytest.mark.parametrize("layout", ["long", "wide", "stacked"])
def test_text_in_every_layout_and_letter_case(rated, layout):
    frame = rated.assign(A=np.where(rated["id"] % 2, WORDS[rated["A"]], np.char.upper(WORDS)[rated["A"]]))
    options = {"time": "time", "id": "id", "ordinal": {"A": WORDS.tolist()}}
    if layout == "wide":
        frame = frame.pivot(index="id", columns="time", values="A").rename(columns=lambda t: f"A{t:g}")
        options = {"wave_times": range(6), "ordinal": options["ordinal"]}
    if layout == "stacked":
        frame, options["stacked"] = frame.assign(other="n/k").melt(["id", "time"]), ("variable", "value")
    assert categories(pb.read_data(frame, "A", **options)) == (rated["A"].tolist(), tuple(WORDS))


def test_an_ordered_factor_and_yes_or_no_have_their_own_order(rated):
    ordered = pd.Categorical.from_codes(rated["A"], WORDS, ordered=True)
    assert categories(worlds.read(rated.assign(A=ordered), ordinal="A")) == (rated["A"].tolist(), tuple(WORDS))
    for values in (np.where(rated["A"] > 0, "Yes", "no"), rated["A"] > 0):
        assert categories(worlds.read(rated.assign(A=values), ordinal="A"))[0] == (rated["A"] > 0).tolist()


def test_labels_come_from_the_file_and_an_empty_category_is_named(rated, tmp_path):
    labels = {1: "none", 2: "mild", 3: "moderate", 4: "severe", 99: "refused"}
    frame = rated.assign(A=np.array([1.0, 2, 4])[rated["A"]])
    pyreadstat.write_sav(frame, str(path := tmp_path / "data.sav"), variable_value_labels={"A": labels})
    data = pb.read_data(path, "A", "time", "id", ordinal="A")
    assert categories(data) == (rated["A"].tolist(), tuple(WORDS))
    assert data.notes == ("Nobody has A = moderate, so the model leaves that out of its categories.",)


@pytest.mark.parametrize(
    ("values", "options", "words"),
    [
        (lambda x: x["A"] + x["id"] / 100, {}, "at most 20.*link="),
        (lambda x: x["A"], {"ceiling": 2}, "no floor or ceiling"),
        (lambda x: x["A"] * 0, {}, "constant"),
        (lambda x: x["A"], {"ordinal": "B"}, "not one of: A"),
        (lambda x: x["A"], {"ordinal": {"A": [0, 1, 1]}}, "different categories"),
    ],
)
def test_what_cannot_be_ordinal(rated, values, options, words):
    with pytest.raises(pb.InputError, match=words):
        worlds.read(rated.assign(A=values), **{"ordinal": "A"} | options)
