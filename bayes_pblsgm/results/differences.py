"""Differences between groups or classes, draw by draw."""

from collections.abc import Callable, Iterable, Mapping
from itertools import combinations

import numpy as np
import pandas as pd

from bayes_pblsgm.data.messages import distinct
from bayes_pblsgm.model.mixture import ODDS_RATIO
from bayes_pblsgm.model.part_priors import with_label
from bayes_pblsgm.results.answers import Answers, rows_of
from bayes_pblsgm.results.summary import describe

type Correlations = Callable[[str, str, list[str]], np.ndarray | None]


def pair_labels(labels: Iterable[str]) -> dict[tuple[str, str], str]:
    """For each pair of parts, the label of their difference."""
    pairs = list(combinations(labels, 2))
    return dict(zip(pairs, distinct(f"{b} - {a}" for a, b in pairs), strict=True))


def contrast_table(parts: Mapping[str, Answers], prob: float, correlations: Correlations) -> pd.DataFrame:
    """For each pair of parts, every row that both have and do not share. See `Fit.differences`."""
    tables, draws = [], {label: rows_of(part) for label, part in parts.items()}
    estimates = {label: part.summary()["estimate"] for label, part in parts.items()}
    for (a, b), name in pair_labels(parts).items():
        rows = [row for row in draws[a] if row in draws[b] and not row.startswith(ODDS_RATIO)]
        length = min(draws[label][rows[0]].shape[1] for label in (a, b))  # A group may have run for more rounds.
        first, second = (np.array([draws[label][row][:, :length].ravel() for row in rows]).T for label in (a, b))
        centre = (estimates[b][rows] - estimates[a][rows]).to_numpy()
        gaps = second - first
        if parts[a].minus2ll is None and parts[a].method == "nuts":
            gaps += centre - gaps.mean(axis=0)
        if (together := correlations(a, b, rows)) is not None:
            one, other = first.std(axis=0), second.std(axis=0)
            gaps = centre + (gaps - centre) * np.sqrt(1 - 2 * together * one * other / (one**2 + other**2))
        table = pd.DataFrame(describe(gaps, prob), [with_label(row, name) for row in rows])
        table = table.assign(estimate=centre, p_positive=(gaps > 0).mean(axis=0))
        tables.append(table[~(table["sd"].to_numpy() <= 1e-9 * first.std(axis=0))])
    return pd.concat(tables).rename_axis("parameter")
