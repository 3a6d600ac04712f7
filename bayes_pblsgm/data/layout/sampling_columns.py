"""Read people's sampling weights and clusters."""

from collections.abc import Sequence

import numpy as np

from bayes_pblsgm.data.files.table import Table
from bayes_pblsgm.data.layout.covariates import one_per_person
from bayes_pblsgm.data.layout.people import find_lookalikes, sort_labels
from bayes_pblsgm.data.messages import Remarks, count, listing, option
from bayes_pblsgm.data.names import require_column
from bayes_pblsgm.data.sampling import Sampling
from bayes_pblsgm.errors import InputError

_VARIES = {
    "weight": "A person has one weight: where a survey has one for each wave, take its longitudinal weight.",
    "cluster": "A person is in one cluster: for those who move, take the one that they were sampled in.",
}


def read_sampling(
    table: Table,
    weights: str | None,
    cluster: str | None,
    person: np.ndarray,
    people: np.ndarray,
    ids: Sequence[str],
    remarks: Remarks,
) -> Sampling:
    """Read the weights and clusters of `people`, who have these `ids`. Weights may still be zero."""

    def complete(role: str, column: str, cells: np.ndarray) -> np.ndarray:
        values = one_per_person(table, column, cells, person, people, role, _VARIES[role])
        if (absent := np.isnan(values)).any():
            raise InputError(
                f"The {role} {column!r} is missing for {count(int(absent.sum()), 'person')}, first for person "
                f"{ids[int(absent.argmax())]}. Fill it in{', or give 0 to leave them out' if role == 'weight' else ''}."
            )
        return values

    given, clusters, names = np.ones(len(people)), np.arange(len(people)), list[str]()
    if weights:
        column = require_column(table.columns, weights, "the weights")
        cells = table.with_own_codes(weights).numbers(column)
        if (negative := (cells < 0) & np.isin(person, people)).any():
            raise table.bad_cells(column, negative, "a negative weight", "Correct it, or give 0 to leave them out.")
        given = complete("weight", column, cells)
    if cluster:
        column = require_column(table.columns, cluster, "the clusters")
        positions, found = table.with_own_codes(cluster).labels(column)
        names = sort_labels(found)
        rank = {text: position for position, text in enumerate(names)}
        clusters = complete("cluster", column, np.array([*map(rank.get, found), np.nan])[positions]).astype(int)
        if pair := find_lookalikes(found):
            remarks.warnings.append(
                f"{pair[0]!r} and {pair[1]!r} in column {column!r} are taken as two clusters. "
                "If they are one, write them alike."
            )
    return Sampling(weights or "", cluster or "", given, clusters, tuple(names))


def find_weighted(sampling: Sampling, ids: Sequence[str], remarks: Remarks) -> np.ndarray:
    """(person,) mask of those whose weight is not zero."""
    kept = sampling.given > 0
    if not kept.any():
        raise InputError(f"The weight {sampling.weight_name!r} is 0 for everybody. Check {option('weights')}.")
    if absent := [text for text, keep in zip(ids, kept, strict=True) if not keep]:
        remarks.notes.append(f"Left out {count(len(absent), 'person')} with a weight of 0: {listing(absent, 5)}.")
    if sampling.cluster_name and sampling.take(kept).n_clusters < 2:
        raise InputError(
            f"Everybody is in the same cluster by {sampling.cluster_name!r}, and it is the differences between "
            f"clusters that give standard errors. Leave out {option('cluster')}."
        )
    return kept
