"""Find the few people whom a fit's answers rest on far more than the model expects of anybody."""

from collections.abc import Sequence

import numpy as np

from bayes_pblsgm.likelihood.exact import COARSE
from bayes_pblsgm.model.spec import Parameters
from bayes_pblsgm.results.record import Record
from bayes_pblsgm.results.relaxations import headline_quantities
from bayes_pblsgm.results.residual_table import residual_table

MOST_PEOPLE = 5
# Leaving out an ordinary person moves an estimate by about 1 / sqrt(people) of its SD. For a variance, so many times
# that is a person 3.5 SDs out.
_UNUSUAL, _LEAST_SHIFT = 8.0, 0.5
_STEP, _ODD = 0.25, 4.0  # In SDs: of an estimate, and of a residual.


def pulls(record: Record, rows: Sequence[str]) -> np.ndarray:
    """(row, person) how far each one pulls these rows of the summary, in SDs that ignore any design.

    To first order that is the covariance of a row with the person's log likelihood. So it is the slope of that
    likelihood along the row's covariance with all the parameters.
    """
    spec, draws = record.spec, record.uncorrected.flatten()
    point = record.estimate.point if record.estimate else Parameters(*(part.mean(axis=0) for part in draws))
    likelihood, slopes = spec.likelihood(nodes=COARSE), []
    likelihood.adapt(point.location[None], point.chol[None])
    for values in (record.uncorrected_rows[row].ravel() for row in rows):
        weights = _STEP * (values - values.mean()) / values.std() / len(values)
        location, chol = (np.tensordot(weights, part, 1) for part in (draws.location, draws.chol))
        ahead, behind = (likelihood.by_person(point.location + x * location, point.chol + x * chol) for x in (1, -1))
        slopes.append((ahead - behind) / (2 * _STEP) * spec.data.weights)
    return np.array(slopes)


def shifts(record: Record) -> np.ndarray:
    """(quantity, person) how far leaving each out would move the headline quantities and Θ, in SDs."""
    watched = [*headline_quantities(record.spec), *(f"residual_cov[{x}, {x}]" for x in record.spec.data.outcomes)]
    rows = [row for row in watched if row in record.rows]
    return -pulls(record, rows) / np.sqrt([[record.design_effects.get(row, 1)] for row in rows])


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
