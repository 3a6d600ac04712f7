"""The base class of curves that wrap another curve."""

from abc import abstractmethod
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from bayes_pblsgm.curves.base import Curve, Interval, Values
from bayes_pblsgm.curves.parameters import Turn, Variation
from bayes_pblsgm.curves.pooled_fit import Sample, Start


@dataclass(frozen=True, kw_only=True)
class Wrapper(Curve):
    """A curve with the shapes, turns and descriptions of the curve `whole`, and coefficients of its own."""

    whole: Curve

    @abstractmethod
    def around(self, whole: Curve) -> Curve:
        """Wrap another curve in the same way."""

    @abstractmethod
    def whole_means(self, means: Sequence[Values]) -> list[Values]:
        """Convert this curve's reparameterised `means` to those of `whole`."""

    @property
    def turns(self) -> tuple[Turn, ...]:
        return self.whole.turns

    @property
    def times_needed(self) -> int:
        return self.whole.times_needed

    def starts(self, sample: Sample, knot_bounds: np.ndarray) -> list[Start]:
        found = self.whole.starts(sample, knot_bounds)
        return [self.pooled_start(sample, self.whole.split(start.means.tolist())[1]) for start in found]

    def turn_times(self, shapes: Sequence[Values]) -> list[Values]:
        return self.whole.turn_times(shapes)

    def slope_changes(self, means: Sequence[Values]) -> list[Values]:
        return self.whole.slope_changes(self.whole_means(means))

    def with_knots(self, variation: Variation, *, only: Variation | str | None = None) -> Curve:
        return self.around(self.whole.with_knots(variation, only=only))

    def with_turns(self, *, gradual: bool, only: str | None = None) -> Curve:
        return self.around(self.whole.with_turns(gradual=gradual, only=only))

    def unanchored(self) -> Curve:
        return self.around(self.whole.unanchored())

    def without_turn(self, turn: str) -> str:
        return self.whole.without_turn(turn)

    def with_further_turn(self, turn: str) -> str | None:
        return self.whole.with_further_turn(turn)

    def describe_means(self, means: Mapping[str, str]) -> str:
        return self.whole.describe_means(means)

    def impossible(self, outcome: str, means: Mapping[str, float]) -> str | None:
        return self.whole.impossible(outcome, means)

    def lacks_data(self, outcome: str, times: np.ndarray) -> Iterator[str]:
        return self.whole.lacks_data(outcome, times)

    def doubts(self, outcome: str, means: Mapping[str, Interval], average_time: float) -> Iterator[tuple[str, str]]:
        return self.whole.doubts(outcome, means, average_time)
