"""Pictures of a fit, in the user's units and with time on the scale of the file.

Each function returns a matplotlib figure that pyplot does not hold. It shows as the last value of a
Jupyter cell; elsewhere call its ``savefig`` or ``show``.
"""

from bayes_pblsgm.plots.caterpillar import clusters
from bayes_pblsgm.plots.chains import ranks, trace
from bayes_pblsgm.plots.estimates import correlations, effects, prior_posterior
from bayes_pblsgm.plots.events import survival
from bayes_pblsgm.plots.growth import curves, groups, models, people
from bayes_pblsgm.plots.model_checks import predictive, residual_sd, residuals
from bayes_pblsgm.plots.scales import link
from bayes_pblsgm.plots.turning_points import knots, profile

__all__ = [
    "clusters",
    "correlations",
    "curves",
    "effects",
    "groups",
    "knots",
    "link",
    "models",
    "people",
    "predictive",
    "prior_posterior",
    "profile",
    "ranks",
    "residual_sd",
    "residuals",
    "survival",
    "trace",
]
