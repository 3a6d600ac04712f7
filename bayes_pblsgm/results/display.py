"""A fit in words and tables: for the terminal and Jupyter."""

import textwrap
from collections.abc import Iterator, Mapping, Sequence
from html import escape
from itertools import combinations, compress

import numpy as np
import pandas as pd

from bayes_pblsgm.curves import joined_name
from bayes_pblsgm.data.leaving import dropout_event, many_leave
from bayes_pblsgm.data.messages import count, distinct, listed, share
from bayes_pblsgm.data.panel import GrowthData
from bayes_pblsgm.model.factors import Factor
from bayes_pblsgm.model.mixture import EFFECTS, FACTORS, RESIDUALS, SHARE
from bayes_pblsgm.model.options.serial import kinds_of, label, lags, sd_times
from bayes_pblsgm.model.priors.covariate_groups import reference_words
from bayes_pblsgm.model.spec import Spec
from bayes_pblsgm.results.checks.findings import Diagnosis
from bayes_pblsgm.results.fitted import Fitted
from bayes_pblsgm.results.group_means import average_rows, with_average_knots
from bayes_pblsgm.results.record import Record
from bayes_pblsgm.results.refits.choice import Choice
from bayes_pblsgm.results.summary import derive

METHODS = {"nuts": "NUTS", "map": "MAP", "ml": "maximum likelihood"}
SHARED_WORDS = {
    FACTORS: "the growth factors' covariances",
    RESIDUALS: "the residuals' parameters",
    EFFECTS: "the covariates' effects",
}
INTERVAL = ["estimate", "sd", "lower", "upper"]


def describe_curves(spec: Spec) -> str:
    curves = ", ".join(f"{name} {curve.name}" for name, curve in zip(spec.data.outcomes, spec.curves, strict=True))
    residuals = f"; residuals {' and '.join(kinds)}" if (kinds := kinds_of(spec.serial)) else ""
    common = f"; common {', '.join(spec.common)}" if spec.common else ""
    varying = f"; varying {', '.join(spec.varying)}" if spec.varying else ""
    first = f"; first-visit shift in {', '.join(spec.first_visit)}" if spec.first_visit else ""
    clustered = f"; clusters' effects on {', '.join(spec.clustered)}" if spec.clustered else ""
    return f"{curves}{common}{varying}{first}{clustered}{residuals}"


def model_name(parts: Sequence[Sequence[Spec]]) -> str:
    """A short name, such as "exact_knot, ar1". Each of the `parts` has some of the outcomes, for each latent class."""
    by_class = [joined_name([curve for spec in specs for curve in spec.curves]) for specs in zip(*parts, strict=True)]
    shifted = ["first visit"] if any(spec.first_visit for specs in parts for spec in specs) else []
    curves = " / ".join(by_class if len(set(by_class)) > 1 else by_class[:1])
    return ", ".join([curves, *shifted, *kinds_of(parts[0][0].serial)])


def describe_classes(specs: Sequence[Spec]) -> str:
    """`describe_curves` for one model, or for each latent class."""
    own = list(map(describe_curves, specs))
    curves = f"each {own[0]}" if len(set(own)) == 1 else " / ".join(own)
    return f"{len(own)} latent classes, {curves}" if len(own) > 1 else own[0]


def describe_search(fitted: Fitted) -> list[str]:
    """A line on the fit's latent classes and their search, if it has any."""
    if not (search := fitted.membership.search):
        return []
    shared = listed([SHARED_WORDS[block] for block in fitted.mixture.shared]) or "no parameter"
    tally = f"{search.found} of {search.starts} starts found the best optimum"
    return [f"The classes share {shared}. Entropy {fitted.entropy:.2f}. {tally}."]


def describe_groups(by: str, groups: Mapping[str, Fitted]) -> list[str]:
    sizes = listed([f"{label} ({count(own.mixture.data.n_people, 'person')})" for label, own in groups.items()])
    lines, first = [f"The groups of {by} are {sizes}."], next(iter(groups.values())).mixture
    if first.data.covariates:
        lines.append("The covariates' averages are those of all the groups together.")
    if first.has_classes:
        lines += [f"{by} = {label}: {describe_search(own)[0]}" for label, own in groups.items()]
        lines.append("Each group has its own classes, so classes with the same number need not be comparable.")
    return lines


def overview(records: Sequence[Record], model: str, data: GrowthData, information: Mapping[str, float]) -> list[str]:
    """The lines that head a printed fit: its method, model and data. `records` has one for each group or class."""
    record, spec = records[0], records[0].spec
    lines = [f"Growth model by {record.sampler or METHODS[record.method]}: {model}.", *repr(data).split("\n")]
    if labelled := [f"{name} is {data.labels[name]}" for name in data.outcomes if name in data.labels]:
        lines.append(f"{'; '.join(labelled)}.")
    if record.additions and record.method != "ml":
        lines.append(f"The priors include what was added to pymc_model: {', '.join(record.additions.names)}.")
    if "bic" in information:
        lines.append("-2 log L {minus2ll:.2f}, AIC {aic:.2f}, BIC {bic:.2f}.".format(**information))
    elif information:
        criteria = "Pseudo -2 log L {minus2ll:.2f}, design-based AIC {aic:.2f}.".format(**information)
        lines.append(f"{criteria} BIC and likelihood ratio tests do not hold under this design.")
    if data.sampling:
        corrected = (
            "Standard errors use the sandwich" if record.method == "ml" else "The draws are corrected by the sandwich"
        )
        lines.append(
            f"{corrected}, for the {data.sampling.words}. A design effect is a variance over its uncorrected value."
        )
    if record.copies:
        how = "by Rubin's rules" if record.method == "ml" else "by their draws"
        averaged = " -2 log L, AIC and BIC are their averages." if information else ""
        first = " The model was chosen and checked on the first." if record.choice or record.refits else ""
        lines.append(f"The imputations are pooled {how}; fmi is the fraction of missing information.{averaged}{first}")
    if spec.clustered:
        lines.append(
            "The growth factors' SDs and correlations are within clusters. An intraclass correlation is the share of a "
            "factor's variance that lies between clusters."
        )
    if data.time_origin:
        lines.append(f"Intercepts and knots are on the scale {data.time_label} - {data.time_origin:g}.")
    if spec.serial.nodes:
        lines.append(
            "The residual variances, residual_cov, are at the average of each outcome's log SD over its values."
        )
    if data.censored.any():
        lines.append("Curves and growth factors are those of the outcomes as they would be without a floor or ceiling.")
    lines += describe_scales(spec)
    if any(record.spec.has_effects for record in records):
        group = max((reference_words(x.spec, x.spec.means) for x in records), key=len)
        where = f"Means are for the reference group ({group}), at any other" if group else "Means are at the"
        lines.append(
            f"{where} covariates' averages. The growth factors' SDs, covariances and correlations are residual: what "
            "the covariates leave unexplained."
        )
    if data.interactions:
        lines.append(
            "A covariate's own effect is where those that it interacts with are at their averages and reference levels."
        )
    if data.time_varying:
        lines.append(f"Curves and growth factors are those with {at_baselines(data)}.")
    if spec.first_visit:
        lines.append("Curves and growth factors are those without the shift at the first visit.")
    if data.event:
        since = data.time_origin + data.event.start
        lines.append(
            f"A time ratio multiplies the time from {data.time_label} = {since:.4g} to the event, for one unit more."
        )
    if late := listed(list(dict.fromkeys(name for own in records for name in _turned_by_origin(own)))):
        lines.append(
            f"Over a tenth of people pass a knot of {late} before the time origin, so their intercept only extends "
            f"their first piece. fit.level_at({data.time_origin:g}) gives people's true level there."
        )
    return [*lines, *describe_dropout(data, checked=record.refits is not None)]


def describe_scales(spec: Spec) -> Iterator[str]:
    """What a unit of each latent scale is."""
    data, links = spec.data, spec.links
    for k in links.splines:
        yield (
            f"Curves and growth factors of {data.label(data.outcomes[k])} are on the latent scale of its link. That "
            f"equals the observed one at {links.nodes[k][len(links.nodes[k]) // 2]:.12g}, and has its average unit."
        )
    for k in links.ordinal:
        origin = "thresholds average" if k in links.with_gaps else "threshold is"
        yield (
            f"Curves and growth factors of {data.label(data.outcomes[k])} are on a latent scale, on which its "
            f"residual SD is 1 and its {origin} 0."
        )


def _turned_by_origin(record: Record) -> Iterator[str]:
    spec = record.spec
    for turn in spec.turns:
        rows = (
            (record.rows.get(row, np.zeros(1)) for row in (turn.knot.mean_row, turn.knot.sd_row)) if turn.knot else ()
        )
        mean, sd = [np.median(x) for x in rows] or (turn.known or 0, 0)
        if mean < 1.28 * sd:
            yield spec.data.label(turn.outcome)


def describe_dropout(data: GrowthData, *, checked: bool = True) -> Iterator[str]:
    """How many people leave early. Unless the fit was `checked`, also how to see whether that matters."""
    dropout = dropout_event(data)
    if not (n_leaving := int(dropout.happened.sum())):
        yield "Nobody leaves early."
        return
    asks = many_leave(dropout) and not (checked or data.event or data.clusters)
    leave = (
        f"{count(n_leaving, 'person')} ({share(n_leaving, data.n_people)}) leave{'s' if n_leaving == 1 else ''} early."
    )
    yield leave + (" fit.robustness() checks whether that goes with their growth." if asks else "")


def at_baselines(data: GrowthData) -> str:
    return listed([item.at_baseline for item in data.time_varying])


def headline(record: Record, table: pd.DataFrame) -> pd.DataFrame:
    """The headline table, labelled in words: the knots, their SDs and correlations. Without knots, the means."""
    spec, data, rows = record.spec, record.spec.data, list[tuple[str, list[float | None]]]()
    table = with_average_knots(record, table)
    residual = "residual " if spec.has_effects else ""
    on_file_scale = f"({data.time_label})" if " " in data.time_label else f"in {data.time_label}"

    def reference(factors: list[Factor]) -> str:
        return " (reference group)" if reference_words(spec, factors) else ""

    def add(words: str, parameter: str, *, signed: bool | str = False, shift: float = 0.0) -> None:
        """`signed` asks for the evidence on its sign, or names the row that has it."""
        values = table.loc[parameter, INTERVAL] + np.array([shift, 0, shift, shift])
        last = np.nan
        if signed:
            row = signed if isinstance(signed, str) else parameter
            last = table.at[row, "p_value"] if "p_value" in table else (record.rows[row] > 0).mean()
        rows.append(
            (words, [*values, last, *table.loc[parameter].reindex(["fmi"]), record.design_effects.get(parameter)])
        )

    for row in record.in_class.draws if record.in_class else ():
        add("share of people" if row == SHARE else f"odds ratio against class 1 for {row.partition('[')[2][:-1]}", row)
    for knot in spec.knots:
        name = f"{data.label(knot.outcome)}: mean {knot.name}"
        averages = [(" (all people)", row) for row, own in average_rows(spec).items() if own is knot]
        for whose, row in (*averages, (reference([knot]), knot.mean_row)):
            add(name + whose, row)
            if data.time_origin:
                add(f"{name} {on_file_scale}{whose}", row, shift=data.time_origin)
    if len(spec.knots) == 2 and (a := spec.knots[0]).k != (b := spec.knots[1]).k:  # Which turns first?
        gap = derive(record, lambda x: [("", x["factor_mean"][..., b.index] - x["factor_mean"][..., a.index])], 0.95)
        words = f"{b.title(data)} less {a.title(data)}: mean knot{reference([a, b])}"
        sign = gap["p_positive"].item()
        rows.append(
            (words, [*gap[INTERVAL].iloc[0], 2 * min(sign, 1 - sign) if "p_value" in table else sign, None, None])
        )
    for knot in spec.varying_knots:
        add(f"{data.label(knot.outcome)}: {residual}SD of {knot.plural}", knot.sd_row)
    for a, b in combinations(spec.varying_knots, 2):
        pair, labels = f"{a.title(data)}, {b.title(data)}", f"{a.label}, {b.label}"
        add(f"{pair}: {residual}knot covariance", f"factor_cov[{labels}]", signed=True)
        add(f"{pair}: {residual}knot correlation", f"factor_corr[{labels}]", signed=True)
    for k in range(len(spec.curves)):
        for factor in [] if spec.knots_of(k) else spec.growth_of(k):
            add(f"{data.label(factor.outcome)}: mean {factor.name}{reference([factor])}", factor.mean_row)
        for turn in spec.turns_of(k):
            name, where = data.label(turn.outcome), f" at {turn.name}" if turn.label != turn.outcome else ""
            if turn.width:
                add(f"{name}: half width of the turn{where}", turn.width.mean_row)
            add(f"{name}: level at {turn.words}{reference(spec.growth_of(k))}", f"level_at_knot[{turn.label}]")
            add(
                f"{name}: change of slope{where}{reference(spec.growth_of(k)[1:])}",
                f"slope_change[{turn.label}]",
                signed=True,
            )
            for term in compress(data.terms, spec.affected[turn.knot.index]) if turn.knot else ():
                add(
                    f"{name}: effect of {term} on {turn.words}",
                    f"effect[{turn.outcome}.{turn.name}, {term}]",
                    signed=True,
                )
    for factor in spec.time_effects:
        words = "shift at the first visit" if factor.at_first_visit else f"effect of {factor.name}"
        add(f"{data.label(factor.outcome)}: {words}", factor.mean_row, signed=True)
        if factor.varies:
            add(f"{data.label(factor.outcome)}: {residual}SD of effects of {factor.name}", factor.sd_row)
    for factor in (shift.factor for shift in spec.cluster_shifts):
        name = data.label(factor.outcome)
        add(f"{name}: {residual}SD of {factor.name} between clusters", f"cluster_sd[{factor.label}]")
        if factor.varies:
            add(f"{name}: intraclass correlation of {factor.name}", f"icc[{factor.label}]")
    for phase in spec.phases:
        name = data.label(phase.start.outcome)
        add(f"{name}: mean duration of piece {phase.number}{reference(list(phase.signs))}", f"duration[{phase.label}]")
        if phase.varies:
            add(f"{name}: {residual}SD of durations of piece {phase.number}", f"duration_sd[{phase.label}]")
    for k, gap in lags(spec.serial):
        apart = f"at a gap of {gap:g}" if gap else "of repeats"
        add(
            f"{data.label(data.outcomes[k])}: residual correlation {apart}",
            f"residual_autocorr[{label(data.outcomes[k], gap)}]",
        )
    for k, time in sd_times(spec.serial):
        when = f"{data.time_label} = {time + data.time_origin:.12g}"
        add(
            f"{data.label(data.outcomes[k])}: residual SD at {when}", f"residual_sd_at[{label(data.outcomes[k], time)}]"
        )
    for words, row, sign_of in _later_rows(spec):
        if row in table.index:
            add(words, row, signed=sign_of, shift=data.time_origin if row.startswith("event_median") else 0.0)
    columns = [*INTERVAL, "p_value" if "p_value" in table else "P(>0)", "fmi", "design_effect"]
    frame = pd.DataFrame([values for _, values in rows], distinct(words for words, _ in rows), columns)
    return frame.drop(
        columns=[x for x, used in (("fmi", record.copies), ("design_effect", record.correction)) if not used]
    )


def _later_rows(spec: Spec) -> Iterator[tuple[str, str, str | bool]]:
    """The words and row of each headline quantity of distal outcomes or an event, and what has its sign."""
    data = spec.data
    regressors = {x.label: f"{x.name} of {data.label(x.outcome)}" for x in spec.factors} | {x: x for x in data.terms}
    for name in (item.name for item in data.distal):
        yield from (
            (f"{name}: effect of {words}", f"distal_effect[{name}, {x}]", True) for x, words in regressors.items()
        )
        yield f"{name}: share of variance explained", f"distal_explained[{name}]", False
    if data.event:
        yield f"{(name := data.event.name)}: median {data.time_label}", f"event_median[{name}]", False
        for x, words in regressors.items():
            yield f"{name}: time ratio for {words}", f"time_ratio[{x}]", f"event_effect[{x}]"
        yield f"{name}: share of variance explained", f"event_explained[{name}]", False
        for knot in spec.knots:
            yield (
                f"{name}: mean time from {knot.name} of {data.label(knot.outcome)}",
                f"knot_to_event[{knot.turn}]",
                False,
            )


def number(value: float, precision: float) -> str:
    """`value` with enough decimals to show two digits of `precision`."""
    if np.isnan(value):
        return ""
    if not (np.isfinite(value) and np.isfinite(precision) and precision > 0):
        return f"{value:.4g}"
    decimals = 1 - int(np.floor(np.log10(precision)))
    return f"{value:.{max(decimals, 0)}f}" if decimals < 8 and abs(value) < 1e9 else f"{value:.3e}"


def rounded(table: pd.DataFrame) -> pd.DataFrame:
    """The table as text. Estimates are rounded according to their SD, and other numbers according to their column."""

    def cell(column: object, value: object, sd: float) -> str:
        name = str(column[-1] if isinstance(column, tuple) else column)
        if pd.isna(value):
            return ""
        if not isinstance(value, float):
            return str(value)
        if name in INTERVAL:
            return number(value, sd)
        if name in ("p_value", "P(>0)", "p_positive"):
            return "<0.001" if value < 0.001 else ">0.999" if value > 0.999 else f"{value:.3f}"
        if name.startswith(("ess_", "n_")):
            return f"{value:.0f}"
        if name in ("design_effect", "fmi"):
            return f"{value:.2f}"
        if name == "r_hat" or 0.001 <= abs(value) < 1:
            return f"{value:.3f}"
        return f"{value:.2f}" if abs(value) >= 1 else f"{value + 0.0:.2g}"

    def column_as_text(column: object) -> list[str]:
        own_sd = (*column[:-1], "sd") if isinstance(column, tuple) else "sd"
        sds = table[own_sd] if own_sd in table else np.full(len(table), np.nan)
        return [cell(column, value, sd) for value, sd in zip(table[column], sds, strict=True)]

    return pd.DataFrame({column: column_as_text(column) for column in table}, index=table.index)


def _remarks(findings: Diagnosis) -> Diagnosis:
    return Diagnosis(item for item in findings if item.level != "ok" or item.topic == "convergence")


def as_text(
    lines: list[str], table: pd.DataFrame, differences: pd.DataFrame | None, choice: Choice | None, findings: Diagnosis
) -> str:
    """A fit for the terminal. With groups or classes, the first index level of `table` has their titles."""
    parts = dict(list(table.groupby(level=0, sort=False))) if table.index.nlevels > 1 else {}
    titled = {title: own.droplevel(0) for title, own in parts.items()} or {"": table}
    titled |= {} if differences is None else {"Differences": differences.rename_axis(None)}
    tables = (f"\n{title}\n".replace("\n\n", "\n") + rounded(own).to_string() for title, own in titled.items())
    chosen = [textwrap.fill(str(choice), 100, break_on_hyphens=False), ""] if choice else []
    return "\n".join([*lines, *tables, "Intervals are 95%.", "", *chosen, *map(str, _remarks(findings))])


def as_html(
    lines: list[str], table: pd.DataFrame, differences: pd.DataFrame | None, choice: Choice | None, findings: Diagnosis
) -> str:
    text = "<br>".join(map(escape, [*lines, "Intervals are 95%."]))
    tables = "".join(rounded(own).to_html() for own in (table, differences) if own is not None)
    chosen = f"<p>{escape(str(choice))}</p>" if choice else ""
    return f"<p>{text}</p>{tables}{chosen}{_remarks(findings)._repr_html_()}"
