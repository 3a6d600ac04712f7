"""The regressions of distal outcomes, and of an event's log time, on people's growth factors and covariates."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np

from bayes_pblsgm.data.arguments import as_names, by_variable
from bayes_pblsgm.data.messages import listing, option
from bayes_pblsgm.data.panel import GrowthData
from bayes_pblsgm.errors import InputError
from bayes_pblsgm.kernel.simd.blocks import NO_ENTRY
from bayes_pblsgm.model.factors import Factor

EVENT = "event"
_FEWEST = 5

type RegressChoice = str | Sequence[str] | Mapping[str, str | Sequence[str] | None] | None


@dataclass(frozen=True, eq=False)
class Regressions:
    """One for each distal outcome, and last for any event.

    In standard units, a response is its mean, plus the covariates' total effects, plus coefficients times a person's
    deviations in the growth factors, plus an error. The errors are correlated. `Parameters.distal` has those in turn:
    the errors as a row of their Cholesky factor, with the log of its diagonal.

    Attributes
    ----------
    centre, scale : (response,)
        They standardise the values, and the log of the event's time.
    named
        For each, the factors that enter, as "R.knot", "knot" or "R". None stands for all.
    """

    centre: np.ndarray = field(default_factory=lambda: np.zeros(0))
    scale: np.ndarray = field(default_factory=lambda: np.zeros(0))
    named: tuple[tuple[str, ...] | None, ...] = ()

    def __len__(self) -> int:
        return len(self.named)

    def enter(self, factors: Sequence[Factor]) -> np.ndarray:
        """(response, factor) mask."""
        rows = [[own is None or bool({*own} & _names_of(x)) for x in factors] for own in self.named]
        return np.array(rows, bool).reshape(len(self), len(factors))

    def reparameterised(self, factors: Sequence[Factor]) -> np.ndarray:
        """(response, factor) mask of the coefficients that are in the reparameterised frame, and not the original one.

        They are where all of an outcome's linear factors enter, so that the fit does not depend on the time origin.
        """
        linear = np.array([not x.parameter.is_shape for x in factors], bool)
        outcomes = np.array([x.k for x in factors])
        return linear & ~((~self.enter(factors) & linear) @ (outcomes[:, None] == outcomes))

    def records(self, data: GrowthData) -> np.ndarray:
        """(person, response, field) as `kernel.simd.blocks.People.distal`."""
        values = (responses(data) - self.centre) / self.scale
        censored, entry = np.zeros(values.shape), np.full(values.shape, NO_ENTRY)
        if event := data.event:
            censored[:, -1], late = ~event.happened & ~np.isnan(event.times), event.entry > 0
            entry[late, -1] = (np.log(event.entry[late]) - self.centre[-1]) / self.scale[-1]
        return np.stack([np.nan_to_num(values), ~np.isnan(values), censored, entry], axis=-1)

    def log_jacobian(self, data: GrowthData) -> np.ndarray:
        """(person,) from standard units to the user's, in which an event's density is that of its time itself."""
        terms = np.where(np.isnan(values := responses(data)), 0, -np.log(self.scale))
        if data.event:
            terms[:, -1] = np.where(data.event.happened, terms[:, -1] - values[:, -1], 0)
        return terms.sum(axis=1)


def _names_of(factor: Factor) -> set[str]:
    return {factor.label, factor.name, factor.outcome}


def response_names(data: GrowthData) -> list[str]:
    return [*(item.name for item in data.distal), *([EVENT] if data.event else [])]


def responses(data: GrowthData) -> np.ndarray:
    """(person, response) distal values, and the log of any event's time or of its censoring."""
    columns = [*(item.values for item in data.distal), *([np.log(data.event.times)] if data.event else [])]
    return np.column_stack([np.empty((data.n_people, 0)), *columns])


def make_regressions(data: GrowthData, regress_on: RegressChoice = None) -> Regressions:
    names, values = response_names(data), responses(data)
    if regress_on is not None and not names:
        raise InputError(f"{option('regress_on')} is for data with {option('distal')} or {option('event')}.")
    chosen = (
        by_variable("regress_on", regress_on, names)
        if isinstance(regress_on, Mapping)
        else dict.fromkeys(names, regress_on)
    )
    named = [None if own is None else tuple(as_names("regress_on", own)) for own in map(chosen.get, names)]
    centre, scale = np.empty((2, len(names)))
    for j, (name, own) in enumerate(zip(names, values.T, strict=True)):
        is_event = data.event is not None and j == len(names) - 1
        exact = data.event.happened if data.event and is_event else ~np.isnan(own)
        if exact.sum() < _FEWEST or not np.ptp(own[exact]):
            what = "The event happens to" if is_event else f"The distal outcome {name!r} is known for"
            problem = f"only {exact.sum()} people" if exact.sum() < _FEWEST else "people with one and the same value"
            raise InputError(f"{what} {problem}, which is too little for a regression. Leave it out.")
        # Censoring can hide most of the spread, whether among all times or among the events'.
        centre[j], scale[j] = np.nanmean(own), max(np.nanstd(own), own[exact].std())
    return Regressions(centre, scale, tuple(named))


def check_regressors(regressions: Regressions, factors: Sequence[Factor]) -> None:
    """Refuse a name that none of these `factors` has."""
    known = set().union(*map(_names_of, factors))
    for name in (name for own in regressions.named for name in own or () if name not in known):
        labels = listing(dict.fromkeys(x.label for x in factors), 30)
        raise InputError(
            f"{option('regress_on')} names {name!r}. The growth factors that differ between people are: {labels}."
        )
