"""The regressions of distal outcomes and an event, between standard units and what users read or state."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from bayes_pblsgm.model.factors import indices
from bayes_pblsgm.model.spec import Spec

type Variables = dict[str, np.ndarray]


class Distal(NamedTuple):
    """The parts of `Parameters.distal`, as views: (..., response) means, and (..., response, ...) the rest."""

    mean: np.ndarray
    total: np.ndarray
    coefficients: np.ndarray
    errors: np.ndarray

    @property
    def error_root(self) -> np.ndarray:
        """(..., response, response) the Cholesky factor of the errors' covariance."""
        on_diagonal = np.eye(self.errors.shape[-1], dtype=bool)
        return np.where(on_diagonal, np.exp(self.errors * on_diagonal), np.tril(self.errors))


def split(spec: Spec, distal: np.ndarray) -> Distal:
    mean, *rest = np.split(distal, np.cumsum([1, len(spec.data.terms), len(spec.factors)]), axis=-1)
    return Distal(mean[..., 0], *rest)


def _frames(spec: Spec, factor_map: np.ndarray) -> np.ndarray:
    """(..., response, factor, row): what each coefficient multiplies, in terms of the kernel's deviations.

    `factor_map` takes those deviations to the original frame and the user's units.
    """
    original = factor_map / np.array([x.unit for x in spec.factors])[:, None]
    plain = np.eye(len(spec.factors))[[x.row for x in spec.factors]]
    return np.where(spec.regressions.reparameterised(spec.factors)[..., None], plain, original[..., None, :, :])


def loadings_of(spec: Spec, distal: np.ndarray, factor_map: np.ndarray) -> np.ndarray:
    """(..., response, row) coefficients of the kernel's deviations, in standard units."""
    return (split(spec, distal).coefficients[..., None, :] @ _frames(spec, factor_map))[..., 0, :]


def regression_rows(
    spec: Spec, distal: np.ndarray, factor_map: np.ndarray, known: Mapping[str, np.ndarray]
) -> Variables:
    """The posterior's variables for distal outcomes and an event. `known` has the others of `to_original`."""
    data, own, scale = spec.data, split(spec, distal), spec.regressions.scale
    loadings = loadings_of(spec, distal, factor_map) * scale[:, None]
    on_factors = np.linalg.solve(factor_map.mT, loadings.mT).mT * spec.regressions.enter(spec.factors)
    total, errors = own.total * scale[:, None] / spec.scaling.term_scale, own.error_root * scale[:, None]
    shifts, of_terms = np.zeros((*factor_map.shape[:-1], 0)), np.zeros((0, 0))
    if data.terms:
        shifts = known["effect"][..., indices(spec.factors), :]
        of_terms = np.atleast_2d(np.cov(data.design.T, ddof=0, aweights=data.weights))
    indirect, error_sd = on_factors @ shifts, np.linalg.norm(errors, axis=-1)
    within = (on_factors @ known["factor_cov"] * on_factors).sum(axis=-1) + error_sd**2
    variance = within + (total @ of_terms * total).sum(axis=-1)
    factor_sd = np.sqrt(known["factor_sd"] ** 2 + (shifts @ of_terms * shifts).sum(axis=-1))
    effect = np.concatenate([on_factors, total - indirect], axis=-1)
    spreads = np.concatenate(
        [factor_sd, np.broadcast_to(np.diag(of_terms) ** 0.5, shifts.shape[:-2] + shifts.shape[-1:])], -1
    )
    mean = (own.mean + own.total @ spec.reference) * scale + spec.regressions.centre
    by_response = {"sd": error_sd, "explained": 1 - error_sd**2 / variance}
    by_pair = {"effect": effect, "std_effect": effect * spreads[..., None, :] / np.sqrt(variance)[..., None]}
    by_pair |= {"indirect": indirect} if data.terms else {}

    result, n = dict[str, np.ndarray](), len(data.distal)
    if n:
        intercept = mean - (on_factors @ known["factor_mean"][..., indices(spec.factors), None])[..., 0]
        result |= {
            f"distal_{x}": values[..., :n]
            for x, values in (by_response | {"mean": mean, "intercept": intercept}).items()
        }
        result |= {f"distal_{x}": values[..., :n, :] for x, values in by_pair.items()}
    if len(scale) > 1:
        result["distal_corr"] = errors @ errors.mT / error_sd[..., None] / error_sd[..., None, :]
    if data.event:
        result |= {
            f"event_{x}": values[..., n:]
            for x, values in (by_response | {"median": data.event.start + np.exp(mean)}).items()
        }
        result |= {f"event_{x}": values[..., n, :] for x, values in by_pair.items()} | {
            "time_ratio": np.exp(effect[..., n, :])
        }
    if data.event and spec.knots:
        result["knot_to_event"] = (
            data.event.start + np.exp(mean + within / 2)[..., n:] - known["factor_mean"][..., indices(spec.knots)]
        )
    return result


def from_stated(spec: Spec, stated: Distal, factor_map: np.ndarray, effect: np.ndarray) -> np.ndarray:
    """`Parameters.distal`, for a model whose means are at the reference levels.

    What is `stated` is in the user's units, with direct effects for the total ones, and with the errors' Cholesky
    factor as it is. `effect` is (mean, term).
    """
    scale = spec.regressions.scale[:, None]
    total = (stated.total + stated.coefficients @ effect[indices(spec.factors)]) * spec.scaling.term_scale
    coefficients = np.linalg.solve(_frames(spec, factor_map).mT, (stated.coefficients @ factor_map)[..., None])[..., 0]
    errors = stated.errors / scale
    np.fill_diagonal(errors, np.log(np.diag(errors)))
    return np.hstack([np.column_stack([stated.mean - spec.regressions.centre, total, coefficients]) / scale, errors])
