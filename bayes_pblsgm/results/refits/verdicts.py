"""Judge how far each refit moves each headline quantity. docs/reference/checks.md gives the rules."""

from collections.abc import Mapping
from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd

from bayes_pblsgm.model.priors.part_priors import with_label
from bayes_pblsgm.results.checks.knot_checks import SPREAD_FLOOR
from bayes_pblsgm.results.checks.knot_places import changes_clearly
from bayes_pblsgm.results.group_means import with_average_knots
from bayes_pblsgm.results.record import Record, Refit, Value
from bayes_pblsgm.results.refits.relaxations import OF_KNOTS, Quantity, watched
from bayes_pblsgm.results.summary import summary_of

AS_FITTED = "as fitted"
MOVES, MAY_MOVE, HOLDS, DOUBTFUL, FAILED = "moves", "may move", "holds", "doubtful", "failed"
MOVED_BEFORE = "moved before"
_COLUMNS = [*Value._fields, "before", "shift", "gain", "gain_se", "extra_parameters", "verdict", "total_shift"]
# In SDs. Two sound estimates from the same data often differ by one, so a warning waits for the 95% interval.
FAR, _NOTICEABLE, NEAR = 1.96, 1.5, 1.0
WIDER = 1.4  # Exact knots widen a mean knot's interval by up to this where linearising covers well.
_NOTHING = Value(*[np.nan] * 4)


class Move(NamedTuple):
    """One quantity under one relaxation.

    In SDs, `shift` is from `before` to `relaxed`, and `total_shift` from the fitted model's own mode.
    """

    quantity: Quantity
    refit: Refit
    fitted: Value
    relaxed: Value = _NOTHING
    before: float = np.nan
    shift: float = np.nan
    verdict: str = FAILED
    total_shift: float = np.nan

    @property
    def adds_up(self) -> bool:
        """Whether the shift is noticeable only together with those of the earlier relaxations."""
        return (
            bool(self.refit.after)
            and abs(self.shift) <= FAR
            and abs(self.total_shift) > max(abs(self.shift), _NOTICEABLE)
        )

    @property
    def reference(self) -> float:
        """The value to quote beside the relaxed one: the fit's, or the previous refit's if this step alone moved it."""
        by_this_step = (self.refit.after and not self.adds_up) or np.isnan(self.fitted.estimate)
        return self.before if by_this_step else self.fitted.estimate

    @property
    def largest_shift(self) -> float:
        return float(np.nan_to_num(np.fmax(abs(self.shift), abs(self.total_shift))))


def labelled_robustness(records: Mapping[str, Record]) -> pd.DataFrame:
    """See `Fit.robustness`. It has the refits that have been run, with each record's label in its rows."""
    parts = (_robustness(x).rename(partial(with_label, label=label), level="parameter") for label, x in records.items())
    models = (table := pd.concat(parts)).index.get_level_values("model")
    return table.iloc[np.argsort(models.unique().get_indexer(models), kind="stable")]


def _robustness(record: Record) -> pd.DataFrame:
    summary = with_average_knots(record, summary_of(record))
    fitted = [row for row in watched(record) if row in summary.index]
    rows = {(AS_FITTED, row): [*_value(summary, row), *[np.nan] * 5, "", np.nan] for row in fitted}
    for name in tried(record):
        for row, move in moves_of(record, summary, name).items():
            refit = move.refit
            has_gain = not (refit.error or refit.left_out)
            gain = [refit.gain, refit.gain_se, refit.extra_parameters] if has_gain else [np.nan] * 3
            rows[name, row] = [*move.relaxed, move.before, move.shift, *gain, move.verdict, move.total_shift]
    index = pd.MultiIndex.from_tuples(list(rows), names=["model", "parameter"])
    return pd.DataFrame(list(rows.values()), index, _COLUMNS)


def tried(record: Record) -> list[str]:
    return list(dict.fromkeys(refit.relaxation for refit in record.refits or ()))


def _value(summary: pd.DataFrame, row: str) -> Value:
    return Value(*summary.loc[row, list(Value._fields)]) if row in summary.index else _NOTHING


def moves_of(record: Record, summary: pd.DataFrame, name: str) -> dict[str, Move]:
    """By row, each quantity's move in the first sound refit that has it. The largest move would raise false alarms."""
    refits = [refit for refit in record.refits or () if refit.relaxation == name]
    refits.sort(key=lambda refit: (bool(refit.error), bool(refit.doubts)))
    moves = {}
    for row, quantity in watched(record).items():
        outcomes = {factor.outcome for factor in quantity.factors}
        for refit in refits:
            if row in refit.relaxed or (refit.error and outcomes <= set(refit.outcomes)):
                move = Move(quantity, refit, _value(summary, row))
                moves[row] = move if refit.error else _judged(record, summary, row, move)
                break
    return moves


def _judged(record: Record, summary: pd.DataFrame, row: str, move: Move) -> Move:
    """Fill in a move's shifts and verdict. Shifts are between modes, since a posterior mean differs from its mode."""
    refit, fitted, relaxed = move.refit, move.fitted, move.refit.relaxed[row]
    astray = False
    if row in refit.before:
        before = refit.before[row].estimate
        own = record.sampled and not record.additions and not refit.after
        sd = fitted.sd if own and fitted.sd > 0 else refit.before[row].sd
        # Wrong values widen the fit's own intervals, which would hide what they do.
        shift = (relaxed.estimate - before) / (min(sd, relaxed.sd) if refit.left_out else sd)
        astray = not refit.after and abs(fitted.estimate - before) > FAR * sd
    elif move.quantity.is_spread:  # The fit took this spread to be zero.
        clear = lowers_aic(refit) and is_clear(relaxed, "map")
        before, shift = 0.0, relaxed.estimate / relaxed.sd if clear else np.nan
    else:
        before = shift = np.nan

    total, earlier = _from_the_fit(record, row, move) if refit.after else (shift, 0.0)
    # A move back into the fit's interval matters too, since the earlier relaxation's values are then wrong.
    ends = (relaxed.estimate, before) if refit.after else (relaxed.estimate,)
    outside = refit.left_out or any(not fitted.lower <= value <= fitted.upper for value in ends)
    # Small shifts can add up. The first refit to take their sum out of the fit's interval gets the verdict.
    adds_up = abs(total) > FAR and not fitted.lower <= relaxed.estimate <= fitted.upper
    adds_up = adds_up and not _follows_a_move(record, summary, refit)
    # A knot that neither model clearly has can land anywhere.
    knots = [factor for factor in move.quantity.factors if factor in record.spec.knots]
    no_knot = "slope change" in refit.doubts and not all(changes_clearly(record.spec, summary, x) for x in knots)
    if record.choice and record.choice.knots_compared and refit.relaxation in [x.name for x in OF_KNOTS]:
        verdict = HOLDS  # The default has already compared these two fits. The refit is only a base for the others.
    elif no_knot and not refit.left_out:
        verdict = DOUBTFUL
    elif refit.preferred and ((abs(shift) > FAR and outside) or adds_up or _loses_spread(record, row, move, shift)):
        verdict = MOVES
    elif refit.doubts or astray:
        verdict = DOUBTFUL
    else:
        noticeable = NEAR if refit.left_out else _NOTICEABLE if lowers_aic(refit) else FAR
        if abs(shift) > noticeable or (abs(total) > max(noticeable, _NOTICEABLE) and abs(earlier) <= _NOTICEABLE):
            verdict = MAY_MOVE
        else:
            verdict = MOVED_BEFORE if min(abs(total), abs(earlier)) > _NOTICEABLE else HOLDS
    return move._replace(relaxed=relaxed, before=before, shift=shift, verdict=verdict, total_shift=total)


def _follows_a_move(record: Record, summary: pd.DataFrame, refit: Refit) -> bool:
    """Whether any earlier refit that `refit` builds on moves any quantity."""
    earlier = [x for x in record.refits or () if x.outcomes == refit.outcomes and x.relaxation in refit.after]
    return any(
        _judged(record, summary, row, Move(quantity, own, _value(summary, row))).verdict == MOVES
        for own in earlier
        for row, quantity in watched(record).items()
        if row in own.relaxed
    )


def _from_the_fit(record: Record, row: str, move: Move) -> tuple[float, float]:
    """A quantity's total shift from the fitted model's mode, in SDs: with this refit, and before it."""
    refit = move.refit
    firsts = (x for x in record.refits or () if x.outcomes == refit.outcomes and not x.after and row in x.before)
    if not (first := next(firsts, None)):  # The fit lacks this quantity.
        return np.nan, np.nan
    mode = first.before[row]
    sd = move.fitted.sd if record.sampled and not record.additions and move.fitted.sd > 0 else mode.sd
    return (refit.relaxed[row].estimate - mode.estimate) / sd, (refit.before[row].estimate - mode.estimate) / sd


def _loses_spread(record: Record, row: str, move: Move, shift: float) -> bool:
    """Whether a knot SD that was clear of zero no longer is. MAP avoids zero, so the shift alone understates that."""
    if not move.quantity.is_spread or row not in move.refit.before or not shift < -NEAR:
        return False
    was, method = (move.refit.before[row], "map") if move.refit.after else (move.fitted, record.method)
    return is_clear(was, method) and not is_clear(move.refit.relaxed[row], "map")


def is_clear(spread: Value, method: str) -> bool:
    return spread.lower > SPREAD_FLOOR[method] * spread.estimate


def lowers_aic(refit: Refit) -> bool:
    return refit.saving > 0
