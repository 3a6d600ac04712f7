"""A fit's prior: draws from it, and its density at the fit's own draws."""

import numpy as np
from scipy.special import xlogy

from bayes_pblsgm.errors import InputError
from bayes_pblsgm.model.prior_draws import draw_prior
from bayes_pblsgm.model.spec import Parameters
from bayes_pblsgm.results.record import Record


def why_no_prior_draws(record: Record) -> str | None:
    if not record.additions or record.additions.prior_draws:
        return None
    if record.method == "ml":
        return "Maximum likelihood ignores what was added to pymc_model. For draws from that prior, use MAP or NUTS."
    return (
        f"What was added to pymc_model ({', '.join(record.additions.names)}) keeps too few draws from the other priors "
        "to show the whole prior. To see it, narrow those priors to about the same range, and fit again."
    )


def prior_draws(record: Record, count: int, rng: np.random.Generator) -> Parameters:
    """(draw, ...) parameters, which honour what the user added to the PyMC model."""
    if reason := why_no_prior_draws(record):
        raise InputError(reason)
    if stored := record.additions and record.additions.prior_draws:
        return stored.take(np.resize(rng.permutation(len(stored.chol)), count))
    return draw_prior(record.spec, record.priors, count, rng)


def log_prior(record: Record) -> dict[str, np.ndarray]:
    """Log densities, up to constants, of the means and effects, of the SDs, the correlations and any additions."""
    spec, priors, draws = record.spec, record.priors, record.draws
    standard, n_factors = priors.standardised(), len(spec.factors)
    location = draws.location @ np.linalg.pinv(standard.basis).T
    mu, sigma = np.hstack([standard.mean, standard.knot[:2]])
    sd = np.linalg.norm(priors.frame @ draws.chol, axis=-1)
    unit = draws.chol / sd[..., None]  # The frame moves no knot, and only scales a determinant.
    log_diagonal = 2 * np.log(np.abs(np.diagonal(unit, axis1=-2, axis2=-1)))
    knots = unit[..., [knot.row for knot in spec.varying_knots], :]
    of_knots = np.linalg.slogdet(knots @ np.swapaxes(knots, -1, -2))[1]
    eta, knot_eta, residual_eta = priors.etas
    return {
        "means": -0.5 * (((location - mu) / sigma) ** 2).sum(axis=-1),
        "sds": (xlogy(standard.sd[2], sd) - 0.5 * ((sd - standard.sd[0]) / standard.sd[1]) ** 2).sum(axis=-1),
        "correlations": (eta - 1) * (log_diagonal[..., :n_factors].sum(axis=-1) - of_knots)
        + (knot_eta - 1) * of_knots
        + (residual_eta - 1) * log_diagonal[..., n_factors:].sum(axis=-1),
    } | ({"added": record.additions.log_prior} if record.additions else {})
