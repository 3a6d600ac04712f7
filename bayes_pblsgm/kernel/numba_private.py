"""All that touches numba's private parts: a cache that survives damage, and calls through an address."""

import ctypes
import pickle
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any

import numba
from llvmlite import binding
from numba import extending
from numba.core import cgutils
from numba.core.caching import FunctionCache


class _ForgivingCache(FunctionCache):
    """numba's own, except that a file which is cut short or cannot be written only costs a compilation."""

    def load_overload(self, signature: Any, context: Any) -> Any:
        try:
            found = super().load_overload(signature, context)
        except (EOFError, OSError, pickle.UnpicklingError):
            with suppress(OSError):
                self.flush()
            return None
        # Processes that compile two signatures at once can leave the index pointing at the other one's code.
        return found if found and str(found.signature.args) == str(tuple(signature)) else None

    def save_overload(self, signature: Any, compiled: Any) -> None:
        with suppress(OSError):
            super().save_overload(signature, compiled)


@contextmanager
def forgiving_cache() -> Iterator[None]:
    """Give a `_ForgivingCache` to the functions that are declared with ``cache=True`` meanwhile, PyTensor's too."""
    vars(numba.core.dispatcher)["FunctionCache"] = _ForgivingCache
    try:
        yield
    finally:
        vars(numba.core.dispatcher)["FunctionCache"] = FunctionCache


class Linked:
    """A compiled function that other compiled code calls through its address, as `call`, once it is linked.

    numba would copy the callee into every caller up the chain and optimise it again each time, and could not compile a
    caller without it. `arguments` and `result` are examples of its types. `name` must differ for each version of it.
    """

    def __init__(self, dispatcher: Any, name: str, arguments: tuple[Any, ...], result: Any) -> None:
        self.function, self.arguments, self._address = dispatcher, arguments, ctypes.c_void_p()
        self._signature = signature = numba.typeof(result)(*map(numba.typeof, arguments))
        binding.add_symbol(name, ctypes.addressof(self._address))

        def build(context: Any, builder: Any, _: Any, args: Any) -> Any:
            types, convention = (signature.return_type, signature.args), context.call_conv
            slot = builder.module.globals.get(name) or cgutils.add_global_variable(
                builder.module, cgutils.voidptr_t, name
            )
            with cgutils.if_unlikely(builder, cgutils.is_null(builder, address := builder.load(slot))):
                convention.return_user_exc(builder, RuntimeError, (f"{name} is not linked.",))
            function = builder.bitcast(address, convention.get_function_type(*types).as_pointer())
            status, value = convention.call_function(builder, function, *types, cgutils.unpack_tuple(builder, args[0]))
            with cgutils.if_unlikely(builder, status.is_error):
                convention.return_status_propagate(builder, status)
            return value

        def typed_call(typer: Any, given: Any) -> Any:
            # A model's frozen data are read-only arrays, which are passed just as others are.
            matches = [str(kind).replace("readonly ", "") for kind in given] == list(map(str, signature.args))
            return (signature.return_type(given), build) if matches else None

        def call(*given: Any) -> Any:
            return dispatcher(*given)

        in_compiled_code: Any = extending.intrinsic(typed_call)
        extending.overload(call, strict=False)(lambda *given: lambda *given: in_compiled_code(given))
        self.call = call

    def link(self) -> None:
        """Compile the function, or load it from the cache."""
        if not self._address:
            self.function.compile(self._signature.args)
            compiled = self.function.overloads[self._signature.args]
            if compiled.signature != self._signature:
                raise TypeError(f"{compiled.signature} is not the signature that callers expect, {self._signature}.")
            self._address.value = compiled.library.get_pointer_to_function(compiled.fndesc.llvm_func_name)
