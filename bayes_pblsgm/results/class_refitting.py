"""Refit latent classes by MAP under each relaxed assumption, from where the fit has them."""

from functools import cached_property
from typing import Self

import numpy as np

from bayes_pblsgm.inference.class_fits import class_laplace
from bayes_pblsgm.inference.class_surfaces import MixturePosterior
from bayes_pblsgm.inference.optimise import Mode, curvature, maximise
from bayes_pblsgm.likelihood.exact import COARSE
from bayes_pblsgm.model.class_priors import ClassPriors
from bayes_pblsgm.model.serial import require_chain
from bayes_pblsgm.results.class_record import ClassRecord, class_record
from bayes_pblsgm.results.record import Refit
from bayes_pblsgm.results.refitting import Described, Variant, carried_over, checking, run_stage
from bayes_pblsgm.results.relaxations import OF_KNOTS, OF_MISFIT, RELAXATIONS, Relaxation, headline_quantities


def class_refits(record: ClassRecord, progressbar: bool | None) -> list[list[Refit]]:
    """For each class, those of the relaxations that change its own model. See `refits_until_interrupted`."""
    specs, done = record.mixture.classes, list[list[Refit]]()
    waiting = [name for name, item in RELAXATIONS.items() if record.can_refit and any(map(item.relax, specs))]
    start = _ClassVariant(record, record.priors.changed(lambda spec: spec.smoothed()))
    with checking(len(waiting), progressbar) as advance:
        for stage in (OF_KNOTS, OF_MISFIT) * record.can_refit:
            for refits, start in run_stage(start, stage):  # noqa: B007, B020
                done.append(refits)
                waiting.remove(refits[0].relaxation)
                advance()
    done += [[Refit(name, record.mixture.data.outcomes, error="interrupted")] * len(specs) for name in waiting]
    return [[own[c] for own in done if RELAXATIONS[own[c].relaxation].relax(spec)] for c, spec in enumerate(specs)]


class _ClassVariant(Variant):
    def __init__(
        self, fitted: ClassRecord, priors: ClassPriors, start: Self | None = None, after: tuple[str, ...] = ()
    ) -> None:
        self.fitted, self.priors, self.start, self.after = fitted, priors, start, after
        self.specs, self.n_parameters = priors.mixture.classes, priors.mixture.n_parameters

    def relaxed(self, relaxation: Relaxation) -> Self:
        priors = self.priors.changed(relaxation.relax, lambda spec, old: carried_over(old, spec))
        return type(self)(self.fitted, priors, self, (*self.after, relaxation.name))

    @cached_property
    def peak(self) -> tuple[MixturePosterior, Mode]:
        require_chain(self.specs[0].serial, self.specs[0].data)
        surface = MixturePosterior(self.priors, COARSE)
        x = surface.carry_over(self.start.peak[0], self.start.peak[1].x) if self.start else self._as_fitted(surface)
        mode = maximise(surface, x, 0.1 if surface.integrates else 1e-3)
        surface.adapt(mode.x)
        return surface, mode

    def _as_fitted(self, surface: MixturePosterior) -> np.ndarray:
        """With the fit's means and SDs, so that the classes keep their labels."""
        points, membership = [], self.fitted.membership
        for own, part in zip(surface.classes, self.fitted.parts, strict=True):
            draws = part.estimate.point.flatten() if part.estimate else part.draws.flatten()
            location, sd = np.median(draws.location, axis=0), np.median(np.linalg.norm(draws.chol, axis=-1), axis=0)
            points.append(own.start(np.linalg.lstsq(own.basis, location)[0], sd.clip(0.01, 2)))
        return surface.join(points, np.median(membership.odds, axis=(0, 1)).clip(-5, 5))

    @cached_property
    def by_person(self) -> np.ndarray:
        surface, mode = self.peak
        return surface.likelihood.by_person(*surface.unpack(mode.x))

    @cached_property
    def described(self) -> list[Described]:
        surface, mode = self.peak
        found = self.fitted.membership._replace(probabilities=surface.probabilities(mode.x), errors={})
        fits, membership = class_laplace(surface, mode, curvature(surface, mode.x), headline_quantities, found, 0)
        record = class_record(
            self.priors, membership, [x._asdict() for x in fits], method="map", seconds=0.0, versions={}
        )
        return [Described(part, part.spec.data) for part in record.parts]
