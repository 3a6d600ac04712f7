import errno
import os
import shutil
import stat
import sys
import tempfile
from contextlib import nullcontext
from itertools import count
from pathlib import Path

import pytest

import bayes_pblsgm as pb
from bayes_pblsgm.cli import main
from bayes_pblsgm.cli.output import Output

NAMES = ("estimates.csv", "fit.nc", "report.html", "fit.json")
OLD, NEW = dict.fromkeys(NAMES, "old"), dict.fromkeys(NAMES, "new")


def contents(folder):
    return {path.name: path.read_text() for path in folder.iterdir() if path.is_file()}


def subfolders(folder):
    return sorted(path for path in folder.iterdir() if path.is_dir())


def write(folder, files):
    for name, text in files.items():
        (folder / name).write_text(text)


def denied(path):
    return PermissionError(errno.EACCES, "Access is denied", str(path))


def refuse(monkeypatch, functions, when):
    """As Windows does for a file that another program has open, or a folder without the right to write."""

    def guarded(function):
        def call(*arguments, **options):
            if any(when(path) for path in arguments if isinstance(path, Path)):
                raise denied(arguments[0])
            return function(*arguments, **options)

        return call

    for name in functions:
        monkeypatch.setattr(os, name, guarded(getattr(os, name)))


@pytest.fixture
def output(tmp_path):
    folder = tmp_path / "out"
    folder.mkdir()
    write(folder, OLD)
    return Output(folder, "unused", NAMES, overwrite=True)


def test_overwriting_leaves_only_the_new_results_and_the_users_own_files(output):
    write(output.folder, {"notes.txt": "mine"})
    with output.staging() as staged:
        write(staged, {"fit.nc": "new", "fit.json": "new"})
    assert contents(output.folder) == {"fit.nc": "new", "fit.json": "new", "notes.txt": "mine"}
    assert not subfolders(output.folder)


@pytest.mark.parametrize("name", NAMES)
def test_an_open_file_costs_neither_the_old_results_nor_the_new(output, name, monkeypatch):
    refuse(monkeypatch, ["replace", "rename", "unlink"], lambda path: path == output.folder / name)
    with pytest.raises(PermissionError) as raised, output.staging() as staged:
        write(staged, NEW)
    (kept,) = subfolders(output.folder)
    assert (contents(output.folder), contents(kept)) == (OLD, NEW)
    assert f"Access is denied ({name})" in str(raised.value) and str(kept) in str(raised.value)


@pytest.mark.parametrize("function", ["unlink", "replace"])
@pytest.mark.parametrize("last_step", range(len(NAMES)))
def test_an_interrupt_at_any_step_mixes_no_fits_and_loses_no_new_file(output, function, last_step, monkeypatch, capsys):
    step, steps = getattr(os, function), count()

    def interrupted(*arguments):
        if next(steps) == last_step:
            raise KeyboardInterrupt
        step(*arguments)

    monkeypatch.setattr(os, function, interrupted)
    with pytest.raises(KeyboardInterrupt), output.staging() as staged:
        write(staged, NEW)
    (kept,) = subfolders(output.folder)
    left = contents(output.folder)
    assert len(set(left.values())) <= 1 and left | contents(kept) == NEW
    assert left == OLD or "fit.json" not in left
    assert str(kept) in capsys.readouterr().err


@pytest.mark.parametrize("error", [OSError(errno.ENOSPC, "No space left on device"), KeyboardInterrupt(), ValueError()])
def test_a_saved_fit_outlives_the_failure_of_a_later_file(output, error, capsys):
    with pytest.raises(type(error)) as raised, output.staging() as staged:
        write(staged, {"fit.nc": "new"})
        raise error
    (kept,) = subfolders(output.folder)
    assert (contents(output.folder), contents(kept)) == (OLD, {"fit.nc": "new"})
    assert str(kept) in str(raised.value) + capsys.readouterr().err


def test_a_failure_before_any_file_leaves_no_trace(output):
    with pytest.raises(OSError, match=r"No space left on device\. No new file"), output.staging():
        raise OSError(errno.ENOSPC, "No space left on device")
    assert contents(output.folder) == OLD and not subfolders(output.folder)


def test_a_folder_that_is_deleted_during_the_fit_is_made_again(output):
    shutil.rmtree(output.folder)
    with output.staging() as staged:
        write(staged, NEW)
    assert contents(output.folder) == NEW


def test_results_go_to_the_temporary_folder_if_theirs_closes_during_the_fit(output, tmp_path, monkeypatch):
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))
    refuse(monkeypatch, ["mkdir"], lambda path: path.parent == output.folder)
    with pytest.raises(PermissionError) as raised, output.staging() as staged:
        write(staged, NEW)
    (kept,) = set(subfolders(tmp_path)) - {output.folder}
    assert (contents(output.folder), contents(kept)) == (OLD, NEW) and str(kept) in str(raised.value)


def test_a_run_that_finished_meanwhile_is_not_replaced(tmp_path):
    output = Output(tmp_path, "unused", NAMES, overwrite=False)
    write(tmp_path, OLD)
    with output.staging() as staged:
        write(staged, NEW)
    assert (contents(tmp_path), contents(output.folder)) == (OLD, NEW) and subfolders(tmp_path) == [output.folder]


def test_an_unwritable_folder_is_refused_at_the_first_attempt_on_windows(tmp_path, monkeypatch):
    attempts = []

    def deny(path, *_, **__):
        attempts.append(path)
        assert len(attempts) < 100
        raise denied(path)

    class Windows:
        name = "nt"

        def __getattr__(self, name):
            return getattr(os, name)

    with monkeypatch.context() as patch, pytest.raises(pb.InputError, match=r"Cannot write into .*: Access is denied"):
        patch.setattr(tempfile, "_os", Windows())
        patch.setattr(os, "open", deny)
        Output(tmp_path, "unused", NAMES, overwrite=False)
    assert len(attempts) == 1 and not subfolders(tmp_path)


def test_overwriting_is_not_advised_for_a_folder_in_the_way(tmp_path):
    (tmp_path / "fit.nc").mkdir()
    with pytest.raises(pb.InputError, match=r"already has fit\.nc\. Choose another --out\.$"):
        Output(tmp_path, "unused", NAMES, overwrite=True)


@pytest.mark.skipif(sys.platform == "win32", reason="needs permission bits")
def test_replaced_files_keep_their_permissions(output):
    modes = dict(zip(NAMES, [0o664, 0o600, 0o640, 0o444], strict=True))
    for name, mode in modes.items():
        (output.folder / name).chmod(mode)
    with output.staging() as staged:
        assert stat.S_IMODE(staged.stat().st_mode) == 0o700
        write(staged, NEW)
    assert {name: stat.S_IMODE((output.folder / name).stat().st_mode) for name in NAMES} == modes


@pytest.mark.parametrize("closed", [False, True])
def test_no_folder_gets_the_mode_that_shuts_colleagues_out_on_windows(tmp_path, closed, monkeypatch):
    """There, mode 0o700 sets an owner-only ACL, which files keep when they are moved. `mkdtemp` uses that mode."""
    mkdir, modes = os.mkdir, []

    def noted(path, mode=0o777):
        mkdir(path, mode)
        modes.append(mode)

    monkeypatch.setattr(os, "mkdir", noted)
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))
    output = Output(tmp_path / "out", "unused", NAMES, overwrite=True)
    write(output.folder, OLD)
    refuse(monkeypatch, ["mkdir"], lambda path: closed and path.parent == output.folder)
    with pytest.raises(PermissionError) if closed else nullcontext(), output.staging() as staged:
        write(staged, NEW)
    assert set(modes) == {0o777} and contents(staged if closed else output.folder) == NEW


def test_the_command_expands_a_tilde_and_says_where_a_fit_was_kept(full_frame, tmp_path, monkeypatch, capsys):
    for variable in ("HOME", "USERPROFILE"):
        monkeypatch.setenv(variable, str(tmp_path / "home"))
    monkeypatch.chdir(tmp_path)
    full_frame.query("id <= 60").to_csv("data.csv", index=False)
    command = "fit data.csv --outcomes A --time time --id id --method ml --no-report --out=~/out --overwrite --curves"
    assert main([*command.split(), "linear"]) == 0
    folder = tmp_path / "home/out"
    refuse(monkeypatch, ["replace", "rename", "unlink"], lambda path: path == folder / "estimates.csv")
    assert main([*command.split(), "quadratic"]) == 2
    (kept,) = subfolders(folder)
    assert [pb.load(path / "fit.nc").curves["A"] for path in (folder, kept)] == ["linear", "quadratic"]
    assert str(kept) in capsys.readouterr().err
