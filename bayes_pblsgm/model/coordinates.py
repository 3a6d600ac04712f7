"""The unconstrained coordinates that NUTS moves in, as the PyMC model orders and transforms them."""

import numpy as np
from scipy.special import expit, logit

from bayes_pblsgm.likelihood.rotations import cholesky, cholesky_pullback
from bayes_pblsgm.model.priors import StandardPriors
from bayes_pblsgm.model.spec import Parameters, Spec

# An SD is SD_BEND * softplus(x): like exp(x) below this size, and linear above. On the log scale, an SD
# that may be zero has a long tail on one side and a wall on the other, which slows NUTS.
SD_BEND = 0.04


class Coordinates:
    """Means and effects; logits of the knots between their bounds; softplus SDs; logits of partial correlations."""

    def __init__(self, spec: Spec, priors: StandardPriors) -> None:
        self.priors, self._n_outcomes = priors, len(spec.curves)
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

    def parameters(self, x: np.ndarray) -> Parameters:
        """For `x` with any leading axes."""
        location, sds, shares = self.natural(x.reshape(-1, self.size))
        chols = np.array([cholesky(*draw, self.priors.vine.plan) for draw in zip(sds, shares, strict=True)])
        coefficients = (location @ self.priors.basis.T).reshape(*x.shape[:-1], self._n_outcomes, 4, -1)
        return Parameters(coefficients, chols.reshape(*x.shape[:-1], *chols.shape[1:]))
