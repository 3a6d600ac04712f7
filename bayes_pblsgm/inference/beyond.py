"""The density that NUTS gets when it samples censored values, while exact knots or classes are integrated out."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
from scipy.special import expit, log_expit

from bayes_pblsgm.inference.optimise import Surface
from bayes_pblsgm.likelihood.censored import CensoredLikelihood
from bayes_pblsgm.model.coordinates import BEYOND_BEND
from bayes_pblsgm.model.spec import Spec

type WithValues = Callable[[np.ndarray, np.ndarray], tuple[float, np.ndarray, np.ndarray]]


def with_drawn_values(surface: Surface, x: np.ndarray) -> Spec:
    """Its model of typical data without limits, with censored values drawn at `x`, to which it must be adapted."""
    spec = surface.spec
    assert isinstance(surface.likelihood, CensoredLikelihood)
    drawn = surface.likelihood.draw_with_values(*surface.unpack(x), np.random.default_rng(0))[1]
    values = np.where(
        spec.data.censored, drawn * spec.scaling.value_scale + spec.scaling.value_centre, spec.data.values
    )
    return replace(spec, data=replace(spec.uncensored().data, values=values))


class DensityWithBeyond:
    """Over the population's coordinates and then the censored values', as the PyMC model has them.

    `with_values` gives the log posterior for whole values, with its gradients in the population and in those values.
    """

    def __init__(self, spec: Spec, with_values: WithValues) -> None:
        self._with_values, self._values = with_values, np.nan_to_num(spec.scaling.values(spec.data.values))
        self._cells = np.flatnonzero(spec.data.censored)
        self._steps = BEYOND_BEND * spec.data.censored.take(self._cells)

    def __call__(self, point: np.ndarray) -> tuple[float, np.ndarray]:
        x, beyond, values = point[: -len(self._cells)], point[-len(self._cells) :], self._values.copy()
        values.ravel()[self._cells] += self._steps * np.logaddexp(0, beyond)
        (value, in_x, in_values), share = self._with_values(x, values), expit(beyond)
        in_beyond = in_values.take(self._cells) * self._steps * share + 1 - share
        return value + log_expit(beyond).sum(), np.concatenate([in_x, in_beyond])
