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

WIDTH = 16
_VECTOR = ir.VectorType(ir.DoubleType(), WIDTH)
_INTEGERS = ir.VectorType(ir.IntType(64), WIDTH)
LANE_BYTES = 8 * WIDTH

type Number = Lanes | float


class Lanes(Protocol):
    """`WIDTH` doubles. Arithmetic mixes it freely with plain floats. It exists only in compiled code."""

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
    def __init__(self) -> None:
        super().__init__("Lanes")


class _VectorType(types.Type):
    def __init__(self) -> None:
        super().__init__("LaneVector")


class _MatrixType(types.Type):
    def __init__(self) -> None:
        super().__init__("LaneMatrix")


lanes, _vector, _matrix = _LanesType(), _VectorType(), _MatrixType()
_POINTER = _VECTOR.as_pointer()
_ROWS = ir.LiteralStructType([_POINTER, cgutils.intp_t])
for _type, _held in {_LanesType: _VECTOR, _VectorType: _POINTER, _MatrixType: _ROWS}.items():
    register_model(_type)(lambda manager, numba_type, held=_held: models.PrimitiveModel(manager, numba_type, held))


def _intrinsic(typer: Callable[..., Any]) -> Any:
    return extending.intrinsic(typer)


def _vector_at(typer: Any, address: Any) -> Any:
    return _vector(types.intp), lambda context, builder, _, args: builder.inttoptr(args[0], _POINTER)


def _matrix_at(typer: Any, address: Any, length: Any) -> Any:
    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return cgutils.make_anonymous_struct(builder, [builder.inttoptr(args[0], _POINTER), args[1]])

    return _matrix(types.intp, types.intp), build


@type_callable(operator.getitem)
def _type_get(context: Any) -> Any:
    items = {_vector: lanes, _matrix: _vector}
    return lambda array, index: items[array](array, types.intp) if array in items else None


@type_callable(operator.setitem)
def _type_set(context: Any) -> Any:
    return lambda array, index, value: types.none(array, types.intp, lanes) if array == _vector else None


@lower_builtin(operator.getitem, _MatrixType, types.intp)
def _get_row(context: Any, builder: Any, signature: Any, args: Any) -> Any:
    start, length = (builder.extract_value(args[0], i) for i in (0, 1))
    return builder.gep(start, [builder.mul(args[1], length)], inbounds=True)


def _after(typer: Any, vector: Any, start: Any) -> Any:
    return _vector(_vector, types.intp), lambda context, builder, _, args: builder.gep(args[0], [args[1]])


def _rows_after(typer: Any, matrix: Any, start: Any) -> Any:
    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.insert_value(args[0], _get_row(context, builder, signature, args), 0)

    return _matrix(_matrix, types.intp), build


def _columns_after(typer: Any, matrix: Any, start: Any) -> Any:
    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.insert_value(args[0], builder.gep(builder.extract_value(args[0], 0), [args[1]]), 0)

    return _matrix(_matrix, types.intp), build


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
    return builder.load(_pointer(builder, args), align=8)


@lower_builtin(operator.setitem, _VectorType, types.intp, _LanesType)
def _set(context: Any, builder: Any, signature: Any, args: Any) -> Any:
    builder.store(args[2], _pointer(builder, args), align=8)
    return context.get_dummy_value()


def _broadcast(builder: Any, value: Any) -> Any:
    if value.type == _VECTOR:
        return value
    first = builder.insert_element(_VECTOR(ir.Undefined), value, cgutils.int32_t(0))
    return builder.shuffle_vector(first, first, ir.VectorType(cgutils.int32_t, WIDTH)(None))


def _register_arithmetic(operation: Callable[..., Any], instruction: str) -> None:
    accepted = [(lanes, lanes), (lanes, types.float64), (types.float64, lanes)]
    type_callable(operation)(lambda context: lambda a, b: lanes if (a, b) in accepted else None)

    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        operands = (_broadcast(builder, value) for value in args)
        return getattr(builder, instruction)(*operands, flags=("contract",))

    for pair in accepted:
        lower_builtin(operation, *pair)(build)


for _name, _instruction in {"add": "fadd", "sub": "fsub", "mul": "fmul", "truediv": "fdiv"}.items():
    _register_arithmetic(getattr(operator, _name), _instruction)
    _register_arithmetic(getattr(operator, f"i{_name}"), _instruction)


def _elementwise(name: str) -> Any:
    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        function_type = ir.FunctionType(_VECTOR, [_VECTOR])
        function = cgutils.get_or_insert_function(builder.module, function_type, f"llvm.{name}.v{WIDTH}f64")
        return builder.call(function, args)

    return _intrinsic(lambda typer, value: (lanes(lanes), build))


def _fill(typer: Any, value: Any) -> Any:
    return lanes(types.float64), lambda context, builder, signature, args: _broadcast(builder, args[0])


def _if_less(typer: Any, a: Any, b: Any, then: Any, otherwise: Any) -> Any:
    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        a, b, then, otherwise = (_broadcast(builder, value) for value in args)
        return builder.select(builder.fcmp_ordered("<", a, b), then, otherwise)

    return lanes(a, b, then, otherwise), build


def _lane(typer: Any, value: Any, index: Any) -> Any:
    return types.float64(lanes, types.intp), lambda context, builder, _, args: builder.extract_element(*args)


def _gather(typer: Any, source: Any, index: Any, start: Any, stride: Any) -> Any:
    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        source, index = (context.make_array(signature.args[i])(context, builder, args[i]).data for i in (0, 1))
        result = _VECTOR(ir.Undefined)
        for position in range(WIDTH):
            row = builder.load(builder.gep(index, [cgutils.intp_t(position)]))
            value = builder.load(builder.gep(source, [builder.add(args[2], builder.mul(args[3], row))]))
            result = builder.insert_element(result, value, cgutils.int32_t(position))
        return result

    if source.layout == index.layout == "C" and (source.dtype, index.dtype) == (types.float64, types.intp):
        return lanes(source, index, types.intp, types.intp), build
    return None


def _total(typer: Any, value: Any) -> Any:
    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        function_type = ir.FunctionType(ir.DoubleType(), [ir.DoubleType(), _VECTOR])
        name = f"llvm.vector.reduce.fadd.v{WIDTH}f64"
        function = cgutils.get_or_insert_function(builder.module, function_type, name)
        return builder.call(function, [ir.DoubleType()(0.0), args[0]], fastmath=("reassoc",))

    return types.float64(lanes), build


def _power_of_two(typer: Any, value: Any) -> Any:
    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        exponent = builder.add(builder.bitcast(args[0], _INTEGERS), _INTEGERS([1023] * WIDTH))
        return builder.bitcast(builder.shl(exponent, _INTEGERS([52] * WIDTH)), _VECTOR)

    return lanes(lanes), build


def _exponent(typer: Any, value: Any) -> Any:
    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        biased = builder.lshr(builder.bitcast(args[0], _INTEGERS), _INTEGERS([52] * WIDTH))
        # These are the bits of 2⁵² plus that number, which spares a conversion that AVX2 lacks.
        shifted = builder.bitcast(builder.or_(biased, _INTEGERS([0x433 << 52] * WIDTH)), _VECTOR)
        return builder.fsub(shifted, _VECTOR([2.0**52 + 1023] * WIDTH))

    return lanes(lanes), build


# Unrolling loops of a few trips only slows them, and takes long to compile. Indexing lanes turns it off too.
no_unrolling: Callable[[], None] = _intrinsic(_no_unrolling)
# The memory at an address, as lanes or as rows of so many lanes. The caller keeps that memory alive.
vector_at: Callable[[int], LaneVector] = _intrinsic(_vector_at)
matrix_at: Callable[[int, int], LaneMatrix] = _intrinsic(_matrix_at)
# ``after(vector, start)`` is ``vector[start:]``, and the other two are the same for a matrix.
rows_after: Callable[[LaneMatrix, int], LaneMatrix] = _intrinsic(_rows_after)
columns_after: Callable[[LaneMatrix, int], LaneMatrix] = _intrinsic(_columns_after)
after: Callable[[LaneVector, int], LaneVector] = _intrinsic(_after)
# The same float in every lane; one person's number; and the sum over the lanes.
fill: Callable[[float], Lanes] = _intrinsic(_fill)
lane: Callable[[Lanes, int], float] = _intrinsic(_lane)
total: Callable[[Lanes], float] = _intrinsic(_total)
# ``if_less(a, b, then, otherwise)`` is `then` where ``a < b``.
if_less: Callable[[Number, Number, Number, Number], Lanes] = _intrinsic(_if_less)
# ``gather(source, index, start, stride)`` is ``source.flat[start + stride * index[lane]]``, for contiguous arrays.
gather: Callable[[np.ndarray, np.ndarray, int, int], Lanes] = _intrinsic(_gather)
absolute: Callable[[Lanes], Lanes] = _elementwise("fabs")
sqrt: Callable[[Lanes], Lanes] = _elementwise("sqrt")
# The whole part of a positive float's logarithm to base 2.
exponent: Callable[[Lanes], Lanes] = _intrinsic(_exponent)
# 2 to the power of the whole number that is held in a float's lowest bits.
power_of_two: Callable[[Lanes], Lanes] = _intrinsic(_power_of_two)
