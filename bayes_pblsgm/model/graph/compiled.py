"""The factory's graph as compiled functions, which every model shares by giving them its own inputs."""

import threading
from collections.abc import Callable, Mapping, Sequence
from functools import cached_property
from typing import Any

import numba
import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
from pytensor.compile import SharedVariable
from pytensor.graph.replace import graph_replace
from pytensor.graph.traversal import graph_inputs

from bayes_pblsgm.kernel.jit import announce_compiling
from bayes_pblsgm.kernel.numba_private import forgiving_cache
from bayes_pblsgm.model.graph.factory import OBSERVED, build_model, parameters_in
from bayes_pblsgm.model.graph.inputs import Inputs, People
from bayes_pblsgm.model.model import KNOT, LATENTS, MEAN, PARTIAL_CORR, POPULATION, SD, Model
from bayes_pblsgm.model.priors.defaults import Priors
from bayes_pblsgm.model.spec import Spec

IN_PYTHON = pytensor.compile.Mode(linker="py", optimizer="None")
# The factory's own inputs need no checks, which would be a third of the graph. The kernel has its own.
_UNCHECKED = pytensor.compile.get_mode("NUMBA").including("local_remove_all_assert", "local_remove_check_parameter")
_LOCK = threading.RLock()  # PyTensor's settings are global, and its functions keep their arguments while they run.

# The variables of each graph that is compiled. A model takes the first that has its own: an empty variable costs time.
_GRAPHS = (MEAN, SD, PARTIAL_CORR), (MEAN, KNOT, SD, PARTIAL_CORR), (*POPULATION, *LATENTS)


def graph_for(sizes: Mapping[str, int]) -> tuple[str, ...]:
    """The names of the variables in the graph that serves a model with these numbers of entries."""
    return next(names for names in _GRAPHS if all(name in names for name, size in sizes.items() if size))


def _with_explicit_data(outputs: Sequence[Any]) -> tuple[list[Any], dict[Any, Any]]:
    """The graph with an ordinary input in place of each shared variable, and those inputs in a stable order."""
    shared = sorted((item for item in graph_inputs(outputs) if isinstance(item, SharedVariable)), key=str)
    data: dict[Any, Any] = {item: item.type(item.name) for item in shared}
    return graph_replace(list(outputs), data, strict=False), data


class Compiled:
    """A log density and its gradient in the `variables`, as one flat vector, then any `further` outputs.

    Its `function` takes one tuple: the variables, and then the `arguments` for the graph's shared `data`. They must be
    contiguous and of the right types, since it checks none. It releases the GIL, and threads may share it.
    """

    def __init__(self, variables: Sequence[Any], logp: Any, further: Sequence[Any] = (), mode: Any = "NUMBA") -> None:
        # With fastmath, the process that compiles a graph would round differently from those that load it, and a seed
        # would give other draws in the first run.
        with _LOCK, pytensor.config.change_flags(floatX="float64", numba__fastmath=False), forgiving_cache():
            logp = pm.pytensorf.rewrite_pregrad(logp)
            gradients: Any = pytensor.grad(logp, list(variables), disconnected_inputs="ignore")
            outputs, data = _with_explicit_data([logp, pt.concatenate([x.ravel() for x in gradients]), *further])
            compiled = pm.compile([*variables, *data.values()], outputs, mode=mode, on_unused_input="ignore")
            code = compiled.vm.jit_fn
            options: Any = {"nogil": True, "cache": bool(code.stats.cache_path), "no_cfunc_wrapper": True}
            dispatcher = announce_compiling(numba.njit(**options)(code.py_func), "the model")
            examples = tuple(np.zeros((0,) * item.ndim, item.dtype) for item in (*variables, *data))
            self.function = dispatcher.compile((numba.typeof(examples),))
        self.data = list(data)

    def arguments(self, inputs: Inputs) -> tuple[np.ndarray, ...]:
        return tuple(np.require(item.type.filter(inputs[str(item.name)]), requirements="C") for item in self.data)


def interpreted(variables: Sequence[Any], outputs: Sequence[Any]) -> Callable[..., list[np.ndarray]]:
    """A function of a model's inputs and of the `variables`. For a small graph that seldom runs, NumPy is quicker."""
    with _LOCK, pytensor.config.change_flags(floatX="float64"):
        given = {item: item.type() for item in variables}
        replaced, data = _with_explicit_data(graph_replace(list(outputs), given, strict=False))
        function = pm.compile([*given.values(), *data.values()], replaced, mode=IN_PYTHON, on_unused_input="ignore")

    def evaluate(inputs: Inputs, *values: np.ndarray) -> list[np.ndarray]:
        with _LOCK, np.errstate(all="ignore"):
            return function(*values, *(inputs[str(item.name)] for item in data))

    return evaluate


class Template:
    """The factory's graph, which takes any model's inputs, and its functions. Each is derived when first needed."""

    def __init__(self, model: Model) -> None:
        likelihood = model.mixture.likelihood(model.bases, nodes=None)
        self._groups = [(model, People(model.mixture, model.bases, likelihood, latents=True))]
        self._posteriors: dict[tuple[str, ...], Compiled] = {}
        self.graph = build_model(self._groups, POPULATION)
        self.variables = [self.graph[name] for name in POPULATION]

    def posterior(self, names: tuple[str, ...]) -> Compiled:
        """Of the unconstrained variables with these `names`. It also gives the location and the Cholesky factor."""
        with _LOCK, pytensor.config.change_flags(floatX="float64"):
            if names not in self._posteriors:
                graph = build_model(self._groups, names)
                parameters = graph.replace_rvs_by_values(parameters_in(graph))
                self._posteriors[names] = Compiled(graph.value_vars, graph.logp(), parameters, _UNCHECKED)
        return self._posteriors[names]

    @cached_property
    def likelihood(self) -> Compiled:
        """The observed variable's alone, of the location parameters and Cholesky factor, which no prior constrains."""
        with _LOCK, pytensor.config.change_flags(floatX="float64"):
            given = {item: item.type() for item in parameters_in(self.graph)}
            observed = graph_replace(self.graph[OBSERVED], given)
            return Compiled(list(given.values()), pm.logp(observed, self.graph["values"]).sum(), mode=_UNCHECKED)

    @cached_property
    def assemble(self) -> Callable[..., list[np.ndarray]]:
        """From the `POPULATION` to the location parameters and the Cholesky factor."""
        return interpreted(self.variables, parameters_in(self.graph))

    def _over_draws(self, function: Callable[[Any, Any], Any]) -> Callable[..., list[np.ndarray]]:
        """Apply a `function` of a random variable and its (draw, entry) values to each of the `POPULATION`."""
        draws = [pt.dmatrix() for _ in self.variables]
        with _LOCK, pytensor.config.change_flags(floatX="float64"):
            return interpreted(draws, list(map(function, self.variables, draws)))

    def _transformed(self, direction: str) -> Callable[..., list[np.ndarray]]:
        def apply(rv: Any, values: Any) -> Any:
            transform = self.graph.rvs_to_transforms[rv]
            return getattr(transform, direction)(values, *rv.owner.inputs) if transform else values.copy()

        return self._over_draws(apply)

    @cached_property
    def unconstrain(self) -> Callable[..., list[np.ndarray]]:
        return self._transformed("forward")

    @cached_property
    def constrain(self) -> Callable[..., list[np.ndarray]]:
        return self._transformed("backward")

    @cached_property
    def log_priors(self) -> Callable[..., list[np.ndarray]]:
        """Each variable's (draw,) log density, without the Jacobian of its transform."""

        def density(rv: Any, values: Any) -> Any:
            op, (rng, *_) = rv.owner.op, rv.owner.inputs
            unsized = op.make_node(rng, None, *op.dist_params(rv.owner)).outputs[1]
            return pm.logp(unsized, values).reshape((values.shape[0], -1)).sum(axis=1)

        return self._over_draws(density)


_TEMPLATES = list[Template]()


def template(spec: Spec) -> Template:
    """The one of this process. Any `spec` serves to build it, since none of its own inputs stay."""
    with _LOCK:
        if not _TEMPLATES:
            _TEMPLATES.append(Template(Model.single(Priors(spec))))
        return _TEMPLATES[0]
