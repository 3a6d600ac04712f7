"""The PyMC model's data by name: its hyperparameters, its structure and its people. Models differ only in these."""

from dataclasses import replace
from typing import Any

import numpy as np
from scipy.linalg import block_diag

from bayes_pblsgm.kernel.integrals.distances import limits_of
from bayes_pblsgm.kernel.integrator import Integrator
from bayes_pblsgm.kernel.interface import Likelihood
from bayes_pblsgm.kernel.surrogate import Surrogate
from bayes_pblsgm.model.graph.random_variables import KnotPrior, OddsPrior, SdPrior
from bayes_pblsgm.model.mixture import Mixture
from bayes_pblsgm.model.model import KNOT, LOG_ODDS, MEAN, PARTIAL_CORR, SD, Model
from bayes_pblsgm.model.priors.covariate_groups import level_root
from bayes_pblsgm.model.priors.distributions import Dirichlet, Normal
from bayes_pblsgm.model.simulation import new_people

type Inputs = dict[str, np.ndarray]


def prior_inputs(model: Model) -> Inputs:
    """The hyperparameters, in standard units, and what takes the variables to each class's parameters."""
    standards = [priors.standard for priors in model.classes]
    mean = model.joined(MEAN, [own.mean for own in standards])
    knot = model.joined(KNOT, [np.vstack([own.knot, own.region.gaps]) for own in standards])
    sd, (alpha, precision) = model.joined(SD, [own.sd for own in standards]), _odds_hyperparameters(model)
    inputs = {
        **dict(zip(("mean_mu", "mean_sigma"), mean, strict=True)),
        **dict(zip(("knot_mu", "knot_sigma", "knot_lower", "knot_upper", "knot_gap"), knot, strict=True)),
        **dict(zip(("sd_mu", "sd_sigma", "sd_power"), sd, strict=True)),
        "lkj_shape": model.joined(PARTIAL_CORR, [own.vine.shape for own in standards]),
        "odds_alpha": alpha,
        "odds_precision": precision,
        "knot_log_normaliser": KnotPrior.log_normaliser(*knot[:4]),
        "sd_log_normaliser": SdPrior.log_normaliser(*sd),
        "odds_log_normaliser": OddsPrior.log_normaliser(alpha, precision),
    }
    return {name: np.array(array, order="C") for name, array in (inputs | _structure(model)).items()}


def _odds_hyperparameters(model: Model) -> tuple[np.ndarray, np.ndarray]:
    """For `OddsPrior`. Effects are differences of independent normals, one for each class, so no class is special."""
    mixture, (share, *ratios) = model.mixture, model.joint.values()
    assert isinstance(share, Dirichlet)
    scales = np.array([prior.sigma for prior in ratios if isinstance(prior, Normal)]) * mixture.term_scale
    root = scales[:, None] * level_root(mixture.classes[0])[np.ix_(mixture.columns, mixture.columns)]
    n_later, width = mixture.odds_shape
    precision = np.kron(np.eye(n_later) - 1 / (n_later + 1), np.pad(2 * np.linalg.inv(root @ root.T), (1, 0)))
    return np.tile(np.eye(width)[0] * share.alpha, n_later), precision


def _structure(model: Model) -> Inputs:
    """Which entries of the variables each class takes, and the bounds and rotations of all classes side by side."""
    places, sizes, standards = model.places, model.sizes, [priors.standard for priors in model.classes]
    order = [np.append(means, sizes[MEAN] + knots) for means, knots in zip(places[MEAN], places[KNOT], strict=True)]
    order.append(sizes[MEAN] + sizes[KNOT] + np.arange(sizes[LOG_ODDS]))
    starts, sides = np.cumsum([0, *map(len, order)]), [spec.side for spec in model.mixture.classes]
    most = max(own.groups.limits.shape[1] for own in standards)
    limits, movers = np.zeros((0, most, 2, starts[-1] + 1)), np.zeros((0, starts[-1]))
    for start, stop, own in zip(starts, starts[1:], standards, strict=False):
        if len(own.groups.limits):
            spread = np.eye(starts[-1] + 1)[[*range(start, stop), -1]]
            repeated = own.groups.limits[:, np.arange(most) % own.groups.limits.shape[1]]
            limits, movers = (
                np.vstack([limits, repeated @ spread]),
                np.vstack([movers, own.groups.movers @ spread[:-1, :-1]]),
            )
    mixing = [own.mixing if len(own.mixing) else np.eye(side) for own, side in zip(standards, sides, strict=True)]
    return {
        "location_order": np.concatenate(order),
        "group_limits": limits,
        "group_movers": movers,
        "sd_order": np.concatenate(places[SD]),
        "pair_order": np.concatenate(places[PARTIAL_CORR]),
        "rotations": np.vstack(
            [own.vine.plan + row for own, row in zip(standards, np.cumsum([0, *sides]), strict=False)]
        ),
        "mixing": block_diag(*mixing) if any(len(own.mixing) for own in standards) else np.zeros((0, 0)),
    }


class People(Integrator):
    """The people of a `mixture` as the PyMC model's `inputs`, with the `likelihood` that it calls for these `bases`.

    With `latents`, that likelihood is conditional on censored values and on any sampled knots, which are then variables
    of the model. Without, it must integrate those out too.
    """

    def __init__(self, mixture: Mixture, bases: list[np.ndarray], likelihood: Likelihood, *, latents: bool) -> None:
        data, self.mixture, self.bases = mixture.data, mixture, bases
        values = np.array(np.nan_to_num(mixture.classes[0].standard_values()), order="C")
        ends, sides, widths = limits_of(mixture.classes[0].intervals())
        cells = np.flatnonzero(~np.isnan(ends) & latents)
        super().__init__(likelihood, values, censored=bool(len(cells)))
        self.n_scores, self.n_distances = mixture.n_exact if latents and mixture.samples_knots else 0, len(cells)
        observed, censored = data.observed, np.column_stack([cells, sides.take(cells)]).astype(int)
        named = {"weights": data.weights.astype(float), "values": values, "is_observed": observed, "cells": observed}
        named |= {
            "censored": censored,
            "widths": widths.take(cells),
            **self.packed._asdict(),
            "key": np.array([self.key]),
        }
        named = first_people(named, 1) if isinstance(likelihood, Surrogate) else named
        self.inputs: Inputs = {name: np.require(array, requirements=["C", "W"]) for name, array in named.items()}

    def draw(self, location: np.ndarray, chol: np.ndarray, scores: Any, rng: np.random.Generator) -> np.ndarray:
        """One (person, occasion, outcome) data set as it would be recorded, in standard units, given any `scores`."""
        parameters = self.mixture.parameters(self.bases, location[None], chol[None])
        values = new_people(self.mixture, parameters, data := self.mixture.data, rng, scores)[0]
        return self.mixture.classes[0].standard_values(replace(data, values=values))


def first_people(inputs: Inputs, count: int) -> Inputs:
    """`People.inputs` with so many people of weight 1, none censored. Nobody leaves the prior. A surrogate has one."""
    cut = {name: inputs[name][:count] for name in ("values", "is_observed", "cells")}
    return inputs | cut | {"weights": np.ones(count), **{name: inputs[name][:0] for name in ("censored", "widths")}}
