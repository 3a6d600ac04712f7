"""Compile the PyMC model's log density and gradient once, for every data set."""

from typing import Any
from weakref import WeakKeyDictionary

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
from bayes_pblsgm.likelihood.program import Program
from bayes_pblsgm.model.coordinates import POPULATION, SCORES

type _Compiled = dict[tuple[str, ...], tuple[Any, list[str]]]

_FUNCTIONS: _Compiled = {}
_WITH_POTENTIALS: WeakKeyDictionary[pm.Model, _Compiled] = WeakKeyDictionary()


def _shared_inputs(outputs: list[Any]) -> dict[str, SharedVariable]:
    found = (item for item in graph_inputs(outputs) if isinstance(item, SharedVariable))
    return {item.name or item.auto_name: item for item in found}


@pytensor.config.change_flags(floatX="float64")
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
    if key := CACHED_SRC_FUNCTIONS.get(graph):  # It only wraps the real graph, which would then be optimised twice.
        graph = graph.__globals__["jitable_func"].py_func
        CACHED_SRC_FUNCTIONS[graph] = f"{key}_unwrapped"
    jitted = numba.njit(graph, nogil=True, cache=key is not None)
    return announce_compiling(jitted, "the model"), sorted(shared)


class LogPosterior:
    """``x -> (log density, gradient)`` of a model from the factory, in its unconstrained coordinates."""

    def __init__(self, model: pm.Model, *, ignore_data: bool = False, program: Program | None = None) -> None:
        """`program` takes the place of the model's own."""
        key = tuple(rv.name for rv in model.basic_RVs)
        if foreign := set(key) - {*POPULATION, SCORES, "y"}:
            raise InputError(
                f"pymc_model has added variables {sorted(foreign)}. Sample it with pm.sample, "
                "and give the result to model.from_draws."
            )
        if model.potentials:
            compiled, key = _WITH_POTENTIALS.setdefault(model, {}), tuple(term.name for term in model.potentials)
        else:
            compiled = _FUNCTIONS
        if key not in compiled:
            compiled[key] = _compile(model)
        self._function, names = compiled[key]
        shared = _shared_inputs([*model.basic_RVs, *model.potentials, model["values"]])
        data = {name: np.array(shared[name].get_value(), order="C") for name in names}
        if program:
            data |= {f"kernel_{name}": array for name, array in program._asdict().items()}
        if ignore_data:
            data["kernel_masks"][...] = 0
        self._data = tuple(data.values())

        shapes = [tuple(len(model.coords[dim]) for dim in model.named_vars_to_dims[rv.name]) for rv in model.free_RVs]
        ends = np.cumsum([0, *map(np.prod, shapes)]).tolist()
        self._parts = [(slice(*ends[i : i + 2]), shape) for i, shape in enumerate(shapes)]
        self.size = ends[-1]

    def __call__(self, x: np.ndarray) -> tuple[float, np.ndarray]:
        value, gradient = self._function(*[x[part].reshape(shape) for part, shape in self._parts], *self._data)
        return float(value), gradient
