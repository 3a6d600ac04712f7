"""Compile with numba into one on-disk cache that is keyed on all the kernel's source."""

import os
import sys
from collections.abc import Callable
from hashlib import sha256
from pathlib import Path
from typing import Any

import numba
from numba.core import event
from platformdirs import user_cache_path

# numba checks only the file of the function that it caches, not the files of its callees.
SOURCE_KEY = sha256(
    b"".join(path.read_bytes() for path in sorted(Path(__file__).parent.glob("*.py"))) + numba.__version__.encode()
).hexdigest()[:16]
CACHE_DIRECTORY = Path(os.environ.get("PBLSGM_CACHE_DIR") or user_cache_path("bayes-pblsgm")) / SOURCE_KEY

# Left unset, fastmath would be inherited from whichever caller happened to compile first.
_OPTIONS: dict[str, Any] = {"error_model": "numpy", "fastmath": False, "no_cfunc_wrapper": True}


def announce_compiling(dispatcher: Any, what: str) -> Any:
    """Say so, once, if `dispatcher` finds nothing in the cache and has to compile."""
    _ANNOUNCEMENTS[dispatcher] = f"Compiling {what}. This happens once, and takes up to half a minute."
    return dispatcher


class _Announcer(event.Listener):
    def on_start(self, happening: Any) -> None:
        if text := _ANNOUNCEMENTS.pop(happening.data["dispatcher"], None):
            print(text, file=sys.stderr, flush=True)

    def on_end(self, happening: Any) -> None:
        pass


_ANNOUNCEMENTS: dict[Any, str] = {}
event.register("numba:compile", _Announcer())


def helper(function: Callable[..., Any]) -> Any:
    """Compile a function that only other compiled code calls."""
    return numba.njit(function, no_cpython_wrapper=True, forceinline=True, **_OPTIONS)  # type: ignore[call-overload]


def entry(function: Callable[..., Any]) -> Any:
    """Compile a function that Python calls. It releases the GIL, so threads run it side by side."""
    previous = numba.config.CACHE_DIR  # type: ignore[attr-defined]
    numba.config.CACHE_DIR = str(CACHE_DIRECTORY)  # type: ignore[attr-defined]
    try:
        return numba.njit(function, cache=True, nogil=True, **_OPTIONS)
    except RuntimeError:  # No folder is writable: compile in every process.
        return numba.njit(function, nogil=True, **_OPTIONS)
    finally:
        numba.config.CACHE_DIR = previous  # type: ignore[attr-defined]
