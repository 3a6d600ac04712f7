"""The same kernel in single precision, which is twice as quick, and in double wherever that would lose digits.

numba has no templates. So `in_single` copies a compiled function and all that it calls, and gives the copies the other
value of each global that was declared `by_precision`.
"""

from collections.abc import Callable
from types import FunctionType, ModuleType
from typing import Any, cast

import numba
import numpy as np
from numba.extending import is_jitted

from bayes_pblsgm.kernel.jit import entry

_IN_SINGLE: dict[int, Any] = {}  # By the identity of the original.


def by_precision[T](double: T, single: T) -> T:
    """A global that is `single` in the copies. It is known by its identity, so a number gets one of its own."""
    if isinstance(double, int | float):
        double = cast(T, np.array(double)[()])
    _IN_SINGLE[id(double)] = single
    return double


def _replaced(value: Any) -> Any:
    """What stands for a global in the copies."""
    if isinstance(value, ModuleType) and value.__name__.startswith("bayes_pblsgm."):
        vars(module := ModuleType(value.__name__))["__getattr__"] = lambda name: _replaced(getattr(value, name))
        return module
    if is_jitted(value):
        return _IN_SINGLE.get(id(value)) or _copy(value, numba.jit(**value.targetoptions))
    return _IN_SINGLE.get(id(value), value)


def _copy(dispatcher: Any, decorator: Callable[..., Any]) -> Any:
    """Its own name keeps its symbols and its file in the cache apart from the original's."""
    code, namespace = dispatcher.py_func.__code__, dict(dispatcher.py_func.__globals__)
    name = f"{code.co_name}_in_single"
    _IN_SINGLE[id(dispatcher)] = decorator(FunctionType(code.replace(co_name=name, co_qualname=name), namespace))
    namespace |= {used: _replaced(namespace[used]) for used in code.co_names if used in namespace}
    return _IN_SINGLE[id(dispatcher)]


def in_single(dispatcher: Any) -> Callable[..., tuple[np.ndarray, ...]]:
    """The copy of an `entry`, unless numba's compiler is switched off. Its arguments and results are still doubles."""
    return _copy(dispatcher, entry) if is_jitted(dispatcher) else dispatcher


def is_precise(found: tuple[np.ndarray, ...]) -> bool:
    """Whether single precision was enough for these log densities and gradients. If not, some are not finite."""
    return bool(np.isfinite(found[0].sum() + found[1].sum() + found[2].sum()))
