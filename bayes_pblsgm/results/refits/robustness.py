"""What the refits say about a fit, in words. docs/reference/checks.md gives the rules."""

from collections.abc import Iterator

import pandas as pd

from bayes_pblsgm.data.leaving import DROPOUT
from bayes_pblsgm.data.messages import count, listed, option
from bayes_pblsgm.data.validate.doubtful_scales import tells_of_limit
from bayes_pblsgm.model.options.links import SPLINE
from bayes_pblsgm.model.options.serial import INDEPENDENT, kinds_of
from bayes_pblsgm.results.checks.findings import Finding, Level
from bayes_pblsgm.results.display import number
from bayes_pblsgm.results.record import Record
from bayes_pblsgm.results.refits.choice import as_typed
from bayes_pblsgm.results.refits.relaxations import (
    FEWER_PEOPLE,
    OF_DROPOUT,
    OF_KNOTS,
    RELAXATIONS,
    Relaxation,
)
from bayes_pblsgm.results.refits.verdicts import (
    DOUBTFUL,
    FAILED,
    MAY_MOVE,
    MOVED_BEFORE,
    MOVES,
    NEAR,
    WIDER,
    Move,
    is_clear,
    lowers_aic,
    moves_of,
    tried,
)

TOPIC, INFLUENCE = "robustness", "influence"
_MOST_QUOTED = 5


def settled_topics(record: Record, summary: pd.DataFrame) -> set[str]:
    """The topics of cheaper checks that the refits, or the default's choice of model, have already settled."""
    compared = OF_KNOTS if record.choice and record.choice.knots_compared else ()
    by_choice = {topic for item in compared for topic in (*item.signs_of_bias, *item.signs_of_precision)}
    relaxed = [RELAXATIONS[name] for name in tried(record) if name != FEWER_PEOPLE]
    by_refits = (_settled(record, item, list(moves_of(record, summary, item.name).values())) for item in relaxed)
    return by_choice.union(*by_refits)


def check_robustness(record: Record, summary: pd.DataFrame) -> list[Finding]:
    """The findings of the robustness refits."""
    findings = list[Finding]()
    by_name = {name: list(moves_of(record, summary, name).values()) for name in tried(record)}
    # Every warning advises the same model, with each relaxation that moved an estimate and keeps a knot's meaning.
    moved = [move for moves in by_name.values() for move in moves if move.verdict == MOVES]
    moved = [move for move in moved if not _changes_meaning(move.refit.relaxation)]
    fewer_people = by_name.pop(FEWER_PEOPLE, None)
    for name, moves in by_name.items():
        findings += _findings(record, RELAXATIONS[name], moves, moved)
    if fewer_people is not None:
        findings += _about_people(record, fewer_people)
    if findings and _has_additions(record):
        assert record.additions
        text = (
            f"What you added to pymc_model ({', '.join(record.additions.names)}) cannot be carried over to another "
            "model, so the refits that check robustness lack it. They have your other priors."
        )
        findings.append(Finding(TOPIC, "note", text))
    return findings


def _changes_meaning(name: str) -> bool:
    return name in RELAXATIONS and bool(RELAXATIONS[name].meaning)


def _has_additions(record: Record) -> bool:
    return bool(record.additions) and record.method != "ml"


def _settled(record: Record, relaxation: Relaxation, moves: list[Move]) -> set[str]:
    """The topics of the cheaper checks that this relaxation's refit makes redundant."""
    verdicts, bias = {move.verdict for move in moves}, set(relaxation.signs_of_bias)
    if MOVES in verdicts and FAILED not in verdicts:  # They would give the same advice.
        return bias | set(relaxation.signs_of_precision)
    if verdicts & {FAILED, DOUBTFUL} or _has_additions(record):
        return set()
    better = [move for move in moves if lowers_aic(move.refit)]
    differs = any(abs(move.shift) > NEAR or move.relaxed.sd > WIDER * move.fitted.sd for move in better)
    return bias if differs or MAY_MOVE in verdicts else bias | set(relaxation.signs_of_precision)


def _by_verdict(moves: list[Move]) -> list[list[Move]]:
    """The moves by verdict (moves, may move, doubtful, failed), each list with the largest shift first."""
    moves = sorted(moves, key=lambda move: -move.largest_shift)
    return [[move for move in moves if move.verdict == verdict] for verdict in (MOVES, MAY_MOVE, DOUBTFUL, FAILED)]


def _about_people(record: Record, moves: list[Move]) -> Iterator[Finding]:
    moved, unsure, doubtful, failed = _by_verdict(moves)
    yield from _failures(record, FEWER_PEOPLE, failed)
    if not (shown := moved or unsure or doubtful or [move for move in moves if move.refit.left_out]):
        if not failed:
            yield Finding(INFLUENCE, "ok", "No one person sways the headline estimates unduly.")
        return
    refit = shown[0].refit
    who = ", ".join(f"{person} ({value})" if value else person for person, value in refit.left_out.items())
    people, model = count(len(refit.left_out), "person"), f", and with {listed(refit.after)}" if refit.after else ""
    advice = "Check their values. Correct any that are wrong; otherwise report the fit with and without them."
    if moved or unsure:
        verb, values = "rest unduly" if moved else "depend somewhat", _values([x for x in shown if x.refit is refit])
        text = f"The answers {verb} on {people}: {who}. Without them{model}{',' if model else ''} {values}. {advice}"
        yield Finding(INFLUENCE, "warning" if moved else "note", text)
    elif doubtful:
        text = f"The fit depends on {people}: {who}. The refit without them is doubtful{_doubts(doubtful)}. {advice}"
        yield Finding(INFLUENCE, "note", text)
    elif any(move.verdict == MOVED_BEFORE for move in moves):
        yield Finding(
            INFLUENCE, "ok", f"Leaving out the most influential {people} ({who}) adds little to {listed(refit.after)}."
        )
    else:
        yield Finding(INFLUENCE, "ok", f"The headline estimates hold without the most influential {people}: {who}.")


def _findings(record: Record, relaxation: Relaxation, moves: list[Move], all_moved: list[Move]) -> Iterator[Finding]:
    moved, unsure, doubtful, failed = _by_verdict(moves)
    name, assumption = relaxation.name, relaxation.assumption(record.spec)
    assumption = assumption[0].upper() + assumption[1:]

    def finding(level: Level, text: str) -> Finding:
        return Finding(TOPIC, level, text)

    rough = f" That refit is itself doubtful{doubts}, so its values are rough." if (doubts := _doubts(moved)) else ""
    if relaxation.meaning and (shown := moved or [move for move in unsure if move.refit.preferred]):
        yield finding(
            "note",
            f"The answers depend on what a knot is taken to mean. The data also support {name} ({_gain(shown)}), with "
            f"which {_values(shown)}.{rough} {relaxation.meaning} Choose the meaning that suits your question. "
            f"For the second, fit {_to_type(record, shown, meaning=True)}.",
        )
    elif moved:
        advice = f"Fit {_to_type(record, all_moved)}, and report that."
        if relaxation is OF_DROPOUT:
            advice = f"When people leave goes with their growth factors. {advice}"
        if any(map(tells_of_limit, record.spec.data.warnings)):
            advice = f"A floor or ceiling can do the same, so declare it first. If the scale has none: {advice}"
        yield finding(
            "warning",
            f"{assumption} changes the answers. The data prefer {name} ({_gain(moved)}), with which {_values(moved)}."
            f"{rough} {advice}",
        )
    elif relaxation is OF_DROPOUT and not any(move.refit.preferred for move in moves) and not failed:
        # Such a refit is weakly identified, so that its estimates wander.
        yield finding("ok", f"The data do not clearly prefer {name} ({_gain(moves)}).")
        doubtful = []
    elif unsure and (unsure[0].refit.preferred or not all_moved):
        preference = "prefer" if unsure[0].refit.preferred else "do not clearly prefer"
        yield finding(
            "note",
            f"{assumption} may affect the answers. The data {preference} {name} ({_gain(unsure)}), with which "
            f"{_values(unsure)}. To compare, fit {_to_type(record, unsure, meaning=bool(relaxation.meaning))}.",
        )
    elif unsure or (doubtful and not (relaxation.signs_of_bias or lowers_aic(doubtful[0].refit))):
        yield finding("ok", f"The data do not clearly prefer {name} ({_gain(unsure or doubtful)}).")
        doubtful = []
    elif not doubtful and not failed:
        best = sorted(moves, key=lambda move: -move.refit.gain)
        if any(move.verdict == MOVED_BEFORE for move in moves):
            yield finding("ok", f"The headline estimates move little further with {name} ({_gain(best)}).")
        else:
            yield finding("ok", f"The headline estimates hold with {name} ({_gain(best)}).")
    if doubtful and not moved:
        why = (
            f"that refit is itself doubtful{doubts}"
            if (doubts := _doubts(doubtful))
            else "it starts from this model's MAP fit, which is far from these estimates"
        )
        yield finding(
            "note",
            f"The check with {name} settles nothing about {_outcomes(record, doubtful)}: {why}. "
            f"To compare, fit {_to_type(record, doubtful, meaning=bool(relaxation.meaning))}.",
        )
    yield from _failures(record, name, failed)


def _failures(record: Record, name: str, failed: list[Move]) -> Iterator[Finding]:
    if failed:
        errors = "; ".join(dict.fromkeys(str(move.refit.error).rstrip(".") for move in failed))
        text = (
            f"The check with {name} did not finish for {_outcomes(record, failed)} ({errors}). The fit itself is "
            "unaffected, and fit.robustness() tries again."
        )
        yield Finding(TOPIC, "note", text)


def _gain(moves: list[Move]) -> str:
    refit = moves[0].refit
    change = f"{'falls' if refit.gain > 0 else 'rises'} by {number(abs(refit.gain), max(refit.gain_se, 1))}"
    extra = f", for {count(refit.extra_parameters, 'more parameter')}" if refit.extra_parameters else ""
    start = f" beyond {listed(refit.after)}" if refit.after else ""
    return f"-2 log L {change} ± {number(refit.gain_se, max(refit.gain_se, 1))}{start}{extra}"


def _values(moves: list[Move]) -> str:
    def both(move: Move) -> str:
        precision = 3 * move.relaxed.sd
        before = number(move.reference, precision) if move.reference else "0"
        doubt = ", and may be zero" if move.quantity.is_spread and not is_clear(move.relaxed, "map") else ""
        as_fitted = " as fitted" if move.adds_up else ""
        return (
            f"the {move.quantity.words} is {number(move.relaxed.estimate, precision)}, not {before}{as_fitted}{doubt}"
        )

    others = len(moves) - _MOST_QUOTED
    more = f"; and {others} more in fit.robustness()" if others > 0 else ""
    return "; ".join(map(both, moves[:_MOST_QUOTED])) + more


def _doubts(moves: list[Move]) -> str:
    topics = sorted({topic for move in moves for topic in move.refit.doubts})
    return f" ({', '.join(topics)})" if topics else ""


def _concerned(moves: list[Move]) -> set[str]:
    return {factor.outcome for move in moves for factor in move.quantity.factors}


def _outcomes(record: Record, moves: list[Move]) -> str:
    data = record.spec.data
    return ", ".join(data.label(name) for name in data.outcomes if name in _concerned(moves))


def _to_type(record: Record, moves: list[Move], *, meaning: bool = False) -> str:
    """The options to type for the model that these `moves` suggest. Only with `meaning` may a knot's meaning change."""
    moves, spec = [move for move in moves if not move.refit.left_out], record.spec
    names = {name for move in moves for name in (*move.refit.after, move.refit.relaxation)}
    for name, item in RELAXATIONS.items():
        concerned = _concerned([move for move in moves if move.refit.relaxation == name] or moves)
        if name in names and (meaning or not item.meaning):
            spec = item.advise(spec, concerned) if item.advise else item.relax(spec) or spec
    curves, options = [curve.name for curve in spec.curves], {}
    if curves != [curve.name for curve in record.spec.curves]:
        options["curves"] = curves[:1] if len(set(curves)) == 1 else curves
        if (own := record.in_class) and len(set(own.curves)) > 1:
            options["classes"] = [
                *own.curves[: own.place],
                "+".join(options.pop("curves")),
                *own.curves[own.place + 1 :],
            ]
    # With exact knots, omitted residuals are chosen anew. That suits advice, but would not reproduce the quoted values.
    if kinds_of(spec.serial) != kinds_of(record.spec.serial) or (meaning and (spec.exact or record.choice)):
        options["residuals"] = list(kinds_of(spec.serial)) or [INDEPENDENT]
    shifted = spec.first_visit != record.spec.first_visit
    linked = {spec.data.outcomes[k]: SPLINE for k in spec.links.splines}
    typed = [as_typed(options, first_visit=shifted)] if options or shifted else []
    typed += [option("link", linked)] if spec.links.splines != record.spec.links.splines else []
    model = " with ".join(typed) or "this model"
    if OF_DROPOUT.name not in names:
        return model
    return f"{model} to data that are read with {option('event', DROPOUT)}, or with people's true times of leaving"
