"""What the report says of groups and classes: their section, and their methods."""

from collections.abc import Iterator
from typing import Any

from bayes_pblsgm.data.messages import listed
from bayes_pblsgm.errors import InputError
from bayes_pblsgm.html_report import assurance, methods, tables
from bayes_pblsgm.inference.result import RELABELLED
from bayes_pblsgm.model.mixture import SHARE
from bayes_pblsgm.results.display import SHARED_WORDS
from bayes_pblsgm.results.fit import Fit
from bayes_pblsgm.results.fitted import Fitted


def class_sections(fit: Fit) -> Iterator[dict[str, Any]]:
    """The template's values for the section on latent classes: one set for the fit, or one for each known group."""
    for title, own in fit._by_title.items():
        if (fitted := own._lead_group).mixture.has_classes:
            summary, table, labels = own.summary(), own.classification(), fitted.mixture.labels
            rows = [
                [
                    f"Class {label}",
                    tables.with_interval(100 * summary.loc[f"{SHARE}[{label}]"]),
                    f"{row['n_people']:,.0f}",
                    *(f"{value:.2f}" if row["n_people"] else "—" for value in row.iloc[:-1]),
                ]
                for label, (_, row) in zip(labels, table.iterrows(), strict=True)
            ]
            header = ["Class", "Share, %", "People likeliest in it", *(f"Their P(class {x})" for x in labels)]
            odds = [
                [x, *(tables.with_interval(summary.loc[f"odds_ratio[{label}, {x}]"]) for label in labels[1:])]
                for x in fitted.mixture.terms
            ]
            yield {
                "title": title,
                "entropy": fitted.entropy,
                "search": fitted.membership.search,
                "sizes": tables.Table(header, rows),
                "odds": tables.Table(["Odds ratio", *(f"Class {x} against 1" for x in labels[1:])], odds),
            }


def differences(fit: Fit) -> dict[str, tables.Table | None] | None:
    """Tables of the ``main`` and of ``every`` difference between groups or classes. None if there is no comparison."""
    try:
        found = {"every": fit.differences(), "main": fit._main_differences()}
    except InputError:
        return None
    return {name: None if x is None else tables.of_frame(x, "Difference") for name, x in found.items()}


def describe_methods(fit: Fit) -> str:
    model = _of_parts(fit) if fit._leaves[0].label else methods.of_one_model(fit._record)
    how_sure = [
        *assurance.of_imputations(fit),
        *assurance.of_chains(fit),
        *assurance.of_choice(fit),
        *assurance.of_checks(fit),
    ]
    return " ".join([*model, *how_sure, methods.software(fit._lead)])


def _of_parts(fit: Fit) -> list[str]:
    groups = fit._by_title
    sentences = list(methods.opening(fit.data, fit.n_parameters))
    if fit.by:
        sentences.append(f"Each of the {len(groups)} groups of {fit.by} had all its own parameters.")
    specs, classes = fit._lead_group.mixture.classes, fit._lead_group.mixture.has_classes
    if classes:
        sentences += _of_classes(fit._lead_group)
    curves = [" ".join(methods.curves(spec)) for spec in specs]
    sentences += [f"In class {c}, {x}" for c, x in enumerate(curves, 1)] if len(set(curves)) > 1 else curves[:1]
    sentences += dict.fromkeys(text for spec in specs for text in methods.assumptions(spec, fit.data))
    if fit.method != "ml":
        chosen = listed([f"{name} ~ {prior}" for name, prior in fit.priors.items() if name in fit.priors.chosen])
        sentences.append(
            "Priors were normal on the reparameterised means, normal and truncated at zero on the standard deviations, "
            f"and LKJ on the correlations{', with a Dirichlet prior on the shares' if classes else ''}. "
            + (f"We chose {chosen}; any others" if chosen else "All")
            + " were the package's defaults, which are scaled to the data."
        )
        sentences += methods.slope_priors(fit.priors)
    runs = {}
    for title, own in groups.items():
        found, lead = own._lead_group, own._lead
        ramped = next((x for x in found.records if x.spec.linearised), lead)
        said = [*methods.ramp(ramped), *_of_search(found), *methods.estimation(lead)]
        runs[title] = " ".join([*said, *methods.design(lead, own.data)])
    sentences += (
        [f"For {x}: {text}" for x, text in runs.items()] if len(set(runs.values())) > 1 else [*runs.values()][:1]
    )
    return sentences


def _of_classes(fitted: Fitted) -> Iterator[str]:
    mixture = fitted.mixture
    shared = listed([SHARED_WORDS[block] for block in mixture.shared]) or "no parameter"
    yield f"People belonged to one of {len(fitted.records)} latent classes, which shared {shared}."
    if mixture.predictors:
        yield f"Membership followed a multinomial logistic regression on {listed(mixture.predictors)}."


def _of_search(fitted: Fitted) -> Iterator[str]:
    if not (search := fitted.membership.search):
        return
    yield (
        f"Classes were summed out of the likelihood. We optimised from {search.starts} random starts, of which "
        f"{search.found} found the best optimum, and set aside any in which a class had collapsed onto a few people."
    )
    if RELABELLED in fitted.lead.statistics:
        yield "Each draw's classes were relabelled to match people's probabilities of membership at that optimum."
