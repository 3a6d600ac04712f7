"""Values that a user states for latent classes."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from bayes_pblsgm.errors import InputError
from bayes_pblsgm.model.mixture import odds_for


def _is_by_class(value: Any) -> bool:
    """Whether it lists mappings, matrices or the variances of a single outcome, and is not one matrix itself."""
    if not isinstance(value, list | tuple) and np.ndim(value) == 0:
        return False
    first: Any = next(iter(value), [])
    if isinstance(first, Mapping) or first is None:
        return True
    dimensions = np.array(first, object).ndim
    return dimensions == 2 or (dimensions == 0 and len(value) > 1)


def per_class(n_classes: int, **values: Any) -> list[dict[str, Any]]:
    """Split keyword `values` into one set for each class. Each is a list by class, or one value for all."""
    for name, value in values.items():
        if _is_by_class(value) and len(value) != n_classes:
            raise InputError(f"{name} has {len(value)} entries for {n_classes} classes. Give one each, or one for all.")
    return [{name: x[c] if _is_by_class(x) else x for name, x in values.items()} for c in range(n_classes)]


def _positive(value: object, length: int) -> np.ndarray | None:
    try:
        numbers = np.array(value, float, ndmin=1)
    except (TypeError, ValueError):
        return None
    return numbers if numbers.shape == (length,) and (np.isfinite(numbers) & (numbers > 0)).all() else None


def checked_shares(class_share: object, n_classes: int) -> np.ndarray:
    shares = _positive(class_share, n_classes)
    if shares is None or abs(shares.sum() - 1) > 1e-6:
        raise InputError(f"class_share is {n_classes} positive numbers that add up to 1, not {class_share!r}.")
    return shares / shares.sum()


def stated_odds(
    n_classes: int,
    class_share: object,
    odds_ratio: object,
    terms: Sequence[str],
    design: np.ndarray,
    weights: np.ndarray,
) -> np.ndarray:
    """(class, 1 + term) log odds that give the people of a (person, term) `design` these shares on average.

    `odds_ratio` gives some of the `terms` one for each class after the first.
    """
    ratios, slopes = {} if odds_ratio is None else odds_ratio, np.zeros((n_classes, len(terms)))
    advice = f"odds_ratio gives some of {list(terms)} a positive number for each class after the first, not {ratios!r}."
    if not isinstance(ratios, Mapping):
        raise InputError(advice)
    for term, given in ratios.items():
        if term not in terms or (own := _positive(given, n_classes - 1)) is None:
            raise InputError(advice)
        slopes[1:, list(terms).index(term)] = np.log(own)
    centre = weights @ design / weights.sum()  # Far from it, the shares would start at 0 and 1.
    odds = odds_for(checked_shares(class_share, n_classes), slopes, design - centre, weights)
    odds[:, 0] -= slopes @ centre
    return odds
