"""A likelihood's constants as three arrays, so that one compiled graph takes any classes, or a surrogate."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from bayes_pblsgm.kernel.gaussian.likelihood import GaussianLikelihood
from bayes_pblsgm.kernel.jit import helper
from bayes_pblsgm.kernel.simd.blocks import Blocks
from bayes_pblsgm.kernel.surrogate import Terms
from bayes_pblsgm.kernel.trace.program import Program

_DESIGN = len(Blocks._fields)
_FIRST_CLASS, _PER_CLASS = _DESIGN + 2, 1 + len(Program._fields)
OF_SURROGATE = len(Terms._fields)  # Rows of the table, which are fewer than those before the first class.


class Packed(NamedTuple):
    """A row of the `table` is an array's start and stop in `integers` or `reals`, and the lengths of its three axes.

    The arrays are the people's `Blocks`, the predictors of membership, the sides of the classes' Cholesky factors, and
    each class's basis and `Program`. Or else they are a surrogate's `Terms`.
    """

    table: np.ndarray
    integers: np.ndarray
    reals: np.ndarray


def pack(classes: Sequence[GaussianLikelihood], design: np.ndarray, sides: np.ndarray) -> Packed:
    """Pack the classes' likelihoods and the (person, term) predictors of membership. It is empty without classes."""
    arrays = [*classes[0].blocks, design, sides] if classes else []
    arrays += [array for own in classes for array in (own.basis, *own.program)]
    return pack_arrays(arrays)


def pack_arrays(arrays: Sequence[np.ndarray]) -> Packed:
    flat: dict[bool, list[np.ndarray]] = {False: [np.zeros(0, int)], True: [np.zeros(0)]}
    table = np.zeros((len(arrays), 5), int)
    for row, array in zip(table, arrays, strict=True):
        same_type = flat[array.dtype == float]
        row[0] = sum(map(len, same_type))
        row[1 : 2 + array.ndim] = row[0] + array.size, *array.shape
        same_type.append(array.ravel())
    return Packed(table, np.concatenate(flat[False]), np.concatenate(flat[True]))


@helper
def _vector(flat: np.ndarray, table: np.ndarray, row: int) -> np.ndarray:
    return flat[table[row, 0] : table[row, 1]]


@helper
def _matrix(flat: np.ndarray, table: np.ndarray, row: int) -> np.ndarray:
    return _vector(flat, table, row).reshape((table[row, 2], table[row, 3]))


@helper
def _cube(flat: np.ndarray, table: np.ndarray, row: int) -> np.ndarray:
    return _vector(flat, table, row).reshape((table[row, 2], table[row, 3], table[row, 4]))


@helper
def count_classes(packed: Packed) -> int:
    return max(len(packed.table) - _FIRST_CLASS, 0) // _PER_CLASS


@helper
def unpack_people(packed: Packed) -> tuple[Blocks, np.ndarray, np.ndarray]:
    """The people's blocks, their predictors of membership, and the sizes of the classes' Cholesky factors."""
    table, integers, reals = packed
    at = 0 * len(table)  # Each literal row would compile the helpers again.
    blocks = Blocks(
        person=_matrix(integers, table, at),
        first_slot=_vector(integers, table, at + 1),
        design=_cube(reals, table, at + 2),
        times=_cube(reals, table, at + 3),
        occasion=_matrix(integers, table, at + 4),
        pattern=_matrix(integers, table, at + 5),
        steady=_vector(integers, table, at + 6),
        masks=_matrix(integers, table, at + 7),
        timing=_cube(reals, table, at + 8),
        kind=_vector(integers, table, at + 9),
        distal=_cube(reals, table, at + 10),
    )
    return blocks, _matrix(reals, table, at + _DESIGN), _vector(integers, table, at + _DESIGN + 1)


@helper
def unpack_class(packed: Packed, c: int) -> tuple[np.ndarray, Program]:
    """The basis and the program of class c."""
    (table, integers, reals), at = packed, _FIRST_CLASS + c * _PER_CLASS
    return _matrix(reals, table, at), Program(
        forward=_matrix(integers, table, at + 1),
        backward=_matrix(integers, table, at + 2),
        constants=_vector(reals, table, at + 3),
        first_column=_vector(integers, table, at + 4),
        columns=_matrix(integers, table, at + 5),
        exact=_matrix(integers, table, at + 6),
        offsets=_matrix(integers, table, at + 7),
        segments=_cube(reals, table, at + 8),
    )


@helper
def unpack_terms(packed: Packed) -> Terms:
    table, integers, reals = packed
    at = 0 * len(table)
    return Terms(
        whitening=_matrix(reals, table, at),
        noise=_matrix(reals, table, at + 1),
        entries=_matrix(integers, table, at + 2),
        centre=_vector(reals, table, at + 3),
        rows=_matrix(reals, table, at + 4),
        offsets=_vector(reals, table, at + 5),
        heights=_vector(reals, table, at + 6),
    )
