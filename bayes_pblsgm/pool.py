"""The article's workflow in one call: each outcome alone, then the pool of parallel models."""

import warnings
from typing import Any

import pandas as pd
from rich.console import Console
from rich.progress import track

from bayes_pblsgm.api import GrowthModel
from bayes_pblsgm.comparison import compare
from bayes_pblsgm.data.panel import GrowthData
from bayes_pblsgm.errors import FitWarning, InputError
from bayes_pblsgm.fit import Fit
from bayes_pblsgm.inference.estimate import require_uncensored
from bayes_pblsgm.model.serial import ResidualChoice, check_flexibility, residual_kinds

_CURVES = ("linear", "quadratic", "jenss_bayley", "fixed_knot", "random_knot")


def fit_by(model: GrowthModel, method: str, **sampling: Any) -> Fit:
    """Fit by "nuts", "map" or "ml" without issuing the fit's warnings, for callers that report them.

    NUTS runs its `checks` only if asked.
    """
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", FitWarning)
        if method == "nuts":
            return model.sample(**{"checks": False} | sampling)
        return model.find_map() if method == "map" else model.fit_ml()


def compare_curves(
    data: GrowthData,
    method: str = "ml",
    *,
    progressbar: bool = True,
    residuals: ResidualChoice = None,
    sd_flexibility: int | None = None,
    **sampling: Any,
) -> pd.DataFrame:
    """`compare` for every curve on each outcome alone, then for the parallel models.

    Those are linear, quadratic, jenss_bayley, reduced (all knots fixed), mixed (one fixed) and full.
    Rows compare only within the same outcomes. ``remarks`` has each fit's warnings, or why it failed.
    Every model has these `residuals` and `sd_flexibility`, as `GrowthModel` takes them.
    `sampling` goes to `GrowthModel.sample` when `method` is "nuts", with ``checks=False`` unless it says otherwise.
    """
    if method not in ("nuts", "map", "ml"):
        raise InputError(f"Unknown method {method!r}. Choose from nuts, map, ml.")
    if sampling and method != "nuts":
        raise InputError(f"{', '.join(sampling)} only apply to the method 'nuts'.")
    check_flexibility(residual_kinds(residuals), sd_flexibility)
    if method != "nuts":
        require_uncensored(data)
    outcomes = data.outcomes
    pools: dict[tuple[str, ...], dict[str, Any]] = {(name,): {curve: curve for curve in _CURVES} for name in outcomes}
    if len(outcomes) > 1:
        mixed = {
            f"mixed ({fixed} fixed)": ["fixed_knot" if name == fixed else "random_knot" for name in outcomes]
            for fixed in outcomes
        }
        pools[outcomes] = {curve: curve for curve in _CURVES[:3]} | {
            "reduced": "fixed_knot",
            **mixed,
            "full": "random_knot",
        }

    tables = {}
    console = Console(stderr=True)
    for names in track(pools, "Fitting", console=console, transient=True, disable=not progressbar):
        fits, remarks = {}, {}
        for label, curves in pools[names].items():
            try:
                model = GrowthModel(data.select(*names), curves, residuals=residuals, sd_flexibility=sd_flexibility)
                fits[label] = fit_by(model, method, progressbar=False, **sampling)
                remarks[label] = " ".join(fits[label].warnings)
            except Exception as error:  # Whatever stops one model, the others are still wanted.
                remarks[label] = f"Failed: {error}"
        table = compare(fits) if fits else pd.DataFrame()
        table = table.reindex([*table.index, *(label for label in remarks if label not in fits)])
        tables[" + ".join(names)] = table.assign(
            converged=[x in fits and fits[x].converged for x in table.index], remarks=pd.Series(remarks)
        )
    result = pd.concat(tables, names=["outcomes", "model"])
    last = [column for column in ("converged", "n_warnings", "remarks") if column in result]
    return result[[column for column in result if column not in last] + last]
