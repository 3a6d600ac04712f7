"""The posterior of Gaussian classes in one compiled call. For other classes `MixturePosterior` builds it in Python."""

from typing import NamedTuple

import numpy as np

from bayes_pblsgm.inference.calls import evaluate
from bayes_pblsgm.likelihood.gaussian_classes import GaussianClasses, put, with_gradient
from bayes_pblsgm.likelihood.jit import announce_compiling, entry
from bayes_pblsgm.model.class_priors import log_prior_of_odds
from bayes_pblsgm.model.coordinates import pullback_point, unpack_point


class ClassFrame(NamedTuple):
    """Where a class's coordinates are, which of them its prior counts, the table of that, and `Coordinates.layout`."""

    places: np.ndarray
    counted: np.ndarray
    prior: np.ndarray
    ends: np.ndarray
    bounds: np.ndarray
    plan: np.ndarray
    mixing: np.ndarray
    limits: np.ndarray
    movers: np.ndarray


@entry
def log_posterior(
    x: np.ndarray, frames: tuple[ClassFrame, ...], odds_prior: np.ndarray, classes: GaussianClasses
) -> tuple[float, np.ndarray]:
    """`odds_prior` is as `log_prior_of_odds` takes it. The caller checks the length of x."""
    n_odds, n_location, n_cells = (len(frames) - 1) * len(odds_prior), 0, 0
    for c in range(len(frames)):
        n_location, n_cells = n_location + frames[c].ends[2], n_cells + classes.sides[c] ** 2
    location, chol, at, cell = np.empty(n_location + n_odds), np.empty(n_cells), 0, 0
    points = []
    for frame in frames:
        points.append(np.array([x[i] for i in frame.places]))
        own, root = unpack_point(
            points[-1], frame.ends, frame.bounds, frame.plan, frame.mixing, frame.limits, frame.movers
        )
        at, cell = put(location, at, own), put(chol, cell, root.ravel())
    odds = x[len(x) - n_odds :].copy()
    put(location, at, odds)
    value, in_location, in_chol = with_gradient(location, chol, classes)

    prior, in_odds = log_prior_of_odds(odds.reshape((len(frames) - 1, len(odds_prior))), odds_prior)
    gradient, value, at, cell = np.zeros(len(x)), value + prior, 0, 0
    for i, slope in enumerate(in_odds.ravel()):
        gradient[len(x) - n_odds + i] = slope + in_location[n_location + i]
    for c, (places, counted, table, ends, bounds, plan, mixing, limits, movers) in enumerate(frames):
        side, point = classes.sides[c], points[c]
        in_root = in_chol[cell : cell + side * side].copy().reshape((side, side))
        pulled = pullback_point(
            point, in_location[at : at + ends[2]].copy(), in_root, ends, bounds, plan, mixing, limits, movers
        )
        for i in range(len(point)):
            point[i] *= counted[i]
        prior, in_prior = evaluate(table, point)
        for i in range(len(point)):
            gradient[places[i]] += pulled[i] + in_prior[i] * counted[i]
        value, at, cell = value + prior, at + ends[2], cell + side * side
    return value, gradient


announce_compiling(log_posterior, "the posterior of these classes")
