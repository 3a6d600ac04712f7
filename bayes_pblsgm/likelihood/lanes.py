"""A numba type that holds one number for each of `WIDTH` people, so that the kernel is SIMD by construction.

Code written for one person runs for a block of them: ``a * b + 1.0`` on lanes is one vector
instruction, and sums stay in registers. LLVM's own vectoriser does neither for loops this short.
"""

import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import extending, types
from numba.core import cgutils
from numba.extending import lower_builtin, models, register_model, type_callable

intrinsic: Any = extending.intrinsic  # Its stubs count the typing context among a caller's arguments.

WIDTH = 16
_VECTOR = ir.VectorType(ir.DoubleType(), WIDTH)
LANE_BYTES = 8 * WIDTH


class Lanes(types.Type):
    """`WIDTH` doubles. Arithmetic mixes it freely with plain floats."""

    def __init__(self) -> None:
        super().__init__("Lanes")


class LaneArray(types.Type):
    """A C-ordered array of lanes. It borrows its memory and checks no index."""

    def __init__(self, ndim: int) -> None:
        self.ndim = ndim
        super().__init__(f"LaneArray{ndim}")


lanes = Lanes()


@register_model(Lanes)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, lanes_type: Lanes) -> None:
        super().__init__(manager, lanes_type, _VECTOR)


@register_model(LaneArray)
class _LaneArrayModel(models.StructModel):
    def __init__(self, manager: Any, array_type: LaneArray) -> None:
        members = [("data", types.voidptr), ("shape", types.UniTuple(types.intp, array_type.ndim))]
        super().__init__(manager, array_type, members)


@intrinsic
def lanes_at(typer: Any, address: Any, shape: Any) -> Any:
    """View the memory at `address` as lanes of `shape`. The caller keeps that memory alive."""

    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        array = cgutils.create_struct_proxy(signature.return_type)(context, builder)
        array.data = builder.inttoptr(args[0], cgutils.voidptr_t)
        array.shape = args[1]
        return array._getvalue()

    return LaneArray(len(shape))(types.intp, types.UniTuple(types.intp, len(shape))), build


def _pointer(context: Any, builder: Any, signature: Any, args: Any) -> Any:
    builder.function.attributes.add("optsize")  # Unrolling loops of a few trips only slows them.
    array = cgutils.create_struct_proxy(signature.args[0])(context, builder, args[0])
    index = cgutils.unpack_tuple(builder, args[1]) if signature.args[0].ndim > 1 else [args[1]]
    offset = index[0]
    for length, position in zip(cgutils.unpack_tuple(builder, array.shape)[1:], index[1:], strict=True):
        offset = builder.add(builder.mul(offset, length), position)
    return builder.gep(builder.bitcast(array.data, _VECTOR.as_pointer()), [offset], inbounds=True)


def _index_type(array: LaneArray) -> Any:
    return types.UniTuple(types.intp, array.ndim) if array.ndim > 1 else types.intp


@type_callable(operator.getitem)
def _type_get(context: Any) -> Any:
    return lambda array, index: lanes(array, _index_type(array)) if isinstance(array, LaneArray) else None


@type_callable(operator.setitem)
def _type_set(context: Any) -> Any:
    def typer(array: Any, index: Any, value: Any) -> Any:
        return types.none(array, _index_type(array), lanes) if isinstance(array, LaneArray) else None

    return typer


@lower_builtin(operator.getitem, LaneArray, types.Any)
def _get(context: Any, builder: Any, signature: Any, args: Any) -> Any:
    return builder.load(_pointer(context, builder, signature, args), align=8)


@lower_builtin(operator.setitem, LaneArray, types.Any, Lanes)
def _set(context: Any, builder: Any, signature: Any, args: Any) -> Any:
    builder.store(args[2], _pointer(context, builder, signature, args), align=8)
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

    return intrinsic(lambda typer, value: (lanes(lanes), build))


absolute, exp, log, sqrt = (_elementwise(name) for name in ("fabs", "exp", "log", "sqrt"))


@intrinsic
def fill(typer: Any, value: Any) -> Any:
    """The same float in every lane."""
    return lanes(types.float64), lambda context, builder, signature, args: _broadcast(builder, args[0])


@intrinsic
def if_less(typer: Any, a: Any, b: Any, then: Any, otherwise: Any) -> Any:
    """`then` where ``a < b``, else `otherwise`. Each is lanes or a float."""

    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        a, b, then, otherwise = (_broadcast(builder, value) for value in args)
        return builder.select(builder.fcmp_ordered("<", a, b), then, otherwise)

    return lanes(a, b, then, otherwise), build


@intrinsic
def lane(typer: Any, value: Any, index: Any) -> Any:
    """One person's number."""
    return types.float64(lanes, types.intp), lambda context, builder, _, args: builder.extract_element(*args)


@intrinsic
def gather(typer: Any, source: Any, index: Any, start: Any, stride: Any) -> Any:
    """``source.flat[start + stride * index[lane]]``, for contiguous floats and `WIDTH` contiguous indices."""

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


@intrinsic
def total(typer: Any, value: Any) -> Any:
    """The sum over the lanes."""

    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        function_type = ir.FunctionType(ir.DoubleType(), [ir.DoubleType(), _VECTOR])
        name = f"llvm.vector.reduce.fadd.v{WIDTH}f64"
        function = cgutils.get_or_insert_function(builder.module, function_type, name)
        return builder.call(function, [ir.DoubleType()(0.0), args[0]], fastmath=("reassoc",))

    return types.float64(lanes), build
