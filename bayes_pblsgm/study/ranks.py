"""One replication of the calibration: parameters from the prior, data from the model, the truth's ranks."""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from bayes_pblsgm.api import GrowthModel
from bayes_pblsgm.curves import CURVES
from bayes_pblsgm.model.distributions import LKJ, HalfNormal, Normal, Prior, Uniform
from bayes_pblsgm.model.frames import to_original
from bayes_pblsgm.model.prior_draws import draw_prior
from bayes_pblsgm.model.priors import Priors
from bayes_pblsgm.pool import fit_by
from bayes_pblsgm.results.answers import record_of
from bayes_pblsgm.results.record import by_row
from bayes_pblsgm.study.replication import KEPT, describe_fit, read_simulated, seeds
from bayes_pblsgm.study.store import Key, Result
from bayes_pblsgm.synthetic_data import simulate

OUTCOMES = ["Y", "Z"]
# The jitter fills the gaps between waves, so that some visits fall on the ramp.
N_PEOPLE, WAVES, JITTER, SMOOTHING = 40, 8, 0.5, 0.25
RANKED_DRAWS = 49

type Values = Mapping[str, np.ndarray]


def fixed_priors(curve: str) -> dict[str, Prior]:
    """Every prior, in the user's units, since each default but the LKJs is scaled to the data."""
    priors: dict[str, Prior] = {"factor_corr": LKJ(2), "residual_corr": LKJ(2)}
    for outcome, level, bend in zip(OUTCOMES, (50, -10), (-1.5, 1.5), strict=True):
        priors |= {
            f"factor_mean[{outcome}.level]": Normal(level, 2),
            f"factor_mean[{outcome}.mean_slope]": Normal(3, 0.5),
            f"factor_mean[{outcome}.half_difference]": Normal(bend, 0.3),
            f"factor_mean[{outcome}.knot]": Uniform(2.5, 4.5),
            f"factor_sd[{outcome}.level]": Normal(3, 1),
            f"factor_sd[{outcome}.mean_slope]": HalfNormal(0.7),
            f"factor_sd[{outcome}.half_difference]": HalfNormal(0.4),
            f"residual_sd[{outcome}]": Normal(1, 0.2),
        }
        if any(item.is_knot and item.varies for item in CURVES[curve].parameters):
            priors |= {f"factor_sd[{outcome}.knot]": HalfNormal(0.4), "knot_corr": LKJ(1)}
    return priors


def fixed_model(frame: pd.DataFrame, curve: str) -> GrowthModel:
    """A model that takes nothing from the scale of its data."""
    model = GrowthModel(read_simulated(frame, OUTCOMES), curve, priors=fixed_priors(curve), knot_smoothing=SMOOTHING)
    if defaults := set(model.priors) - model.priors.chosen:
        raise RuntimeError(f"The calibration leaves {sorted(defaults)} at defaults, which may depend on the data.")
    return model


def draw_truth(model: GrowthModel, rng: np.random.Generator) -> Values:
    """One draw from the prior, in the original frame and the user's units."""
    priors = model.priors
    assert isinstance(priors, Priors)
    return to_original(priors.spec, draw_prior(priors.spec, priors, 1, rng).take(0))


def draw_data(truth: Values, curve: str, n_people: int, rng: np.random.Generator) -> pd.DataFrame:
    """Data from the model that `curve` fits.

    The linearised curve is written out here in the original frame, so that an error in the likelihood's tangent or
    in its anchor cannot cancel.
    """
    mean, psi, theta = _arguments(truth)
    frame = simulate(
        mean, psi, theta, np.arange(WAVES), n_people=n_people, jitter=JITTER, curves=curve, random_seed=rng
    )
    if curve != "random_knot":
        return frame
    t, bilinear = frame["time"].to_numpy(), CURVES[curve]
    for outcome, (_, slope1, slope2, mean_knot) in mean.items():
        own = frame[[f"true.{outcome}.{name}" for name in bilinear.names]]
        at_mean = own.assign(**{f"true.{outcome}.knot": mean_knot})
        x = np.clip((t - mean_knot) / SMOOTHING, -1, 1)
        tangent = (own[f"true.{outcome}.knot"] - mean_knot) * (slope1 - slope2) * (1 + x * (3 - x**2) / 2) / 2
        frame[outcome] += bilinear.trajectory(t, at_mean.to_numpy()) + tangent - bilinear.trajectory(t, own.to_numpy())
    return frame


def rank_truth(key: Key, seed: int, sampling: Mapping[str, int]) -> Result:
    """``ranks`` counts the `RANKED_DRAWS` below the truth. ``pit`` spreads each rank evenly over its part of (0, 1)."""
    rng, sampler_seed = seeds(seed, f"{key.condition} {key.curve}", key.replication)
    truth = draw_truth(fixed_model(stand_in(), key.curve), rng)
    model = fixed_model(draw_data(truth, key.curve, N_PEOPLE, rng), key.curve)
    fit = fit_by(model, "nuts", cores=1, progressbar=False, random_seed=sampler_seed, **sampling)

    spec = record_of(fit).spec
    draws = to_original(spec, record_of(fit).draws.thin(RANKED_DRAWS))
    true_rows, drawn_rows = by_row(spec, dict(truth)), by_row(spec, draws)
    ranks = {row: int((drawn_rows[row] < true_rows[row]).sum()) for row in true_rows if row.startswith(KEPT)}
    # A sampler that ignored the data would rank every parameter uniformly, but not the likelihood.
    each_draw = [{name: values[i] for name, values in draws.items()} for i in range(RANKED_DRAWS)]
    at_truth, *at_draws = (model.log_likelihood(*_arguments(values)).sum() for values in (truth, *each_draw))
    ranks["log_likelihood"] = int((np.array(at_draws) < at_truth).sum())
    pit = {row: (rank + rng.random()) / (RANKED_DRAWS + 1) for row, rank in ranks.items()}
    return describe_fit(fit, fit.summary()) | {"ranks": ranks, "pit": pit}


def stand_in() -> pd.DataFrame:
    """Priors belong to a model, and a model needs data. These leave no trace in a draw from `fixed_priors`."""
    mean = {outcome: [0, 1] for outcome in OUTCOMES}
    return simulate(mean, np.eye(4), np.eye(2), np.arange(WAVES), n_people=N_PEOPLE, curves="linear", random_seed=0)


def _arguments(values: Values) -> tuple[dict[str, list[float]], np.ndarray, np.ndarray]:
    """As `simulate` and `log_likelihood` take them."""
    mean = dict(zip(OUTCOMES, values["factor_mean"].reshape(len(OUTCOMES), -1).tolist(), strict=True))
    return mean, values["factor_cov"], values["residual_cov"]
