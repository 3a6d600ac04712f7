"""Rewrite a saved fit of format 1 as format 2, in memory.

Format 1 gave every curve four numbered slots. They are spelt out here, so that changes to curves cannot alter them.
"""

from typing import Any

import numpy as np
import xarray as xr

_KNOT = ("intercept", "slope1", "slope2", "knot"), ("level", "mean_slope", "half_difference", "knot")
# Each curve's slots, by their names in the original and in the reparameterised frame.
_SLOTS = {
    "random_knot": _KNOT,
    "fixed_knot": _KNOT,
    "exact_knot": _KNOT,
    "linear": (("intercept", "slope"), ("level", "mean_slope")),
    "quadratic": (("intercept", "slope", "quadratic"), ("level", "mean_slope", "quadratic")),
    "jenss_bayley": (("intercept", "slope", "amplitude", "rate"), ("level", "mean_slope", "curvature", "rate")),
}


def migrate_format_1(saved: dict[str, Any], tree: Any) -> tuple[dict[str, Any], xr.DataTree]:
    """Convert a format 1 file's JSON description and netCDF groups to format 2."""
    outcomes, curves = [str(name) for name in tree["observed_data"]["outcome"].values], saved["curves"]
    terms = [term for name, levels in saved["levels"].items() for term in [f"{name}={x}" for x in levels[1:]] or [name]]
    slots = [(k, slot) for k, curve in enumerate(curves) for slot in range(len(_SLOTS[curve][0]))]
    labels, reparam = ({(k, i): f"{outcomes[k]}.{_SLOTS[curves[k]][frame][i]}" for k, i in slots} for frame in (0, 1))
    knots = [labels[k, 3] for k, curve in enumerate(curves) if _SLOTS[curve] is _KNOT]
    # The rows of the Cholesky factor: exact knots; each outcome's slope, bend and level; linearised knots.
    rows = [(k, 3) for k, curve in enumerate(curves) if curve == "exact_knot"]
    rows += [(k, slot) for k in range(len(curves)) for slot in (1, 2, 0) if (k, slot) in labels]
    rows += [(k, 3) for k, curve in enumerate(curves) if curve == "random_knot"]

    def named(coefficients: np.ndarray, chol: np.ndarray, leading: tuple[str, ...]) -> xr.Dataset:
        used, n = coefficients[..., *np.transpose(slots), :], len(rows)
        variables = {
            "means": ((*leading, "reparam"), used[..., 0]),
            "effects": ((*leading, "reparam", "term"), used[..., 1:]),
            "factor_root": ((*leading, "reparam_factor", "factor_column"), chol[..., :n, :n]),
            "residual_root": ((*leading, "outcome", "residual_column"), chol[..., n:, n:]),
        }
        factors = [reparam[row] for row in rows]
        coords = {"reparam": list(reparam.values()), "term": terms, "reparam_factor": factors, "outcome": outcomes}
        return xr.Dataset(variables, coords)

    def by_name(names: list[str], values: Any) -> dict[str, Any]:
        return dict(zip(names, values, strict=True))

    draws, tree = tree["standardised"], tree.drop_nodes("standardised")
    tree["parameters"] = named(draws["coefficients"].values, draws["chol"].values, ("chain", "draw"))
    if estimate := saved["estimate"]:
        coefficients, chol = map(np.array, estimate.pop("point"))
        tree["parameters_at_mode"] = named(coefficients, chol, ())
        estimate["bounds"] = by_name(knots, np.transpose(estimate["bounds"]))
        if errors := estimate.pop("standard_errors"):
            one_draw = tree["posterior"].to_dataset().isel(chain=0, draw=0, drop=True)
            tree["standard_errors"] = xr.Dataset({name: one_draw[name].copy(data=x) for name, x in errors.items()})

    affected = np.array(saved["affected"], bool)
    model = {
        "curves": by_name(outcomes, curves),
        "scaling": {
            name: by_name(terms if name == "term_scale" else outcomes, x) for name, x in saved["scaling"].items()
        },
        "ramp": by_name(outcomes, saved["ramp"]),
        "effects": {term: [labels[x] for x in slots if affected[*x, i]] for i, term in enumerate(terms)},
        "priors": saved["priors"],
        "chosen_priors": saved["chosen_priors"],
    }
    run = {name: saved[name] for name in ("method", "seconds", "versions", "settings", "estimate")}
    run["rivals"] = [{"knots": by_name(knots, values), "deficit": deficit} for values, deficit in saved["rivals"]]
    run |= {"sampler": None, "added_priors": None, "added_variables": None}
    return {"data": saved["data"] | {"labels": {}, "levels": saved["levels"]}, "model": model, "run": run}, tree
