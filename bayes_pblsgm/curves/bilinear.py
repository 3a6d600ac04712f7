"""Two straight lines that meet at a knot."""

from collections.abc import Mapping, Sequence

import numpy as np

from bayes_pblsgm.curves.base import Curve, Values
from bayes_pblsgm.curves.parameters import INTERCEPT, Parameter, Variation, knot
from bayes_pblsgm.curves.pooled_fit import Sample, Start

_KNOTS_TRIED = 24


class Bilinear(Curve):
    def loadings(self, t: Values, shapes: Sequence[Values]) -> list[Values]:
        (turn,) = shapes
        return [1.0, t, np.abs(t - turn) - turn]

    def to_original(self, shapes: Sequence[Values], origin: float) -> list[list[Values]]:
        # With the anchor this is the article's ∇h. Its printed ∇f is not the inverse, and is never used.
        return [[1, origin, -origin], [0, 1, -1], [0, 1, 1]]

    def anchor(self, shapes: Sequence[Values]) -> Values:
        return shapes[0]

    def starts(self, sample: Sample, knot_bounds: np.ndarray) -> list[Start]:
        """The best knot, and one in each other third of its range."""
        low, high = max(knot_bounds[0, 0], sample.times.min()), min(knot_bounds[0, 1], sample.times.max())
        knots = low + (high - low) * (np.arange(_KNOTS_TRIED) + 0.5) / _KNOTS_TRIED
        starts = [self.pooled_start(sample, [turn]) for turn in knots]
        errors = [start.error for start in starts]
        chosen = [int(np.argmin(errors))]
        for third in np.arange(_KNOTS_TRIED).reshape(3, -1).tolist():
            dips = [i for i in third if errors[i] <= min(errors[max(i - 1, 0) : i + 2])]
            candidate = min(dips, key=errors.__getitem__) if dips else third[len(third) // 2]
            if all(abs(candidate - other) > 2 for other in chosen):
                chosen.append(candidate)
        return [starts[i] for i in chosen]

    def effect_frame(self) -> tuple[list[str], np.ndarray]:
        return ["centre", "slope1", "slope2"], np.array(self.to_original([], 0.0), dtype=float)

    def slope_changes(self, means: Sequence[Values]) -> list[Values]:
        _, _, half_difference, _ = means
        return [2 * half_difference]

    def rounding(self, t: np.ndarray, means: Sequence[np.ndarray], covariance: np.ndarray) -> Values:
        """The normal expectation of the hinge, and by Stein's lemma of its product with the change of slope."""
        if self.parameters[-1].variation is not Variation.EXACT:
            return 0.0
        from scipy.special import ndtr

        (_, _, half_difference, turn), (_, _, shared, variance) = means, covariance[-1]
        sd = np.sqrt(variance).clip(1e-12)
        z = np.abs(t - turn) / sd
        hinge = sd * (np.exp(-0.5 * z**2) / np.sqrt(2 * np.pi) - z * ndtr(-z))
        return 2 * (half_difference * hinge - shared * ndtr((t - turn) / sd))

    def with_knots(self, variation: Variation, *, only: Variation | None = None) -> Curve:
        return _BY_VARIATION[variation] if only in (None, self.parameters[-1].variation) else self

    def describe_means(self, means: Mapping[str, str]) -> str:
        return f"Its mean slope is {means['slope1']} before, and {means['slope2']} after."


def _bilinear(name: str, variation: Variation, description: str, simpler: str) -> Bilinear:
    slopes = Parameter("slope1", "mean_slope", (-1, -1)), Parameter("slope2", "half_difference", (-1, -1))
    return Bilinear(
        name=name,
        parameters=(INTERCEPT, *slopes, knot("knot", variation)),
        description=f"a bilinear spline {description}",
        reparam_description="the level at the knot, the mean of the two slopes, half their difference, and the knot",
        simpler=simpler,
    )


FIXED_KNOT = _bilinear("fixed_knot", Variation.COMMON, "with one unknown knot for everybody", "linear")
RANDOM_KNOT = _bilinear(
    "random_knot",
    Variation.LINEARISED,
    "whose knot varies between people, linearised about the mean knot",
    "fixed_knot",
)
EXACT_KNOT = _bilinear(
    "exact_knot", Variation.EXACT, "whose knot varies between people, without linearisation", "fixed_knot"
)
_BY_VARIATION = {curve.parameters[-1].variation: curve for curve in (FIXED_KNOT, RANDOM_KNOT, EXACT_KNOT)}
