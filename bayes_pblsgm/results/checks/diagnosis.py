"""Run every check on a fit, and gather what they find."""

from collections.abc import Callable, Collection, Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from functools import partial

import pandas as pd

from bayes_pblsgm.data.messages import listed, option
from bayes_pblsgm.errors import guarded
from bayes_pblsgm.model.mixture import FACTORS
from bayes_pblsgm.results.checks.class_checks import check_classes
from bayes_pblsgm.results.checks.cluster_checks import check_clusters
from bayes_pblsgm.results.checks.convergence import check_design, check_intervals, check_optimiser, check_sampler
from bayes_pblsgm.results.checks.dropout_checks import check_dropout
from bayes_pblsgm.results.checks.exact_checks import check_quadrature, check_unseen
from bayes_pblsgm.results.checks.findings import Diagnosis, Finding, checked, gravest_first, has_converged
from bayes_pblsgm.results.checks.imputation_checks import check_imputations, within_each
from bayes_pblsgm.results.checks.knot_checks import check_knots, unfit_for_simpler
from bayes_pblsgm.results.checks.offset import check_offset
from bayes_pblsgm.results.checks.sampling_checks import check_sampling
from bayes_pblsgm.results.checks.sensitivity import check_priors
from bayes_pblsgm.results.fitted import Fitted
from bayes_pblsgm.results.group_means import at_average, with_average_knots
from bayes_pblsgm.results.record import OFFSET, Record
from bayes_pblsgm.results.refits.robustness import check_robustness, settled_topics
from bayes_pblsgm.results.summary import labelled_summary, summary_of
from bayes_pblsgm.threads import single_threaded_blas


def titled(by_title: Mapping[str, Sequence[Finding]]) -> list[Finding]:
    """Merge the findings of groups or classes. Each gets the titles of those that have it, unless all do."""
    everywhere = [x for x in next(iter(by_title.values())) if all(x in own for own in by_title.values())]
    others = dict.fromkeys(x for own in by_title.values() for x in own if x not in everywhere)
    titles = ([title for title, own in by_title.items() if finding in own] for finding in others)
    return everywhere + [x._replace(text=f"{listed(own)}: {x.text}") for x, own in zip(others, titles, strict=True)]


def findings_of(fitted: Fitted) -> Diagnosis:
    """The findings of every check but the slow ones on the priors, cached on the fit."""
    if fitted.findings is None:
        with single_threaded_blas():
            fitted.findings = gravest_first(list(_findings(fitted)))
    return fitted.findings


def diagnosis_of(fitted: Fitted) -> Diagnosis:
    """The findings of every check, including those on the priors."""
    of_priors = _of_each(fitted, lambda _, record: checked("prior", partial(check_priors, record)))
    return gravest_first([*findings_of(fitted), *of_priors])


def _of_each(fitted: Fitted, check: Callable[[int, Record], Sequence[Finding]]) -> list[Finding]:
    return titled({f"Class {c + 1}": check(c, record) for c, record in enumerate(fitted.records)})


def _average(record: Record) -> pd.DataFrame:
    """Checks read the summary for the average person, so that they treat all levels of a covariate alike."""
    return at_average(record, summary_of(record))


def _findings(fitted: Fitted) -> Iterator[Finding]:
    mixture, lead = fitted.mixture, fitted.lead
    keep = [guarded(partial(_needed_by_sharers, fitted, c), lambda _: set[int]()) for c in range(len(fitted.records))]

    def of_each(topic: str, check: Callable[[int, Record], Iterable[Finding]]) -> list[Finding]:
        return _of_each(fitted, lambda c, record: checked(topic, partial(check, c, record)))

    if lead.sampled:
        specs = dict(zip(mixture.labels, mixture.classes, strict=True))
        run = checked("convergence", lambda: check_sampler(lead, labelled_summary(fitted.by_label), specs))
    else:
        run = of_each("convergence", lambda c, x: within_each(x, lambda y: check_optimiser(y, _average(y), keep[c])))
    yield from run
    mixed = lead.sampled and has_converged(run)
    if mixture.has_classes and not lead.stopped_early:
        yield from checked("classes", lambda: check_classes(fitted, mixed=mixed))
    yield from (own := _of_each(fitted, lambda c, record: _of_curves(record, mixed or not lead.sampled, keep[c])))
    yield from checked("design", lambda: check_sampling(mixture.data, mixture.n_parameters))
    yield from (data := of_each("data", lambda c, x: check_design(replace(x, spec=mixture.classes[c]), _average(x))))
    yield from fitted.unfinished
    # Advice to one class names a curve as if it were the whole model, so say how to give it to that class alone.
    advised = any(x.level == "warning" and x.text.startswith("Class") and "the curve" in x.text for x in (*own, *data))
    if lead.in_class and advised:
        listing = option("classes", list(lead.in_class.curves))
        text = f"To try another curve for one class, name each class's, and change that one. This fit's are {listing}."
        yield Finding("classes", "note", text)


def _needed_by_sharers(fitted: Fitted, c: int) -> set[int]:
    """The outcomes that are `unfit_for_simpler` in any class that shares Ψ with class c, since advice affects all."""
    sharers = fitted.mixture.sharers(c, FACTORS)
    records = [fitted.records[i] for i in (c, *sharers)] if sharers else []
    return set[int]().union(*(unfit_for_simpler(record, _average(record)) for record in records))


def _of_curves(record: Record, mixed: bool, keep: Collection[int]) -> list[Finding]:
    """The findings on one class's curves and knots. See `check_knots` for `keep`."""
    found = checked("unseen knots", lambda: check_unseen(record, mixed=mixed))
    if record.stopped_early:  # A trial run is too short for the other checks.
        return found
    summary = summary_of(record)
    found += checked("intervals", lambda: within_each(record, lambda own: check_intervals(own, summary)))
    found += checked(OFFSET, lambda: check_offset(record, summary))
    found += checked("quadrature", lambda: check_quadrature(record))
    found += checked("clusters", lambda: within_each(record, lambda own: check_clusters(own, summary)))
    found += checked("imputations", lambda: check_imputations(record, summary))
    found += checked("dropout", lambda: check_dropout(record, _average(record)))
    cheap = checked("knot", lambda: check_knots(record, _average(record), keep))
    refitted = checked("robustness", lambda: check_robustness(record, with_average_knots(record, summary)))
    settled = guarded(lambda: settled_topics(record, with_average_knots(record, summary)), lambda _: set[str]())
    return [*found, *refitted, *(finding for finding in cheap if finding.topic not in settled)]
