"""Which curves are fitted to which data, and the standard units that the model works in."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from bayes_pblsgm.curves import CurveChoice, resolve_curves
from bayes_pblsgm.curves.base import Curve, Knot
from bayes_pblsgm.data.panel import GrowthData
from bayes_pblsgm.errors import InputError
from bayes_pblsgm.likelihood.blocks import ABSENT, BEND, FAMILY, LEVEL, SHAPE, SLOPE, make_blocks
from bayes_pblsgm.likelihood.exact import STANDARD, ExactLikelihood
from bayes_pblsgm.likelihood.gaussian import GaussianLikelihood

DEFAULT_SMOOTHING = 0.05  # In standard deviations of the times.

type Likelihood = GaussianLikelihood | ExactLikelihood
type EffectChoice = Mapping[str, str | Sequence[str]]


class Parameters(NamedTuple):
    """Values of all parameters, reparameterised and in standard units, with any leading axes.

    Attributes
    ----------
    coefficients : (..., outcome, 4, 1 + term)
        Level, slope, bend and shape: the mean, then each term's effect. A knot curve's mean level is
        at the mean knot, and effects on its level are at time 0.
    chol : (..., factor + outcome, factor + outcome)
        The lower Cholesky factors of Ψ and Θ, on the diagonal. `Spec.layout` says which row is which.
    """

    coefficients: np.ndarray
    chol: np.ndarray

    def take(self, index: object) -> "Parameters":
        return Parameters(self.coefficients[index], self.chol[index])  # type: ignore[call-overload]

    def flatten(self) -> "Parameters":
        """With one leading axis."""
        coefficients, chol = self
        return Parameters(coefficients.reshape(-1, *coefficients.shape[-3:]), chol.reshape(-1, *chol.shape[-2:]))

    def thin(self, count: int) -> "Parameters":
        """At most `count` evenly spaced draws, on one leading axis."""
        flat = self.flatten()
        return flat.take(np.linspace(0, len(flat.chol) - 1, min(count, len(flat.chol))).astype(int))

    @property
    def location(self) -> np.ndarray:
        """The coefficients as the likelihood takes them when it has no other basis."""
        return self.coefficients.reshape(*self.coefficients.shape[:-3], -1)


class Scaling(NamedTuple):
    """Centres and scales by outcome, and each term's scale."""

    time_centre: np.ndarray
    time_scale: np.ndarray
    value_centre: np.ndarray
    value_scale: np.ndarray
    term_scale: np.ndarray

    def times(self, times: np.ndarray) -> np.ndarray:
        return (times - self.time_centre) / self.time_scale

    def values(self, values: np.ndarray) -> np.ndarray:
        return (values - self.value_centre) / self.value_scale


@dataclass(frozen=True, eq=False)
class Spec:
    """A model without its priors.

    Attributes
    ----------
    ramp : (outcome,)
        `knot_smoothing` in standard units.
    affected : (outcome, 4, term) bool
        Which original-frame means each term shifts.
    """

    data: GrowthData
    curves: tuple[Curve, ...]
    scaling: Scaling
    ramp: np.ndarray
    affected: np.ndarray

    @cached_property
    def means(self) -> list[tuple[int, int]]:
        """(outcome, part) of each entry of ``factor_mean``."""
        return [(k, part) for k, curve in enumerate(self.curves) for part in range(len(curve.names))]

    @cached_property
    def factors(self) -> list[tuple[int, int]]:
        """Those of `means` that vary between people."""
        return [(k, part) for k, part in self.means if part < self.curves[k].n_random]

    @cached_property
    def knots(self) -> list[int]:
        """The outcomes that have a knot."""
        return [k for k, curve in enumerate(self.curves) if curve.has_knot]

    @cached_property
    def varying_knots(self) -> list[int]:
        return [k for k in self.knots if self.curves[k].knot_varies]

    def count(self, knot: Knot) -> int:
        return sum(curve.knot is knot for curve in self.curves)

    def label(self, k: int, part: int, *, reparam: bool = False) -> str:
        curve = self.curves[k]
        return f"{self.data.outcomes[k]}.{(curve.reparam_names if reparam else curve.names)[part]}"

    def unit(self, k: int, part: int, *, reparam: bool = False) -> float:
        """One standard unit of a mean, in the user's units."""
        curve, scaling = self.curves[k], self.scaling
        power = (curve.reparam_time_powers if reparam else curve.time_powers)[part]
        return scaling.time_scale[k] ** power * (1.0 if part == SHAPE else scaling.value_scale[k])

    def offset(self, k: int, part: int) -> float:
        """The standard zero of a mean, in the user's units."""
        if part == LEVEL:
            return self.scaling.value_centre[k]
        return self.scaling.time_centre[k] if part == SHAPE and self.curves[k].has_knot else 0.0

    @cached_property
    def origin(self) -> np.ndarray:
        """(outcome,) the user's time origin in standard units."""
        return self.scaling.times(np.zeros(len(self.curves)))

    @cached_property
    def rows(self) -> list[tuple[int, int]]:
        """`factors` in the order of the Cholesky factor.

        Exact knots come first, so that the rest can be conditioned on them. A level follows its
        slope and bend, so that moving it in time keeps the factor triangular.
        """
        knots = {kind: [(k, SHAPE) for k in self.knots if self.curves[k].knot is kind] for kind in Knot}
        parts = [(k, part) for k in range(len(self.curves)) for part in (SLOPE, BEND, LEVEL)]
        return knots[Knot.EXACT] + [item for item in parts if item in self.factors] + knots[Knot.LINEARISED]

    @cached_property
    def layout(self) -> np.ndarray:
        """See `Blocks.layout`."""
        layout = np.full((len(self.curves), 5), ABSENT)
        layout[:, FAMILY] = [curve.family for curve in self.curves]
        for row, item in enumerate(self.rows):
            layout[item] = row
        return layout

    @property
    def widths(self) -> np.ndarray:
        """`ramp` for the linearised knots, and 0 for other curves."""
        return self.ramp * [curve.knot is Knot.LINEARISED for curve in self.curves]

    @property
    def n_parameters(self) -> int:
        n_factors, n_outcomes = len(self.factors), len(self.curves)
        covariances = (n_factors * (n_factors + 1) + n_outcomes * (n_outcomes + 1)) // 2
        return len(self.means) + int(self.affected.sum()) + covariances

    def observed_times(self, k: int) -> np.ndarray:
        """All of an outcome's measurement times, in standard units."""
        times = self.data.times[:, :, k]
        return (times[~np.isnan(times)] - self.scaling.time_centre[k]) / self.scaling.time_scale[k]

    def design(self, data: GrowthData | None = None) -> np.ndarray:
        """(person, term) standardised covariates of `data`, centred as in the fitted data."""
        data = data or self.data
        pairs = zip(self.data.covariates, data.covariates, strict=True)
        columns = [fitted.columns(covariate.values) for fitted, covariate in pairs]
        return np.hstack([np.empty((data.n_people, 0)), *columns]) / self.scaling.term_scale

    def likelihood(
        self, basis: np.ndarray | None = None, *, data: GrowthData | None = None, nodes: int | None = STANDARD
    ) -> Likelihood:
        """The likelihood in standard units. With no `nodes`, it is conditional on any exact knots."""
        data = data or self.data
        if basis is None:
            basis = np.eye(len(self.curves) * 4 * (1 + len(self.data.terms)))
        pack = partial(make_blocks, layout=self.layout, basis=basis, ramp=self.widths)
        times, values, design = (self.scaling.times(data.times), self.scaling.values(data.values), self.design(data))
        if nodes and self.count(Knot.EXACT):
            return ExactLikelihood(pack, times, values, design, nodes)
        return GaussianLikelihood(pack(times, design), values)

    @cached_property
    def log_jacobian(self) -> np.ndarray:
        """(person,) what takes a log density in standard units to the user's."""
        return -self.data.observed.sum(axis=1) @ np.log(self.scaling.value_scale)

    def unsmoothed(self) -> "Spec":
        """With the article's own formula for a linearised knot."""
        return replace(self, ramp=np.zeros_like(self.ramp))

    def linearised(self) -> "Spec":
        """With each exact knot linearised."""
        names = ["random_knot" if curve.knot is Knot.EXACT else curve.name for curve in self.curves]
        return replace(self, curves=resolve_curves(names, self.data.outcomes))


def make_spec(
    data: GrowthData, choice: CurveChoice, knot_smoothing: float | None, effects: EffectChoice | None
) -> Spec:
    curves = resolve_curves(choice, data.outcomes)
    _check_identified(data, curves)
    term_scale = [1.0 if item.levels else item.values.std() for item in data.covariates for _ in item.terms]
    times, values, axes = data.times, data.values, (0, 1)
    centres_and_scales = (statistic(x, axes) for x in (times, values) for statistic in (np.nanmean, np.nanstd))
    time_centre, time_scale, value_centre, value_scale = centres_and_scales
    scaling = Scaling(time_centre, time_scale, value_centre, value_scale, np.array(term_scale))
    if knot_smoothing is None:
        ramp = np.full(len(curves), DEFAULT_SMOOTHING)
    elif 0 <= knot_smoothing < np.inf:
        ramp = knot_smoothing / time_scale
    else:
        raise InputError(f"knot_smoothing is a width in units of time, so it cannot be {knot_smoothing}.")
    return Spec(data, curves, scaling, ramp, _affected(data, curves, effects or {}))


def _check_identified(data: GrowthData, curves: Sequence[Curve]) -> None:
    for k, (outcome, curve) in enumerate(zip(data.outcomes, curves, strict=True)):
        observed = data.observed[:, :, k]
        distinct, needed = len(np.unique(data.times[:, :, k][observed])), len(curve.names) + 1
        if distinct < needed:
            advice = f"Try the curve {curve.simpler!r}." if curve.simpler and distinct > 2 else "Add occasions."
            raise InputError(
                f"{outcome} has too few distinct times to identify the curve {curve.name!r}: "
                f"{distinct}, where it needs {needed}. {advice}"
            )
        repeated = int((observed.sum(axis=1) > 1).sum())
        if repeated < 3:
            raise InputError(
                f"Only {repeated} people have more than one value of {outcome}, so growth cannot be told from "
                "differences between people. Check that the id column names people, not rows."
            )


def _affected(data: GrowthData, curves: Sequence[Curve], effects: EffectChoice) -> np.ndarray:
    # A Jenss-Bayley rate is common to everybody, and no growth factor.
    targets = {
        f"{outcome}.{name}": (k, part)
        for k, (outcome, curve) in enumerate(zip(data.outcomes, curves, strict=True))
        for part, name in enumerate(curve.names)
        if name != "rate"
    }
    known = [covariate.name for covariate in data.covariates]
    for name in effects:
        if name not in known:
            raise InputError(f"The effects name {name!r}, which is not among the covariates {known}.")
    affected = np.zeros((len(curves), 4, len(data.terms)), dtype=bool)
    for covariate in data.covariates:
        wanted = effects.get(covariate.name, list(targets))
        columns = [data.terms.index(term) for term in covariate.terms]
        for name in [wanted] if isinstance(wanted, str) else wanted:
            matches = [place for label, place in targets.items() if name in (label, *label.rsplit(".", 1))]
            if not matches:
                raise InputError(
                    f"{covariate.name} cannot affect {name!r}. Choose from {', '.join(targets)}, "
                    "or name an outcome or a factor alone."
                )
            for k, part in matches:
                affected[k, part, columns] = True
    return affected
