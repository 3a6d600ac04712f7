"""Build the PyMC model. This is the only statement of the priors, the transforms and the likelihood.

Each kind of parameter is one vector, over all latent classes, and all that differs between models is data of free size.
So the graph is small, and one compiled function serves every model and every data set.
"""

from collections.abc import Collection, Sequence
from typing import Any

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt

from bayes_pblsgm.errors import InputError
from bayes_pblsgm.kernel.shape_checks import OTHER_DATA
from bayes_pblsgm.model.graph.inputs import People, prior_inputs
from bayes_pblsgm.model.graph.ops import BoundGroups, VineCholesky
from bayes_pblsgm.model.graph.random_variables import Distance, Growth, KnotPrior, OddsPrior, SdPrior
from bayes_pblsgm.model.model import DISTANCES, KNOT, LOG_ODDS, MEAN, PARTIAL_CORR, SCORES, SD, Model
from bayes_pblsgm.model.priors.part_priors import with_label

OBSERVED = "y"


class GrowthGraph(pm.Model):
    """An ordinary PyMC model, whose people cannot be changed. The kernel checks that too, but less plainly."""

    def seal(self) -> None:
        """Remember the data that the model has now."""
        self._built_with = {variable.name: variable.get_value() for variable in self.data_vars}

    def changed_data(self) -> list[str]:
        return [name for name, value in self._built_with.items() if not np.array_equal(self[name].get_value(), value)]

    def set_data(self, name: str, values: Any, coords: dict[str, Sequence] | None = None) -> None:
        if (built := self._built_with.get(name)) is not None:
            if np.shape(values) != built.shape or (built.dtype == bool and not np.array_equal(values, built)):
                raise InputError(f"{name!r} cannot change like this. {OTHER_DATA}")
            values = np.asarray(values, built.dtype)
        super().set_data(name, values, coords)


def prefixes(n_groups: int) -> list[str]:
    """Of the names of each known group's variables. Its label could hold characters that a name cannot."""
    return [f"group{number}_" for number in range(1, n_groups + 1)] if n_groups > 1 else [""]


@pytensor.config.change_flags(floatX="float64")
def build_model(groups: Sequence[tuple[Model, People]], variables: Collection[str] | None = None) -> GrowthGraph:
    """The posterior of each known group, or of the only one, where times and outcomes have mean 0 and SD 1.

    It has the `variables` with these names, as a graph that serves other models must. By default, those with entries.
    """
    with GrowthGraph(model=None) as graph:
        for prefix, (model, people) in zip(prefixes(len(groups)), groups, strict=True):
            _add_group(graph, prefix, model, people, variables)
    graph.seal()
    return graph


def _add_group(
    graph: GrowthGraph, prefix: str, model: Model, people: People, variables: Collection[str] | None
) -> None:
    inputs, coords = prior_inputs(model) | people.inputs, _coordinates(model, people)

    def dims(*names: str) -> list[str]:
        graph.add_coords({prefix + name: coords[name] for name in names})
        return [prefix + name for name in names]

    def structure(*names: str) -> list[Any]:
        """Data that are no part of the statistical model, and that `pm.Data` would cast to int32."""
        return [pytensor.shared(inputs[name], name=prefix + name) for name in names]

    def variable(name: str, distribution: Any, hyperparameters: Sequence[str], *axes: str) -> Any:
        if not (all(len(coords[axis]) for axis in axes) if variables is None else name in variables):
            return pt.zeros([values.shape[0] if axis == "person" else 0 for axis in axes])
        data = {own: pm.Data(prefix + own, inputs[own]) for own in dict.fromkeys(hyperparameters)}
        return distribution(prefix + name, *(data[own] for own in hyperparameters), dims=dims(*axes))

    cells = dims("person", "occasion", "outcome")
    values, observed = (pm.Data(prefix + name, inputs[name], dims=cells) for name in ("values", "is_observed"))

    of_knots = ["knot_mu", "knot_sigma", "knot_lower", "knot_upper", "knot_gap", "knot_log_normaliser"]
    mean = variable(MEAN, pm.Normal, ["mean_mu", "mean_sigma"], "mean_name")
    knot = variable(KNOT, KnotPrior, of_knots, "knot_name")
    sd = variable(SD, SdPrior, ["sd_mu", "sd_sigma", "sd_power", "sd_log_normaliser"], "sd_name")
    # Independent Beta priors on the partial correlations are the LKJ prior: see `vine`.
    partials = variable(PARTIAL_CORR, pm.Beta, ["lkj_shape", "lkj_shape"], "pair")
    odds = variable(LOG_ODDS, OddsPrior, ["odds_alpha", "odds_precision", "odds_log_normaliser"], "odds_name")
    scores = variable(SCORES, pm.Normal, [], "person", "exact_knot")
    distances = variable(DISTANCES, Distance, [], "censored_value")

    of_location, of_sds, of_pairs = structure("location_order", "sd_order", "pair_order")
    location = BoundGroups()(
        pt.concatenate([mean, knot, odds])[of_location], *structure("group_limits", "group_movers")
    )
    chol = VineCholesky()(sd[of_sds], partials[of_pairs], *structure("rotations", "mixing"))

    weights, *constants = structure("weights", "cells", "censored", "widths", "table", "integers", "reals", "key")
    constants[-1].tag.people = people  # Whatever has the graph then keeps them alive, and pickles them.
    Growth(
        prefix + OBSERVED, location, chol, scores, distances, weights, observed, *constants, observed=values, dims=cells
    )


def parameters_in(graph: pm.Model, prefix: str = "") -> tuple[Any, Any]:
    """The location parameters and the Cholesky factor that a group's likelihood takes."""
    node = graph[prefix + OBSERVED].owner
    location, chol, *_ = node.op.dist_params(node)
    return location, chol


def _coordinates(model: Model, people: People) -> dict[str, Sequence[Any]]:
    """The labels along each dimension. A parameter that classes share has the label of the first."""
    mixture, data = model.mixture, model.mixture.data
    labels: dict[str, list[np.ndarray]] = {name: [] for name in model.places}
    for label, priors in zip(mixture.labels, model.classes, strict=True):
        names, n_means = [item.name for item in priors.locations], priors.standard.mean.shape[1]
        rows = [*priors.row_labels, *data.outcomes, *(f"clusters' {x.label}" for x in priors.spec.cluster_shifts)]
        pairs = [f"partial_corr[{rows[source]}, {rows[target]}]" for *_, source, target in priors.standard.vine.plan]
        for name, own in zip(labels, (names[:n_means], names[n_means:], priors.sd_units, pairs), strict=True):
            labels[name].append(np.array([with_label(row, label) for row in own], object))
    odds = ["log_odds", *(f"log_odds_ratio[{term}]" for term in mixture.terms)]
    by_dimension = zip(("mean_name", "knot_name", "sd_name", "pair"), labels.items(), strict=True)
    return {dimension: model.joined(*own).tolist() for dimension, own in by_dimension} | {
        "odds_name": [with_label(name, label) for label in mixture.labels[1:] for name in odds],
        "exact_knot": model.classes[0].row_labels[: people.n_scores],
        "censored_value": range(people.n_distances),
        "person": data.ids,
        "occasion": range(data.values.shape[1]),
        "outcome": data.outcomes,
    }
