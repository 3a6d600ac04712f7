"""From curves on the latent scale to what a prediction shows: expected scores, or the chances of categories."""

from typing import NamedTuple

import numpy as np
from scipy.special import ndtr

from bayes_pblsgm.errors import InputError
from bayes_pblsgm.model.simulation import as_recorded, in_user_units
from bayes_pblsgm.model.spec import Parameters, Spec

OBSERVED, SCORE, LATENT = SCALES = "observed", "score", "latent"
_NODES, _WEIGHTS = np.polynomial.hermite_e.hermegauss(7)


class Column(NamedTuple):
    """One predicted quantity: of an outcome, and for a probability of one of its categories."""

    outcome: str
    category: str | None = None


def check_scale(scale: str) -> str:
    if scale not in SCALES:
        raise InputError(f"Unknown scale {scale!r}. Choose from {', '.join(SCALES)}.")
    return scale


def columns_of(spec: Spec, scale: str) -> list[Column]:
    ordinal = spec.data.ordinal if scale == OBSERVED else {}
    return [Column(x, y) for x in spec.data.outcomes for y in (ordinal[x].labels if x in ordinal else [None])]


def is_transformed(spec: Spec, scale: str) -> bool:
    return bool(spec.links) and scale != LATENT


def expected(spec: Spec, draws: Parameters, curves: np.ndarray, sds: np.ndarray, scale: str) -> np.ndarray:
    """(draw, person, time, column) in the user's units, averaged over residuals with these `sds` around the `curves`.

    Both of those are (draw, person or 1, time, outcome), in standard units.
    """
    plain = in_user_units(spec, curves)
    if not is_transformed(spec, scale):
        return plain
    links, columns = spec.links_at(draws.link), []
    for k, (name, link) in enumerate(zip(spec.data.outcomes, links, strict=True)):
        own, sd = curves[..., k, None], sds[..., k, None]
        if k in spec.links.ordinal:
            below = ndtr((spec.thresholds(draws.link, k)[:, None, None] - own) / sd)
            chances = np.diff(below, prepend=0, append=1)
            columns.append(chances if scale == OBSERVED else chances @ np.array(spec.data.ordinal[name].codes)[:, None])
        elif k in spec.links.splines:
            mean = link.to_observed(own + sd * _NODES) @ (_WEIGHTS / _WEIGHTS.sum())[:, None]
            columns.append(mean * spec.scaling.value_scale[k] + spec.scaling.value_centre[k])
        else:
            columns.append(plain[..., k, None])
    return np.concatenate(columns, axis=-1)


def observations(spec: Spec, draws: Parameters, values: np.ndarray, means: np.ndarray, scale: str) -> np.ndarray:
    """(draw, person, time, column) new latent `values` as they would be recorded. Chances stay the `means`."""
    if scale == LATENT:
        return in_user_units(spec, values)
    columns, recorded = columns_of(spec, scale), as_recorded(spec, draws, values).clip(*spec.data.limits)
    recorded = recorded[..., [spec.data.outcomes.index(column.outcome) for column in columns]]
    return np.where([column.category is None for column in columns], recorded, means)
