"""Links and thresholds as a user states them, for `simulate` and `log_likelihood`."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike

from bayes_pblsgm.data.arguments import by_variable
from bayes_pblsgm.errors import InputError
from bayes_pblsgm.kernel.link.segments import Link
from bayes_pblsgm.model.factors import Scaling
from bayes_pblsgm.model.options.links import Links
from bayes_pblsgm.model.spec import Spec
from bayes_pblsgm.model.stated.values import checked_array

type Slopes = Mapping[str, Mapping[float, float]] | None
type Thresholds = Mapping[str, ArrayLike] | None
type ToObserved = Callable[[np.ndarray], np.ndarray]


def _slopes(name: str, own: object) -> tuple[np.ndarray, np.ndarray]:
    """A spline's nodes, and the log slopes at both ends of each segment."""
    if not isinstance(own, Mapping) or len(own) < 2:
        raise InputError(f"link_slope[{name!r}] maps two or more values to the link's slope, as in {{10: 0.5, 30: 2}}.")
    nodes, slopes = (
        checked_array("link_slope", list(x), (len(own),), list(map(str, own))) for x in (own, own.values())
    )
    if slopes.min() <= 0:
        raise InputError(f"A link rises, so link_slope[{name!r}] must be positive.")
    return np.sort(nodes), np.log(slopes[np.argsort(nodes)]).repeat(2)[1:-1]


def _thresholds(name: str, own: ArrayLike) -> np.ndarray:
    nodes = checked_array("threshold", np.ravel(own), (np.size(own),), [name] * np.size(own))
    if not len(nodes) or (np.diff(nodes) <= 0).any():
        raise InputError(f"threshold[{name!r}] must be one or more rising numbers.")
    return nodes


def stated_links(spec: Spec, link_slope: Slopes, threshold: Thresholds) -> tuple[Spec, np.ndarray]:
    """The `spec` with the user's own nodes, and `Parameters.link`."""
    outcomes, links, found = spec.data.outcomes, spec.links, {}
    slopes, thresholds = by_variable("link_slope", link_slope, outcomes), by_variable("threshold", threshold, outcomes)
    thresholds = {name: [0] for name, own in spec.data.ordinal.items() if len(own.codes) == 2} | thresholds
    if set(slopes) != {outcomes[k] for k in links.splines} or set(thresholds) != set(spec.data.ordinal):
        raise InputError("Give link_slope for each outcome with a link, threshold for each ordinal one, and no others.")
    for name, own in slopes.items():
        nodes, found[outcomes.index(name)] = _slopes(name, own)
        links = links.with_spline(spec.data, outcomes.index(name), nodes)
    for name, own in thresholds.items():
        if len(nodes := _thresholds(name, own)) != (needed := len(spec.data.ordinal[name].codes) - 1):
            raise InputError(f"{name} has {needed + 1} categories, so threshold[{name!r}] needs {needed} numbers.")
        links = links.with_thresholds(len(outcomes), outcomes.index(name), nodes)
    parameters = np.zeros((len(outcomes), links.width))
    for k, own in found.items():
        parameters[k, : len(own)] = own
    return replace(spec, links=links), parameters


def recorders(
    outcomes: Sequence[str], link_slope: Slopes, threshold: Thresholds, to_observed: Mapping[str, ToObserved] | None
) -> dict[str, ToObserved]:
    """By outcome, what takes latent values to those that are recorded. Categories are numbered from 0."""
    named = {"link_slope": link_slope, "threshold": threshold, "to_observed": to_observed}
    slopes, thresholds, functions = (by_variable(name, own, outcomes) for name, own in named.items())
    if len({*slopes, *thresholds, *functions}) < len(slopes) + len(thresholds) + len(functions):
        raise InputError("Give each outcome only one of link_slope, threshold and to_observed.")
    if not all(map(callable, functions.values())):
        raise InputError("to_observed maps an outcome to a function of its latent values, as in {'R': np.exp}.")
    unscaled = Scaling(np.zeros(1), np.ones(1), np.zeros(1), np.ones(1), np.zeros(0))
    for name, own in slopes.items():
        nodes, log_slopes = _slopes(name, own)
        functions[name] = Link(Links((nodes,), (nodes,)).segments(unscaled)[0], log_slopes).to_observed
    return functions | {name: _thresholds(name, own).searchsorted for name, own in thresholds.items()}
