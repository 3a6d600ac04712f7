"""Files of other programs, written at run time."""

import datetime
import shutil
import subprocess
import sys

import numpy as np
import openpyxl
import pandas as pd
import pyreadstat
import pytest
import rdata

from bayes_pblsgm.data.read import read_data
from bayes_pblsgm.errors import FitWarning, InputError

WRITERS = {
    "xlsx": lambda frame, path: frame.to_excel(path, index=False, startrow=2, startcol=1),
    "parquet": lambda frame, path: frame.to_parquet(path),
    "sav": lambda frame, path: pyreadstat.write_sav(frame, str(path)),
    "dta": lambda frame, path: frame.to_stata(path),
    "rds": lambda frame, path: rdata.write_rds(path, frame),
    "RData": lambda frame, path: rdata.write_rda(path, {"scores": frame, "seed": np.arange(3.0)}),
}
DATED = {"time_since": "born", "time_unit": "days"}


def read(path, **options):
    return read_data(path, ["R", "M"], "T", "ID", **options)


def run_r(code, folder, package="base"):
    if shutil.which("Rscript") is None:
        pytest.skip("R is needed to write this file")
    script = f'if (!requireNamespace("{package}", quietly = TRUE)) quit(status = 77); {code}'
    finished = subprocess.run(["Rscript", "-e", script], cwd=folder, capture_output=True, text=True)
    if finished.returncode == 77:
        pytest.skip(f"the R package {package} is needed to write this file")
    assert finished.returncode == 0, finished.stderr


@pytest.mark.parametrize("extension", WRITERS)
@pytest.mark.parametrize("layout", ["wide", "long"])
def test_formats(study, tmp_path, extension, layout):
    path = tmp_path / f"data.{extension}"
    WRITERS[extension](getattr(study, layout), path)
    study.assert_read(read(path))


@pytest.mark.parametrize("extension", ["xlsx", "parquet", "sav"])
def test_native_dates_and_text_ids(tmp_path, extension):
    days = [datetime.date(2020, 1, 2), datetime.date(2020, 2, 1)]
    frame = pd.DataFrame({"ID": "007", "born": datetime.date(2020, 1, 1), "T": days, "R": [1.0, 2.0]})
    WRITERS[extension](frame, path := tmp_path / f"data.{extension}")
    data = read_data(path, "R", "T", "ID", **DATED)
    assert (data.ids, data.times.ravel().tolist()) == (("007",), [1, 31])
    with pytest.raises(InputError, match="--time-since"):
        read_data(path, "R", "T", "ID")


def test_spss_user_missing_values(study, tmp_path):
    frame = study.long.fillna({"R": -9, "M": 995})
    ranges = {"R": [-9], "M": [{"lo": 990, "hi": 999}]}
    pyreadstat.write_sav(frame, str(tmp_path / "data.sav"), missing_ranges=ranges)
    study.assert_read(read(tmp_path / "data.sav"))


def test_a_labelled_covariate_is_numeric_with_a_warning(study, tmp_path):
    labels = {"region": {0: "north", 1: "south", 2: "west"}}
    frame = study.wide.assign(region=np.arange(12) % 3)
    pyreadstat.write_sav(frame, str(tmp_path / "data.sav"), variable_value_labels=labels)
    with pytest.warns(FitWarning, match="--categorical region"):
        assert read(tmp_path / "data.sav", covariates="region").terms == ("region",)


def test_sas_written_by_haven(study, tmp_path):
    study.wide.to_csv(tmp_path / "data.csv", index=False)
    code = 'if (!exists("write_sas", asNamespace("haven"))) quit(status = 77); '
    run_r(code + 'haven::write_sas(read.csv("data.csv"), "data.sas7bdat")', tmp_path, "haven")
    study.assert_read(read(tmp_path / "data.sas7bdat"))


def test_factors_dates_and_integer_gaps_written_by_r(tmp_path):
    code = """
    d <- data.frame(ID = c("01", "01", "02", "02"), R = c(1L, NA, 3L, 4L), born = as.Date("2020-01-01"),
                    T = as.Date(c("2020-01-02", NA, "2020-01-03", "2020-02-01")),
                    arm = factor(c("placebo", "placebo", "drug", "drug"), c("placebo", "drug")))
    d <- d[4:1, ]
    class(d) <- c("tbl_df", "tbl", "data.frame")
    saveRDS(d, "data.rds"); save(d, file = "data.rda", compress = "xz")
    """
    run_r(code, tmp_path)
    for name in ("data.rds", "data.rda"):
        data = read_data(tmp_path / name, "R", "T", "ID", covariates="arm", **DATED)
        assert (data.ids, data.terms) == (("01", "02"), ("arm=drug",))
        np.testing.assert_array_equal(data.values[:, :, 0], [[1, np.nan], [3, 4]])
        np.testing.assert_array_equal(data.times[:, :, 0], [[1, np.nan], [2, 31]])


def test_user_missing_values_kept_by_haven(tmp_path):
    code = """
    d <- data.frame(ID = 1, T = 0:3)
    d$R <- structure(c(1, 55, 77, 4), na_values = 55, na_range = c(70, 80),
                     class = c("haven_labelled_spss", "haven_labelled", "vctrs_vctr", "double"))
    saveRDS(d, "data.rds")
    """
    run_r(code, tmp_path)
    assert read_data(tmp_path / "data.rds", "R", "T", "ID").values.ravel().tolist() == [1, 4]


def test_the_sheet_is_found_or_asked_for(study, tmp_path):
    with pd.ExcelWriter(path := tmp_path / "data.xlsx") as book:
        pd.DataFrame({"about": ["Scores"]}).to_excel(book, sheet_name="notes")
        study.long.to_excel(book, sheet_name="final")
    assert read(path).notes == ("Read 'final', one of 2 tables in the file.",)
    with pd.ExcelWriter(path, mode="a") as book:
        study.long.head(20).to_excel(book, sheet_name="pilot")
    with pytest.raises(InputError, match=r"final, pilot.*--table"):
        read(path)
    study.assert_read(read(path, table="final"))


def test_numbers_stored_as_text_in_a_sheet(tmp_path):
    book = openpyxl.Workbook()
    for row in [["ID", "T", "R"], [1, 0, "1.130"], [1, 1, 2.125]]:
        book.active.append(row)
    book.save(path := tmp_path / "data.xlsx")
    with pytest.raises(InputError, match="--decimal"):
        read_data(path, "R", "T", "ID")
    assert read_data(path, "R", "T", "ID", decimal=",").values.ravel().tolist() == [1130, 2.125]


@pytest.mark.parametrize("extension", [*WRITERS, "sas7bdat"])
def test_a_damaged_file(write, extension):
    with pytest.raises(InputError, match="Cannot read"):
        read(write("ID,T,R,M\n1,0,1,2\n", f"data.{extension}"))


@pytest.mark.parametrize(("extension", "package"), [("xlsx", "openpyxl"), ("sav", "pyreadstat"), ("rds", "rdata")])
def test_an_absent_reader_is_explained(write, monkeypatch, extension, package):
    monkeypatch.setitem(sys.modules, package, None)
    for module in ("spreadsheets", "statistical", "r_files"):
        monkeypatch.delitem(sys.modules, f"bayes_pblsgm.data.files.{module}", raising=False)
    with pytest.raises(InputError, match=rf'needs {package}.*pip install "\.\[files\]"'):
        read(write("", f"data.{extension}"))


def test_sas_dates_written_by_haven(tmp_path):
    code = """
    if (!exists("write_sas", asNamespace("haven"))) quit(status = 77)
    d <- data.frame(ID = 1, R = 1:2, born = as.Date("2020-01-01"), T = 21915 + c(1, 31))
    attr(d$T, "format.sas") <- "MONYY"
    haven::write_sas(d, "data.sas7bdat")
    """
    run_r(code, tmp_path, "haven")
    assert read_data(tmp_path / "data.sas7bdat", "R", "T", "ID", **DATED).times.ravel().tolist() == [1, 31]


def test_a_workspace_with_a_model_and_other_classes_of_time_written_by_r(tmp_path):
    code = """
    d <- data.frame(ID = 1, R = c(1, 2, 4), born = as.Date("2020-01-01"))
    d$R <- scale(d$R, center = 1, scale = 0.5)
    d$clock <- as.POSIXlt(c("2020-01-01 12:00", "2020-01-03 00:00", "2020-02-01 00:00"), tz = "Asia/Tokyo")
    d$period <- lubridate::hours(c(12, 0, 0)) + lubridate::days(c(0, 2, 31))
    d$duration <- lubridate::ddays(c(0.5, 2, 31))
    fit <- lm(R ~ 1, d); twice <- compiler::cmpfun(function(x) 2 * x)
    save.image("data.RData")
    """
    run_r(code, tmp_path, "lubridate")
    for time, since in [("clock", "born"), ("period", None), ("duration", None)]:
        data = read_data(tmp_path / "data.RData", "R", time, "ID", time_since=since, time_unit="days")
        assert (data.times.ravel().tolist(), data.values.ravel().tolist()) == ([0.5, 2, 31], [0, 2, 6])


def test_descending_sequences_written_by_r(tmp_path):
    run_r('saveRDS(data.frame(ID = 40:1, R1 = 1:40 / 2, R2 = 43:4), "data.rds")', tmp_path)
    data = read_data(tmp_path / "data.rds", "R", id="ID", wave_times=[0, 1])
    np.testing.assert_array_equal(data.values[:, :, 0].T, [np.arange(40, 0, -1) / 2, np.arange(4, 44)])


def test_matrices_written_by_r(tmp_path):
    code = """
    bare <- matrix(c(1, NA, 3, 4, 6, 9), 3); saveRDS(bare, "bare.rds")
    named <- bare; dimnames(named) <- list(c("a", "b", "c"), c("M1", "M2")); save(named, file = "named.RData")
    """
    run_r(code, tmp_path)
    for name, outcome in (("bare.rds", "V"), ("named.RData", "M")):
        data = read_data(tmp_path / name, outcome, wave_times=[0, 1])
        np.testing.assert_array_equal(data.values[:, :, 0], [[1, 4], [np.nan, 6], [3, 9]])


@pytest.mark.parametrize("encoding", ["latin-1", "latin1", "ISO-8859-1", "cp1252", "windows_1252"])
def test_spss_takes_pythons_names_for_encodings(tmp_path, encoding):
    frame = pd.DataFrame({"ID": "Zo#", "T": [0, 1], "R": [1, 2]})
    pyreadstat.write_sav(frame, str(path := tmp_path / "data.sav"))
    path.write_bytes(path.read_bytes().replace(b"Zo#", b"Zo\xeb"))
    assert read_data(path, "R", "T", "ID", encoding=encoding).ids == ("Zoë",)
