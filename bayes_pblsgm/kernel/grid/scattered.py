"""Each person's log density given their knots, at nodes that lie anywhere, and its gradient."""

import math

import numpy as np

from bayes_pblsgm.errors import InputError
from bayes_pblsgm.kernel.gaussian import residuals
from bayes_pblsgm.kernel.gaussian.likelihood import NO_WEIGHTS, GaussianLikelihood
from bayes_pblsgm.kernel.grid import latents, node, storage
from bayes_pblsgm.kernel.grid.axes import (
    checked_axes,
    collect_gradient,
    finish_block,
    lay_out,
    load_registers,
    run_bend,
    start_block,
)
from bayes_pblsgm.kernel.grid.bends import DENSITY, KNOT, SHARP, SPACING, Bends
from bayes_pblsgm.kernel.grid.storage import ONE, Z1
from bayes_pblsgm.kernel.jit import announce_compiling, entry
from bayes_pblsgm.kernel.shape_checks import OTHER_DATA, checked_sizes
from bayes_pblsgm.kernel.simd import transfer
from bayes_pblsgm.kernel.simd.blocks import Blocks, People
from bayes_pblsgm.kernel.simd.elementary import exp
from bayes_pblsgm.kernel.simd.lanes import WIDTH, fill, gather, if_less, rows_after, total
from bayes_pblsgm.kernel.simd.precision import by_precision, in_single, is_precise
from bayes_pblsgm.kernel.trace import interpreter
from bayes_pblsgm.kernel.trace.program import Program

_MOST_LOG = by_precision(100.0, 20.0)
_MOST_CELLS = 200  # Of one person. A node's time and memory grow with their square, and the whole kernel's do not.


@entry
def given_knots(
    location: np.ndarray,
    chol: np.ndarray,
    scores: np.ndarray,
    values: np.ndarray,
    log_masses: np.ndarray,
    weights: np.ndarray,
    basis: np.ndarray,
    program: Program,
    bends: Bends,
    blocks: Blocks,
    grad_values: np.ndarray,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """As `density.log_density`, for two or more knots with `bends`, of which a node recomputes only those.

    `scores` are its `latent`. It returns the (node, person) log densities. With the nodes' `log_masses` and (person,)
    `weights`, it also returns the gradients of the weighted log integrals in `location` and `chol`, and adds that in
    the values to any flat `grad_values`.
    """
    shapes = location.shape, chol.shape, scores.shape, values.shape, log_masses.shape, (0, 0, 0), basis.shape
    sizes, (n_nodes, n_people, n_knots) = checked_sizes(shapes, program, blocks), scores.shape
    axes, b_rows, bank = checked_axes(program, bends, sizes)
    fits = len(weights) == (n_people if len(log_masses) else 0) and len(grad_values) in (0, values.size)
    if n_knots < 2 or sizes.distal or not fits:
        raise InputError(OTHER_DATA)
    n_factors, zero = sizes.factors - 1, 0 * n_people  # A literal would compile the helpers again.
    n_inner, root = n_factors - 2 * n_knots, latents.rotate(chol, n_factors, b_rows)
    precisions, constants = residuals.prepare(chol, n_factors, blocks.masks)
    buffer, work = transfer.allocate(sizes)
    store_buffer, store = storage.allocate(sizes, n_inner, n_knots, n_knots * bank, zero, zero)
    node_buffer, own = node.allocate(sizes, n_inner, n_knots)
    effects = transfer.load_population(work, sizes, program, basis, location, chol)
    result, wanted = np.zeros((n_nodes, n_people)), len(weights) > 0
    flat, own.x[ONE] = result.ravel(), fill(1.0)

    for block in range(len(blocks.person)):
        person, present = blocks.person[block], min(WIDTH, n_people - block * WIDTH)
        n, unit, mass = lay_out(sizes, blocks, block, axes), fill(-math.inf), fill(0.0)
        constant = transfer.load_block(work, sizes, program, blocks, block, values, effects, precisions)
        constant += residuals.load(work, sizes, blocks, block, precisions, constants)
        interpreter.run(program.forward, work.registers, n.slots)
        constant += start_block(work, store, n, program, axes, root)
        node.start_block(work, store, n, own)
        for a in range(n_knots):
            registers = rows_after(store.registers, a * bank)
            load_registers(work, registers, n, bends, axes, a)
            registers[SPACING][0], registers[DENSITY][0] = fill(SHARP), fill(1 / SHARP)
        for i in range(n_nodes):
            for a in range(n_knots):
                registers, mean = rows_after(store.registers, a * bank), axes.means[a]
                own.x[Z1 + a] = gather(scores, person, i * n_people * n_knots + a, n_knots)
                knot = work.means[mean][0] + work.shifts[mean][0]
                for c in range(a + 1):
                    knot += chol[a, c] * own.x[Z1 + c]
                registers[KNOT][0] = knot
                run_bend(registers, n, bends, a)
                node.add_bend(store, n, own, axes, a, bank, wanted)
            density = -0.5 * (constant + node.deviance(store, n, own))
            transfer.scatter(flat, person, present, i * n_people, zero + 1, density)
            if wanted:
                density += gather(log_masses, person, i * n_people, 1)
                if total(if_less(unit + _MOST_LOG, density, 1.0, 0.0)):  # Masses are in units of an early node's.
                    larger = if_less(unit, density, density, unit)
                    factor = exp(unit - larger)
                    node.rescale(store, n, own, factor)
                    unit, mass = larger, mass * factor
                share = if_less(density, unit - _MOST_LOG, 0.0, exp(density - unit))
                mass += share
                node.add_gradient(store, n, own, axes, bank, share)
        if wanted:
            weight = gather(weights, person, 0, 1)
            node.rescale(store, n, own, weight / mass)
            node.finish_block(work, store, n, own)
            finish_block(work, store, n, sizes, program, blocks, block, axes, (chol, root), weight, grad_values)

    grad_location, grad_chol = collect_gradient(work, store, sizes, basis, chol, root, b_rows)
    buffer[0] = store_buffer[0] = node_buffer[0] = 0.0  # numba frees an array after its last use.
    return result, grad_location, grad_chol


announce_compiling(given_knots, "the precise integral over three or more knots")
given_knots_in_single = announce_compiling(in_single(given_knots), "the integral over three or more knots")


class ScatteredLikelihood(GaussianLikelihood):
    """The same likelihood, several times as quick `at_nodes`. `apart` is `program` without the `bends`.

    With `single`, it works in single precision where that is enough.
    """

    def __init__(
        self, program: Program, apart: Program, bends: Bends, basis: np.ndarray, people: People, *, single: bool
    ) -> None:
        super().__init__(program, basis, people)
        self._apart, self._bends, self._may_be_single, self._single = apart, bends, single, single
        cells = np.diff(self.blocks.first_slot).max() * self.values.shape[2]
        self._suits = cells <= _MOST_CELLS and not self.blocks.distal.size

    def adapt(self, locations: np.ndarray, chols: np.ndarray) -> None:
        """Try single precision from now on only if it is enough for these parameters."""
        if self._may_be_single and self._suits:
            at_means = np.zeros((1, len(self.values), len(self.program.exact)))
            given = locations.mean(axis=0), chols.mean(axis=0), at_means, self.values, NO_WEIGHTS, np.zeros(0)
            self._single = is_precise(given_knots_in_single(*given, *self._constants, np.zeros(0)))

    @property
    def _constants(self) -> tuple[np.ndarray, Program, Bends, Blocks]:
        return self.basis, self._apart, self._bends, self.blocks

    def at_nodes(self, location: np.ndarray, chol: np.ndarray, scores: np.ndarray) -> np.ndarray:
        return (
            self.with_integral(location, chol, scores, NO_WEIGHTS, np.zeros(0))[0]
            if self._suits
            else super().at_nodes(location, chol, scores)
        )

    def with_integral(
        self,
        location: np.ndarray,
        chol: np.ndarray,
        scores: np.ndarray,
        log_masses: np.ndarray,
        weights: np.ndarray,
        *,
        by_value: bool = False,
    ) -> tuple[np.ndarray, ...]:
        if not self._suits:
            return super().with_integral(location, chol, scores, log_masses, weights, by_value=by_value)
        location, chol, weights = (np.array(array, float, order="C") for array in (location, chol, weights))
        grad_values = np.zeros((len(self.values) * by_value, *self.values.shape[1:]))
        arguments = location, chol, scores, self.values, log_masses, weights, *self._constants, grad_values.ravel()
        if self._single and is_precise(found := given_knots_in_single(*arguments)):
            return *found, grad_values
        grad_values[:] = 0
        return *given_knots(*arguments), grad_values
