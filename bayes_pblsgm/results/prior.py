"""A fit's prior: draws from it, and its density at the fit's own draws."""

import numpy as np

from bayes_pblsgm.errors import InputError
from bayes_pblsgm.model.mixture import MixtureParameters
from bayes_pblsgm.results.fitted import Fitted
from bayes_pblsgm.results.record import Record


def why_no_prior_draws(record: Record) -> str | None:
    if not record.additions or record.additions.prior_draws:
        return None
    if record.method == "ml":
        return "Maximum likelihood ignores what was added to pymc_model. For draws from that prior, use MAP or NUTS."
    return (
        f"What was added to pymc_model ({', '.join(record.additions.names)}) keeps too few draws from the other priors "
        "to show the combined prior. To see it, narrow those priors to about the same range, and fit again."
    )


def prior_draws(fitted: Fitted, count: int, rng: np.random.Generator) -> MixtureParameters:
    """(draw, ...) parameters, which honour what the user added to the PyMC model."""
    from bayes_pblsgm.model.graph.variables import draw_prior

    if reason := why_no_prior_draws(fitted.lead):
        raise InputError(reason)
    if not (stored := [x.additions.prior_draws for x in fitted.records if x.additions and x.additions.prior_draws]):
        return draw_prior(fitted.model, count, rng)
    # The stored draws are already shuffled. Taking them in order keeps groups that a Potential links in step.
    size, odds = len(stored[0].chol), fitted.membership.prior_odds
    return MixtureParameters(stored, np.zeros((size, 1, 1)) if odds is None else odds).take(np.arange(count) % size)


def log_prior(fitted: Fitted) -> dict[str, np.ndarray]:
    """(chain, draw) log prior densities by term, with "added" for what the user added to the PyMC model."""
    from bayes_pblsgm.model.graph.variables import log_prior_terms

    additions = fitted.lead.additions
    return log_prior_terms(fitted.model, fitted.draws) | ({"added": additions.log_prior} if additions else {})
