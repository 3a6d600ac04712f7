"""Keep the knots within bounds at every level of the discrete covariates, by scaling down their effects.

The average person's knots are within the bounds already. Each linear constraint on a level's knot compares a *shift*,
which the effects make, with the *room* that the average leaves. While no shift takes more than `FREE` of its room,
nothing changes. Beyond that, an outcome's effects shrink together, so that the largest share nears 1 but never passes.

`limits` is (outcome, constraint, 2, parameter + 1): the weights of the shift and of the room, then a constant.
`movers` is (outcome, parameter), with 1 for the effects on that outcome's knots.
"""

import math

import numpy as np

from bayes_pblsgm.kernel.jit import entry, helper

FREE = 0.9


@helper
def _tightest(location: np.ndarray, limits: np.ndarray) -> tuple[int, float, float]:
    """One outcome's tightest constraint: its index, its shift as a share of its room, and that room."""
    if limits.shape[2] != len(location) + 1:
        raise ValueError("The groups' bounds are for another number of means.")
    found, largest, its_room = 0, 0.0, 1.0
    for j in range(len(limits)):
        shift, room = 0.0, limits[j, 1, -1]
        for i in range(len(location)):
            shift += limits[j, 0, i] * location[i]
            room += limits[j, 1, i] * location[i]
        room = max(room, 1e-12)
        if shift > largest * room:
            found, largest, its_room = j, shift / room, room
    return found, largest, its_room


@helper
def _shrinkage(share: float) -> tuple[float, float]:
    """The factor on the effects, and its derivative in the `share`."""
    if share <= FREE:
        return 1.0, 0.0
    excess = math.tanh((share - FREE) / (1 - FREE))
    factor = (FREE + (1 - FREE) * excess) / share
    return factor, (1 - excess * excess - factor) / share


@entry
def bound_groups(location: np.ndarray, limits: np.ndarray, movers: np.ndarray) -> np.ndarray:
    """The (parameter,) `location`, with its effects on knots scaled down where a level would pass a bound."""
    result = location.copy()
    for k in range(len(limits)):
        factor = _shrinkage(_tightest(location, limits[k])[1])[0]
        for i in range(len(location)):
            if movers[k, i]:
                result[i] *= factor
    return result


@entry
def bound_groups_pullback(location: np.ndarray, limits: np.ndarray, movers: np.ndarray, grad: np.ndarray) -> np.ndarray:
    """The gradient in `location`, from that in the result of `bound_groups`."""
    result = grad.copy()
    for k in range(len(limits)):
        j, share, room = _tightest(location, limits[k])
        (factor, slope), grad_factor = _shrinkage(share), 0.0
        for i in range(len(location)):
            if movers[k, i]:
                grad_factor += grad[i] * location[i]
                result[i] += (factor - 1) * grad[i]
        for i in range(len(location)):
            result[i] += grad_factor * slope * (limits[k, j, 0, i] - share * limits[k, j, 1, i]) / room
    return result
