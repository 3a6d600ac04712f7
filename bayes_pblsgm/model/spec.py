"""Which curves are fitted to which data, and the standard units that the model works in."""

import math
from collections.abc import Collection, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy.special import ndtr, ndtri

from bayes_pblsgm.curves import find_curve
from bayes_pblsgm.curves.base import Curve
from bayes_pblsgm.curves.parameters import Variation
from bayes_pblsgm.data.panel import Covariate, GrowthData
from bayes_pblsgm.kernel.grid.bends import find_bends
from bayes_pblsgm.kernel.integrals.distances import limits_of
from bayes_pblsgm.kernel.link.segments import Link, links_of
from bayes_pblsgm.kernel.serial.structure import Serial
from bayes_pblsgm.kernel.simd.blocks import People
from bayes_pblsgm.kernel.trace.program import Program, make_program
from bayes_pblsgm.model.factors import Factor, Phase, Scaling, TurningPoint, indices, list_factors, list_turns
from bayes_pblsgm.model.options.effects import first_visits, with_first_visits
from bayes_pblsgm.model.options.links import Links
from bayes_pblsgm.model.options.regressions import Regressions
from bayes_pblsgm.model.options.serial import free_parameters, require_chain
from bayes_pblsgm.model.shifts import Shift, shifts_of

DEFAULT_SMOOTHING = 0.05  # In standard deviations of the times.
MOST_KNOTS = 3  # With more exact ones, NUTS samples them, and the choice and the checks fit a few at a time.


def evenly_spaced(length: int, count: int) -> np.ndarray:
    """At most `count` positions among `length`."""
    return np.linspace(0, length - 1, min(count, length)).astype(int)


class Parameters(NamedTuple):
    """Values of all parameters, reparameterised and in standard units, with any leading axes.

    Attributes
    ----------
    coefficients : (..., mean, 1 + term)
        Each of `Spec.means` for the average person, then each term's effect on it. A mean level is at its curve's
        anchor, and effects on it are not.
    chol : (..., factor + outcome, factor + outcome)
        The lower Cholesky factors of Ψ and Θ, on the diagonal. `Spec.rows` says which row is which.
    serial : (..., outcome, parameter)
        See `kernel.serial.layout`. With independent residuals of constant SD, its last axis is empty.
    distal : (..., response, 1 + term + factor + response)
        See `Regressions`.
    link : (..., outcome, segment * 2)
        See `kernel.link.segments`. Without links, its last axis is empty.
    cluster : (..., cluster effect, cluster effect)
        The lower Cholesky factor of the covariance of `Spec.cluster_shifts`.
    """

    coefficients: np.ndarray
    chol: np.ndarray
    serial: np.ndarray
    distal: np.ndarray
    link: np.ndarray
    cluster: np.ndarray

    def take(self, index: object) -> "Parameters":
        return Parameters(*(part[index] for part in self))  # type: ignore[call-overload]

    def flatten(self) -> "Parameters":
        """With one leading axis."""
        return Parameters(*(part.reshape(self.chol[..., 0, 0].size, *part.shape[-2:]) for part in self))

    def thin(self, count: int) -> "Parameters":
        """At most `count` evenly spaced draws, on one leading axis."""
        flat = self.flatten()
        return flat.take(evenly_spaced(len(flat.chol), count))

    @property
    def joint_chol(self) -> np.ndarray:
        """`chol` and then `cluster` on one diagonal, as the likelihood takes them."""
        if not (size := self.cluster.shape[-1]):
            return self.chol
        joint = np.pad(self.chol, [*[(0, 0)] * (self.chol.ndim - 2), (0, size), (0, size)])
        joint[..., -size:, -size:] = self.cluster
        return joint

    @property
    def location(self) -> np.ndarray:
        """All but `joint_chol`, as the likelihood takes them when it has no other basis."""
        parts = self.coefficients, self.serial, self.distal, self.link
        return np.concatenate([x.reshape(*x.shape[:-2], x.shape[-2] * x.shape[-1]) for x in parts], axis=-1)


@dataclass(frozen=True, eq=False)
class Spec:
    """The model of one latent class, or of the only one, without its priors.

    Attributes
    ----------
    ramp : (outcome,)
        `knot_smoothing` in standard units.
    affected : (mean, term) bool
        Which original-frame means each term shifts.
    filled : (person, occasion, outcome) or None
        Standardised values that stand in for the data's own, with none censored or ordinal. Searches use them.
    clustered
        The labels of the `means` that also vary between clusters, in their order.
    """

    data: GrowthData
    curves: tuple[Curve, ...]
    scaling: Scaling
    ramp: np.ndarray
    affected: np.ndarray
    serial: Serial = field(default_factory=Serial)
    regressions: Regressions = field(default_factory=Regressions)
    links: Links = field(default_factory=Links)
    filled: np.ndarray | None = None
    clustered: tuple[str, ...] = ()

    @cached_property
    def means(self) -> list[Factor]:
        """The entries of ``factor_mean``."""
        return list_factors(self.data.outcomes, self.curves, self.scaling)

    @cached_property
    def factors(self) -> list[Factor]:
        """The `means` that vary between people."""
        return [factor for factor in self.means if factor.varies]

    @cached_property
    def rows(self) -> list[Factor]:
        """`factors` in the order of the Cholesky factor."""
        return sorted(self.factors, key=lambda factor: factor.row)

    @cached_property
    def knots(self) -> list[Factor]:
        """The estimated knots. `turns` has the known ones too."""
        return [factor for factor in self.means if factor.parameter.is_knot]

    @cached_property
    def time_effects(self) -> list[Factor]:
        """The `means` that are effects of time-varying covariates, or shifts at the first visit."""
        return [factor for factor in self.means if factor.is_time_effect]

    @cached_property
    def first_visit(self) -> list[str]:
        """The outcomes that have a shift at the first visit."""
        return [factor.outcome for factor in self.means if factor.at_first_visit]

    @property
    def n_time_terms(self) -> int:
        """The number of columns of `time_design`."""
        return len(self.data.time_terms) + (len(self.curves) if self.first_visit else 0)

    @cached_property
    def bounded(self) -> list[Factor]:
        """The means that keep within a `Region`: the half widths of gradual turns, and then the knots."""
        return [factor for factor in self.means if factor.parameter.is_width] + self.knots

    @cached_property
    def turns(self) -> list[TurningPoint]:
        pairs = enumerate(zip(self.data.outcomes, self.curves, strict=True))
        return [turn for k, (outcome, curve) in pairs for turn in list_turns(outcome, k, curve, self.means_of(k))]

    @cached_property
    def phases(self) -> list[Phase]:
        by_outcome = (enumerate(pairwise(self.turns_of(k)), 2) for k in range(len(self.curves)))
        return [Phase(number, a, b) for pairs in by_outcome for number, (a, b) in pairs if a.knot or b.knot]

    @property
    def has_effects(self) -> bool:
        """Whether any covariate shifts a growth factor, which makes Ψ a residual covariance."""
        return bool(self.affected.any())

    def shifts_with(self, covariate: Covariate) -> bool:
        return bool(self.affected[:, np.isin(self.data.terms, covariate.terms)].any())

    @property
    def common(self) -> list[str]:
        """The labels of the coefficients that are the same for everybody."""
        return [factor.label for factor in self.means if factor.name in self.curves[factor.k].common]

    @property
    def varying(self) -> list[str]:
        """The labels of the `time_effects` that differ between people."""
        return [factor.label for factor in self.time_effects if factor.varies]

    @cached_property
    def varying_knots(self) -> list[Factor]:
        return [knot for knot in self.knots if knot.varies]

    @cached_property
    def exact(self) -> list[Factor]:
        return [factor for factor in self.means if factor.parameter.variation is Variation.EXACT]

    @cached_property
    def linearised(self) -> list[Factor]:
        return [factor for factor in self.means if factor.parameter.variation is Variation.LINEARISED]

    @cached_property
    def cluster_shifts(self) -> list[Shift]:
        """Those of the `clustered` means."""
        shifted = [factor for factor in self.means if factor.label in self.clustered]
        by_outcome = ((curve, self.means_of(k), self.origin[k]) for k, curve in enumerate(self.curves))
        return [x for own in by_outcome for x in shifts_of(*own, shifted, "clusters", ())] if shifted else []

    @property
    def clustered_means(self) -> np.ndarray:
        """(cluster effect,) the index of the mean that each of the `cluster_shifts` belongs to."""
        return indices([shift.factor for shift in self.cluster_shifts])

    @cached_property
    def cluster_directions(self) -> np.ndarray:
        """(mean, cluster effect) what each of the `cluster_shifts` adds, as a covariate's effects would."""
        directions = np.zeros((len(self.means), len(self.clustered)))
        for column, shift in zip(directions.T, self.cluster_shifts, strict=True):
            column[self.span(shift.factor.k)] = shift.direction
        return directions

    @cached_property
    def tangents(self) -> tuple[int, ...]:
        """The indices of the linearised knots that vary between clusters. A cluster's effect is linearised too."""
        return tuple(knot.index for knot in self.linearised if knot.label in self.clustered)

    @cached_property
    def rough_clusters(self) -> bool:
        """Whether it has clusters' effects that are not exactly normal given the data, since some knot varies."""
        shapes = [x for x in self.means if x.parameter.is_shape and (x.varies or x.label in self.clustered)]
        return bool(self.clustered and shapes)

    def with_cluster_terms(self, parameters: Parameters) -> Parameters:
        """These `parameters`, with a cluster's standard normal scores as further terms of the design.

        Their effects on the `tangents` are in further rows of the coefficients, as the `program` takes them.
        """
        directions = np.vstack([self.cluster_directions, self.cluster_directions[list(self.tangents)]])
        directions[list(self.tangents)] = 0
        effects, own = directions @ parameters.cluster, parameters.coefficients
        own = np.pad(own, [*[(0, 0)] * (own.ndim - 2), (0, len(directions) - own.shape[-2]), (0, 0)])
        return parameters._replace(coefficients=np.concatenate([own, effects], axis=-1))

    @cached_property
    def on_grid(self) -> bool:
        """Whether it has exact knots, and the fast quadrature can integrate them out."""
        return len(self.exact) <= 2 and bool(find_bends(self.curves))

    @property
    def integrates_quickly(self) -> bool:
        """Whether its exact knots are few, and of a kind that makes a search over them affordable."""
        return len(self.exact) <= MOST_KNOTS and bool(find_bends(self.curves))

    @cached_property
    def censored(self) -> bool:
        """Whether any value is at a floor or a ceiling, or is ordinal."""
        return self.filled is None and bool(self.data.inexact.any())

    def means_of(self, k: int) -> list[Factor]:
        return [factor for factor in self.means if factor.k == k]

    def growth_of(self, k: int) -> list[Factor]:
        """`means_of` without the `time_effects`."""
        return [factor for factor in self.means_of(k) if not factor.is_time_effect]

    def knots_of(self, k: int) -> list[Factor]:
        return [knot for knot in self.knots if knot.k == k]

    def turns_of(self, k: int) -> list[TurningPoint]:
        return [turn for turn in self.turns if turn.k == k]

    def turn_at(self, knot: Factor) -> TurningPoint:
        return next(turn for turn in self.turns if turn.label == knot.turn)

    def span(self, k: int) -> slice:
        """The slice of `means` that belongs to outcome k."""
        own = self.means_of(k)
        return slice(own[0].index, own[-1].index + 1)

    @cached_property
    def origin(self) -> np.ndarray:
        """(outcome,) the user's time origin in standard units."""
        return self.scaling.times(np.zeros(len(self.curves)))

    @property
    def widths(self) -> np.ndarray:
        """`ramp` for the outcomes with a linearised knot, and 0 for the others."""
        return self.ramp * np.isin(range(len(self.curves)), [factor.k for factor in self.linearised])

    def program(
        self, gradient_ramps: Sequence[float] = (), bends: Sequence[int] = (), *, distal: bool = False
    ) -> Program:
        """The curves as the likelihood takes them, and with `distal` the regressions too."""
        options = (
            tuple(self.widths.tolist()),
            bool(self.data.terms or self.clustered),
            tuple(gradient_ramps),
            tuple(bends),
            self.n_time_terms,
        )
        of_outcomes = np.array([[x.k == k for k in range(len(self.curves))] for x in self.factors], bool)
        plain = self.regressions.reparameterised(self.factors) @ of_outcomes.reshape(-1, len(self.curves))
        origins = tuple(map(tuple, np.where(plain, None, self.origin))) if distal else ()  # type: ignore[call-overload]
        return make_program(self.curves, *options, origins, self.tangents)._replace(segments=self.segments)

    @cached_property
    def segments(self) -> np.ndarray:
        """Those of the links, as the kernel takes them."""
        return self.links.segments(self.scaling)

    def links_at(self, parameters: np.ndarray) -> list[Link]:
        """Each outcome's, in standard units, at these values of `Parameters.link`."""
        return links_of(self.segments, parameters)

    def thresholds(self, parameters: np.ndarray, k: int) -> np.ndarray:
        """(..., threshold) those of the ordinal outcome k in standard units, at these values of `Parameters.link`."""
        nodes = self.links.standard_nodes(self.scaling)[k]
        return self.links_at(parameters)[k].to_latent(nodes.reshape(*[1] * (parameters.ndim - 2), -1)).latent

    @property
    def n_parameters(self) -> int:
        covariances = sum(len(own) * (len(own) + 1) // 2 for own in (self.factors, self.curves, self.clustered))
        n_serial = len(list(free_parameters(self.serial, self.data.outcomes)))
        n = len(self.regressions)
        n_distal = n * (1 + len(self.data.terms)) + int(self.regressions.enter(self.factors).sum()) + n * (n + 1) // 2
        covariances -= len(self.links.ordinal)  # Their residual SD is 1.
        return len(self.means) + int(self.affected.sum()) + covariances + n_serial + n_distal + self.links.n_parameters

    @property
    def n_coefficients(self) -> int:
        """The number of means and effects in `Parameters.location`. The serial parameters follow them."""
        return len(self.means) * (1 + len(self.data.terms))

    @property
    def distal_shape(self) -> tuple[int, int]:
        return len(self.regressions), 1 + len(self.data.terms) + len(self.factors) + len(self.regressions)

    @property
    def serial_places(self) -> slice:
        """Where the serial parameters are in `Parameters.location`."""
        return slice(self.n_coefficients, self.n_coefficients + len(self.curves) * self.serial.width)

    @property
    def link_places(self) -> slice:
        start = self.serial_places.stop + math.prod(self.distal_shape)
        return slice(start, start + len(self.curves) * self.links.width)

    @property
    def location_size(self) -> int:
        return self.link_places.stop

    @property
    def side(self) -> int:
        """The number of rows of the joint Cholesky factor of Ψ, Θ and the clusters' effects."""
        return len(self.factors) + len(self.curves) + len(self.clustered)

    @property
    def blocks(self) -> tuple[slice, slice, slice]:
        """The rows of Ψ, of Θ and of the clusters' effects in the joint Cholesky factor."""
        middle, stop = len(self.factors), len(self.factors) + len(self.curves)
        return slice(0, middle), slice(middle, stop), slice(stop, self.side)

    def parameters(self, location: np.ndarray, chol: np.ndarray) -> Parameters:
        """The inverse of `Parameters.location` and `joint_chol`."""
        parts = np.split(location, [self.n_coefficients, self.serial_places.stop, self.link_places.start], -1)
        of_means, n, leading = (len(self.means), 1 + len(self.data.terms)), len(self.curves), location.shape[:-1]
        shapes = of_means, (n, self.serial.width), self.distal_shape, (n, self.links.width)
        coefficients, serial, distal, link = (x.reshape(*leading, *y) for x, y in zip(parts, shapes, strict=True))
        own = len(self.factors) + n
        return Parameters(coefficients, chol[..., :own, :own], serial, distal, link, chol[..., own:, own:])

    def observed_times(self, k: int) -> np.ndarray:
        """All of an outcome's measurement times, in standard units."""
        times = self.data.times[:, :, k]
        return (times[~np.isnan(times)] - self.scaling.time_centre[k]) / self.scaling.time_scale[k]

    def design(self, data: GrowthData | None = None) -> np.ndarray:
        """(person, term) standardised covariates of `data`, centred as in the fitted data."""
        data = data or self.data
        pairs = zip(self.data.covariates, data.covariates, strict=True)
        columns = [fitted.columns(covariate.values) for fitted, covariate in pairs]
        return self.scaling.design(self.data.design_from(columns, data.n_people))

    @property
    def average_terms(self) -> np.ndarray:
        """(term,) the average person's row of the data's own design."""
        centre = self.scaling.term_centre
        return np.average(self.data.design, 0, self.data.weights) if centre is None else centre

    @property
    def reference(self) -> np.ndarray:
        """(term,) the standardised design at the reference levels, where the summary has its means."""
        return self.scaling.design(np.zeros(len(self.data.terms)))

    def time_design(self, data: GrowthData | None = None) -> np.ndarray:
        """(person, occasion, time term) standardised time-varying covariates of `data`, then any first visits."""
        data = data or self.data
        design = data.time_design / self.scaling.time_term_scale
        return np.concatenate([design, first_visits(data.times)], axis=2) if self.first_visit else design

    def path_design(self, path: np.ndarray) -> np.ndarray:
        """`time_design` for a (person, time, time term) `path` of the covariates, at no first visit."""
        later = np.zeros((*path.shape[:2], self.n_time_terms - path.shape[2]))
        return np.concatenate([path / self.scaling.time_term_scale, later], axis=2)

    def intervals(self, data: GrowthData | None = None) -> np.ndarray:
        """(2, person, occasion, outcome) standardised bounds of each censored or ordinal value, and NaN for others."""
        if self.filled is not None:
            return np.full((2, *self.filled.shape), np.nan)
        values, sides = self.scaling.values((data := data or self.data).values), data.censored
        bounds = np.array([np.where(sides < 0, -np.inf, values), np.where(sides > 0, np.inf, values)])
        for k in self.links.ordinal:
            ends = np.concatenate([[-np.inf], self.links.standard_nodes(self.scaling)[k], [np.inf]])
            category = np.searchsorted(data.ordinal[data.outcomes[k]].codes[:-1], data.values[..., k])
            bounds[..., k] = ends[category], ends[category + 1]
        return np.where(data.inexact, bounds, np.nan)

    def standard_values(self, data: GrowthData | None = None) -> np.ndarray:
        """(person, occasion, outcome) before any link. A censored or ordinal value is at an end of its interval."""
        if self.filled is not None:
            return self.filled
        values = self.scaling.values((data := data or self.data).values)
        return np.where(data.inexact, limits_of(self.intervals(data)).ends, values) if data.ordinal else values

    def people(self, data: GrowthData | None = None) -> People:
        """The fitted data, or other people's, in standard units."""
        if data is not None:
            require_chain(self.serial, data)
        data = data or self.data
        scaled = self.scaling.times(data.times), self.standard_values(data)
        layout, records = self.serial.lay_out(data.times), self.regressions.records(data)
        return People(*scaled, self.design(data), *layout, self.time_design(data), records)

    @cached_property
    def log_jacobian(self) -> np.ndarray:
        """(person,) log Jacobian from standard units to the user's. Censored and ordinal values add nothing to it."""
        counts = (self.data.observed & ~self.data.inexact).sum(axis=1)
        return self.regressions.log_jacobian(self.data) - counts @ np.log(self.scaling.value_scale)

    def smoothed(self) -> "Spec":
        """This model with the default knot smoothing wherever it has none, which gradients need."""
        return self if self.ramp.all() else replace(self, ramp=np.where(self.ramp > 0, self.ramp, DEFAULT_SMOOTHING))

    def unsmoothed(self) -> "Spec":
        """This model without knot smoothing: the article's own formula for a linearised knot."""
        return replace(self, ramp=np.zeros_like(self.ramp))

    def uncentred(self) -> "Spec":
        """This model with its means at the reference levels, as users state them."""
        return replace(self, scaling=self.scaling._replace(term_centre=None))

    def uncensored(self) -> "Spec":
        """This model with each censored or ordinal value somewhere in the middle of its interval, to start from."""
        lower, upper = ndtr(self.intervals().clip(-5, 5))
        inside = ndtri(lower + (upper - lower) * np.random.default_rng(0).uniform(0.2, 0.8, lower.shape))
        return replace(self, filled=np.where(np.isfinite(inside) & (lower < upper), inside, self.standard_values()))

    def without_exact_knots(self) -> "Spec":
        """This model with every exact knot linearised."""
        curves = (curve.with_knots(Variation.LINEARISED, only=Variation.EXACT) for curve in self.curves)
        return replace(self, curves=tuple(curves))

    def without_clusters(self) -> "Spec":
        return replace(self, clustered=())

    def with_curves(self, curves: Sequence[Curve]) -> "Spec":
        """This model with other `curves`. Covariates shift the means that they did, and no new one."""
        known = {factor.label: row for factor, row in zip(self.means, self.affected, strict=True)}
        means, unaffected = list_factors(self.data.outcomes, curves, self.scaling), np.zeros(len(self.data.terms), bool)
        return replace(self, curves=tuple(curves), affected=np.array([known.get(x.label, unaffected) for x in means]))

    def with_first_visit(self, outcomes: Collection[str]) -> "Spec":
        """This model with a shift at the first visit of these outcomes alone."""
        return self.with_curves(with_first_visits(self.curves, self.data.outcomes, outcomes, len(self.data.time_terms)))

    def select(self, outcomes: Sequence[str]) -> "Spec":
        """The model of these outcomes, in the same standard units."""
        if tuple(outcomes) == self.data.outcomes:
            return self
        kept = [self.data.outcomes.index(name) for name in outcomes]
        curves = [self.curves[k] for k in kept]
        return Spec(
            self.data.select(*outcomes),
            with_first_visits(curves, outcomes, self.first_visit, len(self.data.time_terms)),
            self.scaling.of_outcomes(kept),
            self.ramp[kept],
            self.affected[[factor.k in kept for factor in self.means]],
            self.serial.select(kept),
            self.regressions,
            self.links.select(kept),
            clustered=tuple(x.factor.label for x in self.cluster_shifts if x.factor.k in kept),
        )


def in_standard_units(curves: Sequence[Curve], scaling: Scaling) -> tuple[Curve, ...]:
    frames = zip(curves, scaling.times(np.zeros(len(curves))).tolist(), scaling.time_scale.tolist(), strict=True)
    return tuple(curve.placed(origin, unit) for curve, origin, unit in frames)


def simpler_curve(curve: Curve, times: int) -> str | None:
    """The richest of the curves simpler than `curve` that so many distinct times identify."""
    name = curve.simpler
    while name and find_curve(name).times_needed > times:
        name = find_curve(name).simpler
    return name
