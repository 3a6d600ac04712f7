"""The PyMC model as its user has it: expressions in their units, and whatever they have added to it."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
from pytensor.graph.replace import clone_replace
from pytensor.graph.traversal import ancestors

from bayes_pblsgm.errors import InputError
from bayes_pblsgm.kernel.integrals.class_sum import split_classes
from bayes_pblsgm.model.graph.compiled import IN_PYTHON, Compiled
from bayes_pblsgm.model.graph.factory import OBSERVED, GrowthGraph, parameters_in, prefixes
from bayes_pblsgm.model.graph.variables import Values, Variables
from bayes_pblsgm.model.mixture import ODDS_RATIO, SHARE, MixtureParameters
from bayes_pblsgm.model.model import LATENTS, LOG_ODDS, POPULATION, SD, Model
from bayes_pblsgm.model.priors.part_priors import with_label, without_label

_KEPT, _BATCH, _MOST_BATCHES = 1000, 4000, 12
_FEWEST_EFFECTIVE = 100


class Potentials:
    """The sum of the user's Potentials and its gradient, over each group's coordinates and then each group's latents.

    At a point without the latents, those are 0.
    """

    def __init__(self, graph: GrowthGraph, compiled: Compiled, variables: Sequence[Any]) -> None:
        self.names, self._compiled = [term.name for term in graph.potentials], compiled
        self._shapes = [[len(graph.coords[dim] or ()) for dim in graph.named_vars_to_dims[rv.name]] for rv in variables]
        self._ends = np.cumsum([np.prod(shape) for shape in self._shapes])
        self._data = [np.array(item.get_value(), item.dtype, order="C") for item in compiled.data]

    def __call__(self, x: np.ndarray) -> tuple[float, np.ndarray]:
        parts = np.split(np.append(x, np.zeros(self._ends[-1] - len(x))), self._ends[:-1])
        value, gradient = self._compiled.function((*map(np.reshape, parts, self._shapes), *self._data))
        return float(value), gradient[: len(x)]


class UserModel:
    """The `graph` of these known groups' `models`, by their labels. Without groups, the one label is empty."""

    def __init__(self, graph: GrowthGraph, models: Mapping[str, Model]) -> None:
        self.graph, self.models, self.prefixes = graph, dict(models), prefixes(len(models))
        self.population, self.latents = self._names(POPULATION), self._names(LATENTS)
        self._compiled: dict[tuple[str, ...], Compiled] = {}

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_compiled": {}}

    def _names(self, variables: Sequence[str]) -> list[str]:
        return [prefix + name for prefix in self.prefixes for name in variables if prefix + name in self.graph]

    @property
    def added_variables(self) -> list[Any]:
        """The user's own free ones."""
        return [rv for rv in self.graph.free_RVs if rv.name not in (*self.population, *self.latents)]

    @property
    def additions(self) -> tuple[str, ...]:
        """The names of all that changes the prior."""
        return tuple(item.name for item in (*self.graph.potentials, *self.added_variables))

    def require_fittable(self) -> None:
        if changed := self.graph.changed_data():
            raise InputError(
                f"The data {changed} of pymc_model were changed, so a fit would not match this model's data and "
                "priors. Build a new GrowthModel from those that you want."
            )
        if self.additions and any(model.mixture.data.sampling for model in self.models.values()):
            raise InputError(
                f"What was added to pymc_model ({', '.join(self.additions)}) cannot go with weights or "
                "clusters: correcting the draws for those moves them, with no regard for it. Use priors= instead."
            )

    def potentials(self) -> Potentials | None:
        """For our own sampler and optimiser, which take no further variable."""
        graph, ours = self.graph, [*self.population, *self.latents]
        if foreign := {rv.name for rv in graph.basic_RVs} - {*ours, *self._names([OBSERVED])}:
            raise InputError(
                f"pymc_model has added variables {sorted(foreign)}. Sample it with pm.sample, "
                "and give the result to model.from_draws."
            )
        if not graph.potentials:
            return None
        variables = [graph[name] for name in ours]
        if (key := tuple(term.name for term in graph.potentials)) not in self._compiled:
            self._compiled[key] = Compiled([graph.rvs_to_values[rv] for rv in variables], graph.potentiallogp)
        return Potentials(graph, self._compiled[key], variables)

    def by_group(self, values: Values) -> list[dict[str, np.ndarray]]:
        """Each group's `POPULATION`, from the graph's variables by name."""
        empty = np.zeros((*values[self.prefixes[0] + SD].shape[:-1], 0))
        return [{name: values.get(prefix + name, empty) for name in POPULATION} for prefix in self.prefixes]

    def by_name(self, groups: Sequence[Values]) -> dict[str, np.ndarray]:
        """The inverse of `by_group`."""
        named = {prefix + name: x for prefix, own in zip(self.prefixes, groups, strict=True) for name, x in own.items()}
        return {name: named[name] for name in self.population}

    def added_log_prior(self, draws: Values) -> np.ndarray:
        """(chain, draw) log densities of the additions, at these values of the free variables.

        People's own variables are integrated out of a fit's log prior, and so is a term on them.
        """
        terms = [x for x in self.graph.potentials if not any(item.name in self.latents for item in ancestors([x]))]
        terms += [pm.logp(rv, rv, warn_rvs=False) for rv in self.added_variables]
        flat = {name: np.concatenate(values) for name, values in draws.items()}
        return self._summed(terms, list(draws))(flat).reshape(next(iter(draws.values())).shape[:2])

    def draw_prior(self) -> list[MixtureParameters] | None:
        """Each group's draws from the prior with the Potentials, by importance resampling. None if too few remain."""
        log_weight, rng = self._summed(self.graph.potentials, self.population), np.random.default_rng(0)
        groups = [Variables(model) for model in self.models.values()]
        batches, log_weights, effective = list[dict[str, np.ndarray]](), np.empty(0), 0.0
        while effective < _KEPT and len(batches) < _MOST_BATCHES:
            batches.append(self.by_name([own.draw(_BATCH, rng) for own in groups]))
            log_weights = np.append(log_weights, log_weight(batches[-1]))
            weights = np.nan_to_num(np.exp(log_weights - np.fmax.reduce(log_weights)))
            effective = weights.sum() ** 2 / max(weights @ weights, 1)
        if effective < _FEWEST_EFFECTIVE:
            return None
        chosen = rng.choice(len(weights), _KEPT, p=weights / weights.sum())
        values = {name: np.concatenate([batch[name] for batch in batches])[chosen] for name in self.population}
        return list(map(Variables.parameters, groups, self.by_group(values)))

    def _summed(self, terms: list[Any], given: list[str]) -> Callable[[Values], np.ndarray]:
        """The sum of `terms` at each of the (draw, ...) values `given`. Other variables are drawn from their priors."""
        inputs = {self.graph[name]: self.graph[name].type() for name in given}
        with pytensor.config.change_flags(floatX="float64"):
            total = clone_replace(sum((term.sum() for term in terms), pt.zeros(())), inputs)
            function = pm.compile(list(inputs.values()), total, random_seed=0, mode=IN_PYTHON, on_unused_input="ignore")
        return lambda values: np.array([function(*draw) for draw in zip(*(values[x] for x in given), strict=True)])

    def expression(self, name: str) -> Any:
        """The mean, effect or SD whose prior has this name, or a class's share or odds ratio, in the user's units."""
        known: dict[str, Any] = {}
        for prefix, (group, model) in zip(self.prefixes, self.models.items(), strict=True):
            known |= {with_label(row, group): x for row, x in _expressions(self.graph, prefix, model).items()}
            inside = without_label(name, group)
            for label, priors in zip(model.mixture.labels, model.classes, strict=True):
                if inside and (own := without_label(inside, label)):
                    name = with_label(with_label(priors.full_name(own), label), group)
        if name not in known:
            raise InputError(f"This model has no mean, effect or SD named {name!r}. It has: {'; '.join(known)}.")
        return known[name]


@pytensor.config.change_flags(floatX="float64")
def _expressions(graph: GrowthGraph, prefix: str, model: Model) -> dict[str, Any]:
    """All that `UserModel.expression` gives for one group. SDs come in their priors' frame and reparameterised."""
    mixture, (locations, chols), found = model.mixture, parameters_in(graph, prefix), dict[str, Any]()
    sizes = [(basis.shape[1], spec.side) for basis, spec in zip(model.bases, mixture.classes, strict=True)]
    by_class = zip(mixture.labels, model.classes, model.places[SD], split_classes(locations, chols, sizes), strict=True)
    for label, priors, sds, (location, chol) in by_class:
        own = {}
        for item, weights in zip(priors.locations, priors.standard.contrasts, strict=True):
            used = np.flatnonzero(weights)
            own[item.name] = item.offset + item.unit * (weights[used] * location[used]).sum()
        for factor in priors.spec.rows:
            own[f"factor_sd[{factor.reparam_label}]"] = factor.reparam_unit * pt.sqrt((chol[factor.row] ** 2).sum())
        own |= {row: unit * graph[prefix + SD][i] for i, (row, unit) in zip(sds, priors.sd_units.items(), strict=True)}
        found |= {with_label(row, label): expression for row, expression in own.items()}
    if mixture.has_classes:
        odds = pt.concatenate(
            [pt.zeros((1, 1 + len(mixture.terms))), graph[prefix + LOG_ODDS].reshape(mixture.odds_shape)]
        )
        design = np.column_stack([np.ones(mixture.data.n_people), mixture.design()])
        shares = (pt.special.softmax((odds[:, None] * design).sum(axis=-1), axis=0) * mixture.data.weights).mean(axis=1)
        for c, label in enumerate(mixture.labels):
            found[f"{SHARE}[{label}]"] = shares[c]
            ratios = enumerate(zip(mixture.terms, mixture.term_scale, strict=True) if c else (), 1)
            found |= {f"{ODDS_RATIO}[{label}, {term}]": pt.exp(odds[c, i] / scale) for i, (term, scale) in ratios}
    return found
