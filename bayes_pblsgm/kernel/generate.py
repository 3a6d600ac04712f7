"""The model run forwards in NumPy: from people's factors to their curves, and from parameters to data."""

import numpy as np

from bayes_pblsgm.kernel.trace.assembly import run_in_numpy
from bayes_pblsgm.kernel.trace.program import FACTOR, MEAN, Program, register_starts

_MOST_CELLS = 1 << 18  # In one register, which bounds memory.


def trajectories(
    program: Program,
    coefficients: np.ndarray,
    design: np.ndarray,
    deviations: np.ndarray,
    times: np.ndarray,
    time_design: np.ndarray,
) -> np.ndarray:
    """People's (draw, person, occasion, outcome) expected values in standard units, from the likelihood's program.

    Parameters
    ----------
    coefficients : (draw, mean, 1 + term)
    design : (person, term), or (draw, person, term)
    deviations : (draw, person, factor)
        As the kernel returns them.
    times : (person or 1, occasion, outcome)
    time_design : (person or 1, occasion or 1, time term)
    """
    curves = np.zeros((*deviations.shape[:2], *times.shape[1:]))
    inputs = [*np.moveaxis(times, -1, 0), *np.moveaxis(time_design, -1, 0)]
    step = max(_MOST_CELLS // curves[0, ..., 0].size, 1)
    for draws in (slice(start, start + step) for start in range(0, len(curves), step)):
        own = design[draws] if design.ndim > 2 else design
        _add_columns(curves[draws], program, coefficients[draws], own, deviations[draws], inputs)
    return curves


def _add_columns(
    curves: np.ndarray,
    program: Program,
    coefficients: np.ndarray,
    design: np.ndarray,
    deviations: np.ndarray,
    inputs: list[np.ndarray],
) -> None:
    own = [*np.moveaxis(deviations, -1, 0)[..., None], 0.0]  # The last is for columns without a factor.
    means = np.moveaxis(coefficients[..., 0], -1, 0)[..., None, None]
    shifts = list(np.moveaxis(coefficients[..., 1:] @ design.mT, 1, 0)[..., None])
    for row, mean in enumerate(program.exact[:, MEAN]):
        shifts[mean] = shifts[mean] + own[row]
    start = register_starts(len(inputs), len(means), len(program.columns))
    registers = dict(enumerate([*inputs, *means, *shifts], start.times))
    registers |= dict(enumerate(program.constants, start.constants))
    run_in_numpy(program.forward, registers)
    for k in range(curves.shape[-1]):
        for column in range(*program.first_column[k : k + 2]):
            coefficient = registers[start.coefficients + column] + own[program.columns[column, FACTOR]]
            curves[..., k] += coefficient * registers[start.loadings + column]
    for mean, k, source in program.offsets:
        curves[..., k] += (means[mean] + shifts[mean]) * inputs[source]


def new_deviations(chol: np.ndarray, scores: np.ndarray) -> np.ndarray:
    """(..., person, factor) deviations of growth factors, from standard normal `scores` of the same shape."""
    n_factors = scores.shape[-1]
    return scores @ np.swapaxes(chol[..., :n_factors, :n_factors], -1, -2)
