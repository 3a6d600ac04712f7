"""MAP fits of models that differ little, each optimised from a neighbour's mode and kept for reuse.

The default's choice and the checks of robustness both search among them.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING, Any, Self

import numpy as np

from bayes_pblsgm.data.panel import GrowthData
from bayes_pblsgm.errors import guarded
from bayes_pblsgm.inference.estimate import minus2ll
from bayes_pblsgm.model.class_priors import ClassPriors
from bayes_pblsgm.model.distributions import LKJ
from bayes_pblsgm.model.priors import Priors
from bayes_pblsgm.model.request import Model, count_parameters, specs_of
from bayes_pblsgm.model.serial import kinds_of, require_chain
from bayes_pblsgm.model.spec import Spec
from bayes_pblsgm.results.convergence import check_intervals, check_optimiser
from bayes_pblsgm.results.group_means import at_average, average_rows, with_average_knots
from bayes_pblsgm.results.knot_checks import MISPLACED_VISITS, check_knots, misplaced_visits
from bayes_pblsgm.results.offset import check_offset
from bayes_pblsgm.results.record import Record, Value
from bayes_pblsgm.results.relaxations import headline_quantities, watched
from bayes_pblsgm.results.summary import summarise
from bayes_pblsgm.results.visits import lies_between_waves
from bayes_pblsgm.threads import single_threaded_blas

if TYPE_CHECKING:
    from bayes_pblsgm.inference.peaks import Peak

type Change = Callable[[Spec], Spec | None]  # None leaves a model as it is.

_HARMLESS = {"edge", "crossing"}  # Warnings on a refit that its intervals already express.


def attempt[T](function: Callable[[], T], instead: Callable[[str], T]) -> T:
    """`guarded`, for a search, whose overflows only reject the points that cause them."""
    with single_threaded_blas(), np.errstate(all="ignore"):
        return guarded(function, instead)


def carried_over(priors: Priors, spec: Spec) -> Priors:
    """The default priors of `spec`, but for those of `priors` that are the user's or an earlier release's."""
    todays = dict(Priors(priors.spec, {name: priors[name] for name in priors.chosen}))
    own = [name for name in priors if name in priors.chosen or priors[name] != todays.get(name)]
    kept = {name: priors[name] for name in filter(Priors(spec).takes, own)}
    if isinstance(among_knots := kept.get("knot_corr"), LKJ):  # Fewer knots need more to keep the same margins.
        fewer = max(len(priors.spec.varying_knots) - len(spec.varying_knots), 0)
        kept["knot_corr"] = LKJ(among_knots.eta + fewer / 2)
    result = Priors(spec, kept)
    result.chosen = priors.chosen & set(result)
    return result


def changed_model(model: Model, change: Change) -> Model:
    """With the `change` made to its specification, or to that of each latent class."""
    if isinstance(model, ClassPriors):
        return model.changed(change, lambda spec, old: carried_over(old, spec))
    return carried_over(model, change(model.spec) or model.spec)


class Described:
    """A MAP fit's headline `values`, at the covariates' averages in the `whole` fit's data, and its `doubts`."""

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
    def suits_linearising(self) -> bool:
        """Whether its exact knots lie between waves, and may vary so little that few visits fall among them."""
        spec, table = self.record.spec, at_average(self.record, self._summary)
        knots = ((x.k, table.at[x.mean_row, "estimate"], table.at[x.sd_row, "lower"]) for x in spec.exact)
        return all(
            lies_between_waves(spec, k, mean) and misplaced_visits(spec, k, mean, sd) < MISPLACED_VISITS
            for k, mean, sd in knots
        )

    @cached_property
    def misses_data(self) -> bool:
        """Whether lasting residuals stand in for its mean curve."""
        return any(check_offset(self.record, self._summary))

    @cached_property
    def doubts(self) -> set[str]:
        table = at_average(self.record, self._summary)
        checks = (check_optimiser, check_intervals, check_knots, check_offset)
        findings = [finding for check in checks for finding in check(self.record, table)]
        return {finding.topic for finding in findings if finding.level == "warning"} - _HARMLESS


class Variant(ABC):
    """The MAP fit of a `model`, found when it is first needed.

    Attributes
    ----------
    whole
        The data of the fit that it serves, which may have more outcomes or people, and censored values.
    start
        The neighbour whose mode it starts from. Without one, it makes a search of its own.
    known
        It and all its relatives, by `_key`.
    """

    def __init__(self, model: Model, whole: GrowthData, known: dict[Any, Any], start: Self | None = None) -> None:
        self.model, self.whole, self.known, self.start = model, whole, known, start
        self.specs, self.n_parameters = specs_of(model), count_parameters(model)
        self.data = self.specs[0].data
        known[_key(model)] = self

    def nearby(self, model: Model) -> Self:
        found: Self = self.known.get(_key(model)) or type(self)(model, self.whole, self.known, self)
        return found

    def changed(self, change: Change) -> Self:
        return self.nearby(changed_model(self.model, change))

    @cached_property
    @abstractmethod
    def by_person(self) -> np.ndarray:
        """(person,) the log likelihood that was optimised, in standard units."""

    @cached_property
    @abstractmethod
    def minus2ll(self) -> float:
        """As `find_map` reports it."""

    def _as_observed(self, spec: Spec) -> Spec:
        """With any censored values in place of their draws, which would count as evidence that is not there."""
        return replace(spec, data=self.whole.select(*spec.data.outcomes)) if self.whole.censored.any() else spec

    @abstractmethod
    def _describe(self, *, check_intervals: bool) -> list[Described]: ...

    @cached_property
    def described(self) -> list[Described]:
        """One for each of `specs`."""
        return self._describe(check_intervals=False)

    @cached_property
    def doubts(self) -> list[set[str]]:
        """For each of `specs`, the topics of its warnings. They take profiles of the density, which are slow."""
        return [own.doubts for own in self._describe(check_intervals=True)]

    @cached_property
    def design_effect(self) -> float:
        """How many times more an idle parameter gains under weights or clusters. Relatives share one, to be fair."""
        if self.start:
            return self.start.design_effect
        correction = self.data.sampling and self.described[0].record.correction
        return max(correction.mean_design_effect, 1.0) if correction else 1.0

    @property
    def aic(self) -> float:
        return self.minus2ll + 2 * self.n_parameters * self.design_effect


def _key(model: Model) -> tuple[Any, ...]:
    """All that relatives can differ in."""
    specs = specs_of(model)
    data, curves = specs[0].data, tuple((*(x.name for x in spec.curves), *spec.first_visit) for spec in specs)
    return data.ids, data.outcomes, curves, kinds_of(specs[0].serial)


class PlainVariant(Variant):
    """Of a model without latent classes."""

    @classmethod
    def of(cls, model: Priors, whole: GrowthData, known: dict[Any, Any]) -> Self:
        """The one that is `known`, or else a new search."""
        found: Self = known.get(_key(model)) or cls(model, whole, known)
        return found

    @cached_property
    def peak(self) -> "Peak":
        from bayes_pblsgm.inference.peaks import Peak

        assert isinstance(self.model, Priors)
        spec = self.model.spec
        require_chain(spec.serial, spec.data)
        return self.start.peak.nearby(spec, self.model) if self.start else Peak.search(spec, self.model)

    @cached_property
    def by_person(self) -> np.ndarray:
        return self.peak.by_person

    @cached_property
    def minus2ll(self) -> float:
        return minus2ll(self._as_observed(self.specs[0]), self.peak.surface.parameters(self.peak.refined.x))

    def _describe(self, *, check_intervals: bool) -> list[Described]:
        spec = self.specs[0]
        found = self.peak.fit(headline_quantities(spec) if check_intervals else ())._asdict()
        return [Described(Record("map", spec, self.peak.surface.priors, seconds=0.0, versions={}, **found), self.whole)]
