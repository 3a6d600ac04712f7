"""Whether a sample has enough clusters, and even enough weights, for the sandwich."""

from collections.abc import Iterator

from bayes_pblsgm.data.messages import option
from bayes_pblsgm.data.panel import GrowthData
from bayes_pblsgm.results.checks.findings import Finding

TOPIC = "design"
FEW = 30  # Effective clusters. reports/extensions.md has the coverage on either side.


def check_sampling(data: GrowthData, n_parameters: int) -> Iterator[Finding]:
    if not (sampling := data.sampling):
        return
    units = "clusters" if sampling.cluster_name else "people"
    count, effective = sampling.n_clusters, sampling.effective_clusters
    if round(effective) < FEW:
        uneven = f", which count as {effective:.0f} since some outweigh others" * (round(effective) < count)
        advice = "Report them as rough."
        if sampling.cluster_name and count < FEW:
            advice = f"To speak of these clusters alone, leave out {option('cluster')}, and make it a covariate."
        elif data.weighted:
            heaviest = int(data.weights.argmax())
            advice = (
                f"Person {data.ids[heaviest]} has {data.weights[heaviest]:.3g} times the mean weight: check the "
                "largest weights, and see what capping them does."
            )
        text = (
            f"There are only {count} {units}{uneven}. Corrected intervals rest on how those differ, so they are "
            f"themselves uncertain, and tend to be too narrow for variances. {advice}"
        )
        yield Finding(TOPIC, "warning", text)
    if count <= n_parameters:
        fewer = (
            f"fit fewer outcomes at once, or use {option('common')}"
            if len(data.outcomes) > 1
            else f"use {option('common')}"
        )
        text = (
            f"The {count} {units} cannot show how all {n_parameters} parameters vary together. Each interval holds "
            f"alone, but a joint test of many does not, and the draws understate some combinations. For those, {fewer}."
        )
        yield Finding(TOPIC, "warning", text)
    elif round(effective) >= FEW:
        yield Finding(TOPIC, "ok", f"The {count:,} {units} are enough to correct the intervals for the design.")
