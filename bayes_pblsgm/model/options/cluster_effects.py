"""Check the option ``cluster_effects``, which makes clusters a level of the model."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from bayes_pblsgm.curves.parameters import Parameter
from bayes_pblsgm.data.arguments import as_names
from bayes_pblsgm.data.messages import count, option
from bayes_pblsgm.data.panel import GrowthData
from bayes_pblsgm.errors import InputError
from bayes_pblsgm.model.options.known_groups import grouping

type ClusterChoice = bool | str | Sequence[str] | None

_FEWEST = 3  # Clusters.


def wants_cluster_effects(choice: ClusterChoice) -> bool:
    return bool(choice if isinstance(choice, bool | np.bool_) else as_names("cluster_effects", choice))


def with_clusters_as(data: GrowthData, choice: ClusterChoice, by: str | None, n_classes: int) -> GrowthData:
    """The data with their clusters as a level of the model if the `choice` has effects, and otherwise as a design."""
    if data.copies:
        return data.each_copy(lambda own: with_clusters_as(own, choice, by, n_classes))
    sampling = data.sampling or data.clusters
    if not wants_cluster_effects(choice):
        return replace(data, sampling=sampling, clusters=None) if data.clusters else data
    if not (sampling and sampling.cluster_name):
        raise InputError(
            f"{option('cluster_effects')} needs people's clusters. Name their column in {option('cluster')}."
        )
    groups = np.zeros(data.n_people) if by is None else grouping(data, by).values
    reasons = {
        "weights: a model with two levels needs a weight for each cluster and one for each person within it, and a "
        "single weight would bias its variances": data.weighted,
        "latent classes: people of one cluster would be in different classes, which have different growth factors": (
            n_classes > 1
        ),
        "censored or ordinal values: each of those would be an integral within that of its cluster": data.inexact.any(),
        "distal outcomes or an event: those would need clusters' effects of their own": data.distal or data.event,
        f"groups of {by} that share clusters: each group is fitted alone, and a cluster has one set of effects. As a "
        f"plain covariate, {by} can differ within clusters": not sampling.is_shared(groups),
    }
    for reason in (reason for reason, applies in reasons.items() if applies):
        raise InputError(
            f"{option('cluster_effects')} cannot go with {reason}. Without it, {option('cluster')} still corrects the "
            "intervals for the clusters."
        )
    return replace(data, sampling=None, clusters=sampling)


def clustered_labels(parameters: dict[str, Parameter], choice: ClusterChoice) -> tuple[str, ...]:
    """The labels among these `parameters` that the `choice` names. True is all that vary between people."""
    targets = {label: item for label, item in parameters.items() if item.takes_effects}
    varying = tuple(label for label, item in targets.items() if item.varies)
    if isinstance(choice, bool | np.bool_):
        if choice and not varying:
            raise InputError("No growth factor varies between people, so name those that vary between clusters.")
        return varying if choice else ()
    chosen = set[str]()
    for name in as_names("cluster_effects", choice):
        found = {label for label, item in targets.items() if name in (label, item.name)}
        if not (found := found or {label for label in varying if label == f"{name}.{targets[label].name}"}):
            raise InputError(
                f"cluster_effects names {name!r}, which cannot vary between clusters. Choose from "
                f"{', '.join(targets)}, or name an outcome or a factor alone."
            )
        chosen |= found
    return tuple(label for label in targets if label in chosen)


def require_enough_clusters(data: GrowthData, shifting: np.ndarray) -> None:
    """Refuse clusters that cannot show their effects. The (term,) mask `shifting` has those with an effect on them."""
    assert data.clusters
    name, sizes = data.clusters.cluster_name, np.bincount(data.clusters.members)
    if (shared := int((sizes > 1).sum())) < _FEWEST:
        advice = f"Make {name} a covariate" if len(sizes) < _FEWEST else f"Check that {name} names clusters, not people"
        raise InputError(
            f"{name} has {count(shared, 'cluster')} with more than one person, and clusters' effects need at least "
            f"{_FEWEST}. {advice}."
        )
    if sum(map(data.clusters.is_shared, data.design.T[shifting])) + 1 >= len(sizes):
        raise InputError(
            f"The covariates that belong to clusters tell all {len(sizes)} clusters of {name} apart, which leaves "
            f"nothing for {option('cluster_effects')}. Use fewer of them."
        )
