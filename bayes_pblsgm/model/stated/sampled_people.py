"""Simulate people's growth factors under cluster sampling and unequal selection probabilities."""

from collections.abc import Mapping, Sequence
from numbers import Integral, Real
from typing import NamedTuple

import numpy as np
from scipy.special import expit

from bayes_pblsgm.errors import InputError
from bayes_pblsgm.model.frames import lower_root

type ByFactor = Mapping[str, float]


class Survey(NamedTuple):
    """A person's deviations are ``between @ their cluster's scores + within @ their own``, each standard normal.

    Their log odds of being sampled are ``selection @ deviations``. Without clusters, `n_clusters` is 0.
    """

    n_clusters: int
    between: np.ndarray
    within: np.ndarray
    selection: np.ndarray

    def draw(self, count: int, rng: np.random.Generator) -> tuple[np.ndarray, dict[str, np.ndarray]]:
        """(person, factor) deviations, and any (person,) columns ``cluster`` and ``weight``."""
        size = len(self.within)
        shared = rng.standard_normal((self.n_clusters, size)) @ self.between.T
        deviations, clusters = np.zeros((0, size)), np.zeros(0, int)
        while len(deviations) < count:
            drawn, own = rng.standard_normal((count, size)) @ self.within.T, np.zeros(count, int)
            if self.n_clusters:
                drawn += shared[own := rng.integers(self.n_clusters, size=count)]
            kept = rng.random(count) < expit(drawn @ self.selection) if self.selection.any() else np.ones(count, bool)
            deviations, clusters = np.vstack([deviations, drawn[kept]])[:count], np.append(clusters, own[kept])[:count]
        columns = {"cluster": clusters + 1} if self.n_clusters else {}
        return deviations, columns | (
            {"weight": 1 / expit(deviations @ self.selection)} if self.selection.any() else {}
        )


def make_survey(
    factors: Sequence[str], psi: np.ndarray, n_clusters: object, cluster_share: object, selection: object
) -> Survey:
    """Build the sampling design from the arguments of `simulate`. `factors` label the rows of `psi`."""
    if n_clusters is not None and not (isinstance(n_clusters, Integral) and int(n_clusters) >= 2):
        raise InputError(f"n_clusters must be a whole number of at least 2, not {n_clusters!r}.")
    shares, odds = (
        _by_factor("cluster_share", cluster_share, factors, psi),
        _by_factor("selection", selection, factors, psi),
    )
    if shares.any() and not (n_clusters and ((shares >= 0) & (shares <= 1)).all()):
        raise InputError("cluster_share needs n_clusters, and its shares of variance lie from 0 to 1.")
    sd, named = np.sqrt(np.diag(psi)).clip(1e-300), np.flatnonzero(shares)
    correlation = psi / sd / sd[:, None]
    # The other factors follow the named ones by their regression on them.
    carried = (
        correlation[:, named] @ np.linalg.pinv(among := correlation[np.ix_(named, named)]) * np.sqrt(shares[named])
    )
    between = carried @ among @ carried.T
    if np.linalg.eigvalsh(correlation - between)[0] < -1e-6:
        raise InputError("Factors that are correlated so highly cannot have such different values of cluster_share.")
    between *= np.outer(sd, sd)
    return Survey(int(n_clusters or 0), lower_root(between), lower_root(psi - between), odds / sd)


def _by_factor(name: str, given: object, factors: Sequence[str], psi: np.ndarray) -> np.ndarray:
    stated, varying = (
        {} if given is None else given,
        [x for x, variance in zip(factors, np.diag(psi), strict=True) if variance],
    )
    if not (
        isinstance(stated, Mapping)
        and set(stated) <= set(varying)
        and all(isinstance(value, Real) and np.isfinite(float(value)) for value in stated.values())
    ):
        raise InputError(f"{name} gives a number to some of {', '.join(varying)}, so it cannot be {given!r}.")
    return np.array([stated.get(factor, 0) for factor in factors], float)
