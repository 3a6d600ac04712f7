"""The grid for NumPy callers."""

import numpy as np

from bayes_pblsgm.likelihood.gaussian import GaussianLikelihood
from bayes_pblsgm.likelihood.grid.bends import Bends
from bayes_pblsgm.likelihood.grid.integral import integrate
from bayes_pblsgm.likelihood.program import Program

_NO_WEIGHTS, _NO_UNIFORMS = np.zeros(0), np.zeros((0, 3))
_TO_ADAPT = 24  # Nodes on an axis, enough to notice a second peak.


class GridGroup:
    """Some people, with the guides that their passes start from. `apart` is their program without the `bends`."""

    def __init__(self, given: GaussianLikelihood, apart: Program, bends: Bends) -> None:
        self.given, self._constants = given, (given.basis, apart, bends, given.blocks)
        self._from_prior = self._guides = np.tile([0.0, 0.0, 1.0, 0.0, 1.0], (len(given.values), 1))
        self._ones, self._n_knots = np.ones(len(given.values)), len(apart.exact)

    def _integrate(
        self,
        location: np.ndarray,
        chol: np.ndarray,
        count: int,
        weights: np.ndarray = _NO_WEIGHTS,
        uniforms: np.ndarray = _NO_UNIFORMS,
    ) -> tuple[np.ndarray, ...]:
        # Any other layout, or a read-only array, would compile the grid again.
        location, chol = np.array(location, float, order="C"), np.array(chol, float, order="C")
        return integrate(location, chol, self._guides, count, self.given.values, weights, uniforms, *self._constants)

    def by_person(self, location: np.ndarray, chol: np.ndarray, count: int) -> np.ndarray:
        return self._integrate(location, chol, count)[0]

    def with_gradient(self, location: np.ndarray, chol: np.ndarray, count: int) -> tuple[float, np.ndarray, np.ndarray]:
        densities, in_location, in_chol, _, _ = self._integrate(location, chol, count, self._ones)
        return densities.sum(), in_location, in_chol

    def adapt(self, locations: np.ndarray, chols: np.ndarray, count: int) -> None:
        """Start afresh, so that a peak which the old guides had lost is found."""
        self._guides = self._from_prior
        found = self._integrate(locations.mean(axis=0), chols.mean(axis=0), max(count, _TO_ADAPT))[3]
        self._guides = np.where(np.isfinite(found).all(axis=1, keepdims=True), found, self._from_prior)

    def moments(self, location: np.ndarray, chol: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
        guides, n = self._integrate(location, chol, count)[3], self._n_knots
        root = np.zeros((len(guides), 2, 2))
        root[:, *np.tril_indices(2)] = guides[:, 2:]
        return guides[:, :n], (root @ root.transpose(0, 2, 1))[:, :n, :n]

    def draw_scores(self, location: np.ndarray, chol: np.ndarray, count: int, rng: np.random.Generator) -> np.ndarray:
        """A grid that is shifted at random is unbiased, so a node chosen by its mass is all but an exact draw."""
        uniforms = rng.random((len(self._ones), 3))
        return self._integrate(location, chol, count, uniforms=uniforms)[4][:, : self._n_knots]
