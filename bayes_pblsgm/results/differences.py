"""Differences between groups or classes, draw by draw."""

from collections.abc import Callable, Iterable, Mapping
from itertools import combinations

import numpy as np
import pandas as pd

from bayes_pblsgm.data.messages import distinct
from bayes_pblsgm.data.panel import GrowthData
from bayes_pblsgm.errors import InputError
from bayes_pblsgm.model.mixture import ODDS_RATIO
from bayes_pblsgm.model.options.known_groups import places_by_group
from bayes_pblsgm.model.priors.part_priors import with_label
from bayes_pblsgm.results.checks.influence import pulls
from bayes_pblsgm.results.fitted import Fitted
from bayes_pblsgm.results.summary import describe, labelled_draws, labelled_summary

type Correlations = Callable[[str, str, list[str]], np.ndarray | None]


def pair_labels(labels: Iterable[str]) -> dict[tuple[str, str], str]:
    """For each pair of parts, the label of their difference."""
    pairs = list(combinations(labels, 2))
    return dict(zip(pairs, distinct(f"{b} - {a}" for a, b in pairs), strict=True))


def contrast_table(parts: Mapping[str, Fitted], prob: float, correlations: Correlations | None = None) -> pd.DataFrame:
    """For each pair of parts, every row that both have and do not share. See `Fit.differences`.

    `correlations` gives the correlation between two parts' estimates of each row, where their draws lack it.
    """
    tables, draws = [], {label: labelled_draws(part.by_label) for label, part in parts.items()}
    estimates = {label: labelled_summary(part.by_label)["estimate"] for label, part in parts.items()}
    for (a, b), name in pair_labels(parts).items():
        rows = [row for row in draws[a] if row in draws[b] and not row.startswith(ODDS_RATIO)]
        length = min(draws[label][rows[0]].shape[1] for label in (a, b))  # A group may have run for more rounds.
        first, second = (np.array([draws[label][row][:, :length].ravel() for row in rows]).T for label in (a, b))
        centre = (estimates[b][rows] - estimates[a][rows]).to_numpy()
        gaps = second - first
        if parts[a].lead.method == "nuts":
            gaps += centre - gaps.mean(axis=0)
        if correlations and (together := correlations(a, b, rows)) is not None:
            one, other = first.std(axis=0), second.std(axis=0)
            gaps = centre + (gaps - centre) * np.sqrt(1 - 2 * together * one * other / (one**2 + other**2))
        table = pd.DataFrame(describe(gaps, prob), [with_label(row, name) for row in rows])
        table = table.assign(estimate=centre, p_positive=(gaps > 0).mean(axis=0))
        tables.append(table[~(table["sd"].to_numpy() <= 1e-9 * first.std(axis=0))])
    return pd.concat(tables).rename_axis("parameter")


def cluster_correlations(
    data: GrowthData, by: str, groups: Mapping[str, Fitted], a: str, b: str, rows: list[str]
) -> np.ndarray | None:
    """(row,) correlations between the estimates of two known groups that share clusters. None if they share none."""
    sampling, places = data.sampling, places_by_group(data, by, list(groups))
    if not sampling or sum(len(set(sampling.members[own])) for own in places.values()) == sampling.n_clusters:
        return None
    if groups[a].mixture.has_classes:
        raise InputError(
            "These groups have people in the same clusters, which links their estimates, and with classes that "
            "link is not estimated. Compare the groups without cluster=, or without classes."
        )
    totals = []
    for label, fitted in ((a, groups[a]), (b, groups[b])):
        own, clusters = pulls(fitted, [fitted.lead.uncorrected_rows[x] for x in rows]), sampling.members[places[label]]
        own -= own.sum(axis=1, keepdims=True) * fitted.mixture.data.weights / len(clusters)
        totals.append(np.array([np.bincount(clusters, row, sampling.n_clusters) for row in own]))
    with np.errstate(invalid="ignore"):
        return np.nan_to_num((totals[0] * totals[1]).sum(axis=1) / np.linalg.norm(totals, axis=2).prod(axis=0))
