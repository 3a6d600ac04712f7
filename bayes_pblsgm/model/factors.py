"""Each outcome's parameters as one flat list, with their labels, places and units."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from bayes_pblsgm.curves.base import Curve
from bayes_pblsgm.curves.parameters import Parameter
from bayes_pblsgm.data.panel import GrowthData
from bayes_pblsgm.kernel.trace.program import factor_order

BY_OUTCOME = "time_centre", "time_scale", "value_centre", "value_scale"  # The fields of `Scaling` that are by outcome.


class Scaling(NamedTuple):
    """The centres and scales that standardise times and values, by outcome, and the covariates, by term.

    Attributes
    ----------
    term_centre
        The average of each term, where the means and their priors are defined. With None they are defined at the
        reference levels, so that levels are not exchangeable, as for stated values and fits saved without a centre.
    """

    time_centre: np.ndarray
    time_scale: np.ndarray
    value_centre: np.ndarray
    value_scale: np.ndarray
    term_scale: np.ndarray
    time_term_scale: np.ndarray = np.zeros(0)
    term_centre: np.ndarray | None = None

    def design(self, design: np.ndarray) -> np.ndarray:
        """Standardise a (..., term) design that is zero at the covariates' averages and reference levels."""
        return (design if self.term_centre is None else design - self.term_centre) / self.term_scale

    def of_outcomes(self, kept: list[int]) -> "Scaling":
        return self._replace(**{name: getattr(self, name)[kept] for name in BY_OUTCOME})

    def times(self, times: np.ndarray) -> np.ndarray:
        return (times - self.time_centre) / self.time_scale

    def values(self, values: np.ndarray) -> np.ndarray:
        return (values - self.value_centre) / self.value_scale


@dataclass(frozen=True, eq=False)
class Factor:
    """One parameter of one outcome's curve. In the user's units it is ``offset + unit * standard value``.

    Attributes
    ----------
    index
        Its index among all the means.
    k
        Its outcome's index.
    row
        Its row of Ψ's Cholesky factor, or -1 if it does not vary.
    turn
        For a knot, what labels its `level_at_knot` and `slope_change`: the outcome, if that has no other knot.
    """

    parameter: Parameter
    outcome: str
    index: int
    k: int
    row: int
    unit: float
    reparam_unit: float
    offset: float
    turn: str

    @property
    def name(self) -> str:
        return self.parameter.name

    @property
    def varies(self) -> bool:
        return self.parameter.varies

    @property
    def is_time_effect(self) -> bool:
        return self.parameter.is_time_effect

    @property
    def at_first_visit(self) -> bool:
        return self.parameter.at_first_visit

    @property
    def label(self) -> str:
        return f"{self.outcome}.{self.name}"

    @property
    def reparam_label(self) -> str:
        return f"{self.outcome}.{self.parameter.reparam_name}"

    @property
    def words(self) -> str:
        return f"{self.name} of {self.outcome}"

    @property
    def plural(self) -> str:
        """The name for people's individual values: ``knots``, but ``knot2``."""
        return f"{self.name}s" if self.name.isalpha() else self.name

    def mean_words(self, data: GrowthData) -> str:
        if self.at_first_visit:
            return f"shift of {data.label(self.outcome)} at the first visit"
        kind = f"effect of {self.name} on" if self.is_time_effect else f"mean {self.name} of"
        return f"{kind} {data.label(self.outcome)}"

    def title(self, data: GrowthData) -> str:
        """`turn`, with the outcome's label."""
        return data.label(self.outcome) + (f" {self.name}" if self.turn != self.outcome else "")

    @property
    def mean_row(self) -> str:
        if self.at_first_visit:
            return f"first_visit_effect[{self.outcome}]"
        return f"time_effect[{self.outcome}, {self.name}]" if self.is_time_effect else f"factor_mean[{self.label}]"

    @property
    def prior_name(self) -> str:
        """The name of its mean's prior."""
        return self.mean_row if self.is_time_effect else f"factor_mean[{self.reparam_label}]"

    @property
    def sd_row(self) -> str:
        return f"factor_sd[{self.label}]"

    def in_user_units[T: (float, np.ndarray)](self, standard: T) -> T:
        return self.offset + self.unit * standard

    def standardised[T: (float, np.ndarray)](self, value: T) -> T:
        return (value - self.offset) / self.unit


class TurningPoint(NamedTuple):
    """One turn of one outcome's curve: see `Turn`. Its `knot` is None if it is `known`."""

    label: str
    name: str
    outcome: str
    k: int
    knot: Factor | None
    known: float | None
    width: Factor | None
    curvatures: tuple[Factor | None, ...]

    @property
    def words(self) -> str:
        return "the knot" if self.label == self.outcome else self.name


class Phase(NamedTuple):
    """A piece between two turns, of which at least one is estimated. Pieces are numbered from 1."""

    number: int
    start: TurningPoint
    end: TurningPoint

    @property
    def label(self) -> str:
        return f"{self.start.outcome}.piece{self.number}"

    @property
    def signs(self) -> dict[Factor, float]:
        """Its duration is the sum of its estimated knots, each times its sign, and the `offset`."""
        return {turn.knot: sign for turn, sign in ((self.start, -1.0), (self.end, 1.0)) if turn.knot}

    @property
    def offset(self) -> float:
        return (self.end.known or 0.0) - (self.start.known or 0.0)

    @property
    def varies(self) -> bool:
        return any(knot.varies for knot in self.signs)


def _turn_label(outcome: str, curve: Curve, name: str) -> str:
    return outcome if len(curve.turns) == 1 else f"{outcome}.{name}"


def list_turns(outcome: str, k: int, curve: Curve, means: Sequence[Factor]) -> list[TurningPoint]:
    """The turning points of outcome k, whose parameters are `means`."""
    named: dict[str | None, Factor] = {factor.name: factor for factor in means}
    return [
        TurningPoint(
            _turn_label(outcome, curve, name),
            name,
            outcome,
            k,
            named.get(name),
            known,
            named.get(width),
            tuple(map(named.get, curvatures)),
        )
        for name, known, width, curvatures in curve.turns
    ]


def list_factors(outcomes: Sequence[str], curves: Sequence[Curve], scaling: Scaling) -> list[Factor]:
    order, factors = factor_order(curves), list[Factor]()
    for k, (outcome, curve) in enumerate(zip(outcomes, curves, strict=True)):
        for item in curve.parameters:
            index, value_unit = len(factors), 1.0 if item.is_shape else scaling.value_scale[k]
            if item.time_term is not None and not item.at_first_visit:
                value_unit /= scaling.time_term_scale[item.time_term]
            unit, reparam_unit = (scaling.time_scale[k] ** power * value_unit for power in item.time_powers)
            offset = scaling.value_centre[k] if item.is_level else scaling.time_centre[k] if item.is_knot else 0.0
            row, turn = order.index(index) if item.varies else -1, _turn_label(outcome, curve, item.name)
            factors.append(Factor(item, outcome, index, k, row, unit, reparam_unit, offset, turn))
    return factors


def indices(factors: Sequence[Factor]) -> np.ndarray:
    return np.array([factor.index for factor in factors], int)
