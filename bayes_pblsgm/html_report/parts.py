"""What the report says of groups and classes: their section, and their methods."""

from collections.abc import Iterator
from typing import Any

from bayes_pblsgm.data.messages import listed
from bayes_pblsgm.errors import InputError
from bayes_pblsgm.html_report import assurance, methods, tables
from bayes_pblsgm.inference.relabel import RELABELLED
from bayes_pblsgm.model.mixture import FACTORS, RESIDUALS, SHARE
from bayes_pblsgm.results.answers import Answers, lead_of, leaves_of, main_differences, record_of
from bayes_pblsgm.results.class_answers import classes_of
from bayes_pblsgm.results.class_record import ClassRecord
from bayes_pblsgm.results.group_answers import groups_of

_SHARED = {FACTORS: "the growth factors' covariance matrix", RESIDUALS: "the residuals' parameters"}


def class_sections(fit: Answers) -> Iterator[dict[str, Any]]:
    """The template's values for the section on latent classes: one set for the fit, or one for each known group."""
    for title, own in groups_of(fit).items():
        if record := classes_of(own):
            summary, table, labels = own.summary(), own.classification(), record.mixture.labels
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
                for x in record.mixture.terms
            ]
            yield {
                "title": title,
                "entropy": record.entropy,
                "search": record.membership.search,
                "sizes": tables.Table(header, rows),
                "odds": tables.Table(["Odds ratio", *(f"Class {x} against 1" for x in labels[1:])], odds),
            }


def differences(fit: Answers) -> dict[str, tables.Table | None] | None:
    """Tables of the ``main`` and of ``every`` difference between groups or classes. None if there is no comparison."""
    try:
        found = {"every": fit.differences(), "main": main_differences(fit)}
    except InputError:
        return None
    return {name: None if x is None else tables.of_frame(x, "Difference") for name, x in found.items()}


def describe_methods(fit: Answers) -> str:
    model = _of_parts(fit) if leaves_of(fit)[0].label else methods.of_one_model(record_of(fit))
    how_sure = [*assurance.of_chains(fit), *assurance.of_choice(fit), *assurance.of_checks(fit)]
    return " ".join([*model, *how_sure, methods.software(lead_of(fit))])


def _of_parts(fit: Answers) -> list[str]:
    groups = groups_of(fit)
    sentences = list(methods.opening(fit.data, fit.n_parameters))
    if fit.by:
        sentences.append(f"Each of the {len(groups)} groups of {fit.by} had all its own parameters.")
    classes = classes_of(next(iter(groups.values())))
    specs = classes.mixture.classes if classes else [lead_of(fit).spec]
    if classes:
        sentences += _of_classes(classes)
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
        found, lead = classes_of(own), lead_of(own)
        ramped = next((x for x in (found.parts if found else [lead]) if x.spec.linearised), lead)
        said = [*methods.ramp(ramped), *(_of_search(found) if found else ()), *methods.estimation(lead)]
        runs[title] = " ".join([*said, *methods.design(lead, own.data)])
    sentences += (
        [f"For {x}: {text}" for x, text in runs.items()] if len(set(runs.values())) > 1 else [*runs.values()][:1]
    )
    return sentences


def _of_classes(record: ClassRecord) -> Iterator[str]:
    mixture = record.mixture
    shared = listed([_SHARED[block] for block in mixture.shared]) or "no parameter"
    yield f"People belonged to one of {len(record.parts)} latent classes, which shared {shared}."
    if mixture.predictors:
        yield f"Membership followed a multinomial logistic regression on {listed(mixture.predictors)}."


def _of_search(record: ClassRecord) -> Iterator[str]:
    search = record.membership.search
    yield (
        f"Classes were summed out of the likelihood. We optimised from {search.starts} random starts, of which "
        f"{search.found} found the best optimum, and set aside any in which a class had collapsed onto a few people."
    )
    if RELABELLED in record.parts[0].statistics:
        yield "Each draw's classes were relabelled to match people's probabilities of membership at that optimum."
