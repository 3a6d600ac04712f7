"""NUTS on the model with a surrogate for its likelihood, and one exact value for each draw to correct it.

docs/reference/methods.md has the method. Only counts decide anything, never the clock, so a seed gives the same fit.
"""

import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

import numpy as np

from bayes_pblsgm.inference.mcmc import importance
from bayes_pblsgm.inference.mcmc.nuts import Chain, Samples, run_chains
from bayes_pblsgm.inference.mcmc.preconditioner import Preconditioner
from bayes_pblsgm.inference.mcmc.quadrature import FixedGrid
from bayes_pblsgm.inference.mcmc.target import Target
from bayes_pblsgm.inference.mcmc.training import Block, Evaluated, fit_surrogate
from bayes_pblsgm.inference.objective import Density
from bayes_pblsgm.inference.optimise import covariance_root
from bayes_pblsgm.inference.posterior import LogPosterior
from bayes_pblsgm.inference.result import Result
from bayes_pblsgm.inference.settings import Settings
from bayes_pblsgm.kernel.interface import Likelihood
from bayes_pblsgm.model.mixture import FACTORS
from bayes_pblsgm.model.spec import evenly_spaced
from bayes_pblsgm.progress import Report, progress
from bayes_pblsgm.threads import thread_map

_PILOTS = (2, 2, 4, 4, 8)  # Their draws, as multiples of the first training points.
# In SDs of the normal approximation, whose own draws often miss a curved posterior: the first points' spread, and that
# of a tether, which keeps the first pilot where the surrogate has seen something.
_NARROW, _TETHER = 0.7, 2.0
_GOOD, _USABLE, _HOPELESS = 1.15, 1.5, 3.0  # SDs of log weights, before the surrogate is fitted for the last time.
_TO_JUDGE, _FEWEST_PROPOSALS = 100, 1000


class PoorSurrogate(Exception):
    """The surrogate's draws cannot be corrected reliably, so plain NUTS must take over."""


@contextmanager
def _failing_as_poor() -> Iterator[None]:
    """A surrogate that runs wild breaks its own linear algebra, or leaves nutpie no start."""
    try:
        yield
    except (np.linalg.LinAlgError, RuntimeError) as error:
        raise PoorSurrogate from error


class SurrogateSampler:
    """As `Sampler`, for one `target`. It raises `PoorSurrogate` when it is built, or later when it is run."""

    costly, further_rounds = False, (0.5, 1.0, 1.5)  # A first round that falls short seldom does so by much.

    @_failing_as_poor()
    def __init__(self, target: Target, settings: Settings, cores: int, progressbar: bool) -> None:
        (mode, *others), self._target = target.plausible_modes, target
        if others:
            raise PoorSurrogate
        self._objective, self._rivals = target.optimum.objective, target.optimum.rivals
        self._preconditioner = Preconditioner(
            mode, covariance_root(target.precision(mode), LogPosterior.least_curvature)
        )
        self._rng, self._blocks = np.random.default_rng(settings.seed), _blocks(self._objective, mode)
        self._grid: FixedGrid | None = None
        self._density: Density = self._objective
        self._points, self._chains, self._spread = list[Evaluated](), list[Chain](), math.inf
        with progress("Preparing to sample", 1, shown=progressbar):
            self._train(settings, cores)

    @property
    def _exact(self) -> Likelihood:
        return (self._grid or self._objective).likelihood

    def _train(self, settings: Settings, cores: int) -> None:
        """Fit the surrogate near the mode, and then to the draws of its own pilot runs and to points beyond those."""
        own, first = self._preconditioner, max(2 * self._objective.size, 100)
        scores = self._rng.standard_normal((4 * first, own.size))
        self._learn(own.population(_NARROW * scores[:first]), own.population(scores))
        self._density = _tethered(self._density, own.mode, _TETHER * own.root)
        for done, multiple in enumerate(_PILOTS):
            pilot = replace(settings, draws=multiple * first // 2, tune=30, chains=2, thin=1)
            x = np.concatenate(self._propose(pilot, [Chain(self._preconditioner) for _ in range(2)], cores).x)
            lower, upper = np.quantile(self._valued(x[evenly_spaced(len(x), _TO_JUDGE)])[1], [0.16, 0.84])
            before, self._spread = self._spread, (upper - lower) / 2
            if not self._spread < _HOPELESS:
                raise PoorSurrogate
            self._preconditioner = self._preconditioner.balanced(x, np.array([self._density(y)[1] for y in x]))
            # Scattered points do not follow the parameters as the grid does, so they wait for an untethered pilot.
            if self._objective.integrates and done == (0 if self._objective.mixture.on_grid else 1):
                self._grid = FixedGrid(self._objective, x, for_weights=True)
            if done == 1:
                del self._points[0]  # The normal approximation's.
            self._learn(np.vstack([x, importance.beyond_the_draws(x)[1]]) if done else x, x)
            if done and (self._spread < _GOOD or (done > 1 and self._spread > 0.9 * before)):
                break
        if not self._spread < _USABLE:
            raise PoorSurrogate

    def _learn(self, x: np.ndarray, draws: np.ndarray) -> None:
        """Fit the surrogate again, with the exact gradients at further points `x`. `draws` are typical ones."""

        def evaluate(point: np.ndarray) -> tuple[np.ndarray, ...]:
            parameters = self._objective.unpack(point)
            return *parameters, *self._exact.with_gradient(*parameters, self._objective.data.weights)[1:]

        self._points.append(Evaluated(*map(np.array, zip(*_in_batches(evaluate, x), strict=True))))
        points = Evaluated(*map(np.concatenate, zip(*self._points, strict=True)))
        self._surrogate = fit_surrogate(points, self._objective.unpack(draws)[1], self._blocks)
        self._density = self._objective.with_likelihood(self._surrogate)

    def _propose(self, settings: Settings, chains: list[Chain], cores: int, **options: Any) -> Samples:
        """A step is so quick that chains wait for Python's lock, so half the cores are left to the exact values."""
        seeds = self._rng.integers(2**32, size=len(chains)).tolist()
        return run_chains(chains, [self._density] * len(chains), settings, seeds, max(cores // 2, 1), False, **options)

    def _valued(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """(point, person) exact log densities in single precision, and (point,) log weights."""

        def value(point: np.ndarray) -> tuple[np.ndarray, float]:
            densities = by_person(*(parameters := self._objective.unpack(point)))
            exact = densities @ self._objective.data.weights
            return densities.astype(np.float32), exact - self._surrogate.by_person(*parameters)[0]

        by_person = self._grid.for_weights if self._grid else self._exact.by_person
        densities, log_weights = map(np.array, zip(*_in_batches(value, x), strict=True))
        return densities, np.where(np.isnan(log_weights), -np.inf, log_weights)

    @_failing_as_poor()
    def run(self, settings: Settings, cores: int, progressbar: bool) -> Samples:
        """Draws from the exact posterior. If the weights are poor, it learns from the worst and tries once more."""
        wanted = settings.draws * (1 + 0.6 * math.expm1(self._spread**2))
        longer = replace(settings, draws=math.ceil(max(wanted, _FEWEST_PROPOSALS / settings.chains)))
        for last in (False, True):
            with progress("Sampling", settings.chains, shown=progressbar) as report:
                samples, x, log_weights = self._corrected_run(longer, settings.draws, cores, report)
            farthest, probes = importance.beyond_the_draws(x)
            falls = [self._density(a)[0] - self._density(b)[0] for a, b in zip(x[farthest], probes, strict=True)]
            unseen = importance.unseen_shares(log_weights, self._valued(probes)[1], np.array(falls))
            if importance.trusted(log_weights, unseen):
                return samples._replace(weights=importance.described(log_weights))
            if not last:
                self._learn(np.vstack([x[np.argsort(-log_weights, axis=None)[: len(x) // 10]], probes]), x)
                self._chains = []
        raise PoorSurrogate

    def _corrected_run(
        self, settings: Settings, count: int, cores: int, report: Report
    ) -> tuple[Samples, np.ndarray, np.ndarray]:
        """So many equally weighted draws a chain, all the proposals, and their (chain, proposal) log weights."""
        x, offsets = (
            np.empty((settings.chains, settings.draws, self._objective.size)),
            self._rng.random(settings.chains),
        )
        log_weights, corrected = np.empty(x.shape[:2]), set[int]()

        def correct(i: int, proposed: Samples) -> Samples:
            x[i] = proposed.x[0]
            densities, log_weights[i] = self._valued(x[i])
            kept = importance.resample(log_weights[i], count, offsets[i])
            statistics = {name: values[:, kept] for name, values in proposed.statistics.items()}
            statistics["lp"] += log_weights[i, kept]
            # A divergence counts against the next draw that is kept, or the last.
            so_far = proposed.statistics["diverging"].cumsum(axis=1)
            statistics["diverging"] = np.diff(so_far[:, [*kept[:-1], -1]], prepend=0) > 0
            corrected.add(i)
            report(len(corrected))
            return Samples(proposed.x[:, kept], statistics, densities[None, kept])

        self._chains = self._chains or [Chain(self._preconditioner) for _ in range(settings.chains)]
        return self._propose(settings, self._chains, cores, finish=correct), np.concatenate(x), log_weights

    def follow(self, samples: Samples) -> None:
        """Lay the grid again, where the chains have gone."""
        self._grid = FixedGrid(self._objective, np.concatenate(samples.x), for_weights=True)

    def results(self, samples: Samples, settings: Settings) -> list[Result]:
        """People's densities are corrected for their mean error on the grid, which LOO would add up."""
        x, of_labels = self._target.relabelled(samples.x, may_swap=not self._objective.potentials)
        quadrature, errors = self._grid.check(np.concatenate(samples.x)) if self._grid else (None, 0)
        run = {"settings": replace(settings, draws=x.shape[1]), "statistics": samples.statistics | of_labels}
        exact = {
            "quadrature": quadrature,
            "densities": np.subtract(np.asarray(samples.densities), errors, dtype=np.float32),
        }
        result = self._target.result(x)._replace(modes=self._target.optimum.found)
        return [result.noting(rivals=self._rivals, weights=samples.weights, **exact, **run)]


def _tethered(density: Density, centre: np.ndarray, root: np.ndarray) -> Density:
    """`density` times a normal one with this `centre`, and this symmetric `root` of its covariance."""
    precision = np.linalg.inv(root @ root)

    def product(x: np.ndarray) -> tuple[float, np.ndarray]:
        (value, gradient), pull = density(x), precision @ (centre - x)
        return value + 0.5 * pull @ (x - centre), gradient + pull

    return product


def _blocks(objective: LogPosterior, mode: np.ndarray) -> list[Block]:
    """Each class's Ψ, with the people in it and in those that share it; its Θ; and any clusters' covariance."""
    mixture, first, blocks = objective.mixture, 0, []
    people = objective.probabilities(mode) @ mixture.data.weights
    for c, spec in enumerate(mixture.classes):
        described = people[sorted([c, *mixture.sharers(c, FACTORS)])].sum()
        counts = described, None, spec.data.clusters.n_clusters if spec.data.clusters else None
        blocks += [Block(slice(first + x.start, first + x.stop), n) for x, n in zip(spec.blocks, counts, strict=True)]
        first += spec.side
    return [block for block in blocks if block.rows.stop > block.rows.start]


def _in_batches[T](function: Callable[[np.ndarray], T], x: np.ndarray) -> list[T]:
    """`function` at each of the points, on all cores."""
    return [found for some in thread_map(lambda own: list(map(function, own)), np.array_split(x, 16)) for found in some]
