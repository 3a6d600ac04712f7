"""The one compiled function behind the PyMC model's likelihood, whatever has to be integrated out.

Gaussian factors, Gaussian classes and a surrogate never leave compiled code: they are so quick that Python would double
their cost, and keep a second core waiting. A quadrature takes long enough to be called back in Python, so that a model
without one never compiles it.
"""

import math
import secrets
from typing import Any, ClassVar
from weakref import WeakValueDictionary

import numba
import numpy as np

from bayes_pblsgm.errors import InputError
from bayes_pblsgm.kernel.gaussian.density import log_density
from bayes_pblsgm.kernel.gaussian.likelihood import GaussianLikelihood
from bayes_pblsgm.kernel.gaussian.person_gradients import weighted_gradient
from bayes_pblsgm.kernel.integrals.class_sum import MixtureLikelihood, sum_out
from bayes_pblsgm.kernel.integrals.distances import BEND, along
from bayes_pblsgm.kernel.interface import Likelihood
from bayes_pblsgm.kernel.jit import SOURCE_KEY, entry, helper, require_compiler
from bayes_pblsgm.kernel.numba_private import Linked
from bayes_pblsgm.kernel.packing import (
    OF_SURROGATE,
    Packed,
    count_classes,
    pack,
    pack_arrays,
    unpack_class,
    unpack_people,
    unpack_terms,
)
from bayes_pblsgm.kernel.shape_checks import OTHER_DATA, same_cells
from bayes_pblsgm.kernel.simd.blocks import Blocks
from bayes_pblsgm.kernel.surrogate import Surrogate, Terms, surrogate_density
from bayes_pblsgm.kernel.trace.program import Program


def empty(kind: type, *ndims: int) -> list[np.ndarray]:
    """Arrays with so many axes, as examples of their types."""
    return [np.zeros((0,) * ndim, kind) for ndim in ndims]


PROGRAM = Program(*empty(int, 2, 2), *empty(float, 1), *empty(int, 1, 2, 2, 2), *empty(float, 3))
BLOCKS = Blocks(
    *empty(int, 2, 1), *empty(float, 3, 3), *empty(int, 2, 2, 1, 2), *empty(float, 3), *empty(int, 1), *empty(float, 3)
)
_PACKED = Packed(*empty(int, 2, 1), *empty(float, 1))


def _linked(function: Any, result_ndims: tuple[int, ...], *arguments: Any) -> Linked:
    require_compiler()
    return Linked(function, f"pblsgm_{function.__name__}_{SOURCE_KEY}", arguments, tuple(empty(float, *result_ndims)))


KERNEL = _linked(log_density, (2, 1, 2, 3, 3, 3, 3), *empty(float, 1, 2, 3, 3, 2, 3, 2), PROGRAM, BLOCKS, False, False)
_log_density = KERNEL.call
_TERMS = Terms(*empty(float, 2, 2), *empty(int, 2), *empty(float, 1, 2, 1, 1))
SURROGATE = _linked(surrogate_density, (1, 1, 2), *empty(float, 1, 2), _TERMS)
_surrogate_density = SURROGATE.call


class Integrator:
    """A `likelihood` of these standardised `values`, which compiled code finds by its `key` for as long as it lives."""

    living: ClassVar[WeakValueDictionary[int, Any]] = WeakValueDictionary()

    def __init__(self, likelihood: Likelihood, values: np.ndarray, *, censored: bool) -> None:
        classes, design, sides = [likelihood], np.zeros((len(values), 0)), np.zeros(0, int)
        if isinstance(likelihood, MixtureLikelihood) and not censored:
            classes, design, sides = likelihood.classes, likelihood.design, np.array(likelihood.sizes)[:, 1]
        gaussian = [own for own in classes if isinstance(own, GaussianLikelihood)]
        self.packed = pack(gaussian if len(gaussian) == len(classes) else [], design, sides)
        if isinstance(likelihood, Surrogate):
            self.packed = pack_arrays(likelihood.terms)
        self.likelihood, self.values, self.key = likelihood, values, secrets.randbits(62)
        self.living[self.key] = self

    def link(self) -> None:
        """Compile or load what `integrate` needs for this likelihood."""
        INTEGRATE.link()
        KERNEL.link()
        if isinstance(self.likelihood, MixtureLikelihood) and len(self.packed.table):
            _CLASSES.link()
        if isinstance(self.likelihood, Surrogate):
            SURROGATE.link()

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_original": None}

    def __setstate__(self, state: dict[str, Any]) -> None:
        """A copy is found by the same key. In the original's own process, it therefore keeps that alive."""
        vars(self).update(state)
        self._original = self.living.setdefault(self.key, self)
        self.link()


def _call_back(
    key: int, weights: np.ndarray, location: np.ndarray, chol: np.ndarray, values: np.ndarray, by_value: bool
) -> tuple[np.ndarray, ...]:
    """The log densities, and the gradients in `location`, `chol` and, if `by_value`, in the `values`."""
    integrator = Integrator.living[key]
    likelihood, no_values = integrator.likelihood, np.zeros((0, 0, 0))
    if by_value or not np.array_equal(values, integrator.values):
        densities, gradient = likelihood.deferred(location, chol, values)
        found = (densities, *(gradient(weights[0]) if len(weights) else (0 * location, 0 * chol, 0 * values)))
    elif len(weights):
        found = (*likelihood.with_gradient(location, chol, weights[0]), no_values)
    else:
        found = likelihood.by_person(location, chol), 0 * location, 0 * chol, no_values
    return tuple(map(np.ascontiguousarray, found))


@helper
def _in_python(
    key: int, weights: np.ndarray, location: np.ndarray, chol: np.ndarray, values: np.ndarray, by_value: bool
) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    with numba.objmode(densities="f8[::1]", grad_location="f8[::1]", grad_chol="f8[:,::1]", grad_values="f8[:,:,::1]"):
        densities, grad_location, grad_chol, grad_values = _call_back(key, weights, location, chol, values, by_value)
    return densities, grad_location, grad_chol, grad_values


@entry
def gaussian_classes(
    weights: np.ndarray, location: np.ndarray, chol: np.ndarray, values: np.ndarray, packed: Packed
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """`MixtureLikelihood.with_gradient`, for classes without exact knots."""
    (n_people, _, n_outcomes), n_classes = values.shape, count_classes(packed)
    blocks, design, sides = unpack_people(packed)
    no_scores, ones, no_noise = np.zeros((1, n_people, 0)), np.ones((1, n_people)), np.zeros((0, 0, 0))
    densities, first, row, yes = np.empty((n_classes, n_people)), 0, 0, n_classes > 0
    kept = []
    for c in range(n_classes):
        (basis, program), side = unpack_class(packed, c), sides[c]
        if row + side > len(chol):
            raise InputError(OTHER_DATA)
        block = np.empty((side, side))
        for i in range(side):
            for j in range(side):
                block[i, j] = chol[row + i, row + j]
        own = location[first : first + basis.shape[1]]
        found = _log_density(own, block, no_scores, values, ones, no_noise, basis, program, blocks, not yes, yes)
        for i in range(n_people):
            densities[c, i] = found[0][0, i]
        kept.append((found[6], basis, block, first, row))
        first, row = first + basis.shape[1], row + side
    odds = location[first:].reshape((n_classes - 1, 1 + design.shape[1]))
    by_person, shares, grad_odds = sum_out(densities, odds, design, weights[0] if len(weights) else ones[0])
    grad_location, grad_chol = np.empty(len(location)), np.zeros(chol.shape)
    for i, slope in enumerate(grad_odds.ravel()):
        grad_location[first + i] = slope
    for c, (own_gradients, basis, block, first, row) in enumerate(kept):
        gradients = weighted_gradient(own_gradients, blocks.person, shares[c], basis, block, len(block) - n_outcomes)
        for i, slope in enumerate(gradients[0]):
            grad_location[first + i] = slope
        for i in range(len(block)):
            for j in range(len(block)):
                grad_chol[row + i, row + j] = gradients[1][i, j]
    return by_person, grad_location, grad_chol


_CLASSES = _linked(gaussian_classes, (1, 1, 2), *empty(float, 2, 1, 2, 3), _PACKED)
_gaussian_classes = _CLASSES.call


@entry
def integrate(
    weights: np.ndarray,
    location: np.ndarray,
    chol: np.ndarray,
    scores: np.ndarray,
    distances: np.ndarray,
    values: np.ndarray,
    observed: np.ndarray,
    cells: np.ndarray,
    censored: np.ndarray,
    widths: np.ndarray,
    packed: Packed,
    key: int,
) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """Each person's log density, and the gradients of their weighted sum in the next four arguments.

    Parameters
    ----------
    weights : (1, person), or empty if only the log densities are wanted
    scores : (person, sampled knot)
    distances : (censored value,)
        See `integrals.distances`.
    values, observed, cells : (person, occasion, outcome)
        The data, and the cells that are observed: now, and when the `Integrator` was made.
    censored : (censored value, 2) int
        Its place among the flat `values`, and its direction from there.
    widths : (censored value,)
        Of their intervals.
    packed, key
        The `Integrator`'s.
    """
    grad_scores, grad_distances, by_value = np.zeros(scores.shape), np.zeros(len(distances)), len(distances) > 0
    if (
        values.shape != observed.shape
        or not same_cells(observed, cells)
        or not len(distances) == len(censored) == len(widths)
    ):
        raise InputError(OTHER_DATA)
    if not len(values):  # The prior alone.
        return np.zeros(0), np.zeros(len(location)), np.zeros(chol.shape), grad_scores, grad_distances
    if by_value:
        values = values.copy()
    flat, grad_values = values.ravel(), values
    for i in range(len(distances)):
        flat[censored[i, 0]] += censored[i, 1] * along(distances[i], widths[i])[0]
    if count_classes(packed) == 1:
        (basis, program), blocks = unpack_class(packed, 0 * key), unpack_people(packed)[0]
        given = location, chol, scores.reshape((1, *scores.shape)), values, weights, np.zeros((0, 0, 0))
        found = _log_density(*given, basis, program, blocks, by_value, key < 0)
        densities, grad_location, grad_chol, grad_values = found[0][0], found[1], found[2], found[5]
        grad_scores = found[3][0] if len(weights) else grad_scores
    elif len(packed.table) == OF_SURROGATE:  # Its one person has a weight of 1.
        densities, grad_location, grad_chol = _surrogate_density(location, chol, unpack_terms(packed))
    elif count_classes(packed):
        densities, grad_location, grad_chol = _gaussian_classes(weights, location, chol, values, packed)
    else:
        densities, grad_location, grad_chol, grad_values = _in_python(key, weights, location, chol, values, by_value)
    flat = grad_values.ravel()
    for i in range(len(distances)):
        (_, slope, bend), person = along(distances[i], widths[i]), censored[i, 0] // (values.size // len(values))
        if bend:
            densities[person] += math.log(widths[i] / BEND) + bend * distances[i]
        if len(weights):
            grad_distances[i] = censored[i, 1] * slope * flat[censored[i, 0]] + bend * weights[0, person]
    return densities, grad_location, grad_chol, grad_scores, grad_distances


INTEGRATE = _linked(
    integrate,
    (1, 1, 2, 2, 1),
    *empty(float, 2, 1, 2, 2, 1, 3),
    *empty(bool, 3, 3),
    *empty(int, 2),
    *empty(float, 1),
    _PACKED,
    0,
)
