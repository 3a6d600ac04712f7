"""The sampling design: people's weights and clusters."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np


@dataclass(frozen=True, eq=False)
class Sampling:
    """A design with weights, clusters or both.

    Attributes
    ----------
    weight_name, cluster_name
        The names of their columns. Either is empty where the design lacks it.
    given : (person,)
        The positive weights, on any scale.
    clusters : (person,) int
        The same number for the same cluster. Without clusters, everybody has their own.
    names
        The file's label for each of those numbers. Without them, clusters are known by their numbers, from 1.
    """

    weight_name: str
    cluster_name: str
    given: np.ndarray
    clusters: np.ndarray
    names: tuple[str, ...] = ()

    @cached_property
    def weights(self) -> np.ndarray:
        """(person,) weights with a mean of 1, so that the data count for as much against a prior as unweighted data."""
        return (relative := self.given / self.given.max()) / relative.mean()

    @cached_property
    def members(self) -> np.ndarray:
        """(person,) each person's cluster, numbered from 0."""
        return np.unique(self.clusters, return_inverse=True)[1]

    @cached_property
    def labels(self) -> list[str]:
        """(cluster,) in the order of `members`."""
        return [self.names[number] if self.names else str(number + 1) for number in np.unique(self.clusters)]

    def totals(self, values: np.ndarray) -> np.ndarray:
        """(..., cluster) sums of (..., person) `values`."""
        return np.apply_along_axis(lambda own: np.bincount(self.members, own), -1, values)

    def is_shared(self, values: np.ndarray) -> bool:
        """Whether these (person,) `values` are the same within every cluster."""
        return bool((values == values[np.unique(self.members, return_index=True)[1]][self.members]).all())

    @property
    def n_clusters(self) -> int:
        return int(self.members.max()) + 1

    @property
    def effective_people(self) -> float:
        return _kish(self.weights)

    @property
    def effective_clusters(self) -> float:
        """Kish's effective number of clusters, from their total weights."""
        return _kish(np.bincount(self.members, self.weights))

    @property
    def degrees_of_freedom(self) -> float:
        """The degrees of freedom of a design-based standard error."""
        return max(self.effective_clusters - 1, 1.0)

    @property
    def words(self) -> str:
        return " and ".join(
            word for word, name in (("weights", self.weight_name), ("clusters", self.cluster_name)) if name
        )

    def take(self, people: np.ndarray) -> "Sampling":
        return replace(self, given=self.given[people], clusters=self.clusters[people])

    def spread(self, values: np.ndarray) -> np.ndarray:
        """A (..., cluster) root of the covariance of the weighted totals of (..., person) `values`."""
        centred = (values - np.average(values, -1, self.weights, keepdims=True)) * self.weights
        return self.totals(centred) * np.sqrt(self.n_clusters / max(self.n_clusters - 1, 1))

    def same_as(self, other: "Sampling", mine: np.ndarray, theirs: np.ndarray) -> bool:
        """Whether two designs match, with these people in the order `mine` and the other's in the order `theirs`."""
        pairs = np.unique([self.members[mine], other.members[theirs]], axis=1).shape[1]
        return pairs == self.n_clusters == other.n_clusters and np.allclose(self.weights[mine], other.weights[theirs])

    def __str__(self) -> str:
        weighted = f"Weighted by {self.weight_name}: {self.effective_people:,.0f} effective people."
        clustered = f"{self.n_clusters:,} clusters by {self.cluster_name}: {self.effective_clusters:,.0f} effective."
        return " ".join(text for text, name in ((weighted, self.weight_name), (clustered, self.cluster_name)) if name)


def _kish(weights: np.ndarray) -> float:
    """Kish's effective sample size: the number of equal weights that would give a mean the same variance."""
    return float(weights.sum() ** 2 / (weights @ weights))
