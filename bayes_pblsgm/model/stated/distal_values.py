"""Distal outcomes and an event as a user states them, for `simulate` and `log_likelihood`."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from bayes_pblsgm.data.messages import listing
from bayes_pblsgm.errors import InputError
from bayes_pblsgm.model.distal_frames import Distal
from bayes_pblsgm.model.options.regressions import EVENT
from bayes_pblsgm.model.stated.values import checked_array, checked_covariance

type Stated = Mapping[str, Any]


def stated_regressions(
    distal: Mapping[str, Stated] | None,
    event: Stated | None,
    distal_corr: ArrayLike | None,
    factors: Sequence[str],
    terms: Sequence[str],
) -> Distal:
    """In the user's units, with an event's log time last. `total` has direct effects, and `errors` is a root."""
    if not isinstance(distal or {}, Mapping):
        raise InputError("distal maps each name to its mean, sd and effect, as in {'S': {'mean': 50, 'sd': 5}}.")
    given = [(f"distal[{name!r}]", "mean", own) for name, own in (distal or {}).items()]
    given += [] if event is None else [(EVENT, "median", event)]
    rows = np.zeros((len(given), 2 + len(terms) + len(factors)))
    for row, (name, centre, own) in zip(rows, given, strict=True):
        if (
            not isinstance(own, Mapping)
            or set(own) - {"effect"} != {centre, "sd"}
            or not isinstance(own.get("effect", {}), Mapping)
        ):
            raise InputError(f"{name} takes a {centre!r}, an 'sd', and an 'effect' by name, such as {{'R.knot': 0.1}}.")
        if unknown := set(effects := own.get("effect", {})) - {*terms, *factors}:
            raise InputError(
                f"{name} has an effect of {min(unknown)!r}. Choose from: {listing([*factors, *terms], 30)}."
            )
        numbers = [own["sd"], own[centre], *(effects.get(x, 0) for x in (*terms, *factors))]
        row[:] = checked_array(name, numbers, row.shape, ["sd", centre, *terms, *factors])
        if row[0] <= 0 or (centre == "median" and row[1] <= 0):
            raise InputError(
                f"The sd of {name} must be positive, and so must a median, which counts from the time origin."
            )
        row[1] = np.log(row[1]) if centre == "median" else row[1]
    correlation = np.eye(len(rows))
    if distal_corr is not None:
        correlation = checked_covariance("distal_corr", distal_corr, [name for name, *_ in given], least=1e-12)
        if not np.allclose(np.diag(correlation), 1):
            raise InputError("distal_corr is a correlation matrix, with ones on its diagonal.")
    direct, coefficients = np.split(rows[:, 2:], [len(terms)], axis=1)
    return Distal(rows[:, 1], direct, coefficients, rows[:, :1] * np.linalg.cholesky(correlation))
