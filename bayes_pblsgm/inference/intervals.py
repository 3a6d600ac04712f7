"""Check a normal approximation's SDs against the true density, by profiling it along each headline quantity.

Importance sampling would judge all the parameters at once, and with dozens of them its weights degenerate even where
every interval is sound. A profile asks about one quantity at a time, and costs a few gradients where it is normal.
"""

from collections.abc import Callable, Collection, Sequence
from typing import Protocol

import numpy as np
from scipy.linalg import null_space

from bayes_pblsgm.errors import guarded
from bayes_pblsgm.inference.objective import Objective
from bayes_pblsgm.inference.optimise import optimise
from bayes_pblsgm.model.frames import to_original
from bayes_pblsgm.model.priors.part_priors import with_label, without_label
from bayes_pblsgm.model.rows import by_row
from bayes_pblsgm.model.spec import Spec

type Rows = Callable[[Spec], Collection[str]]
type Quantities = Callable[[np.ndarray], dict[str, np.ndarray]]

# Distances are in SDs of the approximation, and a depth is the root of twice the fall in log density. For a normal
# density the two are equal.
_FIRST, _GROWTH, _FARTHEST = 2.0, 1.6, 300.0
_NORMAL, _DEEP = 0.1, 3.0
_N_DRAWS, _N_POINTS = 1500, 400


class Profiled(Protocol):
    """What a profile needs of an `Objective`."""

    @property
    def least_curvature(self) -> float: ...
    def __call__(self, x: np.ndarray) -> tuple[float, np.ndarray]: ...
    def map[T, R](self, function: Callable[[T], R], items: Sequence[T]) -> list[R]: ...


def checked_quantities(objective: Objective, checked: Rows, x: np.ndarray) -> dict[str, np.ndarray]:
    """The `checked` rows of the summary, and any classes' shares and odds ratios, at (point, coordinate) values `x`."""
    mixture, parameters = objective.mixture, objective.parameters(x)
    # An odds ratio's interval is normal on the log scale.
    values = {row: np.log(own) for row, own in mixture.share_rows(parameters.odds).items()}
    for label, spec, own in zip(mixture.labels, mixture.classes, parameters.classes, strict=True):
        rows = checked(spec)
        values |= {with_label(row, label): y for row, y in by_row(spec, to_original(spec, own)).items() if row in rows}
    return values


def of_class(by_label: dict[str, float], label: str) -> dict[str, float]:
    """One class's rows, without its `label`."""
    return {own: value for row, value in by_label.items() if (own := without_label(row, label))}


def sd_ratios(objective: Profiled, mode: np.ndarray, root: np.ndarray, quantities: Quantities) -> dict[str, float]:
    """For each quantity, its SD under the profiled density over that under the normal with this covariance `root`.

    `quantities` takes (point, coordinate) values. The `objective` must be adapted to the `mode`. If the profiles
    fail, the ratios are NaN.
    """
    return guarded(
        lambda: _sd_ratios(objective, mode, root, quantities), lambda _: dict.fromkeys(quantities(mode[None]), np.nan)
    )


def _sd_ratios(objective: Profiled, mode: np.ndarray, root: np.ndarray, quantities: Quantities) -> dict[str, float]:
    count = max(_N_DRAWS // 2, 2 * len(mode))
    half = np.sqrt(count) * np.linalg.qr(np.random.default_rng(0).standard_normal((count, len(mode))))[0]
    scores, top = np.vstack([half, -half]), objective(mode)[0]  # Their first two moments are exact.
    drawn = {name: x for name, x in quantities(mode + scores @ root.T).items() if np.isfinite(x).all() and np.ptp(x)}
    if not drawn:
        return {}
    slopes = np.array(list(drawn.values())) @ scores
    directions = slopes / np.linalg.norm(slopes, axis=1, keepdims=True).clip(1e-300)
    axes, lengths, back = np.linalg.svd(root)
    steady = lengths.clip(max=objective.least_curvature**-0.5)  # Floors the curvature, to keep the optimiser stable.

    def profile(direction: np.ndarray) -> np.ndarray:
        across = axes * steady @ null_space([back @ direction * steady / lengths])
        return _profile(objective, mode, top, root @ direction, across)

    sides = objective.map(profile, [*directions, *-directions])
    ratios = {}
    for i, (name, values) in enumerate(drawn.items()):
        (ahead, behind), along = (sides[i], sides[i + len(drawn)]), scores @ directions[i]
        path = np.vstack([behind[:0:-1] * np.append([-1, -1], np.ones(len(mode))), ahead])
        distances = np.interp(np.linspace(0, len(path) - 1, _N_POINTS), range(len(path)), path[:, 0])
        points = np.column_stack([np.interp(distances, path[:, 0], column) for column in path.T])
        weights = np.exp(-0.5 * points[:, 1] ** 2) * np.gradient(distances)
        coarse = slice(None, None, 10)
        on_path = np.interp(distances, distances[coarse], quantities(points[coarse, 2:])[name])
        across = values - np.polynomial.Polynomial.fit(along, values, 4)(along)  # The variation off the profile's path.
        ratios[name] = float(np.sqrt((np.cov(on_path, aweights=weights, ddof=0) + across.var()) / values.var()))
    return ratios


def _profile(objective: Profiled, mode: np.ndarray, top: float, step: np.ndarray, across: np.ndarray) -> np.ndarray:
    """Profile along `step`, optimising along the columns of `across`. Each row is (distance, depth, *point)."""
    path = {0.0: (0.0, mode)}

    def visit(distance: float, start: np.ndarray) -> float:
        found = optimise(objective, start, across, 0.1, steps=12, patience=3)
        depth = float(np.sqrt(2 * np.clip(top - found.value, 0, 50)))
        path[distance] = depth, found.x
        return depth

    distance, depth = _FIRST, visit(_FIRST, mode + _FIRST * step)
    if abs(depth / _FIRST - 1) < _NORMAL:
        path[2 * _FIRST] = 2 * depth, 2 * path[_FIRST][1] - mode
    else:
        inner = _FIRST
        while visit(inner := inner / 2, mode + inner * step) > _DEEP and inner > 1 / _FARTHEST:
            pass
        while depth < _DEEP and distance < _FARTHEST:
            depth = visit(_GROWTH * distance, mode + _GROWTH * (path[distance][1] - mode))
            distance *= _GROWTH
    return np.array([[distance, depth, *x] for distance, (depth, x) in sorted(path.items())])
