"""What every curve provides.

Inside the model, time is standardised and a curve is ``level + slope * t + bend * f(t, shape)``:
the reparameterised frame. Users see the original frame, whose intercept is at their time origin.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from enum import Enum, IntEnum

import numpy as np


class Family(IntEnum):
    """Which f the kernel evaluates."""

    LINEAR = 0
    QUADRATIC = 1
    EXPONENTIAL = 2
    BILINEAR = 3


class Knot(Enum):
    """How a curve's knot differs between people."""

    NONE = "none"
    FIXED = "fixed"
    LINEARISED = "linearised"
    EXACT = "exact"


@dataclass(frozen=True)
class Curve(ABC):
    """One outcome's trajectory.

    Attributes
    ----------
    names, reparam_names
        The means in each frame. A fourth is the shape; the others enter linearly.
    time_powers, reparam_time_powers
        The power of the time unit in each mean's unit.
    simpler
        The curve to try when this one is too rich for the data.
    """

    name: str
    family: Family
    names: tuple[str, ...]
    reparam_names: tuple[str, ...]
    time_powers: tuple[int, ...]
    reparam_time_powers: tuple[int, ...]
    knot: Knot = Knot.NONE
    simpler: str | None = None

    @property
    def has_knot(self) -> bool:
        return self.knot is not Knot.NONE

    @property
    def knot_varies(self) -> bool:
        return self.knot in (Knot.LINEARISED, Knot.EXACT)

    @property
    def n_linear(self) -> int:
        return min(3, len(self.names))

    @property
    def n_random(self) -> int:
        """How many of the means, counted from the first, vary between people."""
        return self.n_linear + self.knot_varies

    @abstractmethod
    def bend(self, t: np.ndarray, shape: np.ndarray) -> np.ndarray:
        """f, with the level at time 0. The arguments broadcast."""

    @abstractmethod
    def to_original(self, shape: np.ndarray, origin: float) -> np.ndarray:
        """The (..., 3, 3) matrix from (level, slope, bend) to the original frame.

        `origin` is the standardised time of the original frame's intercept. A knot curve's
        level is its value at the knot, `shape`.
        """

    @abstractmethod
    def trajectory(self, t: np.ndarray, factors: list[np.ndarray]) -> np.ndarray:
        """The exact curve in the original frame, with `factors` in the order of `names`."""


def matrix(rows: list[list[np.ndarray | float]], like: np.ndarray) -> np.ndarray:
    """Stack entries into a (*like.shape, 3, 3) array."""
    entries = [np.broadcast_to(entry, np.shape(like)) for row in rows for entry in row]
    return np.stack(entries, axis=-1, dtype=float).reshape(*np.shape(like), 3, 3)
