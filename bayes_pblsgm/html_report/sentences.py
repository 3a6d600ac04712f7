"""The main findings, in sentences."""

from collections.abc import Iterator
from itertools import combinations

import pandas as pd

from bayes_pblsgm.html_report.tables import with_interval
from bayes_pblsgm.likelihood.blocks import SHAPE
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
    data, curve, name = spec.data, spec.curves[k], spec.data.outcomes[k]
    means = {factor: summary.loc[f"factor_mean[{name}.{factor}]"] for factor in curve.names}
    if not curve.has_knot:
        listed = ", ".join(f"{factor} {with_interval(row)}" for factor, row in means.items())
        yield f"{name} has the curve {curve.name}, without a knot. Its means are: {listed}."
        return
    knot = with_interval(means["knot"], data.time_origin, "95% interval ")
    if _excludes_zero(summary.loc[f"slope_change[{name}]"]):
        yield f"{name} changes pace at {data.time_label} = {knot}{' on average' * curve.knot_varies}."
    else:
        yield f"{name} shows no clear change of pace, so its knot, at {data.time_label} = {knot}, means little."
    yield f"Its mean slope is {with_interval(means['slope1'])} before, and {with_interval(means['slope2'])} after."
    if curve.knot_varies:
        residual = "a residual" if data.covariates else "an"
        yield f"People's own knots have {residual} SD of {with_interval(summary.loc[f'factor_sd[{name}.knot]'])}."
    for term, affected in zip(data.terms, spec.affected[k, SHAPE], strict=True):
        if affected:
            effect = summary.loc[f"effect[{name}.knot, {term}]"]
            direction = "a later" if effect["estimate"] > 0 else "an earlier"
            link = f"goes with {direction} knot" if _excludes_zero(effect) else "has no clear link with the knot"
            subject = f"One unit more of {term}" if any(term == item.name for item in data.covariates) else term
            yield f"{subject} {link}: its effect is {with_interval(effect)}."


def _pair(record: Record, summary: pd.DataFrame, a: int, b: int) -> Iterator[str]:
    spec = record.spec
    first, second = spec.data.outcomes[a], spec.data.outcomes[b]
    i, j = spec.means.index((a, SHAPE)), spec.means.index((b, SHAPE))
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
    if {a, b} <= set(spec.varying_knots):
        correlation = summary.loc[f"factor_corr[{first}.knot, {second}.knot]"]
        stated = f"the {'residual ' * bool(spec.data.covariates)}correlation is {with_interval(correlation)}"
        if _excludes_zero(correlation):
            timing = "late" if correlation["estimate"] > 0 else "early"
            yield f"People who turn late in {first} tend to turn {timing} in {second}: {stated}."
        else:
            yield f"Whether people's two knots go together is unclear: {stated}."


def _excludes_zero(row: pd.Series) -> bool:
    return bool(row["lower"] > 0 or row["upper"] < 0)
