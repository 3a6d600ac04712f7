"""What determines a NUTS run."""

from collections.abc import Sequence
from dataclasses import dataclass
from numbers import Integral
from typing import Any, Literal, NamedTuple

from bayes_pblsgm.errors import InputError
from bayes_pblsgm.inference.result import Modes
from bayes_pblsgm.model.mixture import Mixture
from bayes_pblsgm.model.spec import MOST_KNOTS

type Knots = Literal["not exact", "integrated", "sampled"]


class Starts(NamedTuple):
    """The `seed` of a fit, and how many random starts search for latent classes. With None the search decides.

    The modes of another imputed copy, if they are `near`, take the place of a search. Classes then keep their labels.
    """

    seed: int = 0
    n_starts: int | None = None
    near: Modes | None = None


@dataclass(frozen=True)
class Settings:
    """Each chain warms up for `tune` iterations, then keeps `draws` draws, one in every `thin`."""

    draws: int
    tune: int
    chains: int
    thin: int
    target_accept: float
    max_treedepth: int
    seed: int

    def __post_init__(self) -> None:
        for name, least in {"draws": 10, "tune": 10, "chains": 1, "thin": 1, "max_treedepth": 1, "seed": 0}.items():
            value = getattr(self, name)
            if not isinstance(value, Integral) or value < least:
                raise InputError(f"{name} must be a whole number of at least {least}, not {value!r}.")
            object.__setattr__(self, name, int(value))
        if not 0 < self.target_accept < 1:
            raise InputError(f"target_accept must lie between 0 and 1, not {self.target_accept!r}.")


_DEFAULTS: dict[str, Any] = {"draws": 600, "tune": 120, "thin": 1, "target_accept": 0.8, "max_treedepth": 7}
_BY_KNOTS: dict[Knots, dict[str, Any]] = {
    "not exact": {},
    "integrated": {"draws": 500, "tune": 50},  # The grid's curvature is a better start, and its draws cost more.
    "sampled": {"draws": 400, "tune": 200, "thin": 4, "target_accept": 0.65},  # These mix more slowly.
}
_SURROGATE = {"draws": 600, "tune": 60}  # Its pilot runs are most of a warm-up.
_CENSORED = _CLASSES = {"draws": 500, "tune": 150}  # Both are further from normal.
_WORK_BY_KNOTS = 1, 4, 8  # About how many times as long a gradient takes with so many exact knots, or more.
_LEAST_WORK, _PEOPLE_A_FACTOR, _PASSES_AN_EFFECT = 50_000, 8, 8


def _filled(given: dict[str, Any], defaults: dict[str, Any]) -> Settings:
    return Settings(**_DEFAULTS | defaults | {name: x for name, x in given.items() if x is not None})


class Scheme(NamedTuple):
    """What the sampler's defaults depend on."""

    knots: Knots
    censored: bool
    classes: bool

    def settings(self, **given: Any) -> Settings:
        """Fill in what was left at None, by what NUTS does with people's exact knots."""
        defaults = _BY_KNOTS[self.knots] | (_CENSORED if self.censored and self.knots != "sampled" else {})
        return _filled(given, defaults | (_CLASSES if self.classes else {}))

    def for_surrogate(self, **given: Any) -> Settings:
        """With many knots, an exact value costs far more than an iteration on the surrogate, so some are skipped."""
        return _filled(given, _SURROGATE | {"thin": 2 if self.knots == "sampled" else 1})


def surrogate_pays(mixture: Mixture, n_exact: int | None = None) -> bool:
    """Whether to try a surrogate: a gradient must be costly, and the people enough for a nearly normal likelihood.

    With censored values or many knots, it is quicker to sample those than to integrate them out.
    `n_exact` replaces the model's own number.
    """
    factors, data = sum(len(spec.factors) for spec in mixture.classes), mixture.data
    n_exact = mixture.n_exact if n_exact is None else n_exact
    passes = _PASSES_AN_EFFECT * len(mixture.clustered) or 1
    costly = data.n_observations * factors * _WORK_BY_KNOTS[min(n_exact, 2)] * passes >= _LEAST_WORK
    return costly and data.n_people >= _PEOPLE_A_FACTOR * factors and n_exact <= MOST_KNOTS and not mixture.censored


def scheme_of(groups: Sequence[Mixture]) -> Scheme:
    """For known groups that are sampled together, or for one model."""
    sampled, exact = any(own.samples_knots for own in groups), any(own.n_exact for own in groups)
    knots: Knots = "sampled" if sampled else "integrated" if exact else "not exact"
    return Scheme(knots, any(own.censored for own in groups), groups[0].has_classes)
