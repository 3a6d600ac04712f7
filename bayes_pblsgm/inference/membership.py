"""What every method finds of who is in which class, and the likelihood that it reports."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from bayes_pblsgm.data.panel import GrowthData
from bayes_pblsgm.likelihood.class_sum import MixtureLikelihood
from bayes_pblsgm.likelihood.exact import FINE
from bayes_pblsgm.model.mixture import Mixture
from bayes_pblsgm.model.spec import Parameters


class OtherClasses(NamedTuple):
    """A lower optimum: by how much in log density, the share of people in another class, and its classes' shares."""

    deficit: float
    moved: float
    shares: list[float]


class Search(NamedTuple):
    """Of so many `starts`, so many `found` the best optimum, and so many `collapsed`.

    `outliers` are the IDs of the people in a collapsed class that fitted better than the best optimum.
    `bic_gain` is about how much lower BIC is than with one class. Weights and clusters have none.
    """

    starts: int
    found: int
    collapsed: int
    rivals: list[OtherClasses]
    outliers: list[str]
    bic_gain: float | None


class Membership(NamedTuple):
    """What a fit has besides each class's own parameters.

    Attributes
    ----------
    odds, uncorrected : (chain, draw, class, 1 + term)
        See `Mixture`. The second are as they were before any correction for weights and clusters.
    point : (class, 1 + term)
        A quick fit's estimate.
    probabilities : (class, person)
        Given their data: at that estimate, or averaged over the posterior.
    errors, design_effects
        By the rows of `Mixture.share_rows`: ML's standard errors, and what a design does to the variances.
    """

    odds: np.ndarray
    point: np.ndarray | None
    probabilities: np.ndarray
    search: Search
    errors: Mapping[str, float] = {}
    uncorrected: np.ndarray | None = None
    design_effects: Mapping[str, float] = {}


def class_likelihood(mixture: Mixture, nodes: int, data: GrowthData | None = None) -> MixtureLikelihood:
    """For each class's `Parameters`, and the fitted people or those in `data`."""
    sizes = [(spec.location_size, len(spec.factors) + len(spec.curves)) for spec in mixture.classes]
    classes = [spec.likelihood(data=data, nodes=nodes) for spec in mixture.classes]
    return MixtureLikelihood(classes, sizes, mixture.design(data), (data or mixture.data).weights)


def class_densities(
    mixture: Mixture, points: list[Parameters], odds: np.ndarray, data: GrowthData | None = None, nodes: int = FINE
) -> tuple[np.ndarray, np.ndarray]:
    """As `person_log_likelihood` but in standard units, and people's (class, person) probabilities."""
    likelihood = class_likelihood(mixture.each(lambda spec: spec.unsmoothed()), nodes, data)
    location, chol = likelihood.join([(point.location, point.chol) for point in points], odds)
    likelihood.adapt(location[None], chol[None])
    return likelihood.memberships(location, chol)
