"""A model's specification: a `Spec` for each latent class, what they share, and the predictors of membership."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy.special import softmax

from bayes_pblsgm.data.panel import GrowthData
from bayes_pblsgm.kernel.integrals.class_sum import MixtureLikelihood, split_classes
from bayes_pblsgm.kernel.integrals.exact import STANDARD
from bayes_pblsgm.kernel.interface import Likelihood
from bayes_pblsgm.model.likelihoods import likelihood_of
from bayes_pblsgm.model.options.serial import free_parameters
from bayes_pblsgm.model.spec import Parameters, Spec, evenly_spaced

MOST_CLASSES = 6
FACTORS, RESIDUALS, EFFECTS = SHARABLE = "factor_cov", "residual_cov", "effects"
LINK = "link"  # Classes always share it, so that their growth factors are on one scale.
SHARE, ODDS_RATIO = "class_share", "odds_ratio"
_FEWEST_PEOPLE = 5
_MOST_CELLS = 1 << 22  # Bounds memory.


class MixtureParameters(NamedTuple):
    """Each class's parameters, and the `Mixture`'s odds, with the same leading axes."""

    classes: list[Parameters]
    odds: np.ndarray

    def take(self, index: Any) -> "MixtureParameters":
        return MixtureParameters([own.take(index) for own in self.classes], self.odds[index])

    def flatten(self) -> "MixtureParameters":
        """With one leading axis."""
        return MixtureParameters([own.flatten() for own in self.classes], self.odds.reshape(-1, *self.odds.shape[-2:]))

    def thin(self, count: int) -> "MixtureParameters":
        """At most `count` evenly spaced draws, on one leading axis."""
        flat = self.flatten()
        return flat.take(evenly_spaced(len(flat.odds), count))

    def joined(self) -> tuple[np.ndarray, np.ndarray]:
        """The location parameters and the block diagonal Cholesky factor, as `Mixture.likelihood` takes them."""
        leading, sizes = self.odds.shape[:-2], [(0, own.chol.shape[-1] + own.cluster.shape[-1]) for own in self.classes]
        odds = self.odds[..., 1:, :].reshape(*leading, -1)
        location = np.concatenate([*(own.location for own in self.classes), odds], axis=-1)
        chol = np.zeros((*leading, *[sum(side for _, side in sizes)] * 2))
        for (_, block), own in zip(split_classes(location, chol, sizes), self.classes, strict=True):
            block[:] = own.joint_chol
        return location, chol


@dataclass(frozen=True, eq=False)
class Mixture:
    """A model without its priors. One without latent classes is a mixture of a single class.

    Its *odds* are (..., class, 1 + term): each class's log odds against the first, and the effects on those of the
    standardised `terms`.

    Attributes
    ----------
    classes
        Each class's `Spec`. They have the same data, standard units and kind of residuals.
    shared
        The blocks of `SHARABLE` that are equal across classes. Only the residuals can be so among different curves.
    predictors
        The covariates that predict membership.
    """

    classes: tuple[Spec, ...]
    shared: tuple[str, ...] = ()
    predictors: tuple[str, ...] = ()

    @property
    def data(self) -> GrowthData:
        return self.classes[0].data

    @property
    def has_classes(self) -> bool:
        return len(self.classes) > 1

    @property
    def labels(self) -> list[str]:
        """The classes' labels in a summary's rows. A single class has an empty one."""
        return [str(number) for number in range(1, len(self.classes) + 1)] if self.has_classes else [""]

    @property
    def n_exact(self) -> int:
        """The most exact knots in any class."""
        return max(len(spec.exact) for spec in self.classes)

    @property
    def on_grid(self) -> bool:
        """Whether it has exact knots, and the fast quadrature can integrate out those of every class."""
        return bool(self.n_exact) and all(spec.on_grid for spec in self.classes if spec.exact)

    @property
    def refinable(self) -> bool:
        """Whether it has a quadrature, over exact knots, censored values or clusters, to check against a finer one."""
        return bool(self.n_exact) or self.censored or self.classes[0].rough_clusters

    @property
    def many_knots(self) -> bool:
        """Whether it has over two exact knots. Their quadrature's points are sparse: costly, and a little noisy."""
        return self.n_exact > 2

    @property
    def censored(self) -> bool:
        return self.classes[0].censored

    @property
    def clustered(self) -> tuple[str, ...]:
        return self.classes[0].clustered

    @property
    def samples_knots(self) -> bool:
        """Whether people's exact knots are variables of the PyMC model, which they are where the grid cannot take them.

        Weights, classes and clusters forbid that: they take a person's likelihood with the knots integrated out.
        """
        return bool(self.n_exact) and not (self.on_grid or self.has_classes or self.data.weighted or self.clustered)

    @cached_property
    def terms(self) -> list[str]:
        return [term for x in self.data.predictors if x.name in self.predictors for term in self.data.terms_of(x)]

    @property
    def columns(self) -> list[int]:
        """The indices of `terms` among the data's terms."""
        return [self.data.terms.index(term) for term in self.terms]

    @property
    def term_scale(self) -> np.ndarray:
        return self.classes[0].scaling.term_scale[self.columns]

    def design(self, data: GrowthData | None = None) -> np.ndarray:
        """(person, term) standardised predictors of `data`."""
        return self.classes[0].design(data)[:, self.columns]

    def design_at(self, rows: np.ndarray) -> np.ndarray:
        """`design` for (row, term) values of all covariates, as `covariate_row` gives them."""
        return self.classes[0].scaling.design(rows)[:, self.columns]

    def owner(self, c: int, block: str) -> int:
        """The first class with which class c shares `block`, or c itself if that block is not shared."""
        alike = (
            i
            for i, x in enumerate(self.classes)
            if block not in (FACTORS, EFFECTS) or x.curves == self.classes[c].curves
        )
        return next(alike) if block in (*self.shared, LINK) else c

    def sharers(self, c: int, block: str) -> list[int]:
        """The other classes that share `block` with class c."""
        return [i for i in range(len(self.classes)) if i != c and self.owner(i, block) == self.owner(c, block)]

    def shared_places(self, blocks: Sequence[np.ndarray]) -> list[np.ndarray]:
        """The indices of each class's entries in one vector for all classes, which holds shared entries once.

        `blocks` give, for each class's entries, the block of `SHARABLE` or `LINK` that they belong to, or "".
        """
        places, size = list[np.ndarray](), 0
        for c, own in enumerate(blocks):
            is_first = np.array([self.owner(c, block) == c for block in own], bool)
            places.append(size + np.cumsum(is_first) - 1)
            size += int(is_first.sum())
            for block in (*self.shared, LINK):
                places[c][own == block] = places[self.owner(c, block)][blocks[self.owner(c, block)] == block]
        return places

    @property
    def odds_shape(self) -> tuple[int, int]:
        """The shape of the free log odds, which are those of every class but the first."""
        return len(self.classes) - 1, 1 + len(self.terms)

    def likelihood(
        self, bases: Sequence[np.ndarray] | None = None, *, data: GrowthData | None = None, nodes: int | None = STANDARD
    ) -> Likelihood:
        """As `likelihood_of`, with a basis for each class, and the classes summed out."""
        pairs = list(zip(self.classes, bases or [np.eye(spec.location_size) for spec in self.classes], strict=True))
        classes = [likelihood_of(spec, basis, data=data, nodes=nodes) for spec, basis in pairs]
        sizes = [(basis.shape[1], spec.side) for spec, basis in pairs]
        return MixtureLikelihood(classes, sizes, self.design(data)) if self.has_classes else classes[0]

    def parameters(self, bases: Sequence[np.ndarray], location: np.ndarray, chol: np.ndarray) -> MixtureParameters:
        """Unpack the `location` and `chol` that `likelihood` takes for these `bases`, with any leading axes."""
        sizes = [(basis.shape[1], spec.side) for spec, basis in zip(self.classes, bases, strict=True)]
        parts = zip(self.classes, bases, split_classes(location, chol, sizes), strict=True)
        odds = np.zeros((*location.shape[:-1], len(self.classes), 1 + len(self.terms)))
        odds[..., 1:, :] = location[..., sum(size for size, _ in sizes) :].reshape(odds[..., 1:, :].shape)
        return MixtureParameters([spec.parameters(x @ basis.T, root.copy()) for spec, basis, (x, root) in parts], odds)

    @property
    def n_parameters(self) -> int:
        count = (len(self.classes) - 1) * (1 + len(self.terms))
        for c, spec in enumerate(self.classes):
            n_more = len(list(free_parameters(spec.serial, self.data.outcomes))) - len(spec.links.ordinal)
            sides = {FACTORS: len(spec.factors), RESIDUALS: len(spec.curves)}
            sizes = {block: side * (side + 1) // 2 + n_more * (block == RESIDUALS) for block, side in sides.items()}
            sizes[EFFECTS] = int(spec.affected.sum()) + len(spec.time_effects) - len(spec.first_visit)
            sizes[LINK] = spec.links.n_parameters
            count += spec.n_parameters - sum(size for block, size in sizes.items() if self.owner(c, block) != c)
        return count

    @property
    def fewest_people(self) -> np.ndarray:
        """(class,) the size below which a class has collapsed. A Ψ of its own needs more people than factors."""
        own = [0 if self.sharers(c, FACTORS) else len(spec.factors) + 1 for c, spec in enumerate(self.classes)]
        return np.maximum(own, _FEWEST_PEOPLE)

    def each(self, change: Callable[[Spec], Spec | None]) -> "Mixture":
        """The mixture with `change` applied to every class. Where that returns None, the class is kept."""
        return replace(self, classes=tuple(change(spec) or spec for spec in self.classes))

    def of_members(self, probabilities: np.ndarray) -> list[Spec]:
        """Each class's `Spec` for its members, by modal assignment from the (class, person) `probabilities`."""
        if not self.has_classes:
            return list(self.classes)
        data, specs = self.data.held_still(), []
        for c, (spec, own) in enumerate(zip(self.classes, probabilities, strict=True)):
            members = probabilities.argmax(axis=0) == c
            for measured in data.observed.any(axis=1).T:  # So that every outcome has some.
                members[np.argsort(np.where(measured, -own, 1), kind="stable")[:_FEWEST_PEOPLE]] = True
            specs.append(replace(spec, data=data.take(np.flatnonzero(members))))
        return specs

    def share_rows(self, odds: np.ndarray) -> dict[str, np.ndarray]:
        """The summary's rows for each class's share of people like the sample's, and for its odds ratios."""
        if not self.has_classes:
            return {}
        shares, ratios = average_shares(odds, self.design(), self.data.weights), np.exp(odds[..., 1:] / self.term_scale)
        rows = {f"{SHARE}[{label}]": shares[..., c] for c, label in enumerate(self.labels)}
        for c, label in list(enumerate(self.labels))[1:]:
            rows |= {f"{ODDS_RATIO}[{label}, {term}]": ratios[..., c, i] for i, term in enumerate(self.terms)}
        return rows


def with_shared_frames(mixture: Mixture) -> Mixture:
    """Unanchor classes that share Ψ. With each level at its class's knot, their intercept variances would differ."""
    classes = (
        replace(spec, curves=tuple(curve.unanchored() for curve in spec.curves))
        if mixture.sharers(c, FACTORS)
        else spec
        for c, spec in enumerate(mixture.classes)
    )
    return replace(mixture, classes=tuple(classes))


def log_odds(odds: np.ndarray, design: np.ndarray) -> np.ndarray:
    """(..., class, person) log odds of membership, for a (person, term) `design`."""
    return odds[..., :1] + odds[..., 1:] @ design.T


def average_shares(odds: np.ndarray, design: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """(..., class) membership probabilities, averaged with `weights` over the people of a (person, term) `design`."""
    rows, kinds = np.unique(design, axis=0, return_inverse=True)
    counts, flat = np.bincount(kinds.ravel(), weights) / weights.sum(), odds.reshape(-1, *odds.shape[-2:])
    parts = np.array_split(flat, 1 + min(flat[..., 0].size * len(rows) // _MOST_CELLS, len(flat) - 1))
    return np.concatenate([softmax(log_odds(x, rows), axis=-2) @ counts for x in parts]).reshape(odds.shape[:-1])


def odds_for(shares: np.ndarray, slopes: np.ndarray, design: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """The odds with these (class, term) `slopes` whose `average_shares` are the given ones."""
    odds = np.column_stack([np.log(shares), slopes])
    for _ in range(10_000):
        odds[:, 0] += (step := np.log(shares / average_shares(odds, design, weights)))
        if np.abs(step).max() < 1e-12:
            break
    return odds - odds[0]
