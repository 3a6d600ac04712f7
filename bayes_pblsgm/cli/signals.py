"""Ctrl-C, SIGTERM and SIGHUP all raise `KeyboardInterrupt`, but wait while a finished result is being written."""

import signal
import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager

_STOPS = [item for item in signal.Signals if item.name in ("SIGINT", "SIGTERM", "SIGHUP")]

received: list[int] = []
_held = False


def _handle(number: int, frame: object) -> None:
    # A second Ctrl-C overrides the hold. Other signals do not, since shells and schedulers often send them twice.
    insists = number == signal.SIGINT and number in received
    received.append(number)
    if insists or not _held:
        raise KeyboardInterrupt


@contextmanager
def handled() -> Iterator[None]:
    """Install handlers that record signals in `received`. An ignored signal, as under ``nohup``, stays ignored."""
    received.clear()
    with ExitStack() as stack:
        for number in _STOPS if threading.current_thread() is threading.main_thread() else ():
            if signal.getsignal(number) in (signal.SIG_DFL, signal.default_int_handler):
                stack.callback(signal.signal, number, signal.signal(number, _handle))
        yield


@contextmanager
def held(hold: bool = True) -> Iterator[None]:
    """Record signals in this block without raising. A nested ``held(False)`` lets them interrupt again."""
    global _held
    before, _held = _held, hold
    try:
        yield
    finally:
        _held = before


def forget_ctrl_c() -> None:
    """Drop Ctrl-C from `received`, after it has stopped one step but should not stop the command."""
    received[:] = [number for number in received if number != signal.SIGINT]
