"""Lay people out in blocks of `WIDTH`, as the kernel reads them."""

import math
from typing import NamedTuple

import numpy as np

from bayes_pblsgm.kernel.serial.layout import DIRECT, FILTERED, GAP, INDEPENDENT, NO_GAP, REPEATS
from bayes_pblsgm.kernel.simd.lanes import WIDTH

# A distal value; 1 if it is known, at least as a bound; 1 if it is only that; and the time of entry, on its scale.
VALUE, KNOWN, CENSORED, ENTRY, DISTAL_FIELDS = range(5)
NO_ENTRY = -1e6


class People(NamedTuple):
    """The data in standard units, as the likelihood takes them.

    Attributes
    ----------
    times, values : (person, occasion, outcome)
        NaN where unobserved.
    design : (person, term)
    order : (person, occasion) int
        Each person's occasions: their visits first, and for autocorrelation in order of time.
    timing : (person, visit, outcome, serial parameter)
        In that order. See `serial.layout`. With independent residuals of constant SD, its last axis is empty.
    time_design : (person, occasion, time term)
    distal : (person, distal value, `DISTAL_FIELDS`)
        Only the last may be censored, or have an entry.
    """

    times: np.ndarray
    values: np.ndarray
    design: np.ndarray
    order: np.ndarray
    timing: np.ndarray
    time_design: np.ndarray
    distal: np.ndarray

    def take(self, people: slice | np.ndarray) -> "People":
        return People(*(array[people] for array in self))

    def split(self, most: int) -> list["People"]:
        """Into batches of whole blocks, as even as can be, with at `most` so many people."""
        size = WIDTH * math.ceil(len(self.times) / WIDTH / math.ceil(len(self.times) / most))
        return [self.take(slice(start, start + size)) for start in range(0, len(self.times), size)]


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
    times : (slot, outcome + time term, WIDTH)
        The outcomes' times, then the time-varying covariates.
    occasion : (slot, WIDTH) int
        Row of the values when they are reshaped to (person * occasion, outcome).
    pattern : (slot, WIDTH) int
        Row of `masks`.
    steady : (block,) int
        1 where each of its people has the same pattern in all its slots, as in complete data.
    masks : (pattern, outcome) int
        Which outcomes an occasion has.
    timing : (slot, outcome * serial parameter, WIDTH)
    kind : (block,) int
        See `serial.layout`.
    distal : (block, distal value * `DISTAL_FIELDS`, WIDTH)
    """

    person: np.ndarray
    first_slot: np.ndarray
    design: np.ndarray
    times: np.ndarray
    occasion: np.ndarray
    pattern: np.ndarray
    steady: np.ndarray
    masks: np.ndarray
    timing: np.ndarray
    kind: np.ndarray
    distal: np.ndarray

    def with_design(self, design: np.ndarray) -> "Blocks":
        """The same people with another (person, term) `design`."""
        return self._replace(design=np.ascontiguousarray(design.take(self.person, axis=0).transpose(0, 2, 1)))


def _kinds(people: People) -> np.ndarray:
    """(person,) the cheapest valid method for the residuals' density: `INDEPENDENT`, `DIRECT` or `FILTERED`."""
    if not people.timing.shape[-1]:
        return np.full(len(people.times), INDEPENDENT)
    unseen = np.isnan(np.take_along_axis(people.times, people.order[..., None], axis=1))
    carried_on = unseen[:, :-1] & (people.timing[:, 1:, :, GAP] != NO_GAP)
    return np.where(carried_on.any(axis=(1, 2)) | people.timing[..., REPEATS].any(axis=(1, 2)), FILTERED, DIRECT)


def make_blocks(people: People, effort: np.ndarray | None = None) -> Blocks:
    """Sort people into blocks. Those with the same (person,) `effort`, such as a count of nodes, stay together."""
    times, design, kinds = people.times, people.design, _kinds(people)
    n_people, n_occasions, n_outcomes = times.shape
    codes = ~np.isnan(times) @ (1 << np.arange(n_outcomes))
    visits = (codes > 0).sum(axis=1)
    order = np.lexsort([-visits, kinds] if effort is None else [-visits, kinds, -effort])
    position = np.arange(-(-n_people // WIDTH) * WIDTH).reshape(-1, WIDTH)
    person = order[np.minimum(position, n_people - 1)]

    slots_in_block = visits[person].max(axis=1)
    block, visit = np.nonzero(np.arange(n_occasions) < slots_in_block[:, None])
    occasion = person[block] * n_occasions + people.order[person[block], visit[:, None]]
    distinct, pattern = np.unique(codes.ravel()[occasion] * (position[block] < n_people), return_inverse=True)
    inputs = np.concatenate([times, people.time_design], axis=2)
    slot_times = np.nan_to_num(inputs.reshape(-1, inputs.shape[2])[occasion])
    pattern = pattern.reshape(occasion.shape)
    timing = people.timing[person[block], visit[:, None]]
    timing[position[block] >= n_people] = NO_GAP * (np.arange(timing.shape[-1]) == GAP)
    by_block = np.split(pattern, np.cumsum(slots_in_block)[:-1])
    distal = people.distal[person]
    distal[position >= n_people] = NO_ENTRY * (np.arange(DISTAL_FIELDS) == ENTRY)
    arrays = Blocks(
        person=person,
        first_slot=np.concatenate([[0], np.cumsum(slots_in_block)]),
        design=design[person].transpose(0, 2, 1),
        times=slot_times.transpose(0, 2, 1),
        occasion=occasion,
        pattern=pattern,
        steady=np.array([(own == own[:1]).all() for own in by_block], int),
        masks=distinct[:, None] >> np.arange(n_outcomes) & 1,
        timing=timing.reshape(len(block), WIDTH, n_outcomes * timing.shape[-1]).transpose(0, 2, 1),
        kind=kinds[person].max(axis=1),
        distal=distal.reshape(*person.shape, distal[0, 0].size).transpose(0, 2, 1),
    )
    return Blocks(*(np.array(array, order="C") for array in arrays))
