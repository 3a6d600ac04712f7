"""A block's values through their links, and the gradient back. `segments` has the formula."""

import math

import numpy as np

from bayes_pblsgm.kernel.jit import apart, inner
from bayes_pblsgm.kernel.link.segments import ANCHORS, START, WIDTH
from bayes_pblsgm.kernel.simd.blocks import Blocks
from bayes_pblsgm.kernel.simd.elementary import exp
from bayes_pblsgm.kernel.simd.lanes import LaneMatrix, Lanes, absolute, after, fill, gather, if_less, rows_after
from bayes_pblsgm.kernel.simd.precision import by_precision
from bayes_pblsgm.kernel.simd.workspace import LINK_ROWS, Sizes, Workspace

# An outcome's rows of `Workspace.link`. By segment: its start, the inverse of its width, and at its start the latent
# value and the log slope; the change in that; its width times the slope; and the derivatives of its rise.
_START, _INVERSE, _LEVEL, _LEFT, _CHANGE, _RUN, _BY_LEFT, _BY_RIGHT = range(8)
# By slot: the value within the nodes, and its share of the way through its segment; the latent value's derivatives in
# the two log slopes and in the value; the log slope's in the value; 1 where observed; and then the gradients.
_INSIDE, _SHARE, _ON_LEFT, _ON_RIGHT, _SLOPE, _BEND, _SEEN, _OF_LATENT, _OF_LEFT, _OF_RIGHT, OF_VALUE = range(
    8, LINK_ROWS
)
_SMALL = by_precision(0.01, 0.1)


@inner
def rows_of(work: Workspace, k: int) -> LaneMatrix:
    return rows_after(work.link, k * LINK_ROWS)


@inner
def count_segments(segments: np.ndarray, k: int) -> int:
    count = 0
    for j in range(segments.shape[1]):
        count += segments[k, j, WIDTH] > 0
    return count


@inner
def _integrals(x: Lanes) -> tuple[Lanes, Lanes, Lanes]:
    """exp(x), and the integrals of exp(xt) and of t exp(xt) from 0 to 1."""
    power, inverse = exp(x), 1.0 / if_less(absolute(x), _SMALL, 1.0, x)
    first = (power - 1.0) * inverse
    series = 1.0 + x * (1 / 2 + x * (1 / 6 + x * (1 / 24 + x * (1 / 120))))
    weighted = 1 / 2 + x * (1 / 3 + x * (1 / 8 + x * (1 / 30 + x * (1 / 144))))
    return (
        power,
        if_less(absolute(x), _SMALL, series, first),
        if_less(absolute(x), _SMALL, weighted, (power - first) * inverse),
    )


@apart
def load_population(work: Workspace, n: Sizes, segments: np.ndarray, log_slopes: np.ndarray) -> None:
    for k in range(n.outcomes):
        own, count, level, lowest = rows_of(work, k), count_segments(segments, k), fill(0.0), fill(0.0)
        for j in range(count):
            left, right = log_slopes[2 * (k * n.segments + j)], log_slopes[2 * (k * n.segments + j) + 1]
            start, width, run = segments[k, j, START], segments[k, j, WIDTH], math.exp(left) * segments[k, j, WIDTH]
            _, whole, weighted = _integrals(fill(right - left))
            own[_START][j], own[_START][j + 1], own[_INVERSE][j] = fill(start), fill(start + width), fill(1 / width)
            own[_LEVEL][j], own[_LEFT][j], own[_CHANGE][j], own[_RUN][j] = (
                level,
                fill(left),
                fill(right - left),
                fill(run),
            )
            own[_BY_LEFT][j], own[_BY_RIGHT][j] = run * (whole - weighted), run * weighted
            level, lowest = level + run * whole, lowest + (width - run * whole) * segments[k, j, ANCHORS]
        for j in range(count):
            own[_LEVEL][j] += lowest + segments[k, 0, START]


@apart
def transform(
    work: Workspace, n: Sizes, segments: np.ndarray, blocks: Blocks, block: int, precisions: np.ndarray
) -> Lanes:
    """Put the block's values on the latent scale, and return each person's log Jacobian."""
    first, jacobian = blocks.first_slot[block], fill(0.0)
    for k in range(n.outcomes):
        own, count = rows_of(work, k), count_segments(segments, k)
        for slot in range(blocks.first_slot[block + 1] - first if count else 0):
            value, start, end = work.values[k][slot], own[_START][0], own[_START][count]
            inside = if_less(value, start, start, if_less(end, value, end, value))
            inverse, level, left = own[_INVERSE][0], own[_LEVEL][0], own[_LEFT][0]
            change, run = own[_CHANGE][0], own[_RUN][0]
            for j in range(1, count):
                node = own[_START][j]
                start, inverse = if_less(inside, node, start, node), if_less(inside, node, inverse, own[_INVERSE][j])
                level, left = if_less(inside, node, level, own[_LEVEL][j]), if_less(inside, node, left, own[_LEFT][j])
                change, run = if_less(inside, node, change, own[_CHANGE][j]), if_less(inside, node, run, own[_RUN][j])
            share, beyond = (inside - start) * inverse, value - inside
            power, whole, weighted = _integrals(change * share)
            slope = run * inverse * power
            rise, on_right = run * share * whole + beyond * slope, share * (run * share * weighted + beyond * slope)
            precision = gather(precisions, blocks.pattern[first + slot], k * n.outcomes + k, n.outcomes * n.outcomes)
            seen = if_less(0.0, precision, 1.0, 0.0)
            own[_INSIDE][slot], own[_SHARE][slot], own[_SLOPE][slot], own[_SEEN][slot] = inside, share, slope, seen
            own[_ON_LEFT][slot], own[_ON_RIGHT][slot] = rise - on_right, on_right
            own[_BEND][slot] = if_less(0.0, absolute(beyond), 0.0, change * inverse)
            work.values[k][slot] = level + rise
            jacobian += seen * (left + change * share)
    return jacobian


@apart
def differentiate(work: Workspace, n: Sizes, segments: np.ndarray, n_slots: int, weights: tuple[Lanes, Lanes]) -> None:
    """Add the gradient in the log slopes, from We, and leave minus that in the values in the row `OF_VALUE`.

    `weights` are the one that We already holds, and the one that it still needs.
    """
    (held, weight), zero = weights, fill(0.0)
    for k in range(n.outcomes):
        own, count, everything = rows_of(work, k), count_segments(segments, k), zero
        for slot in range(n_slots if count else 0):
            pull, seen, share = 0.0 - work.weighted[k][slot], held * own[_SEEN][slot], own[_SHARE][slot]
            own[_OF_LEFT][slot] = pull * own[_ON_LEFT][slot] + seen * (1.0 - share)
            own[_OF_RIGHT][slot] = pull * own[_ON_RIGHT][slot] + seen * share
            own[_OF_LATENT][slot], own[OF_VALUE][slot] = (
                pull,
                0.0 - (pull * own[_SLOPE][slot] + seen * own[_BEND][slot]),
            )
            everything += pull
        result = after(work.grad_effects[0], n.means * (1 + n.terms) + n.outcomes * n.serial + 2 * k * n.segments)
        later, later_left, later_right = zero, zero, zero  # Sums over the values in the later segments.
        for j in range(count - 1, -1, -1):
            node, pulls, lefts, rights = own[_START][j], zero, zero, zero
            for slot in range(n_slots):
                inside = own[_INSIDE][slot]
                pulls += if_less(inside, node, 0.0, own[_OF_LATENT][slot])
                lefts += if_less(inside, node, 0.0, own[_OF_LEFT][slot])
                rights += if_less(inside, node, 0.0, own[_OF_RIGHT][slot])
            of_rise = later - everything * segments[k, j, ANCHORS]
            result[2 * j] += weight * (lefts - later_left + of_rise * own[_BY_LEFT][j])
            result[2 * j + 1] += weight * (rights - later_right + of_rise * own[_BY_RIGHT][j])
            later, later_left, later_right = pulls, lefts, rights
