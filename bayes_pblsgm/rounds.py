"""Run the chains for as long as that helps: a trial where they are costly, then rounds until they converge."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, NamedTuple

import pandas as pd

from bayes_pblsgm.errors import guarded
from bayes_pblsgm.inference.result import Result
from bayes_pblsgm.inference.settings import Settings
from bayes_pblsgm.results.checks.convergence import is_hopeless, sampling_remedy
from bayes_pblsgm.results.checks.diagnosis import findings_of
from bayes_pblsgm.results.checks.findings import Diagnosis
from bayes_pblsgm.results.fitted import Fitted
from bayes_pblsgm.results.summary import labelled_summary

if TYPE_CHECKING:
    from bayes_pblsgm.inference.mcmc.sampler import Sampler

_MOST_ROUNDS = 4
_CAREFUL = 0.95  # The target acceptance rate after divergences.


class Running(NamedTuple):
    """How to run chains. Without `rounds` they run once, and they get smaller steps only if they `may_slow_down`."""

    cores: int
    progressbar: bool
    rounds: bool
    may_slow_down: bool


def run_rounds(
    sampler: "Sampler", fitted: Callable[[list[Result]], list[Fitted]], settings: Settings, running: Running
) -> list[Fitted]:
    """Each of the sampler's groups, as `fitted` makes them from its results.

    Only counts decide, never the clock, so that a seed gives the same fit on a busy machine.
    """
    run = partial(sampler.run, cores=running.cores, progressbar=running.progressbar)
    if not running.rounds:
        return fitted(sampler.results(run(settings), settings))
    if sampler.costly:
        short = replace(settings, draws=10, tune=10, max_treedepth=4)
        trial = fitted([result.noting(stopped_early=True) for result in sampler.results(run(short), short)])
        if any(is_hopeless(record) for group in trial for record in group.records):
            return trial
    earlier = None
    for _ in range(_MOST_ROUNDS):
        samples = earlier.joined(run(settings)) if earlier else run(settings)
        groups = fitted(sampler.results(samples, settings))
        remedy = guarded(partial(_remedy, groups), lambda _: None)
        if remedy == "more draws":
            earlier = samples
        elif remedy == "a new grid":
            earlier = None
            sampler.follow(samples)
        elif remedy == "smaller steps" and running.may_slow_down and settings.target_accept < _CAREFUL:
            earlier, settings = None, replace(settings, target_accept=_CAREFUL)
        else:
            break
    return groups


def _remedy(groups: list[Fitted]) -> str | None:
    table = pd.concat(labelled_summary(group.by_label) for group in groups)
    return sampling_remedy(groups[0].lead, table, Diagnosis(x for group in groups for x in findings_of(group)))
