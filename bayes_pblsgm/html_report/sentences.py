"""The main findings, in sentences."""

from collections.abc import Iterator, Sequence
from itertools import chain, combinations, compress

import numpy as np
import pandas as pd

from bayes_pblsgm.data.messages import listed
from bayes_pblsgm.data.panel import Covariate, TimeVarying
from bayes_pblsgm.html_report.tables import with_interval
from bayes_pblsgm.model.factors import Factor, TurningPoint
from bayes_pblsgm.model.mixture import SHARE
from bayes_pblsgm.model.options.regressions import EVENT, response_names
from bayes_pblsgm.model.priors.covariate_groups import reference_words
from bayes_pblsgm.model.spec import Spec
from bayes_pblsgm.results.checks.knot_checks import varies_clearly
from bayes_pblsgm.results.checks.knot_places import changes_clearly
from bayes_pblsgm.results.covariate_values import moderated
from bayes_pblsgm.results.group_means import at_average
from bayes_pblsgm.results.record import Record
from bayes_pblsgm.results.summary import derive


def main_findings(record: Record, summary: pd.DataFrame) -> list[str]:
    """A paragraph for each outcome and each pair of knots. Means are over all people, not the reference group."""
    spec, average = record.spec, at_average(record, summary)
    paragraphs = [_share(summary)] if record.in_class else []
    paragraphs += [chain(_outcome(record, average, k), _reference(spec, summary, k)) for k in range(len(spec.curves))]
    paragraphs += [_pair(record, summary, a, b) for a, b in combinations(spec.knots, 2)]
    paragraphs += [_later(spec, summary, name) for name in response_names(spec.data)]
    return [" ".join(sentences) for sentences in map(list, paragraphs) if sentences]


def _later(spec: Spec, summary: pd.DataFrame, name: str) -> Iterator[str]:
    """What the knots say about a distal outcome or the event."""
    data, event = spec.data, spec.data.event if name == EVENT else None
    if event:
        median = with_interval(summary.loc[f"event_median[{event.name}]"], data.time_origin)
        yield f"Half of people have the event {event.name} by {data.time_label} = {median}."
    for knot in spec.knots:
        words = f"the {knot.name} of {data.label(knot.outcome)}"
        if (row := f"time_ratio[{knot.label}]" if event else f"distal_effect[{name}, {knot.label}]") in summary.index:
            change = "multiplies the time to it by" if event else f"changes {name} by"
            size = with_interval(summary.loc[row])
            yield f"With the other growth factors held, one unit later in {words} {change} {size}."
        if event:
            interval = with_interval(summary.loc[f"knot_to_event[{knot.turn}]"])
            yield f"The mean time from {words} to the event is {interval}."
    if (row := f"event_explained[{event.name}]" if event else f"distal_explained[{name}]") in summary.index:
        what = "the event's log time" if event else name
        yield f"The regression explains {with_interval(100 * summary.loc[row])} percent of the variance of {what}."


def _share(summary: pd.DataFrame) -> Iterator[str]:
    yield f"This class holds {with_interval(100 * summary.loc[SHARE], opening='95% interval ')} percent of people."


def _outcome(record: Record, summary: pd.DataFrame, k: int) -> Iterator[str]:
    spec = record.spec
    curve, name, knots = spec.curves[k], spec.data.label(spec.data.outcomes[k]), spec.knots_of(k)
    if not curve.turns:
        yield f"{name} has the curve {curve.name}, without a knot."
    for turn in spec.turns_of(k):
        yield _turn(spec, summary, turn)
        if turn.width:
            yield f"That turn is gradual, with a half width of {with_interval(summary.loc[turn.width.mean_row])}."
    yield curve.describe_means({item.name: with_interval(summary.loc[item.mean_row]) for item in spec.means_of(k)})
    for knot in knots:
        yield from _differences(record, summary, knot)
    for factor in (shift.factor for shift in spec.cluster_shifts if shift.factor.k == k):
        share = f"icc[{factor.label}]"
        share = f", which is {with_interval(100 * summary.loc[share])} percent of its variance" if factor.varies else ""
        spread = with_interval(summary.loc[f"cluster_sd[{factor.label}]"])
        kind = "a residual" if spec.has_effects else "an"
        yield f"Between clusters, {factor.label} has {kind} SD of {spread}{share}."
    for effect in (item for item in spec.time_effects if item.k == k):
        yield from _time_effect(spec, summary, effect)
    for phase in (phase for phase in spec.phases if phase.start.k == k):
        spread = f", with an SD of {with_interval(summary.loc[f'duration_sd[{phase.label}]'])}" if phase.varies else ""
        yield f"Piece {phase.number} lasts {with_interval(summary.loc[f'duration[{phase.label}]'])}{spread}."


def _reference(spec: Spec, summary: pd.DataFrame, k: int) -> Iterator[str]:
    if group := reference_words(spec, spec.means_of(k)):
        knots = [
            f"{x.name} is at {with_interval(summary.loc[x.mean_row], spec.data.time_origin)}" for x in spec.knots_of(k)
        ]
        whose = f", whose mean {listed(knots)}" if knots else ""
        yield f"Those means are over all people. Those in the tables are for the reference group, {group}{whose}."


def _time_effect(spec: Spec, summary: pd.DataFrame, effect: Factor) -> Iterator[str]:
    row, outcome = summary.loc[effect.mean_row], spec.data.label(effect.outcome)
    if effect.at_first_visit:
        yield f"At a person's first visit, {outcome} is shifted by {with_interval(row)}."
        return
    subject, contrast = _describe_term(spec.data.time_varying, effect.name)
    if _excludes_zero(row):
        claim = f"{subject} goes with a {'higher' if row['estimate'] > 0 else 'lower'} {outcome}"
    else:
        claim = f"{outcome} does not clearly differ by {contrast}"
    yield f"At a visit, {claim}: the effect is {with_interval(row)}."
    if effect.varies:
        yield f"People's own effects have an SD of {with_interval(summary.loc[effect.sd_row])}."


def _describe_term(covariates: Sequence[Covariate | TimeVarying], term: str) -> tuple[str, str]:
    """A covariate's `term` as a sentence's subject and as a contrast: ``male=1`` and ``male (1 against 0)``."""
    item = next(item for item in covariates if term in item.terms)
    if item.levels:
        return term, f"{item.name} ({item.levels[item.terms.index(term) + 1]} against {item.levels[0]})"
    values = np.unique(item.values[np.isfinite(item.values)])
    if len(values) == 2 and values[1] - values[0] == 1:
        return f"{term}={values[1]:g}", f"{term} ({values[1]:g} against {values[0]:g})"
    return f"a one-unit increase in {term}", f"{term} (per unit)"


def _turn(spec: Spec, summary: pd.DataFrame, turn: TurningPoint) -> str:
    data, change = spec.data, summary.loc[f"slope_change[{turn.label}]"]
    name, time = data.label(turn.outcome), data.time_label
    if not (knot := turn.knot):
        known, by = (turn.known or 0.0) + data.time_origin, with_interval(change, opening="95% interval ")
        return f"At the known knot, {time} = {known:.12g}, the slope of {name} changes by {by}."
    where = with_interval(summary.loc[knot.mean_row], data.time_origin, "95% interval ")
    if _excludes_zero(change) or changes_clearly(spec, summary, knot):
        again = "" if turn == spec.turns_of(turn.k)[0] else " again"
        return f"{name} changes pace{again} at {time} = {where}{' on average' if knot.varies else ''}."
    return f"{name} shows no clear change of pace, so its {knot.name}, at {time} = {where}, should not be interpreted."


def _differences(record: Record, summary: pd.DataFrame, knot: Factor) -> Iterator[str]:
    spec, data = record.spec, record.spec.data
    if knot.varies:
        within = " within clusters" if knot.label in spec.clustered else ""
        has = ("have" if knot.turn == knot.outcome else "has") + (" a residual" if spec.has_effects else " an")
        yield f"People's own {knot.plural} {has} SD of {with_interval(summary.loc[knot.sd_row])}{within}."
        if not varies_clearly(record, summary, knot):
            yield "That SD may be zero."
    for term in compress(data.terms, spec.affected[knot.index]):
        effect = summary.loc[f"effect[{knot.label}, {term}]"]
        if product := next((item for item in data.interactions if term in data.terms_of(item)), None):
            verb = "interact" if _excludes_zero(effect) else "do not clearly interact"
            parts = listed(list(product.parts))
            yield f"On the {knot.name}, {parts} {verb}: the effect of {term} is {with_interval(effect)}."
            continue
        subject, contrast = _describe_term(data.covariates, term)
        if _excludes_zero(effect):
            claim = f"is {'later' if effect['estimate'] > 0 else 'earlier'} with {subject}"
        else:
            claim = f"does not clearly differ by {contrast}"
        others = moderated(data, next(item for item in data.covariates if term in item.terms))
        where = listed([f"{x.name} = {x.levels[0]}" if x.levels else f"the average {x.name}" for x in others])
        yield f"{f'At {where}, the' if where else 'The'} {knot.name} {claim}: the effect is {with_interval(effect)}."


def _order(record: Record, a: Factor, b: Factor) -> str:
    i, j, first, second = a.index, b.index, a.title(record.spec.data), b.title(record.spec.data)

    def difference(values: dict[str, np.ndarray]) -> Iterator[tuple[str, np.ndarray]]:
        means = values["factor_mean"] + (values["effect"] @ record.spec.average_terms if "effect" in values else 0)
        yield "gap", means[..., j] - means[..., i]

    gap = derive(record, difference, 0.95).loc["gap"]
    if not _excludes_zero(gap):
        return f"Neither mean knot clearly comes first: that of {second} minus that of {first} is {with_interval(gap)}."
    if gap["estimate"] > 0:
        return f"The mean knot of {first} comes before that of {second}, by {with_interval(gap)}."
    flipped = pd.Series({"estimate": -gap["estimate"], "sd": gap["sd"], "lower": -gap["upper"], "upper": -gap["lower"]})
    return f"The mean knot of {second} comes before that of {first}, by {with_interval(flipped)}."


def _pair(record: Record, summary: pd.DataFrame, a: Factor, b: Factor) -> Iterator[str]:
    spec, first, second = record.spec, a.title(record.spec.data), b.title(record.spec.data)
    if a.k != b.k:  # One outcome's mean knots are constrained to be in order.
        yield _order(record, a, b)
    if a.varies and b.varies:
        correlation = summary.loc[f"factor_corr[{a.label}, {b.label}]"]
        stated = f"the {'residual ' if spec.has_effects else ''}correlation is {with_interval(correlation)}"
        if _excludes_zero(correlation):
            timing = "late" if correlation["estimate"] > 0 else "early"
            yield f"People who turn late in {first} tend to turn {timing} in {second}: {stated}."
        else:
            named = f", {first} and {second}," if a.k == b.k else ""
            yield f"Whether people's two knots{named} are correlated is unclear: {stated}."


def _excludes_zero(row: pd.Series) -> bool:
    return bool(row["lower"] > 0 or row["upper"] < 0)
