"""People's own growth factors and curves, and the population's curve. All carry parameter uncertainty."""

from collections.abc import Iterator, Mapping
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.special import ndtr

from bayes_pblsgm.curves.base import Knot
from bayes_pblsgm.data.new_people import covariate_row
from bayes_pblsgm.data.panel import GrowthData
from bayes_pblsgm.likelihood.blocks import BEND, SHAPE
from bayes_pblsgm.likelihood.exact import COARSE
from bayes_pblsgm.likelihood.generate import draw_residuals, person_means, population_factors, trajectories
from bayes_pblsgm.model.frames import people_to_original
from bayes_pblsgm.model.spec import Likelihood, Parameters, Spec
from bayes_pblsgm.results.summary import describe
from bayes_pblsgm.threads import thread_map

_BATCH = 256  # People at a time, which bounds memory.


class Batch(NamedTuple):
    """Some people, their (draw, person, factor) factors given their data, and `generate.person_means`."""

    data: GrowthData
    factors: np.ndarray
    means: np.ndarray


def draw_people(spec: Spec, draws: Parameters, data: GrowthData, seed: int) -> Iterator[Batch]:
    """One draw of everybody's factors for each of the (draw, ...) parameters."""
    for start in range(0, data.n_people, _BATCH):
        people = data.take(np.arange(start, min(start + _BATCH, data.n_people)))
        likelihood, guide = spec.likelihood(data=people, nodes=COARSE), draws.thin(8)
        likelihood.adapt(guide.location, guide.chol)

        def draw(i: int, likelihood: Likelihood = likelihood, start: int = start) -> np.ndarray:
            return likelihood.draw_factors(draws.location[i], draws.chol[i], np.random.default_rng([seed, start, i]))

        factors = np.array(thread_map(draw, range(len(draws.chol))))
        yield Batch(people, factors, person_means(draws.coefficients, spec.layout, spec.design(people)))


def factor_table(spec: Spec, draws: Parameters, data: GrowthData, prob: float, seed: int) -> pd.DataFrame:
    """A row for each person and growth factor. ``knot_time`` is the knot on the scale of the file."""
    knots = [spec.means.index((k, SHAPE)) for k in spec.knots]
    names = [(data.outcomes[k], spec.curves[k].names[part]) for k, part in spec.means]
    names += [(data.outcomes[k], "knot_time") for k in spec.knots]
    order = np.argsort([data.outcomes.index(outcome) for outcome, _ in names], kind="stable")
    tables = []
    for people, factors, means in draw_people(spec, draws, data, seed):
        own = people_to_original(spec, factors, means)
        own = np.concatenate([own, own[..., knots] + data.time_origin], axis=-1)[..., order]
        keys = pd.DataFrame([(i, *names[j]) for i in people.ids for j in order], columns=["id", "outcome", "factor"])
        tables.append(keys.assign(**describe(own.reshape(len(own), -1), prob)))
    return pd.concat(tables, ignore_index=True)


def in_user_units(spec: Spec, values: np.ndarray) -> np.ndarray:
    """For standardised `values` whose last axis is the outcome."""
    return values * spec.scaling.value_scale + spec.scaling.value_centre


def own_curves(spec: Spec, batch: Batch, times: np.ndarray) -> np.ndarray:
    """(draw, person, occasion, outcome) standardised curves at `times` on the scale ``time - time_origin``."""
    return trajectories(batch.factors, batch.means, spec.scaling.times(times), spec.layout, spec.widths)


def new_observations(
    spec: Spec, draws: Parameters, design: np.ndarray, times: np.ndarray, rng: np.random.Generator
) -> np.ndarray:
    """(draw, person, occasion, outcome) standardised values of new people at a standardised `design`."""
    means = person_means(draws.coefficients, spec.layout, design)
    scores = rng.standard_normal((*means.shape[:2], len(spec.factors)))
    factors = population_factors(*draws, spec.layout, means, scores)
    curves = trajectories(factors, means, spec.scaling.times(times), spec.layout, spec.widths)
    return curves + draw_residuals(draws.chol, curves.shape, rng)


def mean_curves(spec: Spec, draws: Parameters, design: np.ndarray, times: np.ndarray) -> np.ndarray:
    """As `new_observations`, for their expectation. Averaging over exact knots rounds the corner."""
    means, t = person_means(draws.coefficients, spec.layout, design), spec.scaling.times(times)
    factors = population_factors(*draws, spec.layout, means, np.zeros((*means.shape[:2], len(spec.factors))))
    curves = trajectories(factors, means, t, spec.layout, spec.widths)
    for k, curve in enumerate(spec.curves):
        if curve.knot is Knot.EXACT:
            knot, bend = (
                draws.chol[:, None, None, spec.layout[k, SHAPE]],
                draws.chol[:, None, None, spec.layout[k, BEND]],
            )
            sd, past = np.linalg.norm(knot, axis=-1).clip(1e-12), t[..., k] - means[..., k, SHAPE, None]
            z = np.abs(past) / sd
            rounding = sd * (np.exp(-0.5 * z**2) / np.sqrt(2 * np.pi) - z * ndtr(-z))
            curves[..., k] += 2 * (means[..., k, BEND, None] * rounding - (knot * bend).sum(axis=-1) * ndtr(past / sd))
    return curves


def _curve_table(spec: Spec, curves: np.ndarray, times: np.ndarray, ids: tuple[str, ...], prob: float) -> pd.DataFrame:
    index = pd.MultiIndex.from_product([ids, spec.data.outcomes, times], names=["id", "outcome", "time"])
    values = np.swapaxes(in_user_units(spec, curves), -1, -2).reshape(len(curves), -1)
    return pd.DataFrame(describe(values, prob), index=index).reset_index()


def predict_population(
    spec: Spec,
    draws: Parameters,
    times: np.ndarray,
    covariates: Mapping[str, object],
    noise: bool,
    prob: float,
    seed: int,
) -> pd.DataFrame:
    design = covariate_row(spec.data, covariates)[None] / spec.scaling.term_scale
    grid = (times - spec.data.time_origin)[None, :, None]
    if noise:
        curves = new_observations(spec, draws, design, grid, np.random.default_rng(seed))
    else:
        curves = mean_curves(spec, draws, design, grid)
    return _curve_table(spec, curves, times, ("",), prob).drop(columns="id")


def predict_people(
    spec: Spec, draws: Parameters, times: np.ndarray, data: GrowthData, noise: bool, prob: float, seed: int
) -> pd.DataFrame:
    rng, tables = np.random.default_rng([seed, 1]), []
    for batch in draw_people(spec, draws, data, seed):
        curves = own_curves(spec, batch, (times - data.time_origin)[None, :, None])
        if noise:
            curves += draw_residuals(draws.chol, curves.shape, rng)
        tables.append(_curve_table(spec, curves, times, batch.data.ids, prob))
    return pd.concat(tables, ignore_index=True)


def residual_table(spec: Spec, draws: Parameters, seed: int) -> pd.DataFrame:
    """A row for each observed value, with the person's own expected curve there."""
    tables = []
    for batch in draw_people(spec, draws, spec.data, seed):
        data = batch.data
        fitted = in_user_units(spec, own_curves(spec, batch, data.times).mean(axis=0))
        person, _, outcome = cells = np.nonzero(data.observed)
        columns = {
            "id": np.array(data.ids)[person],
            "outcome": np.array(data.outcomes)[outcome],
            "time": data.times[cells] + data.time_origin,
            "observed": data.values[cells],
            "fitted": fitted[cells],
            "residual": data.values[cells] - fitted[cells],
        }
        tables.append(pd.DataFrame(columns))
    return pd.concat(tables, ignore_index=True)
