"""What `GrowthModel` does when it has latent classes."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from bayes_pblsgm.fit import ClassFit, Fit
from bayes_pblsgm.inference.membership import class_densities
from bayes_pblsgm.inference.settings import Settings
from bayes_pblsgm.model.class_priors import ClassPriors
from bayes_pblsgm.model.class_values import per_class, stated_odds
from bayes_pblsgm.model.stated import stated_parameters
from bayes_pblsgm.results.choice import Choice
from bayes_pblsgm.results.class_record import class_record
from bayes_pblsgm.rounds import Running, run_chains
from bayes_pblsgm.running import facts, fitting


@dataclass(frozen=True)
class ClassModel:
    """With `starts` of None, the search decides how many it needs."""

    priors: ClassPriors
    starts: int | None
    choice: Choice | None

    def quick(self, method: str, seed: int) -> Fit:
        """By "map" or "ml"."""
        with fitting() as started:
            from bayes_pblsgm.inference import class_fits

            find = class_fits.find_classes_map if method == "map" else class_fits.fit_classes_ml
            fits, membership = find(self.priors, self.starts, seed)
        return ClassFit(
            class_record(self.priors, membership, [x._asdict() for x in fits], **facts(method, started, self.choice))
        )

    def sample(self, settings: Settings, running: Running) -> Fit:
        with fitting() as started:
            from bayes_pblsgm.inference.class_chains import ClassSampler
            from bayes_pblsgm.inference.nuts import Samples

            sampler = ClassSampler(self.priors, settings.chains, self.starts, settings.seed)

            def fit_of(settings: Settings, samples: Samples, stopped_early: bool) -> Fit:
                classes, membership = sampler.parameters(samples)
                alike = {
                    "settings": replace(settings, draws=samples.x.shape[1]),
                    "statistics": samples.statistics,
                    "quadrature": sampler.quadrature(samples),
                    "stopped_early": stopped_early,
                }
                own: list[dict[str, Any]] = [
                    {"draws": draws, "correction": correction, "rivals": []} for draws, correction in classes
                ]
                return ClassFit(
                    class_record(self.priors, membership, own, **alike, **facts("nuts", started, self.choice))
                )

            return run_chains(sampler, fit_of, settings, running)

    def log_likelihood(self, class_share: object, odds_ratio: object, **values: Any) -> np.ndarray:
        mixture = self.priors.mixture
        by_class = per_class(len(mixture.classes), **values)
        specs, points = zip(
            *(stated_parameters(x, **y) for x, y in zip(mixture.classes, by_class, strict=True)), strict=True
        )
        design = mixture.data.design[:, mixture.columns]
        odds = stated_odds(len(specs), class_share, odds_ratio, mixture.terms, design, mixture.data.weights)
        odds[:, 1:] *= mixture.term_scale
        densities = class_densities(replace(mixture, classes=specs), list(points), odds)[0]
        return densities + specs[0].log_jacobian
