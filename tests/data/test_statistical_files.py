"""What SPSS, Stata and SAS files record beside their numbers."""

import struct

import numpy as np
import pandas as pd
import pyreadstat
import pytest

from bayes_pblsgm.data.read import read_data
from bayes_pblsgm.errors import FitWarning, InputError
from tests.data.advice import follow, refusal, run

FLAGS = "--outcomes R --time T --id ID"
WRITERS = {"sav": pyreadstat.write_sav, "dta": pyreadstat.write_dta, "xpt": pyreadstat.write_xport}
DAY = 86400
# 1 January 2020, in days since 1960 and in SPSS's seconds since the Gregorian calendar began.
DAYS, SPSS = 21915, 13_797_216_000


@pytest.fixture
def saved(tmp_path):
    def saved(extension, times, display):
        frame = pd.DataFrame({"ID": 1.0, "T": np.array(times, dtype=float), "R": np.arange(len(times), dtype=float)})
        WRITERS[extension](frame, path := str(tmp_path / f"data.{extension}"), variable_format={"T": display})
        return path

    return saved


@pytest.mark.parametrize(
    ("extension", "displays", "times", "days"),
    [
        ("dta", "%td %tdnn/dd/CCYY %-tdDD_Mon_YY %dD_m_Y", [DAYS, DAYS + 60], [0, 60]),
        ("dta", "%tc %tCDDmonCCYY_HH:MM %tcHH:MM", [DAYS * DAY * 1000, (DAYS + 1.5) * DAY * 1000], [0, 1.5]),
        ("dta", "%tw", [60 * 52 + 1, 61 * 52], [7, 366]),
        ("dta", "%tm %tmMon_CCYY", [720, 722], [0, 60]),
        ("dta", "%tq", [240, 241], [0, 91]),
        ("dta", "%th", [120, 121], [0, 182]),
        ("dta", "%ty", [2020, 2021], [0, 366]),
        ("sav", "DATE11 ADATE10 EDATE8 JDATE7 SDATE10 QYR8 MOYR8 WKYR10 DATETIME20", [SPSS, SPSS + 91 * DAY], [0, 91]),
        (
            "xpt",
            "DATE9. YYMMDD10. MMDDYYS10. MONYY7. WORDDATE18. E8601DA10. YYQ6. JULIAN7.",
            [DAYS, DAYS + 60],
            [0, 60],
        ),
        ("xpt", "DATETIME20. E8601DT19. DTDATE9. E8601DN10.", [DAYS * DAY, (DAYS + 1.5) * DAY], [0, 1.5]),
    ],
)
def test_every_date_format(saved, extension, displays, times, days):
    for display in displays.split():
        data = run(saved(extension, times, display), f"{FLAGS} --time-since 2020-01-01 --time-unit days")
        assert data.times.ravel().tolist() == days, display


def test_dates_do_not_pass_for_numbers(saved):
    path = saved("dta", [DAYS, DAYS + 60], "%tdnn/dd/CCYY")
    assert "holds dates, as days since 1960-01-01" in refusal(path, FLAGS)
    assert "cannot be an outcome" in refusal(path, "--outcomes T --time R --id ID")
    with pytest.warns(FitWarning, match="holds dates"):
        assert read_data(path, "R", "T", "ID", time_origin=DAYS).times.ravel().tolist() == [0, 60]
    assert run(saved("dta", [720, 722], "%tm"), FLAGS).times.ravel().tolist() == [720, 722]


def test_a_missing_code_among_dates(saved):
    flags = f"{FLAGS} --time-since 2020-01-01 --time-unit days --missing -9 --drop-missing-times"
    assert run(saved("dta", [DAYS, -9, DAYS + 60], "%td"), flags).times.ravel().tolist() == [0, 60]


@pytest.mark.parametrize(
    ("extension", "display", "per_hour"),
    [("sav", "TIME8", 3600), ("sav", "DTIME11", 3600), ("xpt", "TIME8.", 3600), ("dta", "%tcHH:MM", 3_600_000)],
)
def test_durations_run_past_a_day(saved, extension, display, per_hour):
    data = run(saved(extension, [6 * per_hour, 54 * per_hour], display), f"{FLAGS} --time-unit hours")
    assert (data.times.ravel().tolist(), data.time_label) == ([6, 54], "T in hours")


def test_single_precision_in_stata(tmp_path):
    frame = pd.DataFrame({"ID": 1, "T": [0, 1, 2], "R": np.float32([1, -9.9, 3])})
    frame.to_stata(path := tmp_path / "data.dta")
    assert run(path, f"{FLAGS} --missing -9.9").values.ravel().tolist() == [1, 3]
    frame.assign(ID=np.float32([201100001, 201100002, 201100003])).to_stata(path)
    assert "lost digits" in refusal(path, FLAGS)


def shorten_last_variable(path, rows, width):
    """SAS saves space by cutting off the last bytes of a number, which pyreadstat cannot write."""
    content = bytearray(path.read_bytes())
    struct.pack_into(">h", content, content.index(b"NAMESTR") - 20 + 80 + 2 * 140 + 4, width)
    start = content.index(b"OBS     HEADER") - 20 + 80
    body = b"".join(content[start + 24 * row :][: 16 + width] for row in range(rows))
    path.write_bytes(content[:start] + body.ljust(80))


def test_short_numbers_in_sas(tmp_path):
    frame = pd.DataFrame({"ID": 1.0, "T": [0.0, 1, 2], "R": [1, -9.9, 3]})
    pyreadstat.write_xport(frame, str(path := tmp_path / "data.xpt"), file_format_version=5)
    shorten_last_variable(path, 3, 4)
    assert run(path, f"{FLAGS} --missing -9.9").values.ravel().tolist() == [1, 3]


@pytest.mark.parametrize("version", [5, 8])
def test_sas_transport_files(study, tmp_path, version):
    pyreadstat.write_xport(study.wide, str(path := tmp_path / "DATA.XPT"), file_format_version=version)
    study.assert_read(run(path, "--outcomes R M --time T --id ID"))
    path.write_bytes(path.read_bytes() + path.read_bytes()[240:])
    assert "several data sets" in refusal(path, FLAGS)


def test_value_labels_as_levels(study, tmp_path):
    labels = {"race": {1: "white", 2: "black or other", 3: "asian", "a": "refused"}}
    frame, path = study.wide.assign(race=np.arange(12.0) % 3 + 1), str(tmp_path / "data.dta")
    pyreadstat.write_dta(frame, path, variable_value_labels=labels, missing_user_values={"race": ["a"]})
    flags = f"{FLAGS} --covariates race"
    (doubt,) = run(path, flags).warnings
    data = follow(doubt, path, flags)
    assert (data.terms, data.design[:3].tolist()) == (("race=black or other", "race=asian"), [[0, 0], [1, 0], [0, 1]])
    assert run(path, f"{flags} --categorical race=3").terms == ("race=1", "race=2")
    with pytest.raises(InputError, match="Use one of: white, black or other, asian"):
        run(path, f"{flags} --categorical race=other")
