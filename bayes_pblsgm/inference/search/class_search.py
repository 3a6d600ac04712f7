"""Multi-start search for the best mode of a latent class model, with a count of the starts that find it."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from bayes_pblsgm.data.messages import listing, option
from bayes_pblsgm.errors import InputError
from bayes_pblsgm.inference.objective import Mode, Objective
from bayes_pblsgm.inference.optimise import covariance_root, maximise, negative_hessian, optimise
from bayes_pblsgm.inference.result import PLAUSIBLE, OtherClasses, Search
from bayes_pblsgm.inference.search.class_starts import describe_people, random_start
from bayes_pblsgm.inference.search.completion import completion_near
from bayes_pblsgm.inference.search.modes import DISTINCT, coarse_version, find_modes, refine
from bayes_pblsgm.inference.search.relabel import match, share_moved
from bayes_pblsgm.kernel.integrals.exact import COARSE
from bayes_pblsgm.model.spec import Spec
from bayes_pblsgm.threads import thread_map

_FIRST, _AGREED, _EACH = 30, 0.6, 80  # Run 30 starts. Unless 60% of them agree, go on to 80 per class.
_FINISHED, _NEAR = 10, 15.0  # After a few steps, finish the 10 best starts, and all within 15 in log density.
_CARRIED, _POLISHED = 10, 3  # How many optima move from the linearised model to the full one, and are finished there.
_SAME = 0.05  # Optima that classify less than this share of people differently count as one.
_LEAST_NOISE = 0.05  # Times the one-class residual SD. The likelihood is unbounded as a class's SD goes to zero.


class _Optimum(NamedTuple):
    """A mode, its (class, person) probabilities, how many starts found it, and any class that has collapsed."""

    mode: Mode
    probabilities: np.ndarray
    found: int
    collapsed: int | None


type _Alone = dict[int, tuple[Objective, np.ndarray]]  # For each kind of class, its one-class objective and mode.


class _Searcher:
    """Optimises an `objective` from many starts, scaled by the Hessian of each class's model `alone`."""

    def __init__(self, objective: Objective, alone: _Alone, kinds: list[int]) -> None:
        self.objective, self.alone, self._kinds = objective, [alone[kind] for kind in kinds], kinds
        self._noise = np.min([_residual_sds(*own)[0] for own in alone.values()], axis=0)
        hessians = {kind: negative_hessian(*own, central=False) for kind, own in alone.items()}
        precision = np.zeros((objective.size, objective.size))
        for own, kind in zip(objective.components, kinds, strict=True):
            precision[np.ix_(own.places, own.places)] += hessians[kind] / (2 * len(kinds))
        precision[objective.odds_places, objective.odds_places] = objective.data.n_people / (4 * len(kinds))
        self.root = covariance_root(precision, 1.0)

    def optimum(self, objective: Objective, mode: Mode, found: int = 1) -> _Optimum:
        probabilities = objective.probabilities(mode.x)
        scatters = (_residual_sds(objective, mode.x) > _LEAST_NOISE * self._noise).all(axis=1)
        sound = scatters & (probabilities.sum(axis=1) >= objective.mixture.fewest_people)
        return _Optimum(mode, probabilities, found, None if sound.all() else int(sound.argmin()))

    def approach(self, objective: Objective, x: np.ndarray, steps: int, found: int = 1) -> _Optimum:
        objective.adapt(x)
        return self.optimum(objective, optimise(objective, x, self.root, 0.01, steps=steps), found)

    def finish(self, objective: Objective, start: _Optimum, tolerance: float) -> _Optimum:
        return self.optimum(objective, maximise(objective, start.mode.x, tolerance), start.found)

    def distinct(self, optima: Sequence[_Optimum]) -> list[_Optimum]:
        """The distinct optima that have not collapsed, best first, with their classes in the best one's order."""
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
        mode = optimum.mode._replace(x=self.objective.reordered(optimum.mode.x, order))
        return optimum._replace(mode=mode, probabilities=optimum.probabilities[order])

    def _is_same(self, a: _Optimum, b: _Optimum) -> bool:
        b = self._like(a, b)
        apart = np.abs(self.objective.knot_values(a.mode.x) - self.objective.knot_values(b.mode.x))
        return share_moved(a.probabilities, b.probabilities) < _SAME and apart.max(initial=0) < DISTINCT


def _residual_sds(objective: Objective, x: np.ndarray) -> np.ndarray:
    """(class, outcome) residual SDs in standard units."""
    return np.array(
        [np.linalg.norm(chol[-len(objective.data.outcomes) :], axis=1) for _, chol in objective.by_class(x)]
    )


def search_classes(target: Objective, kinds: list[int], starts: int | None, seed: int) -> tuple[list[Mode], Search]:
    """The plausible modes of `target`, best first, and a record of the search. `target` is adapted to the best.

    Starts are optimised with exact knots linearised and censored values imputed, and the best optima are then refined
    on the full model. Classes with the same entry in `kinds` are exchangeable.
    """
    quick = _quick_objective(target)
    alone = {kind: _fit_alone(quick, kind) for kind in set(kinds)}
    searcher = _Searcher(quick, alone, kinds)
    ends = _from_starts(searcher, starts, seed)
    objective, optima, n_starts = coarse_version(target), searcher.distinct(ends), len(ends)
    collapsed = [x for x in ends if x.collapsed is not None]
    outliers, tolerance = _outliers(quick, collapsed, optima), 0.3 if objective.mixture.on_grid else 2.0
    if objective.integrates and optima:
        for kind, linearised in alone.items():
            own = objective.alone(kind)
            alone[kind] = own, maximise(own, own.carry_over(*linearised), tolerance).x
        searcher = _Searcher(objective, alone, kinds)
        ends = _carry_over(searcher, quick, optima, tolerance)
        optima, later = searcher.distinct(ends), [x for x in ends if x.collapsed is not None]
        collapsed, outliers = collapsed + later, _outliers(objective, later, optima) or outliers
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
            x.probabilities.mean(axis=1)[_usual_order(objective, best.mode.x, kinds)].tolist(),
        )
        for x in others
    ]
    order, gain = _usual_order(objective, best.mode.x, kinds), _bic_gain(searcher, best.mode.x)
    found = [x.mode._replace(x=objective.reordered(x.mode.x, order)) for x in (best, *others)]
    if target.mixture.n_exact and target is not objective:
        found[0] = refine(target, objective, found[0])
    elif not target.integrates:
        found[0] = maximise(target, found[0].x, 1e-3)
    target.adapt(found[0].x)
    return found, Search(n_starts, best.found, sum(x.found for x in collapsed), rivals, outliers, gain)


def _fit_alone(objective: Objective, c: int) -> tuple[Objective, np.ndarray]:
    return (alone := objective.alone(c)), find_modes(alone)[0].x


def _quick_objective(target: Objective) -> Objective:
    linearised = target.changed(Spec.without_exact_knots, COARSE)
    if not target.mixture.censored:
        return linearised
    # Values left at their limit would form a class of their own, so impute them from the largest class model.
    richest = int(np.argmax([len(own.places) for own in linearised.components]))
    start = _fit_alone(linearised.changed(Spec.uncensored, COARSE), richest)
    return linearised.changed(completion_near(linearised.alone(richest), *start), COARSE)


def _from_starts(searcher: _Searcher, starts: int | None, seed: int) -> list[_Optimum]:
    """The optimum from each random start. Each has its own seed, so the number of cores changes nothing."""
    objective = searcher.objective
    features = describe_people(objective.mixture.classes[0])

    def begin(i: int) -> _Optimum:
        return searcher.approach(
            objective, random_start(objective, searcher.alone, features, np.random.default_rng([seed, i])), 40
        )

    def go_on(start: _Optimum) -> _Optimum:
        nearer = searcher.approach(objective, start.mode.x, 150)
        return nearer if nearer.collapsed is not None else searcher.finish(objective, nearer, 0.02)

    def batch(numbers: range, earlier: list[_Optimum]) -> list[_Optimum]:
        begun = sorted(thread_map(begin, numbers), key=lambda x: (x.collapsed is not None, -x.mode.value))
        top = max((x.mode.value for x in (*earlier, *begun) if x.collapsed is None), default=np.inf)
        n_promising = max(_FINISHED, sum(x.collapsed is None and x.mode.value > top - _NEAR for x in begun))
        return earlier + thread_map(go_on, begun[:n_promising]) + begun[n_promising:]

    ends = batch(range(starts or _FIRST), [])
    if starts or any(best.found >= _AGREED * _FIRST for best in searcher.distinct(ends)[:1]):
        return ends
    return batch(range(_FIRST, _EACH * len(objective.components)), ends)


def _carry_over(searcher: _Searcher, quick: Objective, optima: list[_Optimum], tolerance: float) -> list[_Optimum]:
    """Re-optimise the best optima with exact knots or censoring. Each gets its own objective, to adapt its nodes."""
    fast = searcher.objective.mixture.on_grid and not searcher.objective.mixture.censored

    def new_objective() -> Objective:
        return searcher.objective.changed(lambda spec: spec, COARSE)

    def approach(task: tuple[Objective, _Optimum]) -> _Optimum:
        objective, start = task
        nearer = searcher.approach(objective, objective.carry_over(quick, start.mode.x), 30)
        return searcher.approach(objective, nearer.mode.x, 60 if fast else 20, start.found)

    ends = thread_map(approach, [(new_objective(), x) for x in optima[: _CARRIED if fast else 2]])
    sound = searcher.distinct(ends)
    tasks = [(new_objective(), x) for x in sound[:_POLISHED] if sound[0].mode.value - x.mode.value < _NEAR]
    finished = thread_map(lambda task: searcher.finish(*task, tolerance), tasks)
    return finished + [x for x in ends if x.collapsed is not None]


def _bic_gain(searcher: _Searcher, x: np.ndarray) -> float | None:
    def bic(objective: Objective, point: np.ndarray) -> float:
        objective.adapt(point)
        return objective.size * np.log(objective.data.n_people) - 2 * objective.by_person(point).sum()

    whole = searcher.objective
    return None if whole.data.sampling else float(min(bic(*own) for own in searcher.alone) - bic(whole, x))


def _outliers(objective: Objective, collapsed: list[_Optimum], sound: list[_Optimum]) -> list[str]:
    best = max(collapsed, key=lambda optimum: optimum.mode.value, default=None)
    if not best or best.collapsed is None or (sound and best.mode.value < sound[0].mode.value + PLAUSIBLE):
        return []
    return [objective.data.ids[person] for person in np.flatnonzero(best.probabilities[best.collapsed] > 0.5)]


def _usual_order(objective: Objective, x: np.ndarray, kinds: list[int]) -> np.ndarray:
    """The classes' order: those of one kind are sorted by their first mean knot, or without one by their level."""
    pairs = zip(objective.mixture.classes, objective.parameters(x).classes, strict=True)
    keys = np.array([own.coefficients[[*spec.knots, *spec.means][0].index, 0] for spec, own in pairs])
    order = np.arange(len(kinds))
    for kind in set(kinds):
        alike = np.flatnonzero(np.equal(kinds, kind))
        order[alike] = alike[np.argsort(keys[alike], kind="stable")]
    return order
