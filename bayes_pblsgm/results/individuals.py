"""Within one class: draws of people's own growth factors and curves, and of the population's curve."""

from collections.abc import Iterator, Mapping
from functools import partial
from itertools import product
from typing import NamedTuple

import numpy as np
import pandas as pd

from bayes_pblsgm.data.panel import GrowthData
from bayes_pblsgm.kernel.generate import new_deviations, trajectories
from bayes_pblsgm.kernel.integrals.censored import CensoredLikelihood
from bayes_pblsgm.kernel.integrals.cluster_integral import ClusterLikelihood
from bayes_pblsgm.kernel.integrals.exact import POINTWISE
from bayes_pblsgm.kernel.integrals.rules import normal_points
from bayes_pblsgm.kernel.interface import Likelihood
from bayes_pblsgm.kernel.link.segments import to_latent
from bayes_pblsgm.kernel.serial.forecast import forecast
from bayes_pblsgm.model.factors import indices
from bayes_pblsgm.model.frames import people_to_original
from bayes_pblsgm.model.likelihoods import likelihood_of
from bayes_pblsgm.model.simulation import in_user_units, new_observations, new_residuals, with_scores
from bayes_pblsgm.model.spec import Parameters, Spec
from bayes_pblsgm.results.cluster_draws import clusters_of, draw_scores
from bayes_pblsgm.results.covariate_values import covariate_row, path_design
from bayes_pblsgm.results.observed_scale import columns_of, expected, is_transformed, observations
from bayes_pblsgm.results.summary import describe
from bayes_pblsgm.threads import thread_map

_BATCH = 256  # People at a time, which bounds memory.
_DRAWS_AT_ONCE = 50
_POINTS = 64


class Asked(NamedTuple):
    """The arguments of `Fit.predict`, but for whom it is about."""

    times: np.ndarray
    paths: Mapping[str, object]
    noise: bool
    scale: str
    prob: float
    seed: int
    cluster: str | None = None
    new_cluster: bool = False


class Batch(NamedTuple):
    """A batch of people, the (draw, ...) parameters, and the people's latent values, drawn given their data.

    Attributes
    ----------
    draws, design : (draw, ...) and (..., person, term)
        With clusters' effects, they have the scores of people's clusters as further terms.
    deviations : (draw, person, factor)
    values : (draw or 1, person, occasion, outcome)
        On the standardised latent scale, with a draw in place of each that is censored or ordinal.
    """

    data: GrowthData
    draws: Parameters
    design: np.ndarray
    deviations: np.ndarray
    values: np.ndarray


def draw_people(spec: Spec, draws: Parameters, data: GrowthData, seed: int) -> Iterator[Batch]:
    """One draw of everybody's factors for each of the (draw, ...) parameters."""
    locations, chols = draws.location, draws.joint_chol
    scores = draw_scores(spec, draws, data, seed) if spec.clustered else None
    for start in range(0, data.n_people, _BATCH):
        people = data.take(own := np.arange(start, min(start + _BATCH, data.n_people)))
        likelihood = likelihood_of(spec, data=people, nodes=POINTWISE)
        design, guide = spec.design(people), draws.thin(8)
        likelihood.adapt(guide.location, guide.joint_chol)
        if scores is not None:
            design = with_scores(design, scores[:, clusters_of(data).members[own]])
        drawn = thread_map(partial(_draw, likelihood, locations, chols, design, (seed, start)), range(len(chols)))
        deviations, *values = map(np.array, zip(*drawn, strict=True))
        latent = values[0] if values else spec.standard_values(people)[None]
        latent = to_latent(spec.links_at(draws.link), latent).latent if spec.links else latent
        yield Batch(people, spec.with_cluster_terms(draws), design, deviations, latent)


def _draw(
    likelihood: Likelihood, locations: np.ndarray, chols: np.ndarray, design: np.ndarray, seed: tuple[int, int], i: int
) -> tuple[np.ndarray, ...]:
    """People's deviations at draw i of the parameters, and then any of their censored values."""
    parameters, rng = (locations[i], chols[i]), np.random.default_rng([*seed, i])
    if isinstance(likelihood, CensoredLikelihood):
        return likelihood.draw_with_values(*parameters, rng)
    if isinstance(likelihood, ClusterLikelihood):
        return (likelihood.given.with_design(design[i]).draw_deviations(*likelihood.split(*parameters), rng),)
    return (likelihood.draw_deviations(*parameters, rng),)


def factor_names(spec: Spec) -> list[tuple[str, str]]:
    """The outcome and the name of each mean, and then of each knot on the scale of the file."""
    return [(x.outcome, x.name) for x in spec.means] + [(knot.outcome, f"{knot.name}_time") for knot in spec.knots]


def own_factors(spec: Spec, batch: Batch) -> np.ndarray:
    """(draw, person, name) people's own growth factors in the original frame, in the order of `factor_names`."""
    own = people_to_original(spec, batch.draws.coefficients, batch.design, batch.deviations)
    return np.concatenate([own, own[..., indices(spec.knots)] + batch.data.time_origin], axis=-1)


def residual_sds(spec: Spec, draws: Parameters, times: np.ndarray) -> np.ndarray:
    """(draw, person, occasion, outcome) standardised residual SDs at `times`, on the scale ``time - time_origin``."""
    overall = np.linalg.norm(draws.chol[:, len(spec.factors) :], axis=-1)
    return overall[:, None, None] * spec.serial.scales(draws.serial, times)


def _own_residuals(spec: Spec, batch: Batch, times: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Draw residuals at (1, time, 1) `times`. Autocorrelated ones are forecast from people's own, time by time."""
    data, draws = batch.data, batch.draws
    if not spec.serial.gap:
        return new_residuals(spec, draws, times, data.n_people, rng)
    known = (batch.values - own_curves(spec, batch)) / residual_sds(spec, draws, data.times)
    parts = []
    for some in (slice(start, start + _DRAWS_AT_ONCE) for start in range(0, len(known), _DRAWS_AT_ONCE)):
        mean, variance = forecast(spec.serial, draws.serial[some], data.times, known[some], times.ravel())
        parts.append(mean + np.sqrt(variance) * rng.standard_normal(mean.shape))
    return np.concatenate(parts) * residual_sds(spec, draws, times)


def own_curves(spec: Spec, batch: Batch, where: tuple[np.ndarray, np.ndarray] | None = None) -> np.ndarray:
    """(draw, person, occasion, outcome) standardised curves at people's own visits.

    `where` replaces those visits by times on the scale ``time - time_origin`` and a standardised time-varying design.
    """
    times, time_design = where or (batch.data.times, spec.time_design(batch.data))
    t = spec.scaling.times(times)
    return trajectories(spec.program(), batch.draws.coefficients, batch.design, batch.deviations, t, time_design)


def mean_curves(
    spec: Spec, draws: Parameters, design: np.ndarray, times: np.ndarray, time_design: np.ndarray
) -> np.ndarray:
    """The expectation of `new_observations`, in the same shape. Averaging over exact knots rounds the corner."""
    t, nobody = spec.scaling.times(times), np.zeros((len(draws.chol), len(design), len(spec.factors)))
    curves = trajectories(spec.program(), draws.coefficients, design, nobody, t, time_design)
    for k in {factor.k for factor in spec.exact}:
        own = draws.coefficients[:, spec.span(k)]
        means = np.moveaxis(own[..., :1] + own[..., 1:] @ design.T, 1, 0)[..., None]
        root = np.array([draws.chol[:, factor.row] * factor.varies for factor in spec.means_of(k)])
        covariance = np.einsum("adq,bdq->abd", root, root)[..., None, None]
        if (rounding := spec.curves[k].rounding(t[..., k], list(means), covariance)) is None:
            return _average_over_knots(spec, draws, design, t, time_design)
        curves[..., k] += rounding
    return curves


def _average_over_knots(
    spec: Spec, draws: Parameters, design: np.ndarray, t: np.ndarray, time_design: np.ndarray
) -> np.ndarray:
    """Mean curves by quasi-Monte Carlo over the exact knots. Given those, curves are linear in all other factors."""
    total, roots = np.zeros(()), draws.chol[:, None, : len(spec.factors), : len(spec.exact)]
    for scores in normal_points(len(spec.exact), _POINTS):
        deviations = np.repeat(roots @ scores, len(design), axis=1)
        total = total + trajectories(spec.program(), draws.coefficients, design, deviations, t, time_design)
    return total / _POINTS


def _expected_over_people(
    spec: Spec, draws: Parameters, design: np.ndarray, times: np.ndarray, time_design: np.ndarray, scale: str
) -> np.ndarray:
    """`expected`, averaged over people by quasi-Monte Carlo. A link bends each one's curve, so their spread matters."""
    points = normal_points(len(spec.factors) + len(spec.clustered), 2 * _POINTS)
    (scores, of_clusters), t, parts = np.split(points, [len(spec.factors)], axis=1), spec.scaling.times(times), []
    for own in (draws.take(slice(i, i + _DRAWS_AT_ONCE // 5)) for i in range(0, len(draws.chol), _DRAWS_AT_ONCE // 5)):
        people = with_scores(design, of_clusters), new_deviations(own.chol, scores)
        curves = trajectories(spec.program(), spec.with_cluster_terms(own).coefficients, *people, t, time_design)
        parts.append(expected(spec, own, curves, _sds_at(spec, own, times), scale).mean(axis=1, keepdims=True))
    return np.concatenate(parts)


def _sds_at(spec: Spec, draws: Parameters, times: np.ndarray) -> np.ndarray:
    return residual_sds(spec, draws, times.repeat(len(spec.curves), axis=-1))


def curve_table(spec: Spec, curves: np.ndarray, asked: Asked, ids: tuple[str, ...]) -> pd.DataFrame:
    """From (draw, person, time, column) `curves`."""
    keys = product(ids, columns_of(spec, asked.scale), asked.times)
    table = pd.DataFrame(
        [(i, *column, time) for i, column, time in keys], columns=["id", "outcome", "category", "time"]
    )
    table = table if table["category"].notna().any() else table.drop(columns="category")
    return table.assign(**describe(np.swapaxes(curves, -1, -2).reshape(len(curves), -1), asked.prob))


def _in_one_cluster(spec: Spec, draws: Parameters, asked: Asked, rng: np.random.Generator) -> Parameters:
    """The `draws` with the effects of the cluster that is `asked` for as one further term, and no other clusters."""
    if asked.cluster is None:
        scores = rng.standard_normal(draws.cluster.shape[:2])
    else:
        scores = draw_scores(spec, draws, spec.data, asked.seed)[:, clusters_of(spec.data).labels.index(asked.cluster)]
    return spec.with_cluster_terms(draws._replace(cluster=draws.cluster @ scores[..., None]))._replace(
        cluster=0 * draws.cluster
    )


def population_curves(
    spec: Spec, draws: Parameters, covariates: Mapping[str, object], asked: Asked, rng: np.random.Generator
) -> np.ndarray:
    """(draw, 1, time, column) population curves, in the user's units."""
    data, row, (times, paths, noise, scale, *_) = spec.data, covariate_row(spec.data, covariates), asked
    averages = {x.name: x.average + row[data.terms.index(x.name)] for x in data.covariates if not x.levels}
    path = path_design(data, paths, len(times), lambda item: np.array([[averages.get(item.average, item.baseline)]]))
    design, time_design = spec.scaling.design(row[None]), spec.path_design(path)
    grid = (times - data.time_origin)[None, :, None]
    if in_one := asked.cluster is not None or asked.new_cluster:
        draws, design = _in_one_cluster(spec, draws, asked, rng), with_scores(design, np.ones((1, 1)))
    if is_transformed(spec, scale):
        means = _expected_over_people(spec, draws, design, grid, time_design, scale)
    elif spec.rough_clusters and not in_one:  # Knots that differ between clusters round the corner too.
        some = spec.with_cluster_terms(draws), with_scores(design, normal_points(len(spec.clustered), _POINTS // 2))
        means = in_user_units(spec, mean_curves(spec, *some, grid, time_design).mean(axis=1, keepdims=True))
    else:
        means = in_user_units(spec, mean_curves(spec, draws, design, grid, time_design))
    if noise:
        return observations(spec, draws, new_observations(spec, draws, design, grid, rng, time_design), means, scale)
    return means


def curves_at(spec: Spec, batch: Batch, asked: Asked, rng: np.random.Generator) -> np.ndarray:
    """(draw, person, time, column) people's own curves, in the user's units."""
    (times, paths, noise, scale, *_), draws = asked, batch.draws
    grid = (times - batch.data.time_origin)[None, :, None]
    path = path_design(spec.data, paths, len(times), batch.data.baselines)
    curves = own_curves(spec, batch, (grid, spec.path_design(path)))
    means = expected(spec, draws, curves, _sds_at(spec, draws, grid), scale)
    return observations(spec, draws, curves + _own_residuals(spec, batch, grid, rng), means, scale) if noise else means
