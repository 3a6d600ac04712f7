"""The link's formula, in NumPy. `in_lanes` has the same for the likelihood.

Within each segment of an outcome's scale, the log of the link's slope is a straight line, whose values at the two ends
are the parameters. Beyond the outer segments the link is straight. Without segments it is the identity.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.special import exprel

# A segment's start and its width, which is 0 for padding; and the share of the anchors that lie after it. The link
# leaves the anchors' mean where it is.
START, WIDTH, ANCHORS, SEGMENT_FIELDS = range(4)
NO_SEGMENTS = np.zeros((0, 0, SEGMENT_FIELDS))


class Linked(NamedTuple):
    """Latent values, the log of the link's slope there, and that log's derivative in the value."""

    latent: np.ndarray
    log_slope: np.ndarray
    bend: np.ndarray


def make_segments(nodes: Sequence[np.ndarray], anchors: Sequence[np.ndarray]) -> np.ndarray:
    """(outcome, segment, `SEGMENT_FIELDS`), from each outcome's nodes and their weights as anchors."""
    segments = np.zeros((len(nodes), max([1, *map(len, nodes)]) - 1, SEGMENT_FIELDS))
    for own, x, weights in zip(segments, nodes, anchors, strict=True):
        own[: len(x[1:])] = np.column_stack([x[:-1], np.diff(x), 1 - np.cumsum(weights)[:-1]])
    return segments


class Link:
    """One outcome's, from its (segment, field) `segments` and (..., segment * 2) log slopes.

    The values that it takes have those leading axes, or axes of length 1, and then any others.

    Attributes
    ----------
    levels : (..., node)
        The latent values at the segments' ends.
    """

    def __init__(self, segments: np.ndarray, log_slopes: np.ndarray) -> None:
        starts, self._widths, anchors = segments[segments[:, WIDTH] > 0].T
        self._left, right = (log_slopes[..., end : 2 * len(starts) : 2] for end in (0, 1))
        self._nodes, self._bends = (
            np.append(starts, starts[-1:] + self._widths[-1:]),
            (right - self._left) / self._widths,
        )
        rises = self._widths * np.exp(self._left) * exprel(right - self._left)
        first = starts[:1].sum() + (self._widths - rises) @ anchors
        self.levels = np.cumsum(np.concatenate([first[..., None], rises], axis=-1), axis=-1)

    def _flat(self, values: np.ndarray) -> tuple[np.ndarray, tuple[int, ...]]:
        leading = self._left.shape[:-1]
        shape = (*np.broadcast_shapes(leading, values.shape[: len(leading)]), *values.shape[len(leading) :])
        return np.broadcast_to(values, shape).reshape(*shape[: len(leading)], -1), shape

    def _within(self, x: np.ndarray, ends: np.ndarray) -> list[np.ndarray]:
        """The start, level, log slope and bend of the segment that holds each `x`, among those with these `ends`."""
        index = np.zeros(x.shape, int)
        for j in range(1, len(self._widths)):
            index += x >= ends[..., j, None]
        return [self._nodes[index], *(np.take_along_axis(y, index, -1) for y in (self.levels, self._left, self._bends))]

    def to_latent(self, values: np.ndarray) -> Linked:
        flat, shape = self._flat(values)
        if not len(self._widths):
            return Linked(flat.reshape(shape), np.zeros(shape), np.zeros(shape))
        inside = flat.clip(*self._nodes[[0, -1]])
        start, level, left, bend = self._within(inside, self._nodes)
        log_slope = left + (change := bend * (inside - start))
        latent = level + np.exp(left) * (inside - start) * exprel(change) + np.exp(log_slope) * (flat - inside)
        return Linked(*(x.reshape(shape) for x in (latent, log_slope, bend * (flat == inside))))

    def to_observed(self, latent: np.ndarray) -> np.ndarray:
        flat, shape = self._flat(latent)
        if not len(self._widths):
            return flat.reshape(shape)
        inside = flat.clip(self.levels[..., :1], self.levels[..., -1:])
        start, level, left, bend = self._within(inside, self.levels)
        straight = (inside - level) * np.exp(-left)
        change = np.log1p(np.maximum(bend * straight, -1 + 1e-15))
        return (start + straight / exprel(change) + (flat - inside) * np.exp(-left - change)).reshape(shape)


def links_of(segments: np.ndarray, log_slopes: np.ndarray) -> list[Link]:
    """Each outcome's, from (..., outcome, segment * 2) `log_slopes`."""
    own = segments if segments.size else np.zeros((log_slopes.shape[-2], 0, SEGMENT_FIELDS))
    return [Link(x, log_slopes[..., k, :]) for k, x in enumerate(own)]


def to_latent(links: Sequence[Link], values: np.ndarray) -> Linked:
    """For `values` whose last axis is the outcome."""
    by_outcome = (link.to_latent(values[..., k]) for k, link in enumerate(links))
    return Linked(*(np.stack(parts, axis=-1) for parts in zip(*by_outcome, strict=True)))


def to_observed(links: Sequence[Link], latent: np.ndarray) -> np.ndarray:
    """The inverse of `to_latent`."""
    return np.stack([link.to_observed(latent[..., k]) for k, link in enumerate(links)], axis=-1)
