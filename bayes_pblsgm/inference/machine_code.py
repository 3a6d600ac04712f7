"""A model's compiled graph: kept on disk, loaded without PyTensor, and bound once to its data.

numba's own cache would import the modules that the graph came from, and its dispatcher would check the types of
some thirty arrays in every call. So this keeps the bare object code, and calls it by its address.
"""

from collections.abc import Callable, Mapping
from itertools import count
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from llvmlite import ir
from numba import from_dtype, types
from numba.core import cgutils
from numba.core.compiler_lock import global_compiler_lock
from numba.core.registry import cpu_target

from bayes_pblsgm.inference.calls import ARGUMENTS, RESULT, evaluate
from bayes_pblsgm.likelihood.disk_cache import retrieve, store

type DensityFunction = Callable[[np.ndarray], tuple[float, np.ndarray]]

_SERIAL = count()
_HEADER = 2  # A table starts with the addresses of the doorway and of the graph.
_DATA_FIELD = 4  # numba's arrays are: two owners, the size, the item size, the data, the shape and the strides.


class Input(NamedTuple):
    """An argument of a graph. A `free` one is a part of x, and the others are data."""

    name: str
    dtype: str
    ndim: int
    free: bool

    @property
    def numba_type(self) -> Any:
        return types.Array(from_dtype(np.dtype(self.dtype)), self.ndim, "C")


class MachineCode:
    """The function `symbol` in a numba `library`, from `inputs` to the log density and its gradient."""

    def __init__(self, library: Any, symbol: str, inputs: list[Input]) -> None:
        self._library, self._symbol, self.inputs = library, symbol, inputs
        with global_compiler_lock:
            name = f"bayes_pblsgm_doorway_{next(_SERIAL)}"
            self._doorway = _doorway(inputs, name)
            self.addresses = [self._doorway.get_pointer_to_function(name), library.get_pointer_to_function(symbol)]

    def save(self, path: Path) -> None:
        store(path, (self._library.serialize_using_object_code(), self._symbol, self.inputs))

    @classmethod
    def load(cls, path: Path) -> "MachineCode | None":
        """None if the file is missing or damaged."""
        if (stored := retrieve(path)) is None:
            return None
        library, symbol, inputs = stored
        with global_compiler_lock:
            return cls(cpu_target.target_context.codegen().unserialize_library(library), symbol, inputs)


def _doorway(inputs: list[Input], name: str) -> Any:
    """A library with one function, which reads the graph's arguments from a table and calls it."""
    context, kinds = cpu_target.target_context, [item.numba_type for item in inputs]
    convention, library = context.call_conv, context.codegen().create_library(name)
    module = library.create_ir_module(name)
    function = cgutils.get_or_insert_function(module, convention.get_function_type(RESULT, ARGUMENTS), name)
    builder = ir.IRBuilder(function.append_basic_block())
    x, table = convention.get_arguments(function)
    layout = context.get_value_type(types.Tuple([types.intp] * _HEADER + kinds))
    fields = cgutils.unpack_tuple(builder, builder.load(builder.inttoptr(table, layout.as_pointer())))
    arrays = fields[_HEADER:]
    for i, item in enumerate(inputs):
        if item.free:  # Its entry has an offset into x.
            offset = builder.extract_value(arrays[i], _DATA_FIELD)
            address = builder.add(x, builder.ptrtoint(offset, x.type))
            arrays[i] = builder.insert_value(arrays[i], builder.inttoptr(address, offset.type), _DATA_FIELD)
    graph = builder.inttoptr(fields[1], convention.get_function_type(RESULT, kinds).as_pointer())
    status, result = convention.call_function(builder, graph, RESULT, kinds, arrays)
    with cgutils.if_unlikely(builder, status.is_error):
        convention.return_status_propagate(builder, status)
    convention.return_value(builder, result)
    library.add_ir_module(module)
    return library


class Density:
    """``x -> (log density, gradient)``. It releases the GIL, and threads may share it.

    x is the free inputs, of these `shapes`, flattened and joined.
    """

    def __init__(
        self, code: MachineCode, shapes: Mapping[str, tuple[int, ...]], data: Mapping[str, np.ndarray]
    ) -> None:
        self._code, self._arrays, self.size = code, list[np.ndarray](), 0  # The table only borrows from these.
        words = list(code.addresses)
        for name, dtype, ndim, free in code.inputs:
            array = np.empty(shapes[name], dtype) if free else np.array(data[name], dtype, order="C")
            if array.ndim != ndim:
                raise ValueError(f"{name} has {array.ndim} dimensions, not {ndim}.")
            address = self.size * array.itemsize if free else array.ctypes.data
            words += [0, 0, array.size, array.itemsize, address, *array.shape, *array.strides]
            self.size += array.size if free else 0
            self._arrays.append(array)
        self.table = np.array(words, np.intp)

    def __call__(self, x: np.ndarray) -> tuple[float, np.ndarray]:
        x = np.ascontiguousarray(x, float)
        if x.shape != (self.size,):
            raise ValueError(f"The density takes {self.size} coordinates, not the shape {x.shape}.")
        return evaluate(self.table, x)
