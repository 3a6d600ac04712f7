"""People's classes, factors and curves, and the population's curve, each averaged over any latent classes."""

from collections.abc import Callable, Iterator, Mapping

import numpy as np
import pandas as pd
from scipy.special import softmax

from bayes_pblsgm.data.names import find_column
from bayes_pblsgm.data.panel import GrowthData
from bayes_pblsgm.inference.result import evaluate
from bayes_pblsgm.kernel.integrals.exact import POINTWISE
from bayes_pblsgm.model.mixture import Mixture, MixtureParameters, log_odds
from bayes_pblsgm.model.simulation import choose_class
from bayes_pblsgm.model.spec import evenly_spaced
from bayes_pblsgm.results import individuals
from bayes_pblsgm.results.cluster_draws import clusters_of, draw_effects, shared_covariates
from bayes_pblsgm.results.covariate_values import covariate_row
from bayes_pblsgm.results.fitted import Fitted
from bayes_pblsgm.results.individuals import Asked, Batch
from bayes_pblsgm.results.observed_scale import columns_of, is_transformed
from bayes_pblsgm.results.residual_table import residual_table
from bayes_pblsgm.results.summary import describe
from bayes_pblsgm.threads import thread_map

_DRAWS, _FOR_RESIDUALS = 1000, 200
_LEAST = 1e-300  # Keeps the log of a probability finite.


def at_each_draw(
    mixture: Mixture, draws: MixtureParameters, data: GrowthData | None = None, *, joint: bool
) -> np.ndarray:
    """(draw, person) log densities in standard units if `joint`, or else (draw, class, person) probabilities."""
    likelihood, (locations, chols) = mixture.likelihood(data=data, nodes=POINTWISE), draws.joined()
    likelihood.adapt(locations[guide := evenly_spaced(len(chols), 8)], chols[guide])
    n_people = (data or mixture.data).n_people
    result = np.empty((len(chols), n_people) if joint else (len(chols), len(mixture.classes), n_people))

    def fill(rows: np.ndarray) -> None:
        for i in rows:
            result[i] = likelihood.memberships(locations[i], chols[i])[0 if joint else 1]

    thread_map(fill, np.array_split(np.arange(len(result)), 100))
    return result


def probabilities(fitted: Fitted, data: GrowthData) -> np.ndarray:
    """(class, person) membership probabilities for any people. Those of the fitted people are looked up."""
    whole = fitted.mixture.data
    if not fitted.mixture.has_classes:
        return np.ones((1, data.n_people))
    if ((places := pd.Index(whole.ids).get_indexer(data.ids)) >= 0).all():
        same = whole.take(places)
        ours, theirs = ([x.times, x.values, x.time_design, *(y.values for y in x.covariates)] for x in (same, data))
        if all(np.array_equal(a, b, equal_nan=True) for a, b in zip(ours, theirs, strict=True)):
            return fitted.membership.probabilities[:, places]
    if point := fitted.point:
        return evaluate(fitted.mixture, point, data)[1]
    return at_each_draw(fitted.mixture, fitted.draws.thin(_DRAWS // 2), data, joint=False).mean(axis=0)


def membership_table(fitted: Fitted, data: GrowthData) -> pd.DataFrame:
    found = probabilities(fitted, data)
    return pd.DataFrame(found.T, pd.Index(data.ids, name="id"), range(1, len(found) + 1)).reset_index()


def classification(fitted: Fitted) -> pd.DataFrame:
    """See `Fit.classification`."""
    chances, numbers = fitted.membership.probabilities, range(1, len(fitted.records) + 1)
    members = chances.argmax(axis=0) == np.arange(len(chances))[:, None]
    weights = members * fitted.mixture.data.weights
    with np.errstate(invalid="ignore"):
        table = pd.DataFrame(weights @ chances.T / weights.sum(axis=1, keepdims=True), numbers, numbers)
    return table.assign(n_people=members.sum(axis=1)).rename_axis("likeliest class")


def _draw_people(
    fitted: Fitted, data: GrowthData, seed: int, make: Callable[[list[Batch], np.ndarray], np.ndarray]
) -> Iterator[tuple[tuple[str, ...], np.ndarray]]:
    """Yield each batch's IDs, and the (draw, ...) values that `make` finds, from all imputations together.

    It takes the people as drawn in every class, and their (draw, class, person) log probabilities.
    """

    def of_copy(own: Fitted, people: GrowthData, seed: int) -> Iterator[tuple[tuple[str, ...], np.ndarray]]:
        mixture, draws = own.mixture, own.draws.thin(fitted.share_of(_DRAWS))
        pairs = zip(mixture.classes, draws.classes, strict=True)
        for batches in zip(*(individuals.draw_people(spec, x, people, seed) for spec, x in pairs), strict=True):
            found = np.ones((len(draws.odds), 1, 1))
            if mixture.has_classes:
                found = at_each_draw(mixture, draws, batches[0].data, joint=False)
            yield batches[0].data.ids, make(list(batches), np.log(np.nan_to_num(found).clip(_LEAST)))

    for parts in zip(*(of_copy(*pair, i) for i, pair in enumerate(fitted.paired_with(data), seed)), strict=True):
        yield parts[0][0], np.concatenate([values for _, values in parts])


def factor_table(fitted: Fitted, data: GrowthData, prob: float, seed: int) -> pd.DataFrame:
    """A row for each person and growth factor. A factor that only some classes have is conditional on those."""
    specs, rng, tables = fitted.mixture.classes, np.random.default_rng([seed, 2]), []
    names = [individuals.factor_names(spec) for spec in specs]
    listed = sorted(dict.fromkeys(name for own in names for name in own), key=lambda x: data.outcomes.index(x[0]))
    having = [[c for c, own in enumerate(names) if name in own] for name in listed]

    def factors(batches: list[Batch], logits: np.ndarray) -> np.ndarray:
        own = [individuals.own_factors(spec, batch) for spec, batch in zip(specs, batches, strict=True)]
        columns = [
            choose_class(logits[:, classes], [own[c][..., names[c].index(name)] for c in classes], rng)
            for name, classes in zip(listed, having, strict=True)
        ]
        return np.stack(columns, axis=-1).reshape(len(logits), -1)

    for ids, values in _draw_people(fitted, data, seed, factors):
        keys = pd.DataFrame([(i, *name) for i in ids for name in listed], columns=["id", "outcome", "factor"])
        tables.append(keys.assign(**describe(values, prob)))
    table, shares = pd.concat(tables, ignore_index=True), probabilities(fitted, data)
    chances = np.array([shares[classes].sum(axis=0) for classes in having]).T.clip(max=1)
    return table.assign(probability=chances.ravel()) if fitted.mixture.has_classes else table


def people_curves(fitted: Fitted, data: GrowthData, asked: Asked) -> pd.DataFrame:
    """See `Fit.predict`."""
    specs, rng = fitted.mixture.classes, np.random.default_rng([asked.seed, 1])

    def curves(batches: list[Batch], logits: np.ndarray) -> np.ndarray:
        by_class = [individuals.curves_at(x, y, asked, rng) for x, y in zip(specs, batches, strict=True)]
        return choose_class(logits, by_class, rng)

    drawn = _draw_people(fitted, data, asked.seed, curves)
    return pd.concat([individuals.curve_table(specs[0], own, asked, ids) for ids, own in drawn], ignore_index=True)


def population_curves(fitted: Fitted, covariates: Mapping[str, object], asked: Asked) -> pd.DataFrame:
    """See `Fit.predict`."""
    lead = fitted.mixture.classes[0]
    count = (
        _DRAWS // 2
        if is_transformed(lead, asked.scale)
        else _DRAWS
        if lead.clustered
        else fitted.draws.odds[..., 0, 0].size
    )
    copies = enumerate(fitted.copies or [fitted], asked.seed)
    curves = [_mean_curves(own, fitted.share_of(count), covariates, asked._replace(seed=seed)) for seed, own in copies]
    return individuals.curve_table(lead, np.concatenate(curves), asked, ("",)).drop(columns="id")


def _mean_curves(fitted: Fitted, count: int, covariates: Mapping[str, object], asked: Asked) -> np.ndarray:
    mixture, rng, draws = fitted.mixture, np.random.default_rng(asked.seed), fitted.draws.thin(count)
    if asked.cluster is not None:
        named = {find_column([x.name for x in mixture.data.covariates], name) for name in covariates}
        covariates = {x: y for x, y in shared_covariates(mixture.data, asked.cluster).items() if x not in named} | {
            **covariates
        }
    pairs = zip(mixture.classes, draws.classes, strict=True)
    by_class = [individuals.population_curves(spec, own, covariates, asked, rng) for spec, own in pairs]
    logits = log_odds(draws.odds, mixture.design_at(covariate_row(mixture.data, covariates)[None]))
    curves = np.einsum("dcp,cdpto->dpto", softmax(logits, axis=1), by_class)
    if asked.noise:
        is_value = [column.category is None for column in columns_of(mixture.classes[0], asked.scale)]
        curves = np.where(is_value, choose_class(logits, by_class, rng), curves)
    return curves


def cluster_table(fitted: Fitted, prob: float, seed: int) -> pd.DataFrame:
    """See `Fit.clusters`."""
    spec, clusters = fitted.lead.spec, clusters_of(fitted.lead.spec.data)
    sizes = zip(clusters.labels, np.bincount(clusters.members), strict=True)
    keys = [(*own, x.factor.outcome, x.factor.name) for own in sizes for x in spec.cluster_shifts]
    copies = enumerate(fitted.lead.copies or [fitted.lead], seed)
    effects = np.concatenate([draw_effects(x.spec, x.draws.thin(fitted.share_of(_DRAWS)), i) for i, x in copies])
    effects = effects.reshape(-1, len(keys))
    return pd.DataFrame(keys, columns=["cluster", "n_people", "outcome", "factor"]).assign(**describe(effects, prob))


def residuals(
    fitted: Fitted, data: GrowthData, draws: MixtureParameters | None = None, *, standardised: bool = False
) -> pd.DataFrame:
    """`residual_table`, averaged over classes, at some of the fit's draws or at the given ones.

    With imputations it is the first one's.
    """
    fitted, data = fitted.paired_with(data)[0]
    pairs = zip(fitted.mixture.classes, (draws or fitted.draws.thin(_FOR_RESIDUALS)).classes, strict=True)
    tables = [residual_table(spec, own, 0, data, standardised=standardised) for spec, own in pairs]
    averaged = [name for name in ("latent", "fitted", "residual", "standardised") if name in tables[0]]
    weights = probabilities(fitted, data)[:, np.nonzero(data.observed)[0], None]
    return tables[0].assign(**dict(zip(averaged, (weights * [x[averaged] for x in tables]).sum(axis=0).T, strict=True)))
