"""The main findings, in sentences."""

from collections.abc import Iterator
from itertools import combinations, compress

import pandas as pd

from bayes_pblsgm.html_report.tables import with_interval
from bayes_pblsgm.model.factors import Factor
from bayes_pblsgm.model.spec import Spec
from bayes_pblsgm.results.record import Record
from bayes_pblsgm.results.summary import derive


def main_findings(record: Record, summary: pd.DataFrame) -> list[str]:
    """A paragraph for each outcome, and one for each pair of knots."""
    spec = record.spec
    paragraphs = [_outcome(spec, summary, k) for k in range(len(spec.curves))]
    paragraphs += [_pair(record, summary, a, b) for a, b in combinations(spec.knots, 2)]
    return [" ".join(sentences) for sentences in paragraphs]


def _outcome(spec: Spec, summary: pd.DataFrame, k: int) -> Iterator[str]:
    curve, name, knots = spec.curves[k], spec.data.label(spec.data.outcomes[k]), spec.knots_of(k)
    time = spec.data.time_label
    if not knots:
        yield f"{name} has the curve {curve.name}, without a knot."
    for knot in knots:
        where = with_interval(summary.loc[knot.mean_row], spec.data.time_origin, "95% interval ")
        if _excludes_zero(summary.loc[f"slope_change[{knot.turn}]"]):
            yield f"{name} changes pace at {time} = {where}{' on average' * knot.varies}."
        else:
            yield f"{name} shows no clear change of pace, so its knot, at {time} = {where}, means little."
    yield curve.describe_means({item.name: with_interval(summary.loc[item.mean_row]) for item in spec.means_of(k)})
    for knot in knots:
        yield from _differences(spec, summary, knot)


def _differences(spec: Spec, summary: pd.DataFrame, knot: Factor) -> Iterator[str]:
    data = spec.data
    if knot.varies:
        residual = "a residual" if data.covariates else "an"
        yield f"People's own {knot.name}s have {residual} SD of {with_interval(summary.loc[knot.sd_row])}."
    for term in compress(data.terms, spec.affected[knot.index]):
        effect = summary.loc[f"effect[{knot.label}, {term}]"]
        direction = "a later" if effect["estimate"] > 0 else "an earlier"
        link = f"goes with {direction}" if _excludes_zero(effect) else "has no clear link with the"
        subject = f"One unit more of {term}" if any(term == item.name for item in data.covariates) else term
        yield f"{subject} {link} {knot.name}: its effect is {with_interval(effect)}."


def _pair(record: Record, summary: pd.DataFrame, a: Factor, b: Factor) -> Iterator[str]:
    spec, i, j = record.spec, a.index, b.index
    first, second = spec.data.label(a.turn), spec.data.label(b.turn)
    gap = derive(record, lambda x: {"gap": x["factor_mean"][..., j] - x["factor_mean"][..., i]}, 0.95).loc["gap"]
    if not _excludes_zero(gap):
        yield f"Neither mean knot clearly comes first: that of {second} less that of {first} is {with_interval(gap)}."
    elif gap["estimate"] > 0:
        yield f"The mean knot of {first} comes before that of {second}, by {with_interval(gap)}."
    else:
        flipped = pd.Series(
            {"estimate": -gap["estimate"], "sd": gap["sd"], "lower": -gap["upper"], "upper": -gap["lower"]}
        )
        yield f"The mean knot of {second} comes before that of {first}, by {with_interval(flipped)}."
    if a.varies and b.varies:
        correlation = summary.loc[f"factor_corr[{a.label}, {b.label}]"]
        stated = f"the {'residual ' * bool(spec.data.covariates)}correlation is {with_interval(correlation)}"
        if _excludes_zero(correlation):
            timing = "late" if correlation["estimate"] > 0 else "early"
            yield f"People who turn late in {first} tend to turn {timing} in {second}: {stated}."
        else:
            yield f"Whether people's two knots go together is unclear: {stated}."


def _excludes_zero(row: pd.Series) -> bool:
    return bool(row["lower"] > 0 or row["upper"] < 0)
