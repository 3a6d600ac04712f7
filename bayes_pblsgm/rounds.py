"""Run the chains for as long as that helps: a trial where they are costly, then rounds until they converge."""

from collections.abc import Callable
from dataclasses import replace
from typing import TYPE_CHECKING

from bayes_pblsgm.fit import Fit
from bayes_pblsgm.inference.settings import Settings
from bayes_pblsgm.results.answers import findings_of, record_of
from bayes_pblsgm.results.convergence import is_hopeless, sampling_remedy

if TYPE_CHECKING:
    from bayes_pblsgm.inference.nuts import Sampler, Samples

_MOST_ROUNDS = 4
_CAREFUL = 0.95  # The target acceptance rate after divergences.


def sample_in_rounds(
    sampler: "Sampler",
    run: Callable[[Settings], "Samples"],
    fit_of: Callable[[Settings, "Samples"], Fit],
    settings: Settings,
    *,
    may_slow_down: bool,
) -> Fit:
    """Only counts decide, never the clock, so that a seed gives the same fit on a busy machine."""
    if sampler.costly:
        short = replace(settings, draws=10, tune=10, max_treedepth=4)
        if is_hopeless(trial := record_of(fit_of(short, run(short)))):
            return Fit(replace(trial, stopped_early=True))
    earlier = None
    for _ in range(_MOST_ROUNDS):
        samples = earlier.joined(run(settings)) if earlier else run(settings)
        fit = fit_of(settings, samples)
        remedy = sampling_remedy(record_of(fit), fit.summary(), findings_of(fit))
        if remedy == "more draws":
            earlier = samples
        elif remedy == "a new grid":
            earlier = None
            sampler.follow(samples)
        elif remedy == "smaller steps" and may_slow_down and settings.target_accept < _CAREFUL:
            earlier, settings = None, replace(settings, target_accept=_CAREFUL)
        else:
            break
    return fit
