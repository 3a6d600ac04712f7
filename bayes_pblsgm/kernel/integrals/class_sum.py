"""The likelihood with people's latent classes summed out."""

from collections.abc import Sequence
from copy import copy
from itertools import pairwise

import numpy as np

from bayes_pblsgm.kernel.grid.marginal import GridLikelihood
from bayes_pblsgm.kernel.integrals.censored import CensoredLikelihood
from bayes_pblsgm.kernel.integrals.cubature import CubatureLikelihood
from bayes_pblsgm.kernel.interface import Deferred, Gradients, Likelihood
from bayes_pblsgm.kernel.jit import entry, inner
from bayes_pblsgm.kernel.simd.elementary import clip, exp, log
from bayes_pblsgm.kernel.simd.lanes import (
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

_ORDER, _LANES = np.arange(WIDTH), np.arange(float(WIDTH))
_NEGLIGIBLE = -600.0  # A log probability. Products of smaller ones would be subnormal, and slow.


@inner
def _normalise(logs: LaneVector, count: int, stride: int) -> Lanes:
    """Softmax in place of `count` `logs` that lie `stride` apart. Returns their log-sum-exp."""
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
    """Return people's log densities, their (class, person) probabilities times `weights`, and the gradient in `odds`.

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
            residual = shares[c][block] - weight * before[c]
            sums[c - 1][0] += residual
            for term in range(n_terms):
                sums[c - 1][1 + term] += residual * gather(design, person, term, n_terms)
    grad_odds = np.empty(odds.shape)
    for c in range(n_classes - 1):
        for term in range(1 + n_terms):
            grad_odds[c, term] = total(sums[c][term])
    scratch[0, 0] = 0.0  # numba frees an array after its last use, and the lanes only borrow this one.
    return found[n_classes, :n_people], found[:n_classes], grad_odds


def split_classes(
    location: np.ndarray, chol: np.ndarray, sizes: Sequence[tuple[int, int]]
) -> list[tuple[np.ndarray, np.ndarray]]:
    """Each class's part of the (..., parameter) `location`, and its block of the block diagonal (..., row, row) `chol`.

    `sizes` are the length of each class's location and the side of its block. The log odds follow the last location.
    """
    starts = np.cumsum([(0, 0), *sizes], axis=0).tolist()
    return [(location[..., a:b], chol[..., i:j, i:j]) for (a, i), (b, j) in pairwise(starts)]


class MixtureLikelihood(Likelihood):
    """The likelihood of latent classes, from each class's likelihood of the same people. See `split_classes`.

    `design` is (person, term), with the predictors of membership.
    """

    def __init__(self, classes: Sequence[Likelihood], sizes: Sequence[tuple[int, int]], design: np.ndarray) -> None:
        self.classes, self.sizes, self.design = list(classes), sizes, np.array(design, float, order="C")
        self._first_odds, self._ones = sum(size for size, _ in sizes), np.ones(len(design))

    def split(self, location: np.ndarray, chol: np.ndarray) -> list[tuple[np.ndarray, np.ndarray]]:
        return split_classes(location, chol, self.sizes)

    def _sum_out(self, densities: list[np.ndarray], location: np.ndarray, weights: np.ndarray) -> Gradients:
        odds = location[self._first_odds :].reshape(len(self.classes) - 1, 1 + self.design.shape[1])
        return sum_out(np.array(densities), odds.copy(), self.design, weights)

    def memberships(self, location: np.ndarray, chol: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        pairs = zip(self.classes, self.split(location, chol), strict=True)
        densities, shares, _ = self._sum_out([x.by_person(*own) for x, own in pairs], location, self._ones)
        return densities, shares[:, : len(densities)]

    def by_person(self, location: np.ndarray, chol: np.ndarray) -> np.ndarray:
        return self.memberships(location, chol)[0]

    def deferred(self, location: np.ndarray, chol: np.ndarray, values: np.ndarray | None = None) -> Deferred:
        found = [x.deferred(*own, values) for x, own in zip(self.classes, self.split(location, chol), strict=True)]
        by_class = [own.densities for own in found]

        def gradient(weights: np.ndarray) -> Gradients:
            _, shares, grad_odds = self._sum_out(by_class, location, weights)
            gradients = (own.gradient(row[: len(weights)]) for own, row in zip(found, shares, strict=True))
            grad_locations, grad_chols, grad_values = zip(*gradients, strict=True)
            grad_location, grad_chol = np.concatenate([*grad_locations, grad_odds], axis=None), np.zeros(chol.shape)
            for (_, block), own in zip(self.split(location, grad_chol), grad_chols, strict=True):
                block[:] = own
            return grad_location, grad_chol, grad_values[0] if values is None else np.sum(grad_values, axis=0)

        return Deferred(self._sum_out(by_class, location, self._ones)[0], gradient)

    def adapt(self, locations: np.ndarray, chols: np.ndarray) -> None:
        """Adapt each class's quadrature. People need few nodes in a class that they are unlikely to belong to."""
        stakes = np.ones((len(self.classes), len(self.design)))
        if any(isinstance(likelihood, GridLikelihood) for likelihood in self.classes):
            stakes = np.nan_to_num(np.sqrt(self.memberships(locations.mean(axis=0), chols.mean(axis=0))[1]), nan=1.0)
        for likelihood, own, stake in zip(self.classes, self.split(locations, chols), stakes, strict=True):
            if isinstance(likelihood, GridLikelihood):
                likelihood.adapt(*own, stake)
            else:
                likelihood.adapt(*own)

    @property
    def grids(self) -> list[GridLikelihood | CubatureLikelihood | CensoredLikelihood]:
        return [x for x in self.classes if isinstance(x, GridLikelihood | CubatureLikelihood | CensoredLikelihood)]

    @property
    def nodes(self) -> np.ndarray:
        """(person,) the most nodes that each person has for a knot in any class."""
        return np.max([grid.nodes for grid in self.grids], axis=0)

    def _with(self, grids: Sequence[Likelihood]) -> "MixtureLikelihood":
        other, changed = copy(self), dict(zip(map(id, self.grids), grids, strict=True))
        other.classes = [changed.get(id(likelihood), likelihood) for likelihood in self.classes]
        return other

    def with_count(self, count: int) -> "MixtureLikelihood":
        return self._with([grid.with_count(count) for grid in self.grids])

    def finer(self) -> "MixtureLikelihood":
        return self._with([grid.finer() for grid in self.grids])
