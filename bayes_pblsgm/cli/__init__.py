"""The ``pblsgm`` command. Everything heavy is imported after the arguments are parsed."""

import argparse
import gc
import io
import os
import sys
from collections.abc import Sequence

from bayes_pblsgm import __version__
from bayes_pblsgm.cli import fitting, study
from bayes_pblsgm.errors import InputError


def main(arguments: Sequence[str] | None = None) -> int:
    """Return 0 for a finished fit, with or without warnings; 2 for bad input; 130 after Ctrl-C."""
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
    try:
        options.run(options)
    except (InputError, OSError) as error:
        print(f"Error: {error}", file=sys.stderr)
        return 2
    except KeyboardInterrupt:
        print("Interrupted. Only finished results were saved.", file=sys.stderr)
        return 130
    return 0


def run() -> None:
    """The console script, which owns its process and so may spare it work that a library could not."""
    gc.set_threshold(1_000_000)  # Collecting garbage through the imports and at exit would cost seconds.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # Fits use no more, and idle ones spin when they start.
    status = main()
    gc.freeze()
    sys.exit(status)
