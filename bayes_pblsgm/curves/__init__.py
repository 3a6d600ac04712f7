"""The curves that an outcome can follow."""

from collections.abc import Collection, Mapping, Sequence
from pkgutil import resolve_name
from typing import Any

from bayes_pblsgm.curves.base import Curve
from bayes_pblsgm.curves.common import with_common
from bayes_pblsgm.curves.piecewise import piecewise
from bayes_pblsgm.curves.spelling import looks_piecewise, read_outline
from bayes_pblsgm.errors import InputError

# Each curve as "module:attribute". Users know it by its `name`.
_REGISTERED = (
    "piecewise:RANDOM_KNOT",
    "piecewise:FIXED_KNOT",
    "piecewise:EXACT_KNOT",
    "polynomial:LINEAR",
    "polynomial:QUADRATIC",
    "jenss_bayley:JENSS_BAYLEY",
    "negative_exponential:NEGATIVE_EXPONENTIAL",
)
CURVES: dict[str, Curve] = {
    curve.name: curve for curve in (resolve_name(f"{__name__}.{place}") for place in _REGISTERED)
}

AUTO = "auto"  # Lets the package choose an option. As a curve, it becomes one of the next two.
PUBLISHED, EXACT = "random_knot", "exact_knot"

type CurveChoice = str | Sequence[str] | Mapping[str, str]
type CommonChoice = str | Sequence[str] | None


def find_curve(name: str) -> Curve:
    """A registered curve, or a piecewise one by its spelling."""
    if isinstance(name, str) and name in CURVES:
        return CURVES[name]
    if isinstance(name, str) and looks_piecewise(name):
        return piecewise(read_outline(name))
    if name == AUTO:
        raise InputError(f"'auto' chooses a curve to fit, so it cannot stand here. Name one, such as {EXACT!r}.")
    raise InputError(
        f"Unknown curve {name!r}. Choose from {', '.join(CURVES)}, or spell out pieces and knots, as in "
        "'flat-linear:exact'."
    )


def common_names(choice: CommonChoice) -> list[str]:
    names: list[Any] = [] if choice is None else list(choice) if isinstance(choice, list | tuple | set) else [choice]
    if not all(isinstance(name, str) for name in names):
        raise InputError(f"common names growth factors, as in ['R.slope1'], so it cannot be {choice!r}.")
    return names


def with_common_factors(curves: Sequence[Curve], outcomes: Sequence[str], choice: CommonChoice) -> tuple[Curve, ...]:
    """The curves with the chosen factors common. A name is ``R.slope1``, or ``slope1`` for any outcome with one."""
    wanted, pairs = common_names(choice), list(zip(outcomes, curves, strict=True))
    labels = {f"{outcome}.{name}": name for outcome, curve in pairs for name in curve.names}
    if unknown := [name for name in wanted if name not in (*labels, *labels.values())]:
        raise InputError(f"common names {unknown[0]!r}, which is no growth factor. Choose from {', '.join(labels)}.")
    return tuple(with_common(x, [name for name in x.names if {name, f"{y}.{name}"} & {*wanted}]) for y, x in pairs)


def joined_name(curves: Sequence[Curve]) -> str:
    """The outcomes' curves in one word: "exact_knot" for all, or "exact_knot+linear" for each."""
    return join_names([curve.name for curve in curves])


def join_names(names: Sequence[str]) -> str:
    return "+".join(names if len(set(names)) > 1 else names[:1])


def checked_names(choice: CurveChoice, outcomes: Sequence[str]) -> list[str]:
    """`curve_names` in their standard spelling."""
    return [name if name == AUTO else find_curve(name).name for name in curve_names(choice, outcomes)]


def curve_names(choice: CurveChoice, outcomes: Sequence[str]) -> list[str]:
    """One name for each outcome, from one name for all, a name for each, or a mapping by outcome."""
    if isinstance(choice, Mapping):
        if set(choice) != set(outcomes):
            raise InputError(f"The curves are for {list(choice)}, but the outcomes are {list(outcomes)}.")
        names = [choice[outcome] for outcome in outcomes]
    else:
        names = [choice] if isinstance(choice, str) else list(choice)
    if len(names) not in (1, len(outcomes)):
        raise InputError(f"Give one curve, or one for each of {list(outcomes)}; got {len(names)}.")
    return names * (len(outcomes) // len(names))


def resolve_curves(choice: CurveChoice, outcomes: Sequence[str]) -> tuple[Curve, ...]:
    """One curve for each outcome."""
    return tuple(map(find_curve, curve_names(choice, outcomes)))


def settled_curves(choice: CurveChoice, outcomes: Sequence[str], exact: Collection[str] = ()) -> tuple[Curve, ...]:
    """`resolve_curves`, where "auto" has exact knots in the `exact` outcomes, and linearised ones in the others."""
    pairs = zip(outcomes, curve_names(choice, outcomes), strict=True)
    return tuple(find_curve(x if x != AUTO else EXACT if outcome in exact else PUBLISHED) for outcome, x in pairs)
