"""Checks on what the data say about the knots."""

from collections.abc import Collection, Iterator

import numpy as np
import pandas as pd
from scipy.special import ndtr

from bayes_pblsgm.curves import find_curve
from bayes_pblsgm.curves.parameters import Variation
from bayes_pblsgm.data.messages import listing
from bayes_pblsgm.inference.result import PLAUSIBLE, Rival
from bayes_pblsgm.model.factors import Factor
from bayes_pblsgm.model.spec import Spec
from bayes_pblsgm.results.checks.findings import Finding
from bayes_pblsgm.results.checks.knot_places import changes_clearly, doubt_place
from bayes_pblsgm.results.checks.turn_checks import check_turns
from bayes_pblsgm.results.checks.visits import SharedVisit, count_waves, shared_visit
from bayes_pblsgm.results.record import Record

# A knot SD is clear of zero if its lower limit is above this share of its estimate. A Laplace interval approaches zero
# only slowly, so MAP needs a higher share.
SPREAD_FLOOR = {"nuts": 0.3, "draws": 0.3, "map": 0.5, "ml": 0.0}
MISPLACED_VISITS = 0.25  # Per person. Here the linearised knot SD is a tenth too small: see reports/default_model.md.
_MANY_MISPLACED = 0.35  # Here it is about a sixth too small.


def check_knots(record: Record, table: pd.DataFrame, keep: Collection[int] = ()) -> Iterator[Finding]:
    """All checks on knots. `table` is the summary `at_average`. Outcomes in `keep` are never advised a common knot."""
    for rival in record.rivals[:2]:
        yield _describe_rival(record, table, rival)
    for knot in record.spec.knots:
        yield from _check_knot(record, table, knot, keep)
    yield from check_turns(record, table)


def _describe_rival(record: Record, table: pd.DataFrame, rival: Rival) -> Finding:
    knots = dict(zip((knot.turn for knot in record.spec.knots), rival.knots, strict=True)) | (rival.groups or {})
    where = listing([f"{name} at {value:.4g}" for name, value in knots.items()], len(rival.knots) + 4)
    near = rival.deficit < PLAUSIBLE
    verdict = "fits about as well" if near else "fits worse, but might not in another sample"
    if record.sampled:
        advice = "Chains do not weigh separate solutions, so report both."
    else:
        advice = "These intervals ignore it, and cannot be trusted alone." if near else "Report both."
    text = (
        f"The knots are multimodal or weakly identified. A second solution ({where}) {verdict}: its log density is "
        f"{abs(rival.deficit):.1f} lower. {advice} {_other_counts(record, table, rival)}"
    )
    return Finding("multimodal", "warning", text)


def _other_counts(record: Record, table: pd.DataFrame, rival: Rival) -> str:
    """Advise one more knot where the rival mode differs most, and one fewer unless the slope clearly changes there."""
    spec, pairs = record.spec, zip(record.spec.knots, rival.knots, strict=True)
    knot, _ = max(pairs, key=lambda pair: abs(pair[1] - table.at[pair[0].mean_row, "estimate"]) / pair[0].unit)
    curve, where = spec.curves[knot.k], f" for {knot.outcome}" if len(spec.curves) > 1 else ""
    more, fewer = curve.with_further_turn(knot.name), curve.without_turn(knot.name)
    clear = changes_clearly(spec, table, knot)
    if not more or count_waves(spec, knot.k, needed := find_curve(more).times_needed) < needed:
        simpler = "" if clear else f", or less often: try the curve {fewer!r}{where}"
        return f"Growth may bend more often than these visits can show{simpler}."
    once_more, once_less = ("twice", "not at all") if len(curve.turns) == 1 else ("once more", "once less")
    if clear:
        return f"Growth may bend {once_more}: try the curve {more!r}{where}."
    return f"Growth may bend {once_more}, or {once_less}: try the curves {more!r} and {fewer!r}{where}."


def unfit_for_simpler(record: Record, table: pd.DataFrame) -> set[int]:
    """The outcomes whose knots need to be exact, so that no other check may advise a simpler curve for them."""
    return {
        knot.k
        for knot in record.spec.knots
        if _shared_visit(record, table, knot)
        or any(x.topic == "linearisation" and x.level != "ok" for x in _check_knot(record, table, knot))
    }


def _check_knot(record: Record, table: pd.DataFrame, knot: Factor, keep: Collection[int] = ()) -> Iterator[Finding]:
    spec = record.spec
    if degenerate := _degenerate(spec, table, knot):
        yield degenerate
        if not _jumps(spec, table, knot):
            yield from (doubt for doubt in doubt_place(record, table, knot) if doubt.topic == "slope change")
        return
    doubts = list(doubt_place(record, table, knot))
    doubts += _doubt_spread(record, table, knot, keep) if knot.varies else ()
    if knot not in spec.exact and (visit := _shared_visit(record, table, knot)):
        yield _doubt_visit(record, knot, visit)
        yield from doubts
        return
    yield from doubts
    if not doubts:
        text = (
            f"The {knot.words} is well identified: the slope clearly changes, "
            "away from the bounds and the edges of the data."
        )
        yield Finding("knot", "ok", text)
    if (
        knot in spec.linearised
        and not _is_blurred(spec, table, knot)
        and not {x.topic for x in doubts} & {"slope change", "knot variance"}
    ):
        yield _linearisation(record, table, knot)


def _is_blurred(spec: Spec, table: pd.DataFrame, knot: Factor) -> bool:
    """Whether the turn is so gradual that nearly all people's knots lie within it, where linearising is accurate."""
    width = spec.turn_at(knot).width
    return bool(width and table.at[width.mean_row, "estimate"] > 2 * table.at[knot.sd_row, "estimate"])


def _varying(spec: Spec, knot: Factor, variation: Variation) -> str:
    """The name of this outcome's curve, with this knot given that `variation`."""
    return spec.curves[knot.k].with_knots(variation, only=knot.name).name


def _fit_exact(record: Record, knot: Factor) -> str:
    spec = record.spec
    where = f" for {knot.outcome}" if len(spec.curves) > 1 else ""
    exact = spec.curves[knot.k].with_knots(Variation.EXACT, only=knot.parameter.variation)
    return f"Fit the curve {exact.name!r}{where}."


def _degenerate(spec: Spec, table: pd.DataFrame, knot: Factor) -> Finding | None:
    """Warn if a linearised knot's SD exceeds the study's length, which makes the other knot checks meaningless.

    The likelihood has only the product of that SD and the change of slope, so one can grow as the other vanishes.
    """
    length = np.ptp(spec.observed_times(knot.k)) * knot.unit
    if knot not in spec.linearised or not (sd := table.at[knot.sd_row, "estimate"]) > length:
        return None
    text = (
        f"The {knot.words} is degenerate and weakly identified: its SD, {sd:.3g}, exceeds the length of the study, "
        f"{length:.3g}. The model is fitting a jump that differs between people, so the knot and the change of "
        f"slope mean nothing. Fit the curve {_varying(spec, knot, Variation.EXACT)!r} or "
        f"{_varying(spec, knot, Variation.COMMON)!r} for {knot.outcome}, whose knots cannot jump. Either shows "
        "whether there is a knot."
    )
    return Finding("degenerate", "warning", text)


def _jumps(spec: Spec, table: pd.DataFrame, knot: Factor) -> bool:
    """Whether people's jumps at a degenerate knot exceed the noise, so that a straight line would fit far worse."""
    estimates, times = table["estimate"], spec.observed_times(knot.k)
    before = (times < knot.standardised(estimates[knot.mean_row])).sum()
    if min(before, len(times) - before) < spec.data.n_people / 2:  # Most people never make that jump.
        return False
    jump = estimates[knot.sd_row] * estimates[f"slope_change[{knot.turn}]"]
    return bool(jump**2 > estimates[f"residual_cov[{knot.outcome}, {knot.outcome}]"])


def varies_clearly(record: Record, table: pd.DataFrame, knot: Factor) -> bool:
    """Whether the SD of people's own knots is clear of zero."""
    spread, variance = table.loc[knot.sd_row], table.loc[f"factor_cov[{knot.label}, {knot.label}]"]
    return bool(variance["lower"] > 0 and spread["lower"] > SPREAD_FLOOR[record.method] * spread["estimate"])


def _doubt_spread(record: Record, table: pd.DataFrame, knot: Factor, keep: Collection[int]) -> Iterator[Finding]:
    spec, mean, spread = record.spec, table.loc[knot.mean_row], table.loc[knot.sd_row]
    if not varies_clearly(record, table, knot):
        if knot.k not in keep and not _shared_visit(record, table, knot):
            remark = f" The curve {_varying(spec, knot, Variation.COMMON)!r} gives everybody the same knot."
        elif knot in spec.exact:
            remark = " Keep this curve all the same, since a shared visit this near can misplace a common knot."
        else:
            remark = f" The shared visit can hide differences, so check with {_varying(spec, knot, Variation.EXACT)!r}."
        # From the variance, since ML has no interval for an SD that it puts at zero.
        limit = np.sqrt(table.at[f"factor_cov[{knot.label}, {knot.label}]", "upper"])
        bound = f", and is below {limit:.2g} (the upper limit of its 95% interval)" if limit > 0 else ""
        text = (
            f"People may not differ in the {knot.words}: the SD of their knots may be zero{bound}. "
            f"Its correlations then mean little.{remark}"
        )
        yield Finding("knot variance", "note", text)
    # The standard error that the mean would have if everybody's knot were known.
    least = spread["estimate"] / np.sqrt(spec.data.n_people)
    if knot in spec.linearised and mean["sd"] < 0.7 * least:
        text = (
            f"The mean {knot.words} looks more precise (SD {mean['sd']:.2g}) than this many people allow "
            f"({least:.2g}). That is an artefact of linearising where many visits share a time near the knot, "
            f"and the knot may be misplaced too. {_fit_exact(record, knot)}"
        )
        yield Finding("precision", "warning", text)


def _shared_visit(record: Record, table: pd.DataFrame, knot: Factor) -> SharedVisit | None:
    """The shared visit near this knot, if any. Only a clear, sharp knot with enough waves to be exact is checked."""
    spec = record.spec
    if spec.turn_at(knot).width or not changes_clearly(spec, table, knot) or _degenerate(spec, table, knot):
        return None
    if count_waves(spec, knot.k) < spec.curves[knot.k].times_needed:
        return None
    coefficients = record.estimate.point.coefficients if record.estimate else record.draws.coefficients.mean((0, 1))
    return shared_visit(spec, coefficients[knot.index], knot, table.at[knot.mean_row, "sd"])


def _doubt_visit(record: Record, knot: Factor, visit: SharedVisit) -> Finding:
    spec = record.spec
    where = "close to the knot that their covariates predict, such as " if spec.affected[knot.index].any() else ""
    spread = ", and the knots' SD is unreliable" if knot.varies else ""
    text = (
        f"Many people share a visit near the {knot.words}: {visit.share:.0%} have one {where}at about "
        f"{visit.time:.4g}. If knots differ between people, such a visit biases the knot of "
        f"{spec.curves[knot.k].name!r}, so its interval can miss the true mean knot{spread}. "
        f"{_fit_exact(record, knot)}"
    )
    return Finding("shared visit", "warning", text)


def misplaced_visits(spec: Spec, k: int, knot: float, sd: float) -> float:
    """How many of a person's visits are expected between their own knot and the mean knot.

    Linearising puts exactly those on the wrong line.
    """
    times = spec.data.times[:, :, k]
    distance = np.abs(times[~np.isnan(times)] - knot)
    return float(ndtr(-distance / max(sd, 1e-300)).sum() / spec.data.observed[:, :, k].any(axis=1).sum())


def _linearisation(record: Record, table: pd.DataFrame, knot: Factor) -> Finding:
    spec, name, centre = record.spec, knot.turn, table.at[knot.mean_row, "estimate"]
    least, visits, most = (
        misplaced_visits(spec, knot.k, centre, table.at[knot.sd_row, end]) for end in ("lower", "estimate", "upper")
    )
    # The upper limit, so that an SD that came out low by chance gives no false comfort.
    if most < MISPLACED_VISITS:
        return Finding(
            "linearisation", "ok", f"Few visits fall among people's knots of {name}, so linearising loses little."
        )
    # And the lower one, so that an SD that came out high by chance gives no false alarm.
    if not record.sampled and least >= MISPLACED_VISITS and visits >= _MANY_MISPLACED:
        text = (
            f"The SD of the knots of {name}, {table.at[knot.sd_row, 'estimate']:.3g}, is probably too small. The knots "
            f"vary widely relative to the spacing of visits: on average {visits:.2f} visits fall between a person's "
            f"knot and the mean knot. {spec.curves[knot.k].name!r} then underestimates the SD, by as much as half, and "
            f"can misplace the mean knot. {_fit_exact(record, knot)}"
        )
        return Finding("linearisation", "warning", text)
    text = (
        f"The knots of {name} may vary widely relative to the spacing of visits: on average up to {most:.2f} visits "
        f"fall between a person's knot and the mean knot. {spec.curves[knot.k].name!r} then underestimates the "
        f"knot's SD, and can misplace its mean. {_fit_exact(record, knot)}"
    )
    return Finding("linearisation", "note", text)
