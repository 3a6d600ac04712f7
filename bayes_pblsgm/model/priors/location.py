"""The free means, effects, serial parameters, regressions and links, and their entries in `Parameters.location`."""

from collections.abc import Collection, Iterator
from itertools import compress
from typing import NamedTuple

import numpy as np

from bayes_pblsgm.model.distal_frames import split
from bayes_pblsgm.model.options.regressions import response_names
from bayes_pblsgm.model.options.serial import free_parameters
from bayes_pblsgm.model.shifts import shifts_of
from bayes_pblsgm.model.spec import Parameters, Spec


class Location(NamedTuple):
    """One free parameter. Its value in the user's units is ``offset + unit * standard value``.

    Attributes
    ----------
    direction : Parameters
        What one standard unit of it adds.
    breadth : float
        How large it can plausibly be, in standard units.
    effect
        For an effect, the indices of its mean and of its term.
    """

    name: str
    unit: float
    offset: float
    direction: Parameters
    breadth: float
    effect: tuple[int, int] | None = None


def _nothing(spec: Spec) -> Parameters:
    return spec.parameters(np.zeros(spec.location_size), np.zeros((0, 0)))


def locations(spec: Spec, overridden: Collection[str] = ()) -> list[Location]:
    """The free parameters: means, effects, serial ones, regressions, links, then `Spec.bounded`.

    `overridden` names the user's priors.
    """
    means = {}
    for factor in spec.means:
        direction = _nothing(spec)
        direction.coefficients[factor.index, 0] = 1
        breadth = factor.parameter.mean_scale
        means[factor] = Location(factor.prior_name, factor.reparam_unit, factor.offset, direction, breadth)
    bounded = [means.pop(factor) for factor in spec.bounded]
    terms, outcomes = range(len(spec.data.terms)), range(len(spec.curves))
    effects = [item for term in terms for k in outcomes for item in _effects(spec, k, term, overridden)]
    serial = []
    for name, scale, place in free_parameters(spec.serial, spec.data.outcomes):
        serial.append(Location(name, 1.0, 0.0, _nothing(spec), scale))
        serial[-1].direction.serial[place] = 1
    of_links = []
    for name, k, centre, breadth, steps in spec.links.free_parameters(spec.data.outcomes):
        of_links.append(Location(name, 1.0, centre, _nothing(spec), breadth))
        of_links[-1].direction.link[k] = steps
    return [*means.values(), *effects, *serial, *_regressions(spec), *of_links, *bounded]


def basis(items: list[Location]) -> np.ndarray:
    """The matrix from the free parameters to `Parameters.location`: the `basis` of `density.log_density`."""
    return np.column_stack([item.direction.location for item in items])


def _effects(spec: Spec, k: int, term: int, overridden: Collection[str]) -> list[Location]:
    """A term's effects on one outcome."""
    own, label, items = spec.means_of(k), spec.data.terms[term], []
    shifted = [factor for factor in own if spec.affected[factor.index, term]]
    named = [factor.label for factor in own if f"effect[{factor.label}, {label}]" in overridden]
    for shift in shifts_of(spec.curves[k], own, spec.origin[k], shifted, label, named):
        direction, unit = _nothing(spec), shift.unit / spec.scaling.term_scale[term]
        direction.coefficients[spec.span(k), 1 + term] = shift.direction
        place = shift.factor.index, term
        items.append(Location(f"effect[{shift.label}, {label}]", unit, 0.0, direction, shift.breadth, place))
    return items


def _regressions(spec: Spec) -> Iterator[Location]:
    """Those of each distal outcome and of any event. A growth factor's SD is a fraction of its standard unit."""
    names, own = response_names(spec.data), spec.regressions
    enter, reparameterised = own.enter(spec.factors), own.reparameterised(spec.factors)

    def item(name: str, unit: float, offset: float, breadth: float, part: str, *place: int) -> Location:
        direction = _nothing(spec)
        getattr(split(spec, direction.distal), part)[place] = 1
        return Location(name, unit, offset, direction, breadth)

    for j, (name, centre, scale) in enumerate(zip(names, own.centre.tolist(), own.scale.tolist(), strict=True)):
        is_event = j == len(spec.data.distal)
        kind, inside, alone = ("event", "", "") if is_event else ("distal", f"{name}, ", f"[{name}]")
        yield item(f"{kind}_{'log_median' if is_event else 'mean'}{alone}", scale, centre, 5.0, "mean", j)
        for t, (term, unit) in enumerate(zip(spec.data.terms, spec.scaling.term_scale, strict=True)):
            yield item(f"{kind}_total[{inside}{term}]", scale / unit, 0.0, 1.5, "total", j, t)
        for i, factor in compress(enumerate(spec.factors), enter[j]):
            label, unit = f"{kind}_effect[{inside}{factor.label}]", factor.unit
            if reparameterised[j, i]:
                label, unit = f"{kind}_reparam[{inside}{factor.reparam_label}]", factor.reparam_unit
            yield item(label, scale / unit, 0.0, 2.5 if factor.parameter.is_level else 5.0, "coefficients", j, i)
        for other in range(j):
            yield item(f"{kind}_shared[{inside}{names[other]}]", scale, 0.0, 0.5, "errors", j, other)
        yield item(f"{kind}_log_sd{alone}", 1.0, float(np.log(scale)), 1.0, "errors", j, j)
