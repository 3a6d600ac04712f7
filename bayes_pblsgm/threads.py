"""Use every core for the kernel, and none for BLAS, whose matrices here are too small to gain."""

import contextvars
import os
import threading
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor, wait
from contextlib import contextmanager
from functools import cache

import numpy as np
from threadpoolctl import ThreadpoolController


def available_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


_AT_WORK = contextvars.ContextVar("at_work", default=False)


@cache
def _pool() -> ThreadPoolExecutor:
    """Its threads stay, since starting one takes a tenth as long as a gradient."""
    return ThreadPoolExecutor(os.cpu_count())


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_pool.cache_clear)


def thread_map[T, R](function: Callable[[T], R], items: Sequence[T]) -> list[R]:
    """Map on all cores, unless the caller is already one of several workers, as it is off the main thread."""
    workers = min(len(items), available_cores())
    if workers < 2 or _AT_WORK.get() or threading.current_thread() is not threading.main_thread():
        return [function(item) for item in items]
    waiting, results = iter(list(enumerate(items))), dict[int, R]()

    def work() -> None:
        _AT_WORK.set(True)
        try:
            for i, item in waiting:
                results[i] = function(item)
        finally:
            deque(waiting, 0)  # After an error or Ctrl-C, no other worker starts a further item.

    # The context also carries NumPy's error settings.
    others = [_pool().submit(contextvars.copy_context().run, work) for _ in range(workers - 1)]
    try:
        contextvars.copy_context().run(work)
    finally:
        wait(others)
    for other in others:
        other.result()
    return [results[i] for i in range(len(items))]


@cache
def _controller() -> ThreadpoolController:
    import scipy.linalg  # noqa: F401  (SciPy has a BLAS of its own, which must be loaded to be seen.)

    return ThreadpoolController()


@contextmanager
def single_threaded_blas() -> Iterator[None]:
    with _controller().limit(limits=1, user_api="blas"):
        yield


@contextmanager
def searching() -> Iterator[None]:
    """What every fit runs in. A search tries wild points, whose overflows only reject them."""
    with single_threaded_blas(), np.errstate(all="ignore"):
        yield
