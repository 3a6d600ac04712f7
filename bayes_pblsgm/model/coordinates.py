"""The unconstrained coordinates that NUTS moves in, as the PyMC model orders and transforms them."""

import math
from collections.abc import Mapping

import numpy as np
from scipy.special import expit, logit

from bayes_pblsgm.likelihood.group_bounds import bound_groups, bound_groups_pullback
from bayes_pblsgm.likelihood.jit import entry, helper
from bayes_pblsgm.likelihood.rotations import cholesky, cholesky_pullback
from bayes_pblsgm.model.priors import StandardPriors
from bayes_pblsgm.model.spec import Parameters, Spec

# An SD is SD_BEND * softplus(x): like exp(x) below this size, and linear above. On the log scale, an SD
# that may be zero has a long tail on one side and a wall on the other, which slows NUTS.
SD_BEND = 0.04
# The same for a censored value's distance beyond its limit, at about half of a usual residual SD.
BEYOND_BEND = 0.15
# The PyMC model's free variables: the population's; and people's exact knots and censored values.
POPULATION = ("mean", "knot", "sd", "partial_corr")
SCORES, BEYOND = LATENTS = "knot_score", "beyond_limit"


def inverse_softplus(value: np.ndarray, bend: float) -> np.ndarray:
    return value / bend + np.log(-np.expm1(-value / bend))


class Coordinates:
    """Means and effects; logits of widths and knots in their `Region`; softplus SDs;
    logits of partial correlations.
    """

    def __init__(self, spec: Spec, priors: StandardPriors) -> None:
        self.priors, self._spec = priors, spec
        ends = np.cumsum([0, priors.mean.shape[1], priors.knot.shape[1], priors.sd.shape[1], len(priors.vine.plan)])
        self.means, self.knots, self.sds, self.pairs = (slice(*ends[i : i + 2]) for i in range(4))
        self.size = int(ends[-1])
        self.layout = ends, np.array(priors.region), priors.vine.plan, priors.mixing, *priors.groups

    def natural(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The location parameters before `bound_groups`, the SDs, and the partial correlations on (0, 1).

        `x` may have leading axes.
        """
        knots = self.priors.region.place(expit(x[..., self.knots]))
        return (
            np.concatenate([x[..., self.means], knots], -1),
            SD_BEND * np.logaddexp(0, x[..., self.sds]),
            expit(x[..., self.pairs]),
        )

    def unconstrained(self, location: np.ndarray, sd: np.ndarray, shares: np.ndarray) -> np.ndarray:
        """The inverse of `natural`."""
        knots = logit(self.priors.region.shares(location[..., self.knots], 1e-9))
        return np.concatenate([location[..., self.means], knots, inverse_softplus(sd, SD_BEND), logit(shares)], axis=-1)

    def unpack(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The location parameters and the Cholesky factor."""
        return unpack_point(np.array(x, float), *self.layout)

    def pullback(self, x: np.ndarray, in_location: np.ndarray, in_chol: np.ndarray) -> np.ndarray:
        """The gradient in `x`, from the gradients in what `unpack` returns."""
        return pullback_point(np.array(x, float), in_location, in_chol, *self.layout)

    def variables(self, x: np.ndarray) -> dict[str, np.ndarray]:
        """The values of the PyMC model's `POPULATION`. `x` may have leading axes."""
        location, sd, shares = self.natural(x)
        return dict(zip(POPULATION, (location[..., self.means], location[..., self.knots], sd, shares), strict=True))

    def from_variables(self, values: Mapping[str, np.ndarray]) -> Parameters:
        """For `variables` with any leading axes."""
        mean, knot, sd, shares = (np.array(values[name], float, order="C") for name in POPULATION)
        leading, side = sd.shape[:-1], sd.shape[-1]
        draws = zip(sd.reshape(-1, side), shares.reshape(sd.size // side, shares.shape[-1]), strict=True)
        chols = np.array([cholesky(*draw, self.priors.vine.plan, self.priors.mixing) for draw in draws])
        location = np.concatenate([mean, knot], axis=-1)
        if self.priors.groups.limits.size:
            location = np.apply_along_axis(bound_groups, -1, location, *self.priors.groups)
        return self._spec.parameters(location @ self.priors.basis.T, chols.reshape(*leading, side, side))

    def parameters(self, x: np.ndarray) -> Parameters:
        """For `x` with any leading axes."""
        return self.from_variables(self.variables(x))


@helper
def _natural(x: np.ndarray, ends: np.ndarray, bounds: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """`Coordinates.natural` of one point as one vector; its slopes; and those in the value before, for ordered knots.

    NUTS on a grid needs them at every step.
    """
    if len(x) != ends[-1]:
        raise ValueError("The point has the wrong number of coordinates.")
    values, slopes, pushed = x.copy(), np.ones(len(x)), np.zeros(len(x))
    for i in range(ends[1], len(x)):
        share = 1 / (1 + math.exp(-x[i]))
        if i < ends[2]:
            lower, upper, gap = bounds[0, i - ends[1]], bounds[1, i - ends[1]], bounds[2, i - ends[1]]
            if values[i - 1] + gap > lower:
                lower, pushed[i] = values[i - 1] + gap, 1 - share
            values[i], slopes[i] = lower + (upper - lower) * share, (upper - lower) * share * (1 - share)
        elif i < ends[3]:
            values[i], slopes[i] = SD_BEND * (max(x[i], 0.0) + math.log1p(math.exp(-abs(x[i])))), SD_BEND * share
        else:
            values[i], slopes[i] = share, share * (1 - share)
    return values, slopes, pushed


@entry
def unpack_point(
    x: np.ndarray,
    ends: np.ndarray,
    bounds: np.ndarray,
    plan: np.ndarray,
    mixing: np.ndarray,
    limits: np.ndarray,
    movers: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    values = _natural(x, ends, bounds)[0]
    location = bound_groups(values[: ends[2]], limits, movers)
    return location, cholesky(values[ends[2] : ends[3]], values[ends[3] :], plan, mixing)


@entry
def pullback_point(
    x: np.ndarray,
    in_location: np.ndarray,
    in_chol: np.ndarray,
    ends: np.ndarray,
    bounds: np.ndarray,
    plan: np.ndarray,
    mixing: np.ndarray,
    limits: np.ndarray,
    movers: np.ndarray,
) -> np.ndarray:
    values, gradient, pushed = _natural(x, ends, bounds)
    in_sd, in_shares = cholesky_pullback(values[ends[2] : ends[3]], values[ends[3] :], plan, mixing, in_chol)
    if len(in_location) != ends[2]:
        raise ValueError("The gradient has the wrong number of means.")
    in_free, carried = bound_groups_pullback(values[: ends[2]], limits, movers, in_location), 0.0
    for i in range(len(x) - 1, -1, -1):
        own = in_free[i] if i < ends[2] else in_sd[i - ends[2]] if i < ends[3] else in_shares[i - ends[3]]
        gradient[i] *= own + carried
        carried = pushed[i] * (own + carried) if pushed[i] else 0.0
    return gradient
