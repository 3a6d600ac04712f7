"""Rules that integrate a function like a standard normal density, in any number of dimensions."""

import math
from functools import cache, lru_cache
from itertools import product
from typing import NamedTuple

import numpy as np
from scipy.special import ndtri, roots_genlaguerre

_SCALE = 0.7  # Of the logistic that maps Sobol points to scores. Its tails must cover a skewed posterior.
_STRETCH = 1.8


class Rule(NamedTuple):
    """(point, knot) `steps` in SDs, and their (point,) `log_weights`."""

    steps: np.ndarray
    log_weights: np.ndarray

    def normalised(self) -> "Rule":
        """Scaled to be exact for a standard normal density. Everybody would share that error, and it would add up."""
        normal = -0.5 * (self.steps**2 + math.log(2 * math.pi)).sum(axis=1)
        return self._replace(log_weights=self.log_weights - np.log(np.exp(self.log_weights + normal).sum()))


@lru_cache(maxsize=16)
def sobol_points(dimensions: int, size: int) -> np.ndarray:
    """At least `size` Sobol points, as (point, dimension). The result is cached: do not change it."""
    from scipy.stats import qmc

    return qmc.Sobol(dimensions, rng=np.random.default_rng(0)).random_base2((size - 1).bit_length())


def normal_points(dimensions: int, size: int) -> np.ndarray:
    """(point, dimension) standard normal Sobol points, whose first two moments are exact."""
    half = ndtri(sobol_points(max(dimensions, 1), max(size // 2, 2 * dimensions)).clip(1e-9, 1 - 1e-9))
    half = (half @ np.linalg.inv(np.linalg.cholesky(half.T @ half / len(half))).T)[:, :dimensions]
    return np.vstack([half, -half])


def sobol_rule(n_knots: int, size: int, rng: np.random.Generator | None = None) -> Rule:
    """Importance sampling from a logistic, at `size` or more Sobol points. With `rng`, they are shifted at random."""
    points = sobol_points(n_knots, size)
    points = (points + rng.random(points.shape[1])) % 1 if rng else points
    v = points.clip(1e-12, 1 - 1e-12)
    rule = Rule(_SCALE * np.log(v / (1 - v)), np.log(_SCALE / (v * (1 - v))).sum(axis=1) - math.log(len(v)))
    return rule.normalised() if n_knots > 2 else rule


@cache
def shell_rule() -> Rule:
    """For three knots: Gauss-Laguerre radii, whose shells are the vertices of two icosahedra and of a dodecahedron.

    Its 44 points are as accurate as 100 of the lattice, for a nearly normal density. Do not change the result.
    """
    golden, signs = (1 + math.sqrt(5)) / 2, list(product((1, -1), repeat=2))
    icosahedron = np.array([np.roll([0, a, b * golden], k) for a, b in signs for k in range(3)])
    off_cube = [np.roll([0, a * golden, b / golden], k) for a, b in signs for k in range(3)]
    shells = icosahedron, np.array([*off_cube, *product((1, -1), repeat=3)]), icosahedron
    (half_squares, masses), sizes = roots_genlaguerre(3, 0.5), np.array(list(map(len, shells)))
    directions = np.vstack(shells) / np.linalg.norm(np.vstack(shells), axis=1, keepdims=True)
    radii, log_weights = np.sqrt(2 * half_squares), np.log(masses / sizes) + half_squares
    return Rule(directions * radii.repeat(sizes)[:, None], log_weights.repeat(sizes)).normalised()


@lru_cache(maxsize=16)
def lattice_rule(n_knots: int, size: int) -> Rule:
    """The trapezoid rule on about `size` points of a body-centred cubic lattice within a ball, stretched by a sinh.

    With three knots it has about half the error of as many Sobol points. The ball's radius and the stretch gave the
    least error over the posterior of trial data. The result is cached: do not change it.
    """
    unit_ball = math.pi ** (n_knots / 2) / math.gamma(n_knots / 2 + 1)
    reach = math.ceil((size / 2 / unit_ball) ** (1 / n_knots)) + 1
    cubic = np.indices((2 * reach + 1,) * n_knots).reshape(n_knots, -1).T - reach
    # Centred in a gap of the lattice, so that no point is at the centre, and shells are many and thin.
    points = np.vstack([cubic, cubic + 0.5]) + np.append([0.25, 0.5], np.zeros(n_knots - 2))
    lengths = np.linalg.norm(points, axis=1)
    inside = lengths <= np.sort(lengths)[size - 1] + 1e-9
    points, lengths, per_knot = points[inside], lengths[inside], size ** (1 / n_knots) / 4
    radius = (3.1 + math.sqrt(n_knots)) * per_knot**0.45
    arguments = _STRETCH * lengths / (len(points) / 2 / unit_ball) ** (1 / n_knots)
    ratios = radius * np.sinh(arguments) / math.sinh(_STRETCH) / lengths
    log_weights = np.log(np.cosh(arguments)) + (n_knots - 1) * np.log(ratios)
    return Rule(points * ratios[:, None], log_weights).normalised()
