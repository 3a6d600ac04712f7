"""The models whose log densities and gradients are in fixtures/densities.json, which commit 1e5f463 computed.

The calibration studies were run on those densities. While they hold, so do the studies.
"""

from pathlib import Path

import pandas as pd
import pymc as pm

import bayes_pblsgm as pb
from tests import worlds

FIXTURES = Path(__file__).parent / "fixtures"
ONE, TWO, THREE = ({"outcomes": list(names)} for names in ("A", "AB", "ABC"))
CEILING, COVARIATES, WEIGHTS = {"ceiling": {"A": 128}}, {"covariates": ["x", "g"]}, {"weights": "w", "cluster": "site"}
LINEARISED, EXACT, SERIAL = {"curves": "random_knot"}, {"curves": "exact_knot"}, {"residuals": ["ar1", "changing"]}
ORDERED, CLASSES = {"curves": "linear-linear-linear:exact"}, {"classes": 2}
SHARING = {"classes": 3, "shared": ["factor_cov", "residual_cov"], "membership": ["x", "g"]}
OWN_PRIORS = {
    "A.knot": pb.Normal(4, 1, 2, 7),
    "factor_sd[A.half_difference]": pb.Normal(1, 0.5),
    "residual_sd[B]": pb.Chi(3, 1),
    "factor_corr": pb.LKJ(3),
}

# By name: the density, the options of read_data, and those of GrowthModel. People's own variables are integrated out
# of "posterior" and "likelihood", and are coordinates of "sampled".
CASES = {
    "lines": ("posterior", TWO, {"curves": "linear"}),
    "one common factor": ("posterior", ONE, {"curves": "linear", "common": ["slope"]}),
    "linearised": ("posterior", TWO, LINEARISED),
    "other curves": ("posterior", THREE, {"curves": ["quadratic", "jenss_bayley", "fixed_knot"]}),
    "own priors": ("posterior", TWO, LINEARISED | {"priors": OWN_PRIORS}),
    "ordered knots": ("posterior", ONE, {"curves": "linear-linear-linear-linear:fixed,random,fixed"}),
    "gradual turn": ("posterior", ONE, {"curves": "linear~linear:random"}),
    "groups' knots at their bounds": ("posterior", TWO | COVARIATES, LINEARISED),
    "serial residuals": ("posterior", TWO, LINEARISED | SERIAL),
    "time effects": ("posterior", ONE | {"time_varying": ["v"]}, LINEARISED | {"varying": ["v"], "first_visit": True}),
    "weights": ("posterior", TWO | WEIGHTS, LINEARISED),
    "potential": ("posterior", TWO, LINEARISED),
    "grid, one knot": ("posterior", ONE, EXACT),
    "grid, everything": ("posterior", TWO | COVARIATES | WEIGHTS, EXACT | SERIAL),
    "grid, ordered": ("posterior", ONE, ORDERED),
    "grid, potential": ("posterior", TWO, EXACT),
    "sobol": ("posterior", THREE | WEIGHTS, EXACT),
    "scores": ("sampled", THREE, EXACT),
    "scores, smoothed gradient": ("sampled with ramps", THREE, EXACT),
    "scores, censored": ("sampled", THREE | CEILING, EXACT),
    "censored": ("sampled", TWO | CEILING, LINEARISED),
    "censored, grid": ("sampled", ONE | CEILING, EXACT),
    "classes": ("posterior", ONE, LINEARISED | CLASSES),
    "classes, sharing": ("posterior", TWO | COVARIATES | WEIGHTS, LINEARISED | SERIAL | SHARING),
    "classes, grid": ("posterior", ONE, {"classes": ["exact_knot", "linear"], "shared": "residual_cov"}),
    "classes, sobol": ("posterior", THREE, {"classes": ["exact_knot", "linear"]}),
    "classes, censored": ("sampled", ONE | CEILING, LINEARISED | CLASSES),
    "classes, censored, grid": ("sampled", ONE | CEILING, EXACT | CLASSES),
    "ml": ("likelihood", TWO | COVARIATES | WEIGHTS, LINEARISED | SERIAL),
    "ml, beyond the bounds": ("likelihood", ONE, {"curves": "linear-linear-linear:fixed"}),
    "ml, grid": ("likelihood", TWO, EXACT),
    "ml, classes": ("likelihood", ONE | COVARIATES, LINEARISED | SHARING),
    "ml, classes, grid": ("likelihood", ONE, EXACT | CLASSES),
}


def build(name):
    _, reading, options = CASES[name]
    with worlds.quietly():
        data = pb.read_data(pd.read_csv(FIXTURES / "densities.csv"), time="time", id="id", **reading)
    model = worlds.named(data, **options)
    if "potential" in name:
        with model.pymc_model:
            gap = model.pymc_variable("B.knot") - model.pymc_variable("A.knot")
            pm.Potential("gap", pm.logp(pm.Normal.dist(0.5, 0.3), gap))
    return model
