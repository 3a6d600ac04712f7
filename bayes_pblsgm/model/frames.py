"""Transform between the reparameterised frame in standard units and the original frame in the user's units.

Every function is vectorised over leading axes, so that each draw is transformed before any summary.
"""

import numpy as np

from bayes_pblsgm.curves.base import weighted_sum
from bayes_pblsgm.model.distal_frames import Distal, from_stated, loadings_of, regression_rows, split
from bayes_pblsgm.model.factors import Factor, indices
from bayes_pblsgm.model.options.serial import in_user_terms
from bayes_pblsgm.model.spec import Parameters, Spec


def _jacobian(spec: Spec, means: np.ndarray, *, anchored: bool) -> np.ndarray:
    """The block diagonal (..., mean, mean) map to the original frame and the user's units, at (..., mean) `means`.

    Means and deviations have their levels `anchored`, and effects do not.
    """
    result = np.zeros((*means.shape, len(spec.means)))
    for k, curve in enumerate(spec.curves):
        own = spec.span(k)
        result[..., own, own] = curve.frame(means[..., own], spec.origin[k], anchored=anchored)
    return result * np.array([factor.unit for factor in spec.means])[:, None]


def _offsets(spec: Spec) -> np.ndarray:
    return np.array([factor.offset for factor in spec.means])


def _factor_map(spec: Spec, jacobian: np.ndarray) -> np.ndarray:
    """The (..., factor, row of the Cholesky factor) block of the `jacobian`."""
    return jacobian[..., indices(spec.factors)[:, None], indices(spec.rows)]


def cluster_map(spec: Spec, means: np.ndarray) -> np.ndarray:
    """The (..., mean, cluster effect) map from `Spec.cluster_shifts` to the original frame and the user's units."""
    return _jacobian(spec, means, anchored=False) @ spec.cluster_directions


def cluster_root(spec: Spec, means: np.ndarray, cluster_cov: np.ndarray) -> np.ndarray:
    """`Parameters.cluster` for one covariance matrix in the original frame and the user's units."""
    return triangulate(np.linalg.solve(cluster_map(spec, means)[spec.clustered_means], lower_root(cluster_cov)))


def total_covariance(spec: Spec, values: dict[str, np.ndarray]) -> np.ndarray:
    """(..., mean, mean) covariances over people and any clusters together, from the variables of `to_original`."""
    total = np.zeros((*values["factor_mean"].shape, len(spec.means)))
    for name, own in (("factor_cov", indices(spec.factors)), ("cluster_cov", spec.clustered_means)):
        total[..., own[:, None], own] += values.get(name, 0.0)
    return total


def means_at(spec: Spec, coefficients: np.ndarray, row: np.ndarray) -> np.ndarray:
    """(..., mean) reparameterised means of people with the standardised design `row`, anchored at their own knots."""
    means = coefficients[..., 0]
    shifted = means + coefficients[..., 1:] @ row
    for k, curve in enumerate(spec.curves if row.any() else ()):
        for sign, values in ((1, shifted), (-1, means)):
            own, shapes = curve.split(list(np.moveaxis(values[..., spec.span(k)], -1, 0)))
            shifted[..., spec.span(k).start] += sign * weighted_sum(own, curve.anchor_weights(shapes))
    return shifted


def original_means(spec: Spec, coefficients: np.ndarray, row: np.ndarray) -> dict[str, np.ndarray]:
    """The variables of `to_original` that depend on the covariates, at the standardised design `row`."""
    means = means_at(spec, coefficients, row)
    result = {"factor_mean": (_jacobian(spec, means, anchored=True) @ means[..., None])[..., 0] + _offsets(spec)}
    if spec.turns:
        result |= _at_knots(spec, means)
    if spec.phases:
        result["duration"] = result["factor_mean"] @ _signs(spec, spec.means).T + [x.offset for x in spec.phases]
    return result


def _at_knots(spec: Spec, means: np.ndarray) -> dict[str, np.ndarray]:
    """(..., turn) levels and changes of slope of the average person."""
    levels, changes = [], []
    for k, curve in enumerate(spec.curves):
        own, scaling = list(np.moveaxis(means[..., spec.span(k)], -1, 0)), spec.scaling
        coefficients, shapes = curve.split(own)
        for time, change in zip(curve.turn_times(shapes), curve.slope_changes(own), strict=True):
            level = weighted_sum(coefficients, curve.anchored_loadings(time, shapes, shapes))
            levels.append(level * scaling.value_scale[k] + scaling.value_centre[k])
            changes.append(change * scaling.value_scale[k] / scaling.time_scale[k])
    return {"level_at_knot": np.stack(levels, axis=-1), "slope_change": np.stack(changes, axis=-1)}


def _signs(spec: Spec, factors: list[Factor]) -> np.ndarray:
    """The (phase, factor) sign with which each factor enters a phase's duration."""
    return np.array([[phase.signs.get(item, 0.0) for item in factors] for phase in spec.phases])


def _square(root: np.ndarray) -> np.ndarray:
    return root @ np.swapaxes(root, -1, -2)


def _sd_and_correlation(covariance: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    sd = np.sqrt(np.diagonal(covariance, axis1=-2, axis2=-1))
    correlation = np.clip(covariance / (sd[..., :, None] * sd[..., None, :]), -1, 1)
    return sd, np.where(np.eye(sd.shape[-1], dtype=bool), 1.0, correlation)


@np.errstate(all="ignore")  # A zero variance or a zero rate gives a NaN, which the checks on a fit report.
def to_original(spec: Spec, parameters: Parameters) -> dict[str, np.ndarray]:
    """Transform parameters to the original frame and the user's units, keyed by the posterior's variable names."""
    coefficients, chol, serial, distal, link, cluster = parameters
    means, n_factors = coefficients[..., 0], len(spec.factors)
    factor_map = _factor_map(spec, _jacobian(spec, means, anchored=True))
    factor_root = factor_map @ chol[..., :n_factors, :n_factors]
    factor_cov = _square(factor_root)
    residual_cov = _square(spec.scaling.value_scale[:, None] * chol[..., n_factors:, n_factors:])
    factor_sd, factor_corr = _sd_and_correlation(factor_cov)
    residual_sd, residual_corr = _sd_and_correlation(residual_cov)
    result = {
        **original_means(spec, coefficients, spec.reference),
        "factor_sd": factor_sd,
        "factor_cov": factor_cov,
        "factor_corr": factor_corr,
        "residual_cov": residual_cov,
        "residual_corr": residual_corr,
    } | in_user_terms(spec.serial, serial, residual_sd)
    result |= _link_rows(spec, link)
    between = cluster_map(spec, means) @ cluster if spec.clustered else np.zeros((*means.shape, 0))
    variances = factor_sd**2 + (between[..., indices(spec.factors), :] ** 2).sum(axis=-1)
    if spec.clustered:
        result["cluster_cov"] = _square(between[..., spec.clustered_means, :])
        result["cluster_sd"], result["cluster_corr"] = _sd_and_correlation(result["cluster_cov"])
        within = np.zeros(means.shape)
        within[..., indices(spec.factors)] = factor_sd**2
        result["icc"] = 1 / (1 + within[..., spec.clustered_means] / result["cluster_sd"] ** 2)
    if spec.phases:
        result["duration_sd"] = np.linalg.norm(_signs(spec, spec.factors) @ factor_root, axis=-1)
    for factor in spec.time_effects:
        by_outcome, own = (*means.shape[:-1], len(spec.curves)), result["factor_mean"][..., factor.index]
        if factor.at_first_visit:
            result.setdefault("first_visit_effect", np.zeros(by_outcome))[..., factor.k] = own
        else:
            by_term = result.setdefault("time_effect", np.zeros((*by_outcome, len(spec.data.time_terms))))
            by_term[..., factor.k, factor.parameter.time_term] = own
    if spec.data.terms:
        effect = _jacobian(spec, means, anchored=False) @ coefficients[..., 1:]
        result["effect"] = effect * spec.affected / spec.scaling.term_scale
        on_factors = result["effect"][..., indices(spec.factors), :]
        explained = (
            on_factors @ np.atleast_2d(np.cov(spec.data.design.T, ddof=0, aweights=spec.data.weights)) * on_factors
        ).sum(axis=-1)
        result["explained"] = explained / (explained + variances)
    return result | regression_rows(spec, distal, factor_map, result) if spec.regressions else result


def _link_rows(spec: Spec, link: np.ndarray) -> dict[str, np.ndarray]:
    """The splines' slopes at their nodes, and the thresholds."""
    links, scaling = spec.links, spec.scaling
    slopes = [np.exp(link[..., k, [0, *range(1, 2 * len(links.nodes[k]) - 2, 2)]]) for k in links.splines]
    thresholds = [spec.thresholds(link, k) * scaling.value_scale[k] + scaling.value_centre[k] for k in links.with_gaps]
    return {name: np.concatenate(own, -1) for name, own in (("link_slope", slopes), ("threshold", thresholds)) if own}


def event_sd(spec: Spec, parameters: Parameters) -> np.ndarray:
    """(...) the SD of the event's log time among people with the same covariates, in standard units."""
    factor_map, n_factors = (
        _factor_map(spec, _jacobian(spec, parameters.coefficients[..., 0], anchored=True)),
        len(spec.factors),
    )
    of_factors = (
        loadings_of(spec, parameters.distal, factor_map)[..., -1:, :] @ parameters.chol[..., :n_factors, :n_factors]
    )
    return np.linalg.norm(
        np.append(of_factors[..., 0, :], split(spec, parameters.distal).error_root[..., -1, :], -1), axis=-1
    )


def to_reparameterised(spec: Spec, parameters: Parameters) -> dict[str, np.ndarray]:
    """The average person's means and Ψ in the frame of the priors, and in the user's units."""
    means = parameters.coefficients[..., 0] * [factor.reparam_unit for factor in spec.means] + _offsets(spec)
    root = parameters.chol[..., [factor.row for factor in spec.factors], :]
    factor_units = np.array([factor.reparam_unit for factor in spec.factors])
    return {"reparam_mean": means, "reparam_cov": _square(factor_units[:, None] * root)}


def lower_root(covariance: np.ndarray) -> np.ndarray:
    """A Cholesky factor that exists for singular matrices too."""
    sd = np.sqrt(np.diag(covariance).clip(0))
    scale = np.where(sd > 0, sd, 1)
    values, vectors = np.linalg.eigh(covariance / np.outer(scale, scale))
    return triangulate(sd[:, None] * vectors * np.sqrt(values.clip(0)))


def triangulate(root: np.ndarray) -> np.ndarray:
    """The Cholesky factor of ``root @ root.T``, by QR, with a non-negative diagonal."""
    upper = np.linalg.qr(np.swapaxes(root, -1, -2), mode="r")
    return np.swapaxes(upper * np.where(np.diagonal(upper, axis1=-2, axis2=-1) < 0, -1, 1)[..., None], -1, -2)


def from_original(
    spec: Spec,
    mean: np.ndarray,
    factor_cov: np.ndarray,
    residual_cov: np.ndarray,
    effect: np.ndarray,
    distal: Distal | None = None,
) -> Parameters:
    """The inverse of `to_original`, for one set of values. Serial parameters, links and clusters are set to 0.

    So are the regressions', unless `distal` has them as `from_stated` takes them.
    """
    if spec.reference.any():
        stated = from_original(spec.uncentred(), mean, factor_cov, residual_cov, effect)
        average = original_means(spec, stated.coefficients, -spec.reference)["factor_mean"]
        return from_original(spec.uncentred(), average, factor_cov, residual_cov, effect)
    n_outcomes, n_factors = len(spec.curves), len(spec.factors)
    centred, shapes = mean - _offsets(spec), [factor.index for factor in spec.means if factor.parameter.is_shape]
    # Dividing, as the times were divided, keeps a knot that is on a measurement time exactly on it.
    scaled = centred / [factor.unit for factor in spec.means]
    jacobian = _jacobian(spec, scaled, anchored=True)
    means = np.linalg.solve(jacobian, centred)
    means[shapes] = scaled[shapes]
    effects = np.linalg.solve(_jacobian(spec, scaled, anchored=False), effect * spec.scaling.term_scale)
    chol = np.zeros((n_factors + n_outcomes,) * 2)
    root = np.linalg.solve(_factor_map(spec, jacobian), lower_root(factor_cov))
    chol[:n_factors, :n_factors] = triangulate(root)
    chol[n_factors:, n_factors:] = lower_root(residual_cov) / spec.scaling.value_scale[:, None]
    later = from_stated(spec, distal, _factor_map(spec, jacobian), effect) if distal else np.zeros(spec.distal_shape)
    serial, link = (np.zeros((n_outcomes, own.width)) for own in (spec.serial, spec.links))
    return Parameters(
        np.column_stack([means, effects]), chol, serial, later, link, np.zeros((len(spec.clustered),) * 2)
    )


def people_to_original(spec: Spec, coefficients: np.ndarray, design: np.ndarray, deviations: np.ndarray) -> np.ndarray:
    """(..., person, mean) original factors, from a (..., person, term) `design` and the kernel's `deviations`."""
    coefficients, along = np.split(coefficients.copy(), [len(spec.means)], axis=-2)
    coefficients[..., list(spec.tangents), :] += along
    means = coefficients[..., 0]
    jacobian = _jacobian(spec, means, anchored=True)
    own = jacobian @ means[..., None] + _jacobian(spec, means, anchored=False) @ coefficients[..., 1:] @ design.mT
    own = own + jacobian[..., indices(spec.rows)] @ np.swapaxes(deviations, -1, -2)
    return np.swapaxes(own, -1, -2) + _offsets(spec)
