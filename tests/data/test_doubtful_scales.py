"""Piles at an undeclared end of a scale, and scales with few steps, are doubted. Open scales are not."""

import shlex
import warnings

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from bayes_pblsgm.data.read import read_data
from bayes_pblsgm.errors import FitWarning
from tests.data.advice import follow, run

FLAGS = "--outcomes y --time t --id id"
SEEDS = st.integers(0, 10**6)
OPEN_SCALES = {
    "normal": lambda z: z,
    "rounded": lambda z: (50 + 10 * z).round(),
    "coarsely rounded": lambda z: (3 * z).round(),
    "skewed": np.exp,
    "skewed and rounded": lambda z: np.exp(2.5 + 0.5 * z).round(),
}


def growth(shape, people=200, seed=0, waves=6):
    """Straight lines at shared times, with y a function of standardised scores."""
    rng, time = np.random.default_rng(seed), np.linspace(0, 1, waves)
    z = rng.normal(size=(people, 1)) + rng.normal(3, 0.5, (people, 1)) * time + rng.normal(0, 0.5, (people, waves))
    y = shape((z.ravel() - z.mean()) / z.std())
    return pd.DataFrame({"id": np.arange(people).repeat(waves), "t": np.tile(np.arange(waves), people), "y": y})


def doubts(frame, **options):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", FitWarning)
        return read_data(frame, "y", "t", "id", **options).warnings


@given(SEEDS, st.floats(0.02, 0.6), st.sampled_from([("floor", -1), ("ceiling", 1)]))
def test_a_capped_score_is_doubted_until_its_limit_is_declared(seed, share, end):
    kind, sign = end
    frame = growth(lambda z: sign * np.minimum(50 + 10 * z, np.quantile(50 + 10 * z, 1 - share).round(2)), seed=seed)
    limit = sign * (sign * frame.y).max()
    at = np.isclose(frame.y, limit, rtol=5e-7, atol=0)  # Equal in single precision.
    (doubt,) = doubts(frame)
    assert f"{at.sum()} values ({at.mean():.1%})" in doubt and f"(--{kind} y={limit:g})" in doubt
    assert "fake a knot" in doubt
    assert doubts(frame, **{kind: limit}) == ()


@pytest.mark.parametrize("shape", OPEN_SCALES)
@given(SEEDS, st.sampled_from([20, 50, 500]))
def test_an_open_scale_has_no_pile(shape, seed, people):
    assert not any("censored" in doubt for doubt in doubts(growth(OPEN_SCALES[shape], people, seed)))


def test_a_top_score_that_is_rarer_than_the_next():
    frame = growth(lambda z: np.clip(31 - np.exp(1.3 - 0.7 * z), 0, 30).round(), people=500)
    assert (frame.y == 30).sum() < (frame.y == 29).sum()
    with pytest.warns(FitWarning, match="at its highest, 30, which may be a ceiling"):
        read_data(frame, "y", "t", "id")


def test_a_small_pile_counts_only_where_it_is_a_clear_share_of_a_wave():
    frame = growth(lambda z: z, waves=20)
    last = frame.assign(y=frame.y.mask((frame.t == 19) & (frame.id < 40), 4))
    (doubt,) = doubts(last, time_origin=5)
    assert "40 values (1.0%, but 20.0% at time 19)" in doubt
    assert doubts(frame.assign(y=frame.y.mask(frame.index % 101 == 0, 4))) == ()


def test_a_few_people_are_no_pile():
    frame = growth(lambda z: z, people=30)
    assert doubts(frame.assign(y=frame.y.mask(frame.id < 3, 3))) == ()


@pytest.mark.parametrize("name", ["y", "word list", "it's $HOME", "a=b"])
def test_the_advice_works_for_both_ends_and_keeps_other_limits(write, name):
    frame = growth(lambda z: np.clip(z, -1, 1.3).astype("float32").astype(float)).rename(columns={"y": name})
    frame["x"] = growth(lambda z: np.minimum(z, 1), seed=1).y
    path, flags = write(frame.to_csv()), f"--outcomes x {shlex.quote(name)} --time t --id id --ceiling x=1"
    (doubt,) = run(path, flags).warnings
    data = follow(doubt, path, flags)
    assert (data.floor, data.ceiling) == ({name: -1}, {"x": 1, name: 1.3})


def test_a_pile_that_is_blurred_by_rounding(write):
    frame = growth(lambda z: np.maximum(z + 1, 0) + 1e-16 * np.sin(1e3 * z))
    path = write(frame.to_csv(float_format="%.17g"))
    (doubt,) = run(path, FLAGS).warnings
    data = follow(doubt, path, FLAGS)
    assert data.floor == {"y": 0} and -data.censored.sum() == (frame.y < 1e-9).sum()


@pytest.mark.parametrize("code", [-9, 999])
def test_a_pile_of_codes_is_only_doubted_as_codes(code):
    frame = growth(lambda z: 50 + 10 * z)
    (doubt,) = doubts(frame.assign(y=frame.y.mask(frame.index % 13 == 0, code)))
    assert "code for missing" in doubt


def test_a_ceiling_shows_once_the_code_above_it_is_declared():
    frame = growth(lambda z: np.minimum(25 + 4 * z, 30))
    frame.loc[::50, "y"] = 99
    (first,), (second,) = doubts(frame), doubts(frame, missing=99)
    assert "code for missing" in first and "--ceiling y=30" in second


def test_a_rating_gets_one_warning_and_limits_do_not_cure_its_steps():
    frame = growth(lambda z: np.clip(3 + 1.5 * z, 1, 5).round())
    (doubt,), (left,) = doubts(frame), doubts(frame, floor=1, ceiling=5)
    assert "only 5 distinct values, from 1 to 5" in left and "censored" not in left
    assert doubt.startswith(left) and "--floor y=1" in doubt and "--ceiling y=5" in doubt


def test_limits_are_not_advised_where_they_would_be_refused():
    (doubt,) = doubts(growth(lambda z: 1.0 * (z > 0)))
    assert "only 2 distinct values" in doubt and "--floor" not in doubt and "--ceiling" not in doubt
    (doubt,) = doubts(growth(lambda z: np.maximum(z, np.sort(z)[-10])))
    assert "may be a floor" in doubt and "Too little else is left" in doubt and "--" not in doubt


def test_a_tiny_table_is_no_evidence_of_few_steps():
    assert doubts(growth(lambda z: np.clip(3 + z, 1, 5).round(), people=8)) == ()
