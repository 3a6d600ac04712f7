import codecs
import csv
import errno
import os
import stat
import sys
from pathlib import Path

import pandas as pd
import pytest
import xarray as xr

import bayes_pblsgm as pb
from bayes_pblsgm.writing import atomic, write_csv

posix = pytest.mark.skipif(sys.platform == "win32", reason="needs permission bits")


def mode(path):
    return stat.S_IMODE(path.stat().st_mode)


def refuse(*_, **__):
    raise PermissionError(errno.EACCES, "Access is denied")


def rewrite(path):
    with atomic(path, overwrite=True) as temporary:
        temporary.write_text("new")


@pytest.fixture
def earlier(tmp_path):
    path = tmp_path / "fit.nc"
    path.write_text("earlier")
    return path


@pytest.fixture(scope="module")
def fit():
    return pb.load(Path(__file__).parent / "fixtures/format1_ml.nc")


def test_a_fit_that_cannot_replace_a_file_is_kept_beside_it(fit, earlier, monkeypatch):
    monkeypatch.setattr(os, "replace", refuse)
    with pytest.raises(PermissionError, match="Access is denied") as raised:
        fit.save(earlier, overwrite=True)
    (kept,) = earlier.parent.glob("fit-new-*.nc")
    assert str(kept) in str(raised.value) and pb.load(kept).summary().equals(fit.summary())
    assert earlier.read_text() == "earlier"


def test_a_file_that_cannot_even_be_renamed_is_kept(earlier, monkeypatch):
    monkeypatch.setattr(os, "replace", refuse)
    monkeypatch.setattr(os, "rename", refuse)
    with pytest.raises(PermissionError) as raised:
        rewrite(earlier)
    (kept,) = set(earlier.parent.iterdir()) - {earlier}
    assert str(kept) in str(raised.value) and kept.read_text() == "new"


def test_a_table_is_written_whole_or_not_at_all(earlier, monkeypatch):
    def fill_the_disk(path, content):
        path.write_text("half")
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(Path, "write_bytes", fill_the_disk)
    with pytest.raises(OSError, match="No space"):
        write_csv(pd.DataFrame({"x": [1]}), earlier)
    assert [path.read_text() for path in earlier.parent.iterdir()] == ["earlier"]


@pytest.mark.parametrize("separator", [",", ";", "\t"])
def test_no_cell_is_a_formula_wherever_a_spreadsheet_splits(tmp_path, separator):
    formulas = ["=1+1", " +A1", "-5+A1", "@SUM(A1)", '"=1+1"']
    texts = [start + formula for start in ("", "x;", "x,", "x\t", "x\n", "x\r", "x\r\n") for formula in formulas]
    write_csv(pd.DataFrame({"id": texts, "x;=2+2": texts}), tmp_path / "table.csv")
    with (tmp_path / "table.csv").open(newline="") as file:
        cells = [cell for row in csv.reader(file, delimiter=separator) for cell in row]
    assert not [cell for cell in cells if cell.lstrip().startswith(("=", "+", "-", "@"))]
    read = pd.read_csv(tmp_path / "table.csv")["id"]
    assert [text.replace("'", "").splitlines() for text in read] == [text.splitlines() for text in texts]


def test_numbers_and_plain_text_are_written_as_they_are(tmp_path):
    ids = ["-5", "+3", "-0.5", "-1e-3", "a-b; c"]
    write_csv(pd.DataFrame({"id": ids, "x": -0.1}), tmp_path / "table.csv")
    assert (tmp_path / "table.csv").read_text("ascii").splitlines() == ["id,x", *(f"{x},-0.1" for x in ids)]


def test_other_letters_come_with_the_mark_that_excel_needs(tmp_path):
    table = pd.DataFrame({"id": ["Zoé"]})
    write_csv(table, tmp_path / "table.csv")
    assert (tmp_path / "table.csv").read_bytes().startswith(codecs.BOM_UTF8)
    pd.testing.assert_frame_equal(pd.read_csv(tmp_path / "table.csv"), table)


def test_a_target_that_cannot_be_written_is_named(fit, tmp_path, monkeypatch):
    with pytest.raises(pb.InputError, match="is a folder"):
        fit.save(tmp_path, overwrite=True)
    monkeypatch.setattr(os, "open", refuse)
    with pytest.raises(PermissionError, match=r"Cannot write into .*: Access is denied"):
        fit.save(tmp_path / "fit.nc")


def test_a_tilde_is_the_home_folder_unless_it_starts_a_plain_name(fit, tmp_path, monkeypatch):
    for variable in ("HOME", "USERPROFILE"):
        monkeypatch.setenv(variable, str(tmp_path))
    fit.save("~/fit.nc")
    assert pb.load(tmp_path / "fit.nc").summary().equals(fit.summary())
    with pytest.raises(pb.InputError, match="exists already"):
        fit.report("~/fit.nc")
    monkeypatch.chdir(tmp_path)
    rewrite("~draft.nc")
    assert (tmp_path / "~draft.nc").read_text() == "new"


@posix
@pytest.mark.parametrize("permissions", [0o600, 0o660, 0o440])
def test_a_replaced_file_keeps_its_permissions_and_is_private_meanwhile(fit, earlier, permissions, monkeypatch):
    to_netcdf, seen = xr.DataTree.to_netcdf, []

    def watched(tree, path, **options):
        to_netcdf(tree, path, **options)
        seen.append(mode(path))

    monkeypatch.setattr(xr.DataTree, "to_netcdf", watched)
    earlier.chmod(permissions)
    fit.save(earlier, overwrite=True)
    assert (seen, mode(earlier)) == ([0o600], permissions)


def test_a_new_file_has_the_usual_permissions(earlier):
    rewrite(earlier.with_name("other"))
    assert mode(earlier.with_name("other")) == mode(earlier)
