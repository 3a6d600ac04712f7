"""Compile with numba into one on-disk cache that is keyed on all the kernel's source."""

import os
import sys
import tempfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from functools import partial
from hashlib import sha256
from pathlib import Path
from typing import Any

import numba
from llvmlite import binding
from numba.core import event
from platformdirs import user_cache_path

from bayes_pblsgm.errors import InputError
from bayes_pblsgm.kernel.numba_private import forgiving_cache


def cache_key() -> str:
    """A hash of the kernel's source and of the CPU.

    numba checks only the file of the function that it caches, not those of its callees. And machines may share a home.
    """
    config: Any = numba.config
    cpu = (
        config.CPU_NAME or binding.get_host_cpu_name(),
        config.CPU_FEATURES or binding.get_host_cpu_features().flatten(),
    )
    source = b"".join(path.read_bytes() for path in sorted(Path(__file__).parent.rglob("*.py")))
    return sha256(source + repr((numba.__version__, binding.get_process_triple(), cpu)).encode()).hexdigest()[:16]


def cache_directory(key: str) -> Path | None:
    """The first cache folder that only this user can write to, since whatever is found in it will be run."""
    user = os.getuid() if hasattr(os, "getuid") else None
    for parent in (os.environ.get("PBLSGM_CACHE_DIR"), user_cache_path("bayes-pblsgm"), tempfile.gettempdir()):
        with suppress(OSError):
            if parent:
                (folder := Path(parent, f"kernel-{user or 0}-{key}")).mkdir(0o700, parents=True, exist_ok=True)
                status = folder.lstat()
                if os.access(folder, os.W_OK) and (user is None or (status.st_uid, status.st_mode & 0o22) == (user, 0)):
                    return folder
    return None


SOURCE_KEY = cache_key()
CACHE_DIRECTORY = cache_directory(SOURCE_KEY)

# Left unset, fastmath would be inherited from whichever caller happened to compile first.
_njit: Any = partial(numba.njit, error_model="numpy", fastmath=False, no_cfunc_wrapper=True)


def announce_compiling(dispatcher: Any, what: str) -> Any:
    """Say so, once, if `dispatcher` finds nothing in the cache and has to compile."""
    _ANNOUNCEMENTS[dispatcher] = f"Compiling {what} for this machine, which is needed only once ..."
    return dispatcher


class _Announcer(event.Listener):
    def on_start(self, happening: Any) -> None:
        if (text := _ANNOUNCEMENTS.pop(happening.data["dispatcher"], None)) and not _QUIET.get():
            print(text, file=sys.stderr, flush=True)

    def on_end(self, happening: Any) -> None:
        pass


@contextmanager
def unannounced() -> Iterator[None]:
    """For a caller that reports its own progress."""
    token = _QUIET.set(True)
    try:
        yield
    finally:
        _QUIET.reset(token)


_ANNOUNCEMENTS: dict[Any, str] = {}
_QUIET = ContextVar("quiet", default=False)
event.register("numba:compile", _Announcer())


def helper[F: Callable[..., Any]](function: F) -> F:
    """Compile a function that only other compiled code calls."""
    return _njit(function, no_cpython_wrapper=True, forceinline=True)


def inner[F: Callable[..., Any]](function: F) -> F:
    """A `helper` that makes no array, and so need not count references, which saves a few percent."""
    return _njit(function, no_cpython_wrapper=True, forceinline=True, _nrt=False)


def apart[F: Callable[..., Any]](function: F) -> F:
    """An `inner` that stays a call, so that its code does not crowd callers that seldom need it."""
    return _njit(function, no_cpython_wrapper=True, _nrt=False)


def spliced[F: Callable[..., Any]](function: F) -> F:
    """Part of its only caller. Compiled apart, it would have all the helpers that it calls optimised once more."""
    return _njit(function, inline="always")


def entry[F: Callable[..., Any]](function: F) -> F:
    """Compile a function that Python calls. It releases the GIL, so threads run it side by side."""
    config: Any = numba.config
    previous, config.CACHE_DIR = config.CACHE_DIR, str(CACHE_DIRECTORY)
    try:
        with forgiving_cache():
            return _njit(function, cache=CACHE_DIRECTORY is not None, nogil=True)
    finally:
        config.CACHE_DIR = previous


def require_compiler() -> None:
    """Lanes exist only in compiled code, so the kernel cannot run as plain Python."""
    if numba.config.DISABLE_JIT:  # type: ignore[attr-defined]
        raise InputError(
            "numba's compiler is switched off, and the likelihood cannot run without it. "
            "Unset the environment variable NUMBA_DISABLE_JIT, and start Python again."
        )
