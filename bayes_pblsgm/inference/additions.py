"""What a user added to the PyMC model: its share of the log prior, and draws from the prior that it changes."""

from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from bayes_pblsgm.errors import InputError
from bayes_pblsgm.model.coordinates import LATENTS, POPULATION, Coordinates
from bayes_pblsgm.model.prior_draws import draw_variables
from bayes_pblsgm.model.priors import Priors
from bayes_pblsgm.model.spec import Parameters, Spec

if TYPE_CHECKING:
    import pymc as pm

_KEPT, _BATCH, _MOST_BATCHES = 1000, 4000, 12
_FEWEST_EFFECTIVE = 100


class Additions(NamedTuple):
    """The part of the prior that `Priors` does not describe.

    Attributes
    ----------
    names
        Of the Potentials and the added free variables.
    log_prior : (chain, draw)
        Their log density at each of the fit's draws.
    prior_draws : (draw, ...)
        From the whole prior, by importance resampling. None where the additions leave too few draws for that.
    """

    names: tuple[str, ...]
    log_prior: np.ndarray
    prior_draws: Parameters | None


def added_variables(model: "pm.Model") -> list[Any]:
    return [rv for rv in model.free_RVs if rv.name not in (*POPULATION, *LATENTS)]


def _is_on_latents(term: Any) -> bool:
    from pytensor.graph.traversal import ancestors

    return any(item.name in LATENTS for item in ancestors([term]))


def samples_scores(spec: Spec, model: "pm.Model | None") -> bool:
    """Whether NUTS has to sample people's knots: the grid cannot take them, or a Potential speaks of people's own.

    Weights forbid that, since they apply to a person's likelihood once the knots are integrated out.
    """
    if spec.data.weighted:
        return False
    return bool(spec.exact) and (not spec.on_grid or any(map(_is_on_latents, model.potentials if model else ())))


def require_no_additions(spec: Spec, model: "pm.Model") -> None:
    if spec.data.sampling and (added := [*model.potentials, *added_variables(model)]):
        raise InputError(
            f"What was added to pymc_model ({', '.join(item.name for item in added)}) cannot go with weights or "
            "clusters: correcting the draws for those moves them, with no regard for it. Use priors= instead."
        )


def find_additions(model: "pm.Model | None", priors: Priors, draws: Mapping[str, np.ndarray]) -> Additions | None:
    """`draws` are the (chain, draw, ...) values of the model's free variables, with or without people's scores."""
    added = added_variables(model) if model else []
    if not model or not (added or model.potentials):
        return None
    import pymc as pm

    # People's scores are integrated out of a fit's log prior, and so is a term on them.
    terms = [term for term in model.potentials if not _is_on_latents(term)]
    terms += [pm.logp(rv, rv, warn_rvs=False) for rv in added]
    log_prior = _summed(model, terms, [name for name in draws if name not in LATENTS])
    flat = {
        name: values.reshape(values.shape[0] * values.shape[1], *values.shape[2:]) for name, values in draws.items()
    }
    names = tuple(item.name for item in (*model.potentials, *added))
    return Additions(names, log_prior(flat).reshape(draws["sd"].shape[:2]), _draw_whole_prior(model, priors))


def _summed(model: "pm.Model", terms: list[Any], given: list[str]) -> Callable[[Mapping[str, np.ndarray]], np.ndarray]:
    """The sum of `terms` at each of the (draw, ...) values `given`. Other variables are drawn from their priors."""
    import pymc as pm
    import pytensor
    import pytensor.tensor as pt
    from pytensor.graph.replace import clone_replace

    given = [name for name in given if name in model]
    inputs = {model[name]: model[name].type() for name in given}
    with pytensor.config.change_flags(floatX="float64"):
        total = clone_replace(sum((term.sum() for term in terms), pt.zeros(())), inputs)
        # The graph is small, so running it in Python is quicker than compiling it.
        python = pytensor.compile.Mode(linker="py", optimizer="fast_compile")
        function = pm.compile(list(inputs.values()), total, random_seed=0, mode=python, on_unused_input="ignore")
    return lambda values: np.array([function(*draw) for draw in zip(*(values[name] for name in given), strict=True)])


def _draw_whole_prior(model: "pm.Model", priors: Priors) -> Parameters | None:
    log_weight, rng = _summed(model, model.potentials, list(POPULATION)), np.random.default_rng(0)
    batches, log_weights, effective = list[dict[str, np.ndarray]](), np.empty(0), 0.0
    while effective < _KEPT and len(batches) < _MOST_BATCHES:
        batches.append(draw_variables(priors, _BATCH, rng))
        log_weights = np.append(log_weights, log_weight(batches[-1]))
        weights = np.nan_to_num(np.exp(log_weights - np.fmax.reduce(log_weights)))
        effective = weights.sum() ** 2 / max(weights @ weights, 1)
    if effective < _FEWEST_EFFECTIVE:
        return None
    chosen = rng.choice(len(weights), _KEPT, p=weights / weights.sum())
    values = {name: np.concatenate([batch[name] for batch in batches])[chosen] for name in POPULATION}
    return Coordinates(priors.spec, priors.standardised()).from_variables(values)
