"""The bend of an exact knot: the one loading that depends on it, and so all that a quadrature node recomputes.

The trapezoid rule is very accurate for a smooth function, but a kink costs h²B₂(d) times the change of slope,
where h is the spacing, dh the distance to a node, and B₂ Bernoulli's polynomial. So within h of a kink ``|x|`` is
replaced by a cubic, whose changes at the two nearest nodes cancel that error. Being smooth, it also gives a density
without kinks in the parameters. A gradual turn is an average of kinks, so it gets the average of that correction.
"""

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from bayes_pblsgm.curves.base import Curve
from bayes_pblsgm.curves.parameters import Variation
from bayes_pblsgm.kernel.simd.precision import by_precision
from bayes_pblsgm.kernel.trace.assembly import Assembler
from bayes_pblsgm.kernel.trace.tracing import Expression, Operand, Operation, Tape, is_made_from

# Registers. DENSITY is 1 / SPACING. The slopes are the loading's derivatives in the knot and in the width.
TIME, KNOT, SPACING, DENSITY, HALF_WIDTH, LOADING, SLOPE, WIDTH_SLOPE, CONSTANTS = range(9)
NO_WIDTH = -1
SHARP = by_precision(1e-150, 1e-10)  # A spacing that rounds no kink.


class Bends(NamedTuple):
    """For each axis, the instructions that compute its knot's loading and that loading's derivatives.

    With one knot the second axis has a loading of zero.

    Attributes
    ----------
    instructions : (instruction, 9) int
    first_instruction : (axis + 1,) int
    constants : (axis, constant)
    mean, column : (exact knot,) int
        The mean that multiplies each loading, and its column in the `Program`.
    width : (exact knot,) int
        The mean of a common shape that moves the loading too, as a gradual turn's width does, or `NO_WIDTH`.
    """

    instructions: np.ndarray
    first_instruction: np.ndarray
    constants: np.ndarray
    mean: np.ndarray
    column: np.ndarray
    width: np.ndarray


class _RoundingTape(Tape):
    def __init__(self) -> None:
        super().__init__()
        self.time, self.knot, self.spacing, self.density = [*self.inputs(1, timed=True), *self.inputs(3)]

    def apply(self, operation: Operation, *given: Operand) -> Operand:
        if operation is Operation.ABSOLUTE and self.moves(given[0], self.knot):
            return super().apply(Operation.ROUNDED, given[0], self.density, self.spacing)
        if operation is Operation.MULTIPLY and is_made_from(given[1], Operation.ROUNDED, given[0]):
            return super().apply(Operation.ROUNDED_SQUARE, given[0], self.density, self.spacing)
        return super().apply(operation, *given)

    def moves(self, value: Operand, source: Expression) -> bool:
        return isinstance(value, Expression) and value.index in self.dependants([source])

    def assemble(self, loading: Operand, widths: list[Expression]) -> tuple[np.ndarray, np.ndarray]:
        assembler, sources = Assembler(), [self.knot, *widths]
        assembler.read(TIME, [self.time, self.knot, self.spacing, self.density, *widths])
        assembler.write(LOADING, [loading, *(self.derivative(loading, x, 0.0) for x in sources)], timed=True)
        assembler.end_pass()
        (instructions,), constants = assembler.assemble(CONSTANTS)
        return instructions, constants


def _trace(curve: Curve, shape: int) -> tuple[tuple[np.ndarray, np.ndarray], int, int | None] | None:
    """Trace the loading that depends on this shape: its code, coefficient and any width. None if it is no bend."""
    tape, (coefficients, shapes) = _RoundingTape(), curve.split(curve.parameters)
    values = [tape.knot if i == shape else tape.inputs(1)[0] for i in range(len(shapes))]
    moved = [(i, x) for i, x in enumerate(curve.loadings(tape.time, values)) if tape.moves(x, tape.knot)]
    if len(moved) != 1 or not coefficients[moved[0][0]].varies:
        return None
    coefficient, loading = moved[0]
    others = [i for i, value in enumerate(values) if i != shape and tape.moves(loading, value)]
    if len(others) > 1 or any(shapes[i].varies or shapes[i].takes_effects for i in others):
        return None
    width = len(coefficients) + others[0] if others else None
    return tape.assemble(loading, [values[i] for i in others]), coefficient, width


@lru_cache(maxsize=64)
def find_bends(curves: tuple[Curve, ...]) -> Bends | None:
    """The curves' bends, or None if any exact knot has none. The result is cached: do not change its arrays."""
    axes, means, columns, widths, first_mean, first_column = [], [], [], [], 0, 0
    for curve in curves:
        coefficients, shapes = curve.split(curve.parameters)
        for shape in (i for i, item in enumerate(shapes) if item.variation is Variation.EXACT):
            if not (found := _trace(curve, shape)):
                return None
            code, coefficient, width = found
            axes.append(code)
            widths.append(NO_WIDTH if width is None else first_mean + width)
            means.append(first_mean + coefficient)
            columns.append(first_column + coefficient)
        first_mean += len(curve.parameters)
        first_column += sum(not item.is_offset for item in coefficients)
        first_column += sum(item.variation is Variation.LINEARISED for item in shapes)
    if not axes:
        return None
    instructions, constants = zip(*axes, *[_RoundingTape().assemble(0.0, [])] * (len(axes) == 1), strict=True)
    padded = np.array([np.pad(own, (0, max(map(len, constants)) - len(own))) for own in constants])
    starts = np.cumsum([0, *map(len, instructions)])
    return Bends(np.vstack(instructions), starts, padded, np.array(means), np.array(columns), np.array(widths))
