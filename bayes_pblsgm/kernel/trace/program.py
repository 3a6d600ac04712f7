"""A model's curves as columns of loadings, with instructions for those and for their reverse-mode gradient.

The instructions are data. So one compiled kernel serves every curve, and a new curve compiles nothing.
"""

from collections.abc import Collection, Mapping, Sequence
from functools import lru_cache
from itertools import accumulate, count, pairwise
from typing import Any, NamedTuple

import numpy as np

from bayes_pblsgm.curves.base import Curve, weighted_sum
from bayes_pblsgm.curves.parameters import Variation
from bayes_pblsgm.kernel.link.segments import NO_SEGMENTS
from bayes_pblsgm.kernel.trace.assembly import Assembler
from bayes_pblsgm.kernel.trace.tracing import Expression, Operand, Operation, Tape

FACTOR, MOVES = range(2)  # Of `Program.columns`.
STILL, FREELY, AS_A_WHOLE = range(3)  # How a column's loadings move with the parameters.
MEAN, OUTCOME, INPUT = range(3)  # Of `Program.exact` and `Program.offsets`.

type Origins = tuple[tuple[float | None, ...], ...]  # By distal value and outcome.


class Program(NamedTuple):
    """All that the likelihood knows of the curves.

    A person's expected values are the sum of their columns of loadings, each times its coefficient. Most columns
    have a Gaussian factor too, which is the person's own deviation in that coefficient.

    Attributes
    ----------
    forward, backward : (instruction, 9) int
        See `assembly`. `forward` takes the inputs, the population's means and a person's shifts from them, and gives
        loadings and coefficients. `backward` takes the gradients in those, and gives the gradients in means and shifts.
        The inputs are each outcome's times, and then the time-varying covariates. The parameters of any distal values
        follow the curves' means, and what `_regress` makes of them follows the coefficients.
    constants : (constant,)
    first_column : (outcome + 1,) int
    columns : (column, 2) int
        The row of its factor in Ψ's Cholesky factor, or the number of factors if it has none; and how its loadings
        move. `AS_A_WHOLE` is by the same amount at all visits, so that only the sum of their gradients is needed.
    exact : (exact factor, 2) int
        For the first rows of that Cholesky factor: the mean whose shift includes that deviation, and its outcome.
    offsets : (offset, 3) int
        A mean, an outcome and an input. The outcome's expected values include the product of the other two.
    segments : (outcome, segment, field)
        Those of the outcomes' links: see `link.segments`.
    """

    forward: np.ndarray
    backward: np.ndarray
    constants: np.ndarray
    first_column: np.ndarray
    columns: np.ndarray
    exact: np.ndarray
    offsets: np.ndarray
    segments: np.ndarray = NO_SEGMENTS


class RegisterStarts(NamedTuple):
    """Where a program's inputs and outputs begin. ``grad_x`` is a gradient in x."""

    times: int
    means: int
    shifts: int
    loadings: int
    coefficients: int
    grad_means: int
    grad_shifts: int
    grad_loadings: int
    grad_coefficients: int
    constants: int


def register_starts(n_inputs: int, n_means: int, n_columns: int) -> RegisterStarts:
    means, size = n_inputs, 2 * (n_means + n_columns)
    shifts, loadings, coefficients = means + n_means, means + 2 * n_means, means + 2 * n_means + n_columns
    gradients = means + size, shifts + size, loadings + size, coefficients + size
    return RegisterStarts(0, means, shifts, loadings, coefficients, *gradients, means + 2 * size)


def factor_order(curves: Sequence[Curve]) -> list[int]:
    """The means that vary between people, in the order of the rows of Ψ's Cholesky factor.

    Exact ones come first, so that the rest can be conditioned on them, and linearised ones last. Between them a level
    follows its curve's other coefficients. The order defines the coordinates in which MAP is a mode, so it must stay.
    """
    stage = {Variation.EXACT: 0, Variation.LINEAR: 1, Variation.LINEARISED: 2}
    listed = [(k, item) for k, curve in enumerate(curves) for item in curve.parameters]
    keys = {i: (stage[item.variation], k, item.is_level) for i, (k, item) in enumerate(listed) if item.varies}
    return sorted(keys, key=keys.__getitem__)


class _Column(NamedTuple):
    loading: Operand
    coefficient: Operand
    mean: int  # The one whose deviation multiplies the loading.


def _trace(
    curve: Curve,
    t: Expression,
    time_terms: Sequence[Expression],
    all_means: Sequence[Expression],
    all_shifts: Sequence[Operand],
    own: slice,
    ramp: float,
    bends: Collection[int],
    tangents: Mapping[int, Operand],
) -> list[_Column]:
    """One outcome's columns: one for each coefficient but the offsets, and the tangent in each linearised shape."""
    means, shifts = all_means[own], all_shifts[own]
    coefficients, shapes = curve.split([mean + shift for mean, shift in zip(means, shifts, strict=True)])
    mean_shapes = curve.split(means)[1]
    # Effects on the level are not at the anchor, and are moved there.
    level = coefficients[0] + weighted_sum(curve.split(shifts)[0], curve.anchor_weights(mean_shapes))
    whole, weights = curve.anchored_loadings(t, shapes, mean_shapes), curve.anchor_weights(mean_shapes)
    loadings = [0.0 - weights[i] if own.start + i in bends else loading for i, loading in enumerate(whole)]
    columns = [
        _Column(loading if item.time_term is None else time_terms[item.time_term], coefficient, i)
        for i, item, loading, coefficient in zip(
            count(own.start), curve.coefficients, loadings, [level, *coefficients[1:]]
        )
        if not item.is_offset
    ]
    for i, (shape, item) in enumerate(zip(shapes, curve.split(curve.parameters)[1], strict=True), len(coefficients)):
        if item.variation is Variation.LINEARISED:
            slopes = [t.tape.derivative(loading, shape, ramp) for loading in curve.loadings(t, shapes)]
            columns.append(_Column(weighted_sum(coefficients, slopes), tangents.get(own.start + i, 0.0), own.start + i))
    return columns


def _regress(
    curves: Sequence[Curve], means: Sequence[Expression], own: Sequence[Expression], origins: Origins
) -> list[Operand]:
    """Each distal value's mean, its loadings on the factors' deviations, and its row of the errors' covariance.

    Its `own` parameters are its mean, a coefficient for each row of Ψ, and its row of the errors' Cholesky factor with
    the log of the diagonal. An outcome's coefficients are those of its original frame if it has an origin.
    """
    order, outputs, roots = factor_order(curves), list[Operand](), list[list[Operand]]()
    spans, size = _spans([len(curve.parameters) for curve in curves]), 1 + len(order) + len(origins)
    for j, by_outcome in enumerate(origins):
        mean, rest = own[j * size], list[Any](own[j * size + 1 : (j + 1) * size])
        given: dict[int, Operand] = dict(zip(order, rest, strict=False))
        loadings = dict(given)
        for curve, span, origin in zip(curves, spans, by_outcome, strict=True):
            if origin is not None:
                frame = curve.frame_entries(curve.split(means[span])[1], origin, anchored=True)
                coefficients = [given.get(span.start + i, 0.0) for i in range(len(frame))]
                loadings |= {
                    i: weighted_sum(coefficients, x) for i, x in enumerate(zip(*frame, strict=True), span.start)
                }
        roots.append([*rest[len(order) : len(order) + j], np.exp(rest[len(order) + j])])
        covariances = [weighted_sum(roots[j][: len(root)], root) for root in roots]
        outputs += [mean, *map(loadings.__getitem__, order), *covariances, *[0.0] * (len(origins) - j - 1)]
    return outputs


@lru_cache(maxsize=256)
def make_program(
    curves: tuple[Curve, ...],
    ramps: tuple[float, ...],
    has_effects: bool,
    gradient_ramps: tuple[float, ...] = (),
    bends: tuple[int, ...] = (),
    n_time_terms: int = 0,
    distal: Origins = (),
    tangents: tuple[int, ...] = (),
) -> Program:
    """Trace the curves into a `Program`. The result is cached: do not change its arrays.

    Parameters
    ----------
    ramps
        For each outcome, the half width of the smoothed step in a linearised knot's loading. With 0 it is a step.
    has_effects
        Whether covariates shift people's means.
    gradient_ramps
        As `ramps`, for a smoothed gradient that is not the density's own: see `Preconditioner.gradient_ramps`.
    bends
        The means whose loadings the grid computes itself. Their columns keep only what the anchor takes from them.
    distal
        As `_regress` takes them.
    tangents
        Linearised knots that are also shifted along their tangent. Each has a further mean at the end for that shift.
    """
    tape, assembler = Tape(), Assembler()
    listed = [(k, item) for k, curve in enumerate(curves) for item in curve.parameters]
    is_exact = [item.variation is Variation.EXACT for _, item in listed]
    size = 1 + len(order := factor_order(curves)) + len(distal)
    inputs = tape.inputs(len(curves) + n_time_terms, timed=True)
    means = tape.inputs(len(listed) + len(distal) * size + len(tangents))
    shifted = [has_effects or (x and not bends) for x in is_exact] + [has_effects, *[False] * (size - 1)] * len(distal)
    shifts: list[Operand] = [tape.inputs(1)[0] if x else 0.0 for x in (*shifted, *[True] * len(tangents))]
    along = dict(zip(tangents, shifts[len(shifted) :], strict=True))
    own = _spans([len(curve.parameters) for curve in curves])
    terms = inputs[len(curves) :]
    traced = [_trace(x, inputs[k], terms, means, shifts, own[k], ramps[k], bends, along) for k, x in enumerate(curves)]
    columns, spans = [column for outcome in traced for column in outcome], _spans([len(x) for x in traced])
    loadings, coefficients, of_mean = zip(*columns, strict=True)

    of_distal = [mean + shift for mean, shift in zip(means, shifts, strict=True)][len(listed) :]
    outputs = [*coefficients, *_regress(curves, means, of_distal, distal)]

    grad_loadings, grad_outputs = tape.inputs(len(columns), timed=True), tape.inputs(len(outputs))
    gradients = tape.pullback(outputs[len(columns) :], grad_outputs[len(columns) :], [*means, *shifts], 0.0)
    for span, ramp in zip(spans, gradient_ramps or [0.0] * len(curves), strict=True):
        seeds = grad_loadings[span] + grad_outputs[span]
        found = tape.pullback(loadings[span] + coefficients[span], seeds, [*means, *shifts], ramp)
        gradients |= {index: gradient + gradients.get(index, 0.0) for index, gradient in found.items()}

    start = register_starts(len(inputs), len(means), len(outputs))
    assembler.read(start.times, [*inputs, *means, *shifts])
    assembler.read(start.grad_loadings, grad_loadings)
    assembler.read(start.grad_coefficients, grad_outputs)
    assembler.write(start.loadings, loadings, timed=True)
    assembler.write(start.coefficients, outputs, timed=False)
    assembler.end_pass()
    for register, source in enumerate([*means, *shifts], start.grad_means):
        if isinstance(source, Expression):
            assembler.write(register, [gradients.get(source.index, 0.0)], timed=False)
        elif has_effects:  # The kernel then reads every shift's gradient.
            assembler.write(register, [0.0], timed=False)
    assembler.end_pass()
    (forward, backward), constants = assembler.assemble(start.constants)

    moving = tape.dependants([*means, *shifts])
    rows = [order.index(mean) if mean in order else len(order) for mean in of_mean]
    moves = [_movement(loading, moving) for loading in loadings]
    for span in spans:  # The kernel finds an AS_A_WHOLE gradient from the level's moments, which needs a factor.
        if rows[span.start] == len(order):
            moves[span] = [min(move, FREELY) for move in moves[span]]
    offsets = [(i, k, len(curves) + (item.time_term or 0)) for i, (k, item) in enumerate(listed) if item.is_offset]
    return Program(
        forward=forward,
        backward=backward,
        constants=constants,
        first_column=np.array([0, *(span.stop for span in spans)]),
        columns=np.array(list(zip(rows, moves, strict=True))),
        exact=np.array([(i, listed[i][0]) for i in order if is_exact[i]], int).reshape(-1, 2),
        offsets=np.array(offsets, int).reshape(-1, 3),
    )


def _movement(loading: Operand, moving: set[int]) -> int:
    if not isinstance(loading, Expression) or loading.index not in moving:
        return STILL
    parts = [item for item in loading.operands if isinstance(item, Expression) and item.index in moving]
    is_shift = loading.operation in (Operation.ADD, Operation.SUBTRACT) and not any(item.timed for item in parts)
    return AS_A_WHOLE if is_shift else FREELY


def _spans(lengths: list[int]) -> list[slice]:
    return [slice(*ends) for ends in pairwise(accumulate(lengths, initial=0))]
