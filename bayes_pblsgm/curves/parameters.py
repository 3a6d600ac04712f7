"""The description of a curve's parameters and turns."""

from dataclasses import dataclass
from enum import Enum
from typing import NamedTuple


class Variation(Enum):
    """How a parameter differs between people, beyond what their covariates explain."""

    COMMON = "common"
    LINEAR = "linear"  # Normal, and the curve is linear in it.
    LINEARISED = "linearised"  # Normal, and the curve is replaced by its tangent at the person's expected value.
    EXACT = "exact"  # Normal, with no approximation.


@dataclass(frozen=True)
class Parameter:
    """One mean of a curve, under its names in the original and the reparameterised frame.

    Attributes
    ----------
    time_powers
        The power of the unit of time in its unit, in each frame. A coefficient has the outcome's unit too.
    is_shape
        Whether the curve is nonlinear in it. The others are coefficients.
    is_level, is_knot
        Whether it is a value of the outcome, or a time. Neither has a natural zero.
    is_width
        Whether it is the half width of a gradual turn, and so positive.
    mean_scale, sd_scale
        The scales of the default normal prior on its mean and half-normal on its SD, in standard units.
    takes_effects
        False for a shape that `Curve.to_original` depends on, since everybody shares one frame.
    tied_to_shapes
        Whether its column of `Curve.to_original` depends on the shapes. An effect on it alone has no fixed direction.
    time_term
        For the effect of a time-varying covariate, the column of `Spec.time_design` that is its loading.
    at_first_visit
        Whether that effect is the shift at each person's first visit, whose column the model adds to the data's.
    """

    name: str
    reparam_name: str
    time_powers: tuple[int, int]
    variation: Variation = Variation.LINEAR
    is_shape: bool = False
    is_level: bool = False
    is_knot: bool = False
    is_width: bool = False
    mean_scale: float = 5.0
    sd_scale: float = 1.0
    takes_effects: bool = True
    tied_to_shapes: bool = False
    time_term: int | None = None
    at_first_visit: bool = False

    @property
    def varies(self) -> bool:
        return self.variation is not Variation.COMMON

    @property
    def is_time_effect(self) -> bool:
        return self.time_term is not None

    @property
    def is_offset(self) -> bool:
        """Whether it is a common time-varying effect, which the likelihood subtracts from the values beforehand."""
        return self.is_time_effect and not self.varies


INTERCEPT = Parameter("intercept", "level", (0, 0), is_level=True)
SLOPE = Parameter("slope", "mean_slope", (-1, -1))


def knot(name: str, variation: Variation) -> Parameter:
    """A time at which the curve turns. Its mean's default prior is uniform over the data's times."""
    return Parameter(name, name, (1, 1), variation, is_shape=True, is_knot=True, sd_scale=0.5)


def width(name: str) -> Parameter:
    return Parameter(
        name, name, (1, 1), Variation.COMMON, is_shape=True, is_width=True, mean_scale=0.5, takes_effects=False
    )


class Turn(NamedTuple):
    """Where two pieces meet.

    Attributes
    ----------
    name
        The name of its knot. That is a parameter, unless its time is `known`, on the scale ``time - time_origin``.
    width
        The name of its half width, if it is gradual.
    curvatures
        The names of the quadratic terms before and after it, where those pieces have one.
    """

    name: str
    known: float | None
    width: str | None
    curvatures: tuple[str | None, ...]
