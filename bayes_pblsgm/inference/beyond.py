"""The density that NUTS gets when it samples censored values, while the grid integrates exact knots out."""

from dataclasses import replace

import numpy as np
from scipy.special import expit, log_expit

from bayes_pblsgm.inference.posterior import PosteriorSurface
from bayes_pblsgm.inference.quadrature import MarginalDensity
from bayes_pblsgm.likelihood.censored import CensoredLikelihood
from bayes_pblsgm.likelihood.exact import COARSE
from bayes_pblsgm.likelihood.grid.marginal import GridLikelihood
from bayes_pblsgm.model.coordinates import BEYOND_BEND
from bayes_pblsgm.model.priors import Priors


def completed(surface: PosteriorSurface, x: np.ndarray) -> PosteriorSurface:
    """The surface of typical data without limits, with censored values drawn at `x`. The grid is laid for those."""
    spec = surface.spec
    if not isinstance(surface.likelihood, CensoredLikelihood):
        return surface
    surface.adapt(x)
    drawn = surface.likelihood.draw_with_values(*surface.unpack(x), np.random.default_rng(0))[1]
    values = np.where(
        spec.data.censored, drawn * spec.scaling.value_scale + spec.scaling.value_centre, spec.data.values
    )
    whole = replace(spec, data=replace(spec.uncensored().data, values=values))
    return PosteriorSurface(whole, Priors(whole, surface.priors), surface.model, COARSE)


class DensityWithBeyond:
    """Over the population's coordinates and then the censored values', as the PyMC model has them."""

    def __init__(self, surface: PosteriorSurface, marginal: MarginalDensity) -> None:
        spec, self._surface, self._marginal = surface.spec, surface, marginal
        self._values, self._cells = (
            np.nan_to_num(spec.scaling.values(spec.data.values)),
            np.flatnonzero(spec.data.censored),
        )
        self._steps = BEYOND_BEND * spec.data.censored.take(self._cells)

    def __call__(self, point: np.ndarray) -> tuple[float, np.ndarray]:
        x, beyond, values = point[: self._surface.size], point[self._surface.size :], self._values.copy()
        values.ravel()[self._cells] += self._steps * np.logaddexp(0, beyond)
        grid = self._marginal.grid
        assert isinstance(grid, GridLikelihood)
        value, in_location, in_chol, in_values = grid.with_value_gradient(*self._surface.unpack(x), values)
        (prior, in_prior), slope, share = self._surface.log_prior(x), self._marginal.slope, expit(beyond)
        in_x = in_prior + slope + self._surface.coordinates.pullback(x, in_location, in_chol)
        in_beyond = in_values.take(self._cells) * self._steps * share + 1 - share
        return prior + value + x @ slope + log_expit(beyond).sum(), np.concatenate([in_x, in_beyond])
