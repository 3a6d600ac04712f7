import errno
import os
import shutil
import stat
import sys
import tempfile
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


@pytest.mark.parametrize("last_move", range(2 * len(NAMES)))
def test_ctrl_c_after_any_move_restores_the_old_results_and_keeps_the_new(output, last_move, monkeypatch, capsys):
    replace, moves = os.replace, count()

    def interrupted(source, destination):
        replace(source, destination)
        if next(moves) == last_move:
            raise KeyboardInterrupt

    monkeypatch.setattr(os, "replace", interrupted)
    with pytest.raises(KeyboardInterrupt), output.staging() as staged:
        write(staged, NEW)
    (kept,) = subfolders(output.folder)
    assert (contents(output.folder), contents(kept)) == (OLD, NEW)
    assert str(kept) in capsys.readouterr().err


def test_nothing_is_deleted_when_the_swap_cannot_be_undone(output, monkeypatch, capsys):
    moves = count()
    with pytest.raises(PermissionError) as raised, output.staging() as staged:
        write(staged, NEW)
        refuse(monkeypatch, ["replace"], lambda path: path.parent == output.folder and next(moves) > len(NAMES))
    earlier, kept = subfolders(output.folder)
    assert contents(earlier) == OLD and contents(output.folder) | contents(kept) == NEW
    assert str(earlier) in capsys.readouterr().err and str(kept) in str(raised.value)


def test_old_results_that_cannot_be_deleted_are_pointed_out(output, monkeypatch, capsys):
    refuse(monkeypatch, ["unlink"], lambda path: path.name == "fit.nc")
    with output.staging() as staged:
        write(staged, NEW)
    (earlier,) = subfolders(output.folder)
    assert (contents(output.folder), contents(earlier)) == (NEW, {"fit.nc": "old"})
    assert str(earlier) in capsys.readouterr().err


@pytest.mark.parametrize("error", [OSError(errno.ENOSPC, "No space left on device"), KeyboardInterrupt(), ValueError()])
def test_a_saved_fit_outlives_the_failure_of_a_later_file(output, error, capsys):
    with pytest.raises(type(error)) as raised, output.staging() as staged:
        write(staged, {"fit.nc": "new", "fit.json": "cut sh"})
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
