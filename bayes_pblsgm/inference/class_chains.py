"""Sample the posterior of latent classes, and give every draw's classes the labels that they have at the mode."""

from dataclasses import replace

import numpy as np

from bayes_pblsgm.inference.beyond import DensityWithBeyond, with_drawn_values
from bayes_pblsgm.inference.class_fits import split_draws
from bayes_pblsgm.inference.class_search import search_classes
from bayes_pblsgm.inference.class_surfaces import MixturePosterior
from bayes_pblsgm.inference.machine_code import DensityFunction
from bayes_pblsgm.inference.membership import Membership
from bayes_pblsgm.inference.nuts import Chains, Samples
from bayes_pblsgm.inference.optimise import curvature
from bayes_pblsgm.inference.relabel import AMBIGUOUS, RELABELLED, is_ambiguous, match
from bayes_pblsgm.inference.sandwich import Correction, posterior_sandwich
from bayes_pblsgm.inference.settings import Settings
from bayes_pblsgm.inference.whitening import Whitening
from bayes_pblsgm.likelihood.exact import COARSE, STANDARD
from bayes_pblsgm.model.class_priors import ClassPriors
from bayes_pblsgm.model.spec import Parameters
from bayes_pblsgm.threads import thread_map

_FOR_MEMBERSHIP = 500  # Draws.


class ClassSampler(Chains[MixturePosterior]):
    def __init__(self, priors: ClassPriors, chains: int, starts: int | None, seed: int) -> None:
        surface, modes, self._search = search_classes(priors, MixturePosterior, COARSE, starts, seed)
        frames = [Whitening(surface, mode.x, with_scores=False) for mode in modes[:chains]]
        super().__init__(surface, frames, chains, seed, integrated=bool(surface.n_exact))
        self._mode, self._sandwich = modes[0].x, None
        surface.adapt(self._mode)
        self._reference = surface.probabilities(self._mode)
        if surface.data.sampling:
            fine = MixturePosterior(priors, STANDARD * (2 if surface.n_exact > 2 else 1))  # As `corrector` has it.
            fine.adapt(self._mode)
            self._sandwich = posterior_sandwich(fine, fine.penalty, self._mode, curvature(fine, self._mode))

    def completed(self, x: np.ndarray) -> MixturePosterior:
        surface = self.surface
        if not surface.censored:
            return surface
        surface.adapt(x)
        by_class = [with_drawn_values(*own) for own in zip(surface.classes, surface.split(x), strict=True)]
        likeliest = surface.probabilities(x).argmax(axis=0)
        values = np.array([spec.data.values for spec in by_class])[likeliest, np.arange(len(likeliest))]
        data = replace(by_class[0].data, values=values)
        return MixturePosterior(surface.priors.changed(lambda spec: replace(spec, data=data)), COARSE)

    def densities(self, target_accept: float) -> list[DensityFunction]:
        spec = self.surface.mixture.classes[0]
        if self.marginals:
            return [DensityWithBeyond(spec, x.with_values) if spec.censored else x for x in self.marginals]
        plain = DensityWithBeyond(spec, self.completed(self._mode).with_values) if spec.censored else self.surface
        return [plain] * self.n_chains

    def run(self, settings: Settings, cores: int, progressbar: bool) -> Samples:
        x, statistics = super().run(settings, cores, progressbar)
        kinds, points = self.surface.priors.kinds, x.reshape(-1, x.shape[2])
        if len(set(kinds)) == len(kinds):
            return Samples(x, statistics)

        def relabel(point: np.ndarray) -> tuple[np.ndarray, bool, bool]:
            order = match(self._reference, found := self.surface.probabilities(point), kinds)
            swapped = bool((np.diff(order) < 0).any())
            return self.surface.reordered(point, order), swapped, is_ambiguous(self._reference, found[order], kinds)

        found = thread_map(lambda some: list(map(relabel, some)), np.array_split(points, 10))
        points, *flags = map(np.array, zip(*(draw for some in found for draw in some), strict=True))
        said = {name: flag.reshape(x.shape[:2]) for name, flag in zip((RELABELLED, AMBIGUOUS), flags, strict=True)}
        return Samples(points.reshape(x.shape), statistics | said)

    def parameters(self, samples: Samples) -> tuple[list[tuple[Parameters, Correction | None]], Membership]:
        """Each class's draws, corrected for any weights and clusters, and who is in which."""
        points = np.concatenate(samples.x)
        some = points[np.linspace(0, len(points) - 1, min(_FOR_MEMBERSHIP, len(points))).astype(int)]
        totals = thread_map(lambda x: np.sum([*map(self.surface.probabilities, x)], axis=0), np.array_split(some, 10))
        found = Membership(np.zeros(0), None, np.sum(totals, axis=0) / len(some), self._search)
        return split_draws(self.surface, samples.x, found, self._sandwich, points.mean(axis=0))
