"""The PyMC distribution of widths and mean knots, where an outcome has several knots: normals held to a `Region`."""

from typing import Any

import numpy as np
import pytensor.tensor as pt
from pymc.distributions.distribution import Continuous
from pymc.distributions.transforms import Transform
from pytensor.tensor import TensorVariable
from pytensor.tensor.random.op import RandomVariable

from bayes_pblsgm.model.region import Region

_MOST_IN_ORDER = 3


def _floors(values: TensorVariable, lower: TensorVariable, gaps: TensorVariable) -> TensorVariable:
    return pt.maximum(lower, pt.concatenate([values[..., :1], values[..., :-1]], axis=-1) + gaps)


def _place(shares: TensorVariable, lower: TensorVariable, upper: TensorVariable, gaps: TensorVariable) -> Any:
    """`Region.place`, and the floors."""
    floors = lower
    for _ in range(_MOST_IN_ORDER - 1):
        floors = _floors(floors + (upper - floors) * shares, lower, gaps)
    return floors + (upper - floors) * shares, floors


class _InOrder(Transform):
    name = "in_order"

    def forward(self, value: Any, *inputs: Any) -> Any:
        lower, upper, gaps = inputs[-3:]
        return pt.log(value - _floors(value, lower, gaps)) - pt.log(upper - value)

    def backward(self, value: Any, *inputs: Any) -> Any:
        return _place(pt.sigmoid(value), *inputs[-3:])[0]

    def log_jac_det(self, value: Any, *inputs: Any) -> Any:
        room = inputs[-2] - _place(pt.sigmoid(value), *inputs[-3:])[1]
        return (pt.log(room) - pt.softplus(value) - pt.softplus(-value)).sum(axis=-1)


class _OrderedNormalRV(RandomVariable):
    name = "ordered_normal"
    signature = "(k),(k),(k),(k),(k)->(k)"
    dtype = "float64"
    _print_name = ("OrderedNormal", "\\operatorname{OrderedNormal}")

    @classmethod
    def rng_fn(cls, rng: np.random.Generator, *parameters: Any) -> np.ndarray:
        mu, sigma, *limits = (np.ravel(part) for part in parameters[:-1])
        size = parameters[-1] or ()
        return Region(*limits).draw(mu, sigma, int(np.prod(size)), rng).reshape(*size, len(mu))


class OrderedNormal(Continuous):
    """Its density lacks the constant, which no parameter moves."""

    rv_op = _OrderedNormalRV()

    def __new__(cls, *args: Any, **kwargs: Any) -> Any:
        return super().__new__(cls, *args, default_transform=_InOrder(), **kwargs)

    @classmethod
    def dist(cls, mu: Any, sigma: Any, lower: Any, upper: Any, gaps: Any, **kwargs: Any) -> TensorVariable:
        return super().dist([mu, sigma, lower, upper, gaps], **kwargs)

    @staticmethod
    def support_point(rv: TensorVariable, size: TensorVariable, mu: TensorVariable, sigma: Any, *limits: Any) -> Any:
        return _place(pt.full_like(mu, 0.4), *limits)[0]

    @staticmethod
    def logp(value: TensorVariable, mu: Any, sigma: Any, lower: Any, upper: Any, gaps: Any) -> Any:
        rounding = 1e-12
        inside = pt.ge(value + rounding, _floors(value, lower, gaps)) & pt.le(value - rounding, upper)
        return pt.switch(inside, -0.5 * ((value - mu) / sigma) ** 2, -np.inf).sum(axis=-1)
