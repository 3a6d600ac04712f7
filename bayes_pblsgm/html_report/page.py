"""Gather the report's parts, and fill in its template."""

from typing import Any

from jinja2 import Environment, PackageLoader, StrictUndefined

from bayes_pblsgm.html_report import figures, parts, tables
from bayes_pblsgm.html_report.methods import describe_frames
from bayes_pblsgm.html_report.sentences import main_findings
from bayes_pblsgm.plots.canvas import PALETTE
from bayes_pblsgm.results import display
from bayes_pblsgm.results.fit import Fit, Leaf
from bayes_pblsgm.results.questions import default_values
from bayes_pblsgm.results.refits.verdicts import MOVES, labelled_robustness

_MOST_GROUP_FIGURES = 4  # Bounds the report's time and size. Every covariate still has its tables.


def render_report(fit: Fit) -> str:
    """The findings, figures, selection, diagnostics, estimates, priors, data and methods, with nothing to fetch."""
    leaves = fit._leaves
    own = [_of_part(leaf, max(_MOST_GROUP_FIGURES // len(leaves), 1)) for leaf in leaves]
    environment = Environment(
        loader=PackageLoader("bayes_pblsgm.html_report", "."),
        autoescape=True,
        undefined=StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    return environment.get_template("report.html.jinja").render(
        fit=fit,
        parts=own,
        classes=list(parts.class_sections(fit)),
        differences=parts.differences(fit),
        outcomes=[fit.data.label(name) for name in fit.data.outcomes],
        frames=" ".join(dict.fromkeys(describe_frames(leaf.fit._record.spec) for leaf in leaves)),
        overview=fit._overview,
        choice=(choice := fit._lead.choice),
        selection=tables.selection(fit.selection()) if choice else None,
        diagnosis=fit.diagnose(),
        sampler_pictures=figures.of_sampler(fit),
        pictures=figures.of_fit(fit),
        parameters=tables.of_frame(fit.summary(), "Parameter"),
        priors=tables.priors(fit.priors) if fit.method != "ml" else None,
        nothing_left_out=not any("Left out" in note or "Not used" in note for note in fit.data.notes),
        counts=tables.counts(fit.data),
        covariate_counts=tables.covariates(fit.data),
        methods=parts.describe_methods(fit),
    )


def _of_part(leaf: Leaf, most_figures: int) -> dict[str, Any]:
    """The template's values for one group or class, or for the whole fit if it has none."""
    fit, record, summary = leaf.fit, leaf.fit._record, leaf.fit.summary()
    covariates = [item for item in fit.data.covariates if record.spec.shifts_with(item)]
    groups = []
    for i, covariate in enumerate(covariates):
        values = default_values(covariate)
        at = values[: len(PALETTE)]
        groups.append(
            {
                "name": covariate.name,
                "omitted": len(values) - len(at),
                "picture": figures.of_groups(fit, covariate.name, at) if i < most_figures else None,
                "tables": tables.groups(fit, covariate.name, at),
            }
        )
    refitted = labelled_robustness({"": record}) if any(refit.relaxed for refit in record.refits or ()) else None
    return {
        "title": leaf.title,
        "sentences": main_findings(record, summary),
        "headline": tables.of_frame(display.headline(record, summary), "Quantity"),
        "robustness": None if refitted is None else tables.robustness(record, refitted),
        "answers_move": refitted is not None and (refitted["verdict"] == MOVES).any(),
        "forest": figures.of_effects(fit)
        if covariates or any(not x.at_first_visit for x in record.spec.time_effects)
        else None,
        "groups": groups,
        "explained": tables.explained(record.spec, summary) if covariates else None,
        "by_outcome": tables.means_and_variances(record.spec, summary),
        "between_clusters": tables.between_clusters(record.spec, summary),
        "between_outcomes": tables.covariances(record.spec, summary),
    }
