"""Sample the PyMC model with nutpie's NUTS, from chains dispersed around its modes."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from contextlib import suppress
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from bayes_pblsgm.errors import guarded
from bayes_pblsgm.inference.additions import samples_scores
from bayes_pblsgm.inference.beyond import DensityWithBeyond, with_drawn_values
from bayes_pblsgm.inference.compiled import log_posterior
from bayes_pblsgm.inference.machine_code import DensityFunction
from bayes_pblsgm.inference.modes import PLAUSIBLE, describe_rivals
from bayes_pblsgm.inference.nutpie_core import Run, Trace
from bayes_pblsgm.inference.optimise import Objective
from bayes_pblsgm.inference.posterior import PosteriorSurface, corrector, posterior_modes
from bayes_pblsgm.inference.quadrature import UNCHECKED, MarginalDensity, Quadrature
from bayes_pblsgm.inference.sandwich import Correction
from bayes_pblsgm.inference.settings import Settings
from bayes_pblsgm.inference.whitening import Whitening
from bayes_pblsgm.likelihood.exact import COARSE
from bayes_pblsgm.model.priors import Priors
from bayes_pblsgm.model.spec import Parameters, Spec
from bayes_pblsgm.progress import progress

if TYPE_CHECKING:
    import pymc as pm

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
    """(chain, draw, ...) unconstrained coordinates of the population, and the sampler's statistics."""

    x: np.ndarray
    statistics: dict[str, np.ndarray]

    def joined(self, later: "Samples") -> "Samples":
        statistics = {name: np.hstack([values, later.statistics[name]]) for name, values in self.statistics.items()}
        return Samples(np.hstack([self.x, later.x]), statistics)


class _Chain:
    """Each chain has a nutpie sampler of its own, since each may start at its own mode."""

    def __init__(self, frame: Whitening, marginal: MarginalDensity | None, last: np.ndarray | None = None) -> None:
        self.frame, self.marginal, self._last = frame, marginal, last

    def _keep(self, u: np.ndarray) -> np.ndarray:
        self._last = u.copy()
        return self._last[: len(self.frame.mode)].copy()

    def _start(self, attempt: int) -> np.ndarray:
        return self.frame.start(np.random.default_rng(attempt)) if self._last is None else self._last

    def launch(
        self, density: DensityFunction, settings: Settings, seed: int, report: Callable[[int], None] | None
    ) -> Run:
        """Warm up and sample in the background, from where the chain last stopped."""
        sizes = self.frame.size, len(self.frame.mode)
        return Run(self.frame.whiten(density), self._start, self._keep, sizes, settings, seed, report)


class Chains[S: Objective](ABC):
    """Chains that can be run, and run further. They take turns to start in the `frames`.

    If exact knots are `integrated`, each frame gets a grid.
    """

    def __init__(self, surface: S, frames: list[Whitening], chains: int, seed: int, *, integrated: bool) -> None:
        self.surface, self.n_chains, self._rng = surface, chains, np.random.default_rng(seed)
        grids = [MarginalDensity.around(self.completed(x.mode), x.mode, x.root) if integrated else None for x in frames]
        self._chains = [_Chain(frames[i % len(frames)], grids[i % len(frames)]) for i in range(chains)]

    @abstractmethod
    def completed(self, x: np.ndarray) -> S:
        """The surface with any censored values drawn at `x`. The grid is laid for those."""

    @abstractmethod
    def densities(self, target_accept: float) -> list[DensityFunction]:
        """One for each chain."""

    @property
    def marginals(self) -> list[MarginalDensity]:
        return [chain.marginal for chain in self._chains if chain.marginal]

    @property
    def costly(self) -> bool:
        """Whether a full run would take many minutes because of the nodes that people need."""
        return any(marginal.costly for marginal in self.marginals)

    def quadrature(self, samples: Samples) -> Quadrature | None:
        """The check of the least accurate grid, if people's knots were integrated out."""
        grids = [chain.marginal for chain in self._chains]
        own_draws = {grid: samples.x[[other is grid for other in grids]] for grid in grids if grid}
        checks = (grid.check(np.concatenate(draws)) for grid, draws in own_draws.items())
        return guarded(lambda: max(checks, key=lambda check: check.error, default=None), lambda _: UNCHECKED)

    def follow(self, samples: Samples) -> None:
        """Lay the grid and the coordinates again, where the chains have gone. They go on from their last draws."""
        points = np.concatenate(samples.x)
        marginal = MarginalDensity(self.completed(points.mean(axis=0)), points)
        if self.surface.censored:  # The draws lack the censored values, whose coordinates therefore stay.
            for chain in self._chains:
                chain.marginal = marginal
            return
        frame = self._chains[0].frame.fitted_to(points)
        self._chains = [_Chain(frame, marginal, np.linalg.solve(frame.root, x[-1] - frame.mode)) for x in samples.x]

    def run(self, settings: Settings, cores: int, progressbar: bool) -> Samples:
        for marginal in self.marginals:
            marginal.allow(settings.target_accept)
        densities = self.densities(settings.target_accept)
        seeds = self._rng.integers(2**32, size=len(self._chains)).tolist()
        iterations, done = settings.tune + settings.draws * settings.thin, [0] * len(seeds)
        with progress("Sampling", iterations * len(seeds), shown=progressbar) as report:

            def launch(i: int) -> Run:
                def count(finished: int) -> None:
                    done[i] = finished
                    report(sum(done))

                return self._chains[i].launch(densities[i], settings, seeds[i], count if progressbar else None)

            traces = _run_all(launch, len(seeds), cores)

        def kept(values: np.ndarray, combine: Callable[..., np.ndarray] | None = None) -> np.ndarray:
            windows = values.reshape(settings.draws, settings.thin, *values.shape[1:])
            return combine(windows, axis=1) if combine else windows[:, -1]

        pairs = zip(self._chains, traces, strict=True)
        x = np.array([chain.frame.population(kept(trace.draws)) for chain, trace in pairs])
        statistics = {
            name: np.array([kept(trace.statistic(theirs), combine) for trace in traces])
            for name, (theirs, combine) in _STATISTICS.items()
        }
        return Samples(x, statistics)


class Sampler(Chains[PosteriorSurface]):
    """Of one model, with whatever the user added to it in PyMC."""

    def __init__(self, spec: Spec, priors: Priors, model: "pm.Model | None", chains: int, seed: int) -> None:
        surface, modes = posterior_modes(spec, priors, model, COARSE)
        self.rivals = describe_rivals(surface, modes)
        plausible = [mode for mode in modes if modes[0].value - mode.value < PLAUSIBLE][:chains]
        with_scores = samples_scores(spec, model)
        frames = [Whitening(surface, mode.x, with_scores=with_scores) for mode in plausible]
        super().__init__(surface, frames, chains, seed, integrated=bool(spec.exact) and not with_scores)
        self._correct = corrector(priors, modes[0].x) if spec.data.sampling else None

    def parameters(self, samples: Samples) -> tuple[Parameters, Correction | None]:
        """The draws, corrected for any weights and clusters."""
        return self._correct(samples.x) if self._correct else (self.surface.parameters(samples.x), None)

    def completed(self, x: np.ndarray) -> PosteriorSurface:
        if not self.surface.censored:
            return self.surface
        self.surface.adapt(x)
        whole = with_drawn_values(self.surface, x)
        return PosteriorSurface(whole, Priors(whole, self.surface.priors), self.surface.model, COARSE)

    def densities(self, target_accept: float) -> list[DensityFunction]:
        spec, priors, model = self.surface.spec, self.surface.priors, self.surface.model
        if self.marginals:
            return [DensityWithBeyond(spec, x.with_values) if spec.censored else x for x in self.marginals]
        ramps = self._chains[0].frame.gradient_ramps(target_accept)
        return [log_posterior(spec, priors, model, spec.program(ramps))] * self.n_chains


def _run_all(launch: Callable[[int], Run], chains: int, cores: int) -> list[Trace]:
    """Run `cores` chains at a time. nutpie's own waiting would answer Ctrl-C with the draws so far."""
    waiting = list(range(chains))
    running: dict[int, Run] = {}
    traces: dict[int, Trace] = {}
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
