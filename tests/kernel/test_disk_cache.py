"""A cache may be stale, damaged or full, and the code that runs is still today's."""

import errno
import os
import sys
import types
from pathlib import Path

import numba
import numpy as np
import pytensor.tensor as pt
import pytest

from bayes_pblsgm.kernel import jit
from bayes_pblsgm.model.graph.compiled import Compiled

DAMAGE = {
    "emptied": lambda content: b"",
    "cut short": lambda content: content[: len(content) // 2],
}


@pytest.fixture
def declare(tmp_path, monkeypatch):
    """An `entry` as a new process would find it. Its own file never changes, but its callee may."""
    (source := tmp_path / "tiny.py").write_text("def scaled(x):\n    return callee(x)\n")
    monkeypatch.setattr(jit, "CACHE_DIRECTORY", tmp_path / "cache")

    def declared(factor=1.2345):
        module = types.ModuleType("tiny")
        monkeypatch.setitem(sys.modules, "tiny", module)
        module.callee = numba.njit(lambda x: factor * x)
        exec(compile(source.read_text(), source, "exec"), vars(module))
        return jit.entry(module.scaled)

    return declared


def is_cached(function):
    return function(1.0) == 1.2345 and not function.stats.cache_misses


def fill_the_disk(*_, **__):
    raise OSError(errno.ENOSPC, "No space left on device")


def test_each_version_has_a_folder_of_its_own_even_where_the_usual_one_cannot_be_written(tmp_path, monkeypatch):
    (tmp_path / "file").touch()
    monkeypatch.setenv("PBLSGM_CACHE_DIR", str(tmp_path / "file" / "inside"))
    monkeypatch.setattr(jit, "user_cache_path", lambda _: tmp_path / "second")
    old, new = jit.cache_directory("old"), jit.cache_directory("new")
    assert old != new and old.parent == new.parent == tmp_path / "second"


@pytest.mark.skipif(os.name == "nt", reason="needs POSIX permissions")
@pytest.mark.parametrize("planted", ["open to all", "a link", "another user's"])
def test_code_that_somebody_else_could_have_put_there_is_not_run(tmp_path, monkeypatch, planted):
    monkeypatch.setenv("PBLSGM_CACHE_DIR", str(tmp_path / "shared"))
    monkeypatch.setattr(jit, "user_cache_path", lambda _: tmp_path / "home")
    monkeypatch.setattr("tempfile.tempdir", str(tmp_path))
    folder = jit.cache_directory("key")
    assert folder.parent == tmp_path / "shared" and not folder.stat().st_mode & 0o77
    if planted == "open to all":
        folder.chmod(0o777)
    elif planted == "a link":
        folder.symlink_to(folder.rename(tmp_path / "elsewhere"))
    else:
        monkeypatch.setattr(os, "getuid", lambda: folder.stat().st_uid + 1)
    found = jit.cache_directory("key")
    assert found is None if planted == "another user's" else found.parent == tmp_path / "home"


@pytest.mark.parametrize("damage", DAMAGE)
def test_a_damaged_file_is_compiled_again_and_heals(declare, tmp_path, damage):
    declare()(1.0)
    files = {path: path.read_bytes() for path in tmp_path.glob("cache/*/*")}
    assert any(DAMAGE[damage](content) != content for content in files.values())
    for path, content in files.items():
        path.write_bytes(DAMAGE[damage](content))
    assert declare()(1.0) == 1.2345
    assert is_cached(declare())


@pytest.mark.parametrize("step", ["os.replace", "tempfile.TemporaryFile"])
def test_a_full_disk_only_costs_the_cache(declare, monkeypatch, step):
    function = declare()
    monkeypatch.setattr(step, fill_the_disk)
    assert function(1.0) == 1.2345


def test_other_libraries_keep_numbas_own_cache(declare):
    theirs = numba.njit(declare().py_func, cache=True)
    assert theirs(1.0) == 1.2345 and list(Path(theirs.stats.cache_path).glob("*.nbi"))


def test_pytensors_cache_may_be_damaged_too(tmp_path, monkeypatch):
    monkeypatch.setattr("pytensor.link.numba.cache.NUMBA_CACHE_PATH", tmp_path)

    def density():
        x = pt.dvector("x")
        return Compiled([x], -(x**2).sum()).function((np.arange(3.0),))[0]

    assert density() == -5
    files = [path for path in tmp_path.iterdir() if path.is_file()]
    for path in files:
        os.truncate(path, 20)
    assert density() == -5
    # The whole graph's file is named for a temporary source file, so nothing asks for it again.
    assert sum(path.stat().st_size == 20 for path in files) <= 1 < len(files)
