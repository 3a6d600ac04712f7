"""The curves that an outcome can follow."""

from collections.abc import Mapping, Sequence
from pkgutil import resolve_name

from bayes_pblsgm.curves.base import Curve
from bayes_pblsgm.errors import InputError

# Each curve by its module. Users know it by its own `name`.
_REGISTERED = (
    "bilinear:RANDOM_KNOT",
    "bilinear:FIXED_KNOT",
    "bilinear:EXACT_KNOT",
    "polynomial:LINEAR",
    "polynomial:QUADRATIC",
    "jenss_bayley:JENSS_BAYLEY",
    "negative_exponential:NEGATIVE_EXPONENTIAL",
)
CURVES: dict[str, Curve] = {
    curve.name: curve for curve in (resolve_name(f"{__name__}.{place}") for place in _REGISTERED)
}

type CurveChoice = str | Sequence[str] | Mapping[str, str]


def resolve_curves(choice: CurveChoice, outcomes: Sequence[str]) -> tuple[Curve, ...]:
    """One curve for each outcome, from one name for all, a name for each, or a mapping by outcome."""
    if isinstance(choice, Mapping):
        if set(choice) != set(outcomes):
            raise InputError(f"The curves are for {list(choice)}, but the outcomes are {list(outcomes)}.")
        names = [choice[outcome] for outcome in outcomes]
    else:
        names = [choice] if isinstance(choice, str) else list(choice)
    if len(names) not in (1, len(outcomes)):
        raise InputError(f"Give one curve, or one for each of {list(outcomes)}; got {len(names)}.")
    for name in names:
        if name not in CURVES:
            raise InputError(f"Unknown curve {name!r}. Choose from {', '.join(CURVES)}.")
    return tuple(CURVES[name] for name in names) * (len(outcomes) // len(names))
