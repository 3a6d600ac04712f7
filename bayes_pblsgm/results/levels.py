"""People's true level at one time, and how it goes with their growth factors."""

import numpy as np
import pandas as pd

from bayes_pblsgm.kernel.generate import new_deviations, trajectories
from bayes_pblsgm.kernel.integrals.rules import normal_points
from bayes_pblsgm.model.factors import indices
from bayes_pblsgm.model.frames import people_to_original
from bayes_pblsgm.model.simulation import in_user_units, with_scores
from bayes_pblsgm.model.spec import Parameters, Spec
from bayes_pblsgm.results.record import Record
from bayes_pblsgm.results.summary import describe

_DRAWS, _AT_ONCE, _POINTS = 1000, 50, 1024


def level_at(record: Record, time: float, prob: float) -> pd.DataFrame:
    """See `Fit.level_at`. It averages over Sobol points whose first two moments are exact, as linear curves need."""
    spec, draws = record.spec, record.draws.thin(_DRAWS)
    scores, starts = (
        normal_points(len(spec.factors) + len(spec.clustered), _POINTS),
        range(0, len(draws.chol), _AT_ONCE),
    )
    values = np.concatenate([_moments(spec, draws.take(slice(i, i + _AT_ONCE)), scores, time) for i in starts])
    names = ["mean", "SD", *(f"correlation with {factor.label}" for factor in spec.factors)]
    index = pd.MultiIndex.from_product([spec.data.outcomes, names], names=["outcome", "quantity"])
    table = pd.DataFrame(describe(values, prob), index).assign(p_positive=(values > 0).mean(axis=0))
    table.loc[index.get_level_values("quantity").isin(names[:2]), "p_positive"] = np.nan
    if record.estimate:
        table["estimate"] = _moments(spec, record.estimate.point.flatten(), scores, time)[0]
    return table


@np.errstate(invalid="ignore", divide="ignore")  # What does not vary has no correlation.
def _moments(spec: Spec, draws: Parameters, scores: np.ndarray, time: float) -> np.ndarray:
    """(draw, outcome * (2 + factor)) each outcome's mean, SD and correlations, at the reference covariates."""
    (scores, of_clusters), draws = np.split(scores, [len(spec.factors)], axis=1), spec.with_cluster_terms(draws)
    design, deviations = with_scores(spec.reference, of_clusters), new_deviations(draws.chol, scores)
    t, baselines = (
        spec.scaling.times(np.full((1, 1, 1), time - spec.data.time_origin)),
        np.zeros((1, 1, spec.n_time_terms)),
    )
    levels = in_user_units(
        spec, trajectories(spec.program(), draws.coefficients, design, deviations, t, baselines)[:, :, 0]
    )
    factors = people_to_original(spec, draws.coefficients, design, deviations)[..., indices(spec.factors)]
    x, y = ((own - own.mean(axis=1, keepdims=True)) / own.std(axis=1, keepdims=True) for own in (levels, factors))
    columns = levels.mean(axis=1)[..., None], levels.std(axis=1)[..., None], (x.mT @ y / len(scores)).clip(-1, 1)
    return np.concatenate(columns, axis=-1).reshape(len(levels), -1)
