"""MAP: the posterior mode, in the coordinates that NUTS moves in, and the normal approximation around it.

The Jacobian of those coordinates keeps the mode off zero variances.
"""

from collections.abc import Sequence
from functools import partial

import numpy as np

from bayes_pblsgm.inference.intervals import Rows, checked_quantities, of_class, sd_ratios
from bayes_pblsgm.inference.joint import JointPosterior
from bayes_pblsgm.inference.mcmc.quadrature import check_mode, polish
from bayes_pblsgm.inference.objective import Mode
from bayes_pblsgm.inference.optimise import covariance_root, negative_hessian
from bayes_pblsgm.inference.posterior import LogPosterior
from bayes_pblsgm.inference.result import Estimate, Result, minus2ll
from bayes_pblsgm.inference.sandwich import posterior_sandwich, result_of
from bayes_pblsgm.inference.search.optimum import Optimum, posterior_optimum
from bayes_pblsgm.inference.search.recoding import needs_recoding, recoded, standard_coding
from bayes_pblsgm.inference.settings import Starts
from bayes_pblsgm.kernel.integrals.exact import STANDARD
from bayes_pblsgm.model.graph.user_model import Potentials
from bayes_pblsgm.model.mixture import MixtureParameters
from bayes_pblsgm.model.model import Model
from bayes_pblsgm.model.priors.defaults import Priors
from bayes_pblsgm.model.rows import headline_rows

_N_DRAWS = 4000
_UNCORRECTED = 1000  # This many pairs of uncorrected and corrected draws give a design effect to about 3%.


def find_map(models: Sequence[Model], starts: Sequence[Starts], potentials: Potentials | None = None) -> list[Result]:
    """The MAP fit of each model. Known groups that the `potentials` link are fitted jointly."""
    if potentials and len(models) > 1:
        return _joint_map(models, starts, potentials)
    return [_map(model, own, potentials) for model, own in zip(models, starts, strict=True)]


def _map(model: Model, starts: Starts, potentials: Potentials | None) -> Result:
    priors, searched = model.classes[0], model
    # The user's priors on effects, and their Potentials, are stated in their own coding.
    if needs_recoding(model.mixture, starts) and not (
        potentials or any(x.startswith("effect[") for x in priors.chosen)
    ):
        searched = Model.single(Priors(standard_coding(priors.spec), {name: priors[name] for name in priors.chosen}))
    objective, (best, *others), search = posterior_optimum(searched, STANDARD, starts, potentials)
    precision = negative_hessian(objective, best.x)
    x, quadrature = polish(objective, best.x, covariance_root(precision))
    optimum = Optimum(objective, [best._replace(x=x), *others], search)
    if searched is not model:
        optimum, precision = recoded(optimum, precision, LogPosterior(model, STANDARD))
    result = with_profiles(laplace(optimum, precision, starts.seed), optimum, precision, headline_rows)
    return _with_deviance(model, result).noting(quadrature=quadrature)._replace(modes=optimum.found)


def _joint_map(models: Sequence[Model], starts: Sequence[Starts], potentials: Potentials) -> list[Result]:
    optima = [posterior_optimum(model, STANDARD, own) for model, own in zip(models, starts, strict=True)]
    joint, rivals = JointPosterior([own.objective for own in optima], potentials), [own.rivals for own in optima]
    mode, precision = joint.maximise([own.modes[0].x for own in optima])
    root, results = covariance_root(precision), []
    draws = _normal_draws(mode.x, root, potentials, starts[0].seed)
    for (objective, _, search), own, others in zip(optima, joint.places, rivals, strict=True):

        def quantities(
            x: np.ndarray, objective: LogPosterior = objective, own: np.ndarray = own
        ) -> dict[str, np.ndarray]:
            return checked_quantities(objective, headline_rows, x[:, own])

        optimum = Optimum(objective, [mode._replace(x=mode.x[own])], search)
        ratios = sd_ratios(joint, mode.x, root, quantities)
        result = _with_ratios(_described(optimum, precision, draws[..., own]), objective, ratios)
        quadrature = check_mode(objective, mode.x[own], root[own])
        result = _with_deviance(objective.model, result)._replace(modes=optimum.found)
        results.append(result.noting(rivals=others, quadrature=quadrature))
    return results


def laplace(optimum: Optimum[LogPosterior], precision: np.ndarray, seed: int = 0, n_draws: int = _N_DRAWS) -> Result:
    """The normal approximation at the best mode, without −2 log L and the checks of the grid and of its SDs."""
    draws = _normal_draws(optimum.modes[0].x, covariance_root(precision), optimum.objective.potentials, seed, n_draws)
    return _described(optimum, precision, draws).noting(rivals=optimum.rivals)


def at_mode(optimum: Optimum[LogPosterior]) -> Result:
    """The best mode alone, as two draws that are the same."""
    objective, (mode, *_), search = optimum
    result = result_of(objective, np.tile(mode.x, (1, 2, 1)), objective.probabilities(mode.x), search, None, mode.x)
    return _with_estimates(result, objective, mode, curved=True)


def with_profiles(result: Result, optimum: Optimum[LogPosterior], precision: np.ndarray, checked: Rows) -> Result:
    """The `result` of `laplace`, with the SDs of the summary's `checked` rows compared with profiles."""
    objective, quantities = optimum.objective, partial(checked_quantities, optimum.objective, checked)
    return _with_ratios(
        result, objective, sd_ratios(objective, optimum.modes[0].x, covariance_root(precision), quantities)
    )


def _normal_draws(
    mode: np.ndarray, root: np.ndarray, potentials: Potentials | None, seed: int, count: int = _N_DRAWS
) -> np.ndarray:
    """(1, draw, coordinate) draws from the normal approximation, without those that the `potentials` rule out."""
    draws = mode + np.random.default_rng(seed).standard_normal((1, count, len(mode))) @ root.T
    return draws[:, [np.isfinite(potentials(x)[0]) for x in draws[0]]] if potentials else draws


def _described(optimum: Optimum[LogPosterior], precision: np.ndarray, draws: np.ndarray) -> Result:
    objective, (mode, *_), search = optimum
    sandwich = posterior_sandwich(objective, mode.x, precision) if objective.data.sampling else None
    result = result_of(objective, draws, objective.probabilities(mode.x), search, sandwich, mode.x, _UNCORRECTED)
    return _with_estimates(result, objective, mode, curved=bool(np.linalg.eigvalsh(precision)[0] > 0))


def _with_estimates(result: Result, objective: LogPosterior, mode: Mode, *, curved: bool) -> Result:
    point = objective.parameters(mode.x)
    classes = [
        own._replace(estimate=Estimate(at, np.nan, mode.converged, curved, component.bounds))
        for own, at, component in zip(result.classes, point.classes, objective.components, strict=True)
    ]
    return result._replace(classes=classes, membership=result.membership._replace(point=point.odds))


def _with_ratios(result: Result, objective: LogPosterior, ratios: dict[str, float]) -> Result:
    classes = [
        own._replace(estimate=own.estimate and own.estimate._replace(sd_ratios=of_class(ratios, label)))
        for own, label in zip(result.classes, objective.mixture.labels, strict=True)
    ]
    return result._replace(classes=classes)


def _with_deviance(model: Model, result: Result) -> Result:
    estimates = [own.estimate for own in result.classes if own.estimate]
    assert result.membership.point is not None
    point = MixtureParameters([own.point for own in estimates], result.membership.point)
    deviance, probabilities = minus2ll(model.mixture, point)
    pairs = zip(result.classes, estimates, strict=True)
    classes = [own._replace(estimate=estimate._replace(minus2ll=deviance)) for own, estimate in pairs]
    return result._replace(classes=classes, membership=result.membership._replace(probabilities=probabilities))
