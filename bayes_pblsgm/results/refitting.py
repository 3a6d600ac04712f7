"""Refit a model by MAP under each relaxed assumption, and set each refit beside the one that it builds on."""

from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import replace
from itertools import combinations, count

import numpy as np

from bayes_pblsgm.model.spec import Spec
from bayes_pblsgm.progress import progress
from bayes_pblsgm.results.influence import influential_people, odd_values
from bayes_pblsgm.results.record import Record, Refit
from bayes_pblsgm.results.relaxations import (
    FEWER_PEOPLE,
    MOST_KNOTS,
    OF_KNOTS,
    OF_RESIDUALS,
    RELAXATIONS,
    Relaxation,
    unchecked_outcomes,
)
from bayes_pblsgm.results.residual_search import Candidate, supported_residuals
from bayes_pblsgm.results.variants import PlainVariant, Variant, attempt, carried_over


def relaxations_to_try(record: Record, specs: Sequence[Spec]) -> list[Relaxation]:
    """Those that change any of `specs`, and that the default's choice has not weighed already."""
    settled = OF_RESIDUALS.values() if record.choice and record.choice.residuals_compared else ()
    return [item for item in RELAXATIONS.values() if item not in settled and any(map(item.relax, specs))]


def run_refits(record: Record) -> Iterator[Refit]:
    """One for each part of the outcomes and each relaxation that applies. One that fails holds its error."""
    known = record.choice.variants if record.choice else {}
    for spec in _parts(record.spec):
        start = PlainVariant.of(carried_over(record.priors, spec), record.spec.data, known)
        chain = Chain(start, relaxations_to_try(record, [spec]))
        yield from (refits[0] for refits in chain.relax_knots())
        yield chain.leave_out_influential()  # A few wrong values would pass for a residual SD that changes.
        yield from (refits[0] for refits in chain.relax_misfit())


def _parts(spec: Spec) -> list[Spec]:
    """The model of all the outcomes, or with too many knots of each pair that has few enough, and the others alone."""
    if spec.censored:  # MAP cannot fit these.
        return []
    if len(spec.knots) <= MOST_KNOTS:
        return [spec.smoothed()]
    counts = Counter(knot.outcome for knot in spec.knots)
    pairs = [(a, b) for a, b in combinations(counts, 2) if counts[a] + counts[b] <= MOST_KNOTS]
    too_many = unchecked_outcomes(spec)
    alone = [(name,) for name in counts if name not in too_many and not any(name in pair for pair in pairs)]
    return [spec.select(outcomes).smoothed() for outcomes in (*pairs, *alone)]


@contextmanager
def checking(total: int, progressbar: bool | None) -> Iterator[Callable[[], None]]:
    """Yield what to call after each of so many refits. Ctrl-C only ends them, unless `progressbar` is None."""
    stopping, done = () if progressbar is None else (KeyboardInterrupt,), count(1)
    with suppress(*stopping), progress("Checking robustness", total, shown=bool(progressbar)) as report:
        yield lambda: report(next(done))


def refits_until_interrupted(record: Record, progressbar: bool | None) -> list[Refit]:
    """`run_refits` for a caller that would lose its fit to Ctrl-C. Those that it stops say so."""
    done = list[Refit]()
    waiting = {
        (name, spec.data.outcomes): Refit(name, spec.data.outcomes, error="interrupted")
        for spec in _parts(record.spec)
        for name in (*(item.name for item in relaxations_to_try(record, [spec])), FEWER_PEOPLE)
    }
    with checking(len(waiting), progressbar) as advance:
        for refit in run_refits(record):
            done.append(refit)
            del waiting[refit.relaxation, refit.outcomes]
            advance()
    return [*done, *waiting.values()]


class Chain:
    """Relaxations that build on each other. Each step gives a `Refit` for each latent class, or one.

    Attributes
    ----------
    current, after
        The last model that the data prefer, and the names of the relaxations that it has.
    """

    def __init__(self, start: Variant, relaxations: Sequence[Relaxation]) -> None:
        self.current, self.after, self._relaxations = start, tuple[str, ...](), relaxations

    def relax_knots(self) -> Iterator[list[Refit]]:
        return self._compete([item for item in self._relaxations if item in OF_KNOTS])

    def relax_misfit(self) -> Iterator[list[Refit]]:
        """First the residuals that the default would choose, so that advice on them rests on no other curve."""
        kinds = [kind for kind, item in OF_RESIDUALS.items() if item in self._relaxations]
        start = Candidate({("", self.current.data.outcomes): self.current})
        supported = attempt(lambda: supported_residuals(start, kinds)[0].kinds, lambda _: ()) if kinds else ()
        first = [OF_RESIDUALS[kind] for kind in kinds if kind in supported]
        yield from self._compete(first)
        yield from self._compete([item for item in self._relaxations if item not in (*OF_KNOTS, *first)])

    def _compete(self, relaxations: Sequence[Relaxation]) -> Iterator[list[Refit]]:
        """Each of these can pass for another. So the best that the data prefer goes first, and the rest build on it."""
        waiting = list(relaxations)
        while waiting:
            refits = {item: self._refits(item) for item in waiting}
            if not (preferred := [item for item in waiting if all(refit.preferred for refit in refits[item])]):
                yield from refits.values()
                return
            waiting.remove(best := max(preferred, key=lambda item: refits[item][0].saving))
            self.current, self.after = self.current.changed(best.relax), (*self.after, best.name)
            yield refits[best]

    def _refits(self, relaxation: Relaxation) -> list[Refit]:
        start = self.current

        def with_gain() -> list[Refit]:
            relaxed = start.changed(relaxation.relax)
            if not np.isfinite(gains := 2 * (relaxed.by_person - start.by_person)).all():
                raise FloatingPointError("the likelihood is not finite")
            (gain, gain_se), extra = start.data.total(gains), relaxed.n_parameters - start.n_parameters
            return [
                x._replace(gain=gain, gain_se=gain_se, extra_parameters=extra, design_effect=relaxed.design_effect)
                for x in self._compared(relaxation.name, relaxed)
            ]

        failed = Refit(relaxation.name, start.data.outcomes, self.after)
        return attempt(with_gain, lambda error: [failed._replace(error=error)] * len(start.specs))

    def leave_out_influential(self) -> Refit:
        """The chain goes on without those people, if they make a difference. It takes no latent classes."""
        data, nothing = self.current.data, Refit(FEWER_PEOPLE, self.current.data.outcomes, self.after)

        def refit() -> Refit:
            if not len(people := influential_people(record := self.current.described[0].record)):
                return nothing
            others = data.take(np.setdiff1d(np.arange(data.n_people), people))
            rest = self.current.changed(lambda spec: replace(spec, data=others))
            found = self._compared(FEWER_PEOPLE, rest)[0]._replace(left_out=odd_values(record, people))
            if any(abs(x.estimate - found.before[row].estimate) > x.sd for row, x in found.relaxed.items()):
                self.current, self.after = rest, (*self.after, FEWER_PEOPLE)
            return found

        return attempt(refit, lambda error: nothing._replace(error=error))

    def _compared(self, name: str, relaxed: Variant) -> list[Refit]:
        refits, start = [], self.current
        for old, new, own in zip(start.described, relaxed.described, relaxed.doubts, strict=True):
            values = np.array([*old.values.values(), *new.values.values()])
            if not (np.isfinite(values).all() and values[:, 1].all()):
                raise FloatingPointError("an estimate is not finite, or has no uncertainty")
            # The fit's own warnings cover its model. But a start short of its mode would overstate the gain.
            doubts = tuple(sorted(own | (old.doubts & {"convergence"})))
            refits.append(Refit(name, start.data.outcomes, self.after, old.values, new.values, doubts=doubts))
        return refits
