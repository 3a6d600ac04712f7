"""A saved fit's data and model, to and from its JSON."""

from collections.abc import Iterable, Mapping
from dataclasses import asdict, replace
from itertools import starmap
from typing import Any

import numpy as np

from bayes_pblsgm.curves import find_curve, resolve_curves, with_common_factors
from bayes_pblsgm.data.panel import Categories, Covariate, Event, GrowthData, Interaction, TimeVarying
from bayes_pblsgm.data.sampling import Sampling
from bayes_pblsgm.errors import InputError
from bayes_pblsgm.kernel.serial.structure import Serial
from bayes_pblsgm.model.factors import BY_OUTCOME, Scaling, list_factors
from bayes_pblsgm.model.options.effects import with_first_visits, with_shifts
from bayes_pblsgm.model.options.links import Links
from bayes_pblsgm.model.options.regressions import Regressions
from bayes_pblsgm.model.priors.defaults import Priors
from bayes_pblsgm.model.priors.distributions import FAMILIES, Prior
from bayes_pblsgm.model.spec import Spec, in_standard_units

_DATA = ("time_origin", "time_label", "notes", "warnings", "labels")
_LIMITS = ("floor", "ceiling")
_MODEL = (
    "curves",
    "scaling",
    "ramp",
    "effects",
    "priors",
    "chosen_priors",
    "serial",
    "common",
    "time_effects",
    "varying",
    "term_centre",
    "first_visit",
    "regressions",
    "links",
    "cluster_effects",
)


class LaterRelease(Exception):
    """The file has features that this release would ignore."""


def without(fields: dict[str, Any], *names: str) -> dict[str, Any]:
    return {name: value for name, value in fields.items() if name not in names}


def require_known(names: Iterable[Any], known: Iterable[str]) -> None:
    if unknown := sorted(set(names) - set(known)):
        raise LaterRelease(", ".join(unknown))


def by_name(names: Iterable[str], values: Iterable[Any]) -> dict[str, Any]:
    return dict(zip(names, values, strict=True))


def _scaled_names(data: GrowthData) -> dict[str, Iterable[str]]:
    """The names that index each field of `Scaling` for these data, except `term_centre`."""
    names = dict.fromkeys(BY_OUTCOME, data.outcomes) | {
        "term_scale": data.terms,
        "time_term_scale": data.time_terms,
    }
    return {field: own for field, own in names.items() if own or field == "term_scale"}


def describe_data(data: GrowthData) -> dict[str, Any]:
    facts = {name: getattr(data, name) for name in (*_DATA, *(name for name in _LIMITS if getattr(data, name)))}
    if data.time_varying:
        facts["time_varying"] = {item.name: without(vars(item), "name", "values") for item in data.time_varying}
    if centres := {item.name: item.centre for item in data.covariates if item.centre is not None}:
        facts["centres"] = centres
    if data.value_limits is not None:  # So that an earlier release refuses the file.
        facts["value_limits"] = True
    if data.distal:
        facts["distal"] = [item.name for item in data.distal]
    if data.event:
        facts["event"] = {"name": data.event.name, "start": data.event.start}
    if data.ordinal:
        facts["ordinal"] = {name: own._asdict() for name, own in data.ordinal.items()}
    if data.sampling:
        facts["sampling"] = {"weight_name": data.sampling.weight_name, "cluster_name": data.sampling.cluster_name}
        facts["sampling"] |= {"names": data.sampling.names} if data.sampling.names else {}
    if data.interactions:
        facts["interactions"] = [item.parts for item in data.interactions]
    if data.clusters:
        facts["clusters"] = {"cluster_name": data.clusters.cluster_name, "labels": data.clusters.labels}
    return facts | {"levels": {covariate.name: covariate.levels for covariate in data.covariates}}


def describe_priors(priors: Mapping[str, Prior]) -> dict[str, Any]:
    return {name: [type(prior).__name__, asdict(prior)] for name, prior in priors.items()}


def restore_priors(saved: dict[str, Any]) -> dict[str, Prior]:
    require_known((family for family, _ in saved.values()), FAMILIES)
    return {name: FAMILIES[family](**fields) for name, (family, fields) in saved.items()}


def describe_model(spec: Spec, priors: Priors) -> dict[str, Any]:
    data = spec.data
    shifted = ([factor.label for factor in spec.means if column[factor.index]] for column in spec.affected.T)
    model = {
        "curves": by_name(data.outcomes, (curve.name for curve in spec.curves)),
        "scaling": {
            field: by_name(names, getattr(spec.scaling, field)) for field, names in _scaled_names(data).items()
        },
        "ramp": by_name(data.outcomes, spec.ramp),
        "effects": by_name(data.terms, shifted),
        "priors": describe_priors(priors),
        "chosen_priors": sorted(priors.chosen),
    }
    if spec.common:  # Only where it is used, so that an earlier release opens all other fits.
        model["common"] = spec.common
    if data.terms and spec.scaling.term_centre is not None:  # Outside "scaling", so that old readers refuse it.
        model["term_centre"] = by_name(data.terms, spec.scaling.term_centre)
    if data.time_varying:
        model["time_effects"] = {
            term: [x.outcome for x in spec.time_effects if x.name == term] for term in data.time_terms
        }
        model["varying"] = spec.varying
    if spec.first_visit:
        model["first_visit"] = spec.first_visit
    if spec.clustered:
        model["cluster_effects"] = spec.clustered
    if spec.regressions:
        model["regressions"] = vars(spec.regressions)
    if spec.links:
        model["links"] = {name: by_name(data.outcomes, own) for name, own in vars(spec.links).items()}
    if spec.serial.width:
        by_outcome = without(vars(spec.serial), "gap").items()
        model["serial"] = {"gap": spec.serial.gap} | {name: by_name(data.outcomes, x) for name, x in by_outcome if x}
    return model


def restore_data(saved: dict[str, Any], tree: Any) -> GrowthData:
    require_known(
        saved,
        (
            *_DATA,
            *_LIMITS,
            "levels",
            "time_varying",
            "sampling",
            "centres",
            "value_limits",
            "distal",
            "event",
            "ordinal",
            "clusters",
            "interactions",
        ),
    )
    values, constants, sampling = tree["observed_data"]["y"], tree["constant_data"], None
    if names := saved.get("sampling"):
        require_known(names, ("weight_name", "cluster_name", "names"))
        given, members, labels = constants["weight"].values, constants["cluster"].values, tuple(names.get("names", ()))
        sampling = Sampling(names["weight_name"], names["cluster_name"], given, members, labels)

    clusters = None
    if names := saved.get("clusters"):
        require_known(names, ("cluster_name", "labels"))
        members = constants["cluster_number"].values
        clusters = Sampling("", names["cluster_name"], np.ones(len(members)), members, tuple(names["labels"]))

    def covariate(name: str, levels: list[str]) -> Covariate:
        own = constants["covariates"].sel(covariate=name).values.astype(int if levels else float)
        weights = sampling.given if sampling and not levels else None
        return Covariate(name, own, tuple(levels), weights, saved.get("centres", {}).get(name))

    def time_varying(name: str, fields: dict[str, Any]) -> TimeVarying:
        require_known(fields, ("levels", "baseline", "average"))
        own = constants["time_varying"].sel(time_covariate=name).values
        return TimeVarying(name, own, tuple(fields["levels"]), fields["baseline"], fields["average"])

    event = None
    if named := saved.get("event"):
        require_known(named, ("name", "start"))
        times, happened, entry = (constants[x].values for x in ("event_time", "event_happened", "entry_time"))
        event = Event(named["name"], times, happened.astype(bool), entry, named["start"])
    facts: dict[str, Any] = {
        name: tuple(x) if isinstance(x, list) else x for name, x in saved.items() if name in (*_DATA, *_LIMITS)
    }
    return GrowthData(
        outcomes=tuple(map(str, values["outcome"].values)),
        ids=tuple(map(str, values["person"].values)),
        times=constants["time"].values,
        values=values.values,
        covariates=tuple(starmap(covariate, saved["levels"].items())),
        time_varying=tuple(starmap(time_varying, saved.get("time_varying", {}).items())),
        sampling=sampling,
        clusters=clusters,
        interactions=tuple(Interaction(tuple(parts)) for parts in saved.get("interactions", ())),
        value_limits=np.stack([constants[x].values for x in _LIMITS], axis=-1) if "value_limits" in saved else None,
        distal=tuple(Covariate(x, constants["distal_value"].sel(distal=x).values) for x in saved.get("distal", ())),
        event=event,
        ordinal={x: Categories(tuple(y["codes"]), tuple(y["labels"])) for x, y in saved.get("ordinal", {}).items()},
        **facts,
    )


def _restore_serial(model: dict[str, Any], data: GrowthData) -> Serial:
    saved = model.get("serial", {})
    require_known(saved, vars(Serial()))
    repeats, nodes, frames = (
        [saved[name][outcome] for outcome in data.outcomes] if name in saved else []
        for name in ("repeats", "nodes", "frames")
    )
    return Serial(saved.get("gap", 0.0), tuple(repeats), tuple(map(np.array, nodes)), tuple(map(np.array, frames)))


def _is_curve(name: str) -> bool:
    try:
        return bool(find_curve(name))
    except InputError:
        return False


def restore_model(saved: dict[str, Any], data: GrowthData) -> tuple[Spec, Priors]:
    require_known(saved, _MODEL)
    require_known(saved["curves"].values(), filter(_is_curve, saved["curves"].values()))

    def in_order(values: dict[str, float], names: Iterable[str]) -> np.ndarray:
        return np.array([values[name] for name in names], float)

    scaling = Scaling(
        **{field: in_order(saved["scaling"][field], names) for field, names in _scaled_names(data).items()},
        term_centre=in_order(saved["term_centre"], data.terms) if "term_centre" in saved else None,
    )
    curves = with_common_factors(resolve_curves(saved["curves"], data.outcomes), data.outcomes, saved.get("common"))
    shifted = {term: saved["time_effects"][term] for term in data.time_terms}
    curves = with_shifts(curves, data.outcomes, shifted, saved.get("varying", ()))
    curves = with_first_visits(curves, data.outcomes, saved.get("first_visit", ()), len(data.time_terms))
    curves = in_standard_units(curves, scaling)
    means = list_factors(data.outcomes, curves, scaling)
    affected = np.array([[factor.label in saved["effects"][term] for term in data.terms] for factor in means], bool)
    spec = Spec(data, curves, scaling, in_order(saved["ramp"], data.outcomes), affected, _restore_serial(saved, data))
    spec = replace(spec, clustered=tuple(saved.get("cluster_effects", ())))
    if own := saved.get("regressions"):
        require_known(own, vars(Regressions()))
        named = tuple(None if names is None else tuple(names) for names in own["named"])
        spec = replace(spec, regressions=Regressions(np.array(own["centre"]), np.array(own["scale"]), named))
    if own := saved.get("links"):
        require_known(own, vars(Links()))
        spec = replace(
            spec, links=Links(**{x: tuple(np.array(y[z], float) for z in data.outcomes) for x, y in own.items()})
        )
    priors = Priors(spec, restore_priors(saved["priors"]))
    priors.chosen = frozenset(saved["chosen_priors"])
    return spec, priors
