"""No table has one label twice, whatever users call their outcomes and levels."""

from itertools import combinations

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.special import ndtr

import bayes_pblsgm as pb
from tests import worlds


def test_every_pair_of_three_knots_has_its_own_rows():
    fit = worlds.quick(worlds.named(worlds.read(worlds.frame(["random_knot"] * 3, 200))), "map")
    table, estimate = fit.knot_order(), fit.summary()["estimate"]
    assert len(table) == 6
    for a, b in combinations("ABC", 2):
        gap = estimate[f"factor_mean[{b}.knot]"] - estimate[f"factor_mean[{a}.knot]"]
        cov = [estimate[f"factor_cov[{x}.knot, {y}.knot]"] for x, y in ((a, a), (b, b), (a, b))]
        difference, share = table.loc[f"{b}.knot - {a}.knot"], table.loc[f"share with {a} before {b}"]
        assert difference["estimate"] == pytest.approx(gap)
        assert difference["p_positive"] == pytest.approx(ndtr(gap / difference["sd"]), abs=0.03)
        assert share["estimate"] == pytest.approx(ndtr(gap / np.sqrt(np.dot(cov, [1, 1, -2]))))
        assert np.isnan(share["p_positive"])


def test_levels_that_look_like_differences_lose_no_row():
    levels = np.array(["a", "a - b", "b", "b - a"])
    data = worlds.read(worlds.frame(["linear"], 120).assign(g=lambda x: levels[x["id"] % 4]), covariates=["g"])
    table = worlds.quick(worlds.named(data, "linear")).groups("g")["estimate"].xs("A.slope", level="factor")
    assert table.index.is_unique and len(table) == 4 + 6
    assert table["b - a (2)"] == pytest.approx(table["b"] - table["a"]) and table["b - a"] > 2
    levels = np.array(["a", "b - a", "c", "c - b"])  # Two of their differences are "c - b - a".
    data = worlds.read(worlds.frame(["linear"], 120).assign(g=lambda x: levels[x["id"] % 4]), covariates=["g"])
    assert worlds.quick(worlds.named(data, "linear", by="g")).differences().index.is_unique


def test_names_that_would_give_two_parameters_one_label_are_refused():
    table = worlds.frame(["linear"], 40).assign(
        g=lambda x: np.where(x["id"] % 2, "a", "b"), **{"g=b": lambda x: x["id"]}
    )
    with pytest.raises(pb.InputError, match="g=b"):
        worlds.named(worlds.read(table, covariates=["g", "g=b"]), "linear")
    table = worlds.frame(["random_knot"] * 2, 40).rename(columns={"B": "A.knot1"})
    data = pb.read_data(table, ["A", "A.knot1"], "time", "id")
    with pytest.raises(pb.InputError, match=r"both be called level_at_knot\[A.knot1\]"):
        worlds.named(data, ["linear-linear-linear:fixed", "fixed_knot"])


@given(st.lists(st.sampled_from(["a", "a (2)", "a (3)", "b", "a (2) (2)"])))
def test_any_labels_can_be_made_distinct(labels):
    from bayes_pblsgm.data.messages import distinct

    found = distinct(labels)
    assert len(set(found)) == len(labels) and all(x.startswith(y) for x, y in zip(found, labels, strict=True))
    assert found == labels or len(set(labels)) < len(labels)
