"""Sample the PyMC model's posterior with NUTS, from chains dispersed around its modes."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from bayes_pblsgm.inference.joint import JointPosterior, spans, summed
from bayes_pblsgm.inference.mcmc.nuts import Chain, Samples, run_chains
from bayes_pblsgm.inference.mcmc.preconditioner import Preconditioner
from bayes_pblsgm.inference.mcmc.quadrature import FixedGrid
from bayes_pblsgm.inference.mcmc.target import Target
from bayes_pblsgm.inference.objective import Density
from bayes_pblsgm.inference.optimise import covariance_root
from bayes_pblsgm.inference.posterior import BoundPosterior, LogPosterior, plus
from bayes_pblsgm.inference.result import Quadrature, Result
from bayes_pblsgm.inference.settings import Settings
from bayes_pblsgm.model.graph.user_model import Potentials

type _Grids = list[FixedGrid | None]  # One for each group.


class Sampler:
    """Chains that can be run, and run further, for one model or for known groups that the `potentials` tie together.

    They take turns to start at the plausible modes. Each mode has its own preconditioner, and its own grid.
    """

    further_rounds = 1.0, 1.0, 1.0  # Their lengths, as multiples of the first's.

    def __init__(self, targets: Sequence[Target], potentials: Potentials | None, n_chains: int, seed: int) -> None:
        self._targets, self._potentials, optima = targets, potentials, [target.optimum for target in targets]
        self._rivals, self._rng = [own.rivals for own in optima], np.random.default_rng(seed)
        self._places = spans([own.objective.size for own in optima])
        if potentials and len(targets) > 1:
            joint = JointPosterior([own.objective for own in optima], potentials)
            mode, precision = joint.maximise([own.modes[0].x for own in optima])
            prepared = [self._prepare(mode.x, precision)]
        else:
            prepared = [self._prepare(x, targets[0].precision(x)) for x in targets[0].plausible_modes[:n_chains]]
        turns = [prepared[i % len(prepared)] for i in range(n_chains)]
        self._chains, self._grids = [Chain(preconditioner) for preconditioner, _ in turns], [own for _, own in turns]

    def _prepare(self, mode: np.ndarray, precision: np.ndarray) -> tuple[Preconditioner, _Grids]:
        pairs = list(zip(self._targets, self._places, strict=True))
        groups = [(target.optimum.objective, own) for target, own in pairs]
        preconditioner = Preconditioner(mode, covariance_root(precision, LogPosterior.least_curvature), groups)
        return preconditioner, [target.grid_around(mode[own], preconditioner.root[:, own]) for target, own in pairs]

    @property
    def costly(self) -> bool:
        """Whether a full run would take many minutes because of the nodes that people need."""
        return any(grid and grid.costly for grids in self._grids for grid in grids)

    def density(self, chain: int, target_accept: float) -> Density:
        """The one that a chain samples: over every group's coordinates, and then every group's latents."""
        parts, ramps = [], self._chains[0].preconditioner.gradient_ramps(target_accept)
        for target, grid, own in zip(self._targets, self._grids[chain], ramps, strict=True):
            if grid:
                grid.allow(target_accept)
            parts.append(BoundPosterior(target.optimum.objective.variables, target.people(grid, own)))
        sizes = [part.size - len(own) for part, own in zip(parts, self._places, strict=True)]
        places = list(map(np.append, self._places, spans(sizes, sum(map(len, self._places)))))
        return plus(summed(parts, places), self._potentials)

    def run(self, settings: Settings, cores: int, progressbar: bool) -> Samples:
        densities = [self.density(i, settings.target_accept) for i in range(len(self._chains))]
        seeds = self._rng.integers(2**32, size=len(self._chains)).tolist()
        return run_chains(self._chains, densities, settings, seeds, cores, progressbar)

    def follow(self, samples: Samples) -> None:
        """Lay the grid and the coordinates again, where the chains have gone. They go on from their last draws."""
        points, grids = np.concatenate(samples.x), list[FixedGrid | None]()
        for target, own in zip(self._targets, self._places, strict=True):
            x = np.concatenate(target.relabelled(samples.x[..., own], may_swap=not self._potentials)[0])
            grids.append(FixedGrid(target.completed(x.mean(axis=0)), x) if target.has_grid else None)
        self._grids = [grids] * len(self._chains)
        if self._chains[0].preconditioner.size == points.shape[1]:  # The draws lack any latents.
            fitted = self._chains[0].preconditioner.fitted_to(points)
            self._chains = [Chain(fitted, np.linalg.solve(fitted.root, x[-1] - fitted.mode)) for x in samples.x]

    def results(self, samples: Samples, settings: Settings) -> list[Result]:
        """One for each group."""
        results, settings = [], replace(settings, draws=samples.x.shape[1])
        for g, (target, own) in enumerate(zip(self._targets, self._places, strict=True)):
            x, of_labels = target.relabelled(samples.x[..., own], may_swap=not self._potentials)
            run = {"settings": settings, "statistics": samples.statistics | of_labels, "rivals": self._rivals[g]}
            result = target.result(x)._replace(modes=target.optimum.found)
            results.append(result.noting(quadrature=self._check_grids(g, x), **run))
        return results

    def _check_grids(self, g: int, x: np.ndarray) -> Quadrature | None:
        """The check of a group's least accurate grid, each on the draws `x` of its own chains."""
        grids = [own[g] for own in self._grids]
        own_draws = {grid: x[[other is grid for other in grids]] for grid in grids if grid}
        checks = (grid.check(np.concatenate(draws))[0] for grid, draws in own_draws.items())
        return max(checks, key=lambda check: np.nan_to_num(check.error, nan=np.inf), default=None)
