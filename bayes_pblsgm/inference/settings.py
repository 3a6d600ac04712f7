"""What determines a NUTS run."""

from collections.abc import Sequence
from dataclasses import dataclass
from numbers import Integral
from typing import Any, Literal, NamedTuple

from bayes_pblsgm.errors import InputError
from bayes_pblsgm.model.mixture import Mixture

type Knots = Literal["not exact", "integrated", "sampled"]


class Starts(NamedTuple):
    """The `seed` of a fit, and how many random starts search for latent classes. With None the search decides."""

    seed: int = 0
    n_starts: int | None = None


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
_CENSORED = _CLASSES = {"draws": 500, "tune": 150}  # Both are further from normal.


def make_settings(knots: Knots, *, censored: bool = False, classes: bool = False, **given: Any) -> Settings:
    """Fill in what was left at None, by what NUTS does with people's exact knots."""
    defaults = _DEFAULTS | _BY_KNOTS[knots] | (_CENSORED if censored and knots != "sampled" else {})
    defaults |= _CLASSES if classes else {}
    return Settings(**defaults | {name: x for name, x in given.items() if x is not None})


class Scheme(NamedTuple):
    """What the sampler's defaults depend on."""

    knots: Knots
    censored: bool
    classes: bool

    def settings(self, **given: Any) -> Settings:
        return make_settings(self.knots, censored=self.censored, classes=self.classes, **given)


def scheme_of(groups: Sequence[Mixture]) -> Scheme:
    """For known groups that are sampled together, or for one model."""
    sampled, exact = any(own.samples_knots for own in groups), any(own.n_exact for own in groups)
    knots: Knots = "sampled" if sampled else "integrated" if exact else "not exact"
    return Scheme(knots, any(own.censored for own in groups), groups[0].has_classes)
