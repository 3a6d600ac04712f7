"""The assumptions that `Fit.robustness` relaxes, and the quantities that it watches."""

from collections.abc import Callable, Collection
from dataclasses import replace
from itertools import combinations, compress
from typing import NamedTuple

from bayes_pblsgm.curves.parameters import Variation
from bayes_pblsgm.model.factors import Factor
from bayes_pblsgm.model.serial import AR1, CHANGING, kinds_of, with_autocorrelation, with_changing_sd
from bayes_pblsgm.model.spec import Spec


class Relaxation(NamedTuple):
    """One assumption, and the model without it.

    Attributes
    ----------
    name
        Follows "with" in a sentence. Saved fits hold it, so it must not change.
    assumption
        What the fitted model does instead, as the subject of a sentence.
    relax
        The model without the assumption, or None if it does not make it.
    options
        What to give `GrowthModel`, from the fitted model and the outcomes whose answers moved.
    signs_of_bias, signs_of_precision
        Topics of the cheaper checks that ask whether the assumption moves an estimate, or narrows its interval too.
    """

    name: str
    assumption: Callable[[Spec], str]
    relax: Callable[[Spec], Spec | None]
    options: Callable[[Spec, Collection[str]], dict[str, list[str]]]
    signs_of_bias: tuple[str, ...] = ()
    signs_of_precision: tuple[str, ...] = ()


def _about_knots(spec: Spec) -> str:
    ways = {
        "linearising the knots": spec.linearised,
        "giving everybody the same knot": spec.knots != spec.varying_knots,
    }
    return " or ".join(compress(ways, ways.values()))


def _with_exact_knots(spec: Spec) -> Spec | None:
    curves = tuple(curve.with_knots(Variation.EXACT) for curve in spec.curves)
    return replace(spec, curves=curves) if curves != spec.curves else None


def _exact_curves(spec: Spec, moved: Collection[str]) -> dict[str, list[str]]:
    """A common knot stays so unless its own answers moved, since it would have a spread that may be zero."""
    pairs = zip(spec.data.outcomes, spec.curves, strict=True)
    only = {True: None, False: Variation.LINEARISED}
    names = [curve.with_knots(Variation.EXACT, only=only[outcome in moved]).name for outcome, curve in pairs]
    return {"curves": names[:1] if len(set(names)) == 1 else names}


def _with_autocorrelation(spec: Spec) -> Spec | None:
    return None if spec.serial.gap else replace(spec, serial=with_autocorrelation(spec.serial, spec.data))


def _with_changing_sd(spec: Spec) -> Spec | None:
    return None if spec.serial.nodes else replace(spec, serial=with_changing_sd(spec.serial, spec.data))


# The knots go first, so that linearising is not blamed on the residuals.
OF_KNOTS = (
    Relaxation(
        "exact knots",
        _about_knots,
        _with_exact_knots,
        _exact_curves,
        signs_of_bias=("linearisation",),
        signs_of_precision=("shared visit", "precision"),
    ),
)
OF_RESIDUALS = (
    Relaxation(
        "autocorrelated residuals",
        lambda spec: "taking the residuals to be independent over time",
        _with_autocorrelation,
        lambda spec, moved: {"residuals": [*kinds_of(spec.serial), AR1]},
    ),
    Relaxation(
        "a changing residual SD",
        lambda spec: "taking the residual SD to be the same at all times",
        _with_changing_sd,
        lambda spec, moved: {"residuals": [*kinds_of(spec.serial), CHANGING]},
    ),
)
RELAXATIONS = {item.name: item for item in (*OF_KNOTS, *OF_RESIDUALS)}
# The refit between those two stages, which changes the data and not the model.
FEWER_PEOPLE = "influential people left out"


class Quantity(NamedTuple):
    """A headline quantity, and the factors that it is about."""

    words: str
    factors: tuple[Factor, ...]
    is_spread: bool = False


def headline_quantities(spec: Spec) -> dict[str, Quantity]:
    """By their rows of a summary, with those that a relaxed model may add. Without knots, the means."""
    data, residual = spec.data, "residual " * bool(spec.data.covariates)
    rows = {x.mean_row: Quantity(f"mean {x.name} of {data.label(x.outcome)}", (x,)) for x in spec.knots or spec.means}
    for knot in spec.knots:
        rows[knot.sd_row] = Quantity(f"{residual}SD of the {knot.name}s of {data.label(knot.outcome)}", (knot,), True)
    for a, b in combinations(spec.knots, 2):
        words = f"{residual}correlation of the knots of {data.label(a.turn)} and {data.label(b.turn)}"
        rows[f"factor_corr[{a.label}, {b.label}]"] = Quantity(words, (a, b))
    for knot in spec.knots:
        for term in compress(data.terms, spec.affected[knot.index]):
            words = f"effect of {term} on the {knot.name} of {data.label(knot.outcome)}"
            rows[f"effect[{knot.label}, {term}]"] = Quantity(words, (knot,))
    return rows
