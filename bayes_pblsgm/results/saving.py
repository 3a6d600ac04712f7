"""Save and load fits as netCDF. docs/api.md describes the format.

A later format must leave every earlier one readable: raise `FORMAT_VERSION`, migrate in `read`,
and add a fixture to tests/fixtures.
"""

import json
import os
from dataclasses import asdict
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from bayes_pblsgm.curves import resolve_curves
from bayes_pblsgm.data.panel import Covariate, GrowthData
from bayes_pblsgm.errors import InputError
from bayes_pblsgm.inference.estimate import Estimate
from bayes_pblsgm.inference.modes import Rival
from bayes_pblsgm.inference.settings import Settings
from bayes_pblsgm.model.distributions import FAMILIES
from bayes_pblsgm.model.priors import Priors
from bayes_pblsgm.model.spec import Parameters, Scaling, Spec
from bayes_pblsgm.results.idata import SAMPLE
from bayes_pblsgm.results.record import Record
from bayes_pblsgm.writing import atomic

FORMAT_VERSION = 1
_VERSION, _DESCRIPTION, _GROUP = "bayes_pblsgm_format", "bayes_pblsgm_fit", "standardised"


def write(record: Record, idata: xr.DataTree, path: str | os.PathLike[str], overwrite: bool) -> None:
    tree = idata.copy()
    tree[_GROUP] = xr.Dataset(
        {
            "coefficients": ((*SAMPLE, "curve", "part", "column"), record.draws.coefficients),
            "chol": ((*SAMPLE, "row", "row_bis"), record.draws.chol),
        }
    )
    description = json.dumps(_describe(record), default=lambda array: array.tolist())
    tree.attrs = {**tree.attrs, _VERSION: FORMAT_VERSION, _DESCRIPTION: description}
    with atomic(path, overwrite=overwrite) as temporary:
        tree.to_netcdf(temporary, engine="h5netcdf")


def _describe(record: Record) -> dict[str, Any]:
    spec, data, estimate = record.spec, record.spec.data, record.estimate
    return {
        "method": record.method,
        "curves": [curve.name for curve in spec.curves],
        "scaling": spec.scaling._asdict(),
        "ramp": spec.ramp,
        "affected": spec.affected,
        "data": {name: getattr(data, name) for name in ("time_origin", "time_label", "notes", "warnings")},
        "levels": {covariate.name: covariate.levels for covariate in data.covariates},
        "priors": {name: [type(prior).__name__, asdict(prior)] for name, prior in record.priors.items()},
        "chosen_priors": sorted(record.priors.chosen),
        "rivals": record.rivals,
        "seconds": record.seconds,
        "versions": record.versions,
        "settings": record.settings and asdict(record.settings),
        "estimate": estimate and estimate._asdict(),
    }


def read(path: str | os.PathLike[str]) -> tuple[Record, xr.DataTree]:
    if not Path(path).is_file():
        raise InputError(f"There is no file {path}.")
    try:
        tree = xr.load_datatree(path, engine="h5netcdf")
    except (OSError, ValueError) as error:
        raise InputError(f"{path} is damaged, or is not a saved fit: {error}") from error
    if _VERSION not in tree.attrs:
        raise InputError(f"{path} is a netCDF file, but not a fit saved by bayes-pblsgm.")
    if (version := tree.attrs.pop(_VERSION)) > FORMAT_VERSION:
        raise InputError(f"{path} has format {version}, and this release reads up to {FORMAT_VERSION}. Upgrade it.")
    try:
        record = _restore(json.loads(tree.attrs.pop(_DESCRIPTION)), tree)
    except (KeyError, json.JSONDecodeError) as error:
        raise InputError(f"{path} is not a whole saved fit: {error}") from error
    return record, tree.drop_nodes(_GROUP)


def _restore(saved: dict[str, Any], tree: Any) -> Record:
    values, constants = tree["observed_data"]["y"], tree["constant_data"]
    covariates = (
        Covariate(name, constants["covariates"].values[:, i].astype(int if levels else float), tuple(levels))
        for i, (name, levels) in enumerate(saved["levels"].items())
    )
    data = GrowthData(
        outcomes=tuple(map(str, values["outcome"].values)),
        ids=tuple(map(str, values["person"].values)),
        times=constants["time"].values,
        values=values.values,
        covariates=tuple(covariates),
        **{name: tuple(item) if isinstance(item, list) else item for name, item in saved["data"].items()},  # type: ignore[arg-type]
    )
    scaling = Scaling(**{name: np.array(item) for name, item in saved["scaling"].items()})
    curves = resolve_curves(saved["curves"], data.outcomes)
    spec = Spec(data, curves, scaling, np.array(saved["ramp"]), np.array(saved["affected"], dtype=bool))
    priors = Priors(spec, {name: FAMILIES[family](**fields) for name, (family, fields) in saved["priors"].items()})
    priors.chosen = frozenset(saved["chosen_priors"])

    estimate = None
    if fields := saved["estimate"]:
        errors = fields["standard_errors"]
        estimate = Estimate(
            point=Parameters(*map(np.array, fields["point"])),
            minus2ll=fields["minus2ll"],
            converged=fields["converged"],
            curved=fields["curved"],
            bounds=np.array(fields["bounds"]),
            standard_errors=errors and {name: np.array(item) for name, item in errors.items()},
        )
    statistics = tree["sample_stats"].data_vars if saved["settings"] else {}
    return Record(
        method=saved["method"],
        spec=spec,
        priors=priors,
        draws=Parameters(tree[_GROUP]["coefficients"].values, tree[_GROUP]["chol"].values),
        rivals=[Rival(*rival) for rival in saved["rivals"]],
        seconds=saved["seconds"],
        versions=saved["versions"],
        estimate=estimate,
        settings=saved["settings"] and Settings(**saved["settings"]),
        statistics={str(name): item.values for name, item in statistics.items()},
    )
