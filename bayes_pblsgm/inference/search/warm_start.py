"""Posterior modes of similar models, each warm-started from another's mode and Hessian."""

from functools import cached_property

import numpy as np

from bayes_pblsgm.inference.intervals import Rows
from bayes_pblsgm.inference.laplace import laplace
from bayes_pblsgm.inference.mcmc.quadrature import on_finer_grid, step_on_finer_grid
from bayes_pblsgm.inference.objective import Mode
from bayes_pblsgm.inference.optimise import covariance_root, differences, maximise, negative_hessian, optimise
from bayes_pblsgm.inference.posterior import LogPosterior
from bayes_pblsgm.inference.result import POOR_GRID, Result, Search, minus2ll
from bayes_pblsgm.inference.search.modes import exact_modes
from bayes_pblsgm.inference.search.optimum import Optimum, posterior_optimum
from bayes_pblsgm.inference.settings import Starts
from bayes_pblsgm.kernel.integrals.exact import COARSE
from bayes_pblsgm.model.mixture import Mixture, MixtureParameters
from bayes_pblsgm.model.model import Model

_STEP, _TOLERANCE, _MOST_ROUNDS = 0.01, 0.02, 8


class ModeFit:
    """A model's modes, the best first. Exact knots are on the coarse grid, which `refined` corrects for.

    `guess` approximates the precision (the negative Hessian), which makes that cheaper to compute.
    """

    def __init__(
        self, objective: LogPosterior, modes: list[Mode], search: Search | None, guess: np.ndarray | None = None
    ) -> None:
        self.objective, self.modes, self.search, self._guess = objective, modes, search, guess

    @classmethod
    def from_scratch(cls, model: Model, starts: int | None = None) -> "ModeFit":
        return cls(*posterior_optimum(model, COARSE, Starts(n_starts=starts)))

    @classmethod
    def from_draws(cls, model: Model, fitted: Model, draws: MixtureParameters, search: Search | None) -> "ModeFit":
        """Optimise from the `fitted` model's median means and SDs in `draws`, so that classes keep their labels."""
        theirs, points = LogPosterior(fitted, COARSE), []
        for c, own in enumerate(draws.classes):
            location, sd = np.median(own.location, axis=0), np.median(np.linalg.norm(own.chol, axis=-1), axis=0)
            points.append(theirs.alone(c).start(np.linalg.lstsq(theirs.bases[c], location)[0], sd.clip(0.01, 2)))
        objective, x = LogPosterior(model, COARSE), theirs.join(points, np.median(draws.odds, axis=0).clip(-5, 5))
        return cls._maximised(objective, objective.carry_over(theirs, x), search)

    @classmethod
    def _maximised(cls, objective: LogPosterior, x: np.ndarray, search: Search | None) -> "ModeFit":
        mode = maximise(objective, x, 0.1 if objective.integrates else 1e-3)
        objective.adapt(mode.x)
        return cls(objective, [mode], search)

    @cached_property
    def precision(self) -> np.ndarray:
        found = negative_hessian(self.objective, self.modes[0].x, guess=self._guess)
        if self._guess is not None and np.linalg.eigvalsh(found)[0] <= 0:  # A stale guess can give steps too wide.
            return negative_hessian(self.objective, self.modes[0].x)
        return found

    @cached_property
    def by_person(self) -> np.ndarray:
        """(person,) log likelihoods at the best mode, with the smoothed knot loading that the mode was found with."""
        return self.objective.by_person(self.modes[0].x)

    def nearby(self, model: Model) -> "ModeFit":
        """Warm-start a model with other curves, residuals or people. Only knots that gain an SD are searched anew."""
        pairs = list(zip(model.mixture.classes, self.objective.mixture.classes, strict=True))
        more_factors = any(len(new.factors) != len(old.factors) for new, old in pairs)
        more_exact = any(len(new.exact) != len(old.exact) for new, old in pairs)
        if more_factors and not model.mixture.has_classes:
            return ModeFit.from_scratch(model)
        objective = LogPosterior(model, COARSE)
        if more_exact and not model.mixture.has_classes:
            modes = exact_modes(objective, self.objective, self.modes)
            objective.adapt(modes[0].x)
            return ModeFit(objective, modes, None)
        x = objective.carry_over(self.objective, self.modes[0].x)
        if more_factors or more_exact or not objective.integrates:
            return self._maximised(objective, x, self.search)
        objective.adapt(x)
        guess = self._carried_precision(objective, x)
        for attempt in range(_MOST_ROUNDS):
            mode = optimise(objective, x, covariance_root(guess, objective.least_curvature), _TOLERANCE, steps=40)
            x, guess = (
                mode.x,
                guess if mode.converged else negative_hessian(objective, mode.x, central=False, guess=guess),
            )
            objective.adapt(x)
            if attempt or mode.converged:
                root = covariance_root(guess, objective.least_curvature)
                if np.linalg.norm(objective(x)[1] @ root) < 1:
                    return ModeFit(objective, [mode._replace(converged=True)], self.search, guess)
        return ModeFit(objective, [mode._replace(converged=False)], self.search, guess)

    def _carried_precision(self, objective: LogPosterior, x: np.ndarray) -> np.ndarray:
        """A guess at the new precision: this model's for shared coordinates, and finite differences for the others."""
        theirs = np.full(objective.size, -1)
        for name, place in objective.places.items():
            theirs[place] = self.objective.places.get(name, -1)
        precision, new = self.precision[np.ix_(theirs, theirs)], np.flatnonzero(theirs < 0)
        if len(new):
            precision[new] = differences(objective, x, _STEP * np.eye(len(x))[new], central=False) / _STEP
            precision[:, new] = precision[new].T
        return (precision + precision.T) / 2

    @cached_property
    def refined(self) -> Mode:
        """The best mode, corrected for the coarse grid."""
        objective, best = self.objective, self.modes[0]
        if not objective.mixture.on_grid:
            return best
        root = covariance_root(self.precision, objective.least_curvature)
        return best._replace(x=best.x + step_on_finer_grid(objective, best.x, root))

    def minus2ll(self, mixture: Mixture) -> float:
        """−2 log L at the best mode, for this model's `mixture` or for the same one with other data."""
        return minus2ll(mixture, self.objective.parameters(self.refined.x))[0]

    def laplace(self, checked: Rows | None) -> Result:
        """At the `refined` mode. Where that is far from the coarse grid's, the Hessian needs the finer grid too."""
        return laplace(
            Optimum(self.objective, [self.refined, *self.modes[1:]], self.search), self._refined_precision, checked
        )

    @cached_property
    def _refined_precision(self) -> np.ndarray:
        step = self.refined.x - self.modes[0].x
        if step @ self.precision @ step <= POOR_GRID**2:
            return self.precision
        return negative_hessian(on_finer_grid(self.objective), self.refined.x, guess=self.precision)
