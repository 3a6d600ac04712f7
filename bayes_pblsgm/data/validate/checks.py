"""Outcomes that no model can be fitted to."""

import numpy as np

from bayes_pblsgm.data.messages import listing, option
from bayes_pblsgm.data.panel import GrowthData
from bayes_pblsgm.errors import InputError


def is_constant(numbers: np.ndarray) -> bool:
    """Whether the numbers differ by no more than rounding."""
    return bool(np.ptp(numbers) <= 1e-13 * np.abs(numbers).max())


def find_collinear(columns: np.ndarray) -> np.ndarray:
    """Positions of the varying columns of a (row, column) array that are in an exact linear relation."""
    scaled = (columns - columns.mean(axis=0)) / columns.std(axis=0)
    variances, directions = np.linalg.eigh(scaled.T @ scaled / len(scaled))
    return np.flatnonzero(np.abs(directions[:, 0]) > 1e-4) if variances[0] < 1e-12 else np.empty(0, dtype=int)


def check_outcomes(data: GrowthData) -> None:
    """Refuse an outcome that is empty, constant or a linear function of others."""
    observed = data.observed.reshape(-1, len(data.outcomes))
    values = data.values.reshape(observed.shape)
    for outcome, name in enumerate(data.outcomes):
        seen = values[observed[:, outcome], outcome]
        if not seen.size:
            raise InputError(
                f"The outcome {name!r} has no values. Check its columns, {option('missing')} and "
                f"{option('time_range')}, or leave it out."
            )
        if is_constant(seen):
            raise InputError(f"The outcome {name!r} is constant: always {seen[0]:g}. Leave it out.")
    # Outcomes have different gaps, so each subset is judged where all its members were observed.
    pattern = observed @ (1 << np.arange(len(data.outcomes)))
    for subset in sorted(range(1 << len(data.outcomes)), key=int.bit_count):
        members = [outcome for outcome in range(len(data.outcomes)) if subset >> outcome & 1]
        if len(members) < 2:
            continue
        rows = np.flatnonzero(pattern & subset == subset)
        # A few points can lie on a line by chance. A thousand clear most subsets at little cost.
        if len(rows) > len(members) + 3 and all(
            _are_collinear(values[part][:, members]) for part in (rows[:: len(rows) // 1000 + 1], rows)
        ):
            raise InputError(
                f"The outcomes {listing(repr(data.outcomes[member]) for member in members)} are identical or "
                "exactly collinear: one can be computed from the rest. Leave one out."
            )


def _are_collinear(columns: np.ndarray) -> bool:
    return not any(map(is_constant, columns.T)) and find_collinear(columns).size > 0
