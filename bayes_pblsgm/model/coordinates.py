"""The unconstrained coordinates that NUTS moves in, as the PyMC model orders and transforms them."""

from collections.abc import Mapping

import numpy as np
from scipy.special import expit, logit

from bayes_pblsgm.likelihood.rotations import cholesky, cholesky_pullback
from bayes_pblsgm.model.priors import StandardPriors
from bayes_pblsgm.model.spec import Parameters, Spec

# An SD is SD_BEND * softplus(x): like exp(x) below this size, and linear above. On the log scale, an SD
# that may be zero has a long tail on one side and a wall on the other, which slows NUTS.
SD_BEND = 0.04
# The PyMC model's free variables: the population's, and people's exact knots.
POPULATION, SCORES = ("mean", "knot", "sd", "partial_corr"), "knot_score"


class Coordinates:
    """Means and effects; logits of the knots between their bounds; softplus SDs; logits of partial correlations."""

    def __init__(self, spec: Spec, priors: StandardPriors) -> None:
        self.priors, self._n_means = priors, len(spec.means)
        ends = np.cumsum([0, priors.mean.shape[1], priors.knot.shape[1], priors.sd.shape[1], len(priors.vine.plan)])
        self.means, self.knots, self.sds, self.pairs = (slice(*ends[i : i + 2]) for i in range(4))
        self.size = int(ends[-1])
        self.lower, self.width = priors.knot[2], priors.knot[3] - priors.knot[2]

    def natural(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The location parameters, the SDs, and the partial correlations on (0, 1). `x` may have leading axes."""
        knots = self.lower + self.width * expit(x[..., self.knots])
        return (
            np.concatenate([x[..., self.means], knots], -1),
            SD_BEND * np.logaddexp(0, x[..., self.sds]),
            expit(x[..., self.pairs]),
        )

    def unconstrained(self, location: np.ndarray, sd: np.ndarray, shares: np.ndarray) -> np.ndarray:
        """The inverse of `natural`."""
        knots = logit(((location[..., self.knots] - self.lower) / self.width).clip(1e-9, 1 - 1e-9))
        return np.concatenate(
            [location[..., self.means], knots, sd / SD_BEND + np.log(-np.expm1(-sd / SD_BEND)), logit(shares)], axis=-1
        )

    def unpack(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The location parameters and the Cholesky factor."""
        location, sd, shares = self.natural(x)
        return location, cholesky(sd, shares, self.priors.vine.plan)

    def pullback(self, x: np.ndarray, in_location: np.ndarray, in_chol: np.ndarray) -> np.ndarray:
        """The gradient in `x`, from the gradients in what `unpack` returns."""
        _, sd, shares = self.natural(x)
        in_sd, in_shares = cholesky_pullback(sd, shares, self.priors.vine.plan, in_chol)
        position = expit(x[self.knots])
        in_knots = in_location[self.knots] * self.width * position * (1 - position)
        return np.concatenate(
            [in_location[self.means], in_knots, in_sd * SD_BEND * expit(x[self.sds]), in_shares * shares * (1 - shares)]
        )

    def variables(self, x: np.ndarray) -> dict[str, np.ndarray]:
        """The values of the PyMC model's `POPULATION`. `x` may have leading axes."""
        location, sd, shares = self.natural(x)
        return dict(zip(POPULATION, (location[..., self.means], location[..., self.knots], sd, shares), strict=True))

    def from_variables(self, values: Mapping[str, np.ndarray]) -> Parameters:
        """For `variables` with any leading axes."""
        mean, knot, sd, shares = (np.array(values[name], float, order="C") for name in POPULATION)
        leading, side = sd.shape[:-1], sd.shape[-1]
        draws = zip(sd.reshape(-1, side), shares.reshape(-1, shares.shape[-1]), strict=True)
        chols = np.array([cholesky(*draw, self.priors.vine.plan) for draw in draws])
        coefficients = np.concatenate([mean, knot], axis=-1) @ self.priors.basis.T
        return Parameters(coefficients.reshape(*leading, self._n_means, -1), chols.reshape(*leading, side, side))

    def parameters(self, x: np.ndarray) -> Parameters:
        """For `x` with any leading axes."""
        return self.from_variables(self.variables(x))
