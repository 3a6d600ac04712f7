"""Refit a model by MAP under each relaxed assumption, and compare each refit with the one that it builds on."""

from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial
from itertools import combinations

import numpy as np

from bayes_pblsgm.model.mixture import Mixture
from bayes_pblsgm.model.model import Model
from bayes_pblsgm.model.spec import MOST_KNOTS
from bayes_pblsgm.progress import progress
from bayes_pblsgm.results.checks.findings import Finding, checked
from bayes_pblsgm.results.checks.influence import influential_people, odd_values
from bayes_pblsgm.results.fitted import Fitted
from bayes_pblsgm.results.record import Refit
from bayes_pblsgm.results.refits.relaxations import (
    FEWER_PEOPLE,
    OF_DROPOUT,
    OF_KNOTS,
    OF_RESIDUALS,
    RELAXATIONS,
    Relaxation,
)
from bayes_pblsgm.results.refits.residual_search import Candidate, supported_residuals
from bayes_pblsgm.results.refits.variants import Variant, attempt, changed_model


def run_checks(fitted: Fitted, progressbar: bool) -> None:
    """Run `refit`, and record any error or Ctrl-C on the fit instead of raising it, so that the fit is not lost."""

    def run() -> list[Finding]:
        with suppress(KeyboardInterrupt):
            refit(fitted, progressbar)
        return []

    fitted.unfinished, fitted.findings = checked("robustness", run), None


def refit(fitted: Fitted, progressbar: bool = False) -> None:
    """Store the robustness refits on each record, unless all are done. A failed or interrupted one holds its error."""
    if not any(not record.refits or any(x.error for x in record.refits) for record in fitted.records):
        return
    chains, done = _chains(fitted), list[list[Refit]]()
    waiting = dict.fromkeys((name, chain.outcomes) for chain in chains for name in chain.names)
    try:
        with progress("Checking robustness", len(waiting), shown=progressbar) as report:
            for refits in (refits for chain in chains for refits in chain.run()):
                done.append(refits)
                del waiting[refits[0].relaxation, refits[0].outcomes]
                report(len(done))
    except KeyboardInterrupt:
        _keep(fitted, chains, done + [[Refit(*key, error="interrupted")] * len(fitted.records) for key in waiting])
        raise
    _keep(fitted, chains, done)


def _keep(fitted: Fitted, chains: Sequence["Chain"], done: Sequence[Sequence[Refit]]) -> None:
    """Each class keeps the refits that change its own model."""
    specs = {chain.outcomes: chain.start.specs for chain in chains}
    for c, record in enumerate(fitted.records):
        own = (refits[c] for refits in done)
        record.refits = tuple(
            x for x in own if x.relaxation == FEWER_PEOPLE or RELAXATIONS[x.relaxation].relax(specs[x.outcomes][c])
        )
        for first in record.copies[:1]:  # They are the first imputation's, and are saved with it.
            first.refits = record.refits
    for changed in (fitted, *fitted.copies[:1]):
        changed.unfinished, changed.findings = (), None


def _chains(fitted: Fitted) -> list["Chain"]:
    """One chain for each subset of outcomes in `_parts`, without residuals that the default has already compared."""
    from bayes_pblsgm.inference.search.warm_start import ModeFit

    mixture, choice, chains = fitted.mixture, fitted.lead.choice, []
    settled = OF_RESIDUALS.values() if choice and choice.residuals_compared else ()
    start: Callable[[Model], ModeFit] = ModeFit.from_scratch
    known = choice.variants if choice else {}
    if mixture.has_classes:  # The default's own MAP fits may label the classes differently.
        draws = (fitted.point or fitted.draws).flatten()
        start, known = (
            partial(ModeFit.from_draws, fitted=fitted.model, draws=draws, search=fitted.membership.search),
            {},
        )
    for outcomes in _parts(mixture):
        model = changed_model(fitted.model, lambda spec, own=outcomes: spec.select(own).smoothed())  # type: ignore[misc]
        tried = [x for x in RELAXATIONS.values() if x not in settled and any(map(x.relax, model.mixture.classes))]
        chains.append(Chain(Variant.of(model, mixture.data, known, start), tried))
    return chains


def _parts(mixture: Mixture) -> list[tuple[str, ...]]:
    """The subsets of outcomes to refit: all together, or with too many knots each feasible pair and the rest alone."""
    if all(len(spec.knots) <= MOST_KNOTS for spec in mixture.classes):
        return [mixture.data.outcomes]
    counts = Counter[str]()
    for spec in mixture.classes:
        counts |= Counter(knot.outcome for knot in spec.knots)
    names = sorted(counts, key=mixture.data.outcomes.index)
    pairs = [(a, b) for a, b in combinations(names, 2) if counts[a] + counts[b] <= MOST_KNOTS]
    return [*pairs, *((name,) for name in names if not any(name in pair for pair in pairs))]


class Chain:
    """Relaxations that build on each other. Each step gives a `Refit` for each latent class, or one.

    Attributes
    ----------
    current, after
        The last model that the data prefer, and the names of the relaxations that it has.
    """

    def __init__(self, start: Variant, relaxations: Sequence[Relaxation]) -> None:
        self.start, self.current, self.after, self._relaxations = start, start, tuple[str, ...](), relaxations
        self.outcomes, self.names = start.data.outcomes, [*(item.name for item in relaxations), FEWER_PEOPLE]

    def run(self) -> Iterator[list[Refit]]:
        yield from self._compete([item for item in self._relaxations if item in OF_KNOTS])
        yield self._leave_out_influential()  # A few wrong values would pass for a residual SD that changes.
        yield from self._relax_misfit()

    def _relax_misfit(self) -> Iterator[list[Refit]]:
        """Relax the other assumptions. The residuals that the default would choose go first, on the unchanged curve."""
        kinds = [kind for kind, item in OF_RESIDUALS.items() if item in self._relaxations]
        start = Candidate({("", self.current.data.outcomes): self.current})
        supported = attempt(lambda: supported_residuals(start, kinds)[0].kinds, lambda _: ()) if kinds else ()
        first = [OF_RESIDUALS[kind] for kind in kinds if kind in supported]
        yield from self._compete(first)
        if OF_DROPOUT in self._relaxations:  # It has other data, so no later refit builds on it.
            yield self._refits(OF_DROPOUT, self._gain(OF_DROPOUT))
        yield from self._compete([item for item in self._relaxations if item not in (*OF_KNOTS, *first, OF_DROPOUT)])

    def _compete(self, relaxations: Sequence[Relaxation]) -> Iterator[list[Refit]]:
        """Forward selection, as these can mimic each other: adopt the best that the data prefer, and retry the rest."""
        waiting = list(relaxations)
        while waiting:
            gains, refits = {item: self._gain(item) for item in waiting}, dict[Relaxation, list[Refit]]()
            # Intervals and doubts cost most, and the losers of this round will be fitted again.
            for best in sorted((x for x in waiting if gains[x].preferred), key=lambda x: -gains[x].saving):
                refits[best] = self._refits(best, gains[best])
                if all(refit.preferred for refit in refits[best]):
                    break
            else:
                yield from (refits.get(item) or self._refits(item, gains[item]) for item in waiting)
                return
            waiting.remove(best)
            self.current, self.after = self.current.changed(best.relax), (*self.after, best.name)
            yield refits[best]

    def _pair(self, relaxation: Relaxation) -> tuple[Variant, Variant]:
        """The fits with and without the assumption."""
        start = self.current.changed(relaxation.baseline) if relaxation.baseline else self.current
        return start, start.changed(relaxation.relax)

    def _gain(self, relaxation: Relaxation) -> Refit:
        """A refit that has only what AIC needs, or else its error."""
        nothing = Refit(relaxation.name, self.outcomes, self.after)

        def with_gain() -> Refit:
            start, relaxed = self._pair(relaxation)
            if not np.isfinite(gains := 2 * (relaxed.mode.by_person - start.mode.by_person)).all():
                raise FloatingPointError("the likelihood is not finite")
            (gain, gain_se), extra = start.data.total(gains), relaxed.n_parameters - start.n_parameters
            return nothing._replace(
                gain=gain, gain_se=gain_se, extra_parameters=extra, design_effect=relaxed.design_effect
            )

        return attempt(with_gain, lambda error: nothing._replace(error=error))

    def _refits(self, relaxation: Relaxation, gain: Refit) -> list[Refit]:
        def described() -> list[Refit]:
            found = self._compared(relaxation.name, self._pair(relaxation)[1])
            return [gain._replace(before=x.before, relaxed=x.relaxed, doubts=x.doubts) for x in found]

        def failed(error: str) -> list[Refit]:
            return [Refit(relaxation.name, self.outcomes, self.after, error=error)] * len(self.current.specs)

        return failed(gain.error) if gain.error else attempt(described, failed)

    def _leave_out_influential(self) -> list[Refit]:
        """Refit without the influential people. If an estimate moves by over an SD, later refits leave them out too."""
        start, nothing = self.current, Refit(FEWER_PEOPLE, self.outcomes, self.after)

        def without_them() -> list[Refit]:
            if not len(people := influential_people(start.fitted)):
                return [nothing] * len(start.specs)
            others = start.data.take(np.setdiff1d(np.arange(start.data.n_people), people))
            rest, left_out = start.changed(lambda spec: replace(spec, data=others)), odd_values(start.fitted, people)
            found = [own._replace(left_out=left_out) for own in self._compared(FEWER_PEOPLE, rest)]
            if any(
                abs(x.estimate - own.before[row].estimate) > x.sd for own in found for row, x in own.relaxed.items()
            ):
                self.current, self.after = rest, (*self.after, FEWER_PEOPLE)
            return found

        return attempt(without_them, lambda error: [nothing._replace(error=error)] * len(start.specs))

    def _compared(self, name: str, relaxed: Variant) -> list[Refit]:
        refits, start = [], self.current
        for old, new, own in zip(start.described, relaxed.described, relaxed.doubts, strict=True):
            values = np.array([*old.values.values(), *new.values.values()])
            if not (np.isfinite(values).all() and values[:, 1].all()):
                raise FloatingPointError("an estimate is not finite, or has no uncertainty")
            # The fit reports its own warnings. But an unconverged baseline would overstate the gain, so that counts.
            doubts = tuple(sorted(own | (old.doubts & {"convergence"})))
            refits.append(Refit(name, start.data.outcomes, self.after, old.values, new.values, doubts=doubts))
        return refits
