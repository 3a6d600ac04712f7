"""What each covariate shifts: growth factors, or if it varies over time, outcomes at a visit."""

from collections.abc import Collection, Mapping, Sequence

import numpy as np

from bayes_pblsgm.curves.base import Curve
from bayes_pblsgm.curves.time_effects import time_effect, with_first_visit, with_time_effects
from bayes_pblsgm.data.arguments import as_list, as_names
from bayes_pblsgm.data.formulas import expanded
from bayes_pblsgm.data.messages import option
from bayes_pblsgm.data.panel import GrowthData, Interaction
from bayes_pblsgm.data.validate.checks import is_constant
from bayes_pblsgm.errors import InputError
from bayes_pblsgm.model.factors import Factor
from bayes_pblsgm.model.stated.values import checked_first_visit, checked_time_effects

type EffectChoice = Mapping[str, str | Sequence[str]]
type VaryingChoice = str | Sequence[str] | None
type FirstVisitChoice = bool | str | Sequence[str] | None


def by_predictor(data: GrowthData, effects: EffectChoice | None) -> dict[str, str | Sequence[str]]:
    """The option with an entry for each term of any formula among its keys, under the data's own names."""
    return {name: own for text, own in (effects or {}).items() for name in expanded(text, data)}


def check_effect_names(data: GrowthData, effects: EffectChoice) -> None:
    known = [item.name for item in (*data.predictors, *data.time_varying)]
    for name in effects:
        if name not in known:
            raise InputError(f"The effects name {name!r}, which is not among the covariates {known}.")


def affected_means(data: GrowthData, means: Sequence[Factor], effects: EffectChoice) -> np.ndarray:
    """`Spec.affected`. The effect of a time-varying covariate is shifted only where it is named.

    An interaction shifts by default what all its lower-order terms do.
    """
    targets = {factor.label: factor for factor in means if factor.parameter.takes_effects}
    of_curves = {label: factor for label, factor in targets.items() if not factor.parameter.is_time_effect}
    affected = np.zeros((len(means), len(data.terms)), dtype=bool)
    for covariate in data.predictors:
        columns = data.columns_of(covariate)
        if isinstance(covariate, Interaction) and covariate.name not in effects:
            lower = [x for x in data.predictors if {*data.parts_of(x)} < {*data.parts_of(covariate)}]
            affected[:, columns] = affected[:, [data.columns_of(x)[0] for x in lower]].all(axis=1, keepdims=True)
            continue
        for name in as_list(effects.get(covariate.name, list(of_curves))):
            matches = [item.index for item in targets.values() if name in (item.label, item.name)]
            matches += [item.index for item in of_curves.values() if name == item.outcome]
            if not matches:
                raise InputError(
                    f"{covariate.name} cannot affect {name!r}. Choose from {', '.join(targets)}, "
                    "or name an outcome or a factor alone."
                )
            affected[np.ix_(matches, columns)] = True
    return affected


def shifted_outcomes(data: GrowthData, effects: EffectChoice) -> dict[str, list[str]]:
    """Time-varying term -> the outcomes that it shifts."""
    shifted, design = dict[str, list[str]](), data.time_design
    for item in data.time_varying:
        outcomes = as_list(effects.get(item.name, data.outcomes))
        if unknown := [name for name in outcomes if name not in data.outcomes]:
            raise InputError(
                f"{item.name} varies over time, so it shifts outcomes, and not {unknown[0]!r}. "
                f"Choose from {', '.join(data.outcomes)}."
            )
        shifted |= dict.fromkeys(item.terms, outcomes)
        for term, outcome in ((term, outcome) for term in item.terms for outcome in outcomes):
            if is_constant(design[data.observed[:, :, data.outcomes.index(outcome)], data.time_terms.index(term)]):
                others = {item.name: [name for name in outcomes if name != outcome]}
                advice = f"Give {option('effects', others)}." if others[item.name] else "Leave it out."
                raise InputError(
                    f"{term} is the same at every visit of {outcome}, so it has no effect to find. {advice}"
                )
    return shifted


def varying_effects(
    terms: Mapping[str, Sequence[str]], shifted: Mapping[str, Collection[str]], choice: VaryingChoice
) -> set[str]:
    """Labels of the time-varying effects that vary between people, such as ``R.ged``. `terms` are by covariate."""
    labels = [
        (f"{y}.{term}", {name, term, f"{y}.{name}"}) for name in terms for term in terms[name] for y in shifted[term]
    ]
    varying = set()
    for wanted in as_names("varying", choice):
        if not (found := {label for label, others in labels if wanted in (label, *others)}):
            known = f"Choose from {', '.join([*terms, *dict(labels)])}." if labels else ""
            raise InputError(
                f"varying names {wanted!r}, which is no effect of a time-varying covariate. "
                + (known or f"Name that covariate in {option('time_varying')}.")
            )
        varying |= found
    return varying


def stated_shifts(
    curves: Sequence[Curve],
    outcomes: Sequence[str],
    names: Sequence[str],
    time_effect: object,
    varying: VaryingChoice,
    first_visit_effect: object,
) -> tuple[Curve, ...]:
    """`with_shifts` for a population, whose time-varying covariates have these `names` and are numbers."""
    stated = checked_time_effects(time_effect, outcomes)
    if unknown := [name for own in stated.values() for name in own if name not in names]:
        raise InputError(f"time_effect names {unknown[0]!r}, which is not among time_varying: {list(names)}.")
    shifted = {name: [outcome for outcome in stated if name in stated[outcome]] for name in names}
    curves = with_shifts(curves, outcomes, shifted, varying_effects({x: [x] for x in names}, shifted, varying))
    return with_first_visits(curves, outcomes, checked_first_visit(first_visit_effect, outcomes), len(names))


def with_shifts(
    curves: Sequence[Curve], outcomes: Sequence[str], shifted: Mapping[str, Collection[str]], varying: Collection[str]
) -> tuple[Curve, ...]:
    """Each curve with the effects on its outcome. `shifted` has every time-varying term, in order."""

    def extended(curve: Curve, outcome: str) -> Curve:
        own = [(term, i) for i, term in enumerate(shifted) if outcome in shifted[term]]
        return with_time_effects(curve, [time_effect(x, i, varies=f"{outcome}.{x}" in varying) for x, i in own])

    return tuple(map(extended, curves, outcomes))


def first_visit_outcomes(outcomes: Sequence[str], choice: FirstVisitChoice) -> list[str]:
    """The outcomes that the option ``first_visit`` shifts."""
    if isinstance(choice, bool | np.bool_):
        return list(outcomes) if choice else []
    if unknown := [name for name in as_list(choice) if name not in outcomes]:
        raise InputError(f"first_visit is True, or names outcomes from {', '.join(outcomes)}, and not {unknown[0]!r}.")
    return [name for name in outcomes if name in as_list(choice)]


def with_first_visits(
    curves: Sequence[Curve], outcomes: Sequence[str], shifted: Collection[str], n_time_terms: int
) -> tuple[Curve, ...]:
    """Only the `shifted` outcomes' curves have a first-visit shift. Its columns follow the data's, one an outcome."""
    pairs = enumerate(zip(outcomes, curves, strict=True), n_time_terms)
    return tuple(with_first_visit(curve, column if name in shifted else None) for column, (name, curve) in pairs)


def first_visits(times: np.ndarray) -> np.ndarray:
    """1 where (person, occasion, ...) `times` are a person's earliest, and 0 elsewhere and at NaN."""
    return (times == np.fmin.reduce(times, axis=1, keepdims=True)).astype(float)
