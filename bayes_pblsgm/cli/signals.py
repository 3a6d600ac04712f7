"""Ctrl-C, SIGTERM and SIGHUP all raise `KeyboardInterrupt`, but wait while a finished result is being written."""

import signal
import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager

_STOPS = [item for item in signal.Signals if item.name in ("SIGINT", "SIGTERM", "SIGHUP")]

received: list[int] = []
_held = False


def _handle(number: int, frame: object) -> None:
    # Only Ctrl-C insists by coming twice. Shells and schedulers often send the others twice at once.
    insists = number == signal.SIGINT and number in received
    received.append(number)
    if insists or not _held:
        raise KeyboardInterrupt


@contextmanager
def handled() -> Iterator[None]:
    """Note the signals in `received`. One that is ignored, as under ``nohup``, stays ignored."""
    received.clear()
    with ExitStack() as stack:
        for number in _STOPS if threading.current_thread() is threading.main_thread() else ():
            if signal.getsignal(number) in (signal.SIG_DFL, signal.default_int_handler):
                stack.callback(signal.signal, number, signal.signal(number, _handle))
        yield


@contextmanager
def held(hold: bool = True) -> Iterator[None]:
    """Only note signals meanwhile. ``held(False)`` lets them interrupt a slow step inside such a block."""
    global _held
    before, _held = _held, hold
    try:
        yield
    finally:
        _held = before


def forget_ctrl_c() -> None:
    """After a step that it ends without ending the command."""
    received[:] = [number for number in received if number != signal.SIGINT]
