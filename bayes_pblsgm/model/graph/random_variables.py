"""The distributions and transforms that PyMC lacks: each one's density, draws and unconstrained scale.

A prior's last parameter is the log of its normalising constant. It comes as data, from `log_normaliser`, since no
gradient needs it and it would take long to compile.
"""

from typing import Any, ClassVar

import numpy as np
import pytensor.tensor as pt
from pymc.distributions.distribution import Continuous
from pymc.distributions.transforms import Transform
from pytensor.tensor.random.op import RandomVariable
from scipy.special import gammaln, log_ndtr, logsumexp

from bayes_pblsgm.kernel.integrals.distances import BEND
from bayes_pblsgm.kernel.integrator import Integrator
from bayes_pblsgm.model.graph.ops import Integrate
from bayes_pblsgm.model.priors.region import Region, floors, place, truncated_normal

_LOG_ROOT_2PI = np.log(2 * np.pi) / 2


class Softplus(Transform):
    """A positive value is ``bend * softplus(x)``: like exp(x) below the `bend`, and linear above.

    On the log scale, a value that may be zero has a long tail on one side and a wall on the other, which slows NUTS.
    """

    name = "softplus"

    def __init__(self, bend: float) -> None:
        self.bend = bend

    def forward(self, value: Any, *inputs: Any, xp: Any = pt) -> Any:
        return value / self.bend + xp.log(-xp.expm1(-value / self.bend))

    def backward(self, value: Any, *inputs: Any) -> Any:
        return self.bend * pt.softplus(value)

    def log_jac_det(self, value: Any, *inputs: Any) -> Any:
        return np.log(self.bend) - pt.softplus(-value)


class _InRegion(Transform):
    """Each value's logit between its floor and its upper bound. See `region.place`."""

    name = "interval"

    def forward(self, value: Any, *inputs: Any) -> Any:
        lower, upper, gaps = inputs[-4:-1]
        return pt.log(value - floors(value, lower, gaps, pt)) - pt.log(upper - value)

    def backward(self, value: Any, *inputs: Any) -> Any:
        return place(pt.sigmoid(value), *inputs[-4:-1], pt)[0]  # type: ignore[call-arg]

    def log_jac_det(self, value: Any, *inputs: Any) -> Any:
        room = place(pt.sigmoid(value), *inputs[-4:-1], pt)[1]  # type: ignore[call-arg]
        return (pt.log(room) - pt.softplus(value) - pt.softplus(-value)).sum(axis=-1)


class _Distribution(Continuous):
    """One that takes its parameters by position, and has a `transform` of its own."""

    transform: ClassVar[Transform | None] = None

    def __new__(cls, *args: Any, **kwargs: Any) -> Any:
        return super().__new__(cls, *args, default_transform=cls.transform, **kwargs)

    @classmethod
    def dist(cls, *parameters: Any, **kwargs: Any) -> Any:
        return super().dist(list(parameters), **kwargs)


class _KnotRV(RandomVariable):
    name, signature, dtype = "bounded_normal", "(k),(k),(k),(k),(k),(k)->(k)", "float64"

    @classmethod
    def rng_fn(cls, rng: np.random.Generator, *parameters: Any) -> np.ndarray:
        (mu, sigma, *limits), size = map(np.ravel, parameters[:5]), parameters[-1] or ()
        return Region(*limits).draw(mu, sigma, int(np.prod(size)), rng).reshape(*size, len(mu))


class KnotPrior(_Distribution):
    """Of widths and mean knots: normals (mu, sigma) held to a `Region` (lower, upper, gaps).

    Its normalising constant allows for the bounds, but not for the order of an outcome's knots.
    """

    rv_op, transform = _KnotRV(), _InRegion()

    @staticmethod
    def log_normaliser(mu: np.ndarray, sigma: np.ndarray, lower: np.ndarray, upper: np.ndarray) -> np.ndarray:
        ends = np.where(lower > mu, -1, 1) * (np.array([upper, lower]) - mu) / sigma  # In the tail that has digits.
        mass = logsumexp(log_ndtr(ends), axis=0, b=[[1], [-1]], return_sign=True)[0] if len(mu) else 0.0
        return np.log(sigma) + _LOG_ROOT_2PI + mass

    @staticmethod
    def support_point(rv: Any, size: Any, mu: Any, sigma: Any, lower: Any, upper: Any, gaps: Any, _: Any) -> Any:
        return place(pt.full_like(mu, 0.4), lower, upper, gaps, pt)[0]

    @staticmethod
    def logp(value: Any, mu: Any, sigma: Any, lower: Any, upper: Any, gaps: Any, log_normaliser: Any) -> Any:
        rounding = 1e-12
        inside = pt.ge(value + rounding, floors(value, lower, gaps, pt)) & pt.le(value - rounding, upper)
        return pt.switch(inside, -0.5 * ((value - mu) / sigma) ** 2 - log_normaliser, -np.inf).sum(axis=-1)


class _SdRV(RandomVariable):
    name, signature, dtype = "sd_prior", "(),(),(),()->()", "float64"

    @classmethod
    def rng_fn(cls, rng: np.random.Generator, *parameters: Any) -> np.ndarray:
        mu, sigma, power, _, size = parameters
        normal = truncated_normal(mu, sigma, 0, np.inf, rng.random(size or np.shape(mu)))
        return np.where(power > 0, sigma * np.sqrt(rng.chisquare(power + 1, normal.shape)), normal)


class SdPrior(_Distribution):
    """Of the SDs: a normal (mu, sigma) cut off at zero, times a power of the SD.

    A power of 0 leaves the truncated normal. Any other needs a mu of 0: chi with power + 1 degrees of freedom.
    """

    rv_op, transform = _SdRV(), Softplus(0.04)

    @staticmethod
    def log_normaliser(mu: np.ndarray, sigma: np.ndarray, power: np.ndarray) -> np.ndarray:
        log_moment = power * np.log(sigma * np.sqrt(2)) + gammaln((power + 1) / 2) - gammaln(0.5)  # Of a half normal.
        return np.log(sigma) + _LOG_ROOT_2PI + log_ndtr(mu / sigma) + log_moment

    @staticmethod
    def support_point(rv: Any, size: Any, mu: Any, sigma: Any, *rest: Any) -> Any:
        return pt.maximum(mu, sigma)

    @staticmethod
    def logp(value: Any, mu: Any, sigma: Any, power: Any, log_normaliser: Any) -> Any:
        density = power * pt.log(pt.where(power > 0, value, 1.0)) - 0.5 * ((value - mu) / sigma) ** 2
        return pt.switch(value < 0, -np.inf, density - log_normaliser)


class _OddsRV(RandomVariable):
    name, signature, dtype = "log_odds_prior", "(k),(k,k),(j)->(k)", "float64"

    @classmethod
    def rng_fn(cls, rng: np.random.Generator, *parameters: Any) -> np.ndarray:
        alpha, precision, size = np.ravel(parameters[0]), parameters[1], parameters[-1] or ()
        of_shares, odds = alpha > 0, np.empty((*size, len(alpha)))
        logs = np.log(rng.gamma(alpha.max(initial=1e-9), size=(*size, of_shares.sum() + 1)).clip(1e-300))
        root = np.linalg.cholesky(np.reshape(precision, (len(alpha),) * 2)[np.ix_(~of_shares, ~of_shares)])
        odds[..., of_shares] = logs[..., 1:] - logs[..., :1]
        odds[..., ~of_shares] = rng.standard_normal((*size, len(root))) @ np.linalg.inv(root)
        return odds


class OddsPrior(_Distribution):
    """Of the classes' log odds against the first class, and of the predictors' effects on those.

    The log odds, where `alpha` is positive, are those of shares with a symmetric Dirichlet prior of that concentration.
    The effects, where it is 0, are normal around 0 with this `precision`. The normalising constant has one entry.
    """

    rv_op = _OddsRV()

    @staticmethod
    def log_normaliser(alpha: np.ndarray, precision: np.ndarray) -> np.ndarray:
        concentration, n_classes = alpha.max(initial=1e-9), np.count_nonzero(alpha) + 1
        of_effects = np.linalg.slogdet(precision[np.ix_(alpha == 0, alpha == 0)] / (2 * np.pi))[1]
        return np.array([n_classes * gammaln(concentration) - gammaln(n_classes * concentration) - of_effects / 2])

    @staticmethod
    def support_point(rv: Any, size: Any, alpha: Any, *rest: Any) -> Any:
        return pt.zeros_like(alpha)

    @staticmethod
    def logp(value: Any, alpha: Any, precision: Any, log_normaliser: Any) -> Any:
        of_shares = alpha > 0
        log_first = -pt.log1p(pt.where(of_shares, pt.exp(pt.where(of_shares, value, 0.0)), 0.0).sum(-1, keepdims=True))
        # Each later class's log share, and its part of the first one's.
        shares = alpha * (value + log_first * (1 + 1 / pt.maximum(of_shares.sum(-1, keepdims=True), 1)))
        effects = value * (precision * value[..., None, :]).sum(axis=-1)
        return (shares - 0.5 * effects).sum(axis=-1) - log_normaliser[..., 0]


class _DistanceRV(RandomVariable):
    name, signature, dtype = "beyond", "->()", "float64"

    @classmethod
    def rng_fn(cls, rng: np.random.Generator, *parameters: Any) -> np.ndarray:
        return np.ones(parameters[-1] or ())


class Distance(_Distribution):
    """How far a censored or ordinal value lies from its limit: see `kernel.integrals.distances`.

    It is flat, since `Growth` holds its density. Unlike `pm.HalfFlat` it lets PyMC draw from the prior, where nothing
    depends on it.
    """

    rv_op, transform = _DistanceRV(), Softplus(BEND)

    @staticmethod
    def support_point(rv: Any, size: Any) -> Any:
        return pt.full(size, 0.1)

    @staticmethod
    def logp(value: Any) -> Any:
        return pt.switch(value < 0, -np.inf, pt.zeros_like(value))


class _GrowthRV(RandomVariable):
    name, dtype = "growth", "float64"
    signature = "(l),(p,p),(n,e),(d),(n),(n,j,k),(n,j,k),(d,two),(d),(rows,five),(integers),(reals),(one)->(n,j,k)"

    @classmethod
    def rng_fn(cls, rng: np.random.Generator, *parameters: Any) -> np.ndarray:
        location, chol, scores, _, _, observed, *_, key, size = parameters
        if size:
            raise NotImplementedError("The growth distribution draws one data set at a time.")
        return np.where(observed, Integrator.living[int(key[0])].draw(location, chol, scores, rng), 0.0)


class Growth(_Distribution):
    """(person, occasion, outcome) standardised values, 0 where unobserved, with one weighted log density a person.

    Its parameters are those of `Integrate`, but for the values, and with people's weights after the distances.
    """

    rv_op = _GrowthRV()

    @staticmethod
    def support_point(rv: Any, size: Any, *parameters: Any) -> Any:
        return pt.zeros_like(parameters[5], dtype="float64")

    @staticmethod
    def logp(value: Any, *parameters: Any) -> Any:
        return (
            Integrate().make_node(np.zeros((0, 0)), *parameters[:4], value, *parameters[5:]).outputs[0] * parameters[4]
        )
