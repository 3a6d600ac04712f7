"""What every method of fitting returns, and the likelihood that it reports."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from bayes_pblsgm.data.panel import GrowthData
from bayes_pblsgm.errors import InputError
from bayes_pblsgm.kernel.integrals.exact import FINE, STANDARD
from bayes_pblsgm.model.mixture import Mixture, MixtureParameters
from bayes_pblsgm.model.spec import Parameters, Spec

PLAUSIBLE = 6.0  # A mode this far below the best, in log density, still holds some posterior mass.
RELABELLED, AMBIGUOUS = "relabelled", "ambiguous_labels"  # Among the sampler's statistics, with latent classes.


class Estimate(NamedTuple):
    """One class's part of a mode.

    Attributes
    ----------
    curved : bool
        Whether the Hessian is negative definite there.
    bounds : (2, knot)
        The range searched for the mean knots, in standard units.
    standard_errors
        By the delta method, shaped as `frames.to_original` returns values. Only for maximum likelihood.
    sd_ratios
        By row of the summary, how many times larger the true density makes an SD: see `intervals`.
    """

    point: Parameters
    minus2ll: float
    converged: bool
    curved: bool
    bounds: np.ndarray
    standard_errors: dict[str, np.ndarray] | None = None
    sd_ratios: dict[str, float] | None = None


class Rival(NamedTuple):
    """Another mode: its mean knots on the scale ``time - time_origin``, and how much lower its log density is.

    `error` is the standard error of that `deficit` over people. `groups` has the knots of those groups that do not
    simply move with the average, by words such as ``R for SEX = 2``.
    """

    knots: list[float]
    deficit: float
    error: float | None = None
    groups: dict[str, float] | None = None


POOR_GRID = 0.5  # In SDs of an estimate. The error is an upper bound, reached only if it all falls on one estimate.


class Quadrature(NamedTuple):
    """The nodes that people had for each knot, and how far a much finer grid could move any estimate, in its SDs."""

    fewest: int
    most: int
    error: float


class Weights(NamedTuple):
    """The importance weights of so many `proposals` from a surrogate: their effective share, and their tail's shape."""

    proposals: int
    efficiency: float
    pareto_k: float

    def joined(self, other: "Weights") -> "Weights":
        """Those of two runs, which are as poor as the poorer."""
        worst = min(self.efficiency, other.efficiency), max(self.pareto_k, other.pareto_k)
        return Weights(self.proposals + other.proposals, *worst)


class Correction(NamedTuple):
    """What weights and clusters did to one class's draws.

    Attributes
    ----------
    uncorrected : (chain, draw, ...)
        The draws as they were, by which chains are judged.
    design_effects
        Each variance over its uncorrected one, shaped as `frames.to_original` returns values.
    mean_design_effect
        Over all directions in the parameters.
    """

    uncorrected: Parameters
    design_effects: dict[str, np.ndarray]
    mean_design_effect: float


class Additions(NamedTuple):
    """The part of the prior that the user added to the PyMC model.

    Attributes
    ----------
    names
        Of the Potentials and the added free variables.
    log_prior : (chain, draw)
        Their log density at each of the fit's draws.
    prior_draws : (draw, ...)
        One class's, from the whole prior. None where the additions leave too few draws for importance resampling.
    """

    names: tuple[str, ...]
    log_prior: np.ndarray
    prior_draws: Parameters | None


class OtherClasses(NamedTuple):
    """A lower optimum: by how much in log density, the share of people in another class, and its classes' shares."""

    deficit: float
    moved: float
    shares: list[float]


class Search(NamedTuple):
    """The search for latent classes. Of so many `starts`, so many `found` the best optimum, and so many `collapsed`.

    `outliers` are the IDs of the people in a collapsed class that fitted better than the best optimum.
    `bic_gain` is about how much lower BIC is than with one class. Weights and clusters have none.
    """

    starts: int
    found: int
    collapsed: int
    rivals: list[OtherClasses]
    outliers: list[str]
    bic_gain: float | None


class Modes(NamedTuple):
    """The `points` of an objective's modes, the best first, and how any `search` for classes found them."""

    points: list[np.ndarray]
    search: Search | None


class Membership(NamedTuple):
    """What a fit has besides each class's own parameters. With a single class, all are certain to be in it.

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
    prior_odds : (draw, class, 1 + term)
        Those that go with `Additions.prior_draws`.
    """

    odds: np.ndarray
    point: np.ndarray | None
    probabilities: np.ndarray
    search: Search | None
    errors: Mapping[str, float] = {}
    uncorrected: np.ndarray | None = None
    design_effects: Mapping[str, float] = {}
    prior_odds: np.ndarray | None = None


class ClassResult(NamedTuple):
    """One class's (chain, draw, ...) draws: from the posterior, or as one chain from a normal at the mode."""

    draws: Parameters
    correction: Correction | None = None
    estimate: Estimate | None = None
    additions: Additions | None = None


class Result(NamedTuple):
    """The fit of one group of people.

    Attributes
    ----------
    x : (chain, draw, coordinate)
        The draws in the objective's coordinates, before any correction for weights and clusters.
    run
        The fields of a `Record` that hold for all classes, such as the `rivals` and the sampler's `statistics`.
    """

    classes: list[ClassResult]
    membership: Membership
    x: np.ndarray
    run: dict[str, Any]
    modes: Modes | None = None

    def noting(self, **run: Any) -> "Result":
        return self._replace(run=self.run | run)


def nuts_takes(data: GrowthData) -> bool:
    return not (data.weighted and data.inexact.any())


def require_unweighted_latents(data: GrowthData) -> None:
    if not nuts_takes(data):
        raise InputError(
            "NUTS cannot take weights with censored or ordinal values. It samples those, and a weight on such a draw "
            "is no weight on the person's likelihood. Use find_map() (--method map), or fit_ml()."
        )


def evaluate(
    mixture: Mixture, point: MixtureParameters, data: GrowthData | None = None, nodes: int = FINE
) -> tuple[np.ndarray, np.ndarray]:
    """People's log likelihoods by the article's formula, in standard units, and (class, person) probabilities."""
    likelihood, (location, chol) = mixture.each(Spec.unsmoothed).likelihood(data=data, nodes=nodes), point.joined()
    likelihood.adapt(location[None], chol[None])
    return likelihood.memberships(location, chol)


def minus2ll(mixture: Mixture, point: MixtureParameters, nodes: int = FINE) -> tuple[float, np.ndarray]:
    """In the user's units, and with the probabilities. With censored values, the finest nodes would outlast the fit."""
    densities, probabilities = evaluate(mixture, point, nodes=min(nodes, 2 * STANDARD) if mixture.censored else nodes)
    return -2 * mixture.data.total(densities + mixture.classes[0].log_jacobian)[0], probabilities
