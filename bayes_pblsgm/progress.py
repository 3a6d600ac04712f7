"""Progress on standard error: a bar in a terminal or a notebook, and plain lines where the output is redirected."""

import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager
from datetime import timedelta
from typing import Protocol

from rich.console import Console
from rich.progress import Progress

_FIRST_PAUSE, _LONGEST_PAUSE = 2.0, 60.0  # Seconds between lines. They double, so that a log stays short.


class Report(Protocol):
    def __call__(self, done: int, remark: str = "") -> None: ...


@contextmanager
def progress(title: str, total: int, *, shown: bool, done: int = 0) -> Iterator[Report]:
    """Yield a function to call with how many of the `total` steps are done. So many are `done` at the start."""
    console = Console(stderr=True)
    if not (shown and total):
        yield lambda done, remark="": None
    elif console.is_terminal or console.is_jupyter:
        with Progress(console=console, transient=True, speed_estimate_period=600) as bar:
            task = bar.add_task(title, total=total, completed=done)
            yield lambda done, remark="": bar.update(task, completed=done, description=f"{title}{remark}")
    else:
        print(f"{title} ...", file=sys.stderr, flush=True)
        yield _Lines(title, total, done)


class _Lines:
    def __init__(self, title: str, total: int, done: int) -> None:
        self._title, self._total, self._done_before = title, total, done
        self._started = self._printed = time.monotonic()
        self._pause = _FIRST_PAUSE

    def __call__(self, done: int, remark: str = "") -> None:
        now = time.monotonic()
        if now - self._printed < self._pause or not self._done_before < done < self._total:
            return
        self._printed, self._pause = now, min(2 * self._pause, _LONGEST_PAUSE)
        left = timedelta(seconds=round((now - self._started) / (done - self._done_before) * (self._total - done)))
        print(f"{self._title}{remark}: {done / self._total:.0%} done, about {left} left", file=sys.stderr, flush=True)
