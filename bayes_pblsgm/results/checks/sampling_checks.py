"""Checks that a sample has enough clusters, and even enough weights, for the sandwich estimator."""

from collections.abc import Iterator

from bayes_pblsgm.data.messages import option
from bayes_pblsgm.data.panel import GrowthData
from bayes_pblsgm.results.checks.findings import Finding

TOPIC = "design"
FEW = 30  # Effective clusters. reports/extensions.md gives the coverage above and below this.


def check_sampling(data: GrowthData, n_parameters: int) -> Iterator[Finding]:
    if not (sampling := data.sampling):
        return
    units = "clusters" if sampling.cluster_name else "people"
    count, effective = sampling.n_clusters, sampling.effective_clusters
    if round(effective) < FEW:
        uneven = f", in effect {effective:.0f} since some outweigh others" if round(effective) < count else ""
        advice = "Report them as rough."
        if sampling.cluster_name and count < FEW:
            advice = f"To describe only these clusters, leave out {option('cluster')}, and make it a covariate."
        elif data.weighted:
            heaviest = int(data.weights.argmax())
            advice = (
                f"Person {data.ids[heaviest]} has {data.weights[heaviest]:.3g} times the mean weight: check the "
                "largest weights, and see what capping them does."
            )
        text = (
            f"There are only {count} {units}{uneven}. With so few, the design-corrected intervals are themselves "
            f"uncertain, and tend to be too narrow for variances. {advice}"
        )
        yield Finding(TOPIC, "warning", text)
    if count <= n_parameters:
        fewer = (
            f"fit fewer outcomes at once, or use {option('common')}"
            if len(data.outcomes) > 1
            else f"use {option('common')}"
        )
        text = (
            f"The {count} {units} cannot show how all {n_parameters} parameters vary together. Each interval is valid "
            "on its own, but a joint test of many parameters is not, and the draws understate the uncertainty of some "
            f"combinations. If you need those, {fewer}."
        )
        yield Finding(TOPIC, "warning", text)
    elif round(effective) >= FEW:
        yield Finding(TOPIC, "ok", f"The {count:,} {units} are enough to correct the intervals for the design.")
