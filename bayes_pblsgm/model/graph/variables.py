"""Between the PyMC model's variables, their unconstrained coordinates and the parameters, by the model's own graph."""

from collections.abc import Callable, Mapping

import numpy as np
from numpy.typing import ArrayLike

from bayes_pblsgm.model.frames import triangulate
from bayes_pblsgm.model.graph.compiled import template
from bayes_pblsgm.model.graph.inputs import prior_inputs
from bayes_pblsgm.model.mixture import MixtureParameters
from bayes_pblsgm.model.model import KNOT, LOG_ODDS, MEAN, PARTIAL_CORR, POPULATION, SD, Model
from bayes_pblsgm.model.priors.vine import partial_correlations

type Values = Mapping[str, np.ndarray]  # Of the `POPULATION` variables, with the same leading axes.


class Variables:
    """The `POPULATION` of one `model`. Its coordinates are those variables, transformed and joined in order.

    Attributes
    ----------
    slices
        Where each variable stands among the coordinates.
    """

    def __init__(self, model: Model) -> None:
        self.model, self.inputs, self.template = model, prior_inputs(model), template(model.mixture.classes[0])
        ends = np.cumsum([0, *model.sizes.values()]).tolist()
        self.slices, self.size = dict(zip(POPULATION, map(slice, ends, ends[1:]), strict=True)), ends[-1]

    def _apply(self, function: Callable[..., list[np.ndarray]], values: Values) -> dict[str, np.ndarray]:
        leading = values[SD].shape[:-1]
        flat = (np.asarray(values[name], float).reshape(int(np.prod(leading)), -1) for name in POPULATION)
        found = zip(POPULATION, function(self.inputs, *flat), strict=True)
        return {name: array.reshape(*leading, *array.shape[1:]) for name, array in found}

    def constrained(self, x: np.ndarray) -> dict[str, np.ndarray]:
        """From (..., coordinate) points."""
        return self._apply(self.template.constrain, {name: x[..., own] for name, own in self.slices.items()})

    def unconstrained(self, values: Values) -> np.ndarray:
        return np.concatenate(list(self._apply(self.template.unconstrain, values).values()), axis=-1)

    def log_priors(self, values: Values) -> dict[str, np.ndarray]:
        """Each variable's log density, without the Jacobian of its transform."""
        return self._apply(self.template.log_priors, values)

    def parameters(self, values: Values) -> MixtureParameters:
        leading = values[SD].shape[:-1]
        draws = ([np.asarray(values[name][index], float) for name in POPULATION] for index in np.ndindex(leading))
        found = zip(*(self.template.assemble(self.inputs, *draw) for draw in draws), strict=True)
        return self.model.mixture.parameters(self.model.bases, *(np.reshape(x, (*leading, *x[0].shape)) for x in found))

    def of_parameters(self, parameters: MixtureParameters) -> dict[str, np.ndarray]:
        """The inverse of `parameters`, but for effects that were shrunk to keep a group's knot within its bounds."""
        by_class: dict[str, list[np.ndarray]] = {name: [] for name in self.model.places}
        for priors, own in zip(self.model.classes, parameters.classes, strict=True):
            standard, chol = priors.standard, triangulate(priors.frame @ own.joint_chol)
            means, knots = np.split(own.location @ np.linalg.pinv(standard.basis).T, [standard.mean.shape[1]], axis=-1)
            by_class[MEAN].append(means)
            by_class[KNOT].append(standard.region.clip(knots))
            by_class[SD].append(np.linalg.norm(chol, axis=-1))
            by_class[PARTIAL_CORR].append(partial_correlations(chol, standard.vine.plan).clip(1e-12, 1 - 1e-12))
        odds = parameters.odds[..., 1:, :].reshape(*parameters.odds.shape[:-2], -1)
        return {name: self.model.joined(name, own) for name, own in by_class.items()} | {LOG_ODDS: odds}

    def draw(self, count: int, rng: np.random.Generator) -> dict[str, np.ndarray]:
        """(draw, entry) values from the priors, by each distribution's own generator."""
        draws = {}
        for name, rv in zip(POPULATION, self.template.variables, strict=True):
            op, size = rv.owner.op, self.model.sizes[name]
            hyperparameters = [self.inputs[item.name] for item in op.dist_params(rv.owner)]
            draws[name] = op.rng_fn(rng, *hyperparameters, (count,) if op.ndim_supp else (count, size))
        return draws | {PARTIAL_CORR: draws[PARTIAL_CORR].clip(1e-12, 1 - 1e-12)}


def draw_prior(model: Model, count: int, rng: np.random.Generator) -> MixtureParameters:
    """(draw, ...) parameters."""
    variables = Variables(model)
    return variables.parameters(variables.draw(count, rng))


def log_prior_terms(model: Model, parameters: MixtureParameters) -> dict[str, np.ndarray]:
    """Log densities of the means and effects, the SDs, the correlations and any classes' odds.

    The first three lack their normalising constants. That of the correlations is relative to uniform ones, so that
    power-scaling leaves LKJ(1) as it is.
    """
    variables = Variables(model)
    inputs, values = variables.inputs, variables.of_parameters(parameters)
    inputs["knot_log_normaliser"][:] = inputs["sd_log_normaliser"][:] = 0
    inputs["lkj_shape"] -= model.joined(PARTIAL_CORR, [x.vine([1.0] * len(x.etas)).shape for x in model.classes]) - 1
    centres: dict[str, ArrayLike] = {MEAN: inputs["mean_mu"], PARTIAL_CORR: 0.5}
    terms, at_centre = (
        variables.log_priors(values | {name: np.broadcast_to(x, values[name].shape) for name, x in own.items()})
        for own in ({}, centres)
    )
    means, correlations = (terms[name] - at_centre[name] for name in centres)
    named = {"means": means + terms[KNOT], "sds": terms[SD], "correlations": correlations}
    return named | ({"membership": terms[LOG_ODDS]} if model.mixture.has_classes else {})
