"""The model run forwards: from people's factors to their curves, and from parameters to data."""

import numpy as np

from bayes_pblsgm.curves import CURVES
from bayes_pblsgm.curves.base import Family
from bayes_pblsgm.likelihood.blocks import BEND, FAMILY, LEVEL, SHAPE, SLOPE, Blocks

_CURVE_OF = {curve.family: curve for curve in CURVES.values()}


def person_means(coefficients: np.ndarray, layout: np.ndarray, design: np.ndarray) -> np.ndarray:
    """(..., person, outcome, 4) expected coefficients at a (person, term) `design`, with levels at time 0."""
    moved = coefficients.copy()
    for k in np.flatnonzero(layout[:, FAMILY] == Family.BILINEAR):
        mean = moved[..., k, :, 0]
        mean[..., LEVEL] -= mean[..., SHAPE] * (mean[..., SLOPE] - mean[..., BEND])
    return np.einsum("...kat,pt->...pka", moved, np.column_stack([np.ones(len(design)), design]))


def population_factors(
    coefficients: np.ndarray, chol: np.ndarray, layout: np.ndarray, means: np.ndarray, scores: np.ndarray
) -> np.ndarray:
    """Factors as the kernel returns them, from (..., person, factor) standard normal `scores`."""
    n_factors = scores.shape[-1]
    factors = scores @ np.swapaxes(chol[..., :n_factors, :n_factors], -1, -2)
    for k, (level, slope, bend, _, family) in enumerate(layout):
        if family == Family.BILINEAR:
            factors[..., level] -= coefficients[..., k, SHAPE, :1] * (factors[..., slope] - factors[..., bend])
        for part in (LEVEL, SLOPE, BEND):
            if layout[k, part] >= 0:
                factors[..., layout[k, part]] += means[..., k, part]
    return factors


def smoothed_step(t: np.ndarray, knot: np.ndarray, width: float) -> np.ndarray:
    """``-1 - sign(t - knot)``, with the sign a cubic within `width` of the knot."""
    x = np.clip((t - knot) / width, -1, 1) if width else np.sign(t - knot)
    return x * (x * x - 3) / 2 - 1


def trajectories(
    factors: np.ndarray, means: np.ndarray, times: np.ndarray, layout: np.ndarray, ramp: np.ndarray
) -> np.ndarray:
    """(..., person, occasion, outcome) curves at `times`, as the likelihood has them."""
    curves = []
    for k, (level, slope, bend, knot, family) in enumerate(layout):
        t, shape = times[..., k], means[..., k, SHAPE, None]
        curve = factors[..., level, None] + factors[..., slope, None] * t
        if knot > level:
            curve += factors[..., knot, None] * means[..., k, BEND, None] * smoothed_step(t, shape, ramp[k])
        elif knot >= 0:
            shape = shape + factors[..., knot, None]
        if bend >= 0:
            curve += factors[..., bend, None] * _CURVE_OF[family].bend(t, shape)
        curves.append(curve)
    return np.stack(curves, axis=-1)


def draw_residuals(chol: np.ndarray, shape: tuple[int, ...], rng: np.random.Generator) -> np.ndarray:
    """Residuals of `shape` (..., person, occasion, outcome), for a `chol` with the same leading axes."""
    n_outcomes = shape[-1]
    return rng.standard_normal(shape) @ np.swapaxes(chol[..., None, -n_outcomes:, -n_outcomes:], -1, -2)


def draw_values(
    location: np.ndarray,
    chol: np.ndarray,
    knot_scores: np.ndarray,
    blocks: Blocks,
    shape: tuple[int, ...],
    rng: np.random.Generator,
) -> np.ndarray:
    """One (person, occasion, outcome) data set, from what the kernel takes."""
    n_people, _, n_outcomes = shape
    design = np.empty((n_people, blocks.design.shape[1]))
    design[blocks.person] = blocks.design.transpose(0, 2, 1)
    times = np.zeros(shape)
    times.reshape(-1, n_outcomes)[blocks.occasion] = blocks.times.transpose(0, 2, 1)
    coefficients = (blocks.basis @ location).reshape(n_outcomes, 4, -1)
    means = person_means(coefficients, blocks.layout, design[:, 1:])
    others = rng.standard_normal((n_people, len(chol) - n_outcomes - knot_scores.shape[1]))
    factors = population_factors(coefficients, chol, blocks.layout, means, np.hstack([knot_scores, others]))
    return trajectories(factors, means, times, blocks.layout, blocks.ramp) + draw_residuals(chol, shape, rng)
