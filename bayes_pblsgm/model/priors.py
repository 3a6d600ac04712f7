"""Default priors scaled to the data, the user's overrides, and both in standard units."""

import difflib
import re
from collections.abc import Iterator, Mapping
from typing import NamedTuple

import numpy as np

from bayes_pblsgm.curves.base import Knot
from bayes_pblsgm.errors import InputError
from bayes_pblsgm.likelihood.blocks import SHAPE
from bayes_pblsgm.model.distributions import LKJ, HalfNormal, Normal, Prior, Uniform
from bayes_pblsgm.model.location import Location, basis, locations
from bayes_pblsgm.model.spec import Spec
from bayes_pblsgm.model.vine import Vine, make_vine

FACTOR_ETA = 2.0
KNOT_SD_SCALE = 0.5  # In standard deviations of the times.
_FLAT = 1e4  # A truncated normal this wide is uniform to eight digits, and keeps one graph for both.


class StandardPriors(NamedTuple):
    """All priors as arrays in standard units. `mean` has (mu, sigma) rows, `knot` (mu, sigma, lower, upper)."""

    basis: np.ndarray
    mean: np.ndarray
    knot: np.ndarray
    sd: np.ndarray
    vine: Vine


def default_knot_bounds(spec: Spec, k: int) -> tuple[float, float]:
    """The middle 95% of the times, and at least two distinct times on each side, in standard units."""
    times = spec.observed_times(k)
    distinct, (low, high) = np.unique(times), np.quantile(times, [0.025, 0.975])
    lower, upper = max(low, distinct[1]), min(high, distinct[-2])
    return (lower, upper) if lower < upper else (distinct[1], distinct[-2])


class Priors(Mapping[str, Prior]):
    """Every prior of a model by name, in the user's units. Print it to see them."""

    def __init__(self, spec: Spec, overrides: Mapping[str, Prior] | None = None) -> None:
        self._spec = spec
        given = {_full_name(spec, name): prior for name, prior in (overrides or {}).items()}
        self.locations = locations(spec, given)
        means, knots = self.locations[: len(self.locations) - len(spec.knots)], self._knot_locations()
        self.sd_units = {
            f"factor_sd[{spec.label(*place, reparam=True)}]": spec.unit(*place, reparam=True) for place in spec.rows
        } | {
            f"residual_sd[{name}]": unit
            for name, unit in zip(spec.data.outcomes, spec.scaling.value_scale, strict=True)
        }

        self._priors: dict[str, Prior] = {item.name: Normal(item.offset, item.breadth * item.unit) for item in means}
        for k, item in knots.items():
            lower, upper = (item.offset + item.unit * bound for bound in default_knot_bounds(spec, k))
            self._priors[item.name] = Uniform(lower, upper)
        knot_sds = {f"factor_sd[{spec.label(k, SHAPE)}]" for k in spec.varying_knots}
        for name, unit in self.sd_units.items():
            self._priors[name] = HalfNormal(unit * (KNOT_SD_SCALE if name in knot_sds else 1))
        self._priors["factor_corr"] = LKJ(FACTOR_ETA)
        if len(knot_sds) > 1:  # Up to four knots, each correlation has the same Beta(2, 2) marginal.
            self._priors["knot_corr"] = LKJ(max(3 - len(knot_sds) / 2, 1))
        if len(spec.curves) > 1:
            self._priors["residual_corr"] = LKJ(1)

        for name, prior in given.items():
            self._priors[name] = self._checked(name, prior)
        self.chosen = frozenset(given)

    def __getitem__(self, name: str) -> Prior:
        return self._priors[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self._priors)

    def __len__(self) -> int:
        return len(self._priors)

    def __repr__(self) -> str:
        width = max(map(len, self))
        lines = (f"{name:<{width}}  {self[name]}{'  (yours)' * (name in self.chosen)}" for name in self)
        return "\n".join(lines)

    def _knot_locations(self) -> dict[int, Location]:
        knots = self._spec.knots
        return dict(zip(knots, self.locations[len(self.locations) - len(knots) :], strict=True))

    def _checked(self, name: str, prior: Prior) -> Prior:
        if name not in self._priors:
            close = difflib.get_close_matches(name, list(self), n=1)
            hint = f" Did you mean {close[0]!r}?" if close else ""
            raise InputError(f"This model has no prior named {name!r}.{hint} Its priors are: {'; '.join(self)}.")
        default = self._priors[name]
        allowed = (type(default), Normal) if isinstance(default, Uniform | HalfNormal) else (type(default),)
        if not isinstance(prior, allowed):
            families = " or ".join(f"bayes_pblsgm.{family.__name__}" for family in allowed)
            raise InputError(f"The prior for {name} must be a {families}, not {prior!r}.")
        for k, item in self._knot_locations().items():
            if item.name == name and isinstance(prior, Normal | Uniform):
                return self._bounded_knot(k, item, prior)
        if isinstance(prior, Normal):
            lower = 0 if isinstance(default, HalfNormal) else None
            if prior.upper is not None or prior.lower not in (None, lower):
                raise InputError(f"Only a mean knot's prior takes bounds, so {name} cannot be {prior}.")
            return Normal(prior.mu, prior.sigma, lower)
        return prior

    def _bounded_knot(self, k: int, item: Location, prior: Normal | Uniform) -> Prior:
        times = item.offset + item.unit * self._spec.observed_times(k)
        first, last = times.min(), times.max()
        lower, upper = (first if prior.lower is None else prior.lower, last if prior.upper is None else prior.upper)
        low, high = lower, upper
        if isinstance(prior, Normal):
            low, high = max(low, prior.mu - 2 * prior.sigma), min(high, prior.mu + 2 * prior.sigma)
        if max(low, first) >= min(high, last):
            raise InputError(
                f"The prior {prior} puts {item.name} outside its bounds or the data, which run from {first:.6g} to "
                f"{last:.6g}. Give it on the scale time - time_origin; the origin is {self._spec.data.time_origin:g}."
            )
        return Normal(prior.mu, prior.sigma, lower, upper) if isinstance(prior, Normal) else prior

    @property
    def etas(self) -> list[float]:
        """LKJ's parameters for the factors, the knots and the residuals."""
        return [getattr(self.get(name), "eta", 1.0) for name in ("factor_corr", "knot_corr", "residual_corr")]

    def standardised(self) -> StandardPriors:
        spec = self._spec
        rows = np.array([_standardise(self[item.name], item.offset, item.unit) for item in self.locations])
        sds = np.array([_standardise(self[name], 0, unit)[:2] for name, unit in self.sd_units.items()])
        n_means, n_knots = len(rows) - len(spec.knots), len(spec.varying_knots)
        counts = spec.count(Knot.EXACT), len(spec.factors) - n_knots, spec.count(Knot.LINEARISED)
        vine = make_vine(*counts, len(spec.curves), self.etas)
        return StandardPriors(basis(self.locations), rows[:n_means, :2].T, rows[n_means:].T, sds.T, vine)


def _full_name(spec: Spec, name: str) -> str:
    """``R.knot`` is short for ``factor_mean[R.knot]``, and the space after a comma is optional."""
    if name in {spec.label(*place, reparam=True) for place in spec.means}:
        return f"factor_mean[{name}]"
    return re.sub(r",\s*", ", ", name, count=1) if name.startswith("effect[") else name


def _standardise(prior: Prior, offset: float, unit: float) -> tuple[float, float, float, float]:
    """(mu, sigma, lower, upper) of the truncated normal that `prior` is."""
    lower, upper = (getattr(prior, name, None) for name in ("lower", "upper"))
    bounds = (
        -np.inf if lower is None else (lower - offset) / unit,
        np.inf if upper is None else (upper - offset) / unit,
    )
    if isinstance(prior, Normal | HalfNormal):
        return (getattr(prior, "mu", offset) - offset) / unit, prior.sigma / unit, *bounds
    return sum(bounds) / 2, _FLAT * (bounds[1] - bounds[0]), *bounds
