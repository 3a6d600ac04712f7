"""Each outcome's link to the latent scale, on which its curve holds: the identity, a spline, or thresholds.

An ordinal value is one that is known to lie between two fixed nodes. Its link is straight between those, and takes them
to the thresholds. So one formula, in `kernel.link.segments`, serves both kinds.
"""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.special import ndtri

from bayes_pblsgm.data.arguments import by_variable
from bayes_pblsgm.data.messages import option
from bayes_pblsgm.data.panel import GrowthData
from bayes_pblsgm.errors import InputError
from bayes_pblsgm.kernel.link.segments import make_segments
from bayes_pblsgm.model.factors import Scaling
from bayes_pblsgm.model.options.serial import label

SPLINE, LINEAR = "spline", "linear"
HELD_TO = 0.002  # An ordinal outcome's residual SD is 1, to within this. It sets the unit of the latent scale.
FEWEST_VALUES = 12  # Distinct ones, for a spline.
_NODES, _EVEN = 6, 0.1  # Nodes are quantiles, drawn by this share towards those of the distinct values.

type LinkChoice = str | Mapping[str, str] | None


class Free(NamedTuple):
    """A free parameter of outcome k: the mean and SD of its prior, and what a unit adds to the segments' log slopes."""

    name: str
    k: int
    centre: float
    breadth: float
    direction: np.ndarray


@dataclass(frozen=True, eq=False)
class Links:
    """By outcome. Both are empty for an outcome without a link, and for a model without any.

    Attributes
    ----------
    nodes
        A spline's, in the outcome's units. For an ordinal outcome, the thresholds at which its link is the identity.
    shares
        How much each of a spline's nodes counts in the mean log slope over the values, which is held at 0.
    """

    nodes: tuple[np.ndarray, ...] = ()
    shares: tuple[np.ndarray, ...] = ()

    def __bool__(self) -> bool:
        return any(map(len, self.nodes))

    @property
    def width(self) -> int:
        """The length of the last axis of `Parameters.link`."""
        return 2 * (max([1, *map(len, self.nodes)]) - 1)

    @property
    def splines(self) -> list[int]:
        """The outcomes that have one."""
        return [k for k, own in enumerate(self.shares) if len(own)]

    @property
    def ordinal(self) -> list[int]:
        return [k for k, own in enumerate(self.nodes) if len(own) and k not in self.splines]

    @property
    def n_parameters(self) -> int:
        return sum(len(own[1:]) for own in self.nodes)

    def standard_nodes(self, scaling: Scaling) -> list[np.ndarray]:
        return [(x - scaling.value_centre[k]) / scaling.value_scale[k] for k, x in enumerate(self.nodes)]

    def segments(self, scaling: Scaling) -> np.ndarray:
        """A spline leaves its middle node where it is, and thresholds keep their mean."""
        anchors = [
            np.eye(len(x))[len(x) // 2] if k in self.splines else np.full(len(x), 1 / max(len(x), 1))
            for k, x in enumerate(self.nodes)
        ]
        return make_segments(self.standard_nodes(scaling), anchors)

    def free_parameters(self, outcomes: Sequence[str]) -> Iterator[Free]:
        """A spline's changes of log slope from node to node, and the logs of the gaps between thresholds."""
        for k, nodes in enumerate(self.nodes):
            for j, gap in enumerate(np.diff(nodes)):
                direction = np.zeros(self.width)
                if k in self.splines:
                    step = np.arange(len(nodes)) > j
                    direction[: 2 * len(nodes) - 2] = (step - step @ self.shares[k]).repeat(2)[1:-1]
                    yield Free(f"link_bend[{outcomes[k]}, {j + 1}]", k, 0.0, 1.0, direction)
                else:
                    direction[2 * j : 2 * j + 2] = 1
                    yield Free(f"log_threshold_gap[{outcomes[k]}, {j + 1}]", k, float(np.log(gap)), 1.5, direction)

    def labels(self, outcomes: Sequence[str]) -> dict[str, list[str]]:
        """Of the splines' nodes and of the thresholds, in the summary. A single threshold is always 0."""
        return {
            "link_node": [label(outcomes[k], x) for k in self.splines for x in self.nodes[k]],
            "boundary": [f"{outcomes[k]}, {j + 1}" for k in self.with_gaps for j in range(len(self.nodes[k]))],
        }

    @property
    def with_gaps(self) -> list[int]:
        """The ordinal outcomes that have three or more categories."""
        return [k for k in self.ordinal if len(self.nodes[k]) > 1]

    def select(self, kept: Sequence[int]) -> "Links":
        return Links(*(tuple(own[k] for k in kept) for own in (self.nodes, self.shares))) if self else self

    def with_spline(self, data: GrowthData, k: int, nodes: np.ndarray | None = None) -> "Links":
        exact = data.observed[..., k] & (data.censored[..., k] == 0)
        values, weights = data.values[..., k][exact], data.weights[np.nonzero(exact)[0]]
        nodes = _spline_nodes(values, weights) if nodes is None else nodes
        shares = np.array([np.average(np.interp(values, nodes, hat), weights=weights) for hat in np.eye(len(nodes))])
        return self._with(len(data.outcomes), k, nodes, shares)

    def with_thresholds(self, n_outcomes: int, k: int, nodes: np.ndarray) -> "Links":
        return self._with(n_outcomes, k, nodes, np.zeros(0))

    def _with(self, n_outcomes: int, k: int, nodes: np.ndarray, shares: np.ndarray) -> "Links":
        old = (own or (np.zeros(0),) * n_outcomes for own in (self.nodes, self.shares))
        return Links(*((*own[:k], new, *own[k + 1 :]) for own, new in zip(old, (nodes, shares), strict=True)))


def _spline_nodes(values: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """A segment within one step of the scale's end would let the slope spike at a pile there, so none is."""
    steps, distinct = np.linspace(0, 1, _NODES), np.unique(values)
    quantiles = np.quantile(values, steps, method="inverted_cdf", weights=weights).clip(*distinct[[1, -2]])
    nodes = np.r_[distinct[0], ((1 - _EVEN) * quantiles + _EVEN * np.quantile(distinct, steps))[1:-1], distinct[-1]]
    return nodes.round(1 - int(np.floor(np.log10(np.diff(nodes).min()))))


def why_no_spline(data: GrowthData, k: int) -> str | None:
    name, values = data.outcomes[k], data.values[..., k][data.observed[..., k] & (data.censored[..., k] == 0)]
    if name in data.ordinal:
        return f"{name} is ordinal, so its thresholds are its link already. Leave it out of {option('link')}."
    if (distinct := len(np.unique(values))) < FEWEST_VALUES:
        return (
            f"{name} has only {distinct} distinct values, where a spline needs {FEWEST_VALUES}. "
            f"Read it with {option('ordinal', [name])} instead."
        )
    return None


def spline_outcomes(data: GrowthData, link: LinkChoice) -> list[str]:
    measured = [name for name in data.outcomes if name not in data.ordinal] or data.outcomes
    chosen = by_variable("link", dict.fromkeys(measured, link) if isinstance(link, str) else link, data.outcomes)
    for name, kind in chosen.items():
        if str(kind).casefold() not in (SPLINE, LINEAR):
            raise InputError(
                f"Unknown link {kind!r}. Choose from {SPLINE} and {LINEAR}, as in {option('link', {name: SPLINE})}."
            )
        if kind.casefold() == SPLINE and (reason := why_no_spline(data, data.outcomes.index(name))):
            raise InputError(reason)
    return [name for name, kind in chosen.items() if kind.casefold() == SPLINE]


def make_links(data: GrowthData, scaling: Scaling, link: LinkChoice = None) -> tuple[Links, Scaling]:
    """The links, and the `scaling` with each ordinal outcome's latent scale in place of its own."""
    links, centre, scale = Links(), scaling.value_centre.copy(), scaling.value_scale.copy()
    splines = spline_outcomes(data, link)
    for k, name in enumerate(data.outcomes):
        if name in splines:
            links = links.with_spline(data, k)
        elif name in data.ordinal:
            scores, scale[k] = _normal_scores(data, k)
            centre[k] = -scale[k] * scores.mean()
            links = links.with_thresholds(len(data.outcomes), k, centre[k] + scale[k] * scores)
    return links, scaling._replace(value_centre=centre, value_scale=scale)


def _normal_scores(data: GrowthData, k: int) -> tuple[np.ndarray, float]:
    """The thresholds of a standard normal with these shares in its categories, and about its SD in residual SDs."""
    codes = np.array(data.ordinal[data.outcomes[k]].codes)
    person, occasion = np.nonzero(data.observed[..., k])
    category = np.searchsorted(codes, data.values[person, occasion, k])
    counts = np.bincount(category, data.weights[person], len(codes)) + 0.5
    below = np.cumsum(counts) / counts.sum()
    changes = np.diff(ndtri(below - counts / counts.sum() / 2)[category])[np.diff(person) == 0]
    return ndtri(below[:-1]), float(1 / np.clip(changes.std() / np.sqrt(2), 0.2, 0.7))
