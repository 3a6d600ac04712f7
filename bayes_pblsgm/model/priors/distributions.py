"""Priors as plain, printable data, in the user's units."""

import math
from dataclasses import dataclass

from bayes_pblsgm.errors import InputError


def _require(condition: bool, prior: object, rule: str) -> None:
    if not condition:
        raise InputError(f"{prior} is not a valid prior: {rule}.")


@dataclass(frozen=True)
class Normal:
    """A normal prior, for a mean, an effect or a standard deviation. Only a knot or a width takes bounds."""

    mu: float
    sigma: float
    lower: float | None = None
    upper: float | None = None

    def __post_init__(self) -> None:
        _require(math.isfinite(self.mu) and 0 < self.sigma < math.inf, self, "mu is finite, sigma positive")
        bounds = [bound for bound in (self.lower, self.upper) if bound is not None]
        _require(all(map(math.isfinite, bounds)), self, "bounds are finite")
        _require(len(bounds) < 2 or bounds[0] < bounds[1], self, "lower is below upper")

    def __str__(self) -> str:
        given = {"lower": self.lower, "upper": self.upper}
        bounds = "".join(f", {name}={value:.6g}" for name, value in given.items() if value is not None)
        return f"Normal({self.mu:.6g}, {self.sigma:.4g}{bounds})"


@dataclass(frozen=True)
class HalfNormal:
    """A prior for a standard deviation."""

    sigma: float

    def __post_init__(self) -> None:
        _require(0 < self.sigma < math.inf, self, "sigma is positive")

    def __str__(self) -> str:
        return f"HalfNormal({self.sigma:.4g})"


@dataclass(frozen=True)
class Chi:
    """A prior for a standard deviation that keeps it off zero: a half normal times the SD to the power df - 1."""

    df: float
    sigma: float

    def __post_init__(self) -> None:
        _require(1 <= self.df < math.inf and 0 < self.sigma < math.inf, self, "df is at least 1, sigma positive")

    def __str__(self) -> str:
        return f"Chi({self.df:.4g}, {self.sigma:.4g})"


@dataclass(frozen=True)
class Uniform:
    """Bounds on a mean knot, on the scale ``time - time_origin``."""

    lower: float
    upper: float

    def __post_init__(self) -> None:
        _require(-math.inf < self.lower < self.upper < math.inf, self, "bounds are finite, lower below upper")

    def __str__(self) -> str:
        return f"Uniform({self.lower:.6g}, {self.upper:.6g})"


@dataclass(frozen=True)
class LKJ:
    """A prior for a correlation matrix. 1 is uniform over the matrices; more favours weak correlations."""

    eta: float

    def __post_init__(self) -> None:
        _require(0 < self.eta < math.inf, self, "eta is positive")

    def __str__(self) -> str:
        return f"LKJ({self.eta:.4g})"


@dataclass(frozen=True)
class Dirichlet:
    """A prior for the shares of latent classes. 1 is uniform; more favours classes of like size."""

    alpha: float

    def __post_init__(self) -> None:
        _require(0 < self.alpha < math.inf, self, "alpha is positive")

    def __str__(self) -> str:
        return f"Dirichlet({self.alpha:.4g})"


type Prior = Normal | HalfNormal | Chi | Uniform | LKJ | Dirichlet
FAMILIES = {family.__name__: family for family in (Normal, HalfNormal, Chi, Uniform, LKJ, Dirichlet)}
