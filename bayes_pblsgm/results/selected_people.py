"""Check and look up the people and times that a user asks a fit about."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from bayes_pblsgm.data.new_people import read_new_people
from bayes_pblsgm.data.panel import GrowthData
from bayes_pblsgm.errors import InputError

type People = str | int | Sequence[str | int] | pd.DataFrame | GrowthData


def select_people(data: GrowthData, people: Any) -> GrowthData:
    """The people of `data` with these IDs, or the new people in a frame. With None, everybody."""
    if people is None:
        return data
    if isinstance(people, GrowthData):
        return people
    if isinstance(people, pd.DataFrame):
        return read_new_people(people, data)
    wanted = [str(person) for person in ([people] if np.ndim(people) == 0 else people)]
    position = {person: i for i, person in enumerate(data.ids)}
    unknown = [person for person in wanted if person not in position]
    if unknown or not wanted:
        raise InputError(
            f"Nobody in this fit has the IDs {unknown[:5]}; its IDs look like {list(data.ids[:3])}. "
            "For new people, pass a long DataFrame of their visits."
        )
    return data.take(np.array([position[person] for person in wanted]))


def checked_times(times: ArrayLike) -> np.ndarray:
    try:
        grid = np.atleast_1d(np.asarray(times)).astype(float, casting="same_kind")
    except (TypeError, ValueError):
        grid = np.array([])
    if grid.ndim != 1 or not grid.size or not np.isfinite(grid).all():
        raise InputError("Times must be a finite number, or a flat list of them.")
    return grid
