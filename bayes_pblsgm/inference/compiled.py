"""The PyMC model's log density and gradient, in its unconstrained coordinates.

One compiled graph serves every data set. PyMC is imported only to compile it, or for a user's Potentials.
"""

import sys
from functools import cache
from hashlib import sha256
from importlib.metadata import version
from pathlib import Path
from typing import TYPE_CHECKING
from weakref import WeakKeyDictionary

import numpy as np

from bayes_pblsgm.errors import InputError
from bayes_pblsgm.inference.machine_code import Density, MachineCode
from bayes_pblsgm.likelihood.disk_cache import checked_caching
from bayes_pblsgm.likelihood.jit import CACHE_DIRECTORY
from bayes_pblsgm.likelihood.program import Program
from bayes_pblsgm.model.coordinates import BEYOND, LATENTS, POPULATION, SCORES, Coordinates
from bayes_pblsgm.model.inputs import NO_SCORES, data_inputs, prior_inputs
from bayes_pblsgm.model.priors import Priors
from bayes_pblsgm.model.spec import Spec

if TYPE_CHECKING:
    import pymc as pm

# What defines a graph or its file, besides `likelihood/`, numba and the CPU, which the cache's folder is named for.
_SOURCES = {
    "model": ("factory", "inputs", "coordinates", "ordered_normal", "sd_prior"),
    "inference": ("graph", "machine_code", "calls", "compiled"),
}
_LIBRARIES = ("pymc", "pytensor", "llvmlite", "numpy")

_PLAIN: dict[str, MachineCode] = {}
_WITH_POTENTIALS: "WeakKeyDictionary[pm.Model, dict[object, MachineCode]]" = WeakKeyDictionary()


def log_posterior(
    spec: Spec, priors: Priors, model: "pm.Model | None" = None, program: Program | None = None
) -> Density:
    """Over the population's coordinates, and then people's scores for any exact knots, and any censored values.

    `model` is the factory's, if the user may have added to it. `program` takes the place of its own.
    """
    standard = priors.standardised()
    data = prior_inputs(standard) | data_inputs(spec, standard, program)
    if model and _has_potentials(model):
        return _users_density(spec, priors, model, data, prior_only=False)
    return Density(_plain_code(spec, priors), _shapes(spec, priors), data)


def log_prior(spec: Spec, priors: Priors, model: "pm.Model | None" = None) -> Density:
    """Over the population's coordinates alone, with their Jacobian. A Potential on people's scores sees zeros."""
    standard = priors.standardised()
    if model and _has_potentials(model):
        scores = {NO_SCORES: np.zeros((spec.data.n_people, len(spec.exact)))}
        return _users_density(spec, priors, model, scores, prior_only=True)
    data = prior_inputs(standard) | data_inputs(spec, standard, nobody=True)
    return Density(_plain_code(spec.without_exact_knots().uncensored(), priors), _shapes(spec, priors), data)


def _shapes(spec: Spec, priors: Priors) -> dict[str, tuple[int, ...]]:
    frame = Coordinates(spec, priors.standardised())
    sizes = ((part.stop - part.start,) for part in (frame.means, frame.knots, frame.sds, frame.pairs))
    shapes: dict[str, tuple[int, ...]] = dict(zip(POPULATION, sizes, strict=True))
    return shapes | {
        SCORES: (spec.data.n_people, len(spec.exact)),
        BEYOND: (int(np.count_nonzero(spec.data.censored)),),
    }


def _has_potentials(model: "pm.Model") -> bool:
    if foreign := {rv.name for rv in model.basic_RVs} - {*POPULATION, *LATENTS, "y"}:
        raise InputError(
            f"pymc_model has added variables {sorted(foreign)}. Sample it with pm.sample, "
            "and give the result to model.from_draws."
        )
    return bool(model.potentials)


def _users_density(
    spec: Spec, priors: Priors, model: "pm.Model", data: dict[str, np.ndarray], *, prior_only: bool
) -> Density:
    from bayes_pblsgm.inference.graph import data_of

    compiled, key = _WITH_POTENTIALS.setdefault(model, {}), (prior_only, *(term.name for term in model.potentials))
    if key not in compiled:
        compiled[key] = _compile(model, prior_only=prior_only)[0]
    return Density(compiled[key], _shapes(spec, priors), data_of(model) | data)


def _plain_code(spec: Spec, priors: Priors) -> MachineCode:
    """The graph of the factory's model as it was built."""
    kind = ("scores" if spec.exact else "knots" if spec.bounded else "no_knots") + "_censored" * spec.censored
    kind += "_ordered" * spec.ordered
    if kind not in _PLAIN:
        path = CACHE_DIRECTORY / f"graph_{kind}_{_graph_key()}.bin"
        if not (code := MachineCode.load(path)):
            from bayes_pblsgm.model.factory import build_pymc_model

            code, portable = _compile(build_pymc_model(spec, Priors(spec, priors)))
            if portable:
                code.save(path)
        _PLAIN[kind] = code
    return _PLAIN[kind]


def _compile(model: "pm.Model", *, prior_only: bool = False) -> tuple[MachineCode, bool]:
    from bayes_pblsgm.inference.graph import compile_graph

    with checked_caching():  # PyTensor keeps each Op's code in a numba cache of its own.
        return compile_graph(model, prior_only=prior_only)


@cache
def _graph_key() -> str:
    package = Path(__file__).parents[1]
    source = b"".join((package / layer / f"{name}.py").read_bytes() for layer in _SOURCES for name in _SOURCES[layer])
    return sha256(source + repr([sys.version, *map(version, _LIBRARIES)]).encode()).hexdigest()[:16]
