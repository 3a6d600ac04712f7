"""The likelihood of latent classes without exact knots or limits, in one compiled call.

Their kernels are so quick that Python between them would double the cost, and keep a second core waiting.
"""

from typing import NamedTuple

import numpy as np

from bayes_pblsgm.likelihood.blocks import Blocks
from bayes_pblsgm.likelihood.class_sum import MixtureLikelihood, sum_out
from bayes_pblsgm.likelihood.gaussian import GaussianLikelihood
from bayes_pblsgm.likelihood.jit import announce_compiling, entry, helper
from bayes_pblsgm.likelihood.ledger import weighted_gradient
from bayes_pblsgm.likelihood.packing import linked_kernel
from bayes_pblsgm.likelihood.program import Program


class GaussianClasses(NamedTuple):
    """A `MixtureLikelihood`'s constants. `sides` are those of the classes' Cholesky factors."""

    bases: tuple[np.ndarray, ...]
    programs: tuple[Program, ...]
    sides: np.ndarray
    blocks: Blocks
    values: np.ndarray
    design: np.ndarray
    weights: np.ndarray


def gaussian_classes(mixture: MixtureLikelihood) -> GaussianClasses | None:
    """None unless every class is Gaussian."""
    own = [likelihood for likelihood in mixture.classes if isinstance(likelihood, GaussianLikelihood)]
    if len(own) < len(mixture.classes):
        return None
    constants = tuple(x.basis for x in own), tuple(x.program for x in own), np.array(mixture.sides)
    return GaussianClasses(*constants, own[0].blocks, own[0].values, mixture.design, mixture.weights)


@helper
def put(target: np.ndarray, start: int, values: np.ndarray) -> int:
    """Returns where they end. Assigning to a slice would take seconds to compile."""
    for i in range(len(values)):
        target[start + i] = values[i]
    return start + len(values)


@entry
def with_gradient(
    location: np.ndarray, chol: np.ndarray, given: GaussianClasses
) -> tuple[float, np.ndarray, np.ndarray]:
    """`MixtureLikelihood.with_gradient`."""
    (n_people, _, n_outcomes), n_classes, blocks = given.values.shape, len(given.bases), given.blocks
    no_latent, ones, no_noise = np.zeros((1, n_people, 0)), np.ones((1, n_people)), np.zeros((0, 0, 0))
    densities, at, cell = np.empty((n_classes, n_people)), 0, 0
    ledgers = []
    chols = []
    yes = n_classes > 0  # A literal would not match the kernel's signature.
    for c in range(n_classes):
        basis, side = given.bases[c], given.sides[c]
        chols.append(chol[cell : cell + side * side].copy().reshape((side, side)))
        inputs = location[at : at + basis.shape[1]].copy(), chols[c], no_latent, given.values, ones, no_noise
        found = linked_kernel(*inputs, basis, given.programs[c], blocks, not yes, yes)
        for i in range(n_people):
            densities[c, i] = found[0][0, i]
        ledgers.append(found[6])
        at, cell = at + basis.shape[1], cell + side * side

    odds = location[at:].copy().reshape((n_classes - 1, 1 + given.design.shape[1]))
    by_person, shares, in_odds = sum_out(densities, odds, given.design, given.weights)
    in_location, in_chol, value, at, cell = np.empty(len(location)), np.empty(len(chol)), 0.0, 0, 0
    for c in range(n_classes):
        n_factors = given.sides[c] - n_outcomes
        own = weighted_gradient(ledgers[c], blocks.person, shares[c], given.bases[c], chols[c], n_factors)
        at, cell = put(in_location, at, own[0]), put(in_chol, cell, own[1].ravel())
    put(in_location, at, in_odds.ravel())
    for i in range(n_people):
        value += by_person[i] * given.weights[i]
    return value, in_location, in_chol


announce_compiling(with_gradient, "the likelihood of these classes")
