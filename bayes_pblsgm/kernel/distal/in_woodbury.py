"""Distal values in the Gaussian kernel: each adds one row to a person's normal equations.

A censored event adds a normal tail to the density. The gradient needs only the factors' posterior mean and covariance,
so for that the tail is replaced by the one normal observation that gives the same two. `whitening` has the letters.
"""

import numpy as np

from bayes_pblsgm.kernel.distal.normal_tail import draw_above, log_cdf, variance_lost
from bayes_pblsgm.kernel.distal.whitening import parts_of, record
from bayes_pblsgm.kernel.jit import apart, inner
from bayes_pblsgm.kernel.simd.blocks import CENSORED, KNOWN, Blocks
from bayes_pblsgm.kernel.simd.elementary import dot
from bayes_pblsgm.kernel.simd.lanes import Lanes, LaneVector, after, fill, sqrt
from bayes_pblsgm.kernel.simd.workspace import Sizes, Workspace

type Rows = tuple[int, int, bool]  # The first factor that is integrated out, the number of all, and `inverted`.


@inner
def _in_system(h: LaneVector, chol: np.ndarray, rows: Rows, result: LaneVector) -> None:
    """The loadings `h` on the unknowns of Woodbury's system."""
    first, stop, inverted = rows
    for q in range(first, stop):
        result[q] = h[q] if inverted else fill(0.0)
        for p in range(stop if inverted else q, stop):
            result[q] += h[p] * chol[p, q]


@apart
def observe(work: Workspace, n: Sizes, blocks: Blocks, block: int) -> Lanes:
    """Take what any exact knots explain from r, and give each uncensored value its precision. Returns their squares."""
    own, stop, squares = parts_of(work, n.distal), n.factors - 1, fill(0.0)
    for j in range(n.distal):
        given, h = record(blocks, block, j), own.whitened[j]
        h[stop] -= dot(h, work.factors, stop)
        own.precision[j] = given[KNOWN] - given[CENSORED]
        own.pull[j] = own.precision[j] * h[stop]
        squares += own.pull[j] * h[stop]
    return squares


@apart
def add_to_system(work: Workspace, n: Sizes, chol: np.ndarray, rows: Rows) -> None:
    own, (first, stop, inverted) = parts_of(work, n.distal), rows
    for j in range(n.distal):
        h, g = own.whitened[j], own.in_latents
        _in_system(h, chol, rows, g)
        for q in range(first, stop):
            weighted = own.precision[j] * g[q]
            work.solved[q] += own.pull[j] * g[q]
            for p in range(q, stop):
                work.m[p][q] += weighted * g[p]
            for p in range(stop if inverted else first, stop):
                work.al[q][p] += weighted * h[p]


@inner
def _predict(work: Workspace, n: Sizes, chol: np.ndarray, rows: Rows) -> tuple[Lanes, Lanes]:
    """The mean and variance of the event's hu given all uncensored values, from the factorised system."""
    own, (first, stop, _), mean, variance = parts_of(work, n.distal), rows, fill(0.0), fill(0.0)
    g = own.in_latents
    _in_system(own.whitened[n.distal - 1], chol, rows, g)
    for q in range(first, stop):
        g[q] -= dot(after(work.unit[q], first), after(g, first), q - first)
        mean += g[q] * work.inverse_pivot[q] * work.solved[q]
        variance += g[q] * work.inverse_pivot[q] * g[q]
    return mean, variance


@apart
def censor(
    work: Workspace, n: Sizes, censored: Lanes, chol: np.ndarray, rows: Rows, noise: Lanes, draws: bool
) -> Lanes:
    """The deviance of the `censored` events. Each is then given the observation that stands for it in the system.

    If it `draws`, that is a time drawn from beyond the censoring, with this standard normal `noise`.
    """
    own, last, (mean, variance) = parts_of(work, n.distal), n.distal - 1, _predict(work, n, chol, rows)
    sd = sqrt(1.0 + variance)
    x = (mean - own.whitened[last][n.factors - 1]) / sd
    log_tail, ratio = log_cdf(x)
    lost = variance_lost(x, ratio)
    precision = lost / (1.0 + variance * (1.0 - lost))
    pull = ratio / sd * (1.0 + precision * variance) + precision * mean
    if draws:
        precision, pull = fill(1.0), mean + sd * draw_above(0.0 - x, noise)
    own.precision[last] += censored * precision
    own.pull[last] += censored * pull
    return -2.0 * censored * log_tail


@apart
def set_moments(work: Workspace, n: Sizes, first: int) -> None:
    """Find `moments` and `squares` from the factors' posterior, and add the values' part of the factors' scores."""
    own, stop = parts_of(work, n.distal), n.factors - 1
    for j in range(n.distal):
        h, moments, spread = own.whitened[j], own.moments[j], own.spare
        residual = moments[stop] = own.pull[j] - own.precision[j] * dot(
            after(h, first), after(work.u, first), stop - first
        )
        for p in range(first):
            moments[p] = residual * work.factors[p]
        for p in range(first, stop):
            spread[p] = own.precision[j] * dot(after(work.c[p], first), after(h, first), stop - first)
            moments[p] = residual * (work.factors[p] + work.u[p]) - spread[p]
            work.score[p] += residual * h[p]
        for k in range(j + 1):
            shared = own.precision[k] * dot(after(spread, first), after(own.whitened[k], first), stop - first)
            own.squares[j][k] = residual * own.moments[k][stop] + shared
        own.squares[j][j] -= own.precision[j]


@inner
def score_of(work: Workspace, n: Sizes, q: int) -> Lanes:
    """The values' part of the score of the exact factor q."""
    own, score = parts_of(work, n.distal), fill(0.0)
    for j in range(n.distal):
        score += own.moments[j][n.factors - 1] * own.whitened[j][q]
    return score
