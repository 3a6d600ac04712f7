"""Any curve, with the effects of time-varying covariates, or a shift at the first visit, as further coefficients.

Their loadings are data, which the likelihood fills in. Here they are 0, so this is the curve at the baselines.
"""

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from bayes_pblsgm.curves.base import Curve, Values
from bayes_pblsgm.curves.parameters import Parameter, Variation
from bayes_pblsgm.curves.wrapper import Wrapper
from bayes_pblsgm.errors import InputError

FIRST_VISIT = "first_visit"


@dataclass(frozen=True, kw_only=True)
class WithTimeEffects(Wrapper):
    """The curve `whole` with time-varying `effects`, which follow its coefficients."""

    effects: tuple[Parameter, ...]

    def around(self, whole: Curve) -> Curve:
        return with_time_effects(whole, self.effects)

    def whole_means(self, means: Sequence[Values]) -> list[Values]:
        return [mean for mean, item in zip(means, self.parameters, strict=True) if not item.is_time_effect]

    @property
    def common(self) -> tuple[str, ...]:
        return self.whole.common

    def loadings(self, t: Values, shapes: Sequence[Values]) -> list[Values]:
        return [*self.whole.loadings(t, shapes), *[0.0] * len(self.effects)]

    def _extended(self, matrix: Sequence[Sequence[Values]]) -> list[list[Values]]:
        identity = np.eye(len(self.coefficients)).tolist()
        return [[*row, *[0.0] * len(self.effects)] for row in matrix] + identity[len(matrix) :]

    def to_original(self, shapes: Sequence[Values], origin: float) -> list[list[Values]]:
        return self._extended(self.whole.to_original(shapes, origin))

    def effect_frame(self) -> tuple[list[str], np.ndarray]:
        names, matrix = self.whole.effect_frame()
        return [*names, *(item.name for item in self.effects)], np.array(self._extended(matrix.tolist()))

    def anchor(self, shapes: Sequence[Values]) -> Values | None:
        return self.whole.anchor(shapes)

    def placed(self, origin: float, unit: float) -> Curve:
        return self.around(self.whole.placed(origin, unit))

    def rounding(self, t: np.ndarray, means: Sequence[np.ndarray], covariance: np.ndarray) -> Values | None:
        own = self.whole_means(range(len(means)))
        return self.whole.rounding(t, self.whole_means(means), covariance[np.ix_(own, own)])


def time_effect(term: str, position: int, *, varies: bool) -> Parameter:
    variation = Variation.LINEAR if varies else Variation.COMMON
    return Parameter(term, term, (0, 0), variation, mean_scale=1.0, time_term=position)


def with_first_visit(curve: Curve, column: int | None) -> Curve:
    """The curve with a first-visit shift whose loading is this `column` of the time design. None removes the shift."""
    whole, effects = (curve.whole, curve.effects) if isinstance(curve, WithTimeEffects) else (curve, ())
    kept = [item for item in effects if not item.at_first_visit]
    if column is None:
        return with_time_effects(whole, kept)
    if any(item.name == FIRST_VISIT for item in kept):
        raise InputError(f"A time-varying covariate is called {FIRST_VISIT!r} already. Rename it, or use it alone.")
    return with_time_effects(
        whole, [*kept, replace(time_effect(FIRST_VISIT, column, varies=False), at_first_visit=True)]
    )


def with_time_effects(whole: Curve, effects: Sequence[Parameter]) -> Curve:
    if not effects:
        return whole
    taken = {*whole.names, *(item.reparam_name for item in whole.parameters)}
    # The other names are made as needed: for priors, for a relaxed model and for people's tables.
    for name in (x.name for x in effects if x.name in taken or re.fullmatch(r"centre|width\d?|knot\d?_time", x.name)):
        raise InputError(f"The time-varying covariate {name!r} has the name of a growth factor. Rename its column.")
    coefficients, shapes = whole.split(whole.parameters)
    return WithTimeEffects(
        name=whole.name,
        parameters=(*coefficients, *effects, *shapes),
        description=whole.description,
        reparam_description=whole.reparam_description,
        simpler=whole.simpler,
        whole=whole,
        effects=tuple(effects),
    )
