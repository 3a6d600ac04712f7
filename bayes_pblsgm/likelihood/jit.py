"""Compile with numba into one on-disk cache that is keyed on all the kernel's source."""

import os
import sys
from collections.abc import Callable
from functools import partial
from hashlib import sha256
from pathlib import Path
from typing import Any, cast

import numba
from llvmlite import binding
from numba import extending
from numba.core import cgutils, event
from numba.core.codegen import get_host_cpu_features
from platformdirs import user_cache_path

from bayes_pblsgm.errors import InputError
from bayes_pblsgm.likelihood.disk_cache import checked_caching

_PACKAGE = Path(__file__).parents[1]
CALLED_ELSEWHERE = "inference/calls.py", "model/class_priors.py", "model/coordinates.py"  # By other compiled code.


def cache_key() -> str:
    """numba checks only the file of the function that it caches, not the files of its callees.

    The CPU is part of the key because machines may share a home folder.
    """
    config: Any = numba.config
    cpu = config.CPU_NAME or binding.get_host_cpu_name(), config.CPU_FEATURES or get_host_cpu_features()
    files = [*sorted(_PACKAGE.glob("likelihood/**/*.py")), *(_PACKAGE / name for name in CALLED_ELSEWHERE)]
    source = b"".join(path.read_bytes() for path in files)
    return sha256(source + repr((numba.__version__, binding.get_process_triple(), cpu)).encode()).hexdigest()[:16]


SOURCE_KEY = cache_key()
CACHE_DIRECTORY = Path(os.environ.get("PBLSGM_CACHE_DIR") or user_cache_path("bayes-pblsgm")) / SOURCE_KEY

# Left unset, fastmath would be inherited from whichever caller happened to compile first.
_njit: Any = partial(numba.njit, error_model="numpy", fastmath=False, no_cfunc_wrapper=True)


def announce_compiling(dispatcher: Any, what: str) -> Any:
    """Say so, once, if `dispatcher` finds nothing in the cache and has to compile."""
    _ANNOUNCEMENTS[dispatcher] = f"Compiling {what}. This happens once, and takes up to a minute."
    return dispatcher


class _Announcer(event.Listener):
    def on_start(self, happening: Any) -> None:
        if text := _ANNOUNCEMENTS.pop(happening.data["dispatcher"], None):
            print(text, file=sys.stderr, flush=True)

    def on_end(self, happening: Any) -> None:
        pass


_ANNOUNCEMENTS: dict[Any, str] = {}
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
    previous = numba.config.CACHE_DIR  # type: ignore[attr-defined]
    numba.config.CACHE_DIR = str(CACHE_DIRECTORY)  # type: ignore[attr-defined]
    try:
        with checked_caching(SOURCE_KEY):
            return _njit(function, cache=True, nogil=True)
    except RuntimeError:  # No folder is writable: compile in every process.
        return _njit(function, nogil=True)
    finally:
        numba.config.CACHE_DIR = previous  # type: ignore[attr-defined]


def for_types_of[F: Callable[..., Any]](function: F, *example: object) -> F:
    """An `entry` that no longer checks its arguments, which is slow for nested tuples. They must be like these."""
    dispatcher: Any = function
    return dispatcher.compile(tuple(map(numba.typeof, example)))


def by_symbol[F: Callable[..., Any]](function: F, *example: object) -> F:
    """An `entry`, compiled now for arguments like `example`, that other compiled code calls by a name.

    numba would copy its code into every caller up the chain, and optimise it again each time. For the kernel
    inside a PyMC model, that was nearly half of the model's compile time.
    """
    dispatcher: Any = function
    argument_types = tuple(map(numba.typeof, example))
    dispatcher.compile(argument_types)
    compiled, symbol = dispatcher.overloads[argument_types], f"bayes_pblsgm_{function.__name__}_{SOURCE_KEY}"
    binding.add_symbol(symbol, compiled.library.get_pointer_to_function(compiled.fndesc.llvm_func_name))
    return_type = compiled.signature.return_type

    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        function_type = context.call_conv.get_function_type(return_type, argument_types)
        declared = cgutils.get_or_insert_function(builder.module, function_type, symbol)
        arguments = cgutils.unpack_tuple(builder, args[0])
        status, result = context.call_conv.call_function(builder, declared, return_type, argument_types, arguments)
        with cgutils.if_unlikely(builder, status.is_error):
            context.call_conv.return_status_propagate(builder, status)
        return result

    def typed_call(typer: Any, given: Any) -> Any:
        # A model's frozen data are read-only arrays, which are passed just as others are.
        matches = [str(kind).replace("readonly ", "") for kind in given] == list(map(str, argument_types))
        return (return_type(given), build) if matches else None

    linked: Any = extending.intrinsic(typed_call)

    def call(*arguments: Any) -> Any:
        return function(*arguments)

    extending.overload(call, strict=False)(lambda *arguments: lambda *arguments: linked(arguments))
    return cast(F, call)


def require_compiler() -> None:
    """Lanes exist only in compiled code, so the kernel cannot run as plain Python."""
    if numba.config.DISABLE_JIT:  # type: ignore[attr-defined]
        raise InputError(
            "numba's compiler is switched off, and the likelihood cannot run without it. "
            "Unset the environment variable NUMBA_DISABLE_JIT, and start Python again."
        )
