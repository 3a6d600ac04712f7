"""Starting values, from least squares on everybody's values pooled."""

from typing import NamedTuple

import numpy as np

from bayes_pblsgm.curves.base import Family
from bayes_pblsgm.likelihood.blocks import BEND, LEVEL, SHAPE, SLOPE
from bayes_pblsgm.model.spec import Spec

_MOST_PEOPLE = 1000
_RATES = np.array([-6, -4, -3, -2, -1.5, -1, -0.6, -0.3, -0.1, 0.1, 0.3, 0.6, 1, 2])


class Start(NamedTuple):
    """One outcome's (4,) means, (4,) standard deviations and residual SD, in standard units."""

    means: np.ndarray
    sds: np.ndarray
    residual_sd: float


def outcome_starts(spec: Spec, k: int, bounds: np.ndarray | None) -> list[Start]:
    """The best start, and for a knot between `bounds` others that are spread over the range."""
    curve, scaling = spec.curves[k], spec.scaling
    people = np.flatnonzero(spec.data.observed[:, :, k].any(axis=1))
    people = people[:: -(-len(people) // _MOST_PEOPLE)]
    observed = spec.data.observed[people, :, k]
    person, t = np.nonzero(observed)[0], scaling.times(spec.data.times[people])[:, :, k][observed]
    y = scaling.values(spec.data.values[people])[:, :, k][observed]

    if bounds is not None:
        low, high = max(bounds[0], t.min()), min(bounds[1], t.max())
        shapes = low + (high - low) * (np.arange(24) + 0.5) / 24
    else:
        shapes = _RATES if curve.family is Family.EXPONENTIAL else np.zeros(1)

    def fit(shape: float) -> tuple[float, Start]:
        bend = curve.bend(t, np.asarray(shape)) + shape * curve.has_knot
        columns = np.array([np.ones_like(t), t - shape * curve.has_knot, bend])
        # The ridge holds the bend at 0 where a curve has none, or where no data lies beyond a knot.
        means = np.linalg.solve(columns @ columns.T + 1e-3 * np.eye(3), columns @ y)
        residuals = y - means @ columns
        within = residuals - (np.bincount(person, residuals) / np.bincount(person))[person]
        total, noise = max(residuals.std(), 1e-3), max(within.std(), 1e-3)
        sds = np.empty(4)
        sds[[LEVEL, SLOPE, BEND, SHAPE]] = 0.8 * total, 0.5 * noise, 0.5 * noise / max(bend.std(), 1), 0.15
        return residuals.var(), Start(np.append(means, shape), sds, 0.8 * noise)

    errors, starts = zip(*map(fit, shapes), strict=True)
    chosen = [int(np.argmin(errors))]
    if bounds is not None:
        for third in np.split(np.arange(len(shapes)), 3):
            dips = [i for i in third if errors[i] <= min(errors[max(i - 1, 0) : i + 2])]
            candidate = min(dips, key=errors.__getitem__) if dips else third[len(third) // 2]
            if all(abs(candidate - other) > 2 for other in chosen):
                chosen.append(int(candidate))
    return [starts[i] for i in chosen]


def assemble(spec: Spec, basis: np.ndarray, starts: list[Start]) -> tuple[np.ndarray, np.ndarray]:
    """The location parameters, with no effects, and the SDs in the order of the Cholesky factor."""
    coefficients = np.zeros((len(starts), 4, 1 + len(spec.data.terms)))
    coefficients[:, :, 0] = [start.means for start in starts]
    sds = [starts[k].sds[part] for k, part in spec.rows] + [start.residual_sd for start in starts]
    return basis.T @ coefficients.ravel(), np.array(sds)
