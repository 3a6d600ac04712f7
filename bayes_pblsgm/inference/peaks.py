"""The posterior modes of models that differ little, each climbed from another's with what is known of its curvature."""

from collections.abc import Collection
from functools import cached_property

import numpy as np

from bayes_pblsgm.inference.estimate import QuickFit
from bayes_pblsgm.inference.modes import exact_modes
from bayes_pblsgm.inference.optimise import Mode, climb, covariance_root, curvature, differences, maximise
from bayes_pblsgm.inference.posterior import PosteriorSurface, laplace, posterior_modes
from bayes_pblsgm.inference.quadrature import step_on_finer_grid
from bayes_pblsgm.likelihood.exact import COARSE
from bayes_pblsgm.model.priors import Priors
from bayes_pblsgm.model.spec import Spec

_STEP, _TOLERANCE, _MOST_CLIMBS = 0.01, 0.02, 8


class Peak:
    """A surface's modes, the best first. Exact knots are on the coarse grid, which `refined` corrects for."""

    def __init__(self, surface: PosteriorSurface, modes: list[Mode], guess: np.ndarray | None = None) -> None:
        self.surface, self.modes, self._guess = surface, modes, guess

    @classmethod
    def search(cls, spec: Spec, priors: Priors) -> "Peak":
        return cls(*posterior_modes(spec, priors, None, COARSE))

    @cached_property
    def precision(self) -> np.ndarray:
        found = curvature(self.surface, self.modes[0].x, guess=self._guess)
        if self._guess is not None and np.linalg.eigvalsh(found)[0] <= 0:  # A stale guess can give steps too wide.
            return curvature(self.surface, self.modes[0].x)
        return found

    @cached_property
    def by_person(self) -> np.ndarray:
        """The likelihood that was climbed. Without its ramp, a linearised model would be judged off its own peak."""
        return self.surface.likelihood.by_person(*self.surface.unpack(self.modes[0].x))

    def nearby(self, spec: Spec, priors: Priors) -> "Peak":
        """That of a model with other curves, residuals or people. Only knots that gain a spread are searched anew."""
        own = self.surface.spec
        if len(spec.factors) != len(own.factors):
            return Peak.search(spec, priors)
        surface = PosteriorSurface(spec, priors, None, COARSE)
        if len(spec.exact) != len(own.exact):
            modes = exact_modes(surface, self.surface, self.modes)
            surface.adapt(modes[0].x)
            return Peak(surface, modes)
        x = surface.carry_over(self.surface, self.modes[0].x)
        if not surface.integrates:
            return Peak(surface, [maximise(surface, x, 1e-3)])
        surface.adapt(x)
        guess = self._carried_precision(surface, x)
        for attempt in range(_MOST_CLIMBS):
            mode = climb(surface, x, covariance_root(guess, surface.least_curvature), _TOLERANCE, steps=40)
            x, guess = mode.x, guess if mode.converged else curvature(surface, mode.x, central=False, guess=guess)
            surface.adapt(x)
            if attempt or mode.converged:
                root = covariance_root(guess, surface.least_curvature)
                if np.linalg.norm(surface(x)[1] @ root) < 1:
                    return Peak(surface, [mode._replace(converged=True)], guess)
        return Peak(surface, [mode._replace(converged=False)], guess)

    def _carried_precision(self, surface: PosteriorSurface, x: np.ndarray) -> np.ndarray:
        """This peak's for the coordinates that both have, and differences for the others."""
        places = {name: i for i, name in enumerate(self.surface.names)}
        theirs = np.array([places.get(name, -1) for name in surface.names])
        precision, new = self.precision[np.ix_(theirs, theirs)], np.flatnonzero(theirs < 0)
        if len(new):
            precision[new] = differences(surface, x, _STEP * np.eye(len(x))[new], central=False) / _STEP
            precision[:, new] = precision[new].T
        return (precision + precision.T) / 2

    @cached_property
    def refined(self) -> Mode:
        """The best mode, corrected for the coarse grid."""
        surface, best = self.surface, self.modes[0]
        if not surface.spec.on_grid:
            return best
        root = covariance_root(self.precision, surface.least_curvature)
        return best._replace(x=best.x + step_on_finer_grid(surface, best.x, root))

    def fit(self, checked: Collection[str]) -> QuickFit:
        """As `laplace`, and so without its −2 log L."""
        return laplace(self.surface, [self.refined, *self.modes[1:]], self.precision, checked)
