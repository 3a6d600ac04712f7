"""Reading distal outcomes and an event, and finding who leaves early."""

import re

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import bayes_pblsgm as pb
from bayes_pblsgm.data.leaving import dropout_event
from tests import worlds

EVENT = {"event": ("ended", "status"), "entry": "entered"}


@pytest.fixture
def cohort():
    """Forty people who are seen from 1 to 5. The odd ones have the event."""
    frame = worlds.frame(["linear"], 40, times=range(1, 6), jitter=0)
    return frame.assign(ended=5 + frame["id"] / 10, status=frame["id"] % 2, entered=0.5, score=frame["id"] * 2.0)


def changed(frame, person, **values):
    return frame.assign(**{name: frame[name].mask(frame["id"] == person, value) for name, value in values.items()})


def test_times_count_from_the_origin(cohort):
    event = worlds.read(cohort, **EVENT, time_origin=0.25).event
    np.testing.assert_allclose(event.times, 4.75 + np.arange(1, 41) / 10)
    assert event.happened.tolist() == [True, False] * 20 and (event.entry == 0.25).all()


def test_a_value_may_stand_on_one_row_or_be_missing(cohort):
    last = cohort["score"].where((cohort["time"] == 5) & (cohort["id"] != 2)).mask(cohort["id"] == 3, -9)
    (found,) = worlds.read(cohort.assign(score=last), distal="score", missing=-9).distal
    np.testing.assert_array_equal(found.values, [2, np.nan, np.nan, *np.arange(8, 82, 2)])


def test_the_last_wave_of_a_wide_file_can_be_distal(cohort):
    wide = cohort.pivot(index="id", columns="time", values="A").rename(columns=lambda t: f"A{t:g}")
    data = pb.read_data(wide, "A", wave_times=[1, 2, 3, 4], distal="A5")
    assert data.n_observations == 160 and data.distal[0].values.tolist() == wide["A5"].tolist()


@pytest.mark.parametrize(
    ("words", "level"),
    [(["No", "YES"], ()), (["alive", "Dead"], ()), ([False, True], ()), ([1, 2], [2]), (["well", "ill"], ["ill"])],
)
def test_a_status_as_people_write_it(cohort, words, level):
    data = worlds.read(cohort.assign(status=np.array(words)[cohort["status"]]), event=("ended", "status", *level))
    assert data.event.happened.tolist() == [True, False] * 20


@pytest.mark.parametrize(
    ("values", "words"),
    [
        ({"entered": 9}, "person 7, 'ended' is before the entry"),
        ({"ended": 0}, "person 7, 'ended' is at or before the time origin"),
        ({"ended": np.nan}, "person 7, the event's time 'ended' is missing"),
        ({"status": np.nan}, "person 7, the event's status 'status' is missing"),
        ({"status": 2}, r"(?=.*\b7\b).*not a two-valued status"),
    ],
)
def test_an_impossible_event_names_the_person(cohort, values, words):
    with pytest.raises(pb.InputError, match=words):
        worlds.read(changed(cohort, 7, **values), **EVENT)


def test_the_advice_on_a_third_status_works(cohort):
    frame = cohort.assign(status=cohort["id"] % 3)
    with pytest.raises(pb.InputError, match=re.escape("event=['ended', 'status', '2']")):
        worlds.read(frame, **EVENT)
    assert worlds.read(frame, event=["ended", "status", "2"]).event.happened.sum() == 13


def test_visits_may_follow_a_diagnosis_and_not_a_death(cohort):
    early = cohort.assign(ended=cohort["ended"] - 2.55)
    assert not worlds.read(early, **EVENT).warnings
    with pytest.raises(pb.InputError, match="person 7, a visit comes after the death"):
        worlds.read(changed(cohort, 7, ended=3.5).rename(columns={"status": "died"}), event=("ended", "died"))


def test_a_time_that_differs_between_a_persons_rows_is_refused(cohort):
    with pytest.raises(pb.InputError, match="one value a person"):
        worlds.read(cohort.assign(ended=cohort["time"]), **EVENT)


def test_an_event_on_a_date(cohort):
    def dates(years):
        return (pd.Timestamp("2000-01-01") + pd.to_timedelta((365.25 * years).round(), "D")).dt.strftime("%Y-%m-%d")

    frame = cohort.assign(time=dates(cohort["time"]), ended=dates(cohort["ended"]), entered=dates(cohort["entered"]))
    event = worlds.read(frame, **EVENT, time_since="2000-01-01", time_unit="years").event
    np.testing.assert_allclose([event.times, event.entry], [5 + np.arange(1, 41) / 10, [0.5] * 40], atol=0.005)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"event": "ended"}, "takes the column of its time"),
        ({"entry": "entered"}, "Give event"),
        ({"distal": "A"}, "an outcome, a covariate or the event already"),
        ({"distal": "later"}, "later"),
    ],
)
def test_options_that_cannot_work(cohort, options, words):
    with pytest.raises(pb.InputError, match=words):
        worlds.read(cohort, **options)


@given(st.integers(0, 10**6), st.sampled_from([0, 20]))
def test_leaving_is_neither_a_late_start_nor_a_skipped_visit(seed, spread_of_ages):
    rng, frame = np.random.default_rng(seed), worlds.frame(["linear"], 80, seed, times=range(8), jitter=0.1)
    wave, person = frame["time"].round(), frame["id"] - 1
    kind, cut = rng.integers(0, 4, 80), rng.integers(2, 6, 80)[person]
    lost = np.select([kind[person] == 1, kind[person] == 2], [wave >= cut, wave == cut], False)
    lost |= (kind[person] == 3) & (wave < cut) & (not spread_of_ages)
    ages = rng.uniform(0, spread_of_ages, 80)
    found = dropout_event(worlds.read(frame.assign(time=frame["time"] + ages[person])[~lost])).happened
    assert not found[kind != 1].any() and found[(kind == 1) & (ages <= 0.75 * spread_of_ages)].all()
