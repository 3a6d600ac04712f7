"""The report's tables, as text that the template escapes."""

from collections.abc import Sequence
from itertools import combinations
from typing import NamedTuple

import numpy as np
import pandas as pd

from bayes_pblsgm.data.panel import GrowthData
from bayes_pblsgm.model.priors.defaults import Priors
from bayes_pblsgm.model.priors.part_priors import PartPriors
from bayes_pblsgm.model.spec import Spec
from bayes_pblsgm.results.display import number, rounded
from bayes_pblsgm.results.fit import Fit
from bayes_pblsgm.results.paper_tables import HEADINGS, evenly_rounded, in_words
from bayes_pblsgm.results.record import Record
from bayes_pblsgm.results.refits.relaxations import watched
from bayes_pblsgm.results.refits.verdicts import AS_FITTED, DOUBTFUL, MOVES

_HEADINGS = HEADINGS | {"lower": "2.5%", "upper": "97.5%"}


class Table(NamedTuple):
    """Each row starts with its label. A `narrow` table has each interval under its estimate."""

    header: list[str]
    rows: list[list[str]]
    narrow: bool = False


def with_interval(row: pd.Series, shift: float = 0.0, opening: str = "") -> str:
    """Format a summary's row, plus `shift`, as an estimate and its interval: ``34.4 (33.1 to 35.8)``."""
    estimate, lower, upper = (number(row[name] + shift, row["sd"]) for name in ("estimate", "lower", "upper"))
    if not (estimate and lower and upper):
        return f"{estimate} (no interval)" if estimate else "undefined"
    return f"{estimate} ({opening}{lower} to {upper})"


def of_frame(frame: pd.DataFrame, heading: str) -> Table:
    names = _HEADINGS | ({"sd": "SE"} if "p_value" in frame else {})
    text = rounded(frame)
    return Table([heading, *(names.get(name, name) for name in text)], [list(row) for row in text.itertuples()])


def means_and_variances(spec: Spec, summary: pd.DataFrame) -> Table:
    """The article's table of means and variances: a row for each outcome's growth factors, then its residual."""
    rows = []
    for k, outcome in enumerate(spec.data.outcomes):
        for x in spec.means_of(k):
            rows.append([x.label, *_cells(summary, x.mean_row, f"factor_cov[{x.label}, {x.label}]")])
        rows.append([f"{outcome} residual", "", *_cells(summary, f"residual_cov[{outcome}, {outcome}]")])
    return Table(["Growth factor", "Mean", "Residual variance" if spec.has_effects else "Variance"], rows)


def between_clusters(spec: Spec, summary: pd.DataFrame) -> Table:
    """Each growth factor's SDs between and within clusters, and its correlations between them with the earlier ones."""
    names, rows = spec.clustered, []
    for x in names:
        correlations = (f"cluster_corr[{y}, {x}]" for y in names[:-1])
        rows.append([x, *_cells(summary, f"cluster_sd[{x}]", f"factor_sd[{x}]", f"icc[{x}]", *correlations)])
    header = ["SD between", "SD within", "Intraclass correlation", *(f"Correlation with {x}" for x in names[:-1])]
    return Table(["Growth factor", *header], rows, narrow=True)


def robustness(record: Record, table: pd.DataFrame) -> Table:
    """`Fit.robustness`, with a column for each model."""
    models, rows = table.index.unique("model"), []

    def cell(model: str, row: str) -> str:
        if (model, row) not in table.index or np.isnan(table.at[(model, row), "estimate"]):
            return "—"
        values = table.loc[(model, row)]
        return with_interval(values) + {MOVES: " ⚠", DOUBTFUL: " ?"}.get(values["verdict"], "")

    for row, quantity in watched(record).items():
        if row in table.index.unique("parameter"):
            rows.append([quantity.words[0].upper() + quantity.words[1:], *(cell(model, row) for model in models)])
    return Table(["Quantity", *("As fitted" if x == AS_FITTED else f"With {x}" for x in models)], rows, narrow=True)


def selection(table: pd.DataFrame) -> Table:
    """`Fit.selection`, whose rows say which model was chosen."""
    text = evenly_rounded(table.drop(columns=["chosen", "remark"]))
    remarks = (", ".join(filter(None, ["chosen" if x.chosen else "", str(x.remark)])) for x in table.itertuples())
    labels = (f"{name} ({remark})" if remark else name for name, remark in zip(table.index, remarks, strict=True))
    rows = [[label, *row] for label, row in zip(labels, text.to_numpy().tolist(), strict=True)]
    return Table(["Model", *(HEADINGS.get(name, in_words(name)) for name in text)], rows)


def covariances(spec: Spec, summary: pd.DataFrame) -> Table:
    """Covariances and correlations between outcomes: of the growth factors that both have, and of their residuals."""
    rows = []
    for (k, a), (_, b) in combinations(enumerate(spec.data.outcomes), 2):
        for pair in (f"{a}.{name}, {b}.{name}" for name in spec.curves[k].names):
            if f"factor_cov[{pair}]" in summary.index:
                rows.append([pair, *_cells(summary, f"factor_cov[{pair}]", f"factor_corr[{pair}]")])
        rows.append([f"{a}, {b} residuals", *_cells(summary, f"residual_cov[{a}, {b}]", f"residual_corr[{a}, {b}]")])
    kinds = ["Residual covariance", "Residual correlation"] if spec.has_effects else ["Covariance", "Correlation"]
    return Table(["Pair", *kinds], rows)


def _cells(summary: pd.DataFrame, *names: str) -> list[str]:
    return [with_interval(summary.loc[name]) if name in summary.index else "—" for name in names]


def explained(spec: Spec, summary: pd.DataFrame) -> Table:
    names = [factor.label for factor in spec.factors if spec.affected[factor.index].any()]
    rows = [[name, with_interval(100 * summary.loc[f"explained[{name}]"])] for name in names]
    return Table(["Growth factor", "Variance explained, %"], rows)


def groups(fit: Fit, covariate: str, at: Sequence[object]) -> list[Table]:
    """For each outcome, its mean growth factors `at` values of a covariate, simple slopes, and their differences."""
    spec, found, result = fit._record.spec, fit.groups(covariate, at), []
    for k in range(len(spec.curves)):
        names = [x.label for x in spec.means_of(k) if not x.is_time_effect or spec.affected[x.index].any()]
        columns = [{name: name for name in names}]
        columns += [{f"{name} ~ {term}": f"Effect of {term} on {name}" for name in names} for term in spec.data.terms]
        for headings in columns:
            if own := {row: words for row, words in headings.items() if row in found.index.unique(1)}:
                rows = [[x, *(with_interval(found.loc[(x, row)]) for row in own)] for x in found.index.unique(0)]
                result.append(Table([covariate, *own.values()], rows))
    return result


def priors(chosen: Priors | PartPriors) -> Table:
    rows = [[name, str(prior), "chosen" if name in chosen.chosen else "default"] for name, prior in chosen.items()]
    return Table(["Parameter", "Prior", "Source"], rows)


def counts(data: GrowthData) -> Table:
    rows = []
    for k, outcome in enumerate(data.outcomes):
        visits, times = data.observed[:, :, k].sum(axis=1), data.times[:, :, k] + data.time_origin
        measured = visits[visits > 0]
        each = f"{np.median(measured):g} ({measured.min()} to {measured.max()})"
        name = f"{data.labels[outcome]} ({outcome})" if outcome in data.labels else outcome
        rows.append([name, f"{len(measured):,}", f"{visits.sum():,}", each, _span(times), _span(data.values[..., k])])
    return Table(
        ["Outcome", "People", "Values", "Per person: median (range)", f"Range of {data.time_label}", "Range of values"],
        rows,
    )


def covariates(data: GrowthData) -> Table:
    rows = []
    for item in data.covariates:
        if not item.levels:
            rows.append([item.name, _spread(item.values)])
        for i, level in enumerate(item.levels):
            rows.append([f"{item.name} = {level}{'' if i else ' (reference)'}", f"{(item.values == i).sum():,} people"])
    for varying in data.time_varying:
        values = varying.values[data.observed.any(axis=2)]
        changes = int((np.nanmax(varying.values, axis=1) > np.nanmin(varying.values, axis=1)).sum())
        counted = (f"{level}: {(values == i).sum():,} visits" for i, level in enumerate(varying.levels))
        spread = ", ".join(counted) or _spread(values)
        rows.append([f"{varying.name} (time-varying)", f"{spread}; it changes for {changes:,} people"])
    if (sampling := data.sampling) and sampling.weight_name:
        rows.append([f"{sampling.weight_name} (weight)", f"from {_span(sampling.given)}"])
    if (sampling := sampling or data.clusters) and sampling.cluster_name:
        sizes = np.unique(sampling.clusters, return_counts=True)[1]
        rows.append([f"{sampling.cluster_name} (cluster)", f"{len(sizes):,} clusters of {_span(sizes)} people"])
    return Table(["Covariate", "In the sample"], rows)


def _spread(values: np.ndarray) -> str:
    return f"mean {values.mean():.4g}, SD {values.std(ddof=1):.3g}, from {_span(values)}"


def _span(values: np.ndarray) -> str:
    return f"{np.nanmin(values):.5g} to {np.nanmax(values):.5g}"
