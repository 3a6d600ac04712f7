"""Starting values, from least squares on everybody's values pooled. Units are standard."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

_SHAPE_SD = 0.15


class Sample(NamedTuple):
    """One outcome's (value,) observations. `person` counts from 0 without a gap."""

    person: np.ndarray
    times: np.ndarray
    values: np.ndarray


class Start(NamedTuple):
    """One outcome's (parameter,) reparameterised means and SDs, its residual SD, and the pooled mean squared error."""

    means: np.ndarray
    sds: np.ndarray
    residual_sd: float
    error: float


def pooled_fit(sample: Sample, loadings: Sequence[np.ndarray | float], shapes: Sequence[float]) -> Start:
    """The start whose coefficients fit best with these `loadings`, the level's first."""
    person, times, values = sample
    columns = np.array([np.broadcast_to(loading, times.shape) for loading in loadings])
    # The ridge holds a coefficient at 0 where the data say nothing, as beyond a knot at their edge.
    means = np.linalg.solve(columns @ columns.T + 1e-3 * np.eye(len(columns)), columns @ values)
    residuals = values - means @ columns
    within = residuals - (np.bincount(person, residuals) / np.bincount(person))[person]
    total, noise = max(residuals.std(), 1e-3), max(within.std(), 1e-3)
    sds = [0.8 * total, *(0.5 * noise / columns[1:].std(axis=1).clip(1)), *[_SHAPE_SD] * len(shapes)]
    return Start(np.append(means, shapes), np.array(sds), 0.8 * noise, residuals.var())
