"""The support of the mean knots and the turns' widths: within bounds, and each outcome's knots in order."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from bayes_pblsgm.errors import InputError
from bayes_pblsgm.model.factors import Factor
from bayes_pblsgm.model.spec import DEFAULT_SMOOTHING, Spec

NO_GAP = -1e9  # For a value that follows no other.
_NARROWEST = 1e-3  # A width's formula divides by it.
_SWEEPS, _MOST_IN_ORDER = 20, 3


def floors(values: Any, lower: Any, gaps: Any, xp: Any = np) -> Any:
    """The least that each of the (..., bounded) `values` can be, given the one before. `xp` is NumPy or PyTensor."""
    return xp.maximum(lower, values[..., xp.arange(-1, gaps.shape[-1] - 1)] + gaps)


def place(shares: Any, lower: Any, upper: Any, gaps: Any, xp: Any = np) -> tuple[Any, Any]:
    """(..., bounded) values at these `shares` of the ranges from their `floors` to `upper`, and those ranges."""
    least = lower
    for _ in range(_MOST_IN_ORDER - 1):  # Each round settles a further knot.
        least = floors(least + (upper - least) * shares, lower, gaps, xp)
    return least + (upper - least) * shares, upper - least


class Region(NamedTuple):
    """(bounded,) limits of `Spec.bounded`, in standard units. Each is also at least its gap beyond the one before."""

    lower: np.ndarray
    upper: np.ndarray
    gaps: np.ndarray

    @property
    def bounds(self) -> np.ndarray:
        return np.array([self.lower, self.upper])

    def last(self, count: int) -> "Region":
        return Region(*(part[len(part) - count :] for part in self))

    def without(self, index: int | slice) -> "Region":
        """The region with the entries at `index` freed from their bounds, and from the knot before."""
        lower, upper, gaps = (part.copy() for part in self)
        lower[index], upper[index], gaps[index] = -np.inf, np.inf, NO_GAP
        return Region(lower, upper, gaps)

    def _floors(self, values: np.ndarray) -> np.ndarray:
        return floors(values, self.lower, self.gaps)

    def _ceilings(self, values: np.ndarray) -> np.ndarray:
        return np.minimum(self.upper, np.roll(values - self.gaps, -1, axis=-1))

    def place(self, shares: np.ndarray) -> np.ndarray:
        return place(shares, *self)[0]

    def inside(self, values: np.ndarray, margin: float) -> np.ndarray:
        """The (..., bounded) `values`, moved to at least this share of their range from either end of it."""
        least = self._floors(values)
        return self.place(((values - least) / np.maximum(self.upper - least, 1e-12)).clip(margin, 1 - margin))

    def clip(self, values: np.ndarray) -> np.ndarray:
        for _ in range(1 + np.count_nonzero(self.gaps > NO_GAP)):
            values = np.minimum(np.maximum(values, self._floors(values)), self.upper)
        return values

    def draw(self, mu: np.ndarray, sigma: np.ndarray, count: int, rng: np.random.Generator) -> np.ndarray:
        """(draw, bounded) draws from normals truncated to the region. Ordered knots are drawn by Gibbs sampling."""
        values = truncated_normal(mu, sigma, self.lower, self.upper, rng.random((count, len(mu))))
        if (self.gaps > NO_GAP).any():
            values = self.place(rng.random(values.shape))
            for alternate in (slice(sweep % 2, None, 2) for sweep in range(2 * _SWEEPS)):
                given = mu, sigma, self._floors(values), self._ceilings(values), rng.random(values.shape)
                values[:, alternate] = truncated_normal(*(x[..., alternate] for x in given))
        return values


def truncated_normal(
    mu: np.ndarray, sigma: np.ndarray, lower: ArrayLike, upper: ArrayLike, shares: np.ndarray
) -> np.ndarray:
    """The quantiles of a truncated normal at the probabilities `shares`."""
    from scipy.stats import truncnorm

    return mu + sigma * truncnorm.ppf(shares, (lower - mu) / sigma, (upper - mu) / sigma)


def _outer_bounds(spec: Spec, k: int) -> tuple[float, float]:
    """Default bounds on knots: the middle 95% of times, with two distinct times outside, or three if quadratic."""
    times, turns = spec.observed_times(k), spec.turns_of(k)
    distinct, (low, high) = np.unique(times), np.quantile(times, [0.025, 0.975])
    first, last = distinct[1 + bool(turns[0].curvatures[0])], distinct[-2 - bool(turns[-1].curvatures[1])]
    return (max(low, first), min(high, last)) if max(low, first) < min(high, last) else (first, last)


def least_gap(spec: Spec, k: int) -> float:
    """The least time between an outcome's knots: the median time between visits, so that every piece has data.

    With few waves it is less, so that the knots still have room to move.
    """
    steps = np.diff(np.sort(spec.data.times[:, :, k], axis=1), axis=1) / spec.scaling.time_scale[k]
    room = np.ptp(_outer_bounds(spec, k)) / (len(spec.turns_of(k)) + 1)
    return float(np.median(steps[steps > 0]).clip(max=room)) if (steps > 0).any() else room


def default_bounds(spec: Spec) -> np.ndarray:
    """(bounded, 2) default bounds. A width runs from the default smoothing, nearly sharp, to half of the study."""

    def outer(factor: Factor) -> tuple[float, float]:
        half = np.ptp(spec.observed_times(factor.k)) / 2
        return _outer_bounds(spec, factor.k) if factor in spec.knots else (DEFAULT_SMOOTHING, half)

    return allowed_region(spec, np.reshape([outer(factor) for factor in spec.bounded], (-1, 2))).bounds.T


def allowed_region(spec: Spec, bounds: np.ndarray) -> Region:
    """The (bounded, 2) `bounds`, tightened so that every knot leaves room for those before and after it."""
    (lower, upper), gaps = bounds.T.copy(), np.full(len(bounds), NO_GAP)
    widths = slice(len(bounds) - len(spec.knots))
    lower[widths] = lower[widths].clip(np.minimum(_NARROWEST, upper[widths] / 2))
    gap_of = {k: least_gap(spec, k) for k in {phase.start.k for phase in spec.phases}}
    for phase in spec.phases:
        if later := phase.end.knot:
            i, gap = spec.bounded.index(later), gap_of[later.k]
            earliest = lower[i - 1] if phase.start.known is None else later.standardised(phase.start.known)
            lower[i], gaps[i] = max(lower[i], earliest + gap), gap if phase.start.knot else NO_GAP
    for phase in reversed(spec.phases):
        if earlier := phase.start.knot:
            i = spec.bounded.index(earlier)
            latest = upper[i + 1] if phase.end.known is None else earlier.standardised(phase.end.known)
            upper[i] = min(upper[i], latest - gap_of[earlier.k])
    for factor, room in zip(spec.bounded, upper - lower, strict=True):
        if not room > 0:
            apart = gap_of.get(factor.k, 0) * factor.unit
            raise InputError(
                f"There is no room for {factor.label}. Knots must come in order, at least {apart:.3g} apart, within "
                "their priors' bounds and with data on either side. Move the bounds or known knots, or use fewer knots."
            )
    return Region(lower, upper, gaps)
