"""The assumptions that `Fit.robustness` relaxes, and the headline quantities that it compares."""

from collections.abc import Callable, Collection
from dataclasses import replace
from itertools import combinations, compress
from typing import NamedTuple

from bayes_pblsgm.curves.parameters import Variation
from bayes_pblsgm.data.leaving import DROPOUT, dropout_event, many_leave
from bayes_pblsgm.model.factors import Factor
from bayes_pblsgm.model.mixture import SHARE
from bayes_pblsgm.model.options.links import why_no_spline
from bayes_pblsgm.model.options.regressions import EVENT, make_regressions, response_names
from bayes_pblsgm.model.options.serial import AR1, CHANGING, kinds_of, with_autocorrelation, with_changing_sd
from bayes_pblsgm.model.options.specify import why_no_first_visit
from bayes_pblsgm.model.priors.covariate_groups import reference_words
from bayes_pblsgm.model.spec import MOST_KNOTS, Spec
from bayes_pblsgm.results.checks.visits import count_waves
from bayes_pblsgm.results.group_means import average_rows
from bayes_pblsgm.results.record import Record


class Relaxation(NamedTuple):
    """One assumption, and the model without it.

    Attributes
    ----------
    name
        Follows "with" in a sentence. Saved fits hold it, so it must not change.
    assumption
        What the fitted model assumes, as the subject of a sentence.
    relax
        Gives the model without the assumption, or None if the model does not make it.
    advise
        The model to advise, from the outcomes whose answers moved, if that is not simply the relaxed one.
    signs_of_bias, signs_of_precision
        Topics of the cheaper checks that ask whether the assumption moves an estimate, or narrows its interval too.
    meaning
        For a relaxation that changes what a knot means: what it means in each model. The data cannot say which the
        user wants, so such a relaxation is never advised.
    baseline
        For a relaxation that adds data: the model that has those too, and still makes the assumption.
    """

    name: str
    assumption: Callable[[Spec], str]
    relax: Callable[[Spec], Spec | None]
    advise: Callable[[Spec, Collection[str]], Spec] | None = None
    signs_of_bias: tuple[str, ...] = ()
    signs_of_precision: tuple[str, ...] = ()
    meaning: str = ""
    baseline: Callable[[Spec], Spec | None] | None = None


def _about_knots(spec: Spec) -> str:
    ways = {
        "linearising the knots": spec.linearised,
        "giving everybody the same knot": spec.knots != spec.varying_knots,
    }
    return " or ".join(compress(ways, ways.values()))


def _with_exact_knots(spec: Spec) -> Spec | None:
    curves = tuple(curve.with_knots(Variation.EXACT) for curve in spec.curves)
    return replace(spec, curves=curves) if curves != spec.curves and len(spec.knots) <= MOST_KNOTS else None


def _with_exact_where_moved(spec: Spec, moved: Collection[str]) -> Spec:
    """Make linearised knots exact, but common ones only in the outcomes that `moved`, since their SD may be zero."""
    pairs = zip(spec.data.outcomes, spec.curves, strict=True)
    only = {True: None, False: Variation.LINEARISED}
    return replace(spec, curves=tuple(x.with_knots(Variation.EXACT, only=only[name in moved]) for name, x in pairs))


def _with_gradual_turns(spec: Spec, only: Collection[str] | None = None) -> Spec | None:
    """Make the turns at estimated knots gradual, in the outcomes (all, or `only` these) that have enough waves."""
    curves = list(spec.curves)
    for k, name in enumerate(spec.data.outcomes):
        gradual = curves[k].with_turns(gradual=True)
        if (only is None or name in only) and count_waves(spec, k, gradual.times_needed) == gradual.times_needed:
            curves[k] = gradual
    return None if tuple(curves) == spec.curves else spec.with_curves(curves)


def _with_gradual_where_moved(spec: Spec, moved: Collection[str]) -> Spec:
    """Make turns gradual only in the outcomes that `moved`, since a very wide turn keeps the chains from converging."""
    return _with_gradual_turns(spec, moved) or _with_gradual_turns(spec) or spec


def _with_first_visit(spec: Spec) -> Spec | None:
    """Add a first-visit shift to each outcome that has an estimated knot and a wave to spare."""
    data, shifted = spec.data, list(spec.first_visit)
    for k, (name, curve) in enumerate(zip(data.outcomes, spec.curves, strict=True)):
        spare = count_waves(spec, k, curve.times_needed + 1) > curve.times_needed
        if name not in shifted and spec.knots_of(k) and spare and not why_no_first_visit(data, curve, name):
            shifted.append(name)
    return None if shifted == spec.first_visit else spec.with_first_visit(shifted)


def _with_link(spec: Spec) -> Spec | None:
    """Give a spline to each outcome that has an estimated knot and can take one."""
    links = spec.links
    for k in sorted({knot.k for knot in spec.knots} - {*links.splines}):
        links = links if why_no_spline(spec.data, k) else links.with_spline(spec.data, k)
    return None if links is spec.links else replace(spec, links=links)


def _with_dropout(spec: Spec, regress_on: list[str] | None = None) -> Spec | None:
    """Add leaving as an event, if many people leave. A model that has it already gets these regressors."""
    data, named = spec.data, spec.regressions.named
    if data.event and not (data.event.name == DROPOUT and named[-1] == ()):
        return None
    if spec.clustered or not (data.event or many_leave(dropout_event(data))):
        return None
    data = replace(data, event=data.event or dropout_event(data))
    regressors = dict(zip(response_names(data), (*named[: len(data.distal)], regress_on), strict=True))
    return replace(spec, data=data, regressions=make_regressions(data, regressors))


def with_residuals(spec: Spec, kinds: Collection[str]) -> Spec:
    """The model with exactly these `kinds` of residuals. A kind that it already has keeps its settings."""
    serial = spec.serial
    if AR1 not in kinds:
        serial = replace(serial, gap=0.0, repeats=())
    elif not serial.gap:
        serial = with_autocorrelation(serial, spec.data)
    if CHANGING not in kinds:
        serial = replace(serial, nodes=(), frames=())
    elif not serial.nodes:
        serial = with_changing_sd(serial, spec.data)
    return replace(spec, serial=serial)


def _adding(kind: str) -> Callable[[Spec], Spec | None]:
    return lambda spec: None if kind in (kinds := kinds_of(spec.serial)) else with_residuals(spec, [*kinds, kind])


# Relaxed first, so that the misfit from linearising is not attributed to another assumption.
OF_KNOTS = (
    Relaxation(
        "exact knots",
        _about_knots,
        _with_exact_knots,
        _with_exact_where_moved,
        signs_of_bias=("linearisation",),
        signs_of_precision=("shared visit", "precision"),
    ),
)
OF_RESIDUALS = {
    AR1: Relaxation(
        "autocorrelated residuals", lambda spec: "taking the residuals to be independent over time", _adding(AR1)
    ),
    CHANGING: Relaxation(
        "a changing residual SD", lambda spec: "taking the residual SD to be the same at all times", _adding(CHANGING)
    ),
}
OF_MEANING = (
    Relaxation(
        "gradual turns",
        lambda spec: "taking growth to turn sharply",
        _with_gradual_turns,
        _with_gradual_where_moved,
        meaning="As fitted, a knot is the time at which the pace changes at once. With a gradual turn, it is the "
        "middle of a period over which the pace changes.",
    ),
    Relaxation(
        "a shift at the first visit",
        lambda spec: "taking the first visit to lie on the curve",
        _with_first_visit,
        meaning="As fitted, all change after the first visit is growth. With the shift, a part of it comes from being "
        "measured for the first time, as with a practice effect, and a knot describes the later visits.",
    ),
)
OF_SCALE = Relaxation(
    "a curved scale",
    lambda spec: "taking a point to mean the same all along the scale",
    _with_link,
    meaning="Knots belong to a scale. On the test's own, a knot is a turn in the score as it was recorded. "
    "With a link, it is a turn on a latent scale, which stretches the scores to suit the model.",
)
OF_DROPOUT = Relaxation(
    "dropout as an event",
    lambda spec: "taking people to leave at random",
    _with_dropout,
    baseline=lambda spec: _with_dropout(spec, []),
)
RELAXATIONS = {item.name: item for item in (*OF_KNOTS, *OF_MEANING, *OF_RESIDUALS.values(), OF_DROPOUT, OF_SCALE)}
# This refit follows that of the knots. It changes the data and not the model.
FEWER_PEOPLE = "influential people left out"


class Quantity(NamedTuple):
    """A headline quantity, and the factors that it is about."""

    words: str
    factors: tuple[Factor, ...]
    is_spread: bool = False


def watched(record: Record) -> dict[str, Quantity]:
    """`headline_quantities`, and a latent class's share."""
    share = {SHARE: Quantity("share of this class", tuple(record.spec.means))} if record.in_class else {}
    return headline_quantities(record.spec) | share


def headline_quantities(spec: Spec) -> dict[str, Quantity]:
    """The headline quantities by summary row, including any that a relaxed model adds. Without knots, the means.

    The effects of time-varying covariates count too, since autocorrelation bears on them most.
    """
    data, residual = spec.data, "residual " if spec.has_effects else ""
    rows = {row: Quantity(f"{x.mean_words(data)} over all people", (x,)) for row, x in average_rows(spec).items()}
    for factor in spec.knots or spec.means:
        group = f" for {reference}" if (reference := reference_words(spec, [factor])) else ""
        rows[factor.mean_row] = Quantity(factor.mean_words(data) + group, (factor,))
    for knot in spec.knots:
        article = "the " if knot.turn == knot.outcome else ""
        words = f"{residual}SD of {article}{knot.plural} of {data.label(knot.outcome)}"
        rows[knot.sd_row] = Quantity(words, (knot,), True)
        if knot.label in spec.clustered:
            rows[f"cluster_sd[{knot.label}]"] = Quantity(f"{words} between clusters", (knot,))
    for a, b in combinations(spec.knots, 2):
        single = "the knots of " if a.turn == a.outcome and b.turn == b.outcome else ""
        words = f"{residual}correlation of {single}{a.title(data)} and {b.title(data)}"
        rows[f"factor_corr[{a.label}, {b.label}]"] = Quantity(words, (a, b))
    for knot in spec.knots:
        for term in compress(data.terms, spec.affected[knot.index]):
            words = f"effect of {term} on the {knot.name} of {data.label(knot.outcome)}"
            rows[f"effect[{knot.label}, {term}]"] = Quantity(words, (knot,))
    for name, enters in zip(response_names(data), spec.regressions.enter(spec.knots), strict=True):
        for knot in (x for x in compress(spec.knots, enters) if x.varies):
            row = (
                f"event_effect[{knot.label}]"
                if data.event and name == EVENT
                else f"distal_effect[{name}, {knot.label}]"
            )
            rows[row] = Quantity(
                f"effect of the {knot.name} of {data.label(knot.outcome)} on {'the event' if name == EVENT else name}",
                (knot,),
            )
    return rows | {x.mean_row: Quantity(x.mean_words(data), (x,)) for x in spec.time_effects if x.mean_row not in rows}
