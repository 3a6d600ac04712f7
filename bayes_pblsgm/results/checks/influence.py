"""Find influential people, by a first-order approximation to leaving each one out."""

from collections.abc import Sequence

import numpy as np

from bayes_pblsgm.kernel.integrals.exact import COARSE
from bayes_pblsgm.results.fitted import Fitted
from bayes_pblsgm.results.people_tables import residuals
from bayes_pblsgm.results.refits.relaxations import watched

MOST_PEOPLE = 5
# Leaving out an ordinary person moves an estimate by about 1 / sqrt(people) of its SD. For a variance, `_UNUSUAL` times
# that corresponds to a person 3.5 SDs out.
_UNUSUAL, _LEAST_SHIFT = 8.0, 0.5
_STEP, _ODD = 0.25, 4.0  # In SDs: of an estimate, and of a residual.


def pulls(fitted: Fitted, rows: Sequence[np.ndarray]) -> np.ndarray:
    """(row, person) each person's influence on the quantities whose uncorrected draws are `rows`, in uncorrected SDs.

    To first order that is the posterior covariance of a quantity with the person's log likelihood. It is computed as
    the derivative of that log likelihood along the quantity's covariance with all the parameters.
    """
    draws, likelihood, slopes = fitted.uncorrected.flatten().joined(), fitted.mixture.likelihood(nodes=COARSE), []
    location, chol = fitted.point.joined() if fitted.point else (part.mean(axis=0) for part in draws)
    likelihood.adapt(location[None], chol[None])
    for values in map(np.ravel, rows):
        weights = _STEP * (values - values.mean()) / values.std() / len(values)
        of_location, of_chol = (np.tensordot(weights, part, 1) for part in draws)
        ahead, behind = (likelihood.by_person(location + x * of_location, chol + x * of_chol) for x in (1, -1))
        slopes.append((ahead - behind) / (2 * _STEP) * fitted.mixture.data.weights)
    return np.array(slopes)


def shifts(fitted: Fitted) -> np.ndarray:
    """(quantity, person) how far leaving each out would move every class's headline quantities and Θ, in SDs."""
    of_residuals = [f"residual_cov[{name}, {name}]" for name in fitted.mixture.data.outcomes]
    rows = [
        (record, row) for record in fitted.records for row in (*watched(record), *of_residuals) if row in record.rows
    ]
    found = pulls(fitted, [record.uncorrected_rows[row] for record, row in rows])
    return -found / np.sqrt([[record.design_effects.get(row, 1)] for record, row in rows])


def influential_people(fitted: Fitted) -> np.ndarray:
    """The positions of unusually influential people in a MAP or ML fit's data, the most influential first."""
    n_people, largest = fitted.mixture.data.n_people, np.abs(shifts(fitted)).max(axis=0)
    first = np.argsort(-largest)[: min(MOST_PEOPLE, max(n_people // 10, 1))]
    weights = fitted.mixture.data.weights  # A person is expected to count for their weight.
    chances = fitted.membership.probabilities  # In a small class, everybody counts for more.
    among = np.linalg.norm(weights * np.sqrt(chances), axis=1)[chances[:, first].argmax(axis=0)]
    unusual = _UNUSUAL * weights[first].clip(1) / among
    return first[largest[first] > unusual.clip(_LEAST_SHIFT)]


def odd_values(fitted: Fitted, people: np.ndarray) -> dict[str, str]:
    """By ID, a description of each person's largest standardised residual, or "" if it is within `_ODD` SDs."""
    assert fitted.point
    data, repeated = fitted.mixture.data.take(people), fitted.point.take(None).take([0] * 20)
    table, words = residuals(fitted, data, repeated, standardised=True), dict.fromkeys(data.ids, "")
    for row in table.loc[table["standardised"].abs().groupby(table["id"]).idxmax()].itertuples():
        if abs(row.standardised) > _ODD:
            words[row.id] = f"{row.outcome} is {row.observed:.6g} at time {row.time:.6g}"
    return words
