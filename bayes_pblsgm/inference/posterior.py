"""The PyMC model's log posterior, in the unconstrained coordinates that NUTS moves in."""

from functools import cached_property
from operator import itemgetter
from typing import Any, Self

import numpy as np

from bayes_pblsgm.errors import InputError
from bayes_pblsgm.inference.objective import Component, Density, Objective
from bayes_pblsgm.inference.starts import NEW_CLUSTER_SD, serial_start
from bayes_pblsgm.model.graph.compiled import graph_for
from bayes_pblsgm.model.graph.inputs import People, first_people
from bayes_pblsgm.model.graph.random_variables import SdPrior
from bayes_pblsgm.model.graph.user_model import Potentials
from bayes_pblsgm.model.graph.variables import Variables
from bayes_pblsgm.model.model import DISTANCES, KNOT, LOG_ODDS, MEAN, PARTIAL_CORR, SCORES, SD, Change, Model

_TRIES = 5000
_NEW_SD, _NEW_CLUSTER_SD = (SdPrior.transform.forward(sd, xp=np) for sd in (0.15, NEW_CLUSTER_SD))
_NEW_WIDTH = -2.0  # As a logit between its bounds: about a quarter of an SD of the times.


class BoundPosterior:
    """The compiled posterior of one model's `people`, over the population's coordinates and then any latents."""

    def __init__(self, variables: Variables, people: People, *, prior_only: bool = False) -> None:
        inputs = first_people(people.inputs, 0) if prior_only else people.inputs
        shape = len(inputs["values"]), people.n_scores
        sizes = variables.model.sizes | {SCORES: shape[0] * shape[1], DISTANCES: len(inputs["censored"])}
        names, ends = graph_for(sizes), np.cumsum([0, *sizes.values()]).tolist()
        places: dict[str, Any] = dict(zip(sizes, map(slice, ends, ends[1:]), strict=True))
        places[SCORES] = np.arange(ends[-1])[places[SCORES]].reshape(shape)
        compiled, self.size, self._split = (
            variables.template.posterior(names),
            ends[-1],
            itemgetter(*map(places.get, names)),
        )
        people.link()
        self._function, self._data = compiled.function, compiled.arguments(variables.inputs | inputs)
        self._people = people  # The compiled function finds them only while they live.

    def evaluate(self, x: np.ndarray) -> tuple[np.ndarray, ...]:
        """The log density, its gradient, the location parameters and the Cholesky factor."""
        if x.shape != (self.size,):
            raise ValueError(f"The density takes {self.size} coordinates, not the shape {x.shape}.")
        return self._function(self._split(np.ascontiguousarray(x, float)) + self._data)

    def __call__(self, x: np.ndarray) -> tuple[float, np.ndarray]:
        value, gradient, _, _ = self.evaluate(x)
        return value.item(), gradient


def plus(density: Density, potentials: Potentials | None) -> Density:
    """The sum of the two."""
    if not potentials:
        return density

    def total(x: np.ndarray) -> tuple[float, np.ndarray]:
        (value, gradient), (added, of_added) = density(x), potentials(x)
        return value + added, gradient + of_added

    return total


class LogPosterior(Objective):
    """With the Jacobian of the transforms, and any of the user's `potentials`."""

    least_curvature, widest_step, width_step = 0.25, 1.0, 0.25

    def __init__(self, model: Model, nodes: int, potentials: Potentials | None = None) -> None:
        self.model, self.potentials, self.variables = model, potentials, Variables(model)
        components = []
        for c, (spec, priors) in enumerate(zip(model.mixture.classes, model.classes, strict=True)):
            places = np.concatenate([self.variables.slices[name].start + own[c] for name, own in model.places.items()])
            components.append(Component(spec, priors.standard.basis, priors.standard.region, places))
        super().__init__(model.mixture, components, nodes)
        self._prior = BoundPosterior(self.variables, self.people, prior_only=True)
        self._bind()

    def _bind(self) -> None:
        self._density = plus(BoundPosterior(self.variables, self.people), self.potentials)

    def __call__(self, x: np.ndarray) -> tuple[float, np.ndarray]:
        return self._density(x)

    def penalty(self, x: np.ndarray) -> tuple[float, np.ndarray]:
        """The log prior."""
        return plus(self._prior, self.potentials)(x)

    def unpack(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        if x.ndim == 1:
            return self._prior.evaluate(x)[2:]  # type: ignore[return-value]
        _, _, locations, chols = zip(*map(self._prior.evaluate, x.reshape(-1, self.size)), strict=True)
        return np.reshape(locations, (*x.shape[:-1], -1)), np.reshape(chols, (*x.shape[:-1], *chols[0].shape))

    def changed(self, change: Change, nodes: int) -> Self:
        """Potentials speak of one model's variables, so they stay only with the same curves."""
        model = self.model.changed(change)
        same = all(a.curves == b.curves for a, b in zip(model.mixture.classes, self.mixture.classes, strict=True))
        return type(self)(model, nodes, self.potentials if same else None)

    def alone(self, c: int) -> Self:
        return type(self)(Model.single(self.model.classes[c]), self.nodes)

    def start(self, location: np.ndarray, sd: np.ndarray) -> np.ndarray:
        (own,), (priors,), sizes = self.components, self.model.classes, self.model.sizes
        values = dict(zip((MEAN, KNOT), np.split(own.inside(location), [sizes[MEAN]]), strict=True))
        values |= {SD: np.linalg.norm(priors.frame * sd, axis=1), PARTIAL_CORR: np.full(sizes[PARTIAL_CORR], 0.5)}
        return self.feasible(self.variables.unconstrained(values | {LOG_ODDS: np.zeros(0)}))

    def carry_over(self, other: Self, x: np.ndarray) -> np.ndarray:
        """By the coordinates' names. Only serial parameters, shifts, widths, and knots' or clusters' SDs can be new."""
        known: dict[object, float] = {}
        for c, own in enumerate(self.components):
            spec, names = own.spec, [item.name for item in self.model.classes[c].locations]
            new = dict(zip(names, own.basis.T @ serial_start(spec).location, strict=True))
            new |= {item.mean_row: _NEW_WIDTH for item in spec.bounded} | {
                k.sd_row: _NEW_SD for k in spec.varying_knots
            }
            new |= {f"factor_sd[clusters' {label}]": _NEW_CLUSTER_SD for label in spec.clustered}
            known |= {(c, name): value for name, value in new.items()}
        known |= {name: x[place] for name, place in other.places.items()}
        point = np.empty(self.size)
        for name, place in reversed(self.places.items()):
            point[place] = known.get(name, 0.0)
        return self.feasible(point)

    @cached_property
    def places(self) -> dict[object, int]:
        """Each coordinate's, by its class and what it is known by in any model that has it."""
        found: dict[object, int] = {}
        for c, (own, priors) in enumerate(zip(self.components, self.model.classes, strict=True)):
            rows = [*(factor.label for factor in own.spec.rows), *self.data.outcomes]
            rows += [f"clusters' {label}" for label in own.spec.clustered]
            pairs = [frozenset((rows[a], rows[b])) for a, b in priors.standard.vine.plan[:, 2:]]
            names = [*(item.name for item in priors.locations), *(f"factor_sd[{row}]" for row in rows), *pairs]
            found |= {(c, name): int(place) for name, place in zip(names, own.places, strict=True)}
        return found | {(LOG_ODDS, i): int(place) for i, place in enumerate(self.odds_places)}

    @property
    def scales(self) -> np.ndarray:
        """(coordinate,) about how far each can plausibly move."""
        scales = np.ones(self.size)
        scales[self.variables.slices[SD]] = 0.25 / SdPrior.transform.bend
        return scales

    def feasible(self, x: np.ndarray) -> np.ndarray:
        return feasible_point(self.potentials, x, self.scales) if self.potentials else x


def feasible_point(potentials: Potentials, x: np.ndarray, scales: np.ndarray) -> np.ndarray:
    """`x`, or if the user's Potentials exclude it, a point that they allow and that differs in few coordinates."""

    def allows(point: np.ndarray) -> bool:
        return bool(np.isfinite(potentials(point)[0]))

    if allows(x):
        return x
    rng = np.random.default_rng(0)
    tries = (x + spread * scales * rng.standard_normal(len(x)) for spread in np.geomspace(0.05, 5, _TRIES))
    if (found := next(filter(allows, tries), None)) is None:
        raise InputError(
            f"The Potentials added to pymc_model ({', '.join(potentials.names)}) exclude the starting values, "
            "and every other point tried. Check their units: pymc_model's own variables are standardised, and "
            "model.pymc_variable(name) is in yours. To bound a knot, give it a Uniform prior."
        )
    for i in range(len(x)):
        if allows(closer := np.where(np.arange(len(x)) == i, x, found)):
            found = closer
    return found
