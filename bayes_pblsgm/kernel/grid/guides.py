"""Adaptive placement of quadrature nodes, around a normal approximation (a guide) to each person's knots.

Nodes are standardised knots (scores), and so still serve as a knot's SD nears zero. The second axis is
``z2 - shear * z1``. With the shear that makes it the second knot itself, all rows of the grid share their second axis.
That cannot follow a thin ridge, so people whose two knots are highly correlated get a second axis for each row.
"""

import math
from typing import NamedTuple

import numpy as np

from bayes_pblsgm.kernel.integrals.exact import STANDARD
from bayes_pblsgm.kernel.jit import inner
from bayes_pblsgm.kernel.simd.elementary import exp
from bayes_pblsgm.kernel.simd.lanes import WIDTH, Lanes, absolute, fill, gather, if_less, lane, sqrt

_KEPT = 0.05  # Share of the old variance, so that a guide cannot collapse onto one node.


class Guide(NamedTuple):
    """A normal approximation to the scores' posterior: ``mean + root @ u``, with u standard normal."""

    mean1: Lanes
    mean2: Lanes
    root11: Lanes
    root21: Lanes
    root22: Lanes


class Plan(NamedTuple):
    """The shape of a grid, which is summed in `patches` of `rows` that share their `columns`."""

    patches: int
    rows: int
    columns: int
    shear: float


class Sums(NamedTuple):
    """Mass-weighted sums over nodes: of 1, of the scores less the guide's means, and of their products.

    The masses are relative to a node with the `least` deviance.
    """

    least: Lanes
    mass: Lanes
    first: Lanes
    second: Lanes
    first_squared: Lanes
    product: Lanes
    second_squared: Lanes


@inner
def load(rows: np.ndarray, person: np.ndarray) -> Guide:
    mean1, mean2, root11 = gather(rows, person, 0, 5), gather(rows, person, 1, 5), gather(rows, person, 2, 5)
    return Guide(mean1, mean2, root11, gather(rows, person, 3, 5), gather(rows, person, 4, 5))


@inner
def most_nodes(count: int) -> int:
    return max(3 * count // 2, 24)


@inner
def make_plan(guide: Guide, chol: np.ndarray, n_knots: int, count: int) -> Plan:
    """A grid with at least `count` nodes on each axis, and more if anybody's two knots are highly correlated."""
    if n_knots == 1:
        return Plan(1, count, 1, 0.0)
    shear = -chol[1, 0] / chol[1, 1] if chol[1, 0] != 0 else 0.0
    along = guide.root21 - shear * guide.root11
    correlation, closest = absolute(along) / sqrt(along * along + guide.root22 * guide.root22), 0.0
    for i in range(WIDTH):
        closest = max(closest, lane(correlation, i))
    # A ridge's error has the same sign for everybody and so adds up, which even a coarse grid must avoid.
    needed = 1.2 * math.sqrt(max(count, STANDARD) / (1 - closest))
    if not (abs(shear) < 100 and needed <= most_nodes(count)):
        return Plan(count, 1, count, 0.0)
    count = max(count, int(needed))
    return Plan(1, count, count, shear)


def _shape(count: int) -> tuple[float, float]:
    """The scale and range of the sinh transformation. They gave the least error on trial data, from 7 to 48 nodes."""
    reach, half_range = 2.2 * count**0.37, 1.2 * count**0.19
    return reach / math.sinh(half_range), half_range


def _normal_mass(count: int) -> float:
    scale, half_range = _shape(count)
    steps = (np.arange(count) + 0.5) * (2 * half_range / count) - half_range
    densities = np.exp(-0.5 * (scale * np.sinh(steps)) ** 2) / math.sqrt(2 * math.pi)
    return float(densities @ np.cosh(steps) * scale * 2 * half_range / count)


_compiled_shape = inner(_shape)
# Each rule's integral of a normal density, to divide by. Everybody shares its error, which would add up over people.
_MASSES = np.array([1.0, *map(_normal_mass, range(1, STANDARD)), 1.0])


@inner
def make_rule(count: int) -> tuple[int, float, float, float]:
    """The constants of the `count`-node sinh rule, for `place`."""
    scale, half_range = _compiled_shape(count)
    return count, 0.5 * scale, half_range, scale * half_range / (count * _MASSES[min(count, STANDARD)])


@inner
def place(rule: tuple[int, float, float, float], i: int, offset: Lanes) -> tuple[Lanes, Lanes]:
    """Node i and the spacing there, in SDs. The sinh of equal steps reaches far into skewed tails."""
    count, scale, half_range, spacing = rule
    up = exp((offset + float(i)) * (2 * half_range / count) - half_range)
    down = 1.0 / up
    return (up - down) * scale, (up + down) * spacing


@inner
def measure(guide: Guide, sums: Sums, n_knots: int) -> tuple[Guide, Lanes]:
    """A new guide from the posterior moments in `sums`, and its distance from the old one. Above 1 is too far."""
    share = 1.0 / sums.mass
    shift1, shift2 = sums.first * share, sums.second * share
    variance1 = sums.first_squared * share - shift1 * shift1
    covariance = sums.product * share - shift1 * shift2
    variance2 = sums.second_squared * share - shift2 * shift2 if n_knots == 2 else fill(1.0)

    slope, old1, old2 = guide.root21 / guide.root11, guide.root11 * guide.root11, guide.root22 * guide.root22
    rest = shift2 - slope * shift1
    moved = shift1 * shift1 / old1 + rest * rest / old2
    distance = 0.7 * moved
    for ratio in (variance1 / old1, (variance2 - slope * (2.0 * covariance - slope * variance1)) / old2):
        distance += 1.2 * (ratio - 1.0) * (ratio - 1.0) / (absolute(ratio) + 1e-9)

    kept = if_less(moved, 9.0, _KEPT + 0.1 * moved, 1.0)  # A far mean may be just the edge of the grid.
    shrink = 1.0 / (1.0 + _KEPT)
    root11 = sqrt((variance1 + kept * old1) * shrink)
    root21 = (covariance + kept * guide.root11 * guide.root21) * shrink / root11
    root22 = sqrt((variance2 + kept * (guide.root21 * guide.root21 + old2)) * shrink - root21 * root21)
    return Guide(
        guide.mean1 + shift1, guide.mean2 + shift2, root11, root21, root22 if n_knots == 2 else fill(1.0)
    ), distance


@inner
def choose(distance: Lanes, far: Guide, near: Guide) -> Guide:
    """For each person, `far` if their distance is above 1."""
    return Guide(
        if_less(1.0, distance, far.mean1, near.mean1),
        if_less(1.0, distance, far.mean2, near.mean2),
        if_less(1.0, distance, far.root11, near.root11),
        if_less(1.0, distance, far.root21, near.root21),
        if_less(1.0, distance, far.root22, near.root22),
    )
