"""What NUTS, MAP and ML all work on: a log density of the PyMC model, as a function of one vector."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from copy import copy
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np

from bayes_pblsgm.kernel.integrals.class_sum import split_classes
from bayes_pblsgm.kernel.interface import Likelihood
from bayes_pblsgm.model.factors import Factor, indices
from bayes_pblsgm.model.graph.inputs import People
from bayes_pblsgm.model.mixture import Mixture, MixtureParameters
from bayes_pblsgm.model.model import Change
from bayes_pblsgm.model.priors.covariate_groups import Group, levels_of
from bayes_pblsgm.model.priors.region import Region
from bayes_pblsgm.model.spec import Spec
from bayes_pblsgm.threads import thread_map

type Density = Callable[[np.ndarray], tuple[float, np.ndarray]]  # The log density and its gradient.

_CLEAR = 0.02  # As a share of the room that a width or a knot has.


class Mode(NamedTuple):
    x: np.ndarray
    value: float
    converged: bool


class Component:
    """One class's location parameters, which are the columns of a `basis`: its widths and mean knots come last.

    Attributes
    ----------
    places
        Where its coordinates stand among the objective's: its location parameters, and then those of Ψ and Θ.
    bounded, knots : slice
        Where `Spec.bounded` are among the location parameters, and the mean knots among them.
    region, bounds
        Where those can be, and the (2, knot) range of the mean knots.
    knot_movers, kinked : int arrays
        The mean knots and the effects on them; and with those the widths, all that can move a corner across a visit.
    """

    def __init__(self, spec: Spec, basis: np.ndarray, region: Region, places: np.ndarray) -> None:
        self.spec, self.basis, self.region, self.places, size = spec, basis, region, places, basis.shape[1]
        self.bounded, self.knots = (slice(size - len(own), size) for own in (spec.bounded, spec.knots))
        self.bounds = region.last(len(spec.knots)).bounds
        by_mean = basis[: spec.n_coefficients].reshape(len(spec.means), -1, size)
        self.knot_movers = np.flatnonzero(by_mean[indices(spec.knots)].any(axis=(0, 1)))
        self.kinked = np.union1d(self.knot_movers, np.arange(size)[self.bounded])

    def inside(self, location: np.ndarray) -> np.ndarray:
        """The `location`, with its widths and knots moved clear of their bounds and of each other."""
        return np.append(location[: self.bounded.start], self.region.inside(location[self.bounded], _CLEAR))

    @cached_property
    def knot_groups(self) -> list[tuple[Factor, Group]]:
        """Each knot for everybody, and then for each level of the covariates that shift it."""
        spec, everybody = self.spec, Group.everybody(self.spec)
        return [(knot, everybody) for knot in spec.knots] + [(x, own) for x in spec.knots for own in levels_of(spec, x)]

    def knot_values(self, location: np.ndarray) -> list[float]:
        """The mean knot of each of `knot_groups`, in standard units."""
        coefficients = self.spec.parameters(self.basis @ location, np.zeros((0, 0))).coefficients
        return [coefficients[knot.index] @ np.append(1, group.row) for knot, group in self.knot_groups]


class Objective(ABC):
    """A `Density` over the parameters of a `mixture`, with everything that is people's own integrated out.

    Its coordinates are those of its `components`, with any that they share once, and then the classes' log odds.

    Attributes
    ----------
    nodes
        The fewest that its quadrature has for a knot.
    integrates
        Whether it has a quadrature, over exact knots, censored values or clusters. Call `adapt` before using one.
    knot_movers, kinked : int arrays
        Those of all its components.
    least_curvature : float
        A search or a sampler scales flatter directions as if they had this much. No interval rests on it.
    widest_step, width_step : float
        For finite differences: the largest through a quadrature, and that in a turn's width.
    """

    least_curvature: float
    widest_step: float
    width_step: float

    def __init__(self, mixture: Mixture, components: Sequence[Component], nodes: int) -> None:
        self.mixture, self.data, self.components, self.nodes = mixture, mixture.data, list(components), nodes
        self.bases, self.integrates = [own.basis for own in components], mixture.refinable
        self.likelihood: Likelihood = mixture.likelihood(self.bases, nodes=nodes)
        self.people = People(mixture, self.bases, self.likelihood, latents=False)
        self.size = 1 + max(int(own.places.max()) for own in components) + int(np.prod(mixture.odds_shape))
        self.odds_places = np.arange(self.size - int(np.prod(mixture.odds_shape)), self.size)
        self.knot_movers = np.concatenate([own.places[own.knot_movers] for own in components])
        self.kinked = np.concatenate([own.places[own.kinked] for own in components])

    @abstractmethod
    def __call__(self, x: np.ndarray) -> tuple[float, np.ndarray]: ...

    @abstractmethod
    def penalty(self, x: np.ndarray) -> tuple[float, np.ndarray]:
        """What it adds to the log likelihood, with its gradient."""

    @abstractmethod
    def unpack(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The location parameters and the Cholesky factor, as the likelihood takes them, of (..., coordinate) `x`."""

    @abstractmethod
    def start(self, location: np.ndarray, sd: np.ndarray) -> np.ndarray:
        """For a single class: the point with these values, and no correlation."""

    @abstractmethod
    def carry_over(self, other: Self, x: np.ndarray) -> np.ndarray:
        """The point most like the point `x` of the objective of a related model."""

    @abstractmethod
    def changed(self, change: Change, nodes: int) -> Self:
        """The same kind of objective, with this `change` made to each class."""

    @abstractmethod
    def alone(self, c: int) -> Self:
        """The same kind of objective for class c as a model of everybody."""

    @abstractmethod
    def _bind(self) -> None:
        """Give its `people` to the compiled function."""

    def with_likelihood(self, likelihood: Likelihood) -> Self:
        """The same objective on another quadrature."""
        other = copy(self)
        other.likelihood, other.people = likelihood, People(self.mixture, self.bases, likelihood, latents=False)
        other._bind()
        return other

    def adapt(self, x: np.ndarray) -> None:
        """Place any quadrature's nodes for points near `x`."""
        if self.integrates:
            self.likelihood.adapt(*self.unpack(x[None]))

    def by_person(self, x: np.ndarray) -> np.ndarray:
        """(person,) log likelihoods, in standard units."""
        return self.likelihood.by_person(*self.unpack(x))

    def probabilities(self, x: np.ndarray) -> np.ndarray:
        """(class, person) given their data."""
        if not self.mixture.has_classes:
            return np.ones((1, self.data.n_people))
        return self.likelihood.memberships(*self.unpack(x))[1]

    def parameters(self, x: np.ndarray) -> MixtureParameters:
        """For `x` with any leading axes."""
        return self.mixture.parameters(self.bases, *self.unpack(x))

    def by_class(self, x: np.ndarray) -> list[tuple[np.ndarray, np.ndarray]]:
        """Each class's part of what `unpack` returns."""
        return split_classes(*self.unpack(x), [(own.basis.shape[1], own.spec.side) for own in self.components])

    def knot_values(self, x: np.ndarray) -> np.ndarray:
        """Those of each component in turn."""
        pairs = zip(self.components, self.by_class(x), strict=True)
        return np.array([value for own, (location, _) in pairs for value in own.knot_values(location)])

    def split(self, x: np.ndarray) -> tuple[list[np.ndarray], np.ndarray]:
        """Each class's coordinates, and the (class, 1 + term) odds."""
        odds = x[self.odds_places].reshape(self.mixture.odds_shape)
        return [x[own.places] for own in self.components], np.pad(odds, ((1, 0), (0, 0)))

    def join(self, points: Sequence[np.ndarray], odds: np.ndarray) -> np.ndarray:
        """The inverse of `split`. What is shared is taken from the first class that has it."""
        x = np.empty(self.size)
        for own, point in reversed(list(zip(self.components, points, strict=True))):
            x[own.places] = point
        x[self.odds_places] = (odds[1:] - odds[0]).ravel()
        return x

    def reordered(self, x: np.ndarray, order: np.ndarray) -> np.ndarray:
        """The same model, in which class c is what class ``order[c]`` was."""
        points, odds = self.split(x)
        return self.join([points[c] for c in order], odds[order])

    def map[T, R](self, function: Callable[[T], R], items: Sequence[T]) -> list[R]:
        """For a `function` that evaluates this objective. Only a quadrature takes long enough to be worth threads."""
        return thread_map(function, items) if self.integrates else [function(item) for item in items]
