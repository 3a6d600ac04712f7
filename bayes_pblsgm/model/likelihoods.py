"""A `Spec`'s likelihood, with the integrals that its knots, its censored values and its clusters need."""

from collections.abc import Sequence
from functools import partial

import numpy as np

from bayes_pblsgm.data.panel import GrowthData
from bayes_pblsgm.kernel.gaussian.likelihood import GaussianLikelihood
from bayes_pblsgm.kernel.grid.bends import find_bends
from bayes_pblsgm.kernel.grid.marginal import GridLikelihood
from bayes_pblsgm.kernel.grid.scattered import ScatteredLikelihood
from bayes_pblsgm.kernel.integrals.censored import CensoredLikelihood
from bayes_pblsgm.kernel.integrals.cluster_integral import ClusterLikelihood
from bayes_pblsgm.kernel.integrals.cubature import CubatureLikelihood
from bayes_pblsgm.kernel.integrals.exact import STANDARD
from bayes_pblsgm.kernel.integrals.value_points import Uncensored
from bayes_pblsgm.kernel.interface import Likelihood
from bayes_pblsgm.kernel.link.segments import Link
from bayes_pblsgm.kernel.simd.blocks import People
from bayes_pblsgm.model.spec import Spec


def likelihood_of(
    spec: Spec, basis: np.ndarray | None = None, *, data: GrowthData | None = None, nodes: int | None = STANDARD
) -> Likelihood:
    """The likelihood in standard units, of the columns of a `basis` of `Parameters.location`, and of `joint_chol`.

    Without `nodes`, it is conditional on any exact knots, and treats censored values as observed.
    """
    if spec.clustered:
        return cluster_likelihood(spec, basis, data, nodes)
    basis, people = np.eye(spec.location_size) if basis is None else basis, spec.people(data)
    make = partial(_uncensored, spec, _in_kernel_order(spec, basis))
    if not nodes or spec.filled is not None or not (data or spec.data).inexact.any():
        return make(people, nodes)
    model = Uncensored(make, partial(_links_for, spec, basis[spec.link_places]), len(spec.exact))
    return CensoredLikelihood(model, people, spec.intervals(data), nodes)


def cluster_likelihood(
    spec: Spec, basis: np.ndarray | None, data: GrowthData | None, nodes: int | None
) -> ClusterLikelihood:
    """`likelihood_of` a model with clusters' effects."""
    basis, people = np.eye(spec.location_size) if basis is None else basis, spec.people(data)
    clusters, size = (data or spec.data).clusters, len(spec.clustered)
    assert clusters
    # Each entry of the clusters' Cholesky factor is a further location parameter.
    stated = spec.parameters(np.pad(basis.T, ((0, size**2), (0, 0))), np.zeros((0, 0)))
    entries = np.pad(np.eye(size**2), ((basis.shape[1], 0), (0, 0))).reshape(-1, size, size)
    extended = spec.with_cluster_terms(stated._replace(cluster=entries)).location.T
    given = _uncensored(spec, extended, people._replace(design=np.pad(people.design, ((0, 0), (0, size)))), nodes)
    return ClusterLikelihood(
        given, people.design, clusters.members, size, nodes or 0, is_normal=not spec.rough_clusters
    )


def given_knots(spec: Spec, basis: np.ndarray, gradient_ramps: Sequence[float]) -> GaussianLikelihood:
    """`likelihood_of` without nodes, whose gradient is smoothed by these ramps."""
    return GaussianLikelihood(spec.program(gradient_ramps, distal=True), _in_kernel_order(spec, basis), spec.people())


def _in_kernel_order(spec: Spec, basis: np.ndarray) -> np.ndarray:
    """A `basis` of `Parameters.location`, for a program in which each parameter of a regression is a mean."""
    places = spec.parameters(np.arange(spec.location_size), np.zeros((0, 0)))
    first, of_factors, errors = np.split(places.distal, np.cumsum([1 + len(spec.data.terms), len(spec.factors)]), 1)
    means = np.full((len(first), 1 + of_factors.shape[1] + len(first), first.shape[1]), -1)  # For a row of zeros.
    means[:, 0] = first
    means[:, 1:, 0] = np.hstack([of_factors[:, np.argsort([x.row for x in spec.factors])], errors])
    order = np.concatenate([places.coefficients, means, places.serial, places.link], axis=None)
    return np.pad(basis, ((0, 1), (0, 0)))[order]


def _links_for(spec: Spec, basis: np.ndarray, location: np.ndarray) -> list[Link]:
    return spec.links_at((basis @ location).reshape(len(spec.curves), spec.links.width))


def _uncensored(
    spec: Spec, basis: np.ndarray, people: People, nodes: int | None
) -> GaussianLikelihood | GridLikelihood | CubatureLikelihood:
    program = spec.program(distal=True)
    if not (nodes and spec.exact):
        return GaussianLikelihood(program, basis, people)
    if not (bends := find_bends(spec.curves)):
        return CubatureLikelihood(partial(GaussianLikelihood, program, basis), people, nodes)
    constants = program, spec.program(bends=bends.mean.tolist(), distal=True), bends, basis
    single = nodes < STANDARD
    if spec.on_grid:
        return GridLikelihood(*constants, people, nodes, single=single)
    return CubatureLikelihood(partial(ScatteredLikelihood, *constants, single=single), people, nodes)
