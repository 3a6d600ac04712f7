"""What every way of integrating out people's own variables has in common."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import NamedTuple, Self

import numpy as np

type Gradients = tuple[np.ndarray, np.ndarray, np.ndarray]


class Deferred(NamedTuple):
    """(person,) log densities, and a function from (person,) weights to the `gradient` of their weighted sum.

    That gradient is in the location parameters, in the Cholesky factor, and in any values that were given.
    """

    densities: np.ndarray
    gradient: Callable[[np.ndarray], Gradients]


class Likelihood(ABC):
    """Each person's marginal log density, in standard units. `location` and `chol` are as in `log_density`."""

    def adapt(self, locations: np.ndarray, chols: np.ndarray) -> None:  # noqa: B027
        """Place any quadrature's nodes for parameters like these (draw, ...) ones. Repeat it when they move far."""

    def follow(self, other: Self, people: np.ndarray) -> None:  # noqa: B027
        """In place of `adapt`, take the nodes of the `other`'s people at these positions, whose values are similar."""

    def with_design(self, design: np.ndarray) -> Self:
        """A copy whose people have another (person, term) `design`, and the same nodes."""
        raise NotImplementedError

    @abstractmethod
    def by_person(self, location: np.ndarray, chol: np.ndarray) -> np.ndarray:
        """(person,) log densities."""

    @abstractmethod
    def deferred(self, location: np.ndarray, chol: np.ndarray, values: np.ndarray | None = None) -> Deferred:
        """For weights that depend on the densities. (person, occasion, outcome) `values` replace people's own."""

    def with_gradient(self, location: np.ndarray, chol: np.ndarray, weights: np.ndarray) -> Gradients:
        """(person,) log densities, and the gradients of their weighted sum in `location` and in `chol`."""
        densities, gradient = self.deferred(location, chol, None)
        return densities, *gradient(weights)[:2]

    def draw_deviations(self, location: np.ndarray, chol: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """(person, factor) draw, given their data, of how people differ from what their covariates predict."""
        raise NotImplementedError("Growth factors belong to one class, so draw them from that class's likelihood.")

    def memberships(self, location: np.ndarray, chol: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """(person,) log densities, and (class, person) probabilities of the latent classes given the data."""
        densities = self.by_person(location, chol)
        return densities, np.ones((1, len(densities)))
