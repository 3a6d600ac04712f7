"""MAP fits of models that differ little, each optimised from a neighbour's mode and kept for reuse.

The default's choice and the checks of robustness both search among them.
"""

from collections.abc import Callable
from functools import cached_property
from typing import TYPE_CHECKING, Any

from bayes_pblsgm.data.panel import GrowthData
from bayes_pblsgm.errors import guarded
from bayes_pblsgm.inference.result import Result
from bayes_pblsgm.model.model import Change, Model
from bayes_pblsgm.model.options.serial import kinds_of, require_chain
from bayes_pblsgm.model.priors.defaults import Priors
from bayes_pblsgm.model.priors.distributions import LKJ
from bayes_pblsgm.model.spec import Spec
from bayes_pblsgm.results.checks.convergence import check_intervals, check_optimiser
from bayes_pblsgm.results.checks.knot_checks import MISPLACED_VISITS, check_knots, misplaced_visits
from bayes_pblsgm.results.checks.offset import check_offset
from bayes_pblsgm.results.checks.visits import lies_between_waves
from bayes_pblsgm.results.fitted import Fitted
from bayes_pblsgm.results.group_means import at_average, average_rows, with_average_knots
from bayes_pblsgm.results.record import Record, Value
from bayes_pblsgm.results.refits.relaxations import headline_quantities, watched
from bayes_pblsgm.results.summary import summarise
from bayes_pblsgm.threads import searching

if TYPE_CHECKING:
    from bayes_pblsgm.inference.search.warm_start import ModeFit

_HARMLESS = {"edge", "crossing"}  # A refit's intervals already reflect these warnings.


def attempt[T](function: Callable[[], T], instead: Callable[[str], T]) -> T:
    """Call `function` in the `searching` context. If it fails, call `instead` with the error's text."""
    with searching():
        return guarded(function, instead)


def carried_over(spec: Spec, priors: Priors) -> Priors:
    """Priors for `spec`: its defaults, except where `priors` has the user's own or a saved fit's different defaults."""
    todays = dict(Priors(priors.spec, {name: priors[name] for name in priors.chosen}))
    own = [name for name in priors if name in priors.chosen or priors[name] != todays.get(name)]
    kept = {name: priors[name] for name in filter(Priors(spec).takes, own)}
    if isinstance(among_knots := kept.get("knot_corr"), LKJ):  # A larger eta keeps the marginals with fewer knots.
        fewer = max(len(priors.spec.varying_knots) - len(spec.varying_knots), 0)
        kept["knot_corr"] = LKJ(among_knots.eta + fewer / 2)
    result = Priors(spec, kept)
    result.chosen = priors.chosen & set(result)
    return result


def changed_model(model: Model, change: Change) -> Model:
    """The model with `change` applied to each class's specification, and its priors carried over."""
    return model.changed(change, carried_over)


class Described:
    """A MAP fit's headline `values`, at the covariates' averages in the `whole` fit's data, and its `doubts`."""

    def __init__(self, record: Record, whole: GrowthData) -> None:
        self.record, self._whole, self._summary = record, whole, summarise(record, 0.95)

    @cached_property
    def values(self) -> dict[str, Value]:
        table, whole, data = with_average_knots(self.record, self._summary).copy(), self._whole, self.record.spec.data
        # A subset of outcomes may have fewer people, and so other covariate averages than the whole fit's.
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
        """Whether autocorrelated residuals absorb a misfit of the mean curve. See `check_offset`."""
        return any(check_offset(self.record, self._summary))

    @cached_property
    def doubts(self) -> set[str]:
        table = at_average(self.record, self._summary)
        checks = (check_optimiser, check_intervals, check_knots, check_offset)
        findings = [finding for check in checks for finding in check(self.record, table)]
        return {finding.topic for finding in findings if finding.level == "warning"} - _HARMLESS


class Variant:
    """The MAP fit of a `model`, found when it is first needed.

    Attributes
    ----------
    whole
        The data of the fit that it serves, which may have more outcomes or people.
    known
        The cache of variants that it shares with its neighbours, by `_key`.
    start
        The neighbour whose mode it starts from, or else the function that finds its mode.
    """

    def __init__(
        self, model: Model, whole: GrowthData, known: dict[Any, Any], start: "Variant | Callable[[Model], ModeFit]"
    ) -> None:
        self.model, self.whole, self.known, self.start = model, whole, known, start
        self.specs, self.data, self.n_parameters = model.mixture.classes, model.mixture.data, model.mixture.n_parameters

    @classmethod
    def of(
        cls, model: Model, whole: GrowthData, known: dict[Any, Any], start: "Variant | Callable[[Model], ModeFit]"
    ) -> "Variant":
        """The cached variant for this model, or else a new one."""
        return known.setdefault(_key(model), cls(model, whole, known, start))

    def nearby(self, model: Model) -> "Variant":
        return self.of(model, self.whole, self.known, self)

    def changed(self, change: Change) -> "Variant":
        return self.nearby(changed_model(self.model, change))

    @cached_property
    def mode(self) -> "ModeFit":
        require_chain(self.specs[0].serial, self.data)
        return self.start.mode.nearby(self.model) if isinstance(self.start, Variant) else self.start(self.model)

    @cached_property
    def minus2ll(self) -> float:
        """As `find_map` reports it."""
        return self.mode.minus2ll(self.model.mixture)

    def _fitted(self, result: Result) -> Fitted:
        return Fitted.of(self.model, result, method="map", seconds=0.0, versions={})

    @cached_property
    def _laplace(self) -> Result:
        return self.mode.laplace()

    @cached_property
    def fitted(self) -> Fitted:
        return self._fitted(self._laplace)

    @cached_property
    def estimates(self) -> list[Described]:
        """As `described`, but only the estimates mean anything. They need no Hessian."""
        return [Described(record, self.whole) for record in self._fitted(self.mode.estimates()).records]

    @cached_property
    def described(self) -> list[Described]:
        """The headline values of each class."""
        return [Described(record, self.whole) for record in self.fitted.records]

    @cached_property
    def doubts(self) -> list[set[str]]:
        """The topics of each class's warnings. These need profiles of the density, which are slow."""
        profiled = self._fitted(self.mode.profiled(self._laplace, headline_quantities))
        return [Described(record, self.whole).doubts for record in profiled.records]

    @cached_property
    def design_effect(self) -> float:
        """The mean design effect, which scales AIC's penalty. Neighbours share one, so that their AICs compare."""
        if isinstance(self.start, Variant):
            return self.start.design_effect
        correction = self.data.sampling and self.described[0].record.correction
        return max(correction.mean_design_effect, 1.0) if correction else 1.0

    @property
    def aic(self) -> float:
        return self.minus2ll + 2 * self.n_parameters * self.design_effect


def known_mode(model: Model, known: dict[Any, Any]) -> "ModeFit | None":
    """The mode of a variant among the `known` that is like this model, if it has been found."""
    variant = known.get(_key(model))
    return variant and vars(variant).get("mode")


def _key(model: Model) -> tuple[Any, ...]:
    """The cache key of a variant: its people, outcomes, curves, kinds of residuals, regressions and links."""
    specs = model.mixture.classes
    data, curves = specs[0].data, tuple((*(x.name for x in spec.curves), *spec.first_visit) for spec in specs)
    return (
        data.ids,
        data.outcomes,
        curves,
        kinds_of(specs[0].serial),
        specs[0].regressions.named,
        *specs[0].links.splines,
    )
