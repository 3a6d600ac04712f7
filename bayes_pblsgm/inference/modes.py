"""Find the highest mode of a surface, and any others with different knots that rival it."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from bayes_pblsgm.curves.pooled_fit import Start
from bayes_pblsgm.errors import InputError
from bayes_pblsgm.inference.knot_scan import promising_starts
from bayes_pblsgm.inference.optimise import Mode, Objective, Surface, climb, covariance_root, curvature, maximise
from bayes_pblsgm.inference.starts import assemble, outcome_starts, starts_at
from bayes_pblsgm.likelihood.exact import COARSE, STANDARD
from bayes_pblsgm.model.spec import Spec

PLAUSIBLE = 6.0  # A mode this far below the best, in log density, still holds some posterior mass.
DISTINCT = 0.2  # Knots closer than this, in SDs of the times, are ripples on one mode.
_NARROW, _WIDE = 0.08, 0.4  # SDs of knots, in those of the times.
_MOST_SCANS = 3  # A scan that finds a better mode is repeated from there.


class Rival(NamedTuple):
    """Another mode: its mean knots on the scale ``time - time_origin``, and how much lower its log density is.

    `error` is the standard error of that `deficit` over people. `groups` has the knots of those groups that do not
    simply move with the average, by words such as ``R for SEX = 2``.
    """

    knots: list[float]
    deficit: float
    error: float | None = None
    groups: dict[str, float] | None = None


def find_modes[S: Surface](
    spec: Spec, surface_of: Callable[[Spec, int], S], *, nodes: int = STANDARD
) -> tuple[S, list[Mode]]:
    """The surface, and its modes from the best down. Exact knots start from their linearised fit."""
    surface = surface_of(spec.without_exact_knots(), nodes)
    modes = _rivals(surface, _scan(surface, _explore(surface), 1e-3))
    if spec.exact:
        linearised, surface = surface, surface_of(spec, COARSE)
        modes = exact_modes(surface, linearised, modes)
        if nodes > COARSE:
            surface, coarse = surface_of(spec, nodes), surface
            modes = _rivals(surface, [refine(surface, coarse, mode) for mode in modes])
        surface.adapt(modes[0].x)
    return surface, modes


def exact_modes(surface: Surface, linearised: Surface, modes: list[Mode]) -> list[Mode]:
    """From the best few of the `linearised` surface's."""
    tolerance = 0.3 if surface.spec.on_grid else 2.0
    best, *others = [maximise(surface, surface.carry_over(linearised, x.x), tolerance) for x in modes[:3]]
    modes = [_with_wide_spread(surface, best, tolerance), *others]
    # Exact knots have modes that linearised ones lack. Beyond the grid, a scan would take longer than sampling.
    return _rivals(surface, _scan(surface, modes, tolerance) if surface.on_grid and not surface.censored else modes)


def _with_wide_spread(surface: Surface, mode: Mode, tolerance: float) -> Mode:
    """`mode`, or a higher one if it has next to no spread in a knot.

    Exact knots can earn a spread by rounding the mean curve alone. The linearised fit knows nothing of that, and a
    climb from its SD near zero finds no slope towards it.
    """
    location, chol = surface.unpack(mode.x)
    sd = np.linalg.norm(chol, axis=1)
    narrow = [knot.row for knot in surface.spec.exact if sd[knot.row] < _NARROW]
    if not (narrow and surface.spec.on_grid) or surface.spec.censored:
        return mode
    sd[narrow] = _WIDE
    return max(mode, maximise(surface, surface.start(location, sd), tolerance), key=lambda mode: mode.value)


def describe_rivals(surface: Surface, modes: list[Mode]) -> list[Rival]:
    def describe(mode: Mode) -> Rival:
        knots, groups, moves = [], {}, {}
        for (knot, group), value, at_best in zip(
            surface.knot_groups, *map(surface.knot_values, (mode.x, best.x)), strict=True
        ):
            if not group.words:
                knots.append(float(knot.in_user_units(value)))
                moves[knot] = value - at_best
            elif abs(value - at_best - moves[knot]) > DISTINCT / 2:
                groups[f"{knot.turn} for {group.words}"] = float(knot.in_user_units(value))
        return Rival(knots, float(best.value - mode.value), _error(surface, best, mode), groups or None)

    best, *others = modes
    rivals = list(map(describe, others))
    if rivals:
        surface.adapt(best.x)
    return rivals


def _error(surface: Surface, a: Mode, b: Mode) -> float:
    """Of the difference in log likelihood, over samples."""

    def by_person(mode: Mode) -> np.ndarray:
        surface.adapt(mode.x)
        return surface.likelihood.by_person(*surface.unpack(mode.x))

    return surface.spec.data.total(by_person(a) - by_person(b))[1]


def refine(fine: Objective, coarse: Objective, mode: Mode) -> Mode:
    """Finish on the fine quadrature, with the curvature of the cheaper one."""
    for _ in range(6):
        coarse.adapt(mode.x)
        fine.adapt(mode.x)
        before = fine(mode.x)[0]
        root = covariance_root(curvature(coarse, mode.x, central=False), fine.least_curvature)
        mode = climb(fine, mode.x, root, 1e-3, steps=25)
        if mode.value - before < 0.02:
            return mode._replace(converged=True)
    return mode._replace(converged=False)


def _explore(surface: Surface) -> list[Mode]:
    """Climb from the pooled fit, then from other knots for one outcome at a time."""
    spec = surface.spec
    options = [outcome_starts(spec, k, surface.bounds) for k in range(len(spec.curves))]

    def point(starts: list[Start]) -> np.ndarray:
        return surface.start(*assemble(spec, surface.basis, starts))

    chosen = [starts[0] for starts in options]
    # Starts differ little but in their knots, so one curvature serves for the first steps from all.
    root = covariance_root(curvature(surface, point(chosen), central=False), surface.least_curvature)
    modes = [maximise(surface, climb(surface, point(chosen), root, 1e-3, steps=40).x, 1e-3)]
    if not np.isfinite(modes[0].value):
        raise InputError("The likelihood is not finite at the starting values. Check the data for extreme values.")
    modes[0] = _off_the_ridge(surface, modes[0], point(chosen))
    for k, starts in enumerate(options):
        for start in starts[1:]:
            trial = [*chosen[:k], start, *chosen[k + 1 :]]
            mode = _climb_elsewhere(surface, point(trial), root, modes, 1e-3)
            if mode:
                mode = _off_the_ridge(surface, mode, point(trial))
                chosen = trial if mode.value > max(other.value for other in modes) else chosen
                modes.append(mode)
    return modes


def _scan(surface: Surface, modes: list[Mode], tolerance: float) -> list[Mode]:
    """`modes`, and those found by profiling each of the `knot_groups` outwards from the best one."""
    modes = list(modes)
    for _ in range(_MOST_SCANS if surface.spec.knots else 0):
        best = max(modes, key=lambda mode: np.nan_to_num(mode.value, nan=-np.inf))
        surface.adapt(best.x)
        precision = curvature(surface, best.x, central=False)
        root = covariance_root(precision, surface.least_curvature)
        for x in promising_starts(surface, best, precision):
            if mode := _climb_elsewhere(surface, x, root, modes, tolerance):
                modes.append(
                    _off_the_ridge(surface, mode, x) if surface.spec.linearised and not surface.integrates else mode
                )
        top = max(modes, key=lambda mode: np.nan_to_num(mode.value, nan=-np.inf))
        if _distance(surface, top.x, best.x) < DISTINCT:
            break
    return modes


def _off_the_ridge(surface: Surface, mode: Mode, start: np.ndarray) -> Mode:
    """`mode`, or a higher one if it is on the ridge where a slope change shrinks as its knot's SD grows without end.

    Holding the means at their pooled values until the variances have settled keeps a climb off it. That is tried
    at the knots where the climb started, and where it ended.
    """
    spec, (coefficients, chol, _) = surface.spec, surface.parameters(mode.x)
    if not (np.linalg.norm(chol[[knot.row for knot in spec.varying_knots]], axis=1) > 2).any():
        return mode
    for x in (start, surface.start(*assemble(spec, surface.basis, starts_at(spec, coefficients[:, 0])))):
        held = maximise(surface, x, 0.1, np.arange(surface.knots.stop))
        mode = max(mode, maximise(surface, held.x, 1e-3), key=lambda mode: mode.value)
    return mode


def _climb_elsewhere(
    surface: Surface, x: np.ndarray, root: np.ndarray, known: list[Mode], tolerance: float
) -> Mode | None:
    """Climb, and give up as soon as the knots come near those of a known mode."""

    def is_known(point: np.ndarray) -> bool:
        knots = surface.knot_values(point)
        return any(np.abs(knots - theirs).max() < DISTINCT / 2 for theirs in found)

    found = [surface.knot_values(mode.x) for mode in known]
    for attempt in range(1 if surface.integrates else 3):
        surface.adapt(x)
        if attempt:
            root = covariance_root(curvature(surface, x, central=False), surface.least_curvature)
        x = climb(surface, x, root, 0.1, steps=25, give_up=is_known).x
        if is_known(x):
            return None
    return maximise(surface, x, tolerance)


def _distance(surface: Surface, a: np.ndarray, b: np.ndarray) -> float:
    return np.abs(surface.knot_values(a) - surface.knot_values(b)).max(initial=0)


def _rivals(surface: Surface, modes: list[Mode]) -> list[Mode]:
    """Keep the best, and each distinct mode that another sample of people might well have preferred."""
    best, *others = sorted((mode for mode in modes if np.isfinite(mode.value)), key=lambda mode: -mode.value)
    kept = [best]
    for mode in others:
        distinct = all(_distance(surface, mode.x, other.x) > DISTINCT for other in kept)
        if distinct and best.value - mode.value < max(PLAUSIBLE, 3 * _error(surface, best, mode)):
            kept.append(mode)
    return kept
