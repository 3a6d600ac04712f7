"""The methods paragraph's account of how the model was chosen, how the chains mixed, and what the checks found."""

from collections.abc import Iterator

from bayes_pblsgm.data.messages import listed
from bayes_pblsgm.results.display import number
from bayes_pblsgm.results.fit import Fit
from bayes_pblsgm.results.group_means import with_average_knots
from bayes_pblsgm.results.refits.verdicts import DOUBTFUL, FAILED, MAY_MOVE, MOVES, moves_of, tried


def of_choice(fit: Fit) -> Iterator[str]:
    if not (choice := fit._lead.choice):
        return
    yield (
        f"The package's default chose the model before it was fitted, from the posterior modes of {len(choice.steps)} "
        "models, of which the first was the article's."
    )
    if choice.open_knots:
        yield "It keeps linearised knots if their means, SDs and correlations agree with those of exact knots."
    if choice.residuals_compared:
        yield (
            "Autocorrelation and a changing residual SD are added if they lower AIC, unless a gradual turn or a shift "
            "at the first visit explains that."
        )
    yield from filter(None, [choice.reason, choice.basis])
    yield "The intervals are conditional on the chosen model."


def of_imputations(fit: Fit) -> Iterator[str]:
    if count := len(fit.data.copies):
        how = "by Rubin's rules" if fit.method == "ml" else "their draws"
        yield (
            f"We fitted that model to each of {count} imputed data sets, and pooled {how}. Convergence was judged "
            f"within each, and the fraction of missing information was at most {fit.summary()['fmi'].max():.2f}. Any "
            "choice of the model and any checks of its robustness used the first of them."
        )


def of_chains(fit: Fit) -> Iterator[str]:
    if fit._lead.sampled:
        table = fit.summary()
        yield (
            f"Over all parameters, R-hat was at most {table['r_hat'].max():.3f}, and the effective sample size (ESS) "
            f"was at least {table['ess_bulk'].min():,.0f} in the bulk and {table['ess_tail'].min():,.0f} in the tails."
        )
    if not fit.converged:
        yield "The fit did not converge."


def of_checks(fit: Fit) -> Iterator[str]:
    leaves = fit._leaves
    refits = [refit for leaf in leaves for refit in leaf.fit._record.refits or () if refit.relaxed]
    if not refits:
        return
    names = listed([f"with {name}" for name in dict.fromkeys(refit.relaxation for refit in refits)])
    in_pairs = ", for one or two outcomes at a time" if refits[0].outcomes != fit.data.outcomes else ""
    yield f"To check robustness, we compared the posterior mode with that of the model {names}{in_pairs}."
    if any(refit.after for refit in refits):
        yield "Each of those models also kept any earlier change that had improved the fit."
    found = [text for leaf in leaves for text in _moves(leaf.fit, f" ({leaf.title})" if leaf.title else "")]
    yield from found
    yield f"{'Otherwise, none' if found else 'None'} of them changed a headline estimate materially."


def _moves(fit: Fit, where: str) -> Iterator[str]:
    record = fit._record
    summary = with_average_knots(record, fit.summary())
    for name in tried(record):
        moves = moves_of(record, summary, name).values()
        changes = [
            f"the {x.quantity.words} was {number(x.relaxed.estimate, 3 * x.relaxed.sd)} "
            f"rather than {number(x.reference, 3 * x.relaxed.sd)}"
            for x in moves
            if x.verdict in (MOVES, MAY_MOVE)
        ]
        if changes:
            yield f"With {name}{where}, {listed(changes)}."
        elif {DOUBTFUL, FAILED} & {x.verdict for x in moves}:
            yield f"The check with {name}{where} was inconclusive."
