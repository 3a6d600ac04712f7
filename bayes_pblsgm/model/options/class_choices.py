"""Check the user's options for latent classes, and build a `Mixture` from them."""

from collections.abc import Mapping, Sequence
from numbers import Integral
from typing import Any

from bayes_pblsgm.curves import CommonChoice, CurveChoice, common_names, resolve_curves
from bayes_pblsgm.data.arguments import as_list, as_names
from bayes_pblsgm.data.formulas import expanded
from bayes_pblsgm.data.messages import listed, option
from bayes_pblsgm.data.panel import GrowthData
from bayes_pblsgm.errors import InputError
from bayes_pblsgm.model.mixture import EFFECTS, FACTORS, MOST_CLASSES, SHARABLE, Mixture, with_shared_frames
from bayes_pblsgm.model.options.effects import EffectChoice
from bayes_pblsgm.model.options.specify import make_spec
from bayes_pblsgm.model.stated.values import labelled_parameters

type ClassChoice = int | Sequence[CurveChoice] | None
type Names = str | Sequence[str] | None


def class_curves(classes: ClassChoice, curves: CurveChoice, default: str) -> list[CurveChoice]:
    """The choice of curves of each class. `curves` must be the `default` if the classes name their own."""
    if classes is None:
        return [curves]
    if isinstance(classes, Integral) and not isinstance(classes, bool) and 1 <= int(classes) <= MOST_CLASSES:
        return [curves] * int(classes)
    is_list = isinstance(classes, list | tuple) and all(isinstance(x, str | list | tuple | Mapping) for x in classes)
    if not (is_list and isinstance(classes, Sequence) and 1 <= len(classes) <= MOST_CLASSES):
        raise InputError(
            f"classes is a number from 1 to {MOST_CLASSES}, or a list with the curves of each class, such as "
            f"['exact_knot', 'linear']. It cannot be {classes!r}."
        )
    if curves not in (default, [default]):
        raise InputError(f"These classes name their own curves, so leave out {option('curves')}.")
    return [own.split("+") if isinstance(own, str) else own for own in classes]


def stated_classes(classes: ClassChoice, class_share: object, curves: CurveChoice, default: str) -> list[CurveChoice]:
    """`class_curves` for a simulated population, where `class_share` can give the number of classes."""
    if classes is None and not as_list(class_share):
        raise InputError("Give class_share: each class's share of the people, such as [0.7, 0.3].")
    return class_curves(len(as_list(class_share)) if classes is None else classes, curves, default)


def shared_blocks(shared: Names) -> tuple[str, ...]:
    names = as_names("shared", shared)
    if unknown := [name for name in names if name not in SHARABLE]:
        raise InputError(f"Classes can share {listed(list(map(repr, SHARABLE)))}, and not {unknown[0]!r}.")
    return tuple(block for block in SHARABLE if block in names)


def check_class_options(classes: ClassChoice, shared: Names, membership: Names, starts: int | None) -> None:
    """Check the options for latent classes. They are valid with one class, so that a call serves for any number."""
    given = {"shared": shared_blocks(shared), "membership": as_names("membership", membership), "starts": starts}
    for name in (name for name, value in given.items() if value and classes is None):
        raise InputError(f"{option(name)} is for latent classes. Give {option('classes', 2)}, say.")
    if starts is not None and (isinstance(starts, bool) or not isinstance(starts, Integral) or starts < 1):
        raise InputError(f"starts must be a whole number of at least 1, not {starts!r}.")


def predictors_of(data: GrowthData, membership: Names) -> list[str]:
    covariates = [item.name for item in data.predictors]
    predictors = list(dict.fromkeys(x for text in as_names("membership", membership) for x in expanded(text, data)))
    if unknown := [name for name in predictors if name not in covariates]:
        raise InputError(
            f"membership names {unknown[0]!r}, which is not among the covariates {covariates}. "
            f"Read it with {option('covariates')}."
        )
    return predictors


def make_mixture(
    data: GrowthData,
    choices: Sequence[CurveChoice],
    shared: Names,
    membership: Names,
    *,
    effects: EffectChoice | None,
    common: CommonChoice,
    **options: Any,
) -> Mixture:
    """Build a `Spec` for each class with `make_spec`. A factor in `effects` or `common` need only be in some."""
    if len(choices) == 1:
        return Mixture((make_spec(data, choices[0], effects=effects, common=common, **options),))
    factors = [labelled_parameters(data.outcomes, resolve_curves(choice, data.outcomes)) for choice in choices]
    known = [{*own, *(item.name for item in own.values())} for own in factors]
    specs = []
    for choice, own in zip(choices, known, strict=True):
        others = set[str]().union(*known) - own
        shifted = {name: [x for x in as_list(targets) if x not in others] for name, targets in (effects or {}).items()}
        held = [name for name in common_names(common) if name not in others]
        specs.append(make_spec(data, choice, effects=shifted, common=held, **options))
    mixture = with_shared_frames(Mixture(tuple(specs), shared_blocks(shared), tuple(predictors_of(data, membership))))
    _check(mixture)
    return mixture


def _check(mixture: Mixture) -> None:
    n_classes, n_people = len(mixture.classes), mixture.data.n_people
    for block in (FACTORS, EFFECTS):
        if block in mixture.shared and not any(mixture.sharers(c, block) for c in range(n_classes)):
            raise InputError(
                f"These classes have different growth factors, so they cannot share {block}. "
                "They can share residual_cov."
            )
    if EFFECTS in mixture.shared and not (mixture.data.covariates or mixture.data.time_varying):
        raise InputError(f"The classes have no covariates whose effects they could share. See {option('covariates')}.")
    if n_people < (needed := 2 * int(mixture.fewest_people.sum())):
        raise InputError(f"{n_people} people are too few for these {n_classes} classes, which need {needed} at least.")
    if any(spec.censored and spec.exact and not spec.on_grid for spec in mixture.classes):
        raise InputError(
            "With censored or ordinal values, a class can have at most two exact knots, between straight pieces. "
            "Others would have to be sampled, and a person has no knots outside their own class. Linearise some."
        )
