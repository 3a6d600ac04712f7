"""Monotone dropout from a simulated study."""

from collections.abc import Mapping, Sequence
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import expit, logit

from bayes_pblsgm.errors import InputError


def checked_dropout(chance: object, by: object, outcomes: Sequence[str]) -> dict[str, Any]:
    """A condition's ``dropout`` and ``dropout_by`` as plain numbers."""
    chance, by = 0.0 if chance is None else chance, {} if by is None else by
    if not isinstance(chance, Real) or not 0 <= float(chance) < 1:
        raise InputError(f"dropout is the chance of leaving after a visit, from 0 to below 1, not {chance!r}.")
    if not isinstance(by, Mapping) or not all(
        name in outcomes and isinstance(x, Real) and np.isfinite(float(x)) for name, x in by.items()
    ):
        raise InputError(f"dropout_by gives some of {list(outcomes)} a number each, so it cannot be {by!r}.")
    if by and not chance:
        raise InputError("dropout_by changes the odds of leaving, so it needs a dropout above 0.")
    return {"dropout": float(chance), "dropout_by": {name: float(x) for name, x in by.items()}}


def with_dropout(
    frame: pd.DataFrame, times: np.ndarray, chance: float, by: Mapping[str, float], rng: np.random.Generator
) -> pd.DataFrame:
    """Drop the visits after each person leaves. `frame` has a row for each of the (occasion,) `times`, by person.

    Leaving depends only on values that are kept, so the others are missing at random.
    """
    values = frame[list(by)].to_numpy().reshape(len(frame) // len(times), len(times), len(by))
    present, staying = np.zeros(values.shape[:2], bool), np.arange(len(values))
    for wave in np.argsort(times, kind="stable"):
        present[staying, wave] = True
        if not len(staying):
            break
        seen = values[staying, wave]
        scores = (seen - seen.mean(axis=0)) / np.where(np.ptp(seen, axis=0) > 0, seen.std(axis=0), 1)
        staying = staying[rng.random(len(staying)) >= expit(logit(chance) + scores @ list(by.values()))]
    return frame[present.ravel()].reset_index(drop=True)
