"""Checks that only several knots or gradual turns need: crowded, crossing or overlapping turns, and widths."""

from collections.abc import Iterator

import numpy as np
import pandas as pd
from scipy.special import ndtr

from bayes_pblsgm.model.factors import Phase, TurningPoint, indices
from bayes_pblsgm.model.priors.covariate_groups import Group, grouping_covariates, groups_by
from bayes_pblsgm.model.priors.region import least_gap
from bayes_pblsgm.results.checks.findings import Finding
from bayes_pblsgm.results.record import Record

_OFTEN_CROSSED = 0.1
_NEAR, _PRESSED = 0.01, 0.05  # As in knot_places: a share of the range, and a share of the draws.


def check_turns(record: Record, table: pd.DataFrame) -> Iterator[Finding]:
    for phase in record.spec.phases:
        yield from _check_phase(record, table, phase)
    for turn in record.spec.turns:
        yield from _check_width(record, table, turn)


def crossed_share(record: Record, table: pd.DataFrame, phase: Phase) -> float:
    """The share of people whose two knots come in reverse order. `table` is the summary `at_average`."""
    data, estimates = record.spec.data, table["estimate"]
    effects = [
        sum(sign * estimates.get(f"effect[{knot.label}, {term}]", 0) for knot, sign in phase.signs.items())
        for term in data.terms
    ]
    durations = estimates[f"duration[{phase.label}]"] + (data.design - record.spec.average_terms) @ effects
    crossed = ndtr(-durations / max(estimates.get(f"duration_sd[{phase.label}]", 0), 1e-300))
    return float(np.average(crossed, weights=data.weights))


def _check_phase(record: Record, table: pd.DataFrame, phase: Phase) -> Iterator[Finding]:
    spec, k, knot = record.spec, phase.start.k, list(phase.signs)[-1]
    both = f"{phase.start.name} and {phase.end.name} of {knot.outcome}"
    fewer, least = spec.curves[k].without_turn(knot.name), least_gap(spec, k) * knot.unit
    margin = _NEAR * np.ptp(spec.observed_times(k)) * knot.unit
    knots = record.draws.flatten().coefficients[:, indices(list(phase.signs))]
    gaps = np.tensordot(list(phase.signs.values()), knots, (0, 1)) * knot.unit
    offset = phase.offset + knot.offset * sum(phase.signs.values())
    for group in (Group.everybody(spec), *groups_by(spec, grouping_covariates(spec, list(phase.signs)))):
        if pressed := (gaps @ np.append(1, group.row) + offset < least + margin).mean() > 3 * _PRESSED:
            break
    if pressed:
        both += f" for {group.words}" if group.words else ""
        text = (
            f"The means of {both} are weakly identified: they press against the smallest gap allowed, {least:.3g}, so "
            f"the piece between them is poorly estimated. Try the curve {fewer!r}, or a gradual turn."
        )
        yield Finding("bound", "warning", text)
    elif (share := crossed_share(record, table, phase)) > _OFTEN_CROSSED:
        text = (
            f"For about {share:.0%} of people, {both} cross. Each knot keeps its own change of slope, so those people "
            f"make the two changes in the other order, and never follow piece {phase.number}. Its slope and "
            f"duration describe only the others. Say so when you report them, or try the curve {fewer!r}."
        )
        yield Finding("crossing", "warning", text)
    turning = sum(table.at[turn.width.mean_row, "estimate"] for turn in (phase.start, phase.end) if turn.width)
    if turning > (duration := table.at[f"duration[{phase.label}]", "estimate"]):
        text = (
            f"The turns at {both} overlap: they are {duration:.3g} apart, and their half widths sum to {turning:.3g}. "
            f"So the curve never has the slope of piece {phase.number}. Read the pace of growth there from predictions."
        )
        yield Finding("overlap", "note", text)


def _check_width(record: Record, table: pd.DataFrame, turn: TurningPoint) -> Iterator[Finding]:
    if not (width := turn.width):
        return
    spec, row = record.spec, table.loc[width.mean_row]
    lower, upper = width.unit * record.priors.standard.region.bounds[:, spec.bounded.index(width)]
    name = f"The turn of {turn.outcome} at {turn.words}"
    if row["upper"] > upper - _PRESSED * (upper - lower) and row["lower"] > 2 * lower:
        text = (
            f"{name} is weakly identified: its half width, {row['estimate']:.3g}, may reach its bound at {upper:.3g}, "
            "and then no straight piece is seen. Try the curve 'quadratic', or widen any prior that you gave it."
        )
        yield Finding("width", "warning", text)
    elif row["lower"] < lower + _PRESSED * (upper - lower) / 2:
        sharp = spec.curves[turn.k].with_turns(gradual=False, only=turn.name).name
        text = (
            f"{name} may be sharp: its half width may be at its lower bound, {lower:.2g}. Compare the curve {sharp!r}."
        )
        yield Finding("width", "note", text)
