"""Starts for a search of further modes: a coarse profile of each mean knot, and of each group's.

Where people share their visits, every interval between two visits can hold a mode of its own. A covariate's effect on
a knot can also have a mode for each position that one group's knot may take.
"""

from collections.abc import Iterator

import numpy as np

from bayes_pblsgm.inference.objective import Component, Mode, Objective
from bayes_pblsgm.inference.optimise import free_root, optimise
from bayes_pblsgm.model.factors import Factor
from bayes_pblsgm.model.priors.covariate_groups import Group

_GAP = 0.1  # A stretch this long without visits lies between two waves. Lengths are in SDs of the times.
_STRIDE, _NEAR = 0.6, 0.15
_SINGULAR = 0.1
_LEAST_SD = 0.1  # For a fresh start. A factor that hardly varies and has no correlation is near a saddle.
_HOPELESS = 15.0  # A fall in log density, beyond which a profile seldom recovers.


def stops(times: np.ndarray, lower: float, upper: float) -> np.ndarray:
    """Where to hold a knot: midway between each pair of waves, and at even strides where visits are scattered."""
    quantiles = np.quantile(times, np.linspace(0, 1, 201), method="nearest")
    between = (quantiles[:-1] + np.diff(quantiles) / 2)[np.diff(quantiles) > _GAP]
    count = int(np.ceil((upper - lower) / _STRIDE))
    even = lower + (upper - lower) * (np.arange(count) + 0.5) / count
    between = between[(lower < between) & (between < upper)]
    return np.union1d(between, [x for x in even if not (np.abs(between - x) < _STRIDE / 2).any()])


def promising_starts(objective: Objective, best: Mode, precision: np.ndarray) -> Iterator[np.ndarray]:
    """Yield points of the knots' profiles that are nearly as high as the `best` mode, which has this `precision`."""
    (own,) = objective.components
    for (knot, group), current in zip(own.knot_groups, objective.knot_values(best.x), strict=True):
        places = stops(own.spec.observed_times(knot.k), *own.bounds[:, own.spec.knots.index(knot)])
        direction = _moving(own, knot, group)
        held = np.flatnonzero(np.abs(direction) > 1e-9)
        root = free_root(objective, precision, held)
        for side in (places[places > current + _NEAR], places[places < current - _NEAR][::-1]):
            last = best
            for step in np.diff(side, prepend=current):
                location, chol = objective.unpack(last.x)
                sd, factors = np.linalg.norm(chol, axis=1), slice(len(own.spec.factors))
                sd[factors] = sd[factors].clip(_LEAST_SD)
                moved = objective.start(location + step * direction, sd)
                # ML's Ψ can end on its boundary, from where the optimiser cannot change its correlations' signs.
                afresh = objective.integrates and _is_singular(chol)
                objective.adapt(x := moved if afresh else np.append(moved[: len(location)], last.x[len(location) :]))
                last, before = optimise(objective, x, root, 0.3, steps=25), last
                if not last.value > best.value - _HOPELESS:
                    if objective.integrates or not group.words:
                        break  # The pooled starts already cover what lies past such a dip, except for a single group.
                elif not (group.words and _falls_steadily(objective, before, last, held)):
                    yield last.x


def _is_singular(chol: np.ndarray) -> bool:
    """Whether the others explain nearly all the variance of any row of this Cholesky factor."""
    return bool((np.abs(np.diag(chol)) <= _SINGULAR * np.linalg.norm(chol, axis=1)).any())


def _falls_steadily(objective: Objective, before: Mode, after: Mode, held: np.ndarray) -> bool:
    """Whether a profile's slope at `after` matches its fall from `before`, as it does when no other mode is near."""
    slope, fall = objective(after.x)[1][held] @ (after.x - before.x)[held], after.value - before.value
    return bool(3 * fall < slope < 0.5 * fall)


def _moving(component: Component, knot: Factor, group: Group) -> np.ndarray:
    """The change in the location parameters that moves this group's knot by 1, and nobody else's."""
    spec = component.spec
    change = spec.parameters(np.zeros(spec.location_size), np.zeros((0, 0)))
    design = np.column_stack([np.ones(spec.data.n_people), spec.design()])
    change.coefficients[knot.index] = np.linalg.lstsq(design, 1.0 * group.members)[0]
    return np.linalg.lstsq(component.basis, change.location)[0]
