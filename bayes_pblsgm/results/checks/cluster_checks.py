"""Checks that there are enough clusters for their effects, and that those are not on their boundary."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from bayes_pblsgm.data.messages import listed, option
from bayes_pblsgm.results.checks.findings import Finding
from bayes_pblsgm.results.record import Record

TOPIC = "clusters"
_FEW = 30  # reports/extensions.md gives the coverage above and below this.
_SINGULAR = 0.02  # An SD over the residual one, or the root of a correlation matrix's smallest eigenvalue.


def check_clusters(record: Record, summary: pd.DataFrame) -> Iterator[Finding]:
    spec, clusters = record.spec, record.spec.data.clusters
    if not (spec.clustered and clusters):
        return
    if (count := clusters.n_clusters) >= _FEW:
        yield Finding(TOPIC, "ok", f"The {count:,} clusters are enough to estimate how they differ.")
    elif record.sampled:
        text = f"With only {count} clusters, their SDs and correlations lean on the priors. Report those too."
        yield Finding(TOPIC, "note", text)
    else:
        text = (
            f"With only {count} clusters, these intervals are too narrow, most of all for the SDs between "
            "clusters. Use sample() (--method nuts), which allows for how little is known of those."
        )
        yield Finding(TOPIC, "warning", text)
    if record.method == "ml" and record.estimate:
        root, least = record.estimate.point.cluster, _SINGULAR * abs(record.estimate.point.chol[-1, -1])
        if np.linalg.svd(root / np.linalg.norm(root, axis=1, keepdims=True).clip(least / _SINGULAR))[1][-1] < _SINGULAR:
            yield _on_boundary(spec.clustered, summary)


def _on_boundary(labels: tuple[str, ...], summary: pd.DataFrame) -> Finding:
    variances = summary.loc[[f"cluster_cov[{label}, {label}]" for label in labels]]
    weakest = labels[int(np.argmin(np.nan_to_num(variances["estimate"] / variances["sd"])))]
    kept = [label for label in labels if label != weakest]
    advice = f"Try {option('cluster_effects', kept)}" if kept else f"Leave out {option('cluster_effects')}"
    text = (
        f"The estimate is on the boundary: between clusters, the covariance matrix of {listed(list(labels))} is "
        f"singular, and its Wald intervals are unreliable. {advice}, or use MAP or NUTS, whose priors avoid that."
    )
    return Finding("boundary", "warning", text)
