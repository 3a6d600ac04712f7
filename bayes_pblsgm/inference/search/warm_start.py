"""Posterior modes of similar models, each warm-started from another's mode and Hessian."""

from functools import cached_property

import numpy as np

from bayes_pblsgm.inference.intervals import Rows
from bayes_pblsgm.inference.laplace import at_mode, laplace, with_profiles
from bayes_pblsgm.inference.mcmc.quadrature import on_finer_grid
from bayes_pblsgm.inference.objective import Mode
from bayes_pblsgm.inference.optimise import PATIENCE, covariance_root, differences, maximise, negative_hessian, optimise
from bayes_pblsgm.inference.posterior import LogPosterior
from bayes_pblsgm.inference.result import POOR_GRID, Result, Search, minus2ll
from bayes_pblsgm.inference.search.modes import Known, exact_modes, find_modes
from bayes_pblsgm.inference.search.optimum import Optimum, posterior_optimum
from bayes_pblsgm.inference.settings import Starts
from bayes_pblsgm.kernel.integrals.exact import COARSE, POINTWISE
from bayes_pblsgm.model.mixture import Mixture, MixtureParameters
from bayes_pblsgm.model.model import Model

_STEP, _TOLERANCE, _MOST_ROUNDS = 0.01, 0.02, 8
_FINER_STEPS, _N_DRAWS = 6, 2000


class ModeFit:
    """A model's modes, the best first. Exact knots are on the coarse grid, which its results correct for.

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

    @property
    def rough_precision(self) -> np.ndarray:
        """Good enough to optimise with. Many models are only compared by AIC, and never need their own."""
        return self.precision if self._guess is None else self._guess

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
            modes, guess = exact_modes(objective, self.objective, self.modes)
            objective.adapt(modes[0].x)
            return ModeFit(objective, modes, None, guess)
        x = objective.carry_over(self.objective, self.modes[0].x)
        if more_factors or more_exact or not objective.integrates:
            return self._maximised(objective, x, self.search)
        objective.adapt(x)
        guess = self._carried_precision(objective, x, self.rough_precision)
        steps = max(40, objective.size)  # A new Hessian costs as much.
        for attempt in range(_MOST_ROUNDS):
            root = covariance_root(guess, objective.least_curvature)
            mode = optimise(objective, x, root, _TOLERANCE, steps, patience=PATIENCE)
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

    def _carried_precision(self, objective: LogPosterior, x: np.ndarray, own: np.ndarray) -> np.ndarray:
        """A guess at the new precision: this model's `own` for shared coordinates, and differences for the others."""
        theirs = np.full(objective.size, -1)
        for name, place in objective.places.items():
            theirs[place] = self.objective.places.get(name, -1)
        precision, new = own[np.ix_(theirs, theirs)], np.flatnonzero(theirs < 0)
        if len(new):
            precision[new] = differences(objective, x, _STEP * np.eye(len(x))[new], central=False) / _STEP
            precision[:, new] = precision[new].T
        return (precision + precision.T) / 2

    def searched_again(self, model: Model) -> "ModeFit":
        """As `from_scratch` for a `model` with exact knots that is this one or nearly, but quicker."""
        objective = LogPosterior(model, COARSE)
        objective.adapt(x := objective.carry_over(self.objective, self.modes[0].x))
        precision = self._carried_precision(objective, x, self.precision)
        mode = optimise(objective, x, covariance_root(precision, objective.least_curvature), _TOLERANCE, steps=40)
        # With many knots, a further search of the linearised model would take seconds.
        known, many = Known(mode, precision), model.mixture.many_knots
        modes = exact_modes(objective, objective, [], known)[0] if many else find_modes(objective, known)
        return ModeFit(objective, modes, None, precision if modes[0] is mode else None)

    @cached_property
    def _refined(self) -> Mode:
        """The best mode, corrected for the coarse grid by a few steps on a finer one."""
        objective, best = self.objective, self.modes[0]
        if not objective.mixture.refinable:
            return best
        root = covariance_root(self.rough_precision, objective.least_curvature)
        return best._replace(x=optimise(on_finer_grid(objective), best.x, root, _TOLERANCE / 10, _FINER_STEPS).x)

    def minus2ll(self, mixture: Mixture) -> float:
        """−2 log L at the best mode, for this model's `mixture` or for the same one with other data."""
        return minus2ll(mixture, self.objective.parameters(self._refined.x), POINTWISE)[0]

    def estimates(self) -> Result:
        """The best mode, without any uncertainty."""
        return at_mode(Optimum(self.objective, [self._refined], self.search))

    @cached_property
    def _approximation(self) -> tuple[Optimum[LogPosterior], np.ndarray]:
        """Where the refined mode is far from the coarse grid's, the Hessian needs the finer grid too."""
        best, precision = self._refined, self.precision
        step = best.x - self.modes[0].x
        if self.objective.mixture.on_grid and step @ precision @ step > POOR_GRID**2:
            precision = negative_hessian(on_finer_grid(self.objective), best.x, guess=precision)
        return Optimum(self.objective, [best, *self.modes[1:]], self.search), precision

    def laplace(self) -> Result:
        return laplace(*self._approximation, n_draws=_N_DRAWS)

    def profiled(self, result: Result, checked: Rows) -> Result:
        """The `result` of `laplace`, with its `checked` rows' SDs compared with profiles."""
        return with_profiles(result, *self._approximation, checked)
