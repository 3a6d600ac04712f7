"""Find the few people whom a fit's answers rest on far more than the model expects of anybody."""

import numpy as np

from bayes_pblsgm.likelihood.exact import COARSE
from bayes_pblsgm.results.record import Record
from bayes_pblsgm.results.relaxations import headline_quantities
from bayes_pblsgm.results.residual_table import residual_table

MOST_PEOPLE = 5
# Leaving out an ordinary person moves an estimate by about 1 / sqrt(people) of its SD. For a variance, so many times
# that is a person 3.5 SDs out.
_UNUSUAL, _LEAST_SHIFT = 8.0, 0.5
_STEP, _ODD = 0.25, 4.0  # In SDs: of an estimate, and of a residual.


def shifts(record: Record) -> np.ndarray:
    """(quantity, person) how far leaving each out would move the headline quantities and Θ, in SDs.

    To first order that is minus the covariance of a quantity with the person's log likelihood. So it is the slope of
    that likelihood along the quantity's covariance with all the parameters.
    """
    spec, draws = record.spec, record.uncorrected.flatten()
    assert record.estimate
    point, likelihood = record.estimate.point, spec.likelihood(nodes=COARSE)
    likelihood.adapt(point.location[None], point.chol[None])
    watched = [*headline_quantities(spec), *(f"residual_cov[{name}, {name}]" for name in spec.data.outcomes)]
    slopes = []
    for row in filter(record.rows.__contains__, watched):
        values, widened = record.uncorrected_rows[row].ravel(), np.sqrt(record.design_effects.get(row, 1))
        weights = _STEP * (values - values.mean()) / values.std() / len(values)
        location, chol = (np.tensordot(weights, part, 1) for part in (draws.location, draws.chol))
        ahead, behind = (likelihood.by_person(point.location + x * location, point.chol + x * chol) for x in (1, -1))
        slopes.append((behind - ahead) / (2 * _STEP) * spec.data.weights / widened)
    return np.array(slopes)


def influential_people(record: Record) -> np.ndarray:
    """Their positions in a quick fit's data, the most influential first."""
    n_people, largest = record.spec.data.n_people, np.abs(shifts(record)).max(axis=0)
    first = np.argsort(-largest)[: min(MOST_PEOPLE, max(n_people // 10, 1))]
    weights = record.spec.data.weights  # A person is expected to count for their weight.
    unusual = _UNUSUAL * weights[first].clip(1) / np.linalg.norm(weights)
    return first[largest[first] > unusual.clip(_LEAST_SHIFT)]


def odd_values(record: Record, people: np.ndarray) -> dict[str, str]:
    """For each of these people's IDs, words on the value that lies farthest from their own curve, if far."""
    assert record.estimate
    data, repeated = record.spec.data.take(people), record.estimate.point.take(None).take([0] * 20)
    table, words = residual_table(record.spec, repeated, 0, data, standardised=True), dict.fromkeys(data.ids, "")
    for row in table.loc[table["standardised"].abs().groupby(table["id"]).idxmax()].itertuples():
        if abs(row.standardised) > _ODD:
            words[row.id] = f"{row.outcome} is {row.observed:.6g} at time {row.time:.6g}"
    return words
