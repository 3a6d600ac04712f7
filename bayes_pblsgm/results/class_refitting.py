"""MAP fits of variants of a model with latent classes, and its refits under each relaxed assumption."""

from functools import cached_property

import numpy as np

from bayes_pblsgm.inference.class_fits import class_laplace, deviance_at
from bayes_pblsgm.inference.class_search import search_classes
from bayes_pblsgm.inference.class_surfaces import MixturePosterior
from bayes_pblsgm.inference.membership import Membership, Search
from bayes_pblsgm.inference.optimise import Mode, curvature, maximise
from bayes_pblsgm.likelihood.exact import COARSE
from bayes_pblsgm.model.class_priors import ClassPriors
from bayes_pblsgm.model.serial import require_chain
from bayes_pblsgm.model.spec import Spec
from bayes_pblsgm.results.class_record import ClassRecord, class_record
from bayes_pblsgm.results.record import Refit
from bayes_pblsgm.results.refitting import Chain, checking, relaxations_to_try
from bayes_pblsgm.results.relaxations import RELAXATIONS, headline_quantities
from bayes_pblsgm.results.variants import Described, Variant


def class_refits(record: ClassRecord, progressbar: bool | None) -> list[list[Refit]]:
    """For each class, those of the relaxations that change its own model. See `refits_until_interrupted`."""
    specs, done, data = record.mixture.classes, list[list[Refit]](), record.mixture.data
    relaxations = relaxations_to_try(record.parts[0], specs) if record.can_refit else []
    waiting = [item.name for item in relaxations]
    start = ClassVariant(record.priors.changed(Spec.smoothed), data, {})
    start.fitted = record
    chain = Chain(start, relaxations)
    with checking(len(waiting), progressbar) as advance:
        for stage in (chain.relax_knots, chain.relax_misfit):
            for refits in stage():
                done.append(refits)
                waiting.remove(refits[0].relaxation)
                advance()
    done += [[Refit(name, data.outcomes, error="interrupted")] * len(specs) for name in waiting]
    return [[own[c] for own in done if RELAXATIONS[own[c].relaxation].relax(spec)] for c, spec in enumerate(specs)]


class ClassVariant(Variant):
    """Without a `start`, it begins where a `fitted` record has the classes, or else from so many random `starts`."""

    fitted: ClassRecord | None = None
    starts: int | None = None

    @cached_property
    def optimum(self) -> tuple[MixturePosterior, Mode, Search]:
        assert isinstance(self.model, ClassPriors)
        require_chain(self.specs[0].serial, self.data)
        if self.start:
            theirs, mode, search = self.start.optimum
            x = (surface := MixturePosterior(self.model, COARSE)).carry_over(theirs, mode.x)
        elif self.fitted:
            x = _as_fitted(surface := MixturePosterior(self.model, COARSE), self.fitted)
            search = self.fitted.membership.search
        else:
            surface, (mode, *_), search = search_classes(self.model, MixturePosterior, COARSE, self.starts, 0)
            x = mode.x
        mode = maximise(surface, x, 0.1 if surface.integrates else 1e-3)
        surface.adapt(mode.x)
        return surface, mode, search

    @cached_property
    def by_person(self) -> np.ndarray:
        surface, mode, _ = self.optimum
        return surface.likelihood.by_person(*surface.unpack(mode.x))

    @cached_property
    def minus2ll(self) -> float:
        surface, mode, _ = self.optimum
        return deviance_at(surface, mode.x, surface.mixture.each(self._as_observed))[0]

    @cached_property
    def _precision(self) -> np.ndarray:
        surface, mode, _ = self.optimum
        return curvature(surface, mode.x)

    def _describe(self, *, check_intervals: bool) -> list[Described]:
        assert isinstance(self.model, ClassPriors)
        surface, mode, search = self.optimum
        found = Membership(np.zeros(0), None, surface.probabilities(mode.x), search)
        rows = headline_quantities if check_intervals else None
        fits, membership = class_laplace(surface, mode, self._precision, rows, found, 0)
        by_class = [fit._asdict() for fit in fits]
        record = class_record(self.model, membership, by_class, method="map", seconds=0.0, versions={})
        return [Described(part, part.spec.data) for part in record.parts]


def _as_fitted(surface: MixturePosterior, fitted: ClassRecord) -> np.ndarray:
    """The point with the fit's means and SDs, so that the classes keep their labels."""
    points = []
    for own, part in zip(surface.classes, fitted.parts, strict=True):
        draws = part.estimate.point.flatten() if part.estimate else part.draws.flatten()
        location, sd = np.median(draws.location, axis=0), np.median(np.linalg.norm(draws.chol, axis=-1), axis=0)
        points.append(own.start(np.linalg.lstsq(own.basis, location)[0], sd.clip(0.01, 2)))
    return surface.join(points, np.median(fitted.membership.odds, axis=(0, 1)).clip(-5, 5))
