"""Compile the PyMC model's log density and gradient once, for every data set."""

from typing import Any

import numba
import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
from pytensor.compile import SharedVariable
from pytensor.graph.replace import graph_replace
from pytensor.graph.traversal import graph_inputs
from pytensor.link.numba.cache import CACHED_SRC_FUNCTIONS

from bayes_pblsgm.errors import InputError
from bayes_pblsgm.likelihood.jit import announce_compiling

_OURS = {"mean", "knot", "sd", "partial_corr", "knot_score"}
_FUNCTIONS: dict[tuple[str, ...], tuple[Any, list[str]]] = {}


def _shared_inputs(outputs: list[Any]) -> dict[str, SharedVariable]:
    found = (item for item in graph_inputs(outputs) if isinstance(item, SharedVariable))
    return {item.name or item.auto_name: item for item in found}


def _compile(model: pm.Model) -> tuple[Any, list[str]]:
    """A function of the value variables and then the named data, which releases the GIL."""
    logp = pm.pytensorf.rewrite_pregrad(model.logp())
    gradient = pt.concatenate([part.ravel() for part in pytensor.grad(logp, model.value_vars)])  # type: ignore[union-attr]
    shared = _shared_inputs([logp, gradient])
    inputs: dict[Any, Any] = {variable: variable.type(name) for name, variable in sorted(shared.items())}
    outputs = graph_replace([logp, gradient], inputs)
    function = pm.compile([*model.value_vars, *inputs.values()], outputs, mode="NUMBA", on_unused_input="ignore")
    # PyTensor's own entry point holds the GIL, which would make the chains take turns.
    graph = function.vm.jit_fn.py_func
    jitted = numba.njit(graph, nogil=True, cache=graph in CACHED_SRC_FUNCTIONS)
    return announce_compiling(jitted, "the model"), sorted(shared)


class LogPosterior:
    """``x -> (log density, gradient)`` of a model from the factory, in its unconstrained coordinates."""

    def __init__(self, model: pm.Model, **replaced: np.ndarray) -> None:
        """`replaced` are values for fields of `Blocks`, to use in place of the model's."""
        key = tuple(rv.name for rv in model.basic_RVs)
        if foreign := set(key) - _OURS - {"y"}:
            raise InputError(f"pymc_model has added variables {sorted(foreign)}. Sample it with pm.sample.")
        if model.potentials:
            self._function, names = _compile(model)
        else:
            if key not in _FUNCTIONS:
                _FUNCTIONS[key] = _compile(model)
            self._function, names = _FUNCTIONS[key]
        shared = _shared_inputs([*model.basic_RVs, *model.potentials, model["values"]])
        data = {name: np.array(shared[name].get_value(), order="C") for name in names}
        for name, value in replaced.items():
            data[f"kernel_{name}"][...] = value
        self._data = tuple(data.values())

        shapes = [tuple(len(model.coords[dim]) for dim in model.named_vars_to_dims[rv.name]) for rv in model.free_RVs]
        ends = np.cumsum([0, *map(np.prod, shapes)]).tolist()
        self._parts = [(slice(*ends[i : i + 2]), shape) for i, shape in enumerate(shapes)]
        self.size = ends[-1]

    def __call__(self, x: np.ndarray) -> tuple[float, np.ndarray]:
        value, gradient = self._function(*[x[part].reshape(shape) for part, shape in self._parts], *self._data)
        return float(value), gradient
