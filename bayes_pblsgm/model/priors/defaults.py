"""Default priors scaled to the data, the user's overrides, and both in standard units."""

import difflib
import re
from collections.abc import Iterator, Mapping
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from bayes_pblsgm.errors import InputError
from bayes_pblsgm.model.factors import Factor
from bayes_pblsgm.model.options.links import HELD_TO
from bayes_pblsgm.model.priors.covariate_groups import GroupBounds, group_bounds, grouping_covariates, level_root
from bayes_pblsgm.model.priors.distributions import LKJ, Chi, HalfNormal, Normal, Prior, Uniform
from bayes_pblsgm.model.priors.location import basis, locations
from bayes_pblsgm.model.priors.region import Region, allowed_region, default_bounds
from bayes_pblsgm.model.priors.slope_frame import to_slopes
from bayes_pblsgm.model.priors.vine import Vine, make_vine
from bayes_pblsgm.model.spec import Spec

EDITION = 4  # The version of the default priors. A simulation study cannot be resumed under another.
FACTOR_CORR, GROWTH_CORR = "factor_corr", "growth_corr"  # Of the reparameterised factors, and of the `slope_frame`'s.
_FLAT = 1e4  # A truncated normal this wide is uniform to eight digits, and keeps one graph for both.


class StandardPriors(NamedTuple):
    """All priors as arrays in standard units. `mean` has (mu, sigma) rows.

    `knot` has (mu, sigma, lower, upper) rows for `Spec.bounded`, whose `region` keeps the knots in order too.
    `sd` has (mu, sigma, power) rows, as `SdPrior` takes them.
    `sd` and `vine` are in `Priors.frame`, and `mixing` leads back from it, as `rotations.cholesky` takes that.
    The location parameters have independent priors. `contrasts` takes them to `Priors.locations`, among which the
    effects of one covariate's levels are correlated.
    """

    basis: np.ndarray
    mean: np.ndarray
    knot: np.ndarray
    sd: np.ndarray
    vine: Vine
    region: Region
    mixing: np.ndarray
    contrasts: np.ndarray
    groups: GroupBounds


class Priors(Mapping[str, Prior]):
    """Every prior of a model by name, in the user's units. Print it to see them.

    Ψ's priors are on the slopes themselves, unless one is given by a name that only the reparameterised frame has.

    Attributes
    ----------
    frame : (row, row)
        The map from the rows of the Cholesky factor to the variables that have those priors, named in `row_labels`.
    """

    def __init__(self, spec: Spec, overrides: Mapping[str, Prior] | None = None) -> None:
        self.spec = spec
        frame, self._slopes = to_slopes(spec)
        given = {self.full_name(name): prior for name, prior in (overrides or {}).items()}
        self._reparameterised, self._with_slopes = _spread_defaults(spec, []), _spread_defaults(spec, self._slopes)
        spread = _choose_frame(given, self._reparameterised, self._with_slopes)
        slopes = self._slopes if GROWTH_CORR in spread else []
        self.frame = frame if slopes else np.eye(len(frame))
        self.row_labels = _row_labels(spec, slopes)
        self.locations = locations(spec, given)
        self.sd_units = {f"factor_sd[{x}]": y.reparam_unit for x, y in zip(self.row_labels, spec.rows, strict=True)}
        residual_units = zip(spec.data.outcomes, spec.scaling.value_scale, strict=True)
        self.sd_units |= {f"residual_sd[{name}]": unit for name, unit in residual_units}
        self.sd_units |= {f"cluster_sd[{shift.label}]": shift.unit for shift in spec.cluster_shifts}

        self._priors: dict[str, Prior] = {
            item.name: Normal(item.offset, item.breadth * item.unit) for item in self.locations
        }
        for factor, bounds in zip(spec.bounded, default_bounds(spec), strict=True):
            ends, scale = factor.in_user_units(bounds), factor.parameter.mean_scale * factor.unit
            self._priors[factor.mean_row] = Uniform(*ends) if factor in spec.knots else Normal(0.0, scale, *ends)
        self._priors |= {name: HalfNormal(unit) for name, unit in self.sd_units.items()} | spread
        for shift in spec.cluster_shifts:
            scale = shift.unit * shift.breadth * shift.factor.parameter.sd_scale
            self._priors[f"cluster_sd[{shift.label}]"] = HalfNormal(scale)
        self._held = {f"residual_sd[{name}]": Normal(1.0, HELD_TO, 0) for name in spec.data.ordinal}
        self._priors |= self._held
        if len(spec.varying_knots) > 1:
            self._priors["knot_corr"] = _among_knots(spec)
        if len(spec.curves) > 1:
            self._priors["residual_corr"] = LKJ(1)
        if len(spec.clustered) > 1:
            self._priors["cluster_corr"] = LKJ(2)

        for name, prior in given.items():
            self._priors[name] = self._checked(name, prior)
        self.chosen = frozenset(given)
        self._priors |= self._effects_within_bounds()
        if given and spec.phases:
            self.standard = self._standardise()  # Refuses bounds that leave the knots no room.

    def __getitem__(self, name: str) -> Prior:
        return self._priors[name]

    def takes(self, name: str) -> bool:
        """Whether this model can be given a prior of that name, in either frame."""
        name = self.full_name(name)
        of_locations = (item.name for item in locations(self.spec, [name]))
        return name in (*self, *self._reparameterised, *self._with_slopes, *of_locations)

    def __iter__(self) -> Iterator[str]:
        return iter(self._priors)

    def __len__(self) -> int:
        return len(self._priors)

    def __repr__(self) -> str:
        return print_priors(self, self.chosen)

    def full_name(self, name: str) -> str:
        """``R.knot`` is short for ``factor_mean[R.knot]``, and the space after a comma is optional."""
        if name == GROWTH_CORR and not self._slopes:  # The two frames are one.
            return FACTOR_CORR
        if name in (short := {factor.reparam_label: factor.prior_name for factor in self.spec.means}):
            return short[name]
        return (
            re.sub(r",\s*", ", ", name, count=1)
            if name.startswith(("effect[", "time_effect[", "distal_", "link_", "log_threshold"))
            else name
        )

    def _checked(self, name: str, prior: Prior) -> Prior:
        if name not in self._priors:
            close = difflib.get_close_matches(name, list(self), n=1)
            hint = f" Did you mean {close[0]!r}?" if close else ""
            raise InputError(f"This model has no prior named {name!r}.{hint} Its priors are: {'; '.join(self)}.")
        default = self._priors[name]
        if name in self._held and prior != default:
            raise InputError(f"{name} is held at 1, which sets the unit of an ordinal outcome's latent scale.")
        if any(item.mean_row == name and item.parameter.is_width for item in self.spec.bounded):
            return _bounded_width(name, prior, default)
        allowed: tuple[type, ...] = (type(default), Normal) if isinstance(default, Uniform) else (type(default),)
        if is_sd := name in self.sd_units:
            allowed = (HalfNormal, Normal, Chi)
        if not isinstance(prior, allowed):
            families = " or ".join(f"bayes_pblsgm.{family.__name__}" for family in allowed)
            raise InputError(f"The prior for {name} must be a {families}, not {prior!r}.")
        for knot in self.spec.knots:
            if knot.mean_row == name and isinstance(prior, Normal | Uniform):
                return self._bounded_knot(knot, prior)
        if isinstance(prior, Normal):
            lower = 0 if is_sd else None
            if prior.upper is not None or prior.lower not in (None, lower):
                raise InputError(f"Only a mean knot's or a width's prior takes bounds, so {name} cannot be {prior}.")
            return Normal(prior.mu, prior.sigma, lower)
        return prior

    def _bounded_knot(self, knot: Factor, prior: Normal | Uniform) -> Prior:
        times = knot.in_user_units(self.spec.observed_times(knot.k))
        first, last = times.min(), times.max()
        lower, upper = (first if prior.lower is None else prior.lower, last if prior.upper is None else prior.upper)
        low, high = lower, upper
        if isinstance(prior, Normal):
            low, high = max(low, prior.mu - 2 * prior.sigma), min(high, prior.mu + 2 * prior.sigma)
        if max(low, first) >= min(high, last):
            raise InputError(
                f"The prior {prior} puts {knot.mean_row} outside its bounds or the data, which run from {first:.6g} "
                f"to {last:.6g}. Give it on the scale time - time_origin; the origin is {self.spec.data.time_origin:g}."
            )
        return Normal(prior.mu, prior.sigma, lower, upper) if isinstance(prior, Normal) else prior

    @property
    def etas(self) -> list[float]:
        """LKJ's parameters for the factors, the knots, the residuals and the clusters' effects."""
        names = GROWTH_CORR if GROWTH_CORR in self else FACTOR_CORR, "knot_corr", "residual_corr", "cluster_corr"
        return [getattr(self.get(name), "eta", 1.0) for name in names]

    def vine(self, etas: list[float]) -> Vine:
        spec = self.spec
        counts = len(spec.exact), len(spec.factors) - len(spec.exact) - len(spec.linearised), len(spec.linearised)
        return make_vine(*counts, len(spec.curves), len(spec.clustered), etas)

    @cached_property
    def standard(self) -> StandardPriors:
        return self._standardise()

    def _standardise(self) -> StandardPriors:
        spec = self.spec
        rows = np.array([_standardise(self[item.name], item.offset, item.unit) for item in self.locations])
        sds = np.array([_standardise_sd(self[name], unit) for name, unit in self.sd_units.items()])
        n_means = len(rows) - len(spec.bounded)
        region = allowed_region(spec, rows[n_means:, 2:])
        rows[n_means:, 2:] = region.bounds.T
        vine = self.vine(self.etas)
        mixing = np.linalg.inv(self.frame) if GROWTH_CORR in self else np.zeros((0, 0))
        root = rows[:, 1:2] * self._correlation_root()
        contrasts = root / np.diag(root)
        rows[:, 0], rows[:, 1] = np.linalg.solve(contrasts, rows[:, 0]), np.diag(root)
        tables, free = (rows[:n_means, :2].T, rows[n_means:].T, sds.T), basis(self.locations) @ contrasts
        groups = group_bounds(spec, free, region)
        return StandardPriors(free, *tables, vine, region, np.array(mixing, order="C"), contrasts, groups)

    def _correlation_root(self) -> np.ndarray:
        """The Cholesky factor of the prior correlations of `locations`."""
        root, places = np.eye(len(self.locations)), [i for i, item in enumerate(self.locations) if item.effect]
        means, terms = np.reshape([item.effect for item in self.locations if item.effect], (-1, 2)).astype(int).T
        root[np.ix_(places, places)] = level_root(self.spec)[np.ix_(terms, terms)] * (means == means[:, None])
        return root

    def _effects_within_bounds(self) -> dict[str, Prior]:
        """Default priors for discrete covariates' effects on knots, narrowed to what the knots' bounds allow.

        Two knots that are uniform within the same bounds differ by an SD of their range over √6.
        """
        spec, narrowed = self.spec, dict[str, Prior]()
        for knot in (knot for knot in spec.knots if knot.mean_row in self.chosen):
            breadth = np.ptp(_standardise(self[knot.mean_row], knot.offset, knot.unit)[2:]) / np.sqrt(6)
            terms = [spec.data.terms.index(x) for item in grouping_covariates(spec, [knot]) for x in item.terms]
            for item in self.locations:
                if item.effect in [(knot.index, term) for term in terms] and item.name not in self.chosen:
                    narrowed[item.name] = Normal(0.0, float(min(item.breadth, breadth) * item.unit))
        return narrowed


def _row_labels(spec: Spec, slopes: list[Factor]) -> list[str]:
    return [factor.label if factor in slopes else factor.reparam_label for factor in spec.rows]


def _spread_defaults(spec: Spec, slopes: list[Factor]) -> dict[str, Prior]:
    """The default priors for Ψ's SDs and correlations, in the frame that has these `slopes` themselves."""
    sds = dict[str, Prior]()
    for label, factor in zip(_row_labels(spec, slopes), spec.rows, strict=True):
        scale = factor.reparam_unit * factor.parameter.sd_scale
        # Autocorrelation can pass for slopes that differ, and a smaller SD leaves its correlations more room in their
        # prior. That pull grows with the number of factors, and so must the power that offsets it.
        confounded = factor in slopes and spec.serial.gap and spec.varying_knots
        sds[f"factor_sd[{label}]"] = Chi(len(spec.factors) / 2, scale) if confounded else HalfNormal(scale)
    return sds | {GROWTH_CORR if slopes else FACTOR_CORR: LKJ(1 if spec.exact and not spec.linearised else 2)}


def _among_knots(spec: Spec) -> LKJ:
    """The knots' default LKJ. Up to four, if any is linearised, have Beta(2, 2) marginals: see reports/priors.md."""
    if spec.linearised:
        return LKJ(max(3 - len(spec.varying_knots) / 2, 1))
    return LKJ(0.75 if len(spec.exact) == 2 else 1)


def _choose_frame(
    given: dict[str, Prior], reparameterised: dict[str, Prior], with_slopes: dict[str, Prior]
) -> dict[str, Prior]:
    """The defaults for Ψ in the frame that the names of the `given` priors belong to."""
    theirs = [name for name in given if name in reparameterised and name not in with_slopes]
    ours = [name for name in given if name in with_slopes and name not in reparameterised]
    if not (theirs and ours):
        return reparameterised if theirs else with_slopes
    raise InputError(
        f"{', '.join(ours)} and {', '.join(theirs)} cannot both have a prior: the first stands on the slopes "
        "themselves, and the second on the reparameterised factors. Use one frame, as docs/priors.md describes."
    )


def print_priors(priors: Mapping[str, Prior], chosen: frozenset[str]) -> str:
    width = max(map(len, priors))
    lines = (f"{name:<{width}}  {prior}{'  (yours)' if name in chosen else ''}" for name, prior in priors.items())
    return "\n".join(lines)


def _bounded_width(name: str, prior: Prior, default: Prior) -> Prior:
    """Check the prior for a turn's width. A normal prior keeps the default bounds that it does not replace."""
    assert isinstance(default, Normal)
    if isinstance(prior, HalfNormal):
        prior = Normal(0.0, prior.sigma)
    if not isinstance(prior, Normal | Uniform) or (prior.lower or 0) < 0:
        raise InputError(f"{name} is positive, and takes a Normal, a HalfNormal or a Uniform from 0 up, not {prior!r}.")
    lower, upper = (getattr(default if getattr(prior, x) is None else prior, x) for x in ("lower", "upper"))
    return replace(prior, lower=lower, upper=upper)


def _standardise_sd(prior: Prior, unit: float) -> tuple[float, float, float]:
    if isinstance(prior, Chi):
        return 0.0, prior.sigma / unit, prior.df - 1
    return *_standardise(prior, 0, unit)[:2], 0.0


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
