"""One model's fit as netCDF. docs/reference/files.md describes the format.

Everything is stored by name, so a new feature adds an entry or a variable, and needs no new format. A release refuses
a file that has entries it does not know. If a format must change, raise `FORMAT_VERSION`, migrate in `opened`, and add
a fixture to tests/fixtures.
"""

import json
import os
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import asdict, fields
from typing import Any

import numpy as np
import xarray as xr

from bayes_pblsgm.data.panel import GrowthData
from bayes_pblsgm.errors import InputError
from bayes_pblsgm.inference.result import Additions, Correction, Estimate, Quadrature, Rival, Weights
from bayes_pblsgm.inference.settings import Settings
from bayes_pblsgm.model.frames import triangulate
from bayes_pblsgm.model.rows import DIMS, coordinates
from bayes_pblsgm.model.spec import Parameters, Spec
from bayes_pblsgm.results.idata import SAMPLE, dataset
from bayes_pblsgm.results.record import Record, Refit, Value
from bayes_pblsgm.results.refits.choice import Choice, Step
from bayes_pblsgm.results.refits.relaxations import FEWER_PEOPLE, RELAXATIONS
from bayes_pblsgm.results.storage.format1 import migrate_format_1
from bayes_pblsgm.results.storage.netcdf import read_tree, write_tree
from bayes_pblsgm.results.storage.saved_model import (
    LaterRelease,
    by_name,
    describe_model,
    require_known,
    restore_model,
    without,
)
from bayes_pblsgm.writing import atomic, user_path

FORMAT_VERSION = 2
_VERSION, _DESCRIPTION = "bayes_pblsgm_format", "bayes_pblsgm_fit"
_DRAWS, _MODE, _ERRORS, _PRIOR, _UNCORRECTED, _DESIGN_EFFECTS = GROUPS = (
    "parameters",
    "parameters_at_mode",
    "standard_errors",
    "parameters_from_prior",
    "parameters_uncorrected",
    "design_effects",
)
_VARIABLES = (
    "means",
    "effects",
    "factor_root",
    "residual_root",
    "added_log_prior",
    "serial",
    "distal",
    "link",
    "cluster_root",
)


def write(
    description: dict[str, Any],
    groups: dict[str, xr.Dataset],
    idata: xr.DataTree,
    path: str | os.PathLike[str],
    overwrite: bool,
) -> None:
    """Write `idata` with further `groups`, by their paths, and the JSON `description`, atomically."""
    tree = idata.copy()
    for name, group in groups.items():
        tree[name] = group
    text = json.dumps(description, default=lambda array: array.tolist())
    tree.attrs = {**tree.attrs, _VERSION: FORMAT_VERSION, _DESCRIPTION: text}
    with atomic(path, overwrite=overwrite) as temporary:
        write_tree(tree, temporary)


def record_groups(record: Record) -> dict[str, xr.Dataset]:
    spec = record.spec
    groups = {_DRAWS: _named(spec, record.draws, SAMPLE)}
    if estimate := record.estimate:
        groups[_MODE] = _named(spec, estimate.point, ())
        if errors := estimate.standard_errors:
            groups[_ERRORS] = _by_variable(spec, errors)
    if correction := record.correction:
        groups[_UNCORRECTED] = _named(spec, correction.uncorrected, SAMPLE)
        groups[_DESIGN_EFFECTS] = _by_variable(spec, correction.design_effects)
    if additions := record.additions:
        groups[_DRAWS]["added_log_prior"] = xr.Variable(SAMPLE, additions.log_prior)
        if additions.prior_draws:
            groups[_PRIOR] = _named(spec, additions.prior_draws, ("draw",))
    return groups


def _by_variable(spec: Spec, values: dict[str, np.ndarray]) -> xr.Dataset:
    return dataset(spec, {name: (DIMS[name], own) for name, own in values.items()})


def _from_variables(spec: Spec, group: Any) -> dict[str, np.ndarray]:
    labels = coordinates(spec)
    return {name: item.sel({dim: labels[dim] for dim in item.dims}).values for name, item in group.data_vars.items()}


def _named(spec: Spec, parameters: Parameters, leading: tuple[str, ...]) -> xr.Dataset:
    """Parameters as a Dataset, in standard units and the reparameterised frame. Each root L gives a covariance LLᵀ."""
    (coefficients, chol, serial, distal, link, cluster), n_factors = parameters, len(spec.factors)
    rows = [factor.row for factor in spec.factors]
    variables = {
        "means": ((*leading, "reparam"), coefficients[..., 0]),
        "factor_root": ((*leading, "reparam_factor", "factor_column"), chol[..., rows, :n_factors]),
        "residual_root": ((*leading, "outcome", "residual_column"), chol[..., n_factors:, n_factors:]),
    }
    if spec.data.terms:
        variables["effects"] = (*leading, "reparam", "term"), coefficients[..., 1:]
    if spec.serial.width:
        variables["serial"] = (*leading, "outcome", "serial_parameter"), serial
    if spec.regressions:
        variables["distal"] = (*leading, "response", "distal_parameter"), distal
    if spec.links.width:
        variables["link"] = (*leading, "outcome", "link_parameter"), link
    if spec.clustered:
        variables["cluster_root"] = (*leading, "cluster_factor", "cluster_column"), cluster
    return dataset(spec, variables)


def _from_named(spec: Spec, group: Any) -> Parameters:
    require_known(group.data_vars, _VARIABLES)
    labels, n_factors = coordinates(spec), len(spec.factors)
    order = {"reparam": labels["reparam"], "reparam_factor": [factor.reparam_label for factor in spec.rows]}
    stored = group.to_dataset().sel(order | {"outcome": labels["outcome"]})
    means = stored["means"].values[..., None]
    effects = stored["effects"].sel(term=labels["term"]).values if spec.data.terms else means[..., :0]
    chol = np.zeros((*means.shape[:-2], *[n_factors + len(spec.curves)] * 2))
    for block, name in ((slice(n_factors), "factor_root"), (slice(n_factors, None), "residual_root")):
        root = stored[name].values
        chol[..., block, block] = triangulate(root) if np.triu(root, 1).any() else root
    serial = stored["serial"].values if spec.serial.width else np.zeros((*means.shape[:-2], len(spec.curves), 0))
    distal = stored["distal"].values if spec.regressions else np.zeros((*means.shape[:-2], *spec.distal_shape))
    link = stored["link"].values if spec.links.width else np.zeros((*means.shape[:-2], len(spec.curves), 0))
    cluster = stored["cluster_root"].values if spec.clustered else np.zeros((*means.shape[:-2], 0, 0))
    # In the fit's own memory order, since sums over another order differ in their last bits.
    coefficients = np.ascontiguousarray(np.concatenate([means, effects], axis=-1))
    return Parameters(coefficients, chol, serial, distal, link, cluster)


def describe_record(record: Record) -> dict[str, Any]:
    spec, estimate = record.spec, record.estimate
    knots = [knot.label for knot in spec.knots]

    run = {
        "method": record.method,
        "rivals": [
            {"knots": by_name(knots, rival.knots), **without(rival._asdict(), "knots")} for rival in record.rivals
        ],
        "seconds": record.seconds,
        "versions": record.versions,
        "settings": record.settings and asdict(record.settings),
        "sampler": record.sampler,
        "added_priors": record.additions and record.additions.names,
        "added_variables": record.added and list(record.added.data_vars),
        "stopped_early": record.stopped_early,
        "quadrature": record.quadrature and record.quadrature._asdict(),
        "refits": record.refits and [_describe_refit(refit) for refit in record.refits],
        "estimate": estimate
        and without(estimate._asdict(), "point", "standard_errors") | {"bounds": by_name(knots, estimate.bounds.T)},
    }
    if record.weights:
        run["surrogate"] = record.weights._asdict()
    if record.correction:
        run["mean_design_effect"] = record.correction.mean_design_effect
    described = {"model": describe_model(spec, record.priors), "run": run}
    return described | ({"choice": _describe_choice(record.choice)} if record.choice else {})


def _describe_choice(choice: Choice) -> dict[str, Any]:
    return without(vars(choice), "variants") | {"steps": [step._asdict() for step in choice.steps]}


def _restore_choice(saved: dict[str, Any]) -> Choice:
    require_known(saved, [field.name for field in fields(Choice)])
    require_known((name for step in saved["steps"] for name in step), Step._fields)
    lists = {name: tuple(saved[name]) for name in ("exact", "kinds")}
    restored: dict[str, Any] = saved | lists | {"steps": tuple(Step(**step) for step in saved["steps"])}
    return Choice(**restored)


def _describe_refit(refit: Refit) -> dict[str, Any]:
    values = {name: {row: x._asdict() for row, x in getattr(refit, name).items()} for name in ("before", "relaxed")}
    unused = ["design_effect"] if refit.design_effect == 1 else []
    return without(refit._asdict(), *unused) | values


def _restore_refit(saved: dict[str, Any]) -> Refit:
    require_known(saved, Refit._fields)
    require_known([saved["relaxation"], *saved["after"]], [*RELAXATIONS, FEWER_PEOPLE])
    lists = {name: tuple(x) for name, x in saved.items() if isinstance(x, list)}
    values = {name: {row: Value(**x) for row, x in saved[name].items()} for name in ("before", "relaxed")}
    restored: dict[str, Any] = saved | lists | values
    return Refit(**restored)


@contextmanager
def opened(path: str | os.PathLike[str]) -> Iterator[tuple[dict[str, Any], xr.DataTree]]:
    """Yield a file's description and groups, in the current format. Errors in reading them become `InputError`s."""
    path = user_path(path)
    if not path.is_file():
        raise InputError(f"There is no file {path}.")
    tree = read_tree(path)
    if _VERSION not in tree.attrs:
        raise InputError(f"{path} is a netCDF file, but not a fit saved by bayes-pblsgm.")
    if (version := tree.attrs.pop(_VERSION)) > FORMAT_VERSION:
        raise InputError(f"{path} has format {version}, and this release reads up to {FORMAT_VERSION}. Upgrade it.")
    try:
        saved = json.loads(tree.attrs.pop(_DESCRIPTION))
        if version == 1:
            saved, tree = migrate_format_1(saved, tree)
        yield saved, tree
    except LaterRelease as unknown:
        raise InputError(f"{path} was saved by a later release, and uses {unknown}. Upgrade bayes-pblsgm.") from None
    except InputError:
        raise
    except (KeyError, ValueError) as error:
        raise InputError(f"{path} is not a whole saved fit: {error}") from error


def restore_record(saved: dict[str, Any], data: GrowthData, tree: Any) -> Record:
    require_known(saved, ("model", "run", "choice"))
    spec, priors = restore_model(saved["model"], data)
    run, knots = saved["run"], [knot.label for knot in spec.knots]
    estimate = additions = added = correction = None
    if mode := run["estimate"]:
        errors = _from_variables(spec, tree[_ERRORS]) if _ERRORS in tree.children else None
        bounds = np.reshape([mode["bounds"][knot] for knot in knots], (-1, 2)).T
        point = _from_named(spec, tree[_MODE])
        estimate = Estimate(
            point, mode["minus2ll"], mode["converged"], mode["curved"], bounds, errors, mode.get("sd_ratios")
        )
    if spec.data.sampling:
        effects = _from_variables(spec, tree[_DESIGN_EFFECTS])
        correction = Correction(_from_named(spec, tree[_UNCORRECTED]), effects, run["mean_design_effect"])
    if run["added_priors"]:
        from_prior = _from_named(spec, tree[_PRIOR]) if _PRIOR in tree.children else None
        additions = Additions(tuple(run["added_priors"]), tree[_DRAWS]["added_log_prior"].values, from_prior)
    if run["added_variables"]:
        whole = next(node for node in (tree, *tree.parents) if "posterior" in node.children)
        added = whole["posterior"].to_dataset()[run["added_variables"]].drop_vars(SAMPLE, errors="ignore")
    statistics = tree["sample_stats"].data_vars if "sample_stats" in tree.children and not estimate else {}
    return Record(
        method=run["method"],
        spec=spec,
        priors=priors,
        draws=_from_named(spec, tree[_DRAWS]),
        rivals=[
            Rival([x["knots"][knot] for knot in knots], x["deficit"], x.get("error"), x.get("groups"))
            for x in run["rivals"]
        ],
        seconds=run["seconds"],
        versions=run["versions"],
        estimate=estimate,
        settings=run["settings"] and Settings(**run["settings"]),
        statistics={str(name): item.values for name, item in statistics.items()},
        sampler=run["sampler"],
        additions=additions,
        added=added,
        stopped_early=run.get("stopped_early", False),
        quadrature=run.get("quadrature") and Quadrature(**run["quadrature"]),
        weights=run.get("surrogate") and Weights(**run["surrogate"]),
        refits=None if run.get("refits") is None else tuple(map(_restore_refit, run["refits"])),
        correction=correction,
        choice=_restore_choice(saved["choice"]) if "choice" in saved else None,
    )
