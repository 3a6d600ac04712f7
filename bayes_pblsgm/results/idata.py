"""A fit as the DataTree that ArviZ takes."""

import warnings

import numpy as np
import xarray as xr

from bayes_pblsgm.data.panel import GrowthData
from bayes_pblsgm.errors import FitWarning, InputError
from bayes_pblsgm.likelihood.exact import POINTWISE
from bayes_pblsgm.model.frames import to_original, to_reparameterised
from bayes_pblsgm.model.rows import DIMS, coordinates
from bayes_pblsgm.model.spec import Parameters, Spec
from bayes_pblsgm.results.individuals import new_people
from bayes_pblsgm.results.prior import log_prior, prior_draws
from bayes_pblsgm.results.record import Record
from bayes_pblsgm.threads import single_threaded_blas, thread_map

SAMPLE, CELLS = ("chain", "draw"), ("person", "occasion", "outcome")
ON_REQUEST = ("prior", "prior_predictive", "posterior_predictive")
APPROXIMATE = "Draws from the normal approximation at the mode."
_DRAWS, _MOST_BYTES = 200, 1e9


def dataset(spec: Spec, variables: dict[str, tuple[tuple[str, ...], np.ndarray]]) -> xr.Dataset:
    """With labels on the dimensions that have them, and numbers on chains, draws and occasions."""
    return _labelled(variables, coordinates(spec) | {"person": list(spec.data.ids)})


def _labelled(variables: dict[str, tuple[tuple[str, ...], np.ndarray]], labels: dict[str, list[str]]) -> xr.Dataset:
    result = xr.Dataset(variables)
    numbered = {dim: np.arange(size) for dim, size in result.sizes.items() if dim in (*SAMPLE, "occasion")}
    return result.assign_coords(numbered | {dim: labels[dim] for dim in labels if dim in result.dims})


def parameter_group(spec: Spec, draws: Parameters, original: dict[str, np.ndarray]) -> xr.Dataset:
    values = original | to_reparameterised(spec, draws)
    return dataset(spec, {name: (SAMPLE + dims, values[name]) for name, dims in DIMS.items() if name in values})


def pointwise_log_likelihood(record: Record) -> np.ndarray:
    """(chain, draw, person) in the user's units, with all of a person's growth factors integrated out."""
    spec, draws, guide = record.spec, record.draws.flatten(), record.draws.thin(8)
    likelihood = spec.likelihood(nodes=POINTWISE)
    result = np.empty((len(draws.chol), spec.data.n_people))

    def fill(rows: np.ndarray) -> None:
        for i in rows:
            result[i] = likelihood.by_person(draws.location[i], draws.chol[i]) + spec.log_jacobian

    with single_threaded_blas():
        likelihood.adapt(guide.location, guide.chol)
        thread_map(fill, np.array_split(np.arange(len(result)), 100))
    return result.reshape(*record.draws.chol.shape[:2], -1)


def log_prior_group(record: Record) -> xr.Dataset:
    densities = log_prior(record)
    return dataset(record.spec, {name: (SAMPLE, values) for name, values in densities.items()})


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
    if data.sampling:
        groups["constant_data"]["weight"] = ("person", data.sampling.given)
        groups["constant_data"]["cluster"] = ("person", data.sampling.clusters)
    return groups


def to_datatree(record: Record) -> xr.DataTree:
    spec, data = record.spec, record.spec.data
    groups = {"posterior": parameter_group(spec, record.draws, record.original), **data_groups(data)}
    if record.added:
        groups["posterior"] = groups["posterior"].merge(record.added, join="exact", compat="no_conflicts")
    if record.statistics:
        groups["sample_stats"] = dataset(spec, {name: (SAMPLE, x) for name, x in record.statistics.items()})
    if record.sampled:
        if not data.sampling:  # Under a design, ArviZ would make a wrong LOO of it.
            groups["log_likelihood"] = dataset(spec, {"y": ((*SAMPLE, "person"), pointwise_log_likelihood(record))})
        groups["log_prior"] = log_prior_group(record)
    else:
        groups["posterior"].attrs["note"] = APPROXIMATE
    return xr.DataTree.from_dict(groups)


def _default_count(record: Record, data: GrowthData, group: str) -> int:
    """ArviZ pairs posterior predictive draws with the log likelihood, so it needs one for each of the fit's draws."""
    every = record.draws.chol[..., 0, 0].size
    if group != "posterior_predictive" or not record.sampled:
        return _DRAWS
    if (size := 8 * every * data.values.size) <= _MOST_BYTES:
        return every
    warnings.warn(
        f"posterior_predictive has {_DRAWS} draws, since all would take {size / 1e9:.1f} GB. "
        f"az.loo_pit needs them all: pass draws={every}.",
        FitWarning,
        stacklevel=6,
    )
    return _DRAWS


def requested_draws(record: Record, data: GrowthData, group: str, count: int | None) -> np.ndarray:
    """The numbers of the draws, within a chain, for so many in all of one of `ON_REQUEST`."""
    if group not in ON_REQUEST:
        raise InputError(f"Unknown group {group!r}. Choose from {', '.join(ON_REQUEST)}.")
    count, (chains, length) = count or _default_count(record, data, group), record.draws.chol.shape[:2]
    if group != "posterior_predictive":
        return np.arange(count)
    return np.linspace(0, length - 1, min(-(-count // chains), length)).astype(int)


def requested_group(record: Record, group: str, count: int | None, seed: int) -> xr.Dataset:
    """One of `ON_REQUEST`, with `count` draws. Predictive data are new people at the sample's own times."""
    spec, rng, kept = record.spec, np.random.default_rng(seed), requested_draws(record, record.spec.data, group, count)
    if group == "posterior_predictive":
        draws = record.draws.take(np.s_[:, kept])
    else:
        draws = prior_draws(record, len(kept), rng).take(None)
    if group == "prior":
        return parameter_group(spec, draws, to_original(spec, draws))
    values = new_people(spec, draws.flatten(), spec.data, rng)
    values = values.reshape(*draws.chol.shape[:2], *values.shape[1:])
    return dataset(spec, {"y": (SAMPLE + CELLS, values)}).assign_coords(draw=kept)
