"""Wide data whose waves have other names than R1, R2, ..., and columns that would be overlooked."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_array_equal

from bayes_pblsgm.data.read import read_data
from bayes_pblsgm.errors import FitWarning, InputError
from tests.data.advice import follow, refusal, run

SCORES = np.array([[10.0, 21, 29, 42], [12, 20, 33, 40], [9, 23, 31, 44]])
AGES = np.arange(4) + np.array([[5.1], [5.2], [5.4]])
COMMON = "--outcomes read --id id --wave-times 0 1 2 3"
OWN = "--outcomes read --id id --time age"


def wide(scores, ages="", **extra):
    cells = dict(zip(scores.split(), SCORES.T, strict=True)) | dict(zip(ages.split(), AGES.T, strict=False))
    return pd.DataFrame({"id": [1, 2, 3]} | cells | extra)


@pytest.fixture
def saved(write):
    return lambda frame: write(frame.to_csv(index=False))


def assert_read(data, times=AGES):
    assert_array_equal(data.values[:, :, 0], SCORES)
    assert_array_equal(data.times[:, :, 0], np.broadcast_to(times, SCORES.shape))


@pytest.mark.parametrize("form", ["read_t{}", "T{}_read", "w{}read", "read_{}m", "Read.Wave.{}", "read_m{:02}"])
def test_names_that_say_they_are_waves(saved, form):
    names = [form.format(wave) for wave in (3, 6, 12, 18)]
    data = run(saved(wide(" ".join(names)).sort_index(axis="columns")), COMMON)
    assert_read(data, range(4))
    assert data.notes == ("Waves: " + ", ".join(f"{name} at {time}" for time, name in enumerate(names)) + ".",)
    assert data.warnings == ()


def test_a_pattern_pairs_by_number_and_finds_the_header(write):
    frame = wide("x1rscalk4 x2rscalk4 x4rscalk4 x6rscalk4", "x1age x2age x4age x6age").iloc[:, ::-1]
    path = write(
        "a,title,as,wide,as,the,data,that,follows\n" + frame.drop(columns="id").assign(z=0).to_csv(index=False)
    )
    data = run(path, '--outcomes read --time age --wave-columns "read=x*rscalk4" "age=x*age"')
    assert_read(data)
    assert data.notes == ("Waves: x1rscalk4 at x1age, x2rscalk4 at x2age, x4rscalk4 at x4age, x6rscalk4 at x6age.",)


def test_lists_pair_by_position_and_can_have_gaps(saved):
    path = saved(wide("pre mid post fu", "a b c d", m=[1, 5, 2], n=[7, 3, 4]))
    data = run(path, "--outcomes read M --time age --wave-columns read=pre,mid,post,fu age=a,b,c,d M=,m,,n")
    assert_read(data)
    assert_array_equal(data.values[0, :, 1], [np.nan, 1, np.nan, 7])
    assert data.notes == ("Waves: pre at a, mid/m at b, post at c, fu/n at d.",)


@given(
    st.permutations(range(9)),
    st.sampled_from(["{}{}", "{}_t{}", "w{1}_{0}"]),
    st.sets(st.integers(0, 29), min_size=4, max_size=4),
)
def test_the_order_of_columns_never_changes_a_pair(order, form, waves):
    frame = wide(*(" ".join(form.format(name, wave) for wave in sorted(waves)) for name in ("read", "age")))
    assert_read(read_data(frame.iloc[:, order], "read", "age", "id"))


@pytest.mark.parametrize(
    "names",
    [
        "x1readk4 x2readk4 x3readk4 x4readk4",
        "read_pre read_mid read_post read_fu",
        "bl_read post_read fu1_read fu2_read",
    ],
)
def test_the_advice_for_other_names_works(saved, names):
    path = saved(wide(names).sort_index(axis="columns"))
    assert_read(follow(refusal(path, COMMON), path, COMMON), range(4))


def test_the_advice_for_time_columns_with_other_names_works(saved):
    path = saved(wide("read1 read2 read3 read4", "x1age_r x2age_r x3age_r x4age_r"))
    message = refusal(path, OWN)
    assert "--wave-times" not in message
    assert_read(follow(message, path, OWN))


def test_waves_in_two_units_are_not_guessed(saved):
    message = refusal(saved(wide("read_1m read_6m read_1y read_2y")), COMMON)
    assert "If read_1m, read_6m, read_1y, read_2y are waves, list" in message


@pytest.mark.parametrize(
    "tags", ["_bl _6 _12 _18", "_1 _2 _3 _final", "1 2 2.5 3", "Baseline 1 2 3", "1 2 3a 4", "_t1 _t2 _t3 _end"]
)
@pytest.mark.parametrize("flags", [OWN, COMMON])
def test_an_overlooked_wave_is_named_and_the_advice_takes_it_in(saved, tags, flags):
    frame = wide(*(" ".join(name + tag for tag in tags.split()) for name in ("read", "age")))
    path = saved(frame.sort_index(axis="columns"))
    (message,) = run(path, flags).warnings if flags == OWN else [refusal(path, flags)]
    assert "Not used: read" in message
    assert_read(follow(message, path, flags), AGES if flags == OWN else range(4))


@pytest.mark.parametrize(
    ("scores", "ages", "stray"),
    [
        ("read_inicio read_2 read_3 read_4", "age_inicio age_2 age_3 age_4", "read_inicio"),
        ("read_1m read_3m read_6m read_1y", "age_1m age_3m age_6m x", "read_1y"),
        ("read1 read2 read3 read_post", "age1 age2 age3 age_post", "read_post"),
        ("BL_read T1_read T2_read T3_read", "x T1_age T2_age T3_age", "BL_read"),
        ("read read2 read3 read4", "x age2 age3 age4", "read"),
    ],
)
def test_a_wave_whose_place_is_unsure_is_named_without_a_guess(scores, ages, stray):
    with pytest.warns(FitWarning, match=f"Not used: {stray}. If these columns are waves, list"):
        assert read_data(wide(scores, ages), "read", "age", "id").n_observations == 9


def test_a_first_wave_without_a_number_does_not_pass_for_long_data():
    with pytest.warns(FitWarning, match="Not used: read.1, read.2, read.3"):
        read_data(wide("read read.1 read.2 read.3", "age age.1 age.2 age.3"), "read", "age", "id")


def test_other_variables_are_not_taken_for_waves():
    others = ["read1_se", "read2_se", "readiness", "read_comp1", "read_comp2", "age_group", "mother_age", "read_bl"]
    frame = wide("read1 read2 read3 read4", "age1 age2 age3 age4", **{name: [1, 2, 4] for name in others})
    data = read_data(frame, "read", "age", "id", covariates="read_bl")
    assert (data.notes, data.warnings) == ((), ())
    data = read_data(frame.assign(read_total=1, age5=9), "read", "age", "id", covariates="read_bl")
    assert data.notes[0].endswith("read4 at age4. Not used: read_total, age5.")


@pytest.mark.parametrize("ages", ["age0 age1 age2 age3", "age_bl age2 age3 age4"])
def test_times_that_are_numbered_otherwise(saved, ages):
    path = saved(wide("read1 read2 read3 read4", ages))
    message = refusal(path, OWN)
    assert "--drop-missing-times" not in message
    assert_read(follow(message, path, OWN))
    assert run(path, f"{OWN} --drop-missing-times").warnings[0] == message


def test_years_of_two_digits_in_the_files_order(saved):
    path = saved(wide("read96 read98 read00 read02", "age96 age98 age00 age02"))
    data = run(path, COMMON)
    assert_read(data, range(4))
    assert_read(follow(data.warnings[0], path, COMMON), range(4))
    assert run(path, OWN).warnings == ()


def test_years_of_two_digits_in_the_alphabets_order(saved):
    path = saved(wide("read96 read98 read00 read02").sort_index(axis="columns"))
    assert_read(follow(run(path, COMMON).warnings[0], path, COMMON), range(4))


def test_weeks_up_to_96_are_not_years():
    data = read_data(wide("read00 read04 read48 read96"), "read", wave_times=[0, 4, 48, 96])
    assert_read(data, [0, 4, 48, 96])


def test_numbers_that_count_down_are_doubted():
    with pytest.warns(FitWarning, match="has read4, read3, read2, read1 in that order.*read1 at 0"):
        read_data(wide("read4 read3 read2 read1"), "read", wave_times=range(4))


def test_a_wave_with_no_values_is_noted():
    data = read_data(wide("read1 read2 read3 read4", read5=np.nan), "read", wave_times=range(5))
    assert data.notes[1] == "No values in read5."


@pytest.mark.parametrize(
    ("columns", "message"),
    [
        ({"math": "m*"}, "names 'math', which is not one of: read, age"),
        ({"read": "r*"}, "No column is 'r[*]' with a number"),
        ({"read": "read1,read2"}, "a pattern with one asterisk"),
        ({"read": ["read1", "read1"]}, "'read1' twice"),
        ({"read": ["read1", "read9"], "age": ["age1", "age2"]}, "no column 'read9' for a wave of 'read'"),
        ({"read": ["read1", "read2"], "age": ["age1"]}, "differ in length"),
        ({"read": ["read1", "read2"], "age": ["age1", None]}, "no column of times is listed"),
        ({"read": ["read2", "read3"]}, "not those of 'age'"),
        (["read1", "read2"], "takes a dictionary"),
    ],
)
def test_bad_wave_columns(columns, message):
    with pytest.raises(InputError, match=message):
        read_data(wide("read1 read2 read3 read4", "age1 age2 age3 age4"), "read", "age", wave_columns=columns)


def test_columns_beyond_a_list_or_beyond_the_waves_are_noted():
    frame = wide("read1 read2 read3 read4")
    data = read_data(frame, "read", wave_times=[0, 1], wave_columns={"read": ["read2", "read3"]})
    assert data.notes == ("Waves: read2 at 0, read3 at 1. Not used: read1, read4.",)
    data = read_data(frame.assign(read4b=1, read5b=2), "read", wave_times=range(4))
    assert data.notes[0].endswith("Not used: read5b.")


def test_a_last_wave_that_was_renamed(saved):
    names = "r1cog r2cog r3cog r4cogp", "r1age r2age r3age r4age"
    flags = "--outcomes read --id id --time age --wave-columns 'read=r*cog' 'age=r*age'"
    (doubt,) = run(saved(wide(*names)), flags).warnings
    assert doubt.startswith("Not used: r4cogp.")
    beside = wide("r1cog r2cog r3cog r4cog", names[1], **{f"r{wave}cogp": [1, 2, 4] for wave in (1, 2, 3, 4, 5)})
    assert run(saved(beside), flags).warnings == ()
