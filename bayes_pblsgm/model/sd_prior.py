"""The PyMC distribution of the SDs: a normal cut off at zero, times a power of the SD.

A power of 0 leaves the truncated normal. With a mean of 0, it is a chi distribution with power + 1 degrees of freedom.
"""

from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt


def sd_prior(name: str, mu: Any, sigma: Any, power: Any, **kwargs: Any) -> Any:
    return pm.CustomDist(name, mu, sigma, power, dist=_draw, logp=_logp, support_point=_support_point, **kwargs)


def _draw(mu: Any, sigma: Any, power: Any, size: Any) -> Any:
    chi = sigma * pt.sqrt(pm.ChiSquared.dist(power + 1, size=size))
    return pt.where(power > 0, chi, pm.TruncatedNormal.dist(mu, sigma, lower=0, size=size))


def _logp(value: Any, mu: Any, sigma: Any, power: Any) -> Any:
    log_moment = power / 2 * np.log(2) + pt.gammaln((power + 1) / 2) - np.log(np.pi) / 2  # Of a half normal.
    ratio = pt.where(power > 0, value / sigma, 1.0)
    return pm.logp(pm.TruncatedNormal.dist(mu, sigma, lower=0), value) + power * pt.log(ratio) - log_moment


def _support_point(rv: Any, size: Any, mu: Any, sigma: Any, power: Any) -> Any:
    return pt.maximum(mu, sigma)
