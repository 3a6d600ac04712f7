"""Which serial residuals a model has, and what the kernel needs to know of people's times for them."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.special import expit, log_expit

from bayes_pblsgm.kernel.serial.layout import GAP, NO_GAP, REPEATS, SPLINES

SAME_TIME = 1e-6  # In typical gaps. Values this close are repeats.


@dataclass(frozen=True, eq=False)
class Serial:
    """The residuals' structure over time, by default none. Times are in the user's units, less their origin.

    Attributes
    ----------
    gap
        The typical time between visits, at which autocorrelation is stated. Without autocorrelation it is 0.
    repeats
        For each outcome with autocorrelation, whether it has a nugget, as values that share a time need.
    nodes
        For each outcome whose SD changes, the (node,) times of a natural cubic spline in its log.
    frames
        For the same outcomes, the (node, coefficient) log SD at the nodes for one unit of each coefficient.
    """

    gap: float = 0.0
    repeats: tuple[bool, ...] = ()
    nodes: tuple[np.ndarray, ...] = ()
    frames: tuple[np.ndarray, ...] = ()

    @property
    def width(self) -> int:
        """The length of each outcome's row of parameters. Those that it does not use stay at 0."""
        return SPLINES + max((x.shape[1] for x in self.frames), default=0) if self.gap or self.nodes else 0

    def select(self, outcomes: Sequence[int]) -> "Serial":
        def kept[T](items: tuple[T, ...]) -> tuple[T, ...]:
            return tuple(items[k] for k in outcomes) if items else ()

        return replace(self, repeats=kept(self.repeats), nodes=kept(self.nodes), frames=kept(self.frames))

    def basis(self, k: int, times: np.ndarray) -> np.ndarray:
        """The (..., coefficient) spline basis of outcome k's log SD at these times, and 0 at NaN."""
        return np.nan_to_num(spline(self.nodes[k], self.frames[k], times))

    def scales(self, parameters: np.ndarray, times: np.ndarray) -> np.ndarray:
        """(..., person, occasion, outcome) residual SDs over Θ's, for (..., outcome, parameter) `parameters`."""
        result = np.ones((*parameters.shape[:-2], *times.shape[:-1], parameters.shape[-2]))
        for k, frame in enumerate(self.frames):
            own = parameters[..., k, SPLINES : SPLINES + frame.shape[1]]
            result[..., k] = np.exp(np.tensordot(own, self.basis(k, times[..., k % times.shape[-1]]), (-1, -1)))
        return result

    def carried_share(self, parameters: np.ndarray) -> np.ndarray:
        """The (..., outcome) autocorrelated share of the residual variance. The rest is nugget."""
        return np.where(self.repeats, expit(parameters[..., REPEATS]), 1.0)

    def autocorrelation(self, parameters: np.ndarray, gap: float) -> np.ndarray:
        """The (..., outcome) correlation between two residuals that are `gap` apart."""
        return self.carried_share(parameters) * np.exp(log_expit(parameters[..., GAP]) * gap / self.gap)

    def lay_out(self, times: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """`People.order` and `People.timing` for (person, occasion, outcome) `times`, NaN where unobserved."""
        order = np.argsort(np.isnan(times).all(axis=2), axis=1, kind="stable")
        timing = np.zeros((*times.shape, self.width))
        if not self.width:
            return order, timing
        if self.gap:
            order = np.where(goes_back(times)[:, None], np.argsort(_visit_times(times), axis=1, kind="stable"), order)
        ordered = np.take_along_axis(times, order[..., None], axis=1)
        timing[..., GAP] = _gaps(ordered, self.gap) if self.gap else NO_GAP
        timing[..., REPEATS] = self.repeats or 0
        for k, frame in enumerate(self.frames):
            timing[:, :, k, SPLINES : SPLINES + frame.shape[1]] = self.basis(k, ordered[:, :, k])
        return order, timing


def spline(nodes: np.ndarray, values: np.ndarray, times: np.ndarray) -> np.ndarray:
    """The natural cubic spline through (node, ...) `values`. It stays level beyond its nodes, where data end."""
    # SciPy's would add a fifth of a second of imports to every fit's checks.
    steps, flat = np.diff(nodes), values.reshape(len(nodes), -1)
    system = np.diag(2 * (steps[:-1] + steps[1:])) + np.diag(steps[1:-1], 1) + np.diag(steps[1:-1], -1)
    bends = np.zeros(flat.shape)
    if len(nodes) > 2:
        bends[1:-1] = np.linalg.solve(system, np.diff(np.diff(flat, axis=0) / steps[:, None], axis=0))
    piece = (np.searchsorted(nodes, times) - 1).clip(0, len(steps) - 1)
    ahead = ((times - nodes[piece]) / steps[piece]).clip(0, 1)[..., None]
    ends = ((piece, 1 - ahead), (piece + 1, ahead))
    result = sum(share * flat[i] + (share**3 - share) * steps[piece, None] ** 2 * bends[i] for i, share in ends)
    return np.reshape(result, (*times.shape, *values.shape[1:]))


def goes_back(times: np.ndarray) -> np.ndarray:
    """(person,) whether any outcome's time falls from one occasion to a later one."""
    return (times < np.fmax.accumulate(times, axis=1)).any(axis=(1, 2))


def _visit_times(times: np.ndarray) -> np.ndarray:
    """(person, occasion) the midrange of the outcomes' times at each visit."""
    return (np.fmin.reduce(times, axis=2) + np.fmax.reduce(times, axis=2)) / 2


def _gaps(ordered: np.ndarray, unit: float) -> np.ndarray:
    """The time since the visit before, over `unit`. A missing outcome takes its visit's time, kept in order."""
    following = np.fmin.accumulate(ordered[:, ::-1], axis=1)[:, ::-1]
    filled = np.where(np.isnan(ordered), np.fmin(_visit_times(ordered)[..., None], following), ordered)
    gaps = np.diff(np.fmax.accumulate(filled, axis=1), axis=1, prepend=np.nan) / unit
    return np.where(np.isnan(gaps + following), NO_GAP, gaps)


def draw_residuals(
    chol: np.ndarray, parameters: np.ndarray, order: np.ndarray, timing: np.ndarray, rng: np.random.Generator
) -> np.ndarray:
    """Draw (..., person, occasion, outcome) residuals, given `chol` and (..., outcome, parameter) `parameters`."""
    shape, n_outcomes = (*chol.shape[:-2], *timing.shape[:-1]), timing.shape[-2]

    def noise() -> np.ndarray:
        return rng.standard_normal(shape) @ np.swapaxes(chol[..., None, -n_outcomes:, -n_outcomes:], -1, -2)

    if not timing.shape[-1]:
        return noise()
    own, states = parameters[..., None, :, :], noise()
    for j in range(1, shape[-2]):
        gaps = timing[:, j, :, GAP]
        carry = np.exp(log_expit(own[..., GAP]) * gaps.clip(0)) * (gaps != NO_GAP)
        states[..., j, :] = carry * states[..., j - 1, :] + np.sqrt(1 - carry**2) * states[..., j, :]
    if timing[..., REPEATS].any():
        share = expit(-own[..., None, :, REPEATS]) * timing[:, :1, :, REPEATS]
        states = np.sqrt(1 - share) * states + np.sqrt(share) * noise()
    states *= np.exp(np.einsum("...kc,pjkc->...pjk", parameters[..., SPLINES:], timing[..., SPLINES:]))
    return states[..., np.arange(len(order))[:, None], np.argsort(order, axis=1), :]
