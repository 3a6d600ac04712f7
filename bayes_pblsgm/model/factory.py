"""Build the PyMC model.

All data and hyperparameters are `pm.Data` of free size, and each kind of parameter is one vector.
So the graph is small, and one compiled function serves every data set and nearly every model.
"""

from typing import Any

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt

from bayes_pblsgm.errors import InputError
from bayes_pblsgm.likelihood.ops import BoundGroups, VineCholesky
from bayes_pblsgm.likelihood.packing import CONSTANT_NDIMS
from bayes_pblsgm.likelihood.random_variable import Beyond, CensoredGrowth, Growth
from bayes_pblsgm.model.coordinates import BEYOND, BEYOND_BEND, SCORES, SD_BEND
from bayes_pblsgm.model.guards import GuardedModel
from bayes_pblsgm.model.inputs import HYPERPARAMETERS, NO_SCORES, data_inputs, prior_inputs
from bayes_pblsgm.model.ordered_normal import OrderedNormal
from bayes_pblsgm.model.priors import Priors
from bayes_pblsgm.model.sd_prior import sd_prior
from bayes_pblsgm.model.spec import Spec


class _Softplus(pm.distributions.transforms.Transform):
    """See `coordinates.SD_BEND`."""

    name = "softplus"

    def __init__(self, bend: float) -> None:
        self.bend = bend

    def forward(self, value: Any, *inputs: Any) -> Any:
        return value / self.bend + pt.log1mexp(-value / self.bend)

    def backward(self, value: Any, *inputs: Any) -> Any:
        return self.bend * pt.softplus(value)

    def log_jac_det(self, value: Any, *inputs: Any) -> Any:
        return np.log(self.bend) - pt.softplus(-value)


@pytensor.config.change_flags(floatX="float64")
def build_pymc_model(spec: Spec, priors: Priors) -> GuardedModel:
    """The posterior in standard units: times and outcomes have mean 0 and standard deviation 1."""
    data, standard, n_exact = spec.data, priors.standardised(), len(spec.exact)
    names, n_means = [item.name for item in priors.locations], standard.mean.shape[1]
    rows = priors.row_labels + list(data.outcomes)
    coords = {
        "mean_name": names[:n_means],
        "knot_name": names[n_means:],
        "sd_name": list(priors.sd_units),
        "pair": [f"{rows[source]}, {rows[target]}" for _, _, source, target in standard.vine.plan],
        "exact_knot": rows[:n_exact],
        "person": data.ids,
        "occasion": range(data.values.shape[1]),
        "outcome": data.outcomes,
        "censored_value": range(np.count_nonzero(data.censored)),
    }
    arrays, cells = prior_inputs(standard) | data_inputs(spec, standard), ("person", "occasion", "outcome")

    def named(name: str, dims: tuple[str, ...] | None = None) -> Any:
        return pm.Data(name, arrays[name], dims=dims)

    def hyperparameters(prefix: str) -> dict[str, object]:
        return {key: named(f"{prefix}_{key}") for key in HYPERPARAMETERS if f"{prefix}_{key}" in arrays}

    def bookkeeping(name: str) -> Any:
        """No part of the statistical model, and `pm.Data` would cast it to int32."""
        return pytensor.shared(np.array(arrays[f"kernel_{name}"], order="C"), name=f"kernel_{name}")

    # A single factor has no pairs, but the same graph.
    with GuardedModel(coords={dim: x for dim, x in coords.items() if len(x) or dim == "pair"}, model=None) as model:
        location = pm.Normal("mean", **hyperparameters("mean"), dims="mean_name")
        if spec.ordered:
            knot = OrderedNormal("knot", **hyperparameters("knot"), gaps=named("knot_gap"), dims="knot_name")
        elif spec.bounded:
            knot = pm.TruncatedNormal("knot", **hyperparameters("knot"), dims="knot_name")
        if spec.bounded:
            location = BoundGroups()(pt.concatenate([location, knot]), bookkeeping("limits"), bookkeeping("movers"))
        sd = sd_prior(
            "sd", **hyperparameters("sd"), power=named("sd_power"), default_transform=_Softplus(SD_BEND), dims="sd_name"
        )
        # Independent Beta priors on the partial correlations are the LKJ prior: see `vine`.
        shape = named("lkj_shape")
        shares = pm.Beta("partial_corr", shape, shape, dims="pair")
        chol = VineCholesky()(sd, shares, bookkeeping("lkj_plan"), bookkeeping("mixing"))
        scores = pm.Normal(SCORES, dims=("person", "exact_knot")) if n_exact else named(NO_SCORES)
        observed, values = named("is_observed", cells), named("values", cells)
        parameters = observed, location, chol, scores, [bookkeeping(name) for name in CONSTANT_NDIMS]
        if spec.censored:
            distances = Beyond(BEYOND, default_transform=_Softplus(BEYOND_BEND), dims="censored_value")
            beyond = pt.zeros(observed.size)[bookkeeping("censored_cells")].set(
                bookkeeping("censored_sides") * distances
            )
            CensoredGrowth(
                "y", beyond.reshape(observed.shape), named("limits"), *parameters, observed=values, dims=cells
            )
        else:
            Growth("y", *parameters, observed=values, dims=cells)
    model.seal()
    return model


def variable_in_user_units(model: pm.Model, priors: Priors, name: str) -> pt.TensorVariable:
    """The mean, effect or SD whose prior has this name."""
    name, standard = priors.full_name(name), priors.standardised()
    for item, weights in zip(priors.locations, standard.contrasts, strict=True):
        if item.name == name:
            used = np.flatnonzero(weights)
            location: Any = pt.concatenate([model[x] for x in ("mean", "knot") if x in model])
            location = BoundGroups()(location, *standard.groups) if standard.groups.limits.size else location
            return item.offset + item.unit * (weights[used] * location[used]).sum()
    if name in priors.sd_units:
        return priors.sd_units[name] * model["sd"][list(priors.sd_units).index(name)]
    for factor in priors.spec.rows:
        if name == f"factor_sd[{factor.reparam_label}]":
            chol: Any = VineCholesky()(model["sd"], model["partial_corr"], standard.vine.plan, standard.mixing)
            return factor.reparam_unit * pt.sqrt((chol[factor.row] ** 2).sum())
    known = [*(item.name for item in priors.locations), *priors.sd_units]
    raise InputError(f"This model has no mean, effect or SD named {name!r}. It has: {'; '.join(known)}.")
