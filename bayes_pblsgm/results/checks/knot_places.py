"""Checks that a mean knot is identified, for the average person and for each covariate group."""

from collections.abc import Iterator

import numpy as np
import pandas as pd
from scipy.special import ndtr

from bayes_pblsgm.data.messages import option
from bayes_pblsgm.data.panel import Covariate
from bayes_pblsgm.model.factors import Factor
from bayes_pblsgm.model.priors.covariate_groups import Group, grouping_covariates, groups_by
from bayes_pblsgm.model.spec import Spec
from bayes_pblsgm.results.checks.findings import Finding
from bayes_pblsgm.results.group_means import at_design
from bayes_pblsgm.results.record import Record

# Above the usual 2, since the knot was free to settle wherever noise looks most like a bend.
_CLEAR_CHANGE = 3.5
_NEAR, _PRESSED = 0.01, 0.05  # A knot presses on a bound if over 5% of draws lie within 1% of its range from it.


def changes_clearly(spec: Spec, table: pd.DataFrame, knot: Factor) -> bool:
    """Whether the slope or the curvature clearly changes at the knot. The two curvatures are taken as independent."""
    rows = [x and table.loc[x.mean_row, ["estimate", "sd"]].tolist() for x in spec.turn_at(knot).curvatures]
    (before, before_sd), (after, after_sd) = (row or (0.0, 0.0) for row in rows)
    change = table.loc[f"slope_change[{knot.turn}]"]
    return bool(
        abs(change["estimate"]) > _CLEAR_CHANGE * change["sd"]
        or abs(after - before) > _CLEAR_CHANGE * np.hypot(before_sd, after_sd)
    )


def doubt_place(record: Record, table: pd.DataFrame, knot: Factor) -> Iterator[Finding]:
    """Warnings on a mean knot's position, one per topic: for the average person (in `table`), or else for a group."""
    spec, everybody = record.spec, Group.everybody(record.spec)
    draws = record.uncorrected.coefficients[..., knot.index, 0]
    if len(draws) > 1 and np.ptp(draws.mean(axis=1)) > 2 * draws.std(axis=1).min():
        means = ", ".join(f"{value:.5g}" for value in knot.in_user_units(draws.mean(axis=1)))
        text = (
            f"The chains disagree on the {knot.words} ({means}), so its posterior may be multimodal and its "
            "average means little. Report each of those places, and plot the data for a further bend."
        )
        yield Finding("multimodal", "warning", text)

    covariates, found = grouping_covariates(spec, [knot]), dict[str, Finding]()
    levels = [(item, group) for item in covariates for group in groups_by(spec, [item])]
    for covariate, group in [(None, everybody), *levels]:
        own = at_design(record, table, group.row) if covariate else table
        for topic, fact, advice in _weaknesses(spec, own, knot, group):
            text = f"{_weak(knot, group)}: {fact}. {_without_effect(spec, knot, covariate) if covariate else advice}"
            found.setdefault(topic, Finding(topic, "warning", text))
    if pressed := _presses_bound(record, knot, [everybody, *groups_by(spec, covariates)]):
        found["edge"] = pressed  # The bound's warning includes the edge's.
    yield from found.values()


def _weak(knot: Factor, group: Group) -> str:
    return f"The {knot.words}{f' for {group.words}' if group.words else ''} is weakly identified"


def _without_effect(spec: Spec, knot: Factor, covariate: Covariate) -> str:
    shifted = spec.affected[:, spec.data.terms.index(covariate.terms[0])]
    others = [factor.label for factor in spec.means if shifted[factor.index] and factor is not knot]
    how = f"give {option('effects', {covariate.name: others})}" if others else "drop that covariate"
    return f"The effect of {covariate.name} on that knot then means little. To leave it out, {how}."


def _weaknesses(spec: Spec, table: pd.DataFrame, knot: Factor, group: Group) -> Iterator[tuple[str, str, str]]:
    """(topic, fact, advice) from a `table` of this group's means. The advice is for the average person's knot."""
    mean, change = table.loc[knot.mean_row], table.loc[f"slope_change[{knot.turn}]"]
    fewer_knots = spec.curves[knot.k].without_turn(knot.name)
    if not changes_clearly(spec, table, knot):
        size = f"{change['estimate']:.3g} ± {change['sd']:.2g}"
        fact = f"the change of slope, {size}, may be zero, and then there is no knot"
        if abs(change["estimate"]) > 2 * change["sd"]:
            fact += ". It looks significant, but the knot was searched for, so the usual test overstates the evidence"
        yield "slope change", fact, f"Try the curve {fewer_knots!r}."
    elif (mean["upper"] - mean["lower"]) / knot.unit > 0.3 * np.ptp(spec.observed_times(knot.k)):
        yield "knot", "its interval covers much of the data", "Try 'quadratic', or give the knot a prior."

    times = spec.data.times[group.members, :, knot.k]
    offsets = times[~np.isnan(times)] - mean["estimate"]
    fewer = min((offsets < 0).sum(), (offsets > 0).sum())
    if knot in spec.exact:  # Slopes are seen on either side of each person's own knot.
        fewer = min(ndtr(side * offsets / table.at[knot.sd_row, "estimate"]).sum() for side in (1, -1))
    if fewer < min(0.15 * len(offsets), 2 * len(times)):
        simpler = " and ".join(map(repr, dict.fromkeys([fewer_knots, "quadratic"])))
        fact = (
            f"it is near the edge of the data, with only {fewer / len(offsets):.0%} of the values on one side, so "
            "people's slopes there are poorly estimated"
        )
        yield "edge", fact, f"Compare the curves {simpler}."


def _presses_bound(record: Record, knot: Factor, groups: list[Group]) -> Finding | None:
    """A warning for the first of the `groups` whose mean knot presses against a bound, if any."""
    spec, coefficients = record.spec, record.uncorrected.coefficients[..., knot.index, :]
    bounds = record.estimate.bounds if record.estimate else record.priors.standard.region.last(len(spec.knots)).bounds
    lower, upper = bounds[:, spec.knots.index(knot)]
    for group in groups:
        draws = coefficients @ np.append(1, group.row)
        for bound, inwards in ((lower, 1), (upper, -1)):
            if (inwards * (draws - bound) < _NEAR * (upper - lower)).mean() > _PRESSED:
                text = (
                    f"{_weak(knot, group)}: it presses against its bound at {knot.in_user_units(bound):.5g}. Widen the "
                    "bounds with a Uniform prior if there are data beyond it; otherwise the knot may lie outside the "
                    "study."
                )
                return Finding("bound", "warning", text)
    return None
