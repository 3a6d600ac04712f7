"""Questions about knots, regressions and groups, each answered draw by draw."""

from collections.abc import Iterator, Mapping, Sequence
from itertools import combinations, product

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy.special import ndtr, softmax

from bayes_pblsgm.data.arguments import as_list
from bayes_pblsgm.data.messages import distinct
from bayes_pblsgm.data.panel import Covariate, GrowthData
from bayes_pblsgm.errors import InputError
from bayes_pblsgm.model.factors import Factor
from bayes_pblsgm.model.frames import total_covariance
from bayes_pblsgm.model.mixture import SHARE, log_odds
from bayes_pblsgm.model.rows import coordinates
from bayes_pblsgm.model.spec import Spec
from bayes_pblsgm.results.covariate_values import covariate_row, moderated, unit_steps
from bayes_pblsgm.results.fitted import Fitted
from bayes_pblsgm.results.record import Record
from bayes_pblsgm.results.selected_people import checked_times
from bayes_pblsgm.results.summary import derive, describe, summary_of
from bayes_pblsgm.threads import searching

type Variables = dict[str, np.ndarray]
type Labelled = Iterator[tuple[str, np.ndarray]]


def outcome_index(spec: Spec, outcome: str) -> int:
    if outcome not in spec.data.outcomes:
        raise InputError(f"Unknown outcome {outcome!r}. Choose from {list(spec.data.outcomes)}.")
    return spec.data.outcomes.index(outcome)


def find_knot(spec: Spec, name: str) -> Factor | None:
    """The knot with this label, or the only one of this outcome."""
    return next((knot for knot in spec.knots if name in (knot.turn, knot.label)), None)


def knot_order(record: Record, prob: float) -> pd.DataFrame:
    spec, (rows, kinds) = record.spec, np.unique(record.spec.data.design, axis=0, return_inverse=True)
    design = rows, np.bincount(kinds.ravel(), spec.data.weights)
    if len(spec.knots) < 2:
        raise InputError("Comparing knots needs two outcomes with a knot curve, or one with two knots, both estimated.")

    def quantities(values: Variables) -> Labelled:
        for a, b in combinations(spec.knots, 2):
            sign = {a: -1.0, b: 1.0}
            of_means = np.array([sign.get(item, 0) for item in spec.means])
            gap = values["factor_mean"] @ of_means
            spread = np.sqrt((total_covariance(spec, values) @ of_means @ of_means).clip(1e-300))
            shifts = of_means @ values["effect"] if spec.data.terms else np.zeros((*gap.shape, 0))
            # The share is over the sample's own covariates.
            shares = (count * ndtr((gap + shifts @ row) / spread) for row, count in zip(*design, strict=True))
            yield f"{b.label} - {a.label}", gap
            order = "first" if len(spec.knots) == 2 else f"before {b.turn}"
            yield f"share with {a.turn} {order}", sum(shares, np.zeros(())) / spec.data.n_people

    table = derive(record, quantities, prob)
    table.loc[table.index[1::2], "p_positive"] = np.nan
    return table


def regression(record: Record, outcome: str, on: str | Sequence[str], prob: float) -> pd.DataFrame:
    spec, labels = record.spec, coordinates(record.spec)["factor"]

    def positions(name: str) -> list[int]:
        if name in labels:
            return [labels.index(name)]
        if name not in spec.data.outcomes:
            raise InputError(
                f"Unknown outcome or growth factor {name!r}. Choose from {[*spec.data.outcomes, *labels]}."
            )
        if not (own := [i for i, item in enumerate(spec.factors) if item.outcome == name]):
            raise InputError(f"The growth factors of {name} are all common, so there is nothing to regress.")
        return own

    every = list(dict.fromkeys(i for name in as_list(on) for i in positions(name)))
    if not (predictors := {y: xs for y in positions(outcome) if (xs := [x for x in every if x != y])}):
        raise InputError(f"Regress {outcome} on some other growth factor.")
    for xs in predictors.values():
        if record.point and np.linalg.eigvalsh(np.nan_to_num(record.point["factor_corr"][np.ix_(xs, xs)]))[0] <= 1e-6:
            raise InputError(f"The growth factors of {on} are collinear in this fit. Use MAP, NUTS or a simpler curve.")

    def quantities(values: Variables) -> Labelled:
        for y, xs in predictors.items():
            correlation, sd = values["factor_corr"][..., xs, :], values["factor_sd"]
            weights = np.linalg.solve(correlation[..., xs], correlation)
            for i, x in enumerate(xs):
                yield f"{labels[y]} ~ {labels[x]}", weights[..., i, y] * sd[..., y] / sd[..., x]
            yield f"{labels[y]} R²", (weights[..., y] * correlation[..., y]).sum(axis=-1)

    return derive(record, quantities, prob)


def groups(
    record: Record, covariate: str, at: Sequence[object] | None, others: Mapping[str, object], prob: float
) -> pd.DataFrame:
    spec, data = record.spec, record.spec.data
    item = find_covariate(data, covariate)
    at = list(default_values(item) if at is None else at)
    if not at or len(set(map(str, at))) < len(at):
        raise InputError(f"Give one or more different values of {covariate}, not {at}.")
    rows, (names, contrasts) = [covariate_row(data, {**others, covariate: value}) for value in at], contrasts_at(at)
    slopes = dict[str, tuple[int, np.ndarray]]()  # The mean that each is of, and its (value, term) steps.
    for other in moderated(data, item):
        steps = [unit_steps(data, other, {**others, covariate: value}) for value in at]
        for term, factor in product(other.terms, spec.means):
            if (spec.affected[factor.index] * (own := np.array([step[term] for step in steps]))).any():
                slopes[f"{factor.label} ~ {term}"] = factor.index, own

    def quantities(values: Variables) -> Labelled:
        for g, signs in enumerate(contrasts):
            means = values["factor_mean"] * signs.sum() + values["effect"] @ (signs @ rows)
            yield from ((f"{g} {factor.index}", means[..., factor.index]) for factor in spec.means)
            yield from ((f"{g} {x}", values["effect"][..., i, :] @ (signs @ own)) for x, (i, own) in slopes.items())

    index = pd.MultiIndex.from_product([names, [*coordinates(spec)["mean"], *slopes]], names=[covariate, "factor"])
    return derive(record, quantities, prob).set_axis(index)


def class_shares(
    fitted: Fitted, covariate: str, at: Sequence[object], others: Mapping[str, object], prob: float
) -> pd.DataFrame:
    """Each latent class's share `at` values of a covariate, and their differences, laid out as in `groups`."""
    mixture, membership, (names, contrasts) = fitted.mixture, fitted.membership, contrasts_at(at)
    design = mixture.design_at(np.array([covariate_row(mixture.data, {**others, covariate: value}) for value in at]))

    def shares(odds: np.ndarray) -> np.ndarray:
        return (softmax(log_odds(odds, design), axis=-2) @ contrasts.T).reshape(len(odds), -1)

    draws, numbers = shares(np.concatenate(membership.odds)), range(1, len(mixture.classes) + 1)
    index = pd.MultiIndex.from_product([numbers, names, [SHARE]], names=["class", covariate, "factor"])
    table = pd.DataFrame(describe(draws, prob), index).assign(p_positive=(draws > 0).mean(axis=0))
    return table if membership.point is None else table.assign(estimate=shares(membership.point[None])[0])


def profile(record: Record, outcome: str, knots: ArrayLike | None) -> pd.DataFrame:
    """See `Fit.profile`."""
    from bayes_pblsgm.inference.ml import profile_knot

    spec, knot = record.spec, find_knot(record.spec, outcome)
    if not knot and (own := spec.knots_of(outcome_index(spec, outcome))):
        raise InputError(f"Name a knot of {outcome}: {' or '.join(item.label for item in own)}.")
    if not (knot and record.estimate and record.method == "ml"):
        raise InputError("A profile needs an outcome with a knot, and a fit from fit_ml().")
    if knots is None:
        estimate, sd = summary_of(record).loc[knot.mean_row, ["estimate", "sd"]]
        low, high = knot.in_user_units(record.estimate.bounds[:, spec.knots.index(knot)])
        knots = np.unique(np.clip(estimate + sd * np.linspace(-6, 6, 25), low, high))
    with searching():
        return profile_knot(spec, record.priors, record.estimate.point, knot, checked_times(knots))


def find_covariate(data: GrowthData, name: str) -> Covariate:
    known = {item.name: item for item in data.covariates}
    if name not in known:
        raise InputError(f"Unknown covariate {name!r}. This fit has {list(known) or 'none'}.")
    return known[name]


def contrasts_at(values: Sequence[object]) -> tuple[list[str], np.ndarray]:
    """The name of each value and of each difference of two, and the (name, value) signs that make them."""
    each = dict(zip(map(str, values), np.eye(len(values)), strict=True))
    signs = [*each.items(), *((f"{b} - {a}", each[b] - each[a]) for a, b in combinations(each, 2))]
    return distinct(name for name, _ in signs), np.array([row for _, row in signs])


def default_values(covariate: Covariate) -> list[object]:
    """A covariate's levels, or its 10th and 90th percentiles, or its extremes if those are equal."""
    if covariate.levels:
        return list(covariate.levels)
    ends = np.quantile(covariate.values, [0.1, 0.9], method="nearest")
    if covariate.weights is not None:
        ends = np.quantile(covariate.values, [0.1, 0.9], method="inverted_cdf", weights=covariate.weights)
    if ends[0] == ends[1]:
        ends = np.array([covariate.values.min(), covariate.values.max()])
    return [int(value) if value.is_integer() else float(f"{value:.6g}") for value in ends]
