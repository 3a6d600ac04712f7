"""New people from a model's parameters, at given times and covariates."""

from collections.abc import Sequence

import numpy as np

from bayes_pblsgm.data.panel import GrowthData
from bayes_pblsgm.kernel.generate import new_deviations, trajectories
from bayes_pblsgm.kernel.link.segments import to_observed
from bayes_pblsgm.kernel.serial.structure import draw_residuals
from bayes_pblsgm.model.mixture import Mixture, MixtureParameters, log_odds
from bayes_pblsgm.model.spec import Parameters, Spec


def in_user_units(spec: Spec, values: np.ndarray) -> np.ndarray:
    """Convert standardised `values`, whose last axis is the outcome, to the user's units."""
    return values * spec.scaling.value_scale + spec.scaling.value_centre


def as_recorded(spec: Spec, draws: Parameters, latent: np.ndarray) -> np.ndarray:
    """From (draw, ..., outcome) standardised `latent` values to the outcomes' own scales, without floor or ceiling."""
    values = in_user_units(spec, to_observed(spec.links_at(draws.link), latent) if spec.links else latent)
    for k in spec.links.ordinal:
        codes = np.array(spec.data.ordinal[spec.data.outcomes[k]].codes)
        values[..., k] = np.where(np.isnan(own := values[..., k]), np.nan, codes[spec.links.nodes[k].searchsorted(own)])
    return values


def new_residuals(
    spec: Spec, draws: Parameters, times: np.ndarray, n_people: int, rng: np.random.Generator
) -> np.ndarray:
    """Draw (draw, person, occasion, outcome) residuals in standard units, at `times` less the time origin."""
    layout = spec.serial.lay_out(np.broadcast_to(times, (n_people, times.shape[1], len(spec.curves))))
    return draw_residuals(draws.chol, draws.serial, *layout, rng)


def with_scores(design: np.ndarray, scores: np.ndarray) -> np.ndarray:
    """A (person or 1, term) `design` and (..., person, effect) clusters' `scores`, for `Spec.with_cluster_terms`."""
    return np.concatenate([np.broadcast_to(design, (*scores.shape[:-1], design.shape[-1])), scores], axis=-1)


def new_observations(
    spec: Spec,
    draws: Parameters,
    design: np.ndarray,
    times: np.ndarray,
    rng: np.random.Generator,
    time_design: np.ndarray | None = None,
    knot_scores: np.ndarray | None = None,
    members: np.ndarray | None = None,
) -> np.ndarray:
    """(draw, person, occasion, outcome) standardised values of new people at a standardised `design`.

    Without a `time_design`, any time-varying covariates are at their baselines. (person, knot) `knot_scores` fix their
    exact knots. Any clusters are new too: those of which people are `members`, or else one for each person.
    """
    time_design = np.zeros((1, 1, spec.n_time_terms)) if time_design is None else time_design
    scores, t = rng.standard_normal((len(draws.chol), len(design), len(spec.factors))), spec.scaling.times(times)
    if knot_scores is not None:
        scores[..., : knot_scores.shape[1]] = knot_scores
    deviations, n_people = new_deviations(draws.chol, scores), len(design)
    if spec.clustered:
        of_clusters = rng.standard_normal((*scores.shape[:2], len(spec.clustered)))
        draws = spec.with_cluster_terms(draws)
        design = with_scores(design, of_clusters if members is None else of_clusters[:, members])
    curves = trajectories(spec.program(), draws.coefficients, design, deviations, t, time_design)
    return curves + new_residuals(spec, draws, times, n_people, rng)


def choose_class(logits: np.ndarray, by_class: Sequence[np.ndarray], rng: np.random.Generator) -> np.ndarray:
    """(draw, person, ...) values, each from a class that is drawn by the (draw, class, person) `logits`."""
    if len(by_class) == 1:
        return by_class[0]
    chosen, result = (logits + rng.gumbel(size=logits.shape)).argmax(axis=1), by_class[0].copy()
    for c, values in enumerate(by_class[1:], 1):
        result[chosen == c] = values[chosen == c]
    return result


def new_people(
    mixture: Mixture,
    draws: MixtureParameters,
    data: GrowthData,
    rng: np.random.Generator,
    knot_scores: np.ndarray | None = None,
) -> np.ndarray:
    """`new_observations` at the times and covariates of `data`, as recorded, with a class drawn for each person."""
    members = data.clusters.members if data.clusters else None
    by_class = [
        new_observations(spec, own, spec.design(data), data.times, rng, spec.time_design(data), knot_scores, members)
        for spec, own in zip(mixture.classes, draws.classes, strict=True)
    ]
    values = choose_class(log_odds(draws.odds, mixture.design(data)), by_class, rng)
    return as_recorded(mixture.classes[0], draws.classes[0], values).clip(*data.bounds)
