"""Draws from the prior and its density, in NumPy, so that neither compiles anything."""

import numpy as np

from bayes_pblsgm.likelihood.blocks import SHAPE
from bayes_pblsgm.model.coordinates import Coordinates
from bayes_pblsgm.model.priors import Priors
from bayes_pblsgm.model.spec import Parameters, Spec


def draw_prior(spec: Spec, priors: Priors, count: int, rng: np.random.Generator) -> Parameters:
    """(draw, ...) parameters."""
    from scipy.stats import truncnorm

    def truncated(mu: np.ndarray, sigma: np.ndarray, lower: object, upper: object) -> np.ndarray:
        shares = rng.random((count, len(mu)))
        return mu + sigma * truncnorm.ppf(shares, (lower - mu) / sigma, (upper - mu) / sigma)

    standard = priors.standardised()
    mu, sigma = standard.mean
    location = np.hstack([rng.normal(mu, sigma, (count, len(mu))), truncated(*standard.knot)])
    shape = standard.vine.shape
    shares = rng.beta(shape, shape, (count, len(shape))).clip(1e-12, 1 - 1e-12)
    frame = Coordinates(spec, standard)
    return frame.parameters(frame.unconstrained(location, truncated(standard.sd[0], standard.sd[1], 0, np.inf), shares))


def log_prior(spec: Spec, priors: Priors, draws: Parameters) -> dict[str, np.ndarray]:
    """Log densities, up to constants, of the means and effects, of the SDs and of the correlations."""
    standard, n_factors = priors.standardised(), len(spec.factors)
    location = draws.location @ np.linalg.pinv(standard.basis).T
    mu, sigma = np.hstack([standard.mean, standard.knot[:2]])
    sd = np.linalg.norm(draws.chol, axis=-1)
    unit = draws.chol / sd[..., None]
    log_diagonal = 2 * np.log(np.abs(np.diagonal(unit, axis1=-2, axis2=-1)))
    knots = unit[..., [spec.layout[k, SHAPE] for k in spec.varying_knots], :]
    of_knots = np.linalg.slogdet(knots @ np.swapaxes(knots, -1, -2))[1]
    eta, knot_eta, residual_eta = priors.etas
    return {
        "means": -0.5 * (((location - mu) / sigma) ** 2).sum(axis=-1),
        "sds": -0.5 * (((sd - standard.sd[0]) / standard.sd[1]) ** 2).sum(axis=-1),
        "correlations": (eta - 1) * (log_diagonal[..., :n_factors].sum(axis=-1) - of_knots)
        + (knot_eta - 1) * of_knots
        + (residual_eta - 1) * log_diagonal[..., n_factors:].sum(axis=-1),
    }
