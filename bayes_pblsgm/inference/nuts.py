"""Sample the PyMC model with nutpie's NUTS, from chains dispersed around its modes."""

from collections.abc import Callable
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np
import nutpie
import pymc as pm
from nutpie.compiled_pyfunc import from_pyfunc
from rich.console import Console
from rich.progress import Progress

from bayes_pblsgm.inference.compiled import LogPosterior
from bayes_pblsgm.inference.modes import PLAUSIBLE, Rival, describe_rivals
from bayes_pblsgm.inference.posterior import posterior_modes
from bayes_pblsgm.inference.settings import Settings
from bayes_pblsgm.inference.whitening import Whitening
from bayes_pblsgm.likelihood.exact import COARSE
from bayes_pblsgm.model.priors import Priors
from bayes_pblsgm.model.spec import Parameters, Spec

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
    """(chain, draw, ...) parameters and sampler statistics."""

    draws: Parameters
    statistics: dict[str, np.ndarray]
    rivals: list[Rival]


def sample(spec: Spec, priors: Priors, model: pm.Model, settings: Settings, cores: int, progressbar: bool) -> Samples:
    surface, modes = posterior_modes(spec, priors, model, COARSE)
    plausible = [mode for mode in modes if modes[0].value - mode.value < PLAUSIBLE][: settings.chains]
    frames = [Whitening(surface, mode.x) for mode in plausible]
    frames = [frames[chain % len(frames)] for chain in range(settings.chains)]
    log_posterior = LogPosterior(model, ramp=frames[0].widths)
    seeds = np.random.SeedSequence(settings.seed).generate_state(settings.chains).tolist()

    with Progress(console=Console(stderr=True), transient=True, disable=not progressbar) as progress:
        iterations = settings.tune + settings.draws * settings.thin
        bars = [progress.add_task(f"Chain {chain + 1}", total=iterations) for chain in range(settings.chains)]

        def launch(chain: int) -> Any:
            def report(states: Any) -> None:
                progress.update(bars[chain], completed=states[0].finished_draws)

            return _launch(log_posterior, frames[chain], settings, seeds[chain], report if progressbar else None)

        traces = _run_all(launch, settings.chains, cores)

    def kept(values: Any, combine: Callable[..., np.ndarray] | None = None) -> np.ndarray:
        windows = np.asarray(values)[0].reshape(settings.draws, settings.thin, *values.shape[2:])
        return combine(windows, axis=1) if combine else windows[:, -1]

    x = np.array([frame.population(kept(trace.posterior["u"])) for frame, trace in zip(frames, traces, strict=True)])
    statistics = {
        name: np.array([kept(trace.sample_stats[theirs], combine) for trace in traces])
        for name, (theirs, combine) in _STATISTICS.items()
    }
    return Samples(surface.parameters(x), statistics, describe_rivals(surface, modes))


def _launch(log_posterior: LogPosterior, frame: Whitening, settings: Settings, seed: int, report: Any) -> Any:
    """Start one chain in the background. Each has a sampler of its own, since each may have its own frame."""
    n_kept = len(frame.mode)

    def density(u: np.ndarray) -> tuple[float, np.ndarray]:
        value, gradient = log_posterior(frame.position(u))
        return value, frame.pullback(gradient)

    compiled = from_pyfunc(
        frame.size,
        make_logp_fn=lambda: density,
        make_expand_fn=lambda *seeds: lambda u: {"u": u[:n_kept].copy()},
        expanded_dtypes=[np.dtype("float64")],
        expanded_shapes=[(n_kept,)],
        expanded_names=["u"],
        make_initial_point_fn=lambda attempt: frame.start(np.random.default_rng(attempt)),
    )
    return nutpie.sample(
        compiled,
        draws=settings.draws * settings.thin,
        tune=settings.tune,
        chains=1,
        cores=1,
        seed=seed,
        target_accept=settings.target_accept,
        maxdepth=settings.max_treedepth,
        save_warmup=False,
        progress_bar=False,
        progress_callback=report,
        blocking=False,
    )


def _run_all(launch: Callable[[int], Any], chains: int, cores: int) -> list[Any]:
    """Run `cores` chains at a time. nutpie's own waiting would answer Ctrl-C with the draws so far."""
    waiting, running, traces = list(range(chains)), {}, {}
    try:
        while len(traces) < chains:
            while waiting and len(running) < cores:
                chain = waiting.pop(0)
                running[chain] = launch(chain)
            for chain in list(running):
                with suppress(TimeoutError):
                    traces[chain] = running[chain].wait(timeout=0.01)
                    del running[chain]
    finally:
        for sampler in running.values():
            sampler.cancel()
    return [traces[chain] for chain in range(chains)]
