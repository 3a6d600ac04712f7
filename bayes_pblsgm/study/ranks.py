"""One replication of the calibration: parameters from the prior, data from the model, the truth's ranks."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from bayes_pblsgm.api import GrowthModel
from bayes_pblsgm.curve_comparison import fit_by
from bayes_pblsgm.curves import CURVES
from bayes_pblsgm.model.frames import to_original
from bayes_pblsgm.model.mixture import SHARE, Mixture, MixtureParameters, average_shares
from bayes_pblsgm.model.options.serial import lags, sd_times
from bayes_pblsgm.model.priors.part_priors import with_label
from bayes_pblsgm.model.rows import by_row
from bayes_pblsgm.model.spec import Spec
from bayes_pblsgm.results.fit import Fit
from bayes_pblsgm.study.paths import PATHS, SMOOTHING, SamplingPath
from bayes_pblsgm.study.replication import KEPT, describe_fit, seeds
from bayes_pblsgm.study.store import Key, Result
from bayes_pblsgm.synthetic_data import simulate

RANKED_DRAWS = 49


class Population(NamedTuple):
    """One draw of one class's `values`, in the original frame and the user's units."""

    spec: Spec
    values: dict[str, np.ndarray]
    share: float = 1.0

    @property
    def rows(self) -> dict[str, float]:
        """The values by summary row. Serial rows are numbered, since their gaps and times differ between data sets."""
        rows = {row: float(x) for row, x in by_row(self.spec, self.values).items() if row.startswith(KEPT)}
        for name, by_outcome in self._serial.items():
            for outcome, own in by_outcome.items():
                rows |= {f"{name}[{outcome}, #{i}]": value for i, value in enumerate(own.values(), 1)}
        return rows

    @property
    def arguments(self) -> dict[str, Any]:
        """This class's values as keyword arguments of `simulate` and `log_likelihood`."""
        outcomes = self.spec.data.outcomes
        mean = dict(zip(outcomes, self.values["factor_mean"].reshape(len(outcomes), -1).tolist(), strict=True))
        return {"mean": mean} | {name: self.values[name] for name in ("factor_cov", "residual_cov")} | self._serial

    @property
    def _serial(self) -> dict[str, dict[str, dict[float, float]]]:
        found: dict[str, dict[str, dict[float, float]]] = {}
        for name, places in (("residual_autocorr", lags), ("residual_sd_at", sd_times)):
            for (k, time), value in zip(places(self.spec.serial), self.values.get(name, ()), strict=True):
                found.setdefault(name, {}).setdefault(self.spec.data.outcomes[k], {})[time] = float(value)
        return found


type Draw = Sequence[Population]


def _by_draw(mixture: Mixture, draws: MixtureParameters) -> list[Draw]:
    """Each draw's classes. Those with the same curve are exchangeable, so they are sorted by their mean knots."""
    shares, found = average_shares(draws.odds, mixture.design(), mixture.data.weights), list[Draw]()
    alike = len({spec.curves for spec in mixture.classes}) == 1
    for i, own_shares in enumerate(shares):
        parts = zip(mixture.classes, draws.take(i).classes, own_shares, strict=True)
        classes = [Population(spec, to_original(spec, own), share) for spec, own, share in parts]
        found.append(sorted(classes, key=lambda part: part.values["factor_mean"][-1]) if alike else classes)
    return found


def draw_truth(model: GrowthModel, rng: np.random.Generator) -> Draw:
    from bayes_pblsgm.model.graph.variables import draw_prior

    return _by_draw(model._models[""].mixture, draw_prior(model._models[""], 1, rng))[0]


def _posterior(fit: Fit) -> list[Draw]:
    return _by_draw(fit._lead_group.mixture, fit._lead_group.draws.thin(RANKED_DRAWS))


def arguments_of(draw: Draw) -> dict[str, Any]:
    """All classes' values as keyword arguments of `simulate` and `log_likelihood`."""
    if len(draw) == 1:
        return draw[0].arguments
    stated = [part.arguments for part in draw]
    by_class = {name: [own[name] for own in stated] for name in stated[0]}
    return by_class | {"class_share": [part.share for part in draw]}


def rows_of(draw: Draw) -> dict[str, float]:
    if len(draw) == 1:
        return draw[0].rows
    rows = {with_label(row, str(c)): x for c, part in enumerate(draw, 1) for row, x in part.rows.items()}
    return rows | {with_label(SHARE, "1"): draw[0].share}


def draw_data(path: SamplingPath, truth: Draw, blank: pd.DataFrame, rng: np.random.Generator) -> pd.DataFrame:
    """Fill `blank` with values simulated at `truth` from the model that `path` fits."""
    t, stated = blank["time"].to_numpy(), arguments_of(truth)
    curves: dict[str, Any] = {"classes": list(path.curves)} if len(truth) > 1 else {"curves": path.curves[0]}
    frame = simulate(times=t.reshape(-1, path.waves), **stated, **curves, **path.limits, random_seed=rng)
    if path.curves == ("random_knot",):
        _linearise(frame, stated["mean"])
    return frame[blank.columns].mask(blank.isna())


def _linearise(frame: pd.DataFrame, mean: Mapping[str, Sequence[float]]) -> None:
    """Replace exact trajectories by linearised ones, coded apart from the likelihood so that errors cannot cancel."""
    t, bilinear = frame["time"].to_numpy(), CURVES["random_knot"]
    for outcome, (_, slope1, slope2, mean_knot) in mean.items():
        own = frame[[f"true.{outcome}.{name}" for name in bilinear.names]]
        at_mean = own.assign(**{f"true.{outcome}.knot": mean_knot})
        x = np.clip((t - mean_knot) / SMOOTHING, -1, 1)
        tangent = (own[f"true.{outcome}.knot"] - mean_knot) * (slope1 - slope2) * (1 + x * (3 - x**2) / 2) / 2
        frame[outcome] += bilinear.trajectory(t, at_mean.to_numpy()) + tangent - bilinear.trajectory(t, own.to_numpy())


def rank_truth(key: Key, seed: int, sampling: Mapping[str, int]) -> Result:
    """Run one replication. ``ranks`` counts the `RANKED_DRAWS` below the truth; ``pit`` randomises them on (0, 1)."""
    rng, sampler_seed = seeds(seed, f"{key.condition} {key.curve}", key.replication)
    path = PATHS[key.curve]
    blank = path.blank(rng)
    truth = draw_truth(path.model(blank, censored=False), rng)
    frame = draw_data(path, truth, blank, rng)
    fit = fit_by(path.model(frame), "nuts", cores=1, progressbar=False, random_seed=sampler_seed, **sampling)

    # A sampler that ignored the data would rank every parameter uniformly, but not the likelihood.
    # Any function of the values and the parameters will do, and integrating censored ones costs more than the fit.
    model = path.model(frame, censored=False)
    table = pd.DataFrame(
        rows_of(draw) | {"log_likelihood": model.log_likelihood(**arguments_of(draw)).sum()}
        for draw in (truth, *_posterior(fit))
    )
    ranks = {str(row): int(count) for row, count in (table.iloc[1:] < table.iloc[0]).sum().items()}
    pit = {row: (rank + rng.random()) / (RANKED_DRAWS + 1) for row, rank in ranks.items()}
    return describe_fit(fit, fit.summary()) | {"ranks": ranks, "pit": pit}
