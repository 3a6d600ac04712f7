"""Times and baselines that would fake a knot."""

import numpy as np
import pandas as pd
import pytest

from tests.data.advice import follow, refusal, run
from tests.data.cohorts import cohort

FLAGS = "--outcomes y --time t --id id"


def aged(kind="whole scores", gap=1):
    frame = cohort(kind, people=200)
    entry = np.random.default_rng(3).uniform(80, 88, 200).round(2)
    return frame.assign(t=(entry[frame.id] + gap * frame.t).round(2))[["id", "t", "y"]]


def test_ages_that_were_cut_lose_no_visit(write):
    frame = aged().assign(t=lambda x: x.t.clip(upper=90))
    assert frame.duplicated().sum() > 10
    data = run(path := write(frame.to_csv(index=False)), FLAGS)
    (doubt,) = data.warnings
    assert data.n_observations == len(frame) and f"largest, 90, which {(frame.t == 90).sum()} visits" in doubt
    assert follow(doubt, path, FLAGS).n_observations == (frame.t < 90).sum()


def test_ages_that_were_cut_with_one_visit_each(write):
    frame = aged(gap=2).assign(t=lambda x: x.t.clip(upper=90)).drop_duplicates(["id", "t"])
    assert "pile up at their largest, 90" in run(write(frame.to_csv(index=False)), FLAGS).warnings[0]


def test_a_last_visit_that_everybody_shares_is_no_pile(write):
    frame = cohort().assign(t=lambda x: x.t.mask(x.visit == 6, 6.3))
    assert run(write(frame.to_csv(index=False)), FLAGS).warnings == ()


def test_visits_in_one_year_of_age_are_not_copies(write):
    frame = aged("coarse scores", gap=0.5).assign(t=lambda x: x.t // 1)
    assert frame.duplicated().sum() > 50
    assert run(write(frame.to_csv(index=False)), FLAGS).n_observations == len(frame)


@pytest.mark.parametrize("slips", [0, 2])
def test_an_age_at_entry_is_no_time(write, slips):
    frame = cohort().assign(years=lambda x: x.t, t=lambda x: 60 + x.id / 4 + (x.id < slips) * x.visit)
    message = refusal(write(frame.to_csv(index=False)), FLAGS)
    assert "never changes within a person" in message and "'visit', 'years'" in message


def test_times_that_are_copied_across_the_waves_of_wide_data(write):
    frame = cohort().assign(t=lambda x: 60 + x.id / 4).pivot(index="id", columns="visit", values=["t", "y"])
    frame.columns = [f"{name}{wave}" for name, wave in frame.columns]
    assert "never changes within a person" in refusal(write(frame.to_csv()), FLAGS)


@pytest.mark.parametrize("kind", ["continuous", "whole scores"])
def test_a_change_from_baseline(write, kind):
    frame = cohort(kind).assign(raw=lambda x: x.y, y=lambda x: x.y - x.y.groupby(x.id).transform("first"))
    message = refusal(path := write(frame.to_csv(index=False)), FLAGS)
    assert "'y' is 0 at the first visit for 80 people" in message and "raw score, which seems to be 'raw'" in message
    assert follow(message, path, FLAGS).n_observations == (frame.visit > 0).sum()


def test_a_percentage_of_baseline(write):
    frame = cohort().assign(y=lambda x: 100 * (x.y / x.y.groupby(x.id).transform("first")))
    assert "'y' is 100 at the first visit" in refusal(write(frame.to_csv(index=False)), FLAGS)


def test_everybody_may_start_at_a_floor(write):
    frame = cohort().assign(y=lambda x: (x.y - 56).clip(0) * (x.visit > 0))
    (doubt,) = run(path := write(frame.to_csv(index=False)), FLAGS).warnings
    assert pd.Series(follow(doubt, path, FLAGS).censored[:, 0, 0]).eq(-1).all()
