"""A numba type that holds one number for each of `WIDTH` people, so that the kernel is SIMD by construction.

Code written for one person runs for a block of them: ``a * b + 1.0`` on lanes is one vector
instruction, and sums stay in registers. LLVM's own vectoriser does neither for loops this short.
"""

import operator
from collections.abc import Callable
from typing import Any, Protocol

import numpy as np
from llvmlite import ir
from numba import extending, types
from numba.core import cgutils
from numba.extending import lower_builtin, models, register_model, type_callable

from bayes_pblsgm.kernel.simd.precision import by_precision

WIDTH = 16
LANE_BYTES = by_precision(8 * WIDTH, 4 * WIDTH)

type Number = Lanes | float


class Lanes(Protocol):
    """`WIDTH` floats of one precision. Arithmetic mixes it with plain floats. It exists only in compiled code."""

    def __add__(self, other: Number) -> "Lanes": ...
    def __sub__(self, other: Number) -> "Lanes": ...
    def __mul__(self, other: Number) -> "Lanes": ...
    def __truediv__(self, other: Number) -> "Lanes": ...
    def __radd__(self, other: float) -> "Lanes": ...
    def __rsub__(self, other: float) -> "Lanes": ...
    def __rmul__(self, other: float) -> "Lanes": ...
    def __rtruediv__(self, other: float) -> "Lanes": ...


class LaneVector(Protocol):
    """An array of lanes. It borrows its memory, and checks no index."""

    def __getitem__(self, index: int) -> Lanes: ...
    def __setitem__(self, index: int, value: Lanes) -> None: ...


class LaneMatrix(Protocol):
    """Rows of lanes, a fixed distance apart."""

    def __getitem__(self, row: int) -> LaneVector: ...


class _LanesType(types.Type):
    """Of floats with so many `bits`, of which `fraction` follow the point. `bias` is that of their exponent."""

    def __init__(self, number: Any, bits: int, fraction: int) -> None:
        super().__init__(f"Lanes{bits}")
        self.number, self.bits, self.fraction, self.bias = number, bits, fraction, 2 ** (bits - fraction - 2) - 1
        self.held, self.integers = ir.VectorType(number, WIDTH), ir.VectorType(ir.IntType(bits), WIDTH)


class _VectorType(types.Type):
    """Its `items` are converted from and to the precision in which they are `stored`."""

    def __init__(self, items: _LanesType, stored: _LanesType) -> None:
        super().__init__(f"{items}Vector{stored.bits}")
        self.items, self.stored, self.held = items, stored, stored.held.as_pointer()


class _MatrixType(types.Type):
    def __init__(self, items: _VectorType) -> None:
        super().__init__(f"{items}Rows")
        self.items, self.held = items, ir.LiteralStructType([items.held, cgutils.intp_t])


_DOUBLE, _SINGLE = _LanesType(ir.DoubleType(), 64, 52), _LanesType(ir.FloatType(), 32, 23)
for _type in (_LanesType, _VectorType, _MatrixType):
    register_model(_type)(lambda manager, own: models.PrimitiveModel(manager, own, own.held))


def _intrinsic(typer: Callable[..., Any]) -> Any:
    return extending.intrinsic(typer)


def _in_both(typer: Callable[[_LanesType], Callable[..., Any]]) -> Any:
    """An intrinsic that makes lanes from none, so that its arguments cannot tell it their precision."""
    return by_precision(_intrinsic(typer(_DOUBLE)), _intrinsic(typer(_SINGLE)))


def _converted(builder: Any, value: Any, target: Any) -> Any:
    """A float or a vector of them, in the precision of the LLVM type `target`."""
    if value.type == target:
        return value
    return (builder.fpext if target in (_DOUBLE.number, _DOUBLE.held) else builder.fptrunc)(value, target)


def _vector_at(lanes: _LanesType) -> Callable[..., Any]:
    vector = _VectorType(lanes, lanes)
    return lambda typer, address: (vector(types.intp), lambda _, builder, __, x: builder.inttoptr(x[0], vector.held))


def _matrix_at(lanes: _LanesType, stored: _LanesType | None = None) -> Callable[..., Any]:
    vector = _VectorType(lanes, stored or lanes)

    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return cgutils.make_anonymous_struct(builder, [builder.inttoptr(args[0], vector.held), args[1]])

    return lambda typer, address, length: (_MatrixType(vector)(types.intp, types.intp), build)


@type_callable(operator.getitem)
def _type_get(context: Any) -> Any:
    return lambda array, index: array.items(array, types.intp) if isinstance(array, _VectorType | _MatrixType) else None


@type_callable(operator.setitem)
def _type_set(context: Any) -> Any:
    return lambda array, index, x: (
        types.none(array, types.intp, array.items) if isinstance(array, _VectorType) else None
    )


@lower_builtin(operator.getitem, _MatrixType, types.intp)
def _get_row(context: Any, builder: Any, signature: Any, args: Any) -> Any:
    start, length = (builder.extract_value(args[0], i) for i in (0, 1))
    return builder.gep(start, [builder.mul(args[1], length)], inbounds=True)


def _after(typer: Any, vector: Any, start: Any) -> Any:
    return vector(vector, types.intp), lambda context, builder, _, args: builder.gep(args[0], [args[1]])


def _rows_after(typer: Any, matrix: Any, start: Any) -> Any:
    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.insert_value(args[0], _get_row(context, builder, signature, args), 0)

    return matrix(matrix, types.intp), build


def _columns_after(typer: Any, matrix: Any, start: Any) -> Any:
    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.insert_value(args[0], builder.gep(builder.extract_value(args[0], 0), [args[1]]), 0)

    return matrix(matrix, types.intp), build


def _no_unrolling(typer: Any) -> Any:
    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        builder.function.attributes.add("optsize")
        return context.get_dummy_value()

    return types.none(), build


def _pointer(builder: Any, args: Any) -> Any:
    builder.function.attributes.add("optsize")  # As `no_unrolling` does.
    return builder.gep(args[0], [args[1]], inbounds=True)


@lower_builtin(operator.getitem, _VectorType, types.intp)
def _get(context: Any, builder: Any, signature: Any, args: Any) -> Any:
    return _converted(builder, builder.load(_pointer(builder, args), align=8), signature.return_type.held)


@lower_builtin(operator.setitem, _VectorType, types.intp, _LanesType)
def _set(context: Any, builder: Any, signature: Any, args: Any) -> Any:
    builder.store(_converted(builder, args[2], signature.args[0].stored.held), _pointer(builder, args), align=8)
    return context.get_dummy_value()


def _broadcast(builder: Any, value: Any, lanes: _LanesType) -> Any:
    if value.type == lanes.held:
        return value
    number = _converted(builder, value, lanes.number)
    first = builder.insert_element(lanes.held(ir.Undefined), number, cgutils.int32_t(0))
    return builder.shuffle_vector(first, first, ir.VectorType(cgutils.int32_t, WIDTH)(None))


def _lanes_among(*given: Any) -> _LanesType | None:
    """The type of these operands' lanes, if they have one, and the rest are floats."""
    others = set(given) - {types.float64}
    return found if len(others) == 1 and isinstance(found := others.pop(), _LanesType) else None


def _register_arithmetic(operation: Callable[..., Any], instruction: str) -> None:
    type_callable(operation)(lambda context: lambda a, b: _lanes_among(a, b))

    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        operands = (_broadcast(builder, value, signature.return_type) for value in args)
        return getattr(builder, instruction)(*operands, flags=("contract",))

    for pair in (_LanesType, _LanesType), (_LanesType, types.float64), (types.float64, _LanesType):
        lower_builtin(operation, *pair)(build)


for _name, _instruction in {"add": "fadd", "sub": "fsub", "mul": "fmul", "truediv": "fdiv"}.items():
    _register_arithmetic(getattr(operator, _name), _instruction)
    _register_arithmetic(getattr(operator, f"i{_name}"), _instruction)


def _elementwise(name: str) -> Any:
    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        function_type, bits = ir.FunctionType(args[0].type, [args[0].type]), signature.return_type.bits
        function = cgutils.get_or_insert_function(builder.module, function_type, f"llvm.{name}.v{WIDTH}f{bits}")
        return builder.call(function, args)

    return _intrinsic(lambda typer, lanes: (lanes(lanes), build))


def _fill(lanes: _LanesType) -> Callable[..., Any]:
    return lambda typer, value: (lanes(types.float64), lambda _, builder, __, x: _broadcast(builder, x[0], lanes))


def _if_less(typer: Any, a: Any, b: Any, then: Any, otherwise: Any) -> Any:
    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        a, b, then, otherwise = (_broadcast(builder, value, signature.return_type) for value in args)
        return builder.select(builder.fcmp_ordered("<", a, b), then, otherwise)

    lanes = _lanes_among(a, b, then, otherwise)
    return lanes and (lanes(a, b, then, otherwise), build)


def _lane(typer: Any, lanes: Any, index: Any) -> Any:
    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return _converted(builder, builder.extract_element(*args), _DOUBLE.number)

    return types.float64(lanes, types.intp), build


def _gather(lanes: _LanesType) -> Callable[..., Any]:
    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        source, index = (context.make_array(signature.args[i])(context, builder, args[i]).data for i in (0, 1))
        result = _DOUBLE.held(ir.Undefined)
        for position in range(WIDTH):
            row = builder.load(builder.gep(index, [cgutils.intp_t(position)]))
            value = builder.load(builder.gep(source, [builder.add(args[2], builder.mul(args[3], row))]))
            result = builder.insert_element(result, value, cgutils.int32_t(position))
        return _converted(builder, result, lanes.held)

    def typed(typer: Any, source: Any, index: Any, start: Any, stride: Any) -> Any:
        if source.layout == index.layout == "C" and (source.dtype, index.dtype) == (types.float64, types.intp):
            return lanes(source, index, types.intp, types.intp), build
        return None

    return typed


def _total(typer: Any, lanes: Any) -> Any:
    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        function_type = ir.FunctionType(_DOUBLE.number, [_DOUBLE.number, _DOUBLE.held])
        name = f"llvm.vector.reduce.fadd.v{WIDTH}f64"
        function = cgutils.get_or_insert_function(builder.module, function_type, name)
        terms = _converted(builder, args[0], _DOUBLE.held)
        return builder.call(function, [_DOUBLE.number(0.0), terms], fastmath=("reassoc",))

    return types.float64(lanes), build


def _power_of_two(typer: Any, lanes: Any) -> Any:
    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        exponent = builder.add(builder.bitcast(args[0], lanes.integers), lanes.integers([lanes.bias] * WIDTH))
        return builder.bitcast(builder.shl(exponent, lanes.integers([lanes.fraction] * WIDTH)), lanes.held)

    return lanes(lanes), build


def _exponent(typer: Any, lanes: Any) -> Any:
    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        biased = builder.lshr(builder.bitcast(args[0], lanes.integers), lanes.integers([lanes.fraction] * WIDTH))
        # These are the bits of 2**fraction plus that number, which spares a conversion that AVX2 lacks.
        large = lanes.integers([(lanes.bias + lanes.fraction) << lanes.fraction] * WIDTH)
        shifted = builder.bitcast(builder.or_(biased, large), lanes.held)
        return builder.fsub(shifted, lanes.held([2.0**lanes.fraction + lanes.bias] * WIDTH))

    return lanes(lanes), build


# Unrolling loops of a few trips only slows them, and takes long to compile. Indexing lanes turns it off too.
no_unrolling: Callable[[], None] = _intrinsic(_no_unrolling)
# The memory at an address, as lanes or as rows of so many lanes. The caller keeps that memory alive.
vector_at: Callable[[int], LaneVector] = _in_both(_vector_at)
matrix_at: Callable[[int, int], LaneMatrix] = _in_both(_matrix_at)
# The same for an array of doubles, whatever the lanes' precision.
doubles_at: Callable[[int, int], LaneMatrix] = _in_both(lambda lanes: _matrix_at(lanes, _DOUBLE))
# ``after(vector, start)`` is ``vector[start:]``, and the other two are the same for a matrix.
rows_after: Callable[[LaneMatrix, int], LaneMatrix] = _intrinsic(_rows_after)
columns_after: Callable[[LaneMatrix, int], LaneMatrix] = _intrinsic(_columns_after)
after: Callable[[LaneVector, int], LaneVector] = _intrinsic(_after)
# The same float in every lane; one person's number; and the sum over the lanes.
fill: Callable[[float], Lanes] = _in_both(_fill)
lane: Callable[[Lanes, int], float] = _intrinsic(_lane)
total: Callable[[Lanes], float] = _intrinsic(_total)
# ``if_less(a, b, then, otherwise)`` is `then` where ``a < b``.
if_less: Callable[[Number, Number, Number, Number], Lanes] = _intrinsic(_if_less)
# ``gather(source, index, start, stride)`` is ``source.flat[start + stride * index[lane]]``, for contiguous arrays.
gather: Callable[[np.ndarray, np.ndarray, int, int], Lanes] = _in_both(_gather)
absolute: Callable[[Lanes], Lanes] = _elementwise("fabs")
sqrt: Callable[[Lanes], Lanes] = _elementwise("sqrt")
# The whole part of a positive float's logarithm to base 2.
exponent: Callable[[Lanes], Lanes] = _intrinsic(_exponent)
# 2 to the power of the whole number that is held in a float's lowest bits.
power_of_two: Callable[[Lanes], Lanes] = _intrinsic(_power_of_two)
