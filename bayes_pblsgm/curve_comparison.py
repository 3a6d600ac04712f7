"""The article's model comparison in one call: each outcome alone, then the parallel models."""

import warnings
from collections import ChainMap
from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import partial
from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd

from bayes_pblsgm.api import GrowthModel
from bayes_pblsgm.comparison import compare, require_comparable
from bayes_pblsgm.curves import AUTO, CommonChoice, checked_names, common_names, join_names, settled_curves
from bayes_pblsgm.data.arguments import as_list, as_names
from bayes_pblsgm.data.panel import GrowthData
from bayes_pblsgm.errors import FitWarning, InputError
from bayes_pblsgm.inference.result import require_unweighted_latents
from bayes_pblsgm.model.options.class_choices import (
    ClassChoice,
    Names,
    check_class_options,
    class_curves,
    predictors_of,
)
from bayes_pblsgm.model.options.cluster_effects import ClusterChoice, with_clusters_as
from bayes_pblsgm.model.options.effects import (
    EffectChoice,
    FirstVisitChoice,
    VaryingChoice,
    by_predictor,
    check_effect_names,
    first_visit_outcomes,
    shifted_outcomes,
    varying_effects,
)
from bayes_pblsgm.model.options.known_groups import grouping
from bayes_pblsgm.model.options.links import SPLINE, LinkChoice, spline_outcomes
from bayes_pblsgm.model.options.request import leaves_residuals_open
from bayes_pblsgm.model.options.serial import INDEPENDENT, ResidualChoice, check_residuals, residual_kinds
from bayes_pblsgm.model.stated.values import labelled_parameters
from bayes_pblsgm.progress import progress
from bayes_pblsgm.results.fit import Fit

_CURVES = ("linear", "quadratic", "jenss_bayley", "fixed_knot", "random_knot")
# By number of knots. The misfit of linearised knots would mimic a further knot, but a third exact one is slow.
BY_KNOTS = ("linear", "exact_knot", "linear-linear-linear:exact", "linear-linear-linear-linear:exact,random,exact")

# By outcomes and then by label, the curves of each model's classes.
type Candidates = dict[tuple[str, ...], dict[str, list[list[str]]]]


def fit_by(model: GrowthModel, method: str, **sampling: Any) -> Fit:
    """Fit by "nuts", "map" or "ml" without issuing the fit's warnings, for callers that report them.

    NUTS runs its `checks` only if asked. The other methods take only `random_seed` and `progressbar`.
    """
    model._prepare(method, sampling.get("progressbar", True), checks=sampling.get("checks", False))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", FitWarning)
        if method == "nuts":
            return model.sample(**{"checks": False} | sampling)
        seed = sampling.get("random_seed") or 0
        return model.find_map(random_seed=seed) if method == "map" else model.fit_ml(random_seed=seed)


def compare_curves(
    data: GrowthData,
    method: str = "ml",
    *,
    progressbar: bool = True,
    residuals: ResidualChoice = None,
    sd_flexibility: int | None = None,
    curves: str | Sequence[str] | None = None,
    knots: int | Sequence[int] | None = None,
    effects: EffectChoice | None = None,
    cluster_effects: ClusterChoice = False,
    common: CommonChoice = None,
    varying: VaryingChoice = None,
    first_visit: FirstVisitChoice = False,
    link: LinkChoice = None,
    by: str | None = None,
    classes: ClassChoice = None,
    shared: Names = None,
    membership: Names = None,
    starts: int | None = None,
    **sampling: Any,
) -> pd.DataFrame:
    """`compare` for every curve on each outcome alone, then for the parallel models.

    Those are linear, quadratic, jenss_bayley, reduced (all knots fixed), mixed (one fixed) and full.
    Or give `curves`: each is one for all outcomes, or one for each, as in "exact_knot+linear". Or try these numbers of
    `knots`, from 0 to 3, on each outcome alone. A factor in `common`, `effects` or `cluster_effects` counts in
    every model that has it.
    Rows compare only within the same outcomes. ``remarks`` has each fit's warnings, or why it failed.
    With a number of `classes`, each of `curves`, by default "random_knot", is tried with 1 to that many, for all the
    outcomes together. With a list, its curves are tried alone and then as classes.
    Every model has the other options, as `GrowthModel` takes them. Models of the same outcomes have the same residuals.
    Where those are "auto" for any, they are chosen once, on the largest such model, and ``residuals`` names them.
    `sampling` goes to `GrowthModel.sample` when `method` is "nuts", with ``checks=False`` unless it says otherwise.

    Examples
    --------
    >>> pb.compare_curves(data.select("R"), curves=["linear", "fixed_knot"], progressbar=False)["bic"].idxmin()
    ('R', 'fixed_knot')
    """
    if method not in ("nuts", "map", "ml"):
        raise InputError(f"Unknown method {method!r}. Choose from nuts, map, ml.")
    if (for_nuts := [name for name in sampling if name != "random_seed"]) and method != "nuts":
        raise InputError(f"{', '.join(for_nuts)} only apply to the method 'nuts'.")
    check_residuals(residuals, sd_flexibility)
    if method == "nuts":
        require_unweighted_latents(data)
    data = with_clusters_as(data, cluster_effects, by, len(class_curves(classes, AUTO, AUTO)))
    require_comparable(data.sampling, bool(data.copies), method == "nuts")
    check_effect_names(data, effects := by_predictor(data, effects))
    outcomes, shifted = data.outcomes, shifted_outcomes(data, effects)
    varied = varying_effects({item.name: item.terms for item in data.time_varying}, shifted, varying)
    check_class_options(classes, shared, membership, starts)
    predictors_of(data, membership)
    if by is not None:
        grouping(data, by)
    if classes is not None:
        candidates = _class_candidates(outcomes, classes, curves, knots)
    else:
        candidates = (
            _article_candidates(outcomes)
            if curves is None and knots is None
            else _chosen_candidates(outcomes, curves, knots)
        )
    held = _had(candidates, "common", common_names(common))
    targets = {name: _had(candidates, "effects", as_list(own)) for name, own in effects.items()}
    named = [] if isinstance(cluster_effects, bool) else as_names("cluster_effects", cluster_effects)
    clustered = _had(candidates, "cluster_effects", named)

    options = dict[str, Any](sd_flexibility=sd_flexibility, by=by, shared=shared, membership=membership, starts=starts)
    at_first, linked = first_visit_outcomes(outcomes, first_visit), spline_outcomes(data, link)

    def build(names: tuple[str, ...], label: str, residuals: ResidualChoice) -> GrowthModel:
        own = dict[str, Any](common=held[names, label], first_visit=[x for x in names if x in at_first])
        own["varying"] = [x for x in (f"{name}.{term}" for name in names for term in shifted) if x in varied]
        own["effects"] = {name: by_model[names, label] for name, by_model in targets.items()}
        own["cluster_effects"] = clustered[names, label] if named else cluster_effects
        own["link"] = {name: SPLINE for name in names if name in linked}
        return GrowthModel(data.select(*names), classes=candidates[names][label], residuals=residuals, **own, **options)

    tables, done = {}, 0
    with progress("Fitting", sum(map(len, candidates.values())), shown=progressbar) as report:
        for names, models in candidates.items():
            chosen = _chosen_residuals(partial(build, names), models, names, residuals)
            kinds, fits, remarks = residual_kinds(residuals) if chosen is None else chosen, {}, {}
            for label in models:
                try:
                    fits[label] = fit_by(build(names, label, kinds), method, progressbar=False, **sampling)
                    remarks[label] = " ".join(fits[label].warnings)
                except Exception as error:  # Whatever stops one model, the others are still wanted.
                    remarks[label] = f"Failed: {error}"
                report(done := done + 1)
            table = compare(fits) if fits else pd.DataFrame()
            table = table.reindex([*table.index, *(label for label in remarks if label not in fits)])
            if chosen is not None:
                table["residuals"] = " and ".join(chosen) or INDEPENDENT
            tables[" + ".join(names)] = table.assign(
                converged=[x in fits and fits[x].converged for x in table.index], remarks=pd.Series(remarks)
            )
    result = pd.concat(tables, names=["outcomes", "model"])
    last = [column for column in ("converged", "n_warnings", "remarks") if column in result]
    return result[[column for column in result if column not in last] + last]


def _chosen_residuals(
    build: Callable[[str, ResidualChoice], GrowthModel],
    models: dict[str, list[list[str]]],
    outcomes: tuple[str, ...],
    residuals: ResidualChoice,
) -> tuple[str, ...] | None:
    """The kinds of residuals chosen on the largest model that leaves them "auto", or None if no model does.

    In a smaller model, residuals could absorb the very shape that is being tested.
    """
    sizes = {
        label: sum(len(curve.parameters) for own in classes for curve in settled_curves(own, outcomes))
        for label, classes in models.items()
        if leaves_residuals_open(residuals, classes, outcomes)
    }
    for label in sorted(sizes, key=lambda label: -sizes[label]):
        with suppress(InputError):  # Its own row will give the reason.
            if (choice := build(label, AUTO)._selector.choose()) and choice.residuals_compared:
                return choice.kinds
    return () if sizes else None


def _article_candidates(outcomes: tuple[str, ...]) -> Candidates:
    candidates: Candidates = {(name,): {curve: [[curve]] for curve in _CURVES} for name in outcomes}
    if len(outcomes) > 1:
        mixed = {
            f"mixed ({fixed} fixed)": [["fixed_knot" if name == fixed else "random_knot" for name in outcomes]]
            for fixed in outcomes
        }
        knotless = {curve: [[curve]] for curve in _CURVES[:3]}
        candidates[outcomes] = knotless | {"reduced": [["fixed_knot"]], **mixed, "full": [["random_knot"]]}
    return candidates


def _chosen_candidates(
    outcomes: tuple[str, ...], curves: str | Sequence[str] | None, knots: int | Sequence[int] | None
) -> Candidates:
    counts = [] if knots is None else np.ravel(knots).tolist()
    if any(type(count) is not int or count not in range(len(BY_KNOTS)) for count in counts):
        raise InputError(f"knots are numbers of knots from 0 to {len(BY_KNOTS) - 1}, so they cannot be {knots!r}.")
    given = [str(entry).split("+") for entry in ([curves] if isinstance(curves, str) else curves or ())]
    if not (counts or given):
        raise InputError("Give at least one curve, or one number of knots.")
    together = {"+".join(checked_names(entry, outcomes)[: len(entry)]): [entry] for entry in given}
    candidates: Candidates = {}
    for k, outcome in enumerate(outcomes):
        own = [*(BY_KNOTS[count] for count in counts), *(checked_names(entry, outcomes)[k] for entry in given)]
        candidates[outcome,] = {name: [[name]] for name in own}
    return candidates | ({outcomes: together} if len(outcomes) > 1 and together else {})


def _class_candidates(
    outcomes: tuple[str, ...],
    classes: ClassChoice,
    curves: str | Sequence[str] | None,
    knots: int | Sequence[int] | None,
) -> Candidates:
    own = [checked_names(choice, outcomes) for choice in class_curves(classes, _CURVES[-1], _CURVES[-1])]
    if knots is not None or (curves is not None and not isinstance(classes, Integral)):
        raise InputError(
            "Choose one thing at a time: classes go with curves only if they are a number, and not with knots."
        )
    if isinstance(classes, Integral):
        given = [str(x).split("+") for x in ([curves] if isinstance(curves, str) else curves or _CURVES[-1:])]
        named = {join_names(checked_names(entry, outcomes)): entry for entry in given}
        return {
            outcomes: {
                f"{x}, {k} {'classes' if k > 1 else 'class'}": [y] * k
                for x, y in named.items()
                for k in range(1, len(own) + 1)
            }
        }
    names = list(map(join_names, own))
    return {outcomes: {name: [entry] for name, entry in zip(names, own, strict=True)} | {" / ".join(names): own}}


def _had(candidates: Candidates, name: str, wanted: list[str]) -> dict[tuple[tuple[str, ...], str], list[str]]:
    """For each model, those that it has of the factors or outcomes that are `wanted` by the option of this `name`."""
    had = {}
    for outcomes, models in candidates.items():
        for label, classes in models.items():
            factors = ChainMap(*(labelled_parameters(outcomes, settled_curves(x, outcomes)) for x in classes))
            known = {*factors, *(item.name for item in factors.values()), *(outcomes if name != "common" else ())}
            had[outcomes, label] = [x for x in wanted if x in known]
    if unused := [x for x in wanted if not any(x in own for own in had.values())]:
        raise InputError(f"{name} names {unused[0]!r}, which none of these models has.")
    return had
