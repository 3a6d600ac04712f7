"""Any curve, with some of its growth factors the same for everybody.

A common factor of the original frame is a sum of reparameterised coefficients. One of those makes way for it, by a step
of Gaussian elimination, and the others stay as they were.
"""

from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace

import numpy as np

from bayes_pblsgm.curves.base import Curve, Values
from bayes_pblsgm.curves.parameters import Variation
from bayes_pblsgm.curves.wrapper import Wrapper
from bayes_pblsgm.data.messages import listed

type Matrix = list[list[Values]]


def _is_zero(value: Values) -> bool:
    return isinstance(value, int | float) and value == 0


def _product(rows: Matrix, matrix: Matrix) -> Matrix:
    """The matrix product, without its zero terms, so that a loading depends only on the shapes that move it."""

    def entry(row: Sequence[Values], column: Sequence[Values]) -> Values:
        return sum((a * b for a, b in zip(row, column, strict=True) if not (_is_zero(a) or _is_zero(b))), 0.0)

    return [[entry(row, column) for column in zip(*matrix, strict=True)] for row in rows]


def _step(row: Sequence[Values], factor: int, pivot: int) -> Matrix:
    """One elimination step: the change of basis that leaves this `row` of the frame one entry, at `factor`."""
    matrix: Matrix = np.eye(len(row)).tolist()
    if sum(not _is_zero(entry) for entry in row) > 1:
        matrix[pivot] = [0.0 if _is_zero(entry) else -entry / row[pivot] for entry in row]
        matrix[pivot][pivot] = 1 / row[pivot]
    for own in matrix:
        own[factor], own[pivot] = own[pivot], own[factor]
    return matrix


@dataclass(frozen=True, kw_only=True)
class WithCommon(Wrapper):
    """The curve `whole` with common factors. `pivots` pairs each of those with the coefficient that it replaced."""

    origin: float
    pivots: tuple[tuple[int, int], ...]

    def around(self, whole: Curve) -> Curve:
        return with_common(whole, self.common, self.origin)

    def _basis(self, shapes: Sequence[Values]) -> Matrix:
        """The matrix from this curve's coefficients to those of `whole`."""
        frame = self.whole.to_original(shapes, self.origin)
        basis: Matrix = np.eye(len(frame)).tolist()
        for factor, pivot in self.pivots:
            basis = _product(basis, _step(_product([frame[factor]], basis)[0], factor, pivot))
        return basis

    def whole_means(self, means: Sequence[Values]) -> list[Values]:
        coefficients, shapes = self.split(means)
        return [row[0] for row in _product(self._basis(shapes), [[x] for x in coefficients])] + shapes

    def loadings(self, t: Values, shapes: Sequence[Values]) -> list[Values]:
        return _product([self.whole.loadings(t, shapes)], self._basis(shapes))[0]

    def to_original(self, shapes: Sequence[Values], origin: float) -> Matrix:
        return _product(self.whole.to_original(shapes, origin), self._basis(shapes))

    def anchor(self, shapes: Sequence[Values]) -> Values | None:
        return self.whole.anchor(shapes) if self.parameters[0].varies else None

    def placed(self, origin: float, unit: float) -> Curve:
        return with_common(self.whole.placed(origin, unit), self.common, origin)

    def effect_frame(self) -> tuple[list[str], np.ndarray]:
        names, matrix = super().effect_frame()
        return [self.whole.effect_frame()[0][0] if self.parameters[0].varies else names[0], *names[1:]], matrix

    def rounding(self, t: np.ndarray, means: Sequence[np.ndarray], covariance: np.ndarray) -> Values | None:
        basis, count = np.eye(len(means)), len(self.coefficients)
        basis[:count, :count] = self._basis(self.split(means)[1])  # With knots, it does not depend on the shapes.
        return self.whole.rounding(
            t, self.whole_means(means), np.einsum("ia,jb,ab...->ij...", basis, basis, covariance)
        )


def with_common(whole: Curve, names: Collection[str], origin: float = 0.0) -> Curve:
    """The curve with the parameters of these `names` common. A common knot needs no wrapper: it is a fixed knot."""
    for item in whole.parameters:
        if item.is_knot and item.name in names:
            whole = whole.with_knots(Variation.COMMON, only=item.name)
    common = [i for i, item in enumerate(whole.coefficients) if item.name in names]
    if not common:
        return whole
    parameters, pivots = list(whole.parameters), []
    # An origin of 0 would hide entries that are zero only there.
    shapes = whole.split([1.0] * len(parameters))[1]
    frame, at_origin = whole.to_original(shapes, 1.0), whole.to_original(shapes, origin)
    for factor in common:
        row, own = frame[factor], parameters[factor]
        alike = (j for j, x in enumerate(parameters[: len(row)]) if x.varies and x.time_powers == own.time_powers)
        # The first candidate has the simplest loading, so that each knot still moves only one wherever possible.
        pivot = next(j for j in alike if row[j])
        name = parameters[pivot].reparam_name
        parameters[pivot] = replace(parameters[pivot], reparam_name=own.reparam_name)
        if np.count_nonzero(row) > 1:
            name, own = own.name, replace(own, mean_scale=own.mean_scale * float(np.abs(at_origin[factor]).sum()))
        parameters[factor] = replace(own, reparam_name=name, variation=Variation.COMMON)
        frame = _product(frame, _step(row, factor, pivot))
        pivots.append((factor, pivot))
    held = listed([parameters[i].name for i in common])
    return WithCommon(
        name=whole.name,
        parameters=tuple(parameters),
        description=f"{whole.description}, and with the same {held} for everybody",
        reparam_description=listed([item.reparam_name for item in parameters]),
        simpler=whole.simpler,
        whole=whole,
        origin=origin,
        pivots=tuple(pivots),
    )
