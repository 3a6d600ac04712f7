"""Refit a model by MAP, as it stands and under each relaxed assumption."""

import time
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from functools import cached_property
from itertools import combinations

import numpy as np
import pandas as pd

from bayes_pblsgm.model.distributions import LKJ
from bayes_pblsgm.model.factors import Scaling
from bayes_pblsgm.model.location import locations
from bayes_pblsgm.model.priors import Priors
from bayes_pblsgm.model.spec import Spec
from bayes_pblsgm.results.convergence import check_optimiser
from bayes_pblsgm.results.knot_checks import check_knots
from bayes_pblsgm.results.record import Record, Refit, Value
from bayes_pblsgm.results.relaxations import RELAXATIONS, headline_quantities
from bayes_pblsgm.results.summary import summarise
from bayes_pblsgm.threads import single_threaded_blas

_MOST_KNOTS = 2  # That MAP can integrate over.
_HARMLESS = {"knot variance", "edge"}  # Warnings on a refit that its intervals already express.


def run_refits(record: Record) -> Iterator[Refit]:
    """One for each part of the outcomes and each relaxation that applies. One that fails holds its error."""
    for outcomes in _parts(record.spec):
        start, after = _Mode(record, _select(record.spec, outcomes)), tuple[str, ...]()
        for relaxation in RELAXATIONS.values():
            if not (spec := relaxation.relax(start.spec)):
                continue
            relaxed, refit = _Mode(record, spec), Refit(relaxation.name, outcomes, after)
            try:
                with single_threaded_blas(), np.errstate(all="ignore"):
                    refit = _compared(refit, start, relaxed)
            except Exception as error:  # Whatever stops a refit, the fit is still wanted.
                if isinstance(error.__cause__, KeyboardInterrupt):  # As compiled code passes on Ctrl-C.
                    raise KeyboardInterrupt from None
                refit = refit._replace(error=f"{type(error).__name__}: {error}")
            yield refit
            if relaxation.built_on and refit.preferred:
                start, after = relaxed, (*after, relaxation.name)


def _parts(spec: Spec) -> list[tuple[str, ...]]:
    """All the outcomes, or with too many knots each pair that has them, which covers every headline quantity."""
    if len(spec.knots) <= _MOST_KNOTS:
        return [spec.data.outcomes]
    with_knots = list(dict.fromkeys(knot.outcome for knot in spec.knots))
    return list(combinations(with_knots, min(2, len(with_knots))))


def refits_until_interrupted(record: Record, progressbar: bool) -> list[Refit]:
    """`run_refits` for a caller that would lose its fit to Ctrl-C. Those that it stops say so."""
    refits = {
        (name, outcomes): Refit(name, outcomes, error="interrupted")
        for outcomes in _parts(record.spec)
        for name, relaxation in RELAXATIONS.items()
        if relaxation.relax(_select(record.spec, outcomes))
    }
    with suppress(KeyboardInterrupt):
        from rich.console import Console
        from rich.progress import Progress

        with Progress(console=Console(stderr=True), transient=True, disable=not (progressbar and refits)) as progress:
            bar = progress.add_task("Checking robustness", total=len(refits))
            for refit in run_refits(record):
                refits[refit.relaxation, refit.outcomes] = refit
                progress.advance(bar)
    return list(refits.values())


def _select(spec: Spec, outcomes: tuple[str, ...]) -> Spec:
    """The model of these outcomes, in the same standard units, and with the ramp that MAP needs."""
    spec = spec.smoothed()
    if outcomes == spec.data.outcomes:
        return spec
    kept = [spec.data.outcomes.index(name) for name in outcomes]
    scaling = {name: x if name == "term_scale" else x[kept] for name, x in spec.scaling._asdict().items()}
    return replace(
        spec,
        data=spec.data.select(*outcomes),
        curves=tuple(spec.curves[k] for k in kept),
        scaling=Scaling(**scaling),
        ramp=spec.ramp[kept],
        affected=spec.affected[[factor.k in kept for factor in spec.means]],
    )


def carried_over(priors: Priors, spec: Spec) -> Priors:
    """Those of `priors` that `spec` has a parameter for, and the defaults for its others."""
    names = {*Priors(spec), *(item.name for item in locations(spec, priors))}
    kept = {name: prior for name, prior in priors.items() if name in names}
    if isinstance(among_knots := kept.get("knot_corr"), LKJ):  # Fewer knots need more to keep the same margins.
        fewer = max(len(priors.spec.varying_knots) - len(spec.varying_knots), 0)
        kept["knot_corr"] = LKJ(among_knots.eta + fewer / 2)
    result = Priors(spec, kept)
    result.chosen = priors.chosen & names
    return result


class _Mode:
    """The MAP fit of a variant of a fit's model, found when it is first needed."""

    def __init__(self, fitted: Record, spec: Spec) -> None:
        self.fitted, self.spec = fitted, spec

    @cached_property
    def record(self) -> Record:
        from bayes_pblsgm.inference.posterior import find_map

        fitted = self.fitted
        if self.spec is fitted.spec and fitted.method == "map" and not fitted.additions:
            return fitted
        priors, started = carried_over(fitted.priors, self.spec), time.perf_counter()
        found = find_map(self.spec, priors)._asdict()
        return Record("map", self.spec, priors, seconds=time.perf_counter() - started, versions={}, **found)

    @cached_property
    def by_person(self) -> np.ndarray:
        """The likelihood that was climbed. Without its ramp, a linearised model would be judged off its own peak."""
        assert self.record.estimate
        point, likelihood = self.record.estimate.point, self.spec.likelihood()
        likelihood.adapt(point.location[None], point.chol[None])
        return likelihood.by_person(point.location, point.chol)

    @cached_property
    def summary(self) -> pd.DataFrame:
        return summarise(self.record, 0.95)

    def values(self) -> dict[str, Value]:
        table, whole, data = self.summary.copy(), self.fitted.spec.data, self.spec.data
        # Some outcomes may have fewer people, whose covariates have other averages than those of the fit's means.
        centres = data.design[0] - whole.design[whole.ids.index(data.ids[0])]
        for knot in self.spec.knots:
            effects = [table["estimate"].get(f"effect[{knot.label}, {term}]", 0) for term in data.terms]
            table.loc[knot.mean_row, ["estimate", "lower", "upper"]] += centres @ effects
        rows = table.loc[[row for row in headline_quantities(self.spec) if row in table.index], list(Value._fields)]
        return {row: Value(*map(float, values)) for row, *values in rows.itertuples()}

    def doubts(self) -> set[str]:
        findings = [*check_optimiser(self.record, self.summary), *check_knots(self.record, self.summary)]
        return {finding.topic for finding in findings if finding.level == "warning"} - _HARMLESS


def _compared(refit: Refit, start: _Mode, relaxed: _Mode) -> Refit:
    gains = 2 * (relaxed.by_person - start.by_person)
    before, after = start.values(), relaxed.values()
    values = np.array([*before.values(), *after.values()])
    if not (np.isfinite(gains).all() and np.isfinite(values).all() and values[:, 1].all()):
        raise FloatingPointError("the likelihood or an estimate is not finite, or has no uncertainty")
    # The fit's own warnings cover its model. But a start short of its peak would overstate the gain.
    doubts = relaxed.doubts() | (start.doubts() & {"convergence"})
    return refit._replace(
        before=before,
        relaxed=after,
        gain=float(gains.sum()),
        gain_se=float(gains.std() * np.sqrt(len(gains))),
        extra_parameters=relaxed.spec.n_parameters - start.spec.n_parameters,
        doubts=tuple(sorted(doubts)),
    )
