"""The PyMC distribution of everybody's outcomes, with the Gaussian growth factors integrated out."""

from typing import Any

import numpy as np
import pytensor.tensor as pt
from pymc.distributions.distribution import Continuous
from pytensor.tensor.random.op import RandomVariable

from bayes_pblsgm.likelihood.blocks import Blocks
from bayes_pblsgm.likelihood.generate import draw_values
from bayes_pblsgm.likelihood.ops import LogDensity


class _GrowthRV(RandomVariable):
    name = "growth"
    # observed mask, location, chol, scores, then the fields of `Blocks`
    signature = "(n,j,k),(l),(p,p),(n,e),(k,a),(c,l),(k),(b,w),(f),(b,t,w),(s,k,w),(s,w),(s,w),(m,k)->(n,j,k)"
    dtype = "float64"
    _print_name = ("Growth", "\\operatorname{Growth}")

    @classmethod
    def rng_fn(cls, rng: np.random.Generator, *parameters: Any) -> np.ndarray:
        observed, location, chol, scores, *blocks, size = parameters
        if size:
            raise NotImplementedError("The growth distribution draws one data set at a time.")
        return draw_values(location, chol, scores, Blocks(*blocks), observed.shape, rng) * observed


class Growth(Continuous):
    """(person, occasion, outcome) standardised values, 0 where unobserved. Has one log density a person."""

    rv_op = _GrowthRV()

    @classmethod
    def dist(cls, observed: Any, location: Any, chol: Any, scores: Any, blocks: Any, **kwargs: Any) -> Any:
        return super().dist([observed, location, chol, scores, *blocks], **kwargs)

    @staticmethod
    def support_point(rv: Any, size: Any, observed: Any, *parameters: Any) -> Any:
        return pt.zeros_like(observed, dtype="float64")

    @staticmethod
    def logp(value: Any, observed: Any, location: Any, chol: Any, scores: Any, *blocks: Any) -> Any:
        return LogDensity().make_node(np.zeros((0, 0)), location, chol, scores, value, *blocks).outputs[0]
