"""Quadrature nodes for each person's exact knots.

The integrand has a kink wherever a knot meets a measurement time. So each knot's axis is mapped
to (0, 1) by a logistic fitted to that person, cut at the kinks, and given Gauss-Legendre nodes
between the cuts. Nodes are standard normal scores, which keeps them valid as a variance nears 0.
"""

import math

import numpy as np

from bayes_pblsgm.likelihood.jit import entry, helper

LOGISTIC_SCALE = 0.9  # Its tails must cover a skewed posterior of unit variance.
MAX_ORDER = 12
_RULES = np.zeros((2, MAX_ORDER + 1, MAX_ORDER))
for _order in range(1, MAX_ORDER + 1):
    _points, _weights = np.polynomial.legendre.leggauss(_order)
    _RULES[:, _order, :_order] = (_points + 1) / 2, _weights / 2
LOG_ROOT_2PI = 0.5 * math.log(2 * math.pi)


@helper
def _axis(times: np.ndarray, centre: float, spread: float, points: np.ndarray, weights: np.ndarray) -> None:
    """Fill in a rule over u, for a knot ``centre + spread * u``. `times` ascend, and then are NaN."""
    count, used, start = len(points), 0, 0.0
    n_times = 0
    while n_times < len(times) and not math.isnan(times[n_times]):
        n_times += 1
    for j in range(n_times + 1):
        cut, share = 1.0, count - used
        if j < n_times:
            time = times[j] if spread > 0 else times[n_times - 1 - j]
            cut = 1 / (1 + math.exp((centre - time) / (spread * LOGISTIC_SCALE)))
            if not 1e-4 < cut < 1 - 1e-4:
                continue
            # The arcsine gives the tails, where the integrand is least like a polynomial, more nodes.
            share = int(count * (0.5 + math.asin(2 * cut - 1) / math.pi) + 0.5) - used
            if share < 2 or count - used - share < 2:
                continue
        pieces = (share + MAX_ORDER - 1) // MAX_ORDER
        width = (cut - start) / pieces
        for piece in range(pieces):
            order = (share + piece) // pieces
            for i in range(order):
                v = start + width * (piece + _RULES[0, order, i])
                points[used] = LOGISTIC_SCALE * math.log(v / (1 - v))
                weights[used] = _RULES[1, order, i] * width * LOGISTIC_SCALE / (v * (1 - v))
                used += 1
        start = cut


@entry
def product_rule(
    times: np.ndarray, expected: np.ndarray, chol: np.ndarray, centre: np.ndarray, root: np.ndarray, count: int
) -> tuple[np.ndarray, np.ndarray]:
    """Nodes and weights of an expectation over one or two standard normal knot scores.

    Parameters
    ----------
    times : (person, knot, occasion)
        Sorted, with NaN last.
    expected : (person, knot)
        A person's knots are ``expected + chol @ score``.
    centre, root : (person, knot), (person, knot, knot)
        Mean and Cholesky factor of the person's scores, roughly, given their data.

    Returns
    -------
    scores : (count ** knots, person, knot)
    log_weights : (count ** knots, person)
    """
    n_people, n_knots = expected.shape
    inner = count if n_knots == 2 else 1
    scores, log_weights = np.empty((count * inner, n_people, n_knots)), np.empty((count * inner, n_people))
    u, u_weight, v, v_weight = np.empty(count), np.empty(count), np.empty(count), np.empty(count)
    for i in range(n_people):
        _axis(times[i, 0], expected[i, 0] + chol[0, 0] * centre[i, 0], chol[0, 0] * root[i, 0, 0], u, u_weight)
        for a in range(count):
            first = centre[i, 0] + root[i, 0, 0] * u[a]
            log_weight = math.log(u_weight[a] * root[i, 0, 0]) - 0.5 * first * first - LOG_ROOT_2PI
            if n_knots == 1:
                scores[a, i, 0], log_weights[a, i] = first, log_weight
                continue
            middle = centre[i, 1] + root[i, 1, 0] * u[a]
            knot = expected[i, 1] + chol[1, 0] * first + chol[1, 1] * middle
            _axis(times[i, 1], knot, chol[1, 1] * root[i, 1, 1], v, v_weight)
            for b in range(count):
                node, second = a * count + b, middle + root[i, 1, 1] * v[b]
                scores[node, i, 0], scores[node, i, 1] = first, second
                own = math.log(v_weight[b] * root[i, 1, 1]) - 0.5 * second * second - LOG_ROOT_2PI
                log_weights[node, i] = log_weight + own
    return scores, log_weights


def sobol_rule(
    centre: np.ndarray, root: np.ndarray, count: int, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """As `product_rule` for any number of knots, with at least `count` scrambled Sobol nodes in all."""
    from scipy.stats import qmc

    v = qmc.Sobol(centre.shape[1], rng=rng).random_base2((count - 1).bit_length()).clip(1e-12, 1 - 1e-12)
    scale = 0.7  # Narrower than the product rule's, since equal weights waste nodes in the tails.
    scores = centre + np.einsum("pij,nj->npi", root, scale * np.log(v / (1 - v)), optimize=True)
    log_volume = np.log(scale / (v * (1 - v))).sum(axis=1)[:, None] + np.linalg.slogdet(root)[1]
    log_weights = log_volume - math.log(len(v)) - (0.5 * scores**2 + LOG_ROOT_2PI).sum(axis=2)
    return np.ascontiguousarray(scores), log_weights
