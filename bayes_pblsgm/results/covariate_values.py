"""The covariate values that users ask about, coded like the data that a model was fitted to."""

from collections.abc import Callable, Mapping

import numpy as np

from bayes_pblsgm.data.arguments import as_list, by_variable
from bayes_pblsgm.data.layout.covariates import find_level
from bayes_pblsgm.data.messages import listed, listing, option
from bayes_pblsgm.data.names import find_column
from bayes_pblsgm.data.panel import Covariate, GrowthData, TimeVarying
from bayes_pblsgm.errors import InputError


def covariate_row(like: GrowthData, values: Mapping[str, object]) -> np.ndarray:
    """(term,) design row at these covariate values, with the rest at their averages and reference levels.

    Products are computed from their parts.
    """
    names = [covariate.name for covariate in like.covariates]
    chosen = {}
    for name, value in values.items():
        known = find_column(names, name)
        if find_column([item.name for item in like.time_varying], name):
            raise InputError(f"{name!r} varies over time, so predict takes its path in time_varying=.")
        for item in (item for item in like.interactions if known is None and item.name == name):
            raise InputError(f"{name} is computed from its parts. Give values of {listed(list(item.parts))}.")
        if known is None:
            raise InputError(f"There is no covariate {name!r}. The model has: {listing(names, 30) or 'none'}.")
        chosen[known] = value
    parts = [
        covariate.columns(np.array([_code(covariate, chosen[covariate.name])]))
        if covariate.name in chosen
        else np.zeros((1, len(covariate.terms)))
        for covariate in like.covariates
    ]
    return like.design_from(parts, 1)[0]


def moderated(data: GrowthData, covariate: Covariate) -> list[Covariate]:
    """The covariates whose effects depend on this one."""
    partners = {name for item in data.interactions if covariate.name in item.parts for name in item.parts}
    return [item for item in data.covariates if item.name in partners and item is not covariate]


def unit_steps(like: GrowthData, item: Covariate, values: Mapping[str, object]) -> dict[str, np.ndarray]:
    """By term of one covariate, what a unit of it adds to the design where the others have these `values`."""
    others = {name: value for name, value in values.items() if not find_column([item.name], name)}
    start, *ends = item.levels or (item.average, item.average + 1)
    rows = [covariate_row(like, others | {item.name: value}) for value in (start, *ends)]
    return {term: row - rows[0] for term, row in zip(item.terms, rows[1:], strict=True)}


def path_design(
    like: GrowthData, paths: Mapping[str, object], n_times: int, baselines: Callable[[TimeVarying], np.ndarray]
) -> np.ndarray:
    """(person or 1, time, time term) design of these `paths`, with any other covariate at its baseline.

    A path is one value, or one for each time. `baselines` are as `GrowthData.baselines` gives them.
    """
    if not like.time_varying and paths:
        raise InputError(f"This model has no time-varying covariates. Name them with {option('time_varying')}.")
    chosen, parts = by_variable("time_varying", paths, [item.name for item in like.time_varying]), []
    for item in like.time_varying:
        path = [_code(item, value) for value in as_list(chosen.get(item.name))]
        if item.name in chosen and len(path) not in (1, n_times):
            raise InputError(f"Give {item.name!r} one value, or one for each of the {n_times} times, not {len(path)}.")
        parts.append(item.coded(np.array([path]), baselines(item)) if path else np.zeros((1, 1, len(item.terms))))
    shape = (max((len(part) for part in parts), default=1), n_times)
    return np.concatenate([np.broadcast_to(x, (*shape, x.shape[2])) for x in (np.empty((1, 1, 0)), *parts)], axis=2)


def _code(covariate: Covariate | TimeVarying, value: object) -> float:
    """A number as it is, and a level as its position."""
    if covariate.levels:
        return find_level(covariate.name, covariate.levels, value)
    try:
        number = float(value)  # type: ignore[arg-type]
    except (TypeError, ValueError):
        number = np.nan
    if not np.isfinite(number):
        raise InputError(f"The covariate {covariate.name!r} takes one finite number, not {value!r}.")
    return number
