"""Compiled callers of a model's machine code, directly or through a `Whitening`'s linear maps.

A `table` is what `machine_code.Density` lays out. Nothing here checks a size, so its callers must.
"""

from typing import Any

import numba
import numpy as np
from numba import extending, types
from numba.core import cgutils

from bayes_pblsgm.likelihood.jit import entry

# A model's machine code is entered with the addresses of x and of the table, and gives the log density and gradient.
ARGUMENTS = (types.intp, types.intp)
RESULT = types.Tuple((types.Array(types.float64, 0, "C"), types.Array(types.float64, 1, "C")))
NO_WRAPPERS: dict[str, Any] = {"no_cpython_wrapper": True, "no_cfunc_wrapper": True}  # Python never calls it.


def _typed_call(typer: Any, table: Any, x: Any) -> Any:
    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        words, point = (
            context.make_array(kind)(context, builder, value).data
            for kind, value in zip(signature.args, args, strict=True)
        )
        function_type = context.call_conv.get_function_type(RESULT, ARGUMENTS)
        function = builder.inttoptr(builder.load(words), function_type.as_pointer())
        addresses = [builder.ptrtoint(pointer, cgutils.intp_t) for pointer in (point, words)]
        status, result = context.call_conv.call_function(builder, function, RESULT, ARGUMENTS, addresses)
        with cgutils.if_unlikely(builder, status.is_error):
            context.call_conv.return_status_propagate(builder, status)
        return result

    return (RESULT(table, x), build) if (x.dtype, x.ndim, x.layout) == (types.float64, 1, "C") else None


_call: Any = extending.intrinsic(_typed_call)


@entry
def evaluate(table: np.ndarray, x: np.ndarray) -> tuple[float, np.ndarray]:
    value, gradient = _call(table, x)
    return value.item(), gradient


# Sums are vectorised only if they may be reordered. NaN and infinity keep their meaning.
_vectorised = numba.njit(fastmath={"reassoc", "contract"}, forceinline=True, **NO_WRAPPERS)


@_vectorised
def _position(
    u: np.ndarray, centre: np.ndarray, root: np.ndarray, follow: np.ndarray, own: np.ndarray, places: np.ndarray
) -> np.ndarray:
    x, n = centre.copy(), len(root)
    scores = x[n:]
    for i in range(n):
        step = u[i]
        for j in range(n):
            x[j] += step * root[i, j]
        for j in range(len(scores)):
            scores[j] += step * follow[i, j]
    for i in range(len(own)):
        x[places[i, 0]] += own[i] * u[places[i, 1]]
    return x


@_vectorised
def _pullback(
    gradient: np.ndarray, root: np.ndarray, follow: np.ndarray, own: np.ndarray, places: np.ndarray
) -> np.ndarray:
    result, n = np.zeros(len(gradient)), len(root)
    in_scores = gradient[n:]
    for i in range(n):
        total = 0.0
        for j in range(n):
            total += root[i, j] * gradient[j]
        for j in range(len(in_scores)):
            total += follow[i, j] * in_scores[j]
        result[i] = total
    for i in range(len(own)):
        result[places[i, 1]] += own[i] * gradient[places[i, 0]]
    return result


@entry
def position(
    u: np.ndarray, centre: np.ndarray, root: np.ndarray, follow: np.ndarray, own: np.ndarray, places: np.ndarray
) -> np.ndarray:
    return _position(u, centre, root, follow, own, places)


@entry
def pullback(
    gradient: np.ndarray, root: np.ndarray, follow: np.ndarray, own: np.ndarray, places: np.ndarray
) -> np.ndarray:
    return _pullback(gradient, root, follow, own, places)


@entry
def whitened(
    table: np.ndarray,
    u: np.ndarray,
    centre: np.ndarray,
    root: np.ndarray,
    follow: np.ndarray,
    own: np.ndarray,
    places: np.ndarray,
) -> tuple[float, np.ndarray]:
    """All three steps in one call, so that a chain gives up and takes back the GIL once for each gradient."""
    value, gradient = _call(table, _position(u, centre, root, follow, own, places))
    return value.item(), _pullback(gradient, root, follow, own, places)
