"""Record NumPy arithmetic as a list of operations, and differentiate it.

A curve's `loadings` is run once on `Expression`s in place of arrays. What it did is then data, which one compiled
kernel can follow for any curve: see `program`.
"""

from collections.abc import Callable, Iterable, Sequence
from enum import IntEnum
from typing import Any

import numpy as np
from numpy.lib.mixins import NDArrayOperatorsMixin


class Operation(IntEnum):
    """`interpreter.run` has each of these for lanes, and `IN_NUMPY` those that predictions need."""

    INPUT = -1
    ADD = 0
    SUBTRACT = 1
    MULTIPLY = 2
    DIVIDE = 3
    ABSOLUTE = 4
    SIGN = 5
    RAMP = 6  # sign(a), smoothed by a cubic where |a * b| < 1
    RAMP_SLOPE = 7  # Its derivative in a.
    EXP = 8
    LOG = 9
    LESS = 10  # 1 where a < b, else 0
    WHERE = 11  # b where a is 1, else c
    DOT = 12  # a * b summed over a person's visits
    ROUNDED = 13  # |a|, as a quadrature whose nodes are c = 1 / b apart should see it: see `grid.bends`
    ROUNDED_SLOPE = 14  # Its derivative in a.
    ROUNDED_SQUARE = 15  # a * |a| likewise: twice the integral of ROUNDED


def _ramp(x: np.ndarray, inverse_width: np.ndarray) -> np.ndarray:
    x = np.clip(x * inverse_width, -1, 1)
    return x * (1.5 - 0.5 * x * x)


IN_NUMPY: dict[int, Callable[..., Any]] = {
    Operation.ADD: np.add,
    Operation.SUBTRACT: np.subtract,
    Operation.MULTIPLY: np.multiply,
    Operation.DIVIDE: np.divide,
    Operation.ABSOLUTE: np.absolute,
    Operation.SIGN: np.sign,
    Operation.RAMP: _ramp,
    Operation.EXP: np.exp,
    Operation.LOG: np.log,
    Operation.LESS: np.less,
    Operation.WHERE: np.where,
}
_TRACED = {function: Operation(operation) for operation, function in IN_NUMPY.items()}

type Operand = "Expression | float"


class Expression(NDArrayOperatorsMixin):
    """One recorded value. It has a number for each visit if `timed`, and otherwise one for the person."""

    def __init__(self, tape: "Tape", operation: Operation, operands: tuple[Operand, ...], timed: bool) -> None:
        self.tape, self.operation, self.operands, self.timed = tape, operation, operands, timed
        self.index = len(tape.expressions)
        tape.expressions.append(self)

    def __array_ufunc__(self, function: np.ufunc, method: str, *operands: Any, **options: Any) -> Any:
        a, b = operands[0], operands[-1]
        if function in _TRACED:  # With ``a += b`` too, which makes a new expression.
            return self.tape.apply(_TRACED[function], *operands)
        if function is np.negative:
            return a * -1.0
        if function is np.greater:
            return self.tape.apply(Operation.LESS, b, a)
        if function in (np.minimum, np.maximum):  # By abs, so that every kink is smoothed alike.
            return 0.5 * (a + b + (1.0 if function is np.maximum else -1.0) * np.abs(a - b))
        if function is np.power and isinstance(b, int) and b > 0:
            return a if b == 1 else a ** (b - 1) * a
        raise TypeError(f"A curve's loadings cannot use {function.__name__}: see Curve.loadings.")

    def __array_function__(self, function: Callable[..., Any], types: Any, operands: Any, options: Any) -> Any:
        return self.tape.apply(Operation.WHERE, *operands) if function is np.where else NotImplemented

    def __bool__(self) -> bool:
        raise TypeError("A curve's loadings cannot branch on a time or a shape. Use np.where.")


def is_constant(operand: Operand, value: float) -> bool:
    return not isinstance(operand, Expression) and operand == value


def _is_timed(operand: Operand) -> bool:
    return isinstance(operand, Expression) and operand.timed


class Tape:
    """Expressions in order of creation. The same operation on the same operands is recorded once."""

    def __init__(self) -> None:
        self.expressions: list[Expression] = []
        self._known: dict[tuple[object, ...], Expression] = {}

    def inputs(self, count: int, *, timed: bool = False) -> list[Expression]:
        return [Expression(self, Operation.INPUT, (), timed) for _ in range(count)]

    def apply(self, operation: Operation, *given: Operand) -> Operand:
        operands = tuple(item if isinstance(item, Expression) else float(item) for item in given)
        traced = [item for item in operands if isinstance(item, Expression)]
        if operation in (Operation.MULTIPLY, Operation.DOT) and any(is_constant(item, 0) for item in operands):
            return 0.0
        if not traced:
            return float(IN_NUMPY[operation](*operands))
        if (simpler := _simplified(operation, operands[0], operands[-1])) is not None:
            return simpler
        if operation is Operation.DOT and (simpler := self._simplified_dot(*operands)) is not None:
            return simpler
        key = (operation, *((item.index,) if isinstance(item, Expression) else item for item in operands))
        if key not in self._known:
            timed = operation is not Operation.DOT and any(item.timed for item in traced)
            self._known[key] = Expression(self, operation, operands, timed)
        return self._known[key]

    def _simplified_dot(self, a: Operand, b: Operand) -> "Operand | None":
        """Take out of a sum over visits what is the same at all of them, and sum a product without storing it."""
        if not _is_timed(b) and not is_constant(b, 1):
            return self.apply(Operation.DOT, a, 1.0) * b
        if factors := _parts(a, Operation.MULTIPLY):
            timed, other = sorted(factors, key=_is_timed, reverse=True)
            if not _is_timed(other):
                return self.apply(Operation.DOT, timed, b) * other
            if not _is_timed(b):
                return self.apply(Operation.DOT, timed, other)
        if isinstance(a, Expression) and a.operation in (Operation.ADD, Operation.SUBTRACT) and not _is_timed(b):
            return self.apply(a.operation, *(self.apply(Operation.DOT, term, b) for term in a.operands))
        return None

    def derivative(self, output: Operand, source: Expression, kink_width: float) -> Operand:
        """Forward-mode derivative of `output` in `source`, with each kink's step smoothed over this half width."""
        slopes: dict[int, Operand] = {source.index: 1.0}
        for expression in ancestors([output]):
            for operand, partial in self._partials(expression, kink_width):
                if operand.index in slopes and expression is not source:
                    slopes[expression.index] = slopes.get(expression.index, 0.0) + partial * slopes[operand.index]
        return slopes.get(output.index, 0.0) if isinstance(output, Expression) else 0.0

    def pullback(
        self, outputs: Sequence[Operand], seeds: Sequence[Expression], sources: Sequence[Operand], kink_width: float
    ) -> dict[int, Operand]:
        """Reverse mode: from the gradients `seeds` in `outputs`, those in `sources` and intermediates, by index."""
        needed = self.dependants(sources)
        gradients: dict[int, Operand] = {}

        def add(target: Expression, gradient: Operand, partial: Operand, timed: bool) -> None:
            operation = Operation.DOT if timed and not target.timed else Operation.MULTIPLY
            gradients[target.index] = gradients.get(target.index, 0.0) + self.apply(operation, gradient, partial)

        for output, seed in zip(outputs, seeds, strict=True):
            if isinstance(output, Expression) and output.index in needed:
                add(output, seed, 1.0, seed.timed)
        for expression in reversed(ancestors(outputs)):
            if expression.index in gradients:
                for operand, partial in self._partials(expression, kink_width):
                    if operand.index in needed:
                        add(operand, gradients[expression.index], partial, expression.timed)
        return gradients

    def dependants(self, sources: Sequence[Operand]) -> set[int]:
        """The indices of `sources` and of all that is computed from them."""
        found = {source.index for source in sources if isinstance(source, Expression)}
        for expression in self.expressions:
            if any(isinstance(item, Expression) and item.index in found for item in expression.operands):
                found.add(expression.index)
        return found

    def _partials(self, result: Expression, kink_width: float) -> list[tuple[Expression, Operand]]:
        """Each operand that `result` depends on, with the partial derivative."""
        a, b, *_ = (*result.operands, 0.0, 0.0)
        partials: tuple[Operand, ...]
        match result.operation:
            case Operation.ADD:
                partials = 1.0, 1.0
            case Operation.SUBTRACT:
                partials = 1.0, -1.0
            case Operation.MULTIPLY if is_made_from(b, Operation.ABSOLUTE, a):  # It has no kink to smooth.
                partials = (2.0 * b,)
            case Operation.MULTIPLY:
                partials = b, a
            case Operation.DIVIDE:
                partials = 1.0 / b, -(result * (1.0 / b))
            case Operation.ABSOLUTE:  # At the kink itself, the mean of its two sides.
                partials = (
                    self.apply(Operation.RAMP, a, 1 / kink_width) if kink_width else self.apply(Operation.SIGN, a),
                )
            case Operation.RAMP:
                partials = (self.apply(Operation.RAMP_SLOPE, a, b),)
            case Operation.ROUNDED:
                partials = (self.apply(Operation.ROUNDED_SLOPE, a, b),)
            case Operation.ROUNDED_SQUARE:
                partials = (2.0 * self.apply(Operation.ROUNDED, *result.operands),)
            case Operation.EXP:
                partials = (result,)
            case Operation.LOG:
                partials = (1.0 / a,)
            case Operation.WHERE:
                partials = 0.0, a, 1.0 - a
            case _:
                partials = ()
        pairs = zip(result.operands, partials, strict=False)
        return [(item, slope) for item, slope in pairs if isinstance(item, Expression) and not is_constant(slope, 0)]


def _parts(operand: Operand, operation: Operation) -> tuple[Operand, ...]:
    """The operands, if `operand` is the result of that operation."""
    return operand.operands if isinstance(operand, Expression) and operand.operation is operation else ()


def is_made_from(result: Operand, operation: Operation, first_operand: Operand) -> bool:
    return any(item is first_operand for item in _parts(result, operation)[:1])


def _negated(operand: Operand) -> Operand | None:
    """x, if `operand` is -x."""
    factors = _parts(operand, Operation.MULTIPLY)
    return factors[0] if factors and is_constant(factors[1], -1) else None


def _with_signs_outside(operation: Operation, a: Operand, b: Operand) -> Operand | None:
    """Minus signs move outwards, where they cancel or turn a sum into a difference."""
    minus_a, minus_b = _negated(a), _negated(b)
    if operation is Operation.SUBTRACT and is_constant(a, 0):
        return -b
    if operation is Operation.SUBTRACT and minus_b is not None:
        return a + minus_b
    if operation is Operation.ADD and minus_b is not None:
        return a - minus_b
    if operation is Operation.ADD and minus_a is not None:
        return b - minus_a
    if operation is Operation.MULTIPLY and not isinstance(a, Expression):
        return b * a
    if operation is Operation.MULTIPLY and minus_a is not None:
        return -(minus_a * b) if _is_timed(b) else minus_a * -b
    return None


def _simplified(operation: Operation, a: Operand, b: Operand) -> Operand | None:
    """An algebraic simplification of the operation, or None if there is none."""
    if operation is Operation.SUBTRACT and a is b:
        return 0.0
    if operation is Operation.ADD and (terms := _parts(a, Operation.SUBTRACT)) and terms[1] is b:
        return terms[0]
    neutral = {Operation.ADD: 0, Operation.SUBTRACT: 0, Operation.MULTIPLY: 1, Operation.DIVIDE: 1}.get(operation)
    if neutral is None:
        return None
    if is_constant(b, neutral):
        return a
    if operation in (Operation.ADD, Operation.MULTIPLY) and is_constant(a, neutral):
        return b
    return _with_signs_outside(operation, a, b)


def ancestors(outputs: Iterable[Operand]) -> list[Expression]:
    """`outputs` and all that they are computed from, in the order of the tape."""
    found: dict[int, Expression] = {}
    waiting = list(outputs)
    while waiting:
        item = waiting.pop()
        if isinstance(item, Expression) and item.index not in found:
            found[item.index] = item
            waiting += item.operands
    return [found[index] for index in sorted(found)]
