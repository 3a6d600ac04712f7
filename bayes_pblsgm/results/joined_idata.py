"""Fits with groups or classes as the DataTree that ArviZ takes. A parameter that a part lacks is NaN there."""

from collections.abc import Mapping, Sequence

import numpy as np
import xarray as xr

from bayes_pblsgm.data.panel import GrowthData
from bayes_pblsgm.model.frames import to_original
from bayes_pblsgm.model.mixture import ODDS_RATIO, SHARE, Mixture, average_shares
from bayes_pblsgm.model.prior_draws import draw_class_prior
from bayes_pblsgm.model.spec import Parameters
from bayes_pblsgm.results import class_people, idata
from bayes_pblsgm.results.class_record import ClassRecord
from bayes_pblsgm.results.idata import CELLS, SAMPLE
from bayes_pblsgm.threads import single_threaded_blas

CLASS, GROUP = "latent_class", "group"


def _side_by_side(parts: Sequence[xr.Dataset], dim: str, labels: Sequence[object]) -> xr.Dataset:
    """With as many draws as the shortest has."""
    every = {
        str(x): list(dict.fromkeys(y for part in parts if x in part.dims for y in part[x].values.tolist()))
        for part in parts
        for x in part.dims
    }
    every["draw"] = min((part["draw"].values.tolist() for part in parts), key=len)
    aligned = [part.reindex({x: every[str(x)] for x in part.dims}) for part in parts]
    joined = xr.concat(aligned, xr.DataArray(list(labels), dims=dim), data_vars="all", coords="minimal", join="exact")
    return joined.transpose(*SAMPLE, dim, ...)


def join_groups(data: GrowthData, parts: Mapping[str, xr.Dataset]) -> xr.Dataset:
    """Values by person come in the order of `data`, and all else gets a dimension for the groups."""
    own = list(parts.values())
    if "person" not in own[0].dims:
        return _side_by_side(own, GROUP, list(parts))
    draws = min((part["draw"] for part in own), key=len)
    cut = [part.isel(draw=slice(len(draws))).assign_coords(draw=draws) for part in own]
    return xr.concat(cut, "person", data_vars="all", coords="minimal", join="exact").sel(person=list(data.ids))


def group_datatree(data: GrowthData, parts: Mapping[str, xr.DataTree]) -> xr.DataTree:
    groups = idata.data_groups(data)
    for name in ("posterior", "sample_stats", "log_likelihood", "log_prior"):
        if all(name in tree.children for tree in parts.values()):
            groups[name] = join_groups(data, {label: tree[name].to_dataset() for label, tree in parts.items()})
    return xr.DataTree.from_dict(groups)


def _parameters(mixture: Mixture, own: Sequence[xr.Dataset], odds: np.ndarray) -> xr.Dataset:
    joined = _side_by_side(own, CLASS, range(1, len(own) + 1))
    joined[SHARE] = (*SAMPLE, CLASS), average_shares(odds, mixture.design(), mixture.data.weights)
    if mixture.terms:
        with np.errstate(over="ignore"):
            joined[ODDS_RATIO] = (*SAMPLE, CLASS, "predictor"), np.exp(odds[..., 1:] / mixture.term_scale)
        joined["predictor"] = mixture.terms
    return joined


def class_datatree(record: ClassRecord) -> xr.DataTree:
    mixture, lead, odds = record.mixture, record.parts[0], record.membership.odds
    spec, own = mixture.classes[0], [idata.parameter_group(x.spec, x.draws, x.original) for x in record.parts]
    groups = {"posterior": _parameters(mixture, own, odds), **idata.data_groups(mixture.data)}
    if not lead.sampled:
        groups["posterior"].attrs["note"] = idata.APPROXIMATE
        return xr.DataTree.from_dict(groups)
    groups["sample_stats"] = idata.dataset(spec, {name: (SAMPLE, x) for name, x in lead.statistics.items()})
    if not mixture.data.sampling:  # Under a design, ArviZ would make a wrong LOO of it.
        with single_threaded_blas():
            densities = class_people.at_each_draw(mixture, *record.thin(odds.size), joint=True) + spec.log_jacobian
        groups["log_likelihood"] = idata.dataset(
            spec, {"y": ((*SAMPLE, "person"), densities.reshape(*odds.shape[:2], -1))}
        )
    if not mixture.shared:  # Each class's terms would count what is shared again.
        of_odds = [[record.priors.of_odds(draw[1:])[0] for draw in chain] for chain in odds]
        own = [idata.log_prior_group(part) for part in record.parts]
        groups["log_prior"] = _side_by_side(own, CLASS, range(1, len(own) + 1)).assign(membership=(SAMPLE, of_odds))
    return xr.DataTree.from_dict(groups)


def requested_of_classes(record: ClassRecord, group: str, count: int | None, seed: int) -> xr.Dataset:
    """As `idata.requested_group`."""
    mixture, rng = record.mixture, np.random.default_rng(seed)
    kept = idata.requested_draws(record.parts[0], mixture.data, group, count)
    draws: list[Parameters]
    if group == "posterior_predictive":
        draws, odds = [part.draws.take(np.s_[:, kept]) for part in record.parts], record.membership.odds[:, kept]
    else:
        draws, odds = draw_class_prior(record.priors, len(kept), rng)
        draws, odds = [own.take(None) for own in draws], odds[None]
    if group == "prior":
        pairs = zip(mixture.classes, draws, strict=True)
        return _parameters(mixture, [idata.parameter_group(x, y, to_original(x, y)) for x, y in pairs], odds)
    values = class_people.new_people(mixture, [own.flatten() for own in draws], np.concatenate(odds), mixture.data, rng)
    values = values.reshape(*odds.shape[:2], *values.shape[1:])
    return idata.dataset(mixture.classes[0], {"y": (SAMPLE + CELLS, values)}).assign_coords(draw=kept)
