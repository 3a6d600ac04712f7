"""Draws from the priors, in NumPy, so that nothing is compiled."""

import numpy as np

from bayes_pblsgm.model.class_priors import ClassPriors
from bayes_pblsgm.model.coordinates import Coordinates
from bayes_pblsgm.model.mixture import FACTORS, RESIDUALS
from bayes_pblsgm.model.priors import Priors
from bayes_pblsgm.model.region import truncated_normal
from bayes_pblsgm.model.spec import Parameters, Spec


def draw_variables(priors: Priors, count: int, rng: np.random.Generator) -> dict[str, np.ndarray]:
    """(draw, ...) values of the PyMC model's population variables."""
    standard = priors.standardised()
    (mu, sigma), shape = standard.mean, standard.vine.shape
    sd_mu, sd_sigma, power = standard.sd
    draws = {
        "mean": rng.normal(mu, sigma, (count, len(mu))),
        "knot": standard.region.draw(standard.knot[0], standard.knot[1], count, rng),
        "partial_corr": rng.beta(shape, shape, (count, len(shape))).clip(1e-12, 1 - 1e-12),
        "sd": truncated_normal(sd_mu, sd_sigma, 0, np.inf, rng.random((count, len(power)))),
    }
    chi = np.flatnonzero(power)
    draws["sd"][:, chi] = sd_sigma[chi] * np.sqrt(rng.chisquare(power[chi] + 1, (count, len(chi))))
    return draws


def draw_prior(spec: Spec, priors: Priors, count: int, rng: np.random.Generator) -> Parameters:
    """(draw, ...) parameters."""
    return Coordinates(spec, priors.standardised()).from_variables(draw_variables(priors, count, rng))


def draw_class_prior(priors: ClassPriors, count: int, rng: np.random.Generator) -> tuple[list[Parameters], np.ndarray]:
    """Each class's (draw, ...) parameters, and the odds."""
    mixture, draws = priors.mixture, [draw_prior(own.spec, own, count, rng) for own in priors.classes]
    for c, (spec, own) in enumerate(zip(mixture.classes, draws, strict=True)):
        factors, residuals = slice(len(spec.factors)), slice(-len(spec.curves), None)
        for block, rows in ((FACTORS, factors), (RESIDUALS, residuals)):
            own.chol[:, rows, rows] = draws[mixture.owner(c, block)].chol[:, rows, rows]
        own.serial[:] = draws[mixture.owner(c, RESIDUALS)].serial
    return draws, priors.draw_odds(count, rng)
