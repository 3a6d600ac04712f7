"""Save and load any fit. One with groups or classes keeps each part's parameters under ``parts/``."""

import os
import warnings
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from bayes_pblsgm.data.panel import GrowthData
from bayes_pblsgm.errors import FitWarning
from bayes_pblsgm.inference.result import Membership, OtherClasses, Search
from bayes_pblsgm.model.mixture import SHARABLE, Mixture, with_shared_frames
from bayes_pblsgm.model.model import Model
from bayes_pblsgm.model.options.known_groups import split_people
from bayes_pblsgm.model.priors.defaults import Priors
from bayes_pblsgm.results.fit import Fit
from bayes_pblsgm.results.fitted import Fitted
from bayes_pblsgm.results.idata import SAMPLE, data_groups, statistics_group
from bayes_pblsgm.results.pooling import pooled
from bayes_pblsgm.results.storage import saving
from bayes_pblsgm.results.storage.saved_model import (
    describe_data,
    describe_priors,
    require_known,
    restore_data,
    restore_priors,
)

_PARTS, _MEMBERSHIP = "parts", "membership"
_WITHOUT_ARVIZ = "bayes_pblsgm_without_arviz"
_ODDS = ("latent_class", "odds_term")


type _Stored = tuple[dict[str, Any], dict[str, xr.Dataset]]  # A description, and netCDF groups by their paths.
type _Restored = tuple[GrowthData, dict[str, Fitted], str | None]  # As `Fit` takes them.


def save(fit: Fit, path: str | os.PathLike[str], overwrite: bool) -> None:
    description, groups = _of_imputations(fit) if fit.data.copies else _of_groups(fit)
    try:
        idata, failure = fit.idata, None
    except Exception as error:  # The pointwise likelihood may not fit in memory, and loading does not need it.
        needed = {"/": xr.Dataset(attrs={_WITHOUT_ARVIZ: 1}), **data_groups(fit.data)}
        idata = xr.DataTree.from_dict(needed | ({"posterior": fit._lead.added} if fit._lead.added else {}))
        failure = repr(error)
    saving.write(description, groups, idata, path, overwrite)
    if failure:
        warnings.warn(
            f"The fit is saved, but without ArviZ's groups, which could not be computed: {failure}. "
            "The loaded fit tries again when its idata is used.",
            FitWarning,
            stacklevel=3,
        )


def _of_groups(fit: Fit) -> _Stored:
    description, groups = _stored(fit._lead_group)
    if fit.by:
        parts, groups = _as_parts([_stored(own) for own in fit._groups.values()])
        description = {"groups": {"by": fit.by, "parts": parts}}
    return {"data": describe_data(fit.data), **description}, groups


def _of_imputations(fit: Fit) -> _Stored:
    """Each one's whole fit is a part, with its data. They are pooled again when they are loaded."""
    stored = []
    for own in fit.imputations.values():
        description, groups = _of_groups(own)
        added = {"posterior": own._lead.added} if own._lead.added else {}
        stored.append((description, groups | data_groups(own.data) | added))
    parts, groups = _as_parts(stored)
    return {"imputations": {"name": fit.data.imputation, "labels": list(fit.imputations), "parts": parts}}, groups


def _as_parts(parts: list[_Stored]) -> tuple[list[dict[str, Any]], dict[str, xr.Dataset]]:
    groups = {f"{_PARTS}/{i}/{name}": group for i, (_, own) in enumerate(parts) for name, group in own.items()}
    return [description for description, _ in parts], groups


def _stored(fitted: Fitted) -> _Stored:
    records = [(saving.describe_record(x), saving.record_groups(x) | statistics_group(x)) for x in fitted.records]
    mixture, membership, search = fitted.mixture, fitted.membership, fitted.membership.search
    if not search:
        return records[0]
    parts, groups = _as_parts(records)
    classes = {
        "shared": mixture.shared,
        "predictors": mixture.predictors,
        "priors": describe_priors(fitted.model.joint),
        "chosen_priors": sorted(fitted.model.chosen),
        "search": search._asdict() | {"rivals": [rival._asdict() for rival in search.rivals]},
        "errors": membership.errors,
        "design_effects": membership.design_effects,
        "parts": parts,
    }
    dims = {
        "odds": (*SAMPLE, *_ODDS),
        "point": _ODDS,
        "probabilities": (_ODDS[0], "person"),
        "uncorrected": ("chain", "uncorrected_draw", *_ODDS),
        "prior_odds": ("prior_draw", *_ODDS),
    }
    values = {name: (own, x) for name, own in dims.items() if (x := getattr(membership, name)) is not None}
    labels = {
        _ODDS[0]: list(range(1, len(parts) + 1)),
        _ODDS[1]: ["", *mixture.terms],
        "person": list(mixture.data.ids),
    }
    return {"classes": classes}, groups | {_MEMBERSHIP: xr.Dataset(values, labels)}


def load(path: str | os.PathLike[str]) -> Fit:
    """Open a fit that `Fit.save` wrote, in this release or an earlier one.

    Examples
    --------
    >>> fit.save("fit.nc")
    >>> pb.load("fit.nc").summary().equals(fit.summary())
    True
    """
    with saving.opened(path) as (saved, tree):
        data, found, by = _restore_imputations(saved, tree) if "imputations" in saved else _restore_groups(saved, tree)
    idata = tree.drop_nodes([*saving.GROUPS, _PARTS, _MEMBERSHIP], errors="ignore")
    return Fit(data, found, by, None if _WITHOUT_ARVIZ in tree.attrs else idata)


def _restore_groups(saved: dict[str, Any], tree: Any) -> _Restored:
    require_known(saved, ("data", "model", "run", "choice", "groups", "classes"))
    data = restore_data(saved.pop("data"), tree)
    if not (groups := saved.get("groups")):
        return data, {"": _restore(saved, data, tree)}, None
    require_known(saved, ["groups"])
    require_known(groups, ("by", "parts"))
    own = enumerate(zip(split_people(data, by := groups["by"]).items(), groups["parts"], strict=True))
    return data, {label: _restore(part, people, tree[f"{_PARTS}/{i}"]) for i, ((label, people), part) in own}, by


def _restore_imputations(saved: dict[str, Any], tree: Any) -> _Restored:
    require_known(saved, ["imputations"])
    require_known(own := saved["imputations"], ("name", "labels", "parts"))
    parts = (_restore_groups(part, tree[f"{_PARTS}/{i}"]) for i, part in enumerate(own["parts"]))
    copies, fits, (by, *_) = zip(*parts, strict=True)
    data = replace(copies[0], copies=dict(zip(own["labels"], copies, strict=True)), imputation=own["name"])
    groups = split_people(data, by) if by else {"": data}
    return data, {label: pooled([fit[label] for fit in fits], people) for label, people in groups.items()}, by


def _restore(saved: dict[str, Any], data: GrowthData, tree: Any) -> Fitted:
    if not (classes := saved.get("classes")):
        return Fitted.alone(saving.restore_record(saved, data, tree))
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
    model = Model(mixture, by_class, restore_priors(classes["priors"]))
    model.chosen = frozenset(classes["chosen_priors"])

    arrays: dict[str, Any] = {"point": None} | {
        str(name): np.array(x) for name, x in tree[_MEMBERSHIP].data_vars.items()
    }
    require_known(arrays, Membership._fields)
    search = Search(**search | {"rivals": [OtherClasses(**rival) for rival in search["rivals"]]})
    membership = Membership(search=search, errors=classes["errors"], design_effects=classes["design_effects"], **arrays)
    return Fitted.of_records(model, parts, membership)
