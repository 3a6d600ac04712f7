"""Which of a variable's numbers may be codes for missing, or stand apart for some other reason."""

import re
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Literal

import numpy as np

from bayes_pblsgm.data.validate.outliers import MOST_CODES, find_above

_USUAL_CODES = np.array(
    [-99999, -9999, -999, -99, -98, -97, -88, -77, -9, -8, -7, -1, 99, 888, 997, 998, 999, 9998, 9999, 99999]
)
_NO_ANSWER = re.compile(
    r"refus|missing|unknown|declined|skip|(don.?t|do not) know|no (answer|response)|^(dk|n/?a)$|inapplicable"
    r"|not (applicable|ascertained|asked|answered|assessed|administered|available|done|stated|tested)",
    re.IGNORECASE,
)


@dataclass(frozen=True, eq=False)
class Sample:
    """A variable's observed numbers, on the file's scale, each with its person's position and its time.

    An outcome's also have their `rows` in the table, and the `sides` on which they are censored.
    """

    name: str
    role: Literal["outcome", "time", "covariate", "levels", "distal"]
    numbers: np.ndarray
    owners: np.ndarray
    value_labels: Mapping[float, str] = field(default_factory=dict)
    times: np.ndarray = field(default_factory=lambda: np.empty(0))
    rows: np.ndarray = field(default_factory=lambda: np.empty(0, int))
    sides: np.ndarray = field(default_factory=lambda: np.empty(0, int))

    @property
    def limits(self) -> np.ndarray:
        """Those that values are censored at, which are scores whatever they look like."""
        return np.unique(self.numbers[self.sides.nonzero()])


def find_suspects(sample: Sample) -> np.ndarray:
    """The distinct numbers that may be codes for missing, or outliers."""
    if not sample.numbers.size:
        return np.empty(0)
    suspects = _labelled_codes(sample)
    # Each kind of suspect can hide the next, so those found are set aside.
    for find in (_negative_codes, _high, _low, _usual_codes):
        kept = ~np.isin(sample.numbers, suspects) if suspects.size else slice(None)
        if sample.numbers[kept].size:
            suspects = np.union1d(suspects, find(sample, sample.numbers[kept], sample.owners[kept]))
    return suspects


def _labelled_codes(sample: Sample) -> np.ndarray:
    """Values whose label means no answer, or that lie well outside the unlabelled ones."""
    if not sample.value_labels:
        return np.empty(0)
    labelled = np.isin(sample.numbers, list(sample.value_labels))
    rest = sample.numbers[~labelled]
    margin = max(2 * rest.std(), 2) if len(rest) > labelled.sum() and sample.role != "levels" else None
    return np.array(
        [
            number
            for number in np.unique(sample.numbers[labelled])
            if _NO_ANSWER.search(sample.value_labels[number])
            or (margin and number != 0 and not rest.min() - margin <= number <= rest.max() + margin)
        ]
    )


def _negative_codes(sample: Sample, numbers: np.ndarray, owners: np.ndarray) -> np.ndarray:
    """A few whole negative numbers in a variable that is otherwise never negative."""
    negative, rest = numbers[numbers < 0], numbers[numbers >= 0]
    codes = np.unique(negative)
    if not 0 < len(codes) <= MOST_CODES or (codes % 1).any() or len(np.unique(rest)) < 2:
        return np.empty(0)
    gap = rest.min() - codes[-1]
    if sample.role == "time":
        # Visits at -2, -1, 0, 1 are ordinary, and so is a screening visit that most people have.
        is_visit = len(np.unique(owners[numbers < 0])) > 0.5 * len(np.unique(owners))
        return codes if gap > max(rest.std(), 2) and not is_visit else np.empty(0)
    usual = np.isin(codes, _USUAL_CODES).all()
    piled = len(negative) > 2 and (gap > 2 or np.mean(rest[rest > 0] % 1 > 0) > 0.5)
    return codes if usual or piled or gap > max(2 * rest.std(), 2) else np.empty(0)


def _high(sample: Sample, numbers: np.ndarray, owners: np.ndarray) -> np.ndarray:
    return _unless_by_design(sample, find_above(numbers, owners, _USUAL_CODES))


def _low(sample: Sample, numbers: np.ndarray, owners: np.ndarray) -> np.ndarray:
    found = -find_above(-numbers, owners, -_USUAL_CODES)
    # Zero is a floor, unless the rest are far above it, as heights are.
    if found.size and found.max() == 0 and (rest := numbers[numbers > 0]).min() < 1.5 * np.ptp(rest):
        found = found[found < 0]
    return _unless_by_design(sample, found)


def _unless_by_design(sample: Sample, apart: np.ndarray) -> np.ndarray:
    """The outliers `apart` that the design does not explain. A late follow-up has outlying times and values."""
    if not apart.size or sample.role in ("covariate", "distal"):
        return apart
    beyond = np.isin(sample.numbers, apart)
    if sample.role == "levels":
        return np.empty(0)
    if sample.role == "time":
        designed = len(np.unique(sample.owners[beyond])) > max(2, 0.1 * sample.owners.max())
    else:
        then = (sample.times[beyond].min() <= sample.times) & (sample.times <= sample.times[beyond].max())
        designed = bool(beyond.sum() > 2 and beyond[then].mean() > 0.5)
    return apart[np.isin(apart, _USUAL_CODES)] if designed else apart


def _usual_codes(sample: Sample, numbers: np.ndarray, owners: np.ndarray) -> np.ndarray:
    """Familiar codes where there is too little to judge a tail by, or where they hide among the values."""
    usual = np.isin(numbers, _USUAL_CODES)
    if not usual.any() or usual.all():
        return np.empty(0)
    rest = numbers[~usual]
    low, high = rest.min(), rest.max()
    continuous = np.mean(rest % 1 == 0) < 0.005 and len(rest) > 50 and sample.role != "time"
    suspects = []
    for code, times_seen in zip(*np.unique(numbers[usual], return_counts=True), strict=True):
        gap = max(low - code, code - high)
        # In a long tail, one value can land on 99 far from the next.
        long_tail = code > 0 and times_seen == 1 and high - rest.mean() > 3 * rest.std() and gap < 2 * (high - low)
        # Standardised scores surround -1, so there only a pile of exact values gives it away.
        pile = continuous and code < 0 and times_seen > max(2, 0.002 * len(rest))
        # A pile that negative values run down to, and stop at, is a floor.
        pile = pile and not code < low < min(0, code + 0.2 * rest.std())
        if pile or (gap > max(rest.std(), 2) and not long_tail):
            suspects.append(code)
    return np.array(suspects)
