"""Run the chains for as long as that helps: a trial where they are costly, then rounds until they converge."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, NamedTuple

from bayes_pblsgm.errors import guarded
from bayes_pblsgm.fit import Fit
from bayes_pblsgm.inference.settings import Settings
from bayes_pblsgm.results.answers import findings_of, lead_of, leaves_of, record_of
from bayes_pblsgm.results.convergence import is_hopeless, sampling_remedy

if TYPE_CHECKING:
    from bayes_pblsgm.inference.nuts import Chains, Samples

_MOST_ROUNDS = 4
_CAREFUL = 0.95  # The target acceptance rate after divergences.


class Running(NamedTuple):
    """How to run chains. Without `rounds` they run once, and they get smaller steps only if they `may_slow_down`."""

    cores: int
    progressbar: bool
    rounds: bool
    may_slow_down: bool


def run_chains(
    sampler: "Chains", fit_of: Callable[[Settings, "Samples", bool], Fit], settings: Settings, running: Running
) -> Fit:
    """`fit_of` is told whether sampling stopped after a trial.

    Only counts decide, never the clock, so that a seed gives the same fit on a busy machine.
    """
    run = partial(sampler.run, cores=running.cores, progressbar=running.progressbar)
    if not running.rounds:
        return fit_of(settings, run(settings), False)
    if sampler.costly:
        short = replace(settings, draws=10, tune=10, max_treedepth=4)
        trial = fit_of(short, run(short), True)
        if any(is_hopeless(record_of(leaf.fit)) for leaf in leaves_of(trial)):
            return trial
    earlier = None
    for _ in range(_MOST_ROUNDS):
        samples = earlier.joined(run(settings)) if earlier else run(settings)
        fit = fit_of(settings, samples, False)
        remedy = guarded(partial(_remedy, fit), lambda _: None)
        if remedy == "more draws":
            earlier = samples
        elif remedy == "a new grid":
            earlier = None
            sampler.follow(samples)
        elif remedy == "smaller steps" and running.may_slow_down and settings.target_accept < _CAREFUL:
            earlier, settings = None, replace(settings, target_accept=_CAREFUL)
        else:
            break
    return fit


def _remedy(fit: Fit) -> str | None:
    return sampling_remedy(lead_of(fit), fit.summary(), findings_of(fit))
