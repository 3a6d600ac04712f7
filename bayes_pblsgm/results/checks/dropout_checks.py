"""Whether people leave once they have passed their own knot. docs/reference/checks.md gives the rules.

Each visit is a trial of whether it is the person's last. A log-normal event has little power to see a chance of leaving
that jumps at the knot, so this looks for the jump itself, with people's knots drawn given their visits.
"""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.optimize import minimize
from scipy.special import expit, log_expit, logsumexp, ndtr

from bayes_pblsgm.data.leaving import DROPOUT, dropout_event, many_leave, visit_times
from bayes_pblsgm.data.messages import option
from bayes_pblsgm.data.panel import GrowthData
from bayes_pblsgm.model.factors import Factor
from bayes_pblsgm.model.spec import evenly_spaced
from bayes_pblsgm.results.checks.findings import Finding
from bayes_pblsgm.results.individuals import draw_people, own_factors
from bayes_pblsgm.results.record import Record

TOPIC = "dropout"
_DRAWS, _MOST_PEOPLE, _MOST_TRIALS, _MOST_VISITS = 100, 1000, 5000, 12
_CLEAR_GAIN, _FAR, _LEVEL = 10.0, 1.96, 0.025


class Trials(NamedTuple):
    """(person, visit): its time, whether they could leave after it, whether they did, and when the next was due."""

    times: np.ndarray
    at_risk: np.ndarray
    left: np.ndarray
    due: np.ndarray


class Jump(NamedTuple):
    """The chances of leaving before and after a person's knot, and what they do to its mean, in SDs of the knots.

    `gain` is the fall in −2 log L from that of a constant chance.
    """

    before: float
    after: float
    shift: float
    gain: float


def check_dropout(record: Record, summary: pd.DataFrame) -> Iterator[Finding]:
    data, knots = record.spec.data, record.spec.varying_knots
    if record.in_class or data.event or not knots or not many_leave(dropout_event(data)):
        return
    people = evenly_spaced(data.n_people, min(_MOST_PEOPLE, _MOST_TRIALS // data.times.shape[1]))
    trials, data = Trials(*(x[people] for x in _trials(data))), data.take(people)
    own, scores = _own_knots(record, data)
    for i, knot in enumerate(knots):
        jump, mean = _jump(trials, own[..., i], scores[..., i]), summary.loc[knot.mean_row]
        shift = jump.shift * summary.at[knot.sd_row, "estimate"]
        if jump.gain > _CLEAR_GAIN and jump.after > jump.before and -shift > _FAR * mean["sd"]:
            shown = ndtr(-_score_test(record, data, trials, i)) < _LEVEL
            yield _finding(data, knot, jump, mean["estimate"], shift, shown=shown)


def _finding(data: GrowthData, knot: Factor, jump: Jump, mean: float, shift: float, *, shown: bool) -> Finding:
    words = f"{knot.name} of {data.label(knot.outcome)}"
    claim = (
        f"Dropout goes with people's own {words}: the chance"
        if shown
        else f"Dropout quickens around the {words}. The visits cannot tell whether it follows each person's own knot, "
        "or only the time. If it follows their knot, the chance"
    )
    text = (
        f"{claim} of leaving at a visit rises from {jump.before:.0%} before it to {jump.after:.0%} after it. That "
        f"hides early knots, and their mean would be about {mean + shift:.3g}, not {mean:.3g}. Report both values."
    )
    if not data.clusters:
        text += f" A fit with {option('event', DROPOUT)} removes only part of such a bias."
    return Finding(TOPIC, "warning" if shown else "note", text)


def _trials(data: GrowthData) -> Trials:
    times, leaves = visit_times(data), dropout_event(data).happened
    gaps = pd.DataFrame(np.diff(times, append=np.nan))
    usual, stays = gaps.median().ffill().to_numpy(), gaps.notna().to_numpy()
    left = np.isfinite(times) & ~stays & leaves[:, None]
    # The usual gap stands for everybody's own, which only those who stay have.
    return Trials(times, stays | left, left, times + usual)


def _own_knots(record: Record, data: GrowthData) -> tuple[np.ndarray, np.ndarray]:
    """(draw, person, knot) knots given these visits, and their standard scores in the population."""
    spec, draws = record.spec, record.draws.thin(_DRAWS)
    batches, rows = list(draw_people(spec, draws, data, 0)), [knot.row for knot in spec.varying_knots]
    own = np.concatenate([own_factors(spec, x)[..., [knot.index for knot in spec.varying_knots]] for x in batches], 1)
    sd = np.linalg.norm(draws.chol[:, None, rows], axis=-1).clip(1e-9)
    return own, np.concatenate([x.deviations[..., rows] for x in batches], axis=1) / sd


def _jump(trials: Trials, knots: np.ndarray, scores: np.ndarray) -> Jump:
    """By maximum likelihood, where weights on the (draw, person) `knots` move their mean."""
    passed, ends = knots[..., None] < trials.due, (trials.left, trials.at_risk & ~trials.left)
    counts = np.stack([(side & end).sum(axis=-1) for side in (~passed, passed) for end in ends], -1).astype(float)

    def deviance(x: np.ndarray) -> float:
        logs = counts @ log_expit([x[0], -x[0], x[1], -x[1]]) + x[2] * scores - x[2] ** 2 / 2
        return -2 * logsumexp(logs, axis=0).sum()

    constant = np.log(ends[0].sum() / ends[1].sum()) * np.array([1, 1, 0])
    found = minimize(deviance, constant, method="L-BFGS-B", bounds=[(-9, 9), (-9, 9), (-1.5, 1.5)])
    return Jump(expit(found.x[0]), expit(found.x[1]), found.x[2], deviance(constant) - found.fun)


def _score_test(record: Record, data: GrowthData, trials: Trials, knot: int) -> float:
    """The z of leaving on the chance that the knot is passed, given the visits until then. Time may have any effect."""
    (person, visit), due, left = np.nonzero(trials.at_risk), trials.due[trials.at_risk], trials.left[trials.at_risk]
    copies = data.take(person)
    later = copies.times > trials.times[person, visit][:, None, None]
    copies = replace(copies, times=np.where(later, np.nan, copies.times), values=np.where(later, np.nan, copies.values))
    regressor = np.log(0.05 + (_own_knots(record, copies)[0][..., knot] < due).mean(axis=0))

    waves = np.eye(_MOST_VISITS)[visit * _MOST_VISITS // max(visit.max() + 1, _MOST_VISITS)]
    x = np.column_stack([waves, ((due - due.mean()) / due.std())[:, None] ** [1, 2, 3]])
    beta, ridge = np.zeros(x.shape[1]), 1e-4 * np.eye(x.shape[1])  # Nobody may leave after some visits.
    for _ in range(20):
        weighted = x.T * (variance := (chance := expit(x @ beta)) * (1 - chance))
        beta += np.linalg.solve(information := weighted @ x + ridge, x.T @ (left - chance) - ridge @ beta)
    regressor -= x @ np.linalg.solve(information, weighted @ regressor)
    return regressor @ (left - chance) / np.sqrt(variance @ regressor**2)
