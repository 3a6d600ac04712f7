"""The subgroups that discrete covariates define, and the bounds on each subgroup's mean knots."""

from collections.abc import Callable
from functools import reduce
from itertools import compress
from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag

from bayes_pblsgm.data.files.table import label
from bayes_pblsgm.data.messages import listed
from bayes_pblsgm.data.panel import Covariate
from bayes_pblsgm.model.factors import Factor, indices
from bayes_pblsgm.model.priors.region import NO_GAP, Region
from bayes_pblsgm.model.spec import Spec


class Group(NamedTuple):
    """People who have the same values of some discrete covariates.

    Attributes
    ----------
    row : (term,)
        Their standardised design.
    members : (person,) bool
    """

    words: str
    row: np.ndarray
    members: np.ndarray

    @classmethod
    def everybody(cls, spec: Spec) -> "Group":
        return cls("", spec.scaling.design(spec.average_terms), np.ones(spec.data.n_people, bool))


def grouping_covariates(spec: Spec, factors: list[Factor]) -> list[Covariate]:
    """The discrete covariates that shift any of these `factors`."""
    moving = list(compress(spec.data.terms, spec.affected[indices(factors)].any(axis=0)))
    return [item for item in spec.data.covariates if item.terms[0] in moving and item.is_discrete]


def groups_by(spec: Spec, covariates: list[Covariate]) -> list[Group]:
    """Each combination of these discrete `covariates` that somebody has.

    The other covariates are at their regression on these. So an interaction, or a covariate that is correlated with
    the subgroups, takes values that such people really have.
    """
    if not covariates:
        return []
    design, root = spec.design(), np.sqrt(spec.data.weights)[:, None]
    among = [item for item in spec.data.predictors if {*spec.data.parts_of(item)} <= {*covariates}]
    columns = [column for item in among for column in spec.data.columns_of(item)]
    predictors = np.column_stack([np.ones(len(design)), design[:, columns]])
    slopes = np.linalg.lstsq(root * predictors, root * design)[0]
    _, firsts, kinds = np.unique(predictors, axis=0, return_index=True, return_inverse=True)
    return [
        Group(listed([_value_words(x, x.values[i]) for x in covariates]), predictors[i] @ slopes, kinds == kinds[i])
        for i in firsts
    ]


def levels_of(spec: Spec, knot: Factor) -> list[Group]:
    """Each level of each discrete covariate that shifts this knot, the reference like any other."""
    return [group for item in grouping_covariates(spec, [knot]) for group in groups_by(spec, [item])]


def _value_words(covariate: Covariate, value: float) -> str:
    return f"{covariate.name} = {covariate.levels[int(value)] if covariate.levels else label(value)}"


def reference_words(spec: Spec, factors: list[Factor]) -> str:
    """The reference levels of the categorical covariates that shift any of these `factors`, if there are such."""
    return listed([_value_words(item, 0) for item in grouping_covariates(spec, factors) if item.levels])


def level_root(spec: Spec) -> np.ndarray:
    """The (term, term) Cholesky factor of the prior correlations between effects.

    Differences from one reference level have a correlation of 1/2 if the levels are independent and alike. Every other
    difference then has the same prior, so it does not matter which level is the reference.
    """
    data = spec.data
    if spec.scaling.term_centre is None or not data.terms:
        return np.eye(len(data.terms))
    kron: Callable[..., np.ndarray] = np.kron
    by_part = ([(np.eye(len(x.terms)) + 1) / 2 for x in data.parts_of(item)] for item in data.predictors)
    return np.linalg.cholesky(block_diag(*(reduce(kron, own) for own in by_part)))


class GroupBounds(NamedTuple):
    """Linear constraints on the location parameters, as `kernel.constraints.group_bounds` takes them."""

    limits: np.ndarray
    movers: np.ndarray

    def _shift_and_room(self, location: np.ndarray) -> np.ndarray:
        return np.moveaxis(self.limits @ np.append(location, 1.0), -1, 0)

    def clip(self, location: np.ndarray) -> np.ndarray:
        """`location` with its effects scaled down just enough. The average knots must be within their bounds."""
        shift, room = self._shift_and_room(location)
        shares = (shift / room.clip(1e-12)).max(axis=1, initial=1.0)
        return location / (1 + (shares - 1) @ self.movers)


def group_bounds(spec: Spec, basis: np.ndarray, region: Region) -> GroupBounds:
    """Constraints that keep every subgroup's knots in the `region`. `basis` is that of the location parameters."""
    size, by_outcome, movers = basis.shape[1], [], []
    weights = np.pad(basis[: spec.n_coefficients].reshape(len(spec.means), -1, size), ((0, 0), (0, 0), (0, 1)))
    one = np.eye(size + 1)[-1]
    for k in range(len(spec.curves) if spec.scaling.term_centre is not None else 0):
        constraints = []
        for group in groups_by(spec, grouping_covariates(spec, spec.knots_of(k))):
            average, shift = weights[:, 0], group.row @ weights[:, 1:]
            for knot in spec.knots_of(k):
                i, j = spec.bounded.index(knot), knot.index
                if np.isfinite(region.upper[i]):
                    constraints.append([shift[j], region.upper[i] * one - average[j]])
                if np.isfinite(region.lower[i]):
                    constraints.append([-shift[j], average[j] - region.lower[i] * one])
                if region.gaps[i] > NO_GAP:
                    before = spec.bounded[i - 1].index
                    constraints.append([shift[before] - shift[j], average[j] - average[before] - region.gaps[i] * one])
        if constraints:
            by_outcome.append(constraints)
            movers.append(weights[indices(spec.knots_of(k)), 1:, :-1].any(axis=(0, 1)))
    most = max(map(len, by_outcome), default=0)
    limits = np.array([own + own[:1] * (most - len(own)) for own in by_outcome], float)
    return GroupBounds(limits.reshape(len(movers), most, 2, size + 1), np.array(movers, float).reshape(-1, size))
