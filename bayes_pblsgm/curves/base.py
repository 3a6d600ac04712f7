"""What every curve provides. docs/contributing.md walks through adding one.

A curve is ``sum(coefficient * loading(t, shapes))``. Inside the model, times and outcomes are standardised, and the
coefficients are those of `Curve.loadings`: the reparameterised frame. Users see the original frame, whose intercept
is at their time origin. The shapes are the same in both.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from bayes_pblsgm.curves.parameters import Parameter, Turn, Variation
from bayes_pblsgm.curves.pooled_fit import Sample, Start, pooled_fit

# A float, an array, or an expression that the likelihood is tracing. They broadcast, and NumPy's functions take each.
type Values = Any


class Interval(NamedTuple):
    """A fitted mean, in the user's units."""

    estimate: float
    lower: float
    upper: float


@dataclass(frozen=True)
class Curve(ABC):
    """One outcome's trajectory.

    Attributes
    ----------
    parameters
        The level, whose loading is 1; the other coefficients; then the shapes.
    description
        For a methods paragraph, after "R followed".
    reparam_description
        The reparameterised parameters, on which the priors are stated, in words for a report.
    simpler
        The curve to try when this one is too rich for the data.
    """

    name: str
    parameters: tuple[Parameter, ...]
    description: str
    reparam_description: str
    simpler: str | None = None

    @abstractmethod
    def loadings(self, t: Values, shapes: Sequence[Values]) -> list[Values]:
        """The loading of each coefficient at times `t`. The kernel's code and every derivative are traced from this.

        It may use arithmetic, whole powers, ``<``, and NumPy's abs, minimum, maximum, exp, log and where.
        """

    @abstractmethod
    def to_original(self, shapes: Sequence[Values], origin: float) -> list[list[Values]]:
        """The matrix that takes the coefficients of `loadings` to the original frame, with its intercept at `origin`.

        It must not mix a coefficient that varies into one that is common.
        """

    def anchor(self, shapes: Sequence[Values]) -> Values | None:
        """The time at which the level's prior is stated, given the mean shapes. None leaves it as in `loadings`.

        The level's mean and variance refer to that time. Effects on it do not, so they stay linear in the covariates.
        """
        return None

    def unanchored(self) -> "Curve":
        """This curve without an `anchor`, so that its level means the same wherever its knots are."""
        return self

    def placed(self, origin: float, unit: float) -> "Curve":
        """This curve on the scale ``origin + (time - time_origin) / unit``, in place of ``time - time_origin``."""
        return self

    def starts(self, sample: Sample, knot_bounds: np.ndarray) -> list[Start]:
        """Starting values, the most promising first. `knot_bounds` is (knot, 2). A curve with shapes overrides this."""
        return [self.pooled_start(sample, [])]

    def effect_frame(self) -> tuple[list[str], np.ndarray]:
        """The coefficients on which effects have default priors: their names, and the map from those of `loadings`."""
        return [item.reparam_name for item in self.coefficients], np.eye(len(self.coefficients))

    @property
    def turns(self) -> tuple[Turn, ...]:
        """The turning points in order of time. A curve with any overrides the methods up to `with_further_turn`."""
        return ()

    def turn_times(self, shapes: Sequence[Values]) -> list[Values]:
        return []

    def slope_changes(self, means: Sequence[Values]) -> list[Values]:
        """The change of slope at each turn, from the reparameterised `means` of all parameters."""
        return []

    def rounding(self, t: np.ndarray, means: Sequence[np.ndarray], covariance: np.ndarray) -> Values | None:
        """The population-average curve less the curve at the means, due to exact knots. None without a closed form.

        `covariance` is (parameter, parameter, ...), and its other axes broadcast with `t` and `means`.
        """
        return None

    def with_knots(self, variation: Variation, *, only: Variation | str | None = None) -> "Curve":
        """This curve with a new `variation` of its estimated knots: all, or `only` those of that kind or name."""
        return self

    def with_turns(self, *, gradual: bool, only: str | None = None) -> "Curve":
        """This curve with gradual or sharp turns: at all estimated knots, or `only` at the one of that name."""
        return self

    def without_turn(self, turn: str) -> str:
        """The name of the curve that lacks this turn."""
        return self.name

    def with_further_turn(self, turn: str) -> str | None:
        """The name of the curve that has two turns for this one, if there is one."""
        return None

    @property
    def has_exact_knots(self) -> bool:
        return any(item.variation is Variation.EXACT for item in self.parameters)

    @property
    def common(self) -> tuple[str, ...]:
        """The names of the coefficients that are the same for everybody."""
        return tuple(item.name for item in self.coefficients if not item.varies)

    def describe_means(self, means: Mapping[str, str]) -> str:
        """A sentence on the `means`, which are text by name. A report describes any knots itself."""
        listed = ", ".join(f"{item.name} {means[item.name]}" for item in self.parameters if not item.is_knot)
        return f"Its means are: {listed}."

    def impossible(self, outcome: str, means: Mapping[str, float]) -> str | None:
        """The reason why a user's original-frame `means` are invalid for this curve, or None."""
        return None

    def lacks_data(self, outcome: str, times: np.ndarray) -> Iterator[str]:
        """Reasons why these distinct `times`, on the scale ``time - time_origin``, do not identify the curve."""
        return iter(())

    def doubts(self, outcome: str, means: Mapping[str, Interval], average_time: float) -> Iterator[tuple[str, str]]:
        """(topic, text) of this curve's own warnings on a fit. `average_time` counts from the time origin."""
        return iter(())

    # What follows is derived from the above.

    @property
    def names(self) -> tuple[str, ...]:
        return tuple(item.name for item in self.parameters)

    @property
    def coefficients(self) -> tuple[Parameter, ...]:
        return tuple(item for item in self.parameters if not item.is_shape)

    @property
    def times_needed(self) -> int:
        """The fewest distinct times that identify it."""
        return len(self.parameters) + 1

    def split[T](self, values: Sequence[T]) -> tuple[list[T], list[T]]:
        """Split one value for each parameter into the coefficients and the shapes."""
        count = len(self.coefficients)
        return list(values[:count]), list(values[count:])

    def anchor_weights(self, shapes: Sequence[Values]) -> list[Values]:
        """What each coefficient adds to the level when that moves to the anchor."""
        anchor = self.anchor(shapes)
        return [0.0] * len(self.coefficients) if anchor is None else [0.0, *self.loadings(anchor, shapes)[1:]]

    def anchored_loadings(self, t: Values, shapes: Sequence[Values], mean_shapes: Sequence[Values]) -> list[Values]:
        """`loadings` at a person's own `shapes`, for coefficients whose level is at the anchor."""
        pairs = zip(self.loadings(t, shapes), self.anchor_weights(mean_shapes), strict=True)
        return [loading - weight for loading, weight in pairs]

    def frame_entries(self, shapes: Sequence[Values], origin: float, *, anchored: bool) -> list[list[Values]]:
        """`to_original`, for coefficients whose level may be `anchored`."""
        weights = self.anchor_weights(shapes) if anchored else [0.0] * len(self.coefficients)
        return [
            [x - row[0] * weight for x, weight in zip(row, weights, strict=True)]
            for row in self.to_original(shapes, origin)
        ]

    def frame(self, means: np.ndarray, origin: float, *, anchored: bool) -> np.ndarray:
        """`frame_entries` as a (..., parameter, parameter) array, at the shapes among the (..., parameter) `means`."""
        result = np.tile(np.eye(len(self.parameters)), (*means.shape[:-1], 1, 1))
        for i, row in enumerate(
            self.frame_entries(self.split(list(np.moveaxis(means, -1, 0)))[1], origin, anchored=anchored)
        ):
            for j, entry in enumerate(row):
                result[..., i, j] = entry
        return result

    def trajectory(self, t: np.ndarray, factors: np.ndarray) -> np.ndarray:
        """The exact curve at (...) times, from (..., parameter) `factors` in the original frame."""
        own = np.linalg.solve(self.frame(factors, 0.0, anchored=False), factors[..., None])[..., 0]
        coefficients, shapes = self.split(list(np.moveaxis(own, -1, 0)))
        return weighted_sum(coefficients, self.loadings(t, shapes))

    def pooled_start(self, sample: Sample, shapes: Sequence[float]) -> Start:
        """Starting values from pooled least squares, with the `shapes` held fixed."""
        return pooled_fit(sample, self.anchored_loadings(sample.times, shapes, shapes), shapes)


def weighted_sum(coefficients: Sequence[Values], loadings: Sequence[Values]) -> Values:
    return sum(coefficient * loading for coefficient, loading in zip(coefficients, loadings, strict=True))
