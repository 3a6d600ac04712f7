"""Random starting points for latent classes, from k-means partitions of people by their own trajectories."""

from dataclasses import replace

import numpy as np

from bayes_pblsgm.curves.pooled_fit import Start
from bayes_pblsgm.inference.objective import Objective
from bayes_pblsgm.inference.starts import assemble, starts_at
from bayes_pblsgm.model.factors import indices
from bayes_pblsgm.model.mixture import EFFECTS
from bayes_pblsgm.model.model import location_blocks
from bayes_pblsgm.model.spec import Spec

_NODES, _ROUNDS, _MOST_TRIED = 5, 4, 4
_STIFFNESS, _RIDGE = 0.3, 0.02  # Penalties on a person's linear spline, relative to the weight of one visit.
_CLIP = 2.5  # SDs. Outliers would each become a class.


def describe_people(spec: Spec) -> np.ndarray:
    """(person, feature) whitened features for k-means: each person's linear spline and log residual variance."""
    features, bends = [], np.diff(np.eye(_NODES), 2)
    for k in range(len(spec.curves)):
        seen, times = spec.data.observed[:, :, k], spec.scaling.times(spec.data.times)[:, :, k]
        first, last = np.nanquantile(times, [0.02, 0.98])
        nodes, values = np.linspace(first, last, _NODES), spec.standard_values()
        hats = np.nan_to_num(np.stack([np.interp(times, nodes, unit) for unit in np.eye(_NODES)], axis=-1))
        apart = np.nan_to_num(values[:, :, k]) - hats @ np.linalg.lstsq(hats[seen], values[:, :, k][seen])[0]
        system = np.einsum("pja,pjb->pab", hats, hats) + _STIFFNESS * bends @ bends.T + _RIDGE * np.eye(_NODES)
        own = np.linalg.solve(system, np.einsum("pja,pj->pa", hats, apart)[..., None])
        squares = ((apart - (hats @ own)[..., 0]) ** 2).sum(axis=1)
        scatter = np.log((squares + squares.mean() / 3 + 1e-12) / (seen.sum(axis=1) + seen.sum(axis=1).mean() / 3))
        features += [*own[..., 0].T, scatter]
    centred = np.transpose(features) - np.mean(features, axis=1)
    scores, sizes, _ = np.linalg.svd(centred, full_matrices=False)
    return (scores[:, sizes > 1e-8 * sizes[0]] * np.sqrt(len(scores))).clip(-_CLIP, _CLIP)


def _partition(features: np.ndarray, n_classes: int, rng: np.random.Generator) -> np.ndarray:
    """(class, person) distances from centres, by k-means on a random mix of the features."""
    mixed = features * rng.exponential(size=features.shape[1]) ** 1.5
    centres = mixed[rng.choice(len(mixed), n_classes, replace=False)]
    for _ in range(rng.integers(1, _ROUNDS + 1)):
        distances = ((mixed - centres[:, None]) ** 2).sum(axis=2)
        members = distances.argmin(axis=0) == np.arange(n_classes)[:, None]
        centres = members @ mixed / members.sum(axis=1, keepdims=True).clip(1)
    return distances


def _pooled_starts(objective: Objective, members: Spec, alone: np.ndarray, rng: np.random.Generator) -> list[Start]:
    """Each outcome's best pooled fit over a few sets of knots: random ones, and half the time the one-class knots."""
    means, tried = objective.parameters(alone).classes[0].coefficients[:, 0], []
    for attempt in range(rng.integers(1, _MOST_TRIED + 1) if members.knots else 1):
        if attempt or rng.random() < 0.5:
            shares = rng.uniform(0.05, 0.95, len(members.knots))
            means[indices(members.knots)] = objective.components[0].region.last(len(shares)).place(shares)
        tried.append(starts_at(members, means))
    return [min(starts, key=lambda start: start.error) for starts in zip(*tried, strict=True)]


def random_start(
    objective: Objective, alone: list[tuple[Objective, np.ndarray]], features: np.ndarray, rng: np.random.Generator
) -> np.ndarray:
    """A random start. Each class has the means of one k-means cluster, and the covariances of its one-class mode."""
    distances, points, counts = _partition(features, len(alone), rng), [], []
    for c, (own, mode) in enumerate(alone):
        spec, (basis,), point = own.mixture.classes[0], own.bases, mode.copy()
        members = distances.argmin(axis=0) == c
        for measured in spec.data.observed.any(axis=1).T:  # Every outcome needs some people.
            members[np.argsort(np.where(measured, distances[c], np.inf))[: objective.mixture.fewest_people[c]]] = True
        theirs = replace(spec, data=spec.data.take(np.flatnonzero(members)))
        starts = _pooled_starts(own, theirs, point, rng)
        means = np.flatnonzero(np.isin(location_blocks(spec, basis), ["", EFFECTS]))
        point[means] = own.start(*assemble(spec, basis, starts))[means]
        points.append(point)
        counts.append(members.sum())
    return objective.join(
        points, np.column_stack([np.log(counts), np.zeros((len(alone), len(objective.mixture.terms)))])
    )
