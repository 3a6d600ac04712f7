"""Draws of each cluster's own effects, from the normal approximation to their posterior given the parameters."""

import numpy as np
import pandas as pd

from bayes_pblsgm.data.layout.covariates import match_level
from bayes_pblsgm.data.messages import listing, option
from bayes_pblsgm.data.panel import GrowthData
from bayes_pblsgm.data.sampling import Sampling
from bayes_pblsgm.errors import InputError
from bayes_pblsgm.kernel.integrals.cluster_integral import Scores
from bayes_pblsgm.kernel.integrals.exact import COARSE
from bayes_pblsgm.model.frames import cluster_map
from bayes_pblsgm.model.likelihoods import cluster_likelihood
from bayes_pblsgm.model.spec import Parameters, Spec
from bayes_pblsgm.threads import thread_map


def clusters_of(data: GrowthData) -> Sampling:
    if not data.clusters:
        raise InputError(f"This fit has no clusters' effects. See {option('cluster_effects')}.")
    return data.clusters


def find_cluster(data: GrowthData, label: object) -> str:
    clusters = clusters_of(data)
    if (position := match_level(clusters.labels, label)) is None:
        raise InputError(
            f"{clusters.cluster_name} has no cluster {label!r}; it has {listing(clusters.labels, 5)}. "
            "For one outside the sample, give new_cluster=True."
        )
    return clusters.labels[position]


def shared_covariates(data: GrowthData, label: str) -> dict[str, object]:
    """One cluster's values of the covariates that belong to clusters."""
    clusters = clusters_of(data)
    person = int(np.argmax(clusters.members == clusters.labels.index(label)))
    shared = (item for item in data.covariates if clusters.is_shared(item.values))
    return {x.name: x.levels[x.values[person]] if x.levels else x.values[person] for x in shared}


def draw_scores(spec: Spec, draws: Parameters, data: GrowthData, seed: int) -> np.ndarray:
    """(draw, cluster, effect) standard scores of the clusters of `data`, for each of the (draw, ...) parameters.

    They are given the fitted people, and any people of `data` who are not among those.
    """
    fitted, asked = clusters_of(spec.data), clusters_of(data)
    places = pd.Index(fitted.labels).get_indexer(asked.labels)
    known = dict(zip(spec.data.ids, fitted.members.tolist(), strict=True))
    new = np.flatnonzero([known.get(x) != place for x, place in zip(data.ids, places[asked.members], strict=True)])
    locations, chols, guide, updated = draws.location, draws.joint_chol, draws.thin(8), np.unique(asked.members[new])
    likelihoods = [cluster_likelihood(spec, None, x, COARSE) for x in (None, *([data.take(new)] if len(new) else []))]
    for likelihood in likelihoods:
        likelihood.adapt(guide.location, guide.joint_chol)

    def draw(i: int) -> np.ndarray:
        found = Scores.standard(len(places), len(spec.clustered))
        if (places >= 0).any():
            for own, theirs in zip(found, likelihoods[0].posterior(locations[i], chols[i]), strict=True):
                own[places >= 0] = theirs[places[places >= 0]]
        if len(new):
            prior = Scores(*(own[updated] for own in found))
            for own, theirs in zip(found, likelihoods[1].posterior(locations[i], chols[i], prior), strict=True):
                own[updated] = theirs
        return found.at(np.random.default_rng([seed, 3, i]).standard_normal((1, *found.mean.shape)))[0]

    return np.array(thread_map(draw, range(len(chols))))


def draw_effects(spec: Spec, draws: Parameters, seed: int) -> np.ndarray:
    """(draw, cluster, effect) the fitted clusters' effects, in the original frame and the user's units."""
    to_original = cluster_map(spec, draws.coefficients[..., 0])[:, spec.clustered_means]
    return draw_scores(spec, draws, spec.data, seed) @ (to_original @ draws.cluster).mT
