"""The one loading that each exact knot moves, which is all that a node of the grid has to compute.

Equally spaced nodes integrate a smooth function very accurately, but a kink costs h²B₂(d) times the change of slope,
where h is the spacing, dh the distance to a node, and B₂ Bernoulli's polynomial. So within h of a kink ``|x|`` is
replaced by a cubic, whose changes at the two nearest nodes cancel that error. Being smooth, it also gives a density
without kinks in the parameters.
"""

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from bayes_pblsgm.curves.base import Curve
from bayes_pblsgm.curves.parameters import Variation
from bayes_pblsgm.likelihood.assembly import Assembler
from bayes_pblsgm.likelihood.tracing import Expression, Operand, Operation, Tape, ancestors

TIME, KNOT, SPACING, DENSITY, LOADING, SLOPE, CONSTANTS = range(7)  # Registers. The density is 1 / spacing.


class Bends(NamedTuple):
    """Each axis's instructions for its loading, and for that loading's slope in the knot.

    With one knot the second axis has a loading of zero.

    Attributes
    ----------
    instructions : two (instruction, 9) int
    constants : two (constant,)
    mean, column : (exact knot,) int
        The mean that multiplies each loading, and its column in the `Program`.
    """

    instructions: tuple[np.ndarray, ...]
    constants: tuple[np.ndarray, ...]
    mean: np.ndarray
    column: np.ndarray


class _RoundingTape(Tape):
    def __init__(self) -> None:
        super().__init__()
        self.given = (_, self.knot, self.spacing, self.density) = [*self.inputs(1, timed=True), *self.inputs(3)]

    def apply(self, operation: Operation, *given: Operand) -> Operand:
        if operation is Operation.ABSOLUTE and self.moves(given[0]):
            return super().apply(Operation.ROUNDED, given[0], self.density, self.spacing)
        return super().apply(operation, *given)

    def moves(self, value: Operand) -> bool:
        return isinstance(value, Expression) and value.index in self.dependants([self.knot])


def _trace(curve: Curve, shape: int) -> tuple[_RoundingTape, int, Operand] | None:
    """The coefficient and the loading that this shape moves, if it moves one alone and nothing else does."""
    tape, (coefficients, shapes) = _RoundingTape(), curve.split(curve.parameters)
    values = [tape.knot if i == shape else tape.inputs(1)[0] for i in range(len(shapes))]
    moved = [(i, x) for i, x in enumerate(curve.loadings(tape.given[TIME], values)) if tape.moves(x)]
    if len(moved) != 1 or not coefficients[moved[0][0]].varies:
        return None
    inputs = (item for item in ancestors([moved[0][1]]) if item.operation is Operation.INPUT)
    return (tape, *moved[0]) if all(item.index < len(tape.given) for item in inputs) else None


def _assemble(tape: _RoundingTape, loading: Operand) -> tuple[np.ndarray, np.ndarray]:
    assembler = Assembler()
    assembler.read(TIME, tape.given)
    assembler.write(LOADING, [loading, tape.derivative(loading, tape.knot, 0.0)], timed=True)
    assembler.end_pass()
    (instructions,), constants = assembler.assemble(CONSTANTS)
    return instructions, constants


@lru_cache(maxsize=64)
def find_bends(curves: tuple[Curve, ...]) -> Bends | None:
    """None unless the grid can integrate these curves. The result is shared, so leave its arrays as they are."""
    axes, means, columns, first_mean, first_column = [], [], [], 0, 0
    for curve in curves:
        coefficients, shapes = curve.split(curve.parameters)
        for shape in (i for i, item in enumerate(shapes) if item.variation is Variation.EXACT):
            if not (found := _trace(curve, shape)):
                return None
            tape, coefficient, loading = found
            axes.append(_assemble(tape, loading))
            means.append(first_mean + coefficient)
            columns.append(first_column + coefficient)
        first_mean += len(curve.parameters)
        first_column += len(coefficients) + sum(item.variation is Variation.LINEARISED for item in shapes)
    if not 1 <= len(axes) <= 2:
        return None
    instructions, constants = zip(*[*axes, _assemble(_RoundingTape(), 0.0)][:2], strict=True)
    return Bends(instructions, constants, np.array(means), np.array(columns))
