"""Data with each censored value replaced by a draw, for steps that cannot take censored ones."""

from dataclasses import replace

import numpy as np

from bayes_pblsgm.data.panel import GrowthData
from bayes_pblsgm.inference.objective import Objective
from bayes_pblsgm.kernel.integrals.censored import CensoredLikelihood
from bayes_pblsgm.kernel.integrals.class_sum import MixtureLikelihood
from bayes_pblsgm.model.simulation import in_user_units


def completed_data(objective: Objective, x: np.ndarray) -> GrowthData:
    """Its data without limits, with censored values drawn at `x` from each person's likeliest class."""
    objective.adapt(x)
    data, likelihood, by_class = objective.data, objective.likelihood, []
    classes = likelihood.classes if isinstance(likelihood, MixtureLikelihood) else [likelihood]
    for own, parameters in zip(classes, objective.by_class(x), strict=True):
        assert isinstance(own, CensoredLikelihood)
        by_class.append(own.draw_with_values(*parameters, np.random.default_rng(0))[1])
    drawn = np.array(by_class)[objective.probabilities(x).argmax(axis=0), np.arange(data.n_people)]
    values = np.where(data.censored, in_user_units(objective.mixture.classes[0], drawn), data.values)
    return replace(data.uncensored(), values=values)
