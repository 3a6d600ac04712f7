"""Split people by the covariate `by` into known groups, each with a model of its own."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from bayes_pblsgm.data.files.table import label
from bayes_pblsgm.data.layout.covariates import find_level
from bayes_pblsgm.data.messages import listing, option
from bayes_pblsgm.data.panel import Covariate, GrowthData
from bayes_pblsgm.data.validate.checks import find_collinear, is_constant
from bayes_pblsgm.errors import InputError

MOST_GROUPS = 8


def grouping(data: GrowthData, by: object) -> Covariate:
    """The covariate `by`, with a level for each group."""
    known = {item.name: item for item in data.covariates}
    if not isinstance(by, str) or by not in known:
        raise InputError(
            f"by names one of the data's covariates ({listing(known) or 'there are none'}), so it cannot be {by!r}. "
            f"Read the groups' column with {option('covariates')}."
        )
    if any(by == item.average for item in data.time_varying):
        raise InputError(f"{by} is a part of a time-varying covariate, so it cannot also divide people into groups.")
    for product in (item for item in data.interactions if by in item.parts):
        raise InputError(
            f"Each group of {by} has its own effects already, so leave out the interaction {product.name}."
        )
    item = known[by]
    if any(
        not np.array_equal(x.values, item.values)
        for own in data.copies.values()
        for x in own.covariates
        if x.name == by
    ):
        raise InputError(
            f"{by} is itself imputed, so its groups hold other people in each copy. Leave it as a covariate."
        )
    if not item.levels:
        numbers, positions = np.unique(item.values, return_inverse=True)
        item = Covariate(by, positions, tuple(map(label, numbers)))
    if len(item.levels) > MOST_GROUPS:
        raise InputError(
            f"{by} has {len(item.levels):,} values, and at most {MOST_GROUPS} groups can each have their own model. "
            "Merge some, or leave it as a covariate."
        )
    return item


def members_of(data: GrowthData, by: str, people: np.ndarray) -> GrowthData:
    """The data of these people without `by`. Other covariates keep their centres, so that groups' means compare."""

    def without_by(own: GrowthData) -> GrowthData:
        return replace(own, covariates=tuple(x for x in own.held_still().covariates if x.name != by), notes=())

    return data.each_copy(without_by).take(people)


def split_people(data: GrowthData, by: str) -> dict[str, GrowthData]:
    item = grouping(data, by)
    return {level: members_of(data, by, np.flatnonzero(item.values == i)) for i, level in enumerate(item.levels)}


def places_by_group(data: GrowthData, by: str, levels: Sequence[str]) -> dict[str, np.ndarray]:
    """Level -> the indices of its people in `data`, which may be new people. Levels without people are left out."""
    item = next(covariate for covariate in data.covariates if covariate.name == by)
    distinct, kinds = np.unique(item.values, return_inverse=True)
    found = distinct if item.levels else np.array([find_level(by, tuple(levels), value) for value in distinct])
    return {levels[i]: np.flatnonzero(found[kinds] == i) for i in np.unique(found)}


def per_group(groups: Covariate, **values: object) -> list[dict[str, Any]]:
    """Split keyword `values` into one set for each known group. Each is None, or a mapping by group."""
    found: list[dict[str, Any]] = [{} for _ in groups.levels]
    for name, value in values.items():
        own = {label(key): item for key, item in value.items()} if isinstance(value, Mapping) else {}
        if value is not None and set(own) != set(groups.levels):
            raise InputError(f"{name} must map each group of {groups.name}, {list(groups.levels)}, to its own.")
        for level, arguments in zip(groups.levels, found, strict=True):
            arguments[name] = own.get(level)
    return found


def require_variety(group: GrowthData) -> None:
    """Refuse a known group with constant outcomes, constant or collinear covariates, or a single cluster."""
    for k, outcome in enumerate(group.outcomes):
        if not len(values := group.values[..., k][group.observed[..., k]]) or is_constant(values):
            raise InputError(f"{outcome} has no values that differ. Leave out that outcome, or these people.")
    design = group.design
    constant = [term for term, column in zip(group.terms, design.T, strict=True) if is_constant(column)]
    if related := constant or [group.terms[i] for i in (find_collinear(design) if group.terms else ())]:
        raise InputError(
            f"{listing(related)} cannot have an effect, being {'the same for everybody' if constant else 'collinear'}. "
            "Leave that out, or merge its levels."
        )
    if group.sampling and group.sampling.n_clusters < 2:
        raise InputError(
            f"Everybody is in one cluster, so nothing shows how clusters differ. Drop {option('cluster')}."
        )
