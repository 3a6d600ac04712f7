"""Small designs for simulation-based calibration, one for each kind of model. No prior depends on the outcomes."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from bayes_pblsgm.api import GrowthModel
from bayes_pblsgm.data.panel import GrowthData
from bayes_pblsgm.model.options.specify import make_spec
from bayes_pblsgm.model.priors.defaults import Priors
from bayes_pblsgm.model.priors.distributions import HalfNormal, Normal, Prior, Uniform
from bayes_pblsgm.model.priors.part_priors import with_label
from bayes_pblsgm.study.replication import read_simulated

# The jitter fills the gaps between waves, so that some visits fall on the ramp.
JITTER, SMOOTHING = 0.5, 0.25
_LEVEL_AND_BEND = {"Y": (50, -1.5), "Z": (-10, 1.5), "W": (20, -1.5)}


@dataclass(frozen=True)
class SamplingPath:
    """One design: a curve for each latent class, `limits` for `read_data`, and the share of values `missing`."""

    curves: tuple[str, ...]
    outcomes: tuple[str, ...] = ("Y", "Z")
    n_people: int = 40
    waves: int = 8
    residuals: tuple[str, ...] = ()
    limits: Mapping[str, Any] = field(default_factory=dict)
    missing: float = 0.0

    def blank(self, rng: np.random.Generator) -> pd.DataFrame:
        """Draw visit times, with noise as placeholder values: priors need a model, and may depend on the times."""
        times = np.arange(self.waves) + rng.uniform(-JITTER, JITTER, (self.n_people, self.waves))
        frame = pd.DataFrame({"id": np.repeat(np.arange(self.n_people) + 1, self.waves), "time": times.ravel()})
        for outcome in self.outcomes:
            frame[outcome] = np.where(rng.random(len(frame)) < self.missing, np.nan, rng.standard_normal(len(frame)))
        return frame

    def model(self, frame: pd.DataFrame, *, censored: bool = True) -> GrowthModel:
        data = read_simulated(frame, list(self.outcomes), **self.limits if censored else {})
        options: dict[str, Any] = {"residuals": self.residuals, "knot_smoothing": SMOOTHING}
        return GrowthModel(data, classes=list(self.curves), priors=self._priors(data), **options)

    def _priors(self, data: GrowthData) -> dict[str, Prior]:
        """Fixed priors on the means and SDs. Correlations, shares and serial residuals keep scale-free defaults."""
        fixed = {name: prior for outcome in self.outcomes for name, prior in _scaled_priors(outcome).items()}
        return {
            with_label(name, str(c) if len(self.curves) > 1 else ""): fixed[name]
            for c, curve in enumerate(self.curves, 1)
            for name in Priors(make_spec(data, curve, None, None))
            if name in fixed
        }


def _scaled_priors(outcome: str) -> dict[str, Prior]:
    level, bend = _LEVEL_AND_BEND[outcome]
    means: dict[str, Prior] = {"level": Normal(level, 2), "mean_slope": Normal(3, 0.5), "knot": Uniform(2.5, 4.5)}
    means |= {"half_difference": Normal(bend, 0.3), "half_difference1": Normal(bend, 0.3)}
    # Their ranges overlap, so that the knots' order matters.
    means |= {"half_difference2": Normal(-bend, 0.3), "knot1": Uniform(2.5, 6), "knot2": Uniform(5, 8.5)}
    sds: dict[str, Prior] = {"level": Normal(3, 1)}
    sds |= dict.fromkeys(("mean_slope", "slope1", "slope2", "slope3"), HalfNormal(0.7))
    sds |= dict.fromkeys(("knot", "knot1", "knot2"), HalfNormal(0.4))
    tables = {"factor_mean": means, "factor_sd": sds}
    priors = {f"{kind}[{outcome}.{name}]": prior for kind, own in tables.items() for name, prior in own.items()}
    return priors | {f"residual_sd[{outcome}]": Normal(1, 0.2)}


_CEILING = {"ceiling": {"Y": 54}}
PATHS = {
    "random_knot": SamplingPath(("random_knot",)),
    "fixed_knot": SamplingPath(("fixed_knot",)),
    "exact_knot": SamplingPath(("exact_knot",)),
    "surrogate": SamplingPath(("exact_knot",), ("Y",), n_people=400, residuals=("ar1", "changing")),
    "two_knots": SamplingPath(("linear-linear-linear:exact",), ("Y",), waves=12),
    "sampled_knots": SamplingPath(("exact_knot",), ("Y", "Z", "W")),
    # Missing values send some people through the Kalman filter, so that both likelihoods are covered.
    "serial": SamplingPath(("fixed_knot",), residuals=("ar1", "changing"), missing=0.05),
    "censored": SamplingPath(("fixed_knot",), limits=_CEILING | {"floor": {"Z": -15}}),
    "censored_exact": SamplingPath(("exact_knot",), ("Y",), limits=_CEILING),
    "classes": SamplingPath(("fixed_knot", "fixed_knot"), ("Y",), n_people=100),
    "classes_exact": SamplingPath(("exact_knot", "linear"), ("Y",), n_people=100),
}
