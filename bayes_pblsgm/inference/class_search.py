"""Find the best division into classes from many random starts, and count how often it is found."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from bayes_pblsgm.data.messages import listing, option
from bayes_pblsgm.errors import InputError
from bayes_pblsgm.inference.beyond import with_drawn_values
from bayes_pblsgm.inference.class_starts import describe_people, random_start
from bayes_pblsgm.inference.class_surfaces import MixtureSurface
from bayes_pblsgm.inference.membership import OtherClasses, Search
from bayes_pblsgm.inference.modes import DISTINCT, PLAUSIBLE, find_modes, refine
from bayes_pblsgm.inference.optimise import Mode, Objective, Surface, climb, covariance_root, curvature, maximise
from bayes_pblsgm.inference.relabel import match, share_moved
from bayes_pblsgm.likelihood.exact import COARSE
from bayes_pblsgm.model.class_priors import ClassPriors
from bayes_pblsgm.model.spec import Spec
from bayes_pblsgm.threads import thread_map

_FIRST, _AGREED, _EACH = 30, 0.6, 80  # Unless that share of the first starts agree, each class adds so many.
_FINISHED, _NEAR = 10, 15.0  # After their first steps, the best so many go on, and all that near in log density.
_CARRIED, _POLISHED = 10, 3  # Optima of the linearised model, and of the real one.
_SAME = 0.05  # A share of the people. Optima that differ by less are one.
_LEAST_NOISE = 0.05  # Times the residual SD without classes. Towards zero, the likelihood grows without end.


class _Optimum(NamedTuple):
    """With its (class, person) probabilities, the starts that led to it, and any class that has collapsed."""

    mode: Mode
    probabilities: np.ndarray
    found: int
    collapsed: int | None


class _Climber[S: Surface]:
    """Climbs a surface with what each class's model shows when it is fitted to everybody."""

    def __init__(self, surface: MixtureSurface[S], alone: list[np.ndarray], kinds: list[int]) -> None:
        self.surface, self.alone, self._kinds = surface, alone, kinds
        self._noise = np.min(list(map(_residual_sds, surface.classes, alone)), axis=0)
        curvatures = {c: curvature(surface.classes[c], alone[c], central=False) for c in set(kinds)}
        precision = np.zeros((surface.size, surface.size))
        for own, kind in zip(surface.own, kinds, strict=True):
            precision[np.ix_(own, own)] += curvatures[kind] / (2 * len(kinds))
        odds = np.setdiff1d(np.arange(surface.size), np.concatenate(surface.own))
        precision[odds, odds] = surface.data.n_people / (4 * len(kinds))
        self.root = covariance_root(precision, 1.0)

    def optimum(self, surface: MixtureSurface[S], mode: Mode, found: int = 1) -> _Optimum:
        probabilities = surface.probabilities(mode.x)
        noise = np.array([_residual_sds(*own) for own in zip(surface.classes, surface.split(mode.x), strict=True)])
        scatters = (noise > _LEAST_NOISE * self._noise).all(axis=1)
        sound = scatters & (probabilities.sum(axis=1) >= surface.mixture.fewest_people)
        return _Optimum(mode, probabilities, found, None if sound.all() else int(sound.argmin()))

    def approach(self, surface: MixtureSurface[S], x: np.ndarray, steps: int, found: int = 1) -> _Optimum:
        surface.adapt(x)
        return self.optimum(surface, climb(surface, x, self.root, 0.01, steps=steps), found)

    def finish(self, surface: MixtureSurface[S], start: _Optimum, tolerance: float) -> _Optimum:
        return self.optimum(surface, maximise(surface, start.mode.x, tolerance), start.found)

    def distinct(self, optima: Sequence[_Optimum]) -> list[_Optimum]:
        """The sound ones from the best down, each once, and with their classes in the best one's order."""
        kept = list[_Optimum]()
        sound = (x for x in optima if x.collapsed is None and np.isfinite(x.mode.value))
        for optimum in sorted(sound, key=lambda optimum: -optimum.mode.value):
            if (same := next((i for i, x in enumerate(kept) if self._is_same(x, optimum)), None)) is None:
                kept.append(self._like(kept[0], optimum) if kept else optimum)
            else:
                kept[same] = kept[same]._replace(found=kept[same].found + optimum.found)
        return kept

    def _like(self, reference: _Optimum, optimum: _Optimum) -> _Optimum:
        order = match(reference.probabilities, optimum.probabilities, self._kinds)
        mode = optimum.mode._replace(x=self.surface.reordered(optimum.mode.x, order))
        return optimum._replace(mode=mode, probabilities=optimum.probabilities[order])

    def _is_same(self, a: _Optimum, b: _Optimum) -> bool:
        b, surface = self._like(a, b), self.surface
        points = zip(surface.classes, surface.split(a.mode.x), surface.split(b.mode.x), strict=True)
        return share_moved(a.probabilities, b.probabilities) < _SAME and all(
            np.abs(own.knot_values(x) - own.knot_values(y)).max(initial=0) < DISTINCT for own, x, y in points
        )


def _residual_sds(surface: Surface, x: np.ndarray) -> np.ndarray:
    return np.linalg.norm(surface.unpack(x)[1][len(surface.spec.factors) :], axis=1)


def search_classes[M: MixtureSurface](
    priors: ClassPriors, surface_of: Callable[[ClassPriors, int], M], nodes: int, starts: int | None, seed: int
) -> tuple[M, list[Mode], Search]:
    """The surface, its plausible modes from the best down, and how the search went.

    The starts are climbed with any exact knots linearised and any censored values drawn. The best optima then go on.
    """
    quick, kinds = _quick_surface(priors, surface_of), priors.kinds
    modes = {c: _mode(quick.classes[c]) for c in set(kinds)}
    climber = _Climber(quick, [modes[c].x for c in kinds], kinds)
    ends = _climb_starts(climber, starts, seed)
    surface, optima, n_starts = surface_of(priors, COARSE), climber.distinct(ends), len(ends)
    collapsed = [x for x in ends if x.collapsed is not None]
    outliers = _outliers(quick, collapsed, optima)
    if surface.integrates and optima:
        carried = {c: surface.classes[c].carry_over(quick.classes[c], modes[c].x) for c in modes}
        modes = {c: maximise(surface.classes[c], x, 0.3 if surface.on_grid else 2.0) for c, x in carried.items()}
        climber = _Climber(surface, [modes[c].x for c in kinds], kinds)
        ends = _carry_over(climber, partial(surface_of, priors, COARSE), quick, optima)
        optima, later = climber.distinct(ends), [x for x in ends if x.collapsed is not None]
        collapsed, outliers = collapsed + later, _outliers(surface, later, optima) or outliers
    if not optima:
        such = f", such as {listing(outliers, 5)}: check their values. Otherwise" if outliers else ". It seems that"
        raise InputError(
            f"All {n_starts} starts ended with a class of only a few people, or of people whose values do not scatter "
            f"at all{such} the data do not hold {len(kinds)} such classes. Use fewer, or "
            f"{option('shared', ['residual_cov'])}."
        )
    best, *others = (x for x in optima if optima[0].mode.value - x.mode.value < PLAUSIBLE)
    rivals = [
        OtherClasses(
            float(best.mode.value - x.mode.value),
            share_moved(best.probabilities, x.probabilities),
            x.probabilities.mean(axis=1)[_usual_order(surface, best.mode.x, kinds)].tolist(),
        )
        for x in others
    ]
    order, gain = _usual_order(surface, best.mode.x, kinds), _bic_gain(climber, best.mode.x)
    found = [x.mode._replace(x=surface.reordered(x.mode.x, order)) for x in (best, *others)]
    if surface.n_exact and nodes > COARSE:
        surface, coarse = surface_of(priors, nodes), surface
        found[0] = refine(surface, coarse, found[0])
    elif not surface.integrates:
        found[0] = maximise(surface, found[0].x, 1e-3)
    surface.adapt(found[0].x)
    return surface, found, Search(n_starts, best.found, sum(x.found for x in collapsed), rivals, outliers, gain)


def _mode(surface: Surface) -> Mode:
    return find_modes(surface.spec, lambda *_: surface)[1][0]


def _quick_surface[M: MixtureSurface](priors: ClassPriors, surface_of: Callable[[ClassPriors, int], M]) -> M:
    linearised = priors.changed(Spec.without_exact_knots)
    quick = surface_of(linearised.changed(Spec.uncensored), COARSE)
    if not priors.mixture.classes[0].censored:
        return quick
    # Values left at their limit would make a class of the people who reach it. The richest class's model draws them.
    c = int(np.argmax([surface.size for surface in quick.classes]))
    censored = surface_of(linearised, COARSE).classes[c]
    x = maximise(censored, censored.carry_over(quick.classes[c], _mode(quick.classes[c]).x), 2.0).x
    data = with_drawn_values(censored, x).data
    return surface_of(linearised.changed(lambda spec: replace(spec, data=data)), COARSE)


def _climb_starts(climber: _Climber, starts: int | None, seed: int) -> list[_Optimum]:
    """Where each start ends. Each has its own seed, so the number of cores changes nothing."""
    surface = climber.surface
    features = describe_people(surface.mixture.classes[0])

    def begin(i: int) -> _Optimum:
        return climber.approach(
            surface, random_start(surface, climber.alone, features, np.random.default_rng([seed, i])), 40
        )

    def go_on(start: _Optimum) -> _Optimum:
        nearer = climber.approach(surface, start.mode.x, 150)
        return nearer if nearer.collapsed is not None else climber.finish(surface, nearer, 0.02)

    def batch(numbers: range, earlier: list[_Optimum]) -> list[_Optimum]:
        begun = sorted(thread_map(begin, numbers), key=lambda x: (x.collapsed is not None, -x.mode.value))
        top = max((x.mode.value for x in (*earlier, *begun) if x.collapsed is None), default=np.inf)
        n_promising = max(_FINISHED, sum(x.collapsed is None and x.mode.value > top - _NEAR for x in begun))
        return earlier + thread_map(go_on, begun[:n_promising]) + begun[n_promising:]

    ends = batch(range(starts or _FIRST), [])
    if starts or any(best.found >= _AGREED * _FIRST for best in climber.distinct(ends)[:1]):
        return ends
    return batch(range(_FIRST, _EACH * len(surface.classes)), ends)


def _carry_over[M: MixtureSurface](
    climber: _Climber, new_surface: Callable[[], M], quick: M, optima: list[_Optimum]
) -> list[_Optimum]:
    """To the surface with exact knots or limits. Each climb has its own, since it lays the grid for itself."""
    fast = climber.surface.on_grid and not climber.surface.censored

    def approach(task: tuple[M, _Optimum]) -> _Optimum:
        surface, start = task
        nearer = climber.approach(surface, surface.carry_over(quick, start.mode.x), 30)
        return climber.approach(surface, nearer.mode.x, 60 if fast else 20, start.found)

    ends = thread_map(approach, [(new_surface(), x) for x in optima[: _CARRIED if fast else 2]])
    sound = climber.distinct(ends)
    tasks = [(new_surface(), x) for x in sound[:_POLISHED] if sound[0].mode.value - x.mode.value < _NEAR]
    finished = thread_map(lambda task: climber.finish(*task, 0.3 if climber.surface.on_grid else 2.0), tasks)
    return finished + [x for x in ends if x.collapsed is not None]


def _bic_gain(climber: _Climber, x: np.ndarray) -> float | None:
    def bic(surface: Objective, point: np.ndarray) -> float:
        surface.adapt(point)
        return (
            surface.size * np.log(surface.data.n_people)
            - 2 * surface.likelihood.by_person(*surface.unpack(point)).sum()
        )

    whole = climber.surface
    return None if whole.data.sampling else float(min(map(bic, whole.classes, climber.alone)) - bic(whole, x))


def _outliers(surface: MixtureSurface, collapsed: list[_Optimum], sound: list[_Optimum]) -> list[str]:
    best = max(collapsed, key=lambda optimum: optimum.mode.value, default=None)
    if not best or best.collapsed is None or (sound and best.mode.value < sound[0].mode.value + PLAUSIBLE):
        return []
    return [surface.data.ids[person] for person in np.flatnonzero(best.probabilities[best.collapsed] > 0.5)]


def _usual_order(surface: MixtureSurface, x: np.ndarray, kinds: list[int]) -> np.ndarray:
    """Classes of one kind go by their first mean knot, or without one by their level."""
    pairs = zip(surface.classes, surface.split(x), strict=True)
    keys = np.array(
        [own.parameters(y).coefficients[[*own.spec.knots, *own.spec.means][0].index, 0] for own, y in pairs]
    )
    order = np.arange(len(kinds))
    for kind in set(kinds):
        alike = np.flatnonzero(np.equal(kinds, kind))
        order[alike] = alike[np.argsort(keys[alike], kind="stable")]
    return order
