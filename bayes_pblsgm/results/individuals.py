"""People's own growth factors and curves, and the population's curve. All carry parameter uncertainty."""

from collections.abc import Iterator, Mapping
from typing import NamedTuple

import numpy as np
import pandas as pd

from bayes_pblsgm.data.new_people import covariate_row
from bayes_pblsgm.data.panel import GrowthData
from bayes_pblsgm.likelihood.exact import STANDARD
from bayes_pblsgm.likelihood.generate import new_deviations, trajectories
from bayes_pblsgm.model.factors import indices
from bayes_pblsgm.model.frames import people_to_original
from bayes_pblsgm.model.spec import Likelihood, Parameters, Spec
from bayes_pblsgm.results.summary import describe
from bayes_pblsgm.threads import thread_map

_BATCH = 256  # People at a time, which bounds memory.


class Batch(NamedTuple):
    """Some people, the (draw, ...) parameters, and the people's (draw, person, factor) deviations given their data."""

    data: GrowthData
    draws: Parameters
    deviations: np.ndarray


def draw_people(spec: Spec, draws: Parameters, data: GrowthData, seed: int) -> Iterator[Batch]:
    """One draw of everybody's factors for each of the (draw, ...) parameters."""
    for start in range(0, data.n_people, _BATCH):
        people = data.take(np.arange(start, min(start + _BATCH, data.n_people)))
        likelihood, guide = spec.likelihood(data=people, nodes=STANDARD), draws.thin(8)
        likelihood.adapt(guide.location, guide.chol)

        def draw(i: int, likelihood: Likelihood = likelihood, start: int = start) -> np.ndarray:
            rng = np.random.default_rng([seed, start, i])
            return likelihood.draw_deviations(draws.location[i], draws.chol[i], rng)

        yield Batch(people, draws, np.array(thread_map(draw, range(len(draws.chol)))))


def factor_table(spec: Spec, draws: Parameters, data: GrowthData, prob: float, seed: int) -> pd.DataFrame:
    """A row for each person and growth factor. ``knot_time`` is the knot on the scale of the file."""
    names = [(factor.outcome, factor.name) for factor in spec.means]
    names += [(knot.outcome, f"{knot.name}_time") for knot in spec.knots]
    order = np.argsort([data.outcomes.index(outcome) for outcome, _ in names], kind="stable")
    tables = []
    for people, _, deviations in draw_people(spec, draws, data, seed):
        own = people_to_original(spec, draws.coefficients, spec.design(people), deviations)
        own = np.concatenate([own, own[..., indices(spec.knots)] + data.time_origin], axis=-1)[..., order]
        keys = pd.DataFrame([(i, *names[j]) for i in people.ids for j in order], columns=["id", "outcome", "factor"])
        tables.append(keys.assign(**describe(own.reshape(len(own), -1), prob)))
    return pd.concat(tables, ignore_index=True)


def in_user_units(spec: Spec, values: np.ndarray) -> np.ndarray:
    """For standardised `values` whose last axis is the outcome."""
    return values * spec.scaling.value_scale + spec.scaling.value_centre


def own_curves(spec: Spec, batch: Batch, times: np.ndarray) -> np.ndarray:
    """(draw, person, occasion, outcome) standardised curves at `times` on the scale ``time - time_origin``."""
    design, t = spec.design(batch.data), spec.scaling.times(times)
    return trajectories(spec.program(), batch.draws.coefficients, design, batch.deviations, t)


def new_observations(
    spec: Spec, draws: Parameters, design: np.ndarray, times: np.ndarray, rng: np.random.Generator
) -> np.ndarray:
    """(draw, person, occasion, outcome) standardised values of new people at a standardised `design`."""
    deviations = new_deviations(draws.chol, rng.standard_normal((len(draws.chol), len(design), len(spec.factors))))
    curves = trajectories(spec.program(), draws.coefficients, design, deviations, spec.scaling.times(times))
    return curves + residuals.draw(draws.chol, curves.shape, rng)


def mean_curves(spec: Spec, draws: Parameters, design: np.ndarray, times: np.ndarray) -> np.ndarray:
    """As `new_observations`, for their expectation. Averaging over exact knots rounds the corner."""
    t, nobody = spec.scaling.times(times), np.zeros((len(draws.chol), len(design), len(spec.factors)))
    curves = trajectories(spec.program(), draws.coefficients, design, nobody, t)
    for k in {factor.k for factor in spec.exact}:
        own = draws.coefficients[:, spec.span(k)]
        means = np.moveaxis(own[..., :1] + own[..., 1:] @ design.T, 1, 0)[..., None]
        root = np.array([draws.chol[:, factor.row] * factor.varies for factor in spec.means_of(k)])
        covariance = np.einsum("adq,bdq->abd", root, root)[..., None, None]
        curves[..., k] += spec.curves[k].rounding(t[..., k], list(means), covariance)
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
            curves += residuals.draw(draws.chol, curves.shape, rng)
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
