"""What every fit is run in, and what is noted of the run."""

import time
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from importlib.metadata import version
from typing import Any

import numpy as np

from bayes_pblsgm import __version__
from bayes_pblsgm.results.choice import Choice
from bayes_pblsgm.threads import single_threaded_blas


@contextmanager
def fitting() -> Iterator[float]:
    """Yield the starting time. Searches try wild points, whose overflows only reject them."""
    with single_threaded_blas(), np.errstate(all="ignore"):
        yield time.perf_counter()


def facts(method: str, started: float, choice: Choice | None) -> dict[str, Any]:
    """Fields of a `Record`."""
    return {"method": method, "seconds": time.perf_counter() - started, "versions": _versions(), "choice": choice}


@cache
def _versions() -> dict[str, str]:
    libraries = ("pymc", "pytensor", "nutpie", "arviz", "numba", "numpy")
    return {"bayes-pblsgm": __version__} | {name: version(name) for name in libraries}
