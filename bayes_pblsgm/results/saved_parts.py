"""Save and load any fit. One with groups or classes keeps each part's parameters under ``parts/``."""

import os
import warnings
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from bayes_pblsgm.data.panel import GrowthData
from bayes_pblsgm.errors import FitWarning
from bayes_pblsgm.inference.membership import Membership, OtherClasses, Search
from bayes_pblsgm.model.class_priors import ClassPriors
from bayes_pblsgm.model.known_groups import grouping, split_people
from bayes_pblsgm.model.mixture import SHARABLE, Mixture, with_shared_frames
from bayes_pblsgm.model.priors import Priors
from bayes_pblsgm.results import saving
from bayes_pblsgm.results.answers import Answers, record_of
from bayes_pblsgm.results.class_answers import classes_of
from bayes_pblsgm.results.class_record import ClassRecord, with_shares
from bayes_pblsgm.results.idata import SAMPLE, data_groups, dataset
from bayes_pblsgm.results.record import Record
from bayes_pblsgm.results.saved_model import describe_data, describe_priors, require_known, restore_data, restore_priors

_PARTS, _MEMBERSHIP = "parts", "membership"
_WITHOUT_ARVIZ = "bayes_pblsgm_without_arviz"
_ODDS = ("latent_class", "odds_term")


class GroupRecords(NamedTuple):
    """What a fit with known groups is made from."""

    data: GrowthData
    by: str
    parts: dict[str, Record | ClassRecord]


def write(fit: Answers, path: str | os.PathLike[str], overwrite: bool) -> None:
    description, groups = _take_apart(fit)
    try:
        idata, failure = fit.idata, None
    except Exception as error:  # The pointwise likelihood may not fit in memory, and loading does not need it.
        idata, failure = _needed_to_load(fit), repr(error)
    saving.write({"data": describe_data(fit.data), **description}, groups, idata, path, overwrite)
    if failure:
        warnings.warn(
            f"The fit is saved whole, but without ArviZ's groups, which could not be computed: {failure}. "
            "The loaded fit tries again when its idata is used.",
            FitWarning,
            stacklevel=3,
        )


def _needed_to_load(fit: Answers) -> xr.DataTree:
    """The part of `idata` that `read` takes the fit from."""
    groups = {"/": xr.Dataset(attrs={_WITHOUT_ARVIZ: 1}), **data_groups(fit.data)}
    if not (classes_of(fit) or fit.by):
        record = record_of(fit)
        groups |= _statistics(record) | ({"posterior": record.added} if record.added else {})
    return xr.DataTree.from_dict(groups)


def _statistics(record: Record) -> dict[str, xr.Dataset]:
    variables = {name: (SAMPLE, values) for name, values in record.statistics.items()}
    return {"sample_stats": dataset(record.spec, dict(variables))} if variables else {}


def _take_apart(fit: Answers) -> tuple[dict[str, Any], dict[str, xr.Dataset]]:
    """Its description, and its groups by their paths."""
    record = classes_of(fit)
    if not (record or fit.by):
        return saving.describe_record(record_of(fit)), saving.record_groups(record_of(fit))
    labels = record.mixture.labels if record else grouping(fit.data, fit.by).levels
    parts, groups = [], dict[str, xr.Dataset]()
    for i, part in enumerate(map(fit.part, labels)):
        description, own = _take_apart(part)
        if "run" in description:
            own |= _statistics(record_of(part))
        parts.append(description)
        groups |= {f"{_PARTS}/{i}/{name}": group for name, group in own.items()}
    if not record:
        return {"groups": {"by": fit.by, "parts": parts}}, groups
    return {"classes": _describe_classes(record) | {"parts": parts}}, groups | {_MEMBERSHIP: _membership(record)}


def _describe_classes(record: ClassRecord) -> dict[str, Any]:
    mixture, membership, search = record.mixture, record.membership, record.membership.search
    return {
        "shared": mixture.shared,
        "predictors": mixture.predictors,
        "priors": describe_priors(record.priors.joint),
        "chosen_priors": sorted(record.priors.chosen & set(record.priors.joint)),
        "search": search._asdict() | {"rivals": [rival._asdict() for rival in search.rivals]},
        "errors": membership.errors,
        "design_effects": membership.design_effects,
    }


def _membership(record: ClassRecord) -> xr.Dataset:
    dims = {
        "odds": (*SAMPLE, *_ODDS),
        "point": _ODDS,
        "probabilities": (_ODDS[0], "person"),
        "uncorrected": ("chain", "uncorrected_draw", *_ODDS),
    }
    values = {name: (own, x) for name, own in dims.items() if (x := getattr(record.membership, name)) is not None}
    labels = [range(1, len(record.parts) + 1), ["", *record.mixture.terms]]
    return xr.Dataset(
        values, {**dict(zip(_ODDS, map(list, labels), strict=True)), "person": list(record.mixture.data.ids)}
    )


def read(path: str | os.PathLike[str]) -> tuple[Record | ClassRecord | GroupRecords, xr.DataTree | None]:
    with saving.opened(path) as (saved, tree):
        require_known(saved, ("data", "model", "run", "choice", "groups", "classes"))
        data = restore_data(saved.pop("data"), tree)
        if groups := saved.get("groups"):
            require_known(saved, ["groups"])
            require_known(groups, ("by", "parts"))
            own = enumerate(zip(split_people(data, groups["by"]).items(), groups["parts"], strict=True))
            parts = {label: _restore(x, people, tree[f"{_PARTS}/{i}"]) for i, ((label, people), x) in own}
        found = GroupRecords(data, groups["by"], parts) if groups else _restore(saved, data, tree)
    if _WITHOUT_ARVIZ in tree.attrs:
        return found, None
    return found, tree.drop_nodes([*saving.GROUPS, _PARTS, _MEMBERSHIP], errors="ignore")


def _restore(saved: dict[str, Any], data: GrowthData, tree: Any) -> Record | ClassRecord:
    if not (classes := saved.get("classes")):
        return saving.restore_record(saved, data, tree)
    require_known(saved, ["classes"])
    require_known(
        classes, ("shared", "predictors", "priors", "chosen_priors", "search", "errors", "design_effects", "parts")
    )
    require_known(classes["shared"], SHARABLE)
    require_known(search := classes["search"], Search._fields)
    parts = [saving.restore_record(own, data, tree[f"{_PARTS}/{i}"]) for i, own in enumerate(classes["parts"])]
    specs = tuple(part.spec for part in parts)
    mixture = with_shared_frames(Mixture(specs, tuple(classes["shared"]), tuple(classes["predictors"])))
    by_class = [Priors(spec, part.priors) for spec, part in zip(mixture.classes, parts, strict=True)]
    for own, part in zip(by_class, parts, strict=True):
        own.chosen = part.priors.chosen
    priors = ClassPriors(mixture, by_class, restore_priors(classes["priors"]))
    priors.chosen -= set(priors.joint) - set(classes["chosen_priors"])

    arrays: dict[str, Any] = {"point": None} | {
        str(name): np.array(x) for name, x in tree[_MEMBERSHIP].data_vars.items()
    }
    require_known(arrays, Membership._fields)
    search = Search(**search | {"rivals": [OtherClasses(**rival) for rival in search["rivals"]]})
    membership = Membership(search=search, errors=classes["errors"], design_effects=classes["design_effects"], **arrays)
    pairs = zip(parts, mixture.of_members(membership.probabilities), by_class, strict=True)
    return with_shares(priors, membership, [replace(part, spec=spec, priors=own) for part, spec, own in pairs])
