"""Checks that the sampler or the optimiser did its job, and that the data could inform every parameter."""

from collections.abc import Collection, Iterator, Mapping
from itertools import combinations

import numpy as np
import pandas as pd

from bayes_pblsgm.curves.base import Interval
from bayes_pblsgm.data.messages import count, option
from bayes_pblsgm.model.factors import Factor
from bayes_pblsgm.model.priors.distributions import Uniform
from bayes_pblsgm.model.priors.part_priors import with_label
from bayes_pblsgm.model.spec import Spec, simpler_curve
from bayes_pblsgm.results.checks.exact_checks import firmer_priors, mostly_unseen, unweighted
from bayes_pblsgm.results.checks.findings import Diagnosis, Finding
from bayes_pblsgm.results.checks.knot_checks import unfit_for_simpler, varies_clearly
from bayes_pblsgm.results.checks.knot_places import changes_clearly
from bayes_pblsgm.results.checks.visits import count_waves
from bayes_pblsgm.results.record import Record

MAX_R_HAT, MIN_ESS = 1.01, 400
_SATURATED = 0.05  # The share of draws at the tree depth limit that is worth a warning.
_USUAL_STEPS = 7  # Leapfrog steps in a trajectory through a nearly normal posterior.
_NO_CLEAR_KNOT = {"multimodal", "slope change", "knot", "bound", "edge", "waves", "labels"}
# Limits on the profile SD over the normal approximation's. Within them, the latter is within a third of NUTS's SD.
_TOO_WIDE, _TOO_NARROW = 0.78, 1.33
_NO_AUTOCORRELATION = 1e-3
_NO_VARIANCE = 1.0  # In standard errors.
_SINGULAR = 0.02  # The square root of a correlation matrix's smallest eigenvalue.


def check_sampler(record: Record, table: pd.DataFrame, specs: Mapping[str, Spec]) -> Iterator[Finding]:
    """R-hat, ESS, divergences and tree depth. `specs` maps each class's label in `table` (or "") to its model."""
    if record.stopped_early:
        text = (
            "Sampling stopped after a short trial, since the chains move slowly and each step is very costly. "
            "Do not report these estimates. To sample all the same, give draws, such as draws=1000."
        )
        yield Finding("convergence", "warning", text)
        return
    r_hat, ess = table["r_hat"].fillna(np.inf), table[["ess_bulk", "ess_tail"]].fillna(0).min(axis=1)
    divergences, saturated = record.divergences, np.mean(record.statistics.get("reached_max_treedepth", 0))
    run = record.settings
    longer = "Run longer" + (f", such as draws={4 * run.draws} and tune={max(4 * run.tune, 500)}" if run else "")
    deeper = f"max_treedepth={run.max_treedepth + 2}" if run else "a larger limit"
    simplify = _simplification(specs, r_hat)
    problems = {
        f"The chains disagree: R-hat is {r_hat.max():.3f} for {r_hat.idxmax()}, and should be at most {MAX_R_HAT}. "
        f"Do not report these estimates yet. {longer}; if it persists, {simplify}.": r_hat.max() > MAX_R_HAT,
        f"Too few independent draws: the effective sample size (ESS) is {ess.min():.0f} for {ess.idxmin()}, "
        f"and should be at least {MIN_ESS}. {longer}.": ess.min() < MIN_ESS,
        f"{divergences} draws diverged, so part of the posterior may have been missed. Try target_accept=0.95; "
        f"if it persists, use a simpler curve{firmer_priors(specs.values())}.": divergences > 0,
    }
    yield from (Finding("convergence", "warning", text) for text, found in problems.items() if found)
    if saturated > _SATURATED:
        text = (
            f"{saturated:.0%} of draws hit the tree depth limit, so the sampler moved slowly. Some parameter is "
            f"probably weakly identified. Simplify the model, or try {deeper}."
        )
        yield Finding("tree depth", "warning", text)
    if not any(problems.values()):
        within = " within each imputation" if record.copies else ""
        diverged = ", and no draw diverged" if "diverging" in record.statistics else ""
        text = (
            f"The chains converged{within}: R-hat is at most {r_hat.max():.3f}, the effective sample size is at least "
            f"{ess.min():.0f}{diverged}."
        )
        yield Finding("convergence", "ok", text)
    if weights := record.weights:
        text = (
            f"NUTS ran on a surrogate for the likelihood, and the exact one corrected all {weights.proposals:,} of its "
            f"proposals. Their weights kept {weights.efficiency:.0%} of the information."
        )
        yield Finding("surrogate", "ok", text)


def _simplification(specs: Mapping[str, Spec], r_hat: pd.Series) -> str:
    """What to try if longer chains still disagree. A wide turn trades off with its knot and slopes."""
    widths = {
        (label, x): r_hat[with_label(x.width.mean_row, label)] for label in specs for x in specs[label].turns if x.width
    }
    if max(widths.values(), default=0) <= MAX_R_HAT:
        return "simplify the model"
    label, turn = max(widths, key=widths.__getitem__)
    sharp = specs[label].curves[turn.k].with_turns(gradual=False, only=turn.name).name
    where = f"{turn.outcome} in class {label}" if label else turn.outcome
    return f"try the curve {sharp!r} for {where}, since the chains disagree on the width of its turn"


def is_hopeless(trial: Record) -> bool:
    """Whether to give up after a trial run: its trajectories are long, and most knots lie outside people's visits."""
    return bool(np.median(trial.statistics["n_steps"]) > _USUAL_STEPS and mostly_unseen(trial))


def sampling_remedy(record: Record, table: pd.DataFrame, findings: Diagnosis) -> str | None:
    """The likely cure for a doubtful run: "a new grid", "more draws" or "smaller steps". None if there is none."""
    topics = {finding.topic for finding in findings if finding.level == "warning"}
    if "quadrature" in topics:
        return "a new grid"
    if "convergence" not in topics or topics & _NO_CLEAR_KNOT or not table["r_hat"].max() < 1.1:
        return None
    return "smaller steps" if record.divergences else "more draws"


def check_optimiser(record: Record, table: pd.DataFrame, keep: Collection[int] = ()) -> Iterator[Finding]:
    """Convergence, Hessian and boundary checks of MAP or ML. Outcomes in `keep` are never advised a simpler curve."""
    assert record.estimate
    keep = {*keep, *unfit_for_simpler(record, table)}
    remedy = f"Try {'' if keep else 'a simpler curve, or '}NUTS{unweighted(record.spec)}."
    boundary = list(_check_boundary(record, table, keep)) if record.method == "ml" else []
    boundary += _check_autocorrelation(table) if record.method == "ml" else []
    yield from boundary
    if record.method == "ml":
        yield from _unused_priors(record)
    if not record.estimate.converged:
        text = f"The optimiser was still improving when it stopped. {remedy}"
        yield Finding("convergence", "warning", text)
    elif not record.estimate.curved and not boundary:
        text = (
            "The Hessian is not negative definite at this estimate, so the standard errors are unreliable. "
            f"Some parameter is weakly identified. {remedy}"
        )
        yield Finding("curvature", "warning", text)
    else:
        yield Finding("convergence", "ok", "The optimiser converged.")


def check_intervals(record: Record, table: pd.DataFrame) -> Iterator[Finding]:
    """Whether the normal approximation of a MAP or ML fit agrees with profiles of the exact density."""
    if not (ratios := record.estimate and record.estimate.sd_ratios):
        return
    density = "likelihood" if record.method == "ml" else "posterior"
    poor = [row for row, ratio in ratios.items() if not _TOO_WIDE < ratio < _TOO_NARROW]
    if not poor:
        yield Finding("intervals", "ok", f"The headline intervals agree with profiles of the {density}.")
        return
    worst = max(poor, key=lambda row: np.nan_to_num(abs(np.log(ratios[row])), nan=np.inf))
    fact = f"they could not be checked against the {density}"
    if np.isfinite(ratio := ratios[worst]):
        others = f", and disagrees for {count(len(poor) - 1, 'more estimate')}" if len(poor) > 1 else ""
        fact = f"the {density} is far from normal. Profiling it gives {worst} an SD {ratio:.2g} times the one shown"
        fact += others
    text = (
        f"These intervals cannot be trusted: {fact}. Only NUTS gives sound ones here: use sample() (--method nuts)"
        f"{unweighted(record.spec)}. If its chains do not converge either, the data say too little for this model."
    )
    yield Finding("intervals", "warning", text)


def _check_autocorrelation(table: pd.DataFrame) -> list[Finding]:
    estimates = table["estimate"]
    rows = [row for row in table.index if row.startswith("residual_autocorr[") and estimates[row] < _NO_AUTOCORRELATION]
    text = (
        f"The estimate of {' and '.join(rows)} is zero, which is its boundary, so its standard error means nothing. "
        "Those residuals show no autocorrelation. MAP and NUTS give an interval for it."
    )
    return [Finding("autocorrelation", "note", text)] if rows else []


def _unused_priors(record: Record) -> Iterator[Finding]:
    priors, bounded = record.priors, record.kept_bounds
    honoured = {name for name in bounded if isinstance(priors[name], Uniform)}
    unused = [name for name in priors if name in priors.chosen - honoured]
    unused += record.additions.names if record.additions else ()
    if bounded or unused:
        kept = f"keeps to your bounds on {', '.join(bounded)}, and uses no other prior" if bounded else "uses no prior"
        advice = f" For {', '.join(unused)} to count in full, use MAP or NUTS." if unused else ""
        yield Finding("prior", "note", f"Maximum likelihood {kept}.{advice}")


def _check_boundary(record: Record, table: pd.DataFrame, keep: set[int]) -> Iterator[Finding]:
    """Warn if ML's Ψ is singular. Outcomes in `keep` are never advised a simpler curve."""
    assert record.estimate
    spec, chol, n_factors = record.spec, record.estimate.point.chol, len(record.spec.factors)
    # A factor with almost no variance counts as a row of zeros.
    unit = chol / np.linalg.norm(chol, axis=1, keepdims=True).clip(0.05 * np.abs(chol[-1, -1]).clip(1e-12))
    directions, sizes, _ = np.linalg.svd(unit[:n_factors, :n_factors])
    if n_factors and sizes[-1] < _SINGULAR:
        blame = np.zeros(len(spec.curves))
        np.add.at(blame, [factor.k for factor in spec.rows], directions[:, -1] ** 2)
        with_spread = {knot.k for knot in spec.varying_knots}
        k = max(range(len(blame)), key=lambda k: (k in with_spread, bool(spec.curves[k].simpler), blame[k]))
        # A curve without a knot is no cure where the slope clearly changes.
        may_help = not any(changes_clearly(spec, table, knot) for knot in spec.knots_of(k))
        if k in with_spread:  # Nor is a common knot where people's own clearly differ.
            may_help = not all(varies_clearly(record, table, knot) for knot in spec.varying_knots if knot.k == k)
        simpler = spec.curves[k].simpler if may_help and k not in keep else None
        advice = f"Try {simpler!r} for {spec.data.outcomes[k]}, or MAP or NUTS" if simpler else "Try MAP or NUTS"
        if alike := _without_variance(spec, table):
            advice = (
                f"Try {option('common', [*spec.common, alike.label])}, since that variance may be zero, or MAP or NUTS"
            )
        text = (
            "The estimate is on the boundary: the growth factors' covariance matrix is singular, with a variance "
            "of zero or factors that determine each other. Wald intervals and p-values of variances and "
            f"correlations are unreliable there. {advice}, whose priors avoid the boundary."
        )
        yield Finding("boundary", "warning", text)


def _without_variance(spec: Spec, table: pd.DataFrame) -> Factor | None:
    """The growth factor whose variance is fewest standard errors from zero, if that is under `_NO_VARIANCE`."""
    variances = {x: table.loc[f"factor_cov[{x.label}, {x.label}]"] for x in spec.factors if not x.parameter.is_shape}
    sizes = {
        x: row["estimate"] / row["sd"] for x, row in variances.items() if row["estimate"] < _NO_VARIANCE * row["sd"]
    }
    return min(sizes, key=sizes.__getitem__) if sizes and len(spec.factors) > 1 else None


def check_design(record: Record, table: pd.DataFrame) -> Iterator[Finding]:
    data = record.spec.data
    yield from (Finding("data", "warning", text) for text in data.warnings)
    for a, b in combinations(range(len(data.outcomes)), 2):
        pair = f"{data.outcomes[a]} and {data.outcomes[b]}"
        first, second = data.observed[:, :, a], data.observed[:, :, b]
        if not (first.any(axis=1) & second.any(axis=1)).any():
            text = f"Nobody has both {pair}, so the data say nothing about their correlations. Fit each alone."
            yield Finding("data", "warning", text)
        elif not (first & second).any():
            text = f"{pair} never share an occasion, so the data say nothing about their residual correlation."
            yield Finding("data", "warning", text)
    for k in range(len(data.outcomes)):
        yield from _check_curve(record.spec, table, k)


def _check_curve(spec: Spec, table: pd.DataFrame, k: int) -> Iterator[Finding]:
    outcome, curve = spec.data.outcomes[k], spec.curves[k]
    if (clusters := count_waves(spec, k)) < curve.times_needed:
        simpler = simpler_curve(curve, clusters)
        text = (
            f"The visits of {outcome} cluster at only {clusters} times, and {curve.name!r} needs {curve.times_needed}, "
            f"so it is weakly identified. {f'Try the curve {simpler!r}' if simpler else 'Add occasions'}."
        )
        yield Finding("waves", "warning", text)
    means = {x.name: Interval(*(table.at[x.mean_row, end] for end in Interval._fields)) for x in spec.means_of(k)}
    for topic, text in curve.doubts(outcome, means, spec.scaling.time_centre[k]):
        yield Finding(topic, "warning", text)
