"""Simulate data from the exact model, with no linearisation."""

from collections.abc import Mapping, Sequence
from itertools import compress
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from bayes_pblsgm.curves import CurveChoice, resolve_curves
from bayes_pblsgm.data.arguments import scale_limits
from bayes_pblsgm.errors import InputError
from bayes_pblsgm.kernel.serial.structure import SAME_TIME, draw_residuals
from bayes_pblsgm.model.frames import lower_root
from bayes_pblsgm.model.mixture import log_odds
from bayes_pblsgm.model.options.class_choices import ClassChoice, stated_classes
from bayes_pblsgm.model.options.cluster_effects import ClusterChoice, clustered_labels, wants_cluster_effects
from bayes_pblsgm.model.options.effects import VaryingChoice, first_visits, stated_shifts
from bayes_pblsgm.model.stated.class_values import per_class, stated_odds
from bayes_pblsgm.model.stated.distal_values import Stated, stated_regressions
from bayes_pblsgm.model.stated.link_values import Slopes, Thresholds, ToObserved, recorders
from bayes_pblsgm.model.stated.sampled_people import ByFactor, make_survey
from bayes_pblsgm.model.stated.serial_values import ByTime, stated_serial
from bayes_pblsgm.model.stated.values import (
    TimeEffects,
    checked_covariance,
    checked_values,
    labelled_parameters,
    with_time_means,
)

DEFAULT_CURVE = "exact_knot"
TRUE_CLASS = "true.class"


def simulate(
    mean: Mapping[str, Sequence[float]] | Sequence[Mapping[str, Sequence[float]]],
    factor_cov: ArrayLike,
    residual_cov: ArrayLike,
    times: ArrayLike,
    *,
    n_people: int | None = None,
    jitter: float = 0.0,
    curves: CurveChoice = DEFAULT_CURVE,
    time_origin: float = 0.0,
    covariates: pd.DataFrame | None = None,
    effect: ArrayLike | None = None,
    time_varying: Mapping[str, ArrayLike] | None = None,
    time_effect: TimeEffects | None = None,
    varying: VaryingChoice = None,
    first_visit_effect: Mapping[str, float] | None = None,
    n_clusters: int | None = None,
    cluster_share: ByFactor | None = None,
    cluster_effects: ClusterChoice = False,
    cluster_cov: ArrayLike | None = None,
    selection: ByFactor | None = None,
    residual_autocorr: ByTime | None = None,
    residual_sd_at: ByTime | None = None,
    floor: Mapping[str, float] | None = None,
    ceiling: Mapping[str, float] | None = None,
    link_slope: Slopes = None,
    to_observed: Mapping[str, ToObserved] | None = None,
    threshold: Thresholds = None,
    distal: Mapping[str, Stated] | None = None,
    event: Stated | None = None,
    distal_corr: ArrayLike | None = None,
    visits_after_event: bool = False,
    classes: ClassChoice = None,
    class_share: Sequence[float] | None = None,
    odds_ratio: Mapping[str, ArrayLike] | None = None,
    random_seed: int | np.random.Generator | None = None,
) -> pd.DataFrame:
    """Draw people and their measurements. Each has a knot of their own, also under "random_knot".

    Parameters
    ----------
    mean, factor_cov, residual_cov
        As `GrowthModel.log_likelihood` takes them, on the scale ``time - time_origin``.
    times : (occasion,) or (person, occasion)
        The waves' times for `n_people`, or each person's own, with NaN for no visit.
    jitter
        Each time moves by a uniform amount of at most this.
    covariates, effect
        Numeric columns with a row for each person, and (mean, column) effects. `mean` holds where they are 0.
    time_varying, time_effect, varying
        By name, (occasion,) or (person, occasion) numbers; their effects by outcome, such as ``{"R": {"ged": 2}}``;
        and those that differ between people. Such an effect stands before its outcome's knots in `factor_cov` if it
        varies, and in `effect` always.
    first_visit_effect
        By outcome, what is added to each person's first value, such as ``{"R": -2}``. In `effect` it comes next.
    n_clusters, cluster_share
        People fall into this many clusters at random, in the column ``cluster``. By growth factor, the share of its
        variance that lies between clusters, such as ``{"R.knot": 0.2}``.
    cluster_effects, cluster_cov
        In place of `cluster_share`: the growth factors that also vary between clusters, by default all that vary, and
        their covariance matrix there. `factor_cov` is then within clusters, which people fill evenly and in order.
    selection
        By growth factor, how much one SD of it adds to the log odds of being sampled. The column ``weight`` undoes it.
    residual_autocorr
        By outcome, the correlation of residuals at one gap of time, such as ``{"R": {6: 0.5}}``.
    residual_sd_at
        By outcome, the residual SD at some times less the origin, such as ``{"R": {0: 4, 30: 8, 70: 5}}``. It
        replaces that in `residual_cov`. Its log follows a natural cubic spline, and stays level beyond them.
    floor, ceiling
        By outcome, the value that any lower or higher one is recorded as.
    link_slope, to_observed
        By outcome, how the latent scale of the curves stands to the observed one. Give the link's slope at some values,
        as in ``{"R": {10: 0.5, 20: 1, 30: 2}}``, of which the middle one is the same on both scales. Or give any rising
        function from latent values to observed ones, as in ``{"R": np.exp}``.
    threshold
        By outcome, the latent values at which an ordinal category begins, as in ``{"R": [-1, 0, 1]}``. Its categories
        are numbered from 0. A fit's latent scale has a residual SD of 1, and thresholds whose mean is 0.
    distal
        By name, its mean, residual SD and effects, as in ``{"S": {"mean": 50, "sd": 5, "effect": {"R.knot": -1}}}``.
        The effects are of growth factors and covariates. The mean is at the factors' `mean`, and covariates of 0.
    event, visits_after_event
        Likewise for the log of its time since the origin, with a "median" time in place of the mean. It is censored at
        a person's last time. The columns are ``event_time`` and ``event``. Visits stop at it, unless they go on.
    distal_corr
        The correlations of those residuals, with the event's last.
    classes, class_share
        For classes or groups: their number or each one's curves, as `GrowthModel` takes them, and their shares of the
        people. The means, covariances, effects and serial residuals are then each a list by class, or one for all.
    odds_ratio
        By covariate, what one unit does to the odds of each later class against the first, such as ``{"x": [2, 0.5]}``.

    Returns
    -------
    A long frame for ``read_data(frame, outcomes, "time", "id")``. It also has the covariates, and
    each person's true growth factors in columns such as ``true.R.knot``, and any class in ``true.class``.

    Examples
    --------
    >>> import numpy as np
    >>> frame = pb.simulate({"Y": [100, 5, 2, 4.5]}, np.diag([25, 1, 1, 0.25]), 1.0, range(10), n_people=200)
    >>> pb.read_data(frame, "Y", "time", "id").n_observations
    2000
    """
    rng = np.random.default_rng(random_seed)
    visits = _visits(times, n_people, jitter, rng)
    if classes is not None or class_share is not None or odds_ratio is not None:
        by_class: dict[str, Any] = {
            "mean": mean,
            "factor_cov": factor_cov,
            "residual_cov": residual_cov,
            "effect": effect,
        }
        by_class |= {
            "time_effect": time_effect,
            "first_visit_effect": first_visit_effect,
            "residual_autocorr": residual_autocorr,
            "residual_sd_at": residual_sd_at,
        }
        by_class |= {"distal": distal, "event": event, "distal_corr": distal_corr}
        alike: dict[str, Any] = {
            "time_origin": time_origin,
            "time_varying": time_varying,
            "varying": varying,
            "floor": floor,
        }
        alike |= {"ceiling": ceiling, "n_clusters": n_clusters, "cluster_share": cluster_share, "selection": selection}
        alike |= {"visits_after_event": True, "link_slope": link_slope, "to_observed": to_observed}
        alike |= {"threshold": threshold}
        if cluster_cov is not None:
            raise InputError("cluster_cov cannot go with classes, whose growth factors differ. Use cluster_share.")
        choices = stated_classes(classes, class_share, curves, DEFAULT_CURVE)
        frame = _in_classes(choices, class_share, odds_ratio, covariates, by_class, alike | {"times": visits}, rng)
        return frame if event is None or visits_after_event else _until_event(frame)
    if not isinstance(mean, Mapping):
        raise InputError("mean maps each outcome to its list of means. A list of those, by class, needs class_share.")
    outcomes = list(mean)
    paths = _paths(time_varying, visits)
    chosen = resolve_curves(curves, outcomes)
    chosen = stated_shifts(chosen, outcomes, list(paths), time_effect, varying, first_visit_effect)
    mean = with_time_means(outcomes, chosen, mean, time_effect, first_visit_effect)
    people, occasions = visits.shape
    design = _design(covariates, people)
    names = [
        "id",
        "time",
        *outcomes,
        *design.columns,
        *paths,
        *(distal or ()),
        *(["event_time", "event"] if event else []),
        *(["cluster"] if n_clusters else []),
        *(["weight"] if selection else []),
    ]
    if len(set(names)) < len(names):
        raise InputError(f"The simulated columns need different names, and would be {names}.")
    means, psi, theta, effects = checked_values(outcomes, chosen, mean, factor_cov, residual_cov, effect, list(design))

    listed = labelled_parameters(outcomes, chosen)
    varies = [item.varies for item in listed.values()]
    factors = means + design.to_numpy(float) @ effects.T
    survey = make_survey(list(compress(listed, varies)), psi, n_clusters, cluster_share, selection)
    deviations, sampled = survey.draw(people, rng)
    factors[:, varies] += deviations
    if cluster_cov is not None or wants_cluster_effects(cluster_effects):
        if cluster_cov is None or not n_clusters or cluster_share:
            raise InputError("Clusters' effects need cluster_cov and n_clusters, and take the place of cluster_share.")
        clustered = clustered_labels(listed, cluster_effects or True)
        root = lower_root(checked_covariance("cluster_cov", cluster_cov, clustered, least=-1e-6))
        sampled["cluster"] = np.arange(people) * n_clusters // people + 1
        shifts = rng.standard_normal((n_clusters, len(root))) @ root.T
        factors[:, np.isin(list(listed), clustered)] += shifts[sampled["cluster"] - 1]
    serial, parameters = stated_serial(outcomes, theta, residual_autocorr, residual_sd_at)
    if serial.gap and not all(serial.repeats) and (np.diff(np.sort(visits)) < SAME_TIME * serial.gap).any():
        raise InputError(
            "Some visits share a time, where autocorrelation alone would make their residuals equal. Give every "
            "outcome a correlation at the gap 0 too, as in {0: 0.8, 6: 0.5}."
        )
    layout = serial.lay_out(np.repeat(visits[..., None] - time_origin, len(outcomes), axis=2))
    residuals = draw_residuals(lower_root(theta), parameters, *layout, rng)
    lowest, highest = scale_limits(floor, ceiling, outcomes)
    recording = recorders(outcomes, link_slope, threshold, to_observed)

    person = np.repeat(np.arange(people), occasions)
    columns = {"id": person + 1, "time": visits.ravel()}
    by_outcome = np.split(factors, np.cumsum([len(curve.parameters) for curve in chosen])[:-1], axis=1)
    for k, (outcome, curve) in enumerate(zip(outcomes, chosen, strict=True)):
        values = curve.trajectory(visits - time_origin, by_outcome[k][:, None]) + residuals[:, :, k]
        for item, own in zip(curve.parameters, by_outcome[k].T, strict=True):
            if item.is_time_effect:
                values += own[:, None] * (first_visits(visits) if item.at_first_visit else paths[item.name])
        values = recording[outcome](values) if outcome in recording else values
        columns[outcome] = values.ravel().clip(lowest.get(outcome, -np.inf), highest.get(outcome, np.inf))
    if distal or event is not None:
        later = stated_regressions(distal, event, distal_corr, list(compress(listed, varies)), list(design))
        values = (
            later.mean + design.to_numpy(float) @ later.total.T + (factors - means)[:, varies] @ later.coefficients.T
        )
        values += rng.standard_normal(values.shape) @ later.errors.T
        sampled |= dict(zip(distal or (), values.T, strict=False))
        if event is not None:
            time, last = time_origin + np.exp(values[:, -1]), np.nanmax(visits, axis=1)
            sampled |= {"event_time": np.minimum(time, last), "event": (time <= last).astype(int)}
    truth = {f"true.{label}": own[person] for label, own in zip(listed, factors.T, strict=True)}
    columns |= {name: np.asarray(own)[person] for name, own in (*design.items(), *sampled.items())}
    frame = pd.DataFrame(columns | {name: path.ravel() for name, path in paths.items()} | truth)
    frame = frame.dropna(subset="time").reset_index(drop=True)
    return frame if event is None or visits_after_event else _until_event(frame)


def _until_event(frame: pd.DataFrame) -> pd.DataFrame:
    return frame[frame["time"] <= frame["event_time"]].reset_index(drop=True)


def _in_classes(
    choices: list[CurveChoice],
    class_share: object,
    odds_ratio: object,
    covariates: pd.DataFrame | None,
    own: Mapping[str, Any],
    alike: Mapping[str, Any],
    rng: np.random.Generator,
) -> pd.DataFrame:
    """Simulate everybody in every class, then draw each person's class and keep those rows."""
    frames, n_people = [], len(alike["times"])
    for curves, values in zip(choices, per_class(len(choices), **own), strict=True):
        if odds_ratio and covariates is not None and values["effect"] is None:
            frames.append(simulate(**values, **alike, curves=curves, random_seed=rng))
        else:
            frames.append(simulate(**values, **alike, curves=curves, covariates=covariates, random_seed=rng))
    design = _design(covariates, n_people)
    odds = stated_odds(len(choices), class_share, odds_ratio, list(design), design.to_numpy(float), np.ones(n_people))
    chosen = (log_odds(odds, design.to_numpy(float)) + rng.gumbel(size=(len(choices), n_people))).argmax(axis=0)
    person = frames[0]["id"].to_numpy() - 1
    frame = pd.concat([x[chosen[person] == c] for c, x in enumerate(frames)]).sort_index()
    return frame.assign(
        **{name: design[name].to_numpy()[person] for name in design}, **{TRUE_CLASS: chosen[person] + 1}
    )


def _design(covariates: pd.DataFrame | None, people: int) -> pd.DataFrame:
    design = pd.DataFrame(index=range(people)) if covariates is None else covariates.reset_index(drop=True)
    if len(design) != people or design.select_dtypes(["number", "bool"]).dropna().shape != design.shape:
        raise InputError(f"covariates needs a row of numbers for each of the {people} people.")
    return design


def _paths(time_varying: object, visits: np.ndarray) -> dict[str, np.ndarray]:
    """The (person, occasion) values of each time-varying covariate, by name."""
    advice = (
        f"time_varying gives each name a number for every visit, in the shape {visits.shape[1:]} or {visits.shape}."
    )
    try:
        stated = dict(time_varying or {}).items()  # type: ignore[call-overload]
        paths = {name: np.broadcast_to(np.asarray(values, float), visits.shape) for name, values in stated}
    except (TypeError, ValueError) as error:
        raise InputError(advice) from error
    if not all(np.isfinite(path[~np.isnan(visits)]).all() for path in paths.values()):
        raise InputError(advice)
    return paths


def _visits(times: ArrayLike, n_people: int | None, jitter: float, rng: np.random.Generator) -> np.ndarray:
    visits = np.asarray(times, dtype=float)
    if visits.ndim == 1 and n_people is not None and n_people > 0:
        visits = np.tile(visits, (n_people, 1))
    if visits.ndim != 2 or n_people not in (None, len(visits)):
        raise InputError("Give the waves' times and a positive n_people, or a (person, occasion) array of times.")
    if not 0 <= jitter < np.inf:
        raise InputError(f"jitter is a span of time, so it cannot be {jitter}.")
    return visits + rng.uniform(-jitter, jitter, visits.shape)
