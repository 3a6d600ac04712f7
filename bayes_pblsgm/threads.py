"""Use every core for the kernel, and none for BLAS, whose matrices here are too small to gain."""

import contextvars
import os
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from functools import cache

import numpy as np
from threadpoolctl import ThreadpoolController


def available_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def thread_map[T, R](function: Callable[[T], R], items: Sequence[T]) -> list[R]:
    """Map on all cores. Off the main thread, the caller is already one of several workers."""
    workers = min(len(items), available_cores())
    if workers < 2 or threading.current_thread() is not threading.main_thread():
        return [function(item) for item in items]
    pool = ThreadPoolExecutor(workers)
    try:
        # The context carries NumPy's error settings.
        futures = [pool.submit(contextvars.copy_context().run, function, item) for item in items]
        return [future.result() for future in futures]
    finally:
        pool.shutdown(cancel_futures=True)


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
