"""One group's posterior as samplers take it: the same for `sample` and for `pymc_model`."""

from collections.abc import Mapping
from functools import cached_property

import numpy as np

from bayes_pblsgm.inference.mcmc.quadrature import FixedGrid
from bayes_pblsgm.inference.objective import Objective
from bayes_pblsgm.inference.optimise import covariance_root, negative_hessian
from bayes_pblsgm.inference.posterior import LogPosterior
from bayes_pblsgm.inference.result import AMBIGUOUS, PLAUSIBLE, RELABELLED, Result, require_unweighted_latents
from bayes_pblsgm.inference.sandwich import Sandwich, posterior_sandwich, result_of
from bayes_pblsgm.inference.search.completion import completion
from bayes_pblsgm.inference.search.optimum import Optimum, posterior_optimum
from bayes_pblsgm.inference.search.relabel import is_ambiguous, match
from bayes_pblsgm.inference.search.warm_start import ModeFit
from bayes_pblsgm.inference.settings import Starts
from bayes_pblsgm.kernel.integrals.exact import COARSE, STANDARD
from bayes_pblsgm.model.graph.factory import build_model
from bayes_pblsgm.model.graph.inputs import People
from bayes_pblsgm.model.graph.user_model import Potentials, UserModel
from bayes_pblsgm.model.likelihoods import given_knots
from bayes_pblsgm.model.model import Model
from bayes_pblsgm.model.spec import evenly_spaced
from bayes_pblsgm.threads import thread_map

_FOR_MEMBERSHIP = 500  # Draws.


class Target:
    """The posterior of a `model`, whose modes are searched for when they are first needed.

    A mode of the same model that is `near`, such as the default's choice has found, shortens that search.

    Attributes
    ----------
    has_grid
        Whether people's exact knots or clusters' effects are integrated out on nodes that are placed once for a run.
    """

    def __init__(
        self, model: Model, starts: Starts, potentials: Potentials | None = None, near: ModeFit | None = None
    ) -> None:
        require_unweighted_latents(model.mixture.data)
        self.model, self._starts, self._potentials, self._near = model, starts, potentials, near
        mixture = model.mixture
        self.has_grid = (bool(mixture.n_exact) and not mixture.samples_knots) or mixture.classes[0].rough_clusters

    @cached_property
    def _warm(self) -> ModeFit | None:
        mixture = self.model.mixture
        suits = mixture.n_exact and not (self._potentials or mixture.has_classes or self._starts.near)
        return self._near.searched_again(self.model) if self._near and suits else None

    @cached_property
    def optimum(self) -> Optimum[LogPosterior]:
        if self._warm:
            return Optimum(self._warm.objective, self._warm.modes, None)
        return posterior_optimum(self.model, COARSE, self._starts, self._potentials)

    @property
    def plausible_modes(self) -> list[np.ndarray]:
        """Those that hold some of the posterior, the best first."""
        return [mode.x for mode in self.optimum.modes if self.optimum.modes[0].value - mode.value < PLAUSIBLE]

    def precision(self, mode: np.ndarray) -> np.ndarray:
        """Minus the Hessian at a `mode`, to which it adapts the objective."""
        self.optimum.objective.adapt(mode)
        if self._warm and mode is self._warm.modes[0].x:
            return self._warm.rough_precision
        return negative_hessian(self.optimum.objective, mode, central=not self.model.mixture.samples_knots)

    def completed(self, x: np.ndarray) -> Objective:
        """The objective with any censored values drawn at `x`. A grid is laid for those."""
        objective = self.optimum.objective
        return objective.changed(completion(objective, x), COARSE) if self.model.mixture.censored else objective

    def grid_around(self, mode: np.ndarray, root: np.ndarray) -> FixedGrid | None:
        return FixedGrid.around(self.completed(mode), mode, root) if self.has_grid else None

    def people(self, grid: FixedGrid | None, ramps: list[float] | None = None) -> People:
        """With censored values and sampled knots as variables. `ramps` smooth the gradient in those knots."""
        mixture, bases, spec = self.model.mixture, self.model.bases, self.model.mixture.classes[0]
        if ramps and mixture.samples_knots:
            return People(mixture, bases, given_knots(spec, bases[0], ramps), latents=True)
        return People(mixture, bases, grid.likelihood if grid else mixture.likelihood(bases, nodes=None), latents=True)

    @cached_property
    def grid_at_mode(self) -> FixedGrid | None:
        """That of `pymc_model`, and of the first chain of `sample`."""
        if not self.has_grid:
            return None
        mode = self.optimum.modes[0].x
        return self.grid_around(mode, covariance_root(self.precision(mode), LogPosterior.least_curvature))

    @cached_property
    def _sandwich(self) -> Sandwich | None:
        """That at the mode, so that it is none wherever the design costs nothing, however skewed the draws."""
        if not self.model.mixture.data.sampling:
            return None
        # The sandwich doubles a quadrature's errors, and points are sparse among three knots.
        fine, mode = (
            LogPosterior(self.model, STANDARD * (2 if self.model.mixture.many_knots else 1)),
            self.optimum.modes[0].x,
        )
        fine.adapt(mode)
        return posterior_sandwich(fine, mode, negative_hessian(fine, mode))

    def relabelled(self, x: np.ndarray, *, may_swap: bool) -> tuple[np.ndarray, dict[str, np.ndarray]]:
        """(chain, draw, coordinate) draws with their classes labelled as at the mode, and statistics on that.

        Unless they `may_swap`, as when the user's own terms name a class, a draw with other labels counts as ambiguous.
        """
        if len(set(kinds := self.model.kinds)) == len(kinds):
            return x, {}
        objective, mode = self.optimum.objective, self.optimum.modes[0].x
        objective.adapt(mode)
        reference = objective.probabilities(mode)

        def relabel(point: np.ndarray) -> tuple[np.ndarray, bool, bool]:
            order = match(reference, found := objective.probabilities(point), kinds)
            if (swapped := bool((np.diff(order) < 0).any())) and not may_swap:
                return point, False, True
            return objective.reordered(point, order), swapped, is_ambiguous(reference, found[order], kinds)

        found = thread_map(lambda some: list(map(relabel, some)), np.array_split(np.concatenate(x), 10))
        points, *flags = map(np.array, zip(*(draw for some in found for draw in some), strict=True))
        said = {name: flag.reshape(x.shape[:2]) for name, flag in zip((RELABELLED, AMBIGUOUS), flags, strict=True)}
        return points.reshape(x.shape), said

    def result(self, x: np.ndarray) -> Result:
        """From (chain, draw, coordinate) draws: corrected for any weights and clusters, and with people's classes."""
        mixture, points = self.model.mixture, np.concatenate(x)
        objective, probabilities, search = LogPosterior(self.model, COARSE), np.ones((1, mixture.data.n_people)), None
        if mixture.has_classes:
            (objective, modes, search), some = self.optimum, points[evenly_spaced(len(points), _FOR_MEMBERSHIP)]
            objective.adapt(modes[0].x)
            totals = thread_map(lambda own: sum(map(objective.probabilities, own)), np.array_split(some, 10))
            probabilities = np.array(sum(totals)) / len(some)
        return result_of(objective, x, probabilities, search, self._sandwich, points.mean(axis=0))


def build_user_model(targets: Mapping[str, Target]) -> UserModel:
    """The PyMC model of these known groups, by label. Latent classes start at the mode, since alike ones never part."""
    groups = [(target.model, target.people(target.grid_at_mode)) for target in targets.values()]
    for _, people in groups:
        people.link()
    user = UserModel(build_model(groups), {label: target.model for label, target in targets.items()})
    if groups[0][0].mixture.has_classes:
        optima = [target.optimum for target in targets.values()]
        for name, value in user.by_name([x.objective.variables.constrained(x.modes[0].x) for x in optima]).items():
            user.graph.set_initval(user.graph[name], value)
    return user
