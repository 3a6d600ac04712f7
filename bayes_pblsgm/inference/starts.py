"""Starting values, which each curve finds from its outcome's data."""

import numpy as np

from bayes_pblsgm.curves.pooled_fit import Sample, Start
from bayes_pblsgm.kernel.serial.layout import GAP, REPEATS
from bayes_pblsgm.model.factors import indices
from bayes_pblsgm.model.spec import Parameters, Spec

NEW_CLUSTER_SD = 0.1  # In standard units.
_MOST_PEOPLE = 1000
_LOGITS = (-1.0, 1.0)  # Of a modest autocorrelation, and of a strong correlation between repeats.


def _sample(spec: Spec, k: int) -> Sample:
    people = np.flatnonzero(spec.data.observed[:, :, k].any(axis=1))
    people = people[:: -(-len(people) // _MOST_PEOPLE)]
    observed = spec.data.observed[people, :, k]
    times = spec.scaling.times(spec.data.times[people])[:, :, k][observed]
    return Sample(np.nonzero(observed)[0], times, spec.standard_values()[people, :, k][observed])


def outcome_starts(spec: Spec, k: int, bounds: np.ndarray) -> list[Start]:
    """Starts for outcome k, the most promising first. `bounds` are the (2, knot) bounds of every outcome's knots."""
    own = [i for i, knot in enumerate(spec.knots) if knot.k == k]
    return spec.curves[k].starts(_sample(spec, k), bounds.T[own])


def starts_at(spec: Spec, means: np.ndarray) -> list[Start]:
    """A pooled start for each outcome, with its knots and other shape parameters taken from the (mean,) `means`."""
    shapes = (curve.split(means[spec.span(k)].tolist())[1] for k, curve in enumerate(spec.curves))
    return [spec.curves[k].pooled_start(_sample(spec, k), own) for k, own in enumerate(shapes)]


def serial_start(spec: Spec) -> Parameters:
    """Parameters with the serial residuals' at their starting values, and all others at zero."""
    point = spec.parameters(np.zeros(spec.location_size), np.zeros((0, 0)))
    if spec.serial.gap:
        point.serial[:, [GAP, REPEATS]] = _LOGITS
    return point


def assemble(spec: Spec, basis: np.ndarray, starts: list[Start]) -> tuple[np.ndarray, np.ndarray]:
    """The location parameters, with no effects, and the SDs in the order of the Cholesky factor."""
    point = serial_start(spec)
    point.coefficients[:, 0] = np.concatenate([start.means for start in starts])
    sds = np.concatenate([start.sds for start in starts])[indices(spec.rows)]
    residual_sds = np.array([start.residual_sd for start in starts])
    residual_sds[spec.links.ordinal] = 1 / spec.scaling.value_scale[spec.links.ordinal]
    return np.linalg.lstsq(basis, point.location)[0], np.hstack(
        [sds, residual_sds, [NEW_CLUSTER_SD] * len(spec.clustered)]
    )
