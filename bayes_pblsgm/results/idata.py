"""A fit as the DataTree that ArviZ takes. Known groups and latent classes are dimensions in it."""

import warnings
from collections.abc import Collection, Mapping, Sequence

import numpy as np
import xarray as xr

from bayes_pblsgm.data.panel import SIDES, GrowthData
from bayes_pblsgm.data.sampling import Sampling
from bayes_pblsgm.errors import FitWarning, InputError
from bayes_pblsgm.model.frames import to_original, to_reparameterised
from bayes_pblsgm.model.mixture import ODDS_RATIO, SHARE, Mixture, MixtureParameters, average_shares
from bayes_pblsgm.model.rows import DIMS, coordinates
from bayes_pblsgm.model.simulation import new_people
from bayes_pblsgm.model.spec import Spec, evenly_spaced
from bayes_pblsgm.results.fitted import Fitted
from bayes_pblsgm.results.people_tables import at_each_draw
from bayes_pblsgm.results.prior import log_prior, prior_draws
from bayes_pblsgm.results.record import Record
from bayes_pblsgm.threads import single_threaded_blas

SAMPLE, CELLS = ("chain", "draw"), ("person", "occasion", "outcome")
CLASS, GROUP, CLUSTER = "latent_class", "group", "cluster"
ON_REQUEST = ("prior", "prior_predictive", "posterior_predictive")
_DRAWS, _MOST_BYTES = 200, 1e9


def dataset(spec: Spec, variables: dict[str, tuple[tuple[str, ...], np.ndarray]]) -> xr.Dataset:
    """A Dataset with labels on the dimensions that have them, and numbers on chains, draws and occasions."""
    return _labelled(variables, coordinates(spec) | {"person": list(spec.data.ids)})


def _labelled(variables: dict[str, tuple[tuple[str, ...], np.ndarray]], labels: dict[str, list[str]]) -> xr.Dataset:
    result = xr.Dataset(variables)
    numbered = {dim: np.arange(size) for dim, size in result.sizes.items() if dim in (*SAMPLE, "occasion")}
    return result.assign_coords(numbered | {dim: labels[dim] for dim in labels if dim in result.dims})


def _by_draw(spec: Spec, values: Mapping[str, np.ndarray]) -> xr.Dataset:
    return dataset(spec, {name: (SAMPLE, own) for name, own in values.items()})


def _side_by_side(
    parts: Sequence[xr.Dataset], dim: str, labels: Sequence[object], once: Collection[str] = ()
) -> xr.Dataset:
    """Stack `parts` along `dim`, cut to the fewest draws, with NaN for what one lacks. Those in `once` are shared."""
    if len(parts) == 1:
        return parts[0]
    every = {
        str(x): list(dict.fromkeys(y for part in parts if x in part.dims for y in part[x].values.tolist()))
        for part in parts
        for x in part.dims
    }
    every["draw"] = min((part["draw"].values.tolist() for part in parts), key=len)
    aligned = [part.drop_vars(once, errors="ignore").reindex({x: every[str(x)] for x in part.dims}) for part in parts]
    joined = xr.concat(aligned, xr.DataArray(list(labels), dims=dim), data_vars="all", coords="minimal", join="exact")
    return joined.transpose(*SAMPLE, dim, ...).assign({name: parts[0][name] for name in once if name in parts[0]})


def _parameter_group(mixture: Mixture, specs: Sequence[Spec], draws: MixtureParameters) -> xr.Dataset:
    """The parameters' draws as a Dataset. `specs` has each class's model, with the people whom it describes."""
    parts = []
    for spec, own in zip(specs, draws.classes, strict=True):
        values = to_original(spec, own) | to_reparameterised(spec, own)
        parts.append(
            dataset(spec, {name: (SAMPLE + dims, values[name]) for name, dims in DIMS.items() if name in values})
        )
    joined = _side_by_side(parts, CLASS, range(1, len(parts) + 1))
    if mixture.has_classes:
        joined[SHARE] = (*SAMPLE, CLASS), average_shares(draws.odds, mixture.design(), mixture.data.weights)
    if mixture.terms:
        with np.errstate(over="ignore"):
            joined[ODDS_RATIO] = (*SAMPLE, CLASS, "predictor"), np.exp(draws.odds[..., 1:] / mixture.term_scale)
        joined["predictor"] = mixture.terms
    return joined


def _log_prior_group(fitted: Fitted) -> xr.Dataset:
    """The log prior by class, or as a whole if classes share parameters, which would be counted more than once."""
    whole = _by_draw(fitted.lead.spec, log_prior(fitted))
    if fitted.mixture.shared or fitted.lead.spec.links or not fitted.mixture.has_classes:
        return whole
    parts = [_by_draw(record.spec, log_prior(Fitted.alone(record))) for record in fitted.records]
    return _side_by_side(parts, CLASS, range(1, len(parts) + 1), ["added"]).assign(membership=whole["membership"])


def data_groups(data: GrowthData) -> dict[str, xr.Dataset]:
    labels = {"person": list(data.ids), "outcome": list(data.outcomes)}
    groups = {
        "observed_data": _labelled({"y": (CELLS, data.values)}, labels),
        "constant_data": _labelled({"time": (CELLS, data.times)}, labels),
    }
    if data.covariates:
        values = np.column_stack([covariate.values for covariate in data.covariates])
        groups["constant_data"]["covariates"] = (("person", "covariate"), values)
        groups["constant_data"]["covariate"] = [covariate.name for covariate in data.covariates]
    if data.time_varying:
        values = np.stack([item.values for item in data.time_varying], axis=-1)
        groups["constant_data"]["time_varying"] = ((*CELLS[:2], "time_covariate"), values)
        groups["constant_data"]["time_covariate"] = [item.name for item in data.time_varying]
    if data.value_limits is not None:
        for name, limits in zip(SIDES, data.bounds, strict=True):
            groups["constant_data"][name] = (CELLS, limits)
    if data.distal:
        groups["constant_data"]["distal_value"] = (
            ("person", "distal"),
            np.column_stack([x.values for x in data.distal]),
        )
        groups["constant_data"]["distal"] = [item.name for item in data.distal]
    if data.event:
        for name, values in zip(("event_time", "event_happened", "entry_time"), data.event[1:4], strict=True):
            groups["constant_data"][name] = ("person", values)
    if data.sampling:
        groups["constant_data"]["weight"] = ("person", data.sampling.given)
        groups["constant_data"]["cluster"] = ("person", data.sampling.clusters)
    if data.clusters:
        groups["constant_data"]["cluster_number"] = ("person", data.clusters.members)
    return groups


def statistics_group(record: Record) -> dict[str, xr.Dataset]:
    return {"sample_stats": _by_draw(record.spec, record.statistics)} if record.statistics else {}


def _groups_of(fitted: Fitted) -> dict[str, xr.Dataset]:
    """ArviZ's groups for one known group, without those that hold the data."""
    mixture, lead, spec = fitted.mixture, fitted.lead, fitted.mixture.classes[0]
    groups = {
        "posterior": _parameter_group(mixture, [record.spec for record in fitted.records], fitted.draws),
        **statistics_group(lead),
    }
    if lead.added:
        groups["posterior"] = groups["posterior"].merge(lead.added, join="exact", compat="no_conflicts")
    if not lead.sampled:
        groups["posterior"].attrs["note"] = "Draws from the normal approximation at the mode."
        return groups
    if not (mixture.data.sampling or fitted.copies):  # With a design or imputations, ArviZ's LOO would be wrong.
        if (densities := lead.densities) is None:
            with single_threaded_blas():
                densities = at_each_draw(mixture, fitted.draws.flatten(), joint=True)
        by_chain = (densities + spec.log_jacobian).reshape(*fitted.membership.odds.shape[:2], -1)
        groups["log_likelihood"] = dataset(spec, {"y": ((*SAMPLE, "person"), by_chain)})
        if clusters := mixture.data.clusters:
            groups["log_likelihood"] = by_cluster(groups["log_likelihood"], mixture.data.ids, clusters)
    return groups | {"log_prior": _log_prior_group(fitted)}


def by_cluster(log_likelihood: xr.Dataset, ids: Sequence[str], clusters: Sampling) -> xr.Dataset:
    """People's terms, summed over the `clusters` that those with these `ids` are in."""
    totals = clusters.totals(log_likelihood["y"].sel(person=list(ids)).transpose(*SAMPLE, "person").values)
    summed = _labelled({"y": ((*SAMPLE, CLUSTER), totals)}, {CLUSTER: clusters.labels})
    return summed.assign_attrs(note="One term for each cluster, so LOO leaves out a whole cluster at a time.")


def join_groups(data: GrowthData, parts: Mapping[str, xr.Dataset], once: Collection[str] = ()) -> xr.Dataset:
    """Join the known groups' Datasets: along the people or clusters of `data`, or else along a new group dimension."""
    own = list(parts.values())
    units = {"person": list(data.ids)} | ({CLUSTER: data.clusters.labels} if data.clusters else {})
    if len(own) == 1 or not (unit := next((dim for dim in units if dim in own[0].dims), None)):
        return _side_by_side(own, GROUP, list(parts), once)
    draws = min((part["draw"] for part in own), key=len)
    cut = [part.isel(draw=slice(len(draws))).assign_coords(draw=draws) for part in own]
    return xr.concat(cut, unit, data_vars="all", coords="minimal", join="exact").sel({unit: units[unit]})


def to_datatree(data: GrowthData, groups: Mapping[str, Fitted]) -> xr.DataTree:
    """The DataTree of a whole fit. `groups` has each known group's fit by label, or the only one."""
    parts, added = {label: _groups_of(own) for label, own in groups.items()}, next(iter(groups.values())).lead.added
    once = ["added", *map(str, added.data_vars if added else ())]
    names = [name for name in next(iter(parts.values())) if all(name in own for own in parts.values())]
    joined = {name: join_groups(data, {label: own[name] for label, own in parts.items()}, once) for name in names}
    return xr.DataTree.from_dict({"posterior": joined["posterior"], **data_groups(data), **joined})


def _default_count(record: Record, data: GrowthData, group: str) -> int:
    """The default number of draws. ArviZ pairs posterior predictive draws with the log likelihood, so it needs all."""
    every = record.draws.chol[..., 0, 0].size
    if group != "posterior_predictive" or not record.sampled:
        return _DRAWS
    if (size := 8 * every * data.values.size) <= _MOST_BYTES:
        return every
    warnings.warn(
        f"posterior_predictive has {_DRAWS} draws, since all would take {size / 1e9:.1f} GB. "
        f"az.loo_pit needs them all: pass draws={every}.",
        FitWarning,
        stacklevel=4,
    )
    return _DRAWS


def requested_group(fitted: Fitted, group: str, count: int | None, seed: int) -> xr.Dataset:
    """One of `ON_REQUEST`, with `count` draws. Predictive data are new people at the sample's own times."""
    if group not in ON_REQUEST:
        raise InputError(f"Unknown group {group!r}. Choose from {', '.join(ON_REQUEST)}.")
    mixture, rng, (chains, length) = fitted.mixture, np.random.default_rng(seed), fitted.membership.odds.shape[:2]
    count = count or _default_count(fitted.lead, mixture.data, group)
    if group == "posterior_predictive":
        draws = fitted.draws.take(np.s_[:, (kept := evenly_spaced(length, -(-count // chains)))])
    else:
        draws, kept = prior_draws(fitted, count, rng).take(None), np.arange(count)
    if group == "prior":
        return _parameter_group(mixture, mixture.classes, draws)
    values = new_people(mixture, draws.flatten(), mixture.data, rng)
    values = values.reshape(*draws.odds.shape[:2], *values.shape[1:])
    return dataset(mixture.classes[0], {"y": (SAMPLE + CELLS, values)}).assign_coords(draw=kept)
