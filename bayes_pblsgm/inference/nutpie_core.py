"""Run one chain on nutpie's compiled core.

Importing nutpie's Python layer imports all of ArviZ, SciPy's statistics and Matplotlib, which takes longer than
most sampling. The core is private, so pyproject.toml bounds nutpie's version, and a test compares the two's draws.
"""

import sys
from collections.abc import Callable
from functools import cache
from importlib.machinery import PathFinder
from importlib.util import find_spec, module_from_spec
from typing import Any

import numpy as np
import pyarrow as pa

from bayes_pblsgm.inference.settings import Settings

_CORE = "nutpie._lib"
_REPORT_MILLISECONDS = 100


@cache
def _core() -> Any:
    if _CORE not in sys.modules:
        package = find_spec("nutpie")
        spec = package and PathFinder.find_spec(_CORE, package.submodule_search_locations)
        if not spec or not spec.loader:
            raise ModuleNotFoundError("Sampling needs nutpie, which is not installed.", name="nutpie")
        sys.modules[_CORE] = module_from_spec(spec)  # A later `import nutpie` finds it there.
        spec.loader.exec_module(sys.modules[_CORE])
    return sys.modules[_CORE]


class Trace:
    """A chain after its warm-up. `draws` is (iteration, kept coordinate)."""

    def __init__(self, draws: Any, statistics: Any) -> None:
        self._statistics = statistics
        self._sampled = ~pa.array(statistics.column("tuning")).to_numpy(zero_copy_only=False)
        self.draws = pa.array(draws.column("kept")).flatten().to_numpy().reshape(draws.num_rows, -1)[self._sampled]

    def statistic(self, name: str) -> np.ndarray:
        return pa.array(self._statistics.column(name)).to_numpy(zero_copy_only=False)[self._sampled]


class Run:
    """NUTS with a diagonal mass matrix, started in the background.

    `start` takes a seed. `keep` takes each draw to what is stored, and `sizes` are those of the two.
    `report` is told now and then how many iterations are done.
    """

    def __init__(
        self,
        density: Callable[[np.ndarray], tuple[float, np.ndarray]],
        start: Callable[[int], np.ndarray],
        keep: Callable[[np.ndarray], np.ndarray],
        sizes: tuple[int, int],
        settings: Settings,
        seed: int,
        report: Callable[[int], None] | None,
    ) -> None:
        core, dimensions = _core(), dict[str, int]()
        options = core.PyNutsSettings.Diag(seed)
        lengths = {"num_tune": settings.tune, "num_draws": settings.draws * settings.thin, "num_chains": 1}
        options.update({"target_accept": settings.target_accept, "maxdepth": settings.max_treedepth, **lengths})
        variables = core.PyVariable.new_variables(["kept"], ["float64"], [sizes[1:]], dimensions, {})
        model = core.PyModel(
            lambda: density,
            lambda *seeds: lambda u: {"kept": keep(u)},
            variables,
            sizes[0],
            dim_sizes=dimensions,
            coords={},
            init_point_func=start,
            transform_adapter=None,
        )
        callback = (lambda chains: report(chains[0].finished_draws)) if report else None
        self._sampler = core.PySampler.from_pyfunc(
            options, 1, model, core.ProgressType.none(), callback, _REPORT_MILLISECONDS, core.PyStorage.arrow()
        )

    def wait(self, timeout: float) -> Trace:
        """Raises `TimeoutError` if the chain is still running by then."""
        self._sampler.wait(timeout)
        (draws,), (statistics,) = self._sampler.take_results().get_arrow_trace()
        return Trace(draws, statistics)

    def cancel(self) -> None:
        if not self._sampler.is_empty(ignore_error=True):
            self._sampler.abort()
