"""Search for a mode under one standard coding of the covariates, and take it back to the user's.

Effects on a knot give the density more small local modes than any search can compare, so rounding error decides where
the optimiser ends. Searching under one coding makes the result the same however the user coded the covariates.
"""

from dataclasses import replace

import numpy as np
import pandas as pd

from bayes_pblsgm.data.panel import Covariate
from bayes_pblsgm.inference.objective import Objective
from bayes_pblsgm.inference.search.optimum import Optimum
from bayes_pblsgm.inference.settings import Starts
from bayes_pblsgm.model.distal_frames import split
from bayes_pblsgm.model.factors import indices
from bayes_pblsgm.model.mixture import Mixture
from bayes_pblsgm.model.spec import Spec

_DECIMALS = 9  # Rounding standard scores to this removes the floating-point differences between units.


def needs_recoding(mixture: Mixture, starts: Starts) -> bool:
    """Whether covariates shift a knot that is searched for. Latent classes have their random starts instead.

    With interactions, a covariate's own effect and its prior mean something else under another coding.
    """
    spec = mixture.classes[0]
    return not (mixture.has_classes or spec.data.interactions or starts.near) and bool(
        spec.affected[indices(spec.knots)].any()
    )


def standard_coding(spec: Spec) -> Spec:
    """The same model, with levels in order of first appearance, and numbers standardised so the first is positive."""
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


def coordinate_map(source: Objective, target: Objective) -> np.ndarray:
    """The matrix that takes a point of one objective to the same model on another, which codes covariates otherwise."""
    (theirs,), (ours,) = source.components, target.components
    directions, size = ours.spec.parameters(theirs.basis.T.copy(), np.zeros((0, 0))), ours.basis.shape[1]
    for effects in (directions.coefficients[..., 1:], split(ours.spec, directions.distal).total):
        effects @= np.linalg.lstsq(ours.spec.design(), theirs.spec.design())[0].T
    matrix = np.eye(target.size)
    matrix[:size, :size] = np.linalg.lstsq(ours.basis, directions.location.T)[0].round(12)
    return matrix


def recoded[T: Objective](optimum: Optimum[T], precision: np.ndarray, target: T) -> tuple[Optimum[T], np.ndarray]:
    """The `optimum`, and the `precision` at its best mode, in the coding of the `target`."""
    inverse = np.linalg.inv(matrix := coordinate_map(optimum.objective, target))
    modes = [mode._replace(x=matrix @ mode.x) for mode in optimum.modes]
    target.adapt(modes[0].x)
    return Optimum(target, modes, optimum.search), inverse.T @ precision @ inverse
