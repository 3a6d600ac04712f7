"""The PyMC model's log likelihood, in coordinates that let Ψ reach its boundary."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Self

import numpy as np

from bayes_pblsgm.inference.objective import Component, Objective
from bayes_pblsgm.inference.starts import NEW_CLUSTER_SD
from bayes_pblsgm.kernel.integrals.exact import STANDARD
from bayes_pblsgm.model.graph.compiled import template
from bayes_pblsgm.model.mixture import FACTORS, RESIDUALS, Mixture
from bayes_pblsgm.model.model import Change, Model, location_blocks
from bayes_pblsgm.model.options.links import HELD_TO
from bayes_pblsgm.model.priors.covariate_groups import group_bounds
from bayes_pblsgm.model.priors.location import basis, locations
from bayes_pblsgm.model.priors.region import Region
from bayes_pblsgm.model.spec import Spec


def _free_entries(spec: Spec) -> tuple[np.ndarray, ...]:
    """The rows and columns of the Cholesky factor's entries that are not always zero."""
    free = np.zeros((spec.side, spec.side), bool)
    for block in spec.blocks:
        free[block, block] = True
    return np.nonzero(np.tril(free))


class LogLikelihood(Objective):
    """Over each class's location parameters and the entries of its Cholesky factor.

    Constraints do not survive the optimiser's rescaling, so a steep quadratic penalty keeps the widths and knots
    within each class's `regions`. Another holds each ordinal outcome's residual SD at 1, which costs no likelihood.

    Attributes
    ----------
    estimated
        All classes' mean knots, which are among the coordinates as they stand, at the `knot_places`.
    """

    least_curvature, widest_step, width_step = 0.1, 0.05, 0.06

    def __init__(self, mixture: Mixture, regions: Sequence[Region], nodes: int = STANDARD) -> None:
        specs, self.regions = mixture.classes, list(regions)
        bases, entries = [basis(locations(spec)) for spec in specs], list(map(_free_entries, specs))
        blocks = [
            np.append(location_blocks(spec, own), np.where(rows < len(spec.factors), FACTORS, RESIDUALS))
            for spec, own, (rows, _) in zip(specs, bases, entries, strict=True)
        ]
        super().__init__(mixture, list(map(Component, specs, bases, regions, mixture.shared_places(blocks))), nodes)
        self.estimated = [knot for spec in specs for knot in spec.knots]
        self.knot_places = np.concatenate([own.places[own.knots] for own in self.components])
        self.bounds = np.hstack([own.bounds for own in self.components])
        self._groups = list(map(group_bounds, specs, bases, regions))

        # The coordinate behind each location parameter, and behind each entry of the Cholesky factor: `size` for none.
        firsts = np.cumsum([0, *(spec.side for spec in specs)])
        self._of_chol, by_class = np.full((firsts[-1], firsts[-1]), self.size), []
        for own, first, (rows, columns) in zip(self.components, firsts, entries, strict=False):
            by_class.append(own.places[: own.knots.stop])
            self._of_chol[first + rows, first + columns] = own.places[own.knots.stop :]
        self._of_location = np.concatenate([*by_class, self.odds_places])
        self._sources = np.append(self._of_location, self._of_chol)
        self._limits, self._offsets = self._constraints()
        # The entries of each ordinal outcome's row of Θ's factor, and the length at which its residual SD is 1.
        lengths = {}  # Classes may share a row, which is then held once.
        for spec, first in zip(specs, firsts, strict=False):
            for k in spec.links.ordinal:
                row = self._of_chol[first + len(spec.factors) + k]
                lengths[tuple(row[row < self.size])] = 1 / spec.scaling.value_scale[k]
        self._held = [(np.array(places), length) for places, length in lengths.items()]
        self._stiffness = 100.0 * self.data.n_observations
        self._bind()

    @classmethod
    def of(cls, model: Model, nodes: int = STANDARD) -> Self:
        """With the smoothed knot loading. Of the priors it takes only the bounds of knots and widths."""
        return cls(model.mixture.each(Spec.smoothed), [priors.standard.region for priors in model.classes], nodes)

    def _constraints(self) -> tuple[np.ndarray, np.ndarray]:
        """Those on the widths and knots, as ``limits @ x + offsets >= 0``."""
        rows, unit = [], np.eye(self.size + 1)
        for own, groups in zip(self.components, self._groups, strict=True):
            places, one = own.places[own.bounded], unit[-1]
            for i, before, lower, upper, gap in zip(places, np.roll(places, 1), *own.region, strict=True):
                rows += [unit[i] - lower * one] if np.isfinite(lower) else []
                rows += [upper * one - unit[i]] if np.isfinite(upper) else []
                rows.append(unit[i] - unit[before] - gap * one)
            slack = groups.limits[:, :, 1] - groups.limits[:, :, 0]
            rows += [*slack.reshape(-1, slack.shape[-1]) @ unit[[*own.places[: own.knots.stop], -1]]]
        table = np.reshape(rows, (-1, self.size + 1))
        return table[:, :-1].copy(), table[:, -1].copy()

    def _bind(self) -> None:
        compiled = template(self.mixture.classes[0]).likelihood
        self.people.link()
        self._function, self._data = compiled.function, compiled.arguments(self.people.inputs)

    def __call__(self, x: np.ndarray) -> tuple[float, np.ndarray]:
        value, gradient = self._function(self.unpack(x) + self._data)
        penalty, of_penalty = self.penalty(x)
        return value.item() + penalty, np.bincount(self._sources, gradient, self.size + 1)[:-1] + of_penalty

    def penalty(self, x: np.ndarray) -> tuple[float, np.ndarray]:
        outside = np.minimum(self._limits @ x + self._offsets, 0.0)
        pushed = self._stiffness * outside
        value, gradient = -0.5 * float(pushed @ outside), -pushed @ self._limits
        for places, length in self._held:
            score = ((norm := float(np.linalg.norm(x[places]))) / length - 1) / HELD_TO
            value -= 0.5 * score**2
            gradient[places] -= score / HELD_TO / length * x[places] / norm
        return value, gradient

    def unpack(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        padded = np.zeros((*x.shape[:-1], self.size + 1))
        padded[..., :-1] = x
        return padded.take(self._of_location, axis=-1), padded.take(self._of_chol, axis=-1)

    def pack(self, c: int, location: np.ndarray, chol: np.ndarray) -> np.ndarray:
        """The coordinates of class c."""
        return np.concatenate([location, chol[_free_entries(self.mixture.classes[c])]])

    def start(self, location: np.ndarray, sd: np.ndarray) -> np.ndarray:
        return self.pack(0, self.components[0].inside(location), np.diag(sd))

    def carry_over(self, other: Self, x: np.ndarray) -> np.ndarray:
        points = []
        for c, (spec, (location, chol)) in enumerate(zip(self.mixture.classes, other.by_class(x), strict=True)):
            order = [other.mixture.classes[c].means[factor.index].row for factor in spec.rows]
            order += range(len(order), min(spec.side, len(chol)))
            covariance = np.diag(np.full(spec.side, NEW_CLUSTER_SD**2))
            covariance[: len(order), : len(order)] = chol[order] @ chol[order].T
            # A zero column is a saddle, so step off the boundary.
            covariance += np.diag(0.05 * np.diag(covariance) + 1e-4)
            points.append(self.pack(c, location, np.linalg.cholesky(covariance)))
        return self.join(points, other.split(x)[1])

    def changed(self, change: Change, nodes: int) -> Self:
        return type(self)(self.mixture.each(change), self.regions, nodes)

    def alone(self, c: int) -> Self:
        return type(self)(Mixture((self.mixture.classes[c],)), [self.regions[c]], self.nodes)

    def sharpened(self, share: float) -> Self:
        """With this share of each knot's smoothing."""
        return self.changed(lambda spec: replace(spec, ramp=share * spec.ramp), STANDARD)

    def unbounded(self) -> Self:
        """Without the penalty."""
        return type(self)(self.mixture, [region.without(slice(None)) for region in self.regions])

    def clipped(self, x: np.ndarray) -> np.ndarray:
        """The point `x`, with its widths and every group's knots put back within their bounds."""
        points, odds = self.split(x)
        for own, groups, point in zip(self.components, self._groups, points, strict=True):
            point[own.bounded] = own.region.clip(point[own.bounded])
            point[: own.bounded.stop] = groups.clip(point[: own.bounded.stop])
        return self.join(points, odds)

    def room(self, x: np.ndarray) -> np.ndarray:
        """How far `x` is within each constraint."""
        return self._limits @ x + self._offsets

    def kinks(self, i: int, x: np.ndarray) -> np.ndarray:
        """The values of estimated knot i, in order, at which somebody's expected knot is on one of their visits."""
        c = [c for c, spec in enumerate(self.mixture.classes) for _ in spec.knots][i]
        spec, knot = self.mixture.classes[c], self.estimated[i]
        shifts = spec.design() @ self.parameters(x).classes[c].coefficients[knot.index, 1:]
        return np.unique(spec.scaling.times(spec.data.times)[:, :, knot.k] - shifts[:, None])
