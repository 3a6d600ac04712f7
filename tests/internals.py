"""What lies behind a `GrowthModel` or a `Fit` without known groups, for tests of the parts."""

from unittest.mock import patch

import numpy as np

import bayes_pblsgm as pb
from bayes_pblsgm.inference.mcmc.sampler import Sampler
from bayes_pblsgm.inference.mcmc.target import Target
from bayes_pblsgm.inference.posterior import LogPosterior
from bayes_pblsgm.inference.search.optimum import posterior_optimum
from bayes_pblsgm.inference.settings import Starts
from bayes_pblsgm.model import likelihoods
from bayes_pblsgm.model.graph.variables import Variables
from bayes_pblsgm.results.fitted import Fitted


def stated(model):
    return model._models[""]


def plain_sampler(model, chains=1):
    """Of a `Model`."""
    return Sampler([Target(model, Starts())], None, chains, 0)


def posterior(model, nodes=6):
    return LogPosterior(stated(model), nodes, model._potentials())


def best_mode(model, nodes):
    """The objective, adapted to its mode, and that point."""
    objective, (mode, *_), _ = posterior_optimum(stated(model), nodes, Starts())
    objective.adapt(mode.x)
    return objective, mode.x


def draw_variables(model, count):
    """From the prior, by the names of those that `pymc_model` has."""
    return {name: x for name, x in Variables(stated(model)).draw(count, np.random.default_rng(0)).items() if x.size}


def draw_prior(model, count):
    """Of a model without latent classes."""
    variables = Variables(stated(model))
    return variables.parameters(variables.draw(count, np.random.default_rng(0))).classes[0]


def fit_of(record, idata=None):
    return pb.Fit(record.spec.data, {"": Fitted.alone(record)}, idata=idata)


def in_double():
    """A context in which even the coarsest quadrature is made in double precision, for tests of its algebra."""
    return patch.object(likelihoods, "STANDARD", 0)
