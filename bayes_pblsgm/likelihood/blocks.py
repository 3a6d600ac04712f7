"""Lay people out in blocks of `WIDTH`, as the kernel reads them."""

from typing import NamedTuple

import numpy as np

from bayes_pblsgm.likelihood.lanes import WIDTH


class Blocks(NamedTuple):
    """Who was measured when, with their covariates.

    A slot is one occasion of one block. People are sorted by their number of occasions, so that a
    block has only as many slots as its own longest record.

    Attributes
    ----------
    person : (block, WIDTH) int
        Spare lanes repeat the last person, with nothing observed.
    first_slot : (block + 1,) int
    design : (block, term, WIDTH)
    times : (slot, outcome, WIDTH)
    occasion : (slot, WIDTH) int
        Row of the values when they are reshaped to (person * occasion, outcome).
    pattern : (slot, WIDTH) int
        Row of `masks`.
    steady : (block,) int
        1 where each of its people has the same pattern in all its slots, as in complete data.
    masks : (pattern, outcome) int
        Which outcomes an occasion has.
    """

    person: np.ndarray
    first_slot: np.ndarray
    design: np.ndarray
    times: np.ndarray
    occasion: np.ndarray
    pattern: np.ndarray
    steady: np.ndarray
    masks: np.ndarray


def make_blocks(times: np.ndarray, design: np.ndarray, effort: np.ndarray | None = None) -> Blocks:
    """Pack (person, occasion, outcome) `times`, NaN where unobserved, and a (person, term) `design`.

    People who need the same (person,) `effort` are kept together.
    """
    n_people, n_occasions, n_outcomes = times.shape
    codes = ~np.isnan(times) @ (1 << np.arange(n_outcomes))
    visits = (codes > 0).sum(axis=1)
    order = np.lexsort([-visits] if effort is None else [-visits, -effort])
    position = np.arange(-(-n_people // WIDTH) * WIDTH).reshape(-1, WIDTH)
    person = order[np.minimum(position, n_people - 1)]

    slots_in_block = visits[person].max(axis=1)
    block, visit = np.nonzero(np.arange(n_occasions) < slots_in_block[:, None])
    visited_first = np.argsort(codes == 0, axis=1, kind="stable")
    occasion = person[block] * n_occasions + visited_first[person[block], visit[:, None]]
    distinct, pattern = np.unique(codes.ravel()[occasion] * (position[block] < n_people), return_inverse=True)
    slot_times = np.nan_to_num(times.reshape(-1, n_outcomes)[occasion])
    pattern = pattern.reshape(occasion.shape)
    by_block = np.split(pattern, np.cumsum(slots_in_block)[:-1])
    arrays = Blocks(
        person=person,
        first_slot=np.concatenate([[0], np.cumsum(slots_in_block)]),
        design=design[person].transpose(0, 2, 1),
        times=slot_times.transpose(0, 2, 1),
        occasion=occasion,
        pattern=pattern,
        steady=np.array([(own == own[:1]).all() for own in by_block], int),
        masks=distinct[:, None] >> np.arange(n_outcomes) & 1,
    )
    return Blocks(*(np.array(array, order="C") for array in arrays))
