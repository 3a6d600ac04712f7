"""The likelihood and the posterior of latent classes, over one vector that joins each class's own coordinates."""

from collections.abc import Callable, Sequence
from functools import cached_property
from itertools import count
from typing import Self

import numpy as np

from bayes_pblsgm.inference.class_density import ClassFrame, log_posterior
from bayes_pblsgm.inference.jagged import Jagged
from bayes_pblsgm.inference.ml import LikelihoodSurface
from bayes_pblsgm.inference.optimise import Objective, Surface
from bayes_pblsgm.inference.posterior import PosteriorSurface
from bayes_pblsgm.likelihood.class_sum import MixtureLikelihood
from bayes_pblsgm.likelihood.gaussian_classes import gaussian_classes, with_gradient
from bayes_pblsgm.likelihood.jit import for_types_of
from bayes_pblsgm.model.class_priors import ClassPriors
from bayes_pblsgm.model.mixture import FACTORS, RESIDUALS, Mixture


def blocks_of(surface: Surface) -> np.ndarray:
    """For each coordinate: which of `SHARABLE` it belongs to, or "" for a mean or an effect."""
    is_serial = surface.basis[surface.spec.n_coefficients :].any(axis=0)
    of_chol = np.where(surface.rows < len(surface.spec.factors), FACTORS, RESIDUALS)
    return np.append(np.where(is_serial, RESIDUALS, ""), of_chol)


class MixtureSurface[S: Surface](Objective):
    """Its coordinates are those of its `classes`, with any that they share once, and then the odds.

    Attributes
    ----------
    own : int arrays
        Where each class's coordinates are.
    gaussian
        What one compiled call needs, if no class has exact knots or limits.
    """

    likelihood: MixtureLikelihood

    def __init__(self, mixture: Mixture, classes: Sequence[S]) -> None:
        super().__init__(*mixture.classes)
        self.mixture, self.classes, self.own = mixture, list(classes), list[np.ndarray]()
        self.least_curvature, self.widest_step = classes[0].least_curvature, classes[0].widest_step
        self.width_step = classes[0].width_step
        blocks, unused, self._firsts = [blocks_of(x) for x in classes], count(), list[np.ndarray]()
        for c, of_class in enumerate(blocks):
            self._firsts.append(np.array([mixture.owner(c, block) == c for block in of_class]))
            self.own.append(np.array([next(unused) if is_first else -1 for is_first in self._firsts[c]]))
            for block in mixture.shared:
                owner = mixture.owner(c, block)
                self.own[c][of_class == block] = self.own[owner][blocks[owner] == block]
        self._odds_shape, self._all = (len(classes) - 1, 1 + len(mixture.terms)), np.concatenate(self.own)
        self._odds = slice(start := next(unused), start + int(np.prod(self._odds_shape)))
        self.size = self._odds.stop
        self.knot_movers = np.concatenate([own[x.knot_movers] for x, own in zip(classes, self.own, strict=True)])
        self.kinked = np.concatenate([own[x.kinked] for x, own in zip(classes, self.own, strict=True)])
        self.bounds = np.hstack([x.bounds for x in classes])
        sizes = [(x.basis.shape[1], len(x.spec.factors) + len(x.spec.curves)) for x in classes]
        self.likelihood = MixtureLikelihood([x.likelihood for x in classes], sizes, mixture.design(), self.data.weights)
        self.gaussian = gaussian_classes(self.likelihood)

    def __call__(self, x: np.ndarray) -> tuple[float, np.ndarray]:
        return self.with_values(x, None)[:2]

    def with_values(self, x: np.ndarray, values: np.ndarray | None) -> tuple[float, np.ndarray, np.ndarray]:
        points = self.split(x)
        own = [surface.unpack(point) for surface, point in zip(self.classes, points, strict=True)]
        value, found, in_odds = self.likelihood.gradients(own, x[self._odds].reshape(self._odds_shape), values)
        parts = [surface.pullback(point, *y[:2]) for surface, point, y in zip(self.classes, points, found, strict=True)]
        penalty, gradient = self.penalty(x)
        in_values = found[0][2] if values is None else np.sum([y[2] for y in found], axis=0)
        return value + penalty, gradient + self._gathered(parts, in_odds), in_values

    def _gathered(self, by_class: Sequence[np.ndarray], in_odds: np.ndarray) -> np.ndarray:
        gradient = np.bincount(self._all, np.concatenate(by_class), self.size)
        gradient[self._odds] = in_odds.ravel()
        return gradient

    def of_odds(self, odds: np.ndarray) -> tuple[float, np.ndarray]:
        """Their part of the `penalty`."""
        return 0.0, np.zeros(odds.shape)

    def penalty(self, x: np.ndarray) -> tuple[float, np.ndarray]:
        """The classes' own. What is shared counts once, by being held at 0 for the later classes."""
        (value, in_odds), parts = self.of_odds(x[self._odds].reshape(self._odds_shape)), []
        for surface, own, counted in zip(self.classes, self.own, self._firsts, strict=True):
            term, gradient = surface.penalty(x[own] * counted)
            value += term
            parts.append(gradient * counted)
        return value, self._gathered(parts, in_odds)

    def split(self, x: np.ndarray) -> list[np.ndarray]:
        """Each class's coordinates. `x` may have leading axes."""
        return [x.take(own, axis=-1) for own in self.own]

    def odds(self, x: np.ndarray) -> np.ndarray:
        """(..., class, 1 + term), as `Mixture` has them."""
        others = x[..., self._odds].reshape(*x.shape[:-1], *self._odds_shape)
        return np.concatenate([0 * others[..., :1, :], others], axis=-2)

    def join(self, points: Sequence[np.ndarray], odds: np.ndarray) -> np.ndarray:
        """The inverse of `split` and `odds`. What is shared is taken from the first class that has it."""
        x = np.empty(self.size)
        for own, point in reversed(list(zip(self.own, points, strict=True))):
            x[own] = point
        x[self._odds] = (odds[1:] - odds[0]).ravel()
        return x

    def reordered(self, x: np.ndarray, order: np.ndarray) -> np.ndarray:
        """The same model, in which class c is what class ``order[c]`` was."""
        points = self.split(x)
        return self.join([points[c] for c in order], self.odds(x)[order])

    def carry_over(self, other: "MixtureSurface[S]", x: np.ndarray) -> np.ndarray:
        """As `Surface.carry_over`."""
        pairs = zip(self.classes, other.classes, other.split(x), strict=True)
        return self.join([ours.carry_over(theirs, point) for ours, theirs, point in pairs], other.odds(x))

    def unpack(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        locations, chols = zip(*(y.unpack(z) for y, z in zip(self.classes, self.split(x), strict=True)), strict=True)
        return np.concatenate([*locations, x[self._odds]]), np.concatenate(chols, axis=None)

    def probabilities(self, x: np.ndarray) -> np.ndarray:
        """(class, person) given their data."""
        return self.likelihood.memberships(*self.unpack(x))[1]


class MixturePosterior(MixtureSurface[PosteriorSurface]):
    def __init__(self, priors: ClassPriors, nodes: int) -> None:
        super().__init__(priors.mixture, [PosteriorSurface(x.spec, x, None, nodes) for x in priors.classes])
        self.priors, pairs = priors, zip(self.classes, self.own, self._firsts, strict=True)
        self._frames = tuple(ClassFrame(own, first, x.prior.table, *x.coordinates.layout) for x, own, first in pairs)

    def __call__(self, x: np.ndarray) -> tuple[float, np.ndarray]:
        if not self.gaussian or np.shape(x) != (self.size,):
            return super().__call__(x)
        return self._compiled(np.ascontiguousarray(x, float), self._frames, self.priors.odds_prior, self.gaussian)

    @cached_property
    def _compiled(self) -> Callable[..., tuple[float, np.ndarray]]:
        return for_types_of(log_posterior, np.zeros(0), self._frames, self.priors.odds_prior, self.gaussian)

    def of_odds(self, odds: np.ndarray) -> tuple[float, np.ndarray]:
        return self.priors.of_odds(odds)


class MixtureMaximand(MixtureSurface[LikelihoodSurface], Jagged):
    """The likelihood alone."""

    def __init__(self, mixture: Mixture, classes: Sequence[LikelihoodSurface]) -> None:
        super().__init__(mixture, classes)
        self.estimated = [knot for surface in classes for knot in surface.estimated]
        self.places = np.concatenate([own[surface.places] for surface, own in zip(classes, self.own, strict=True)])
        # Which coordinate each entry of `unpack` is, counted from 1, or 0 if it is always zero.
        self._sources = np.concatenate(super().unpack(np.arange(1.0, self.size + 1))).astype(int)
        self._n_location = len(self._sources) - sum(side**2 for side in self.likelihood.sides)

    def __call__(self, x: np.ndarray) -> tuple[float, np.ndarray]:
        if not self.gaussian:
            return super().__call__(x)
        entries = np.append(0.0, x)[self._sources]
        value, *gradients = self._compiled(entries[: self._n_location], entries[self._n_location :], self.gaussian)
        gradient = np.bincount(self._sources, np.concatenate(gradients))[1:]
        if any(own.penalty(x[places])[0] for own, places in zip(self.classes, self.own, strict=True)):
            walls, in_walls = self.penalty(x)
            return value + walls, gradient + in_walls
        return value, gradient

    @cached_property
    def _compiled(self) -> Callable[..., tuple[float, np.ndarray, np.ndarray]]:
        return for_types_of(with_gradient, np.zeros(0), np.zeros(0), self.gaussian)

    @classmethod
    def bounded_by(cls, priors: ClassPriors, nodes: int) -> Self:
        classes = [LikelihoodSurface(x.spec.smoothed(), x.standardised().region, nodes) for x in priors.classes]
        return cls(priors.mixture, classes)

    def sharpened(self, share: float) -> Self:
        return type(self)(self.mixture, [surface.sharpened(share) for surface in self.classes])

    def unbounded(self) -> Self:
        return type(self)(self.mixture, [surface.unbounded() for surface in self.classes])

    def clipped(self, x: np.ndarray) -> np.ndarray:
        return self.join([y.clipped(point) for y, point in zip(self.classes, self.split(x), strict=True)], self.odds(x))

    def room(self, x: np.ndarray) -> np.ndarray:
        return np.concatenate([y.room(point) for y, point in zip(self.classes, self.split(x), strict=True)])

    def kinks(self, i: int, x: np.ndarray) -> np.ndarray:
        c, own = [(c, j) for c, surface in enumerate(self.classes) for j in range(len(surface.estimated))][i]
        return self.classes[c].kinks(own, x[self.own[c]])
