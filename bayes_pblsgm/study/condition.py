"""A simulation condition: a population and its measurement design."""

import json
from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, MISSING, dataclass, fields, replace
from itertools import combinations_with_replacement, product
from numbers import Integral, Real
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from bayes_pblsgm.curves import CurveChoice, resolve_curves
from bayes_pblsgm.curves.base import Curve
from bayes_pblsgm.data.arguments import as_names, scale_limits
from bayes_pblsgm.errors import InputError
from bayes_pblsgm.model.mixture import SHARE
from bayes_pblsgm.model.options.class_choices import ClassChoice, stated_classes
from bayes_pblsgm.model.options.effects import VaryingChoice, stated_shifts
from bayes_pblsgm.model.options.serial import label
from bayes_pblsgm.model.priors.part_priors import with_label
from bayes_pblsgm.model.stated.class_values import checked_shares, per_class
from bayes_pblsgm.model.stated.sampled_people import ByFactor, make_survey
from bayes_pblsgm.model.stated.serial_values import ByTime, checked_by_time, stated_serial
from bayes_pblsgm.model.stated.values import (
    TimeEffects,
    checked_first_visit,
    checked_time_effects,
    checked_values,
    labelled_parameters,
    with_time_means,
)
from bayes_pblsgm.study.dropout import checked_dropout, with_dropout
from bayes_pblsgm.synthetic_data import DEFAULT_CURVE, simulate

_SERIAL = ("residual_autocorr", "residual_sd_at")
_PASSED_ON = (
    *_SERIAL,
    "floor",
    "ceiling",
    "time_effect",
    "first_visit_effect",
    "varying",
    "n_clusters",
    "cluster_share",
    "selection",
    "classes",
    "class_share",
)
_BY_CLASS = ("mean", "factor_cov", "residual_cov", "time_effect", "first_visit_effect", *_SERIAL)
_PATHS = ("normal", "event")


@dataclass(frozen=True)
class Condition:
    """One cell of a study's design. Its data come from the exact model, with no linearisation.

    Parameters
    ----------
    name
        Labels the results and, with the study's seed, determines the data sets.
    mean, factor_cov, residual_cov, curves, time_origin
        The population, as `simulate` takes it.
    times : (occasion,)
        The waves' times.
    jitter
        Each visit moves by a uniform amount of at most this, in units of time.
    stagger
        All of a person's visits move together by a uniform amount of at most this, as ages do in a school year.
    dropout, dropout_by
        The chance that an average person leaves for good after any one visit; and by outcome, what a value one SD
        above that wave's mean adds to its log odds, such as ``{"R": -0.5}``.
    time_varying
        By name, "normal" for a new standard normal at each visit, or "event" for a 0 that turns to 1 at a uniform time.
    residual_autocorr, residual_sd_at, floor, ceiling, time_effect, varying, first_visit_effect
        As `simulate` takes them.
    n_clusters, cluster_share, selection, classes, class_share
        Likewise. The population's values are then each a list by class, or one for all.
    """

    name: str
    _: KW_ONLY
    mean: Any
    factor_cov: ArrayLike
    residual_cov: ArrayLike
    times: ArrayLike
    n_people: int
    jitter: float = 0.0
    stagger: float = 0.0
    time_origin: float = 0.0
    curves: CurveChoice = DEFAULT_CURVE
    residual_autocorr: ByTime | None = None
    residual_sd_at: ByTime | None = None
    floor: Mapping[str, float] | None = None
    ceiling: Mapping[str, float] | None = None
    time_varying: Mapping[str, str] | None = None
    time_effect: TimeEffects | None = None
    varying: VaryingChoice = None
    first_visit_effect: Mapping[str, float] | None = None
    n_clusters: int | None = None
    cluster_share: ByFactor | None = None
    selection: ByFactor | None = None
    classes: ClassChoice = None
    class_share: Sequence[float] | None = None
    dropout: float | None = None
    dropout_by: Mapping[str, float] | None = None

    def __post_init__(self) -> None:
        if not isinstance(self.name, str) or not self.name.strip():
            raise InputError(f"A condition's name must be some text, not {self.name!r}.")
        try:
            plain = self._checked_classes() if self.by_class else self._checked()
        except InputError as error:
            raise InputError(
                f"Condition {self.name!r}: " + str(error).removeprefix(f"Condition {self.name!r}: ")
            ) from error
        for field, value in plain.items():
            object.__setattr__(self, field, value)

    @property
    def by_class(self) -> list["Condition"]:
        """One condition for each latent class, or an empty list if there are no classes."""
        if self.classes is None and self.class_share is None:
            return []
        choices = stated_classes(self.classes, self.class_share, self.curves, DEFAULT_CURVE)
        values = per_class(len(choices), **{name: getattr(self, name) for name in _BY_CLASS})
        return [
            replace(self, curves=x, classes=None, class_share=None, **y) for x, y in zip(choices, values, strict=True)
        ]

    @property
    def outcomes(self) -> list[str]:
        return list(self.mean[0] if self.class_share else self.mean)

    def _checked_classes(self) -> dict[str, Any]:
        classes = self.by_class
        if len(classes) < 2 or any(own.outcomes != classes[0].outcomes for own in classes):
            raise InputError("It needs two or more classes, with the same outcomes.")
        by_class = {name: [getattr(own, name) for own in classes] for name in _BY_CLASS}
        return (
            vars(classes[0])
            | {name: own if any(own) else None for name, own in by_class.items()}
            | {
                "curves": DEFAULT_CURVE,
                "classes": [own.curves for own in classes],
                "class_share": checked_shares(self.class_share, len(classes)).round(12).tolist(),
            }
        )

    def _checked(self) -> dict[str, Any]:
        """The fields as plain lists and numbers, so that equal conditions compare equal and go into JSON."""
        if not isinstance(self.mean, Mapping) or not self.mean or {"id", "time"} & set(self.mean):
            raise InputError("mean must map each outcome to its list of means, with none called 'id' or 'time'.")
        if not isinstance(self.n_people, Integral) or self.n_people < 3:
            raise InputError(f"n_people must be a whole number of at least 3, not {self.n_people!r}.")
        spans = {"jitter": self.jitter, "stagger": self.stagger, "time_origin": self.time_origin}
        for field, value in spans.items():
            if not isinstance(value, Real) or not np.isfinite(value) or (value < 0 and field != "time_origin"):
                raise InputError(f"{field} is in units of time, so it cannot be {value!r}.")
        times = np.asarray(self.times, dtype=object)
        if times.ndim != 1 or len(times) < 2 or not all(isinstance(t, Real) and np.isfinite(float(t)) for t in times):
            raise InputError("times must be a flat list of the waves' times, with at least two.")
        if not isinstance(self.curves, Sequence | Mapping):
            raise InputError(f"curves must be a curve's name, or one for each outcome, not {self.curves!r}.")
        paths = {} if self.time_varying is None else self.time_varying
        if not isinstance(paths, Mapping) or not all(kind in _PATHS for kind in paths.values()):
            raise InputError(f"time_varying gives each name one of {_PATHS}, so it cannot be {paths!r}.")
        outcomes, (curves, mean) = list(self.mean), self._population()
        _, psi, theta, _ = checked_values(outcomes, curves, mean, self.factor_cov, self.residual_cov, None, ())
        factors = [name for name, item in labelled_parameters(outcomes, curves).items() if item.varies]
        survey = make_survey(factors, psi, self.n_clusters, self.cluster_share, self.selection)
        stated_serial(outcomes, theta, self.residual_autocorr, self.residual_sd_at)
        optional: dict[str, Any] = {name: checked_by_time(name, getattr(self, name), outcomes) for name in _SERIAL}
        optional |= zip(("floor", "ceiling"), scale_limits(self.floor, self.ceiling, outcomes), strict=True)
        optional |= {"time_varying": dict(paths), "time_effect": checked_time_effects(self.time_effect, outcomes)}
        optional |= {"varying": as_names("varying", self.varying), "n_clusters": survey.n_clusters}
        optional["first_visit_effect"] = checked_first_visit(self.first_visit_effect, outcomes)
        optional |= checked_dropout(self.dropout, self.dropout_by, outcomes)
        for name in ("cluster_share", "selection"):
            optional[name] = {factor: float(value) for factor, value in (getattr(self, name) or {}).items() if value}
        return {field: float(value) for field, value in spans.items()} | {
            **{field: value or None for field, value in optional.items()},
            "mean": {outcome: [float(value) for value in self.mean[outcome]] for outcome in outcomes},
            "factor_cov": psi.tolist(),
            "residual_cov": theta.tolist(),
            "times": times.astype(float).tolist(),
            "n_people": int(self.n_people),
            "curves": [curve.name for curve in curves],
        }

    def _population(self) -> tuple[tuple[Curve, ...], Mapping[str, Sequence[float]]]:
        """Its curves and their means, with the effects of time-varying covariates."""
        outcomes, names = list(self.mean), list(self.time_varying or ())
        curves = resolve_curves(self.curves, outcomes)
        curves = stated_shifts(curves, outcomes, names, self.time_effect, self.varying, self.first_visit_effect)
        return curves, with_time_means(outcomes, curves, self.mean, self.time_effect, self.first_visit_effect)

    def simulate(self, random_seed: int | np.random.Generator | None = None) -> pd.DataFrame:
        """One data set, as `bayes_pblsgm.simulate` returns it."""
        rng = np.random.default_rng(random_seed)
        visits = np.asarray(self.times) + rng.uniform(-self.stagger, self.stagger, (self.n_people, 1))

        def path(kind: str) -> np.ndarray:
            if kind == "normal":
                return rng.standard_normal(visits.shape)
            return visits > rng.uniform(visits.min(), visits.max(), (self.n_people, 1))

        frame = simulate(
            self.mean,
            self.factor_cov,
            self.residual_cov,
            visits,
            jitter=self.jitter,
            curves=self.curves,
            time_origin=self.time_origin,
            time_varying={name: path(kind) for name, kind in (self.time_varying or {}).items()},
            random_seed=rng,
            **{name: getattr(self, name) for name in _PASSED_ON},
        )
        if self.dropout:
            return with_dropout(frame, np.asarray(self.times), self.dropout, self.dropout_by or {}, rng)
        return frame

    @property
    def serial_rows(self) -> dict[str, tuple[str, str, float, float]]:
        """The stated residual autocorrelations and SDs, by summary row, as (variable, outcome, gap or time, value)."""
        stated = ((name, x, own) for name in _SERIAL for x, own in (getattr(self, name) or {}).items())
        return {f"{name}[{label(x, time)}]": (name, x, time, own[time]) for name, x, own in stated for time in own}

    @property
    def truth(self) -> dict[str, float]:
        """The population's values, named as a summary's rows. A factor that does not vary has no correlations."""
        if self.class_share:
            classes = enumerate(zip(self.class_share, self.by_class, strict=True), 1)
            return {
                with_label(row, str(c)): x
                for c, (share, own) in classes
                for row, x in ({SHARE: share} | own.truth).items()
            }
        outcomes, (curves, mean) = list(self.mean), self._population()
        listed = labelled_parameters(outcomes, curves)
        labels, varies = list(listed), [item.varies for item in listed.values()]
        psi, theta = np.zeros((len(labels), len(labels))), np.asarray(self.residual_cov)
        psi[np.ix_(varies, varies)] = self.factor_cov
        means, sd = np.concatenate([mean[outcome] for outcome in outcomes]), np.sqrt(np.diag(psi))

        rows = {
            f"factor_mean[{name}]": value
            for name, value in zip(labels, means, strict=True)
            if not listed[name].is_time_effect
        }
        for outcome, name in product(outcomes, self.time_varying or ()):
            rows[f"time_effect[{outcome}, {name}]"] = (self.time_effect or {}).get(outcome, {}).get(name, 0)
        rows |= {f"first_visit_effect[{name}]": shift for name, shift in (self.first_visit_effect or {}).items()}
        rows |= {f"factor_sd[{name}]": value for name, value in zip(labels, sd, strict=True)}
        for i, j in combinations_with_replacement(range(len(labels)), 2):
            rows[f"factor_cov[{labels[i]}, {labels[j]}]"] = psi[i, j]
            if i < j and sd[i] * sd[j] > 0:
                rows[f"factor_corr[{labels[i]}, {labels[j]}]"] = psi[i, j] / (sd[i] * sd[j])
        for i, j in combinations_with_replacement(range(len(outcomes)), 2):
            if not {outcomes[i], outcomes[j]} & set(self.residual_sd_at or ()):
                rows[f"residual_cov[{outcomes[i]}, {outcomes[j]}]"] = theta[i, j]
        rows |= {row: value for row, (*_, value) in self.serial_rows.items()}
        return {name: float(value) for name, value in rows.items()}


def read_conditions(path: Path) -> list[Condition]:
    """Read a JSON file with one object, or a list of them, whose keys are `Condition`'s parameters."""
    try:
        content = json.loads(path.read_text(encoding="utf-8-sig"))
    except (OSError, ValueError) as error:
        raise InputError(f"Cannot read conditions from {path}: {error}") from error
    entries = content if isinstance(content, list) else [content]
    if not entries or not all(isinstance(entry, dict) for entry in entries):
        raise InputError(f"{path} must hold one JSON object for a condition, or a list of them.")
    required = {field.name: field.default is MISSING for field in fields(Condition)}
    for entry in entries:
        if unknown := [key for key in entry if key not in required]:
            raise InputError(f"A condition in {path} has the unknown keys {unknown}. Use {', '.join(required)}.")
        if absent := [key for key in required if required[key] and key not in entry]:
            raise InputError(f"A condition in {path} lacks {', '.join(absent)}.")
    return [Condition(**entry) for entry in entries]
