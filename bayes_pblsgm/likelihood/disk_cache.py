"""Compiled code on disk, under a checksum. A file that is damaged or cannot be written only costs a compilation.

numba has no public way to change how it stores a function, so this file uses its private cache classes.
"""

import pickle
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import partial
from hashlib import sha256
from pathlib import Path
from typing import Any

import numba
from numba.core import dispatcher
from numba.core.caching import FunctionCache
from numba.core.serialize import dumps

from bayes_pblsgm.errors import InputError
from bayes_pblsgm.writing import atomic

_DIGEST_SIZE = sha256().digest_size


def store(path: Path, item: object) -> None:
    """Pickle `item` behind its SHA-256, if possible. A file appears whole, so processes may race to write it."""
    content = dumps(item)
    with suppress(OSError, InputError):
        path.parent.mkdir(parents=True, exist_ok=True)
        with atomic(path, overwrite=True) as temporary:
            temporary.write_bytes(sha256(content).digest() + content)


def retrieve(path: Path) -> Any:
    """What `store` wrote, or None if the file is missing or damaged."""
    try:
        stored = path.read_bytes()
    except OSError:
        return None
    digest, content = stored[:_DIGEST_SIZE], stored[_DIGEST_SIZE:]
    return pickle.loads(content) if sha256(content).digest() == digest else None


class _Files:
    """A file for each signature of one function. numba's shared index could point at another signature's code."""

    def __init__(self, folder: Path, identity: object) -> None:
        self._folder, self._identity = folder, identity

    def _path(self, key: object) -> Path:
        return self._folder / f"{sha256(repr((self._identity, key)).encode()).hexdigest()[:32]}.nbc"

    def load(self, key: object) -> Any:
        stored_key, code = retrieve(self._path(key)) or (None, None)
        return code if stored_key == key else None  # Two types may print alike.

    def save(self, key: object, code: object) -> None:
        store(self._path(key), (key, code))


class _Cache(FunctionCache):
    def __init__(self, function: Callable[..., Any], source_key: str) -> None:
        super().__init__(function)
        identity = source_key, numba.__version__, self._impl.filename_base, self._impl.locator.get_source_stamp()
        self._cache_file: Any = _Files(Path(self.cache_path), identity)

    def save_overload(self, signature: Any, compiled: Any) -> None:
        with suppress(OSError):  # numba first tries the folder with a file of its own.
            super().save_overload(signature, compiled)


@contextmanager
def checked_caching(source_key: str = "") -> Iterator[None]:
    """Give such files to the functions that are declared with ``cache=True`` meanwhile.

    `source_key` is part of each file's name, so it also holds in the folders that numba falls back to.
    """
    vars(dispatcher)["FunctionCache"] = partial(_Cache, source_key=source_key)
    try:
        yield
    finally:
        vars(dispatcher)["FunctionCache"] = FunctionCache
