"""The search for modes that every method begins with."""

from typing import NamedTuple

import numpy as np

from bayes_pblsgm.inference.objective import Mode, Objective
from bayes_pblsgm.inference.optimise import maximise
from bayes_pblsgm.inference.posterior import LogPosterior
from bayes_pblsgm.inference.result import Modes, Rival, Search
from bayes_pblsgm.inference.search.class_search import search_classes
from bayes_pblsgm.inference.search.modes import describe_rivals, find_modes
from bayes_pblsgm.inference.settings import Starts
from bayes_pblsgm.model.graph.user_model import Potentials
from bayes_pblsgm.model.model import Model


class Optimum[T: Objective](NamedTuple):
    """An `objective` that is adapted to the first and best of its `modes`, and how any `search` for classes went."""

    objective: T
    modes: list[Mode]
    search: Search | None

    @property
    def rivals(self) -> list[Rival]:
        """The other modes. Those of latent classes are in the `search`."""
        return [] if self.objective.mixture.has_classes else describe_rivals(self.objective, self.modes)

    @property
    def found(self) -> Modes:
        return Modes([mode.x for mode in self.modes], self.search)


def find_optimum[T: Objective](objective: T, model: Model, starts: Starts) -> Optimum[T]:
    """By a search over the knots, or with latent classes from random starts."""
    if starts.near:
        return _optimised(objective, starts.near.points, starts.near.search)
    if model.mixture.has_classes:
        return Optimum(objective, *search_classes(objective, model.kinds, starts.n_starts, starts.seed))
    return Optimum(objective, find_modes(objective), None)


def posterior_optimum(
    model: Model, nodes: int, starts: Starts, potentials: Potentials | None = None
) -> Optimum[LogPosterior]:
    """The posterior's modes. Potentials may name a class, so they are added once the classes are in order."""
    if starts.near or not (potentials and model.mixture.has_classes):
        return find_optimum(LogPosterior(model, nodes, potentials), model, starts)
    found, objective = posterior_optimum(model, nodes, starts), LogPosterior(model, nodes, potentials)
    return _optimised(objective, [objective.feasible(mode.x) for mode in found.modes], found.search)


def _optimised[T: Objective](objective: T, points: list[np.ndarray], search: Search | None) -> Optimum[T]:
    modes = [maximise(objective, x, 0.1 if objective.integrates else 1e-6) for x in points]
    modes.sort(key=lambda mode: -mode.value)
    objective.adapt(modes[0].x)
    return Optimum(objective, modes, search)
