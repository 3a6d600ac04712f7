"""The names of a model's parameters: their dimensions, and the rows of its summary."""

from collections import Counter
from collections.abc import Collection, Iterator
from itertools import combinations, compress, product

import numpy as np

from bayes_pblsgm.errors import InputError
from bayes_pblsgm.model.factors import indices
from bayes_pblsgm.model.options.regressions import response_names
from bayes_pblsgm.model.options.serial import label, lags, sd_times
from bayes_pblsgm.model.spec import Spec

DIMS: dict[str, tuple[str, ...]] = {
    "factor_mean": ("mean",),
    "level_at_knot": ("knot_outcome",),
    "slope_change": ("knot_outcome",),
    "duration": ("phase",),
    "duration_sd": ("phase",),
    "effect": ("mean", "term"),
    "time_effect": ("outcome", "time_term"),
    "first_visit_effect": ("outcome",),
    "explained": ("factor",),
    "factor_sd": ("factor",),
    "factor_cov": ("factor", "factor_bis"),
    "factor_corr": ("factor", "factor_bis"),
    "cluster_sd": ("cluster_factor",),
    "cluster_cov": ("cluster_factor", "cluster_factor_bis"),
    "cluster_corr": ("cluster_factor", "cluster_factor_bis"),
    "icc": ("cluster_factor",),
    "residual_cov": ("outcome", "outcome_bis"),
    "residual_corr": ("outcome", "outcome_bis"),
    "residual_autocorr": ("lag",),
    "residual_sd_at": ("sd_time",),
    "link_slope": ("link_node",),
    "threshold": ("boundary",),
    **{f"distal_{name}": ("distal",) for name in ("mean", "intercept")},
    **{f"distal_{name}": ("distal", "regressor") for name in ("effect", "std_effect")},
    "distal_indirect": ("distal", "term"),
    **{f"distal_{name}": ("distal",) for name in ("sd", "explained")},
    "event_median": ("event",),
    **dict.fromkeys(("event_effect", "time_ratio", "event_std_effect"), ("regressor",)),
    "event_indirect": ("term",),
    **{f"event_{name}": ("event",) for name in ("sd", "explained")},
    "knot_to_event": ("knot_label",),
    "distal_corr": ("response", "response_bis"),
    "reparam_mean": ("reparam",),
    "reparam_cov": ("reparam_factor", "reparam_factor_bis"),
}


def coordinates(spec: Spec) -> dict[str, list[str]]:
    """The labels along each of `DIMS`."""
    outcomes = list(spec.data.outcomes)
    paired = {
        "factor": [factor.label for factor in spec.factors],
        "reparam_factor": [factor.reparam_label for factor in spec.factors],
        "cluster_factor": list(spec.clustered),
        "outcome": outcomes,
        "response": response_names(spec.data),
    }
    return {
        "mean": [factor.label for factor in spec.means],
        "reparam": [factor.reparam_label for factor in spec.means],
        "knot_outcome": [turn.label for turn in spec.turns],
        "phase": [phase.label for phase in spec.phases],
        "term": list(spec.data.terms),
        "distal": [item.name for item in spec.data.distal],
        "event": [spec.data.event.name] if spec.data.event else [],
        "regressor": [*paired["factor"], *spec.data.terms] if spec.regressions else [],
        "knot_label": [knot.turn for knot in spec.knots] if spec.data.event else [],
        "time_term": list(spec.data.time_terms),
        "lag": [label(outcomes[k], gap) for k, gap in lags(spec.serial)],
        "sd_time": [label(outcomes[k], time) for k, time in sd_times(spec.serial)],
        **spec.links.labels(outcomes),
        **paired,
        **{f"{dim}_bis": labels for dim, labels in paired.items()},
    }


def by_row(spec: Spec, values: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
    """What `to_original` returns, as the rows of a summary."""
    return {row: values[name].T[index[::-1]].T for row, name, index in _rows(spec, values)}


def require_distinct_rows(spec: Spec) -> None:
    """Users' names are parts of the rows' labels, and two that coincide would hide one parameter behind another."""
    labels = [*spec.data.terms, *(row for row, *_ in _rows(spec, DIMS))]
    if repeated := [label for label, count in Counter(labels).items() if count > 1]:
        raise InputError(
            f"Two parameters would both be called {repeated[0]}. Rename the outcome, covariate or level in that name."
        )


def _rows(spec: Spec, variables: Collection[str]) -> Iterator[tuple[str, str, tuple[int, ...]]]:
    """The label, variable and index of each row: no constant, and one of each symmetric pair."""
    labels = coordinates(spec)
    time_effects = {(factor.k, factor.parameter.time_term) for factor in spec.time_effects}
    for name, dims in DIMS.items():
        if name not in variables or name.startswith("reparam"):
            continue
        for index in product(*(range(len(labels[dim])) for dim in dims)):
            if dims[-1].endswith("_bis") and index[0] + name.endswith("corr") > index[1]:
                continue
            if name == "residual_cov" and index[0] == index[1] and index[0] in spec.links.ordinal:
                continue
            if name == "effect" and not spec.affected[index]:
                continue
            if name == "factor_mean" and spec.means[index[0]].is_time_effect:
                continue
            if name == "time_effect" and index not in time_effects:
                continue
            if name == "first_visit_effect" and labels["outcome"][index[0]] not in spec.first_visit:
                continue
            if name == "icc" and not spec.cluster_shifts[index[0]].factor.varies:
                continue
            if name == "duration_sd" and not spec.phases[index[0]].varies:
                continue
            if name == "explained" and not spec.affected[spec.factors[index[0]].index].any():
                continue
            if name.startswith(("distal_", "event_", "time_ratio")) and not _is_estimated(spec, name, index):
                continue
            inside = ", ".join(labels[dim][i] for dim, i in zip(dims, index, strict=True))
            yield f"{name}[{inside}]", name, index


def _is_estimated(spec: Spec, name: str, index: tuple[int, ...]) -> bool:
    """Whether an entry of a regression's variable is other than a constant."""
    if not (name.startswith("distal_") or spec.data.event):
        return False
    enters, dims = spec.regressions.enter(spec.factors)[index[0] if name.startswith("distal_") else -1], DIMS[name]
    if dims[-1] == "term":
        return bool(spec.affected[indices(spec.factors), index[-1]][enters].any())
    if name.endswith("explained"):
        return bool(enters.any() or spec.data.terms)
    return dims[-1] != "regressor" or index[-1] >= len(enters) or bool(enters[index[-1]])


def knot_rows(spec: Spec) -> tuple[list[str], list[str]]:
    """The labels of the summary's rows for the mean knots, and of those for the knots' SDs and correlations."""
    pairs = (f"factor_corr[{a.label}, {b.label}]" for a, b in combinations(spec.varying_knots, 2))
    return [knot.mean_row for knot in spec.knots], [*(knot.sd_row for knot in spec.varying_knots), *pairs]


def headline_rows(spec: Spec) -> list[str]:
    """The rows that a fit prints first: knots and turns, or without a knot the means, and any serial parameters."""
    (means, spreads), labels = knot_rows(spec), coordinates(spec)
    rows = [*means, *spreads, *(f"factor_cov[{a.label}, {b.label}]" for a, b in combinations(spec.varying_knots, 2))]
    rows += [x.mean_row for x in spec.means if x.is_time_effect or x.parameter.is_width or not spec.knots_of(x.k)]
    rows += [x.sd_row for x in spec.time_effects if x.varies]
    rows += [
        f"effect[{x.label}, {term}]" for x in spec.knots for term in compress(labels["term"], spec.affected[x.index])
    ]
    rows += [f"duration_sd[{phase.label}]" for phase in spec.phases if phase.varies]
    rows += [f"cluster_sd[{name}]" for name in spec.clustered]
    others = ("level_at_knot", "slope_change", "duration", "residual_autocorr", "residual_sd_at")
    rows += [f"{name}[{own}]" for name in others for own in labels[DIMS[name][0]]]
    later = ("distal_effect", "distal_explained", "event_median", "event_effect", "event_explained", "knot_to_event")
    return rows + [row for row, *_ in _rows(spec, later)]
