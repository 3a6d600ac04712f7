"""The LKJ prior as independent Beta priors on partial correlations.

This is Lewandowski, Kurowicka and Joe's vine, arranged in three independent parts: the correlations
among the linear factors, those among the knots, and those between the two. So the knots'
correlations can have a prior of their own, while each well-identified correlation depends on
few coordinates, which NUTS needs.
"""

from typing import NamedTuple

import numpy as np


class Vine(NamedTuple):
    """`plan` is as `rotations.cholesky` takes it. Step i has a ``Beta(shape[i], shape[i])`` prior."""

    plan: np.ndarray
    shape: np.ndarray


def make_vine(
    n_exact: int, n_linear: int, n_linearised: int, n_outcomes: int, n_clustered: int, etas: list[float]
) -> Vine:
    """Build the vine. `etas` are LKJ's parameters for all factors, the knots alone, the residuals and clusters.

    With ``knot_eta = eta + n_linear / 2`` the factors' correlation matrix is exactly LKJ(eta).
    """
    eta, knot_eta, residual_eta, cluster_eta = etas
    n_knots, n_factors = n_exact + n_linearised, n_exact + n_linear + n_linearised
    linear = range(n_exact, n_exact + n_linear)
    knots = [*range(n_exact), *range(linear.stop, n_factors)]
    residuals = range(n_factors, n_factors + n_outcomes)
    blocks = [(linear, eta + n_knots / 2), (knots, knot_eta), (residuals, residual_eta)]
    blocks.append((range(residuals.stop, residuals.stop + n_clustered), cluster_eta))

    steps = [
        (row, row + 1, row, column, block_eta + (len(block) - 2 - j) / 2)
        for block, block_eta in blocks
        for i, row in enumerate(block)
        for j, column in enumerate(block[:i])
    ]

    def between(knot: int, column: int) -> float:
        return eta + (n_knots - 1 - knots.index(knot)) / 2 + (linear.stop - 1 - column) / 2

    for knot in knots[:n_exact]:
        steps += [(linear.start, linear.stop, column, knot, between(knot, column)) for column in linear[::-1]]
    for knot in reversed(knots[n_exact:]):
        steps += [(linear.stop, n_factors, knot, column, between(knot, column)) for column in linear]
    return Vine(np.array([step[:4] for step in steps], int).reshape(-1, 4), np.array([step[4] for step in steps]))


def partial_correlations(chol: np.ndarray, plan: np.ndarray) -> np.ndarray:
    """Invert `rotations.cholesky`, without mixing: (..., step) partial correlations on (0, 1) from `chol`."""
    chol, found = chol.copy(), np.empty((*chol.shape[:-2], len(plan)))
    for step, (first, stop, source, target) in reversed(list(enumerate(plan))):
        angle = np.arctan2(chol[..., source, target], chol[..., source, source])[..., None]
        a, b, sine, cosine = chol[..., first:stop, source], chol[..., first:stop, target], np.sin(angle), np.cos(angle)
        chol[..., first:stop, source], chol[..., first:stop, target] = cosine * a + sine * b, cosine * b - sine * a
        found[..., step] = (1 + sine[..., 0]) / 2
    return found
