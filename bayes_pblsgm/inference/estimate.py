"""What the two quick methods return, and the likelihood that they report."""

from typing import NamedTuple

import numpy as np

from bayes_pblsgm.data.panel import GrowthData
from bayes_pblsgm.errors import InputError
from bayes_pblsgm.inference.additions import Additions
from bayes_pblsgm.inference.modes import Rival
from bayes_pblsgm.inference.quadrature import Quadrature
from bayes_pblsgm.inference.sandwich import Correction
from bayes_pblsgm.likelihood.exact import FINE, STANDARD
from bayes_pblsgm.model.spec import Parameters, Spec


class Estimate(NamedTuple):
    """A mode.

    Attributes
    ----------
    curved : bool
        Whether the surface falls away in every direction.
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


class QuickFit(NamedTuple):
    """A mode, (1, draw, ...) draws from the normal approximation around it, and other modes."""

    estimate: Estimate
    draws: Parameters
    rivals: list[Rival]
    quadrature: Quadrature | None
    additions: Additions | None = None
    correction: Correction | None = None


def require_uncensored(data: GrowthData) -> None:
    if data.censored.any():
        raise InputError(
            "MAP and ML cannot take values that are censored at a floor or a ceiling: their likelihood is an integral, "
            "which only NUTS does exactly. Use sample() (--method nuts)."
        )


def require_quadrature(spec: Spec) -> None:
    require_uncensored(spec.data)
    if (count := len(spec.exact)) > 2:
        raise InputError(
            f"MAP and ML integrate over at most two exact knots, and this model has {count}. "
            "Use NUTS (sample(), or --method nuts), or name curves that linearise some, as 'random_knot' and "
            "':random' do."
        )


def person_log_likelihood(spec: Spec, point: Parameters, nodes: int = FINE) -> np.ndarray:
    """(person,) in the user's units, by the article's own formula, with exact knots integrated finely."""
    likelihood = spec.unsmoothed().likelihood(nodes=nodes)
    likelihood.adapt(point.location[None], point.chol[None])
    return likelihood.by_person(point.location, point.chol) + spec.log_jacobian


def deviance_nodes(spec: Spec) -> int:
    """The quadrature of a −2 log L. With censored values, the fine one would take longer than a fit."""
    return STANDARD if spec.censored else FINE


def minus2ll(spec: Spec, point: Parameters) -> float:
    return -2 * spec.data.total(person_log_likelihood(spec, point, deviance_nodes(spec)))[0]
