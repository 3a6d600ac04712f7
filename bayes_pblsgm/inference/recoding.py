"""Search for a mode under one standard coding of the covariates, and take it back to the user's.

Effects on a knot make the density rough, with more small peaks than any search can compare. The last digits of the
arithmetic then decide where a climb ends. So every coding of the same covariates gets the very same arithmetic.
"""

from dataclasses import replace

import numpy as np
import pandas as pd

from bayes_pblsgm.data.panel import Covariate
from bayes_pblsgm.inference.optimise import Surface
from bayes_pblsgm.model.factors import indices
from bayes_pblsgm.model.spec import Spec

_DECIMALS = 9  # Of a standard score. Other units differ only beyond those.


def shifts_knots(spec: Spec) -> bool:
    return bool(spec.affected[indices(spec.knots)].any())


def standard_coding(spec: Spec) -> Spec:
    """The same model, with levels in the order of their first person, and numbers as scores whose first is positive."""
    data, covariates = spec.data, list[Covariate]()
    scales, design = spec.scaling.term_scale.copy(), spec.design()
    for item in data.covariates:
        columns = [data.terms.index(term) for term in item.terms]
        if any(item.name == other.average for other in data.time_varying):  # Its values are people's baselines too.
            covariates.append(item)
            continue
        scales[columns] = 1.0
        if item.is_discrete:
            positions, levels = pd.factorize(item.values)
            covariates.append(Covariate(item.name, positions, tuple(map(str, range(len(levels))))))
        else:
            scores = design[:, columns[0]].round(_DECIMALS)
            covariates.append(Covariate(item.name, scores * np.sign(scores[scores != 0][0]), centre=0.0))
    data = replace(data, covariates=tuple(covariates))
    scaling = spec.scaling._replace(term_scale=scales, term_centre=np.average(data.design, 0, data.weights))
    return replace(spec, data=data, scaling=scaling)


def coordinate_map(source: Surface, target: Surface) -> np.ndarray:
    """The matrix that takes a point of one surface to the same model on another, which codes covariates otherwise."""
    spec, size = target.spec, target.basis.shape[1]
    directions = spec.parameters(source.basis.T.copy(), np.zeros((0, 0)))
    directions.coefficients[..., 1:] @= np.linalg.lstsq(spec.design(), source.spec.design())[0].T
    matrix = np.eye(target.size)
    matrix[:size, :size] = np.linalg.lstsq(target.basis, directions.location.T)[0].round(12)
    return matrix


def mapped_precision(matrix: np.ndarray, precision: np.ndarray) -> np.ndarray:
    """The `precision` of points, once they are multiplied by this `matrix`."""
    inverse = np.linalg.inv(matrix)
    return inverse.T @ precision @ inverse
