"""Check the data and the user's options, and build a `Spec` from them."""

from collections.abc import Sequence

import numpy as np

from bayes_pblsgm.curves import CommonChoice, CurveChoice, resolve_curves, with_common_factors
from bayes_pblsgm.curves.base import Curve
from bayes_pblsgm.data.panel import GrowthData
from bayes_pblsgm.data.validate.checks import find_collinear, is_constant
from bayes_pblsgm.errors import InputError
from bayes_pblsgm.model.factors import Scaling, list_factors
from bayes_pblsgm.model.options.cluster_effects import ClusterChoice, clustered_labels, require_enough_clusters
from bayes_pblsgm.model.options.effects import (
    EffectChoice,
    FirstVisitChoice,
    VaryingChoice,
    affected_means,
    check_effect_names,
    first_visit_outcomes,
    first_visits,
    shifted_outcomes,
    varying_effects,
    with_first_visits,
    with_shifts,
)
from bayes_pblsgm.model.options.links import LinkChoice, make_links
from bayes_pblsgm.model.options.regressions import RegressChoice, make_regressions
from bayes_pblsgm.model.options.serial import ResidualChoice, make_serial
from bayes_pblsgm.model.rows import require_distinct_rows
from bayes_pblsgm.model.spec import DEFAULT_SMOOTHING, Spec, in_standard_units, simpler_curve
from bayes_pblsgm.model.stated.values import labelled_parameters


def make_spec(
    data: GrowthData,
    choice: CurveChoice,
    knot_smoothing: float | None,
    effects: EffectChoice | None,
    residuals: ResidualChoice = None,
    sd_flexibility: int | None = None,
    common: CommonChoice = None,
    varying: VaryingChoice = None,
    first_visit: FirstVisitChoice = False,
    regress_on: RegressChoice = None,
    link: LinkChoice = None,
    cluster_effects: ClusterChoice = False,
) -> Spec:
    check_effect_names(data, effects := effects or {})
    shifted, terms = shifted_outcomes(data, effects), {item.name: item.terms for item in data.time_varying}
    curves = with_common_factors(resolve_curves(choice, data.outcomes), data.outcomes, common)
    curves = with_shifts(curves, data.outcomes, shifted, varying_effects(terms, shifted, varying))
    _check_identified(data, curves)
    for name in (at_first := first_visit_outcomes(data.outcomes, first_visit)):
        if reason := why_no_first_visit(data, curves[data.outcomes.index(name)], name):
            raise InputError(f"{reason} Leave {name} out of first_visit (--first-visit).")
    curves = with_first_visits(curves, data.outcomes, at_first, len(data.time_terms))
    links, scaling = make_links(data, _scaling(data), link)
    curves = in_standard_units(curves, scaling)
    if knot_smoothing is None:
        ramp = np.full(len(curves), DEFAULT_SMOOTHING)
    elif 0 <= knot_smoothing < np.inf:
        ramp = knot_smoothing / scaling.time_scale
    else:
        raise InputError(f"knot_smoothing is a width in units of time, so it cannot be {knot_smoothing}.")
    affected = affected_means(data, list_factors(data.outcomes, curves, scaling), effects)
    serial, regressions = make_serial(data, residuals, sd_flexibility), make_regressions(data, regress_on)
    clustered = clustered_labels(labelled_parameters(data.outcomes, curves), cluster_effects)
    spec = Spec(data, curves, scaling, ramp, affected, serial, regressions, links, clustered=clustered)
    if clustered:
        require_enough_clusters(data, affected[spec.clustered_means].any(axis=0))
    require_distinct_rows(spec)
    return spec


def _scaling(data: GrowthData) -> Scaling:
    def moments(values: np.ndarray, axes: tuple[int, ...]) -> tuple[np.ndarray, np.ndarray]:
        """The mean and SD over `axes`, with any sampling weights taken as frequencies."""
        if not data.weighted:
            return np.nanmean(values, axes), np.nanstd(values, axes)
        weights = (~np.isnan(values).T * data.weights).T
        centre = np.average(np.nan_to_num(values), axes, weights)
        return centre, np.sqrt(np.average(np.nan_to_num(values - centre) ** 2, axes, weights))

    def scales(design: np.ndarray) -> np.ndarray:
        """The scale of each term on the last axis: its SD, or the difference between its values if it has only two."""
        columns = ((x, np.unique(x[~np.isnan(x)])) for x in np.moveaxis(design, -1, 0))
        return np.array([np.ptp(own) if len(own) == 2 else moments(x, tuple(range(x.ndim)))[1] for x, own in columns])

    by_visit = np.where(data.observed.any(axis=2, keepdims=True), data.time_design, np.nan)
    of_terms = scales(data.design), scales(by_visit), np.average(data.design, 0, data.weights)
    return Scaling(*moments(data.times, (0, 1)), *moments(data.values, (0, 1)), *of_terms)


def why_no_first_visit(data: GrowthData, curve: Curve, outcome: str) -> str | None:
    """Why the data cannot tell a shift at an outcome's first visit from the rest of its `curve`, if they cannot."""
    k = data.outcomes.index(outcome)
    times, seen = data.times[:, :, k], data.observed[:, :, k]
    if (distinct := len(np.unique(times[seen]))) <= curve.times_needed:
        return (
            f"{outcome} has too few distinct times for the curve {curve.name!r} with a shift at the first visit: "
            f"{distinct}, where it needs {curve.times_needed + 1}."
        )
    terms = [item.time_term for item in curve.parameters if item.is_time_effect]
    columns = [x for x in data.time_design[seen][:, terms].T if not is_constant(x)]
    if columns and len(find_collinear(np.column_stack([*columns, first_visits(times)[seen]]))):
        return f"The time-varying covariates already mark the first visit of {outcome}."
    return None


def _check_identified(data: GrowthData, curves: Sequence[Curve]) -> None:
    for k, (outcome, curve) in enumerate(zip(data.outcomes, curves, strict=True)):
        observed = data.observed[:, :, k]
        times = np.unique(data.times[:, :, k][observed])
        if (distinct := len(times)) < curve.times_needed:
            simpler = simpler_curve(curve, distinct)
            advice = f"Try the curve {simpler!r}." if simpler else "Add occasions."
            raise InputError(
                f"{outcome} has too few distinct times to identify the curve {curve.name!r}: "
                f"{distinct}, where it needs {curve.times_needed}. {advice}"
            )
        for reason in curve.lacks_data(outcome, times):
            raise InputError(reason)
        repeated = int((observed.sum(axis=1) > 1).sum())
        if repeated < 3:
            raise InputError(
                f"Only {repeated} people have more than one value of {outcome}, so growth cannot be told from "
                "differences between people. Check that the id column names people, not rows."
            )
