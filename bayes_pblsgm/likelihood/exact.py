"""The likelihood with exact knots integrated out."""

import numpy as np

from bayes_pblsgm.likelihood.gaussian import GaussianLikelihood
from bayes_pblsgm.likelihood.nodes import product_rule, sobol_rule
from bayes_pblsgm.likelihood.program import MEAN, OUTCOME, Program
from bayes_pblsgm.threads import thread_map

# Nodes along each knot's axis: to find a starting point, for each draw's LOO terms, for estimates,
# and for a reported likelihood.
COARSE, POINTWISE, STANDARD, FINE = 10, 16, 20, 96
_GROUP = 256  # People integrated at once, which bounds the memory that nodes take.


class _Group:
    """Some people, each with a normal approximation to their knot scores that guides their nodes."""

    def __init__(
        self, program: Program, basis: np.ndarray, times: np.ndarray, values: np.ndarray, design: np.ndarray
    ) -> None:
        self.given, n_knots = GaussianLikelihood(program, basis, times, values, design), len(program.exact)
        self.times = np.ascontiguousarray(np.sort(times[:, :, program.exact[:, OUTCOME]].transpose(0, 2, 1)))
        knot_basis = basis.reshape(-1, 1 + design.shape[1], basis.shape[1])[program.exact[:, MEAN]]
        self.knot_design = np.einsum("pt,ktl->pkl", np.column_stack([np.ones(len(design)), design]), knot_basis)
        self.centre = np.zeros((len(times), n_knots))
        self.root = np.tile(np.eye(n_knots), (len(times), 1, 1))

    def integrate(
        self, location: np.ndarray, chol: np.ndarray, count: int, rng: np.random.Generator | None = None
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """(person,) log densities, (node, person, knot) scores and their (node, person) probabilities."""
        n_knots = self.centre.shape[1]
        if n_knots <= 2 and rng is None:
            expected, knot_chol = self.knot_design @ location, chol[:n_knots, :n_knots].copy()
            scores, terms = product_rule(self.times, expected, knot_chol, self.centre, self.root, count)
        else:
            scores, terms = sobol_rule(self.centre, self.root, count**2, rng or np.random.default_rng(0))
        terms += self.given.evaluate(location, chol, scores)[0]
        largest = terms.max(axis=0)
        probabilities = np.exp(terms - largest)
        mass = probabilities.sum(axis=0)
        return largest + np.log(mass), scores, probabilities / mass

    def moments(self, location: np.ndarray, chol: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
        """The mean and the second moment of each person's scores."""
        _, scores, probabilities = self.integrate(location, chol, count)
        weighted = (scores * probabilities[:, :, None]).transpose(1, 2, 0)
        return weighted.sum(axis=2), weighted @ scores.transpose(1, 0, 2)

    def adapt(self, locations: np.ndarray, chols: np.ndarray, count: int) -> None:
        for _ in range(12):
            moments = [self.moments(location, chol, count) for location, chol in zip(locations, chols, strict=True)]
            mean, second = (np.mean(part, axis=0) for part in zip(*moments, strict=True))
            # Keeping a little of the old spread stops a collapse onto one node.
            kept = 0.05 * self.root @ self.root.transpose(0, 2, 1)
            covariance = second - mean[:, :, None] * mean[:, None, :] + kept
            if not np.isfinite(covariance).all():
                return
            root = np.linalg.cholesky(covariance)
            widening = np.diagonal(root, axis1=1, axis2=2) / np.diagonal(self.root, axis1=1, axis2=2)
            self.centre, self.root = mean, root
            if np.abs(np.log(widening)).max() < 0.3:
                return

    def with_gradient(self, location: np.ndarray, chol: np.ndarray, count: int) -> tuple[np.ndarray, ...]:
        # Fisher's identity: the marginal gradient is the posterior mean of the conditional one.
        densities, scores, probabilities = self.integrate(location, chol, count)
        return densities.sum(), *self.given.evaluate(location, chol, scores, probabilities)[1:3]

    def draw_scores(self, location: np.ndarray, chol: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        count = 8 if self.centre.shape[1] <= 2 else 16
        _, scores, probabilities = self.integrate(location, chol, count, rng)
        chosen = (probabilities.cumsum(axis=0)[:-1] < rng.random(len(self.centre))).sum(axis=0)
        return scores[chosen, np.arange(len(chosen))]


class ExactLikelihood:
    """Has the methods of `GaussianLikelihood`. Call `adapt` first, and again when the parameters move far."""

    def __init__(
        self,
        program: Program,
        basis: np.ndarray,
        times: np.ndarray,
        values: np.ndarray,
        design: np.ndarray,
        count: int,
    ) -> None:
        self.count = count
        parts = [slice(start, start + _GROUP) for start in range(0, len(times), _GROUP)]
        self.groups = [_Group(program, basis, times[i], values[i], design[i]) for i in parts]

    def adapt(self, locations: np.ndarray, chols: np.ndarray) -> None:
        thread_map(lambda group: group.adapt(locations, chols, min(self.count, STANDARD)), self.groups)

    def by_person(self, location: np.ndarray, chol: np.ndarray) -> np.ndarray:
        return np.concatenate(thread_map(lambda group: group.integrate(location, chol, self.count)[0], self.groups))

    def with_gradient(self, location: np.ndarray, chol: np.ndarray) -> tuple[float, np.ndarray, np.ndarray]:
        parts = thread_map(lambda group: group.with_gradient(location, chol, self.count), self.groups)
        value, in_location, in_chol = (np.sum(part, axis=0) for part in zip(*parts, strict=True))
        return float(value), in_location, in_chol

    def score_moments(self, location: np.ndarray, chol: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """(person, knot) means and (person, knot, knot) covariances of the knot scores given the data."""
        parts = thread_map(lambda group: group.moments(location, chol, self.count), self.groups)
        mean, second = (np.concatenate(part) for part in zip(*parts, strict=True))
        return mean, second - mean[:, :, None] * mean[:, None, :]

    def draw_scores(self, location: np.ndarray, chol: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """(person, knot) draw of the knot scores given the data, by importance resampling."""
        return np.concatenate([group.draw_scores(location, chol, rng) for group in self.groups])

    def draw_deviations(self, location: np.ndarray, chol: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        draws = [
            group.given.draw_given(location, chol, group.draw_scores(location, chol, rng)[None], rng)
            for group in self.groups
        ]
        return np.concatenate(draws)
