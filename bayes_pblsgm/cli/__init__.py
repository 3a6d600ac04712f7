"""The ``pblsgm`` command. Everything heavy is imported after the arguments are parsed."""

import argparse
import gc
import io
import os
import signal
import sys
from collections.abc import Sequence
from contextlib import redirect_stderr, redirect_stdout

from bayes_pblsgm import __version__
from bayes_pblsgm.cli import fitting, signals, study
from bayes_pblsgm.cli.streams import TolerantStream
from bayes_pblsgm.errors import InputError


def main(arguments: Sequence[str] | None = None) -> int:
    """Return 0 for a finished fit, with or without warnings; 2 for bad input; 128 + n after the signal n."""
    parser = argparse.ArgumentParser(
        prog="pblsgm", description="Parallel bilinear spline growth models: when growth changes pace."
    )
    parser.add_argument("--version", action="version", version=__version__)
    commands = parser.add_subparsers(required=True, metavar="COMMAND")
    fitting.add_commands(commands)
    study.add_command(commands)
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):  # Users' names need not fit the terminal's encoding.
            stream.reconfigure(errors="backslashreplace")
    options = parser.parse_args(arguments)
    out, errors = (stream and TolerantStream(stream) for stream in (sys.stdout, sys.stderr))
    with signals.handled(), signals.held(), redirect_stdout(out), redirect_stderr(errors):
        status = _status_of(options)
        print(end="", flush=True)
        if status == 0 and out and out.error:
            print(f"Error: The results are written, but could not be printed: {out.error}", file=sys.stderr)
            return 2
        return status


def _status_of(options: argparse.Namespace) -> int:
    status = 0
    try:
        with signals.held(False):
            options.run(options)
    except (InputError, OSError) as error:
        print(f"Error: {error}", file=sys.stderr)
        status = 2
    except KeyboardInterrupt:
        status = 128 + signal.SIGINT
    except Exception as error:
        if not isinstance(error.__cause__, KeyboardInterrupt):  # Compiled code wraps an interrupt in another error.
            raise
        status = 128 + signal.SIGINT
    if signals.received:
        status = 128 + signals.received[0]
    if status > 128:
        print("Interrupted. Only finished results were saved.", file=sys.stderr)
    return status


def run() -> None:
    """The console script. It owns its process, so it may set the garbage collector and BLAS threads."""
    gc.set_threshold(1_000_000)  # Collecting garbage through the imports and at exit would cost seconds.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # Fits use one thread, and idle threads spin at start-up.
    status = main()
    gc.freeze()
    sys.exit(status)
