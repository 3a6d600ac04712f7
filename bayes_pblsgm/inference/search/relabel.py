"""Tell which class of one solution is which of another, by the people in them."""

from collections.abc import Sequence

import numpy as np
from scipy.optimize import linear_sum_assignment

_CLEAR = 0.5  # A correlation over people.


def match(reference: np.ndarray, probabilities: np.ndarray, kinds: Sequence[int]) -> np.ndarray:
    """The order of the (class, person) `probabilities` that is most like the `reference`.

    Only classes of one kind can swap. People count for how they differ from the rest, so size alone is no likeness.
    """
    ours, theirs = (np.nan_to_num(x - x.mean(axis=1, keepdims=True)) for x in (reference, probabilities))
    return linear_sum_assignment(np.where(np.equal.outer(kinds, kinds), -ours @ theirs.T, np.inf))[1]


@np.errstate(all="ignore")
def is_ambiguous(reference: np.ndarray, matched: np.ndarray, kinds: Sequence[int]) -> bool:
    """Whether two classes that could swap are told apart by other people than in the `reference`."""
    pairs = zip(*np.nonzero(np.triu(np.equal.outer(kinds, kinds), 1)), strict=True)
    return any(not np.corrcoef(reference[a] - reference[b], matched[a] - matched[b])[0, 1] > _CLEAR for a, b in pairs)


def share_moved(reference: np.ndarray, matched: np.ndarray) -> float:
    """Of the people, who are in another class."""
    return float(np.abs(reference - matched).sum(axis=0).mean() / 2)
