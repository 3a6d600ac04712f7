"""Normal orthant probabilities by the GHK simulator (Geweke, Hajivassiliou and Keane)."""

import math

import numpy as np

from bayes_pblsgm.kernel.jit import entry, helper

_ROOT_2, _ROOT_2PI = math.sqrt(2), math.sqrt(2 * math.pi)
_FAR = 25.0  # In SDs. Beyond it a tail would underflow, and is all but exponential.


@helper
def _upper_quantile(tail: float) -> float:
    """Hastings's approximation (Abramowitz and Stegun, 26.2.22), refined by Halley's steps, for a `tail` up to 1/2."""
    t = math.sqrt(-2 * math.log(tail))
    z = t - (2.30753 + 0.27061 * t) / (1 + t * (0.99229 + 0.04481 * t))
    for _ in range(1 if z < 4 else 2):
        step = (0.5 * math.erfc(z / _ROOT_2) - tail) * _ROOT_2PI * math.exp(0.5 * z * z)
        z += step / (1 - 0.5 * z * step)
    return z


@helper
def _above(bound: float, uniform: float) -> tuple[float, float]:
    """For a standard normal above `bound`: the log probability, and the value whose upper tail share is `uniform`."""
    if bound > _FAR:
        return -0.5 * bound**2 - math.log((bound + 1 / bound) * _ROOT_2PI), bound - math.log(uniform) / bound
    mass = 0.5 * math.erfc(bound / _ROOT_2)
    tail = mass * uniform
    return math.log(mass), _upper_quantile(tail) if tail < 0.5 else -_upper_quantile(1 - tail)


@helper
def _factorise(gradients: np.ndarray, order: np.ndarray, root: np.ndarray, centre: np.ndarray) -> float:
    """Make ``root @ x[order] - centre`` standard normal, and return the log of the integral over all x."""
    m, constant = len(order), 0.0
    for i in range(m - 1, -1, -1):
        for j in range(i, -1, -1):
            value = gradients[order[j]] - gradients[m * (order[i] + 1) + order[j]]
            for later in range(i + 1, m):
                value -= root[later, i] * root[later, j]
            root[i, j] = math.sqrt(value) if i == j else value / root[i, i]
        value = gradients[order[i]]
        for later in range(i + 1, m):
            value -= root[later, i] * centre[later]
        centre[i] = value / root[i, i]
        constant += 0.5 * centre[i] ** 2 + math.log(_ROOT_2PI / root[i, i])
    return constant


@helper
def _least_likely_first(root: np.ndarray, centre: np.ndarray, order: np.ndarray) -> None:
    """Order cells by their marginal chance of being positive, which evens the points' weights. Overwrites `root`."""
    m = len(order)
    scores = np.empty(m)
    for i in range(m):
        mean = variance = 0.0
        for j in range(i + 1):  # Row i of the inverse.
            value = 1.0 if i == j else 0.0
            for earlier in range(j, i):
                value -= root[i, earlier] * root[earlier, j]
            root[i, j] = value / root[i, i]
            mean, variance = mean + root[i, j] * centre[j], variance + root[i, j] ** 2
        score, place = mean / math.sqrt(variance), i
        while place and scores[place - 1] > score:
            scores[place], order[place] = scores[place - 1], order[place - 1]
            place -= 1
        scores[place], order[place] = score, i


@entry
def integrate_orthants(
    gradients: np.ndarray, counts: np.ndarray, uniforms: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """For each person, the integral of ``exp(f(x) - f(0))`` over x ≥ 0, where f is quadratic in their `counts` cells.

    Parameters
    ----------
    gradients
        Flat. For each person: f's (cell,) gradient at 0, and then at each unit vector.
    uniforms : (point, cell)
        Everybody's cells, one person after another. Each strictly between 0 and 1.

    Returns
    -------
    log_terms : (point, person)
        Their exponentials average to the integral, and are the weights of the points.
    x : (point, cell)
    """
    if len(gradients) != (counts * (counts + 1)).sum() or uniforms.shape[1] != counts.sum() or counts.min() < 0:
        raise ValueError("The gradients and uniforms do not have the sizes that the counts need.")
    terms, x = np.empty((len(uniforms), len(counts))), np.empty(uniforms.shape)
    root, centre, first, at = np.empty((counts.max(), counts.max())), np.empty(counts.max()), 0, 0
    for person in range(len(counts)):
        m, own = counts[person], gradients[at:]
        order = np.arange(m)
        _factorise(own, order, root, centre)
        _least_likely_first(root, centre, order)
        constant = _factorise(own, order, root, centre)
        for point in range(len(uniforms)):
            terms[point, person] = constant
            for i in range(m):
                bound = -centre[i]
                for j in range(i):
                    bound += root[i, j] * x[point, first + order[j]]
                log_mass, z = _above(bound, uniforms[point, first + i])
                terms[point, person] += log_mass
                x[point, first + order[i]] = max(z - bound, 1e-12) / root[i, i]
        first, at = first + m, at + m * (m + 1)
    return terms, x
