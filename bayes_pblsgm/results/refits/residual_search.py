"""Which kinds of residuals the data support, by AIC. docs/reference/methods.md describes the search."""

from collections.abc import Callable, Mapping, Sequence
from functools import cached_property, partial

import numpy as np

from bayes_pblsgm.model.model import Change
from bayes_pblsgm.model.options.serial import kinds_of
from bayes_pblsgm.results.refits.relaxations import OF_KNOTS, OF_MEANING, with_residuals
from bayes_pblsgm.results.refits.variants import Variant, attempt

type Part = tuple[str, tuple[str, ...]]  # A known group's label, or "", and the outcomes that are fitted together.

_DECISIVE = 10.0  # A model whose AIC is this much higher has essentially no support (Burnham and Anderson, 2004).


class Candidate:
    """One model's MAP fits to separate parts of the data, whose AICs add up. `on_fit` is called once it is fitted."""

    def __init__(self, parts: Mapping[Part, Variant], on_fit: Callable[["Candidate"], None] = lambda _: None) -> None:
        self.parts, self.on_fit = parts, on_fit
        self.kinds = kinds_of(next(iter(parts.values())).specs[0].serial)

    def changed(self, change: Change) -> "Candidate":
        return Candidate({part: variant.changed(change) for part, variant in self.parts.items()}, self.on_fit)

    def with_kinds(self, kinds: Sequence[str]) -> "Candidate":
        return self.changed(partial(with_residuals, kinds=kinds))

    def without(self, kind: str) -> "Candidate":
        return self.with_kinds([other for other in self.kinds if other != kind])

    @cached_property
    def error(self) -> str | None:
        """Fit the model, and return why that failed, or None."""

        def fit() -> None:
            values = [x for own in self.parts.values() for item in own.estimates for x in item.values.values()]
            if not (np.isfinite(values).all() and all(np.isfinite(own.aic) for own in self.parts.values())):
                raise FloatingPointError("the likelihood or an estimate is not finite")

        error = attempt(fit, str)
        self.on_fit(self)
        return error

    @cached_property
    def misses_data(self) -> bool:
        return not self.error and any(item.misses_data for own in self.parts.values() for item in own.estimates)

    @cached_property
    def aic(self) -> float:
        """The total AIC, or infinity if the fit failed or its curves miss the data."""
        return np.inf if self.error or self.misses_data else sum(own.aic for own in self.parts.values())


def supported_residuals(base: Candidate, kinds: Sequence[str]) -> tuple[Candidate, tuple[str, ...]]:
    """`base` with those of the further `kinds` that lower AIC, and the kinds that only absorb misfit of the curve.

    Either kind can mimic knots that differ, a gradual turn or a first-visit shift. If such a model fits better still,
    a kind is kept only if it lowers that model's AIC too: by half as much, or by `_DECISIVE`.
    """
    options = [base, *(base.with_kinds([*base.kinds, kind]) for kind in kinds)]
    best = min(options, key=lambda option: option.aic)
    if best is not base and len(kinds) > 1:
        best = min(best, best.with_kinds([*base.kinds, *kinds]), key=lambda option: option.aic)
    if best is base:
        return base, ()
    specs = [spec for variant in best.parts.values() for spec in variant.specs]
    reshaped = [best.changed(item.relax) for item in (*OF_KNOTS, *OF_MEANING) if any(map(item.relax, specs))]
    rival, stand_ins = min([best, *reshaped], key=lambda option: option.aic), list[str]()
    for kind in [kind for kind in kinds if kind in best.kinds] if rival is not best else ():
        plainer, fall = rival.without(kind), best.without(kind).aic - best.aic
        if plainer.aic - rival.aic < min(fall / 2, _DECISIVE):
            rival, stand_ins = plainer, [*stand_ins, kind]
    return best.with_kinds(rival.kinds) if stand_ins else best, tuple(stand_ins)
