"""The kernel as a PyMC model calls it: by its name, and with its constants as a flat list of arrays."""

from typing import Any

import numpy as np
from numba.extending import register_jitable

from bayes_pblsgm.errors import InputError
from bayes_pblsgm.likelihood.blocks import Blocks
from bayes_pblsgm.likelihood.bounds import OTHER_DATA, same_cells
from bayes_pblsgm.likelihood.jit import by_symbol, require_compiler
from bayes_pblsgm.likelihood.kernel import log_density
from bayes_pblsgm.likelihood.program import Program

# What the likelihood needs besides parameters and values: the observed cells, the basis, a `Program` and `Blocks`.
# People's weights come last. They multiply the kernel's results.
CONSTANT_NDIMS = {
    "cells": 3,
    "basis": 2,
    **dict(zip(Program._fields, (2, 2, 1, 1, 2, 2, 2), strict=True)),
    **dict(zip(Blocks._fields, (2, 1, 3, 3, 2, 2, 1, 2, 3, 1), strict=True)),
    "weights": 1,
}


def _link() -> Any:
    """Made on import, since a model from a cache needs the symbol to exist."""
    require_compiler()
    reals = {"basis", "constants", "design", "times", "timing"}
    arrays = {name: np.zeros((0,) * ndim, float if name in reals else int) for name, ndim in CONSTANT_NDIMS.items()}
    program, blocks = (kind(*(arrays[name] for name in kind._fields)) for kind in (Program, Blocks))
    inputs = (np.zeros((0,) * ndim) for ndim in (1, 2, 3, 3, 2, 3))
    return by_symbol(log_density, *inputs, arrays["basis"], program, blocks, False, False)


linked_kernel = _link()


def pack(
    cells: np.ndarray, basis: np.ndarray, program: Program, blocks: Blocks, weights: np.ndarray
) -> dict[str, np.ndarray]:
    return dict(zip(CONSTANT_NDIMS, (cells, basis, *program, *blocks, weights), strict=True))


@register_jitable
def unpack(observed: np.ndarray, constants: tuple[np.ndarray, ...]) -> tuple[np.ndarray, Program, Blocks]:
    """The inverse of `pack`, provided that the model's `observed` cells are still those that were packed."""
    c, a = np.ascontiguousarray, constants
    if not same_cells(c(observed), c(a[0])):
        raise InputError(OTHER_DATA)
    program = Program(c(a[2]), c(a[3]), c(a[4]), c(a[5]), c(a[6]), c(a[7]), c(a[8]))
    by_slot = c(a[12]), c(a[13]), c(a[14])
    return c(a[1]), program, Blocks(c(a[9]), c(a[10]), c(a[11]), *by_slot, c(a[15]), c(a[16]), c(a[17]), c(a[18]))
