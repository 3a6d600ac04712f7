"""Run chains of nutpie's NUTS on any density."""

from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np
import nutpie
import pyarrow as pa
from nutpie.compiled_pyfunc import from_pyfunc

from bayes_pblsgm.inference.mcmc.preconditioner import Preconditioner
from bayes_pblsgm.inference.objective import Density
from bayes_pblsgm.inference.result import Weights
from bayes_pblsgm.inference.settings import Settings
from bayes_pblsgm.progress import progress

# Our name, nutpie's name, and how the iterations behind one kept draw combine.
_STATISTICS: dict[str, tuple[str, Callable[..., np.ndarray] | None]] = {
    "lp": ("logp", None),
    "energy": ("energy", None),
    "step_size": ("step_size", None),
    "acceptance_rate": ("mean_tree_accept", np.mean),
    "tree_depth": ("depth", np.max),
    "n_steps": ("n_steps", np.sum),
    "diverging": ("diverging", np.any),
    "reached_max_treedepth": ("maxdepth_reached", np.any),
}


class Samples(NamedTuple):
    """(chain, draw, ...) unconstrained coordinates of the population, and the sampler's statistics.

    If a surrogate proposed them, they have each person's exact log `densities`, and the proposals' `weights`.
    """

    x: np.ndarray
    statistics: dict[str, np.ndarray]
    densities: np.ndarray | None = None
    weights: Weights | None = None

    @classmethod
    def stacked(cls, parts: Sequence["Samples"], axis: int = 0) -> "Samples":
        """Further chains, or along axis 1 further draws. It leaves out the `weights`."""
        statistics = {name: np.concatenate([x.statistics[name] for x in parts], axis) for name in parts[0].statistics}
        densities = [own.densities for own in parts if own.densities is not None]
        x = np.concatenate([own.x for own in parts], axis)
        return cls(x, statistics, np.concatenate(densities, axis) if densities else None)

    def joined(self, later: "Samples") -> "Samples":
        weights = self.weights.joined(later.weights) if self.weights and later.weights else None
        return self.stacked([self, later], axis=1)._replace(weights=weights)


class Chain:
    """One chain in the coordinates of a `preconditioner`. Each has a sampler of its own, since each may have a mode."""

    def __init__(self, preconditioner: Preconditioner, last: np.ndarray | None = None) -> None:
        self.preconditioner, self._last = preconditioner, last

    def _keep(self, u: np.ndarray) -> dict[str, np.ndarray]:
        self._last = u.copy()
        return {"u": self._last[: len(self.preconditioner.mode)].copy()}

    def _start(self, attempt: int) -> np.ndarray:
        return self.preconditioner.start(np.random.default_rng(attempt)) if self._last is None else self._last

    def launch(self, density: Density, settings: Settings, seed: int, report: Callable[[Any], None] | None) -> Any:
        """Warm up and sample in the background, from where the chain last stopped."""
        own, kept = self.preconditioner, ([np.dtype(float)], [self.preconditioner.mode.shape], ["u"])
        model = from_pyfunc(
            own.size, lambda: own.apply(density), lambda *_: self._keep, *kept, make_initial_point_fn=self._start
        )
        lengths = {"draws": settings.draws * settings.thin, "tune": settings.tune, "chains": 1, "cores": 1}
        steps = {"target_accept": settings.target_accept, "maxdepth": settings.max_treedepth}
        quiet = {"blocking": False, "progress_bar": False, "save_warmup": False, "progress_callback": report}
        return nutpie.sample(model, seed=seed, return_raw_trace=True, **lengths, **steps, **quiet)


def _column(values: Any) -> np.ndarray:
    array = pa.array(values).to_numpy(zero_copy_only=False)
    return np.stack(array) if array.dtype == object else array


def _samples(chain: Chain, trace: Any, settings: Settings) -> Samples:
    """One chain's, from its table of draws and that of statistics, each with a row for every iteration."""

    def kept(table: int, name: str, combine: Callable[..., np.ndarray] | None = None) -> np.ndarray:
        values = _column(trace[table][0][name])[settings.tune :]
        windows = values.reshape(1, settings.draws, settings.thin, *values.shape[1:])
        return combine(windows, axis=2) if combine else windows[:, :, -1]

    statistics = {name: kept(1, *theirs) for name, theirs in _STATISTICS.items()}
    return Samples(chain.preconditioner.population(kept(0, "u")), statistics)


def run_chains(
    chains: Sequence[Chain],
    densities: Sequence[Density],
    settings: Settings,
    seeds: list[int],
    cores: int,
    shown: bool,
    finish: Callable[[int, Samples], Samples] = lambda _, samples: samples,
) -> Samples:
    """Run `cores` chains at a time, each on its own density. nutpie's own waiting would answer Ctrl-C with a part.

    `finish` takes each chain's number and samples, and makes those to keep, while later chains are running.
    """
    done, waiting, running = [0] * len(chains), list(range(len(chains))), dict[int, Any]()
    ended, finished = dict[int, Samples](), dict[int, Samples]()
    with progress("Sampling", (settings.tune + settings.draws * settings.thin) * len(chains), shown=shown) as report:

        def launch(i: int) -> Any:
            def count(status: Any) -> None:
                done[i] = status[0].finished_draws
                report(sum(done))

            return chains[i].launch(densities[i], settings, seeds[i], count if shown else None)

        try:
            while len(finished) < len(chains):
                while waiting and len(running) < cores:
                    i = waiting.pop(0)
                    running[i] = launch(i)
                while ended:
                    i, samples = ended.popitem()
                    finished[i] = finish(i, samples)
                for i in list(running):
                    with suppress(TimeoutError):
                        ended[i] = _samples(chains[i], running[i].wait(timeout=0.01).get_arrow_trace(), settings)
                        del running[i]
        finally:
            for sampler in running.values():
                with suppress(ValueError):  # It has ended already.
                    sampler.cancel()
    return Samples.stacked([finished[i] for i in range(len(chains))])
