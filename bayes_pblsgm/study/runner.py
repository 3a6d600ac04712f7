"""Plan a study, run what its folder lacks, and write its metrics."""

import os
from collections.abc import Iterable, Sequence
from dataclasses import asdict
from functools import partial
from typing import Any

import pandas as pd

from bayes_pblsgm import __version__
from bayes_pblsgm.curves import CommonChoice, common_names, settled_curves, with_common_factors
from bayes_pblsgm.data.arguments import as_names
from bayes_pblsgm.errors import InputError
from bayes_pblsgm.model.options.class_choices import (
    ClassChoice,
    Names,
    check_class_options,
    class_curves,
    shared_blocks,
)
from bayes_pblsgm.model.options.effects import FirstVisitChoice, VaryingChoice, first_visit_outcomes, varying_effects
from bayes_pblsgm.model.options.serial import ResidualChoice, check_residuals
from bayes_pblsgm.model.priors.defaults import EDITION
from bayes_pblsgm.study import designs
from bayes_pblsgm.study.execution import check_cluster, complete, require_whole
from bayes_pblsgm.study.performance import metrics
from bayes_pblsgm.study.replication import replicate
from bayes_pblsgm.study.sampler_record import planned_schemes, sampler_entry
from bayes_pblsgm.study.store import Key, open_store
from bayes_pblsgm.writing import user_path, write_csv

_METHODS = ("nuts", "map", "ml")


def run(
    conditions: designs.Choice | Sequence[designs.Choice],
    out: str | os.PathLike[str],
    *,
    replications: int = 100,
    curves: str | Sequence[str] = "random_knot",
    methods: str | Sequence[str] = "ml",
    residuals: ResidualChoice = None,
    sd_flexibility: int | None = None,
    common: CommonChoice = None,
    varying: VaryingChoice = None,
    first_visit: FirstVisitChoice = False,
    classes: ClassChoice = None,
    shared: Names = None,
    starts: int | None = None,
    by_class: bool = False,
    censoring: bool = True,
    design: bool = True,
    draws: int | None = None,
    tune: int | None = None,
    chains: int | None = None,
    checks: bool = False,
    random_seed: int = 0,
    workers: int | None = None,
    scheduler: str | None = None,
    progressbar: bool = True,
) -> pd.DataFrame:
    """Fit every curve by every method to the same data sets, and return the `metrics` of all that `out` holds.

    Parameters
    ----------
    conditions
        As `conditions` takes them.
    out
        A folder, which gets each fit as it ends, and then metrics.csv. A run resumes or extends what is there.
    curves
        The models to fit. Each is one curve for all outcomes, or one for each, as in "random_knot+fixed_knot";
        or one such for each latent class, as in "exact_knot/linear". "auto" chooses anew in each data set.
    methods
        Any of "nuts", "map" and "ml".
    residuals, sd_flexibility, common, varying, first_visit, classes, shared, starts
        For every model, as `GrowthModel` takes them.
    by_class
        Whether the fits are told people's true classes, as known groups.
    censoring
        Whether the fits are told of a condition's floor and ceiling.
    design
        Whether the fits are told of a condition's weights and clusters.
    draws, tune, chains
        For NUTS. By default those of `GrowthModel.sample`.
    checks
        Whether every fit also runs `Fit.robustness`, whose warnings are then stored with its others.
    workers
        The processes of a local Dask cluster, by default one for each core. With 0, fits run here, without Dask.
        In a script, a local cluster needs the call to be under ``if __name__ == "__main__":``.
    scheduler
        The address of a Dask scheduler, to use in place of a local cluster.
    """
    chosen, curves, methods = designs.conditions(conditions), as_list("curve", curves), as_list("method", methods)
    require_whole("replications", replications, 1)
    require_whole("The seed", random_seed, 0)
    for method in methods:
        if method not in _METHODS:
            raise InputError(f"Unknown method {method!r}. Choose from {', '.join(_METHODS)}.")
    if classes is not None:
        by_curve = (class_curves(classes, curve, "random_knot") for curve in curves)
        curves = ["/".join(x if isinstance(x, str) else "+".join(x) for x in own) for own in by_curve]
    check_class_options(classes or any("/" in curve for curve in curves) or None, shared, None, starts)
    for condition in chosen:
        outcomes = condition.outcomes
        for curve in curves:
            own = [settled_curves(choice, outcomes) for choice in class_curves(curve.split("/"), "", "")]
            with_common_factors([x for y in own for x in y], outcomes * len(own), common)
        if by_class and not condition.class_share:
            raise InputError(f"Condition {condition.name!r} has no classes to fit as known groups.")
        first_visit_outcomes(outcomes, first_visit)
        terms = {name: [name] for name in condition.time_varying or ()}
        varying_effects(terms, dict.fromkeys(terms, tuple(outcomes)), varying)
    sampling = given(draws=draws, tune=tune, chains=chains)
    if sampling and "nuts" not in methods:
        raise InputError(f"{', '.join(sampling)} only apply to the method 'nuts'.")
    check_residuals(residuals, sd_flexibility)
    check_cluster(workers, scheduler)

    options: dict[str, Any] = {
        "residuals": residuals,
        "sd_flexibility": sd_flexibility,
        "common": common_names(common),
        "varying": as_names("varying", varying),
        "first_visit": first_visit,
        "shared": shared_blocks(shared),
        "starts": starts,
    }
    switches: dict[str, Any] = {"censoring": censoring, "design": design, "by_class": by_class}
    settings = shared_settings("metrics with checks" if checks else "metrics", random_seed)
    settings["model"] = {name: _as_text(value) for name, value in (options | switches).items()}
    settings |= {f"condition {condition.name}": asdict(condition) for condition in chosen}
    if methods != ["ml"]:
        settings["the edition of the default priors"] = EDITION
    if "nuts" in methods:
        for curve, scheme in sorted(planned_schemes(chosen, curves, random_seed, options, censoring, design)):
            settings |= sampler_entry(curve, scheme, sampling)
    fitter = partial(replicate, seed=random_seed, sampling=sampling, checks=checks, options=options, **switches)
    fitters = {item.name: partial(fitter, condition=item) for item in chosen}
    # Replications vary slowest, so that a run stopped early is balanced.
    jobs = {
        Key(name, curve, method, replication): fitter
        for replication in range(replications)
        for name, fitter in fitters.items()
        for curve in curves
        for method in methods
    }
    with open_store(out, create=True) as store:
        store.require(settings)
        complete(store, jobs, workers, scheduler, progressbar)
    table = metrics(out)
    write_csv(table, user_path(out) / "metrics.csv")
    return table


def _as_text(option: object) -> str:
    """A model option as a folder records it. The order of names does not matter."""
    if not isinstance(option, str) and isinstance(option, Iterable):
        option = " and ".join(sorted(option))
    return str(option or False)


def as_list(noun: str, names: str | Sequence[str]) -> list[str]:
    if not names:
        raise InputError(f"Choose at least one {noun}.")
    return [names] if isinstance(names, str) else [str(name) for name in dict.fromkeys(names)]


def given(**options: int | None) -> dict[str, int]:
    return {name: value for name, value in options.items() if value is not None}


def shared_settings(kind: str, seed: int) -> dict[str, Any]:
    """The settings that all runs in one folder must share."""
    return {"version": __version__, "kind": kind, "seed": int(seed)}
