"""The likelihood with people's latent classes summed out."""

from collections.abc import Sequence
from copy import copy
from itertools import accumulate, pairwise

import numpy as np

from bayes_pblsgm.likelihood.censored import CensoredLikelihood
from bayes_pblsgm.likelihood.elementary import clip, exp, log
from bayes_pblsgm.likelihood.gaussian import GaussianLikelihood
from bayes_pblsgm.likelihood.grid.marginal import GridLikelihood
from bayes_pblsgm.likelihood.jit import entry, inner
from bayes_pblsgm.likelihood.lanes import (
    WIDTH,
    Lanes,
    LaneVector,
    after,
    fill,
    gather,
    if_less,
    matrix_at,
    total,
    vector_at,
)
from bayes_pblsgm.likelihood.sobol import SobolLikelihood

type Likelihood = GaussianLikelihood | GridLikelihood | SobolLikelihood | CensoredLikelihood

_ORDER, _LANES = np.arange(WIDTH), np.arange(float(WIDTH))
_NEGLIGIBLE = -600.0  # A log probability. Products of smaller ones would be subnormal, and slow.


@inner
def _normalise(logs: LaneVector, count: int, stride: int) -> Lanes:
    """Turn so many `logs`, a `stride` apart, into shares of their sum, and return its log."""
    top, mass = logs[0], fill(0.0)
    for c in range(1, count):
        top = if_less(top, logs[c * stride], logs[c * stride], top)
    for c in range(count):
        below = logs[c * stride] - top
        logs[c * stride] = if_less(below, _NEGLIGIBLE, 0.0, exp(clip(below, -_NEGLIGIBLE)))
        mass += logs[c * stride]
    for c in range(count):
        logs[c * stride] /= mass
    return top + log(mass)


@entry
def sum_out(
    densities: np.ndarray, odds: np.ndarray, design: np.ndarray, weights: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """People's log densities; their (class, person) probabilities times their `weights`; and the gradient in `odds`.

    `densities` are (class, person). `odds` are (class - 1, 1 + term), against the first class, and `design` is
    (person, term). All are C-contiguous. The probabilities have spare people after the last, to fill a block.
    """
    (n_classes, n_people), n_terms = densities.shape, design.shape[1]
    if odds.shape != (n_classes - 1, 1 + n_terms) or len(design) != n_people or len(weights) != n_people:
        raise ValueError("The classes, their odds and the people do not match.")
    n_blocks, person = -(-n_people // WIDTH), np.empty(WIDTH, np.int64)
    found, scratch = np.empty((n_classes + 1, n_blocks * WIDTH)), np.zeros((2 * n_classes + odds.size, WIDTH))
    shares, before = matrix_at(found.ctypes.data, n_blocks), vector_at(scratch.ctypes.data)
    logits, sums = after(before, n_classes), matrix_at(scratch[2 * n_classes :].ctypes.data, 1 + n_terms)
    constant = fill(0.0)
    for block in range(n_blocks):
        for i in range(WIDTH):
            person[i] = min(block * WIDTH + i, n_people - 1)
        if n_terms or not block:
            for c in range(1, n_classes):
                logits[c] = fill(odds[c - 1, 0])
                for term in range(n_terms):
                    logits[c] += odds[c - 1, 1 + term] * gather(design, person, term, n_terms)
            for c in range(n_classes):
                before[c] = logits[c]
            constant = _normalise(before, n_classes, 1)
        for c in range(n_classes):
            shares[c][block] = gather(densities, person, c * n_people, 1) + logits[c]
        shares[n_classes][block] = _normalise(after(shares[0], block), n_classes, n_blocks) - constant
        present = if_less(gather(_LANES, _ORDER, 0, 1), float(n_people - block * WIDTH), 1.0, 0.0)
        weight = present * gather(weights, person, 0, 1)
        for c in range(n_classes):
            shares[c][block] *= weight
        for c in range(1, n_classes):
            surprise = shares[c][block] - weight * before[c]
            sums[c - 1][0] += surprise
            for term in range(n_terms):
                sums[c - 1][1 + term] += surprise * gather(design, person, term, n_terms)
    in_odds = np.empty(odds.shape)
    for c in range(n_classes - 1):
        for term in range(1 + n_terms):
            in_odds[c, term] = total(sums[c][term])
    scratch[0, 0] = 0.0  # numba frees an array after its last use, and the lanes only borrow this one.
    return found[n_classes, :n_people], found[:n_classes], in_odds


class MixtureLikelihood:
    """Has the methods of its `classes`, which are the likelihoods of the same people.

    Its location is all of theirs and then the odds of `sum_out`, and its Cholesky factor is all of theirs, each flat.
    `sizes` are the length of each one's location and the side of its Cholesky factor.
    """

    def __init__(
        self, classes: Sequence[Likelihood], sizes: Sequence[tuple[int, int]], design: np.ndarray, weights: np.ndarray
    ) -> None:
        self.classes, self.sides = list(classes), [side for _, side in sizes]
        self.design, self.weights = np.array(design, float, order="C"), np.array(weights, float)
        self._locations, self._chols = (
            [slice(*ends) for ends in pairwise(accumulate(lengths, initial=0))]
            for lengths in ([size for size, _ in sizes], [side**2 for side in self.sides])
        )

    def split(self, location: np.ndarray, chol: np.ndarray) -> list[tuple[np.ndarray, np.ndarray]]:
        """Each class's own. They may have leading axes."""
        places = zip(self._locations, self._chols, self.sides, strict=True)
        return [(location[..., a], chol[..., b].reshape(*chol.shape[:-1], side, side)) for a, b, side in places]

    @staticmethod
    def join(own: Sequence[tuple[np.ndarray, np.ndarray]], odds: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The inverse of `split`, with (..., class, 1 + term) `odds` whose first class has zeros."""
        locations, chols = zip(*own, strict=True)
        flat = [x.reshape(*odds.shape[:-2], -1) for x in (odds[..., 1:, :], *chols)]
        return np.concatenate([*locations, flat[0]], axis=-1), np.concatenate(flat[1:], axis=-1)

    def _odds(self, location: np.ndarray) -> np.ndarray:
        return location[self._locations[-1].stop :].reshape(len(self.classes) - 1, 1 + self.design.shape[1])

    def memberships(self, location: np.ndarray, chol: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """(person,) log densities, and their (class, person) probabilities given their data."""
        pairs = zip(self.classes, self.split(location, chol), strict=True)
        densities = np.array([likelihood.by_person(*own) for likelihood, own in pairs])
        result, shares, _ = sum_out(densities, self._odds(location).copy(), self.design, np.ones(len(self.design)))
        return result, shares[:, : len(result)]

    def by_person(self, location: np.ndarray, chol: np.ndarray) -> np.ndarray:
        return self.memberships(location, chol)[0]

    def gradients(
        self, own: Sequence[tuple[np.ndarray, np.ndarray]], odds: np.ndarray, values: np.ndarray | None = None
    ) -> tuple[float, list[tuple[np.ndarray, np.ndarray, np.ndarray]], np.ndarray]:
        """From each class's `own` parameters: the total, each class's `Deferred.gradient`, and that in the `odds`."""
        found = [likelihood.deferred(*given, values) for likelihood, given in zip(self.classes, own, strict=True)]
        densities, shares, in_odds = sum_out(np.array([x.densities for x in found]), odds, self.design, self.weights)
        by_class = [x.gradient(row[: len(densities)]) for x, row in zip(found, shares, strict=True)]
        return densities @ self.weights, by_class, in_odds

    def with_gradient(self, location: np.ndarray, chol: np.ndarray) -> tuple[float, np.ndarray, np.ndarray]:
        value, gradients, in_odds = self.gradients(self.split(location, chol), self._odds(location))
        in_locations, in_chols, _ = zip(*gradients, strict=True)
        return value, np.concatenate([*in_locations, in_odds], axis=None), np.concatenate(in_chols, axis=None)

    def adapt(self, locations: np.ndarray, chols: np.ndarray) -> None:
        """A class's error in a person's density counts only as far as they belong to it, so others need few nodes."""
        stakes = np.ones((len(self.classes), len(self.design)))
        if any(isinstance(likelihood, GridLikelihood) for likelihood in self.classes):
            stakes = np.nan_to_num(np.sqrt(self.memberships(locations.mean(axis=0), chols.mean(axis=0))[1]), nan=1.0)
        for likelihood, own, stake in zip(self.classes, self.split(locations, chols), stakes, strict=True):
            if isinstance(likelihood, GridLikelihood):
                likelihood.adapt(*own, stake)
            else:
                likelihood.adapt(*own)

    @property
    def grids(self) -> list[GridLikelihood | SobolLikelihood]:
        return [x for x in self.classes if isinstance(x, GridLikelihood | SobolLikelihood)]

    @property
    def nodes(self) -> np.ndarray:
        """(person,) the most that each has for a knot in any class."""
        return np.max([grid.nodes for grid in self.grids], axis=0)

    def _with(self, grids: Sequence[Likelihood]) -> "MixtureLikelihood":
        other, changed = copy(self), dict(zip(map(id, self.grids), grids, strict=True))
        other.classes = [changed.get(id(likelihood), likelihood) for likelihood in self.classes]
        return other

    def with_count(self, count: int) -> "MixtureLikelihood":
        return self._with([grid.with_count(count) for grid in self.grids])

    def finer(self) -> "MixtureLikelihood":
        return self._with([grid.finer() for grid in self.grids])
