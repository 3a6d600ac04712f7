"""Find the highest mode of a model without latent classes, and any others with different knots that rival it."""

from typing import NamedTuple

import numpy as np

from bayes_pblsgm.curves.pooled_fit import Start
from bayes_pblsgm.errors import InputError
from bayes_pblsgm.inference.objective import Mode, Objective
from bayes_pblsgm.inference.optimise import (
    CENSORED_ERROR,
    covariance_root,
    maximise,
    maximise_with_precision,
    negative_hessian,
    optimise,
)
from bayes_pblsgm.inference.result import PLAUSIBLE, Rival
from bayes_pblsgm.inference.search.completion import completion_near
from bayes_pblsgm.inference.search.knot_scan import promising_starts
from bayes_pblsgm.inference.starts import assemble, outcome_starts, starts_at
from bayes_pblsgm.kernel.integrals.exact import COARSE
from bayes_pblsgm.model.spec import Spec

DISTINCT = 0.2  # Modes whose knots are closer than this, in SDs of the times, count as one.
_NARROW, _WIDE = 0.08, 0.4  # SDs of knots, in those of the times.
_MOST_SCANS = 3  # A scan that finds a better mode is repeated from there.


class Known(NamedTuple):
    """A mode that is known already, and about the precision there."""

    mode: Mode
    precision: np.ndarray


def find_modes(objective: Objective, known: Known | None = None) -> list[Mode]:
    """The objective's modes, best first. It is left adapted to the best. Exact knots start from the linearised fit."""
    if objective.mixture.censored:
        return _censored_modes(objective, known)
    if objective.mixture.clustered:
        return _cluster_modes(objective, known)
    linearised = (
        objective.changed(Spec.without_exact_knots, objective.nodes) if objective.mixture.n_exact else objective
    )
    modes = _rivals(linearised, _scan(linearised, _explore(linearised), 1e-3))
    if linearised is not objective:
        modes = exact_modes(coarse := coarse_version(objective), linearised, modes, known)[0]
        if coarse is not objective:
            modes = _rivals(objective, [refine(objective, coarse, mode) for mode in modes])
        objective.adapt(modes[0].x)
    return modes


def _censored_modes(objective: Objective, known: Known | None) -> list[Mode]:
    """The search runs on values that are drawn at a first mode, and its best few modes are then optimised."""
    coarse = coarse_version(objective)
    if known:
        modes = [known.mode]
    else:
        linearised = coarse.changed(Spec.without_exact_knots, COARSE)
        rough = linearised.changed(Spec.uncensored, COARSE)
        complete = coarse.changed(completion_near(linearised, rough, _explore(rough)[0].x), COARSE)
        modes = [maximise(coarse, mode.x, 0.3) for mode in find_modes(complete)[:3]]
        modes = _rivals(coarse, [_with_wide_spread(coarse, modes[0], 0.3), *modes[1:]])
    return _refined(objective, coarse, modes)


def _cluster_modes(objective: Objective, known: Known | None) -> list[Mode]:
    """The search runs without the clusters' effects, and its best few modes are then optimised with them."""
    coarse = coarse_version(objective) if objective.mixture.n_exact else objective
    plain, tolerance = coarse.changed(Spec.without_clusters, COARSE), 0.1 if objective.integrates else 1e-3
    starts = [coarse.carry_over(plain, mode.x) for mode in find_modes(plain)[:3]]
    if known:
        starts = [x for x in starts if _distance(coarse, x, known.mode.x) > DISTINCT]
    modes = [*([known.mode] if known else []), *(maximise(coarse, x, tolerance) for x in starts)]
    return _refined(objective, coarse, _rivals(coarse, modes))


def _refined(objective: Objective, coarse: Objective, modes: list[Mode]) -> list[Mode]:
    if coarse is not objective:
        modes = _rivals(objective, [refine(objective, coarse, mode) for mode in modes])
    objective.adapt(modes[0].x)
    return modes


def coarse_version[T: Objective](objective: T) -> T:
    """The objective with the fewest nodes, on which searches run."""
    return objective if objective.nodes == COARSE else objective.changed(lambda spec: spec, COARSE)


def exact_modes(
    objective: Objective, linearised: Objective, modes: list[Mode], known: Known | None = None
) -> tuple[list[Mode], np.ndarray | None]:
    """The modes with exact knots, optimised from the best few `modes` of the `linearised` objective.

    It also returns about the precision at the best, if it has that.
    """
    tolerance = 0.3 if objective.mixture.refinable else 2.0
    starts = [objective.carry_over(linearised, mode.x) for mode in modes[:3]]
    hurried = bool(known) or objective.mixture.many_knots
    known = known or Known(*maximise_with_precision(objective, starts.pop(0), tolerance))
    root, modes = covariance_root(known.precision, objective.least_curvature), [known.mode]
    for x in starts:
        other = _find_another(objective, x, root, modes, tolerance) if hurried else maximise(objective, x, tolerance)
        modes += [other] if other else []
    modes[0] = _with_wide_spread(objective, known.mode, tolerance)
    # Exact knots have modes that linearised ones lack.
    modes = _rivals(
        objective, _scan(objective, modes, tolerance, known if hurried else None) if _is_quick(objective) else modes
    )
    return modes, known.precision if hurried and modes[0] is known.mode else None


def _is_quick(objective: Objective) -> bool:
    """Whether further starts are affordable. With other integrals they would take longer than sampling."""
    mixture = objective.mixture
    return all(spec.integrates_quickly for spec in mixture.classes) and not (mixture.censored or mixture.clustered)


def _with_wide_spread(objective: Objective, mode: Mode, tolerance: float) -> Mode:
    """`mode`, or a higher one found by restarting with a wide SD for each knot whose SD is near zero.

    An exact knot's SD can improve the fit just by rounding the mean curve. The linearised fit cannot show that, and
    the gradient vanishes at the SD near zero that it gives.
    """
    location, chol = objective.unpack(mode.x)
    sd = np.linalg.norm(chol, axis=1)
    narrow = [knot.row for knot in objective.components[0].spec.exact if sd[knot.row] < _NARROW]
    if not (narrow and objective.components[0].spec.integrates_quickly):
        return mode
    sd[narrow] = _WIDE
    return max(mode, maximise(objective, objective.start(location, sd), tolerance), key=lambda mode: mode.value)


def describe_rivals(objective: Objective, modes: list[Mode]) -> list[Rival]:
    def describe(mode: Mode) -> Rival:
        knots, groups, moves = [], {}, {}
        for (knot, group), value, at_best in zip(
            objective.components[0].knot_groups, *map(objective.knot_values, (mode.x, best.x)), strict=True
        ):
            if not group.words:
                knots.append(float(knot.in_user_units(value)))
                moves[knot] = value - at_best
            elif abs(value - at_best - moves[knot]) > DISTINCT / 2:
                groups[f"{knot.turn} for {group.words}"] = float(knot.in_user_units(value))
        return Rival(knots, float(best.value - mode.value), _error(objective, best, mode), groups or None)

    best, *others = modes
    rivals = list(map(describe, others))
    if rivals:
        objective.adapt(best.x)
    return rivals


def _error(objective: Objective, a: Mode, b: Mode) -> float:
    """The standard error of the difference in log likelihood between two modes."""

    def by_person(mode: Mode) -> np.ndarray:
        objective.adapt(mode.x)
        return objective.by_person(mode.x)

    return objective.mixture.data.total(by_person(a) - by_person(b))[1]


def refine(fine: Objective, coarse: Objective, mode: Mode) -> Mode:
    """Finish optimising on the `fine` quadrature, preconditioned by the Hessian on the `coarse` one."""
    before = -np.inf
    for _ in range(6):
        coarse.adapt(mode.x)
        fine.adapt(mode.x)
        earlier, before = before, fine(mode.x)[0]
        if fine.mixture.censored and before - earlier < CENSORED_ERROR:  # The last gain was the old points' error.
            return Mode(mode.x, before, True)
        root = covariance_root(negative_hessian(coarse, mode.x, central=False), fine.least_curvature)
        mode = optimise(fine, mode.x, root, 1e-3, steps=25)
        if mode.value - before < 0.02:
            return mode._replace(converged=True)
    return mode._replace(converged=False)


def _explore(objective: Objective) -> list[Mode]:
    """Optimise from the best pooled fit, then from other knots for one outcome at a time."""
    (own,) = objective.components
    options = [outcome_starts(own.spec, k, own.bounds) for k in range(len(own.spec.curves))]

    def point(starts: list[Start]) -> np.ndarray:
        return objective.start(*assemble(own.spec, own.basis, starts))

    chosen = [starts[0] for starts in options]
    # Starts differ little but in their knots, so one Hessian serves for the first steps from all.
    root = covariance_root(negative_hessian(objective, point(chosen), central=False), objective.least_curvature)
    modes = [maximise(objective, optimise(objective, point(chosen), root, 1e-3, steps=40).x, 1e-3)]
    if not np.isfinite(modes[0].value):
        raise InputError("The likelihood is not finite at the starting values. Check the data for extreme values.")
    modes[0] = _off_the_ridge(objective, modes[0], point(chosen))
    for k, starts in enumerate(options):
        for start in starts[1:]:
            trial = [*chosen[:k], start, *chosen[k + 1 :]]
            mode = _find_another(objective, point(trial), root, modes, 1e-3)
            if mode:
                mode = _off_the_ridge(objective, mode, point(trial))
                chosen = trial if mode.value > max(other.value for other in modes) else chosen
                modes.append(mode)
    return modes


def _scan(objective: Objective, modes: list[Mode], tolerance: float, known: Known | None = None) -> list[Mode]:
    """`modes`, and those found by profiling each of the `knot_groups` outwards from the best one."""
    modes, spec = list(modes), objective.components[0].spec
    for _ in range(_MOST_SCANS if spec.knots else 0):
        best = max(modes, key=lambda mode: np.nan_to_num(mode.value, nan=-np.inf))
        objective.adapt(best.x)
        precision = (
            known.precision if known and best is known.mode else negative_hessian(objective, best.x, central=False)
        )
        root = covariance_root(precision, objective.least_curvature)
        for x in promising_starts(objective, best, precision):
            if mode := _find_another(objective, x, root, modes, tolerance):
                modes.append(
                    _off_the_ridge(objective, mode, x) if spec.linearised and not objective.integrates else mode
                )
        top = max(modes, key=lambda mode: np.nan_to_num(mode.value, nan=-np.inf))
        if _distance(objective, top.x, best.x) < DISTINCT:
            break
    return modes


def _off_the_ridge(objective: Objective, mode: Mode, start: np.ndarray) -> Mode:
    """`mode`, or a higher one if it is on the ridge where a slope change vanishes as its knot's SD diverges.

    Holding the means at their pooled values until the variances have settled keeps the optimiser off that ridge. This
    is tried from the knots of `start`, and from those of `mode`.
    """
    (own,), (coefficients, chol, *_) = objective.components, objective.parameters(mode.x).classes[0]
    if not (np.linalg.norm(chol[[knot.row for knot in own.spec.varying_knots]], axis=1) > 2).any():
        return mode
    for x in (start, objective.start(*assemble(own.spec, own.basis, starts_at(own.spec, coefficients[:, 0])))):
        held = maximise(objective, x, 0.1, np.arange(own.knots.stop))
        mode = max(mode, maximise(objective, held.x, 1e-3), key=lambda mode: mode.value)
    return mode


def _find_another(
    objective: Objective, x: np.ndarray, root: np.ndarray, known: list[Mode], tolerance: float
) -> Mode | None:
    """Optimise from `x`, and return None as soon as the knots come near those of a `known` mode."""

    def is_known(point: np.ndarray) -> bool:
        knots = objective.knot_values(point)
        return any(np.abs(knots - theirs).max() < DISTINCT / 2 for theirs in found)

    found = [objective.knot_values(mode.x) for mode in known]
    for attempt in range(1 if objective.integrates else 3):
        objective.adapt(x)
        if attempt:
            root = covariance_root(negative_hessian(objective, x, central=False), objective.least_curvature)
        x = optimise(objective, x, root, 0.1, steps=25, give_up=is_known).x
        if is_known(x):
            return None
    return maximise(objective, x, tolerance)


def _distance(objective: Objective, a: np.ndarray, b: np.ndarray) -> float:
    return np.abs(objective.knot_values(a) - objective.knot_values(b)).max(initial=0)


def _rivals(objective: Objective, modes: list[Mode]) -> list[Mode]:
    """Keep the best, and each distinct mode that another sample of people might well have preferred."""
    best, *others = sorted((mode for mode in modes if np.isfinite(mode.value)), key=lambda mode: -mode.value)
    kept = [best]
    for mode in others:
        distinct = all(_distance(objective, mode.x, other.x) > DISTINCT for other in kept)
        if distinct and best.value - mode.value < max(PLAUSIBLE, 3 * _error(objective, best, mode)):
            kept.append(mode)
    return kept
