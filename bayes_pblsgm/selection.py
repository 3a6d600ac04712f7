"""The default's choice of knots and residuals, made by MAP fits before any other. See docs/reference/methods.md."""

import time
from collections.abc import Collection, Iterator, Mapping, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from bayes_pblsgm.curves import joined_name
from bayes_pblsgm.data.messages import listed
from bayes_pblsgm.errors import InputError
from bayes_pblsgm.model.model import Model
from bayes_pblsgm.model.options.request import Request
from bayes_pblsgm.model.options.serial import AR1, CHANGING, INDEPENDENT, KINDS
from bayes_pblsgm.model.priors.part_priors import with_label
from bayes_pblsgm.model.spec import MOST_KNOTS, Spec
from bayes_pblsgm.progress import Report, progress
from bayes_pblsgm.results.display import model_name, number
from bayes_pblsgm.results.record import Value
from bayes_pblsgm.results.refits.choice import Choice, Step
from bayes_pblsgm.results.refits.relaxations import Quantity, watched, with_residuals
from bayes_pblsgm.results.refits.residual_search import Candidate, Part, supported_residuals
from bayes_pblsgm.results.refits.variants import Variant, changed_model
from bayes_pblsgm.results.refits.verdicts import FAR, NEAR, WIDER
from bayes_pblsgm.threads import searching

_MOST_FITS = 10  # Published, exact, three for residuals, two for the curve's shape, two to drop kinds, and linearised.
_KIND_WORDS = {
    (AR1,): "autocorrelated residuals",
    (CHANGING,): "residuals whose SD changes with time",
    KINDS: "autocorrelated residuals whose SD changes with time",
}


class Selector:
    """Chooses one model for the `requests` of all known groups, when it is first needed."""

    def __init__(self, requests: Mapping[str, Request]) -> None:
        self._requests = requests
        self._choice: Choice | None = None

    @property
    def is_open(self) -> bool:
        """Whether the curves or the residuals are left to the default."""
        lead = next(iter(self._requests.values()))
        return bool(lead.open_outcomes or lead.open_residuals)

    def choose(self, progressbar: bool = False) -> Choice | None:
        """The choice, or None if the user has named both the curves and the residuals."""
        if not self._choice and self.is_open:
            with searching(), progress("Choosing the model", _MOST_FITS, shown=progressbar) as report:
                self._choice = _Search(self._requests, report).run()
        return self._choice


class _Gap(NamedTuple):
    """A headline quantity on which linearised and exact knots disagree, by `size` times what counts as agreement.

    `outcomes` are those that were fitted together, and `about` those that the quantity belongs to.
    """

    size: float
    outcomes: tuple[str, ...]
    words: str
    about: frozenset[str] = frozenset()


class _Search:
    """One run of the model search, which starts from the published model.

    Attributes
    ----------
    open
        The outcomes whose knots are to be chosen. There are none if `no_exact` gives a reason against exact ones.
    richest, apart
        The first group's model with those knots exact, and whether MAP takes its outcomes one at a time.
    tried, known
        The candidates by name, in the order of their fits, and their variants.
    """

    def __init__(self, requests: Mapping[str, Request], report: Report) -> None:
        self.requests, self.lead, self.report = requests, next(iter(requests.values())), report
        self.started, self.tried, self.known = time.perf_counter(), dict[str, Candidate](), dict[Any, Any]()
        self.no_exact = self._refusal(self.lead.open_outcomes, self.lead.kinds)
        self.open = [] if self.no_exact else self.lead.open_outcomes
        self.richest = self.lead.build(self.open, self.lead.kinds).mixture.classes
        self.apart = any(len(spec.exact) > MOST_KNOTS for spec in self.richest)

    def _refusal(self, exact: Collection[str], kinds: Sequence[str]) -> str | None:
        """The reason why some known group cannot have this model, or None."""
        try:
            for request in self.requests.values():
                request.build(exact, kinds)
        except InputError as error:
            return str(error)
        return None

    def _models(self, exact: Collection[str]) -> dict[Part, Model]:
        """The requested model with these outcomes' knots exact, split into parts that MAP can fit."""
        outcomes, models = self.lead.data.outcomes, {}
        for label, request in self.requests.items():
            whole = request.build(exact, request.kinds)
            for own in [(name,) for name in outcomes] if self.apart else [outcomes]:
                models[label, own] = changed_model(whole, partial(_for_map, outcomes=own))
        return models

    def _published(self) -> Candidate:
        from bayes_pblsgm.inference.search.warm_start import ModeFit

        parts, search = {}, partial(ModeFit.from_scratch, starts=self.lead.starts)
        for part, model in self._models(()).items():
            plain = changed_model(model, lambda spec: with_residuals(spec.without_exact_knots(), ()))
            parts[part] = Variant.of(plain, self.requests[part[0]].data, self.known, search)
        return Candidate(parts, self._note)

    def _with_knots(self, start: Candidate, exact: Collection[str]) -> Candidate:
        """The requested curves, with exact knots in the outcomes `exact`, and independent residuals."""
        models = {
            part: changed_model(x, lambda spec: with_residuals(spec, ())) for part, x in self._models(exact).items()
        }
        return Candidate({part: start.parts[part].nearby(model) for part, model in models.items()}, self._note)

    def _with_named_residuals(self, start: Candidate) -> Candidate:
        models = self._models(self.open)
        return Candidate({part: start.parts[part].nearby(model) for part, model in models.items()}, self._note)

    def _note(self, candidate: Candidate) -> None:
        self.tried.setdefault(_name(candidate), candidate)
        self.report(len(self.tried))

    def run(self) -> Choice:
        lead, published = self.lead, self._published()
        exact = self._with_knots(published, self.open)
        base = self._with_named_residuals(exact)
        failure = published.error or exact.error or base.error
        further = [kind for kind in KINDS if lead.open_residuals and kind not in lead.kinds]
        further = [kind for kind in further if not self._refusal(self.open, [*lead.kinds, kind])]
        best, stand_ins = (base, ()) if failure else supported_residuals(base, further)

        gaps, chosen, exact_outcomes = list[_Gap](), best, list(self.open)
        if self.open and not failure:
            linearised = self._linearised(published, best, ())
            gaps = sorted(_gaps(linearised, best), reverse=True)
            exact_outcomes = self._needing_exact(published, best, gaps)
            chosen = self._linearised(published, best, exact_outcomes)
        elif self.open and not published.error:
            chosen, exact_outcomes = self._linearised(published, best, ()), []

        reasons = [self._about_knots(gaps, exact_outcomes, failure)] if lead.open_outcomes else []
        reasons += [self._about_residuals(base, best, stand_ins)] if lead.open_residuals else []
        specs = lead.build(exact_outcomes, best.kinds).mixture.classes
        return Choice(
            steps=self._steps(published, chosen, stand_ins),
            reason=f"The default {', and '.join(reasons)}.",
            basis=self._basis(),
            options=_options(specs, best.kinds),
            exact=tuple(exact_outcomes),
            kinds=best.kinds,
            open_knots=bool(lead.open_outcomes),
            knots_compared=not failure and all(spec.knots == spec.exact for spec in self.richest),
            residuals_compared=lead.open_residuals and not failure,
            seconds=time.perf_counter() - self.started,
            variants=self.known,
        )

    def _needing_exact(self, published: Candidate, best: Candidate, gaps: Sequence[_Gap]) -> list[str]:
        """The outcomes of the parts with `gaps`. A third exact knot is costly, so the least wrong may be spared."""
        needed = [name for name in self.open if any(name in gap.outcomes for gap in gaps)]
        if len(needed) < 2 or self.apart or all(len(spec.exact) <= 2 for spec in self.richest):
            return needed
        spared = min(needed, key=lambda name: max((gap.size for gap in gaps if gap.about == {name}), default=0))
        fewer = [name for name in needed if name != spared]
        return needed if any(_gaps(self._linearised(published, best, fewer), best)) else fewer

    def _linearised(self, published: Candidate, best: Candidate, exact: Collection[str]) -> Candidate:
        """The model with the residuals of `best`, and "auto" knots linearised except in the outcomes `exact`."""
        models, parts = self._models(exact), {}
        for part, start in self._with_knots(published, exact).parts.items():
            parts[part] = start.nearby(changed_model(models[part], lambda spec: with_residuals(spec, best.kinds)))
        return Candidate(parts, self._note)

    def _about_knots(self, gaps: Sequence[_Gap], exact: Sequence[str], failure: str | None) -> str:
        if self.no_exact or (failure and not exact):
            return (
                f"kept linearised knots, as exact ones cannot be fitted ({(self.no_exact or str(failure)).rstrip('.')})"
            )
        if failure:
            return f"chose exact knots without a comparison, as its MAP fits failed ({failure.rstrip('.')})"
        if not gaps:
            return "kept the published model's linearised knots, as exact ones give much the same answers"
        where = f" for {listed(list(map(self.lead.data.label, exact)))}" if len(exact) < len(self.open) else ""
        return f"chose exact knots{where}, as linearising them {gaps[0].words}"

    def _about_residuals(self, base: Candidate, best: Candidate, stand_ins: Sequence[str]) -> str:
        if best.kinds != base.kinds:
            return f"chose {_KIND_WORDS[best.kinds]}, as they lower AIC by {base.aic - best.aic:.1f}"
        kept = f"kept {_KIND_WORDS.get(base.kinds, 'independent residuals with a constant SD')}"
        if any(candidate.error for candidate in self.tried.values()):
            return f"{kept}, as no others that could be fitted lower AIC"
        if stand_ins or any(candidate.misses_data for candidate in self.tried.values()):
            return f"{kept}, as others only stand in for the shape of the curve"
        return f"{kept}, as no others lower AIC"

    def _basis(self) -> str:
        alone = self.apart and len(self.lead.data.outcomes) > 1
        return "The choice was made for each outcome alone." if alone else ""

    def _steps(self, published: Candidate, chosen: Candidate, stand_ins: Sequence[str]) -> tuple[Step, ...]:
        first, last = _name(published), _name(chosen)
        tried = {name: x for name, x in self.tried.items() if name == first or name != last} | {last: chosen}
        curves = {_name(x.with_kinds(())) for x in (published, chosen, self._with_knots(published, self.open))}

        def step(name: str, candidate: Candidate) -> Step:
            variants, remark = candidate.parts.values(), ""
            count = sum(variant.n_parameters for variant in variants)
            if candidate.error:
                return Step(name, count, None, None, name == last, f"failed: {candidate.error}", {})
            if name == first:
                remark = "the published model"
            elif candidate.misses_data:
                remark = "its curves miss the data"
            elif _name(candidate.with_kinds(())) not in curves:
                remark = "only tests the residuals"
            elif {*stand_ins} & {*candidate.kinds}:
                remark = "its residuals stand in for the curve"
            deviance, aic = (sum(getattr(variant, x) for variant in variants) for x in ("minus2ll", "aic"))
            estimates = {row: value.estimate for row, (_, value) in _headlines(candidate.parts, with_sds=False).items()}
            return Step(name, count, deviance, aic, name == last, remark, estimates)

        return tuple(step(name, candidate) for name, candidate in tried.items())


def _for_map(spec: Spec, outcomes: Sequence[str]) -> Spec:
    """The model of these outcomes as MAP can fit it, with smoothed knot loadings."""
    return spec.select(outcomes).smoothed()


def _name(candidate: Candidate) -> str:
    """The candidate's short name, from the first known group's parts."""
    first = next(iter(candidate.parts))[0]
    return model_name([variant.specs for (label, _), variant in candidate.parts.items() if label == first])


def _headlines(parts: Mapping[Part, Variant], *, with_sds: bool = True) -> dict[str, tuple[Quantity, Value]]:
    """The headline quantities and their values, by summary row, labelled with any group and class."""
    found = {}
    for (group, _), variant in parts.items():
        for c, own in enumerate(variant.described if with_sds else variant.estimates, 1):
            label, quantities = str(c) if len(variant.specs) > 1 else "", watched(own.record)
            where = "".join(f" in {noun} {x}" for noun, x in (("class", label), ("group", group)) if x)
            for row, value in own.values.items():
                quantity = quantities[row]._replace(words=quantities[row].words + where)
                found[with_label(with_label(row, label), group)] = quantity, value
    return found


def _gaps(linearised: Candidate, exact: Candidate) -> Iterator[_Gap]:
    """The headline quantities on which linearised and exact knots disagree.

    Where the knots lie between waves, linearising has little bias, so only a gap beyond chance counts. Elsewhere an
    estimate must be within `NEAR` SDs of the exact fit's, and a mean knot's interval must be nearly as wide.
    """
    for part, variant in exact.parts.items():
        if linearised.error or linearised.misses_data:
            yield _Gap(np.inf, part[1], "leaves a model that MAP cannot fit")
            continue
        theirs, mild = _headlines({part: linearised.parts[part]}), all(x.suits_linearising for x in variant.described)
        for row, (quantity, right) in _headlines({part: variant}).items():
            rough, about = theirs[row][1], frozenset(factor.outcome for factor in quantity.factors)
            allowed = FAR * max(right.sd, rough.sd) if mild else NEAR * right.sd
            if (size := abs(rough.estimate - right.estimate) / allowed) > 1:
                values = (number(x.estimate, 3 * right.sd) for x in (right, rough))
                yield _Gap(size, part[1], "moves the {} from {} to {}".format(quantity.words, *values), about)
            elif not mild and row.startswith("factor_mean[") and (size := right.sd / (WIDER * rough.sd)) > 1:
                shrunk = f"{1 - rough.sd / right.sd:.0%}"
                yield _Gap(size, part[1], f"makes the interval of the {quantity.words} {shrunk} too narrow", about)


def _options(specs: Sequence[Spec], kinds: Sequence[str]) -> dict[str, list[str]]:
    by_class, residuals = [joined_name(spec.curves) for spec in specs], {"residuals": list(kinds) or [INDEPENDENT]}
    if len(set(by_class)) > 1:
        return {"classes": by_class} | residuals
    return {"curves": by_class[0].split("+")} | ({"classes": [str(len(specs))]} if len(specs) > 1 else {}) | residuals
