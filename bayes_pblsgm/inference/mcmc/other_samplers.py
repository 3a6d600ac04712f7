"""Take in draws of the PyMC model that the user made with any sampler, and note what they added to that model."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import xarray as xr

from bayes_pblsgm.errors import InputError
from bayes_pblsgm.inference.mcmc.target import Target
from bayes_pblsgm.inference.result import Additions, Result
from bayes_pblsgm.model.graph.factory import OBSERVED
from bayes_pblsgm.model.graph.user_model import UserModel
from bayes_pblsgm.model.graph.variables import Values, Variables

_SAMPLE = ("chain", "draw")
_FEWEST_DRAWS = 4  # In a chain, for R-hat.
_STATISTICS = {"maxdepth_reached": "reached_max_treedepth"}  # nutpie's name, and ArviZ's.


def with_additions(
    user: UserModel, results: list[Result], added: Values | None = None, *, used: bool = True
) -> list[Result]:
    """Each group's result with the user's part of the prior. `added` has the draws of their own free variables.

    If that part was not `used`, only its names are kept, to say so.
    """
    if not user.additions:
        return results
    log_prior, drawn, noted = np.zeros(results[0].x.shape[:2]), None, []
    if used:
        groups = [Variables(model).constrained(own.x) for model, own in zip(user.models.values(), results, strict=True)]
        log_prior, drawn = user.added_log_prior({**user.by_name(groups), **(added or {})}), user.draw_prior()
    for g, result in enumerate(results):
        classes = [
            own._replace(additions=Additions(user.additions, log_prior, drawn[g].classes[c] if drawn else None))
            for c, own in enumerate(result.classes)
        ]
        membership = result.membership._replace(prior_odds=drawn[g].odds if drawn else None)
        noted.append(result._replace(classes=classes, membership=membership))
    return noted


def take_draws(idata: Any, user: UserModel, targets: Sequence[Target]) -> list[Result]:
    """A result for each group, from a DataTree as `pm.sample` returns it."""
    if not isinstance(idata, xr.DataTree) or "posterior" not in idata.children:
        raise InputError("from_draws takes a DataTree with a posterior group, as pm.sample returns it.")
    posterior, graph = idata["posterior"].to_dataset(), user.graph
    free = [rv.name for rv in graph.free_RVs if rv.name not in user.latents]
    if absent := [name for name in free if name not in posterior.data_vars]:
        raise InputError(
            f"The draws lack {absent}. Give what a sampler returned for model.pymc_model, with all its free "
            "variables. A fit's own idata is not that."
        )
    _require_same_model(idata, posterior, user)
    values = {name: posterior[name].transpose(*_SAMPLE, ...).to_numpy() for name in free}
    if (shape := values[free[0]].shape[:2])[1] < _FEWEST_DRAWS:
        raise InputError(f"Each chain has only {shape[1]} draws, and at least {_FEWEST_DRAWS} are needed.")
    points = [Variables(own.model).unconstrained(x) for own, x in zip(targets, user.by_group(values), strict=True)]
    if not all(np.isfinite(x).all() for x in points):
        raise InputError("Some draws are missing or impossible, as after an interrupted run. Keep only whole draws.")
    reported = idata["sample_stats"].data_vars if "sample_stats" in idata.children else {}
    statistics = {
        _STATISTICS.get(str(name), str(name)): item.transpose(*_SAMPLE).to_numpy()
        for name, item in reported.items()
        if set(item.dims) == set(_SAMPLE) and item.dtype.kind in "biuf" and item.transpose(*_SAMPLE).shape == shape
    }
    theirs = [item.name for item in graph.unobserved_RVs if item.name not in (*user.population, *user.latents)]
    theirs += [name for name in posterior.data_vars if name not in graph and not str(name).endswith("__")]
    added = posterior[[name for name in theirs if name in posterior]].transpose(*_SAMPLE, ..., missing_dims="ignore")
    added = added.drop_vars(_SAMPLE, errors="ignore").drop_attrs(deep=False).load()
    facts = posterior.attrs | idata.attrs
    sampler = " ".join(str(facts[key]) for key in ("inference_library", "inference_library_version") if key in facts)
    run, results = {"sampler": sampler or "another sampler", "added": added if added.data_vars else None}, []
    for target, x in zip(targets, points, strict=True):
        x, of_labels = target.relabelled(x, may_swap=not (user.additions or added.data_vars))
        quadrature = target.grid_at_mode.check(np.concatenate(x))[0] if target.grid_at_mode else None
        results.append(target.result(x).noting(statistics=statistics | of_labels, quadrature=quadrature, **run))
    return with_additions(user, results, {name: x for name, x in values.items() if name not in user.population})


def _require_same_model(idata: xr.DataTree, posterior: xr.Dataset, user: UserModel) -> None:
    """Standardised draws of another model or of other data would be turned back wrongly, in silence."""
    graph = user.graph
    for name in user.population:
        (dim,) = graph.named_vars_to_dims[name]
        labels, others = list(graph.coords[dim] or ()), [own for own in posterior[name].dims if own not in _SAMPLE]
        found = posterior[others[0]].to_numpy().tolist() if len(others) == 1 == posterior[name].ndim - 2 else None
        if found not in (labels, list(range(len(labels)))):
            raise InputError(f"The draws are of another model: {name!r} should have a chain, a draw and {labels}.")
    stored = {prefix + OBSERVED: graph[f"{prefix}values"].get_value() for prefix in user.prefixes}
    stored |= {item.name: item.get_value() for item in graph.data_vars}
    for group in {"observed_data", "constant_data"} & set(idata.children):
        for label, item in idata[group].data_vars.items():
            ours = stored.get(str(label))
            if ours is not None and (ours.shape != item.shape or not np.allclose(ours, item, equal_nan=True)):
                raise InputError(
                    f"The draws were made with other data or priors than this model's: {label!r} differs. "
                    "Call from_draws on the GrowthModel whose pymc_model was sampled."
                )
