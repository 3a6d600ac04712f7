"""Refit a model by MAP, as it stands and under each relaxed assumption."""

from abc import ABC, abstractmethod
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import replace
from functools import cached_property
from itertools import combinations
from typing import TYPE_CHECKING, Self

import numpy as np

from bayes_pblsgm.data.panel import GrowthData
from bayes_pblsgm.errors import guarded
from bayes_pblsgm.model.distributions import LKJ
from bayes_pblsgm.model.priors import Priors
from bayes_pblsgm.model.serial import require_chain
from bayes_pblsgm.model.spec import Spec
from bayes_pblsgm.results.convergence import check_intervals, check_optimiser
from bayes_pblsgm.results.group_means import at_average, average_rows, with_average_knots
from bayes_pblsgm.results.influence import influential_people, odd_values
from bayes_pblsgm.results.knot_checks import check_knots
from bayes_pblsgm.results.offset import check_offset
from bayes_pblsgm.results.record import Record, Refit, Value
from bayes_pblsgm.results.relaxations import (
    FEWER_PEOPLE,
    MOST_KNOTS,
    OF_KNOTS,
    OF_MISFIT,
    RELAXATIONS,
    Relaxation,
    headline_quantities,
    unchecked_outcomes,
    watched,
)
from bayes_pblsgm.results.summary import summarise
from bayes_pblsgm.threads import single_threaded_blas

if TYPE_CHECKING:
    from bayes_pblsgm.inference.peaks import Peak

_HARMLESS = {"knot variance", "edge", "crossing"}  # Warnings on a refit that its intervals already express.


def run_refits(record: Record) -> Iterator[Refit]:
    """One for each part of the outcomes and each relaxation that applies. One that fails holds its error."""
    for outcomes in _parts(record.spec):
        start = _Mode(record, _select(record.spec, outcomes))
        for refits, start in run_stage(start, OF_KNOTS):  # noqa: B007, B020
            yield from refits
        # A few wrong values would pass for a residual SD that changes.
        refit, rest = start.without_influential()
        yield refit
        for refits, _ in run_stage(rest, OF_MISFIT):
            yield from refits


def run_stage[V: "Variant"](start: V, stage: Sequence[Relaxation]) -> Iterator[tuple[list[Refit], V]]:
    """The best of those that the data prefer goes first, and the others build on it.

    Each relaxation's refits come with the last model that the data prefer.
    """
    waiting = [item for item in stage if any(map(item.relax, start.specs))]
    while waiting:
        tried = {item: start.relaxed(item) for item in waiting}
        refits = {}
        for item in sorted(tried, key=lambda item: -_guarded(tried[item].saving, lambda error: -np.inf)):
            refits[item] = tried[item].refits(item.name)
            if all(refit.preferred for refit in refits[item]):
                waiting.remove(item)
                yield refits[item], (start := tried[item])
                break
        else:
            yield from ((own, start) for own in refits.values())
            return


def _guarded[T](function: Callable[[], T], instead: Callable[[str], T]) -> T:
    """Whatever stops a refit, the fit is still wanted."""
    with single_threaded_blas(), np.errstate(all="ignore"):
        return guarded(function, instead)


def _parts(spec: Spec) -> list[tuple[str, ...]]:
    """All the outcomes, or with too many knots each pair that has few enough, and then the others alone."""
    if spec.censored:  # MAP cannot fit these.
        return []
    if len(spec.knots) <= MOST_KNOTS:
        return [spec.data.outcomes]
    counts = Counter(knot.outcome for knot in spec.knots)
    pairs = [(a, b) for a, b in combinations(counts, 2) if counts[a] + counts[b] <= MOST_KNOTS]
    too_many = unchecked_outcomes(spec)
    return [*pairs, *((name,) for name in counts if name not in too_many and not any(name in x for x in pairs))]


@contextmanager
def checking(count: int, progressbar: bool | None) -> Iterator[Callable[[], None]]:
    """Yield what to call after each of so many refits. Ctrl-C only ends them, unless `progressbar` is None."""
    from rich.console import Console
    from rich.progress import Progress

    with (
        suppress(*[KeyboardInterrupt] * (progressbar is not None)),
        Progress(console=Console(stderr=True), transient=True, disable=not (progressbar and count)) as progress,
    ):
        bar = progress.add_task("Checking robustness", total=count)
        yield lambda: progress.advance(bar)


def refits_until_interrupted(record: Record, progressbar: bool | None) -> list[Refit]:
    """`run_refits` for a caller that would lose its fit to Ctrl-C. Those that it stops say so."""
    done = list[Refit]()
    waiting = {
        (name, outcomes): Refit(name, outcomes, error="interrupted")
        for outcomes in _parts(record.spec)
        for name in (*RELAXATIONS, FEWER_PEOPLE)
        if name == FEWER_PEOPLE or RELAXATIONS[name].relax(_select(record.spec, outcomes))
    }
    with checking(len(waiting), progressbar) as advance:
        for refit in run_refits(record):
            done.append(refit)
            del waiting[refit.relaxation, refit.outcomes]
            advance()
    return [*done, *waiting.values()]


def _select(spec: Spec, outcomes: tuple[str, ...]) -> Spec:
    """The model of these outcomes, in the same standard units, and with the ramp that MAP needs."""
    spec = spec.smoothed()
    if outcomes == spec.data.outcomes:
        return spec
    kept = [spec.data.outcomes.index(name) for name in outcomes]
    return replace(
        spec,
        data=spec.data.select(*outcomes),
        curves=tuple(spec.curves[k] for k in kept),
        scaling=spec.scaling.of_outcomes(kept),
        ramp=spec.ramp[kept],
        affected=spec.affected[[factor.k in kept for factor in spec.means]],
        serial=spec.serial.select(kept),
    )


def carried_over(priors: Priors, spec: Spec) -> Priors:
    """Those of `priors` that `spec` has a parameter for, and the defaults for its others."""
    defaults = Priors(spec)
    kept = {name: prior for name, prior in priors.items() if defaults.takes(name)}
    if isinstance(among_knots := kept.get("knot_corr"), LKJ):  # Fewer knots need more to keep the same margins.
        fewer = max(len(priors.spec.varying_knots) - len(spec.varying_knots), 0)
        kept["knot_corr"] = LKJ(among_knots.eta + fewer / 2)
    result = Priors(spec, kept)
    result.chosen = priors.chosen & set(result)
    return result


class Described:
    """A refit's headline `values`, at the covariates' averages in the `whole` fit's data, and its `doubts`."""

    def __init__(self, record: Record, whole: GrowthData) -> None:
        self.record, self._whole, self._summary = record, whole, summarise(record, 0.95)

    @cached_property
    def values(self) -> dict[str, Value]:
        table, whole, data = with_average_knots(self.record, self._summary).copy(), self._whole, self.record.spec.data
        # Some outcomes may have fewer people, whose covariates have other averages than those of the fit's means.
        centres = data.design[0] - whole.design[whole.ids.index(data.ids[0])]
        spec = self.record.spec
        for row, knot in ({knot.mean_row: knot for knot in spec.knots} | average_rows(spec)).items():
            effects = [table["estimate"].get(f"effect[{knot.label}, {term}]", 0) for term in data.terms]
            table.loc[row, ["estimate", "lower", "upper"]] += centres @ effects
        rows = table.loc[[row for row in watched(self.record) if row in table.index], list(Value._fields)]
        return {row: Value(*map(float, values)) for row, *values in rows.itertuples()}

    @cached_property
    def doubts(self) -> set[str]:
        table = at_average(self.record, self._summary)
        findings = [
            x
            for check in (check_optimiser, check_intervals, check_knots, check_offset)
            for x in check(self.record, table)
        ]
        return {finding.topic for finding in findings if finding.level == "warning"} - _HARMLESS


class Variant(ABC):
    """The MAP fit of a variant of a fit's model, found when it is first needed.

    It is climbed from the `start` that it differs from, and has the relaxations `after`. It has one of `specs`, or
    one for each latent class.
    """

    specs: Sequence[Spec]
    n_parameters: int
    start: Self | None
    after: tuple[str, ...]

    @abstractmethod
    def relaxed(self, relaxation: Relaxation) -> Self: ...

    @cached_property
    @abstractmethod
    def by_person(self) -> np.ndarray:
        """The log likelihood that was climbed."""

    @cached_property
    @abstractmethod
    def described(self) -> list[Described]:
        """For each of `specs`."""

    def _gains(self) -> np.ndarray:
        assert self.start
        return 2 * (self.by_person - self.start.by_person)

    def saving(self) -> float:
        """The fall in AIC from `start`, but for a constant."""
        return float(np.nan_to_num(self._gains() @ self.specs[0].data.weights, nan=-np.inf)) - 2 * self.n_parameters

    def refits(self, name: str) -> list[Refit]:
        """For each of `specs`."""
        data = self.specs[0].data

        def with_gain() -> list[Refit]:
            assert self.start
            gains, extra = self._gains(), self.n_parameters - self.start.n_parameters
            if not np.isfinite(gains).all():
                raise FloatingPointError("the likelihood is not finite")
            (gain, gain_se), correction = data.total(gains), self.described[0].record.correction
            effect = max(correction.mean_design_effect, 1.0) if correction else 1.0
            refits = _compared(name, self.start, self)
            return [
                x._replace(gain=gain, gain_se=gain_se, extra_parameters=extra, design_effect=effect) for x in refits
            ]

        return _guarded(with_gain, lambda x: [Refit(name, data.outcomes, self.after[:-1], error=x)] * len(self.specs))


class _Mode(Variant):
    """Of a model without classes."""

    def __init__(self, fitted: Record, spec: Spec, start: Self | None = None, after: tuple[str, ...] = ()) -> None:
        self.fitted, self.spec, self.start, self.after = fitted, spec, start, after
        self.specs, self.n_parameters = [spec], spec.n_parameters

    def relaxed(self, relaxation: Relaxation) -> Self:
        return type(self)(self.fitted, relaxation.relax(self.spec) or self.spec, self, (*self.after, relaxation.name))

    @cached_property
    def peak(self) -> "Peak":
        from bayes_pblsgm.inference.peaks import Peak

        require_chain(self.spec.serial, self.spec.data)
        priors = carried_over(self.fitted.priors, self.spec)
        return self.start.peak.nearby(self.spec, priors) if self.start else Peak.search(self.spec, priors)

    @cached_property
    def by_person(self) -> np.ndarray:
        return self.peak.by_person

    @cached_property
    def described(self) -> list[Described]:
        found = self.peak.fit(headline_quantities(self.spec))._asdict()
        record = Record("map", self.spec, self.peak.surface.priors, seconds=0.0, versions={}, **found)
        return [Described(record, self.fitted.spec.data)]

    def without_influential(self) -> tuple[Refit, "_Mode"]:
        """And the model to go on from: without them, if they make a difference."""
        data, nothing = self.spec.data, Refit(FEWER_PEOPLE, self.spec.data.outcomes, self.after)

        def attempt() -> tuple[Refit, _Mode]:
            if not len(people := influential_people(record := self.described[0].record)):
                return nothing, self
            spec = replace(self.spec, data=data.take(np.setdiff1d(np.arange(data.n_people), people)))
            rest = _Mode(self.fitted, spec, self, (*self.after, FEWER_PEOPLE))
            refit = _compared(FEWER_PEOPLE, self, rest)[0]._replace(left_out=odd_values(record, people))
            matters = any(abs(x.estimate - refit.before[row].estimate) > x.sd for row, x in refit.relaxed.items())
            return refit, rest if matters else self

        return _guarded(attempt, lambda error: (nothing._replace(error=error), self))


def _compared(name: str, start: Variant, relaxed: Variant) -> list[Refit]:
    refits = []
    for old, new in zip(start.described, relaxed.described, strict=True):
        values = np.array([*old.values.values(), *new.values.values()])
        if not (np.isfinite(values).all() and values[:, 1].all()):
            raise FloatingPointError("an estimate is not finite, or has no uncertainty")
        # The fit's own warnings cover its model. But a start short of its peak would overstate the gain.
        doubts = tuple(sorted(new.doubts | (old.doubts & {"convergence"})))
        refits.append(Refit(name, start.specs[0].data.outcomes, start.after, old.values, new.values, doubts=doubts))
    return refits
