"""Compile a PyMC model's log density and gradient, as a function of its variables and its named data."""

import math
from hashlib import sha256
from inspect import getsource
from typing import Any

import numba
import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
from numba import types
from pytensor.compile import SharedVariable
from pytensor.graph.replace import graph_replace
from pytensor.graph.rewriting.basic import dfs_rewriter, node_rewriter
from pytensor.graph.rewriting.utils import rewrite_graph
from pytensor.graph.traversal import graph_inputs
from pytensor.link.numba.cache import CACHED_SRC_FUNCTIONS
from pytensor.link.numba.dispatch.basic import numba_njit
from pytensor.link.numba.dispatch.scalar import register_scalar_funcify
from pytensor.scalar.math import Erfcx
from pytensor.tensor.elemwise import Elemwise

from bayes_pblsgm.inference.calls import NO_WRAPPERS, RESULT
from bayes_pblsgm.inference.machine_code import Input, MachineCode
from bayes_pblsgm.likelihood.jit import announce_compiling
from bayes_pblsgm.model.coordinates import LATENTS, SCORES
from bayes_pblsgm.model.inputs import NO_SCORES


def erfcx(x: float) -> float:
    """exp(x²) erfc(x), by its asymptotic series where those two would leave the range of floats."""
    if x < 25:
        return math.exp(x * x) * math.erfc(x) if x > -26.6 else math.inf
    y = 0.5 / (x * x)
    return (1 - y * (1 - 3 * y * (1 - 5 * y * (1 - 7 * y * (1 - 9 * y))))) / (x * math.sqrt(math.pi))


class _Erfcx(Erfcx):
    """For the constants of truncated normals. PyTensor's own calls back into Python to find SciPy's."""

    name = "own_erfcx"


@register_scalar_funcify(_Erfcx)
def _funcify(op: _Erfcx, **kwargs: Any) -> tuple[Any, str]:
    return numba_njit(erfcx, fastmath=False), sha256(getsource(erfcx).encode()).hexdigest()


@node_rewriter([pt.erfcx])
def _own_erfcx(fgraph: Any, node: Any) -> Any:
    return [Elemwise(_Erfcx())(*node.inputs)]


def shared_inputs(outputs: list[Any]) -> dict[str, SharedVariable]:
    found = (item for item in graph_inputs(outputs) if isinstance(item, SharedVariable))
    return {item.name or item.auto_name: item for item in found}


# With fastmath, copies of one function may round differently, and the process that compiles a graph links to other
# copies than those that load it. A seed would then give other draws in the first run.
@pytensor.config.change_flags(floatX="float64", numba__fastmath=False)
def compile_graph(model: pm.Model, *, prior_only: bool = False) -> tuple[MachineCode, bool]:
    """The machine code, and whether it can be saved to run without PyTensor.

    With `prior_only` it has only the population's variables and the Potentials, and any scores are data.
    """
    free = [rv for rv in model.free_RVs if not (prior_only and rv.name in LATENTS)]
    values = [model.rvs_to_values[rv] for rv in free]
    logp = pm.pytensorf.rewrite_pregrad(model.logp([*free, *model.potentials] if prior_only else None))
    gradient = pt.concatenate([part.ravel() for part in pytensor.grad(logp, values)])  # type: ignore[union-attr]
    data: dict[str, Any] = dict(sorted(shared_inputs([logp, gradient]).items()))
    if prior_only and SCORES in model:
        data[NO_SCORES] = model.rvs_to_values[model[SCORES]]
    given = {variable: variable.type(name) for name, variable in data.items()}
    outputs = graph_replace([logp, gradient], given, strict=False)
    if not model.potentials:
        outputs = rewrite_graph(
            outputs, include=(), custom_rewrite=dfs_rewriter(_own_erfcx, ignore_newtrees=True), clone=False
        )  # type: ignore[assignment]
    arguments = [*values, *given.values()]
    function = pm.compile(arguments, outputs, mode="NUMBA", on_unused_input="ignore")
    names = [*(rv.name for rv in free), *data]
    inputs = [Input(name, x.dtype, x.ndim, x in values) for name, x in zip(names, arguments, strict=True)]

    graph = function.vm.jit_fn.py_func
    if key := CACHED_SRC_FUNCTIONS.get(graph):  # It only wraps the real graph, which would then be optimised twice.
        graph = graph.__globals__["jitable_func"].py_func
        CACHED_SRC_FUNCTIONS[graph] = f"{key}_bare"
    # What numba loads from a cache it cannot write out again, so PyTensor keeps only the graphs that we do not.
    cached = bool(key and model.potentials)
    jitted = numba.njit(graph, cache=cached, **NO_WRAPPERS)
    kinds = tuple(item.numba_type for item in inputs)
    announce_compiling(jitted, "the model").compile(kinds)
    compiled = jitted.overloads[kinds]
    if types.unliteral(compiled.signature.return_type) != RESULT:
        raise TypeError(f"The model's graph returns {compiled.signature.return_type}, not {RESULT}.")
    library = compiled.library
    # That is PyTensor's name for an address which the code asks Python for.
    portable = bool(key) and not (cached or library.has_dynamic_globals or "_ptr_cache_" in library.get_llvm_str())
    return MachineCode(library, compiled.fndesc.llvm_func_name, inputs), portable


def data_of(model: pm.Model) -> dict[str, np.ndarray]:
    """The present values of all that `compile_graph` may take as data."""
    shared = shared_inputs([*model.basic_RVs, *model.potentials, model["values"]])
    return {name: variable.get_value() for name, variable in shared.items()}
