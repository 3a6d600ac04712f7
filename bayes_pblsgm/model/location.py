"""The free means and effects, and the coefficients that they stand for."""

from collections.abc import Collection
from typing import NamedTuple

import numpy as np

from bayes_pblsgm.curves.base import Family
from bayes_pblsgm.errors import InputError
from bayes_pblsgm.likelihood.blocks import BEND, LEVEL, SHAPE
from bayes_pblsgm.model.spec import Spec


class Location(NamedTuple):
    """One free mean or effect. Its value in the user's units is ``offset + unit * standard value``.

    Attributes
    ----------
    direction : (outcome, 4, 1 + term)
        The coefficients that one standard unit of it adds.
    breadth : float
        How large it can plausibly be, in standard units.
    """

    name: str
    unit: float
    offset: float
    direction: np.ndarray
    breadth: float


def locations(spec: Spec, overridden: Collection[str] = ()) -> list[Location]:
    """The means but the knots, then the effects, then the knots. `overridden` names the user's priors."""
    means = {}
    for k, part in spec.means:
        direction = np.zeros((len(spec.curves), 4, 1 + len(spec.data.terms)))
        direction[k, part, 0] = 1
        name, unit = f"factor_mean[{spec.label(k, part, reparam=True)}]", spec.unit(k, part, reparam=True)
        means[k, part] = Location(name, unit, spec.offset(k, part), direction, 1.5 if part == SHAPE else 5.0)
    knots = [means.pop((k, SHAPE)) for k in spec.knots]
    terms, outcomes = range(len(spec.data.terms)), range(len(spec.curves))
    effects = [item for term in terms for k in outcomes for item in _effects(spec, k, term, overridden)]
    return [*means.values(), *effects, *knots]


def basis(items: list[Location]) -> np.ndarray:
    """See `Blocks.basis`."""
    return np.column_stack([item.direction.ravel() for item in items])


def _effects(spec: Spec, k: int, term: int, overridden: Collection[str]) -> list[Location]:
    """A term's effects on one outcome.

    Where it shifts all linear factors they stand at the average time, so that the fit does not
    depend on the time origin. Otherwise, or if the user's priors name them, they are the original frame's.
    """
    curve, label = spec.curves[k], spec.data.terms[term]
    parts = [part for part in range(4) if spec.affected[k, part, term]]
    names = {part: f"effect[{spec.label(k, part)}, {label}]" for part in parts}
    at_centre = {part: f"effect[{spec.label(k, part, reparam=True)}, {label}]" for part in parts}
    if curve.has_knot:
        at_centre = names | {LEVEL: f"effect[{spec.data.outcomes[k]}.centre, {label}]"}
    only_at_origin = set(names.values()) - set(at_centre.values())
    centred = set(range(curve.n_linear)) <= set(parts) and not only_at_origin & set(overridden)
    exponential = curve.family is Family.EXPONENTIAL
    if exponential and not centred and BEND in parts:
        raise InputError(
            f"The effect of {label} on {spec.label(k, BEND)} needs its effects on that curve's intercept "
            "and slope too, all three with their default priors."
        )
    frame = np.eye(4)
    if not (exponential and centred):
        origin = 0.0 if centred else spec.origin[k]
        frame[:SHAPE, :SHAPE] = curve.to_original(np.array(-1.0 if exponential else 0.0), origin)
    if exponential:
        frame[:, BEND] = np.eye(4)[BEND]
    directions = np.linalg.inv(frame)

    items = []
    for part in parts:
        direction = np.zeros((len(spec.curves), 4, 1 + len(spec.data.terms)))
        direction[k, :, 1 + term] = directions[:, part]
        unit = spec.unit(k, part, reparam=centred) / spec.scaling.term_scale[term]
        breadth = 1.0 if centred else float(np.abs(frame[part]).sum())
        items.append(Location((at_centre if centred else names)[part], unit, 0.0, direction, breadth))
    return items
