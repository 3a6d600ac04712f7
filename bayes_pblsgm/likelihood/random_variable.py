"""The PyMC distribution of everybody's outcomes, with the Gaussian growth factors integrated out."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pymc.distributions.distribution import Continuous
from pytensor.tensor import TensorVariable
from pytensor.tensor.random.op import RandomVariable

from bayes_pblsgm.likelihood.generate import draw_values
from bayes_pblsgm.likelihood.ops import LogDensity
from bayes_pblsgm.likelihood.packing import CONSTANT_NDIMS, unpack


def _core_dimensions() -> str:
    """Every axis of the constants is the distribution's own, so that none is taken for a batch."""
    shapes = (",".join(f"{name}_{axis}" for axis in range(ndim)) for name, ndim in CONSTANT_NDIMS.items())
    return ",".join(f"({shape})" for shape in shapes)


class _GrowthRV(RandomVariable):
    name = "growth"
    # observed mask, location, chol, scores, then the constants
    signature = f"(n,j,k),(l),(p,p),(n,e),{_core_dimensions()}->(n,j,k)"
    dtype = "float64"
    _print_name = ("Growth", "\\operatorname{Growth}")

    @classmethod
    def rng_fn(cls, rng: np.random.Generator, *parameters: Any) -> np.ndarray:
        observed, location, chol, scores, *constants, size = parameters
        if size:
            raise NotImplementedError("The growth distribution draws one data set at a time.")
        basis, program, blocks = unpack(np.require(observed, requirements=["C", "W"]), tuple(constants))
        return draw_values(basis @ location, chol, scores, program, blocks, observed.shape, rng) * observed


class Growth(Continuous):
    """(person, occasion, outcome) standardised values, 0 where unobserved. Has one log density a person."""

    rv_op = _GrowthRV()

    @classmethod
    def dist(
        cls,
        observed: TensorVariable,
        location: TensorVariable,
        chol: TensorVariable,
        scores: TensorVariable,
        constants: Sequence[TensorVariable],
        **kwargs: Any,
    ) -> TensorVariable:
        return super().dist([observed, location, chol, scores, *constants], **kwargs)

    @staticmethod
    def support_point(rv: TensorVariable, size: TensorVariable, observed: TensorVariable, *rest: TensorVariable) -> Any:
        return pt.zeros_like(observed, dtype="float64")

    @staticmethod
    def logp(value: TensorVariable, observed: TensorVariable, *parameters: TensorVariable) -> Any:
        location, chol, scores, *constants = parameters
        return LogDensity().make_node(np.zeros((0, 0)), location, chol, scores, value, observed, *constants).outputs[0]
