"""The PyMC distribution of everybody's outcomes, with the Gaussian growth factors integrated out."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pymc.distributions.continuous import PositiveContinuous
from pymc.distributions.distribution import Continuous
from pytensor.tensor import TensorVariable
from pytensor.tensor.random.op import RandomVariable

from bayes_pblsgm.likelihood.generate import draw_values
from bayes_pblsgm.likelihood.ops import LogDensity, LogDensityByValue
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


class _CensoredGrowthRV(_GrowthRV):
    name = "censored_growth"
    signature = f"(n,j,k),(two,k),{_GrowthRV.signature}"

    @classmethod
    def rng_fn(cls, rng: np.random.Generator, *parameters: Any) -> np.ndarray:
        _, limits, observed, *rest = parameters
        return super().rng_fn(rng, observed, *rest).clip(*limits) * observed


class _BeyondRV(RandomVariable):
    name = "beyond"
    signature = "->()"
    dtype = "float64"
    _print_name = ("Beyond", "\\operatorname{Beyond}")

    @classmethod
    def rng_fn(cls, rng: np.random.Generator, *parameters: Any) -> np.ndarray:
        return np.ones(parameters[-1] or ())


class Beyond(PositiveContinuous):
    """How far a censored value lies beyond its limit.

    It is flat, since `CensoredGrowth` holds its density. Unlike `pm.HalfFlat` it lets PyMC draw from the prior, where
    nothing depends on it.
    """

    rv_op = _BeyondRV()

    @classmethod
    def dist(cls, **kwargs: Any) -> TensorVariable:
        return super().dist([], **kwargs)

    @staticmethod
    def support_point(rv: TensorVariable, size: TensorVariable) -> Any:
        return pt.full(size, 0.1)

    @staticmethod
    def logp(value: TensorVariable) -> Any:
        return pt.switch(value < 0, -np.inf, pt.zeros_like(value))


class Growth(Continuous):
    """(person, occasion, outcome) standardised values, 0 where unobserved. Has one log density a person, times
    their weight.
    """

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
        return _log_density(LogDensity(), value, observed, *parameters)


class CensoredGrowth(Continuous):
    """`Growth`, recorded within (2, outcome) `limits`. Its density is that of the values plus what lies `beyond`."""

    rv_op = _CensoredGrowthRV()

    @classmethod
    def dist(cls, beyond: TensorVariable, limits: TensorVariable, *parameters: Any, **kwargs: Any) -> TensorVariable:
        return super().dist([beyond, limits, *parameters[:-1], *parameters[-1]], **kwargs)

    @staticmethod
    def support_point(rv: TensorVariable, size: TensorVariable, beyond: TensorVariable, *rest: TensorVariable) -> Any:
        return pt.zeros_like(beyond)

    @staticmethod
    def logp(value: TensorVariable, beyond: TensorVariable, limits: TensorVariable, *parameters: TensorVariable) -> Any:
        return _log_density(LogDensityByValue(), value + beyond, *parameters)


def _log_density(op: LogDensity, value: TensorVariable, observed: TensorVariable, *parameters: TensorVariable) -> Any:
    location, chol, scores, *constants = parameters
    return (
        op.make_node(np.zeros((0, 0)), location, chol, scores, value, observed, *constants).outputs[0] * constants[-1]
    )
