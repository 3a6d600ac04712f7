"""Flat, straight and quadratic pieces that meet at knots. Two straight ones are the article's bilinear spline.

Each knot carries its own change of slope. So if a person's knots cross, those changes come in the other order, and
the curve stays continuous.
"""

import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise

import numpy as np

from bayes_pblsgm.curves.base import Curve, Values, weighted_sum
from bayes_pblsgm.curves.hinges import average_hinge, corner
from bayes_pblsgm.curves.knot_search import search_knots
from bayes_pblsgm.curves.parameters import Turn, Variation
from bayes_pblsgm.curves.pieces import Column, columns_of, describe, describe_frame, parameters_of, turns_of
from bayes_pblsgm.curves.pooled_fit import Sample, Start
from bayes_pblsgm.curves.spelling import MOST_PIECES, Outline, read_outline
from bayes_pblsgm.data.messages import listed

_WIDTHS_TRIED = (0.15, 0.3, 0.6)  # In standard units. The knots are searched for with the first.


@dataclass(frozen=True, kw_only=True)
class Piecewise(Curve):
    """A piecewise polynomial on the scale ``origin + (time - time_origin) / unit``, which places its known knots."""

    outline: Outline
    origin: float = 0.0
    unit: float = 1.0
    anchored: bool = True

    @cached_property
    def _columns(self) -> tuple[Column, ...]:
        return columns_of(self.outline)

    @cached_property
    def turns(self) -> tuple[Turn, ...]:
        return turns_of(self.outline)

    def _named(self, shapes: Sequence[Values]) -> dict[str | None, Values]:
        return dict(zip(self.split(self.names)[1], shapes, strict=True))

    def turn_times(self, shapes: Sequence[Values]) -> list[Values]:
        named = self._named(shapes)
        return [named[x.name] if x.known is None else self.origin + x.known / self.unit for x in self.turns]

    def loadings(self, t: Values, shapes: Sequence[Values]) -> list[Values]:
        named, places = self._named(shapes), self.turn_times(shapes)
        # Each has the slope -1 before its knot and 1 after it, and passes through 0 on its first side.
        bends = [corner(t - x, named.get(turn.width)) - x for turn, x in zip(self.turns, places, strict=True)]
        loadings = [1.0]
        for column in self._columns:
            weights = [(column.slopes[0] + column.slopes[-1]) / 2, *((b - a) / 2 for a, b in pairwise(column.slopes))]
            line = sum(weight * part for weight, part in zip(weights, [t, *bends], strict=True) if weight)
            loadings.append(line**2 if column.squared else line)
        return loadings

    def to_original(self, shapes: Sequence[Values], origin: float) -> list[list[Values]]:
        # With the anchor this is the article's ∇h. Its printed ∇f is not the inverse, and is never used.
        def entry(row: Column, column: Column) -> float:
            if column.squared:  # Only the first piece is measured from the origin, and the others from their knots.
                return 1.0 if row is column else 2 * origin * (row.piece == column.piece == 0)
            return 0.0 if row.squared else column.slopes[row.piece]

        intercept = [1.0, *((column.slopes[0] * origin) ** (1 + column.squared) for column in self._columns)]
        return [intercept, *([0.0, *(entry(row, column) for column in self._columns)] for row in self._columns)]

    def anchor(self, shapes: Sequence[Values]) -> Values | None:
        return self.turn_times(shapes)[0] if self.anchored else None

    def unanchored(self) -> Curve:
        words = re.sub(
            r"at the (first )?knot", "of the first piece at the average time", self.reparam_description, count=1
        )
        return replace(self, anchored=False, reparam_description=words if self.anchored else self.reparam_description)

    def placed(self, origin: float, unit: float) -> Curve:
        return replace(self, origin=origin, unit=unit) if any(x.known is not None for x in self.turns) else self

    def starts(self, sample: Sample, knot_bounds: np.ndarray) -> list[Start]:
        def start(knots: Sequence[float], width: float = _WIDTHS_TRIED[0]) -> Start:
            return self.pooled_start(sample, [*knots, *[width] * sum(self.outline.gradual)])

        found = search_knots(lambda knots: start(knots).error, knot_bounds.clip(sample.times.min(), sample.times.max()))
        widths = _WIDTHS_TRIED if any(self.outline.gradual) else _WIDTHS_TRIED[:1]
        return [min((start(knots, width) for width in widths), key=lambda start: start.error) for knots in found]

    def effect_frame(self) -> tuple[list[str], np.ndarray]:
        return ["centre", *(item.name for item in self.coefficients[1:])], np.array(self.to_original([], 0.0))

    def _changes(self, j: int) -> list[float]:
        """What each coefficient adds to the change in the slope parameters at turn j."""
        return [0.0, *(0.0 if x.squared else x.slopes[j + 1] - x.slopes[j] for x in self._columns)]

    def slope_changes(self, means: Sequence[Values]) -> list[Values]:
        coefficients, shapes = self.split(means)
        changes = [weighted_sum(coefficients, self._changes(j)) for j in range(len(self.turns))]
        spans = [end - start for start, end in pairwise([0.0, *self.turn_times(shapes)])]
        for column, coefficient in zip(self._columns, coefficients[1:], strict=True):
            if column.squared and column.piece < len(spans):
                changes[column.piece] = changes[column.piece] - 2 * coefficient * spans[column.piece]
        return changes

    def rounding(self, t: np.ndarray, means: Sequence[np.ndarray], covariance: np.ndarray) -> Values | None:
        """The normal expectation of each hinge, and by Stein's lemma of its product with the change of slope."""
        (coefficients, shapes), total = self.split(means), 0.0
        for j, turn in enumerate(self.turns):
            if self.outline.knots[j] is Variation.EXACT:
                if any(turn.curvatures):
                    return None
                i, width = self.names.index(turn.name), self._named(shapes).get(turn.width)
                x, shared = t - means[i], weighted_sum(self.split(list(covariance[i]))[0], self._changes(j))
                hinge, slope = average_hinge(x, np.sqrt(covariance[i, i]).clip(1e-12), width)
                change = weighted_sum(coefficients, self._changes(j))
                total = total + change * (hinge - (x + corner(x, width)) / 2) - shared * slope
        return total

    def _changed(self, outline: Outline) -> Curve:
        curve = piecewise(outline).placed(self.origin, self.unit)
        return curve if self.anchored else curve.unanchored()

    def with_knots(self, variation: Variation, *, only: Variation | str | None = None) -> Curve:
        pairs = zip(self.turns, self.outline.knots, strict=True)
        knots = (variation if turn.known is None and only in (None, x, turn.name) else x for turn, x in pairs)
        return self._changed(self.outline._replace(knots=tuple(knots)))

    def with_turns(self, *, gradual: bool, only: str | None = None) -> Curve:
        chosen = (x.name == only if only else x.known is None for x in self.turns)
        flags = (gradual if wanted else old for wanted, old in zip(chosen, self.outline.gradual, strict=True))
        return self._changed(self.outline._replace(gradual=tuple(flags)))

    def _position(self, turn: str) -> int:
        return [x.name for x in self.turns].index(turn)

    def without_turn(self, turn: str) -> str:
        return self.outline.without_turn(self._position(turn)).name

    def with_further_turn(self, turn: str) -> str | None:
        full = len(self.outline.degrees) == MOST_PIECES
        return None if full else self.outline.with_further_turn(self._position(turn)).name

    def describe_means(self, means: Mapping[str, str]) -> str:
        def piece(i: int, degree: int) -> str:
            slope, start = means.get(f"slope{i + 1}", "0"), "its knot" if i else "the time origin"
            return (
                f"{slope} at {start}, with a quadratic term of {means[f'quadratic{i + 1}']}," if degree > 1 else slope
            )

        slopes = [piece(*item) for item in enumerate(self.outline.degrees)]
        if len(slopes) == 2:
            return f"Its mean slope is {slopes[0]} before, and {slopes[1]} after."
        return f"Its mean slope is {listed([f'{slope} in piece {i}' for i, slope in enumerate(slopes, 1)])}."

    def impossible(self, outcome: str, means: Mapping[str, float]) -> str | None:
        places = [means[x.name] if x.known is None else x.known for x in self.turns]
        if any(a >= b for a, b in pairwise(places)):
            return (
                f"The mean knots of {outcome} must rise from the first to the last, and are {list(map(float, places))}."
            )
        if narrow := [x.width for x in self.turns if x.width and means[x.width] <= 0]:
            return f"The {narrow[0]} of {outcome} must be positive. For a sharp turn, write - in place of ~."
        return None

    def lacks_data(self, outcome: str, times: np.ndarray) -> Iterator[str]:
        """Each stretch between known knots needs a time for each of its own terms and knots."""
        known = [(j + 1, x.known) for j, x in enumerate(self.turns) if x.known is not None]
        ends = [(0, -np.inf), *known, (len(self.outline.degrees), np.inf)] if known else []
        for (first, start), (stop, end) in pairwise(ends):
            degrees, outer = self.outline.degrees[first:stop], np.isinf(end - start)
            inside = (start < times) & (times < end) if outer else (start <= times) & (times <= end)
            if inside.sum() < (needed := max(sum(degrees) + len(degrees) - 1, 1)):
                sides = {"after": start, "before": end}
                where = " and ".join(f"{side} {time:g}" for side, time in sides.items() if np.isfinite(time))
                yield (
                    f"{outcome} has too few distinct times {where} for the curve {self.name!r}: {inside.sum()}, where "
                    f"it needs {needed}. Known knots are on the scale time - time_origin, on which its times run from "
                    f"{times.min():.6g} to {times.max():.6g}."
                )


def piecewise(outline: Outline) -> Piecewise:
    """Build the curve of an outline. Its `simpler` curves have common knots, then sharp turns, then a knot less."""
    estimated = [j for j, knot in enumerate(outline.knots) if isinstance(knot, Variation)]
    simpler = (
        outline._replace(knots=tuple(Variation.COMMON if j in estimated else x for j, x in enumerate(outline.knots))),
        outline._replace(gradual=(False,) * len(outline.knots)),
        outline.without_turn(max(estimated, default=len(outline.knots) - 1)),
    )
    return Piecewise(
        name=outline.name,
        parameters=parameters_of(outline),
        description=describe(outline),
        reparam_description=describe_frame(outline),
        simpler=next(item.name for item in simpler if item != outline),
        outline=outline,
    )


RANDOM_KNOT, FIXED_KNOT, EXACT_KNOT = (
    piecewise(read_outline(f"linear-linear:{x}")) for x in ("random", "fixed", "exact")
)
