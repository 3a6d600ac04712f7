"""Between the reparameterised frame in standard units and the original frame in the user's.

Every function is vectorised over leading axes, so that each draw is transformed before any summary.
"""

import numpy as np

from bayes_pblsgm.likelihood.blocks import BEND, LEVEL, SHAPE
from bayes_pblsgm.model.spec import Parameters, Spec


def jacobians(spec: Spec, shapes: np.ndarray, *, level_at_zero: bool = False) -> np.ndarray:
    """(..., outcome, 4, 4) maps to the original frame and the user's units, at (..., outcome) `shapes`."""
    result = np.zeros((*shapes.shape, 4, 4))
    for k, curve in enumerate(spec.curves):
        shape = shapes[..., k] * (not (level_at_zero and curve.has_knot))
        result[..., k, :SHAPE, :SHAPE] = curve.to_original(shape, spec.origin[k])
        result[..., k, SHAPE, SHAPE] = 1
        for part in range(len(curve.names)):
            result[..., k, part, :] *= spec.unit(k, part)
    return result


def _offsets(spec: Spec) -> np.ndarray:
    return np.array([[spec.offset(k, part) for part in range(4)] for k in range(len(spec.curves))])


def _pick(by_outcome: np.ndarray, places: list[tuple[int, int]]) -> np.ndarray:
    outcomes, parts = np.transpose(places)
    return by_outcome[..., outcomes, parts]


def _factor_map(spec: Spec, by_outcome: np.ndarray) -> np.ndarray:
    """The block diagonal (..., factor, row of the Cholesky factor) matrix."""
    (outcomes, parts), (row_outcomes, row_parts) = np.transpose(spec.factors), np.transpose(spec.rows)
    return by_outcome[..., outcomes[:, None], parts[:, None], row_parts] * (outcomes[:, None] == row_outcomes)


def _square(root: np.ndarray) -> np.ndarray:
    return root @ np.swapaxes(root, -1, -2)


def _sd_and_correlation(covariance: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    sd = np.sqrt(np.diagonal(covariance, axis1=-2, axis2=-1))
    correlation = np.clip(covariance / (sd[..., :, None] * sd[..., None, :]), -1, 1)
    return sd, np.where(np.eye(sd.shape[-1], dtype=bool), 1.0, correlation)


@np.errstate(all="ignore")  # A zero variance or a zero rate gives a NaN, which the checks on a fit report.
def to_original(spec: Spec, parameters: Parameters) -> dict[str, np.ndarray]:
    """The inverse transformation. Keys are the names of the posterior's variables."""
    coefficients, chol = parameters
    means, n_factors = coefficients[..., 0], len(spec.factors)
    jacobian = jacobians(spec, means[..., SHAPE])
    factor_cov = _square(_factor_map(spec, jacobian) @ chol[..., :n_factors, :n_factors])
    residual_cov = _square(spec.scaling.value_scale[:, None] * chol[..., n_factors:, n_factors:])
    factor_sd, factor_corr = _sd_and_correlation(factor_cov)
    result = {
        "factor_mean": _pick((jacobian @ means[..., None])[..., 0] + _offsets(spec), spec.means),
        "factor_sd": factor_sd,
        "factor_cov": factor_cov,
        "factor_corr": factor_corr,
        "residual_cov": residual_cov,
        "residual_corr": _sd_and_correlation(residual_cov)[1],
    }
    if knots := spec.knots:
        level = means[..., LEVEL] * spec.scaling.value_scale + spec.scaling.value_centre
        result["level_at_knot"] = level[..., knots]
        result["slope_change"] = 2 * means[..., knots, BEND] * [spec.unit(k, BEND) for k in knots]
    if spec.data.terms:
        effect = jacobians(spec, means[..., SHAPE], level_at_zero=True) @ coefficients[..., 1:]
        effect = np.moveaxis(effect * spec.affected / spec.scaling.term_scale, -1, -3)
        result["effect"] = np.swapaxes(_pick(effect, spec.means), -1, -2)
        on_factors, spread = _pick(effect, spec.factors), np.atleast_2d(np.cov(spec.data.design.T, ddof=0))
        explained = (on_factors * (spread @ on_factors)).sum(axis=-2)
        result["explained"] = explained / (explained + factor_sd**2)
    return result


def to_reparameterised(spec: Spec, parameters: Parameters) -> dict[str, np.ndarray]:
    """The means and Ψ in the frame of the priors, and in the user's units."""
    units = [spec.unit(*place, reparam=True) for place in spec.means]
    means = _pick(parameters.coefficients[..., 0], spec.means) * units + _pick(_offsets(spec), spec.means)
    root = parameters.chol[..., [spec.layout[place] for place in spec.factors], :]
    factor_units = np.array([spec.unit(*place, reparam=True) for place in spec.factors])
    return {"reparam_mean": means, "reparam_cov": _square(factor_units[:, None] * root)}


def lower_root(covariance: np.ndarray) -> np.ndarray:
    """A Cholesky factor that exists for singular matrices too."""
    sd = np.sqrt(np.diag(covariance).clip(0))
    scale = np.where(sd > 0, sd, 1)
    values, vectors = np.linalg.eigh(covariance / np.outer(scale, scale))
    return triangulate(sd[:, None] * vectors * np.sqrt(values.clip(0)))


def triangulate(root: np.ndarray) -> np.ndarray:
    """The lower triangular matrix with a non-negative diagonal that has the same square as `root`."""
    upper = np.linalg.qr(np.swapaxes(root, -1, -2), mode="r")
    return np.swapaxes(upper * np.where(np.diagonal(upper, axis1=-2, axis2=-1) < 0, -1, 1)[..., None], -1, -2)


def from_original(
    spec: Spec, mean: np.ndarray, factor_cov: np.ndarray, residual_cov: np.ndarray, effect: np.ndarray
) -> Parameters:
    """The forward transformation of one set of values, shaped as `to_original` returns them."""
    n_outcomes, n_factors = len(spec.curves), len(spec.factors)
    original = np.zeros((n_outcomes, 4, 1 + effect.shape[1]))
    original[*np.transpose(spec.means)] = np.column_stack([mean, effect * spec.scaling.term_scale])
    original[..., 0] -= _offsets(spec)
    shape_units = [spec.unit(k, SHAPE) if (k, SHAPE) in spec.means else 1 for k in range(n_outcomes)]
    shapes = original[:, SHAPE, 0] / shape_units

    jacobian = jacobians(spec, shapes)
    means = np.linalg.solve(jacobian, original[..., :1])
    # Dividing, as the times were divided, keeps a knot that is on a measurement time exactly on it.
    means[:, SHAPE, 0] = shapes
    effects = np.linalg.solve(jacobians(spec, shapes, level_at_zero=True), original[..., 1:])
    chol = np.zeros((n_factors + n_outcomes,) * 2)
    root = np.linalg.solve(_factor_map(spec, jacobian), lower_root(factor_cov))
    chol[:n_factors, :n_factors] = triangulate(root)
    chol[n_factors:, n_factors:] = lower_root(residual_cov) / spec.scaling.value_scale[:, None]
    return Parameters(np.concatenate([means, effects], axis=-1), chol)


def people_to_original(spec: Spec, factors: np.ndarray, means: np.ndarray) -> np.ndarray:
    """(..., person, mean) original factors, from the kernel's `factors` and `generate.person_means`."""
    own = means.copy()
    for row, (k, part) in enumerate(spec.rows):
        own[..., k, part] = factors[..., row] + (means[..., k, part] if part == SHAPE else 0)
    jacobian = jacobians(spec, means[..., :1, :, SHAPE], level_at_zero=True)
    return _pick(np.einsum("...ab,...b->...a", jacobian, own) + _offsets(spec), spec.means)
