"""The Gaussian marginal likelihood, as a NumPy interface to the compiled kernel."""

from copy import copy
from typing import Self

import numpy as np
from scipy.special import softmax

from bayes_pblsgm.kernel.gaussian.density import log_density
from bayes_pblsgm.kernel.gaussian.person_gradients import weighted_gradient
from bayes_pblsgm.kernel.interface import Deferred, Gradients, Likelihood
from bayes_pblsgm.kernel.jit import require_compiler
from bayes_pblsgm.kernel.simd.blocks import People, make_blocks
from bayes_pblsgm.kernel.trace.program import Program

NO_WEIGHTS, NO_NOISE = np.zeros((0, 0)), np.zeros((0, 0, 0))


class GaussianLikelihood(Likelihood):
    """The marginal likelihood with Gaussian growth factors integrated out, conditional on any exact knots.

    `basis`, `location` and `chol` are as in `density.log_density`.
    """

    def __init__(self, program: Program, basis: np.ndarray, people: People) -> None:
        require_compiler()
        self.program, self.basis, self.blocks = program, np.array(basis, order="C"), make_blocks(people)
        self.values = np.array(np.nan_to_num(people.values), order="C")
        self._no_latent, self._ones = np.zeros((1, len(self.values), 0)), np.ones((1, len(self.values)))

    def with_values(self, values: np.ndarray) -> "GaussianLikelihood":
        """A copy with the same people and visits, and other (person, occasion, outcome) values."""
        other = copy(self)
        other.values = np.array(values, float, order="C")
        return other

    def with_design(self, design: np.ndarray) -> Self:
        other = copy(self)
        other.blocks = self.blocks.with_design(design)
        return other

    def evaluate(
        self,
        location: np.ndarray,
        chol: np.ndarray,
        latent: np.ndarray,
        weights: np.ndarray = NO_WEIGHTS,
        noise: np.ndarray = NO_NOISE,
        *,
        by_value: bool = False,
    ) -> tuple[np.ndarray, ...]:
        # Any other layout, or a read-only array, would compile the kernel again.
        location, chol, latent = (np.array(array, float, order="C") for array in (location, chol, latent))
        constants = self.basis, self.program, self.blocks
        return log_density(location, chol, latent, self.values, weights, noise, *constants, by_value, False)

    def at_nodes(self, location: np.ndarray, chol: np.ndarray, scores: np.ndarray) -> np.ndarray:
        """(node, person) log densities, given the (node, person, knot) `scores` of exact knots."""
        return self.evaluate(location, chol, scores)[0]

    def with_integral(
        self,
        location: np.ndarray,
        chol: np.ndarray,
        scores: np.ndarray,
        log_masses: np.ndarray,
        weights: np.ndarray,
        *,
        by_value: bool = False,
    ) -> tuple[np.ndarray, ...]:
        """`at_nodes`, and the `Gradients` of people's weighted log integrals over nodes with these prior masses.

        By Fisher's identity, that is the posterior mean of the gradient at each node.
        """
        shares = softmax((densities := self.at_nodes(location, chol, scores)) + log_masses, axis=0) * weights
        found = self.evaluate(location, chol, scores, shares, by_value=by_value)
        return densities, found[1], found[2], found[5]

    def by_person(self, location: np.ndarray, chol: np.ndarray) -> np.ndarray:
        return self.evaluate(location, chol, self._no_latent)[0][0]

    def deferred(self, location: np.ndarray, chol: np.ndarray, values: np.ndarray | None = None) -> Deferred:
        location, chol, by_value = location.copy(), chol.copy(), values is not None
        inputs = self._no_latent, self.values if values is None else values, self._ones, NO_NOISE
        found = log_density(location, chol, *inputs, self.basis, self.program, self.blocks, by_value, True)

        def gradient(weights: np.ndarray) -> Gradients:
            n_factors = len(chol) - self.values.shape[2]
            grad_location, grad_chol = weighted_gradient(
                found[6], self.blocks.person, weights, self.basis, chol, n_factors
            )
            return grad_location, grad_chol, found[5] * weights[:, None, None] if by_value else found[5]

        return Deferred(found[0][0], gradient)

    def draw_deviations(self, location: np.ndarray, chol: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        return self.draw_given(location, chol, self._no_latent, rng)

    def draw_given(
        self, location: np.ndarray, chol: np.ndarray, latent: np.ndarray, rng: np.random.Generator
    ) -> np.ndarray:
        noise = rng.standard_normal(
            (1, len(self.values), len(chol) - self.values.shape[2] + bool(self.blocks.distal.size))
        )
        return self.evaluate(location, chol, latent, noise=noise)[4][0]
