"""A model with each censored or ordinal value replaced by a draw, for steps that are too slow with their integral."""

from dataclasses import replace

import numpy as np

from bayes_pblsgm.inference.objective import Objective
from bayes_pblsgm.inference.optimise import maximise
from bayes_pblsgm.kernel.integrals.censored import CensoredLikelihood
from bayes_pblsgm.kernel.integrals.class_sum import MixtureLikelihood
from bayes_pblsgm.model.model import Change


def completion(objective: Objective, x: np.ndarray) -> Change:
    """The change that fills in those values as drawn at `x`, from each person's likeliest class."""
    objective.adapt(x)
    likelihood, by_class = objective.likelihood, []
    classes = likelihood.classes if isinstance(likelihood, MixtureLikelihood) else [likelihood]
    for own, parameters in zip(classes, objective.by_class(x), strict=True):
        assert isinstance(own, CensoredLikelihood)
        by_class.append(own.draw_with_values(*parameters, np.random.default_rng(0))[1])
    drawn = np.array(by_class)[objective.probabilities(x).argmax(axis=0), np.arange(objective.data.n_people)]
    return lambda spec: replace(spec, filled=drawn)


def completion_near(objective: Objective, rough: Objective, x: np.ndarray) -> Change:
    """`completion` at the mode that is nearest to the point `x` of a `rough` objective."""
    return completion(objective, maximise(objective, objective.carry_over(rough, x), 2.0).x)
