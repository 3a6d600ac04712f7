"""Run the chains: on a surrogate where that serves, after a trial where they are costly, and until they converge."""

from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Any, NamedTuple

import pandas as pd

from bayes_pblsgm.errors import guarded
from bayes_pblsgm.inference.result import Result
from bayes_pblsgm.inference.settings import Settings, scheme_of, surrogate_pays
from bayes_pblsgm.results.checks.convergence import is_hopeless, sampling_remedy
from bayes_pblsgm.results.checks.diagnosis import findings_of
from bayes_pblsgm.results.checks.findings import Diagnosis
from bayes_pblsgm.results.fitted import Fitted
from bayes_pblsgm.results.summary import labelled_summary

if TYPE_CHECKING:
    from bayes_pblsgm.inference.mcmc.sampler import Sampler
    from bayes_pblsgm.inference.mcmc.surrogate_sampler import SurrogateSampler
    from bayes_pblsgm.inference.mcmc.target import Target
    from bayes_pblsgm.model.graph.user_model import Potentials

_FEWEST_DRAWS = 400  # For fewer, plain NUTS is done before a surrogate is trained.
_CAREFUL = 0.95  # The target acceptance rate after divergences.


class Running(NamedTuple):
    """How to run chains. Without `rounds` they run once, and they get smaller steps only if they `may_slow_down`.

    With `plain_nuts`, no surrogate is tried.
    """

    cores: int
    progressbar: bool
    rounds: bool
    may_slow_down: bool
    plain_nuts: bool


def sample_groups(
    targets: Sequence["Target"],
    potentials: "Potentials | None",
    fitted: Callable[[list[Result]], list[Fitted]],
    options: Mapping[str, Any],
    running: Running,
) -> list[Fitted]:
    """One model's fit, or those of known groups that the `potentials` tie. `options` are the `Settings` given."""
    from bayes_pblsgm.inference.mcmc.sampler import Sampler
    from bayes_pblsgm.inference.mcmc.surrogate_sampler import PoorSurrogate, SurrogateSampler

    mixtures = [target.model.mixture for target in targets]
    settings = (scheme := scheme_of(mixtures)).for_surrogate(**options)
    worth_trying = surrogate_pays(mixtures[0]) and settings.chains * settings.draws >= _FEWEST_DRAWS
    if worth_trying and len(targets) == 1 and not running.plain_nuts:
        with suppress(PoorSurrogate):
            proposer = SurrogateSampler(targets[0], settings, running.cores, running.progressbar)
            return run_rounds(proposer, fitted, settings, running)
    settings = scheme.settings(**options)
    return run_rounds(Sampler(targets, potentials, settings.chains, settings.seed), fitted, settings, running)


def run_rounds(
    sampler: "Sampler | SurrogateSampler",
    fitted: Callable[[list[Result]], list[Fitted]],
    settings: Settings,
    running: Running,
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
    for share in (1, *sampler.further_rounds):
        samples = (
            earlier.joined(run(replace(settings, draws=round(share * settings.draws)))) if earlier else run(settings)
        )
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
