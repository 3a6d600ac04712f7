"""The model run forwards in NumPy: from people's factors to their curves, and from parameters to data."""

import numpy as np

from bayes_pblsgm.likelihood.assembly import run_in_numpy
from bayes_pblsgm.likelihood.blocks import Blocks
from bayes_pblsgm.likelihood.lanes import WIDTH
from bayes_pblsgm.likelihood.program import FACTOR, MEAN, Program, register_starts
from bayes_pblsgm.likelihood.serial.structure import draw_residuals

_MOST_CELLS = 1 << 18  # In one register, which bounds memory.


def trajectories(
    program: Program,
    coefficients: np.ndarray,
    design: np.ndarray,
    deviations: np.ndarray,
    times: np.ndarray,
    time_design: np.ndarray,
) -> np.ndarray:
    """(draw, person, occasion, outcome) curves, as the likelihood has them.

    Parameters
    ----------
    coefficients : (draw, mean, 1 + term)
    design : (person, term)
    deviations : (draw, person, factor)
        As the kernel returns them.
    times : (person or 1, occasion, outcome)
    time_design : (person or 1, occasion or 1, time term)
    """
    curves = np.zeros((*deviations.shape[:2], *times.shape[1:]))
    inputs = [*np.moveaxis(times, -1, 0), *np.moveaxis(time_design, -1, 0)]
    step = max(_MOST_CELLS // curves[0, ..., 0].size, 1)
    for draws in (slice(start, start + step) for start in range(0, len(curves), step)):
        _add_columns(curves[draws], program, coefficients[draws], design, deviations[draws], inputs)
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
    shifts = list(np.moveaxis(coefficients[..., 1:] @ design.T, 1, 0)[..., None])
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
    """Deviations as the kernel returns them, from (..., person, factor) standard normal `scores`."""
    n_factors = scores.shape[-1]
    return scores @ np.swapaxes(chol[..., :n_factors, :n_factors], -1, -2)


def draw_values(
    location: np.ndarray,
    chol: np.ndarray,
    exact_scores: np.ndarray,
    program: Program,
    blocks: Blocks,
    shape: tuple[int, ...],
    rng: np.random.Generator,
) -> np.ndarray:
    """One (person, occasion, outcome) data set, from what the kernel takes. `location` is times the basis."""
    n_people, _, n_outcomes = shape
    design = np.empty((n_people, blocks.design.shape[1]))
    design[blocks.person] = blocks.design.transpose(0, 2, 1)
    inputs = np.zeros((*shape[:2], blocks.times.shape[1]))
    inputs.reshape(-1, inputs.shape[2])[blocks.occasion] = blocks.times.transpose(0, 2, 1)
    others = rng.standard_normal((n_people, len(chol) - n_outcomes - exact_scores.shape[1]))
    deviations = new_deviations(chol, np.hstack([exact_scores, others]))
    coefficients, serial = np.split(location, [len(location) - blocks.timing.shape[1]])
    coefficients = coefficients.reshape(1, -1, 1 + design.shape[1])
    curves = trajectories(program, coefficients, design, deviations[None], *np.split(inputs, [n_outcomes], axis=2))
    return curves[0] + _residuals(chol, serial.reshape(n_outcomes, len(serial) // n_outcomes), blocks, shape, rng)


def _residuals(
    chol: np.ndarray, serial: np.ndarray, blocks: Blocks, shape: tuple[int, ...], rng: np.random.Generator
) -> np.ndarray:
    """Drawn slot by slot, in which order the kernel has each person's visits."""
    n_people, n_occasions, n_outcomes = shape
    n_slots = np.diff(blocks.first_slot)
    block = np.repeat(np.arange(len(n_slots)), n_slots)
    slot, lane = np.nonzero(block[:, None] * WIDTH + np.arange(WIDTH) < n_people)
    visits = blocks.person[block[slot], lane], slot - blocks.first_slot[block[slot]]
    timing, result = np.zeros((*shape, serial.shape[1])), np.zeros(shape)
    timing[visits] = blocks.timing[slot, :, lane].reshape(len(slot), *serial.shape)
    drawn = draw_residuals(chol, serial, np.tile(np.arange(n_occasions), (n_people, 1)), timing, rng)
    result.reshape(-1, n_outcomes)[blocks.occasion[slot, lane]] = drawn[visits]
    return result
