"""A cache may be stale, damaged or full, and the code that runs is still today's."""

import errno
import os
import sys
import types
from pathlib import Path

import numba
import numpy as np
import pymc as pm
import pytest
from bayes_pblsgm.inference.compiled import log_prior

from bayes_pblsgm.kernel import jit
from tests import worlds

DAMAGE = {
    "emptied": lambda content: b"",
    "cut short": lambda content: content[: len(content) // 2],
    "another constant": lambda content: content.replace(np.float64(1.2345).tobytes(), np.float64(2).tobytes()),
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


def test_an_upgrade_is_noticed_where_the_cache_folder_cannot_be_written(declare, tmp_path, monkeypatch):
    monkeypatch.setattr(jit, "CACHE_DIRECTORY", tmp_path / "tiny.py" / "inside_a_file")
    assert not is_cached(declare()) and is_cached(declare())
    monkeypatch.setattr(jit, "SOURCE_KEY", "upgraded")
    assert declare(3.0)(1.0) == 3.0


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
    model = worlds.named(worlds.read(worlds.frame(["linear"], 20)), "linear")

    def density():
        with pm.Model() as tiny:
            pm.Data("values", 0.0)
            pm.Potential("square", -(pm.Flat("sd", shape=3) ** 2).sum())
        return log_prior(model._spec, model.priors, tiny)(np.arange(3.0))[0]

    assert density() == -5
    files = [path for path in tmp_path.iterdir() if path.is_file()]
    for path in files:
        os.truncate(path, 20)
    assert density() == -5
    # The whole graph's file is named for a temporary source file, so nothing asks for it again.
    assert sum(path.stat().st_size == 20 for path in files) <= 1 < len(files)
