"""People's factors and curves, and the population's curve, averaged over latent classes."""

from collections.abc import Iterator, Mapping, Sequence

import numpy as np
import pandas as pd
from scipy.special import softmax

from bayes_pblsgm.data.new_people import covariate_row
from bayes_pblsgm.data.panel import GrowthData
from bayes_pblsgm.inference.membership import class_densities, class_likelihood
from bayes_pblsgm.likelihood.exact import POINTWISE
from bayes_pblsgm.model.mixture import Mixture, log_odds
from bayes_pblsgm.model.spec import Parameters
from bayes_pblsgm.results import individuals
from bayes_pblsgm.results.class_record import ClassRecord
from bayes_pblsgm.results.individuals import Batch
from bayes_pblsgm.results.residual_table import residual_table
from bayes_pblsgm.results.summary import describe
from bayes_pblsgm.threads import thread_map

_DRAWS, _FOR_RESIDUALS = 1000, 200
_LEAST = 1e-300  # A probability that still has a log.


def at_each_draw(
    mixture: Mixture, draws: Sequence[Parameters], odds: np.ndarray, data: GrowthData | None = None, *, joint: bool
) -> np.ndarray:
    """(draw, person) log densities in standard units if `joint`, or else (draw, class, person) probabilities."""
    likelihood = class_likelihood(mixture, POINTWISE, data)
    locations, chols = likelihood.join([(own.location, own.chol) for own in draws], odds)
    guide = np.linspace(0, len(odds) - 1, min(8, len(odds))).astype(int)
    likelihood.adapt(locations[guide], chols[guide])

    def at(rows: np.ndarray) -> list[np.ndarray]:
        return [likelihood.memberships(locations[i], chols[i])[not joint] for i in rows]

    return np.array([row for rows in thread_map(at, np.array_split(np.arange(len(odds)), 20)) for row in rows])


def probabilities(record: ClassRecord, data: GrowthData) -> np.ndarray:
    """(class, person) for any people, as `Membership` has them for the fitted ones."""
    if (odds := record.membership.point) is None:
        return at_each_draw(record.mixture, *record.thin(_DRAWS // 2), data, joint=False).mean(axis=0)
    points = [part.estimate.point for part in record.parts if part.estimate]
    return class_densities(record.mixture, points, odds, data)[1]


def _choose(logits: np.ndarray, by_class: Sequence[np.ndarray], rng: np.random.Generator) -> np.ndarray:
    """For each draw and person, one class's (draw, person, ...) values, by their (draw, class, person) `logits`."""
    chosen = (logits + rng.gumbel(size=logits.shape)).argmax(axis=1)
    result = by_class[0].copy()
    for c, values in enumerate(by_class[1:], 1):
        result[chosen == c] = values[chosen == c]
    return result


def _draw_people(record: ClassRecord, data: GrowthData, seed: int) -> Iterator[tuple[list[Batch], np.ndarray]]:
    """Some people as they would be in each class, and their (draw, class, person) log probabilities."""
    mixture, (draws, odds) = record.mixture, record.thin(_DRAWS)
    by_class = (
        individuals.draw_people(spec, own, data, seed) for spec, own in zip(mixture.classes, draws, strict=True)
    )
    for batches in zip(*by_class, strict=True):
        found = at_each_draw(mixture, draws, odds, batches[0].data, joint=False)
        yield list(batches), np.log(np.nan_to_num(found).clip(_LEAST))


def factor_table(record: ClassRecord, data: GrowthData, prob: float, seed: int) -> pd.DataFrame:
    """A factor that only some classes have is for a person who is in one of those, with that ``probability``."""
    specs, rng, tables = record.mixture.classes, np.random.default_rng([seed, 2]), []
    names = [individuals.factor_names(spec) for spec in specs]
    listed = sorted(dict.fromkeys(name for own in names for name in own), key=lambda x: data.outcomes.index(x[0]))
    having = [[c for c, own in enumerate(names) if name in own] for name in listed]
    for batches, logits in _draw_people(record, data, seed):
        own = [individuals.own_factors(spec, batch) for spec, batch in zip(specs, batches, strict=True)]
        columns = [
            _choose(logits[:, classes], [own[c][..., names[c].index(name)] for c in classes], rng)
            for name, classes in zip(listed, having, strict=True)
        ]
        keys = pd.DataFrame(
            [(i, *name) for i in batches[0].data.ids for name in listed], columns=["id", "outcome", "factor"]
        )
        tables.append(keys.assign(**describe(np.stack(columns, axis=-1).reshape(len(logits), -1), prob)))
    shares = known_probabilities(record, data)
    chances = np.array([shares[classes].sum(axis=0) for classes in having]).T.clip(max=1)
    return pd.concat(tables, ignore_index=True).assign(probability=chances.ravel())


def known_probabilities(record: ClassRecord, data: GrowthData) -> np.ndarray:
    """`probabilities`, which are stored for the people who were fitted."""
    whole = record.mixture.data
    places = pd.Index(whole.ids).get_indexer(data.ids)
    if (places >= 0).all():
        same = whole.take(places)
        ours, theirs = ([x.times, x.values, x.time_design, *(y.values for y in x.covariates)] for x in (same, data))
        if all(np.array_equal(a, b, equal_nan=True) for a, b in zip(ours, theirs, strict=True)):
            return record.membership.probabilities[:, places]
    return probabilities(record, data)


def people_curves(
    record: ClassRecord, data: GrowthData, times: np.ndarray, paths: Mapping[str, object], noise: bool, seed: int
) -> Iterator[tuple[GrowthData, np.ndarray]]:
    """Some people at a time, with their `individuals.curves_at`."""
    specs, rng = record.mixture.classes, np.random.default_rng([seed, 1])
    for batches, logits in _draw_people(record, data, seed):
        by_class = [individuals.curves_at(x, y, times, paths, noise, rng) for x, y in zip(specs, batches, strict=True)]
        yield batches[0].data, _choose(logits, by_class, rng)


def population_curves(
    record: ClassRecord,
    times: np.ndarray,
    covariates: Mapping[str, object],
    paths: Mapping[str, object],
    noise: bool,
    rng: np.random.Generator,
) -> np.ndarray:
    mixture, (draws, odds) = record.mixture, record.thin(record.membership.odds.size)
    pairs = zip(mixture.classes, draws, strict=True)
    by_class = [individuals.population_curves(spec, own, times, covariates, paths, noise, rng) for spec, own in pairs]
    logits = log_odds(odds, mixture.design_at(covariate_row(mixture.data, covariates)[None]))
    return _choose(logits, by_class, rng) if noise else np.einsum("dcp,cdpto->dpto", softmax(logits, axis=1), by_class)


def new_people(
    mixture: Mixture, draws: Sequence[Parameters], odds: np.ndarray, data: GrowthData, rng: np.random.Generator
) -> np.ndarray:
    """As `individuals.new_people`, each in a class drawn by their covariates."""
    by_class = [individuals.new_people(spec, own, data, rng) for spec, own in zip(mixture.classes, draws, strict=True)]
    return _choose(log_odds(odds, mixture.design(data)), by_class, rng)


def residuals(record: ClassRecord, data: GrowthData) -> pd.DataFrame:
    pairs = zip(record.mixture.classes, record.thin(_FOR_RESIDUALS)[0], strict=True)
    tables, shares = [residual_table(spec, draws, 0, data) for spec, draws in pairs], known_probabilities(record, data)
    averaged = [name for name in ("fitted", "residual", "standardised") if name in tables[0]]
    weights = shares[:, np.nonzero(data.observed)[0], None]
    return tables[0].assign(**dict(zip(averaged, (weights * [x[averaged] for x in tables]).sum(axis=0).T, strict=True)))
