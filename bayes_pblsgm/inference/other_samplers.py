"""Take in draws of the PyMC model that the user made with any sampler."""

from typing import Any, NamedTuple

import numpy as np
import pymc as pm
import xarray as xr

from bayes_pblsgm.errors import InputError
from bayes_pblsgm.inference.additions import Additions, find_additions
from bayes_pblsgm.inference.posterior import corrector, posterior_modes
from bayes_pblsgm.inference.sandwich import Correction
from bayes_pblsgm.likelihood.exact import COARSE
from bayes_pblsgm.model.coordinates import LATENTS, POPULATION, Coordinates
from bayes_pblsgm.model.priors import Priors
from bayes_pblsgm.model.spec import Parameters

_SAMPLE = ("chain", "draw")
_FEWEST_DRAWS = 4  # In a chain, for R-hat.
_STATISTICS = {"maxdepth_reached": "reached_max_treedepth"}  # nutpie's name, and ArviZ's.


class TakenDraws(NamedTuple):
    """Fields of a `Record`."""

    draws: Parameters
    statistics: dict[str, np.ndarray]
    sampler: str
    additions: Additions | None
    added: xr.Dataset | None
    correction: Correction | None


def take_draws(idata: Any, model: pm.Model, priors: Priors) -> TakenDraws:
    if not isinstance(idata, xr.DataTree) or "posterior" not in idata.children:
        raise InputError("from_draws takes a DataTree with a posterior group, as pm.sample returns it.")
    posterior = idata["posterior"].to_dataset()
    free = [rv.name for rv in model.free_RVs if rv.name not in LATENTS]
    if absent := [name for name in free if name not in posterior.data_vars]:
        raise InputError(
            f"The draws lack {absent}. Give what a sampler returned for model.pymc_model, with all its free "
            "variables. A fit's own idata is not that."
        )
    _require_same_model(idata, posterior, model)
    values = {name: posterior[name].transpose(*_SAMPLE, ...).to_numpy() for name in free}
    shape = values["sd"].shape[:2]
    values = {name: np.zeros((*shape, 0)) for name in POPULATION} | values
    if shape[1] < _FEWEST_DRAWS:
        raise InputError(f"Each chain has only {shape[1]} draws, and at least {_FEWEST_DRAWS} are needed.")
    with np.errstate(all="ignore"):
        draws = Coordinates(priors.spec, priors.standardised()).from_variables(values)
    if not (np.isfinite(draws.location).all() and np.isfinite(draws.chol).all() and (values["sd"] > 0).all()):
        raise InputError("Some draws are missing or impossible, as after an interrupted run. Keep only whole draws.")

    correction = None
    if priors.spec.data.sampling:
        surface, modes = posterior_modes(priors.spec, priors, None, COARSE)
        location = np.concatenate([values["mean"], values["knot"]], axis=-1)
        x = surface.coordinates.unconstrained(location, values["sd"], values["partial_corr"])
        draws, correction = corrector(priors, modes[0].x)(x)

    reported = idata["sample_stats"].data_vars if "sample_stats" in idata.children else {}
    statistics = {
        _STATISTICS.get(str(name), str(name)): item.transpose(*_SAMPLE).to_numpy()
        for name, item in reported.items()
        if set(item.dims) == set(_SAMPLE) and item.dtype.kind in "biuf" and item.transpose(*_SAMPLE).shape == shape
    }
    theirs = [item.name for item in model.unobserved_RVs if item.name not in (*POPULATION, *LATENTS)]
    theirs += [name for name in posterior.data_vars if name not in model and not str(name).endswith("__")]
    added = posterior[[name for name in theirs if name in posterior]].transpose(*_SAMPLE, ..., missing_dims="ignore")
    added = added.drop_vars(_SAMPLE, errors="ignore").drop_attrs(deep=False).load()
    facts = posterior.attrs | idata.attrs
    sampler = " ".join(str(facts[key]) for key in ("inference_library", "inference_library_version") if key in facts)
    additions = find_additions(model, priors, values)
    return TakenDraws(
        draws, statistics, sampler or "another sampler", additions, added if added.data_vars else None, correction
    )


def _require_same_model(idata: xr.DataTree, posterior: xr.Dataset, model: pm.Model) -> None:
    """Standardised draws of another model or of other data would be turned back wrongly, in silence."""
    for name in (name for name in POPULATION if name in model):
        (dim,) = model.named_vars_to_dims[name]
        labels, others = list(model.coords[dim] or ()), [own for own in posterior[name].dims if own not in _SAMPLE]
        found = posterior[others[0]].to_numpy().tolist() if len(others) == 1 == posterior[name].ndim - 2 else None
        if found not in (labels, list(range(len(labels)))):
            raise InputError(f"The draws are of another model: {name!r} should have a chain, a draw and {labels}.")
    stored = {"y": model["values"].get_value()} | {item.name: item.get_value() for item in model.data_vars}
    for group in {"observed_data", "constant_data"} & set(idata.children):
        for label, item in idata[group].data_vars.items():
            ours = stored.get(label)
            if ours is not None and (ours.shape != item.shape or not np.allclose(ours, item, equal_nan=True)):
                raise InputError(
                    f"The draws were made with other data or priors than this model's: {label!r} differs. "
                    "Call from_draws on the GrowthModel whose pymc_model was sampled."
                )
