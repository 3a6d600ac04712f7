"""The PyMC model's data and hyperparameters by name. They need no PyMC, and nor does its graph once compiled."""

import numpy as np

from bayes_pblsgm.likelihood.blocks import make_blocks
from bayes_pblsgm.likelihood.packing import pack
from bayes_pblsgm.likelihood.program import Program
from bayes_pblsgm.model.priors import StandardPriors
from bayes_pblsgm.model.spec import Spec

HYPERPARAMETERS = ("mu", "sigma", "lower", "upper")
NO_SCORES = "no_scores"  # Stands in for people's scores where they are no parameters.


def prior_inputs(priors: StandardPriors) -> dict[str, np.ndarray]:
    tables = {"mean": priors.mean, "knot": priors.knot, "sd": priors.sd[:2]}
    rows = {
        f"{prefix}_{key}": row.copy()
        for prefix, table in tables.items()
        for key, row in zip(HYPERPARAMETERS, table, strict=False)
    }
    rows |= {
        "sd_power": priors.sd[2].copy(),
        "knot_gap": priors.region.gaps,
        "kernel_limits": priors.groups.limits,
        "kernel_movers": priors.groups.movers,
    }
    return rows | {"lkj_shape": priors.vine.shape, "kernel_lkj_plan": priors.vine.plan, "kernel_mixing": priors.mixing}


def data_inputs(
    spec: Spec, priors: StandardPriors, program: Program | None = None, *, nobody: bool = False
) -> dict[str, np.ndarray]:
    """`program` takes the place of the model's own. With `nobody` observed, the model's density is its prior."""
    data, people = spec.data, slice(0 if nobody else None)
    observed, values = data.observed[people], np.nan_to_num(spec.scaling.values(data.values[people]))
    blocks = make_blocks(laid_out := spec.people().take(people))
    if nobody:
        blocks = blocks._replace(steady=blocks.steady[people])
    constants = pack(observed, priors.basis, program or spec.program(), blocks, laid_out.weights)
    named = {"is_observed": observed, "values": values, NO_SCORES: np.zeros((len(values), len(spec.exact)))}
    if spec.censored and not nobody:
        cells = np.flatnonzero(data.censored)
        constants |= {"censored_cells": cells, "censored_sides": data.censored.take(cells).astype(float)}
        named["limits"] = spec.scaling.values(data.limits)
    return named | {f"kernel_{name}": array for name, array in constants.items()}
